"""The one results class."""

from __future__ import annotations

import os
from typing import Any, ClassVar

from cmlstats._errors import InputError, describe
from cmlstats._types import File
from cmlstats.io._archive import replace_file
from cmlstats.io._saved_fit import written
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

    _stored: ClassVar[tuple[str, ...]] = (
        "scale",
        "_counted",
        "_derivatives",
        "_multiplier_moments",
        "_terms",
        "_plain_local_model",
        "_profiled",
        "_facts_of_model",
        "_notes_of_model",
        "_test_of_constraints",
    )
    _stored_if_known = ("_penalty",)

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
        self.__dict__ = vars(_saving.restored(_saving.as_saved(self, with_data=False)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _saving.pickled(self)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file, which every later release opens.

        The file is a zip of JSON and plain arrays. Of the data it holds only the columns that the
        fit uses, and their index.

        Parameters
        ----------
        fname : path or file
            An existing file is replaced only once the new one is complete, and keeps its
            permissions. A symbolic link is followed.
        remove_data : bool
            Leave the model and its data out of the file. These results keep theirs.

        Notes
        -----
        The file holds no rows outside a `subset`, and none of a Dask DataFrame. A function of your
        own is stored with all the variables that it reads, so give it only the columns that it
        needs. The model is loaded once as a check, with a warning if that fails.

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
        content = None if remove_data else self._unopened_file
        content = content or written(_saving.as_saved(self, with_data=not remove_data))
        if hasattr(fname, "write"):
            fname.write(content)
        else:
            replace_file(fname, content)

    @classmethod
    def load(cls, fname: File, trusted: bool = False) -> ConstrainedLikelihoodResults:
        """Read saved results: see :func:`load`."""
        return load(fname, trusted)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def load(fname: File, trusted: bool = False) -> ConstrainedLikelihoodResults:
    """Read results written by :meth:`ConstrainedLikelihoodResults.save` in any release.

    By default nothing that the file supplies is run. The estimates, the summary and the limits
    that need no refit always work. A built-in model with an ordinary formula also predicts and
    refits.

    Parameters
    ----------
    fname : path or file
    trusted : bool
        Allow the file to run code. That is needed to predict or refit with a likelihood or a
        constraint function of your own, with a model from `constrain`, or with a formula that
        calls other functions than NumPy's elementwise ones. Files of releases 0.1 and 0.2 are
        pickles, and need it to open at all.

    Raises
    ------
    InputError
        If the file is truncated, altered, or from a newer release.

    Notes
    -----
    An ordinary formula uses columns, arithmetic, transforms such as ``C`` and ``bs``, and NumPy's
    elementwise functions. Your own likelihood cannot be loaded if its module is gone, or if it was
    defined in a script under another version of Python. You then get a warning, and saving the fit
    again keeps the model that did not load. A model from `constrain` may likewise not load under
    another release of statsmodels.

    Without its model, a fit keeps profile limits at the 95% level only. Under a sandwich, it gives
    a joint test or a function of several parameters the fewest degrees of freedom among those
    parameters.

    A file is refused if it would unpack to more than 10 MB and more than 20 times its own size. To
    turn a file of release 0.1 or 0.2 into a plain one, load it and save it again.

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
            return load(file, trusted)
    if not isinstance(trusted, bool):
        raise InputError(describe("trusted", "must be True or False", trusted))
    return _saving.loaded(fname.read(), str(getattr(fname, "name", "The file")), trusted)
