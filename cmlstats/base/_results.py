"""The one results class."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.base import _formula, _storage
from cmlstats.base._frames import as_frame, as_pandas, design_matrix
from cmlstats.base._reports import Reports
from cmlstats.inference._delta import delta_jacobian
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

    def _transform_predict_exog(self, exog: Any, transform: bool = True) -> tuple[Any, Any]:
        """New data as a design matrix, and its index."""
        self._require_data()
        model = self.model
        if exog is None:
            return None, None
        names = model.exog_names[: model.exog.shape[1]] if model.exog is not None else []
        if transform and model._source is not None:
            frame = exog.to_frame().T.infer_objects() if isinstance(exog, pd.Series) else exog
            exog = model._source.designs[_formula.MAIN].apply(as_frame(frame, "exog"))
        elif isinstance(exog, pd.Series) and len(names) > 1:
            exog = exog.to_frame().T
        exog = as_frame(exog, "exog") if isinstance(exog, Mapping) else as_pandas(exog)
        matrix = design_matrix(exog, names, "exog", self._facts["labelled"])
        return matrix, exog.index if isinstance(exog, pd.DataFrame) else None

    def _for_prediction(self, exog: Any, transform: bool) -> tuple[Any, Any]:
        self._require_data()
        if type(self.model).predict is Model.predict:
            raise InputError(
                "This model makes no predictions. A subclass can, by defining "
                "predict(self, params, exog=None)."
            )
        return self._transform_predict_exog(exog, transform)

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
        matrix, index = self._for_prediction(exog, transform)
        values = self.model.predict(self._solution.params, matrix, *args, **kwargs)
        return values if exog is not None and index is None else self._by_row(values, index)

    def _linearised(
        self, exog: Any, transform: bool, keywords: dict[str, Any]
    ) -> tuple[Array, Array, Any, bool]:
        """Predictions (rows by outcomes), their gradients, the index, and if they are chances."""
        matrix, index = self._for_prediction(exog, transform)

        def function(params: Array) -> Array:
            return np.ravel(self.model.predict(params, matrix, **keywords))

        params = self._solution.params
        values = np.asarray(self.model.predict(params, matrix, **keywords), dtype=float)
        jacobian = delta_jacobian(function, params, self._covariance)
        index = self.model.data.row_labels if exog is None else index
        return values, jacobian.reshape(*values.shape, -1), index, False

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
            their frequencies.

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
        values, jacobian, index, is_probability = self._linearised(exog, transform, kwargs)
        if average:
            own = self.model.freq_weights if exog is None else None
            weights = own if agg_weights is None else np.asarray(agg_weights, dtype=float)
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
        self._settle()
        self.__dict__ = vars(_storage.restore(_storage.payload(self, with_data=False)))

    def __reduce__(self) -> tuple[Any, ...]:
        self._settle()
        return _storage.restore, (_storage.payload(self),)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file, in a versioned format.

        Parameters
        ----------
        fname : path or file
            An existing file is replaced only once the new one is complete.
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
        self._settle()
        stored = _storage.restore(_storage.payload(self, False)) if remove_data else self
        content = pickle.dumps(stored, protocol=4)
        if hasattr(fname, "write"):
            fname.write(content)
            return
        with tempfile.TemporaryDirectory(dir=os.path.dirname(os.path.abspath(fname))) as folder:
            with open(draft := os.path.join(folder, "results"), "wb") as file:
                file.write(content)
            os.replace(draft, fname)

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
