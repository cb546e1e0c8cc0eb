"""Imports point down the list of layers, and the public names stay public."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import cmlstats as cml

LAYERS = [
    "models",
    "dask",
    "model",
    "results",
    "io",
    "data",
    "inference",
    "solver",
    "problem",
    "datasets",
]
SHARED = ["_errors", "_limits", "_notes", "_types", "_version"]
PACKAGE = Path(cml.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for depth, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for parts in (name.split(".") for name in imports(path)):
                if parts[0] == "cmlstats":
                    allowed = [*LAYERS[depth:], *SHARED]
                    assert parts[1:2] and parts[1] in allowed, f"{path} imports {'.'.join(parts)}"
                if layer in ("inference", "solver", "problem"):
                    assert parts[0] != "pandas" and parts[:2] != ["statsmodels", "base"], path


def test_no_files_import_each_other_in_a_circle():
    def module(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)

    paths = {module(path): path for path in PACKAGE.rglob("*.py")}
    graph = {
        name: {each for full in imports(path) for each in (full, full.rpartition(".")[0])}
        & {*paths}
        for name, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_only_its_own_folders_know_dask():
    for path in PACKAGE.rglob("*.py"):
        if not {"dask", "partitioned"} & {*path.parts[-3:]} and path != PACKAGE / "__init__.py":
            known = {name.rpartition(".")[2] for name in imports(path) if "partitioned" in name}
            assert known <= {"is_dask"}, path  # to refuse a collection where it cannot be used


def test_the_results_topics_are_siblings():
    cores = {topic.__bases__ for topic in cml.ConstrainedLikelihoodResults.__bases__}
    assert [core.__name__ for (core,) in cores] == ["Inference"]


def test_every_public_class_shows_its_source():
    for kind in filter(inspect.isclass, (getattr(cml, name) for name in cml.__all__)):
        assert f"class {kind.__name__}" in inspect.getsource(kind)


def test_modules_are_private():
    assert all(path.name.startswith("_") for path in PACKAGE.rglob("*.py"))


def test_every_public_name_is_in_the_manual():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in cml.__all__ if f"cmlstats.{name}" not in manual] == []


def test_the_manual_lists_what_arch_results_add():
    # They come from private bases, so the page names them one by one.
    manual = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    listed = manual.partition("autoclass:: cmlstats.ARCHResults")[2].partition("\n\n")[0]
    added = set(dir(cml.ARCHResults)) - set(dir(cml.ConstrainedLikelihoodResults))
    assert {name for name in added if name[0] != "_"} <= set(re.findall(r"\w+", listed))


def test_ci_runs_the_lowest_versions_that_are_allowed():
    def versions(path, operator):
        text = (PACKAGE.parent / path).read_text(encoding="utf-8")
        found = re.findall(rf"^ *(\w+)(?:\[.*\])?{operator}([\d.]+)$", text, re.MULTILINE)
        return {(name, re.sub(r"(\.0)+$", "", version)) for name, version in found}

    assert versions("setup.cfg", ">=") - versions(".ci/floors.txt", "==") == {("pytest", "8")}
