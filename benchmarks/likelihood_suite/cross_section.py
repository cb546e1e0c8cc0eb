"""Independent observations: mixtures, extremes, limited responses, durations and copulas."""

import numpy as np
from scipy import special, stats

from likelihood_suite.case import CORRELATION, FREE, POSITIVE, SHARE, Case, case, design, normal


@case
def normal_mixture(rng):
    y = np.where(rng.random(250) < 0.35, rng.normal(54, 6, 250), rng.normal(80, 6, 250))

    def loglike(p):
        low, high = np.exp(normal(y - p[1], p[3])), np.exp(normal(y - p[2], p[4]))
        return np.log(p[0] * low + (1 - p[0]) * high)

    return Case(loglike, [0.5, 50, 90, 10, 10], [SHARE, FREE, FREE, POSITIVE, POSITIVE])


@case
def poisson_mixture(rng):
    counts = np.bincount(rng.poisson(np.where(rng.random(1000) < 0.4, 1.2, 4.0)))
    k = np.arange(len(counts))

    def loglike(p):
        mass = p[0] * stats.poisson.pmf(k, p[1]) + (1 - p[0]) * stats.poisson.pmf(k, p[2])
        return counts * np.log(mass)

    return Case(loglike, [0.5, 1, 2], [SHARE, POSITIVE, POSITIVE])


@case
def latent_classes(rng):
    chances = np.where(rng.random((400, 1)) < 0.4, [0.9, 0.8, 0.98, 0.7], [0.2, 0.1, 0.3, 0.02])
    y = rng.random((400, 4)) < chances

    def loglike(p):
        first, second = (np.where(y, q, 1 - q).prod(axis=1) for q in (p[1:5], p[5:]))
        return np.log(p[0] * first + (1 - p[0]) * second)

    return Case(loglike, [0.5] + [0.7] * 4 + [0.3] * 4, [SHARE] * 9)


@case
def zero_inflated_poisson(rng):
    x = design(rng, 300, 2)
    y = rng.poisson(np.exp(x @ [0.5, 0.4])) * (rng.random(300) > 0.03)

    def loglike(p):
        return np.log(p[2] * (y == 0) + (1 - p[2]) * stats.poisson.pmf(y, np.exp(x @ p[:2])))

    return Case(loglike, [0, 0, 0.5], [FREE, FREE, SHARE])


@case
def extreme_value(rng):
    y = stats.genextreme.rvs(-0.15, 100, 20, size=65, random_state=rng)

    def loglike(p):
        t = 1 + p[2] * (y - p[0]) / p[1]
        return -np.log(p[1]) - (1 + 1 / p[2]) * np.log(t) - t ** (-1 / p[2])

    return Case(loglike, [y.mean(), y.std(), 0.1], [FREE, POSITIVE, FREE])


@case
def pareto_tail(rng):
    y = stats.genpareto.rvs(-0.2, scale=7, size=120, random_state=rng)
    return Case(lambda p: stats.genpareto.logpdf(y, p[0], scale=p[1]), [0.1, 1], [FREE, POSITIVE])


@case
def student_regression(rng):
    x = design(rng, 200, 3) * [1, 100, 0.01]
    y = x @ [1, 0.02, 50] + rng.standard_t(4, 200)
    return Case(
        lambda p: stats.t.logpdf(y, p[4], x @ p[:3], p[3]),
        [0, 0, 0, 1, 10],
        [FREE] * 3 + [POSITIVE] * 2,
    )


@case
def skew_normal(rng):
    y = stats.skewnorm.rvs(3, 10, 4, size=200, random_state=rng)
    return Case(lambda p: stats.skewnorm.logpdf(y, *p), [1, 12, 2], [FREE, FREE, POSITIVE])


@case
def censored_weibull(rng):
    x = design(rng, 200, 3)
    life = np.exp(x @ [4, 0.5, -0.3]) * rng.weibull(1.5, 200)
    y, died = np.minimum(life, 90), life < 90

    def loglike(p):
        z = p[3] * (np.log(y) - x @ p[:3])
        return died * (z + np.log(p[3] / y)) - np.exp(z)

    return Case(loglike, [0, 0, 0, 1], [FREE] * 3 + [POSITIVE])


@case
def gompertz_makeham(rng):
    age = np.arange(30, 95)
    exposure = 2e4 * np.exp(-(((age - 30) / 45) ** 3))
    deaths = rng.poisson(exposure * (5e-4 + 3e-5 * np.exp(0.1 * age)))
    return Case(
        lambda p: stats.poisson.logpmf(deaths, exposure * (p[0] + p[1] * np.exp(p[2] * age))),
        [1e-3, 1e-4, 0.08],
        [POSITIVE] * 3,
    )


@case
def box_cox(rng):
    x = np.column_stack([np.ones(90), rng.lognormal(9, 0.5, 90), rng.normal(2000, 500, 90)])
    y = np.exp(x @ [11.7, 6e-6, 3.6e-4] + 0.19 * rng.normal(size=90))

    def loglike(p):
        return normal((y ** p[4] - 1) / p[4] - x @ p[:3], p[3]) + (p[4] - 1) * np.log(y)

    return Case(loglike, [0, 0, 0, 1, 1], [FREE] * 3 + [POSITIVE, FREE])


def _frontier(x, y):
    def loglike(p):
        e, s = y - x @ p[:2], np.hypot(p[2], p[3])
        return np.log(2) + normal(e, s) + special.log_ndtr(-e * p[2] / p[3] / s)

    return Case(loglike, [0, 0, 1, 1], [FREE, FREE, POSITIVE, POSITIVE])


