import gc
import threading

import cloudpickle
import joblib
import pytest
import statsmodels.formula

import cmlstats as cml


def pytest_collection_finish():
    """The imported libraries and the collected tests would slow every garbage collection."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def mroz():
    return cml.datasets.mroz()


@pytest.fixture
def threads_for_processes(monkeypatch):
    """Workers that get and return pickled copies, as processes do, but need no time to start."""
    one_at_a_time, delayed = threading.Lock(), joblib.delayed  # warning filters are global

    def on_copies(function):
        def call(item):
            with one_at_a_time:
                task, argument = cloudpickle.loads(cloudpickle.dumps((function, item)))
                return cloudpickle.loads(cloudpickle.dumps(task(argument)))

        return delayed(call)

    monkeypatch.setattr(joblib, "delayed", on_copies)
    with joblib.parallel_config("threading"):
        yield


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    options = getattr(statsmodels.formula, "options", None)
    if options is not None:
        monkeypatch.setattr(options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("statsmodels 0.14 has only patsy")
    return request.param
