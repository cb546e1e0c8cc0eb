"""Saved results open whole."""

import copy
import hashlib
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import patsy
import pytest
from support import SHORT, Logit, close, reloaded

import cmlstats as cml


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
    stored = saved(res)
    monkeypatch.delattr("support.Logit")
    with pytest.warns(UserWarning, match="could not be loaded"):
        assert str(cml.load(io.BytesIO(stored), trusted=True).summary()) == str(res.summary())


def test_a_changed_likelihood_is_noticed(mroz, monkeypatch):
    stored = saved(Logit.from_formula("inlf ~ educ", mroz).fit())
    monkeypatch.setattr(Logit, "loglikeobs", lambda self, p: -((self.endog - self.exog @ p) ** 2))
    with pytest.raises(cml.InputError, match="no longer gives"):
        cml.load(io.BytesIO(stored), trusted=True).profile_limits()


def saved(res):
    res.save(file := io.BytesIO())
    return file.getvalue()


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as file:
        return {name: file.read(name) for name in file.namelist()}


def zipped(members, checksums=True):
    """A file as someone who knows the format would write it."""
    if checksums:
        others = {name: part for name, part in members.items() if name != "checksums.json"}
        digests = {name: hashlib.sha256(part).hexdigest() for name, part in others.items()}
        members = {**others, "checksums.json": json.dumps(digests).encode()}
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, part in members.items():
            file.writestr(name, part)
    return io.BytesIO(content.getvalue())


