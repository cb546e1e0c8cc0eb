"""What the results of every wrapped model share."""

from __future__ import annotations

from typing import Any

from cmlstats._errors import InputError
from cmlstats.base._results import ConstrainedLikelihoodResults


class WrappedResults(ConstrainedLikelihoodResults):
    """Results of a model from :func:`constrain`."""

    def _title(self) -> str:
        return self._known("title", lambda: type(self.model._original).__name__)

    def _model_notes(self) -> list[str]:
        return self.model._notes()

    def _with_terms(self) -> None:
        """Show statsmodels the formula's terms, where its columns are the first parameters."""
        model = self.model
        if getattr(model, "_design", None) is not None:
            if self._names[: len(model._columns)] != model._columns:
                raise InputError(
                    "This model's parameters do not follow its terms: use wald_test()."
                )
            model.data.design_info = model.data.model_spec = model._design.spec

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> Any:
        """A joint test of each term of the formula, as in statsmodels."""
        self._with_terms()
        return super().wald_test_terms(*args, **kwargs)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Tests of each pair of a factor's levels, as in statsmodels."""
        self._with_terms()
        return super().t_test_pairwise(*args, **kwargs)

    def _transform_predict_exog(self, exog: Any, transform: bool = True) -> tuple[Any, Any]:
        self._require_data()
        return (None, None) if exog is None else self.model._new_rows(exog, transform)[:2]
