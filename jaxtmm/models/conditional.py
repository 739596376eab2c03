"""The linear model whose coefficients are functions of past observations."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import Reader, check_returned_shape, function, whole_number
from jaxtmm.models.base import Model, Shape, with_functions
from jaxtmm.models.constraints import Kind, trusted, valid_or_nan
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.linalg import diagonal, symmetric
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.types import AnyArray, Numbers

_OF_STATE = "transition", "transition_offset", "transition_cov", "noise_gain"
_OF_OBSERVATION = "observation", "observation_offset", "observation_cov"


def _rows(reader: Reader, names: tuple[str, ...], default: int) -> int:
    """The length of the first axis of the first of some arguments that is an array."""
    shape = next((reader.shape(name) for name in names if name in reader), (default,))
    return shape[0] if shape else 1


class ConditionallyLinear(Model):
    """A `StateSpace` model in which any coefficient may be a function of past observations.

        y_n     = H x_n + h + v_n,        where H, h and Cov v may depend on y_{0:n-1}
        x_{n+1} = F x_n + f + G w_n,      where F, f, G and Cov w may depend on y_{0:n}

    Given the data it is linear, so its Kalman filter is exact. Each coefficient is an array, as for
    `StateSpace`, or a function of (past, u). `past` has shape (lags, dy), and its row 0 is the
    latest y that the coefficient may depend on. u is u_n, or None without `inputs`. A function may
    be an equinox module, whose arrays are then parameters.

    Args:
        transition: F, shape (dx, dx).
        transition_cov: Cov w, shape (dw, dw).
        observation: H, shape (dy, dx).
        observation_cov: Cov v, shape (dy, dy).
        initial_mean: the mean of x_0, shape (dx,).
        initial_cov: its covariance, shape (dx, dx). Optional if every state is diffuse.
        transition_offset: f, shape (dx,); zero by default.
        observation_offset: h, shape (dy,); zero by default.
        noise_gain: G, shape (dx, dw). If it and Cov w are both functions, dw = dx.
        diffuse: as for `StateSpace`.
        lags: the number of observations in `past`; 1 by default.
        initial_past: `past` before step 0; zeros by default. It sets `lags` if that is not given.
        update: a function of (past, y_n) that gives the next `past`, in place of the shift of its
            rows. `past` is then any summary of all the data, with the shape of `initial_past`.
        observation_dim: dy. It follows from the arrays, and is 1 if H, h and Cov v have none.
    """

    transition: Any
    transition_cov: Any
    observation: Any
    observation_cov: Any
    initial_mean: Float[Array, " dx"]
    initial_cov: Float[Array, "dx dx"]
    transition_offset: Any
    observation_offset: Any
    noise_gain: Any
    initial_past: Float[Array, "..."]
    update: Callable[..., Array] | None
    observation_dim: int = eqx.field(static=True)
    noise_dim: int = eqx.field(static=True)
    diffuse: tuple[bool, ...] | None = eqx.field(static=True)
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = StateSpace.kinds
    _held: ClassVar[tuple[str, ...]] = *StateSpace._held, "initial_past"
    _structural: ClassVar[tuple[str, ...]] = StateSpace._structural
    _ranks: ClassVar[dict[str, int]] = StateSpace._ranks

    @keeps_digits
    def __init__(
        self,
        *,
        transition: Numbers | Callable[..., Numbers],
        transition_cov: Numbers | Callable[..., Numbers],
        observation: Numbers | Callable[..., Numbers],
        observation_cov: Numbers | Callable[..., Numbers],
        initial_mean: Numbers,
        initial_cov: Numbers | None = None,
        transition_offset: Numbers | Callable[..., Numbers] | None = None,
        observation_offset: Numbers | Callable[..., Numbers] | None = None,
        noise_gain: Numbers | Callable[..., Numbers] | None = None,
        diffuse: bool | Sequence[bool] | AnyArray | None = None,
        lags: int | None = None,
        initial_past: Numbers | None = None,
        update: Callable[..., Any] | None = None,
        observation_dim: int | None = None,
    ) -> None:
        values = transition, transition_offset, transition_cov, noise_gain
        given = dict(zip(_OF_STATE, values, strict=True))
        given |= zip(
            _OF_OBSERVATION, (observation, observation_offset, observation_cov), strict=True
        )
        functions = {name: function(name, f) for name, f in given.items() if callable(f)}
        arrays = {name: value for name, value in given.items() if name not in functions}
        arrays |= dict(initial_mean=initial_mean, initial_cov=initial_cov)
        reader = Reader(**arrays, initial_past=initial_past)
        dx = reader.size("initial_mean", 0, ("dx",))
        dy = _rows(reader, _OF_OBSERVATION[::-1], 1)
        dy = dy if observation_dim is None else whole_number("observation_dim", observation_dim, 1)
        dw = dx if noise_gain is None else _rows(reader, ("transition_cov",), dx)
        if "noise_gain" in reader:
            dw = (*reader.shape("noise_gain")[1:2], 1)[0]
        self.observation_dim, self.noise_dim = dy, dw
        # With zeros for its functions it is a `StateSpace`, whose constructor checks the arrays.
        blanks = {name: np.zeros(self._shape(name, dx), reader.dtype) for name in functions}
        checked = StateSpace(**arrays, **blanks, diffuse=diffuse)  # type: ignore[arg-type]
        if checked.observation_dim != dy or checked.state_dim != dx:
            raise ValueError(
                f"observation: expected shape {(dy, dx)}, got {checked.observation.shape}"
            )
        for name in (*given, "initial_mean", "initial_cov", "diffuse", "per_step"):
            setattr(self, name, functions[name] if name in functions else getattr(checked, name))
        self.update = None if update is None else function("update", update)
        self.initial_past = _read_past(reader, lags, dy, update is not None)

    def _with_functions(self, change: Callable[..., Any], u: Shape | None, lead: int) -> Self:
        past = self.initial_past.shape[lead:]
        shapes = dict.fromkeys(_OF_STATE + _OF_OBSERVATION, (past, u))
        return with_functions(self, change, **shapes, update=(past, (self.observation_dim,)))

    def _shape(self, name: str, dx: int) -> tuple[int, ...]:
        dy, dw = self.observation_dim, self.noise_dim
        shapes = (dx, dx), (dx,), (dw, dw), (dx, dw), (dy, dx), (dy,), (dy, dy)
        return shapes[(_OF_STATE + _OF_OBSERVATION).index(name)]

    @property
    def state_dim(self) -> int:
        return self.initial_mean.shape[-1]

    @property
    def input_dim(self) -> None:
        return None

    @property
    def _state_size(self) -> int:
        return self.state_dim

    @property
    def _diffuse(self) -> tuple[bool, ...] | None:
        return self.diffuse

    def _channel_noise(self) -> Array | None:
        return None if callable(self.observation_cov) else diagonal(self.observation_cov)

    def remembered(self, past: Array, y: Float[Array, " dy"]) -> Array:
        """`past`, once y has been seen too."""
        if self.update is None:
            return jnp.concatenate([y[None], past[:-1]])
        return check_returned_shape("update", self.update(past, y), past.shape, past.dtype)

    def given(self, past: Array, following: Array, u: Array | None) -> StateSpace:
        """The linear model of step n, from `past` before y_n is seen and after."""

        def coefficient(name: str) -> Any:
            if not callable(value := getattr(self, name)):
                return value
            found = value(following if name in _OF_STATE else past, u)
            found = check_returned_shape(name, found, self._shape(name, self.state_dim), past.dtype)
            if name not in self.kinds:
                return found
            return valid_or_nan(symmetric(found), "covariance", in_step=True)

        values = {name: coefficient(name) for name in _OF_STATE + _OF_OBSERVATION}
        start = dict(initial_mean=self.initial_mean, initial_cov=self.initial_cov)
        with trusted():
            return StateSpace(**values, **start, diffuse=self.diffuse)  # type: ignore[arg-type]

    def draw_start(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        if self.diffuse is not None:
            raise ValueError("diffuse: a diffuse start cannot be simulated; give an initial law")
        return draw(key, self.initial_mean, self.initial_cov), self.initial_past

    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        x, past = carry
        first, second = jax.random.split(key)
        y = draw(first, *self.given(past, past, u).observation_law(x, None))
        following = self.remembered(past, y)
        moved = draw(second, *self.given(past, following, u).transition_law(x, None))
        return (moved, following), {"states": x, "observations": y}


def _read_past(reader: Reader, lags: int | None, dy: int, is_summary: bool) -> Array:
    if is_summary:
        if lags is not None or "initial_past" not in reader:
            raise ValueError("update: expected initial_past with it, and no lags")
        return reader.read("initial_past", reader.shape("initial_past"))
    count = _rows(reader, ("initial_past",), 1) if lags is None else whole_number("lags", lags, 1)
    if "initial_past" not in reader:
        return reader.offset("initial_past", count, dy)
    lead = (count,) if count > 1 or reader.shape("initial_past") else ()
    return reader.read("initial_past", (dy,) if lead else (1, dy), lead=lead)
