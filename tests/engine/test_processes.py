"""Threads, forks and Ctrl-C."""

import _thread
import gc
import os
import signal
import threading

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.compiler.cpu import host, jit
from jaxtmm.runtime.threads import wait_for
from tests.compiler.test_hazards import in_new_process
from tests.engine.test_sharding import run
from tests.support import close, local_level


def test_first_calls_from_eight_threads_in_new_processes():
    run("first_calls.py", [], [])


def test_a_kernel_outlives_the_caches_that_made_it():
    model = local_level(1.0, 2.0, transition_offset=0.125)
    state = tmm.step(model, tmm.init(model), 1.0)[0]
    jax.clear_caches()
    jit._loaded.cache_clear()
    gc.collect()
    close(tmm.step(model, state, 2.0)[0].log_likelihood, tmm.log_likelihood(model, [1.0, 2.0]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_worker_says_to_use_spawn():
    code = """
import multiprocessing
def work(model):
    return tmm.log_likelihood(model or tmm.catalog.local_level(1.0, 1.0), y)
work(model)
with multiprocessing.get_context("fork").Pool(1) as pool:
    for given in (None, model):
        try:
            pool.apply_async(work, [given]).get(60)
        except RuntimeError as error:
            print(error)
"""
    assert in_new_process(code).count("Start the workers with spawn") == 2


@pytest.fixture
def ctrl_c():
    """A process that a script starts in the background would otherwise ignore Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_is_heard_while_a_kernel_runs_and_no_more_tiles_are_taken(monkeypatch, ctrl_c):
    y, model = np.zeros((64, 5, 1)), tmm.PerSeries.repeat(local_level(), 64)
    expected, run_kernel = tmm.log_likelihood(model, y), host.HostKernel.run
    (waiting, heard, ended), claimed = (threading.Event() for _ in range(3)), []

    def slowly(kernel, table, sizes, shared=None):
        assert threading.current_thread() is not threading.main_thread()
        waiting.wait(60)
        _thread.interrupt_main()
        if heard.wait(60):
            claimed.append(host.ctypes.c_int64.from_address(shared).value)
        run_kernel(kernel, table, sizes, shared)
        ended.set()

    monkeypatch.setattr(host, "_LONG_CALL", 0)
    with monkeypatch.context() as patch:
        patch.setattr(host.HostKernel, "run", slowly)
        patch.setattr(host, "wait_for", lambda future: waiting.set() or wait_for(future))
        with pytest.raises(KeyboardInterrupt):
            tmm.log_likelihood(model, y[:, :4])
    heard.set()
    assert ended.wait(60) and claimed[0] > len(y)
    close(tmm.log_likelihood(model, np.zeros((64, 6, 1)), lengths=np.full(64, 5)), expected)
