"""The manual's code, and the package as a user installs it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.optimised]


ROUTES_OF_THE_EXAMPLE = """
import shutil
assert not any(map(shutil.which, ["cc", "gcc", "clang", "ld"]))
print(*tmm.explain(tmm.fit, start, flow), *tmm.explain(tmm.smooth, fitted.model, flow))
"""


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(*command, cwd, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {"MPLBACKEND": "agg"}
    environment |= variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom_without_a_warning(page, tmp_path):
    run(sys.executable, "-W", "error", "-c", "\n".join(blocks(page)), cwd=tmp_path)


@pytest.fixture
def source(tmp_path):
    """A copy of the project with no environment."""
    copy = tmp_path / "source"
    for name in ("jaxtmm", "examples"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "Makefile"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_the_demo_installs_what_it_needs_and_writes_its_picture(source):
    printed = run("make", "demo", f"PYTHON={sys.executable}", "VENV=.venv", cwd=source)
    assert "AIC prefers" in printed
    assert (source / "out" / "demo.png").stat().st_size > 10_000


def test_a_wheel_and_a_git_url_install_and_run_the_first_example(source, tmp_path):
    python = tmp_path / "clean" / "bin" / "python"
    example = blocks(ROOT / "README.md")[0] + ROUTES_OF_THE_EXAMPLE
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Add the package"]):
        run("git", *command, cwd=source)
    run(sys.executable, "-m", "venv", "clean", cwd=tmp_path)
    run(python, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    for target in (*tmp_path.glob("*.whl"), f"git+{source.as_uri()}"):
        run(python, "-m", "pip", "install", target, cwd=tmp_path)
        # With only its own programs on the path, the environment has no C compiler.
        printed = run(python, "-W", "error", "-c", example, cwd=tmp_path, PATH=str(python.parent))
        assert "798.4" in printed and "plain scan" not in printed
        assert "kernel: value and gradient" in printed and "kernel: forward and back" in printed
        run(python, "-m", "pip", "uninstall", "--yes", "jaxtmm", cwd=tmp_path)
