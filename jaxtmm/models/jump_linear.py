"""The arrays of a switching linear model, and the laws that they give at one step."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import PerStep
from jaxtmm.models.base import LinearLaw, at_step, side_by_side
from jaxtmm.models.chains import Chain
from jaxtmm.models.constraints import Kind, trusted
from jaxtmm.models.gaussian import driven
from jaxtmm.models.linear import Pairwise
from jaxtmm.models.regimes import ChainModel, Observation, observation_fields
from jaxtmm.numerics.discrete import draw_index, stationary_probs
from jaxtmm.numerics.gaussian import draw, whiten
from jaxtmm.numerics.linalg import (
    diagonal,
    least_positive,
    matmul,
    matvec,
    outer,
    reciprocal,
    root,
    solve,
    symmetric,
)

COEFFICIENT_RANKS = {"transition": 2, "noise_cov": 2, "offset": 1, "input": 2}


class JumpLinear(ChainModel):
    """The base of `Switching`, which documents the fields and adds the ways to make a model."""

    chain: Chain
    state_dim: int = eqx.field(static=True)
    transition: Float[Array, "... V z z"]
    noise_cov: Float[Array, "... V z z"]
    initial_mean: Float[Array, "V z"]
    initial_cov: Float[Array, "V z z"]
    offset: Float[Array, "... V z"]
    input: Float[Array, "... V z du"] | None
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = {"noise_cov": "covariance", "initial_cov": "covariance"}
    _held: ClassVar[tuple[str, ...]] = "initial_mean", "initial_cov"
    _runs_user_code: ClassVar[bool] = False
    _ranks: ClassVar[dict[str, int]] = ChainModel._ranks | {"initial_mean": 2}

    @property
    def observation_dim(self) -> int:
        return self.transition.shape[-1] - self.state_dim

    @property
    def input_dim(self) -> int:
        return 0 if self.input is None else self.input.shape[-1]

    @property
    def by_pair(self) -> bool:
        """Whether some coefficient of one step depends on the leaving regime."""
        return any(a is not None and len(a) > 1 for a in map(self.paired, COEFFICIENT_RANKS))

    def paired(self, name: str) -> Any:
        """A coefficient at this step, with leading shape (V, V) or (1, V)."""
        value = getattr(self, name)
        return value if value is None or value.ndim == COEFFICIENT_RANKS[name] + 2 else value[None]

    def coefficients(self, u: Array | None) -> tuple[Array, Array, Array]:
        """F, c + B u and Cov w at this step, each with leading shape (V, V) or (1, V)."""
        offset = driven(
            self.paired("offset"), self.paired("input"), None if u is None else u[None, None]
        )
        return self.paired("transition"), offset, symmetric(self.paired("noise_cov"))

    def _channel_noise(self) -> Array:
        return least_positive(diagonal(self.noise_cov)[..., self.state_dim :])

    def _start(self) -> tuple[Array, Array]:
        """The mean and covariance of z_0 in each regime."""
        return self.initial_mean, symmetric(self.initial_cov)

    def _leaving(self, j: Array, u: Array | None) -> tuple[Array, ...]:
        """The coefficients from one leaving regime to each arriving one."""
        return tuple(a[j if len(a) > 1 else 0] for a in self.coefficients(u))

    def of_pair(self, j: Array, k: Array, u: Array | None) -> tuple[Array, ...]:
        """The coefficients for one leaving and one arriving regime."""
        return tuple(a[k] for a in self._leaving(j, u))

    @property
    def _carried_size(self) -> int:
        return self.initial_mean.shape[-1]

    def _may_split(self, complete: bool) -> bool:
        # Across a gap y is part of the mixture, and merging it early would lose its spread.
        return complete and not self.by_pair

    def _forecast(self, probs: Array, means: Array, covs: Array, u: Array | None) -> dict:
        x = self.state_dim
        return observation_fields(probs, means[:, x:], covs[:, x:, x:])

    def _draw_next(self, key: PRNGKeyArray, v: Array, z: Array, seen: Observation) -> PyTree:
        return self.draw_step(key, (v, z), seen.input)[0]

    def _regressions(self) -> tuple[LinearLaw, ...]:
        F, c, Q = self.coefficients(None)
        (edges,) = self.chain.edges()
        laws = [edges.of_pairs(a) for a in (side_by_side(F, c[..., None], self.paired("input")), Q)]
        count = max(map(len, laws))
        step = (jnp.broadcast_to(a, (count, *a.shape[1:])).reshape(-1, *a.shape[2:]) for a in laws)
        return LinearLaw(*step), LinearLaw(self.initial_mean[..., None], self.initial_cov)

    @trusted()
    def given_path(
        self, path: Int[Array, " T"], y: Array, inputs: Array | None
    ) -> tuple[Pairwise, Array]:
        """The linear model of the data when the path of v is known, and what it observes."""
        following = jnp.concatenate([path[1:], path[-1:]])
        F, c, Q = jax.vmap(lambda n, j, k, u: at_step(self, n).of_pair(j, k, u))(
            jnp.arange(len(path)), path, following, inputs
        )
        return Pairwise(
            state_dim=self.state_dim,
            transition=PerStep(F),
            noise_cov=PerStep(Q),
            offset=PerStep(c),
            initial_mean=self.initial_mean[path[0]],
            initial_cov=self.initial_cov[path[0]],
            timing="synchronous",
        ), y

    def draw_start(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        v = draw_index(first, self.chain.initial)
        return v, draw(second, self.initial_mean[v], self.initial_cov[v])

    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        v, z = carry
        first, second = jax.random.split(key)
        k = draw_index(first, self.chain.row(v))
        F, c, Q = self.of_pair(v, k, u)
        fields = {"states": z[: self.state_dim], "observations": z[self.state_dim :]}
        return (k, draw(second, matvec(F, z) + c, Q)), {**fields, **self.regimes.split(v)}


# --------------------------------------------------------------------------------------------------
# Between the coefficients of a switching linear model and the moments of z in each regime.


def coefficients_on(cross: Array, cov: Array) -> Array:
    """cross cov^-, over any leading axes."""
    return jnp.vectorize(lambda a, b: whiten(b).gain(a), signature="(n,d),(d,d)->(n,d)")(
        *_aligned(cross, cov)
    )


def _aligned(a: Array, b: Array) -> tuple[Array, Array]:
    lead = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return jnp.broadcast_to(a, lead + a.shape[-2:]), jnp.broadcast_to(b, lead + b.shape[-2:])


def coefficients_from(mean: Array, cov: Array, cross: Array, x: int | None) -> tuple[Array, ...]:
    """F, Cov w and c; see `Switching.from_moments`. `x` is dx if the model must be exact."""
    before, after = (cov[:, None], cov[None]) if cross.ndim == 4 else (cov, cov)
    F = coefficients_on(cross, before)
    if x is not None:
        # Only rounding is removed: the constructor refuses a block that is really there.
        scale = outer(
            root(diagonal(after)), reciprocal(root(diagonal(before)), diagonal(before) > 0)
        )
        block = np.zeros((1,) * (F.ndim - 2) + F.shape[-2:], bool)
        block[..., x:, :x] = True
        F = jnp.where(block & (jnp.abs(F) <= jnp.finfo(F.dtype).eps ** 0.5 * scale), 0, F)
    noise = symmetric(after - matmul(F, cross.mT))
    offset = mean[None] - matvec(F if F.ndim == 4 else F[None], mean[:, None])
    return F, noise, offset


def stationary_moments(model: JumpLinear) -> tuple[Array, ...]:
    """The means and covariances, and the matrix by which each step maps those covariances."""
    size, d = model.initial_mean.shape
    F, c, Q = (jnp.broadcast_to(a, (size, *a.shape[1:])) for a in model.coefficients(None))
    flow = stationary_probs(model.chain.transition)[:, None] * model.chain.transition
    leaving = flow * reciprocal(flow.sum(0), flow.sum(0) > 0)[None]

    def fixed_point(maps: Array, shifts: Array) -> tuple[Array, Array]:
        n = size * shifts.shape[-1]
        matrix = (leaving[:, :, None, None] * maps).transpose(1, 2, 0, 3).reshape(n, n)
        shift = (leaving[:, :, None] * shifts).sum(0).reshape(n, 1)
        return solve(jnp.eye(n, dtype=F.dtype) - matrix, shift).reshape(size, -1), matrix

    means = fixed_point(F, c)[0]
    gap = matvec(F, means[:, None]) + c - means[None]
    squares = jax.vmap(jax.vmap(jnp.kron))(F, F)
    covs, matrix = fixed_point(squares, (Q + outer(gap, gap)).reshape(size, size, -1))
    return means, symmetric(covs.reshape(size, d, d)), matrix
