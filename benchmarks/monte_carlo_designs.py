"""The constraints, the truths and the models of the Monte Carlo study.

Coefficients are measured in standard errors: in every model the regressors are built so that the
unconstrained estimates have about the design's covariance, which has ones on its diagonal.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import cmlstats as cml

ROWS = {"linear": 200, "logit": 1000, "tobit": 400}
# The standard error of a coefficient whose regressor has length 1, near zero.
SPREAD = {"linear": 1.0, "logit": 2.0, "tobit": 1.06}
SPACINGS = {"vertex": 0.0, "near": 0.5, "far": 3.0}


class Design(NamedTuple):
    """The truth is `vertex`, moved along `inward` by a spacing."""

    constraints: list
    target: dict
    vertex: list
    inward: list
    correlation: float = 0.0

    @property
    def names(self):
        return [f"b{j}" for j in range(len(self.vertex))]

    @property
    def cov(self):
        return np.eye(len(self.vertex)) * (1 - self.correlation) + self.correlation

    @property
    def expression(self):
        return " + ".join(f"{weight} * {name}" for name, weight in self.target.items())

    def truth(self, place):
        return np.add(self.vertex, SPACINGS[place] * np.array(self.inward, float))

    def weights(self):
        return np.array([self.target.get(name, 0) for name in self.names], float)


def signs(count, target, correlation=0.0):
    rows = [f"b{j} >= 0" for j in range(count)]
    return Design(rows, target, [0] * count, [1] * count, correlation)


def order(count, target):
    rows = [f"b{j} <= b{j + 1}" for j in range(count - 1)]
    return Design(rows, target, [0] * count, list(np.arange(count) - (count - 1) / 2))


DESIGNS = {
    "2 signs, correlation -0.9; one": signs(2, {"b0": 1}, -0.9),
    "8 signs; their sum": signs(8, {f"b{j}": 1 for j in range(8)}),
    "10 signs, correlation 0.5; one": signs(10, {"b0": 1}, 0.5),
    "Order of 5; last less first": order(5, {"b4": 1, "b0": -1}),
    "Order of 11; the first": order(11, {"b0": 1}),
    "Tree of 6; a contrast": Design(
        [f"b0 <= b{j}" for j in range(1, 6)], {"b1": 1, "b0": -1}, [0] * 6, [0] + [1] * 5
    ),
    "Umbrella of 7; the peak": Design(
        ["b0 <= b1 <= b2 <= b3", "b3 >= b4 >= b5 >= b6"],
        {"b3": 1},
        [0] * 7,
        [-2, -1, 0, 1, 0, -1, -2],
    ),
    "Simplex of 4; one share": Design(
        [cml.simplex(["b0", "b1", "b2", "b3"], 12)], {"b0": 1}, [0, 0, 0, 12], [1, 1, 1, -3]
    ),
    "Half a disc of radius 6; a sum": Design(
        ["b0^2 + b1^2 <= 36", "b1 >= 0"], {"b0": 1, "b1": 1}, [6, 0], [-1.5, 1]
    ),
}


@cache
def regressors(model, size, correlation, rows=None):
    rows = rows or ROWS[model]
    drawn = np.random.default_rng(0).standard_normal((rows, size))
    basis = np.linalg.qr(drawn - drawn.mean(axis=0))[0]
    precision = np.linalg.inv(np.eye(size) * (1 - correlation) + correlation)
    x = SPREAD[model] * basis @ np.linalg.cholesky(precision).T
    return pd.DataFrame(x, columns=[f"b{j}" for j in range(size)]).assign(const=1.0)


def normal_mean(design, truth, rng, **keywords):
    """One observation of a normal vector with a known covariance."""
    seen, precision = rng.multivariate_normal(truth, design.cov), np.linalg.inv(design.cov)
    return cml.maximize(
        lambda b: -(b - seen) @ precision @ (b - seen) / 2,
        pd.Series(truth, design.names),
        grad=lambda b: precision @ (seen - b),
        hess=lambda b: -precision,
        **keywords,
    )


def sample(model, design, truth, rng, twist=None):
    """A fit to one sample. `twist` is "HC1", "weights", "n = 30" or "n = 30, use_t"."""
    keywords = {"constraints": design.constraints}
    if model == "normal limit":
        return normal_mean(design, truth, rng, **keywords)
    rows = {"HC1": 1000, "weights": 1000, "n = 30": 30, "n = 30, use_t": 30}.get(twist)
    x = regressors(model, len(truth), design.correlation, rows)
    index = x.to_numpy()[:, :-1] @ truth
    if model == "logit":
        y = pd.Series(1.0 * (rng.random(len(x)) < special.expit(index)))
        return cml.constrain(sm.Logit(y, x)).fit(**keywords)
    errors = rng.standard_normal(len(x))
    if model == "tobit":
        return cml.Tobit(pd.Series(np.maximum(0.5 + index + errors, 0)), x).fit(**keywords)
    weights = 2000 * rng.lognormal(0, 0.75, len(x)) if twist == "weights" else None
    if twist == "HC1":
        errors *= np.sqrt(0.5 + 0.5 * (x["b0"] / x["b0"].std()) ** 2)
        keywords["cov_type"] = "HC1"
    linear = cml.Linear(pd.Series(index + errors), x, weights=weights)
    return linear.fit(use_t=twist == "n = 30, use_t", **keywords)


def garch_sample(alphas, beta, rng, rows=2000):
    """A fit of the true GARCH model, whose long-run variance is 1."""
    omega, burn = 1 - sum(alphas) - beta, 200
    squares, variance, series = [1.0] * len(alphas), 1.0, []
    for shock in rng.standard_normal(rows + burn).tolist():
        news = sum(alpha * square for alpha, square in zip(alphas, squares, strict=True))
        variance = omega + news + beta * variance
        series.append(shock * variance**0.5)
        squares = [series[-1] ** 2, *squares[:-1]]
    return cml.ARCH(np.array(series[burn:]), arch=len(alphas), garch=int(beta > 0)).fit()
