# %% [markdown]
# # Is exchange-rate risk predictable?
#
# The data are 1974 daily percentage returns of the Deutschmark against the pound, 1984 to 1991.
# We test whether their variance depends on the past, model it, and forecast it.

# %%
import cmlstats as cml

data = cml.datasets.dem_gbp()

# %% [markdown]
# ## 1. Are there ARCH effects?
#
# Take an AR(4) mean, and a variance that is omega plus alpha[i] times the squared error i days
# earlier, for i = 1, 2, 3. Test that the alphas are zero. Why is the usual chi-square test not
# the best one?

# %%
arch3 = cml.ARCH.from_formula("returns ~ 1", data, ar=4, arch=3).fit(cov_type="qml")
print(arch3.test_arch().summary())

# %% [markdown]
# **Answer.** Yes: the statistic is 42.5 and its p-value is below one in a billion.
#
# **How to read it.** A negative alpha could make the variance negative, so the alternative is
# one-sided. A two-sided test would waste power on values that cannot occur. Under the null, the
# one-sided statistic is a mixture of chi-squares, and the table gives the weight of each. The
# weight at 0 degrees of freedom is the chance that all three alphas are estimated at zero.

# %% [markdown]
# ## 2. How long does a shock to volatility last?
#
# Fit GARCH(1,1), in which today's variance also depends on yesterday's.

# %%
garch = cml.ARCH.from_formula("returns ~ 1", data, arch=1, garch=1).fit(cov_type="qml")
print(garch.summary())
garch.plot_volatility()

# %% [markdown]
# **Answer.** Half of it is gone after about 17 trading days.
#
# **How to read it.** Each day, the expected variance keeps alpha + beta = 0.959 of its distance
# from its long-run level. That sum is the persistence. The second table lists the constraints
# that keep the variance positive and stationary; none binds. In the plot, calm and turbulent
# spells each last for months.

# %% [markdown]
# ## 3. What volatility should we expect over the next month?

# %%
forecast = garch.forecast(20)
print(forecast.loc[[1, 5, 10, 20]].round(3))
print(f"Long-run volatility: {(garch.params['omega'] / (1 - garch.persistence)) ** 0.5:.3f}")

# %% [markdown]
# **Answer.** 0.38% tomorrow, rising to 0.46% a day after 20 days.
#
# **How to read it.** The sample ends in a calm spell, so the forecast climbs towards the long-run
# level of 0.51%. The forecast of the return itself is only its mean. The model predicts the size
# of a move and says nothing about its direction.

# %% [markdown]
# ## 4. Does the model get large losses right?
#
# The 1% value at risk is the loss that should be exceeded on one day in a hundred. Count the days
# on which it was, with normal errors and with skewed t errors.

# %%
skewed = cml.ARCH.from_formula("returns ~ 1", data, arch=1, garch=1, dist="skewt").fit()
for name, fit in {"normal": garch, "skewed t": skewed}.items():
    breaches = (-data["returns"] > fit.value_at_risk(0.01)).sum()
    tomorrow = fit.value_at_risk(0.01, horizon=1)[1]
    print(f"{name}: {breaches} breaches, AIC {fit.aic:.0f}, value at risk tomorrow {tomorrow:.2f}%")
print(skewed.lagrangeans.query("active"))

# %% [markdown]
# **Answer.** About 20 breaches are expected. Normal errors give twice that; the skewed t comes
# much closer.
#
# **How to read it.** Changing variance explains only part of the returns' heavy tails, so a
# quantile needs the right error distribution too. The count is in-sample, which flatters both
# models. With skewed t errors the stationarity constraint binds: the data would choose a
# persistence above 1, and this model's forecasts have no long-run level.
