"""Starts that no solver was tuned on."""

import numpy as np


def perturbed(start, seed):
    """Each value times a random factor of about 1 +- 0.1; a zero moves by about 0.1."""
    shocks = 0.1 * np.random.default_rng(seed).standard_normal(len(start))
    return np.where(start == 0, shocks, start * np.exp(shocks))
