"""Bare calls, which run as kernels that Python calls: their answers, and what they compile."""

import copy
import gc
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.compiler.cpu import host
from tests.support import Case, close, compilations, local_level, same

pytestmark = pytest.mark.quick
C = tmm.catalog
NILE = tmm.datasets.nile().values
Y = np.random.default_rng(0).normal(size=(40, 30, 1)).cumsum(1)


def test_a_new_length_batch_or_horizon_compiles_nothing():
    model = C.local_level(1.0, 2.0)

    def everything(size, steps, horizon):
        for y in (Y[0, :steps], Y[:size, :steps]):
            tmm.log_likelihood(model, y)
            smoothed, ahead = tmm.smooth(model, y), tmm.forecast(model, y, horizon)
            jax.block_until_ready((smoothed, smoothed.interval(), ahead, ahead.components()))
        return ahead

    everything(3, 10, 2)
    with compilations() as made:
        for size, steps, horizon in [(2, 1, 1), (5, 2, 7), (31, 30, 40)]:
            ahead = everything(size, steps, horizon)
    assert not made and ahead.cov.shape == (31, 40, 1, 1)
    close(np.diff(ahead.cov[0].ravel()), np.ones(39))


def test_a_backtest_compiles_nothing_and_keeps_nothing():
    def origin(steps):
        fitted = tmm.fit(C.local_level(), NILE[:steps])
        return fitted.summary(), tmm.forecast(fitted.model, NILE[:steps], 1).observation_mean

    def held():
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    origin(89)
    tracemalloc.start()
    try:
        before = held()
        with compilations() as made:
            summary = [origin(steps) for steps in range(90, 101)][-1][0]
        assert not made and held() - before < 1e6
    finally:
        tracemalloc.stop()
    assert "1469.1" in summary and "15098" in summary


def test_a_ragged_forecast_reads_each_series_own_inputs_and_entries():
    case, lengths = Case("classical", per_step=True, horizon=2), np.array([6, 3, 5])
    y = np.stack([case.y] * 3)
    with compilations() as made:
        batch = tmm.forecast(case.model, y, 2, inputs=case.inputs, lengths=lengths)
    assert "xla" not in made
    traced = jax.jit(lambda y: tmm.forecast(case.model, y, 2, inputs=case.inputs, lengths=lengths))
    same(batch, traced(y))


def test_a_step_that_has_no_kernel_compiles_once_for_nearby_lengths():
    noises = dict(
        transition_cov=1.0, observation_cov=2.0, initial_mean=np.zeros(1), initial_cov=1e7
    )
    sorting = tmm.NonlinearStateSpace(
        transition=lambda x, u: jnp.sort(x), observation=lambda x, u: x, **noises
    )

    def answers(model, steps, horizon, **options):
        y = Y[0, :steps]
        return tmm.smooth(model, y, **options), tmm.forecast(model, y, horizon, **options)

    answers(sorting, 17, 1, method=tmm.Extended())
    with compilations() as made:
        found = answers(sorting, 29, 9, method=tmm.Extended())
    assert not made
    for a, b in zip(found, answers(local_level(1.0, 2.0), 29, 9), strict=True):
        same(a, b, 1e-7)


def test_results_are_jax_arrays_that_share_nothing_with_the_caller():
    y = Y[0].copy()
    result = tmm.filter(local_level(), y)
    expected, y[:] = np.array(tmm.filter(local_level(), y).innovation), 0
    inside = jax.jit(lambda: result.innovation + 0)()
    for found in (inside, result.innovation, pickle.loads(pickle.dumps(result)).innovation):
        close(found, expected)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def test_arrays_need_not_be_contiguous():
    for y in (Y[::3, ::2], np.asfortranarray(Y[:4]), np.broadcast_to(Y[0], (3, 30, 1))):
        same(tmm.filter(local_level(), y), tmm.filter(local_level(), y.copy(order="C")))


def test_threads_share_a_batch_and_callers_share_a_kernel(monkeypatch):
    models = tmm.PerSeries.stack([local_level(1.0 + i, 2.0) for i in range(len(Y))])
    expected = [tmm.log_likelihood(models[i], Y[i]) for i in range(len(Y))]
    monkeypatch.setattr(host.HostKernel, "_worth_a_thread", 1)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: tmm.log_likelihood(models, Y), range(20)):
            close(found, expected)


def test_a_kernel_leaves_subnormal_numbers_working():
    tmm.log_likelihood(local_level(), Y[0])
    assert (np.array([1e-308]) / 100 > 0).all()


class TestStream:
    model = local_level(1.0, 2.0)

    def after(self, rows, model=None):
        state = tmm.init(model or self.model)
        for row in rows:
            state, estimate = tmm.step(model or self.model, state, row)
        return state, estimate

    def test_it_equals_the_filter_whatever_form_the_values_take(self, monkeypatch):
        rows = [1.0, np.float32(2), np.nan, 3, np.array([4.0]), jnp.array(5.0), np.array(6)]
        whole, state = tmm.filter(self.model, np.hstack(rows)), self.after(rows[:1])[0]
        monkeypatch.setattr("jaxtmm.verbs.stream.match", None)  # no later step needs it
        for n, row in enumerate(rows[1:], 1):
            state, estimate = tmm.step(self.model, state, row)
            close(estimate.mean, whole.mean[n])
        close(state.log_likelihood, whole.log_likelihood)

    def test_an_old_state_can_be_used_again_copied_and_traced(self):
        state = self.after([1.0, 2.0])[0]
        first = tmm.step(self.model, state, 3.0)[1]
        tmm.step(self.model, state, -50.0)
        for again in (state, copy.deepcopy(state), pickle.loads(pickle.dumps(state))):
            same(tmm.step(self.model, again, 3.0)[1], first)
        fresh = self.after([1.0, 2.0])[0]
        same(jax.jit(lambda y: tmm.step(self.model, fresh, y)[1])(3.0), first)
        assert fresh.num_steps == 2 and fresh == state

    def test_another_model_is_obeyed(self):
        state, other = self.after([1.0, 2.0])[0], local_level(1.0, 50.0)
        expected = tmm.filter(other, np.array([3.0]), state=state).mean[0]
        close(tmm.step(other, state, 3.0)[1].mean, expected)

    def test_bad_values_are_still_named(self):
        state = self.after([1.0, 2.0])[0]
        for y, options, words in [
            (np.inf, {}, "infinity"),
            (np.ones(2), {}, "1 channel"),
            ("3", {}, "real numbers"),
            (1.0, {"inputs": 1.0}, "no input"),
        ]:
            with pytest.raises((TypeError, ValueError), match=words):
                tmm.step(self.model, state, y, **options)

    def test_a_failure_still_warns(self):
        certain = local_level(0.0, 0.0)
        state = self.after([1.0, 1.0], certain)[0]
        with pytest.warns(RuntimeWarning, match="failed at step 2"):
            assert not tmm.step(certain, state, 5.0)[0].ok
