"""
A cost function: homogeneity and curvature
==========================================

A cost function must be homogeneous of degree one in input prices, and concave in them. Do the data
agree, and what changes when both laws are imposed on a single equation?
"""

# %%
# The data are simulated from a translog with three inputs that obeys both laws. Prices are in logs
# and centred, so the first-order coefficients are the cost shares at the centre. Lessons 2 and 7 of
# the course explain the terms.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cmlstats as cml

rng = np.random.default_rng(3)
data = pd.DataFrame(rng.normal(0, 0.3, (150, 4)), columns=["k", "l", "f", "q"])
prices = data[["k", "l", "f"]].to_numpy()
shares = np.array([0.3, 0.5, 0.2])
second_order = np.array([[0.18, -0.13, -0.05], [-0.13, 0.2, -0.07], [-0.05, -0.07, 0.12]])
data["cost"] = 0.8 * data.q + prices @ shares + rng.normal(0, 0.05, 150)
data["cost"] += ((prices @ second_order) * prices).sum(axis=1) / 2
for a, b in ("kk", "ll", "ff", "kl", "kf", "lf"):
    data[a + b] = data[a] * data[b] / (2 if a == b else 1)

model = cml.Linear.from_formula("cost ~ q + k + l + f + kk + ll + ff + kl + kf + lf", data)

# %%
# Homogeneity is four linear equalities. Their multipliers say how hard the data pull against
# each, and the joint test of the multipliers is the score test.

homogeneity = ["k + l + f == 1", "kk + kl + kf == 0", "kl + ll + lf == 0", "kf + lf + ff == 0"]
homogeneous = model.fit(constraints=homogeneity)
print(f"Homogeneity: p = {homogeneous.lagrangean_test().pvalue:.3f}")

# %%
# Concavity at the centre requires the matrix with the entries
# :math:`b_{ij} + s_i s_j - \delta_{ij} s_i` to be negative semi-definite, where :math:`\delta_{ij}`
# is 1 on the diagonal and 0 elsewhere. Under homogeneity its rows sum to zero, so it is enough to
# constrain the block of two inputs. ``positive_definite`` takes its negative.

concavity = cml.positive_definite([["k - k^2 - kk", "-kl - k*l"], ["-kl - k*l", "l - l^2 - ll"]])
print(f"Concavity: p = {homogeneous.chibarsq(concavity, null='inequality').pvalue:.3f}")
regular = model.fit(constraints=[*homogeneity, concavity])
print(regular.lagrangeans[["active", "multiplier"]].round(2))

# %%
# The test's null is that concavity *holds*, so a large p-value is good news for the theory. An
# eigenvalue that is active means that the estimates broke concavity, and that the fit has been
# moved to its edge. Now we compare the limits of the own-price elasticity of capital.

elasticity = "kk / k + k - 1"
limits = [fit.estimate(elasticity) for fit in (homogeneous, regular)]
limits = pd.concat(limits).set_axis(["homogeneous", "also concave"])
print(limits[["estimate", "lower", "upper"]].round(3))

figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 2.2))
ax.hlines(limits.index, limits["lower"], limits["upper"], linewidth=5)
ax.axvline(0, color="black", linestyle=":")
ax.set(xlabel="95% limits of the own-price elasticity of capital", ylim=(1.7, -0.7))
plt.show()

# %%
# The answer
# ----------
#
# Neither law is rejected. Imposing concavity keeps the elasticity, and its confidence limits, from
# having the wrong sign.
