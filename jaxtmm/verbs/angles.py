"""Finding the channels of y that are angles, though the model does not list them.

A bearing from `arctan2` jumps by a whole turn behind the sensor, and a filter that takes the jump
for an error loses its target. A channel is such an angle if it moves one for one with the result of
an `arctan2`, as it still does after a heading has been subtracted or the angle has been wrapped.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

from jaxtmm.models.base import Model
from jaxtmm.runtime.autodiff import NO_RULE
from jaxtmm.runtime.closures import Trace
from jaxtmm.runtime.jaxprs import called_jaxpr
from jaxtmm.runtime.numpy_eval import eval_numpy
from jaxtmm.runtime.tracing import cached


def _inner(eqn: Any) -> Any:
    called = called_jaxpr(eqn)
    return getattr(called, "jaxpr", called)


def _count_angles(jaxpr: Any) -> int:
    """Count the numbers that `arctan2` gives in a jaxpr, and in the functions that it calls."""
    count = 0
    for eqn in jaxpr.eqns:
        if eqn.primitive is jax.lax.atan2_p:
            count += eqn.outvars[0].aval.size
        elif (inner := _inner(eqn)) is not None:
            count += _count_angles(inner)
    return count


def _evaluate(jaxpr: Any, values: list, turn: Callable[[Array], Array]) -> list:
    """Evaluate a jaxpr, given its constants and arguments, with `turn` applied to each angle."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if (inner := _inner(eqn)) is not None and _count_angles(inner):
            results = _evaluate(inner, [*getattr(called_jaxpr(eqn), "consts", ()), *operands], turn)
        else:
            inputs = list(dict.fromkeys(a for a in eqn.invars if not isinstance(a, Literal)))
            alone = jaxpr.replace(constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn])
            results = jax.core.eval_jaxpr(alone, [], *map(read, inputs))
        if eqn.primitive is jax.lax.atan2_p:
            results = [turn(results[0])]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _slopes(trace: Trace, values: list, turned: Float[Array, ""]) -> Float[Array, "outputs angles"]:
    """Differentiate a function's result in each number that an `arctan2` gives, once turned."""

    def result(shifts: Array) -> Array:
        used = 0

        def turn(angle: Array) -> Array:
            nonlocal used
            used += angle.size
            shift = shifts[used - angle.size : used].reshape(angle.shape)
            return jax.lax.stop_gradient(angle) + shift.astype(angle.dtype)

        return jnp.concatenate([jnp.ravel(a) for a in _evaluate(trace.jaxpr, values, turn)])

    return jax.jacfwd(result)(jnp.full(_count_angles(trace.jaxpr), turned))


def _stand_ins(trace: Trace, seed: int) -> list:
    """Make up a function's arguments. What it captured does not depend on the seed."""
    values = []
    for i, variable in enumerate(trace.jaxpr.invars):
        kind = variable.aval
        captured = i < len(trace.constants)
        rng = np.random.default_rng([i, 0 if captured else seed])
        value = rng.uniform(0.3, 0.9, kind.shape).astype(kind.dtype)
        if captured and trace.constants[i].fixed.any():
            fixed, entries = trace.constants[i]
            value = np.where(fixed, entries, value).astype(kind.dtype)
        values.append(value)
    return values


@cached(256)
def _factors(trace: Trace) -> dict[int, float]:
    """Find the outputs of a function that are a fixed multiple of an angle, and each multiple."""
    if not _count_angles(trace.jaxpr):
        return {}
    with contextlib.suppress(*NO_RULE), jax.core.eval_context():
        first, second = (
            np.asarray(eval_numpy(_slopes, trace, _stand_ins(trace, i), np.float32(i / 10)))
            for i in (1, 2)
        )
        steady = np.isclose(first, second, 1e-4, 0).all(1) & first.any(1)
        return {int(i): float(abs(first[i]).max()) for i in np.flatnonzero(steady)}
    return {}


def unlisted_angles(model: Model) -> tuple[int, ...]:
    """Find the angles of a model that lists none. Its functions must be `TracedFunction`s."""
    found = set()
    for function, first in () if model._angles else model._sensors():
        for output, factor in _factors(function.trace).items():
            if output >= first and not np.isclose(factor, 1):
                raise ValueError(
                    f"model: channel {output - first} of y is a multiple of an arctan2, such as an "
                    "angle in degrees, so its jump at half a turn would be taken for an error. "
                    f"Give it and its noise in radians, and list it as angles=[{output - first}]."
                )
            if output >= first:
                found.add(output - first)
    return tuple(sorted(found))
