"""Choose the adapter for a statsmodels model, or say why there is none."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from statsmodels.base.model import Model, Results
from statsmodels.base.wrapper import ResultsWrapper

from cmlstats._errors import DataError, InputError, describe
from cmlstats.data._formula import caller_scope
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.models.wrapped._counts import Counts, ZeroInflated
from cmlstats.models.wrapped._cox import Cox
from cmlstats.models.wrapped._formula import CONTEXT
from cmlstats.models.wrapped._generic import Generic
from cmlstats.models.wrapped._glm import Beta, Binary, Generalised
from cmlstats.models.wrapped._linear import LeastSquares
from cmlstats.models.wrapped._model import WrappedModel, refusal
from cmlstats.models.wrapped._multinomial import Multinomial
from cmlstats.models.wrapped._ordered import Ordered
from cmlstats.models.wrapped._series import StateSpace, Switching
from cmlstats.models.wrapped._snapshot import snapshot, spec_of

# By name, so that none of statsmodels' models need be imported.
_ADAPTERS: dict[str, type[WrappedModel]] = {
    **dict.fromkeys(["OLS", "WLS", "GLS"], LeastSquares),
    "GLM": Generalised,
    **dict.fromkeys(["Logit", "Probit"], Binary),
    "MNLogit": Multinomial,
    **dict.fromkeys(["Poisson", "NegativeBinomial", "NegativeBinomialP"], Counts),
    "GeneralizedPoisson": Counts,
    "ZeroInflatedPoisson": ZeroInflated,
    "ZeroInflatedNegativeBinomialP": ZeroInflated,
    "ZeroInflatedGeneralizedPoisson": ZeroInflated,
    "OrderedModel": Ordered,
    "BetaModel": Beta,
    "PHReg": Cox,
    **dict.fromkeys(["SARIMAX", "ARIMA", "UnobservedComponents"], StateSpace),
    "MarkovRegression": Switching,
    "GenericLikelihoodModel": Generic,
}
_PENALISED = "it is penalised, so its objective is not a likelihood."
_REASONS = {
    "MixedLM": "its loglike is by default a restricted likelihood, with the coefficients and the "
    "scale profiled out and the variances rescaled, so constraints would not mean what they say.",
    "ConditionalLogit": "use cmlstats.ConditionalLogit, with the groups as case=, if one row of "
    "each group is chosen.",
    "GEE": "it solves estimating equations and has no likelihood. Use GLM with cov_type='cluster'.",
    "QIF": "it solves estimating equations and has no likelihood.",
    "GMM": "it matches moments and has no likelihood.",
    "IV2SLS": "it matches moments and has no likelihood.",
    "RLM": "it minimises a robust loss, which is not a likelihood.",
    "QuantReg": "it minimises a check loss, which is neither smooth nor a likelihood.",
    "GLSAR": "it estimates the autocorrelation outside the likelihood. Use SARIMAX with exog.",
    "GLSHet": "it estimates its weights outside the likelihood. Use cmlstats.Linear with scale=.",
    "GLMGam": _PENALISED,
    "TheilGLS": _PENALISED,
    "PenalizedMixin": _PENALISED,
    "MarkovAutoregression": "of the switching models, only MarkovRegression has an adapter.",
    "MLEModel": "its parameters' domain is known only to its transform_params, and outside it "
    "the filter returns wrong values. SARIMAX, ARIMA and UnobservedComponents have adapters.",
}
_BY_DISTANCE = "To constrain the estimates of its own fit, use MinimumDistance.from_results(fit)."
_HARMLESS = ("fit_regularized", "fit_constrained", "from_formula", "start_params")
# What statsmodels' constructors hand to each other, beyond their signatures.
_HANDED_ON = ("formula", "design_info", "model_spec", "missing", "missing_idx", "hasconst")
_HANDED_ON_BY = {
    "GLS": ("cholsigmainv",),
    "Binomial": ("n_trials",),
    "TLinearModel": ("fix_df",),
}
_OF_FILTERS = (
    "dates",
    "freq",
    "constant",
    "initial_state",
    "initial_state_cov",
    "alternate_timing",
)


def constrain(model: Model) -> ConstrainedLikelihoodModel:
    """Turn a statsmodels model into one whose `fit` takes constraints.

    Parameters
    ----------
    model : statsmodels model
        OLS, WLS, GLS, GLM, Logit, Probit, MNLogit, Poisson, NegativeBinomial,
        NegativeBinomialP, GeneralizedPoisson, a zero-inflated count model, OrderedModel,
        BetaModel, PHReg, SARIMAX, ARIMA, UnobservedComponents, MarkovRegression, or a subclass
        of GenericLikelihoodModel. It is copied, and is never changed.

    Returns
    -------
    ConstrainedLikelihoodModel
        Its ``exog_names`` are the names that constraints use: statsmodels' own, then ``sigma``
        in least squares, or ``scale`` in a GLM that has one.

    Raises
    ------
    InputError
        With the reason, for a model whose own fit does not maximise a likelihood that is known
        here, or that was built with a keyword which statsmodels ignores.

    Notes
    -----
    statsmodels has already evaluated the formula, so an integer overflow in a term is an error. So
    are numbers stored as text, unless they are a few whole-number codes. Cluster `groups` may have
    a value for every row that you gave, or for those that statsmodels kept.

    If an offset or exposure was a column of the formula's data, or the logarithm of one, `predict`
    reads that column of the new rows. It is recognised by its values. Without it you get a warning,
    and an offset of 0 and an exposure of 1, as in statsmodels.

    **Least squares and GLM.** Weights must be positive in ``WLS``. The results' `scale` is
    statsmodels' estimate, and not the parameter; ``fixed={"scale": s}`` holds the parameter at s. A
    Gaussian GLM uses t and F. `freq_weights` count as repeated rows in `nobs` and in every
    sandwich. If the link does not keep the mean in its range, as the identity does not for a count,
    the ends of the range become constraints such as ``mean of row 7 <= 1``. They cover the 500 rows
    that a linear fit puts nearest to each end. A Tweedie family needs ``eql=False`` and a power of
    0, 2, 3 or between 1 and 2.

    **Counts.** The negative binomial has ``alpha >= 0``, and the generalised Poisson's ``alpha``
    may be negative. In a zero-inflated model, `fittedvalues` uses the count equation's
    coefficients, and a fit that ends below the model with only constants tries again from it.

    **PHReg.** With G clusters the variance has the factor G / (G - 1) times (n - 1) / (n - k).
    `predict` returns plain values. ``which="cumhaz"`` and ``"surv"`` use Breslow's estimator under
    either rule for ties, as R's ``survfit(ctype=1)`` does, and count the events at the time asked
    for, which statsmodels leaves out. A row is at risk at its entry time, and in R only after it.
    The model cannot be simulated.

    **Time series.** `cov_type` may be statsmodels' ``"approx"`` or ``"robust_approx"``. State space
    models refuse ``"oim"``, ``"robust"`` and ``"robust_oim"``, which there mean Harvey's
    approximation. They also refuse ``concentrate_scale=True``, whose terms are not those of single
    observations. `nobs` leaves out the observations that only start the filter, and AIC and BIC do
    not count diffuse states. The exact diffuse start is used where it differs from statsmodels'
    approximate one only by rounding. Polynomials are constrained unless the model was built with
    ``enforce_stationarity=False`` or ``enforce_invertibility=False``; beyond two lags, some rows
    bound partial autocorrelations, as in ``ar.pacf[2]**2 <= 1``. A cycle's frequency stays within
    the model's bounds, and its damping between 0 and 1.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import cmlstats as cml
    >>> model = smf.probit("inlf ~ educ + kidslt6 + kidsge6", cml.datasets.mroz())
    >>> res = cml.constrain(model).fit(constraints="kidslt6 <= kidsge6 <= 0")
    >>> float(res.params["kidsge6"])
    0.0
    """
    if isinstance(model, ConstrainedLikelihoodModel):
        return model
    if isinstance(model, Results | ResultsWrapper):
        raise InputError(
            "constrain takes a model, and these are the results of a fit. Pass their .model; "
            f"options of that fit, such as cov_type, go to the new one. {_BY_DISTANCE}"
        )
    if not isinstance(model, Model):
        rule = "must be a statsmodels model, built on its data"
        raise InputError(f"{describe('model', rule, model)} {_BY_DISTANCE}")
    scope = caller_scope(2)  # past this frame
    is_stored = CONTEXT in vars(getattr(model, "data", model))  # a saved fit must keep opening
    known = _known_class(model, is_stored)
    if model.endog is None:
        raise DataError("The model's data have been removed. Build it again.")
    if not is_stored:
        _refuse_differences(model, known)
    adapted = _ADAPTERS[known.__name__](snapshot(model, scope), spec_of(model))
    if not is_stored:
        adapted._check_formula()
    return adapted


def _is_statsmodels(kind: type) -> bool:
    return kind.__module__.startswith("statsmodels.")


def _known_class(model: Any, is_stored: bool) -> type:
    """The nearest of statsmodels' classes. Its subclasses there are other estimators."""
    lineage = [kind for kind in type(model).__mro__ if _is_statsmodels(kind)]
    for kind in lineage:
        name = kind.__name__
        if name in _REASONS and not is_stored:
            raise refusal(model, f"{_REASONS[name]} {_BY_DISTANCE}")
        if name in _ADAPTERS:
            if kind is lineage[0] or _ADAPTERS[name] is Generic or is_stored:
                return kind
            break
    raise refusal(
        model,
        f"there is no adapter for it. There are adapters for {', '.join(_ADAPTERS)}. For another "
        "likelihood, subclass ConstrainedLikelihoodModel or call maximize. " + _BY_DISTANCE,
    )


