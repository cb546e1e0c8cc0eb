"""How a model takes in its data: arrays or a formula, with all rows kept in step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from cmlstats._errors import (
    DataError,
    InputError,
    ShapeError,
    choose,
    describe,
    suggestion,
    warn_of_settings,
)
from cmlstats._types import Array, Data, Missing, NewData
from cmlstats.data._across_rows import refuse_across_rows
from cmlstats.data._copies import copy_input
from cmlstats.data._design import Design
from cmlstats.data._factors import used_columns
from cmlstats.data._formula import caller_scope, names_in, parsed, refuse_foreign_syntax
from cmlstats.data._frames import (
    as_frame,
    as_numbers,
    as_pandas,
    constant_columns,
    is_missing,
    name_plain_columns,
    refuse_non_finite,
    take,
)
from cmlstats.data._new_rows import NewRows, read_new_rows
from cmlstats.data._row_data import RowData
from cmlstats.data._rows import Rows, aligned
from cmlstats.data._shaped import refuse_lost_shapes
from cmlstats.data._source import MAIN, Source, ToleratedGaps, read, response_key, variables
from cmlstats.data._spec import BuiltFromSpec, ModelSpec, refuse_formula
from cmlstats.data._weights import checked_weights
from cmlstats.model._store import IN_MEMORY, FormulaCall, Store
from cmlstats.model._terms import Terms
from cmlstats.problem._problem import product
from cmlstats.problem.partitioned._partitions import is_dask

WEIGHTS = ("freq_weights", "weights")
# A subclass may keep any other keyword as an attribute, where these would do nothing.
_FOR_FIT = ("constraints", "bounds", "fixed", "define", "cov_type", "cov_kwds")
_MISSPELT_WEIGHTS = (
    "weight",
    "freq_weight",
    "fweights",
    "pweights",
    "sample_weight",
    "sample_weights",
)


class ModelWithData(GenericLikelihoodModel, metaclass=BuiltFromSpec):
    _row_arguments: ClassVar[tuple[str, ...]] = ("offset", "exposure")
    _formula_arguments: ClassVar[tuple[str, ...]] = ()
    _tolerated_gaps: ClassVar[ToleratedGaps | None] = None
    _dropped_together: ClassVar[str | None] = None  # the argument that labels such rows
    _store: Store = IN_MEMORY
    freq_weights: Array | None
    weights: Array | None
    _spec: ModelSpec

    @property
    def _source(self) -> Source | None:
        return self._spec.source

    @classmethod
    def _takes_formula(cls, argument: str) -> bool:
        """Whether the argument is the design of a further equation."""
        return argument in cls._formula_arguments

    @classmethod
    def _takes_response(cls, argument: str) -> bool:
        """Whether that equation's formula may have a left side."""
        return False

    @classmethod
    def _from_tables(cls, tables: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, from the formulas' tables and the row-wise arguments."""
        return tables

    @classmethod
    def _takes_rows(cls, argument: str) -> bool:
        """Whether it has a value for each row, and so may name a column."""
        return argument in (*WEIGHTS, *cls._row_arguments) or cls._takes_formula(argument)

    def __init__(
        self,
        endog: ArrayLike | None = None,
        exog: NewData | None = None,
        loglike: Callable[..., Any] | None = None,
        score: Callable[..., Any] | None = None,
        hessian: Callable[..., Any] | None = None,
        missing: Missing = "none",
        extra_params_names: list[str] | None = None,
        *,
        freq_weights: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        **kwds: Any,
    ) -> None:
        refuse_formula(type(self), endog)
        if endog is None:
            raise InputError("endog is needed. For a likelihood without data, use maximize().")
        hasconst = kwds.pop("hasconst", None)
        for name in set(kwds) & {*_FOR_FIT, *_MISSPELT_WEIGHTS}:
            advice = "Pass it to fit()." if name in _FOR_FIT else suggestion(name, WEIGHTS)
            raise InputError(f"{type(self).__name__} has no keyword {name!r}. {advice}")
        warn_of_settings(type(self), kwds)
        if isinstance(extra_params_names, str):
            extra_params_names = [extra_params_names]
        given = {"freq_weights": freq_weights, "weights": weights, **kwds}
        if getattr(endog, "dtype", None) == np.dtype(object) and hasattr(endog, "index"):
            endog = as_numbers(endog, "endog")
        endog, exog, given = self._paired_rows(endog, exog, given, missing)
        for name in WEIGHTS:
            setattr(self, name, checked_weights(given.pop(name), name, len(endog)))
        # statsmodels' search for a constant, and its rank, each cost as much as a large fit.
        super().__init__(endog, exog, loglike, score, hessian, hasconst=False)
        name_plain_columns(self.data)
        self.data.missing_row_idx = self._dropped.tolist()
        self._find_constant(hasconst)
        for name, value in given.items():
            setattr(self, name, np.asarray(value) if self._has_rows(value) else value)
        self._init_keys = [*given, *WEIGHTS]
        if extra_params_names is not None:
            self._set_extra_params_names(list(extra_params_names))

    def _has_rows(self, value: Any) -> bool:
        return np.shape(value)[:1] == (len(self.endog),) if hasattr(value, "shape") else False

    def _paired_rows(
        self, endog: Any, exog: Any, given: dict[str, Any], missing: str
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Line up all arguments with the response, and drop incomplete rows if asked."""
        missing = choose("missing", missing, ("none", "drop", "raise"))
        endog = as_pandas(endog) if hasattr(endog, "shape") else np.asarray(endog)
        if not np.ndim(endog) or not len(endog):
            raise DataError(describe("endog", "must have at least one row", endog))
        exog = None if exog is None else as_numbers(exog, "exog")
        if exog is not None and (np.ndim(exog) not in (1, 2) or len(exog) != len(endog)):
            raise ShapeError(describe("exog", f"must have {len(endog)} rows", np.shape(exog)))
        self._index = getattr(endog, "index", getattr(exog, "index", None))
        arrays = {"endog": endog, "exog": aligned(exog, self._index, "exog")}
        for name, value in given.items():
            declared = self._takes_rows(name)
            if declared and isinstance(value, list | tuple | range):
                value = np.asarray(value, dtype=object if None in value else None)
            if hasattr(value, "shape") and len(value.shape):
                value = aligned(value, self._index, name) if declared else as_pandas(value)
                if len(value) == len(endog):
                    arrays[name] = aligned(value, self._index, name)
        incomplete = np.zeros(len(endog), dtype=bool)
        for name, value in arrays.items() if missing != "none" else ():
            if value is not None:
                incomplete |= is_missing(value)
                if missing == "raise" and incomplete.any():
                    raise DataError(f"{name} is missing in row {incomplete.argmax()}.")
        self._n_given, self._dropped = len(endog), np.flatnonzero(incomplete)
        if incomplete.all():
            raise DataError("No row is left to fit: every one has a missing value.")
        if incomplete.any():
            kept = np.flatnonzero(~incomplete)
            arrays = {k: v if v is None else take(v, kept) for k, v in arrays.items()}
        if exog is not None:
            refuse_non_finite(arrays["exog"], "exog")
        return arrays.pop("endog"), arrays.pop("exog"), {**given, **arrays}

    def initialize(self) -> None:
        """Set the degrees of freedom; a fit corrects them for its constraints."""
        columns = np.nan if self.exog is None else self.exog.shape[1]
        self.df_model, self.df_resid = float(columns), len(self.endog) - float(columns)

    def _find_constant(self, hasconst: bool | None) -> None:
        exog = self.exog
        if exog is None or hasconst is False or not exog.size:
            return
        found = constant_columns(exog)
        if not found and hasconst is None:  # a full set of dummies holds a constant too
            sample = exog[:: max(1, len(exog) // 2000)]
            sample = sample / np.maximum(np.abs(sample).max(axis=0), 1e-300)
            fitted = sample @ np.linalg.lstsq(sample, np.ones(len(sample)), rcond=None)[0]
            hasconst = len(sample) > exog.shape[1] and np.allclose(fitted, 1, rtol=1e-9, atol=0)
        self.data.const_idx = found[0] if found else None
        self.k_constant = self.data.k_constant = int(bool(found or hasconst))
        self.df_model -= self.k_constant

    def _set_extra_params_names(self, extra_params_names: list[str]) -> None:
        """Name the parameters after the regressors. Calling it again changes nothing."""
        known = list(self.exog_names or [])
        if extra_params_names and known[-len(extra_params_names) :] != list(extra_params_names):
            self.data.xnames = known + list(extra_params_names)
            self.k_extra = getattr(self, "k_extra", 0) + len(extra_params_names)
            self.df_resid -= len(extra_params_names)
        self.nparams = len(self.exog_names or [])

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: ArrayLike | slice | None = None,
        drop_cols: list[str] | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            In patsy's or formulaic's language. It is Python code, so it must come from you.
        data : DataFrame
            pandas or Polars, or a dict of columns. A Dask DataFrame stays in its partitions,
            and may be larger than memory.
        subset : array_like, optional
            A boolean mask, or labels from the index.
        drop_cols : list of str, optional
            Columns to leave out of the design matrix.
        *args, **kwargs
            For the constructor. Weights, limits, `offset` and `exposure` may be column names;
            a Series is paired by its index. Incomplete rows are dropped unless
            ``missing="raise"``.

        Notes
        -----
        The formula sees the whole frame or `subset`, in its own order and before incomplete rows
        are dropped. Transforms such as ``center`` and ``bs`` learn from all those rows. If one
        missing value would spoil a term in every row, that term is evaluated on the complete rows.
        A comparison with a missing value is missing, unless the term handles it with ``isna``,
        ``fillna`` or the like. A level that occurs in no fitted row gets no dummy. Write a column
        whose label is a number as ``Q(2020)``.

        A `subset` of zeros and ones is refused, since it could be a mask or labels. With a term
        that looks across rows, such as ``x.shift()``, you can predict for the fitted frame, for
        that frame with later periods added, and for whole new groups if the term stays within
        groups.

        Nullable, Arrow, small integer and float32 columns are converted to 64 bits, and a term that
        would still overflow is computed in floating point. A boolean response counts as 1 where it
        is true, and empty text counts as missing.

        On Dask, `subset` must be a boolean Dask Series. Knots are exact quantiles of all the rows,
        but ``cr``, ``poly`` and other transforms that learn from the data need their state as
        arguments. Terms that look across rows are found by their names, and by a trial in each
        partition that evaluates some rows alone and in another order. A worker needs about 300 MB
        for Python and the libraries, and pauses for good above 80% of its memory limit if it has
        nothing to move to disk. On Linux, raising the workers' ``MALLOC_TRIM_THRESHOLD_`` and
        ``MALLOC_MMAP_THRESHOLD_`` speeds up each pass.

        Examples
        --------
        >>> import cmlstats as cml
        >>> cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit().nobs
        428
        """
        formulas = {MAIN: formula}
        for name in list(kwargs):
            if cls._takes_formula(name) and isinstance(kwargs[name], str):
                formulas[name] = kwargs.pop(name)
        for text in formulas.values() if isinstance(formula, str) else ():
            refuse_foreign_syntax(text)
        if not (isinstance(formula, str) and "~" in formula and parsed(formula).left):
            raise InputError(describe("formula", "must have the form 'response ~ terms'", formula))
        for name, text in formulas.items():
            if name != MAIN and parsed(text).left and not cls._takes_response(name):
                right = text.partition("~")[2].strip()
                raise InputError(describe(name, f"has no left side: write '~ {right}'", text))
        drop_cols = [drop_cols] if isinstance(drop_cols, str) else drop_cols
        scope = caller_scope(kwargs.pop("eval_env", None))
        data = data if is_dask(data) else copy_input(as_frame(data))
        columns = getattr(data, "columns", ())
        namespace = copy_input(variables(names_in(formulas.values()), scope, columns))
        missing = choose("missing", kwargs.pop("missing", "drop"), ("none", "drop", "raise"))
        for name, value in (*namespace.items(), *(("An argument", value) for value in args)):
            if is_dask(value):
                raise DataError(f"{name} is a Dask collection: make it a column of the data.")
        prepare = partial(_model_arguments, cls, formulas, drop_cols)
        call = FormulaCall(cls, formulas, data, subset, namespace, missing, prepare, args, kwargs)
        if not is_dask(data):
            return _in_memory(call)
        return import_module("cmlstats.dask._building").on_partitions(call)  # it builds on this

    def _attach(self, source: Source) -> None:
        """Leave the formula where statsmodels and its companions look for it."""
        self._spec = replace(self._spec, source=source)
        if not source.formulas:
            return
        self.formula = self.data.formula = source.formulas[MAIN]
        self.data.frame = source.frame
        self.data.missing_row_idx = np.delete(np.arange(len(source.frame)), source.rows).tolist()
        self.data.design_info = self.data.model_spec = source.designs[MAIN].spec
        for design in source.designs.values():
            refuse_lost_shapes(design)

    def _data_to_store(self, clusters: Sequence[str]) -> dict[int, Any]:
        """By the id of each of the user's tables, the part of it that the fit uses."""
        source = self._source
        frame = getattr(self.data, "frame", None) if source is None else source.frame
        if frame is None:
            return {}
        designs = self._designs().values()
        names = [name for design in designs for name in design.names]
        used = {column.name for column in used_columns(names, frame).values()}
        used |= {*clusters, *self._named_columns().values()}
        kept = frame.loc[:, frame.columns.isin(used)]
        return {id(frame): kept} if source is None else source.cut_down(kept)

    def _default_covariance(self) -> str:
        return "nonrobust"

    def _covariance_name(self, cov_type: str) -> str:
        """Our name for what `cov_type` means in this model."""
        return cov_type

    def _designs(self) -> Mapping[str, Design]:
        """The formulas, by the argument that each stands for."""
        return {} if self._source is None else self._source.designs

    def _terms(self) -> Terms:
        return Terms(self)

    def _main_design(self) -> Design | None:
        return self._designs().get(MAIN)

    def _named_columns(self) -> Mapping[str, str]:
        """The data's columns that were named as arguments, by argument."""
        return {} if self._source is None else self._source.named_columns

    def _row_data(self) -> RowData:
        """The fitted rows, as far as a prediction reads them."""
        exog = np.zeros((len(self.endog), 0)) if self.exog is None else self.exog
        return RowData({MAIN: exog}, {}, product(self.freq_weights, self.weights))

    def _design_columns(self) -> dict[str, list[str]]:
        """The names of the columns of each design there."""
        return {MAIN: self._regressor_names()}

    def _column_parameters(self) -> dict[str, dict[str, int]]:
        """By design, the parameter of each column; a main design that is absent goes by name."""
        return {}

    def _regressor_names(self) -> list[str]:
        return self.exog_names[: self.exog.shape[1]] if self.exog is not None else []

    def _fitted_rows(self) -> Rows:
        if self._source is not None:
            return Rows.of(self._source.frame, self._source.rows)
        kept = np.delete(np.arange(self._n_given), self._dropped)
        return Rows(kept, self._n_given, None if self._index is None else self._index[kept])

    def _row_values(self, values: Any, argument: str) -> Any:
        """A row-wise argument given after construction, cut to the likelihood's terms."""
        return self._fitted_rows().pair(values, argument)

    def _new_rows(self, exog: Any, transform: bool) -> NewRows:
        """The rows of a prediction: the fitted ones if `exog` is None."""
        if exog is None:
            what = "A prediction or residual for the fitted rows"
            self._store.require_rows(what, "Give predict a pandas DataFrame.")
            return NewRows(None, self._fitted_rows(), self.data.row_labels)
        design = self._main_design() if transform else None
        new = read_new_rows(exog, design, self._regressor_names(), self._labelled)
        if design is not None:
            self._refuse_across_rows(design, new.rows.frame)
        return new

    def _refuse_across_rows(self, design: Design, new: Any, allow_lags: bool = False) -> None:
        if self._store.in_memory:  # on partitions, such terms were refused from the start
            seen = self.data.frame if self._source is None else self._source.seen
            refuse_across_rows(design, seen, new, allow_lags)

    def _named_column(self, argument: str, new: NewRows, keyword: str) -> str | None:
        """The column that the model named for the argument, which new rows must then have."""
        name, frame = self._named_columns().get(argument), new.rows.frame
        if name is not None and (frame is None or name not in frame.columns):
            raise DataError(
                f"The model takes its {argument} from the column {name!r}, which the new rows "
                f"lack. Add that column, or pass {keyword}=."
            )
        return name


def _in_memory(call: FormulaCall) -> Any:
    kwargs = dict(call.kwargs)
    extras = {
        name: kwargs.pop(name)
        for name, value in call.kwargs.items()
        if (call.kind._takes_rows(name) and (isinstance(value, str) or np.ndim(value)))
        or (hasattr(value, "shape") and np.shape(as_pandas(value))[:1] == (len(call.data),))
    }
    source, tables, extras = read(
        call.formulas,
        call.data,
        call.subset,
        extras,
        call.namespace,
        call.missing,
        call.kind._tolerated_gaps,
        call.kind._dropped_together,
    )
    rows = call.prepare(tables)
    for name in {*rows} & {*kwargs, *extras}:
        raise InputError(f"{name} is given twice: a formula states it too.")
    model = call.kind(rows.pop("endog"), rows.pop(MAIN), *call.args, **kwargs, **extras, **rows)
    model._attach(source)
    return model


def _model_arguments(
    kind: Any, formulas: Mapping[str, str], drop_cols: list[str] | None, rows: dict[str, Any]
) -> dict[str, Any]:
    """The formulas' tables as the constructor takes them."""
    endog, exog = rows["endog"], rows[MAIN]
    for name in set(drop_cols or ()) - set(exog.columns):
        raise DataError(f"drop_cols names no column {name!r}. {suggestion(name, exog.columns)}")
    exog = exog.drop(columns=drop_cols) if drop_cols else exog
    if list(endog.columns.str[-6:]) == ["False]", "[True]"]:
        endog = endog.iloc[:, 1].rename(endog.columns[1][:-6]).to_frame()
    rows = {**rows, "endog": endog, MAIN: exog}
    for key, formula in formulas.items():
        count = np.shape(rows.get(response_key(key), [[]]))[1]
        if count > (kind._formula_max_endog or np.inf):
            raise DataError(
                f"The response {formula.split('~')[0].strip()!r} must be one column of numbers, "
                f"but it makes {count}: it is text, categorical, or several terms."
            )
    return kind._from_tables(rows)
