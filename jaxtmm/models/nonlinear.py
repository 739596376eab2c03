"""Models with Gaussian noise whose means, and perhaps covariances, are the user's functions."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtmm.models.arguments import (
    Reader,
    Stepped,
    check_returned_shape,
    function,
    numbers,
    one_of,
    whole_number,
)
from jaxtmm.models.base import Shape, with_functions
from jaxtmm.models.constraints import Kind, valid_or_nan
from jaxtmm.models.gaussian import GaussianModel
from jaxtmm.numerics.angles import Angles, wrapped
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.linalg import diagonal, symmetric, variances_of
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.types import Numbers


def _arrays(**arguments: Any) -> Reader:
    return Reader(**{name: value for name, value in arguments.items() if not callable(value)})


def _cov(reader: Reader, name: str, value: Any, size: int, may_be_diagonal: bool = False) -> Any:
    if callable(value):
        return function(name, value)
    if may_be_diagonal and len(reader.shape(name)) == 1:
        return reader.read(name, (size,), "positive")
    return reader.read(name, (size, size), "covariance")


def _law(
    model: GaussianModel, mean: str, cov: str, size: int, *arguments: Any
) -> tuple[Array, Array]:
    """A mean, with a covariance or else the variances of a diagonal one."""
    dtype = arguments[0].dtype
    spread = getattr(model, cov)
    if callable(spread):
        found = spread(*arguments)
        if size > 1 and model.timing is None and np.shape(found) == (size,):
            spread = valid_or_nan(check_returned_shape(cov, found, (size,), dtype), "positive")
        else:
            found = symmetric(check_returned_shape(cov, found, (size, size), dtype))
            spread = valid_or_nan(found, "covariance", in_step=True)
    centre = check_returned_shape(mean, getattr(model, mean)(*arguments), (size,), dtype)
    return centre, spread if spread.ndim == 1 else symmetric(spread)


def _full(law: tuple[Array, Array]) -> tuple[Array, Array]:
    return law[0], jnp.diag(law[1]) if law[1].ndim == 1 else law[1]


def _read_angles(angles: int | Sequence[int] | None, channels: int | None) -> Angles:
    """The argument `angles`. The number of channels is None if it is not known yet."""
    found = np.atleast_1d(() if angles is None else angles)
    if found.ndim != 1 or found.size and found.dtype.kind not in "iu":
        raise TypeError(f"angles: expected a list of channel numbers, such as [1]; got {angles!r}")
    if (found < 0).any() or channels is not None and (found >= channels).any():
        limit = "from 0 up" if channels is None else f"from 0 to {channels - 1}"
        raise ValueError(f"angles: expected channels of y, {limit}; got {found.tolist()}")
    return tuple(sorted(set(found.tolist())))


class NonlinearStateSpace(GaussianModel):
    """x_{n+1} = f(x_n, u_n) + w_n and y_n = h(x_n, u_n) + v_n, with Gaussian noises.

    Functions may be equinox modules, whose arrays are then parameters. u is None without
    `inputs`. A diagonal covariance may be given, or returned, as the vector of its variances.

    Args:
        transition: f(x, u), returning shape (dx,).
        transition_cov: Cov w: an array (dx, dx), which may be `PerStep`, or a function of (x, u).
        observation: h(x, u), returning shape (dy,).
        observation_cov: Cov v: an array (dy, dy), or a function of (x, u).
        initial_mean: the mean of x_0, shape (dx,).
        initial_cov: its covariance, shape (dx, dx).
        angles: the channels of y that are angles in radians, such as [1] for (range, bearing).
            If you list none, those that come from `arctan2` are taken for angles.
    """

    transition: Callable[..., Array]
    transition_cov: Any
    observation: Callable[..., Array]
    observation_cov: Any
    initial_mean: Float[Array, " dx"]
    initial_cov: Float[Array, "*dx dx"]
    per_step: tuple[str, ...] = eqx.field(static=True)
    angles: Angles = eqx.field(static=True, default=(), kw_only=True)
    # The covariances that are held as variances.
    diagonal: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    kinds: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("transition_cov", "observation_cov", "initial_cov"), "covariance"
    )

    @keeps_digits
    def __init__(
        self,
        *,
        transition: Callable[..., Any],
        transition_cov: Stepped | Callable[..., Numbers],
        observation: Callable[..., Any],
        observation_cov: Stepped | Callable[..., Numbers],
        initial_mean: Numbers,
        initial_cov: Numbers,
        angles: int | Sequence[int] | None = (),
    ) -> None:
        reader = _arrays(
            transition_cov=transition_cov,
            observation_cov=observation_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
        )
        dx = reader.size("initial_mean", 0, ("dx",))
        self.diagonal = tuple(n for n in self.kinds if n in reader and len(reader.shape(n)) == 1)
        axes = ("dy",) * (1 if "observation_cov" in self.diagonal else 2)
        dy = 0 if callable(observation_cov) else reader.size("observation_cov", 0, axes)
        self.transition = function("transition", transition)
        self.observation = function("observation", observation)
        self.transition_cov = _cov(reader, "transition_cov", transition_cov, dx, True)
        self.observation_cov = _cov(reader, "observation_cov", observation_cov, dy, True)
        self.initial_mean = reader.read("initial_mean", (dx,))
        self.initial_cov = _cov(
            reader, "initial_cov", numbers("initial_cov", initial_cov), dx, True
        )
        self.per_step = reader.per_step
        self.angles = _read_angles(angles, dy or None)

    def _with_functions(self, change: Callable[..., Any], u: Shape | None, lead: int) -> Self:
        names = "transition", "transition_cov", "observation", "observation_cov"
        return with_functions(self, change, **dict.fromkeys(names, ((self.state_dim,), u)))

    def _sensors(self) -> list[tuple[Any, int]]:
        return [(self.observation, 0)]

    def _kind_of(self, name: str) -> Kind:
        return "positive" if name in self.diagonal else super()._kind_of(name)

    @property
    def _angles(self) -> Angles:
        return self.angles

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
        _read_angles(self.angles, len(probe))
        return len(probe)

    def _channel_noise(self) -> Array | None:
        return None if callable(self.observation_cov) else variances_of(self.observation_cov)

    def _state_noise(self) -> Array:
        cov = self.transition_cov
        return jnp.zeros_like(self.initial_mean) if callable(cov) else variances_of(cov)

    def _compact_law(self, name: str, *given: Any) -> tuple[Array, Array]:
        if name == "start":
            cov = self.initial_cov
            return self.initial_mean, cov if cov.ndim == 1 else symmetric(cov)
        if name == "transition_law":
            return _law(self, "transition", "transition_cov", self.state_dim, *given)
        return _law(self, "observation", "observation_cov", self.channels(given[1]), *given)

    def start(self) -> tuple[Array, Array]:
        return _full(self._compact_law("start"))

    def transition_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        return _full(self._compact_law("transition_law", s, u))

    def observation_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        return _full(self._compact_law("observation_law", s, u))

    def draw_step(self, key: PRNGKeyArray, carry: Array, u: Array | None) -> tuple[Array, dict]:
        first, second = jax.random.split(key)
        y = wrapped(draw(second, *self._compact_law("observation_law", carry, u)), self.angles)
        following = draw(first, *self._compact_law("transition_law", carry, u))
        return following, {"states": carry, "observations": y}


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
        angles: the channels of y that are angles in radians. A whole turn in such an argument must
            change no direction that f gives.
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
    angles: Angles = eqx.field(static=True, default=(), kw_only=True)

    kinds: ClassVar[dict[str, Kind]] = {"noise_cov": "covariance", "initial_cov": "covariance"}

    @keeps_digits
    def __init__(
        self,
        *,
        state_dim: int,
        transition: Callable[..., Any],
        noise_cov: Stepped | Callable[..., Numbers],
        initial_mean: Numbers,
        initial_cov: Numbers,
        timing: str,
        auxiliary_dim: int = 0,
        observation_dim: int | None = None,
        angles: int | Sequence[int] | None = (),
    ) -> None:
        self.state_dim = whole_number("state_dim", state_dim, 1)
        self.auxiliary_dim = whole_number("auxiliary_dim", auxiliary_dim, 0)
        self.timing = one_of("timing", timing, "lagged", "synchronous")
        reader = _arrays(noise_cov=noise_cov, initial_mean=initial_mean, initial_cov=initial_cov)
        hidden = state_dim + auxiliary_dim
        size = state_dim + auxiliary_dim + 1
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
        self.angles = _read_angles(angles, self.observation_dim)

    def _with_functions(self, change: Callable[..., Any], u: Shape | None, lead: int) -> Self:
        shapes = (self.hidden_dim,), (self.observation_dim,), u
        return with_functions(self, change, transition=shapes, noise_cov=shapes)

    def _sensors(self) -> list[tuple[Any, int]]:
        return [(self.transition, self.hidden_dim)]

    @property
    def _angles(self) -> Angles:
        return self.angles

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
        d, angles = self.hidden_dim, self._angles_of_state
        carry = wrapped(carry, angles)
        following = wrapped(draw(key, *self.transition_law(carry, u)), angles)
        y = (following if self.timing == "lagged" else carry)[d:]
        return following, {**self.split(carry), "observations": y}
