"""The manual's code, and the package as a user installs it."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from tests.support import free_port

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.optimised]


ROUTES_OF_THE_EXAMPLE = """
import shutil
assert "clean" in tmm.__file__
assert not any(map(shutil.which, ["cc", "gcc", "clang", "ld"]))
print(*tmm.explain(tmm.fit, C.local_level(), y[0]), *tmm.explain(tmm.smooth, sensor, y[0]))
"""


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [line.split("#")[0].strip() for line in lines]


def run(*command, cwd, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {"MPLBACKEND": "agg"}
    environment |= variables
    shell = len(command) == 1
    done = subprocess.run(
        command, cwd=cwd, env=environment, shell=shell, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


README, CLUSTER = ROOT / "README.md", ROOT / "docs" / "batches.md"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.ci
def test_no_block_of_code_escapes_these_tests():
    """A `text` block holds equations. `make test` is run by `.ci/run`, and the rest below."""
    for page in PAGES:
        fences = re.findall(r"^\s*```(.*)", page.read_text(), re.MULTILINE)
        assert set(fences[::2]) <= {"python", "sh", "text"} and not any(fences[1::2]), page.name
        assert fences.count("python") == len(blocks(page)), page.name
        assert page in (README, CLUSTER) or "sh" not in fences, page.name
    assert commands(README) == ["make demo", "make test", 'pip install ".[plot,pandas]"']
    assert "\nmake test\n" in (ROOT / ".ci" / "run").read_text()


@pytest.mark.ci
def test_every_make_command_in_the_text_has_a_target():
    named = {found for page in PAGES for found in re.findall(r"`(make [^`]+)`", page.read_text())}
    assert len(named) > 8
    for command in named:
        run(f"{command} --dry-run", cwd=ROOT)


# The README is run below, from an installed package.
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != README], ids=lambda page: page.name
)
def test_a_page_runs_from_top_to_bottom_without_a_warning(page, tmp_path):
    run(sys.executable, "-W", "error", "-c", "\n".join(blocks(page)), cwd=tmp_path)


def test_the_cluster_script_runs_as_two_processes(tmp_path, monkeypatch):
    (tmp_path / "train.py").write_text(blocks(CLUSTER)[-1])
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    variables = {
        "COORDINATOR": f"127.0.0.1:{free_port()}",
        "JAX_PLATFORMS": "cpu",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    with ThreadPoolExecutor() as pool:
        printed = list(pool.map(partial(run, cwd=tmp_path, **variables), commands(CLUSTER)))
    first, second = (re.search(r"128 series, log-likelihood -\d+", text)[0] for text in printed)
    assert first == second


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
    classical, triplet = map(int, re.findall(r"holds the level at (\d+)%", printed))
    found, guessed = map(int, re.search(r"regime at (\d+)%.* get (\d+)%", printed).groups())
    ours, naive = map(
        float, re.search(r"error (\S+); repeating .* gives (\d\S+)\.", printed).groups()
    )
    assert classical < 50 and 93 <= triplet <= 97 and found > guessed + 10 and ours < naive
    assert "1,000 fits converged" in printed
    assert (source / "out" / "demo.png").stat().st_size > 10_000


def test_the_readme_runs_from_a_wheel_and_from_a_git_url(source, tmp_path):
    python = tmp_path / "clean" / "bin" / "python"
    examples = "\n".join(blocks(README))
    promised = re.findall(r"^# (\d+% .*)", examples, re.MULTILINE)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Add the package"]):
        run("git", *command, cwd=source)
    run(sys.executable, "-m", "venv", "clean", cwd=tmp_path)
    run(f"{python.parent}{os.sep}{commands(README)[-1]}", cwd=source)
    run(python, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    for target in (wheel, f"git+{source.as_uri()}"):
        run(python, "-m", "pip", "uninstall", "--yes", "jaxtmm", cwd=tmp_path)
        run(python, "-m", "pip", "install", target, cwd=tmp_path)
        # With only its own programs on the path, the environment has no C compiler.
        code = examples + ROUTES_OF_THE_EXAMPLE
        printed = run(python, "-W", "error", "-c", code, cwd=tmp_path, PATH=str(python.parent))
        assert len(promised) == 2 and printed.splitlines()[:2] == promised
        assert "[14000 rows x 4 columns]" in printed and "plain scan" not in printed
        assert "kernel on the CPU: forward, with a derivative in reverse mode" in printed
        assert "kernel on the CPU: forward and back" in printed
