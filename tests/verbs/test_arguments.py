"""Bad arguments are named, and batches from disk equal those in memory."""

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from tests.support import KEY, close, local_level

pytestmark = pytest.mark.quick
Y = np.ones((4, 1))
BAD = [
    (lambda: local_level(-1.0), "transition_cov.*negative"),
    (lambda: local_level(np.nan), "transition_cov.*finite"),
    (
        lambda: local_level(r=[[1, 0.5], [0.2, 1]], observation=[[1], [1]]),
        "observation_cov.*symmetric",
    ),
    (
        lambda: local_level(r=[[1, 2], [2, 1]], observation=[[1], [1]]),
        "observation_cov.*indefinite",
    ),
    (lambda: local_level(1.0, 1.0, cross_cov=2.0), "cross_cov"),
    (lambda: local_level(transition=np.ones((4, 1, 1))), "transition.*PerStep"),
    (lambda: local_level("wide"), "transition_cov.*numbers"),
    (lambda: tmm.Pairwise(state_dim=1, transition=np.eye(2), noise_cov=np.eye(2)), "timing"),
    (lambda: tmm.MarkovChain(transition=[[0.5, 0.6], [0.5, 0.5]]), "transition.*sum to 1"),
    (lambda: tmm.MarkovChain(transition=np.eye(2)), "initial.*stationary"),
    (lambda: tmm.filter(local_level(), [1.0, np.inf]), "y.*infinity"),
    (lambda: tmm.filter(local_level(), np.ones((3, 4))), r"y.*1 channel.*\(3, 4\)"),
    (lambda: tmm.filter(local_level(), []), "y: expected shape"),
    (lambda: tmm.filter(local_level(), Y, inputs=Y), "inputs"),
    (lambda: tmm.filter(local_level(transition_input=1.0), Y), "inputs"),
    (lambda: tmm.filter(local_level(), Y[None], lengths=[5]), "lengths"),
    (lambda: tmm.filter(local_level(tmm.PerStep([1.0, 2.0])), Y), "transition_cov.*4 PerStep"),
    (lambda: tmm.filter(tmm.PerSeries.repeat(local_level(), 2), Y), "PerSeries"),
    (lambda: tmm.filter([local_level()], Y), "PerSeries.stack"),
    (lambda: tmm.filter(local_level(), Y, method=tmm.Particle(5)), "key"),
    (lambda: tmm.filter(local_level(), Y, method=tmm.Kalman), "instance"),
    (lambda: tmm.filter(local_level(), Y, keep=["means"]), "keep.*mean"),
    (
        lambda: tmm.filter(tmm.catalog.nonstationary_switching(), Y, regimes=[0, 1, 2, 0]),
        "regimes.*0 to 1",
    ),
    (lambda: tmm.Particle(10, resampling="best"), "resampling"),
    (lambda: tmm.bounded(2.0, 0, 1), "strictly between"),
]


@pytest.mark.parametrize(("call", "words"), BAD, ids=[words for _, words in BAD])
def test_error_names_its_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_traced_failure_marks_only_its_own_series():
    def run(r):
        return tmm.filter(local_level(1.0, r, initial_cov=1.0), Y)

    result = jax.jit(jax.vmap(run))(np.array([1.0, -5.0]))
    assert result.ok.tolist() == [True, False] and result.first_failure.tolist() == [-1, 0]
    close(result.mean[0], run(1.0).mean)


def test_memory_mapped_batches_and_iterators(tmp_path):
    y = tmm.simulate(local_level(), 10, key=KEY, num_series=9).observations
    np.save(tmp_path / "y.npy", y)
    models = tmm.PerSeries.stack([local_level(q) for q in range(1, 10)])
    on_disk = tmm.Batches(np.load(tmp_path / "y.npy", mmap_mode="r"), 3)
    close(tmm.log_likelihood(models, on_disk), tmm.log_likelihood(models, y))
    parts = tmm.filter(local_level(), iter(np.split(y, 3)))
    close(np.concatenate([part.mean for part in parts]), tmm.filter(local_level(), y).mean)
    with pytest.raises(ValueError, match="many times"):
        tmm.fit(local_level(), iter([y]))
