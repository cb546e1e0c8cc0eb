"""
13. Curves with a shape
=======================

How does a woman's chance of working depend on her experience? Theory says that it rises, and rises
less with each further year. It does not say that the curve is a parabola.
"""

# %%
# A parabola, and a free curve
# ----------------------------
#
# The usual model has experience and its square. A *spline* is more flexible: it joins several
# polynomials smoothly. We fit both, and ask for the average chance of working at three levels of
# experience.

import matplotlib.pyplot as plt
import pandas as pd

import cmlstats as cml

women = cml.datasets.mroz()


def fit(experience):
    return cml.Probit.from_formula(f"inlf ~ educ + age + kidslt6 + {experience}", women).fit()


fits = {"parabola": fit("exper + I(exper ** 2)"), "free": fit("spline(exper, df=7)")}
curves = {name: res.curve("exper", at=[15, 30, 45]).summary_frame() for name, res in fits.items()}
print(pd.concat(curves, axis=1).round(2))

# %%
# Few women have over thirty years of experience, so there the free curve knows very little. Its
# band at 45 years reaches down to **0.00**. The parabola is bound to turn down somewhere, whatever
# the data say.
#
# Stating the shape
# -----------------
#
# Now we tell the spline what theory says. The shape applies to the probit's index, and becomes a
# set of inequalities on the spline's coefficients.

fits["shaped"] = shaped = fit("spline(exper, shape='increasing concave', df=7)")
print(shaped.curve("exper", at=[15, 30, 45]).summary_frame().round(2))

figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for ax, (name, res) in zip(axes, fits.items(), strict=True):
    res.curve("exper").plot(ax=ax)
    ax.set(title=name, ylabel="")
axes[0].set_ylabel("chance of working")
plt.show()

# %%
# The lower edge at 45 years is now **0.78**. A curve that cannot fall must stay at least as high as
# it was where the data are plentiful. Each band is *simultaneous*: it holds the whole true curve
# with 95% confidence, and not just one point of it.
#
# Is the shape right?
# -------------------
#
# The narrower band is only as good as the theory. The first test below has the shape as its null,
# and any spline as its alternative. GORIC, from lesson 4, weighs the three models against each
# other.

print(f"The shape holds: p = {shaped.chibarsq('spline(exper)', null='inequality').pvalue:.2f}")
print(cml.goric_table(fits)[["penalty", "goric", "weight"]].round(2))

# %%
# With a p-value of **0.75**, the data have nothing against the shape. The shaped curve has as many
# coefficients as the free one, but its penalty is **5.1** and not **11**, because its constraints
# leave it less room to follow noise.
#
# Exercises
# ---------
#
# 1. Plot the slope with ``shaped.curve("exper", derivative=1)``. Up to what experience does the
#    band rule out a slope of zero?
# 2. Replace ``age`` by a decreasing spline. Does the test of its shape reject?
# 3. Fit ``C(city) * spline(exper, shape='increasing')``, and plot each city's curve with
#    ``values=``.
