"""The GARCH(1,1) case of speed.py: construction, fit and standard errors, beside arch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

import cmlstats as cml

SIZES = (2_000, 100_000, 1_000_000)


def simulated(n: int, seed: int = 0) -> np.ndarray:
    """Percentage returns with omega = 0.05, alpha = 0.1 and beta = 0.85."""
    variance, errors = 1.0, []
    for shock in np.random.default_rng(seed).standard_normal(n).tolist():
        errors.append(variance**0.5 * shock)
        variance = 0.05 + 0.1 * errors[-1] ** 2 + 0.85 * variance
    return 0.03 + np.array(errors)


def garch_case(n: int, seed: int = 0) -> tuple[Callable[[], float], Callable[[], float]]:
    """Our fit and the peer's, each giving the log-likelihood reached.

    Both start the recursion from the same backcast, and take standard errors from the Hessian.
    """
    from arch import arch_model

    returns = simulated(n, seed)

    def ours() -> float:
        res = cml.ARCH(returns, arch=1, garch=1, presample="backcast").fit()
        assert res.converged and np.isfinite(res.bse).all()
        return res.llf

    def peer() -> float:
        res = arch_model(returns, p=1, q=1).fit(disp="off", cov_type="classic")
        assert np.isfinite(res.std_err).all()
        return res.loglikelihood

    return ours, peer
