# %% [markdown]
# # A cost function: homogeneity and curvature
#
# **Question.** A cost function must be homogeneous of degree one in input prices, and concave in
# them. Do the data agree, and what changes when both are imposed?
#
# The data are simulated from a translog with three inputs that obeys both laws. Prices are in
# logs and centred, so the first-order coefficients are cost shares at the centre.

# %%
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

# %% [markdown]
# Homogeneity is four linear equalities. Their multipliers say how hard the data pull against
# each, and the joint test of the multipliers is the score test.

# %%
homogeneity = ["k + l + f == 1", "kk + kl + kf == 0", "kl + ll + lf == 0", "kf + lf + ff == 0"]
homogeneous = model.fit(constraints=homogeneity)
print("homogeneity: p =", round(homogeneous.lagrangean_test().pvalue, 3))

# %% [markdown]
# Concavity at the centre requires the matrix with entries $b_{ij} + s_i s_j - \delta_{ij} s_i$
# to be negative semi-definite. Under homogeneity its rows sum to zero, so it is enough to
# constrain the block of two inputs. `positive_definite` takes its negative.

# %%
concavity = cml.positive_definite([["k - k^2 - kk", "-kl - k*l"], ["-kl - k*l", "l - l^2 - ll"]])
print(homogeneous.chibarsq(concavity, null="inequality"))
regular = model.fit(constraints=[*homogeneity, concavity])
print(regular.summary())

# %% [markdown]
# **How to read it.** The test's null is that concavity *holds*, so a large p-value is good news
# for the theory. In the summary, an eigenvalue with `active` "yes" means that the unconstrained
# estimates broke concavity and the fit has been moved to its edge.
#
# **Answer.** Neither law is rejected. Imposing concavity keeps the implied own-price elasticity
# of capital, and its confidence limits, from having the wrong sign.

# %%
elasticity = "kk / k + k - 1"
limits = [fit.profile_limits(params=elasticity) for fit in (homogeneous, regular)]
print(pd.concat(limits).set_axis(["homogeneous", "also concave"]))
