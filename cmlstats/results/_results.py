"""The one results class."""

from __future__ import annotations

import os
import pickle
from contextlib import suppress
from typing import Any

from cmlstats._errors import InputError
from cmlstats._types import File
from cmlstats.io._files import replace_file
from cmlstats.results import _saving
from cmlstats.results._boundary import BoundaryInference
from cmlstats.results._checks import Checks
from cmlstats.results._criteria import Criteria
from cmlstats.results._lagrangeans import Lagrangeans
from cmlstats.results._limits import ProfileLimits
from cmlstats.results._predictions import Predictions
from cmlstats.results._reports import Reports
from cmlstats.results._resampling import Resampling
from cmlstats.results._terms import TermTests
from cmlstats.results._wald_tests import WaldTests


class ConstrainedLikelihoodResults(
    WaldTests,
    TermTests,
    Lagrangeans,
    ProfileLimits,
    BoundaryInference,
    Criteria,
    Resampling,
    Checks,
    Predictions,
    Reports,
):
    """The results of any fit. Vectors and matrices carry pandas labels if the input had names.

    Attributes
    ----------
    params : Series or ndarray
        The estimates.
    nobs, df_model, df_resid : float
        As in statsmodels, counting frequency weights and equalities, and no row of weight zero.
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

    def _settle(self) -> None:
        """Work out whatever the reports would need the likelihood or the data for."""
        if self._has_likelihood:
            self.summary()
            self._settle_limits()
            self._multiplier_moments()
            self._derivatives()
            with suppress(InputError):
                self._terms()

    def remove_data(self) -> None:
        """Let go of the data. Estimates, limits, Wald tests and the summary still work.

        The model itself, which other results may share, is left whole.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Linear.from_formula("lwage ~ educ", cml.datasets.mroz()).fit()
        >>> res.remove_data()
        >>> res.model.endog is None, res.summary().tables[0].title
        (True, 'Linear Results')
        """
        self.__dict__ = vars(_saving.restore(self._payload(with_data=False)))

    def _payload(self, with_data: bool = True) -> dict[str, Any]:
        self._settle()
        return _saving.payload(self, with_data and self.model._store.in_memory)

    def __reduce__(self) -> tuple[Any, ...]:
        return _saving.restore, (self._payload(),)

    def save(self, fname: File, remove_data: bool = False) -> None:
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
        _saving.warn_unless_it_loads(stored)
        content = pickle.dumps(_saving.Stored(stored), protocol=4)
        if hasattr(fname, "write"):
            fname.write(content)
        else:
            replace_file(fname, content)

    @classmethod
    def load(cls, fname: File) -> ConstrainedLikelihoodResults:
        """Read saved results: see :func:`load`."""
        return load(fname)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def load(fname: File) -> ConstrainedLikelihoodResults:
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
    if isinstance(fname, str | bytes | os.PathLike):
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
