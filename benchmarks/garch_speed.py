"""GARCH(1,1) beside the arch package: construction, fit and standard errors.

Run ``python benchmarks/garch_speed.py`` on one thread for this case alone.
"""

from __future__ import annotations

import time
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


def main() -> None:
    for n in SIZES:
        fits, times, reached = garch_case(n), [np.inf, np.inf], [np.nan, np.nan]
        for _ in range(max(3, 60_000 // n)):
            for k, fit in enumerate(fits):
                began = time.process_time()
                reached[k] = fit()
                times[k] = min(times[k], time.process_time() - began)
        print(
            f"n = {n:>9,}: cmlstats {times[0]:.4f} s, arch {times[1]:.4f} s, ratio "
            f"{times[1] / times[0]:.1f}; log-likelihood higher by {reached[0] - reached[1]:.1e}"
        )


if __name__ == "__main__":
    main()
