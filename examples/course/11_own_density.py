"""
11. Your own density
====================

Does a released prisoner's risk of returning to prison rise or fall as time goes by? We write the
likelihood of a duration model ourselves, in three lines, and get all the usual tools with it.
"""

# %%
# The Weibull model
# -----------------
#
# The data follow 1445 people released from prison in North Carolina. The variable ``durat`` is the
# number of months until they returned. Many had not returned when the study ended. For them
# ``cens`` is 1, and we know only that the duration is longer than the one recorded.
#
# The *hazard* :math:`h(t)` is the rate of return in month :math:`t` among those who are still free.
# The *survival function* :math:`S(t)` is the chance of still being free. In the Weibull model,
#
# .. math::
#
#    h(t) = k \, t^{k - 1} e^{x'b}, \qquad \log S(t) = -t^k e^{x'b}.
#
# The hazard rises with time if the *shape* :math:`k` is above 1, and falls if it is below. A person
# who returned adds :math:`\log h + \log S` to the log-likelihood, and the others add
# :math:`\log S`.
#
# ``IndexModel`` needs only this log-density. An *index* is a linear function of regressors, such as
# :math:`x'b`. We make :math:`\log k` a second index with only a constant, which keeps :math:`k`
# positive. The function gets arrays, and returns one value for each row.

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.duration.survfunc import SurvfuncRight

import cmlstats as cml


def weibull(y, xb, log_k, cens):
    k = np.exp(log_k)
    log_hazard = log_k + (k - 1) * np.log(y) + xb
    return (1 - cens) * log_hazard - y**k * np.exp(xb)


people = cml.datasets.recidivism()
formula = "durat ~ priors + tserved + alcohol + drugs + married"
res = cml.IndexModel.from_formula(
    formula, people, logpdf=weibull, equations={"log_k": "~ 1"}, columns=["cens"]
).fit()
print(res.tidy()[["estimate", "std_err"]].round(3))
shape, columns = "exp(log_k[Intercept])", ["estimate", "lower", "upper"]
print(res.estimate({"shape": shape, "ratio for alcohol": "exp(alcohol)"})[columns].round(2))

# %%
# The shape lies between **0.72** and **0.84**, so the Weibull hazard falls. The exponential of a
# coefficient is a *hazard ratio*: a history of alcohol problems goes with a hazard that is between
# **1.1** and **1.6** times as high.
#
# Checking your own code
# ----------------------
#
# A wrong density gives wrong estimates without any complaint, so test it on a case that you know.
# With :math:`k = 1` and no regressors the hazard is constant, and its estimate must be the number
# of returns divided by the total months of freedom.

constant = cml.IndexModel.from_formula(
    "durat ~ 1", people, logpdf=weibull, equations={"log_k": "~ 1"}, columns=["cens"]
).fit(constraints="log_k[Intercept] = 0")
print(f"By maximum likelihood: {np.exp(constant.params['Intercept']):.6f}")
print(f"By the formula:        {(1 - people['cens']).sum() / people['durat'].sum():.6f}")

# %%
# Both give **0.0069** a month.
#
# A model with more freedom
# -------------------------
#
# A falling hazard need not mean that anyone's own risk falls. If some people will never return,
# they make up more and more of those who are still free. A *split-population* model allows for
# that. Only a share :math:`p` is ever at risk, and the Weibull model applies to them. A share must
# lie between 0 and 1, which we state as a constraint.


def split(y, xb, log_k, p, cens):
    log_weibull = weibull(y, xb, log_k, cens)  # the density, or the survival if censored
    return np.log(p * np.exp(log_weibull) + cens * (1 - p))


model = cml.IndexModel.from_formula(
    formula, people, logpdf=split, equations={"log_k": "~ 1", "p": "~ 1"}, columns=["cens"]
)
mixed = model.fit(start_params=[*res.params, 0.9], constraints="0 <= p[Intercept] <= 1")
print(mixed.estimate({"share at risk": "p[Intercept]", "shape": shape})[columns].round(2))
print(f"Test of p = 1: LR = {mixed.chibarsq('p[Intercept] <= 1').statistic:.1f}")

# %%
# The share at risk lies between **0.39** and **0.48**. The plain Weibull model is the case
# :math:`p = 1`, which is on a bound, and the statistic of **81.5** rejects it firmly. Among those
# at risk, the shape is now between **1.05** and **1.27**, so their hazard rises.
#
# We can compare both models with the *Kaplan-Meier* curve, which estimates the survival function
# from the durations alone, with no model.

months = np.arange(1, 81)
observed = SurvfuncRight(people["durat"], 1 - people["cens"])
figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.8))
ax.step(observed.surv_times, observed.surv_prob, "k", where="post", label="Kaplan-Meier")
for name, fit, style in (("Weibull", res, "--"), ("split population", mixed, "-")):
    xb, k = fit.predict(which="linear").to_numpy(), np.exp(fit.params["log_k[Intercept]"])
    p = fit.params.get("p[Intercept]", 1)
    survival = 1 - p + p * np.exp(-np.outer(months**k, np.exp(xb)))
    ax.plot(months, survival.mean(axis=1), style, label=name)
ax.set(xlabel="months since release", ylabel="share still free")
ax.legend()
plt.show()

# %%
# The answer
# ----------
#
# Among all who are still free, the rate of return falls with time. But the data do not show that
# any one person's risk falls. The split-population model follows the observed curve more closely,
# and explains the fall by who is left. Be careful with the word "never": nobody was followed for
# even seven years, so the share :math:`p` rests on the Weibull form.
#
# Exercises
# ---------
#
# 1. Let the shape depend on ``priors``, the number of earlier convictions, by changing the formula
#    in ``equations``. Test whether it does.
# 2. Write the log-density of a log-normal duration, using ``scipy.stats.norm``. Check your
#    estimates against ``cml.Tobit`` for ``ldurat``, with ``censored="cens"``.
# 3. Give the Weibull model ``predictions={"back in a year": f}``, with a function ``f(xb, log_k)``
#    of your own. Then find the ``margins`` of that prediction.
