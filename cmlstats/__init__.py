"""Maximum likelihood under constraints, with inference that stays right when one binds.

The names in ``__all__`` are the public interface; everything else is private.
"""

from cmlstats import datasets
from cmlstats._errors import (
    ConstraintError,
    DataError,
    InfeasibleError,
    InferenceWarning,
    InputError,
    ParseError,
    ShapeError,
    StartError,
    WeightsError,
)
from cmlstats._version import __version__
from cmlstats.data._shapes import ordered, spline
from cmlstats.inference.testing._chibar import ChiBarSquared, chibar_weights
from cmlstats.model._derivatives import check_derivatives, numeric_gradient, numeric_hessian
from cmlstats.model._fitting import FitInterrupted
from cmlstats.model._maximize import maximize
from cmlstats.model._model import ConstrainedLikelihoodModel
from cmlstats.model.engine._model import IndexModel
from cmlstats.model.engine._results import IndexResults
from cmlstats.models._minimum_distance import MinimumDistance, MinimumDistanceResults
from cmlstats.models.choice._mixed import MixedLogit
from cmlstats.models.choice._model import ConditionalLogit
from cmlstats.models.choice._nested import NestedLogit
from cmlstats.models.choice._results import ChoiceResults, MixedLogitResults
from cmlstats.models.nonlinear._model import NonlinearLS, NonlinearResults
from cmlstats.models.panel._model import RandomEffects
from cmlstats.models.panel._results import RandomEffectsResults
from cmlstats.models.regression._bivariate_probit import BivariateProbit
from cmlstats.models.regression._discrete import Logit, Poisson, Probit
from cmlstats.models.regression._frontier import Frontier, FrontierResults
from cmlstats.models.regression._heckman import Heckman
from cmlstats.models.regression._interval import Interval
from cmlstats.models.regression._linear import Linear
from cmlstats.models.regression._results import RegressionResults
from cmlstats.models.regression._sur import SUR, SURResults
from cmlstats.models.regression._tobit import Tobit
from cmlstats.models.regression._truncated import Truncated
from cmlstats.models.volatility._applied import AppliedARCH
from cmlstats.models.volatility._families import EGARCH, GARCH
from cmlstats.models.volatility._model import ARCH
from cmlstats.models.volatility._results import ARCHResults
from cmlstats.models.wrapped._constrain import constrain
from cmlstats.problem._parameters import Parameters
from cmlstats.problem.constraints._helpers import decreasing, increasing, positive_definite, simplex
from cmlstats.results._criteria import goric_table
from cmlstats.results._results import ConstrainedLikelihoodResults, load
from cmlstats.results.tables._backtest import Backtest
from cmlstats.results.tables._curve import Curve
from cmlstats.results.tables._derivative_check import DerivativeCheck
from cmlstats.results.tables._derived import MarginalEffects, Prediction
from cmlstats.results.tables._draws_results import BayesResults, BootstrapResults
from cmlstats.results.tables._margins import Margins
from cmlstats.results.tables._profiles import Profile
from cmlstats.results.tables._residual_tests import ResidualTests
from cmlstats.results.tables._searches import Diagnosis, Multistart
from cmlstats.results.tables._tests import ChiBarTest
from cmlstats.results.tables._two_step import TwoStep
from cmlstats.solver._options import SolverOptions, Switch
from cmlstats.solver._solution import KKT
from cmlstats.solver._status import Status
from cmlstats.solver._tracker import Iteration

__all__ = [
    "ARCH",
    "EGARCH",
    "GARCH",
    "KKT",
    "SUR",
    "ARCHResults",
    "AppliedARCH",
    "Backtest",
    "BayesResults",
    "BivariateProbit",
    "BootstrapResults",
    "ChiBarSquared",
    "ChiBarTest",
    "ChoiceResults",
    "ConditionalLogit",
    "ConstrainedLikelihoodModel",
    "ConstrainedLikelihoodResults",
    "ConstraintError",
    "Curve",
    "DataError",
    "DerivativeCheck",
    "Diagnosis",
    "FitInterrupted",
    "Frontier",
    "FrontierResults",
    "Heckman",
    "IndexModel",
    "IndexResults",
    "InfeasibleError",
    "InferenceWarning",
    "InputError",
    "Interval",
    "Iteration",
    "Linear",
    "Logit",
    "MarginalEffects",
    "Margins",
    "MinimumDistance",
    "MinimumDistanceResults",
    "MixedLogit",
    "MixedLogitResults",
    "Multistart",
    "NestedLogit",
    "NonlinearLS",
    "NonlinearResults",
    "Parameters",
    "ParseError",
    "Poisson",
    "Prediction",
    "Probit",
    "Profile",
    "RandomEffects",
    "RandomEffectsResults",
    "RegressionResults",
    "ResidualTests",
    "SURResults",
    "ShapeError",
    "SolverOptions",
    "StartError",
    "Status",
    "Switch",
    "Tobit",
    "Truncated",
    "TwoStep",
    "WeightsError",
    "__version__",
    "check_derivatives",
    "chibar_weights",
    "constrain",
    "datasets",
    "decreasing",
    "goric_table",
    "increasing",
    "load",
    "maximize",
    "numeric_gradient",
    "numeric_hessian",
    "ordered",
    "positive_definite",
    "simplex",
    "spline",
]
