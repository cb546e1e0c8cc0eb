"""Stored files of every format open whole."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, close, reloaded

import cmlstats as cml
from cmlstats.inference.covariance._unrestricted import unrestricted
from cmlstats.io import _old_formats
from cmlstats.results._saving import restored

FORMAT_1 = DATA / "results_format_1"


def check_limits_of_format_1(res, name, limits):
    """They had Feldman and Cousins' cut-off, at their distance from the range's ends.

    The profile must still reach it there, which shows that the likelihood is the same.
    """
    box = res._local.problem.constraints
    ends = np.array([box.lower[1], box.upper[1]])
    error = np.sqrt(unrestricted(res._local, expected=False).covariance.matrix[1, 1])
    for limit in set(limits) - set(ends):
        row = res.profile(name, center=limit, increment=1e-12, num_points=2)[name].iloc[0]
        root = abs(row["tau"])
        gaps = np.maximum(np.minimum(np.abs(ends - limit) / error, root), 1e-9)
        close(stats.norm.sf((root**2 + gaps**2) / (2 * gaps)).sum(), 0.05, 1e-5)


@pytest.mark.parametrize("name", ["tobit", "arch", "nonlinear", "wrapped", "slim", "function"])
def test_format_1_opens_whole(name):
    """Saved under Python 3.10, statsmodels 0.14 and pandas 2, with what they gave then."""
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[name]
    with warnings.catch_warnings():
        # A function defined in a script is compiled code, which only that Python can run.
        warnings.simplefilter("ignore" if name == "function" else "error", UserWarning)
        res = cml.load(FORMAT_1 / f"{name}.pickle", trusted=True)
    close(res.params, expected["params"], 1e-12)
    close([res.llf, res.aic, *res.bse], [expected["llf"], expected["aic"], *expected["bse"]], 1e-12)
    close(res.lagrangeans["multiplier"], expected["multipliers"], 1e-12)
    assert res.converged and list(res.lagrangeans.index) == list(expected["multipliers"])
    text = str(res.summary())
    assert all(label in text for label, value in expected["multipliers"].items() if value)
    if "profile" in expected:
        check_limits_of_format_1(res, res.params.index[1], expected["profile"])
        close(res.predict().iloc[-3:], expected["predicted"])
    if name in ("tobit", "wrapped"):
        close(res.predict(res.model.data.frame.tail(3)), expected["predicted"])
    if name == "function":
        assert res.unpack()["cov"].shape == (2, 2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_format_1_from_pandas_2_1_opens_whole():
    """Its aliases, such as M, H and A-DEC, are unknown to later versions."""
    fits = _old_formats.unpickled((FORMAT_1 / "old_aliases.pickle").read_bytes())  # a dict of fits
    fits = {name: restored(_old_formats.migrated(stored)) for name, stored in fits.items()}
    steps = {name: getattr(res.resid.index, "freq", None) for name, res in fits.items()}
    assert steps == {
        "M": pd.offsets.MonthEnd(),
        "H": pd.offsets.Hour(),
        "A-DEC": pd.offsets.YearEnd(),
        "period A-DEC": pd.offsets.YearEnd(),
        "period H": pd.offsets.Hour(),
        "holidays": None,
        "dateutil": pd.offsets.Day(),
    }
    for res in fits.values():
        close(res.model.fit().params, res.params)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "path", sorted(DATA.glob("results_format_[23]/*.[pc]*")), ids=lambda path: path.name
)
def test_formats_2_and_3_open_whole(path):
    name = path.stem
    expected = json.loads(path.with_name("expected.json").read_text())[name]
    res = cml.load(path, trusted=path.suffix == ".pickle")
    close([*res.params, *res.bse], expected["estimates"], 1e-12)
    close(res.lagrangeans["std_err"].fillna(0), expected["std_err"], 1e-12)
    new = (
        res.forecast(2)["variance"] if name == "arch" else res.predict(res.model.data.frame.tail(2))
    )
    close(new, expected["predicted"])


RELEASE = DATA / "release_0_1"


@pytest.mark.parametrize("path", sorted(RELEASE.glob("*.pickle")), ids=lambda path: path.stem)
def test_fits_of_release_0_1_refit_and_save_again(path):
    expected = json.loads((RELEASE / "numbers.json").read_text())[path.stem]
    res = cml.load(path, trusted=True)
    for fit in (res, reloaded(res)):
        close([*fit.params, *fit.bse, fit.llf, fit.model.fit().llf], expected, 1e-5, 1e-8)


def test_a_sandwich_of_an_earlier_format_is_not_corrected():
    old = cml.load(RELEASE / "tobit_scale.pickle", trusted=True)
    assert old.cov_type == "qml" and old.scale == 1 and old._local.small_sample is None
    assert old.get_robustcov_results("HC1", use_t=True)._local.small_sample is not None