@case
def frontier(rng):
    x = design(rng, 200, 2)
    return _frontier(x, x @ [1, 0.5] + rng.normal(0, 0.2, 200) - abs(rng.normal(0, 0.4, 200)))


@case
def frontier_wrong_skew(rng):
    x = design(rng, 100, 2)
    return _frontier(x, x @ [1, 0.5] + rng.normal(0, 0.3, 100) + rng.exponential(0.2, 100))


@case
def selection(rng):
    z, errors = design(rng, 400, 3), rng.multivariate_normal([0, 0], [[1, 1.2], [1.2, 4]], 400)
    seen, y = z @ [0.3, 0.5, 1] + errors[:, 0] > 0, z[:, :2] @ [5, 1] + errors[:, 1]

    def loglike(p):
        index, e = z @ p[:3], y - z[:, :2] @ p[3:5]
        chosen = special.log_ndtr((index + p[6] * e / p[5]) / np.sqrt(1 - p[6] ** 2))
        return np.where(seen, normal(e, p[5]) + chosen, special.log_ndtr(-index))

    return Case(loglike, [0, 0, 0, 0, 0, 1, 0], [FREE] * 5 + [POSITIVE, CORRELATION])


def _bivariate_probit(rng, rho, rows):
    x, errors = design(rng, rows, 2), rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)
    first, second = np.sign(x @ [[0.4, -0.2], [0.8, 0.8]] + errors).T
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def loglike(p):
        a, b = first * (x @ p[:2]), second * (x @ p[2:4])
        top = np.arcsin(first * second * p[4])
        angle = top * (nodes[:, None] + 1) / 2
        bell = np.exp((2 * a * b * np.sin(angle) - a**2 - b**2) / (2 * np.cos(angle) ** 2))
        return np.log(special.ndtr(a) * special.ndtr(b) + weights @ bell * top / (4 * np.pi))

    return Case(loglike, [0] * 5, [FREE] * 4 + [CORRELATION])


@case
def bivariate_probit(rng):
    return _bivariate_probit(rng, 0.5, 200)


@case
def correlation_at_one(rng):
    return _bivariate_probit(rng, 0.999, 150)


@case
def ordered_probit(rng):
    x = rng.normal(size=(300, 2))
    y = np.digitize(x @ [0.7, -0.4] + rng.normal(size=300), [-1, 0, 0.3, 1.2])

    def loglike(p):
        cuts, index = np.r_[-np.inf, p[2:], np.inf], x @ p[:2]
        return np.log(special.ndtr(cuts[y + 1] - index) - special.ndtr(cuts[y] - index))

    return Case(loglike, [0, 0, -2, -1, 1, 2])


@case
def nested_logit(rng):
    cost, rows = rng.normal(size=(400, 3)), np.arange(400)

    def chances(p):
        utility = p[0] * cost + [0, p[1], p[2]]
        inner = np.exp(utility[:, 1:] / p[3])
        total = inner.sum(axis=1, keepdims=True)
        odds = np.column_stack([np.exp(utility[:, 0]), inner * total ** (p[3] - 1)])
        return odds / odds.sum(axis=1, keepdims=True)

    y = (chances([-1, 0.3, 0, 0.7]).cumsum(axis=1) < rng.random((400, 1))).sum(axis=1)
    return Case(lambda p: np.log(chances(p)[rows, y]), [0, 0, 0, 0.9], [FREE] * 3 + [SHARE])


@case
def beta_binomial(rng):
    y = rng.binomial(12, rng.beta(3, 9, 80))
    return Case(lambda p: stats.betabinom.logpmf(y, 12, *p), [1, 1], [POSITIVE] * 2)


@case
def clayton_copula(rng):
    u = (1 + rng.exponential(size=(200, 2)) / rng.gamma(0.5, size=(200, 1))) ** -0.5
    y = -np.log1p(-u) / [0.5, 3]

    def loglike(p):
        v = -np.expm1(-y * p[:2])
        joint = np.log1p(p[2]) - (2 + 1 / p[2]) * np.log((v ** -p[2]).sum(axis=1) - 1)
        return joint + (np.log(p[:2]) - y * p[:2] - (1 + p[2]) * np.log(v)).sum(axis=1)

    return Case(loglike, [1, 1, 1], [POSITIVE] * 3)


@case
def student_copula(rng):
    draws = stats.multivariate_t.rvs(shape=[[1, 0.6], [0.6, 1]], df=3, size=250, random_state=rng)
    u = stats.rankdata(draws, axis=0) / 251

    def loglike(p):
        (a, b), rest = special.stdtrit(p[1], u).T, 1 - p[0] ** 2
        form = (a * a + b * b - 2 * p[0] * a * b) / rest
        joint = -np.log(2 * np.pi * np.sqrt(rest)) - (p[1] + 2) / 2 * np.log1p(form / p[1])
        return joint - stats.t.logpdf([a, b], p[1]).sum(axis=0)

    return Case(loglike, [0, 10], [CORRELATION, (1, 100)])


@case
def one_factor(rng):
    loadings = np.array([0.97, 0.6, 0.5, 0.4])
    y = rng.normal(size=(80, 1)) * loadings + rng.normal(size=(80, 4)) * np.sqrt(1 - loadings**2)
    return Case(
        lambda p: stats.multivariate_normal.logpdf(y, cov=np.outer(p[:4], p[:4]) + np.diag(p[4:])),
        [0.5] * 8,
        [FREE] * 4 + [POSITIVE] * 4,
    )
