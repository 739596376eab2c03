"""Giving zero weight to the particles at which a user's function is NaN.

A square root of the state is the usual cause. One such particle would otherwise make every weighted
average NaN, and so would its derivative, even at a weight of zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxtmm.models.arguments import is_float_array
from jaxtmm.numerics.placement import untransformed
from jaxtmm.numerics.transposable import transposable


class Moved(NamedTuple):
    """What each particle became, the log of its weight's factor, and whether either was NaN."""

    particles: PyTree
    increments: Float[Array, " N"]
    invalid: Bool[Array, " N"]

    @classmethod
    def unscreened(cls, particles: PyTree, increments: Array) -> "Moved":
        """For a move that runs no code of the user's."""
        return cls(particles, increments, jnp.zeros(increments.shape, bool))

    @property
    def num_invalid(self) -> Array:
        return self.invalid.sum(dtype=jnp.int32)


def where_each(flags: Bool[Array, " N"], if_true: Any, if_false: Array) -> Array:
    """`jnp.where`, with a flag for each entry on the first axis."""
    return jnp.where(jnp.expand_dims(flags, range(1, if_false.ndim)), if_true, if_false)


def has_nan(tree: PyTree) -> Any:
    """For each entry on the first axis of a pytree's arrays, whether any of it is NaN."""
    found: Any = False
    for leaf in filter(is_float_array, jax.tree.leaves(tree)):
        found |= jnp.isnan(leaf).any(range(1, leaf.ndim))
    return found


def _cleaned(particles: PyTree, increments: Array, invalid: Array, lost: Array) -> Moved:
    def clean(a: Array) -> Array:
        return where_each(lost, jnp.where(jnp.isfinite(a), a, 0), a) if is_float_array(a) else a

    return Moved(jax.tree.map(clean, particles), jnp.where(lost, -jnp.inf, increments), invalid)


def _faults(particles: PyTree, increments: Array, alive: Array) -> tuple[Array, Array]:
    """The particles that have just become invalid, and all those that have no weight."""
    invalid = alive & has_nan((particles, increments))
    return invalid, invalid | ~alive | (increments == -jnp.inf)


def _plainly(found: tuple[PyTree, Array], alive: Array) -> Moved:
    return _cleaned(*found, *_faults(*found, alive))


def screened(
    move: Callable[[Any], tuple[PyTree, Array]], rows: PyTree, alive: Bool[Array, " N"]
) -> Moved:
    """`move(rows)`, with zero weight and finite values for each particle that it makes NaN.

    Args:
        move: gives the new particles and their increments. It treats each particle on its own.
        rows: arrays with an entry for each particle, such as its parent and its random draws.
        alive: the particles that have some weight before the move.
    """
    if untransformed():
        return _plainly(move(rows), alive)
    # A custom derivative must take as arguments all that the user's functions close over.
    closed, shapes = jax.make_jaxpr(move, return_shape=True)(rows)
    count = len(closed.consts)

    def moved(values: list) -> tuple[PyTree, Array]:
        results = jax.core.eval_jaxpr(closed.jaxpr, values[:count], *values[count:])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    @jax.custom_jvp
    def run(values: list, alive: Array) -> Moved:
        return _plainly(moved(values), alive)

    def derivative(primals: tuple, tangents: tuple) -> tuple[Moved, Moved]:
        """The move is made a second time, with a sound particle in the place of each lost one."""
        values, alive = primals
        invalid, lost = _faults(*moved(jax.lax.stop_gradient(values)), alive)
        donor = jnp.where(lost, 0, np.arange(len(lost), dtype=np.int32)).max()
        slopes = {
            i: slope
            for i, slope in enumerate(tangents[0])
            if not isinstance(slope, SymbolicZero) and slope.dtype != jax.dtypes.float0
        }

        def again(chosen: dict) -> Moved:
            given = [chosen.get(i, value) for i, value in enumerate(values)]
            own = [where_each(lost, a[donor][None], a) for a in given[count:]]
            return _cleaned(*moved(given[:count] + own), invalid, lost)

        return jax.jvp(again, ({i: values[i] for i in slopes},), (slopes,))

    run.defjvp(transposable(derivative), symbolic_zeros=True)
    return run([*closed.consts, *jax.tree.leaves(rows)], alive)
