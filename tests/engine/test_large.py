"""Large states: products along the lines of a sparse matrix, the limits, and the progress bar."""

import io
import sys
import time

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtmm as tmm
from jaxtmm.compiler import expand
from jaxtmm.engine import dispatch, routes, scan, sparse
from jaxtmm.models import gaussian
from jaxtmm.runtime import progress
from tests.support import close, local_level

C = tmm.catalog


@given(seed=st.integers(0, 2**31))
def test_a_product_along_lines_equals_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    support = np.eye(60, 70, rng.integers(-20, 20), bool) | np.eye(60, 70, 1, bool)
    support[rng.integers(60)] = support[:, rng.integers(70)] = True
    matrix, x = np.where(support, rng.normal(size=(60, 70)), 0), rng.normal(size=(70, 70))
    lines = sparse.lines_of(support)
    assert len(lines) <= 4 and sparse.lines_of(rng.random((60, 70)) < 0.2) is None
    close(sparse.multiply(lines, 0, matrix, x), matrix @ x)
    close(sparse.multiply(lines, 1, matrix, x), x @ matrix.T)


@pytest.fixture
def on_whole_arrays(monkeypatch):
    """Treat a model of 15 states as a large one, and list the products that are rewritten."""
    rewritten, multiply = [], sparse.multiply
    monkeypatch.setattr(sparse, "_ROWS_FOR_A_LINE", 3)
    monkeypatch.setattr(sparse, "multiply", lambda *a: rewritten.append(a[0]) or multiply(*a))
    monkeypatch.setattr(expand, "LARGEST_ARRAY", 200)
    with jax.make_user_context()(1):
        yield rewritten


def seasonal(level=0.5, season=0.1, noise=1.0):
    return C.local_level(level, noise) + C.seasonal(15, season)


def ragged(dtype=np.float64):
    y = np.random.default_rng(0).normal(size=(2, 60, 1)).cumsum(1)
    y[0, 3] = y[1, 20:23] = np.nan
    return y.astype(dtype), np.array([60, 45])


JOBS = {
    "likelihood": tmm.log_likelihood,
    "smoother": lambda *a, **k: tmm.smooth(*a, **k).cov,
    "forecast": lambda *a, **k: tmm.forecast(*a, 3, **k).observation_cov,
    "gradient": lambda *a, **k: tmm.fit(*a, **k, max_steps=2).model.transition_cov,
}


@pytest.mark.parametrize(
    ("job", "noise", "dtype", "tolerance"),
    [
        ("likelihood", 1.0, np.float64, 1e-9),
        *(
            pytest.param(job, noise, dtype, tolerance, marks=pytest.mark.slow)
            for job in JOBS
            for noise, dtype, tolerance in [(0.0, np.float64, 1e-8), (1.0, np.float32, 1e-3)]
        ),
    ],
)
def test_a_sparse_step_equals_the_dense_one(job, noise, dtype, tolerance, on_whole_arrays):
    y, lengths = ragged(dtype)
    model = jax.tree.map(lambda a: a.astype(dtype), seasonal(noise=noise))
    found = JOBS[job](model, y, lengths=lengths)
    assert on_whole_arrays
    with pytest.MonkeyPatch.context() as patch, jax.make_user_context()(2):
        patch.setattr(routes, "with_sparse_products", lambda loop: loop)
        close(found, JOBS[job](model, y, lengths=lengths), tolerance)


@pytest.mark.slow
def test_under_your_own_grad_a_changed_zero_is_still_read(on_whole_arrays):
    model, y = C.seasonal(16, 0.1, 1.0, initial_cov=2.0), ragged()[0][0]
    changed = jax.tree.unflatten(
        jax.tree.structure(model),
        [a.at[5, 9].set(0.3) if a is model.transition else a for a in jax.tree.leaves(model)],
    )
    names = "transition transition_cov observation observation_cov initial_mean initial_cov"
    plain = tmm.StateSpace(**{name: getattr(changed, name) for name in names.split()})
    close(jax.jit(tmm.log_likelihood)(changed, y), tmm.log_likelihood(plain, y))
    assert on_whole_arrays


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: C.seasonal(525_600),
            "period: .* 525,599 states, and the most is 2,048.*harmonics",
        ),
        (lambda: C.seasonal(8760, harmonics=4000), "harmonics: .* 8,000 states"),
        (lambda: C.sarima((0, 1, 1), (0, 1, 1, 8760)), "seasonal_order: .* 8,762 states"),
        (lambda: C.varmax(1000, 12), "num_channels: .* 12,000 states"),
        (lambda: C.dynamic_factor(10**6, 2), "1,000,000 channels, and the most is 4,096.*batch"),
    ],
)
@pytest.mark.quick
def test_a_model_that_is_too_large_is_refused_before_it_is_built(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_sum_that_is_too_large_is_refused_by_the_call(monkeypatch):
    model = seasonal()
    monkeypatch.setattr(gaussian, "MOST_STATES", 14)
    for verb in tmm.log_likelihood, tmm.smooth, tmm.fit:
        with pytest.raises(ValueError, match="model: .* 15 states"):
            verb(model, ragged()[0])


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_long_call_shows_how_far_it_has_come(on_whole_arrays, monkeypatch):
    shares = []

    def slowly(share):
        """Let the bar draw each report."""
        progress.report(share)
        shares.append(share())
        while len(shares) == 40 and "smooth:  65%" not in sys.stderr.getvalue():
            time.sleep(0.01)
            assert time.monotonic() < deadline

    deadline = time.monotonic() + 300
    monkeypatch.setattr(scan, "report", slowly)
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 0.05)
    monkeypatch.setattr(dispatch, "_LARGE_STATE", 15)
    monkeypatch.setattr(routes, "_WORTH_REPORTING", 0)
    tmm.log_likelihood(local_level(), np.zeros(5))
    assert not sys.stderr.getvalue()
    model = C.seasonal(16, 0.1, 1.0, initial_cov=2.0)
    tmm.smooth(model, ragged()[0][:, :30], keep=["mean"])
    close(shares, np.arange(60) / 60)
    assert not progress.is_watched()
