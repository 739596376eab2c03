"""The loops that a kernel could take, but that XLA runs faster on whole arrays.

A kernel takes each series by itself. XLA takes a batch at once, so it gains wherever the series
share something large: the weights of a network, or the covariances of a model.
"""

import dataclasses

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxtmm.compiler.cpu.kernel import density
from jaxtmm.compiler.expand import least_work, operations
from jaxtmm.compiler.graph import TooLarge
from jaxtmm.compiler.loop import Batch, Loop, equations
from jaxtmm.compiler.population import shape_of
from jaxtmm.engine.scan import dependent_results
from jaxtmm.numerics.linalg import MATRIX_PRODUCT

# With this many multiplications a step, as in two hidden layers of 42 under `Extended`, one product
# for the whole batch is faster than a kernel.
_LARGE_NETWORK = 10_000
# The same for each member of a population. A dense state of 30 has more than this.
_LARGE_FOR_A_MEMBER = 1500
# These are nanoseconds for one step of a gradient on a CPU. For each series, a kernel takes the
# first for each operation on entries that are not known, and the second for each entry of the
# covariance. XLA takes the third for each series, and the fourth for each operation, but only once.
_OPERATION, _ENTRY, _SERIES, _SHARED = 0.2, 0.9, 700, 0.5


def _users_products(eqns: list[JaxprEqn]) -> int:
    """Count the multiplications in the matrix products that are not the filter's own."""
    total = 0
    for eqn in eqns:
        if eqn.primitive.name == "dot_general":
            total += operations(eqn)
        elif eqn.params.get("name") != MATRIX_PRODUCT:
            sides = (_users_products(inner.eqns) for inner in jaxprs_in_params(eqn.params))
            total += min(sides, default=0) * eqn.params.get("length", 1)
    return total


def _largest(kinds: list[tuple]) -> tuple[int, int]:
    """Give the size and the position of the largest of some operands."""
    return max(((kind.size, i) for i, (kind, _) in enumerate(kinds)), default=(0, 0))


def _shares_weights(loop: Loop, batch: Batch) -> bool:
    size, place = _largest(loop.split(loop.operand_types()).forward)
    return size > 0 and (not batch.sizes or not all(batch.operands[place]))


def _members_products(loop: Loop) -> int:
    """Count the multiplications for one member, in the large matrix products of a population."""
    return sum(
        repeats * operations(eqn, min, loop.population)
        for eqn, repeats in equations(loop.equations)
        if eqn.primitive.name == "dot_general"
        and any(loop.population in shape_of(v) for v in eqn.invars)
    )


def require_small_products(loop: Loop, batch: Batch) -> None:
    """Raise `TooLarge` if a step is mostly products with matrices that series or members share."""
    if loop.population:
        if _members_products(loop) > _LARGE_FOR_A_MEMBER:
            raise TooLarge("XLA is faster on a population that large matrices multiply")
        return
    jaxpr = loop.forward.jaxpr
    products = _users_products(jaxpr.eqns)
    large = products > _LARGE_NETWORK and products > least_work(jaxpr) / 2
    if large and _shares_weights(loop, batch):
        raise TooLarge("the step is mostly a network's matrix products, which XLA does faster")


def require_little_shared(loop: Loop, batch: Batch) -> None:
    """Raise `TooLarge` if XLA's gradient gains much from covariances that the series share.

    A kernel computes those once too, but their adjoints differ from series to series. XLA adds the
    adjoints up first, and so takes the covariances' steps back only once.
    """
    if loop.population:
        return
    entries, covariance = _largest(loop.split(loop.operand_types()).carry)
    work = least_work(loop.forward.jaxpr)
    gain = _OPERATION * work * density(loop) + _ENTRY * entries - _SERIES
    whole = dataclasses.replace(loop, dropped=frozenset())
    for level, size in enumerate(batch.sizes):
        if isinstance(size, int) and size * gain > _SHARED * work:
            own = dependent_results(whole, [has[level] for has in batch.operands])
            if not own[covariance]:
                raise TooLarge("XLA is faster on the gradient of a shared model this large")
