"""What Gaussian models share, and the classical form of every linear one."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtmm.models.base import Model, arguments_of, require_values
from jaxtmm.models.leaves import changed
from jaxtmm.models.names import keeps_names
from jaxtmm.models.parts import Recipe
from jaxtmm.models.recipe import entries_of, lacking_values, with_parts, with_values
from jaxtmm.models.sparsity import Sparsity
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.placement import to_host
from jaxtmm.numerics.small import (
    block_diagonal,
    diagonal,
    matmul,
    matvec,
    mirrored,
    sandwich,
    symmetric,
)

# Each (channel, state, input) adds u[input] x[state] to y[channel].
Regressors = tuple[tuple[int, int, int], ...]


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

    @property
    def hidden_dim(self) -> int:
        """The size of (x, r)."""
        return self.state_dim + self.auxiliary_dim

    @property
    def correlated(self) -> bool:
        """Whether y_n says something about s_{n+1} when s_n is known."""
        return (
            getattr(self, "timing", None) == "lagged"
            or getattr(self, "cross_cov", None) is not None
        )

    @abstractmethod
    def transition_law(self, s: Float[Array, " s"], u: Array | None) -> tuple[Array, Array]:
        """The mean and covariance of s_{n+1} given s_n."""

    @abstractmethod
    def observation_law(self, s: Float[Array, " s"], u: Array | None) -> tuple[Array, Array]:
        """The mean and covariance of y_n given s_n."""

    def start(self) -> tuple[Float[Array, " s"], Float[Array, "s s"]]:
        """The mean and covariance of s at step 0."""
        extra = self.observation_dim if getattr(self, "timing", None) == "lagged" else 0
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
        return draw(key, *self.start())


class LinearModel(GaussianModel):
    """The base of `StateSpace`, `Pairwise` and `Triplet`."""

    diffuse: eqx.AbstractVar[tuple[bool, ...] | None]
    per_step: eqx.AbstractVar[tuple[str, ...]]
    regressors: Regressors = eqx.field(static=True, default=(), kw_only=True)
    noise_gain: Float[Array, "... s dw"] | None = eqx.field(default=None, kw_only=True)
    _sparsity: Sparsity = eqx.field(static=True, default=Sparsity(), kw_only=True, repr=False)
    _recipe: Recipe = eqx.field(static=True, default=Recipe(), kw_only=True, repr=False)
    _stored: tuple[dict, ...] | None = eqx.field(default=None, kw_only=True, repr=False)

    def _lacking(self) -> list[str]:
        return lacking_values(self)

    @keeps_names
    def replace(self, **fields: Any) -> Self:
        """A checked copy with other fields. A ready-made model takes its parameters' names too."""
        names = {entry.key for entry in entries_of(self._recipe.parts)} - set(arguments_of(self))
        values = {name: fields.pop(name) for name in names & set(fields)}
        model = with_values(self, values) if values else self
        if not fields:
            return model
        require_values(model)
        made = changed(Model.replace(model, **fields), _sparsity=self._sparsity)
        sizes = {
            (m.state_dim, len(m.initial_mean), m.observation_dim, m.input_dim)
            for m in (model, made)
        }
        timed = {field for part in model._recipe.parts for field in part.timed()}
        alike = len(sizes) == 1 and (not timed or set(model.per_step) <= set(made.per_step))
        alike &= "noise_gain" not in fields
        return with_parts(made, model._recipe.parts, model._stored) if alike else made

    def gained(self, cov: Float[Array, "dw dw"]) -> Float[Array, "s s"]:
        """The covariance of G w, from that of w."""
        cov = symmetric(cov)
        return cov if self.noise_gain is None else mirrored(sandwich(self.noise_gain, cov))

    def _channel_noise(self) -> Array:
        step = self.system(None)
        return diagonal(step.R) + (matmul(step.H, step.Q) * step.H).sum(1)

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

    def transition_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        step = self.system(u)
        return matvec(step.F, s) + step.f, step.Q

    def observation_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        step = self.system(u)
        return matvec(step.H, s) + step.h, step.R

    def draw_start(self, key: PRNGKeyArray) -> Array:
        if self.diffuse is not None:
            raise ValueError("diffuse: a diffuse start cannot be simulated; give an initial law")
        return super().draw_start(key)

    def draw_step(self, key: PRNGKeyArray, carry: Array, u: Array | None) -> tuple[Array, dict]:
        step, d = self.system(u), len(carry)
        mean = jnp.concatenate([matvec(step.F, carry) + step.f, matvec(step.H, carry) + step.h])
        drawn = draw(key, mean, step.noise_cov())
        return drawn[:d], {**self.split(carry), "observations": drawn[d:]}
