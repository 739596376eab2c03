"""A model's zeros and ones shorten its kernel, and never change an answer."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.models.sparsity import with_sparsity_of_values
from tests.compiler.programs import agree
from tests.support import close

Y = np.random.default_rng(0).normal(size=(3, 30, 1)).cumsum(1)
Y[:, 11] = np.nan
NAMES = "initial_mean initial_cov transition transition_cov observation observation_cov".split()


def seasonal(variance=0.3):
    trend = tmm.catalog.local_linear_trend(0.5, 0.1, 1.0, initial_cov=10.0)
    return trend + tmm.catalog.seasonal(5, variance, initial_cov=10.0)


def unhinted(model):
    """The same numbers in a model that knows nothing of their structure."""
    names = *NAMES, "transition_offset"
    return tmm.StateSpace(**{name: getattr(model, name) for name in names})


def operations(function, *arguments, **keywords):
    """The length of a step in the kernel that is expected to run."""
    routes = tmm.explain(function, *arguments, **keywords)
    assert all(route.kernel for route in routes)
    return min(int(re.search(r"([\d,]+) op", r.reason)[1].replace(",", "")) for r in routes)


def test_structure_survives_sums_batches_tracing_and_saving(tmp_path):
    dense = operations(tmm.log_likelihood, unhinted(seasonal()), Y)
    tmm.save(tmp_path / "model.tmm", seasonal())
    for model in [
        seasonal(),
        tmm.PerSeries(jax.vmap(seasonal)(np.array([0.1, 0.2, 0.3]))),
        tmm.PerSeries.stack([seasonal()] * 3),
        tmm.load(tmp_path / "model.tmm"),
    ]:
        assert operations(tmm.log_likelihood, model, Y) < dense / 2
    assert operations(jax.jit(lambda v: tmm.log_likelihood(seasonal(v), Y)), 0.3) < dense / 2


def test_a_hint_is_no_part_of_the_tree_structure():
    plain = unhinted(seasonal())
    hinted = with_sparsity_of_values(plain)
    assert hinted._sparsity.patterns and not plain._sparsity.patterns
    assert jax.tree.structure(hinted) == jax.tree.structure(plain)


@pytest.mark.parametrize("call", [tmm.log_likelihood, jax.jit(tmm.log_likelihood)])
def test_a_changed_entry_is_obeyed(call):
    model = seasonal()
    close(call(model, Y), tmm.log_likelihood(unhinted(model), Y), 1e-12)
    for name, place in [
        ("transition", (4, 0)),
        ("observation", (0, 2)),
        ("transition_cov", (5, 5)),
    ]:
        value = getattr(model, name).at[place].set(0.4)
        changed = eqx.tree_at(lambda m, name=name: getattr(m, name), model, value)
        close(call(changed, Y), tmm.log_likelihood(unhinted(changed), Y), 1e-12)
        assert not np.allclose(call(changed, Y), call(model, Y))
    # One series of a batch differs from the others.
    models = [model, changed, model]
    expected = [tmm.log_likelihood(unhinted(m), Y)[i] for i, m in enumerate(models)]
    close(call(tmm.PerSeries.stack(models), Y), expected, 1e-12)


def test_a_compiled_function_obeys_a_model_with_other_zeros():
    call, rng = jax.jit(tmm.log_likelihood), np.random.default_rng(0)
    call(seasonal(), Y)
    dense = eqx.tree_at(lambda m: m.transition, unhinted(seasonal()), rng.normal(size=(6, 6)) / 3)
    close(call(dense, Y), tmm.log_likelihood(dense, Y), 1e-12)


def test_the_gradient_is_right_at_structural_zeros():
    def slope(model):
        return jax.grad(lambda m: tmm.log_likelihood(m, Y).sum())(model)

    found = slope(seasonal())
    agree(found, slope(unhinted(seasonal())), 1e-10)
    assert (found.transition != 0).all() and (found.transition_cov != 0).all()


def test_a_fit_folds_the_entries_that_it_holds():
    model, free = unhinted(seasonal()), ["observation_cov"]
    whole = operations(jax.grad(lambda m: tmm.log_likelihood(m, Y).sum()), model)
    assert operations(tmm.fit, model, Y, free=free) < whole / 3
    fitted = tmm.fit(model, Y, free=free)
    slope = jax.grad(lambda m: tmm.log_likelihood(m, Y).sum())(fitted.model)
    assert jnp.abs(slope.observation_cov * fitted.model.observation_cov).max() < 1e-3


def test_a_fit_moves_a_structural_zero_that_is_freed():
    start = tmm.catalog.local_linear_trend(0.5, 0.1, 1.0, initial_cov=10.0)
    fits = [tmm.fit(model, Y, free=["transition"]) for model in (start, unhinted(start))]
    assert fits[0].model.transition[1, 0] != 0
    close(fits[0].log_likelihood, fits[1].log_likelihood, 1e-8)
    close(tmm.log_likelihood(fits[0].model, Y).sum(), fits[0].log_likelihood, 1e-10)
