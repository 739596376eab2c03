"""The verbs that give whole paths: simulated, drawn from the posterior, or most probable."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxtmm.engine import onward, passes
from jaxtmm.engine.batch import Layout
from jaxtmm.engine.blanks import blankable
from jaxtmm.engine.series import Series
from jaxtmm.labels.reading import Labels, unlabelled
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.records import OF_THE_FILTER, Fields
from jaxtmm.methods.regimes.collapsing import IMM, Collapsing
from jaxtmm.methods.regimes.mixture import MixtureMethod, Viterbi
from jaxtmm.models.arguments import holds_nan, series_count, whole_number
from jaxtmm.models.base import Model, dtype_of
from jaxtmm.models.general import AbstractExactSwitching
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.models.leaves import cast
from jaxtmm.models.parametric import AnyModel
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import Switching
from jaxtmm.verbs.checked_model import read_model
from jaxtmm.verbs.digits import warn_of_lost_digits
from jaxtmm.verbs.inputs import as_rows
from jaxtmm.verbs.matching import Request, check_per_step, input_rows, match, read_key, requested
from jaxtmm.verbs.padding import has_gaps
from jaxtmm.verbs.reading import read
from jaxtmm.verbs.results import BestPath, Samples, Simulation
from jaxtmm.verbs.running import run
from jaxtmm.verbs.user_code import Tracing
from jaxtmm.verbs.wrapping import as_result


def simulate(
    model: AnyModel,
    num_steps: int,
    *,
    key: Any,
    num_series: int | None = None,
    inputs: Any = None,
) -> Simulation:
    """Draw hidden states and observations from a model.

    Args:
        model: a model. A `PerSeries` one gives a series for each of its members.
        num_steps: T.
        key: a random key.
        num_series: B, for a batch.
        inputs: u, of shape (T,), (T, du) or (B, T, du).
    """
    checked, steps = read_model(model), whole_number("num_steps", num_steps, 1)
    size = checked.size if num_series is None else series_count(num_series)
    if checked.size not in (None, size):
        raise ValueError(
            f"num_series: expected {checked.size}, as in the PerSeries model; got {size}"
        )
    check_per_step(checked.one, steps)
    dtype = dtype_of(checked.one)
    if inputs is not None:
        array = unlabelled("inputs", inputs, checked.names.inputs)[0]
        inputs = as_rows("inputs", array, size, steps, "du")
    if inputs is not None and has_gaps("inputs", inputs, None):
        raise ValueError("inputs: expected finite values, got NaN; a simulation reads them all")
    for name in blankable(checked.one):
        if holds_nan(getattr(checked.model, name)):
            raise ValueError(
                f"{name}: expected finite values, got NaN; a simulation reads them all"
            )
    rows = {k: v.astype(dtype) for k, v in input_rows(checked.one, inputs, steps).items()}
    layout = Layout(
        size, checked.size is not None, tuple(k for k, v in rows.items() if v.ndim == 2)
    )
    series = Series(rows, key=read_key(key, size, "simulate"))
    u = None if inputs is None else jax.ShapeDtypeStruct(inputs.shape[-1:], dtype)
    tracing = Tracing(dtype, checked.one.channels(u), None if u is None else u.shape[0])
    method, traced = tracing.applied(Kalman(), cast(checked.model, dtype), checked.size)
    request = Request(method, traced, series, layout, Labels())
    drawn = run(onward.simulate_series, request, num_steps=steps)
    warn_of_lost_digits(request.model, series.with_rows(y=drawn["observations"]), layout.per_series)
    return as_result(Simulation, drawn, request)


def _draw_paths(
    method: AbstractMethod, model: Model, series: Series, *, num_samples: int
) -> Fields:
    """Posterior paths, with the state and the flags of the pass that drew them.

    A method for regimes draws v alone. Given v the model has no regimes, so x is then drawn as in
    any Gaussian model, one path for each path of v.
    """
    fields = passes.smooth_series(method.sampler(model, num_samples), model, series)
    whole = {name: fields.pop(name) for name in ("ok", "first_failure", "state")}
    paths = jax.tree.map(
        lambda a: a.swapaxes(0, 1), {k: v for k, v in fields.items() if k not in OF_THE_FILTER}
    )
    if not isinstance(model, RegimeModel) or "states" in paths:
        return paths | whole
    v = jnp.maximum(paths["regimes"] + model.regimes.num_regimes * paths.get("auxiliary", 0), -1)
    if not isinstance(model, Switching | JumpSystem | AbstractExactSwitching):
        return paths | whole | {"states": v}

    def states(path: Array, key: PRNGKeyArray) -> Array:
        live = (path >= 0)[:, None]
        y, u = jax.tree.map(lambda a: jnp.where(live, a, a[:1]), (series.y, series.inputs))
        known, seen = model.given_path(jnp.maximum(path, 0), y, u)
        gaussian: AbstractMethod = Kalman()
        rows = {"y": seen}
        if isinstance(model, JumpSystem) and isinstance(method, Collapsing):
            gaussian, rows = method.linearising, rows | ({} if u is None else {"input": u})
        along = Series(rows, series.length, key)
        return _draw_paths(gaussian, known, along, num_samples=1)["states"][0]

    keys = jax.random.split(jax.random.fold_in(series.key, 2**31 - 1), num_samples)
    return paths | whole | {"states": jax.vmap(states)(v, keys)}


def sample_posterior(
    model: AnyModel,
    y: Any,
    num_samples: int,
    *,
    key: Any,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> Samples:
    """Draw `num_samples` whole hidden paths given y. The other arguments are those of `filter`."""
    count = whole_number("num_samples", num_samples, 1)
    data = dict(inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh)
    request = requested(model, y, method, key, draws_for="sample_posterior", **data)
    paths = run(_draw_paths, request, num_samples=count)
    forward = paths.pop("state").first_failure
    return as_result(Samples, paths, request, forward_failure=forward)


def _best_path(method: MixtureMethod, model: RegimeModel, series: Series) -> Fields:
    fields = passes.smooth_series(Viterbi(method), model, series)
    return {
        "log_prob": fields["log_likelihood"],
        **{k: v for k, v in fields.items() if k not in OF_THE_FILTER},
    }


def viterbi(
    model: AnyModel,
    y: Any,
    *,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    key: PRNGKeyArray | None = None,
    regimes: Any = None,
    auxiliary: Any = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> BestPath:
    """The most probable path of v given y. The arguments are those of `filter`.

    It is exact wherever `Forward` is. With `GPB2()`, each regime keeps the Kalman filter of its
    best path so far, which is an approximation.
    """
    if not isinstance((checked := read_model(model)).one, RegimeModel):
        raise TypeError(f"model: viterbi expected one with regimes, got {type(model).__name__}")
    if isinstance(method, AbstractMethod) and (
        not isinstance(method, MixtureMethod) or isinstance(method, IMM)
    ):
        raise ValueError(
            f"method: viterbi expected Forward() or GPB2(), got {type(method).__name__}"
        )
    data = read(
        y,
        checked.names,
        inputs=inputs,
        lengths=lengths,
        regimes=regimes,
        auxiliary=auxiliary,
        mesh=mesh,
    )
    request = match(checked, data, method, key)
    return as_result(BestPath, run(_best_path, request), request)
