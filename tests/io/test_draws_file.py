import csv
import io
import shutil

import numpy as np
import pandas as pd
import pytest
from support import DATA

import cmlstats as cml
from cmlstats.inference.resampling._replicates import Refit

FORMULA = "hours ~ educ + age + kidslt6"
CONSTRAINTS = ["educ <= 500", "age * kidslt6 >= -1000"]


def fit(data=None, constraints=CONSTRAINTS, **keywords):
    data = cml.datasets.mroz() if data is None else data
    return cml.Tobit.from_formula(FORMULA, data).fit(constraints=constraints, **keywords)


@pytest.fixture(scope="module")
def res():
    return fit()


@pytest.fixture(scope="module")
def whole(res, tmp_path_factory):
    """The bytes of an unbroken run of 8."""
    path = tmp_path_factory.mktemp("draws") / "whole.csv"
    res.bootstrap(8, rng=1, file=path)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path, whole):
    (tmp_path / "draws.csv").write_bytes(whole)
    return tmp_path / "draws.csv"


@pytest.fixture
def computed(monkeypatch):
    numbers, call = [], Refit.__call__
    monkeypatch.setattr(Refit, "__call__", lambda self, k: numbers.append(k) or call(self, k))
    return numbers


def assert_refused(run, path, cause, **keywords):
    before = path.read_bytes()
    with pytest.raises(cml.InputError, match=cause):
        run(10, file=path, **keywords)
    assert path.read_bytes() == before


def test_pandas_reads_the_draws(res, path):
    table = pd.read_csv(path, index_col=0)
    draws = res.bootstrap(8, rng=1).draws
    np.testing.assert_allclose(table[draws.columns], draws, rtol=1e-14)
    assert list(table.index) == list(draws.index) and not table["_status"].any()


def test_more_replicates_extend_the_file_and_fewer_leave_it(res, path, whole, computed):
    fewer = res.bootstrap(3, file=path).draws
    assert path.read_bytes() == whole
    more = res.bootstrap(11, file=str(path)).draws
    assert computed == [9, 10, 11] and path.read_bytes().startswith(whole)
    assert more.equals(res.bootstrap(11, rng=1).draws) and fewer.equals(more.loc[:3])


@pytest.mark.parametrize(
    ("cut", "litter", "again"),
    [(1, b"", []), (2, b"", [8]), (11, b"", [8]), (40, b"", [8]), (40, b"\0\0\xff", [8])],
)
def test_a_torn_last_line(res, path, whole, computed, cut, litter, again):
    path.write_bytes(whole[:-cut] + litter)
    res.bootstrap(9, rng=1, file=path)
    assert computed == [*again, 9]
    assert path.read_bytes().startswith(whole) and len(pd.read_csv(path)) == 9


@pytest.mark.parametrize("end", [0, "header", "header and newline"])
def test_a_run_that_ended_before_its_first_row(res, path, whole, end):
    path.write_bytes(whole[: end and whole.index(b"\n") + ("newline" in end)])
    res.bootstrap(8, rng=1, file=path)
    assert path.read_bytes() == whole


def test_a_killed_run_loses_nothing(res, whole, tmp_path, computed, monkeypatch):
    """A killed process leaves just what another reader could see in its file at that moment."""
    running, path, call = tmp_path / "running.csv", tmp_path / "killed.csv", Refit.__call__

    def copying(self, number):
        if number == 6:
            shutil.copy(running, path)
        return call(self, number)

    with monkeypatch.context() as patch:
        patch.setattr(Refit, "__call__", copying)
        res.bootstrap(8, rng=1, file=running)
    computed.clear()
    res.bootstrap(8, file=path)
    assert computed == [6, 7, 8] and path.read_bytes() == whole


