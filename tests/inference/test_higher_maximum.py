"""Once any refit has met a higher maximum, the results give no limits or tests."""

import io
import pickle
import re
import warnings

import numpy as np
import pytest
from scipy import stats

import cmlstats as cml

DATA = np.concatenate([np.linspace(-6.2, -5.8, 9), np.linspace(-0.2, 0.2, 10)])


def lower_peak(**keywords):
    """A Cauchy location, stopped at the smaller of two clusters."""
    res = cml.maximize(lambda p: stats.cauchy.logpdf(DATA, p["m"]), {"m": -6.0}, **keywords)
    assert res.converged and res.params["m"] < -5
    return res


def refused(call):
    with pytest.raises(cml.InputError, match="higher maximum"):
        call()


MEETINGS = {
    "multistart": lambda res: res.multistart(6),
    "profile": lambda res: res.profile(center=-3.0, increment=1.5, num_points=5),
    "test": lambda res: refused(lambda: res.chibarsq("m == -0.25")),
    "bootstrap": lambda res: res.bootstrap(60, rng=0).conf_int(),
}


@pytest.mark.parametrize("meeting", MEETINGS)
def test_every_figure_is_withdrawn_with_one_warning(meeting):
    res = lower_peak()
    earlier = res.t_test("m = -5")
    assert np.isfinite(res.conf_int(limits="wald")).all(axis=None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        MEETINGS[meeting](res)
        figures = [res.conf_int(limits="wald"), res.conf_int(), res.pvalues, res.tvalues]
        figures += [earlier.conf_int(), res.estimate("2 * m")[["pvalue", "lower", "upper"]]]
        figures += [res.profile_limits()[["lower", "upper"]], res.t_test("m = 1", [[1.0]]).pvalue]
        figures += [res.get_robustcov_results("HC0").conf_int()]
        printed = " ".join(str(res.summary()).split())
    assert all(np.isnan(np.asarray(each)).all() for each in figures)
    assert sum("higher maximum" in str(each.message) for each in caught) == 1
    assert printed.count("higher maximum") == 1
    for call in (res.wald_test, res.chibarsq, res.score_test):
        refused(lambda call=call: call("m == -5"))
    refused(res.bootstrap)
    again = eval(re.search(r"res\.model\.fit\(.*\)", res.message)[0])
    assert again.llf > res.llf + 1 and np.isfinite(again.conf_int(limits="wald")).all(axis=None)


def test_the_best_of_a_multistart_stands_and_saved_copies_do_not():
    res = lower_peak()
    best = res.multistart(6).best
    assert np.isfinite(best.conf_int(limits="wald")).all(axis=None)
    res.save(file := io.BytesIO())
    for copy in (cml.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        with pytest.warns(cml.InferenceWarning, match="higher maximum"):
            assert copy.pvalues.isna().all()


def test_a_higher_point_outside_the_constraints_voids_nothing():
    res = lower_peak(constraints="m <= -4")
    res.chibarsq("m <= -4", null="inequality")
    res.multistart(4)
    assert np.isfinite(res.conf_int(limits="wald")).all(axis=None)
