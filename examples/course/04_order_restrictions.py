"""
4. Order restrictions
=====================

Are richer people more willing to pay for a natural park? Theory says that willingness cannot fall
as income rises, but it does not say what shape the curve has. We impose the order and no more.
"""

# %%
# A curve with no assumed shape
# -----------------------------
#
# In a survey in Portugal, 312 people were each asked whether they would pay a stated sum, the
# *bid*, to preserve the Alentejo natural park. Their income is recorded in eight classes. We merge
# the top four, which hold few people.
#
# In the formula, ``C(income)`` gives each class its own coefficient, which measures how it differs
# from the poorest class.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cmlstats as cml

survey = cml.datasets.natural_park()
survey["yes"] = survey["answers"].isin(["yy", "yn"]).astype(int)  # the answer to the first bid
survey["income"] = survey["income"].clip(upper=5)
model = cml.Logit.from_formula("yes ~ C(income) + np.log(bid1) + age", survey)
free = model.fit()

classes = [f"C(income)[T.{k}]" for k in range(2, 6)]
ordered = model.fit(constraints=cml.increasing(["0", *classes]))
print(pd.DataFrame({"free": free.params, "ordered": ordered.params}).loc[classes].round(2))

# %%
# The helper ``increasing`` requires each item of a list to be at least as large as the one before.
# The poorest class has no coefficient, so ``"0"`` stands for it at the head of the list.
#
# The free estimates fall from **1.78** in class 3 to **1.14** in class 4. The constrained fit does
# not just clip the offender. It *pools* the classes that are out of order, and gives classes 3, 4
# and 5 one shared estimate, **1.57**. The figure shows both fits as chances of saying yes.

levels = range(1, 6)
figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.8))
for name, fit, style in (("free", free, "o--"), ("ordered", ordered, "s-")):
    ax.plot(
        levels, [fit.predict(survey.assign(income=k)).mean() for k in levels], style, label=name
    )
sizes = survey["income"].value_counts()
ax.set_xticks(levels, [f"{k}\n({sizes[k]} people)" for k in levels])
ax.set(xlabel="income class", ylabel="average chance of saying yes", ylim=(0, 1))
ax.legend()
plt.show()

# %%
# Does income matter at all?
# --------------------------
#
# The null hypothesis is that all five classes are alike. The ordinary likelihood-ratio test sets it
# against differences of any shape. A *one-sided* test sets it against rising shapes only, which
# gives it more *power*: a better chance of finding an effect that is really there.
#
# The one-sided statistic does not have a chi-square distribution. Under the null, chance decides
# how many of the four steps are estimated above zero, and each such step adds a degree of freedom.
# The distribution is therefore a mixture of chi-squares, which is called *chi-bar-square*:
#
# .. math::
#
#    P(LR > c) = \sum_{k=0}^{4} w_k \, P(\chi^2_k > c).
#
# The weight :math:`w_k` is the chance that exactly :math:`k` steps are above zero. If none is, the
# statistic is zero, and that is what :math:`\chi^2_0` stands for.

one_sided = ordered.chibarsq(null="equality")
any_shape = free.compare_lr_test(model.fit(fixed=dict.fromkeys(classes, 0)))
print("Weights:", np.round(one_sided.weights, 2))
print(f"Against a rising shape: LR = {one_sided.statistic:.1f}, p = {one_sided.pvalue:.5f}")
print(f"Against any shape:      LR = {any_shape.statistic:.1f}, p = {any_shape.pvalue:.5f}")

# %%
# The first weight says that, if income did not matter, the ordered fit would be completely flat in
# **15%** of samples. The one-sided statistic, **19.9**, is smaller than the ordinary one, **22.0**.
# Yet its p-value is smaller too, because it is judged by a distribution with fewer degrees of
# freedom.
#
# Is the order itself believable?
# -------------------------------
#
# That test took the order for granted. A second test makes the order its null hypothesis, so that a
# small p-value would count against the theory.

print(f"p = {ordered.chibarsq(null='inequality').pvalue:.2f}")
steps = ordered.estimate({"1 to 2": classes[0], "4 to 5": f"{classes[3]} - {classes[2]}"})
print(steps[["estimate", "lower", "upper"]].round(2))

# %%
# The answer
# ----------
#
# Yes, willingness to pay rises with income, and the dip after class 3 could well be chance: the
# p-value of the order is **0.45**. The clearest step is the first, whose coefficient lies between
# **0.50** and **1.91**.
#
# A tie is not a finding. Classes 4 and 5 share an estimate, but the second row shows that the step
# between them could be as large as **1.29**. These classes are too small to tell.
#
# Exercises
# ---------
#
# 1. Print ``ordered.lagrangeans``. Which constraints bind, and which has the largest multiplier?
# 2. Fit ``"yes ~ C(bid1)"``, and use ``cml.decreasing`` to say that a higher bid cannot make a yes
#    more likely. Test for no effect in both ways. Do the tests agree at the 5% level?
# 3. Why would it be cheating to look at the free estimates first, and then choose the order for a
#    one-sided test?