def test_failures_and_open_parameters_survive_the_file(tmp_path, computed):
    y, x = np.array([1.0, 7]), np.eye(2)
    res = cml.maximize(lambda p: -((y - x @ p) ** 2), [0.0, 0.0])
    with pytest.warns(cml.InferenceWarning):
        first, second = (res.bootstrap(15, rng=3, file=tmp_path / "d.csv") for _ in range(2))
    assert len(computed) == 15 and np.isnan(first.draws).any()
    assert first.failures == second.failures != {} and str(first) == str(second)


def test_the_same_problem_stated_otherwise_resumes(path, computed):
    data = cml.datasets.mroz()
    data["hours"] = data["hours"] * (1 + 4e-16)
    other = fit(
        data,
        CONSTRAINTS[1],
        bounds={"educ": (None, 500)},
        method="bfgs",
        options={"tol": 1e-4},
        cov_type="qml",
    )
    other.bootstrap(9, file=path)
    assert computed == [9]


def test_other_problems_are_refused(path, mroz):
    for other, cause in (
        (fit(mroz.iloc[1:]), "number of rows"),
        (fit(constraints=["educ <= 501", CONSTRAINTS[1]]), "constraints"),
        (fit(constraints=[CONSTRAINTS[0], "age * kidslt6 >= -2000"]), "constraints"),
        (fit(mroz.assign(hours=mroz.hours + (mroz.index == 0))), "other data"),
        (fit(mroz.iloc[::-1]), "their order"),
        (fit(mroz.assign(age=mroz.age - 40)), "the data"),
    ):
        assert_refused(other.bootstrap, path, cause, rng=1)


