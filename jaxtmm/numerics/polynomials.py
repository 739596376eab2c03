"""Lag polynomials. An autoregression with coefficients a has the polynomial 1 - sum_i a_i L^i."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtmm.runtime import sharding


def partial_correlations(a: Float[Array, "... p"]) -> Float[Array, "... p"]:
    """Levinson's recursion run backwards. `a` is stationary if all of them are within (-1, 1)."""
    found = []
    for _ in range(a.shape[-1]):
        found.append(last := a[..., -1:])
        a = (a[..., :-1] + last * a[..., :-1][..., ::-1]) / (1 - last**2)
    return jnp.concatenate([a, *found[::-1]], axis=-1)


def from_partial_correlations(partials: Float[Array, "... p"]) -> Float[Array, "... p"]:
    """The inverse of `partial_correlations`."""
    a = partials[..., :0]
    for k in range(partials.shape[-1]):
        last = partials[..., k : k + 1]
        a = jnp.concatenate([a - last * a[..., ::-1], last], axis=-1)
    return a


def made_stationary(a: Float[Array, "... p"]) -> Float[Array, "... p"]:
    """`a` itself if it is stationary; else with its roots pushed outward until it is."""
    powers = jnp.broadcast_to(jnp.arange(1, a.shape[-1] + 1, dtype=a.dtype), a.shape)

    def unstable(a: Array) -> Array:
        inside = (jnp.abs(partial_correlations(a)) < 1).all(-1, keepdims=True)
        return ~inside & jnp.isfinite(a).all(-1, keepdims=True)

    return sharding.while_loop(
        lambda a: unstable(a).any(), lambda a: jnp.where(unstable(a), a * 0.7**powers, a), a
    )


def lag_polynomial(a: Float[Array, " p"], period: int = 1) -> Float[Array, " n"]:
    """The coefficients of 1 + sum_i a_i L^(i period), from that of L^0 up."""
    spread = jnp.pad(a[:, None], ((0, 0), (max(period - 1, 0), 0))).ravel()
    return jnp.concatenate([jnp.ones(1, a.dtype), spread])


def product(a: Float[Array, " m"], b: Float[Array, " n"]) -> Float[Array, " m+n-1"]:
    """The product of two polynomials."""
    a, b = sorted((a, b), key=len)
    return jnp.stack([a[i] * jnp.pad(b, (i, len(a) - 1 - i)) for i in range(len(a))]).sum(0)


def quotient(top: Float[Array, " m"], bottom: Float[Array, " n"], count: int) -> Array:
    """The first `count` terms of the power series of top / bottom, where bottom[0] is 1."""
    top, bottom = (jnp.pad(a[:count], (0, count - len(a[:count]))) for a in (top, bottom))

    def divide(rest: Array, _: None) -> tuple[Array, Array]:
        return jnp.roll(rest - rest[0] * bottom, -1), rest[0]

    return sharding.scan(divide, top, length=count)[1]
