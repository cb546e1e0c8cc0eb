"""Information criteria, as members of the results, and the table that ranks theories."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from cmlstats._errors import InputError, describe
from cmlstats._types import Array
from cmlstats.inference.covariance._local import LocalApproximation
from cmlstats.inference.covariance._sandwich import CovarianceKind
from cmlstats.inference.testing._goric import Penalty, Theory, effective_parameters
from cmlstats.results._inference import Inference


class Criteria(Inference):
    """Under sampling weights the criteria scale the weights to mean 1, and count each parameter
    by its design effect."""

    def _for_criteria(self) -> LocalApproximation:
        local = self._for_inference.working
        if self._record.sampled:  # a design effect is a ratio of large-sample variances
            return LocalApproximation(local.problem, local.solution, local.kind, local.options)
        return local.with_kind(CovarianceKind())

    @cached_property
    def _counted(self) -> float:
        """The number of parameters; NaN if it is design-based and can no longer be found."""
        if not self._record.sampled:
            return self.df_modelwc
        return effective_parameters(self._for_criteria()) if self._has_likelihood else np.nan

    def _criterion(self, price: float) -> float:
        return float(-2 * self.llf / self._record.unit + price * self._counted)

    @property
    def aic(self) -> float:
        """Akaike's information criterion; under sampling weights, Lumley and Scott's (2015)."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion.

        Under sampling weights it is `aic` with log(nobs) in place of 2. That is not the BIC of R's
        ``survey``, which is a Wald statistic against a largest model.
        """
        return self._criterion(np.log(self.nobs))

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's information criterion; under sampling weights, made as `bic` is."""
        return self._criterion(2 * np.log(np.log(self.nobs)))

    @property
    def goric(self) -> float:
        """The order-restricted information criterion, which is AIC with credit for inequalities."""
        return -2 * self.llf / self._record.unit + 2 * self._goric_penalty().value()

    @property
    def goricc(self) -> float:
        """The small-sample form of `goric`, as AICc is of AIC."""
        return -2 * self.llf / self._record.unit + 2 * self._goric_penalty().value(
            self._small_sample()
        )

    def _small_sample(self) -> float:
        if self._record.sampled:
            raise InputError("GORIC has no small-sample form under sampling weights.")
        return self.nobs

    def _theory(self) -> Theory:
        self._maximum()
        return Theory(self._for_criteria(), self._record.sampled)

    @cached_property
    def _penalty(self) -> list[Array]:
        return list(self._theory().penalty())

    def _goric_penalty(self) -> Penalty:
        return Penalty(*self._penalty)


def goric_table(
    fits: Mapping[str, Criteria], *, complement: bool = False, small_sample: bool = False
) -> pd.DataFrame:
    """Rank competing sets of constraints by the order-restricted information criterion.

    Parameters
    ----------
    fits : dict
        Results by name, all for the same data. Include the unconstrained fit, so that a
        poor theory cannot win for want of a rival.
    complement : bool
        For a single theory, add the rival "at least one of its inequalities fails". The
        theory's equalities hold in both.
    small_sample : bool
        Use the small-sample penalty, as AICc does.

    Returns
    -------
    DataFrame
        Best first: `llf`, `penalty`, `goric`, its `delta` from the best, and the `weight`
        of the evidence for each.

    Examples
    --------
    >>> import cmlstats as cml
    >>> model = cml.Linear.from_formula("lwage ~ educ + exper", cml.datasets.mroz())
    >>> theories = {"schooling": "educ >= exper", "experience": "educ <= exper", "none": None}
    >>> list(cml.goric_table({k: model.fit(constraints=c) for k, c in theories.items()}).index)
    ['schooling', 'none', 'experience']
    >>> theory = {"schooling": model.fit(constraints="educ >= exper")}
    >>> list(cml.goric_table(theory, complement=True).index)
    ['schooling', 'complement']
    """
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(f, Criteria) for f in fits.values())
    ):
        raise InputError(describe("fits", "must map names to cmlstats results", fits))
    first = next(iter(fits.values()))
    for name, fit in fits.items():
        known = fit.endog is not None and first.endog is not None
        if f"{fit.nobs}" != f"{first.nobs}" or (
            known and not np.array_equal(fit.endog, first.endog)
        ):
            raise InputError(f"The fit {name!r} is for other data than the first.")
    if complement and (len(fits) > 1 or "complement" in fits):
        raise InputError(describe("fits", "must be one theory, to have a complement", list(fits)))
    found = {name: (fit.llf, fit._goric_penalty(), fit) for name, fit in fits.items()}
    if complement:
        found["complement"] = (*first._theory().complement(), first)
    rows = []
    for llf, penalty, fit in found.values():
        value = penalty.value(fit._small_sample() if small_sample else None)
        rows.append((llf, value, -2 * llf / fit._record.unit + 2 * value))
    table = pd.DataFrame(rows, list(found), ["llf", "penalty", "goric"]).sort_values("goric")
    table["delta"] = table["goric"] - table["goric"].min()
    table["weight"] = special.softmax(-table["delta"].to_numpy() / 2)
    return table
