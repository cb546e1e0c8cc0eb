"""A term that looks across rows keeps its meaning in new rows, or the prediction is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close, reloaded

import cmlstats as cml

pytestmark = pytest.mark.usefixtures("engine")
RNG = np.random.default_rng(1)
DATA = pd.DataFrame(RNG.normal(size=(150, 3)), columns=["y", "x", "z"]).assign(
    id=np.arange(150) // 5, gaps=lambda d: d.z.mask(d.index == 77)
)
SCOPE = {"demeaned": lambda v: v - v.mean()}


def fitted(terms, data=DATA, **keywords):
    return cml.Linear.from_formula(f"y ~ {terms}", data, eval_env=SCOPE, **keywords).fit()


@pytest.mark.parametrize(
    "term",
    [
        "demeaned(x)",
        "np.arange(len(x))",
        "x.rank()",
        "x.shift()",
        "I(x > x.median())",
        "x.clip(upper=x.quantile(0.995))",
        "gaps.fillna(gaps.mean())",
        "I(x.groupby(id).transform('mean'))",
    ],
)
def test_other_company_is_refused(term):
    res, some = fitted(term), DATA[(DATA.x > 0.5) | (DATA.index == 77)]
    close(res.predict(DATA).dropna(), res.predict())
    for new in (some, some.to_dict("list")):
        with pytest.raises(cml.DataError, match="looks across rows"):
            res.predict(new)
    with pytest.raises(cml.InputError, match="across rows"):
        res.margins()


def test_every_way_to_new_rows_is_checked():
    term, later = "I(x - x.mean())", DATA[100:]
    scaled = cml.Tobit.from_formula("I(y.clip(0)) ~ z", DATA, scale=f"~ {term}").fit()
    for call in (
        reloaded(fitted(term)).get_prediction,
        cml.constrain(smf.ols(f"y ~ {term}", DATA)).fit().predict,
        scaled.predict,
        cml.ARCH.from_formula(f"y ~ {term}", DATA).fit().apply,
    ):
        with pytest.raises(cml.DataError, match="looks across rows"):
            call(later)
    close(scaled.predict(later, which="linear"), scaled.predict(which="linear")[100:])


def test_a_trend_and_a_lag_go_on_after_the_fitted_rows():
    res = fitted("np.arange(len(x)) + x.shift()", DATA[:100])
    made = fitted("t + lag", DATA.assign(t=DATA.index, lag=DATA.x.shift())[:100])
    close(res.predict(DATA), made.predict({"t": DATA.index, "lag": DATA.x.shift()}))


def test_whole_groups_and_other_columns_may_be_new():
    res = fitted("z + I(x.groupby(id).transform('mean'))", DATA[:100])
    means = DATA.x.groupby(DATA.id).transform("mean")
    close(res.predict(DATA[100:]), (np.c_[np.ones(150), DATA.z, means] @ res.params[:3])[100:])
    res = fitted("z + x.rank()")
    close(res.predict(DATA.assign(z=DATA.z + 1)), res.predict() + res.params["z"])
