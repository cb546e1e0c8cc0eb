"""Saved results open whole."""

import copy
import io
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import DATA, SHORT, Logit, close, reloaded

import cmlstats as cml
from cmlstats.inference.covariance._unrestricted import unrestricted


def examples(mroz):
    def per_decade(values):
        return values / 10

    data = mroz.assign(
        band=pd.cut(mroz.age, [0, 40, 70]),
        town=mroz.city.map({0: "no", 1: "yes"}).astype("string"),
        kids=mroz.kidslt6.astype("Int64"),
        day=pd.date_range("2020-01-01", periods=len(mroz), tz="Europe/Paris"),
    ).set_axis(pd.period_range("1900Q1", periods=len(mroz), freq="Q"))
    tobit = cml.Tobit.from_formula(
        "hours ~ per_decade(educ) + town + kids + C(band)", data, scale="~ age"
    )
    y = mroz.educ.to_numpy()
    yield tobit.fit(constraints="kids >= -500", cov_type="cluster", cov_kwds={"groups": "age"})
    yield Logit.from_formula("inlf ~ educ + age", mroz).fit(
        constraints={"type": "eq", "fun": lambda p: p[1] * p[2] + 0.002}
    )
    yield cml.maximize(
        lambda p: -((y[:, None] - p["b"]) ** 2).sum(1),
        {"b": [0, 0]},
        constraints=cml.simplex("b", 24),
    )
    yield cml.Linear(y, np.ones(len(y))).fit(options={"monitor": lambda iteration: None})


@pytest.mark.parametrize("copier", [reloaded, copy.deepcopy])
def test_round_trip(copier, mroz):
    for res in examples(mroz):
        again = copier(res)
        assert type(again) is type(res) and str(again.summary()) == str(res.summary())
        first = res.tidy().index[0]
        pd.testing.assert_frame_equal(
            again.profile_limits(params=first), res.profile_limits(params=first)
        )
        if hasattr(res.model, "formula") and isinstance(res.model, cml.Tobit):
            new = res.model.data.frame.tail(3)
            pd.testing.assert_series_equal(again.predict(new), res.predict(new))


def test_without_data(mroz):
    for res in examples(mroz):
        slim = reloaded(res, remove_data=True)
        assert str(slim.summary()) == str(res.summary()) and res.model.endog is not None
        close(slim.t_test(np.eye(len(res.params))).sd, res.bse)
        with pytest.raises(cml.InputError, match="needs the likelihood"):
            slim.profile_limits()


def test_numbers_survive_the_loss_of_the_users_class(mroz, monkeypatch):
    res = Logit.from_formula("inlf ~ educ", mroz).fit(constraints="educ <= 0.1")
    stored = pickle.dumps(res)
    monkeypatch.delattr("support.Logit")
    with pytest.warns(UserWarning, match="could not be loaded"):
        assert str(pickle.loads(stored).summary()) == str(res.summary())


def test_a_changed_likelihood_is_noticed(mroz, monkeypatch):
    stored = pickle.dumps(Logit.from_formula("inlf ~ educ", mroz).fit())
    monkeypatch.setattr(Logit, "loglikeobs", lambda self, p: -((self.endog - self.exog @ p) ** 2))
    with pytest.raises(cml.InputError, match="no longer gives"):
        pickle.loads(stored).profile_limits()


def test_files(mroz, tmp_path, monkeypatch):
    res, path = cml.Tobit.from_formula(SHORT, mroz).fit(), tmp_path / "fit.pickle"
    res.save(path)
    assert sm.load(path).llf == type(res).load(str(path)).llf == res.llf
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(cml.InputError, match="fit.pickle is not a complete file"):
        cml.load(path)
    monkeypatch.setattr("cmlstats.results._saving.FORMAT", 99)
    res.save(path)
    monkeypatch.undo()
    with pytest.raises(cml.InputError, match="format 99.*Upgrade"):
        cml.load(path)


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
        res = cml.load(FORMAT_1 / f"{name}.pickle")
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


