"""What could go wrong between a kernel, LLVM, XLA and the process that holds them."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.compiler import llvm
from jaxtmm.compiler.cpu import jit, kernel, xla
from tests.support import close, local_level

ROOT = Path(__file__).parents[2]
TARGETS = [
    jit.Target("arm64-apple-macosx14.0.0", "apple-m1", ""),
    jit.Target("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
    jit.Target("x86_64-pc-windows-msvc", "haswell", "+avx2,+fma"),
    jit.Target("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx2,+avx512dq"),
    jit.Target("x86_64-unknown-linux-gnu", "x86-64", ""),
]
PREAMBLE = """
import sys, jax, numpy as np, jaxtmm as tmm
model = tmm.catalog.local_linear_trend(1.0, 0.1, 2.0) + tmm.catalog.seasonal(3, 0.5)
y = np.sin(np.arange(60.0)).reshape(3, 20, 1)
"""


def in_new_process(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", PREAMBLE + code],
        env=os.environ | variables,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def kernel_names(function, *arguments):
    return set(re.findall(r"jaxtmm_[0-9a-f]{32}", jax.jit(function).lower(*arguments).as_text()))


@pytest.mark.skipif(shutil.which("cc") is None, reason="reading the header takes a C compiler")
def test_offsets_match_the_header_that_jaxlib_ships(tmp_path):
    checks = [
        f'static_assert(offsetof({name.replace(".", ", ", 1)}) == {offset}, "{name}");'
        for name, offset in xla.OFFSETS.items()
    ]
    major, minor = xla.MAJOR_VERSION, xla.minor_version()
    checks += [
        f'static_assert(XLA_FFI_API_MAJOR == {major} && XLA_FFI_API_MINOR == {minor}, "version");',
        f'static_assert(XLA_FFI_Extension_Metadata == {xla.METADATA_EXTENSION}, "metadata");',
    ]
    source = "\n".join(["#include <stddef.h>", '#include "xla/ffi/api/c_api.h"', *checks])
    (tmp_path / "offsets.cc").write_text(source)
    include = Path(jaxlib.__file__).with_name("include")
    command = "cc", "-fsyntax-only", f"-I{include}", tmp_path / "offsets.cc"
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_eight_threads_compile_and_call_at_once(monkeypatch):
    """Each call asks for more helpers than XLA's pool has, and may itself be on a worker."""
    monkeypatch.setattr(kernel, "cores", lambda: 16)
    y = np.random.default_rng(0).normal(size=(8, 203, 400, 1))
    y[:, :, 7] = np.nan
    model = local_level(1.0, 2.0, observation_offset=0.25)

    def both(y):
        return tmm.log_likelihood(model, y), tmm.log_likelihood(model, y[:, ::-1])

    with monkeypatch.context() as plain:
        plain.setenv("JAXTMM_CPU_TUNING", "0")
        expected = [both(part) for part in y]
    compiled = jax.jit(both)

    def repeat(part):
        return jax.block_until_ready([compiled(part) for _ in range(40)])

    pool = ThreadPoolExecutor(8)
    for answers, wanted in zip(pool.map(repeat, y, timeout=240), expected, strict=True):
        close(np.array(answers), np.broadcast_to(wanted, (40, 2, 203)), 1e-12)
    pool.shutdown()
    assert kernel_names(both, y[0])


def test_one_kernel_serves_every_batch_size_and_length():
    shapes = (2, 5, 1), (37, 5, 1), (1000, 300, 1)
    names = [kernel_names(tmm.log_likelihood, local_level(), np.zeros(shape)) for shape in shapes]
    assert names[0] and names[0] == names[1] == names[2]


def test_a_name_depends_on_the_code_and_on_the_cpu():
    assert len({jit.name_of(text, target) for text in "ab" for target in TARGETS}) == 10


