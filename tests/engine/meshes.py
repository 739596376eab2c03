"""Run by test_sharding.py on two CPU devices: meshes with explicit axes, and a user's shard_map."""

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import jaxtmm as tmm  # noqa: E402
from jaxtmm.compiler.cpu import jit  # noqa: E402
from tests.support import KEY, close  # noqa: E402
from tests.tour import FAMILIES, arrays, call, observations  # noqa: E402
from tests.verbs.test_user_code import moving_by  # noqa: E402

jit.OPTIMISATION = 0
mesh, SPLIT, WHOLE = jax.make_mesh((2,), ("series",)), jax.P("series"), jax.P()
y, keys = observations("", 4), jax.random.split(KEY, 4)
level = tmm.catalog.local_level(1.0, 2.0, initial_cov=3.0)


def spread(array, spec=SPLIT):
    return jax.device_put(array, jax.NamedSharding(mesh, spec))


def agree(found, expected):
    jax.tree.map(lambda a, b: close(np.asarray(a), np.asarray(b), 1e-7), found, expected)


def on_each_device(function, in_specs=SPLIT):
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=SPLIT))


def with_a_mesh_set():
    means, heights = tmm.smooth(level, y).mean, tmm.log_likelihood(level, y)
    slopes = jax.grad(lambda m: tmm.log_likelihood(m, y).sum())(level)
    pooled, start = tmm.fit(level, y), tmm.PerSeries.repeat(level, 4)
    each = tmm.fit(start, y, max_steps=3).log_likelihood
    with jax.set_mesh(mesh):
        agree(tmm.smooth(level, y).mean, means)
        agree(tmm.smooth(level, y[:3], mesh=mesh).mean, np.asarray(means)[:3])
        result = tmm.smooth(level, spread(y))
        assert jax.typeof(result.mean).sharding.spec[0] == "series"
        agree(result.mean + 0 * spread(y), means)
        agree(result.components()["level"].interval(), result.interval())
        agree(jax.jit(tmm.log_likelihood)(level, spread(y, jax.P(None, "series"))), heights)
        total = jax.jit(jax.grad(lambda m, y: tmm.log_likelihood(m, y).sum()))
        agree(total(level, spread(y)), slopes)
        assert "all-gather" not in total.lower(level, spread(y)).compile().as_text()
        first = tmm.filter(jax.tree.map(spread, start), spread(y[:, :6]), keep=[]).state
        agree(
            tmm.filter(level, spread(y[:, 6:]), state=first, keep=[]).state.log_likelihood, heights
        )
        fitted = tmm.fit(level, spread(y))
        agree(fitted.log_likelihood, pooled.log_likelihood)
        close(
            fitted.standard_errors()["observation_var"],
            pooled.standard_errors()["observation_var"],
            1e-5,
        )
        agree(tmm.fit(start, y, mesh=mesh, max_steps=3).log_likelihood, each)
        with pytest.raises(ValueError, match="the one that jax.set_mesh was given"):
            tmm.filter(level, y, mesh=jax.make_mesh((2,), ("other",)))
    # With no mesh set, the types of the arrays still say how they are sharded.
    agree(jax.jit(tmm.log_likelihood)(level, spread(y)), heights)
    agree(tmm.log_likelihood(jax.tree.map(spread, start), spread(y)), heights)


def inside_shard_map():
    for family, verb in [
        ("diffuse", "smooth"),
        ("ExactSwitching", "forecast"),
        ("HiddenMarkov", "viterbi"),
        ("NonlinearTriplet", "step"),
        ("AbstractMarkovModel", "filter"),
        ("StateSpace", "sample_posterior"),
    ]:

        def run(y, keys, family=family, verb=verb):
            return arrays(call(verb, family, FAMILIES[family](), y, keys))

        agree(on_each_device(run)(spread(y), spread(keys)), run(y, keys))

    def shared(rho, y):
        return tmm.log_likelihood(level.replace(transition=rho), y)

    def closed_over(rho, y):
        return tmm.log_likelihood(moving_by(lambda x, u: rho * x), y, method=tmm.Extended())

    for heights in (shared, closed_over):
        total = on_each_device(heights, (WHOLE, SPLIT))
        expected = jax.grad(lambda rho, f=heights: f(rho, y).sum())(0.8)
        with jax.set_mesh(mesh):
            agree(jax.grad(lambda rho, f=total: f(rho, spread(y)).sum())(0.8), expected)

    def fitted(y):
        return tmm.fit(level, y).log_likelihood[None]

    agree(on_each_device(fitted)(spread(y)), np.concatenate([fitted(y[:2]), fitted(y[2:])]))


with_a_mesh_set()
inside_shard_map()
print("agreed")
