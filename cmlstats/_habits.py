"""What users of Stata, R, arch, linearmodels and statsmodels type, and what it is called here.

A pointer is given only if what it points to exists for the call at hand. Each rule therefore names
what it needs: a keyword that the call takes, ``.member`` of the object or of the results that it
makes, or ``call()`` itself. The first rule that is met applies.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

OMITTED = (
    "To test for omitted variables, fit the model that has them, and call its compare_lm_test() "
    "with this fit."
)
_TO_MODEL = "Give {} to the model, and not to fit()."
_SLICE = "Fit a slice of the data"
_ON_FIT = "For robust standard errors, write fit(cov_type='robust')."
_BY_GROUP = "cov_type='cluster', cov_kwds={'groups': ...}"
_ORDERS = (
    "The variance's orders are arch=, asym= and garch= (p=, o= and q= in GARCH), and the mean's "
    "are ar= and ma=."
)

# The habit's spellings, what the pointer needs, and the pointer; None says to write what it needs.
# Every model's constructor takes `missing`, so that stands for "a model".
_KEYWORDS: list[tuple[str, str, str | None]] = [
    ("seed random_state random_seed rseed generator", "rng", None),
    ("seed random_state random_seed rng", "fit()", "Write options={'rng': ...}."),
    ("reps nreps n_boot nboot n_rep nsim B R replications n_resamples draws", "nrep", None),
    ("simulations nsim n_sim reps", "paths", None),
    ("cores ncores ncpus workers processes parallel", "n_jobs", None),
    ("level conf_level confidence coverage", "alpha", "Write alpha=: 0.05 is the 95% level."),
    ("parm which cols names", "params", None),
    ("type method", "limits", None),
    ("type", "which", None),
    ("newdata new_data data x X", "exog", None),
    ("h n_ahead horizon periods n_periods", "steps", None),
    ("h n_ahead steps periods", "horizon", None),
    ("nlags lag maxlag order", "lags", None),
    ("cluster clusters cluster_by group id entity panel", "groups", None),
    ("lags nlags bandwidth maxlag", "maxlags", None),
    ("exog_extra", "score_test()", OMITTED),
    ("cov_type", "score_test()", "It follows the fit's; change that by get_robustcov_results()."),
    (
        "method",
        "paths",
        "Forecasts are exact where they can be, and otherwise simulated from the fitted "
        "distribution. None is made by resampling the residuals.",
    ),
    ("reindex align", "paths", "Leave it out: start= and end= choose the origins."),
    ("newdata new_data data", "predict()", "Write exog=."),
    ("atexog", "predict()", "In margins(), write values={variable: value}."),
    ("dummy count", "predict()", "margins() tells that from each variable's type."),
    *[
        ("alpha", call, "Write get_prediction(...).summary_frame(alpha=...).")
        for call in ("predict()", "get_prediction()")
    ],
    ("robust vce vcov se", "fit()", "For robust standard errors, write cov_type='robust'."),
    ("robust vce vcov se", "missing", _ON_FIT),
    ("cluster clusters", "fit()", f"Write {_BY_GROUP}."),
    ("cluster clusters", "missing", f"Write fit({_BY_GROUP})."),
    *[
        (key, "fit()", f"Write cov_kwds={{{key!r}: ...}}.")
        for key in ("groups", "maxlags", "kernel")
    ],
    ("bandwidth", "fit()", "Write cov_type='HAC', cov_kwds={'maxlags': ...}."),
    ("debiased small", "fit()", "Write use_t=True, and cov_type='HC1' for a sandwich."),
    (
        "last_obs first_obs",
        ".backtest",
        f"{_SLICE}; then use res.apply(longer_data), or res.backtest().",
    ),
    ("last_obs first_obs", "fit()", f"{_SLICE}."),
    (
        "last_obs first_obs hold_back",
        "garch",
        f"{_SLICE}; then use res.apply(longer_data), or res.backtest().",
    ),
    ("update_freq verbose trace iprint", "disp", "Write disp=True to print every iteration."),
    ("show_warning warn_convergence", "fit()", "Filter ConvergenceWarning with `warnings`."),
    ("starting_values start x0 init initial start_values", "start_params", None),
    ("maxit max_iter iterate max_iterations", "maxiter", None),
    ("optimizer algorithm technique solver", "method", None),
    ("gtol xtol ftol reltol tolerance", "tol", None),
    ("control optim_options", "options", None),
    ("restrictions restrict cons r_matrix", "constraints", None),
    ("lower upper lb ub", "bounds", "Write bounds={name: (low, high)}."),
    ("jac gradient fprime score", "fit()", "Give maximize() grad=, or give the model a score()."),
    ("weights freq_weights offset exposure missing", "fit()", _TO_MODEL),
    ("subset", "fit()", "Give subset to from_formula()."),
    ("backcast", ".backtest", "Give the model presample=: a number, or 'backcast'."),
    ("backcast", "presample", None),
    ("rescale", "garch", "Leave it out: the fit works in any units."),
    ("rescale", ".backtest", "Leave it out: the fit works in any units."),
    ("order orders garch_order garchOrder armaOrder p o q", "garch", _ORDERS),
    ("lags", "garch", "Write ar= for lags of the response."),
    (
        "vol volatility model",
        "garch",
        "The class chooses the process: ARCH, GARCH or EGARCH. GARCH(y, o=1) is GJR, and "
        "power='estimate' is APARCH.",
    ),
    (
        "mean include_mean constant",
        "garch",
        "The mean is a constant by default. Add to it with ar=, ma=, exog= or in_mean=; for a "
        "zero mean, write fit(fixed={'Intercept': 0}).",
    ),
    ("x X xreg", "garch", "Write exog= for the mean's regressors, and variance= for its own."),
    ("distribution distr errors family", "dist", None),
    ("archm", "in_mean", None),
    ("ll lower lb", "left", None),
    ("ul upper ub", "right", None),
    ("select", "selection", None),
    ("twostep method", "selection", "Call the model's two_step(); fit() is maximum likelihood."),
    ("het hetero", "scale", None),
    ("cost", "kind", "Write kind='cost'."),
    ("intpoints nAGQ quadrature", "nodes", None),
    ("fweight fweights frequency", "freq_weights", None),
    ("weight pweight pweights sample_weight", "weights", None),
    ("na_action dropna", "missing", None),
    (
        "constraints bounds fixed define cov_type cov_kwds start_params method maxiter",
        "missing",
        "Pass it to fit().",
    ),
    ("constraints bounds fixed cov_type", "constrain()", "Write constrain(model).fit({}=...)."),
    ("data formula", "missing", "A formula and its data go to from_formula()."),
]

# Other names for the very same choice, by argument. They are accepted.
_SYNONYMS = {
    "cov_type": {
        "qml": "robust sandwich heteroskedastic white huber",
        "nonrobust": "classic unadjusted homoskedastic oim",
        "cluster": "clustered",
        "HAC": "kernel newey-west",
    },
    "dist": {"normal": "gaussian norm", "t": "studentst student std", "skewt": "skewstudent"},
    "test": {"score": "lm rao", "lr": "lrt"},
}

# Choices that we lack, for which the nearest spelling would be another thing.
_CHOICES = {
    "cov_type": {
        "hc4 hc4m hc5": "The nearest is 'HC3'.",
        "cr0 cr1 cr1s cr3": "For clusters there are 'cluster', which is Stata's, and 'CR2'.",
        "bootstrap": "Use bootstrap() on the results.",
    },
    "method": {"twostep two-step 2step": "A Heckman model has two_step() beside fit()."},
    "dist": {"sstd": "'skewt' is Hansen's skewed t, and not Fernandez and Steel's."},
    "which": {"response": "The prediction on the scale of the response is the default."},
}

_MEMBERS: list[tuple[str, str, str | None]] = [
    ("coef coef_ coefficients coefs beta b", "params", None),
    ("std_errors std_err stderr se", "bse", None),
    ("tstats zvalues", "tvalues", None),
    ("loglikelihood loglik logLik log_likelihood", "llf", None),
    ("vcov cov param_cov", "cov_params", "Use cov_params()."),
    ("confint", "conf_int", "Use conf_int(), or profile_limits() near a bound."),
    ("resids residuals", "resid", None),
    ("fitted fitted_values", "fittedvalues", None),
    ("num_params", "df_modelwc", None),
    ("convergence_flag success", "converged", None),
    ("test lincom nlcom linear_hypothesis", "t_test", "Use t_test(), wald_test() or tests()."),
    ("lrtest lr_test anova", "compare_lr_test", "Use compare_lr_test(restricted), or tests()."),
    ("lm_test", "score_test", "Use score_test(), or compare_lm_test(restricted)."),
    ("compare_f_test", "f_test", "Use f_test() on the restrictions."),
    ("fvalue f_pvalue f_statistic", "llr", "Use f_test() on the slopes, or llr and llr_pvalue."),
    ("arch_lm_test", "test_residuals", "Use test_residuals(); test_arch() tests the series."),
    ("get_forecast", "forecast", "Use forecast()."),
    ("forecast", "get_margeff", "Use predict() or get_prediction(), with the new rows."),
    ("get_margeff", "margins", "Use margins(), if the model makes predictions."),
    ("plot_diagnostics plot_predict states test_normality", "smoothed", "It is on res.smoothed."),
    ("test_serial_correlation test_heteroskedasticity", "smoothed", "It is on res.smoothed."),
    ("fit_constrained", "own_constraints", "Use fit(constraints=...)."),
    ("fix", "own_constraints", "Use fit(fixed={name: value})."),
    ("summary params", "own_constraints", "It belongs to the results: call fit() first."),
]

_OFF = ("off", "false", "no", "none", "0", "")


def _by_spelling(
    rules: list[tuple[str, str, str | None]], default: str
) -> dict[str, list[tuple[str, str]]]:
    found: dict[str, list[tuple[str, str]]] = {}
    for spellings, needed, text in rules:
        for name in spellings.split():
            advice = default.format(needed) if text is None else text.replace("{}", name)
            found.setdefault(name, []).append((needed, advice))
    return found


_BY_KEYWORD, _BY_MEMBER = _by_spelling(_KEYWORDS, "Write {}=."), _by_spelling(_MEMBERS, "Use {}.")


def keyword_pointer(key: str, call: str, keywords: Collection[str], owner: type | None) -> str:
    """What to write in place of a keyword; empty if it is no known habit."""
    for needed, advice in _BY_KEYWORD.get(key, ()):
        if needed in keywords or needed == f"{call}()":
            return advice
        if needed.startswith(".") and hasattr(owner, needed[1:]):
            return advice
    return ""


def member_pointer(name: str, owner: type) -> str:
    """What to use in place of an attribute; empty if it is no known habit."""
    rules = _BY_MEMBER.get(name, ())
    return next((advice for needed, advice in rules if hasattr(owner, needed)), "")


def _found(table: Mapping[str, str], value: object) -> str:
    text = value.casefold() if isinstance(value, str) else None
    return next((found for names, found in table.items() if text in names.split()), "")


def synonym(argument: str, value: object) -> str:
    """Our name for a choice; empty if there is none."""
    return _found({v: k for k, v in _SYNONYMS.get(argument, {}).items()}, value)


def choice_pointer(argument: str, value: object) -> str:
    return _found(_CHOICES.get(argument, {}), value)


def switched_on(value: object) -> bool:
    """A flag's truth. Python would take arch's ``"off"`` for true."""
    return value.casefold() not in _OFF if isinstance(value, str) else bool(value)
