"""
3. Why Wald limits fail at a bound
==================================

Suppose that older children cannot make a mother less likely to work. How much more likely could
they make her? Textbook confidence limits give an absurd answer. We see why, and what works.
"""

# %%
# An estimate on its bound
# ------------------------
#
# Mroz's data describe 753 married women in 1975, and ``inlf`` is 1 for those who worked for pay.
# We fit a logit, as in lesson 1. The variable ``kidsge6`` counts the children aged 6 to 18, who
# cost money and need less care than infants. For this lesson we take it as known that its
# coefficient is not negative. Such a limit on one parameter is called a *bound*.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cmlstats as cml

model = cml.Logit.from_formula("inlf ~ educ + age + kidslt6 + kidsge6", cml.datasets.mroz())
free = model.fit()
res = model.fit(constraints="kidsge6 >= 0")
columns = ["estimate", "std_err", "lower", "upper"]
rows = {"free": free.tidy(), "bounded": res.tidy(limits="wald")}
print(pd.concat(rows).xs("kidsge6", level=1)[columns].round(3))

# %%
# The free estimate, **-0.094**, is negative, so the best value that the constraint allows is zero.
# We say that the constraint *binds*, or is *active*, and that the parameter is *pinned*.
#
# We asked for *Wald limits*, which are the estimate plus or minus 1.96 standard errors. A small
# change in the data would leave a pinned estimate where it is, so its standard error is zero. The
# Wald limits are then 0 and 0, as if we knew the truth exactly. We do not.
#
# The default limits ask a different question: which values fit the data nearly as well as the
# estimate does? They keep every value that a test would not reject, and the test allows for the
# bound.

print(res.conf_int().loc[["kidsge6"]].round(3))

# %%
# The limits run from the bound itself to **0.057**, where the test starts to reject.
#
# Which limits keep their promise?
# --------------------------------
#
# The *coverage* of a rule for making limits is the share of samples in which they enclose the
# truth. It should be 95%. To measure it we must know the truth, so we simulate the simplest case:
# the mean of 100 normal observations, which is known not to be negative. The true mean is a quarter
# of a standard error above zero.

rng = np.random.default_rng(0)
truth, rows = 0.025, []
for _ in range(300):
    fit = cml.Linear(pd.Series(rng.normal(truth, 1, 100))).fit(constraints="Intercept >= 0")
    wald = fit.conf_int(limits="wald").loc["Intercept"]
    default = fit.conf_int().loc["Intercept"]
    rows.append([fit.params["Intercept"], *wald, *default])
runs = pd.DataFrame(rows, columns=["estimate", "Wald low", "Wald up", "default low", "default up"])

print(f"On the bound: {(runs['estimate'] == 0).mean():.1%}")
for kind in ("Wald", "default"):
    runs[kind] = (runs[f"{kind} low"] <= truth) & (truth <= runs[f"{kind} up"])
    print(f"{kind} limits cover: {runs[kind].mean():.1%}")

# %%
# In **35%** of the samples the estimate lands on the bound. Wald limits cover the truth in only
# **61%** of the samples, and the default limits in **93%**. With 300 samples, each figure is
# uncertain by a few points. The figure shows the first 50 samples, in order of their estimates.

first = runs.head(50).sort_values("estimate", ignore_index=True)
figure, axes = plt.subplots(1, 2, sharey=True, layout="constrained", figsize=(7.2, 3.4))
for ax, kind in zip(axes, ("Wald", "default"), strict=True):
    for covers, label, color in ((True, "covers", "C0"), (False, "misses", "C3")):
        part = first[first[kind] == covers]
        ax.vlines(part.index, part[f"{kind} low"], part[f"{kind} up"], color=color)
        ax.plot(part["estimate"], ".", color=color, label=label)
    ax.axhline(truth, color="black", linestyle=":", label="truth")
    ax.set(title=f"{kind.capitalize()} limits", xlabel="sample")
axes[0].set_ylabel("mean")
axes[0].legend(loc="upper left")
plt.show()

# %%
# On the left, every sample on the bound gives a single point, which misses. Many of the other
# intervals reach into negative values, which we know to be impossible. Wald limits assume that the
# estimate has a normal distribution, and an estimate that piles up on a bound does not.
#
# The answer
# ----------

rise = res.estimate({"rise in the odds": "exp(kidsge6) - 1"})
print(rise[["estimate", "lower", "upper"]].round(3))
print(f"Test of the constraint: p = {res.chibarsq(null='inequality').pvalue:.3f}")

# %%
# The method ``estimate`` gives limits for any function of the parameters. The *odds* of working
# are the chance of working divided by the chance of not working. If the bound is true, each older
# child raises them by somewhere between nothing and **6%**. It is wise to test the bound as well.
# The p-value is **0.08**, so the data lean against it without rejecting it at the 5% level.
# Lesson 4 explains this test.
#
# Exercises
# ---------
#
# 1. Print ``res.summary()``. Which limits does it show, and where is the test of the bound?
# 2. Repeat the simulation with true means of 0.1 and 0.3. How many standard errors from the bound
#    must the truth be before Wald limits are safe?
# 3. One could ignore the bound, and cut the free fit's Wald limits off at zero. What is their
#    coverage? What would you report when both of those limits are negative?