@pytest.mark.filterwarnings("ignore::cmlstats.InferenceWarning")
def test_a_models_own_constraints_matter_where_a_draw_meets_them(tmp_path):
    class Mean(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            return -0.5 * (self.endog - params[0]) ** 2

        def own_constraints(self):
            return f"mu >= {self.least}"

    def run(least):
        return Mean([-2.0, -1, 0, 1, 2] * 4, extra_params_names=["mu"], least=least).fit().bootstrap

    run(-0.1)(8, rng=1, file=tmp_path / "tight.csv")
    for least in (-0.05, -9):
        assert_refused(run(least), tmp_path / "tight.csv", "under other constraints")
    assert run(-0.1)(9, file=tmp_path / "tight.csv").draws.min() == -0.1
    run(-9)(8, rng=1, file=tmp_path / "loose.csv")
    resumed = run(-8)(9, file=tmp_path / "loose.csv")
    np.testing.assert_allclose(resumed.draws, run(-8)(9, rng=1).draws, atol=1e-7)


def test_other_settings_are_refused(res, path):
    assert_refused(res.bootstrap, path, "another rng", rng=2)
    assert_refused(res.bayes, path, "other settings")
    for keywords in ({"method": "pairs"}, {"m": 100}, {"groups": "age"}):
        assert_refused(res.bootstrap, path, "other settings", **keywords)


@pytest.mark.parametrize(
    "content", [b"a,b\n1,2\n", b"no newline", b"\n", bytes(range(256)), b"# cmlstats-draws notes"]
)
def test_other_files_are_refused(res, path, content):
    path.write_bytes(content)
    assert_refused(res.bootstrap, path, "not a CSV file of cmlstats draws|header")


def test_paths_that_cannot_hold_a_file(res, tmp_path, computed):
    for path, cause in ((tmp_path, "plain file"), (tmp_path / "no" / "d.csv", "cannot be written")):
        with pytest.raises(cml.InputError, match=cause):
            res.bootstrap(5, file=path)
    assert not computed


def resaved(content, cell=str, order=list, **dialect):
    header, *rows = csv.reader(io.StringIO(content.decode()))
    out = io.StringIO()
    changed = [[*row[:3], *map(cell, row[3:-1]), row[-1]] for row in order(rows)]
    csv.writer(out, **dialect).writerows([header, *changed])
    return out.getvalue().encode()


HARMLESS = {
    "byte-order mark": lambda c: b"\xef\xbb\xbf" + c,
    "CRLF": resaved,
    "CR": lambda c: c.replace(b"\n", b"\r"),
    "quotes": lambda c: resaved(c, quoting=csv.QUOTE_ALL),
    "empty cells": lambda c: c.replace(b"\n", b",,\n") + b",,,\n\n",
    "exponents": lambda c: resaved(c, lambda v: f"{float(v):.16E}"),
    "sorted": lambda c: resaved(c, order=reversed),
    "rows deleted": lambda c: resaved(c, order=lambda rows: rows[::2]),
    "rows twice": lambda c: resaved(c, order=lambda rows: rows * 2),
}
HARMFUL = {
    "line 2 fails its checksum.*rounded": lambda c: resaved(c, lambda v: f"{float(v):.15g}"),
    "line 2 has '-.*plain number": lambda c: resaved(c, lambda v: v.replace(".", ",")),
    "';' in place of commas": lambda c: resaved(c, delimiter=";"),
    "UTF-16": lambda c: c.decode().encode("utf-16"),
    "first line is not the header": lambda c: b"My draws\n" + c,
    "columns were renamed": lambda c: c.replace(b'"educ","age"', b'"age","educ"'),
    "line 10 has 2 cells": lambda c: c + b"Total,3\n",
    "format 2.*Upgrade": lambda c: c.replace(b"draws v1", b"draws v2"),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_a_file_saved_again_resumes(res, path, whole, change):
    path.write_bytes(HARMLESS[change](whole))
    expected = res.bootstrap(10, rng=1).draws
    assert res.bootstrap(9, file=path).draws.equals(expected.loc[:9])
    assert res.bootstrap(10, file=path).draws.equals(expected)


@pytest.mark.parametrize("cause", HARMFUL)
def test_a_damaged_file_is_refused_with_the_cause(res, path, whole, cause):
    path.write_bytes(HARMFUL[cause](whole))
    assert_refused(res.bootstrap, path, cause)


def test_names_stay_text(tmp_path):
    names = ["=1+1", "@x", "-a", 'b,"c";=d', "é\nf", '_replicate";']
    y = np.random.default_rng(0).normal(size=(20, 6))
    res = cml.maximize(lambda p: -((y - p) ** 2).sum(axis=1), pd.Series(0.0, names))
    path = tmp_path / "d.csv"
    res.bootstrap(2, rng=1, file=path)
    assert list(pd.read_csv(path).columns[4:-1]) == ["'=1+1", "'@x", "'-a", *names[3:]]
    assert res.bootstrap(3, file=path).draws.equals(res.bootstrap(3, rng=1).draws)


def test_one_file_serves_any_prior(res, tmp_path, computed):
    def prior(p):
        return -((p["educ"] / 100) ** 2)

    res.bayes(30, rng=1, file=tmp_path / "d.csv")
    resumed = res.bayes(30, prior, file=tmp_path / "d.csv")
    assert len(computed) == 30 and resumed.draws.equals(res.bayes(30, prior, rng=1).draws)


@pytest.mark.parametrize(
    ("name", "method", "keywords"),
    [
        ("poisson", "bootstrap", {}),
        ("pairs", "bootstrap", {"method": "pairs", "groups": "age", "m": 25}),
        ("dirichlet", "bayes", {}),
    ],
)
def test_version_1_files_resume(res, tmp_path, computed, name, method, keywords):
    """These files are never to be written again: every release must accept them as they are."""
    path = shutil.copy(DATA / f"draws_v1_{name}.csv", tmp_path)
    stored = pd.read_csv(path)[res.params.index]
    resumed = getattr(res, method)(6, file=path, **keywords)
    assert computed == [5, 6]
    fresh = getattr(res, method)(6, rng=1, **keywords)
    resumed, fresh = (getattr(each, "refits", each.draws) for each in (resumed, fresh))
    np.testing.assert_allclose(resumed.loc[:4], stored, rtol=1e-14)
    np.testing.assert_allclose(resumed, fresh, rtol=1e-6)
