"""Noise, edges where the likelihood is not defined, degenerate maxima and kinks."""

import numpy as np
from scipy import special, stats
from scipy.optimize import LinearConstraint

import cmlstats as cml
from likelihood_suite.case import FREE, POSITIVE, SHARE, Case, case, design, normal


@case
def simulated_orthants(rng):
    """Three equicorrelated probits, by SciPy's randomised integration."""
    counts = rng.multinomial(200, [0.23, 0.33, 0.44])
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def by_simulation(mean, rho):
        distribution = stats.multivariate_normal(cov=rho + (1 - rho) * np.eye(3), seed=rng)
        return distribution.cdf(np.full(3, mean))

    def by_quadrature(mean, rho):
        return (
            special.ndtr((mean + rho**0.5 * nodes) / (1 - rho) ** 0.5) ** 3
            @ weights
            / weights.sum()
        )

    def terms(orthant, p):
        ones, zeros = orthant(p[0], p[1]), orthant(-p[0], p[1])
        return np.repeat(np.log([ones, zeros, 1 - ones - zeros]), counts)

    return Case(
        lambda p: terms(by_simulation, p),
        [0, 0.1],
        [FREE, (0, 0.99)],
        exact=lambda p: terms(by_quadrature, p),
    )


@case
def single_precision_logit(rng):
    x = design(rng, 500, 5).astype(np.float32)
    sign = np.sign(x @ [0.5, 1, -1, 0.3, 0] + rng.logistic(size=500)).astype(np.float32)
    return Case(
        lambda p: special.log_expit(sign * (x @ p.astype(np.float32))).sum(),
        [0] * 5,
        exact=lambda p: special.log_expit(sign * (x @ p)).sum(),
    )


@case
def noisy_gamma(rng):
    y = rng.gamma(3, 2, 100)

    def exact(p):
        return stats.gamma.logpdf(y, p[0], scale=p[1])

    return Case(lambda p: exact(p) + rng.normal(0, 1e-4, 100), [1, 1], [POSITIVE] * 2, exact=exact)


@case
def negative_binomial_limit(rng):
    x = design(rng, 200, 2)
    y = rng.binomial(10, special.expit(x @ [-0.8, 0.2]))

    def loglike(p):
        return stats.nbinom.logpmf(y, 1 / p[2], 1 / (1 + p[2] * np.exp(x @ p[:2])))

    def exact(p):
        return stats.poisson.logpmf(y, np.exp(x @ p[:2])) if p[2] < 1e-6 else loglike(p)

    return Case(loglike, [0, 0, 1], [FREE, FREE, POSITIVE], exact=exact)


def _cells(counts, term):
    size = len(counts)
    plain = Case(
        lambda q: special.xlogy(counts, np.abs(q) / np.abs(q).sum()) - (q.sum() - 1) ** 2,
        [1 / size] * size,
        [POSITIVE] * size,
    )
    total = LinearConstraint(np.ones((1, size)), 1, 1)
    return Case(lambda p: term(counts, p), plain.start, plain.bounds, [total], plain.loglike, plain)


@case
def grouped_counts(rng):
    return _cells(np.bincount(rng.negative_binomial(2, 0.5, 900), minlength=16), special.xlogy)


@case
def empty_cells(rng):
    counts = rng.multinomial(25, [0.4, 0.01, 0.2, 0, 0.3, 0.09])
    return _cells(counts, lambda n, p: n * np.log(p))


@case
def relative_risks(rng):
    x = np.column_stack([np.ones(60), rng.random((60, 2))])
    y = rng.random(60) < np.minimum(np.exp(x @ [-1.3, 1.2, 0.6]), 1)

    def loglike(p):
        return y * (x @ p) + (1 - y) * np.log(1 - np.exp(x @ p))

    edge = LinearConstraint(x, -np.inf, 0)
    return Case(loglike, [-1, 0, 0], None, [edge], plain=Case(loglike, [-1, 0, 0]))


@case
def bounded_separation(rng):
    x = np.column_stack([design(rng, 80, 2), np.arange(80) < 8])
    sign = np.sign(x @ [0, 1, 100] + rng.logistic(size=80))
    return Case(lambda p: special.log_expit(sign * (x @ p)), [0] * 3, [(-50, 50)] * 3)


@case
def singular_random_effects(rng):
    """A growth curve with three random coefficients, none of which varies in truth."""
    x, lower = np.vander([-1.5, -0.5, 0.5, 1.5, 2.5], 3, increasing=True), np.tril_indices(3)
    y = x @ [1, 0.5, 0] + rng.normal(size=(20, 5))
    places = np.array([[4, 5, 7], [5, 6, 8], [7, 8, 9]])

    def terms(p, block):
        return stats.multivariate_normal.logpdf(y, x @ p[:3], x @ block @ x.T + p[3] * np.eye(5))

    def by_factor(p):
        root = np.zeros((3, 3))
        root[lower] = p[4:]
        return terms(p, root @ root.T)

    start, bounds = [0, 0, 0, 1, *np.eye(3)[lower]], [FREE] * 3 + [POSITIVE] + [FREE] * 6
    block = cml.positive_definite([[f"par{k}" for k in row] for row in places])
    plain = Case(by_factor, start, bounds)
    return Case(lambda p: terms(p, p[places]), start, bounds, [block], plain=plain)


@case
def broken_stick(rng):
    x = np.repeat(np.arange(12.0), 4)
    y = 1 + 0.2 * x + 1.5 * np.maximum(x - 6, 0) + rng.normal(0, 0.7, 48)
    return Case(
        lambda p: normal(y - p[0] - p[1] * x - p[2] * np.maximum(x - p[3], 0), p[4]),
        [0, 0, 1, 4.5, 1],
        [FREE] * 4 + [POSITIVE],
    )


@case
def laplace(rng):
    y = rng.laplace(3, 2, 101)
    return Case(lambda p: stats.laplace.logpdf(y, *p), [0, 1], [FREE, POSITIVE])


@case
def dose_response_floor(rng):
    dose = np.arange(6.0)
    dead = rng.binomial(30, special.expit(-6 + 2 * dose))

    def loglike(p):
        return stats.binom.logpmf(dead, 30, p[2] + (1 - p[2]) * special.expit(p[0] + p[1] * dose))

    return Case(loglike, [0, 0.5, 0.1], [FREE, FREE, SHARE])
