"""The one results class."""

from __future__ import annotations

import pickle
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.base.data._frames import as_numbers
from cmlstats.base.data._new_rows import NewRows
from cmlstats.base.results import _storage
from cmlstats.base.results._files import replace_file
from cmlstats.base.results._reports import Reports
from cmlstats.inference.covariance._delta import delta_jacobian
from cmlstats.problem._problem import product
from cmlstats.report._derived import Prediction


class ConstrainedLikelihoodResults(Reports):
    """The results of any fit. Vectors and matrices carry pandas labels if the input had names.

    Attributes
    ----------
    params : Series or ndarray
        The estimates.
    nobs, df_model, df_resid : float
        As in statsmodels, counting frequency weights and equalities.
    converged : bool
        True only if the conditions for a constrained maximum were verified.
    status : Status
        How the fit ended; `message` puts it in words.
    kkt : KKT
        Those conditions, measured.
    n_iter, n_evaluations : int
        Iterations, and evaluations of the likelihood during them.
    method : str
        The method that took the last step.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.Tobit.from_formula("hours ~ educ + age + kidslt6", cml.datasets.mroz())
    >>> model.fit(constraints="educ <= 100").lagrangeans[["kind", "active"]]
                  kind  active
    constraint
    educ <= 100  bound    True
    sigma >= 0   bound   False
    """

    def _require_data(self) -> None:
        if self.model.endog is None:
            raise InputError(
                "This needs the model and its data, and these results are without them."
            )

    def _new_rows(self, exog: Any, transform: bool) -> NewRows:
        self._require_data()
        return self.model._new_rows(exog, transform)

    def _require_predictions(self) -> None:
        if type(self.model).predict is Model.predict:
            raise InputError(
                "This model makes no predictions. A subclass can, by defining "
                "predict(self, params, exog=None)."
            )

    def _by_row(self, values: Any, index: Any = None) -> Any:
        """Label values by the fitted rows, or by `index`."""
        index = self.model.data.row_labels if index is None else index
        if index is None or not np.ndim(values) or len(values) != len(index):
            return values
        return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, index=index)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """The model's prediction at the estimates, for new data or the fitted rows.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.predict({"educ": [12, 16]}).round(3).tolist()
        [1.119, 1.553]
        """
        new = self._new_rows(exog, transform)
        self._require_predictions()
        values = self.model.predict(self._solution.params, new.matrix, *args, **kwargs)
        return values if exog is not None and new.index is None else self._by_row(values, new.index)

    def _linearised(self, new: NewRows, keywords: dict[str, Any]) -> tuple[Array, Array, bool]:
        """Predictions (rows by outcomes), their gradients, and whether they are chances."""
        self._require_predictions()

        def function(params: Array) -> Array:
            return np.ravel(self.model.predict(params, new.matrix, **keywords))

        params = self._solution.params
        values = np.asarray(self.model.predict(params, new.matrix, **keywords), dtype=float)
        jacobian = delta_jacobian(function, params, self._covariance)
        return values, jacobian.reshape(*values.shape, -1), False

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        row_labels: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        **kwargs: Any,
    ) -> Prediction:
        """Predictions with delta-method standard errors and confidence limits.

        Parameters
        ----------
        exog, transform, **kwargs
            As in :meth:`predict`. A prediction for several outcomes is laid out flat, with
            the outcomes of each row together.
        row_labels : array_like, optional
            In place of the data's index.
        average : bool
            Average over the rows, weighted by `agg_weights` or, for the fitted rows, by
            the model's weights.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import cmlstats as cml
        >>> res = cml.constrain(smf.logit("inlf ~ educ", cml.datasets.mroz())).fit()
        >>> res.get_prediction({"educ": [12]}).conf_int().round(2)
        array([[0.52, 0.59]])
        """
        if agg_weights is not None and not average:
            raise InputError("agg_weights has no effect without average=True.")
        new = self._new_rows(exog, transform)
        index, (values, jacobian, is_probability) = new.index, self._linearised(new, kwargs)
        if average:
            weights = product(self.model.freq_weights, self.model.weights) if exog is None else None
            if agg_weights is not None:
                paired = new.rows.pair(agg_weights, "agg_weights")
                weights = np.asarray(as_numbers(paired, "agg_weights"))
            if weights is not None and weights.shape != values.shape[:1]:
                rule = f"must have {len(values)} values"
                raise ShapeError(describe("agg_weights", rule, weights.shape))
            values, jacobian = (np.average(a, 0, weights)[None] for a in (values, jacobian))
            index = None
        index = index if row_labels is None else row_labels
        if values.ndim == 2:
            rows = range(len(values)) if index is None else list(index)
            index = pd.MultiIndex.from_product([rows, range(values.shape[1])])
            index = index.set_names("outcome", level=1)
        errors = self._covariance.std_errors(jacobian.reshape(values.size, -1))
        return Prediction(self, values.ravel(), errors, index, is_probability)

    def _settle(self) -> None:
        """Work out whatever the reports would need the likelihood or the data for."""
        if self._has_likelihood:
            self.summary()
            self._multiplier_moments()
            self._derivatives()
            with suppress(InputError):
                self._terms()

    def remove_data(self) -> None:
        """Let go of the data. Estimates, Wald tests and the summary still work.

        The model itself, which other results may share, is left whole.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.remove_data()
        >>> res.model.endog is None, res.summary().tables[0].title
        (True, 'Linear Results')
        """
        self.__dict__ = vars(_storage.restore(self._payload(with_data=False)))

    def _payload(self, with_data: bool = True) -> dict[str, Any]:
        self._settle()
        return _storage.payload(self, with_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return _storage.restore, (self._payload(),)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file, in a versioned format.

        Parameters
        ----------
        fname : path or file
            An existing file is replaced only once the new one is complete, and keeps its
            permissions. A symbolic link is followed.
        remove_data : bool
            Leave the model and its data out of the file. These results keep theirs.

        Examples
        --------
        >>> import io
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> cml.load(io.BytesIO(file.getvalue())).llf == res.llf
        True
        """
        stored = self._payload(with_data=not remove_data)
        _storage.warn_unless_it_loads(stored)
        content = pickle.dumps(_storage.Stored(stored), protocol=4)
        if hasattr(fname, "write"):
            fname.write(content)
        else:
            replace_file(fname, content)

    @classmethod
    def load(cls, fname: Any) -> ConstrainedLikelihoodResults:
        """Read saved results: see :func:`load`."""
        return load(fname)

    def __repr__(self) -> str:
        return f"<{self._title()} results: llf={self.llf:.10g}, {self.status}; see .summary()>"


def load(fname: Any) -> ConstrainedLikelihoodResults:
    """Read results written by :meth:`ConstrainedLikelihoodResults.save` in any release.

    The file is a pickle, and loading a pickle runs code: open only files that you trust.

    Parameters
    ----------
    fname : path or file

    Examples
    --------
    >>> import io
    >>> import cmlstats as cml
    >>> file = io.BytesIO()
    >>> cml.maximize(lambda x: -x[0] ** 2, [1.0]).save(file)
    >>> cml.load(io.BytesIO(file.getvalue())).converged
    True
    """
    if not hasattr(fname, "read"):
        with open(fname, "rb") as file:
            return load(file)
    name = getattr(fname, "name", "The file")
    try:
        results = pickle.load(fname)
    except InputError:
        raise
    except Exception as error:  # a damaged pickle can fail in nearly any way
        raise InputError(f"{name} is not a complete file of saved results ({error}).") from error
    if not isinstance(results, ConstrainedLikelihoodResults):
        raise InputError(f"{name} holds a {type(results).__name__}, not cmlstats results.")
    return results
