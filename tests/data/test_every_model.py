"""Every model reads a formula's data by the rules of docs/data.md.

A new model joins with a line in MODELS, and a new rule with an entry in RULES or REFUSED.
"""

import io
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import Logit, close

import cmlstats as cml

pytestmark = pytest.mark.filterwarnings("ignore")  # most fits here stop at their start


class Subclass(Logit):
    def predict(self, params, exog=None):
        return (self.exog if exog is None else exog) @ params


def gamma(y, xb, shape, t):
    return stats.gamma.logpdf(y, np.exp(shape), scale=t * np.exp(xb - shape))


OWN = {"logpdf": gamma, "mean": lambda xb, t: t * np.exp(xb), "equations": {"shape": "~ z"}}
LONG = {"case": "id", "alternative": "option"}
NESTS = {"low": [0, 1, 2], "high": [3, 4, 5, 6, 7]}
# A rule's terms take the place of {}. A model without {} is algebra, and skips rules about terms.
MODELS = {
    "Linear": (cml.Linear, "y ~ {}", {"scale": "~ z"}),
    "Tobit": (cml.Tobit, "hours ~ {}", {"left": "floor", "right": 9}),
    "Truncated": (cml.Truncated, "wage ~ {}", {"left": "floor"}),
    "Interval": (cml.Interval, "lo + hi ~ {}", {}),
    "Probit": (cml.Probit, "a ~ {}", {"offset": "floor"}),
    "Logit": (cml.Logit, "a ~ {}", {"offset": "floor"}),
    "Poisson": (cml.Poisson, "visits ~ {}", {"exposure": "t"}),
    "Heckman": (cml.Heckman, "y ~ {}", {"selection": "b ~ x + z"}),
    "BivariateProbit": (cml.BivariateProbit, ["b ~ z", "a ~ {}"], {}),
    "SUR": (cml.SUR, ["y ~ {}", "other ~ z"], {}),
    "SUR in algebra": (
        cml.SUR,
        ["y ~ c * x + d * (n / 1e6)^3", "other ~ c * z * on"],
        {"start": {"c": 0, "d": 0}},
    ),
    "NonlinearLS": (
        cml.NonlinearLS,
        "y ~ c * x + d * n^3 / 1e18 + e * on",
        {"start": dict.fromkeys("cde", 0)},
    ),
    "Frontier": (cml.Frontier, "output ~ {}", {}),
    "RandomEffects": (cml.RandomEffects, "y ~ {}", {"groups": "id", "offset": "floor"}),
    "ConditionalLogit": (cml.ConditionalLogit, "pick ~ {}", LONG),
    "NestedLogit": (cml.NestedLogit, "pick ~ {}", {**LONG, "nests": NESTS}),
    "MixedLogit": (cml.MixedLogit, "pick ~ {}", {**LONG, "random": ["1[Intercept]"]}),
    "RandomEffects with slopes": (
        cml.RandomEffects,
        "visits ~ {}",
        {"groups": "id", "re_formula": "~ z", "family": "poisson", "exposure": "t"},
    ),
    "ARCH": (cml.ARCH, "y ~ {}", {}),
    "IndexModel": (cml.IndexModel, "wage ~ {}", {**OWN, "columns": ["t"]}),
    "subclass": (Subclass, "a ~ {}", {}),
}
SERIES = {"ARCH"}  # their rows are in order, without gaps or weights, and they predict no others
CHOICES = {"ConditionalLogit", "NestedLogit", "MixedLogit"}  # they keep or drop whole cases
TERMS = "x + I(n ** 3 / 1e18) + on + g"
ROWS = 240


@cache
def sample():
    """Every number is exact in single precision, and the cube of `n` is too large for int64."""
    rng = np.random.default_rng(3)
    x, z, u, v = np.round(rng.normal(size=(4, ROWS)) * 256) / 256
    data = pd.DataFrame({"x": x, "z": z, "n": rng.integers(10**6, 3 * 10**6, ROWS) * 1.0})
    data["k"], data["j"] = rng.integers(0, 100, (2, ROWS)) * 1.0
    data["on"], data["g"] = rng.random(ROWS) < 0.5, rng.choice(list("pqr"), ROWS).astype(object)
    data["id"], data["w"] = np.arange(ROWS) % 30, 1.0 + np.arange(ROWS) % 3
    data["t"], data["floor"] = rng.integers(1, 5, ROWS) * 1.0, rng.integers(-2, 1, ROWS) / 4
    data["y"], data["other"] = 1 + x + u + data.id % 2, z + u / 2 + v
    data["a"], data["b"] = 1.0 * (data.y > 1.5), 1.0 * (data.other > -0.5)
    data["hours"], data["wage"] = np.maximum(data.y, data.floor), 3 + np.abs(data.y)
    data["lo"], data["hi"], data["output"] = data.y // 1, data.y // 1 + 1, x + u / 2 - 2 * abs(v)
    data["option"] = data.index // 30
    data["pick"] = 1.0 * (data.option == data.id % 8)
    return data.assign(visits=rng.poisson(data.t * np.exp(x / 3)) * 1.0)


