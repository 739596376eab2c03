"""Pairwise linear models whose coefficients follow a hidden Markov chain."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtmm.models import stand_ins
from jaxtmm.models.arguments import Reader, Stepped, one_of, whole_number
from jaxtmm.models.base import time_varying
from jaxtmm.models.chains import Chain, Regimes, Tuples, read_chain
from jaxtmm.models.component import replace_unchecked
from jaxtmm.models.constraints import Kind, check_contents
from jaxtmm.models.convert import to_pairwise
from jaxtmm.models.jump_linear import (
    COEFFICIENT_RANKS,
    JumpLinear,
    coefficients_from,
    stationary_moments,
)
from jaxtmm.models.jump_system import Classical, JumpSystem
from jaxtmm.models.linear import Pairwise, StateSpace
from jaxtmm.models.names import keeps_names, new_uninitialised
from jaxtmm.models.regimes import Memory, Observation
from jaxtmm.numerics.transitions import Edges, Shift
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.numpy_eval import eval_to_device
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_traced
from jaxtmm.runtime.types import Numbers


def _by_regime(
    reader: Reader, name: str, size: int, shape: tuple[int, ...], kind: Kind = "real"
) -> Array:
    """Coefficients for each arriving regime, or for each pair."""
    given = reader.shape(name)
    if given == (size, size, *shape):
        return reader.read(name, shape, kind, (size, size))
    if given != (size, *shape) and not (given == (size,) and set(shape) == {1}):
        expected = f"{(size, *shape)} by arriving regime or {(size, size, *shape)} by pair"
        raise ValueError(f"{name}: expected shape {expected}, got {given}")
    return reader.read(name, shape, kind, (size,))


def _is_constant_and_linear(model: object) -> bool:
    return isinstance(model, StateSpace) and not model.per_step and model.observation_input is None


class Switching(JumpLinear):
    """A conditionally Gaussian pairwise model. With z = (x, y), leaving regime j and arriving k:

        z_{n+1} = F z_n + c + B u_n + w_n

    F, c, B and Cov w each depend on k, with leading shape (V,), or on (j, k), with leading shape
    (V, V). They may be `PerStep`. The filter is exact only if the jumps are known; see
    `ExactSwitching` for the family in which it always is.

    Args:
        chain: a `MarkovChain` or an `AuxiliaryChain`, on V values.
        state_dim: dx. The other dy entries of z are observed.
        transition: F, of shape (dz, dz) for each regime or pair.
        noise_cov: Cov w, likewise.
        initial_mean: the mean of z_0 in each regime, shape (V, dz).
        initial_cov: its covariance, shape (V, dz, dz).
        offset: c, of shape (dz,) for each regime or pair; zero by default.
        input: B, of shape (dz, du) for each regime or pair.
    """

    @keeps_digits
    def __init__(
        self,
        *,
        chain: Chain,
        state_dim: int,
        transition: Stepped,
        noise_cov: Stepped,
        initial_mean: Numbers,
        initial_cov: Numbers,
        offset: Stepped | None = None,
        input: Stepped | None = None,
    ) -> None:
        self.chain = read_chain(chain)
        self.state_dim = whole_number("state_dim", state_dim, 0)
        reader = Reader(
            transition=transition,
            noise_cov=noise_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            offset=offset,
            input=input,
        )
        size = chain.regimes.size
        given = reader.shape("transition")
        d = given[-1] if len(given) > 1 else 1
        self.transition = _by_regime(reader, "transition", size, (d, d))
        if d <= state_dim:
            raise ValueError(
                f"transition: expected more rows than state_dim={state_dim}, so that some are "
                f"observed; got shape {given}"
            )
        self.noise_cov = _by_regime(reader, "noise_cov", size, (d, d), "covariance")
        self.initial_mean = reader.read("initial_mean", (d,), lead=(size,))
        self.initial_cov = reader.read("initial_cov", (d, d), "covariance", (size,))
        self.offset = (
            reader.offset("offset", size, d)
            if offset is None
            else _by_regime(reader, "offset", size, (d,))
        )
        du = (
            reader.shape("input")[-1] if input is not None and len(reader.shape("input")) > 1 else 1
        )
        self.input = None if input is None else _by_regime(reader, "input", size, (d, du))
        self.per_step = reader.per_step

    @classmethod
    @keeps_digits
    def from_state_space(cls, chain: Chain, models: Sequence[Classical]) -> Any:
        """The classical jump system: regime r_n picks the model that gives x_n and y_n.

        If every model is linear and constant, the result is a `Switching`. If one is nonlinear, or
        has `PerStep` parameters or an `observation_input`, the result keeps them as its `.models`,
        beside its `.chain`. It is then filtered by `IMM`, `GPB2` or `Particle`.

        Args:
            chain: the regimes.
            models: a `StateSpace` or a `NonlinearStateSpace` for each of the V values.
        """
        if cls is Switching and not all(map(_is_constant_and_linear, models)):
            return JumpSystem(chain, models)
        if len(models) != read_chain(chain).regimes.size:
            raise ValueError(
                f"models: expected {chain.regimes.size}, one a regime, got {len(models)}"
            )
        parts = [to_pairwise(model, timing="synchronous") for model in models]  # type: ignore[arg-type]
        sizes = [(part.state_dim, part.observation_dim, part.input_dim) for part in parts]
        if len(set(sizes)) > 1:
            raise ValueError(f"models: expected the same (dx, dy, du) in all, got {sizes}")
        parts = [
            replace_unchecked(part, noise_cov=eval_to_device(Pairwise.gained, part, part.noise_cov))
            for part in parts
        ]
        names = ["transition", "noise_cov", "initial_mean", "initial_cov", "offset"]
        names += ["input"] if parts[0].input is not None else []
        arrays = {
            name: eval_to_device(jnp.stack, [getattr(part, name) for part in parts])
            for name in names
        }
        return cls(chain=chain, state_dim=parts[0].state_dim, **arrays)

    @classmethod
    @keeps_digits
    def from_moments(
        cls, *, chain: Chain, state_dim: int, means: Numbers, covs: Numbers, cross_covs: Numbers
    ) -> Self:
        """The model with F = Sigma Gamma^-1, Cov w = Gamma - F Sigma' and c = mean(k) - F mean(j).

        Args:
            chain: the regimes.
            state_dim: dx.
            means: the mean of z_n in each regime, shape (V, dz).
            covs: Gamma, its covariance, shape (V, dz, dz).
            cross_covs: Sigma = Cov(z_{n+1}, z_n). With shape (V, dz, dz), both Sigma and Gamma
                are those of the arriving regime. With shape (V, V, dz, dz), the Gamma that is
                inverted is that of the leaving one, and z_n has exactly the given moments.
        """
        reader = Reader(means=means, covs=covs, cross_covs=cross_covs)
        size = read_chain(chain).regimes.size
        d = reader.shape("means")[-1] if len(reader.shape("means")) > 1 else 1
        x = state_dim
        mean = reader.read("means", (d,), lead=(size,))
        cov = reader.read("covs", (d, d), "covariance", (size,))
        cross = _by_regime(reader, "cross_covs", size, (d, d))
        F, noise, offset = eval_to_device(
            coefficients_from, mean, cov, cross, x if issubclass(cls, ExactSwitching) else None
        )
        check_contents("cross_covs, with covs", noise, "covariance")
        return cls(
            chain=chain,
            state_dim=x,
            transition=F,
            noise_cov=noise,
            offset=offset,
            initial_mean=mean,
            initial_cov=cov,
        )

    def restricted(self, start: int, state_dim: int, cls: type | None = None) -> "Switching":
        """The model of z[start:], without checks. It must not depend on the entries dropped."""
        model = new_uninitialised(cls or type(self))
        z = slice(start, None)
        values = {
            **{
                name: getattr(self, name)[..., z, z]
                for name in ("transition", "noise_cov", "initial_cov")
            },
            **{name: getattr(self, name)[..., z] for name in ("offset", "initial_mean")},
            "input": None if self.input is None else self.input[..., z, :],
            "chain": self.chain,
            "state_dim": state_dim,
            "per_step": self.per_step,
        }
        for name, value in values.items():
            object.__setattr__(model, name, value)
        return model

    def regime_moments(self) -> tuple[Float[Array, "V z"], Float[Array, "V z z"]]:
        """The stationary mean and covariance of z_n given v_n, with no input."""
        if time_varying(self):
            raise ValueError("a model with PerStep parameters has no stationary moments")
        means, covs, matrix = eval_to_device(stationary_moments, self)
        if not is_traced(matrix) and np.abs(np.linalg.eigvals(matrix)).max() >= 1 - 1e-9:
            raise ValueError(
                "transition: expected a stationary model, but its variance grows. "
                'nearest_exact(keep="laws") does without stationary moments.'
            )
        return means, covs

    @keeps_digits
    @keeps_names
    def nearest_exact(self, keep: str = "moments") -> "ExactSwitching":
        """An `ExactSwitching` model that stands in for this one, with the same initial law.

        It warns if the stand-in's bands would be too narrow for the x of this model.

        Args:
            keep: "moments" keeps the stationary mean and covariance of z_n given v_n, and those of
                (z_{n+1}, y_n) given the pair of regimes. It keeps Cov(x_{n+1}, x_n) too if a valid
                model can; otherwise x_n has half the largest effect on x_{n+1} that is valid.
                "laws" keeps p(x_{n+1} | x_n) and p(y_n | x_n) of a classical jump system, which
                need not be stationary. It is an error where no such model exists.
        """
        if one_of("keep", keep, "moments", "laws") == "laws":
            if time_varying(self):
                raise ValueError("nearest_exact: expected a model without PerStep parameters")
            arrays, faults = eval_to_device(stand_ins.keeping_laws, self)
            stand_ins.require_no_obstacle(faults)
        elif self.input is not None:
            raise ValueError('input: nearest_exact needs a model without inputs, or keep="laws"')
        else:
            arrays = eval_to_device(stand_ins.keeping_moments, self, *self.regime_moments())
        stand_in = ExactSwitching(
            chain=self.chain,
            state_dim=self.state_dim,
            initial_mean=self.initial_mean,
            initial_cov=self.initial_cov,
            input=self.input,
            **arrays,
        )
        stand_ins.warn_if_overconfident(self, stand_in)
        return stand_in


class ExactSwitching(Switching):
    """A `Switching` model in which x_n does not drive y_{n+1}, so that its filter is exact.

    It takes the arguments of `Switching`, with zeros in the block of `transition` from x to y.
    (v, y) is then a Markov chain. With `state_dim=0` it is a Markov-switching autoregression.
    """

    # The number of latest regimes that its filter tells apart. The engine raises it, for gaps.
    _depth: int = eqx.field(static=True, default=1, kw_only=True, repr=False)

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = Switching.__init__

    def __check_init__(self) -> None:
        block = to_host(self.transition)[..., self.state_dim :, : self.state_dim]
        if (
            not is_traced(self.transition)
            and not is_traced(block)
            and np.any(np.asarray(block) != 0)
        ):
            raise ValueError(
                "transition: expected zeros in the block from x to y, "
                f"got {np.abs(block).max():.6g}. "
                "Use Switching for such a model; its nearest_exact() is an ExactSwitching one."
            )

    @property
    def regimes(self) -> Regimes:
        own = self.chain.regimes
        return own if self._depth == 1 else Tuples(own.num_regimes, own.num_auxiliary, self._depth)

    def _memory(self, every_channel: bool = False) -> Memory:
        x = self.state_dim
        block = None if every_channel else to_host(self.transition)[..., x:, x:]
        acts = True if block is None else (block != 0).any(tuple(range(block.ndim - 1)))
        arrays = {name: getattr(self, name) for name in COEFFICIENT_RANKS}
        batch = self.initial_mean.ndim - 2
        by_pair = any(
            a is not None
            and a.ndim - batch - (name in self.per_step) == COEFFICIENT_RANKS[name] + 2
            and a.shape[-COEFFICIENT_RANKS[name] - 2] > 1
            for name, a in arrays.items()
        )
        return Memory(1, int(by_pair), acts)

    def _edges(self, split: bool) -> tuple[Edges, ...]:
        if self._depth == 1:
            return super()._edges(split)
        return (Shift(self.regimes.size, self.regimes.count),)

    def _factors(self, edges: Edges) -> Array:
        return (
            super()._factors(edges) if self._depth == 1 else edges.of_pairs(self.chain.transition)
        )

    def _initial_logs(self, dtype: DTypeLike) -> Array:
        """Before step 0, each regime is taken to have stood for ever."""
        logs = super()._initial_logs(dtype)
        if self._depth == 1:
            return logs
        standing = self._edges(False)[0].standstill().any(0)
        return jnp.where(standing, jnp.tile(logs, standing.size // len(logs)), -jnp.inf)

    def _start(self) -> tuple[Array, Array]:
        copies = self.regimes.size // self.regimes.count
        mean, cov = super()._start()
        return jnp.concatenate([mean] * copies), jnp.concatenate([cov] * copies)

    def _draw_next(self, key: PRNGKeyArray, v: Array, z: Array, seen: Observation) -> PyTree:
        return super()._draw_next(key, v % self.regimes.count, z, seen)

    def _fittable(self, name: str, mask: np.ndarray, with_states: bool) -> np.ndarray:
        """Never the block from x to y; nor, given y alone, anything that concerns x."""
        x = self.state_dim
        mask = mask.copy()
        if name == "transition":
            mask[..., x:, :x] = False
        if not with_states and name in ("offset", "initial_mean"):
            mask[..., :x] = False
        elif not with_states and not name.startswith("chain"):
            mask[..., :x, :] = False
            if self._kind_of(name) == "covariance":
                mask[..., :x] = False
        return mask

    def paired(self, name: str) -> Any:
        value = super().paired(name)
        if name != "transition":
            return value
        # The zero block is structure, so it has no gradient, even across a gap.
        hidden = np.arange(value.shape[-1]) < self.state_dim
        block = np.broadcast_to(np.outer(~hidden, hidden), value.shape)
        return jnp.where(block, jax.lax.stop_gradient(value), value)

    @keeps_digits
    @keeps_names
    def nearest_exact(self, keep: str = "moments") -> "ExactSwitching":
        """The model itself."""
        one_of("keep", keep, "moments", "laws")
        return self
