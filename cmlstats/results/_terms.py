"""Tests of a formula's terms, which find their parameters by name."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults, t_test_pairwise

from cmlstats._errors import InputError, describe, suggestion
from cmlstats._types import Array
from cmlstats.data._source import MAIN
from cmlstats.inference._infer import Method
from cmlstats.results._inference import Inference
from cmlstats.results.tables._contrasts import PairwiseTests, TermsTable
from cmlstats.results.tables._inferred import method_notes


class TermTests(Inference):
    @cached_property
    def _terms(self) -> dict[str, list[int]]:
        """The parameters of each term; without a formula, each parameter is a term."""
        self._require_data()
        found = {} if self.model.exog is None else self.model._terms().positions()
        return found or {name: [j] for j, name in enumerate(self._names)}

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
        *,
        limits: Literal["auto", "wald"] = "auto",
    ) -> WaldTestResults:
        """A joint test of each term of each formula, as in statsmodels.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, restrictions), optional
            More rows for the table.
        combine_terms : list of str, optional
            For each, one test of all the terms whose names contain it.
        scalar, limits
            As in :meth:`wald_test`.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula("hours ~ educ + C(age // 10)", cml.datasets.mroz()).fit()
        >>> int(res.wald_test_terms().table.loc["C(age // 10)", "df_constraint"])
        3
        """
        terms, identity = self._terms, np.eye(len(self._names))
        tested = [(t, identity[js]) for t, js in terms.items() if len(js) > 1 or not skip_single]
        for part in combine_terms or ():
            if not (places := [j for term in terms if part in term for j in terms[term]]):
                raise InputError(f"No term contains {part!r}. {suggestion(part, terms)}")
            tested.append((part, identity[places]))
        tested += extra_constraints or ()
        tests = [self.wald_test(rows, scalar=scalar, limits=limits) for _, rows in tested]
        columns = {"statistic": [t.statistic for t in tests], "pvalue": [t.pvalue for t in tests]}
        columns["df_constraint"] = [int(t.df_num if self.use_t else t.df_denom) for t in tests]
        if self.use_t:
            columns["df_denom"] = [test.df_denom for test in tests]
        table = pd.DataFrame(columns, index=[name for name, _ in tested])
        return TermsTable(table, self.use_t, [test._basis for test in tests], self._test_notes())

    def t_test_pairwise(
        self,
        term_name: str = "",
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
        *,
        limits: Method = "auto",
    ) -> Any:
        """Tests of each pair of a factor's levels, with adjusted p-values, as in statsmodels.

        `alpha` sets the level of the adjusted tests and of the limits, and `limits` is as in
        :meth:`conf_int`. A level whose column was dropped has a coefficient of zero.

        Examples
        --------
        >>> import cmlstats as cml
        >>> res = cml.Tobit.from_formula("hours ~ educ + C(city)", cml.datasets.mroz()).fit()
        >>> list(res.t_test_pairwise("C(city)").result_frame.index)
        ['1-0']
        """
        self._require_data()
        if (design := self.model._main_design()) is None:
            raise InputError("t_test_pairwise needs a model from a formula.")
        if term_name not in design.terms:
            raise InputError(describe("term_name", f"must be in {list(design.terms)}", term_name))
        if not any(part in design.learnt.levels for part in term_name.split(":")):
            raise InputError(describe("term_name", "must be a factor, such as 'C(x)'", term_name))
        if design.spec is None:  # it does not pickle
            design.learn(self.model.data.frame, np.ones(len(self.model.data.frame), dtype=bool))
        columns, places = design.shown(design.spec.column_names), self.model._terms().places(MAIN)
        selection = np.zeros((len(columns), len(self._names)))
        for k, name in enumerate(columns):
            if name in places:
                selection[k, places[name]] = 1.0
        made = []

        def t_test(rows: Array) -> Any:
            made.append(self.t_test(rows @ selection, limits=limits))
            return made[0]

        # statsmodels takes a term's columns for the parameters in the same places.
        as_columns = SimpleNamespace(
            model=SimpleNamespace(
                data=SimpleNamespace(design_info=design.spec, model_spec=design.spec)
            ),
            params=selection @ self._solution.params,
            t_test=t_test,
        )
        with np.errstate(divide="ignore"):  # Sidak's adjustment takes the log of 1 - p
            found = t_test_pairwise(as_columns, term_name, method, alpha, factor_labels)
        found.contrasts = found.contrasts @ selection
        # statsmodels' limits are at 95% whatever `alpha` is.
        found.result_frame.iloc[:, 4:6] = made[0].conf_int(alpha)
        notes = self._test_notes() + method_notes(made[0]._found)
        return PairwiseTests(found, term_name, alpha, notes)
