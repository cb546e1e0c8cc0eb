"""Volatility models beside the arch package: construction, fit and standard errors.

    python benchmarks/garch_speed.py [--series NAME ...] [--models TEXT] [--seconds S] [--gretl]

Both start the recursion from the same number, and take standard errors from the Hessian. The arch
package has no moving average, so it is timed on those models without that term, and their
log-likelihoods are only required not to be lower.
"""

import argparse
import re
import subprocess
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from timing import duration, hardware, race

import cmlstats as cml

ROWS = 2_000
MODELS = [
    (cml.ARCH, {"garch": 1}),
    (cml.ARCH, {"garch": 1, "dist": "t"}),
    (cml.ARCH, {"garch": 1, "dist": "ged"}),
    (cml.ARCH, {"garch": 1, "asym": 1}),
    (cml.ARCH, {"garch": 1, "asym": 1, "dist": "t"}),
    (cml.ARCH, {"garch": 1, "asym": 1, "ar": 1, "dist": "skewt"}),
    (cml.ARCH, {"arch": 2, "garch": 2}),
    (cml.ARCH, {"arch": 5}),
    (cml.ARCH, {"garch": 1, "asym": 1, "power": 1}),
    (cml.EGARCH, {}),
    (cml.EGARCH, {"ar": 1, "dist": "t"}),
    (cml.ARCH, {"garch": 1, "in_mean": "variance"}),
    (cml.EGARCH, {"in_mean": "volatility", "dist": "t"}),
    (cml.ARCH, {"garch": 1, "ar": 1, "ma": 1, "dist": "t"}),
]
FORMS = {"variance": "var", "volatility": "vol", "log-variance": "log"}


def simulated(n, seed=0, asym=0.0, nu=None):
    """Percentage returns with omega = 0.05, beta = 0.85 and a persistence of 0.95."""
    rng, variance, errors = np.random.default_rng(seed), 1.0, []
    shocks = rng.standard_normal(n) if nu is None else rng.standard_t(nu, n) * (1 - 2 / nu) ** 0.5
    for shock in shocks.tolist():
        errors.append(variance**0.5 * shock)
        variance = 0.05 + (0.1 + asym * ((shock < 0) - 0.5)) * errors[-1] ** 2 + 0.85 * variance
    return 0.03 + np.array(errors)


def market(name):
    """Daily returns in percent, from the prices that the arch package carries."""
    table = import_module(f"arch.data.{name}").load()
    prices = table["Adj Close"] if "Adj Close" in table else table.iloc[:, 0]
    return 100 * np.diff(np.log(prices.dropna().to_numpy()))


SERIES = {
    "DEM/GBP": lambda: cml.datasets.dem_gbp()["returns"].to_numpy(),
    "S&P-early": lambda: market("sp500")[:ROWS],
    "S&P-late": lambda: market("sp500")[-ROWS:],
    "NASDAQ": lambda: market("nasdaq")[1500 : 1500 + ROWS],
    "oil": lambda: market("wti")[-ROWS:],
    "n=100,000": lambda: simulated(100_000, asym=0.08, nu=8),
}


def peer_model(model, returns):
    from arch import univariate

    classes = {
        "normal": "Normal",
        "t": "StudentsT",
        "skewt": "SkewStudent",
        "ged": "GeneralizedError",
    }
    orders = (model.arch, model.asym, model.garch)
    exponential = isinstance(model, cml.EGARCH)
    process = univariate.EGARCH(*orders) if exponential else univariate.GARCH(*orders, model.power)
    parts = {"volatility": process, "distribution": getattr(univariate, classes[model.dist])()}
    parts.update(lags=list(model.ar) or None, rescale=False)
    if model.in_mean:
        return univariate.ARCHInMean(returns, form=FORMS[model.in_mean], **parts)
    if model.ar:
        return univariate.ARX(returns, **parts)
    del parts["lags"]
    return univariate.ConstantMean(returns, **parts)


def garch_case(returns, kind=cml.ARCH, settings=MODELS[0][1]):
    """Our fit and the peer's, each giving the log-likelihood reached."""
    variance = float(returns.var())
    pattern = kind(returns, **settings)

    def ours():
        res = kind(returns, presample=variance, **settings).fit()
        assert res.converged and np.shape(res.bse) == np.shape(res.params)
        return res.llf

    def peer():
        model = peer_model(pattern, returns)
        res = model.fit(disp="off", cov_type="classic", backcast=variance, show_warning=False)
        assert len(res.std_err) == len(res.params)
        return res.loglikelihood

    return ours, peer


def grid(names, wanted, seconds):
    rows = []
    for name in names:
        returns = SERIES[name]()
        for kind, settings in MODELS:
            title = kind(returns, **settings).fit().glance()["specification"][0]
            if re.search(wanted, title):
                times, values = race(*garch_case(returns, kind, settings), seconds=seconds)
                rows.append(
                    (title, name, 1e3 * times[0], times[1] / times[0], np.subtract(*values))
                )
    table = pd.DataFrame(rows, columns=["model", "series", "ms", "ratio", "gain"])
    captions = {
        "ratio": "Times as fast as arch",
        "ms": "Our time in ms",
        "gain": "Our llf less arch's",
    }
    for column, caption in captions.items():
        shown = table.pivot_table(column, "model", "series", sort=False)
        print(f"\n{caption}\n{shown.round(5 if column == 'gain' else 1).to_string()}")
    print(
        f"\nMedian {table.ratio.median():.2f} times as fast, least {table.ratio.min():.2f}; "
        f"least gain in log-likelihood {table.gain.min():.2g}"
    )


def gretl_seconds(returns, count):
    """The mean time of gretl's own GARCH(1,1), by its own clock, and its log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"y": returns}).to_csv(Path(folder, "y.csv"), index=False)
        fit = "garch 1 1 ; y const --quiet"
        lines = [f'open "{folder}/y.csv" --quiet', "setobs 1 1 --special-time-series", fit]
        lines += ["set stopwatch", f"loop {count}", fit, "endloop"]
        lines.append(f'printf "took %g %.10g\\n", $stopwatch / {count}, $lnl')
        Path(folder, "fit.inp").write_text("\n".join(lines) + "\n")
        printed = subprocess.check_output(["gretlcli", "-b", f"{folder}/fit.inp"], text=True)
    return tuple(map(float, re.findall(r"^took (\S+) (\S+)$", printed, re.MULTILINE)[-1]))


def against_gretl(names):
    for name in names:
        returns, times = SERIES[name](), []

        def ours(returns=returns):
            res = cml.GARCH(returns).fit()
            return res.llf + 0 * res.bse.sum()

        for _ in range(5 * (len(returns) <= ROWS)):
            (seconds,), (value,) = race(ours, seconds=0.3)
            times.append((seconds, *gretl_seconds(returns, 100)))
        if times:
            own, theirs, height = np.median(times, axis=0)
            print(
                f"{name}: {duration(own)} against gretl's {duration(theirs)}, {theirs / own:.2f} "
                f"times as fast; our llf less gretl's {value - height:.1g}"
            )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--series", nargs="+", choices=SERIES, default=list(SERIES))
    parser.add_argument("--models", default="", help="a pattern for their titles")
    parser.add_argument("--seconds", type=float, default=1.0)
    parser.add_argument("--gretl", action="store_true", help="time GARCH(1,1) beside gretl instead")
    arguments = parser.parse_args()
    print(hardware())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if arguments.gretl:
            against_gretl(arguments.series)
        else:
            grid(arguments.series, arguments.models, arguments.seconds)


if __name__ == "__main__":
    main()
