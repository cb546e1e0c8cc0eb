"""Coverage and width of the bands of an increasing curve, and what fits and bands cost.

    OMP_NUM_THREADS=1 python benchmarks/shapes.py [--samples 400] [--only coverage speed]

The curve is the mean along x, averaged over a second regressor, at 15 points. The kinked truth is
not a spline, so its figures include the error of approximation. The last timing needs glum.
"""

import argparse
import time
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
from default_limits import mean_and_slope
from joblib import Parallel, delayed
from monte_carlo import batch, header, row
from scipy import special
from timing import duration, hardware, race

import cmlstats as cml

MODELS = {"linear": cml.Linear, "logit": cml.Logit, "tobit": cml.Tobit}
TRUTHS = {
    "flat": lambda x: 0 * x,
    "kinked": lambda x: 2 * np.maximum(x - 0.5, 0),
    "steep": lambda x: 3 * (x - 0.5),
}
GRID = np.linspace(0.02, 0.98, 15)


def sample(model, truth, rows, rng):
    x, z = rng.random(rows), rng.standard_normal(rows)
    index = TRUTHS[truth](x) + 0.5 * z
    y = index + rng.standard_normal(rows)
    y = {"linear": y, "tobit": y.clip(0), "logit": 1.0 * (rng.random(rows) < special.expit(index))}
    return pd.DataFrame({"y": y[model], "x": x, "z": z})


def built(model, data, shape):
    return MODELS[model].from_formula(f"y ~ z + spline(x, {shape!r}, degree=2)", data)


def one_sample(model, truth, number, rng):
    data = sample(model, truth, 500, rng)
    index = TRUTHS[truth](GRID)[:, None] + 0.5 * data["z"].to_numpy()
    true, res = mean_and_slope(model, index)[0].mean(axis=1), built(model, data, "increasing").fit()
    band, limits = (
        res.curve("x", GRID, band=b).summary_frame() for b in ("simultaneous", "pointwise")
    )
    ratio = np.nan
    if number % 4 == 0:  # widths vary little
        free = built(model, data, None).fit().curve("x", GRID).summary_frame()
        ratio = (band.upper - band.lower).mean() / (free.upper - free.lower).mean()
    holds, each = ((table.lower <= true) & (true <= table.upper) for table in (band, limits))
    rises = (band.diff().iloc[1:] > -1e-12).all(axis=None)
    return [holds.all(), ratio, rises, *each]


def coverage(given):
    header("Model", "Truth", "Band", "Width", "Rising edges", "Pointwise", "Least", "Most")
    for model in MODELS:
        for truth in TRUTHS:
            function, seed = (
                partial(one_sample, model, truth),
                zlib.crc32(f"{model}{truth}".encode()),
            )
            parts = np.array_split(np.arange(given.samples), 1 + given.samples // 50)
            found = Parallel(given.jobs)(delayed(batch)(function, seed, part) for part in parts)
            holds, width, rises, *each = np.nanmean(np.concatenate(found, dtype=float), axis=0)
            shares = [f"{100 * x:.1f}" for x in (holds, rises, np.mean(each), min(each), max(each))]
            row(model, truth, shares[0], f"{width:.2f}", *shares[1:])


def speed(given):
    print(f"\n{hardware()}")
    header(
        "Model, 1,000 rows",
        "Truth",
        "Fit",
        "Over unconstrained",
        "With the formula",
        "Band, in fits",
    )
    timed = partial(race, seconds=1, clock=time.process_time)
    for model in MODELS:
        for truth in TRUTHS:
            data = sample(model, truth, 1000, np.random.default_rng(0))
            makers = [partial(built, model, data, shape) for shape in ("increasing", None)]
            fits = [make().fit for make in makers]
            whole = [lambda make=make: make().fit() for make in makers]
            (ours, free, first, second, band), _ = timed(
                *fits, *whole, lambda fit=fits[0]: fit().curve("x").summary_frame()
            )
            ratios = (ours / free, first / second, band / ours - 1)
            row(model, truth, duration(ours), *(f"{ratio:.3g}" for ratio in ratios))
    beside_glum(timed)


def beside_glum(timed):
    from glum import GeneralizedLinearRegressor

    header("Monotone logit, rows", "cmlstats", "glum", "Times as fast", "Largest falls")
    for rows in (1000, 100_000):
        data = sample("logit", "kinked", rows, np.random.default_rng(0))
        peer = GeneralizedLinearRegressor(
            family="binomial",
            alpha=0,
            formula="y ~ z + bs(x, df=6, degree=2)",
            monotonic_constraints={"x": "increasing"},
        )
        (ours, theirs), (res, peer) = timed(
            lambda data=data: built("logit", data, "increasing").fit(), partial(peer.fit, data)
        )
        along = pd.DataFrame({"x": np.sort(data["x"]), "z": 0.0})
        curves = (np.asarray(each.predict(along)) for each in (res, peer))
        falls = " and ".join(f"{(np.maximum.accumulate(c) - c).max():.3f}" for c in curves)
        row(f"{rows:,}", duration(ours), duration(theirs), f"{theirs / ours:.1f}", falls)


def main():
    studies = {"coverage": coverage, "speed": speed}
    parser = argparse.ArgumentParser()
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=studies, nargs="+", default=list(studies))
    given = parser.parse_args()
    for name in given.only:
        studies[name](given)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