class Case(NamedTuple):
    """The `given` frame and its terms must mean what the `plain` ones do."""

    given: Any
    plain: Any = None  # by default the sample
    terms: str | None = None
    plain_terms: str | None = None
    keywords: Any = None


def holes(data, *names):
    """A few gaps in each column, and the rows without any. Heckman keeps those where b is 0."""
    turn = np.where(data.b == 1, data.index % 30, np.inf)
    gaps = {name: data[name].mask(turn == k) for k, name in enumerate(names)}
    return data.assign(**gaps), data[turn >= len(names)]


def gappy(convert):
    def case(data):
        given = holes(data.astype({"on": object}), "x", "n", "z", "t", "floor", "on", "g")[0]
        return Case(convert(given), given)

    return case


def narrow(data):
    kinds = {"n": "uint32", "a": bool, "b": "int8", "visits": "uint8", "t": "int16", "id": "uint8"}
    return data.astype({**kinds, **dict.fromkeys(["x", "y", "floor", "hours"], "float32")})


def nullable(data):
    return data.convert_dtypes()


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def polars(data):
    return pytest.importorskip("polars").from_pandas(arrow(data))


def stata(data):
    data.astype({"n": "int32", "g": "category"}).to_stata(file := io.BytesIO(), write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue())).astype({"on": bool})


def integer_arithmetic(data):
    """An unsigned difference, and an interaction beyond int64."""
    given = data.astype({"k": "uint8", "j": "uint64"}).assign(big=data.n.astype("int64") * 10**7)
    plain = data.assign(gap=data.k - data.j, product=data.n**2 * 1e7)
    given = given.astype({"n": "int64"}).rename(columns={"k": "hh k"})
    return Case(given, plain, "I(`hh k` - j) + n:big", "gap + product")


def with_weights(data):
    """Absent, zero, and to be paired by label."""
    given, plain = holes(data.assign(w=data.w.mask(data.id == 3, 0)), "w")
    return Case(given, plain[plain.w > 0], keywords={"freq_weights": given.w[::-1]})