@pytest.mark.slow
def test_the_persistent_cache_serves_a_process_with_another_hash_seed(tmp_path):
    code = """
import re
from functools import partial
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
def work(model, y):
    return jax.grad(lambda m: tmm.log_likelihood(m, y).sum())(model), tmm.smooth(model, y).mean
lowered = jax.jit(work).lower(model, y)
hits.clear()
results = lowered.compile()(model, y)
print(sorted(re.findall("jaxtmm_[0-9a-f]{32}", lowered.as_text())), results[1].sum(), any(hits))
"""
    cache = dict(
        JAX_COMPILATION_CACHE_DIR=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
    )
    first, second = (in_new_process(code, PYTHONHASHSEED=seed, **cache) for seed in "12")
    assert "jaxtmm_" in first and first.endswith("False\n")
    assert second == first.replace("False", "True")


def test_registering_starts_the_backend_first_and_survives_a_fault():
    code = """
from jaxtmm.compiler.cpu import jit
from jaxtmm.compiler.graph import Unsupported
for text in ("define ptr @handler(ptr %frame) { ret ptr null }", "this is not IR"):
    try:
        jit.register(text)
    except Unsupported as error:
        print("refused")
print(jax.numpy.arange(3).sum(), tmm.explain(tmm.log_likelihood, model, y)[0].kernel)
"""
    assert in_new_process(code).split() == ["refused", "refused", "3", "True"]


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.cpu)
def test_other_cpus_compile_and_call_only_what_is_provided(target, monkeypatch):
    llvm, texts = pytest.importorskip("llvmlite.binding"), []
    xla.working_target()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(xla, "working_target", lambda: target)
    monkeypatch.setattr(jit, "register", lambda text: texts.append(text) or "never_called")
    model = tmm.catalog.nonlinear_triplet()

    def loss(model):
        y = np.ones((9, 5, model.observation_dim))
        return tmm.log_likelihood(model, y, method=tmm.Unscented()).sum()

    jax.jit(jax.grad(loss)).lower(model)
    assert texts and all(f"<{target.vector_bytes // 8} x double>" in text for text in texts)
    particles = partial(tmm.log_likelihood, method=tmm.Particle(1001), key=jax.random.key(0))
    jax.jit(particles).lower(tmm.catalog.stochastic_volatility(), np.ones(5))
    jax.clear_caches()
    assert "@members" in texts[-1]
    for text in texts:
        assembly = target.machine().emit_assembly(target.parse(text))
        labels = set(re.findall(r"^\s*\"?([\w.$@]+)\"?:", assembly, re.MULTILINE))
        pattern = (
            r"\t(?:bl|callq?|movabsq|adrp\s+\w+,|movz\s+\w+,)\s+\$?(?:#?:\w+:)?([A-Za-z_][\w.@]*)"
        )
        called = {name.removesuffix("@GOTPAGE") for name in re.findall(pattern, assembly)} - labels
        names = {name.removeprefix("_") if "apple" in target.triple else name for name in called}
        assert "calloc" in names and names <= target.symbols.keys()


@pytest.fixture
def fresh_start():
    def forget():
        jit.host.cache_clear()
        xla.fault.cache_clear()
        jax.clear_caches()

    forget()
    yield
    forget()


def _forbidden():
    raise OSError("cannot allocate executable memory")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda patch: patch.setitem(sys.modules, "llvmlite", None), "llvmlite does not work"),
        (lambda patch: patch.setattr("llvmlite.__version__", "0.44.0"), "too old"),
        (
            lambda patch: patch.setattr("llvmlite.binding.check_jit_execution", _forbidden),
            "executable memory",
        ),
        (lambda patch: patch.setattr(xla, "MAJOR_VERSION", 99), "could not be loaded"),
        (lambda patch: patch.setitem(xla.OFFSETS, "XLA_FFI_CallFrame.rets.rets", 4000), "load"),
        (lambda patch: patch.setitem(llvm._BINARY, "add", ["sub"] * 3), "wrong answer"),
    ],
)
def test_the_plain_scan_stands_in_where_kernels_cannot_run(fresh_start, monkeypatch, spoil, words):
    spoil(monkeypatch)
    y = tmm.datasets.nile().values
    by_xla = "load" in words or "answer" in words
    with pytest.warns(RuntimeWarning, match="plain scans") if by_xla else nullcontext():
        (route,) = tmm.explain(tmm.log_likelihood, local_level(), y)
    assert not route.kernel and words in route.reason
    close(tmm.log_likelihood(local_level(), y), -641.58558, 1e-7)
