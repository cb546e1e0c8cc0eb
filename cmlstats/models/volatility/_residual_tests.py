"""Tests of whether standardised residuals are independent draws from the assumed distribution."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import InputError, describe
from cmlstats._limits import check_product
from cmlstats._types import Array
from cmlstats.models.volatility._likelihood import ARCHLikelihood
from cmlstats.results.tables._residual_tests import ResidualTests

_SIGN_BIASES = ("Sign bias", "Negative size bias", "Positive size bias")
_SMALLEST = 1e-15  # a tail's probability, beyond which 1 less it is rounding


def residual_tests(
    likelihood: ARCHLikelihood,
    params: Array,
    residuals: pd.Series,
    lags: int,
    fitted: int,
    title: str,
) -> ResidualTests:
    """`fitted` counts the ARMA coefficients that were estimated on these rows."""
    z, distribution, shape = (
        residuals.to_numpy(),
        likelihood.distribution,
        likelihood.split(params)[2],
    )
    if not lags < len(z) // 2 - 1:
        raise InputError(describe("lags", f"must be below half of the {len(z)} rows", lags))
    check_product("lags times rows", lags, len(z))
    correlations = pd.DataFrame(
        {"residuals": autocorrelations(z, lags), "squares": autocorrelations(z * z, lags)},
        pd.RangeIndex(1, lags + 1, name="lag"),
    )
    box = len(z) * (len(z) + 2) * (1 / (len(z) - np.arange(1, lags + 1))) @ correlations.values**2
    rows = {
        "Ljung-Box, residuals": (box[0], lags - fitted),
        "Ljung-Box, squares": (box[1], lags),
        "Remaining ARCH": (_engle(z * z, lags), lags),
        **_sign_biases(z, likelihood.recursion(params).e),
        "Normality": (_jarque_bera(z), 2),
    }
    if distribution.shapes:
        scores = special.ndtri(np.clip(distribution.cdf(z, shape), _SMALLEST, 1 - _SMALLEST))
        rows["Error distribution"] = (_jarque_bera(scores), 2)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df"])
    table["df"] = table["df"].clip(lower=0)
    table["pvalue"] = special.chdtrc(table["df"].where(table["df"] > 0), table["statistic"])
    expected = distribution.quantile((np.arange(len(z)) + 0.5) / len(z), shape)
    return ResidualTests(
        table.rename_axis("test"), residuals, correlations, expected, title, distribution.title
    )


def autocorrelations(values: Array, lags: int) -> Array:
    values = values - values.mean()
    return np.array([values[k:] @ values[:-k] for k in range(1, lags + 1)]) / (values @ values)


def _regression(response: Array, columns: Array) -> tuple[float, Array]:
    """n R^2, and the squared t statistics of the slopes. An intercept is added."""
    response, columns = response - response.mean(), columns - columns.mean(axis=0)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    inverse = np.linalg.pinv(columns.T @ columns, hermitian=True)
    slopes = inverse @ (columns.T @ response)
    left = np.sum((response - columns @ slopes) ** 2)
    variances = inverse.diagonal() * left / (len(response) - len(slopes) - 1)
    squares = slopes**2 / np.where(variances > 0, variances, np.nan)
    return len(response) * (1 - left / (response @ response)), squares


def _engle(squares: Array, lags: int) -> float:
    lagged = np.column_stack([squares[lags - k : -k] for k in range(1, lags + 1)])
    return _regression(squares[lags:], lagged)[0]


def _sign_biases(z: Array, e: Array) -> dict[str, tuple[float, int]]:
    """Engle and Ng's: does the last error's sign, or its size on either side, predict z^2?"""
    negative = e[:-1] < 0
    columns = np.column_stack([negative, negative * e[:-1], ~negative * e[:-1]])
    joint, each = _regression(z[1:] ** 2, columns)
    rows = {name: (value, 1) for name, value in zip(_SIGN_BIASES, each, strict=True)}
    return {**rows, "Joint sign bias": (joint, 3)}


def _jarque_bera(values: Array) -> float:
    z = (values - values.mean()) / values.std()
    return float(len(z) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4))
