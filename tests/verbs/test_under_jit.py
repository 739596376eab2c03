"""What a compiled function must tell apart, though the arrays of two models look alike."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtmm as tmm
from tests.labels.tables import panel, walks
from tests.support import close, local_level

pytestmark = pytest.mark.quick
C = tmm.catalog
Y = np.random.default_rng(0).normal(size=(60, 1)).cumsum(0)


def test_one_jitted_fit_takes_a_ready_made_model_and_then_a_written_one():
    fit = jax.jit(lambda model: tmm.fit(model, Y).model)
    written = local_level(1.0, 1.0, transition=0.5, initial_cov=1.0)
    assert fit(C.local_level(1.0, 1.0, initial_cov=1.0)).transition == 1
    close(fit(written).transition, tmm.fit(written, Y).model.transition, 1e-5)
    assert fit(written).transition > 0.9


LACKING = {
    "level": C.local_level,
    "one value given": lambda: C.local_level().replace(level_var=1.0),
    "sum": lambda: C.local_level(1.0) + C.seasonal(3) + C.cycle(),
    "coloured": lambda: C.coloured_noise(C.local_level(1.0, 1.0, initial_cov=1.0)),
    "counts": lambda: tmm.Generalized(C.local_level(), "negative_binomial"),
    "regimes": lambda: C.markov_autoregression(2, 1, ar=0.5),
    "repeated": lambda: tmm.PerSeries.repeat(C.local_level(), 2),
    "stacked": lambda: tmm.PerSeries.stack([C.local_level(1.0, 1.0), C.local_level(None, 1.0)]),
}


@pytest.mark.parametrize("name", LACKING)
def test_a_model_that_lacks_values_gives_the_error_of_a_bare_call(name, tmp_path):
    tmm.save(tmp_path / "model", model := LACKING[name]())
    with pytest.raises(ValueError, match="no value for") as bare:
        tmm.log_likelihood(model, Y)
    for given in (model, tmm.load(tmp_path / "model")):
        with pytest.raises(ValueError) as jitted:
            jax.jit(tmm.log_likelihood)(given, Y)
        assert str(jitted.value) == str(bare.value)


def test_a_lacking_value_is_noticed_after_a_whole_model_and_beside_a_traced_value():
    height = jax.jit(tmm.log_likelihood)
    close(height(tmm.fit(C.local_level(), Y).model, Y), tmm.fit(C.local_level(), Y).log_likelihood)
    with pytest.raises(ValueError, match="no value for level_var, observation_var"):
        height(C.local_level(), Y)
    with pytest.raises(ValueError, match="no value for level_var"):
        jax.grad(lambda q: tmm.log_likelihood(C.local_level(None, q), Y))(1.0)


def test_ids_are_never_passed_over_in_silence():
    data = panel(walks({"b": 1.0, "a": 100.0}))
    small, large = C.local_level(1.0, 1.0), C.local_level(1e4, 1e4)
    height = jax.jit(lambda models: tmm.log_likelihood(models, data))
    expected = height(tmm.PerSeries.stack([small, large]))
    labelled = tmm.PerSeries.stack({"a": large, "b": small})
    close(tmm.log_likelihood(labelled, data), expected)
    with pytest.raises(ValueError, match="lost its ids.*outside jit.*by position"):
        height(labelled)


def test_columns_are_matched_by_name_inside_jit():
    frame = pd.DataFrame(np.c_[Y, 50 * Y[::-1]], columns=["near", "far"])
    eye = np.eye(2)
    start = tmm.StateSpace(
        transition=eye, transition_cov=eye, observation=eye, observation_cov=eye, diffuse=True,
        initial_mean=np.zeros(2),
    )  # fmt: skip
    fitted = tmm.fit(start, frame, max_steps=5)
    height = jax.jit(lambda model: tmm.log_likelihood(model, frame[["far", "near"]]))
    height(start)
    close(height(fitted.model), fitted.log_likelihood)
    close(height(jax.jit(lambda model: model)(fitted.model)), fitted.log_likelihood)


@pytest.mark.parametrize("labelled_state", [False, True])
def test_a_labelled_model_steps_in_the_users_scan(labelled_state):
    plain = tmm.PerSeries.repeat(C.local_level(1.0, 1.0), 2)
    models, y = tmm.PerSeries(plain.model, ["a", "b"]), np.stack([Y, -Y])
    first = tmm.init(models if labelled_state else plain)
    last = jax.lax.scan(lambda s, row: tmm.step(models, s, row), first, y.swapaxes(0, 1))[0]
    close(last.log_likelihood, tmm.log_likelihood(models, y))
