"""
9. Random effects
=================

Do children wheeze more if their mother smokes? Each of 537 children in Ohio was examined at four
ages. Treating the 2148 examinations as independent would make the evidence look too strong.
"""

# %%
# Ignoring the groups
# -------------------
#
# Data that follow the same people over time are called a *panel*. Here ``resp`` is 1 if the child
# wheezed, ``smoke`` is 1 if the mother smoked, and ``age`` is measured from nine years. We begin
# with a *probit*, which is like a logit but has the probability :math:`\Phi(x'b)`, where
# :math:`\Phi` is the standard normal distribution function. It is *pooled*: it takes no notice of
# which child a row belongs to.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import cmlstats as cml

children = cml.datasets.wheeze()
formula = "resp ~ age + smoke"
pooled = cml.Probit.from_formula(formula, children).fit()
print(pooled.tidy()[["estimate", "std_err", "pvalue"]].round(3))

# %%
# Smoking seems to matter, with a p-value of **0.027**. But some children are prone to wheeze and
# others are not, so four looks at one child tell us less than one look at each of four.
#
# An intercept for each child
# ---------------------------
#
# A *random effect* is an unseen intercept that all the rows of one group share. We take it to be
# normal, with the standard deviation :math:`\sigma_u`, and independent of the regressors. Since we
# cannot see it, each child's likelihood is an average over the values that it might have:
#
# .. math::
#
#    L_i = \int \prod_t \Phi\bigl((2 y_{it} - 1)(x_{it}'b + \sigma_u z)\bigr) \, \phi(z) \, dz.
#
# Here :math:`y_{it}` is ``resp`` for child :math:`i` at examination :math:`t`, the intercept is
# :math:`\sigma_u z`, and :math:`\phi` is the standard normal density. The fit computes this
# integral by *quadrature*, a weighted sum over well-chosen points, and checks that it has used
# enough of them.

res = cml.RandomEffects.from_formula(formula, children, groups="id", family="probit").fit()
print(res.tidy()[["estimate", "std_err", "pvalue"]].head(3).round(3))
print(f"sigma_u = {res.params['sigma_u']:.2f}, intraclass correlation = {res.icc:.2f}")
print(f"Test of sigma_u = 0: LR = {res.specification_test().statistic:.1f}")

# %%
# The *intraclass correlation*, :math:`\sigma_u^2 / (\sigma_u^2 + 1)`, is the share of the
# unexplained variation in the tendency to wheeze that stays with the child. It is **0.60**. As in
# lesson 8, the test of :math:`\sigma_u = 0` is on a bound, and its 5% critical value is 2.71. The
# statistic of **223.9** leaves no doubt. The p-value for smoking has risen to **0.15**.
#
# To see what the pooled model gets wrong, we count how often each child wheezed, and compare that
# with what each model expects. We simulate 200 copies of the study from each.

rng = np.random.default_rng(0)
ids, shape = children["id"].to_numpy(), (len(children), 200)
intercepts = rng.normal(0, res.params["sigma_u"], (ids.max() + 1, shape[1]))[ids]
chances = {
    "pooled": pooled.predict().to_numpy()[:, None],
    "random effects": stats.norm.cdf(res.predict(which="linear").to_numpy()[:, None] + intercepts),
}
counts = {"observed": children.groupby("id")["resp"].sum().value_counts()}
for name, chance in chances.items():
    times = pd.DataFrame(rng.random(shape) < chance).groupby(ids).sum()
    counts[name] = times.stack().value_counts() / shape[1]
counts = pd.DataFrame(counts).sort_index().rename_axis("times wheezing")
print(counts.round(1))

figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.6))
counts.plot.bar(ax=ax, rot=0, color=["0.3", "C1", "C0"], ylabel="number of children")
plt.show()

# %%
# In the data, **18** children wheezed at all four ages. The pooled model expects **0.3** such
# children, while the random-effects model comes close to every count.
#
# The answer
# ----------
#
# The two models' coefficients are on different scales, so we compare their marginal effects on the
# chance of wheezing. A third choice is to keep the pooled estimates and *cluster* their standard
# errors, which allows for any dependence among the rows of one child.

fits = {
    "pooled": pooled,
    "pooled, clustered": pooled.get_robustcov_results("cluster", groups="id"),
    "random effects": res,
}
effects = {name: fit.margins("smoke").summary_frame().iloc[0] for name, fit in fits.items()}
print(pd.DataFrame(effects).T.iloc[:, [0, 1, 4, 5]].round(3))

# %%
# All three put the effect of smoking at three or four percentage points. They differ in how sure
# they are. With random effects the limits are **-0.012** and **0.077**, and clustering gives much
# the same. So these data cannot rule out that there is no effect, nor that there is a sizeable one.
#
# Random slopes, and a singular fit
# ---------------------------------
#
# Groups may differ in their slopes too. In a classic experiment, oats were grown at four levels of
# nitrogen in each of six blocks of land. We give each block its own intercept and its own response
# to nitrogen, which are jointly normal.

field = cml.datasets.oats()
keys = {"formula": "oats ~ nitrogen", "data": field, "groups": "block"}
slopes = cml.RandomEffects.from_formula(**keys, re_formula="~ nitrogen").fit()
print(slopes.random_spread().round(1))

slopes.plot_random_effects()
plt.show()

# %%
# The estimated correlation is exactly **1**, so in the plot each block's slope is a multiple of its
# intercept. Such a fit is called *singular*. Nothing has gone wrong: a correlation cannot exceed 1,
# and the maximum lies on that constraint. The limits say how little six blocks tell us. The slopes'
# standard deviation may be anything from **0** to **38**, and the correlation anything at all.
#
# Do the slopes differ? The null removes a variance and a covariance, but the variance cannot be
# negative. So the statistic is not chi-square with two degrees of freedom. It is an equal mixture
# of those with one and with two, which the test works out for itself.

intercepts = cml.RandomEffects.from_formula(**keys).fit()
test = slopes.compare_lr_test(intercepts)
print(f"LR = {test.statistic:.2f}, p = {test.pvalue:.2f}")
print(f"chi-square(2) would give p = {stats.chi2.sf(test.statistic, 2):.2f}")

# %%
# With a p-value of **0.80**, there is no evidence that they differ.
#
# Exercises
# ---------
#
# 1. Clustering raises the standard error of ``smoke``, but lowers that of ``age``. Which of the two
#    varies within a child, and why does that matter?
# 2. Divide the random-effects coefficients by :math:`\sqrt{1 + \sigma_u^2}`, and compare them with
#    the pooled ones.
# 3. Fit the model with ``family="logit"``. Which change more, the coefficients or the effects?
# 4. Fit random slopes to ``cml.datasets.sleep_study()``. How do the limits for ``days`` change if
#    you leave them out?
