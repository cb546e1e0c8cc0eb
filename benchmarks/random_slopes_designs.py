"""The samples of random_slopes.py."""

import numpy as np
import pandas as pd

import cmlstats as cml

COEFFICIENTS = {"Intercept": 0.5, "x": 0.4, "w": -0.3}
# The standard deviations of the intercept and the slope, and their correlation.
TRUTHS = {
    "zero": (0.8, 0.0, np.nan),
    "small": (0.8, 0.2, 0.3),
    "large": (0.8, 0.8, 0.3),
    "correlation 1": (0.8, 0.4, 1.0),
}


def sample(truth, family, n_groups, seed):
    rng, (first, second, correlation) = np.random.default_rng(seed), truth
    g = np.repeat(np.arange(n_groups), rng.integers(3, 10, n_groups))
    (a, b, level, w), rho = rng.normal(size=(4, n_groups))[:, g], np.nan_to_num(correlation)
    x, error = 0.4 * level + 0.9 * rng.normal(size=len(g)), rng.normal(size=len(g))
    index = np.array([*COEFFICIENTS.values()]) @ [np.ones(len(g)), x, w]
    index += first * a + second * (rho * a + np.sqrt(1 - rho**2) * b) * x
    y = {
        "normal": lambda: index + error,
        "tobit": lambda: np.maximum(index + error, 0),
        "probit": lambda: 1 * (index + error > 0),
        "logit": lambda: 1 * (index + rng.logistic(size=len(g)) > 0),
        "poisson": lambda: rng.poisson(np.exp(index)),
    }[family]()
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g})


def model_of(data, family="normal", formula="y ~ x + w"):
    return cml.RandomEffects.from_formula(
        formula, data, groups="g", re_formula="~ x", family=family
    )
