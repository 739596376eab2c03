"""The caller's arrays: a result keeps none of them, and a masked entry is never used."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxtmm as tmm
from tests.matrix import MODELS
from tests.support import close, local_level

pytestmark = pytest.mark.quick
C = tmm.catalog


def walk(*shape):
    rng = np.random.default_rng(0)
    return rng.normal(size=shape).cumsum(-2) + rng.normal(size=shape)


@pytest.mark.parametrize("form", [np.asarray, lambda y: pd.DataFrame(y, copy=False)])
def test_a_fit_goes_back_to_the_data_as_it_was(form):
    y, u = walk(50, 1), np.cos(np.arange(50.0))[:, None]
    model = C.local_level() + C.regression(1)
    expected = tmm.fit(model, y.copy(), inputs=u.copy())
    fitted = tmm.fit(model, form(y), inputs=u)
    y *= 1.2
    u[:] = 0
    for name, error in expected.standard_errors().items():
        close(fitted.standard_errors()[name], error)
    close(fitted.diagnostics().ljung_box, expected.diagnostics().ljung_box)


@pytest.mark.parametrize("each", [False, True])
def test_batches_are_too_large_to_keep_so_a_change_is_an_error(each):
    y = walk(4, 50, 1)
    model = tmm.PerSeries.repeat(C.local_level(), 4) if each else C.local_level()
    fitted = tmm.fit(model, tmm.Batches(y, 2))
    y[3] *= 1.2
    with pytest.raises(ValueError, match="no longer give the data that was fitted"):
        fitted.standard_errors()


@pytest.mark.parametrize("verb", ["filter", "smooth", "forecast"])
def test_components_are_those_of_the_inputs_as_they_were(verb):
    horizon = (3,) * (verb == "forecast")
    u = np.arange(20.0 + sum(horizon))[:, None]
    model = C.local_level(1.0, 1.0) + C.regression(1, coefficients=2.0)
    result = getattr(tmm, verb)(model, walk(20, 1), *horizon, inputs=u)
    expected = 2 * u[-len(result.mean) :]
    u[:] = 0
    close(result.components()["regression"].mean, expected)


def test_a_filter_is_diagnosed_on_the_data_as_it_was():
    y, model = walk(30, 1), MODELS["HiddenMarkov"]()
    expected, result = tmm.diagnose(tmm.filter(model, y)), tmm.filter(model, y)
    y[:] = 0
    close(tmm.diagnose(result).ljung_box, expected.ljung_box)


def test_a_parametric_has_its_own_copy_of_its_parameters():
    block = np.ones(4096 + 8)
    aligned = block[-block.ctypes.data % 64 // 8 :][:4096]  # JAX would take this without a copy
    model = tmm.Parametric(lambda p: local_level(p[0]), aligned)
    aligned[:] = 2
    assert model.params[0] == 1


HIDDEN = np.ma.masked_equal([[1.0], [-9999.0], [2.0]], -9999.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: local_level(observation_offset=tmm.PerStep(HIDDEN)),
        lambda: local_level(observation_offset=tmm.PerStep(list(HIDDEN))),
        lambda: local_level(transition_offset=tmm.PerStep(HIDDEN.astype(int))),
        lambda: local_level(initial_mean=HIDDEN[1]),
        lambda: local_level().replace(transition=HIDDEN[1:2]),
        lambda: eqx.tree_at(lambda model: model.initial_mean, local_level(), HIDDEN[1]),
        lambda: C.local_level(1.0, 1.0) + C.constant(HIDDEN[1]),
        lambda: tmm.Parametric(lambda p: local_level(p), tmm.positive(-HIDDEN[1, :1])),
    ],
)
def test_a_masked_parameter_is_an_error(make):
    with pytest.raises(ValueError, match="(?i)nan|masked"):
        tmm.filter(make(), np.ones(3))


def test_a_parameter_of_y_may_be_masked_where_y_is_missing():
    y, model = [1.0, np.nan, 3.0], local_level(observation_offset=tmm.PerStep(HIDDEN))
    close(tmm.log_likelihood(model, y), tmm.log_likelihood(local_level(), [0.0, np.nan, 1.0]))
