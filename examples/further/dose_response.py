"""
A dose response that cannot fall
================================

More of a drug never lowers the chance of recovery. How well does each dose work? We put an order on
a logit that was built with statsmodels, and compare two kinds of confidence limits.
"""

# %%
# A trial gives each of 300 patients a placebo (dose 0) or one of four doses, and records whether
# they recover. The data are simulated, so the true effects on the log odds are known.

import matplotlib.pyplot as plt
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

# %%
# Start with an ordinary logit that has a coefficient for each dose, which compares it with the
# placebo. ``constrain`` takes the statsmodels model, and leaves it as it is. We then require the
# coefficients to rise. The placebo has none, so ``"0"`` stands for it at the head of the list.

model = cml.constrain(smf.logit("recovered ~ C(dose) + I(age - 50)", trial))
doses = [f"C(dose)[T.{dose}]" for dose in range(1, 5)]
free = model.fit()
monotone = model.fit(constraints=cml.increasing(["0", *doses]))
print(monotone.summary())

patients = pd.DataFrame({"dose": range(5), "age": 50})
figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.6))
ax.plot(free.predict(patients), "o--", label="free")
ax.plot(monotone.predict(patients), "s-", label="monotone")
ax.plot(expit(-0.5 + true_effect), "k:", label="truth")
ax.set(xlabel="dose", ylabel="chance of recovery at age 50", xticks=range(5))
ax.legend()
plt.show()

# %%
# Left free, the estimates fall from dose 0 to 1, and again from 2 to 4. The constraint ties the
# doses that are out of order, and estimates one effect for each group. In the summary, the ties are
# the active constraints. They are not findings: the true effect of dose 4 is larger than that of
# dose 3, but sixty patients a dose cannot show it.
#
# Two tests use the order. The first sets "no dose has any effect" against "the effect rises with
# the dose". The second takes the order as its null, and sets it against any shape at all.

works = monotone.chibarsq(null="equality")
rising = monotone.chibarsq(null="inequality")
any_shape = free.compare_lr_test(model.fit(fixed=dict.fromkeys(doses, 0)))
print(f"No effect, against a rising one: LR = {works.statistic:.2f}, p = {works.pvalue:.4f}")
print(f"No effect, against any shape:    LR = {any_shape[0]:.2f}, p = {any_shape[1]:.4f}")
print(f"Rising, against any shape:       LR = {rising.statistic:.2f}, p = {rising.pvalue:.4f}")

# %%
# The test against a rising effect rejects "no effect". Its statistic is smaller than that of the
# ordinary test, and so is its p-value, since it spends no power on shapes that theory rules out.
# The order is not contradicted: with a p-value of **0.33**, dips of this size are common.

limits = monotone.tidy().loc[doses, ["lower", "upper"]]
simulated = monotone.profile_limits(params=doses, boundary="simulated")[["lower", "upper"]]
print(limits.join(simulated.add_prefix("simulated ")).round(3))

# %%
# The answer
# ----------
#
# The drug works, but the lowest dose may or may not. Its limits, 0 to **0.67**, say that it may do
# nothing, or may nearly double the odds of recovery.
#
# The default limits hold their level whatever the truth is, and so rest mostly on each dose's own
# patients. For the top dose they reach 0. The simulated ones borrow more from the lower doses, and
# start at **0.44** there. They err on the safe side, and are not always shorter. Choose between the
# two before you look at either.
