"""One problem of the suite, and the list of them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

FREE, POSITIVE, SHARE, CORRELATION = (None, None), (0, None), (0, 1), (-1, 1)
CASES = {}


@dataclass
class Case:
    """`exact` is a noisy likelihood without its noise.

    `constraints` are in SciPy's form or ours. Where a peer cannot take them, `plain` states the
    same model with bounds alone.
    """

    loglike: Callable
    start: list
    bounds: list | None = None
    constraints: list = field(default_factory=list)
    exact: Callable | None = None
    plain: "Case | None" = None


def case(function):
    CASES[function.__name__] = function
    return function


def build(name, seed):
    return CASES[name](np.random.default_rng([seed, zlib.crc32(name.encode())]))


def design(rng, rows, columns):
    return np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])


def normal(residual, sigma):
    return -0.5 * (residual / sigma) ** 2 - np.log(sigma) - 0.5 * np.log(2 * np.pi)
