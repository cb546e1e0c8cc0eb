"""The most that can be asked for. docs/failures.md lists the same figures."""

from __future__ import annotations

import math
from collections.abc import Sized
from numbers import Integral
from typing import Any

from cmlstats._errors import InputError, describe

MOST_REPLICATES = 10_000_000  # also the draws of a simulated p-value
MOST_STARTS = 100_000
MOST_JOBS = 512
MOST_NODES = 1_000
MOST_DRAWS = 2**18  # of a simulated likelihood
MOST_TASTES = 10  # random coefficients: each doubles the fewest draws
MOST_NESTS = 200
MOST_EFFECTS = 3  # of a group, where they are integrated out by quadrature
MOST_LAGS = 1_000  # that a model has coefficients for
LONGEST_LAG = 100_000
MOST_FORECASTS = 100_000  # periods ahead
MOST_SIMULATED = 1_000_000  # periods of a path
MOST_PATHS = 10_000_000
MOST_POINTS = 10_000  # of a profile
MOST_VALUES = 100_000  # that are asked about: settings of margins, counts, shocks, quantities
MOST_PARAMETERS = 10_000
MOST_CONSTRAINTS = 100_000
MOST_RESTRICTIONS = 10_000  # in a joint test
MOST_EXACT_INEQUALITIES = 20
MOST_LEVELS = 5_000
MOST_CHARACTERS = 100_000
MOST_NESTING = 50
MOST_NUMBERS = 50_000_000  # in one array whose sides were asked for: 400 MB


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Validate a whole number. It needs no `most` if it only caps work, as `maxiter` does."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(describe(name, f"must be a whole number, at least {least}", value))
    check_size(name, int(value), most)
    return int(value)


def check_size(name: str, size: float, most: float, error: type[InputError] = InputError) -> None:
    if size > most:
        raise error(describe(name, f"must be at most {most:,}", size))


def check_product(name: str, *sides: int) -> None:
    """Refuse an array that is too large, though each of its sides is allowed."""
    if math.prod(map(int, sides)) > MOST_NUMBERS:
        received = " times ".join(f"{side:,}" for side in sides)
        raise InputError(f"{name} must be at most {MOST_NUMBERS:,}; received {received}.")


def check_length(name: str, values: Any, most: int) -> None:
    """Count before any copy is made: a range or a broadcast array may be huge and cost nothing."""
    if isinstance(values, range):
        size = -((values.start - values.stop) // values.step)  # len() overflows
    elif isinstance(shape := getattr(values, "shape", None), tuple):
        size = math.prod(shape)
    else:
        size = len(values) if isinstance(values, Sized) else 1
    if size > most:
        raise InputError(describe(name, f"must have a length of at most {most:,}", size))


def check_nesting(name: str, depth: int) -> None:
    if depth > MOST_NESTING:
        raise InputError(
            f"{name} must be nested at most {MOST_NESTING} levels deep; received more, or a "
            "container that holds itself."
        )
