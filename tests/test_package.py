"""The package as a whole: its layers, its names, and what importing it does."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtmm as tmm

pytestmark = pytest.mark.quick
ROOT = Path(tmm.__file__).parent
# Each may import only from those before it.
LAYERS = """datasets runtime numerics models catalog methods compiler engine labels verbs learning
interop""".split()
FACADES = {"emissions": "models", "plot": "interop"}
FOLDERS = {
    "methods": {"kalman", "regimes", "particles"},
    "compiler": {"cpu", "cuda"},
}
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in ROOT.rglob("*.py")
}


def imports_of(tree):
    """Every module that a file imports, even inside a function or for a type checker alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in TREES else node.module


IMPORTS = {name: set(imports_of(tree)) for name, tree in TREES.items() if name != "jaxtmm"}


def layer(module):
    part = module.split(".")[1]
    return FACADES.get(part, part)


def imported_by(name):
    """The package's own modules that one layer imports from the others."""
    every = {i for module, imports in IMPORTS.items() if layer(module) == name for i in imports}
    return {module for module in every & TREES.keys() if layer(module) != name}


def test_the_folders_are_those_of_the_architecture_page():
    page = (ROOT.parent / "docs" / "architecture.md").read_text()
    table = page.split("## The layers")[1].split("##")[0]
    assert re.findall(r"^\| `(\w+)`", table, re.MULTILINE) == LAYERS[::-1]
    assert set(map(layer, IMPORTS)) == set(LAYERS)
    for name in LAYERS:
        inner = {path.parent.name for path in (ROOT / name).glob("*/*.py")}
        assert inner == FOLDERS.get(name, set())
    assert all(f"jaxtmm.methods.{name}.recursion" in TREES for name in FOLDERS["methods"])


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_imports_only_from_those_below_it(name):
    assert set(map(layer, imported_by(name))) <= set(LAYERS[: LAYERS.index(name)])


def test_a_layer_knows_no_more_than_its_job_needs():
    assert set(map(layer, imported_by("compiler"))) == {"runtime", "numerics"}
    of_methods = {module for module in imported_by("engine") if layer(module) == "methods"}
    assert of_methods == {"jaxtmm.methods.base"}
    for module, imports in IMPORTS.items():
        assert not [name for name in imports if "._" in name], module
        if {name.split(".")[0] for name in imports} & {"pandas", "narwhals", "polars", "pyarrow"}:
            assert layer(module) in ("labels", "datasets"), module


def test_there_is_no_import_cycle_of_any_length():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())
    assert set(order) >= IMPORTS.keys()


def test_every_file_that_the_text_names_exists():
    project = ROOT.parent
    files = [
        path.as_posix()
        for part in ("jaxtmm", "tests", "benchmarks")
        for path in (project / part).rglob("*.py")
    ]
    texts = [*ROOT.rglob("*.py"), project / "CONTRIBUTING.md", project / "docs" / "architecture.md"]
    for path in texts:
        for name in re.findall(r"`([\w/]+\.py)`", path.read_text()):
            assert any(file.endswith(f"/{name}") for file in files), f"{name} in {path.name}"


def test_every_argument_that_is_a_model_has_a_type():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.arg) and node.arg == "model" and node.annotation:
                assert ast.unparse(node.annotation) != "Any", f"{module}, line {node.lineno}"


def test_every_export_is_documented():
    reference = (ROOT.parent / "docs" / "reference.md").read_text()
    for name in tmm.__all__:
        assert getattr(tmm, name).__doc__ and f"::: jaxtmm.{name}\n" in reference, name


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import sys, jax, equinox
before = dict(jax.config.values)
import jaxtmm
assert before == {name: jax.config.values[name] for name in before}
assert not {"pandas", "matplotlib", "optax", "llvmlite", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
print(len(jax.devices("cpu")))
"""
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True, cwd=ROOT.parent
    )
    assert done.stdout.strip() == "3", done.stderr


def test_a_missing_optional_package_names_its_extra(monkeypatch):
    nile = tmm.datasets.nile()
    result = tmm.filter(tmm.catalog.local_level(1e3, 1e4), nile.values)
    for name in ("pandas", "matplotlib"):
        monkeypatch.setitem(sys.modules, name, None)
    for table in (nile, result):
        with pytest.raises(ImportError, match="`pandas` extra"):
            table.to_frame()
    with pytest.raises(ImportError, match="`plot` extra"):
        tmm.plot.state(result)
