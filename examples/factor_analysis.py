# %% [markdown]
# # Factor analysis and a Heywood case
#
# **Question.** Four test scores share one factor, so their covariance is
# $\lambda\lambda' + \mathrm{diag}(\psi)$. The first test measures the factor almost without
# error. What should be reported when its error variance is estimated below zero?
#
# The data are simulated, with a true first error variance of 0.03.

# %%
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

# %% [markdown]
# A negative variance: a Heywood case. A bound on the block `psi` applies to all its elements.

# %%
res = cml.maximize(loglike, start, bounds={"psi": (0, None)})
print(res.summary())

# %% [markdown]
# **How to read it.** `psi[0]` is pinned at 0 with a standard error of 0. That does not make it
# certain. The table's limits allow for the bound, as the note under it says. The profile limits
# give the same range more accurately, and the test asks whether the negative estimate was more than
# chance.

# %%
print(res.profile_limits(params="psi[0]"))
print(res.chibarsq("psi[0] >= 0", null="inequality"))

# %% [markdown]
# **Answer.** Report the bounded fit with the profile limits, which cover the true 0.03. The test
# does not reject, so the Heywood case is sampling error and no sign of a wrong model.
