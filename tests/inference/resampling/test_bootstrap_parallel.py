import threading

import joblib
import numpy as np
import pytest

import cmlstats as cml
from cmlstats.problem._parallel import Payload, active_workers, process_map


@pytest.fixture
def tobit(mroz):
    return cml.Tobit.from_formula("hours ~ educ + age + kidslt6", mroz).fit()


def test_processes_give_the_same_draws(tobit, mroz, tmp_path):
    class Logit(cml.ConstrainedLikelihoodModel):
        def loglikeobs(self, params):
            index = self.exog @ params
            return self.endog * index - np.logaddexp(0, index)

    logit = Logit.from_formula("inlf ~ educ + kidslt6", mroz).fit(constraints="educ**2 <= 4")
    for res, nrep in ((tobit, 60), (logit, 8)):
        files = [tmp_path / f"{nrep}-{n_jobs}.csv" for n_jobs in (1, 2)]
        here = res.bootstrap(nrep, rng=1, file=files[0], progress=False)
        there = res.bootstrap(nrep, rng=1, n_jobs=2, file=files[1], progress=False)
        assert there.draws.equals(here.draws)
        assert files[0].read_bytes() == files[1].read_bytes()
    assert tobit.bayes(20, rng=1, n_jobs=2).draws.equals(tobit.bayes(20, rng=1).draws)


def test_a_time_limit_leaves_the_first_replicates(tobit):
    with joblib.parallel_config("threading", n_jobs=3), pytest.warns(cml.InferenceWarning):
        boot = tobit.bootstrap(1000, rng=1, max_time=1e-9)
    assert boot.draws.equals(tobit.bootstrap(2, rng=1).draws)


def test_the_number_of_workers_follows_joblib():
    assert active_workers(None) == 1
    with joblib.parallel_config("threading", n_jobs=3):
        assert [active_workers(n) for n in (None, 1, 2)] == [3, 1, 2]


def test_a_backend_that_cannot_stream_still_draws_its_items_lazily():
    class Whole(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    items = iter(range(-20, 0))
    with joblib.parallel_config(Whole()):
        results = process_map(abs, items, 2)
        assert next(results) == 20 and next(items) == -16
        assert list(results) == [19, 18, 17, *range(15, 0, -1)]


def test_a_payload_is_unpacked_once_and_names_what_cannot_travel():
    payload = Payload([1, 2])
    assert payload.open() == [1, 2] and payload.open() is payload.open()
    assert Payload([3]).open() == [3]
    with pytest.raises(cml.InputError, match="n_jobs=1"):
        Payload(threading.Lock())
