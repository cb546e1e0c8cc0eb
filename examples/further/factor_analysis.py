"""
Factor analysis and a Heywood case
==================================

Four test scores measure one ability, and the first measures it almost without error. What should
be reported when the variance of that error is estimated below zero?
"""

# %%
# The scores have the covariance :math:`v \lambda \lambda' + \mathrm{diag}(\psi)`. Here :math:`v` is
# the variance of the ability, the *loadings* :math:`\lambda` say how strongly each score reflects
# it, and :math:`\psi` holds the variances of the errors. The data are simulated, and the first of
# those variances is in truth three hundredths.
#
# This model is not a regression, so we give ``maximize`` the whole likelihood. ``Parameters`` lets
# the function read its parameters in named blocks.

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import cmlstats as cml

rng = np.random.default_rng(1)
loadings, noise = np.array([1.0, 0.7, 0.6, 0.5]), np.array([0.03, 0.5, 0.6, 0.7])
scores = rng.normal(size=(100, 1)) * loadings + rng.normal(size=(100, 4)) * np.sqrt(noise)

start = cml.Parameters(psi=np.full(4, 0.5), variance=1.0)
# Holding the first loading at 1 sets the factor's scale.
start.add("loading", [1.0, 0.5, 0.5, 0.5], free=[False, True, True, True])


def loglike(p):
    cov = p["variance"] * np.outer(p["loading"], p["loading"]) + np.diag(p["psi"])
    return stats.multivariate_normal.logpdf(scores, cov=cov)


free = cml.maximize(loglike, start)
print(free.unpack()["psi"].round(3))

# %%
# A negative variance such as this is called a *Heywood case*. A bound on the block ``psi`` applies
# to all its elements.

res = cml.maximize(loglike, start, bounds={"psi": (0, None)})
print(res.summary())

# %%
# Now ``psi[0]`` is pinned at 0, with a standard error of 0. That does not make it certain. The
# table's limits allow for the bound, as the note under it says. The summary's last line tests all
# four bounds together. We test this one alone, to ask whether the negative estimate was more than
# chance, and draw the profile of the free fit.

print(res.conf_int().loc[["psi[0]"]].round(3))
print(f"p = {res.chibarsq('psi[0] >= 0', null='inequality').pvalue:.2f}")

profile = free.profile("psi[0]", width=2, num_points=11)["psi[0]"]
figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.4))
ax.axvspan(profile["value"].min(), 0, color="0.92", label="impossible")
ax.plot(profile["value"], profile["llf"], label="profile")
ax.set(xlabel="psi[0]", ylabel="log-likelihood")
ax.legend(loc="lower center")
plt.show()

# %%
# The answer
# ----------
#
# Report the bounded fit with its limits, 0 to **0.10**, which cover the truth. The
# likelihood is nearly as high at zero as at its top, and the test does not reject. So this Heywood
# case is no sign of a wrong model.