HOLIDAYS = ["2000-01-17", "2000-02-21"]
INDEXES = {
    "holidays": lambda n: pd.bdate_range("2000", periods=n, freq="C", holidays=HOLIDAYS),
    "week": lambda n: pd.bdate_range("2000", periods=n, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "offset": lambda n: pd.date_range("2000", periods=n, freq=pd.DateOffset(months=1, days=2)),
    "hours": lambda n: pd.date_range(
        "2000", periods=n, freq=pd.offsets.BusinessHour(start="08:00")
    ),
    "fiscal": lambda n: pd.date_range(
        "1900", periods=n, freq=pd.offsets.QuarterEnd(startingMonth=2)
    ),
    "named zone": lambda n: pd.date_range("2000", periods=n, tz="America/New_York"),
    "dateutil zone": lambda n: pd.date_range("2000", periods=n, tz="dateutil/Europe/Paris"),
    "fixed zone": lambda n: pd.date_range("2000-01-01T00:00+05:30", periods=n),
    "durations": lambda n: pd.timedelta_range(0, periods=n, freq="5min"),
    "periods": lambda n: pd.period_range("2000-01", periods=n, freq="M"),
    "levels": lambda n: pd.MultiIndex.from_product(
        [["a"], pd.date_range("2000", periods=n, tz="UTC")]
    ),
    "dates": lambda n: pd.Index(pd.date_range("2000", periods=n).date),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_saves_and_opens(kind):
    index = INDEXES[kind](201)[:200]
    res = cml.ARCH(cml.datasets.dem_gbp().returns.head(200).set_axis(index)).fit()
    again = reloaded(res)
    pd.testing.assert_series_equal(again.resid, res.resid)
    assert getattr(again.resid.index, "freq", None) == getattr(index, "freq", None)
    pd.testing.assert_frame_equal(again.forecast(3), res.forecast(3))


@pytest.mark.filterwarnings("error::UserWarning")
def test_format_1_from_pandas_2_1_opens_whole():
    """Its aliases, such as M, H and A-DEC, are unknown to later versions."""
    fits = pickle.loads((FORMAT_1 / "old_aliases.pickle").read_bytes())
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
@pytest.mark.parametrize("name", ["tobit", "wrapped", "arch"])
def test_format_2_opens_whole(name):
    folder = DATA / "results_format_2"
    expected = json.loads((folder / "expected.json").read_text())[name]
    res = cml.load(folder / f"{name}.pickle")
    close([*res.params, *res.bse], expected["estimates"], 1e-12)
    close(res.lagrangeans["std_err"].fillna(0), expected["std_err"], 1e-12)
    new = (
        res.forecast(2)["variance"] if name == "arch" else res.predict(res.model.data.frame.tail(2))
    )
    close(new, expected["predicted"])


def test_save_warns_at_once_if_the_model_will_not_load(mroz):
    class Once(cml.Linear):
        def __init__(self, endog, exog, supply):
            super().__init__(endog, exog)
            self.first = next(supply)

    res = Once(mroz.hours, mroz.educ, iter([1])).fit()
    with pytest.warns(UserWarning, match="will not load again"):
        res.save(io.BytesIO())


def test_save_keeps_the_mode_and_follows_a_link(mroz, tmp_path):
    res, file, link = cml.Tobit.from_formula(SHORT, mroz).fit(), tmp_path / "a", tmp_path / "b"
    file.touch(0o600)
    link.symlink_to(file)
    res.save(link)
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o600
    assert cml.load(file).llf == res.llf and len(list(tmp_path.iterdir())) == 2


def test_size_is_linear_in_idle_constraints(mroz):
    model, sizes = cml.Linear.from_formula("lwage ~ educ + exper", mroz), []
    for count in (200, 800):
        res = model.fit(
            constraints=["educ <= 0.05", *(f"educ + exper <= {k + 1}" for k in range(count))]
        )
        res.save(file := io.BytesIO(), remove_data=True)
        sizes.append(file.tell())
    assert sizes[1] < 4 * sizes[0] and res.cov_lagrangeans().shape == (1, 1)
