"""The formula terms that may have a shape, as stateful transforms of both engines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from cmlstats._errors import DataError, InputError, describe
from cmlstats._limits import MOST_PARAMETERS, check_count
from cmlstats._types import Array
from cmlstats.problem._parameters import as_finite
from cmlstats.problem.constraints._shapes import CURVATURES, DIRECTIONS

_DEFAULT_DF = 9  # with 6, the bias at a kink took a band's coverage down to 91%
_HIGHEST_DEGREE = 5


def read_shape(shape: Any) -> tuple[str, ...]:
    """Its words, with the direction first."""
    listed = shape if isinstance(shape, list | tuple) else [] if shape is None else [shape]
    words = " ".join(map(str, listed)).lower().replace(",", " ").split()
    words = [word for word in words if word not in ("and", "none")]
    if not set(words) <= {*DIRECTIONS, *CURVATURES}:
        rule = "must be 'increasing', 'decreasing', 'convex', 'concave', or two of those together"
        raise InputError(describe("shape", rule, shape))
    for opposites in (DIRECTIONS, CURVATURES):
        if set(opposites) <= set(words):
            raise InputError(describe("shape", f"cannot be both {' and '.join(opposites)}", shape))
    return tuple(word for word in (*DIRECTIONS, *CURVATURES) if word in words)


@dataclass(frozen=True, eq=False)
class Basis:
    """B-splines without the first, which the intercept stands for. Saved fits hold the fields."""

    shape: tuple[str, ...]
    degree: int
    knots: Array  # with the boundary ones

    @classmethod
    def learnt(
        cls,
        ends: tuple[float, float],
        quantiles: Callable[[Array, Array], Array],
        shape: Any = None,
        df: Any = None,
        knots: Any = None,
        degree: Any = None,
        bounds: Any = None,
    ) -> Basis:
        """`ends` are the data's, and `quantiles(levels, bounds)` are of the data in the bounds."""
        shape = read_shape(shape)
        if degree is None:
            degree = 2 if shape and set(shape) <= set(DIRECTIONS) else 3
        check_count("degree", degree, 1, _HIGHEST_DEGREE)
        if not np.isfinite(ends).all() or ends[0] == ends[1]:
            raise DataError("spline() needs finite values that are not all the same.")
        given, bounds = bounds, np.array(ends) if bounds is None else as_finite(bounds, "bounds")
        if bounds.shape != (2,) or not max(bounds[0], ends[0]) < min(bounds[1], ends[1]):
            rule = f"must be a low and a high value that overlap the data, {_span(ends)}"
            raise InputError(describe("bounds", rule, given))
        if knots is None:
            count = (
                check_count("df", _DEFAULT_DF if df is None else df, degree, MOST_PARAMETERS)
                - degree
            )
            inner = quantiles(np.linspace(0, 1, count + 2)[1:-1], bounds)
        else:
            inner = np.sort(np.ravel(as_finite(knots, "knots")))
            inside = max(bounds[0], ends[0]), min(bounds[1], ends[1])
            if (np.diff([inside[0], *inner, inside[1]]) <= 0).any():
                rule = f"must differ, and lie inside the data and the bounds, {_span(inside)}"
                raise InputError(describe("knots", rule, knots))
            if df is not None and df != len(inner) + degree:
                rule = f"must be {len(inner) + degree} with these knots and this degree"
                raise InputError(describe("df", rule, df))
        return cls(shape, int(degree), np.array([bounds[0], *inner, bounds[1]]))

    @property
    def size(self) -> int:
        return len(self.knots) + self.degree - 2

    @property
    def _padded(self) -> Array:
        return np.pad(self.knots, self.degree, "edge")

    @property
    def positions(self) -> Array:
        """Greville's abscissae: the curve is straight when its coefficients are in line on them."""
        return np.convolve(self._padded[1:-1], np.ones(self.degree) / self.degree, "valid")

    def __call__(self, values: Any, *arguments: Any, **keywords: Any) -> Array:
        """The arguments have been learnt already."""
        x = as_one_column(values)
        splines = BSpline(self._padded, np.eye(self.size + 1)[:, 1:], self.degree)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        columns, beyond = splines(inside), np.flatnonzero(x != inside)
        columns[beyond] += (x - inside)[beyond, None] * splines(inside[beyond], 1)
        return columns


def _span(ends: Sequence[float]) -> str:
    return f"from {ends[0]:.10g} to {ends[1]:.10g}"


def as_one_column(values: Any) -> Array:
    column = pd.Series(np.ravel(values) if np.ndim(values) != 1 else values)
    if np.size(values) != np.shape(values)[0] or column.dtype.kind not in "iuf":
        raise DataError(
            "spline() needs one column of numbers. For a factor, use ordered(); for dates, first "
            "make numbers of them."
        )
    return column.to_numpy(float, na_value=np.nan)


def are_distinct(inner: Array, bounds: Array) -> bool:
    return bool((np.diff([bounds[0], *inner, bounds[1]]) > 0).all())


def _quantiles(x: Array, levels: Array, bounds: Array) -> Array:
    """Where many rows share a value, they are those of the distinct values."""
    x = x[(x >= bounds[0]) & (x <= bounds[1])]
    _require_distinct(distinct := np.unique(x), len(levels) + 2)
    found = np.quantile(x, levels)
    return found if are_distinct(found, distinct[[0, -1]]) else np.quantile(distinct, levels)


