"""The one results class."""

from __future__ import annotations

import os
import pickle
import tempfile
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, ShapeError, describe
from cmlstats.base import _formula, _storage
from cmlstats.base._frames import as_frame, as_numbers
from cmlstats.base._reports import Reports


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
            raise InputError("This needs the model's data, which these results no longer have.")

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
        if isinstance(exog, pd.DataFrame) and set(names) <= set(exog.columns):
            exog = exog[names]
        matrix = np.asarray(as_numbers(exog, "exog"))
        index = exog.index if isinstance(exog, pd.DataFrame) else None
        if matrix.ndim == 1:
            matrix = matrix[:, None] if len(names) == 1 else matrix[None]
        if names and matrix.shape[1:] != (len(names),):
            raise ShapeError(describe("exog", f"must have {len(names)} columns", matrix.shape))
        return matrix, index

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
        matrix, index = self._transform_predict_exog(exog, transform)
        values = self.model.predict(self._solution.params, matrix, *args, **kwargs)
        return values if exog is not None and index is None else self._by_row(values, index)

    def _settle(self) -> None:
        """Work out whatever the reports would need the likelihood or the data for."""
        if self._request is not None and self.model.endog is not None:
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
        self.__dict__ = vars(_storage._restore(_storage.payload(self, with_data=False)))

    def __reduce__(self) -> tuple[Any, ...]:
        self._settle()
        return _storage._restore, (_storage.payload(self),)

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
        stored = _storage._restore(_storage.payload(self, False)) if remove_data else self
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
