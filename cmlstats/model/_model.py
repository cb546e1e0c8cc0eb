"""The base class of every model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal

from cmlstats._types import Array, Bounds, Constraints, CovType, Derivatives, Method, Names, Values
from cmlstats.model import _fitting
from cmlstats.model._display import DisplayedModel
from cmlstats.model._request import build_problem
from cmlstats.problem._problem import Problem
from cmlstats.results._record import Request
from cmlstats.results._results import ConstrainedLikelihoodResults
from cmlstats.solver._options import SolverOptions


class ConstrainedLikelihoodModel(DisplayedModel):
    """A likelihood to be maximised under constraints. Subclass it for your own model.

    Write ``loglikeobs``, ``nloglikeobs`` or ``loglike``. ``score``, ``score_obs`` and
    ``hessian`` are optional, and NaN in them asks for that entry to be differenced. A
    subclass of statsmodels' ``GenericLikelihoodModel`` works by changing its base class.

    For the parametric bootstrap and simulated tests, write ``simulate(self, params, rng)``. It
    returns a new `endog`, drawn with the NumPy Generator `rng`. The model is then built again
    by its constructor, with that in place of the first argument.

    Write the likelihood without weights: the fit applies them. Totals cannot be
    reweighted, so weighted fits and resampling use only ``loglikeobs`` and ``score_obs``.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors.
    loglike, score, hessian : callable, optional
        In place of methods.
    missing : {"none", "drop", "raise"}
        With ``"drop"``, a row that is incomplete in any argument is left out of all.
    extra_params_names : list of str, optional
        Names of the parameters that follow the regressors' coefficients.
    freq_weights : array_like, optional
        How many times each row occurs.
    weights : array_like, optional
        Sampling weights. They make the covariance a sandwich.
    **kwds
        Kept as attributes; those with a value for each row follow the rows.

    Attributes
    ----------
    start_params : array_like, optional
        Set it to give default start values; otherwise each is 0.1, divided by the root
        mean square of its regressor if it has one.
    parameters : Parameters, optional
        Set it to name and start the parameters by blocks; ``parameters.unpack(params)``
        then gives them to your likelihood.

    Notes
    -----
    The model keeps its own copy of its data. From pandas 3 on, that costs no memory until you write
    to the frame. A NumPy array is copied unless it is read-only. Three things are not copied:
    variables that your functions read from outside themselves, an array given to pandas with
    ``copy=False``, and an empty list or dict, so that a likelihood can keep a log in it.

    A keyword that looks like a setting of the fit, such as ``cluster``, brings a warning unless the
    class declares it, as in ``cluster = None``. Only the ready models and statsmodels' check for
    collinearity and for too few rows. In your own likelihood these show after the fit, as
    parameters that the data do not determine. With `freq_weights`, your own class cannot be
    simulated.

    On a Dask DataFrame, the constructor runs once on a sample of about 5,000 rows and then once for
    each partition, so any check in it must pass for a single partition. Attributes set before `fit`
    reach the workers. Outside the likelihood's methods, `endog` and `exog` have a shape but no
    values. `fit` tests on the sample that each term uses only its own row. With K parameters,
    numeric derivatives take about K squared evaluations of each partition, or a few times K if you
    write ``score_obs``.

    Examples
    --------
    >>> import numpy as np
    >>> import cmlstats as cml
    >>> class Logit(cml.ConstrainedLikelihoodModel):
    ...     def loglikeobs(self, params):
    ...         index = self.exog @ params
    ...         return self.endog * index - np.logaddexp(0, index)
    >>> model = Logit.from_formula("inlf ~ educ + kidslt6 + kidsge6", cml.datasets.mroz())
    >>> float(model.fit(constraints="kidsge6 <= 0").params["kidsge6"])
    0.0
    """

    results_class: ClassVar[type[ConstrainedLikelihoodResults]] = ConstrainedLikelihoodResults

    def _problem_of(self, request: Request) -> Problem:
        return build_problem(self, request)

    def fit(
        self,
        start_params: Values | None = None,
        method: Method = "auto",
        maxiter: int | None = None,
        *,
        constraints: Constraints | None = None,
        bounds: Bounds | None = None,
        fixed: Values | Names | None = None,
        define: Mapping[str, str] | None = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        options: SolverOptions | Mapping[str, Any] | None = None,
        derivatives: Derivatives = "auto",
        n_jobs: int = 1,
        disp: bool | Literal["off", "final"] = False,
        callback: Callable[[Array], Any] | None = None,
        progress: bool = True,
        **legacy: Any,
    ) -> ConstrainedLikelihoodResults:
        """Maximise the likelihood under the constraints.

        Parameters
        ----------
        start_params : array_like, dict or Series, optional
            All the parameters, or some by name. They need not be feasible.
        method : str
            ``"auto"`` chooses by the derivatives at hand, and tries other ways if the first
            fails. SQP methods: ``"newton"``, ``"lazy-newton"``, ``"bfgs"``, ``"damped-bfgs"``,
            ``"dfp"``, ``"bhhh"``,
            ``"scoring"``, ``"davidon"``, ``"penalty-bfgs"``. SciPy's, in an outer
            loop: ``"nm"``, ``"powell"``, ``"cg"``, ``"ncg"``, ``"lbfgs"``, ``"minimize"``,
            ``"basinhopping"``, ``"sann"``. Stochastic: ``"sga"``, ``"adam"``.
        maxiter : int, optional
            Limit on iterations in all.
        constraints : str, SciPy constraint, dict, helper, or a list of them
            Such as ``"a + b <= 1"``, ``"0 <= a <= b"`` or ``"a*b == c*d"``.
        bounds : dict, DataFrame, pair, array_like or scipy.optimize.Bounds
            ``{name: (low, high)}``, with None for an open end. A DataFrame is read by its labels.
        fixed : dict, names or mask
            ``{name: value}``, or the parameters to hold at their start values.
        define : dict, optional
            ``{name: expression}``: parameters that are functions of others. They leave the
            search, and are reported with standard errors.
        cov_type : str, optional
            ``"nonrobust"``, ``"opg"``, ``"qml"`` (also ``"robust"`` and ``"HC0"``), ``"HC1"``,
            ``"cluster"``, ``"HAC"`` or ``"none"``; for regressions also ``"HC2"``, ``"HC3"`` and
            the clustered ``"CR2"``, which allow for leverage. The default is ``"nonrobust"``, or
            ``"qml"`` for a quasi-likelihood, such as a logit of shares. With sampling weights,
            ``"nonrobust"`` always becomes ``"qml"``.
        cov_kwds : dict, optional
            ``groups`` (values, or column names; one or two ways), ``maxlags``, ``kernel``,
            ``use_correction`` and ``df_correction``, as in statsmodels.
        use_t : bool, optional
            Use t and F distributions, and variances that are corrected for a small sample, in
            tests and limits. By default it is true for least squares, and under a sandwich for
            rows or clusters. False gives the large-sample figures.
        options : SolverOptions or dict, optional
        derivatives : {"auto", "numeric", "jax"}
            ``"auto"`` uses those given and differences the rest; ``"numeric"`` differences
            all; ``"jax"`` derives them from a likelihood or constraints in ``jax.numpy``.
        n_jobs : int
            Threads for numeric derivatives; -1 uses every core.
        disp : bool, "off" or "final"
            Print a line for each iteration; or, with ``"final"``, only how the fit ended.
        callback : callable, optional
            Called with the parameters after each iteration.
        progress : bool
            At a terminal or in a notebook, count the likelihood's calls once a fit has taken
            three seconds.
        **legacy
            statsmodels' ``maxfun``, ``tol``, ``skip_hessian``, ``full_output`` and
            ``retall``. The last two ask for what the results always hold. ``skip_hessian``
            stands for ``cov_type="none"``.

        Returns
        -------
        ConstrainedLikelihoodResults
            If the fit did not converge it also warns, with a ``ConvergenceWarning``.

        Raises
        ------
        InputError
            For bad input, contradictory constraints, or a start with no finite likelihood.
        FitInterrupted
            On Ctrl-C; it carries the results so far.

        Notes
        -----
        A string may also use the signs ``≤ ≥ − × · ÷ ² ³``, and its derivatives are exact. A
        constraint function gets all the parameters as one vector; in a dict
        ``{"type": "eq" or "ineq", "fun": ..., "jac": ..., "args": ...}``, an inequality's value
        must be at least zero. A tuple ``(R, q)`` means ``R @ params == q``.

        `bounds` may be one pair for all the parameters, an array with a row for each, or a
        DataFrame with the columns ``lower`` and ``upper``. The labels of any pandas object are read
        as the parameters' names, in any order. SciPy's ``Bounds`` and ``LinearConstraint`` discard
        labels, so they go by position. A definition may use those before it.

        Clustered standard errors have ``use_correction=True`` and ``df_correction=True`` by
        default. ``"HAC"`` has ``kernel="bartlett"`` and ``use_correction=False``. A missing cluster
        label is an error, since the rows are chosen before `fit`. In a normal linear model, the k
        of ``"HC1"`` does not count ``sigma``.

        Without `start_params`, some models look for a higher maximum, and so do their bootstrap
        replicates and the refits of their tests. A likelihood that rises towards an edge where it
        has no maximum does not replace a maximum that was found.

        Examples
        --------
        >>> import cmlstats as cml
        >>> model = cml.Tobit.from_formula("hours ~ educ + age + kidslt6", cml.datasets.mroz())
        >>> res = model.fit(constraints="educ <= 100", cov_type="qml")
        >>> res.converged, float(res.params["educ"])
        (True, 100.0)
        """
        request = Request(constraints, bounds, fixed, define, method, options, derivatives)
        return _fitting.fit(
            self,
            self.results_class,
            request,
            start_params,
            maxiter,
            cov_type,
            cov_kwds,
            use_t,
            n_jobs,
            disp,
            callback,
            progress,
            legacy,
        )
