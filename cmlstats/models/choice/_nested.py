"""The nested logit."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlstats._errors import DataError, InputError, describe, switched_on
from cmlstats._limits import MOST_NESTS, check_size
from cmlstats._types import Array, NewData
from cmlstats.data._row_data import RowData
from cmlstats.model._likelihood import ModelWithLikelihood
from cmlstats.model.engine._equations import Scalar
from cmlstats.model.engine._results import ExpectedTest
from cmlstats.models.choice._model import ChoiceModel
from cmlstats.models.choice._nests import LEAST_LAMBDA, NestedRule
from cmlstats.models.choice._sets import CASE_DESIGN
from cmlstats.results.tables._summary import listing
from cmlstats.solver._peaks import Peaks
from cmlstats.solver._scan import Scan, ScannedPeaks

_LEVELS, _ABOVE_ONE = (LEAST_LAMBDA, 0.02, 0.1, 0.3, 0.6, 1.0), (2.0, 5.0)  # that are scanned


class NestedLogit(ChoiceModel):
    """A logit in which the alternatives of a nest are closer substitutes than the others.

    Utilities are divided by their nest's ``lambda[nest]``, which is the form that agrees with
    utility maximisation if that lies in (0, 1]. At 1 it is the conditional logit.

    Parameters
    ----------
    endog, exog, case, alternative, case_formula, base
        As in :class:`ConditionalLogit`.
    nests : dict
        ``{name: alternatives}``, with each alternative in exactly one. A nest of one has no
        parameter.
    bounded : bool
        Whether each lambda is at most 1. It is always at least 0.001.
    freq_weights, weights, missing
        As in :class:`ConditionalLogit`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> nests = {"fly": ["air"], "ground": ["train", "bus", "car"]}
    >>> res = cml.NestedLogit.from_formula(
    ...     "chosen ~ cost + wait", cml.datasets.travel_mode(), case="trip", alternative="mode",
    ...     nests=nests,
    ... ).fit()
    >>> round(float(res.params["lambda[ground]"]), 2)
    0.55
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        case: ArrayLike | None = None,
        alternative: ArrayLike | None = None,
        nests: Mapping[Any, Iterable[Hashable]] | None = None,
        bounded: bool = True,
        case_formula: NewData | None = None,
        base: Hashable | None = None,
        **kwds: Any,
    ) -> None:
        labels = {"case": case, "alternative": alternative, CASE_DESIGN: case_formula}
        super().__init__(endog, exog, base, kwds, **labels)
        self.nests, self.bounded = self._checked(nests), switched_on(bounded)
        shared = {name: members for name, members in self.nests.items() if len(members) > 1}
        check_size("The number of nests", len(shared), MOST_NESTS)
        numbers = np.full(len(self.alternatives), len(shared))
        for k, (name, members) in enumerate(shared.items()):
            numbers[[self.alternatives.index(each) for each in members]] = k
            if np.bincount(self._rows.situation, numbers[self._rows.option] == k).max() < 2:
                raise DataError(
                    f"No case offers two alternatives of the nest {name!r}, so its lambda has no "
                    "effect. Give each a nest of its own."
                )
        self._lambdas = [f"lambda[{name}]" for name in shared]
        scalars = [
            Scalar(name, LEAST_LAMBDA, 1.0 if self.bounded else None) for name in self._lambdas
        ]
        self._complete(NestedRule(self._with_coefficients, numbers, len(shared)), scalars)

    def _checked(self, nests: Any) -> dict[Any, list[Any]]:
        if not isinstance(nests, Mapping):
            raise InputError(describe("nests", "must map names to lists of alternatives", nests))
        found: dict[Any, list[Any]] = {}
        homes: dict[int, Any] = {}
        for name, members in nests.items():
            for member in [members] if np.isscalar(members) or members is None else members:
                if (number := self._number_of(member, f"The nest {name!r}")) in homes:
                    raise InputError(
                        f"The alternative {member!r} is in two nests, {homes[number]!r} and "
                        f"{name!r}. It must be listed once."
                    )
                homes[number] = name
                found.setdefault(name, []).append(self.alternatives[number])
        for number in sorted({*range(len(self.alternatives))} - {*homes}):
            raise InputError(
                f"The alternative {self.alternatives[number]!r} is in no nest. If it is like no "
                "other, give it a nest of its own."
            )
        if len(found) in (1, len(homes)):
            raise InputError(
                "nests must hold at least two nests, and one with several alternatives; otherwise "
                "the model is ConditionalLogit."
            )
        return found

    def _start(self, rows: RowData) -> Array:
        return np.append(super()._start(rows), np.ones(len(self._lambdas)))

    def _peaks(self) -> Peaks:
        """The choices within nests and those between them may each favour a scale of their own."""
        grid, names = (*_LEVELS, *_ABOVE_ONE * (not self.bounded)), self.exog_names
        return ScannedPeaks(*(Scan(grid, names.index(each)) for each in self._lambdas))

    def dropped_values(self, restricted: ModelWithLikelihood) -> dict[str, float]:
        """A nest that the `restricted` model lacks has a lambda of 1 there."""
        return {name: 1.0 for name in self._lambdas if name not in restricted.exog_names}

    def _expected_test(self) -> ExpectedTest:
        sign = "<=" if self.bounded else "=="
        return ExpectedTest("the conditional logit", [f"{name} {sign} 1" for name in self._lambdas])

    def _notes(self) -> list[str]:
        nests = (
            f"{name} holds {listing(list(map(str, each)), 8)}" for name, each in self.nests.items()
        )
        return [*super()._notes(), f"Nests: {'; '.join(nests)}."]

    def _title(self) -> str:
        return "Nested logit"
