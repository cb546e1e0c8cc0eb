# %% [markdown]
# # Why Wald limits fail near a bound
#
# **Question.** A mean is known to be non-negative, and is in truth a quarter of a standard error
# above zero. How often do 95% limits cover it?

# %%
import warnings

import numpy as np
import pandas as pd

import cmlstats as cml

warnings.filterwarnings("ignore", "Wald inference is unsafe")  # that is what we are here to see
rng = np.random.default_rng(0)
n, truth, rows = 100, 0.025, []
for _ in range(300):
    res = cml.Linear(pd.Series(rng.normal(truth, 1, n))).fit(constraints="Intercept >= 0")
    wald = res.conf_int().loc["Intercept"].to_numpy()
    profile = res.profile_limits(params="Intercept").iloc[0, :2].to_numpy()
    rows.append(
        {
            "on the bound": res.pinned["Intercept"],
            "Wald covers": wald[0] <= truth <= wald[1],
            "profile covers": profile[0] <= truth <= profile[1],
        }
    )
outcomes = pd.DataFrame(rows)
print(outcomes.mean().round(2))
print(outcomes.groupby("on the bound").mean().round(2))

# %% [markdown]
# **How to read it.** In about four samples in ten the mean is negative and the estimate lands on
# the bound. There the constrained standard error is 0, the Wald interval is the single point 0,
# and it misses the truth every time. The profile interval asks instead which values fit nearly
# as well as the estimate, and that question has a sensible answer on a bound.
#
# **Answer.** Wald limits cover a little under 60% of the time, and profile limits about 95%.
# With 300 samples each figure is uncertain by a few points.