BUILT_IN = {
    "tobit": lambda d: cml.Tobit.from_formula(
        "hours ~ np.log(educ) + bs(age, df=4) + C(city, Sum) + I((exper - 10) ** 2 / 100)",
        d,
        scale="~ center(age)",
    ),
    "weighted": lambda d: cml.Linear.from_formula("hours ~ educ + I(age > 40)", d, weights="age"),
    "arrays": lambda d: cml.Linear(d.hours.to_numpy(), d[["educ", "age"]].to_numpy()),
    "patsy": lambda d: cml.Linear(*patsy.dmatrices("hours ~ 0 + educ + age", d)),
    "logit": lambda d: cml.Logit.from_formula("inlf ~ educ + age", d),
    "curve": lambda d: cml.NonlinearLS.from_formula(
        "hours ~ a * exp(b * educ)", d, start={"a": 400, "b": 0}
    ),
    "system": lambda d: cml.SUR.from_formula(["hours ~ educ", "exper ~ educ + age"], d),
    "selection": lambda d: cml.Heckman.from_formula(
        "lwage ~ educ", d, selection="inlf ~ educ + kidslt6"
    ),
    "panel": lambda d: cml.RandomEffects.from_formula("exper ~ educ", d, groups="age"),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_model_predicts_and_refits_without_trust(name, mroz):
    res = BUILT_IN[name](mroz.assign(person="Jane Roe")).fit()
    content = saved(res)
    assert "code.pickle" not in members_of(content) and b"Jane Roe" not in content
    assert b"person" not in content and b"nwifeinc" not in content
    again, new = (
        cml.load(io.BytesIO(content)),
        res.model.exog[:3] if name in ("arrays", "patsy") else mroz[:3],
    )
    close(again.predict(new), res.predict(new), 1e-12)
    close(again.model.fit().params, res.params, 1e-9)


def test_code_waits_for_trust(mroz):
    for res in list(examples(mroz))[:3]:
        again = reloaded(res, trusted=False)
        assert str(again.summary()) == str(res.summary())
        close(again.conf_int(), res.conf_int())
        for needs_the_model in (again.profile_limits, again.model.fit):
            with pytest.raises(cml.InputError, match="trusted=True"):
                needs_the_model()


@pytest.mark.parametrize(
    "term",
    [
        "I(educ + open(PATH, 'w').write(''))",
        "I(educ + __import__('os').mkdir(PATH))",
        "I(np.save(PATH, educ))",
        "I(educ.to_csv(PATH))",
        "I(Q('educ').to_csv(PATH))",
        "I([open(PATH, 'w') for _ in educ])",
        "I(educ + 9 ** 9 ** 9)",
        "Q('educ', a=open(PATH, 'w'))",
        "Q(open(PATH, 'w').close() or 'educ')",
        "C(educ, contr.sum(open(PATH, 'w')))",
    ],
)
def test_a_formula_in_a_file_runs_no_code(term, mroz, tmp_path, engine):
    members = members_of(saved(cml.Tobit.from_formula("hours ~ educ", mroz).fit()))
    document = json.loads(members["fit.json"])
    term = term.replace("PATH", repr(str(tmp_path / "made")))
    document["model"]["source"]["formulas"]["exog"] = f"hours ~ {term}"
    res = cml.load(zipped({**members, "fit.json": json.dumps(document).encode()}))
    with pytest.raises(cml.InputError, match="trusted=True"):
        res.predict(mroz)
    assert not list(tmp_path.iterdir())


def test_a_model_that_was_not_loaded_is_saved_again(mroz):
    res = cml.Linear.from_formula("hours ~ np.cumsum(educ)", mroz).fit()
    assert reloaded(reloaded(res, trusted=False)).model.fit().llf == res.llf


@pytest.mark.parametrize("kind", [cml.Linear, Logit])
def test_rows_outside_the_subset_and_unread_columns_are_not_stored(kind, mroz):
    data = mroz.assign(town=np.where(mroz.age > 50, "Elsewhere", mroz.city.map(str)))
    other = data.assign(person="Jane Roe")  # noqa: F841
    formula = "inlf ~ C(town) + lwage.fillna(0) + other.educ + other['exper']"
    res = kind.from_formula(formula, data, subset=data.age <= 50).fit(fixed={"lwage.fillna(0)": 0})
    content = saved(res)
    assert b"Elsewhere" not in content and b"Jane Roe" not in content
    again = cml.load(io.BytesIO(content), trusted=True)
    assert again.model.data.row_labels.equals(res.model.data.row_labels)
    close(*(r.get_robustcov_results("cluster", groups=data.age).bse for r in (again, res)))


@pytest.mark.parametrize(
    "covariance", [{"cov_type": "HC3"}, {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}]
)
def test_a_file_without_data_has_nothing_by_row(covariance, mroz):
    res = cml.Linear.from_formula("hours ~ educ + age", mroz).fit(**covariance)
    res.save(file := io.BytesIO(), remove_data=True)
    arrays = (part for name, part in members_of(file.getvalue()).items() if name.endswith("npy"))
    assert max(np.load(io.BytesIO(part)).size for part in arrays) <= 16
    assert str(cml.load(io.BytesIO(file.getvalue())).summary()) == str(res.summary())


def test_damaged_files(mroz, tmp_path):
    res, path = cml.Tobit.from_formula(SHORT, mroz).fit(), tmp_path / "fit.cml"
    res.save(path)
    assert type(res).load(str(path)).llf == res.llf
    members = members_of(path.read_bytes())
    path.write_bytes(path.read_bytes()[:500])
    newer = members["fit.json"].replace(b'"format": 3', b'"format": 99')
    files = {
        "fit.cml is not a complete file": path,
        "not a file of saved": io.BytesIO(b"a,b\n1,2\n"),
        "altered": zipped({**members, "arrays/0.npy": members["arrays/1.npy"]}, checksums=False),
        "format 99.*Upgrade": zipped({**members, "fit.json": newer}),
        "too large": zipped({**members, "arrays/0.npy": bytes(20_000_000)}),
        "is a pickle.*trusted=True": io.BytesIO(pickle.dumps(res)),
    }
    for message, file in files.items():
        with pytest.raises(cml.InputError, match=message):
            cml.load(file)


def test_pickled_tables_hold_no_data(mroz):
    res = cml.Tobit.from_formula(SHORT, mroz.assign(person="Jane Roe")).fit()
    for table in (res.margins(), res.get_margeff(), res.get_prediction(mroz.head(1))):
        stored = pickle.dumps(table)
        assert b"Jane Roe" not in stored and str(pickle.loads(stored)) == str(table)
    with pytest.raises(cml.InputError, match="has no data"):
        pickle.loads(pickle.dumps(res.margins("educ"))).plot()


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
    again = reloaded(res, trusted=False)
    pd.testing.assert_series_equal(again.resid, res.resid)
    assert getattr(again.resid.index, "freq", None) == getattr(index, "freq", None)
    pd.testing.assert_frame_equal(again.forecast(3), res.forecast(3))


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