def _require_distinct(distinct: Array, least: int) -> None:
    if len(distinct) < least:
        raise DataError(
            f"spline() has too few distinct values for its df: there are {len(distinct)}, and df "
            "must be less than that. Lower df, or use ordered()."
        )


def _spline_state(values: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    x = as_one_column(values)
    if not len(x := x[~np.isnan(x)]):
        raise DataError("spline() has no values: all are missing.")
    basis = Basis.learnt((x.min(), x.max()), partial(_quantiles, x), *arguments, **keywords)
    _require_distinct(np.unique(x), basis.size + 1)
    return dict(vars(basis))


def spline(
    x: ArrayLike,
    shape: str | None = None,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int | None = None,
    bounds: tuple[float, float] | None = None,
    **engine: Any,
) -> Array:
    """A formula's term for a smooth curve, which brings the constraints of its shape.

    Our models' formulas know it by name. Import it to use it in a formula of statsmodels.

    Parameters
    ----------
    x : array_like
    shape : str, optional
        ``"increasing"``, ``"decreasing"``, ``"convex"``, ``"concave"``, or a direction with a
        curvature, such as ``"increasing concave"``.
    df : int, optional
        The number of coefficients, which is 9 unless `knots` are given. The curve is zero at its
        lower bound, so the formula needs an intercept.
    knots : array_like, optional
        The inner knots. By default they are quantiles of `x` in the complete rows, whatever their
        weights. If those tie, they are quantiles of its distinct values.
    degree : int, optional
        From 1 to 5. By default it is 2 for a direction alone, and otherwise 3. With a higher one,
        the constraints also rule out some curves that have the shape.
    bounds : (float, float), optional
        The boundary knots, by default the ends of `x`. Beyond them the curve is straight.

    Notes
    -----
    The parameters are named without the options, as in ``spline(age)[0]``. In a further equation
    the term is ``scale[spline(age)]``, which is also its name in `chibarsq`.

    A formula in which the shape would not hold is refused: one that multiplies the term by a
    number, puts it inside another function, or uses its variable in another term too. ``MNLogit``
    takes no shape, since each of its columns has several coefficients. In the `variance` of an ARCH
    model, pass ``positive=False`` if the curve may fall.

    Examples
    --------
    >>> import cmlstats as cml
    >>> formula = "lwage ~ spline(exper, shape='increasing concave', df=4)"
    >>> res = cml.Linear.from_formula(formula, cml.datasets.mroz()).fit()
    >>> res.predict({"exper": [0, 10, 20, 30]}).round(2).tolist()
    [0.44, 1.25, 1.29, 1.33]
    """
    state = _state_of("spline", engine)
    if not state:
        state.update(_spline_state(x, shape, df, knots, degree, bounds))
    return Basis(**state)(x)


def ordered(x: ArrayLike, shape: str | None = None, **engine: Any) -> pd.Series:
    """A formula's term for a factor whose levels have an order, and whose effects have a shape.

    Our models' formulas know it by name. Import it to use it in a formula of statsmodels.

    Parameters
    ----------
    x : array_like
        Numbers, or an ordered categorical.
    shape : str, optional
        As in :func:`spline`. For a curvature, levels that are not numbers count as evenly spaced.

    Examples
    --------
    >>> import cmlstats as cml
    >>> data = {"y": [1, 2, 5, 4, 3, 2], "dose": [0, 0, 1, 1, 2, 2]}
    >>> res = cml.Linear.from_formula("y ~ ordered(dose, shape='increasing')", data).fit()
    >>> res.predict({"dose": [0, 1, 2]}).round(6).tolist()
    [1.5, 3.5, 3.5]
    """
    state, column = _state_of("ordered", engine), pd.Series(x)
    state["shape"] = read_shape(shape)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        state.setdefault("categories", column.cat.categories)  # with those that no row has
        return column
    column = column.astype(object).infer_objects()
    if column.dtype.kind not in "biuf":
        name = column.name if isinstance(column.name, str) else "x"
        raise DataError(
            f"ordered() cannot tell the order of the levels of {name!r}. State it, as in "
            f"pd.Categorical(data[{name!r}], ['low', 'middle', 'high'], ordered=True)."
        )
    levels = pd.Index(column.dropna().unique()).sort_values()
    if column.dtype.kind == "f" and (levels % 1 == 0).all():  # gaps make floats of whole numbers
        levels = levels.astype(np.int64)
    return column.astype(pd.CategoricalDtype(levels, ordered=True))


def _state_of(name: str, engine: dict[str, Any]) -> dict[str, Any]:
    """formulaic passes what a call has learnt, and more that we do not need, as keywords."""
    for keyword in set(engine) - {"_state", "_context", "_metadata", "_spec"}:
        raise InputError(f"{name}() has no keyword {keyword!r}.")
    if "_state" not in engine:
        raise InputError(f"{name}() works only as a term of a formula, under that bare name.")
    return engine["_state"]


class _ForPatsy:
    """Its attributes are the state, as they are in patsy's own transforms."""

    __slots__ = ("__dict__", "_function")

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def transform(self, *arguments: Any, **keywords: Any) -> Any:
        return self._function(*arguments, **keywords, _state=vars(self))

    memorize_chunk = transform

    def memorize_finish(self) -> None:
        pass


SHAPE_TERMS: dict[str, Any] = {"spline": spline, "ordered": ordered}
for _term in SHAPE_TERMS.values():
    _term.__is_stateful_transform__ = True
    _term.get_required_variables = lambda *arguments, **keywords: ()
    _term.__patsy_stateful_transform__ = partial(_ForPatsy, _term)
