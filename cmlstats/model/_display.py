"""What a model shows at the prompt, and what it says to calls that cannot work."""

from __future__ import annotations

import inspect
from typing import Any

from numpy.typing import ArrayLike

from cmlstats.model._likelihood import ModelWithLikelihood
from cmlstats.results._predictor import NO_PREDICTIONS
from cmlstats.results.tables._summary import facts_table, listing
from cmlstats.results.tables._tables import Summary

_MOST_NAMES = 40


class _ConstructorSignature:
    """`inspect` and Sphinx would show that of the metaclass, which takes anything."""

    def __get__(self, model: Any, kind: Any) -> inspect.Signature:
        if model is not None:
            raise AttributeError("__signature__")
        signature = inspect.signature(kind.__init__)
        arguments = list(signature.parameters.values())
        has_self = arguments[0].kind is not inspect.Parameter.VAR_POSITIONAL
        return signature.replace(parameters=arguments[has_self:], return_annotation=signature.empty)


class DisplayedModel(ModelWithLikelihood):
    __signature__ = _ConstructorSignature()

    def _description(self) -> Summary:
        left = [("Dep. Variable:", str(self.endog_names))]
        right = [("No. Rows:", str(len(self.endog)))] if self._has_own_rows else []
        names = self.parameters.names if self.parameters else map(str, self.exog_names or ())
        designs = self._source.designs.values() if self._source else ()
        formulas = [each.as_typed(each.formula.text) for each in designs]
        notes = [f"Formula: {text}" for text in formulas or [getattr(self, "formula", "")] if text]
        notes.append(f"Parameters: {listing(list(names), _MOST_NAMES) or 'not named yet'}.")
        notes.append("This is the model; fit() returns its estimates.")
        return Summary([facts_table(left, right, f"{self._title()} Model")], notes)

    def __repr__(self) -> str:
        try:
            return self._description().as_text()
        except AttributeError:  # a debugger may ask before the constructor has finished
            return object.__repr__(self)

    def _repr_html_(self) -> str:
        return self._description().as_html()

    def information(self, params: ArrayLike) -> Any:
        """Not available: ``-hessian(params)`` is the observed information."""
        raise NotImplementedError(
            "Few likelihoods have an expected information in closed form. The observed one is "
            "-model.hessian(params)."
        )

    def hessian_factor(self, params: ArrayLike, scale: Any = None, observed: bool = True) -> Any:
        """Not available: use `hessian`."""
        raise NotImplementedError(
            "hessian_factor is for statsmodels' models of a single index. Use hessian(params)."
        )

    def expandparams(self, params: ArrayLike) -> Any:
        """statsmodels' way to fix parameters. Use ``fit(fixed=...)``."""
        self._require_mask("expandparams")
        return super().expandparams(params)

    def reduceparams(self, params: ArrayLike) -> Any:
        """statsmodels' way to fix parameters. Use ``fit(fixed=...)``."""
        self._require_mask("reduceparams")
        return super().reduceparams(params)

    def _require_mask(self, name: str) -> None:
        if not hasattr(self, "fixed_paramsmask"):
            raise AttributeError(
                f"{name} reads fixed_paramsmask, which this model has not set. Use "
                "fit(fixed={name: value}), whose results hold all the parameters."
            )

    def predict(self, params: ArrayLike, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Define it in a subclass, and the results get predictions, their errors and margins."""
        raise NotImplementedError(NO_PREDICTIONS)

    predict.is_absent = True  # type: ignore[attr-defined]
