"""
2. Equalities and multipliers
=============================

If every input price doubles, a firm's cost should double too. Do the costs of 158 American
electricity producers in 1970 obey that law? And does doubling their output double their cost?
"""

# %%
# Two theories, each an equation
# ------------------------------
#
# A Cobb-Douglas cost function is linear in logarithms. With the output :math:`Q` and the prices
# of labour, capital and fuel, it is
#
# .. math::
#
#    \log C = a + b_Q \log Q + b_L \log P_L + b_K \log P_K + b_F \log P_F + e.
#
# Each slope is an *elasticity*: the percentage by which cost rises when that variable rises by one
# percent. The law about prices is called *homogeneity*, and says that :math:`b_L + b_K + b_F = 1`.
# *Constant returns to scale* is the separate claim that :math:`b_Q = 1`. In the data, the columns
# ``labor``, ``capital`` and ``fuel`` hold the three prices.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cmlstats as cml

logs = np.log(cml.datasets.electricity()[["cost", "output", "labor", "capital", "fuel"]])
model = cml.Linear.from_formula("cost ~ output + labor + capital + fuel", logs)
free = model.fit()
homogeneous = model.fit(constraints="labor + capital + fuel = 1")

fits = {"free": free, "homogeneous": homogeneous}
table = {name: fit.tidy()[["estimate", "std_err"]] for name, fit in fits.items()}
print(pd.concat(table, axis=1).round(3))
print(f"Sum of the free elasticities: {free.params[['labor', 'capital', 'fuel']].sum():.3f}")

# %%
# Left free, the three price elasticities add up to **0.946**. The constraint moves them only a
# little, and it makes them more precise: the standard error of ``labor`` falls from **0.106** to
# **0.070**. A true constraint is information, and it does the work of more data. The last row,
# ``sigma``, is the standard deviation of the error :math:`e`.
#
# The price of a constraint
# -------------------------
#
# Each constraint has a *Lagrange multiplier*, or *Lagrangean*, which measures how hard the data
# pull against it. For an equality, it is the rate at which the log-likelihood would rise if the
# right side were lowered. We can check that by moving the right side a little.

print(homogeneous.lagrangeans[["multiplier", "std_err"]].head(1).round(2))
moved = model.fit(constraints="labor + capital + fuel = 0.999")
print(f"Gain for each unit lowered: {(moved.llf - homogeneous.llf) / 0.001:.2f}")

# %%
# The multiplier is **2.43**, and the experiment gives nearly the same rate, **2.40**. The sign is
# positive because the data would prefer a sum below 1. But the multiplier is an estimate too, and
# is well within its standard error of **6.69**, so this pull could easily be chance.
#
# The figure repeats the experiment over a range of right sides, for both theories. In each panel
# the straight line has the slope that the multiplier gives.

figure, axes = plt.subplots(1, 2, layout="constrained", figsize=(7.2, 3.3))
ranges = {"labor + capital + fuel": (0.6, 1.3), "output": (0.8, 1.04)}
for ax, (left, (low, high)) in zip(axes, ranges.items(), strict=True):
    grid = np.linspace(low, high, 21)
    ax.plot(grid, [model.fit(constraints=f"{left} = {v}").llf for v in grid], color="black")
    at_one = model.fit(constraints=f"{left} = 1")
    multiplier = at_one.lagrangeans["multiplier"].iloc[0]
    step = np.array([-1, 0, 1]) * (high - low) / 6
    ax.plot(1 + step, at_one.llf - multiplier * step, "o-", markevery=[1], color="C1")
    ax.set(xlabel=left, ylabel="log-likelihood", title=f"multiplier {multiplier:.1f}")
plt.show()

# %%
# Look at the vertical scales. Homogeneity holds the fit almost at the top of its hill, while
# constant returns hold it far down a steep side.
#
# Testing the multipliers
# -----------------------
#
# A multiplier divided by its standard error, and then squared, is the score statistic of lesson 1.
# That is why the score test is also called the Lagrange multiplier test.

for theory in ("labor + capital + fuel = 1", "output = 1"):
    test = model.fit(constraints=theory).lagrangean_test()
    print(f"{theory}: statistic {test.statistic:.2f}, p-value {test.pvalue:.3f}")
print(homogeneous.conf_int().loc[["output"]].round(3))

# %%
# The answer
# ----------
#
# The data agree with homogeneity, whose p-value is **0.72**. They firmly reject constant returns.
# One percent more output costs only between **0.82** and **0.86** percent more, so on average these
# firms had economies of scale. Those two numbers are 95% *confidence limits*: they come from a rule
# that encloses the true value in 95% of samples, if the model is right.
#
# Exercises
# ---------
#
# 1. Impose both theories at once, by giving ``fit`` a list. What happens to the elasticity of
#    labour? What does that teach about imposing a false constraint?
# 2. Impose homogeneity by hand: subtract ``fuel`` from ``cost`` and from the other two prices, and
#    fit without a constraint. Check that the log-likelihood is the same.
# 3. Plot ``homogeneous.resid`` against ``output``. Then add ``I(output ** 2)`` to the formula. Do
#    the largest firms still have economies of scale?
