"""Draw a series from one of statsmodels' state space or Markov switching models."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlstats._types import Array
from cmlstats.inference.testing._chibar import root_of


def draw(model: Any, params: Array, rng: np.random.Generator) -> Array:
    """A series as long as the model's own. The model is left at these parameters."""
    return (_state_space if hasattr(model, "ssm") else _switching)(model, params, rng)


def _normal(cov: Array, count: int, rng: np.random.Generator) -> Array:
    root = root_of(np.real(cov))
    return rng.standard_normal((count, root.shape[1])) @ root.T


def _state_space(model: Any, params: Array, rng: np.random.Generator) -> Array:
    """States that have no distribution to start from, such as a level, start at their estimate."""
    fit = model.smooth(params, return_ssm=True)
    cov, start = np.array(fit.initial_state_cov), np.array(fit.initial_state)
    vague = cov.diagonal() == model.ssm.initial_variance
    if fit.initial_diffuse_state_cov is not None:
        vague |= fit.initial_diffuse_state_cov.diagonal() > 0
    cov[vague], cov[:, vague], start[vague] = 0.0, 0.0, fit.smoothed_state[vague, 0]
    series, _ = model.ssm.simulate(
        model.nobs,
        measurement_shocks=_normal(fit.obs_cov[..., 0], model.nobs, rng),
        state_shocks=_normal(fit.state_cov[..., 0], model.nobs, rng),
        initial_state=start + _normal(cov, 1, rng)[0],
    )
    return np.asarray(series)


def _switching(model: Any, params: Array, rng: np.random.Generator) -> Array:
    moves = model.regime_transition_matrix(params)  # to, from, period
    chances, regimes = model.initial_probabilities(params, moves), np.zeros(model.nobs, dtype=int)
    chances = moves[..., 0] @ chances
    for period, uniform in enumerate(rng.random(model.nobs)):
        regimes[period] = regime = np.searchsorted(chances.cumsum()[:-1], uniform)
        chances = moves[:, regime, min(period + 1, moves.shape[-1] - 1)]
    means = model.predict_conditional(params)[:, 0][regimes, np.arange(model.nobs)]
    variances = np.broadcast_to(np.ravel(params[model.parameters["variance"]]), model.k_regimes)
    return rng.normal(means, np.sqrt(variances[regimes]))
