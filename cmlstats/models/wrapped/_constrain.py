"""Choose the adapter for a statsmodels model, or say why there is none."""

from __future__ import annotations

from typing import Any

from statsmodels.base.model import Model, Results
from statsmodels.base.wrapper import ResultsWrapper

from cmlstats._errors import DataError, InputError, describe
from cmlstats.data._formula import caller_scope
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.models.wrapped._counts import Counts, ZeroInflated
from cmlstats.models.wrapped._cox import Cox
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
    "GEE": "it solves estimating equations and has no likelihood. Use GLM with cov_type='cluster'.",
    "QIF": "it solves estimating equations and has no likelihood.",
    "GMM": "it matches moments and has no likelihood.",
    "IV2SLS": "it matches moments and has no likelihood.",
    "RLM": "it minimises a robust loss, which is not a likelihood.",
    "QuantReg": "it minimises a check loss, which is neither smooth nor a likelihood.",
    "GLSAR": "it estimates the autocorrelation outside the likelihood. Use SARIMAX with exog.",
    "GLMGam": _PENALISED,
    "PenalizedMixin": _PENALISED,
    "MarkovAutoregression": "of the switching models, only MarkovRegression has an adapter.",
    "MLEModel": "its parameters' domain is known only to its transform_params, and outside it "
    "the filter returns wrong values. SARIMAX, ARIMA and UnobservedComponents have adapters.",
}
_HARMLESS = ("fit", "fit_regularized", "fit_constrained", "from_formula", "start_params")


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
        With the reason, for a model that cannot be treated correctly.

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
            "options of that fit, such as cov_type, go to the new one."
        )
    if not isinstance(model, Model):
        raise InputError(describe("model", "must be a statsmodels model, built on its data", model))
    scope = caller_scope(2)  # past this frame
    adapter = _adapter(model)
    if model.endog is None:
        raise DataError("The model's data have been removed. Build it again.")
    return adapter(snapshot(model, scope), spec_of(model))


def _adapter(model: Any) -> type[WrappedModel]:
    lineage = type(model).__mro__
    for kind in lineage:
        name = kind.__name__ if kind.__module__.startswith("statsmodels.") else ""
        if name in _REASONS:
            raise refusal(model, _REASONS[name])
        if name in _ADAPTERS:
            if _ADAPTERS[name] is not Generic and (changed := _overridden(model, kind)):
                raise refusal(
                    model,
                    f"it overrides {name}'s {', '.join(changed)}, so its likelihood may not be "
                    f"{name}'s. Write it as a subclass of ConstrainedLikelihoodModel.",
                )
            return _ADAPTERS[name]
    raise refusal(
        model,
        f"there is no adapter for it. There are adapters for {', '.join(_ADAPTERS)}. For another "
        "likelihood, subclass ConstrainedLikelihoodModel or call maximize.",
    )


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
