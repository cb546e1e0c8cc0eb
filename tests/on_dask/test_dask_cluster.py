"""Fits on a cluster of worker processes, which the tests start on the loopback interface."""

import multiprocessing
import os
import re

import joblib
import numpy as np
import pytest
from dask_support import Fatal, Logit, assert_same, both, table
from support import ROOT

import cmlstats as cml
from cmlstats.problem.partitioned import _partitions

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pytest.importorskip("pyarrow")


@pytest.fixture(scope="module")
def shared_imports():
    """Workers, and those that replace them, are forked from one process that did the imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        yield
        return
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        modules = ["distributed", "dask.dataframe", "cmlstats", "cmlstats.dask"]
        distributed.utils.get_mp_context().set_forkserver_preload(modules)
        yield


@pytest.fixture(scope="module")
def client(shared_imports, tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("workers")),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """More rows than the client's sample, in memory and as Parquet files."""
    whole, folder = table(8000), tmp_path_factory.mktemp("data")
    for k in range(4):
        whole.iloc[2000 * k : 2000 * (k + 1)].to_parquet(folder / f"part{k}.parquet")
    return whole, dd.read_parquet(folder)


@pytest.mark.filterwarnings("ignore:The maintained constraint")
def test_a_constrained_tobit_equals_that_in_memory(client, data):
    models = both(cml.Tobit, "y ~ standardize(x) + bs(z, df=4) + g", *data, weights="w")
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "use_t": False}
    fits = [model.fit(constraints="standardize(x) <= 0.9", **clusters) for model in models]
    assert_same(*fits)
    for ask in (
        lambda res: res.llnull,
        lambda res: res.get_margeff().margeff_se,
        lambda res: res.chibarsq("g[T.b] <= 0", test="score").statistic,
        lambda res: res.profile_limits(params="sigma", boundary=False)[["lower", "upper"]],
    ):
        np.testing.assert_allclose(*map(ask, fits), rtol=1e-5)


@pytest.mark.parametrize("share", [0.2, 1e-12], ids=["kept in memory", "read in every pass"])
def test_a_worker_that_dies_in_a_pass_changes_nothing(client, data, tmp_path, monkeypatch, share):
    monkeypatch.setattr(_partitions, "_SHARE_OF_WORKERS", share)
    client.wait_for_workers(2, timeout=120)
    before, fuse, lit = set(client.run(os.getpid).values()), tmp_path / "fuse", []

    def light(params):
        if not lit:
            fuse.touch()
        lit.append(params)

    model = Fatal.from_formula("d ~ x + g", data[1], fuse=str(fuse), client=os.getpid())
    found = model.fit(constraints="x <= 1", cov_type="qml", callback=light)
    assert lit and not fuse.exists() and before - set(client.run(os.getpid).values())
    expected = Logit.from_formula("d ~ x + g", data[0]).fit(constraints="x <= 1", cov_type="qml")
    assert_same(found, expected, rtol=1e-6)


def test_a_bootstrap_gives_the_same_draws(client, mroz, tmp_path):
    y, folder = np.arange(20.0), str(tmp_path)

    def loglike(p):
        open(os.path.join(folder, f"pid{os.getpid()}"), "w").close()
        return -0.5 * (y - p[0]) ** 2

    tobit = cml.Tobit.from_formula("hours ~ educ + age + kidslt6", mroz).fit()
    fits = [tobit, cml.maximize(loglike, [0.0])]
    client.wait_for_workers(2, timeout=120)
    with joblib.parallel_config(backend="dask"):
        there = [res.bootstrap(30, rng=1, progress=False).draws for res in fits]
    assert {f"pid{pid}" for pid in client.run(os.getpid).values()} & set(os.listdir(folder))
    for res, draws in zip(fits, there, strict=True):
        np.testing.assert_array_equal(draws, res.bootstrap(30, rng=1).draws)


def test_the_manual_runs(client):
    page = (ROOT / "docs" / "large-data.md").read_text(encoding="utf-8")
    namespace = {}
    for code in re.findall(r"```\{code-block\} python\n(.*?)```", page, re.S):
        exec(code, namespace)
    assert namespace["model"].endog.shape == (753,) and len(namespace["boot"].draws) == 20