RULES = {
    "narrow types, repeated labels": lambda d: Case(narrow(d).set_axis(d.index // 3)),
    "objects": lambda d: Case(narrow(d).astype(object)),
    "categories": lambda d: Case(
        d.assign(g=pd.Categorical(d.g, list("opqrs")), id=d.id.astype("category"))
    ),
    "dict of integers": lambda d: Case(nullable(d).to_dict("list")),
    "Stata": lambda d: Case(stata(d)),
    "nullable with gaps": gappy(nullable),
    "Arrow with gaps": gappy(arrow),
    "Polars with gaps": gappy(polars),
    "gaps as empty text": lambda d: Case(holes(d, "g")[0].fillna(""), holes(d, "g")[1], TERMS),
    "gaps in a comparison or a mean": lambda d: Case(*holes(d, "k", "j"), "I(k > 50) + center(j)"),
    "gaps that hold a level": lambda d: Case(
        d.assign(x=d.x.mask(d.g == "p")), d[d.g != "p"], TERMS
    ),
    "gaps in weights": with_weights,
    "gaps from a subset": lambda d: Case(d, d[d.k > 20], keywords={"subset": d.k[::-1] > 20}),
    "gaps from a lag": lambda d: Case(d, d.assign(lag=d.k.shift()), "k.shift()", "lag"),
    "backticks and integer arithmetic": integer_arithmetic,
}
REFUSED = {
    "'x' (holds|must hold) numbers": lambda d: Case(
        d.assign(x=d.x.astype(str).str.replace(".", ","))
    ),
    "'x' .*holds dates": lambda d: Case(d.assign(x=pd.date_range("2000", periods=ROWS))),
    "'x' is infinite": lambda d: Case(d.assign(x=d.x.mask(d.index == 3, np.inf))),
    "2 columns called 'x'": lambda d: Case(pd.concat([d, d.x], axis=1)),
    "missing": lambda d: Case(holes(d, "x")[0], keywords={"missing": "raise"}),
    "only 0 and 1": lambda d: Case(d, keywords={"subset": d.a}),
    r"write \*\*": lambda d: Case(d, terms="I(k ^ 2)"),
    r"C\(group\)": lambda d: Case(d, terms="x + k | id"),
    "identifier": lambda d: Case(d.assign(g=d.index.map("p{}".format)), terms=TERMS),
}


def built(name, data, terms=None, keywords=None):
    kind, formula, own = MODELS[name]
    if terms and "{}" not in str(formula):
        pytest.skip("algebra has no terms")
    texts = [text.format(terms or TERMS) for text in np.atleast_1d(formula)]
    return kind.from_formula(texts if len(texts) > 1 else texts[0], data, **own, **keywords or {})


@cache
def case_of(rule):
    return {**RULES, **REFUSED}[rule](sample())


@cache
def of_sample(name, engine):
    return built(name, sample())


def crossed(rules):
    """Each model and each rule meets both engines."""
    cases = [
        (name, rule, ("patsy", "formulaic")[(i + j) % 2])
        for i, name in enumerate(MODELS)
        for j, rule in enumerate(rules)
    ]
    return pytest.mark.parametrize(("name", "rule", "engine"), cases, indirect=["engine"])


def test_no_model_is_left_out():
    public = (getattr(cml, name) for name in cml.__all__)
    kinds = {k for k in public if isinstance(k, type) and hasattr(k, "from_formula")}
    left_out = kinds - {kind for kind, _, _ in MODELS.values()}
    assert left_out == {cml.ConstrainedLikelihoodModel, cml.GARCH, cml.EGARCH, cml.MinimumDistance}


@crossed(RULES)
def test_rule(name, rule, engine):
    case = case_of(rule)
    if name in SERIES and "gaps" in rule:
        pytest.skip("a series has no gaps")
    if name in CHOICES and rule in ("gaps that hold a level", "gaps from a subset"):
        pytest.skip("no case would be whole")
    if name in CHOICES and case.plain is not None:
        case = case._replace(plain=case.plain[case.plain.groupby("id").id.transform("size") == 8])
    model = built(name, case.given, case.terms, case.keywords)
    keywords = {k: v for k, v in (case.keywords or {}).items() if k != "subset"}
    if case.plain is None:
        expected = of_sample(name, engine)
    else:
        expected = built(name, case.plain, case.plain_terms or case.terms, keywords)
    res = model.fit(maxiter=0, cov_type="none")
    close(res.llf, expected.loglike(np.asarray(res.params)), 1e-9)
    if name not in SERIES:
        close(
            np.asarray(res.predict(case.given))[model._fitted_rows().kept],
            res.predict(),
            1e-9,
            1e-12,
        )


@crossed(REFUSED)
def test_refusal(name, rule, engine):
    case = case_of(rule)
    with pytest.raises(cml.DataError, match=rule):
        built(name, case.given, case.terms, case.keywords)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in SERIES])
def test_new_rows_are_read_as_the_fitted_ones(name):
    data = sample()
    res = built(name, data, keywords={"weights": "w"}).fit(maxiter=0)
    some = data[data.id > 20 if name in CHOICES else data.k > 60][::-1]
    close(res.predict(narrow(some)), res.predict().loc[some.index], 1e-9)
    averages = [res.get_prediction(rows, average=True).predicted for rows in (data, None)]
    close(*averages, 1e-9)
    with pytest.raises(cml.DataError, match="column 'w'.*agg_weights="):
        res.get_prediction(data.drop(columns="w"), average=True)
    for argument, column in MODELS[name][2].items():
        if column in ("t", "floor"):
            with pytest.raises(cml.DataError, match=f"column '{column}'.*{argument}="):
                res.predict(data.drop(columns=column))
            close(res.predict(data.drop(columns=column), **{argument: data[column]}), res.predict())
    res = built(name, data, "x + I(k - k.mean())").fit(maxiter=0, cov_type="none")
    with pytest.raises(cml.DataError, match="looks across rows"):
        res.predict(some)
