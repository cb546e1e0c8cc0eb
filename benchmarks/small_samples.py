"""Coverage of the default limits in small samples, and what their correction costs in large ones.

    OMP_NUM_THREADS=1 python benchmarks/small_samples.py [--samples 1500] [--only STUDY ...]

A cell has the coverage of 95% limits for the coefficient of x, and their median length. "Near"
adds a bound half a standard error below its true value, and another as far from that of z, which
is correlated with x. Every sample has its own seed.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from monte_carlo import batch, header, row
from scipy import special, stats
from timing import duration, hardware, race

import cmlstats as cml

TRUTH = np.array([0.2, 0.3, 0.3])  # of the constant, x and z
MODELS = {"linear": cml.Linear, "logit": cml.Logit, "tobit": cml.Tobit, "Poisson": cml.Poisson}
SHARED = 0.3  # the part of an error's variance that a cluster has in common


def response(model, index, errors):
    """Each row follows the model whatever the errors' correlation, so the truth is known."""
    if model == "logit":
        return 1.0 * (special.ndtr(errors) > special.expit(-index))
    if model == "Poisson":
        return stats.poisson.ppf(special.ndtr(errors), np.exp(index))
    return np.maximum(index + errors, 0.0) if model == "tobit" else index + errors


def regressors(first, second):
    return np.column_stack([np.ones(len(first)), first, 0.5 * first + np.sqrt(0.75) * second])


def few_rows(count, model, rng):
    x = regressors(*rng.normal(size=(2, count)))
    return MODELS[model](response(model, x @ TRUTH, rng.normal(size=count)), x), {}


def few_clusters(count, model, rng):
    """Of 10 to 100 rows. Half the variance of each regressor lies between them."""
    groups = np.repeat(np.arange(count), np.geomspace(10, 100, count).round().astype(int))

    def correlated(share):
        common, own = rng.normal(size=count)[groups], rng.normal(size=len(groups))
        return np.sqrt(share) * common + np.sqrt(1 - share) * own

    x = regressors(correlated(0.5), correlated(0.5))
    y = response(model, x @ TRUTH, correlated(SHARED))
    return MODELS[model](y, x), {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def heavy_weights(count, model, rng):
    x = regressors(*rng.normal(size=(2, count)))
    y = response(model, x @ TRUTH, rng.normal(size=count))
    return MODELS[model](y, x, weights=rng.lognormal(size=count)), {}


def covered(design, bounds, number, rng):
    """Whether each kind of limits covers, and its length. A missing limit is a miss."""
    model, keywords = design(rng)
    found = []
    for chosen in ({}, {"bounds": bounds}, {"use_t": False}):
        low, high = np.asarray(model.fit(**keywords, **chosen).conf_int())[1]
        found.append([low <= TRUTH[1] <= high, high - low])
    return found


def near_bounds(design, seed):
    """From the spread of the estimates in other samples, so that no sample sets its own."""
    models = (design(np.random.default_rng([seed, 1, k]))[0] for k in range(40))
    spread = np.std([model.fit(cov_type="none").params[:3] for model in models], axis=0)
    return {f"x{j}": (TRUTH[j] - spread[j] / 2, None) for j in (1, 2)}


def coverage(title, draw, counts, models, given):
    header("Model", title, "Default", "Default, near", "`use_t=False`")
    for model in models:
        for count in counts:
            design, seed = (
                partial(draw, count, model),
                zlib.crc32(f"{title}{model}{count}".encode()),
            )
            function = partial(covered, design, near_bounds(design, seed))
            parts = np.array_split(np.arange(given.samples), 1 + given.samples // 100)
            found = np.concatenate(
                Parallel(given.jobs)(delayed(batch)(function, seed, part) for part in parts)
            )
            shares, lengths = found[..., 0].mean(axis=0), np.nanmedian(found[..., 1], axis=0)
            cells = (f"{100 * a:.1f} ({b:.3g})" for a, b in zip(shares, lengths, strict=True))
            row(model, str(count), *cells)


def cost(given):
    print(f"\n{hardware()}")
    header(f"Model, {given.rows:,} rows", "Clusters", "Fit", "Summary", "Ratio")
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(given.rows), rng.normal(size=(given.rows, 9))])
    for name, kind in MODELS.items():
        model = kind(response(name, x @ np.full(10, 0.1), rng.normal(size=len(x))), x)
        for count in (50, 50_000):
            groups = rng.integers(count, size=len(x))
            fit = partial(model.fit, cov_type="cluster", cov_kwds={"groups": groups})
            fitting, summary = fit_and_summary(fit)
            row(
                name, f"{count:,}", duration(fitting), duration(summary), f"{summary / fitting:.1f}"
            )


def fit_and_summary(fit):
    """Their times. Each summary is of a new fit, since a fit keeps what it has worked out."""
    fits = []
    return race(lambda: fits.append(fit()), lambda: str(fits.pop().summary()), seconds=0)[0]


STUDIES = {
    "rows": partial(coverage, "Rows", few_rows, (10, 12, 20, 30), ["linear"]),
    "clusters": partial(coverage, "Clusters", few_clusters, (6, 8, 15, 30), MODELS),
    "weights": partial(coverage, "Weighted rows", heavy_weights, (100, 400), MODELS),
    "cost": cost,
}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--samples", type=int, default=1500)
    parser.add_argument("--rows", type=int, default=1_000_000, help="for the timings")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=STUDIES, nargs="+", default=list(STUDIES))
    given = parser.parse_args()
    for name in given.only:
        STUDIES[name](given)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
