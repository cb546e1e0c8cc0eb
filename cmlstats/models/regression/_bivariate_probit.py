"""Two probits with correlated errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cmlstats._errors import DataError, InputError, ShapeError, describe
from cmlstats._types import Array, NewData
from cmlstats.data._row_data import RowData
from cmlstats.inference.covariance._delta import Steps
from cmlstats.model.engine._equations import Index, Scalar, laid_out
from cmlstats.model.engine._likelihood import Distribution, IndexLikelihood
from cmlstats.model.engine._predictor import IndexPredictor
from cmlstats.model.engine._results import ExpectedTest
from cmlstats.model.engine._separation import IndexSeparation
from cmlstats.models.regression._binary import (
    correlation_peaks,
    on_correlation,
    probit_start,
    require_binary,
)
from cmlstats.models.regression._bivariate_normal import log_joint
from cmlstats.models.regression._system import TANGLED, System, design_key
from cmlstats.problem._likelihood import Likelihood, no_simulation
from cmlstats.problem.derivatives._jet import Jet, Pairs, added, exp, log_ndtr, mills_ratio
from cmlstats.solver._peaks import Peaks

_CELLS = {"11": (1.0, 1.0), "10": (1.0, -1.0), "01": (-1.0, 1.0), "00": (-1.0, -1.0)}
_PREDICTIONS = ("joint", *(f"p{cell}" for cell in _CELLS), "marginal", "first", "second")
_STRUCTURAL = ("marginal", "first", "second", "linear")  # these take every regressor as given
_CONDITIONAL = {"first|second": "01", "second|first": "10"}  # the condition's other pair
_START_RHO = 0.8


def _log_cell(ix: list[Jet], signs: Any) -> Jet:
    return log_joint(ix[0] * signs[0], ix[1] * signs[1], ix[2] * (signs[0] * signs[1]))


@dataclass(frozen=True)
class Paired(Distribution):
    """In a recursive model, equation `later` has the other response as its regressor `column`."""

    later: int | None = None
    column: int | None = None  # None if that response is transformed, or in an interaction

    def log_density(self, ix: list[Jet], rows: RowData) -> Jet:
        return _log_cell(ix, 2 * rows.endog.T - 1)

    def why_no_draws(self, rows: RowData) -> str | None:
        hidden = self.later is not None and self.column is None
        return TANGLED if hidden else None

    def has_information(self, rows: RowData) -> bool:
        return self.later is None

    def information(self, ix: list[Jet], rows: RowData) -> Pairs:
        cells = [_log_cell(ix, signs) for signs in _CELLS.values()]
        products = added(*(cell.outer(np.exp(cell.value)) for cell in cells))
        return {pair: np.nan_to_num(entry) for pair, entry in products.items()}


class PairedLikelihood(IndexLikelihood):
    distribution: Paired

    def simulated(self, params: Array, rng: np.random.Generator, rows: Any = None) -> Likelihood:
        """A response that is a regressor is drawn first, and takes its place in the design."""
        if reason := self.distribution.why_no_draws(self.rows):
            raise no_simulation(reason)
        data, later = self.rows if rows is None else self.rows.take(rows), self.distribution.later
        errors, rho = rng.standard_normal((2, len(data))), self.indices[2].value(data, params)
        errors[1] = rho * errors[0] + np.sqrt(1 - rho * rho) * errors[1]
        drawn = np.empty((len(data), 2))
        for j in (1, 0) if later == 0 else (0, 1):
            if j == later:
                design = data.designs[design_key(j)].copy()
                design[:, self.distribution.column] = drawn[:, 1 - j]
                data = data.changed({design_key(j): design})
            drawn[:, j] = self.indices[j].value(data, params) + errors[j] > 0
        return self.on(data.changed(endog=drawn))


class BivariateProbit(System):
    """Two binary responses, each 1 where its x'b + e > 0. The errors have the correlation `rho`.

    One response may be a regressor of the other, which makes the model recursive.

    Parameters
    ----------
    endog : array_like
        Two columns of zeros and ones. `from_formula` takes a list of two formulas.
    exog : array_like or list of two
        The regressors of both equations, or of each.
    freq_weights, weights, missing
        As in :class:`ConstrainedLikelihoodModel`.

    Notes
    -----
    The two responses cannot both be regressors of each other, because the four probabilities would
    not add up to one. In a recursive model, a joint or conditional probability sets the regressor
    to the value that is asked about, whatever the data say. The marginal probabilities and
    ``"linear"`` use its value in the data. If it is transformed or in an interaction, the model
    predicts only the marginal probabilities, and cannot be simulated.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.BivariateProbit.from_formula(
    ...     ["anydrg ~ age + income", "cardhldr ~ age + income + ownrent + selfempl"],
    ...     cml.datasets.credit_cards(),
    ... ).fit()
    >>> round(float(res.params["rho"]), 4)
    -0.6753
    """

    _probabilities = (*_PREDICTIONS, *_CONDITIONAL)
    _predictions = (*_probabilities, "linear")
    _distribution: Paired

    def __init__(
        self, endog: ArrayLike, exog: NewData | Sequence[NewData] | None = None, **kwds: Any
    ) -> None:
        given = self._take_responses(endog, exog, kwds)
        if len(self.responses) != 2:
            raise ShapeError(describe("A bivariate probit", "has two responses", self.responses))
        for name, values in zip(self.responses, self.endog.T, strict=True):
            require_binary(values, f"The response {name!r}", self._store.is_whole)
        equations, designs = self._linear_equations(given)
        self._add_parameters(["rho"])
        distribution = self._recursion(designs)
        self._assemble(
            [*equations, Scalar("rho", -1.0, 1.0)], distribution, designs, endog=self.endog
        )

    def _recursion(self, designs: dict[str, Array]) -> Paired:
        found = []
        for j in range(2):
            itself, within = self._appearances(1 - j, j, designs[design_key(j)])
            if itself or within:
                found.append(Paired(j, itself[0] if len(itself) == 1 and not within else None))
        if len(found) == 2:
            raise DataError(
                "Each response is a regressor of the other, and the chances of such a model do not "
                "add up to one. Leave one of them out."
            )
        return found[0] if found else Paired()

    def _likelihood_of(self, rows: RowData) -> Likelihood:
        return PairedLikelihood(self._distribution, laid_out(self._equations, rows), rows)

    def _start(self, rows: RowData) -> Array:
        """Two probits, and one step of scoring for rho from zero."""
        starts, residuals, information = [], rows.counts, rows.counts
        for j, y in enumerate(rows.endog.T):
            design, sign = rows.designs[design_key(j)], 2 * y - 1
            starts.append(probit_start(y, design, rows.weights))
            z = sign * (design @ starts[-1])
            ratio = mills_ratio(z, special.log_ndtr(z))
            residuals, information = residuals * sign * ratio, information * ratio * (ratio + z)
        rho = np.clip(np.nan_to_num(residuals.sum() / information.sum()), -_START_RHO, _START_RHO)
        return np.concatenate([*starts, [rho]])

    def _separation(self) -> IndexSeparation:
        return IndexSeparation(self, {design_key(j): 2 * y - 1 for j, y in enumerate(self.endog.T)})

    def _peaks(self) -> Peaks:
        return correlation_peaks(self._indices[2])

    def _cause(self, params: Array) -> str | None:
        return on_correlation(params[self._indices[2].positions.start])

    def _expected_test(self) -> ExpectedTest:
        return ExpectedTest("independent errors", ["rho == 0"])

    def _predictor(
        self, params: Array, steps: Steps | None, keywords: Mapping[str, Any]
    ) -> IndexPredictor:
        if self._distribution.later is None or self._which(keywords.get("which")) in _STRUCTURAL:
            return super()._predictor(params, steps, keywords)
        if self._distribution.column is None:
            raise InputError(
                f"The chances of pairs cannot be predicted, since {TANGLED} Use which='marginal'."
            )
        predictor = IndexPredictor(self, params, steps, keywords)
        predictor.reads_designs = True
        position = (
            self._indices[self._distribution.later].positions.start + self._distribution.column
        )
        predictor._indices = [*self._indices, Index(None, slice(position, position + 1))]
        return predictor

    def _log_pair(self, cell: str, ix: list[Jet], rows: RowData) -> Jet:
        """A response that is a regressor takes its value in the pair, times the last index."""
        if (later := self._distribution.later) is not None:
            gap = (
                float(cell[1 - later])
                - rows.designs[design_key(later)][:, self._distribution.column]
            )
            ix = [index + ix[-1] * gap if j == later else index for j, index in enumerate(ix)]
        return _log_cell(ix, _CELLS[cell])

    def _predicted(
        self, which: str, ix: list[Jet], rows: RowData, **options: Any
    ) -> Jet | list[Jet]:
        if which == "linear":
            return ix[:2]
        if which == "joint":
            return [exp(self._log_pair(cell, ix, rows)) for cell in _CELLS]
        if which[1:] in _CELLS:
            return exp(self._log_pair(which[1:], ix, rows))
        if which in _CONDITIONAL:
            both, one = (self._log_pair(cell, ix, rows) for cell in ("11", _CONDITIONAL[which]))
            return (1 + exp(one - both)) ** -1.0
        marginals = [exp(log_ndtr(index)) for index in ix[:2]]
        return marginals if which == "marginal" else marginals[which == "second"]

    def _outcomes(self, count: int) -> list[str]:
        return self.responses if count == 2 else [f"p{cell}" for cell in _CELLS]

    def _observed(self) -> Array:
        cells = 3 - self.endog @ [2, 1]
        return np.eye(len(_CELLS))[cells.astype(int)]
