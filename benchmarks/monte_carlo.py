"""Coverage of the limits, and size of the tests, with several inequalities near.

    python benchmarks/monte_carlo.py [--share 1] [--only STUDY ...] [--jobs -1]

Every sample has its own seed, so the tables do not depend on the number of workers. `--share`
multiplies the number of samples.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from monte_carlo_designs import DESIGNS, SPACINGS, garch_sample, order, sample, signs

LEVEL, DRAWS = 0.05, 1000
SAMPLES = {"normal limit": 2500, "linear": 1500, "logit": 600, "tobit": 600, "garch": 600}
COMPARED = 100  # samples on which the other kinds of limits are found too
IN_MODELS = [name for name in DESIGNS if name.startswith(("2 signs", "8", "Order of 5", "Half"))]
GARCH = {
    "GARCH(2,1); alpha[2]": (
        0.7,
        [1],
        {"vertex": [0.15, 0], "near": [0.15, 0.02], "far": [0.1, 0.1]},
    ),
    "ARCH(4); the last three's sum": (
        0.0,
        [1, 2, 3],
        {"vertex": [0.3, 0, 0, 0], "near": [0.3, *[0.01] * 3], "far": [0.3, *[0.08] * 3]},
    ),
}
THREE = ("lr", "wald", "score")


def scored(limits, truth, unit=1.0):
    """Whether the limits cover, their length, and whether one is missing, which is a miss."""
    low, high = limits.iloc[0, :2].to_numpy(float)
    return [low - 1e-9 <= truth <= high + 1e-9, (high - low) / unit, np.isnan(low + high)]


def in_the_limit(design, place, number, rng):
    truth, weights = design.truth(place), design.weights()
    res = sample("normal limit", design, truth, rng)
    found = []
    for boundary in (True, False, "simulated"):
        if boundary is True or number < COMPARED:
            # The likelihood is quadratic, so these are its profile limits too.
            limits = res.inverse_wald_limits(params=design.expression, boundary=boundary)
            found += scored(limits, weights @ truth, np.sqrt(weights @ design.cov @ weights))
    return found + [np.nan] * (9 - len(found))


def both_kinds(res, expression, value, unit, number):
    found = scored(res.profile_limits(params=expression, progress=False), value, unit)
    found += scored(res.inverse_wald_limits(params=expression), value, unit)
    if number >= COMPARED:
        return found + [np.nan] * 3
    plain = res.profile_limits(params=expression, boundary=False, progress=False)
    return found + scored(plain, value, unit)


def in_a_model(model, design, place, number, rng):
    truth, weights = design.truth(place), design.weights()
    res, unit = sample(model, design, truth, rng), np.sqrt(weights @ design.cov @ weights)
    return both_kinds(res, design.expression, weights @ truth, unit, number)


def in_garch(alphas, beta, lags, number, rng):
    expression = " + ".join(f"alpha[{lag + 1}]" for lag in lags)
    value = sum(alphas[lag] for lag in lags)
    return both_kinds(garch_sample(alphas, beta, rng), expression, value, 1.0, number)


def rejections(res, hypothesis, tests=THREE, **keywords):
    if "method" not in keywords:
        keywords["draws"] = DRAWS
    found = [res.chibarsq(hypothesis, test, **keywords).pvalue <= LEVEL for test in tests]
    return found * (3 // len(found))


def of_a_design(model, design, truth, hypothesis, twist, keywords, number, rng):
    res = sample(model, design, np.array(truth, float), rng, twist)
    tests = ("lr",) if model == "normal limit" else THREE  # there the three are the same
    return rejections(res, hypothesis, tests, **keywords)


def of_garch(alphas, beta, hypothesis, number, rng):
    return rejections(garch_sample(alphas, beta, rng), hypothesis)


def batch(function, seed, numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [function(k, np.random.default_rng([seed, k])) for k in numbers]


class Study:
    def __init__(self, share, jobs):
        self.share, self.jobs = share, jobs

    def means(self, label, model, function):
        count, seed = round(SAMPLES[model] * self.share), zlib.crc32(repr(label).encode())
        parts = np.array_split(np.arange(count), 1 + count // 100)
        found = Parallel(self.jobs)(delayed(batch)(function, seed, part) for part in parts)
        return np.nanmean(np.array([row for part in found for row in part], float), axis=0)

    def coverage(self, labels, model, function):
        found = self.means(labels, model, function).reshape(3, 3)
        cells = [f"{100 * covered:.1f} ({length:.3g})" for covered, length, _ in found]
        missing = f" {100 * found[0, 2]:.2g}% missing" if found[0, 2] else ""
        row(*labels, cells[0] + missing, *cells[1:])

    def size(self, labels, model, function):
        row(*labels, *(f"{100 * share:.1f}" for share in self.means(labels, model, function)))

    def normal_limit(self):
        header("Constraints; target", "Truth", "Conditional", "Chi-square", "Simulated")
        for name, design in DESIGNS.items():
            for place in SPACINGS:
                self.coverage((name, place), "normal limit", partial(in_the_limit, design, place))

    def models(self):
        header("Model", "Constraints; target", "Truth", "Profile", "Inverse Wald", "Chi-square")
        cases = [
            (m, n, p) for m in ("linear", "logit", "tobit") for n in IN_MODELS for p in SPACINGS
        ]
        for model, name, place in cases:
            function = partial(in_a_model, model, DESIGNS[name], place)
            self.coverage((model, name, place), model, function)

    def garch(self):
        header("Model; target", "Truth", "Profile", "Inverse Wald", "Chi-square")
        for name, (beta, lags, truths) in GARCH.items():
            for place, alphas in truths.items():
                self.coverage((name, place), "garch", partial(in_garch, alphas, beta, lags))

    def tests(self):
        header("Model", "Null", "LR", "Wald", "Score")
        for model, twist, label, design, truth, hypothesis, keywords in nulls():
            function = partial(of_a_design, model, design, truth, hypothesis, twist, keywords)
            self.size((", ".join(filter(None, (model, twist))), label), model, function)
        for label, alphas, beta, hypothesis in (
            ("alpha[2] = 0", [0.15, 0], 0.7, "alpha[2] >= 0"),
            ("alpha[2] = 0; two more on their bounds", [0.3, 0, 0, 0], 0, "alpha[2] >= 0"),
        ):
            model = "GARCH(2,1)" if beta else "ARCH(4)"
            self.size((model, label), "garch", partial(of_garch, alphas, beta, hypothesis))


def nulls():
    """The model, its twist, a label, the design, the truth, the hypothesis and the keywords."""
    three, five = signs(3, {}, 0.5), order(5, {})
    zeros, holds = ("3 signs, all zero", three, [0] * 3, None, {}), {"null": "inequality"}
    level = ("Order of 5, all equal", five, [0] * 5, None, {})
    maintained = [
        (
            f"One zero; another {slack} from its bound, correlation {rho}",
            signs(2, {}, rho),
            [0, slack],
        )
        for rho, slack in ((0.9, 0), (-0.9, 0), (-0.9, 1))
    ]
    maintained = [(*case, "b0 >= 0", {}) for case in maintained]
    pair = (
        "Two zero; three more on their bounds",
        signs(5, {}, 0.5),
        [0] * 5,
        "b0 >= 0, b1 >= 0",
        {},
    )
    cases = {
        ("normal limit", None): [
            ("Order of 11, all equal", order(11, {}), [0] * 11, None, {}),
            *maintained,
            pair,
            ("Order of 5 holds, all equal", five, [0] * 5, None, holds),
            ("The same by Cox and Shi", five, [0] * 5, None, {**holds, "method": "cox-shi"}),
            (
                "A range of width 1 holds, at an end",
                signs(2, {})._replace(constraints=["0 <= b0 <= 1"]),
                [0, 0],
                None,
                holds,
            ),
            (
                "A simplex holds, at a vertex",
                DESIGNS["Simplex of 4; one share"],
                [0, 0, 0, 12],
                None,
                holds,
            ),
            (
                "One of 3 signs fails; the others are far",
                three,
                [0, 8, 8],
                None,
                {"null": "any-fails"},
            ),
        ],
        ("linear", None): [
            level,
            maintained[0],
            pair,
            ("3 signs hold, all zero", three, [0] * 3, None, holds),
        ],
        ("linear", "HC1"): [zeros, maintained[0]],
        ("linear", "weights"): [zeros],
        ("linear", "n = 30"): [
            ("3 equalities", three._replace(constraints=[]), [0] * 3, "b0 = b1 = b2 = 0", {})
        ],
        ("linear", "n = 30, use_t"): [zeros, maintained[0]],
        ("logit", None): [level, maintained[0]],
        ("tobit", None): [level, maintained[0]],
    }
    return [(*model, *case) for model, listed in cases.items() for case in listed]


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def main():
    studies = ["normal_limit", "models", "garch", "tests"]
    parser = argparse.ArgumentParser()
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=studies, nargs="+", default=studies)
    given = parser.parse_args()
    for name in given.only:
        getattr(Study(given.share, given.jobs), name)()


if __name__ == "__main__":
    main()
