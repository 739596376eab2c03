"""What Gaussian models share, and the classical form of every linear one."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtmm.models.arguments import INPUT_FIELDS, OFFSET_FIELDS, Reader, in_type
from jaxtmm.models.base import LinearLaw, Model
from jaxtmm.models.parts import Recipe
from jaxtmm.models.sparsity import Sparsity
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.linalg import (
    block_diagonal,
    diagonal,
    matmul,
    matvec,
    mirrored,
    sandwich,
    symmetric,
)
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.types import AnyArray

# Each (channel, state, input) adds u[input] x[state] to y[channel].
Regressors = tuple[tuple[int, int, int], ...]
# Every matrix of a linear model is stored whole, and a gradient keeps dozens of them.
MOST_STATES = 2048
MOST_CHANNELS = 4096


class System(NamedTuple):
    """One step of any linear model, in classical form.

        s' = F s + f + w,   y = H s + h + v,   Cov w = Q,  Cov v = R,  Cov(w, v) = S

    s is x_n in a classical model, (x_n, y_{n-1}) with lagged timing and (x_n, y_n) with
    synchronous timing. Keeping y inside s is what makes a gap exact. S is None when it is zero.
    """

    F: Float[Array, "s s"]
    f: Float[Array, " s"]
    Q: Float[Array, "s s"]
    H: Float[Array, "y s"]
    h: Float[Array, " y"]
    R: Float[Array, "y y"]
    S: Float[Array, "s y"] | None = None

    def noise_cov(self) -> Float[Array, "s+y s+y"]:
        """The covariance of (w, v)."""
        if self.S is None:
            return block_diagonal(self.Q, self.R)
        return jnp.block([[self.Q, self.S], [self.S.mT, self.R]])


def require_size(name: str, states: int, channels: int = 1) -> None:
    """Raise for a linear model that is too large to filter exactly."""
    if states > MOST_STATES:
        raise ValueError(
            f"{name}: the model would have {states:,} states, and the most is {MOST_STATES:,}. "
            "For a long season take a few harmonics, as in seasonal(period, harmonics=10), which "
            "has 20 states. For any other large state, use Ensemble(n)."
        )
    if channels > MOST_CHANNELS:
        raise ValueError(
            f"{name}: the model would have {channels:,} channels, and the most is "
            f"{MOST_CHANNELS:,}. If they are separate series, pass them as a batch of shape "
            "(B, T, 1). Otherwise average groups of channels that are alike."
        )


def pairwise_system(F: Array, f: Array, Q: Array, hidden: int, timing: str) -> System:
    """The classical form of z' = F z + f + w, where y follows `hidden` entries in z."""
    if timing == "lagged":
        return System(F, f, Q, F[hidden:], f[hidden:], Q[hidden:, hidden:], Q[:, hidden:])
    select = jnp.eye(len(F), dtype=F.dtype)[hidden:]
    return System(F, f, Q, select, jnp.zeros_like(f[hidden:]), jnp.zeros_like(Q[hidden:, hidden:]))


def driven(offset: Array, matrix: Array | None, u: Array | None) -> Array:
    """The offset plus the effect of the input, if there is one."""
    return offset if matrix is None or u is None else offset + matvec(matrix, u)


def unused_columns(matrices: Float[Array, "... m n"]) -> Bool[Array, " n"]:
    """Which columns are zero throughout."""
    return (to_host(matrices) == 0).all(tuple(range(matrices.ndim - 1)))


