# %% [markdown]
# # How sure are we? The bootstrap and a posterior
#
# Mroz recorded the hours that 753 married women worked in 1975; 325 of them worked none. We fit
# a tobit, and ask three questions about the uncertainty of its estimates.

# %%
import warnings

import cmlstats as cml

formula = "hours ~ nwifeinc + educ + exper + age + kidslt6 + kidsge6"
model = cml.Tobit.from_formula(formula, cml.datasets.mroz(), left=0)
res = model.fit()

# %% [markdown]
# ## 1. Do the standard errors depend on the model being right?
#
# The usual standard errors assume normal errors of constant variance. The bootstrap does not: it
# refits the model to resamples of the women, and measures how much the estimates move.

# %%
boot = res.bootstrap(1000, rng=1)
print(boot.summary(limits="bca"))
print((boot.bse / res.bse).round(2))

# %% [markdown]
# **Answer.** Hardly. Each ratio is within about a tenth of 1.
#
# **How to read it.** With 1000 replicates a bootstrap standard error is itself uncertain by about
# 2%, so ignore differences of that size. Agreement does not prove the model right: if the errors
# are not normal, the tobit is biased, and the bootstrap measures the spread around that bias.
#
# Every function of the parameters has draws too. How many years of experience match one of school?

# %%
years = boot.draws["educ"] / boot.draws["exper"]
print(years.quantile([0.025, 0.5, 0.975]).round(2))

# %% [markdown]
# ## 2. What changes when a constraint binds?
#
# Suppose that we insist that older children do not reduce a mother's hours. The free estimate is
# negative, so the constrained one is zero.

# %%
bounded = model.fit(constraints="kidsge6 >= 0")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", cml.InferenceWarning)  # the summary repeats the warning
    ordinary = bounded.bootstrap(500, rng=1)
print(ordinary.summary())
figure = ordinary.plot(["educ", "kidsge6"])

# %%
smaller = bounded.bootstrap(500, m=83, rng=1)
for name, run in (("ordinary", ordinary), ("83 out of 753", smaller)):
    print(f"{name}: {(run.draws['kidsge6'] == 0).mean():.0%} of the draws are zero")
print(smaller.conf_int().loc["kidsge6"].round(1).tolist())
print(bounded.profile_limits(params="kidsge6"))

# %% [markdown]
# **Answer.** The draws pile up on the bound, and the ordinary bootstrap gets the size of the pile
# wrong. If the truth is zero, half of all samples give an estimate of zero. The ordinary bootstrap
# treats this sample's negative slope as the truth, and so puts too many draws there.
#
# **How to read it.** Smaller resamples are noisier, which drowns that accident of the sample and
# brings the share nearer to a half. For a report, prefer the profile limits: they need no choice
# of m.
#
# ## 3. What should a sceptic believe about schooling?
#
# A sceptic expects a year of school to add 30 latent hours, give or take 20. Her prior for the
# other parameters is flat.


# %%
def sceptic(p):
    return -0.5 * ((p["educ"] - 30) / 20) ** 2


posterior = res.bayes(1000, sceptic, rng=1)
print(posterior.summary())
print(f"P(educ > 30) = {(posterior.draws['educ'] > 30).mean():.2f}")
figure = posterior.plot("educ")

# %% [markdown]
# **Answer.** About 55 hours. Her prior and the data are about equally precise, so the posterior
# mean lies about halfway between her 30 and the estimate.
#
# **How to read it.** Look first at the effective number of draws: if it is far below the number of
# replicates, a few points carry the posterior and its limits are unsteady. The limits are credible
# limits. Given her prior and the model, the coefficient lies between them with probability 95%.
