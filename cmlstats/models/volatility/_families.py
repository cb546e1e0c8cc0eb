"""GARCH with the arch package's names for the orders, and EGARCH."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from cmlstats._errors import InputError
from cmlstats._limits import MOST_LAGS, check_count
from cmlstats._types import NewData
from cmlstats.models.volatility._exponential import LogVariance
from cmlstats.models.volatility._model import ARCH, Errors, InMean

_ORDERS = {"p": "arch", "o": "asym", "q": "garch"}


class GARCH(ARCH):
    """:class:`ARCH` with the orders named as in the arch package, and GARCH(1,1) by default.

    Parameters
    ----------
    endog, exog : array_like
        The series, oldest first, and the mean's regressors; by default an intercept.
    p, o, q : int
        The number of alphas, gammas and betas: ARCH's `arch`, `asym` and `garch`.
    **kwds
        Any other argument of :class:`ARCH`, such as `ar`, `ma`, `in_mean`, `power` or `dist`.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.GARCH(cml.datasets.dem_gbp()["returns"], p=1, o=1, q=1).fit()
    >>> list(res.params.index)
    ['Intercept', 'omega', 'alpha[1]', 'gamma[1]', 'beta[1]']
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        *,
        p: int = 1,
        o: int = 0,
        q: int = 1,
        **kwds: Any,
    ) -> None:
        for letter, name in _ORDERS.items():
            if name in kwds:
                raise InputError(f"GARCH has no keyword {name!r}: write {letter}=, or use ARCH.")
        self.p, self.o, self.q = (
            check_count(*pair, 0, MOST_LAGS) for pair in (("p", p), ("o", o), ("q", q))
        )
        super().__init__(endog, exog, arch=p, asym=o, garch=q, **kwds)


class EGARCH(ARCH):
    """Nelson's exponential GARCH, a model for the logarithm of the variance.

    The mean is that of :class:`ARCH`, and u = e / sigma::

        log sigma[t]^2 = omega + sum alpha[i] (|u[t-i]| - sqrt(2 / pi)) + sum gamma[i] u[t-i]
                         + sum beta[j] log sigma[t-j]^2 + z[t]'c

    No sign is required of any coefficient. A negative gamma means that bad news raises the
    variance more than good news does.

    Parameters
    ----------
    endog, exog : array_like
        The series, oldest first, and the mean's regressors; by default an intercept.
    ar, ma : int or list of int
        Lags of the response and of the error in the mean.
    arch, garch, asym : int
        The number of alphas, betas and gammas.
    dist : {"normal", "t", "skewt", "ged"}
    in_mean : {"variance", "volatility", "log-variance"}, optional
    **kwds
        `variance`, `presample`, `stationary`, `invertible`, `missing` and the weights, as in
        :class:`ARCH`. The regressors in `variance` may be negative. The news before the first
        row is zero.

    Notes
    -----
    `invertible` adds ``sum beta - 0.4 sum alpha <= 1``, under which a wrong presample fades on
    average. With `in_mean`, the constraint called ``feedback`` also allows for the path through the
    mean.

    Examples
    --------
    >>> import cmlstats as cml
    >>> res = cml.EGARCH(cml.datasets.dem_gbp()["returns"]).fit()
    >>> res.params[["alpha[1]", "gamma[1]", "beta[1]"]].round(3).tolist()
    [0.333, -0.038, 0.912]
    """

    _process, _lacks = LogVariance, ("power", "positive")

    def __init__(
        self,
        endog: ArrayLike,
        exog: NewData | None = None,
        ar: int | Sequence[int] = 0,
        arch: int = 1,
        garch: int = 1,
        asym: int = 1,
        dist: Errors = "normal",
        *,
        ma: int | Sequence[int] = 0,
        in_mean: InMean | None = None,
        **kwds: Any,
    ) -> None:
        for name in self._lacks:
            if name in kwds:
                raise InputError(
                    f"EGARCH has no keyword {name!r}: it models the logarithm of the variance, "
                    "so the variance is positive whatever the coefficients."
                )
        for letter, name in _ORDERS.items():
            if letter in kwds:
                raise InputError(f"EGARCH has no keyword {letter!r}: write {name}=.")
        kwds.update(dist=dist, ma=ma, in_mean=in_mean, positive=False)
        super().__init__(endog, exog, ar, arch, garch, asym, **kwds)