def _refuse_differences(model: Any, known: type) -> None:
    """An adapter stands for `known` as it is: with no method replaced, and no keyword unread."""
    if _ADAPTERS[known.__name__] is Generic:  # its own methods are run, and may read any keyword
        if not _is_statsmodels(known := type(model)):
            return
    elif changed := _overridden(model, known):
        raise refusal(
            model,
            f"it overrides {known.__name__}'s {', '.join(changed)}, so it may not maximise "
            f"{known.__name__}'s likelihood. Write it as a subclass of ConstrainedLikelihoodModel.",
        )
    if ignored := _ignored(model, known):
        advice = "Build it without, and give any options of the fit to fit."
        if any("weight" in name for name in ignored):
            advice = (
                "WLS takes weights=, GLM takes freq_weights= and var_weights=, and cmlstats' own "
                "Linear, Logit, Probit and Poisson take weights= and freq_weights=."
            )
        raise refusal(model, f"statsmodels' fit ignores its {'=, '.join(ignored)}=. {advice}")


def _ignored(model: Any, known: type) -> list[str]:
    """The keywords that statsmodels kept, though neither the model nor its filter reads them."""
    given, ssm = list(model._init_keys), getattr(model, "ssm", None)
    if known.__name__ == "OLS" and np.any(model.weights != 1):  # it strikes them from its keys
        given.append("weights")
    read = {*_HANDED_ON, *inspect.signature(known).parameters}
    if ssm is not None:
        read.update(_OF_FILTERS, dir(ssm))
    for kind in (known, type(getattr(model, "family", None))):
        read.update(_HANDED_ON_BY.get(kind.__name__, ()))
    # None asks for nothing. But a filter keeps no values, and PHReg resets its groups.
    unset = {name for name in given if ssm is None and getattr(model, name, None) is None}
    return sorted(set(given) - read - (unset - {"groups"}))


def _overridden(model: Any, known: type) -> list[str]:
    """The methods of `known` that the model replaces, in its class or on itself."""
    changed = []
    for name in dir(known):
        method = getattr(known, name, None)
        if name.startswith("__") or name in _HARMLESS or not callable(method):
            continue
        owner = next(kind for kind in type(model).__mro__ if name in vars(kind))
        # NegativeBinomial sets some of its methods to others of its own.
        replaced = name in vars(model) and getattr(vars(model)[name], "__self__", None) is not model
        if replaced or owner not in known.__mro__:
            changed.append(name)
    return changed
