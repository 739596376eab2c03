"""Any optax optimiser, with minibatches and Monte Carlo likelihoods."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtmm.learning.lbfgs import DiagonalScaling, has_collapsed
from jaxtmm.learning.optimizer import Fit, Optimizer, Point, Progress, Status
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.numerics.linalg import choose

# --------------------------------------------------------------------------------------------------
# Calling an optax optimiser, including those that want more than a gradient.


class OptaxAdaptor(NamedTuple):
    """An optax optimiser on one vector.

    Its memory is optax's own, with the lag of the slow weights of `optax.lookahead`, or None.
    optax is imported late: whoever passes one of its rules has it, and no one else need wait.
    """

    optimizer: Any

    def init(self, weights: Float[Array, " P"]) -> tuple[Any, Any]:
        """Make the rule's first state."""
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
        self, gradient: Array, memory: tuple[Any, Any], weights: Array, extras: dict[str, Any]
    ) -> tuple[Array, tuple[Any, Any]]:
        """Return the move, and the rule's next state."""
        import optax

        own, lag = memory
        rule = optax.with_extra_args_support(self.optimizer)
        # The slow weights are kept as their distance from the fast ones, whose scales may change.
        given = weights if lag is None else optax.LookaheadParams(weights, weights + lag)
        try:
            # optax's own rules, such as Adam, mix integers with floats.
            with jax.numpy_dtype_promotion("standard"):
                move, own = rule.update(gradient, own, given, **extras)
        except (TypeError, AttributeError) as error:
            step = partial(rule.update, gradient, own, given)
            raise TypeError(f"optimizer: {_explain_failure(step, extras, error)}") from error
        return (
            (move, (own, None)) if lag is None else (move.fast, (own, lag + move.slow - move.fast))
        )


def _takes_a_step(step: Callable[..., Any], extras: dict[str, Any]) -> bool:
    try:
        with jax.numpy_dtype_promotion("standard"):
            jax.eval_shape(lambda: step(**extras))
    except (TypeError, AttributeError):
        return False
    return True


def _explain_failure(step: Callable[..., Any], extras: dict[str, Any], error: Exception) -> str:
    if "value_fn" not in extras and _takes_a_step(step, extras | {"value_fn": jnp.sum}):
        return (
            "this optax rule searches along a line, which needs all the data at once and not in "
            "Batches. Leave optimizer out for jaxtmm's own L-BFGS, which takes Batches."
        )
    return (
        f"this optax rule could not take a step ({error}). It is given the gradient, its state, "
        f"the parameters as one vector, and the keywords {', '.join(extras)}. optax.lookahead "
        "must be the outermost rule."
    )


# --------------------------------------------------------------------------------------------------
# Any optax optimiser, with minibatches and Monte Carlo likelihoods.

_MOST_FAILURES = 40


class _State(NamedTuple):
    """Where an optax optimiser stands.

    Attributes:
        progress: the status and the number of steps taken.
        trial: the coordinates to evaluate next.
        point: the last point whose loss was finite.
        best: the point to report.
        memory: the state of the optax rule.
        scaling: the scales of the coordinates.
        failures: the number of trials since `point`.
        losses: the loss after each step if the fit is noisy, and otherwise None.
    """

    progress: Progress
    trial: Float[Array, " P"]
    point: Point
    best: Point
    memory: Any
    scaling: DiagonalScaling
    failures: Int[Array, ""]
    losses: Float[Array, " max_steps+1"] | None


def _levelled(history: Array) -> Bool[Array, ""]:
    """Whether the last fifth of a noisy history is no better, by its noise, than the one before."""
    size = len(history) // 5
    if size < 5:
        return jnp.asarray(False)
    before, last = history[-2 * size : -size], history[-size:]
    return jnp.abs(last.mean() - before.mean()) <= 3 * jnp.diff(last).std() / size**0.5


