"""The optimiser on the host: its gauges, its batches of fits, and the Hessians that it measures."""

import jax
import numpy as np
import optax
import pytest

import jaxtmm as tmm
from jaxtmm.learning import standard_errors
from jaxtmm.learning.objective import CompiledObjective, KernelObjective, ProblemSet
from jaxtmm.learning.standard_errors import hessians_of
from tests.support import close, compilations

C = tmm.catalog
RNG = np.random.default_rng(0)
LEVELS = RNG.normal(size=(24, 60, 1)).cumsum(1) * RNG.uniform(0, 2, (24, 1, 1))
Y = LEVELS + RNG.normal(size=LEVELS.shape)


def test_fits_that_end_stop_being_measured_and_equal_those_made_alone(monkeypatch):
    sizes, measure = [], KernelObjective.__call__
    monkeypatch.setattr(
        KernelObjective, "__call__", lambda g, x: sizes.append(len(x)) or measure(g, x)
    )
    lengths = np.linspace(20, 60, len(Y)).astype(int)
    together = tmm.fit(tmm.PerSeries.repeat(C.local_level(), len(Y)), Y, lengths=lengths)
    shared, sizes[:] = sum(sizes), []
    for i, length in enumerate(lengths):
        alone = tmm.fit(C.local_level(), Y[i, :length])
        assert alone.converged and alone.num_steps == together.num_steps[i]
        close(together.history[i, : len(alone.history)], alone.history, 1e-8)
    assert len(sizes) <= shared < 1.12 * len(sizes)
    with compilations() as made:
        tmm.fit(
            tmm.PerSeries.repeat(C.local_level(), 7), Y[:7, :25], lengths=np.full(7, 25)
        ).summary()
    assert not made


def test_a_kernel_differentiates_through_a_stationary_start():
    fitted = tmm.fit(C.sarima((2, 0, 1)) + C.constant(), np.diff(Y[:3], axis=1), max_steps=0)
    problems, theta = fitted._context.problems, np.array([[0.3, -0.2, 0.4, 0.1, 0.5, -0.1]])
    for found, expected in zip(
        KernelObjective.of(problems)(theta), CompiledObjective(problems)(theta), strict=True
    ):
        close(found, expected, 1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_the_measured_hessian_is_the_exact_one_in_any_units(dtype, tolerance):
    def build(p):
        noise = dict(transition_cov=p["variance"], observation_cov=p["variance"] / 2)
        start = dict(initial_mean=0 * p["mean"], initial_cov=p["variance"])
        return tmm.StateSpace(
            transition=p["root"],
            observation=1 + 0 * p["root"],
            observation_offset=p["mean"],
            **noise,
            **start,
        )

    def curvature(unit, exact):
        values = dict(root=dtype(0.5), mean=dtype(0), variance=tmm.positive(dtype(unit**2)))
        y = (unit * np.diff(Y[0], axis=0)).astype(dtype)
        provenance = (fitted := tmm.fit(tmm.Parametric(build, values), y))._context
        problems = provenance.problems.with_problem(template=fitted._fitted)
        if exact:
            found = jax.jit(
                lambda problems: ProblemSet.map(problems, standard_errors.exact_hessian)
            )(problems)
        else:
            found = hessians_of(provenance, problems, problems.each(standard_errors.Reported(())))[
                0
            ]
        return found * np.outer([unit, 1, 1], [unit, 1, 1])

    for unit in (1e-6, 1.0, 1e6):
        exact = curvature(unit, True)
        scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
        close(curvature(unit, False) / scale, exact / scale, tolerance)


def test_em_compiles_once_for_nearby_lengths():
    def fitted(steps, **options):
        return tmm.fit(C.local_level(), Y[1, :steps], **options)

    fitted(50, optimizer=tmm.EM())
    with compilations() as made:
        found = fitted(57, optimizer=tmm.EM())
    assert not made
    close(found.log_likelihood, fitted(57).log_likelihood, 1e-7)


@pytest.mark.parametrize("optimizer", [tmm.EM(), optax.adam(0.1)], ids=["em", "adam"])
def test_fits_in_tiles_equal_those_made_alone(optimizer):
    y = np.concatenate([Y, 3 * Y[:11]])[:, :16]  # a whole tile, and three series over
    options = dict(optimizer=optimizer, max_steps=4)
    together = tmm.fit(tmm.PerSeries.repeat(C.local_level(), len(y)), y, **options)
    for i in (0, 31, 32, 34):
        close(together.history[i], tmm.fit(C.local_level(), y[i], **options).history, 1e-9)


@pytest.mark.parametrize(
    "optimizer", [None, tmm.EM(), optax.adam(0.1)], ids=["lbfgs", "em", "adam"]
)
def test_an_optimiser_takes_the_same_steps_in_either_loop_and_on_batches(optimizer):
    def history(y):
        return tmm.fit(C.local_level(1.0, 1.0), y, optimizer=optimizer, max_steps=4).history

    y = Y[:4, :16]
    expected = history(y)
    assert len(expected) == 5 and expected[-1] > expected[0]
    close(jax.jit(history)(y), expected, 1e-9)
    close(history(tmm.Batches(y, 2)), expected, 1e-9)
