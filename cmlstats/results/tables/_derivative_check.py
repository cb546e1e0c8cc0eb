"""The comparison of analytic derivatives with numeric ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cmlstats.results.tables._summary import listing
from cmlstats.results.tables._tables import Reported, Summary, frame_table
from cmlstats.solver._verify import DerivativePair


class DerivativeCheck(Reported):
    """What `check_derivatives` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each entry that was given: `analytic`, `numeric`, their `error` in units
        of the likelihood's curvature, and whether it is `wrong`.
    wrong : list of str
        The labels of the wrong entries, such as ``gradient[b]`` or ``hessian[a, b]``.
    ok : bool

    Examples
    --------
    >>> import cmlstats as cml
    >>> cml.check_derivatives(lambda x: -x @ x, [1.0, 2.0], grad=lambda x: -2 * x).ok
    True
    """

    def __init__(self, comparisons: Sequence[DerivativePair], names: Sequence[str]) -> None:
        rows = {}
        for found in comparisons:
            for at in np.ndindex(found.analytic.shape):
                label = f"{found.what}[{', '.join(names[j] for j in at)}]"
                if not np.isnan(found.analytic[at]):
                    rows[label] = (
                        found.analytic[at],
                        found.numeric[at],
                        found.error[at],
                        found.wrong[at],
                    )
        self.table = pd.DataFrame(
            list(rows.values()), list(rows), ["analytic", "numeric", "error", "wrong"]
        )
        self.wrong = [label for label, row in rows.items() if row[-1]]
        self.ok = not self.wrong

    def summary(self) -> Summary:
        """The wrong entries, or the ten least accurate if none is."""
        shown = self.table.nlargest(10, "error") if self.ok else self.table.loc[self.wrong]
        note = "The derivatives agree." if self.ok else f"Wrong: {listing(self.wrong)}."
        return Summary([frame_table(shown, "Analytic and Numeric Derivatives")], [note])
