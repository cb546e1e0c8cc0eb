"""Coverage and length of the 95% limits that users get with no option set.

    python benchmarks/default_limits.py [--samples 1000] [--only STUDY ...] [--jobs -1]

The truth lies 0 to 4 standard errors from one inequality, or from each of several. A length is
the median one, over that of the textbook limits in a fit without the inequalities.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from monte_carlo import batch, header, row
from monte_carlo_designs import garch_sample, regressors
from scipy import special, stats

import cmlstats as cml

DISTANCES = (0, 1, 2, 4)
NAMES = ["b0", "b1", "b2", "b3", "b4", "const"]  # b4 is far from zero, and divides
CONSTRAINTS = {"one": ["b0 >= 0"], "several": [f"{name} >= 0" for name in NAMES[:4]]}
QUANTITIES = {"contrast": "b0 + b1 + b2 - b3", "ratio": "b0 / b4"}
MODELS = {"linear": cml.Linear, "tobit": cml.Tobit, "logit": cml.Logit}
GARCH = {  # beta, the first alpha, the number of further ones, and about their standard error
    "one": (0.7, 0.1, 1, 0.03),
    "several": (0.0, 0.3, 3, 0.022),
}
LENGTHS = 100  # samples on which the textbook limits are found too
REPLICATES = 200


def mean_and_slope(model, index):
    if model == "logit":
        return special.expit(index), special.expit(index) * special.expit(-index)
    if model == "tobit":
        return index * special.ndtr(index) + stats.norm.pdf(index), special.ndtr(index)
    return index, np.ones_like(index)


def regression(model, distance, robust, rng):
    """The model of one sample, and the true coefficients."""
    x = regressors(model, 5, 0.5, {"linear": 400}.get(model))
    truth = np.array([*[distance] * 4, 10, 0.5 * (model == "tobit")], float)
    index, errors = x.to_numpy() @ truth, rng.standard_normal(len(x))
    if model == "logit":
        y = 1.0 * (rng.random(len(x)) < special.expit(index))
    elif model == "tobit":
        y = np.maximum(index + errors, 0)
    else:
        y = index + errors * np.sqrt(1 + robust * ((x["b0"] / x["b0"].std()) ** 2 - 1) / 2)
    return MODELS[model](pd.Series(y), x), truth


def scored(limits, truths):
    """For each row: whether it covers, which a missing limit does not, and its length."""
    low, high = np.asarray(limits, float).T
    return np.column_stack([(low - 1e-9 <= truths) & (truths <= high + 1e-9), high - low])


def in_a_regression(model, which, distance, robust, number, rng):
    built, b = regression(model, distance, robust, rng)
    x = built.exog
    new = np.append(x[:, :5].std(axis=0) * [1, 1, 1, 1, 0], 1.0)[None]
    truths = [b[0], b[:3].sum() - b[3], b[0] / b[4], mean_and_slope(model, new @ b)[0][0]]
    truths.append(b[0] * mean_and_slope(model, x @ b)[1].mean())

    def figures(constraints):
        res = built.fit(constraints=constraints, cov_type="HC1" if robust else "nonrobust")
        tables = [res.conf_int().iloc[:1], res.estimate(QUANTITIES)[["lower", "upper"]]]
        tables += [res.get_prediction(new).conf_int(), res.margins("b0").conf_int()]
        return scored(np.vstack(tables), np.array(truths))

    free = figures([])[:, 1] if number < LENGTHS else np.full(5, np.nan)
    return np.column_stack([figures(CONSTRAINTS[which]), free])


def garch_fit(which, distance, robust, rng):
    beta, first, count, error = GARCH[which]
    alphas = [first, *[distance * error] * count]
    res = garch_sample(alphas, beta, rng)
    return res.get_robustcov_results("qml") if robust else res, alphas, beta


def in_garch(which, distance, robust, number, rng):
    res, alphas, beta = garch_fit(which, distance, robust, rng)
    later = " + ".join(f"alpha[{lag + 1}]" for lag in range(1, len(alphas)))
    quantities = ["alpha[2]", f"{later} - alpha[1]", "alpha[2] / omega"]
    truths = [alphas[1], sum(alphas[1:]) - alphas[0], alphas[1] / (1 - sum(alphas) - beta)]
    found = scored(res.estimate(quantities)[["lower", "upper"]], np.array(truths))
    return np.column_stack([found, np.full(3, np.nan)])


def by_bootstrap(model, which, distance, number, rng):
    if model == "GARCH":
        res, alphas, _ = garch_fit(which, distance, False, rng)
        position, truth = list(res.model.exog_names).index("alpha[2]"), alphas[1]
    else:
        built, b = regression(model, distance, model == "linear", rng)
        res, position, truth = built.fit(constraints=CONSTRAINTS[which]), 0, b[0]
    boot = res.bootstrap(REPLICATES, rng=rng, progress=False)
    both = [np.asarray(boot.conf_int(limits=kind))[position] for kind in (None, "percentile")]
    return np.column_stack([scored(both, np.full(2, truth)), np.full(2, np.nan)])


def least_of_six(number, rng):
    groups = np.repeat(np.arange(6), 30)
    model = cml.Linear(rng.standard_normal(len(groups)), np.eye(6)[groups])
    boot = model.fit(constraints=cml.increasing(model.exog_names[:6])).bootstrap(
        REPLICATES, rng=rng
    )
    both = [boot.conf_int(limits=kind)[0] for kind in (None, "percentile")]
    return np.column_stack([scored(both, np.zeros(2)), np.full(2, np.nan)])


class Study:
    def __init__(self, samples, jobs):
        self.samples, self.jobs = samples, jobs

    def run(self, labels, function, share=1.0):
        count, seed = round(self.samples * share), zlib.crc32(repr(labels).encode())
        parts = np.array_split(np.arange(count), 1 + count // 50)
        found = Parallel(self.jobs)(delayed(batch)(function, seed, part) for part in parts)
        covered, lengths, free = np.array([each for part in found for each in part]).T
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # not every study has textbook lengths
            units = np.nan_to_num(np.nanmedian(free, axis=1), nan=1.0)
        pairs = zip(covered.mean(axis=1), np.nanmedian(lengths, axis=1) / units, strict=True)
        row(*map(str, labels), *(f"{100 * share:.1f} ({length:.3g})" for share, length in pairs))

    def _of(self, name, function, targets, distances=DISTANCES, share=1.0):
        header("Model", "Covariance", "Inequalities", "Distance", *targets)
        for robust in (False, True):
            for which in CONSTRAINTS:
                for distance in distances:
                    labels = (name, "sandwich" if robust else "default", which, distance)
                    self.run(labels, partial(function, which, distance, robust), share)

    def regressions(self, model):
        targets = ("Coefficient", "Contrast", "Ratio", "Prediction", "Margin")
        self._of(model, partial(in_a_regression, model), targets)

    def garch(self):
        self._of("GARCH", in_garch, ("Coefficient", "Contrast", "Ratio"), (0, 2, 4), 2 / 3)

    def bootstrap(self):
        header("Model", "Inequalities", "Distance", "Default", "Percentile")
        self.run(("linear", "the least of six equal means", 0), least_of_six, 0.4)
        cases = [(model, "several", 0) for model in (*MODELS, "GARCH")]
        for case in [*cases, ("linear", "one", 1), ("linear", "several", 2), ("linear", "one", 4)]:
            self.run(case, partial(by_bootstrap, *case), 0.4)


def main():
    studies = [*MODELS, "garch", "bootstrap"]
    parser = argparse.ArgumentParser()
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=studies, nargs="+", default=studies)
    given = parser.parse_args()
    study = Study(given.samples, given.jobs)
    for name in given.only:
        study.regressions(name) if name in MODELS else getattr(study, name)()


if __name__ == "__main__":
    main()
