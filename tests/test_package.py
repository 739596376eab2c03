"""The package as a whole: its layers, its names, and what importing it does."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtmm as tmm

ROOT = Path(tmm.__file__).parent
# Each may import only from those before it.
LAYERS = """datasets numerics models catalog methods compiler engine labels verbs learning
interop""".split()
FACADES = {"emissions": "models", "plot": "interop"}


def test_imports_follow_the_layers():
    for path in ROOT.rglob("*.py"):
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        if part == "__init__":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            names = [a.name for a in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                assert "._" not in name, f"{path} imports {name}"
                if name.split(".")[0] == "jaxtmm":
                    assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(
                        FACADES.get(part, part)
                    ), f"{path} imports {name}"


def test_no_two_files_import_each_other():
    imports = {
        (".".join(path.relative_to(ROOT.parent).with_suffix("").parts), name)
        for path in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        for name in (node.module, *(f"{node.module}.{a.name}" for a in node.names))
    }
    assert not imports & {(b, a) for a, b in imports}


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
