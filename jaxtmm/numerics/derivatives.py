"""The Jacobian of a user's function, by whichever mode of differentiation it has."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

Function = Callable[[Array], Array]
# What JAX raises for a `custom_vjp` in forward mode, a callback, or a primitive with no rule.
NO_RULE = TypeError, ValueError, NotImplementedError


def forward_jacobian(function: Function, point: Float[Array, " n"]) -> Float[Array, "m n"] | None:
    """The Jacobian by forward mode, or None if the function has none."""
    try:
        return jax.jacfwd(function)(point)
    except NO_RULE:
        function(point)  # a fault of the function itself is not a missing rule
        return None


def jacobian(function: Function, point: Float[Array, " n"]) -> Float[Array, "m n"]:
    """The Jacobian. An ODE solver or a `custom_vjp` often has reverse mode alone."""
    if (slope := forward_jacobian(function, point)) is not None:
        return slope
    try:
        return jax.jacrev(function)(point)
    except NO_RULE as error:
        raise TypeError(
            "method: this method linearises the model's functions, but JAX can differentiate one "
            f"of them in neither mode ({str(error).splitlines()[0]}). Use Unscented(), or "
            "Particle(n) with its default proposal, which need no derivative."
        ) from error
