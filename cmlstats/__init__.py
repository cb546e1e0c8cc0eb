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
from cmlstats.base import _storage
from cmlstats.base._fitting import FitInterrupted
from cmlstats.base._maximize import FunctionModel as _FunctionModel
from cmlstats.base._maximize import maximize
from cmlstats.base._model import ConstrainedLikelihoodModel
from cmlstats.base._model import rebuild_model as _rebuild_model
from cmlstats.base._results import ConstrainedLikelihoodResults, load
from cmlstats.models._derived import MarginalEffects, Prediction
from cmlstats.models._regression import Linear, Tobit, Truncated
from cmlstats.models._regression_results import RegressionResults
from cmlstats.problem._helpers import decreasing, increasing, positive_definite, simplex
from cmlstats.problem._parameters import Parameters
from cmlstats.solver._options import SolverOptions, Switch
from cmlstats.solver._run import Iteration
from cmlstats.solver._solution import KKT
from cmlstats.solver._status import Status

__all__ = [
    "KKT",
    "ConstrainedLikelihoodModel",
    "ConstrainedLikelihoodResults",
    "ConstraintError",
    "DataError",
    "FitInterrupted",
    "InfeasibleError",
    "InferenceWarning",
    "InputError",
    "Iteration",
    "Linear",
    "MarginalEffects",
    "Parameters",
    "ParseError",
    "Prediction",
    "RegressionResults",
    "ShapeError",
    "SolverOptions",
    "StartError",
    "Status",
    "Switch",
    "Tobit",
    "Truncated",
    "WeightsError",
    "__version__",
    "datasets",
    "decreasing",
    "increasing",
    "load",
    "maximize",
    "positive_definite",
    "simplex",
]

# Saved results refer to these names, so none may ever be dropped or changed.
_restore = _storage._restore
_storage.STORED_NAMES.update(
    {name: globals()[name] for name in __all__ if callable(globals()[name])},
    FunctionModel=_FunctionModel,
    rebuild_model=_rebuild_model,
)
