"""What limits need of a fit that was saved in format 1 or 2, and is without its data."""

from __future__ import annotations

import numpy as np

from cmlstats.inference.covariance._local import Covariance
from cmlstats.inference.limits._local_model import LocalModel
from cmlstats.problem._linalg import split_space
from cmlstats.results._estimates import Estimates


def add_local_model(results: Estimates) -> None:
    """Those formats hold a quadratic model, and the summary's profile, only beside a boundary."""
    facts, solution, known = results._facts, results._solution, results._covariance
    facts["local_model"] = None
    if not np.isfinite(known.matrix).all():
        return
    free, step, saddle = known, np.zeros(len(solution.params)), False
    inequality = results._inequalities
    if solution.active[inequality].any():
        stored = facts.get(
            "quadratic", {"gradient": solution.gradient, "information": -solution.hessian}
        )
        ties = np.nan_to_num(solution.jacobian[~inequality] * known.scale)
        tangent = known.scale[:, None] * split_space(ties, 1e-8)[1]
        reduced = tangent.T @ np.nan_to_num(stored["information"]) @ tangent
        matrix = tangent @ np.linalg.pinv(reduced, hermitian=True) @ tangent.T
        free = Covariance(matrix, tangent, known.flat, known.scale)
        step = matrix @ np.nan_to_num(stored["gradient"])
        is_concave = (np.linalg.eigvalsh(reduced) > 1e-10).sum() + known.flat.shape[1] >= len(
            reduced
        )
        saddle = not is_concave or ("quadratic" not in facts and results.cov_type != "nonrobust")
    inequality &= np.isfinite(solution.jacobian).all(axis=1)
    powers = np.array(facts.get("powers") or [1] * len(inequality))[inequality]
    rows = (solution.jacobian[inequality], solution.slack[inequality], powers, powers == 0)
    df = results.df_resid_inference if results.use_t else np.inf
    facts["local_model"] = LocalModel(solution.params, step, free, free, *rows, df, saddle).plain()
    if "profile 0.05" in facts:
        figures = facts["profile 0.05"]
        facts["profiled"] = [np.ones(len(figures), dtype=bool), figures[:, 1:], figures[:, 0]]
