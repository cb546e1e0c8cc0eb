"""
7. A demand system with curvature
=================================

How strongly does American manufacturing cut its use of an input when that input's price rises? We
estimate the demands together, and make them obey the theory of a firm that minimises its cost.
"""

# %%
# Cost shares
# -----------
#
# Berndt and Wood's data give the yearly shares of capital (``k``), labour (``l``), energy (``e``)
# and materials in total cost, from 1947 to 1971. A *translog* cost function is quadratic in the
# logarithms of the prices. It implies that each share is linear in them:
#
# .. math::
#
#    s_i = a_i + \sum_j \gamma_{ij} \log p_j + d_i t + e_i.
#
# The trend :math:`t` stands for technical change. The shares add up to one, so we leave out the
# equation for materials. Each price is relative to that of materials, which imposes the homogeneity
# of lesson 2. The errors of one year are correlated, so we fit the equations together, as
# *seemingly unrelated regressions* (SUR).
#
# Theory also requires *symmetry*, :math:`\gamma_{ij} = \gamma_{ji}`, because these coefficients are
# the second derivatives of one function. A name such as ``sk[pl]`` means the coefficient of the
# price of labour in the share of capital.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cmlstats as cml

costs = cml.datasets.manufacturing_costs().set_axis(range(1947, 1972))
costs["t"] = costs.index
regressors = ["pk", "pl", "pe", "t"]
costs[regressors] -= costs.loc[1949, regressors]  # so the intercepts are the shares of 1949

model = cml.SUR.from_formula([f"s{i} ~ pk + pl + pe + t" for i in "kle"], costs)
symmetry = "sk[pl] = sl[pk], sk[pe] = se[pk], sl[pe] = se[pl]"
symmetric = model.fit(constraints=symmetry)
print(model.fit().tests(symmetry).round(3))

# %%
# The data are not happy with symmetry: the likelihood-ratio test has a p-value of **0.006**. With
# only 25 years these tests are rough, as the gap between their statistics suggests. We keep
# symmetry, since there is no cost function without it, and remember the doubt.
#
# Curvature
# ---------
#
# A firm can switch away from an input that becomes dearer, so its cost must be *concave* in the
# prices. For the translog, with the vector of shares :math:`s` and the matrix of coefficients
# :math:`\Gamma`, that holds where
#
# .. math::
#
#    M = \mathrm{diag}(s) - s s' - \Gamma
#
# is *positive semi-definite*, which means that none of its eigenvalues is negative. The shares
# change from year to year, so we check each year. The rows of the full matrix add up to zero, so
# we can leave out materials here too.


def smallest_eigenvalues(fit):
    gamma = np.array([[fit.params[f"s{i}[p{j}]"] for j in "kle"] for i in "kle"])
    matrices = [np.diag(s) - np.outer(s, s) - gamma for s in fit.predict().to_numpy()]
    return pd.Series(np.linalg.eigvalsh(matrices)[:, 0], costs.index)


before = smallest_eigenvalues(symmetric)
print(f"Concavity fails in {(before < 0).sum()} years, and worst in {before.idxmin()}")

# %%
# The estimates break the theory in **16** of the 25 years. We impose concavity in the worst year,
# **1949**. That is why we measured the regressors from that year: its shares are the intercepts.
# The helper ``positive_definite`` takes the entries of :math:`M`, written in terms of the
# parameters, and keeps its eigenvalues from going below zero.


def entry(i, j):
    own = f"s{i}[Intercept]" if i == j else "0"
    first, second = sorted([i, j])  # the matrix must be symmetric as written
    return f"{own} - s{i}[Intercept] * s{j}[Intercept] - s{first}[p{second}]"


concavity = cml.positive_definite([[entry(i, j) for j in "kle"] for i in "kle"])
concave = model.fit(constraints=[symmetry, concavity])
after = smallest_eigenvalues(concave)
print(f"Concavity now fails in {(after < -1e-8).sum()} years")
print(f"The log-likelihood falls by {symmetric.llf - concave.llf:.2f}")
print(f"Test of concavity: p = {symmetric.chibarsq(concavity, null='inequality').pvalue:.2f}")

figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.6))
ax.axhspan(-0.005, 0, color="0.92", label="not concave")
ax.plot(before, "o--", markersize=4, label="symmetric")
ax.plot(after, "s-", markersize=4, label="also concave in 1949")
ax.set(xlabel="year", ylabel="smallest eigenvalue of M", ylim=(-0.005, None))
ax.legend(loc="lower right")
plt.show()

# %%
# Imposing concavity in one year has repaired it in all of them, though that is not guaranteed. It
# costs only **0.03** in log-likelihood. The test takes concavity in 1949 as its null hypothesis,
# and with a p-value of **0.85** it does not reject. We chose the worst year after looking, which
# tends to make that p-value too small, so the violations give no reason to doubt concavity.
#
# The answer
# ----------
#
# The *own-price elasticity* of an input is the percentage change in its use when its price rises by
# one percent, with output held fixed. It is :math:`\gamma_{ii} / s_i + s_i - 1`, and concavity says
# that it cannot be positive. The method ``estimate`` takes such expressions, and gives each its
# confidence limits. Under concavity it has to refit the model many times, which takes some seconds.

inputs = {"capital": "k", "labour": "l", "energy": "e"}
elasticities = {
    name: f"s{i}[p{i}] / s{i}[Intercept] + s{i}[Intercept] - 1" for name, i in inputs.items()
}
tables = {"symmetric": symmetric.estimate(elasticities), "concave": concave.estimate(elasticities)}
print(pd.concat(tables)[["estimate", "lower", "upper"]].round(3))

# %%
# These are the elasticities of 1949. Under concavity, energy responds most, with **-0.713**.
# Capital's elasticity is **-0.215**, but it is very uncertain. With symmetry alone its limits run
# from **-0.52** to **0.15**, as if dearer capital might be used more. Concavity removes the
# positive part of that range, and does the same for labour. All these figures rest on symmetry,
# which the data doubt, and on errors that are independent from year to year.
#
# Exercises
# ---------
#
# 1. Ask ``concave.estimate`` for ``limits="wald"``. Which limits contradict the theory that the fit
#    imposes?
# 2. Drop the trend. In how many years does concavity fail now?
# 3. The elasticity of capital with respect to the price of energy is
#    :math:`\gamma_{ke} / s_k + s_e`. Find its limits. Can you say whether the two inputs are
#    substitutes or complements?