class GaussianModel(Model):
    """A model with a Gaussian start and Gaussian noise on a vector s that begins with (x, r)."""

    state_dim: eqx.AbstractVar[int]
    auxiliary_dim: eqx.AbstractVar[int]
    initial_mean: eqx.AbstractVar[Array]
    initial_cov: eqx.AbstractVar[Array]
    # "lagged" or "synchronous" in a pairwise or triplet model, and None in a classical one.
    timing: eqx.AbstractVar[str | None]

    _held: ClassVar[tuple[str, ...]] = "initial_mean", "initial_cov", "noise_gain"
    _ranks: ClassVar[dict[str, int]] = {"initial_mean": 1}

    @property
    def _state_size(self) -> int:
        return self.state_dim

    @property
    def hidden_dim(self) -> int:
        """The size of (x, r)."""
        return self.state_dim + self.auxiliary_dim

    @property
    def _angles_of_state(self) -> tuple[int, ...]:
        """The entries of s that are angles of y, which only a pairwise model has."""
        return tuple(self.hidden_dim + c for c in self._angles if self.timing is not None)

    @property
    def correlated(self) -> bool:
        """Whether y_n says something about s_{n+1} when s_n is known."""
        return self.timing == "lagged"

    @abstractmethod
    def transition_law(self, s: Float[Array, " s"], u: Array | None) -> tuple[Array, Array]:
        """The mean and covariance of s_{n+1} given s_n."""

    @abstractmethod
    def observation_law(self, s: Float[Array, " s"], u: Array | None) -> tuple[Array, Array]:
        """The mean and covariance of y_n given s_n."""

    def _compact_law(self, name: str, *given: Array | None) -> tuple[Array, Array]:
        """`start`, `transition_law` or `observation_law`, with variances for a diagonal matrix."""
        return getattr(self, name)(*given)

    def _cross_cov(self, u: Array | None) -> Float[Array, "s y"] | None:
        """In a classical model, the covariance of the noises of s_{n+1} and y_n, if it has one."""
        return None

    def _state_noise(self) -> Float[Array, " d"]:
        """The variance that a step adds to each entry of (x, r), or 0 where that is not known."""
        return jnp.zeros_like(self.initial_mean[: self.hidden_dim])

    def start(self) -> tuple[Float[Array, " s"], Float[Array, "s s"]]:
        """The mean and covariance of s at step 0."""
        extra = self.observation_dim if self.timing == "lagged" else 0
        return jnp.pad(self.initial_mean, (0, extra)), jnp.pad(
            symmetric(self.initial_cov), (0, extra)
        )

    def split(self, s: Float[Array, "... s"]) -> dict[str, Array]:
        """The x and r parts of s, under the names that simulations use."""
        parts = {"states": s[..., : self.state_dim]}
        if self.auxiliary_dim:
            parts["auxiliary"] = s[..., self.state_dim : self.hidden_dim]
        return parts

    def draw_start(self, key: PRNGKeyArray) -> Array:
        return draw(key, *self._compact_law("start"))


class LinearModel(GaussianModel):
    """The base of `StateSpace`, `Pairwise` and `Triplet`."""

    transition: eqx.AbstractVar[Array]
    diffuse: eqx.AbstractVar[tuple[bool, ...] | None]
    per_step: eqx.AbstractVar[tuple[str, ...]]
    regressors: Regressors = eqx.field(static=True, default=(), kw_only=True)
    noise_gain: Float[Array, "... s dw"] | None = eqx.field(default=None, kw_only=True)
    _sparsity: Sparsity = eqx.field(static=True, default=Sparsity(), kw_only=True, repr=False)
    _recipe: Recipe = eqx.field(static=True, default=Recipe(), kw_only=True, repr=False)
    _stored: tuple[dict, ...] | None = eqx.field(default=None, kw_only=True, repr=False)

    _runs_user_code: ClassVar[bool] = False

    @property
    @abstractmethod
    def input_dim(self) -> int:
        """The width of `inputs`."""

    @property
    def _diffuse(self) -> tuple[bool, ...] | None:
        return self.diffuse

    @property
    def _linear(self) -> "LinearModel":
        return self

    @property
    def _time_invariant(self) -> bool:
        """Whether every step has the same matrices, but for its offsets and inputs."""
        return not self.regressors and set(self.per_step) <= {*OFFSET_FIELDS, *INPUT_FIELDS}

    def gained(self, cov: Float[Array, "dw dw"]) -> Float[Array, "s s"]:
        """The covariance of G w, from that of w."""
        cov = symmetric(cov)
        return cov if self.noise_gain is None else mirrored(sandwich(self.noise_gain, cov))

    def _zero_inputs(self, width: int) -> tuple[Array, Array]:
        """`_input_matrices`, for inputs that have no effect."""
        step = self.system(None)
        B, D = (jnp.zeros((len(a), width), a.dtype) for a in (step.f, step.h))
        return B, D

    def _channel_noise(self) -> Array:
        step = self.system(None)
        return diagonal(step.R) + (matmul(step.H, step.Q) * step.H).sum(1)

    def _observation_noise(self) -> np.ndarray:
        """The variances of the noise on y in a concrete model, at every step that has its own."""
        name, first = (
            ("observation_cov", 0) if self.timing is None else ("noise_cov", self.hidden_dim)
        )
        variances = np.diagonal(np.asarray(getattr(self, name)), 0, -2, -1)
        return variances if first and self.noise_gain is not None else variances[..., first:]

    def loaded(self, matrix: Float[Array, "m n"], first_row: int, u: Array | None) -> Array:
        """A matrix with the `regressors` added, if its rows for y begin at `first_row`."""
        if u is None or not self.regressors:
            return matrix
        chosen = np.zeros((*matrix.shape, len(u)), matrix.dtype)
        for channel, state, column in self.regressors:
            chosen[first_row + channel, state, column] += 1
        return matrix + matvec(chosen, u)

    @abstractmethod
    def system(self, u: Float[Array, " du"] | None) -> System:
        """The current step in classical form."""

    @abstractmethod
    def _input_matrices(self, width: int) -> tuple[Array, Array]:
        """The effect of `width` inputs on s' and on y, in classical form."""

    @abstractmethod
    def _equations(self) -> LinearLaw:
        """The step as one regression, whose target is all that the step's noise drives."""

    @abstractmethod
    def _own_noise(self) -> tuple[Array | None, Array]:
        """That regression's noise as G w: the gain G, or None for the identity; and Cov w."""

    def _regressions(self) -> tuple[LinearLaw, ...]:
        start = LinearLaw(self.initial_mean[None, :, None], self.initial_cov[None])
        return self._equations(), start

    def transition_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        step = self.system(u)
        return matvec(step.F, s) + step.f, step.Q

    def observation_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        step = self.system(u)
        return matvec(step.H, s) + step.h, step.R

    def draw_start(self, key: PRNGKeyArray) -> Array:
        # A part with a stationary law keeps that in `initial_cov`, even where its start is diffuse.
        drawable = [part.has_initial_law for part in self._recipe.parts for _ in range(part.size)]
        if any(flag and not any(drawable[i : i + 1]) for i, flag in enumerate(self.diffuse or ())):
            raise ValueError("diffuse: a diffuse start cannot be simulated; give an initial law")
        return super().draw_start(key)

    def draw_step(self, key: PRNGKeyArray, carry: Array, u: Array | None) -> tuple[Array, dict]:
        step = self.system(u)
        d = len(carry)
        mean = jnp.concatenate([matvec(step.F, carry) + step.f, matvec(step.H, carry) + step.h])
        drawn = draw(key, mean, step.noise_cov())
        return drawn[:d], {**self.split(carry), "observations": drawn[d:]}


