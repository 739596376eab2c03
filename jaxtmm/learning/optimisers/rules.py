"""Calling an optax optimiser, including those that want more than a gradient."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float


class Rule(NamedTuple):
    """An optax optimiser on one vector.

    Its memory is optax's own, with the lag of the slow weights of `optax.lookahead`, or None.
    optax is imported late: whoever passes one of its rules has it, and no one else need wait.
    """

    optimizer: Any

    def init(self, weights: Float[Array, " P"]) -> tuple[Any, Any]:
        """The first memory."""
        import optax

        pair = optax.LookaheadParams.init_synced(weights)
        try:
            looks_ahead = isinstance(
                jax.eval_shape(self.optimizer.init, pair), optax.LookaheadState
            )
        except (TypeError, AttributeError, ValueError):
            looks_ahead = False
        if looks_ahead:
            return self.optimizer.init(pair), weights - weights
        return self.optimizer.init(weights), None

    def update(
        self, slope: Array, memory: tuple[Any, Any], weights: Array, extras: dict[str, Any]
    ) -> tuple[Array, tuple[Any, Any]]:
        """The move, and the next memory."""
        import optax

        (own, lag), rule = memory, optax.with_extra_args_support(self.optimizer)
        # The slow weights are kept as their distance from the fast ones, whose scales may change.
        given = weights if lag is None else optax.LookaheadParams(weights, weights + lag)
        try:
            # optax's own rules, such as Adam, mix integers with floats.
            with jax.numpy_dtype_promotion("standard"):
                move, own = rule.update(slope, own, given, **extras)
        except (TypeError, AttributeError) as error:
            raise TypeError(f"optimizer: {_why_not(str(error), extras)}") from error
        return (
            (move, (own, None)) if lag is None else (move.fast, (own, lag + move.slow - move.fast))
        )


def _why_not(error: str, extras: dict[str, Any]) -> str:
    if "value_fn" in error and "value_fn" not in extras:
        return (
            "this optax rule searches along a line, which needs all the data at once and not in "
            "Batches. Leave optimizer out for jaxtmm's own L-BFGS, which takes Batches."
        )
    return (
        f"this optax rule could not take a step ({error}). It is given the gradient, its state, "
        f"the parameters as one vector, and the keywords {', '.join(extras)}. optax.lookahead "
        "must be the outermost rule."
    )
