"""Everything public through `pickle` and `deepcopy`, and in a worker process."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtmm as tmm
from tests.interop.stored import first_half, labelled
from tests.matrix import METHODS
from tests.support import KEY, close, local_level
from tests.tour import FAMILIES, call, observations

COPIERS = {"pickle": lambda a: pickle.loads(pickle.dumps(a)), "deepcopy": copy.deepcopy}
Y = observations("")[0]


class Wider(tmm.AbstractProposal):
    sd: jax.Array
    sample = log_prob = None


@pytest.fixture(scope="module")
def everything():
    """An instance of each public class."""
    level, hidden = tmm.catalog.local_level(1.0, 2.0), FAMILIES["HiddenMarkov"]()
    model, calendars = labelled()
    panel = first_half(*calendars["days"])
    stepped = tmm.step(level, tmm.step(level, tmm.init(level), 1.0)[0], 2.0)
    result = tmm.filter(model, panel)
    return [
        *(build() for build in FAMILIES.values()),
        *METHODS.values(),
        *(call(verb, "", hidden, Y) for verb in ("viterbi", "simulate", "sample_posterior")),
        *stepped,
        *(hidden.chain, hidden.emission, FAMILIES["semi-Markov"]().chain, tmm.Linearized(0.5)),
        *(FAMILIES[name]().emission for name in ("semi-Markov", "Categorical")),
        *(panel, result, result.state, result.components(), tmm.diagnose(tmm.filter(level, Y))),
        *(tmm.smooth(level, Y), tmm.forecast(level, Y, 2), tmm.fit(level, Y), tmm.EM()),
        tmm.init(local_level(), method=tmm.Unscented(0.5)),
        tmm.init(local_level(), method=tmm.Particle(4), key=KEY),
        tmm.Particle(4, Wider(jnp.ones(1))),
        Wider(jnp.ones(1)),
        tmm.PerSeries.stack({"a": level, "b": level}),
        tmm.PerStep(np.ones(2)),
        tmm.Batches(panel, 1),
        tmm.Route(True, "forward"),
        tmm.Datum(Y[0], np.ones(1, bool), 0),
        tmm.Step(Y[0], 0.0, {}),
        tmm.fixed(tmm.bounded(0.5, 0, 1)),
        tmm.datasets.nile(),
    ]


def contents(thing):
    if isinstance(thing, tmm.Batches):
        return contents(thing.source), thing.batch_size
    if isinstance(thing, tmm.Panel):
        return thing.y, thing.ids.tolist(), [times.tolist() for times in thing.times]
    if hasattr(thing, "credit"):
        return thing.values, thing.credit
    return thing


@pytest.mark.parametrize("how", COPIERS)
def test_every_public_class_is_copied_whole(everything, how):
    named = [getattr(m, name) for m in (tmm, tmm.emissions) for name in m.__all__]
    for cls in (cls for cls in named if isinstance(cls, type)):
        assert any(isinstance(thing, cls) for thing in everything), cls
    for thing in everything:
        twin = COPIERS[how](thing)
        assert type(twin) is type(thing) and getattr(twin, "fields", 0) == getattr(
            thing, "fields", 0
        )
        for a, b in zip(*(jax.tree.leaves(contents(t)) for t in (twin, thing)), strict=True):
            a, b = (
                jax.random.key_data(x) if "key<" in str(getattr(x, "dtype", "")) else x
                for x in (a, b)
            )
            np.testing.assert_array_equal(a, b)
        if isinstance(thing, eqx.Module):
            assert eqx.tree_equal(twin, thing), type(thing)
        if isinstance(thing, tmm.FilterResult | tmm.Forecast | tmm.FitResult):
            pd.testing.assert_frame_equal(twin.to_frame(), thing.to_frame())
    for function in (f for f in [*named, *vars(tmm.catalog).values()] if hasattr(f, "__code__")):
        assert COPIERS[how](function) is function


@pytest.mark.parametrize("how", COPIERS)
def test_a_copy_still_does_what_its_original_does(how):
    twin, level = COPIERS[how], tmm.catalog.local_level(1.0, 2.0)
    fitted, regimes = tmm.fit(level, Y), tmm.filter(FAMILIES["HiddenMarkov"](), Y)
    assert twin(fitted).summary() == fitted.summary()
    close(tmm.diagnose(twin(regimes)).nis, tmm.diagnose(regimes).nis, 0)
    close(twin(tmm.smooth(level, Y)).components()["level"].mean, tmm.smooth(level, Y).mean)
    state = tmm.step(level, tmm.init(level), 1.0)[0]
    close(tmm.step(level, twin(state), 2.0)[1].mean, tmm.step(level, state, 2.0)[1].mean, 0)


def test_a_pickle_keeps_its_digits_through_a_float32_process():
    result = tmm.filter(local_level(0.1), Y)
    for thing in (local_level(0.1), result, result.state, tmm.fit(tmm.catalog.local_level(), Y)):
        data = pickle.dumps(thing)
        with jax.enable_x64(False):
            data = pickle.dumps(pickle.loads(data))
        jax.tree.map(
            np.testing.assert_array_equal, *map(jax.tree.leaves, (pickle.loads(data), thing))
        )


@pytest.mark.slow
def test_a_worker_process_takes_and_returns_them(everything):
    level, (model, calendars) = tmm.catalog.local_level(), labelled()
    panel, context = first_half(*calendars["days"]), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        1, context, exec, ("import jax; jax.config.update('jax_enable_x64', True)",)
    ) as pool:
        returned = pool.submit(list, everything).result()
        assert list(map(type, returned)) == list(map(type, everything))
        fitted = pool.submit(tmm.fit, level, Y).result()
        assert fitted.summary() == tmm.fit(level, Y).summary()
        state = pool.submit(tmm.filter, model, panel).result().state
        ahead = pool.submit(tmm.forecast, model, None, 2, state=state, inputs=np.ones(2)).result()
    expected = tmm.forecast(model, panel, 2, inputs=np.ones(2))
    pd.testing.assert_frame_equal(ahead.to_frame(), expected.to_frame(), check_index_type=False)
