"""The models of a course against gretl and R, on the bundled data."""

import json

import numpy as np
import pytest
from support import DATA, close

import cmlstats as cml

REFERENCE = json.loads((DATA / "course_reference.json").read_text())
WAGE = "lwage ~ educ + exper + expersq"
WORKS = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
COST, SHARES = "c ~ q + qq + pk + pl", [f"{s} ~ pk + pl + pe" for s in ("sk", "sl", "se")]
SYMMETRY = "sk[pl] = sl[pk], sk[pe] = se[pk], sl[pe] = se[pl]"
CARDS = ["anydrg ~ age + income", "cardhldr ~ age + income + ownrent + selfempl"]
RECURSIVE = ["cardhldr ~ age + anydrg + ownrent", "anydrg ~ income + dependents + selfempl"]
PANEL, COUNTS = cml.RandomEffects, {"groups": "follow", "family": "poisson", "exposure": "age"}
# The model, its formula, data and keywords, and how far the source is good for its errors.
CASES = {
    "bivariate_probit": (cml.BivariateProbit, CARDS, "credit_cards", {}, 1e-5),
    "recursive": (cml.BivariateProbit, RECURSIVE, "credit_cards", {}, 1e-4),
    "half_normal": (cml.Frontier, COST, "electricity", {"kind": "cost"}, 1e-3),
    "exponential": (
        cml.Frontier,
        COST,
        "electricity",
        {"kind": "cost", "dist": "exponential"},
        1e-3,
    ),
    "censored": (
        cml.Tobit,
        "ldurat ~ priors + tserved + alcohol",
        "recidivism",
        {"censored": "cens"},
        1e-6,
    ),
    "probit": (PANEL, "resp ~ age + smoke", "wheeze", {"groups": "id", "family": "probit"}, 1e-4),
    "logit": (PANEL, "resp ~ age + smoke", "wheeze", {"groups": "id", "family": "logit"}, 1e-3),
    "poisson": (PANEL, "priors ~ alcohol + felon", "recidivism", COUNTS, 1e-3),
}


def agree(estimates, errors, expected, rtol):
    known = len(expected["std_errors"])
    assert np.all(np.abs(np.asarray(estimates) - expected["estimates"]) < 1e-3 * np.asarray(errors))
    close(np.asarray(errors)[:known], expected["std_errors"], rtol)


@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_and_likelihood(name):
    kind, formula, data, keywords, rtol = CASES[name]
    res = kind.from_formula(formula, getattr(cml.datasets, data)(), **keywords).fit()
    assert res.converged
    close(res.llf, REFERENCE[name]["loglik"], 0, 1e-6)
    agree(res.params, res.bse, REFERENCE[name], rtol)


def test_heckman_by_maximum_likelihood(mroz):
    res, expected = (
        cml.Heckman.from_formula(WAGE, mroz, selection=WORKS).fit(),
        REFERENCE["heckman"],
    )
    close(res.llf, expected["loglik"], 0, 1e-6)
    close(res.params[["sigma", "rho"]], [expected["sigma"], expected["rho"]], 1e-5)
    close(res.params.iloc[:-2], np.delete(expected["estimates"], 4), 1e-5)
    close(res.bse.iloc[:-2], np.delete(expected["std_errors"], 4), 1e-5)
    assert res.nobs == 753


def test_heckman_in_two_steps(mroz):
    found = cml.Heckman.from_formula(WAGE, mroz, selection=WORKS).two_step()
    agree(found.params, found.bse, REFERENCE["two_step"], 1e-5)


def test_interval_regression():
    park, expected = cml.datasets.natural_park(), REFERENCE["interval"]
    res = cml.Interval.from_formula("lo + hi ~ age + female + income", park).fit()
    close(res.llf, expected["loglik"], 0, 1e-6)
    *slopes, sigma = res.params
    agree([*slopes, np.log(sigma)], res.bse / [1, 1, 1, 1, sigma], expected, 1e-6)


def with_variances_held(res, count, constraints=()):
    """Generalised least squares takes the variances as known."""
    held = [f"`{name}` == {value!r}" for name, value in res.params.iloc[count:].to_dict().items()]
    return res.model.fit(constraints=[*constraints, *held]).bse.iloc[:count]


def test_a_normal_panel():
    data, expected = cml.datasets.recidivism(), REFERENCE["normal"]
    res = PANEL.from_formula("ldurat ~ priors + alcohol", data, groups="educ").fit()
    close(res.llf, expected["loglik"], 0, 1e-6)
    close(res.params, expected["estimates"], 1e-5)
    close(with_variances_held(res, 3), expected["std_errors"], 1e-5)


def test_symmetric_cost_shares():
    costs, expected = cml.datasets.manufacturing_costs(), REFERENCE["sur"]
    model = cml.SUR.from_formula(SHARES, costs)
    res = model.fit(constraints=SYMMETRY)
    close(res.llf, expected["loglik"], 0, 1e-6)
    close(res.resid_cov, expected["Sigma"], 1e-4)
    agree(res.params.iloc[:12], with_variances_held(res, 12, [SYMMETRY]), expected, 1e-4)


def test_the_same_shares_as_algebra():
    formulas = [
        "sk ~ k + kk*pk + kl*pl + ke*pe",
        "sl ~ l + kl*pk + exp(ll)*pl + le*pe",
        "se ~ en + ke*pk + le*pl + ee*pe",
    ]
    start = dict.fromkeys(["k", "l", "en", "kk", "kl", "ke", "le", "ee"], 0.0) | {"ll": -2.0}
    res = cml.SUR.from_formula(formulas, cml.datasets.manufacturing_costs(), start=start).fit()
    close(res.llf, REFERENCE["sur"]["loglik"], 0, 1e-6)
    close(np.exp(res.params["ll"]), REFERENCE["sur"]["estimates"][6], 1e-4)
