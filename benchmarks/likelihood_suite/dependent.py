"""Panels and series: random effects, hidden states, volatility and differential equations."""

import math

import numpy as np
from scipy import integrate, signal, special, stats

from likelihood_suite.case import CORRELATION, FREE, POSITIVE, SHARE, Case, case, design, normal


@case
def variance_components(rng):
    y = 10 + rng.normal(0, 0.15, (15, 1)) + rng.normal(size=(15, 4))
    return Case(
        lambda p: stats.multivariate_normal.logpdf(y, np.full(4, p[0]), p[1] + p[2] * np.eye(4)),
        [0, 1, 1],
        [FREE, POSITIVE, POSITIVE],
    )


@case
def meta_analysis(rng):
    variance = rng.uniform(0.02, 0.3, 12)
    y = rng.normal(0.3, np.sqrt(variance + 0.01))
    return Case(lambda p: normal(y - p[0], np.sqrt(variance + p[1] ** 2)), [0, 1], [FREE, POSITIVE])


@case
def random_effects_probit(rng):
    x = rng.normal(size=(80, 4, 1))
    sign = np.sign(0.3 + 0.7 * x + rng.normal(0, 0.8, (80, 1, 1)) + rng.normal(size=x.shape))
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)

    def loglike(p):
        chance = special.ndtr(sign * (p[0] + p[1] * x + p[2] * nodes)).prod(axis=1)
        return np.log(chance @ weights / weights.sum())

    return Case(loglike, [0, 0, 1], [FREE, FREE, POSITIVE])


@case
def mixed_logit(rng):
    x, draws = rng.normal(size=(60, 6, 1)), rng.normal(size=(60, 1, 40))
    sign = np.sign(x * rng.normal(1, 0.8, (60, 1, 1)) + rng.logistic(size=x.shape))

    def loglike(p):
        chance = special.expit(sign * (p[0] + x * (p[1] + p[2] * draws)))
        return np.log(chance.prod(axis=1).mean(axis=1))

    return Case(loglike, [0, 0, 0.1], [FREE, FREE, POSITIVE])


def _two_state_filter(densities, stay_first, stay_second):
    first, terms = (1 - stay_second) / (2 - stay_first - stay_second), []
    for a, b in densities.tolist():
        total = first * a + (1 - first) * b
        terms.append(math.log(total))
        first = 1 - stay_second + first * a / total * (stay_first + stay_second - 1)
    return np.array(terms)


@case
def hidden_markov_counts(rng):
    y = rng.poisson(np.where((rng.random(110) < 0.1).cumsum() % 2, 15, 26))[:, None]
    return Case(
        lambda p: _two_state_filter(stats.poisson.pmf(y, p[:2]), *p[2:].tolist()),
        [10, 30, 0.8, 0.8],
        [POSITIVE, POSITIVE, SHARE, SHARE],
    )


@case
def markov_switching(rng):
    calm = (rng.random(200) < 0.06).cumsum() % 2
    y = rng.normal(np.where(calm, 1, -0.5), np.where(calm, 0.6, 1.5))[:, None]
    return Case(
        lambda p: _two_state_filter(np.exp(normal(y - p[:2], p[2:4])), *p[4:].tolist()),
        [1, -1, 1, 1, 0.8, 0.8],
        [FREE, FREE, POSITIVE, POSITIVE, SHARE, SHARE],
    )


@case
def local_level(rng):
    y = (1000 + rng.normal(0, 38, 100).cumsum() + rng.normal(0, 120, 100)).tolist()

    def loglike(p):
        (irregular, drift), level, terms = p.tolist(), y[0], []
        variance = irregular + drift
        for value in y[1:]:
            error, total = value - level, variance + irregular
            terms.append(-0.5 * (math.log(2 * math.pi * total) + error**2 / total))
            level, variance = level + variance / total * error, variance * irregular / total + drift
        return np.array(terms)

    return Case(loglike, [1, 1], [POSITIVE] * 2)


@case
def local_trend(rng):
    """A Kalman filter with a vague start, whose slope does not in truth vary."""
    y = (rng.normal(0.2, 0.5, 80).cumsum() + rng.normal(size=80)).tolist()

    def loglike(p):
        irregular, drift, bend = p.tolist()
        level, slope, a, b, c, terms = 0.0, 0.0, 1e7, 0.0, 1e7, []
        for value in y:
            error, total = value - level, a + irregular
            terms.append(-0.5 * (math.log(2 * math.pi * total) + error**2 / total))
            level, slope = level + a / total * error, slope + b / total * error
            a, b, c = a - a * a / total, b - a * b / total, c - b * b / total
            level, a, b, c = level + slope, a + 2 * b + c + drift, b + c, c + bend
        return np.array(terms[2:])

    return Case(loglike, [1, 1, 1], [POSITIVE] * 3)


