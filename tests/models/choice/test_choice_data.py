"""Long data: their order, gaps, weights and faults."""

import io

import numpy as np
import pandas as pd
import pytest
from choice_support import FORMULA, GROUND, KEYS, TRIPS, simulated
from statsmodels.discrete.conditional_models import ConditionalLogit
from support import close

import cmlstats as cml

MODELS = {
    "conditional": (cml.ConditionalLogit, {}),
    "nested": (cml.NestedLogit, {"nests": {"p": ["a", "b"], "q": ["c", "d"]}}),
    "mixed": (cml.MixedLogit, {"random": ["x0"], "panel": "person"}),
}
DATA = simulated(60, 4, np.diag([1, 0]), offered=0.85).eval("w = person % 3")
each_model = pytest.mark.parametrize("name", MODELS)


def built(name, data=DATA, formula="chosen ~ x0 + x1", **keys):
    kind, own = MODELS[name]
    keys = {"case": "case", "alternative": "option", "case_formula": "~ z", **own, **keys}
    return kind.from_formula(formula, data, **keys)


def test_sets_that_differ_match_statsmodels():
    res = built("conditional", case_formula="~ 0").fit()
    data = DATA[DATA.groupby("case").x0.transform("size") > 1]
    peer = ConditionalLogit(1 * data.chosen, data[["x0", "x1"]], groups=data.case)
    close(res.llf, peer.loglike(res.params.to_numpy()), 1e-10)
    close(peer.score(res.params.to_numpy()), [0, 0], 0, 1e-5)
    with pytest.raises(cml.InputError, match="cmlstats.ConditionalLogit"):
        cml.constrain(peer)


@each_model
def test_arrays_in_another_order_give_the_same(name):
    (kind, own), res, data = MODELS[name], built(name).fit(), DATA.sort_index()
    labels = {"case": -data.case.to_numpy(), "alternative": list(data.option)}
    own = {**own, "panel": data.person.astype(str)} if "panel" in own else own
    z = data[["z"]].assign(Intercept=1.0)[["Intercept", "z"]]
    other = kind(data.chosen, data[["x0", "x1"]], case_formula=z, **labels, **own).fit()
    close(other.params, res.params.to_dict(), 1e-6, 1e-8)
    close(other.predict(data[["x0", "x1"]], case_formula=z, **labels), res.predict()[data.index])


@each_model
def test_frequencies_repeat_whole_groups(name, engine):
    copies = [
        DATA[DATA.w > k].eval(f"case = case + {k}000\nperson = person + {k}000") for k in (0, 1)
    ]
    weighted = built(name, freq_weights="w").fit(cov_type="qml")
    repeated = built(name, pd.concat(copies)).fit(cov_type="qml")
    close([*weighted.params, *weighted.bse], [*repeated.params, *repeated.bse], 1e-5, 1e-7)
    close([weighted.nobs, weighted.llnull], [repeated.nobs, repeated.llnull])
    close(weighted.shares().se, repeated.shares().se, 1e-5)
    close(weighted.pred_table(), repeated.pred_table())


@each_model
def test_a_gap_drops_its_case_and_is_reported(name, engine):
    rows = DATA.drop_duplicates("case").index[:3]
    data = DATA.assign(g=np.where(DATA.x1 > 0, "up", "down"), chosen=1.0 * DATA.chosen)
    lost = data.case.isin(data.case[rows])
    data.loc[lost & ~data.index.isin(rows), "g"] = "rare"
    for row, column in zip(rows, ["x0", "z", "chosen"], strict=True):
        data.loc[row, column] = np.nan
    res = built(name, data, "chosen ~ x0 + g").fit(cov_type="none")
    close(res.llf, built(name, data[~lost], "chosen ~ x0 + g").loglike(res.params), 1e-5)
    res.save(file := io.BytesIO())
    loaded = cml.load(io.BytesIO(file.getvalue()))
    assert loaded.model.n_dropped_cases == 3 and loaded.llf == res.llf
    assert "3 cases were dropped for missing values." in loaded.model._notes()
    close(loaded.predict(data[~lost]), res.predict())
    with pytest.raises(cml.DataError, match="missing"):
        built(name, data, missing="raise")


def test_a_gap_in_arrays_drops_its_case():
    x = TRIPS[["cost", "wait"]].mask(np.arange(1680).reshape(-1, 2) == 9)
    labels = {"case": TRIPS.trip, "alternative": TRIPS["mode"]}
    res = cml.ConditionalLogit(TRIPS.chosen, x, missing="drop", **labels).fit()
    assert res.nobs == 209 and "1 case was dropped" in str(res.summary())
    assert res.predict().index.equals(TRIPS.index[TRIPS.trip != 2])


