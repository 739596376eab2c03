"""Models with Gaussian noise whose means, and perhaps covariances, are the user's functions."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtmm.models.arguments import Kind, Reader, function, one_of, shaped, whole_number
from jaxtmm.models.gaussian import GaussianModel
from jaxtmm.models.validity import valid_or_nan
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.small import diagonal, symmetric


def _arrays(**arguments: Any) -> Reader:
    return Reader(**{name: value for name, value in arguments.items() if not callable(value)})


def _cov(reader: Reader, name: str, value: Any, size: int) -> Any:
    return (
        function(name, value) if callable(value) else reader.read(name, (size, size), "covariance")
    )


def _law(
    model: GaussianModel, mean: str, cov: str, size: int, *arguments: Any
) -> tuple[Array, Array]:
    dtype, spread = arguments[0].dtype, getattr(model, cov)
    if callable(spread):
        found = shaped(cov, spread(*arguments), (size, size), dtype)
        spread = valid_or_nan(symmetric(found), "covariance", in_step=True)
    return shaped(mean, getattr(model, mean)(*arguments), (size,), dtype), symmetric(spread)


class NonlinearStateSpace(GaussianModel):
    """x_{n+1} = f(x_n, u_n) + w_n and y_n = h(x_n, u_n) + v_n, with Gaussian noises.

    Functions may be equinox modules, whose arrays are then parameters. u is None without
    `inputs`.

    Args:
        transition: f(x, u), returning shape (dx,).
        transition_cov: Cov w: an array (dx, dx), which may be `PerStep`, or a function of (x, u).
        observation: h(x, u), returning shape (dy,).
        observation_cov: Cov v: an array (dy, dy), or a function of (x, u).
        initial_mean: the mean of x_0, shape (dx,).
        initial_cov: its covariance, shape (dx, dx).
    """

    transition: Callable[..., Array]
    transition_cov: Any
    observation: Callable[..., Array]
    observation_cov: Any
    initial_mean: Float[Array, " dx"]
    initial_cov: Float[Array, "dx dx"]
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("transition_cov", "observation_cov", "initial_cov"), "covariance"
    )

    def __init__(
        self,
        *,
        transition: Callable[..., Any],
        transition_cov: Any,
        observation: Callable[..., Any],
        observation_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
    ) -> None:
        reader = _arrays(
            transition_cov=transition_cov,
            observation_cov=observation_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
        )
        dx = reader.size("initial_mean", 0, ("dx",))
        dy = 0 if callable(observation_cov) else reader.size("observation_cov", 0, ("dy", "dy"))
        self.transition = function("transition", transition)
        self.observation = function("observation", observation)
        self.transition_cov = _cov(reader, "transition_cov", transition_cov, dx)
        self.observation_cov = _cov(reader, "observation_cov", observation_cov, dy)
        self.initial_mean = reader.read("initial_mean", (dx,))
        self.initial_cov = reader.read("initial_cov", (dx, dx), "covariance")
        self.per_step = reader.per_step

    @property
    def state_dim(self) -> int:
        return self.initial_mean.shape[-1]

    @property
    def auxiliary_dim(self) -> int:
        return 0

    @property
    def timing(self) -> None:
        return None

    @property
    def input_dim(self) -> None:
        return None

    @property
    def observation_dim(self) -> int:
        return self.channels(None)

    def channels(self, u: ArrayLike | jax.ShapeDtypeStruct | None) -> int:
        if not callable(self.observation_cov):
            return self.observation_cov.shape[-1]
        probe = jax.eval_shape(
            lambda x, u: jnp.atleast_1d(jnp.asarray(self.observation(x, u))), self.initial_mean, u
        )
        return len(probe)

    def _channel_noise(self) -> Array | None:
        return None if callable(self.observation_cov) else diagonal(self.observation_cov)

    def _state_noise(self) -> Array:
        cov = self.transition_cov
        return jnp.zeros_like(self.initial_mean) if callable(cov) else diagonal(cov)

    def transition_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        return _law(self, "transition", "transition_cov", len(s), s, u)

    def observation_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        return _law(self, "observation", "observation_cov", self.channels(u), s, u)

    def draw_step(self, key: PRNGKeyArray, carry: Array, u: Array | None) -> tuple[Array, dict]:
        first, second = jax.random.split(key)
        y = draw(second, *self.observation_law(carry, u))
        return draw(first, *self.transition_law(carry, u)), {"states": carry, "observations": y}


class NonlinearTriplet(GaussianModel):
    """A pairwise or triplet chain with Gaussian noise, in which `hidden` is (x, r).

        lagged:       (hidden_{n+1}, y_n)     = f(hidden_n, y_{n-1}, u_n) + w_n,   y_{-1} = 0
        synchronous:  (hidden_{n+1}, y_{n+1}) = f(hidden_n, y_n, u_n) + w_n

    Args:
        state_dim: dx.
        transition: f(hidden, y, u), returning the mean of the next (x, r, y), shape (dz,).
        noise_cov: Cov w: an array (dz, dz), which may be `PerStep`, or a function of the same
            arguments.
        initial_mean: the mean of hidden_0 if lagged, of (hidden_0, y_0) if synchronous.
        initial_cov: the covariance of the same vector.
        timing: "lagged" or "synchronous".
        auxiliary_dim: the size of r.
        observation_dim: dy. It follows from the arrays, except with lagged timing and a function
            for `noise_cov`, where it is 1 unless given.
    """

    state_dim: int = eqx.field(static=True)
    auxiliary_dim: int = eqx.field(static=True)
    observation_dim: int = eqx.field(static=True)
    timing: str = eqx.field(static=True)
    transition: Callable[..., Array]
    noise_cov: Any
    initial_mean: Float[Array, " d"]
    initial_cov: Float[Array, "d d"]
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = {"noise_cov": "covariance", "initial_cov": "covariance"}

    def __init__(
        self,
        *,
        state_dim: int,
        transition: Callable[..., Any],
        noise_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        timing: str,
        auxiliary_dim: int = 0,
        observation_dim: int | None = None,
    ) -> None:
        self.state_dim = whole_number("state_dim", state_dim, 1)
        self.auxiliary_dim = whole_number("auxiliary_dim", auxiliary_dim, 0)
        self.timing = one_of("timing", timing, "lagged", "synchronous")
        reader = _arrays(noise_cov=noise_cov, initial_mean=initial_mean, initial_cov=initial_cov)
        hidden, size = state_dim + auxiliary_dim, state_dim + auxiliary_dim + 1
        if observation_dim is not None:
            size = hidden + whole_number("observation_dim", observation_dim, 1)
        elif not callable(noise_cov):
            size = max(size, reader.size("noise_cov", 0, ("dz", "dz")))
        elif timing == "synchronous":
            size = max(size, reader.size("initial_mean", 0, ("dz",)))
        self.observation_dim = size - hidden
        self.transition = function("transition", transition)
        self.noise_cov = _cov(reader, "noise_cov", noise_cov, size)
        start = hidden if timing == "lagged" else size
        self.initial_mean = reader.read("initial_mean", (start,))
        self.initial_cov = reader.read("initial_cov", (start, start), "covariance")
        self.per_step = reader.per_step

    @property
    def input_dim(self) -> None:
        return None

    def _channel_noise(self) -> Array | None:
        return None if callable(self.noise_cov) else diagonal(self.noise_cov)[self.hidden_dim :]

    def _state_noise(self) -> Array:
        cov = self.noise_cov
        return (0 * self.initial_mean if callable(cov) else diagonal(cov))[: self.hidden_dim]

    def transition_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        d = self.hidden_dim
        return _law(self, "transition", "noise_cov", len(s), s[:d], s[d:], u)

    def observation_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        d = self.hidden_dim
        if self.timing == "synchronous":
            return s[d:], jnp.zeros((self.observation_dim,) * 2, s.dtype)
        mean, cov = self.transition_law(s, u)
        return mean[d:], cov[d:, d:]

    def draw_step(self, key: PRNGKeyArray, carry: Array, u: Array | None) -> tuple[Array, dict]:
        following = draw(key, *self.transition_law(carry, u))
        y = (following if self.timing == "lagged" else carry)[self.hidden_dim :]
        return following, {**self.split(carry), "observations": y}
