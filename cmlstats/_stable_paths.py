"""The paths by which pickles name our classes and functions, which must outlast our layout.

New pickles name only the package itself. Those of release 0.1 name the modules of that time.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from cmlstats._errors import KeywordError
from cmlstats.inference.resampling._replicates import Sample
from cmlstats.inference.testing._chibar import Weights
from cmlstats.inference.testing._nested import NestedTest
from cmlstats.inference.testing._one_sided import TestOutcome
from cmlstats.model._likelihood import rebuild_model
from cmlstats.model._maximize import FunctionModel
from cmlstats.models.wrapped._series_display import described, printed
from cmlstats.problem.constraints._expression import (
    Call,
    Column,
    Number,
    Parameter,
    Power,
    Product,
    Sum,
)
from cmlstats.problem.constraints._helpers import NamedConstraint
from cmlstats.results._saving import STORED_NAMES, restore
from cmlstats.results.tables._classification import Classification
from cmlstats.results.tables._contrasts import (
    Comparison,
    JointTest,
    PairwiseTests,
    SeparateTests,
    TermsTable,
)
from cmlstats.results.tables._draws import Origin
from cmlstats.results.tables._tables import FrameSummary, NotedTable, Summary, Table, TextSummary

# What is private and yet gets pickled. No key may ever be dropped or changed.
_PRIVATE: dict[str, Any] = {
    "restore": restore,
    "rebuild_model": rebuild_model,
    "printed": printed,
    "described": described,
    "Classification": Classification,
    "Comparison": Comparison,
    "FrameSummary": FrameSummary,
    "FunctionModel": FunctionModel,
    "JointTest": JointTest,
    "KeywordError": KeywordError,
    "PairwiseTests": PairwiseTests,
    "SeparateTests": SeparateTests,
    "TermsTable": TermsTable,
    "TextSummary": TextSummary,
    "NamedConstraint": NamedConstraint,
    "NestedTest": NestedTest,
    "Origin": Origin,
    "Sample": Sample,
    "Summary": Summary,
    "NotedTable": NotedTable,
    "Table": Table,
    "Verdict": TestOutcome,
    "Weights": Weights,
    # Release 0.1 pickled these with a subclass of NonlinearLS.
    "Call": Call,
    "Column": Column,
    "Number": Number,
    "Parameter": Parameter,
    "Power": Power,
    "Product": Product,
    "Sum": Sum,
}

# Where release 0.1 kept each name. This table never changes, wherever the code moves.
HOMES_IN_0_1 = {
    "_errors": "ConstraintError DataError InfeasibleError InferenceWarning InputError ParseError "
    "ShapeError StartError WeightsError",
    "base._boundary": "goric_table",
    "base._derivatives": "check_derivatives numeric_gradient numeric_hessian",
    "base._fitting": "FitInterrupted",
    "base._maximize": "FunctionModel maximize",
    "base._model": "ConstrainedLikelihoodModel rebuild_model",
    "base._results": "ConstrainedLikelihoodResults load",
    "inference._chibar": "ChiBarSquared Weights chibar_weights",
    "inference._nested": "NestedTest",
    "inference._one_sided": "Verdict",
    "inference._replicates": "Sample",
    "models._nonlinear": "NonlinearLS NonlinearResults",
    "models._regression": "Linear Tobit Truncated",
    "models._regression_results": "RegressionResults",
    "models.arch._model": "ARCH",
    "models.arch._results": "ARCHResults",
    "models.wrapped._constrain": "constrain",
    "problem._expression": "Call Column Number Parameter Power Product Sum",
    "problem._helpers": "NamedConstraint decreasing increasing positive_definite simplex",
    "problem._parameters": "Parameters",
    "report._derivative_check": "DerivativeCheck",
    "report._derived": "MarginalEffects Prediction",
    "report._draws": "Origin",
    "report._draws_results": "BayesResults BootstrapResults",
    "report._profiles": "Profile",
    "report._searches": "Diagnosis Multistart",
    "report._tables": "Summary Table",
    "report._tests": "ChiBarTest",
    "solver._options": "SolverOptions Switch",
    "solver._run": "Iteration",
    "solver._solution": "KKT",
    "solver._status": "Status",
}


def install(package: ModuleType) -> None:
    """Give all that can be pickled a path in the package, and make its old path load."""
    public = {name: getattr(package, name) for name in package.__all__}
    public = {name: item for name, item in public.items() if callable(item)}
    for name, item in {**public, **{f"_{key}": item for key, item in _PRIVATE.items()}}.items():
        setattr(package, name, item)
        _move(item, package.__name__, name)
    STORED_NAMES.update({**public, **_PRIVATE})
    add_aliases(STORED_NAMES)


def _move(item: Any, module: str, name: str) -> None:
    # doctest looks for a class's examples only among the methods that share its module.
    for member in vars(item).values() if inspect.isclass(item) else ():
        function = getattr(member, "__func__", member)
        if inspect.isfunction(function) and function.__module__ == item.__module__:
            function.__module__ = module
    item.__module__, item.__qualname__ = module, name


def add_aliases(items: Mapping[str, Any]) -> None:
    for home, names in HOMES_IN_0_1.items():
        module = sys.modules.setdefault(f"cmlstats.{home}", ModuleType(f"cmlstats.{home}"))
        for name in names.split():
            vars(module).setdefault(name, items[name])