@case
def arma(rng):
    y = 5 + signal.lfilter([1, 0.4], [1, -0.7], rng.normal(size=200))
    return Case(
        lambda p: normal(signal.lfilter([1, -p[1]], [1, p[2]], y - p[0]), p[3]),
        [0, 0, 0, 1],
        [FREE, CORRELATION, CORRELATION, POSITIVE],
    )


def _returns(rng, size):
    variance, returns = 1.0, []
    for shock in rng.standard_t(8, size) * 0.75**0.5:
        returns.append(variance**0.5 * shock)
        variance = 0.08 + (0.07 + 0.14 * (shock < 0)) * returns[-1] ** 2 + 0.78 * variance
    return np.array(returns)


def _recursion(news, persistence, first):
    return signal.lfilter([1], [1, -persistence], np.r_[first, news[:-1]])


@case
def garch_in_fractions(rng):
    y = _returns(rng, 800) / 100

    def loglike(p):
        e = y - p[0]
        return normal(e, np.sqrt(_recursion(p[1] + p[2] * e**2, p[3], y.var())))

    return Case(loglike, [0, 1e-5, 0.1, 0.8], [FREE, POSITIVE, SHARE, SHARE])


@case
def egarch(rng):
    y = 0.05 + _returns(rng, 400)

    def loglike(p):
        mean, omega, alpha, gamma, beta = p.tolist()
        log_variance, terms = math.log(y.var()), []
        for error in (y - mean).tolist():
            z = error * math.exp(-log_variance / 2)
            terms.append(log_variance + z * z)
            log_variance = omega + alpha * (abs(z) - 0.8) + gamma * z + beta * log_variance
        return -0.5 * (np.log(2 * np.pi) + np.array(terms))

    return Case(loglike, [0, 0, 0.1, 0, 0.5], [FREE] * 4 + [CORRELATION])


@case
def diagonal_bekk(rng):
    y = np.column_stack([_returns(rng, 500), _returns(rng, 500)]) @ [[1, 0.5], [0, 0.8]]
    sample = np.cov(y.T)

    def loglike(p):
        root = np.array([[p[0], 0], [p[1], p[2]]])
        floor = root @ root.T
        a, b, c = (
            _recursion(
                floor[i, j] + p[3 + i] * p[3 + j] * y[:, i] * y[:, j],
                p[5 + i] * p[5 + j],
                sample[i, j],
            )
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        form = c * y[:, 0] ** 2 - 2 * b * y[:, 0] * y[:, 1] + a * y[:, 1] ** 2
        return -np.log(2 * np.pi) - 0.5 * (np.log(a * c - b * b) + form / (a * c - b * b))

    return Case(
        loglike, [0.3, 0, 0.3, 0.3, 0.3, 0.9, 0.9], [POSITIVE, FREE, POSITIVE] + [SHARE] * 4
    )


@case
def spatial_lag(rng):
    ring = (np.roll(np.eye(80), 1, 0) + np.roll(np.eye(80), -1, 0)) / 2
    x, roots = design(rng, 80, 2), np.linalg.eigvalsh(ring)
    y = np.linalg.solve(np.eye(80) - 0.6 * ring, x @ [10, 2] + rng.normal(size=80))

    def loglike(p):
        e = y - p[2] * ring @ y - x @ p[:2]
        return normal(e, p[3]).sum() + np.log(1 - p[2] * roots).sum()

    return Case(loglike, [0, 0, 0, 1], [FREE, FREE, CORRELATION, POSITIVE])


@case
def epidemic_ode(rng):
    days = np.arange(1.0, 15)

    def ill(p, tolerance):
        def flows(state, _):
            infections = p[0] * state[0] * state[1] / 763
            return -infections, infections - p[1] * state[1]

        return integrate.odeint(flows, [762, 1], np.r_[0, days], rtol=tolerance)[1:, 1]

    y = rng.poisson(ill([1.7, 0.45], 1e-10))
    return Case(
        lambda p: stats.poisson.logpmf(y, ill(p, 1e-6)),
        [1, 0.3],
        [POSITIVE] * 2,
        exact=lambda p: stats.poisson.logpmf(y, ill(p, 1e-12)),
    )


@case
def absorption_ode(rng):
    hours = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24] * 2)
    hours.sort()

    def closed_form(p):
        return p[2] * p[0] / (p[0] - p[1]) * (np.exp(-p[1] * hours) - np.exp(-p[0] * hours))

    def solved(p):
        def flows(state, _):
            return -p[0] * state[0], p[0] * state[0] - p[1] * state[1]

        return integrate.odeint(flows, [p[2], 0], np.r_[0, hours], rtol=1e-5, atol=1e-7)[1:, 1]

    y = closed_form([1.5, 0.09, 10]) + rng.normal(0, 0.5, 20)
    return Case(
        lambda p: normal(y - solved(p), p[3]),
        [1, 0.2, 5, 1],
        [POSITIVE] * 4,
        exact=lambda p: normal(y - closed_form(p), p[3]),
    )
