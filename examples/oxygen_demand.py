# %% [markdown]
# # Oxygen demand: when is a standard error enough?
#
# **Question.** Six measurements of oxygen demand follow $b_0 (1 - e^{-b t})$. The estimates
# come with standard errors, but can "estimate plus or minus two" be trusted?

# %%
import cmlstats as cml

res = cml.NonlinearLS.from_formula(
    "demand ~ b0 * (1 - exp(-b * time))", cml.datasets.bod(), start={"b0": 20, "b": 0.5}
).fit()
print(res.summary())

# %%
profile = res.profile(["b0", "b"], width=2.8)
figure = profile.plot()

# %% [markdown]
# **How to read it.** The solid curve is the signed root of the likelihood ratio. Wald limits
# assume that it is the dashed diagonal. Where it bends towards the horizontal, the data rule out
# less than the standard error suggests. The limits are where it meets the dotted lines.

# %%
figure = profile.plot_traces()

# %% [markdown]
# Each trace shows one parameter's best value as the other is moved. They are close and curved:
# a slower rate with a higher ceiling fits almost as well.

# %%
print(res.conf_int().loc[["b0", "b"]])
print(res.profile_limits(params=["b0", "b", "log(2) / b"]))

# %% [markdown]
# **Answer.** No. The profile limits reach much farther up than the Wald limits: to 27 rather
# than 23 for $b_0$. They also carry over exactly to any function, such as the half-life
# $\log 2 / b$. With six observations even they are too short; `use_t=True` widens them.
