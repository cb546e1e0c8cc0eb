"""Time limits and tests under many inequalities, beside the fit that they start from.

OMP_NUM_THREADS=1 python benchmarks/inference_speed.py
"""

import warnings

import numpy as np
from speed import HOURS, report
from timing import hardware, race

import cmlstats as cml


def ordered_means(count, slope):
    groups = np.repeat(np.arange(count), 20)
    y = slope * groups + np.random.default_rng(0).normal(size=len(groups))
    model = cml.Linear(y, np.eye(count)[groups])
    return lambda: model.fit(constraints=cml.increasing(model.exog_names[:count]))


def main():
    print(hardware())
    res = cml.Tobit.from_formula(HOURS, cml.datasets.mroz()).fit()
    times, _ = race(res.profile_limits, lambda: res.profile_limits(boundary=False))
    report("Profile limits, no inequality in reach", times[0], "chi-square ones", times[1])
    fit = ordered_means(20, 0.05)
    times, _ = race(lambda: fit().summary(), fit)
    report("Fit and default summary, 20 ordered means", times[0], "the fit", times[1])
    fit = ordered_means(60, 0.005)
    times, _ = race(lambda: fit().chibarsq(), fit)
    report("Fit and `chibarsq`, 60 ordered means", times[0], "the fit", times[1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