@each_model
def test_clusters_and_resampling_go_by_groups(name):
    model = built(name, case_formula="~ 0", freq_weights=1 + DATA.w)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "person"})
    assert res.n_groups == 60
    res = model.fit()
    for method in ("pairs", "parametric"):
        draws = res.bootstrap(12, method=method, rng=0)
        close(draws.bse[:2] / res.bse[:2], [1, 1], 0.6)
    with pytest.raises(cml.DataError, match="same throughout each (case|person)"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "option"})


def test_a_variable_of_the_case_is_tested_in_all_alternatives():
    res = built("conditional").fit()
    joint = res.wald_test([f"{each}[z] = 0" for each in "bcd"], scalar=True)
    close(res.wald_test_terms().table.loc["case[z]", "statistic"], joint.statistic)


def test_constants_alone_and_powers_of_a_year():
    res = cml.ConditionalLogit.from_formula("chosen ~ 1", TRIPS, **KEYS).fit()
    close(res.params, np.log(np.array([58, 30, 63]) / 59))
    near, far = (
        built(
            "conditional", DATA.assign(x0=DATA.x0 + k, z=DATA.z + k), "chosen ~ x0 + I(x0 ** 2)"
        ).fit()
        for k in (0, 1e5)
    )
    close(
        [far.llf, far.params.iloc[1], far.bse.iloc[1]],
        [near.llf, near.params.iloc[1], near.bse.iloc[1]],
        1e-4,
    )


def edited(row, column, value):
    data = TRIPS.astype({column: object})
    data.loc[row, column] = value
    return data.infer_objects()


NOBODY = TRIPS[~TRIPS.trip.isin(TRIPS.query("mode == 'bus' and chosen == 1").trip)]
FAULTS = {
    "case 1 has no choice": {"data": edited(3, "chosen", 0)},
    "case 2 has 2 choices": {"data": edited(4, "chosen", 1)},
    "must be 1 or True": {"data": edited(4, "chosen", 2)},
    "case 2 has the alternative 'bus' more than once": {"data": edited(4, "mode", "bus")},
    "case is missing in row 4": {"data": edited(4, "trip", np.nan)},
    "'income' never varies within a case": {"formula": "chosen ~ cost + income"},
    "'cost' is in case_formula, but varies within the case 1": {"case_formula": "~ cost"},
    "Nobody chose the alternative 'bus'": {"data": NOBODY},
    "collinear": {"formula": "chosen ~ incair", "case_formula": "~ income"},
    "must be long": {"data": TRIPS[TRIPS.chosen == 1]},
    "base names 'cars'": {"base": "cars"},
    "case must give": {"case": None},
    "same throughout each case": {"weights": "cost"},
    "'bus' is in no nest": {"nests": {"a": ["air"], "b": ["car", "train"]}},
    "'bus' is in two nests": {"nests": {**GROUND, "fly": ["air", "bus"]}},
    "names 'boat'": {"nests": {**GROUND, "sea": ["boat"]}},
    "at least two nests": {"nests": {"all": ["air", "bus", "car", "train"]}},
    "random names 'costs'": {"random": ["costs"]},
    "random must name": {"random": []},
    "uniform": {"random": {"cost": "uniform"}},
    "at most 10": {"random": ["cost"] * 11},
    "draws must be at most": {"random": ["cost"], "draws": 10**15},
    "more than one person": {"random": ["cost"], "panel": "mode"},
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault(message):
    keys = {"formula": FORMULA, "data": TRIPS, **KEYS, **FAULTS[message]}
    kind = cml.MixedLogit if "random" in keys else cml.ConditionalLogit
    with pytest.raises(cml.InputError, match=message):
        (cml.NestedLogit if "nests" in keys else kind).from_formula(**keys).fit()


def test_an_alternative_that_nobody_chose_needs_no_constant():
    assert (
        cml.ConditionalLogit.from_formula(FORMULA, NOBODY, case_formula="~ 0", **KEYS)
        .fit()
        .converged
    )


@each_model
def test_separation(name):
    data = DATA.assign(hint=1.0 * (DATA.chosen & (DATA.person < 10)))
    with pytest.warns(Warning, match="hint"):
        res = built(name, data, "chosen ~ x0 + hint", case_formula="~ 0").fit()
    assert res.status is cml.Status.NO_MAXIMUM


def test_a_lognormal_of_the_wrong_sign_is_explained():
    with pytest.warns(Warning, match="other sign"):
        built("mixed", random={"x1": "lognormal"}, case_formula="~ 0").fit()
