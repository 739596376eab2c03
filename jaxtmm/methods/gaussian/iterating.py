"""Smoothing a series several times, with each pass guided by the one before it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.guide import Guide
from jaxtmm.methods.hooks import Passes
from jaxtmm.methods.records import GUIDE, OF_THE_FILTER, Fields, Keep
from jaxtmm.models.base import Model
from jaxtmm.numerics import control

# From the number of a further pass, the guide of the pass before it and the guide that this found:
# the guide to take.
Steer = Callable[[Int[Array, ""], Guide, Guide], Guide]


def iterated(
    method: AbstractMethod,
    model: Model,
    passes: Passes,
    keep: Keep,
    count: int,
    steer: Steer = lambda _, __, found: found,
) -> tuple[Fields, Guide]:
    """The fields of a smoother after `count` further passes, and the guide of the last.

    The likelihood and the state are those of the first pass, which is the filter's own.

    A full step to the new point of linearisation can overshoot, and then swing back for ever. So
    the stride is halved after each pass that changes more than the one before it did.
    """
    first = passes.smooth(method, model, keep)
    guide, own = first.pop(GUIDE), {n: first.pop(n) for n in OF_THE_FILTER if n in first}

    def again(carry: tuple, i: Array) -> tuple[tuple, None]:
        _, used, found, stride, before = carry
        guide = steer(i, used, found)
        if guide.mean is not None:
            guide = guide._replace(mean=used.mean + stride * (guide.mean - used.mean))
        fields = passes.smooth(method, model, keep, guide=guide)
        found = fields.pop(GUIDE)
        size = lax.stop_gradient(jnp.nansum(found.change**2))
        stride = jnp.where(size > before, stride / 2, jnp.minimum(1.25 * stride, 1))
        return ({name: fields[name] for name in first}, guide, found, stride, size), None

    one = jnp.ones((), guide.change.dtype)
    start = first, guide, guide, one, jnp.inf * one
    fields, used = control.scan(again, start, jnp.arange(count, dtype=jnp.int32))[0][:2]
    forward = own["state"].first_failure
    failure = jnp.where(forward < 0, fields["first_failure"], forward)
    return fields | own | {"ok": failure < 0, "first_failure": failure}, used
