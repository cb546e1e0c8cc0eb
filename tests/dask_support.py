"""Data and models for the tests on Dask. The workers import this module."""

import os
import warnings

import numpy as np
import pandas as pd

import cmlstats as cml


def table(n=600, seed=0):
    """Sorted by `g`, so that most partitions lack most of its levels."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data["g"] = np.repeat(["c", "a", "b"], [n // 2, n // 3, n - n // 2 - n // 3])
    data["k"] = rng.integers(0, 4, n)
    data["firm"], data["year"] = rng.integers(0, 40, n), np.arange(n) * 7 // n
    data["w"], data["f"] = rng.uniform(0.5, 3, n), rng.integers(0, 3, n)
    data["floor"] = rng.uniform(-1, 0, n)
    noise = np.exp(0.2 * data.z) * rng.normal(size=n)
    data["latent"] = 0.5 + data.x - 0.3 * data.z + 0.4 * (data.g == "a") + noise
    data["y"], data["d"] = data.latent.clip(lower=0), data.latent > 0.5
    return data


def split(data, cuts=(0, 150, 150, 151, 400)):
    """A Dask DataFrame with an empty partition, and one of a single row."""
    import dask.dataframe as dd

    ends = [*cuts[1:], len(data)]
    parts = [data.iloc[a:b] for a, b in zip(cuts, ends, strict=True)]
    return dd.from_map(lambda k: parts[k], range(len(parts)), meta=data.iloc[:0])


def assert_same(found, expected, rtol=1e-7):
    assert found.converged
    assert list(found.params.index) == list(expected.params.index), (found.params, expected.params)
    assert (found.nobs, found.df_model) == (expected.nobs, expected.df_model)
    np.testing.assert_allclose(found.llf, expected.llf, rtol=1e-11)
    np.testing.assert_allclose(found.params, expected.params, rtol=0, atol=1e-6)
    scale = np.abs(expected.cov_params()).max().max()
    np.testing.assert_allclose(found.cov_params(), expected.cov_params(), 0, 10 * rtol * scale)


def both(kind, formula, data, frame=None, **keywords):
    frame = split(data) if frame is None else frame
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return [kind.from_formula(formula, each, **keywords) for each in (frame, data)]


class Logit(cml.ConstrainedLikelihoodModel):
    def loglikeobs(self, params):
        index = self.exog @ params
        return self.endog * index - np.logaddexp(0, index)


class Fenced(Logit):
    """It must never be called outside the constraints of `FENCE`."""

    def loglikeobs(self, params):
        x, z, k = params[-3:]
        assert x <= 1 and x + z <= 0.3 + 1e-12 and k == 0.05, params
        return super().loglikeobs(params)


FENCE = {"constraints": "x + z <= 0.3", "bounds": {"x": (None, 1)}, "fixed": {"k": 0.05}}


class Fatal(Logit):
    """Ends the first worker process that evaluates it after the file `fuse` appears."""

    def loglikeobs(self, params):
        if os.getpid() != self.client:
            try:
                os.remove(self.fuse)
                os._exit(1)
            except FileNotFoundError:
                pass
        return super().loglikeobs(params)
