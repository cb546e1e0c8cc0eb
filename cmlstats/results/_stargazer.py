"""A reader of our results for Stargazer.

Its own gives a missing p-value three stars, and takes all residuals for those of least squares.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError

_OPTIONAL = {
    "r2": "rsquared",
    "r2_adj": "rsquared_adj",
    "pseudo_r2": "prsquared",
    "f_statistic": "fvalue",
    "f_p_value": "f_pvalue",
    "ssr": "ssr",
}


@cache
def register_with_stargazer(results_class: type) -> None:
    """If it is installed. A fit is often made before the user imports it."""
    try:
        from stargazer.stargazer import register_class
    except ImportError:
        return
    register_class(results_class, _figures)


def _optional(results: Any, name: str) -> Any:
    try:
        return getattr(results, name, None)
    except InputError:  # it needs the data
        return None


def _figures(results: Any) -> dict[str, Any]:
    table = results.tidy()
    found = {key: _optional(results, name) for key, name in _OPTIONAL.items()}
    ssr = found.pop("ssr")
    return found | {
        "dependent_variable": results.model.endog_names,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["estimate"],
        "cov_std_err": table["std_err"],
        "p_values": pd.Series(
            np.where(table["pvalue"].isna(), np.array(None), table["pvalue"]), table.index
        ),
        "conf_int_low_values": table["lower"],
        "conf_int_high_values": table["upper"],
        "nobs": results.nobs,
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
        "resid_std_err": None if ssr is None else float(np.sqrt(ssr / results.df_resid)),
    }
