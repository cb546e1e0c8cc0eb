"""What the results of every wrapped model share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats._types import Array
from cmlstats.base._results import ConstrainedLikelihoodResults
from cmlstats.inference._delta import delta_jacobian
from cmlstats.models._derived import Prediction


class WrappedResults(ConstrainedLikelihoodResults):
    """Results of a model from :func:`constrain`."""

    def _title(self) -> str:
        return self._known("title", lambda: type(self.model._original).__name__)

    def _model_notes(self) -> list[str]:
        return self.model._notes()

    def _transform_predict_exog(self, exog: Any, transform: bool = True) -> tuple[Any, Any]:
        self._require_data()
        return (None, None) if exog is None else self.model._new_rows(exog, transform)[:2]

    def _linearised(
        self, exog: Any, transform: bool, keywords: dict[str, Any]
    ) -> tuple[Array, Array, Any, bool]:
        """Predictions (rows by outcomes), their gradients, the index, and if they are chances."""
        matrix, index = self._transform_predict_exog(exog, transform)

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
