# %% [markdown]
# # Labour supply: how many hours does a young child cost?
#
# **Question.** In Mroz's sample, 325 of 753 married women did no paid work. How much does a
# child under six lower the hours that a woman works, and does an older child lower them at all?
#
# Theory says that neither raises them, and that the younger child costs more.

# %%
import cmlstats as cml

data = cml.datasets.mroz()
model = cml.Tobit.from_formula(
    "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6", data, left=0
)
res = model.fit(constraints="kidslt6 <= kidsge6 <= 0", cov_type="qml")
print(res.summary(limits="profile"))

# %% [markdown]
# **How to read it.** Neither constraint binds, but `kidsge6 <= 0` is less than a standard error
# away, so its Wald interval would run into values that theory rules out. The profile interval
# stops at 0.
#
# The coefficients describe *desired* hours, which may be negative. Effects on hours worked, and
# on the chance of working at all, are smaller. Their limits are Wald ones, and a warning says that
# these ignore the nearby constraint. That matters for `kidsge6`, and little for the others.

# %%
print(res.get_margeff())
print(res.get_margeff(which="probability"))

# %%
print(res.chibarsq("kidsge6 <= 0", test="score"))

# %% [markdown]
# **Answer.** A child under six lowers hours worked by about 530 a year on average, and the
# chance of working by about 25 points. The one-sided test finds no evidence that an older child
# matters.
#
# **Exercise.** Predict hours for two women who differ only in one young child.

# %%
women = data.iloc[[0, 0]].assign(kidslt6=[0, 1]).set_axis(["no young child", "one"])
print(res.get_prediction(women).summary_frame())
