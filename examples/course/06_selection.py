"""
6. Sample selection
===================

How much does a year of school raise a woman's wage? We see wages only for the women who chose to
work, and they may not be typical. Heckman's model asks how much that matters.
"""

# %%
# Two equations
# -------------
#
# Every woman has a log wage :math:`y = x'b + \sigma u` that she could earn. She works, and we see
# it, if :math:`z'g + v > 0`. The errors :math:`u` and :math:`v` are standard normal, with the
# correlation :math:`\rho`. Among the women who work, the mean log wage is then
#
# .. math::
#
#    E[y \mid \text{works}] = x'b + \rho \sigma \frac{\phi(z'g)}{\Phi(z'g)}.
#
# The ratio of the normal density to its distribution function is called the *inverse Mills ratio*.
# Least squares on the workers leaves that term out. The error that results is *selection bias*,
# and it vanishes if :math:`\rho = 0`.
#
# To tell the two terms apart, we need variables that affect the choice to work but not the wage.
# Leaving them out of the wage equation is an *exclusion restriction*. Ours are other family income,
# age and children.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cmlstats as cml

women = cml.datasets.mroz()
wage = "lwage ~ educ + exper + expersq"
works = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
model = cml.Heckman.from_formula(wage, women, selection=works)
res = model.fit()
print(res.summary())

# %%
# The rows named ``selection[...]`` are the coefficients :math:`g` of the choice to work. Young
# children, with **-0.87**, matter a great deal there, which is what we need of an excluded
# variable. The estimate of ``rho`` is **0.027**, with a standard error of **0.147**.
#
# Three estimators
# ----------------
#
# Heckman's *two-step* estimator first fits the choice to work, and then adds the estimated inverse
# Mills ratio to a least-squares regression. Maximum likelihood fits both equations at once.

fits = {
    "workers only": cml.Linear.from_formula(wage, women.query("inlf == 1")).fit(),
    "two-step": model.two_step(),
    "maximum likelihood": res,
}
rows = {name: [fit.params["educ"], fit.bse["educ"]] for name, fit in fits.items()}
print(pd.DataFrame(rows, ["educ", "std err"]).T.round(4))
print(f"Test of rho = 0: p = {res.specification_test().pvalue:.2f}")

# %%
# The three estimates, **0.1075**, **0.1091** and **0.1084**, hardly differ, and the
# likelihood-ratio test of no selection has a p-value of **0.86**.
#
# How much selection could there be?
# ----------------------------------
#
# A test that does not reject has not shown that :math:`\rho` is zero. So we hold it at a range of
# values, and see both how well each fits and what each implies for schooling.

low, high = res.profile_limits(params="rho").iloc[0, :2]
grid = np.linspace(-0.7, 0.7, 15)
held = [model.fit(fixed={"rho": value}) for value in grid]

figure, axes = plt.subplots(1, 2, layout="constrained", figsize=(7.2, 3.3))
axes[0].plot(grid, [fit.llf for fit in held])
axes[1].plot(grid, [fit.params["educ"] for fit in held])
for ax, label in zip(axes, ("log-likelihood", "coefficient of educ"), strict=True):
    ax.axvspan(low, high, color="0.9", label="95% limits of rho")
    ax.set(xlabel="rho", ylabel=label)
axes[1].legend(loc="upper left")
plt.show()

for value in (low, high):
    print(f"rho = {value:.2f}: educ = {model.fit(fixed={'rho': value}).params['educ']:.3f}")
print(res.conf_int().loc[["educ"]].round(3))

# %%
# The answer
# ----------
#
# The data allow any correlation from **-0.29** to **0.29**. Over that range the coefficient of
# schooling moves only from **0.098** to **0.117**. So a year of school goes with a wage that is
# about a tenth higher, and selection of this kind does not change the conclusion. The 95% limits of
# the coefficient, which allow for our doubt about :math:`\rho`, are **0.079** and **0.137**.
#
# The model corrects for who works. It does not correct for who stays in school, so this need not be
# the causal effect of schooling.
#
# Exercises
# ---------
#
# 1. Use only ``educ``, ``exper`` and ``expersq`` in the selection equation. Read the warning. What
#    happens to ``rho`` and its limits?
# 2. Suppose that women with unusually good offers are at least as likely to work. Impose
#    ``"rho >= 0"``, and compare the limits of ``rho`` with those above.
# 3. Print ``res.margins(which="conditional")``. Why does ``kidslt6`` have an effect on the wages of
#    workers, when it is not in the wage equation?
