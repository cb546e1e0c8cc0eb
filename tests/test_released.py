"""The two promises: release 0.1's interface is still there, and its pickles still open."""

import inspect
import json
import pickle
import sys

import numpy as np
import pytest
from support import DATA, close

import cmlstats as cml
from cmlstats import _stable_paths
from cmlstats.results import _saving

RELEASE = DATA / "release_0_1"
NUMBERS = json.loads((RELEASE / "numbers.json").read_text())
READINGS = {
    cml.ConstrainedLikelihoodResults: lambda r: [r.params, r.bse, r.llf, r.model.fit().llf],
    cml.ConstrainedLikelihoodModel: lambda model: [model.fit().params],
    cml.ChiBarTest: lambda test: [test.statistic, test.pvalue],
    cml.Profile: lambda profile: [profile["educ"]],
    (cml.BootstrapResults, cml.BayesResults): lambda draws: [draws.params, draws.conf_int()],
    cml.Multistart: lambda search: [search.best.params],
    cml.SolverOptions: lambda options: [options.tol],
    object: lambda derived: [derived.summary_frame().iloc[:, :2]],
}
# These hold pandas' or statsmodels' own pickles, which older versions of those cannot read.
NEED_PANDAS_3 = ("model", "profile", "bootstrap", "bayes", "margins", "prediction", "multistart")


def stored(name):
    try:
        return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())
    except Exception:
        if name in NEED_PANDAS_3:
            pytest.importorskip("pandas", "3")
        raise


def reading(item):
    read = next(read for kind, read in READINGS.items() if isinstance(item, kind))
    return np.concatenate([np.ravel(part) for part in read(item)])


@pytest.mark.parametrize("name", sorted(set(NUMBERS) - {"bootstrap", "margins", "prediction"}))
def test_objects_give_their_numbers(name):
    item = stored(name)
    close(reading(item), NUMBERS[name], 1e-5, 1e-8)
    close(reading(pickle.loads(pickle.dumps(item))), NUMBERS[name], 1e-5, 1e-8)


def accepts(function, released):
    """Whether the shortest, the longest and the all-named call of the release still bind."""
    plain = [(name, kind, needed) for name, kind, needed in released if not kind.startswith("VAR")]
    placed = [name for name, kind, _ in plain if kind.startswith("POSITIONAL")]
    signature = inspect.signature(function)
    try:
        signature.bind(**{name: 0 for name, _, needed in plain if needed})
        signature.bind(**{name: 0 for name, _, _ in plain})
    except TypeError:
        return False
    return list(signature.parameters)[: len(placed)] == placed


def test_the_interface_is_still_there():
    pytest.importorskip("statsmodels", "0.15")  # the record includes what is inherited from it
    for path, released in json.loads((RELEASE / "interface.json").read_text()).items():
        owner, _, member = path.partition(".")
        if owner.startswith("<"):  # the class of an object that the package returns
            if not member:
                continue
            found = returned_class(owner[1:-1])
        else:
            found = getattr(cml, owner)
        found = getattr(found, member) if member else found
        made_by_us = path in ("BootstrapResults", "MarginalEffects", "Prediction")
        if (
            released
            and not made_by_us
            and not any(kind == "POSITIONAL_ONLY" for _, kind, _ in released)
        ):
            assert accepts(found, released), path


def returned_class(name, known={}):  # noqa: B006
    if name not in known:
        known[name] = type(stored(name))
    return known[name]


def test_old_paths_load_after_their_modules_have_gone(monkeypatch):
    for home in _stable_paths.HOMES_IN_0_1:
        monkeypatch.delitem(sys.modules, f"cmlstats.{home}")
    _stable_paths.add_aliases(_saving.STORED_NAMES)
    for name in ("test", "options", "own_curve"):
        close(reading(stored(name)), NUMBERS[name], 1e-5, 1e-8)
