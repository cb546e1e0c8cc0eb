"""
Oxygen demand: when is a standard error enough?
===============================================

Six measurements of the oxygen demand of a water sample follow a curve. Its parameters come with
standard errors, but can "the estimate, plus or minus two standard errors" be trusted?
"""

# %%
# The curve is :math:`b_0 (1 - e^{-b t})`. It rises at the rate :math:`b` towards the ceiling
# :math:`b_0`. To *profile* a parameter is to hold it at a range of values, and maximise the
# likelihood over the others each time.

import matplotlib.pyplot as plt
import pandas as pd

import cmlstats as cml

res = cml.NonlinearLS.from_formula(
    "demand ~ b0 * (1 - exp(-b * time))", cml.datasets.bod(), start={"b0": 20, "b": 0.5}
).fit(use_t=False)
print(res.summary())

profile = res.profile(["b0", "b"], width=2.8)
figure = profile.plot()
plt.show()

# %%
# The solid curve is the square root of the likelihood-ratio statistic, with a minus sign below the
# estimate. Wald limits assume that it is the dashed diagonal. Where it bends towards the
# horizontal, the data rule out less than the standard error suggests.
#
# The 95% profile limits are the values at which the curve reaches the height of the dotted lines.
# Both curves cross the lower line. Neither reaches the upper one within the range that is drawn, so
# both upper limits lie beyond the right edge.

figure = profile.plot_traces()
plt.show()

# %%
# Each *trace* shows one parameter's best value as the other is moved. The two are close together
# and curved: a slower rate with a higher ceiling fits almost as well.

quantities = {"b0": "b0", "b": "b", "half-life": "log(2) / b"}
tables = {kind: res.estimate(quantities, limits=kind) for kind in ("wald", "profile")}
print(pd.concat(tables)[["estimate", "lower", "upper"]].round(2))

# %%
# The answer
# ----------
#
# No. The profile limits reach much farther up than the Wald limits: to **27** rather than **23**
# for :math:`b_0`. They also carry over exactly to a function such as the half-life,
# :math:`\log 2 / b`. With six observations even they are too short, because we asked for
# large-sample figures with ``use_t=False``. Leaving that out widens them.
