"""A scan that XLA compiles as one function, where that is safe."""

import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxtmm.compiler.loop import Loop, equations, trace
from jaxtmm.engine.staging import row_shapes
from jaxtmm.engine.steering.fusion import FUSED, REDUCTIONS, VIEWS, without_repeats
from jaxtmm.engine.steering.inline import LIBRARY_SIZE, RULES

_NEWEST_CHECKED_JAX = (0, 12)
# Beyond this, sharing each operation among the cores gains more than one function does.
_LARGEST_ARRAY = 2**18
# The operations that XLA writes out itself.
_INLINE = (FUSED | REDUCTIONS | VIEWS).union(
    """bitcast_convert_type cond custom_jvp_call custom_vmap_call dynamic_slice dynamic_update_slice
    gather iota jaxtmm_stop_gradient jit random_bits random_fold_in random_split random_unwrap
    random_wrap rev scan split threefry2x32 unstack while""".split()
)


def _names(eqns: Sequence[JaxprEqn]) -> set[str]:
    return {eqn.primitive.name for eqn, _ in equations(eqns)}


def draws(loop: Loop) -> bool:
    """Whether a loop draws random numbers."""
    return any(n.startswith("random_") for body in loop.bodies for n in _names(body.jaxpr.eqns))


def branches(loop: Loop) -> bool:
    """Whether a loop's forward step has a `lax.cond`."""
    return "cond" in _names(loop.forward.jaxpr.eqns)


def _self_contained(eqns: Sequence[JaxprEqn], also: Container[str] = ()) -> bool:
    return all(name in also for name in _names(eqns) - _INLINE)


def _fits_one_call(eqns: Sequence[JaxprEqn]) -> bool:
    """Whether `_as_one_call` is safe: the step calls no library, and this JAX was checked."""

    def size(variable: Any) -> int:
        return math.prod(getattr(variable.aval, "shape", ()))

    every = [eqn for eqn, _ in equations(eqns)]
    return (
        jax.__version_info__[:2] <= _NEWEST_CHECKED_JAX
        and _self_contained(eqns)
        and all(size(v) <= _LARGEST_ARRAY for eqn in every for v in eqn.outvars)
        and all(size(e.invars[0]) < LIBRARY_SIZE for e in every if e.primitive.name in REDUCTIONS)
    )


def _as_one_call(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to compile a loop whole, instead of dispatching each operation of each step.

    The hint is undocumented, and compilation fails if the loop needs a library call.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    def call(*values: Any) -> Any:
        # XLA aborts on a parameter that its own passes have left unread, so each is read once,
        # and a barrier keeps it from substituting those that are constants.
        filled = lax.optimization_barrier([v for v in values if v.size])

        @jax.jit
        def whole(*filled: Any) -> tuple[Any, list[Any]]:
            rest = iter(filled)
            arguments = [next(rest) if v.size else jnp.zeros(v.shape, v.dtype) for v in values]
            return loop(*arguments), [v[(0,) * v.ndim] for v in filled]

        return set_xla_metadata(whole(*filled), xla_cpu_small_call="true", inlineable="false")[0]

    return call


def scan(step: Callable[..., Any], carry: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, for one series."""
    shapes = carry, row_shapes(rows)
    body, constants, results = trace(step, *shapes)
    whole, function = _fits_one_call(body.jaxpr.eqns), without_repeats(body.jaxpr)
    if not whole and _self_contained(body.jaxpr.eqns, also=RULES):
        written_out = without_repeats(body.jaxpr, loops=True)
        trial = trace(lambda *a: written_out(*constants, *jax.tree.leaves(a)), *shapes)
        if whole := _fits_one_call(trial.body.jaxpr.eqns):
            function, constants = trial.body.__call__, trial.constants
    leaves, structure = jax.tree.flatten((constants, carry, rows))

    def loop(*leaves: Any) -> tuple[Any, Any]:
        constants, carry, rows = jax.tree.unflatten(structure, leaves)

        def flat(*arguments: Any) -> Any:
            values = function(*constants, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(results), values)

        return lax.scan(flat, carry, rows, reverse=reverse)

    return (_as_one_call(loop) if whole else loop)(*leaves)
