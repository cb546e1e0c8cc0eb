"""
14. Choosing among alternatives
===============================

If flying became dearer, how would people travel instead? The answer depends on which alternatives
they see as alike, and the models that allow for that have a boundary.
"""

# %%
# The conditional logit
# ---------------------
#
# Each of 210 travellers between Sydney and Melbourne went by air, train, bus or car. The data have
# a row for each trip and mode, with its ``cost`` and the minutes of ``wait`` at the terminal. We
# suppose that people take the mode of highest utility, which is linear in those two, plus an error.

import matplotlib.pyplot as plt
import pandas as pd

import cmlstats as cml

trips = cml.datasets.travel_mode()
formula, keys = "chosen ~ cost + wait", {"case": "trip", "alternative": "mode", "base": "car"}
logit = cml.ConditionalLogit.from_formula(formula, trips, **keys).fit()
print(logit.estimate({"a minute": "wait / cost"})[["estimate", "lower", "upper"]].round(1))
print(logit.margins("cost", of="train", method="eyex").params.round(2))

# %%
# Utility has no units, but a ratio of coefficients has. A minute's wait is as bad as **6.2** more
# dollars of cost. The second table has elasticities: if the train costs 1% more, the chance of each
# other mode rises by **0.51** percent. That they are all the same is not a finding. The logit's
# errors are independent, so it cannot say that the bus is more like the train than flying is.
#
# Nests
# -----
#
# A nested logit lets the errors of similar modes be correlated. Each nest has a parameter
# :math:`\lambda`, and the smaller that is, the more alike are its modes. At 1 the model is the
# conditional logit again.

nests = {"fly": ["air"], "ground": ["train", "bus", "car"]}
nested = cml.NestedLogit.from_formula(formula, trips, nests=nests, **keys).fit()
print(nested.estimate("lambda")[["estimate", "lower", "upper"]].round(2))
print(f"p = {nested.compare_lr_test(logit).pvalue:.4f}")

fits = {"conditional": logit, "nested": nested}
effects = {key: res.margins("cost", of="train", method="eyex").params for key, res in fits.items()}
table = pd.DataFrame(effects).set_axis(logit.model.alternatives)
table.drop("train").plot.bar(rot=0, ylabel="elasticity to the train's cost")
plt.show()

# %%
# The estimate is **0.55**, and the p-value against the conditional logit is **0.003**. That test
# is one-sided, as in lesson 3, because :math:`\lambda` cannot exceed 1. Those who leave the train
# now mostly stay on the ground.
#
# Why the bound matters
# ---------------------
#
# Now put the public modes in one nest, and the other two in another. We fit this with and without
# the bound.

nests = {"public": ["train", "bus"], "other": ["air", "car"]}
for bounded in (False, True):
    res = cml.NestedLogit.from_formula(formula, trips, nests=nests, bounded=bounded, **keys).fit()
    print(f"lambda[other] = {res.params['lambda[other]']:.2f}, llf = {res.llf:.1f}")

# %%
# Left free, the estimate is **1.96**, which no distribution of the errors could give. With the
# bound it stops at **1**, and the likelihood is lower. The data are saying that flying and driving
# do not belong together.
#
# Tastes that vary
# ----------------
#
# A mixed logit lets a coefficient differ among people. Its variance cannot be negative, so this
# model has a boundary too.

mixed = cml.MixedLogit.from_formula(formula, trips, random=["wait"], **keys).fit()
print(f"mean = {mixed.params['wait']:.2f}")
print(mixed.random_spread().round(2))

# %%
# The coefficient of waiting has a mean of **-0.19** and a standard deviation of **0.12**, whose
# limits are well above zero. Some people mind waiting far more than others do.
#
# Exercises
# ---------
#
# 1. Use ``shares`` to predict what would happen without the bus, in the conditional and in the
#    nested logit. The sample has more than its share of the rarer modes; what does that imply?
# 2. Make ``cost`` random too. What are the limits of its standard deviation?
# 3. A normal coefficient makes some people enjoy waiting. How many? Try
#    ``random={"wait": "-lognormal"}``, and compare the two by AIC.