class OptaxOptimizer(eqx.Module, Optimizer[_State]):
    """Steps by an optax rule, on the loss for each observed step.

    Attributes:
        tolerance: as for L-BFGS. A noisy fit takes all its steps.
        key: for minibatches and Monte Carlo methods, or None.
        optimizer: the rule.
        batch_size: the number of series in a step, or None for all.
        max_steps: the number of steps that a noisy fit takes.
    """

    tolerance: Array
    key: Any
    optimizer: Any = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def _weights(self, problem: Problem) -> Array:
        """Return the starting weights of networks, so that weight decay pulls toward zero."""
        return jnp.where(problem.flags(lambda b: b.weights), problem.entries(), 0)

    def init(self, fit: Fit, progress: Progress) -> _State:
        problem = fit.problem
        assert problem is not None
        theta = problem.zero
        scaling = DiagonalScaling.first(fit.info)
        if problem.method.needs_key:
            # Resampling makes the gradient jump, so that its changes show no curvature.
            scaling = scaling._replace(end=jnp.int32(0), scales=jnp.ones_like(theta))
        point = Point(theta, jnp.asarray(jnp.inf, theta.dtype), theta)
        memory = OptaxAdaptor(self.optimizer).init(self._weights(problem))
        losses = None if self.key is None else jnp.zeros(self.max_steps + 1, theta.dtype)
        return _State(progress, theta, point, point, memory, scaling, jnp.int32(0), losses)

    def ask(self, fit: Fit, state: _State) -> Float[Array, " P"]:
        return state.trial

    def _loss(self, problem: Problem, state: _State, data: Data, share: ArrayLike = 1.0) -> Any:
        if self.key is None:
            return problem.loss(data, share=share)
        key = jax.random.fold_in(
            self.key, jnp.maximum(state.progress.steps - jnp.int32(state.scaling.running), -1) + 1
        )
        return problem.loss(*data.redrawn(key, self.batch_size), share)

    def evaluate(
        self, problem: Problem, state: _State, theta: Array, data: Data, share: ArrayLike
    ) -> tuple[Array, Array]:
        return jax.value_and_grad(self._loss(problem, state, data, share))(theta)

    def tell(
        self, fit: Fit, state: _State, theta: Array, evaluation: tuple[Array, Array]
    ) -> _State:
        info, problem, data = fit
        assert problem is not None
        progress, _, point, best, memory, scaling, failures, losses = state
        trial = Point(theta, *evaluation)
        first = progress.steps < 0
        probing = scaling.running & ~first
        change = jnp.where(trial.finite, trial.gradient - point.gradient, jnp.nan)
        probed = scaling.absorb(info, point.theta, theta - point.theta, change)
        scaling = choose(probing, probed, scaling)
        accepted = first | trial.finite & ~probing
        point = choose(accepted, trial, point)
        # The lowest of many noisy losses is only the luckiest, so a noisy fit keeps its last point.
        best = choose(accepted & ~(point.loss > best.loss) | (self.key is not None), point, best)
        progress = progress.stepped(accepted)
        if losses is not None:
            losses = losses.at[progress.steps].set(point.loss)

        scales = scaling.scales
        shift = self._weights(problem)
        extras: dict[str, Any] = {"value": point.loss, "grad": point.gradient * scales}
        if data is not None:
            loss = self._loss(problem, state, data)
            extras["value_fn"] = lambda z: loss((z - shift) * scales)
        update, updated = OptaxAdaptor(self.optimizer).update(
            extras["grad"], memory, point.theta / scales + shift, extras
        )
        stepping = (accepted | probing) & ~scaling.running
        # A trial that was not finite is pulled halfway back. This is all written as choices, with
        # no branch, so that many fits can take the same step together.
        theta = jnp.where(stepping, point.theta + scales * update, (point.theta + theta) / 2)
        theta = jnp.where(scaling.running, point.theta + scaling.move(info, point.gradient), theta)
        failures = jnp.where(accepted | probing, 0, failures + 1)

        flat = stepping & (jnp.abs(extras["grad"]).max() <= self.tolerance)
        last = progress.steps >= progress.max_steps
        progress = progress.ended(
            (~point.finite, Status.BAD_START),
            (has_collapsed(info, point), Status.COLLAPSED),
            (flat, Status.CONVERGED)
            if losses is None
            else (last & _levelled(losses), Status.LEVELLED),
            (failures >= _MOST_FAILURES, Status.STALLED),
        )
        return _State(
            progress,
            theta,
            point,
            best,
            choose(stepping, updated, memory),
            scaling,
            failures,
            losses,
        )

    def best(self, state: _State) -> tuple[Array, Array | None]:
        return state.best.theta, state.best.loss if self.batch_size is None else None
