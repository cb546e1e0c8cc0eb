"""Probabilities, shares, effects and simulated choices."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from choice_support import GROUND, KEYS, TRIPS
from statsmodels.tools.numdiff import approx_fprime
from support import close

import cmlstats as cml

RAGGED = TRIPS[(TRIPS.chosen == 1) | (TRIPS.index % 7 > 0)].sample(frac=1, random_state=0)
RAGGED = RAGGED.assign(slow=np.where(RAGGED.time > 600, "yes", "no"))
MODELS = {
    "conditional": (cml.ConditionalLogit, {}),
    "nested": (cml.NestedLogit, {"nests": GROUND}),
    "mixed": (cml.MixedLogit, {"random": ["wait"]}),
}


@pytest.fixture(scope="module", params=MODELS)
def res(request):
    kind, keys = MODELS[request.param]
    formula = "chosen ~ np.log(cost) + wait + slow"
    return kind.from_formula(formula, RAGGED, case_formula="~ income", **KEYS, **keys).fit()


@pytest.fixture(scope="module")
def logit():
    return cml.ConditionalLogit.from_formula("chosen ~ cost + wait", TRIPS, **KEYS).fit()


def test_predictions_follow_the_rows_given(res):
    fitted = res.predict()
    assert fitted.index.equals(RAGGED.index)
    close(fitted.groupby(RAGGED.trip).sum(), np.ones(210), 1e-12)
    close(np.log(fitted[RAGGED.chosen == 1]).sum(), res.llf, 1e-4)
    new = RAGGED[RAGGED.trip > 200].sort_index().drop(columns="chosen")
    close(res.predict(new), fitted[new.index], 1e-10)
    new.loc[new.index[0], "wait"] = np.nan
    assert res.predict(new).isna().equals(new.trip == 201)
    with pytest.raises(cml.DataError, match="'boat' is not in the fit"):
        res.predict(new.replace({"bus": "boat"}))
    with pytest.raises(cml.DataError, match="column 'trip'"):
        res.predict(new.drop(columns="trip"))
    with pytest.raises(cml.DataError, match="more than once"):
        res.predict(new.assign(trip=1))


def test_a_new_alternative_needs_a_model_without_constants():
    res = cml.ConditionalLogit.from_formula(
        "chosen ~ cost", TRIPS, case_formula="~ 0", **KEYS
    ).fit()
    shares = res.shares({"trip": [1, 1], "mode": ["boat", "car"], "cost": [5, 20]}).summary_frame()
    close(shares.predicted["boat"], 1 / (1 + np.exp(15 * res.params["cost"])))
    close(res.margins(at="median").params.sum(), 0, 0, 1e-12)


def test_each_row_at_parameters_of_its_own(res):
    params = res.params.to_numpy()
    predictor = res.model._predictor(params, None, {})
    rows, points = (
        predictor.rows_for(res.model._new_rows(None, False)),
        np.outer([0.9, 1, 1.1], params),
    )
    expected = [res.model.predict(point)[k] for k, point in zip([5, 2, 5], points, strict=True)]
    close(predictor.elsewhere(rows.take([5, 2, 5]), points), expected, 1e-10)


def test_shares_and_their_errors(res):
    new = RAGGED[RAGGED["mode"] != "bus"]
    shares, matrix = res.shares(new), pd.get_dummies(new["mode"]).T.to_numpy(float) / 210
    close(shares.predicted, matrix @ res.predict(new))
    rows = res.model._new_rows(new, True)
    slopes = approx_fprime(
        res.params.to_numpy(), lambda p: matrix @ res.model._predict(p, rows, {}), centered=True
    )
    close(shares.se, np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T)), 1e-4)
    table = res.get_prediction(new, average=True).summary_frame()
    assert list(table.index) == ["air", "car", "train"]
    assert (table.ci_lower < table.predicted).all() and (table.predicted < table.ci_upper).all()


def test_effects_are_changes_of_the_shares(res):
    def shares(**changes):
        return res.shares(RAGGED.assign(**changes)).predicted

    air = RAGGED["mode"] == "air"
    found = res.margins(["cost", "income", "slow"], of="air").params
    assert list(found.index[:3]) == ["air: cost of air", "air: income", "air: slow[T.yes] of air"]
    expected = [
        (shares(cost=RAGGED.cost + 0.01 * air) - shares(cost=RAGGED.cost - 0.01 * air)) / 0.02,
        (shares(income=RAGGED.income + 0.01) - shares(income=RAGGED.income - 0.01)) / 0.02,
        shares(slow=RAGGED.slow.mask(air, "yes")) - shares(slow=RAGGED.slow.mask(air, "no")),
    ]
    close(found, np.transpose(expected).ravel(), 1e-5)
    levels = res.margins(values={"cost": 80.5}, of="air", method="level").params
    close(levels, shares(cost=np.where(air, 80.5, RAGGED.cost)))
    with pytest.raises(cml.InputError, match="of="):
        res.margins(values={"cost": 80}, method="level")


def test_the_logits_elasticities_have_closed_forms(logit):
    def table(params):
        chances = logit.model.predict(params).reshape(-1, 4)[:, [0, 2, 3, 1]]
        x = params[0] * TRIPS.cost.to_numpy().reshape(-1, 4)[:, [0, 2, 3, 1]]
        return (np.diag(x.mean(axis=0)) - (x * chances).mean(axis=0)).ravel()

    found, params = logit.margins("cost", method="eyex"), logit.params.to_numpy()
    slopes = approx_fprime(params, table, centered=True)
    close(found.params, table(params))
    close(found.cov_params(), slopes @ logit.cov_params().to_numpy() @ slopes.T, 1e-5, 1e-10)
    typical = TRIPS.groupby("mode")[["cost", "wait"]].mean().reset_index().assign(trip=1)
    chances = logit.predict(typical).to_numpy()
    expected = params[0] * (np.diag(chances) - np.outer(chances, chances))
    close(logit.margins("cost", at="mean").params, expected.ravel())
    close(logit.get_margeff().margeff, logit.margins().params)
    curve = logit.curve("cost", at=[50, 150], of="car").summary_frame()
    assert len(curve) == 8


def test_willingness_to_pay_has_fiellers_limits(logit):
    table = logit.estimate({"value": "wait / cost"}, limits="inverse-wald")
    for limit in table[["lower", "upper"]].iloc[0]:
        close(logit.t_test(f"wait - {limit} * cost = 0").pvalue, 0.05, 1e-3)


def test_simulated_choices_have_the_predicted_shares(res):
    many = pd.concat([RAGGED.assign(trip=RAGGED.trip + 210 * k) for k in range(50)])
    chosen = res.simulate(many, rng=0)
    assert (chosen.groupby(many.trip.to_numpy()).sum() == 1).all()
    close(chosen.groupby(many["mode"].to_numpy()).sum() / 10500, res.shares().predicted, 0, 0.012)


def test_a_saved_fit_is_plain_data_and_predicts(res):
    res = res.model.fit(res.params, cov_type="none")  # or its limits would be profiled
    res.save(file := io.BytesIO())
    for loaded in (cml.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        assert type(loaded) is type(res)
        close(loaded.predict(RAGGED[::-1]), res.predict()[::-1], 1e-12)


def test_margins_refuse_predictions_that_read_other_rows():
    class ByHand(cml.ConstrainedLikelihoodModel):
        def predict(self, params, exog=None):
            odds = np.exp((self.exog if exog is None else exog) @ params).reshape(-1, 4)
            return (odds / odds.sum(axis=1, keepdims=True)).ravel()

        def loglikeobs(self, params):
            return np.log(self.predict(params))[self.endog == 1]

    res = ByHand.from_formula("chosen ~ 0 + cost + wait", TRIPS).fit()
    for ask in (res.margins, lambda: res.curve("cost")):
        with pytest.raises(cml.InputError, match="its own row alone"):
            ask()
