"""Reference figures and small likelihoods that several test files share."""

import io
import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import cmlstats as cml

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
FROM_R = json.loads((DATA / "reference_r.json").read_text())
HOURS = REFERENCE["tobit_mroz"]["formula"]
SHORT = "hours ~ educ + exper + kidslt6"


def close(actual, expected, rtol=1e-6, atol=0.0):
    if isinstance(expected, dict):
        actual, expected = [actual[name] for name in expected], list(expected.values())
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Logit(cml.ConstrainedLikelihoodModel):
    def loglikeobs(self, params):
        index = self.exog @ params
        return self.endog * index - np.logaddexp(0, index)


def quadratic(centre, cov=None, **keywords):
    """The fit of a normal mean with known covariance, from one observation at `centre`."""
    centre = np.asarray(centre, float)
    precision = np.eye(len(centre)) if cov is None else np.linalg.inv(cov)
    return cml.maximize(
        lambda x: -(x - centre) @ precision @ (x - centre) / 2,
        pd.Series(0.5, list("abcdefghijklmnopqrst"[: len(centre)])),
        grad=lambda x: -precision @ (x - centre),
        hess=lambda x: -precision,
        **keywords,
    )


def normal_terms(y, mean, sigma):
    return -0.5 * ((y - mean) / sigma) ** 2 - np.log(sigma) - 0.5 * np.log(2 * np.pi)


def reloaded(res, trusted=True, **keywords):
    file = io.BytesIO()
    res.save(file, **keywords)
    return cml.load(io.BytesIO(file.getvalue()), trusted)
