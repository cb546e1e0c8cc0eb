"""
8. A stochastic frontier
========================

How far above the lowest possible cost did American electricity producers operate in 1970? The
answer turns on a parameter whose null value is a bound, so the usual test misleads.
"""

# %%
# Two errors
# ----------
#
# A firm's cost may be high through bad luck or through waste. A *stochastic frontier* gives each
# its own error:
#
# .. math::
#
#    \log C = x'b + v + u.
#
# The *frontier* :math:`x'b` is the cost of a fully efficient firm. The noise :math:`v` is normal,
# with the standard deviation :math:`\sigma_v`. The *inefficiency* :math:`u` is never negative. We
# take it to be *half-normal*: the absolute value of a normal variable whose standard deviation is
# :math:`\sigma_u`.
#
# These are the firms of lesson 2. Cost (``c``) and the prices of capital and labour are logarithms
# relative to the price of fuel. The log of output is ``q``, and ``qq`` is half its square.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cmlstats as cml

firms = cml.datasets.electricity()
formula = "c ~ q + qq + pk + pl"
model = cml.Frontier.from_formula(formula, firms, kind="cost")
res = model.fit()
print(res.summary())

# %%
# The estimate of ``sigma_u`` is **0.150**, with a standard error of **0.040**. Their ratio, a ``z``
# of **3.7**, looks like overwhelming evidence of inefficiency. It is not: the p-value beside it is
# **0.245**. As the notes under the table say, that p-value follows the profile likelihood and does
# not come from ``z``. It is a cautious one, which the test below sharpens.
#
# Is there any inefficiency?
# --------------------------
#
# Without inefficiency :math:`\sigma_u` is zero, which is its lower bound. In about half of all
# samples the estimate would then be zero too, and so would the likelihood-ratio statistic. In the
# others the statistic is chi-square with one degree of freedom. This is the simplest case of
# lesson 4's chi-bar-square distribution, and it halves the usual p-value.

test = res.specification_test()
print(f"LR = {test.statistic:.2f}, p = {test.pvalue:.3f}")
print(res.conf_int().loc[["sigma_u"]].round(3))

grid = np.linspace(0, 0.23, 24)
profile = [model.fit(fixed={"sigma_u": value}).llf - res.llf for value in grid]
parabola = -0.5 * ((grid - res.params["sigma_u"]) / res.bse["sigma_u"]) ** 2

figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.6))
ax.plot(grid, profile, label="the profile")
ax.plot(grid, parabola, "--", label="what the standard error assumes")
ax.set(xlabel="sigma_u", ylabel="log-likelihood, less its maximum")
ax.legend(loc="lower center")
plt.show()

# %%
# The p-value is **0.12**, and the limits of ``sigma_u`` run from 0 to **0.21**. The figure explains
# the disagreement. A standard error describes only the curvature at the top of the hill, and
# assumes that the hill goes on falling like a parabola. This one levels off towards zero.
#
# The reason is that only *skewness*, a longer tail on one side, tells :math:`u` from :math:`v`. A
# small half-normal error added to a normal one leaves a sum that is still almost normal. Its
# skewness is proportional to :math:`\sigma_u^3`, so the likelihood is very flat near zero.
#
# Each firm's efficiency
# ----------------------
#
# A firm's *efficiency* is :math:`e^{-u}`, its lowest possible cost as a share of its actual cost.
# We cannot see :math:`u`, so ``efficiency`` gives the expected value, given the firm's residual. We
# compare the results with those for an exponential distribution of :math:`u`.

exponential = cml.Frontier.from_formula(formula, firms, kind="cost", dist="exponential").fit()
scores = pd.DataFrame({"half-normal": res.efficiency, "exponential": exponential.efficiency})
print(scores.agg(["mean", "min", "max"]).round(3))
print(f"Rank correlation: {scores.corr('spearman').iloc[0, 1]:.3f}")
print(f"No inefficiency, against exponential: p = {exponential.specification_test().pvalue:.3f}")

figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.4))
for name, values in scores.items():
    ax.hist(values, np.linspace(0.6, 1, 33), alpha=0.6, label=name)
ax.set(xlabel="efficiency", ylabel="number of firms")
ax.legend(loc="upper left")
plt.show()

# %%
# The answer
# ----------
#
# The average firm's efficiency is estimated at **89%** or **92%**, depending on the distribution.
# The two models put the firms in almost the same order. But the evidence that there is any
# inefficiency is weak: the half-normal model does not reject its absence, and the exponential model
# does so with a p-value of **0.04**. So a league table of these firms could be mostly a table of
# luck. Both models assume that inefficiency is unrelated to size, which exercise 3 puts in doubt.
#
# Exercises
# ---------
#
# 1. Fit ``cml.Linear`` with the same formula, and find the skewness of its residuals. Which of its
#    coefficients differs most from the frontier's, and why?
# 2. Fit a production frontier by mistake, with ``kind="production"``. What is ``sigma_u``, and what
#    does the summary say?
# 3. Let inefficiency depend on a firm's size, with ``scale="~ q"``. Are small firms less efficient?
