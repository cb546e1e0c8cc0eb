# %% [markdown]
# # A dose response that cannot fall
#
# **Question.** A trial gives each of 300 patients a placebo (dose 0) or one of four doses, and
# records whether they recover. Theory says that more of the drug never lowers the chance of
# recovery, but not what shape the curve has.
#
# 1. Estimate the chance of recovery at each dose, adjusted for age, under that restriction.
# 2. Does the drug work at all? Do the data contradict the restriction?
# 3. How large is the effect of the lowest dose?
#
# The data are **simulated**, so the truth is known: the log odds rise by 0, 0.2, 0.7, 0.7 and 0.9.

# %%
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit

import cmlstats as cml

rng = np.random.default_rng(3)
trial = pd.DataFrame({"dose": np.repeat(range(5), 60), "age": rng.normal(50, 10, 300).round()})
true_effect = np.array([0.0, 0.2, 0.7, 0.7, 0.9])
chance = expit(-0.5 + true_effect[trial["dose"]] - 0.03 * (trial["age"] - 50))
trial["recovered"] = rng.binomial(1, chance)

# %% [markdown]
# ## Answer
#
# Start with an ordinary logit that has a dummy for each dose. Each coefficient is a log odds
# ratio against the placebo. `constrain` leaves the statsmodels model as it is.

# %%
logit = smf.logit("recovered ~ C(dose) + I(age - 50)", trial)
model = cml.constrain(logit)
free = model.fit()
print(free.params.round(3))

# %% [markdown]
# The estimates do not rise at every step. Require that they do. The placebo has no coefficient,
# so `"0"` stands for it at the head of the list.

# %%
doses = [f"C(dose)[T.{dose}]" for dose in range(1, 5)]
monotone = model.fit(constraints=cml.increasing(["0", *doses]))
print(monotone.summary())

# %%
patients = pd.DataFrame({"dose": range(5), "age": 50})
curve = pd.DataFrame(
    {
        "free": free.predict(patients),
        "monotone": monotone.predict(patients),
        "truth": expit(-0.5 + true_effect),
    }
)
print(curve.rename_axis("dose").round(3))

# %% [markdown]
# Two tests use the order. The first sets "no dose has any effect" against "the effect rises with
# the dose". The second takes the order as its null, and sets it against any shape at all.

# %%
works = monotone.chibarsq(null="equality")
rising = monotone.chibarsq(null="inequality")
any_shape = free.compare_lr_test(model.fit(fixed=dict.fromkeys(doses, 0)))
print(f"No effect, against a rising one: LR = {works.statistic:.2f}, p = {works.pvalue:.3f}")
print(f"No effect, against any shape:    LR = {any_shape[0]:.2f}, p = {any_shape[1]:.3f}")
print(f"Rising, against any shape:       LR = {rising.statistic:.2f}, p = {rising.pvalue:.3f}")

# %%
limits = monotone.profile_limits(params=doses)[["lower", "upper"]]
simulated = monotone.profile_limits(params=doses, boundary="simulated")[["lower", "upper"]]
print(limits.join(simulated.add_prefix("simulated ")).round(3))

# %% [markdown]
# ## How to read it
#
# - **Pooling.** Left free, the estimates fall from dose 0 to 1, and again from 2 to 4. The
#   constraint does not just clip them: it ties the doses that are out of order and estimates one
#   effect for each group. In the summary, the ties are the active constraints.
# - **The drug works.** The test against a rising effect rejects "no effect". Its statistic is
#   smaller than that of the ordinary test, and so is its p-value, since it spends no power on
#   shapes that theory rules out. Its null distribution is a mixture of chi-squares.
# - **The order is not contradicted.** Dips of this size are common when the truth rises (p = 0.33).
# - **Do not use the standard errors.** The lowest dose is pinned at 0, so its standard error is 0
#   and its Wald interval would be a point, which misses the true 0.2. The profile limits, 0 to
#   0.67, are the answer: that dose may do nothing, or may nearly double the odds of recovery.
# - **Two kinds of limits.** The default ones hold their level whatever the truth is, and so rest
#   mostly on each dose's own patients. For the top dose they reach 0. The simulated ones borrow
#   more from the lower doses and are shorter there, but their level is only approximate.
# - **Ties are not findings.** Doses 2, 3 and 4 share one estimate, but the true effect of dose 4 is
#   larger. Sixty patients a dose cannot show that.
