"""
1. Likelihood and the three tests
=================================

Are the self-employed less likely to be given a credit card? We answer with a logit model of 1319
applications, and meet the three classical ways to test a hypothesis with a likelihood.
"""

# %%
# The likelihood
# --------------
#
# The response :math:`y_i`, called ``cardhldr``, is 1 if application :math:`i` was accepted and 0 if
# it was not. A *logit* model says that an applicant with the characteristics :math:`x_i` is
# accepted with the probability :math:`p_i = 1 / (1 + e^{-x_i'b})`. The *likelihood* is the
# probability that the model gives to the decisions that were really made. We work with its
# logarithm, which is a sum:
#
# .. math::
#
#    \ell(b) = \sum_i \bigl[ y_i \log p_i + (1 - y_i) \log (1 - p_i) \bigr].
#
# The *maximum likelihood estimate* is the :math:`b` that makes this sum largest. We allow for
# income, home ownership, the number of dependents, and the number of bad credit reports. In the
# formula, the response stands to the left of ``~`` and the regressors to its right.

import matplotlib.pyplot as plt
import numpy as np

import cmlstats as cml

applications = cml.datasets.credit_cards()
formula = "cardhldr ~ selfempl + income + ownrent + dependents + reports"
model = cml.Logit.from_formula(formula, applications)
free = model.fit()
print(free.summary())

# %%
# The top of the table says that the search for the maximum converged, and gives the log-likelihood
# there. Below it, each row has a coefficient, its standard error, their ratio ``z``, a p-value and
# 95% confidence limits. This lesson and the next explain those terms.
#
# The coefficient of ``selfempl`` is **-0.67**, so the self-employed were accepted less often than
# others like them. Its *standard error*, **0.28**, estimates how much the coefficient would vary
# from one sample to another. Could a true value of zero have given this estimate by chance?
#
# A fit under the hypothesis
# --------------------------
#
# The claim to be tested is called the *null hypothesis*. Here it is that the coefficient is zero.
# To fit the model as if that were true, we give it to ``fit`` as a *constraint*, which is a
# condition that the estimates must meet.

null = model.fit(constraints="selfempl = 0")
print(f"Log-likelihood: {free.llf:.2f} free, and {null.llf:.2f} under the null")
print(f"The constraint costs {free.llf - null.llf:.2f}")

# %%
# A constraint can never raise the maximum, and this one lowers it by **2.71**. To see the whole
# hill, we hold the coefficient at each of many values and maximise over the other parameters.
# The result is called the *profile* of the log-likelihood.

grid = np.linspace(-1.3, 0.2, 21)
profile = [model.fit(fixed={"selfempl": value}).llf for value in grid]
estimate = free.params["selfempl"]
slope = -null.lagrangeans["multiplier"].iloc[0]  # lesson 2 explains this line

figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.8))
ax.plot(grid, profile, color="black")
ax.plot([estimate, 0], [free.llf] * 2, "o-", label="Wald: the distance")
ax.plot([0, 0], [null.llf, free.llf], "o-", label="likelihood ratio: the drop")
near = np.array([-0.17, 0.17])
ax.plot(near, null.llf + slope * near, linewidth=2.5, label="score: the slope")
ax.set(xlabel="coefficient of selfempl", ylabel="log-likelihood")
ax.legend(loc="lower center")
plt.show()

# %%
# Three measures of the same gap
# ------------------------------
#
# If the null is true, zero should lie near the top of the hill. The figure shows three ways to
# measure how near it is.
#
# - The *Wald* test takes the distance from the estimate to zero, in standard errors, and squares
#   it. It needs only the free fit.
# - The *likelihood-ratio* (LR) test takes twice the drop in the log-likelihood. It needs both fits.
# - The *score* test, also called the Lagrange multiplier (LM) test, takes the slope at zero,
#   divides it by its standard error, and squares that. It needs only the fit under the null.
#
# In a large sample, and if the null is true, each statistic has a chi-square distribution. Its
# *degrees of freedom* are the number of restrictions, which here is one.

print(free.tests("selfempl = 0").round(3))

# %%
# The statistics are **5.78**, **5.43** and **5.90**. They would be equal if the hill were exactly a
# parabola. A *p-value* is the chance of so large a statistic when the null is true. Here the
# largest of the three is **0.020**, so all the tests reject the null at the 5% level.
#
# The answer
# ----------
#
# A logit coefficient is hard to picture, so we turn it into a change in the probability.

by_status = free.margins(method="level", values={"selfempl": [0, 1]})
print(by_status.summary_frame().iloc[:, :2].round(3))

# %%
# Yes. If none of these applicants were self-employed, the model would expect **78%** of them to be
# accepted. If all were, it would expect **69%**. This describes the lender's decisions, and does
# not show their cause: the lender may have seen things that our data leave out.
#
# Exercises
# ---------
#
# 1. Work out the Wald statistic from ``free.params`` and ``free.bse``, and the LR statistic from
#    the two log-likelihoods.
# 2. Test ``"selfempl = 0, dependents = 0"``. How many degrees of freedom are there now?
# 3. The hypothesis ``"exp(selfempl) = 1"`` says the same as ours. Test it. Which statistic changes
#    most, and why is that a weakness?
