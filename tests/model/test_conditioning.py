"""Designs that are all but collinear, or that only the constraints determine."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import cmlstats as cml

RAW, CENTRED = (f"{t} + I({t} ** 2) + I({t} ** 3) + x" for t in ("year", "t"))
TOP = "I(year ** 3)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"t": np.arange(300) % 5 - 2.0, "x": rng.normal(size=300)})
    y = 0.2 * frame.t**2 + 0.05 * frame.t**3 + 0.5 * frame.x + rng.normal(size=300)
    return frame.assign(year=frame.t + 2017, y=y, b=1 * (y > 0), g=rng.integers(0, 30, 300))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_a_cubic_in_calendar_years_is_least_squares_on_centred_ones(data, cov_type):
    res = cml.Linear.from_formula(f"y ~ {RAW}", data).fit(cov_type=cov_type)
    ols = smf.ols(f"y ~ {CENTRED}", data).fit(cov_type=cov_type)
    assert_allclose([res.llf, res.params[TOP]], [ols.llf, ols.params.iloc[3]], 1e-5)
    assert_allclose(res.bse[TOP], ols.bse.iloc[3], 1e-5)
    ours = res.wald_test(np.eye(6)[1:4], use_f=True, limits="wald").statistic
    assert_allclose(ours, ols.f_test(np.eye(5)[1:4]).fvalue, 1e-4)
    file = io.BytesIO()
    res.save(file)
    for each in (res, cml.load(io.BytesIO(file.getvalue()))):
        found = each.get_prediction(data[:5]).summary_frame()
        assert_allclose(
            found.iloc[:, :2], ols.get_prediction(data[:5]).summary_frame().iloc[:, :2], 1e-4
        )


def test_tests_and_limits_under_a_constraint_do_not_depend_on_the_origin(data):
    found = []
    for terms, t in ((RAW, "year"), (CENTRED, "t")):
        model, top = cml.Probit.from_formula(f"b ~ {terms}", data), f"I({t} ** 3)"
        res = model.fit(constraints=f"`{top}` <= 0", cov_type="cluster", cov_kwds={"groups": "g"})
        free, null = model.fit(), cml.Probit.from_formula("b ~ x", data).fit()
        tests = free.tests([f"{t} == 0", f"`I({t} ** 2)` == 0", f"`{top}` == 0"])
        limits = free.profile_limits(params=[top]).iloc[0, :2].astype(float)
        found.append(
            [res.llf, *res.bse[[top, "x"]], *tests.pvalue, *limits, *free.compare_lr_test(null)]
        )
    assert_allclose(*found, 1e-4)


def test_exact_collinearity_beside_a_polynomial_is_still_named(data):
    with pytest.raises(cml.DataError, match=r"columns 'x', 'I\(2 \* x\)' are collinear"):
        cml.Linear.from_formula(f"y ~ {RAW} + I(2 * x)", data).fit()


def test_a_synthetic_control_has_unique_weights_and_no_limits():
    rng = np.random.default_rng(1)
    donors, y = pd.DataFrame(rng.normal(size=(10, 25))).add_prefix("d"), rng.normal(0, 1.5, 10)
    simplex = cml.simplex(list(donors))
    with pytest.warns(cml.InferenceWarning, match="only 10 rows"):
        res = cml.Linear(y, donors).fit(constraints=simplex)
    right = nnls(np.r_[donors, np.full((1, 25), 1e5)], np.r_[y, 1e5])[0]
    assert_allclose(res.params[:25], right, atol=1e-7)
    assert res.conf_int().isna().all(axis=None) and res.bse.isna().all()
    with pytest.raises(cml.DataError, match="do not make the estimate unique"):
        cml.Linear(donors.mean(axis=1), donors).fit(constraints=simplex)


def test_equations_that_share_a_design_share_its_basis(data):
    data = data.assign(level=np.digitize(data.y, [0, 1]))
    fits = []
    for terms in (RAW, CENTRED):
        model = cml.constrain(smf.mnlogit(f"level ~ {terms}", data))
        fits.append(model.fit(fixed={model.exog_names[8]: 0.0}))
    assert_allclose(fits[0].llf, fits[1].llf, 1e-6)
    assert_allclose(fits[0].predict(), fits[1].predict(), 1e-4)