# --------------------------------------------------------------------------------------------------
# Reading the constructor arguments that all linear models share.


def read_diffuse(
    diffuse: bool | Sequence[bool] | AnyArray | None, size: int
) -> tuple[bool, ...] | None:
    """A flag for each entry of the initial vector, or None if none is diffuse."""
    mask = np.asarray(False if diffuse is None else diffuse)
    if mask.dtype != bool or mask.shape not in ((), (size,)):
        raise ValueError(f"diffuse: expected True or {size} booleans, got {diffuse!r}")
    return tuple(np.broadcast_to(mask, (size,)).tolist()) if mask.any() else None


def read_regressors(regressors: Sequence[Sequence[int]], model: LinearModel) -> Regressors:
    """The (channel, state, input) numbers, checked against the model's sizes."""
    table = np.asarray(regressors)
    sizes = (model.observation_dim, model.hidden_dim, model.input_dim)
    if not table.size:
        return ()
    if (
        table.dtype.kind not in "iu"
        or table.shape[1:] != (3,)
        or ((table < 0) | (table >= sizes)).any()
    ):
        raise ValueError(
            f"regressors: expected (channel, state, input) numbers under {sizes}, got {regressors}"
        )
    if model.timing == "synchronous":
        raise ValueError("regressors: expected none with synchronous timing")
    return tuple(map(tuple, table.tolist()))


def read_start(reader: Reader, size: int, diffuse: tuple[bool, ...] | None) -> tuple[Array, Array]:
    """The initial mean and covariance, which a wholly diffuse start may leave out."""
    if diffuse is None or not all(diffuse):
        return reader.read("initial_mean", (size,)), reader.read(
            "initial_cov", (size, size), "covariance"
        )
    cov = in_type(np.zeros((size, size)), reader.dtype)
    if "initial_cov" in reader:
        cov = reader.read("initial_cov", (size, size), "covariance")
    return reader.offset("initial_mean", size), cov


def read_gain(reader: Reader, rows: int) -> tuple[Array | None, int]:
    """G if it was given, and the size of w. A vector stands for one column."""
    if "noise_gain" not in reader:
        return None, rows
    if reader.shape("noise_gain") == (rows,):
        return reader.read("noise_gain", (1,), lead=(rows,)), 1
    size = reader.size("noise_gain", 1, (str(rows), "dw"))
    return reader.read("noise_gain", (rows, size)), size
