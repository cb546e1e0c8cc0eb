"""
12. Resampling
==============

How sure can we be of a tobit's estimates, if we doubt the formulas for their standard errors? We
check them with the bootstrap, see what changes at a bound, and end with a Bayesian answer.
"""

# %%
# The bootstrap
# -------------
#
# We return to the hours that Mroz's 753 women worked, as in lesson 5. The usual standard errors
# assume normal errors with a constant variance. The *bootstrap* does not. It treats the sample as
# if it were the population, draws new samples from it, and fits the model to each. Each such fit
# is a *replicate*, and the spread of the replicates estimates the spread of the estimate. The seed
# ``rng`` makes the draws repeatable.

import matplotlib.pyplot as plt
import pandas as pd

import cmlstats as cml

formula = "hours ~ nwifeinc + educ + exper + age + kidslt6 + kidsge6"
model = cml.Tobit.from_formula(formula, cml.datasets.mroz(), left=0)
res = model.fit()
boot = res.bootstrap(500, rng=1)
errors = pd.DataFrame({"usual": res.bse, "bootstrap": boot.bse, "ratio": boot.bse / res.bse})
print(errors.round(2))

# %%
# The two kinds of standard error are similar. The largest ratio is **1.16**, for ``kidslt6``. With
# 500 replicates a bootstrap standard error is itself uncertain by about 3%, so ignore differences
# of that size. Agreement does not prove the model right. If the errors are not normal the tobit is
# biased, and the bootstrap measures the spread around the biased value.
#
# Any function of the parameters has replicates too. How many years of experience add as much to
# desired hours as one year of school? *Percentile limits* cut off the lowest and the highest
# fortieth of the replicates.

years = boot.draws["educ"] / boot.draws["exper"]
print(years.quantile([0.025, 0.975]).round(2).to_string())

# %%
# Between **0.6** and **1.8** years.
#
# The bootstrap on a bound
# ------------------------
#
# Suppose, as in lesson 3, that older children cannot reduce a mother's work. The free estimate is
# negative, so the constrained one is zero.

bounded = model.fit(constraints="kidsge6 >= 0")
run = bounded.bootstrap(400, rng=1)
print(f"{(run.draws['kidsge6'] == 0).mean():.0%} of the replicates are zero")
limits = {
    "bootstrap, percentile": run.conf_int(limits="percentile"),
    "bootstrap, default": run.conf_int(),
    "no bootstrap": bounded.conf_int(),
}
print(pd.concat(limits).xs("kidsge6", level=1).round(1))
figure = run.plot(["educ", "kidsge6"])
plt.show()

# %%
# The replicates of ``educ`` form a bell, but those of ``kidsge6`` pile up on the bound. If the
# truth is zero, half of all real samples give an estimate of zero. The bootstrap puts **68%**
# there, because it treats this sample's negative slope as the truth. More data would not cure that,
# so percentiles are not to be trusted near an inequality.
#
# There, the default limits use the replicates in another way. Each estimate is taken one *Newton
# step* beyond the constraints: it is moved to the top of the parabola that approximates its
# log-likelihood. These estimates do not pile up, so their covariance is a sound measure of the
# spread. It goes into the limits of lesson 3, which allow for the bound and are called
# *conditional* limits. Far from any inequality, the default limits are the percentiles.
#
# The default limits reach **57.5** hours, close to the **58.2** of the model's own covariance. The
# percentiles stop at **55.3**. That is little harm here, but with several inequalities they can
# miss the truth far too often.
#
# What should a sceptic believe?
# ------------------------------
#
# A *prior* is a distribution for what one believes before seeing the data. The *posterior* is what
# one should believe afterwards, and is proportional to the prior times the likelihood. Suppose that
# a sceptic expects a year of school to add 30 desired hours, give or take 20, and has no view on
# the other parameters. The method ``bayes`` refits the model under random weights, and uses those
# fits to draw from the posterior. It takes the logarithm of the prior's density.


def sceptic(p):
    return -0.5 * ((p["educ"] - 30) / 20) ** 2


posterior = res.bayes(500, sceptic, rng=1)
low, high = posterior.conf_int().loc["educ"]
print(f"Estimate {res.params['educ']:.0f}, posterior mean {posterior.params['educ']:.0f}")
print(f"Credible limits {low:.0f} to {high:.0f}, effective draws {posterior.effective_size:.0f}")
figure = posterior.plot("educ")
plt.show()

# %%
# Look first at the *effective* number of draws. If it is far below the 500 that we asked for, a few
# points carry the posterior and its limits are unsteady. Here it is not.
#
# The prior and the data are about equally precise, so the posterior mean of **55** lies about
# halfway between the sceptic's 30 and the estimate of **85**. Given the prior and the model, the
# coefficient lies between the *credible limits*, **27** and **82**, with a probability of 95%.
#
# The answer
# ----------
#
# Away from a bound, the bootstrap shows this model's usual standard errors to be about right, or a
# little small. On a bound its percentiles cannot be trusted, but its default limits can.
#
# Exercises
# ---------
#
# 1. Compare the percentile limits of the ratio with ``res.estimate("educ / exper")``.
# 2. Run the first bootstrap with three other seeds. How much do the limits of ``educ`` move? How
#    many replicates would you want for a paper?
# 3. Call ``bounded.bayes(500, rng=1)``, which has a flat prior within the constraint. Does the
#    posterior of ``kidsge6`` pile up on zero? Why not?
