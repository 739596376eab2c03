"""Linear Gaussian models: classical, pairwise and triplet."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtmm.models.arguments import (
    OF_Y,
    Kind,
    Reader,
    check_contents,
)
from jaxtmm.models.assembly import (
    hints_of,
    summed_arguments,
    summed_left_out,
    summed_parts,
    summed_sparsity,
)
from jaxtmm.models.base import require_values
from jaxtmm.models.gaussian import (
    LinearModel,
    System,
    driven,
    unused_columns,
)
from jaxtmm.models.joint import JointLinearModel
from jaxtmm.models.leaves import changed
from jaxtmm.models.linear_arguments import read_diffuse, read_gain, read_regressors, read_start
from jaxtmm.models.parts import Recipe
from jaxtmm.models.recipe import WithParts, parts_of, with_parts
from jaxtmm.models.regressions import LinearLaw, side_by_side
from jaxtmm.models.sparsity import Sparsity, with_sparsity
from jaxtmm.models.validity import is_invalid, spoilt, trusted
from jaxtmm.numerics.hosted import apply_hosted, hosted
from jaxtmm.numerics.placement import is_traced, to_device
from jaxtmm.numerics.small import block_diagonal, matmul, symmetric


def _joint(Q: Array, R: Array, S: Array | None) -> Array:
    apart = block_diagonal(Q, R)
    if S is None:
        return apart
    lead = [(0, 0)] * (S.ndim - 2)
    corner = jnp.pad(S, [*lead, (0, R.shape[-1]), (Q.shape[-1], 0)])
    return jnp.add(*jnp.broadcast_arrays(apart, corner + corner.mT))


class StateSpace(WithParts):
    """The classical linear Gaussian model.

        x_{n+1} = F x_n + f + B u_n + G w_n,      y_n = H x_n + h + D u_n + v_n

    Any argument but the initial law may be `PerStep`, and any covariance may be singular.
    `a + b` is the model whose observation is the sum of those of two independent models.

    Args:
        transition: F, shape (dx, dx).
        transition_cov: Cov w, shape (dw, dw).
        observation: H, shape (dy, dx).
        observation_cov: Cov v, shape (dy, dy).
        initial_mean: the mean of x_0, shape (dx,). Optional if every state is diffuse.
        initial_cov: the covariance of x_0, shape (dx, dx). Optional likewise.
        transition_offset: f, shape (dx,); zero by default.
        observation_offset: h, shape (dy,); zero by default.
        transition_input: B, shape (dx, du).
        observation_input: D, shape (dy, du).
        cross_cov: Cov(w_n, v_n), shape (dw, dy).
        diffuse: True, or dx booleans: the states whose initial variance is infinite.
        regressors: states that are coefficients on inputs. Each (channel, state, input) adds
            u_n[input] to H[channel, state]. An input matrix must be given, which may be zero.
        noise_gain: G, shape (dx, dw), or (dx,) for one column. By default the identity, so that
            dw = dx. `fit` keeps it unless it is named in `free`.
    """

    transition: Float[Array, "... dx dx"]
    transition_cov: Float[Array, "... dw dw"]
    observation: Float[Array, "... dy dx"]
    observation_cov: Float[Array, "... dy dy"]
    initial_mean: Float[Array, " dx"]
    initial_cov: Float[Array, "dx dx"]
    transition_offset: Float[Array, "... dx"]
    observation_offset: Float[Array, "... dy"]
    transition_input: Float[Array, "... dx du"] | None
    observation_input: Float[Array, "... dy du"] | None
    cross_cov: Float[Array, "... dw dy"] | None
    diffuse: tuple[bool, ...] | None = eqx.field(static=True)
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("transition_cov", "observation_cov", "initial_cov"), "covariance"
    )
    # H is held because it sets the scale of x, which y alone leaves open.
    _held: ClassVar[tuple[str, ...]] = *LinearModel._held, "observation"
    _structural: ClassVar[tuple[str, ...]] = "transition", "transition_offset", "observation_offset"

    def __init__(
        self,
        *,
        transition: Any,
        transition_cov: Any,
        observation: Any,
        observation_cov: Any,
        initial_mean: Any = None,
        initial_cov: Any = None,
        transition_offset: Any = None,
        observation_offset: Any = None,
        transition_input: Any = None,
        observation_input: Any = None,
        cross_cov: Any = None,
        diffuse: Any = None,
        regressors: Any = (),
        noise_gain: Any = None,
    ) -> None:
        reader = Reader(
            OF_Y,
            transition=transition,
            transition_cov=transition_cov,
            observation=observation,
            observation_cov=observation_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            transition_offset=transition_offset,
            observation_offset=observation_offset,
            transition_input=transition_input,
            observation_input=observation_input,
            cross_cov=cross_cov,
            noise_gain=noise_gain,
        )
        stateless = reader.shape("transition") == (0, 0)
        dx = 0 if stateless else reader.size("transition", 0, ("dx", "dx"))
        dy = reader.size("observation_cov" if stateless else "observation", 0, ("dy", str(dx)))
        driven_by = [n for n in ("observation_input", "transition_input") if n in reader]
        du = reader.size(driven_by[0], 1, ("rows", "du")) if driven_by else 0
        self.transition = reader.read("transition", (dx, dx))
        self.noise_gain, dw = read_gain(reader, dx)
        self.transition_cov = reader.read("transition_cov", (dw, dw), "covariance")
        self.observation = reader.read("observation", (dy, dx))
        self.observation_cov = reader.read("observation_cov", (dy, dy), "covariance")
        self.transition_offset = reader.offset("transition_offset", dx)
        self.observation_offset = reader.offset("observation_offset", dy)
        self.transition_input = reader.optional("transition_input", dx, du)
        self.observation_input = reader.optional("observation_input", dy, du)
        self.cross_cov = reader.optional("cross_cov", dw, dy)
        self.diffuse = read_diffuse(diffuse, dx)
        self.initial_mean, self.initial_cov = read_start(reader, dx, self.diffuse)
        self.per_step = reader.per_step
        self.regressors = read_regressors(regressors, self)
        self._sparsity, self._recipe, self._stored = Sparsity(), Recipe(), None
        if self.cross_cov is not None:
            name = "cross_cov, with transition_cov and observation_cov"
            joint = apply_hosted(_joint, self.transition_cov, self.observation_cov, self.cross_cov)
            check_contents(name, joint, "covariance")
            if is_traced(joint):
                wrong = is_invalid(joint, "covariance").any()
                self.cross_cov = spoilt(self.cross_cov, "real", wrong)

    @property
    def state_dim(self) -> int:
        return self.transition.shape[-1]

    @property
    def auxiliary_dim(self) -> int:
        return 0

    @property
    def timing(self) -> None:
        return None

    @property
    def correlated(self) -> bool:
        return self.cross_cov is not None

    @property
    def observation_dim(self) -> int:
        return self.observation.shape[-2]

    @property
    def input_dim(self) -> int:
        matrices = (self.transition_input, self.observation_input)
        return max((m.shape[-1] for m in matrices if m is not None), default=0)

    def _idle_inputs(self) -> ArrayLike:
        return self.transition_input is None or unused_columns(self.transition_input)

    def joint_noise_cov(self) -> Float[Array, "... dw+dy dw+dy"]:
        """The covariance of (w, v), with a time axis if any of its blocks has one."""
        return _joint(self.transition_cov, self.observation_cov, self.cross_cov)

    def system(self, u: Float[Array, " du"] | None) -> System:
        G, S = self.noise_gain, self.cross_cov
        return System(
            self.transition,
            driven(self.transition_offset, self.transition_input, u),
            self.gained(self.transition_cov),
            self.loaded(self.observation, 0, u),
            driven(self.observation_offset, self.observation_input, u),
            symmetric(self.observation_cov),
            S if G is None or S is None else matmul(G, S),
        )

    def _cross_cov(self, u: Array | None) -> Array | None:
        return self.system(u).S

    def _input_matrices(self, width: int) -> tuple[Array, Array]:
        given, zeros = (self.transition_input, self.observation_input), self._zero_inputs(width)
        B, D = (zero if a is None else a for a, zero in zip(given, zeros, strict=True))
        return B, D

    def _equations(self) -> LinearLaw:
        step, (B, D) = self.system(None), self._input_matrices(self.input_dim)
        rows = side_by_side(step.F, step.f[:, None], B), side_by_side(step.H, step.h[:, None], D)
        return LinearLaw(jnp.concatenate(rows)[None], step.noise_cov()[None])

    def _own_noise(self) -> tuple[Array | None, Array]:
        G = self.noise_gain
        G = None if G is None else block_diagonal(G, jnp.eye(self.observation_dim, dtype=G.dtype))
        return G, self.joint_noise_cov()

    def __add__(self, other: "StateSpace") -> "StateSpace":
        if not isinstance(other, StateSpace):
            return NotImplemented
        terms = [self, other]
        if parts_of(self) or parts_of(other):
            terms = [_with_square_gain(term) for term in terms]
        summed = to_device(_summed(*(with_parts(term, ()) for term in terms)))
        stored = (*(self._stored or ()), *(other._stored or ()))
        if not (parts := summed_parts(terms[0], terms[1], summed)):
            for term in terms:
                require_values(term)
        hints = summed_sparsity(hints_of(self), hints_of(other))
        left_out = summed_left_out(self, other, parts) if parts else ()
        return with_parts(with_sparsity(summed, **hints), parts, stored, left_out)


def _with_square_gain(model: StateSpace) -> StateSpace:
    """A `StateSpace` whose w is padded with zeros to the size of x, as a sum of parts needs."""
    if model.noise_gain is None or not (extra := model.state_dim - model.noise_gain.shape[-1]):
        return model
    if extra < 0:
        raise ValueError(
            f"noise_gain: in a sum with a ready-made model, expected at most {model.state_dim} "
            f"columns, got {model.noise_gain.shape[-1]}; multiply it into transition_cov"
        )

    def padded(array: Array | None, rows: int, columns: int) -> Array | None:
        lead = [(0, 0)] * (0 if array is None else array.ndim - 2)
        return None if array is None else jnp.pad(array, [*lead, (0, rows), (0, columns)])

    return changed(
        model,
        noise_gain=padded(model.noise_gain, 0, extra),
        transition_cov=padded(model.transition_cov, extra, extra),
        cross_cov=padded(model.cross_cov, extra, 0),
    )


@hosted
def _summed(first: StateSpace, second: StateSpace) -> StateSpace:
    """While it is traced the constructor checks shapes alone, so a value left for `fit` passes."""
    with trusted():
        return StateSpace(**summed_arguments(first, second))


class Pairwise(JointLinearModel):
    """A linear Gaussian model in which the pair (x, y) is Markov, though x alone need not be.

        lagged:       (x_{n+1}, y_n)     = F (x_n, y_{n-1}) + c + B u_n + G w_n,   y_{-1} = 0
        synchronous:  (x_{n+1}, y_{n+1}) = F (x_n, y_n)     + c + B u_n + G w_n

    Any argument but the initial law may be `PerStep`, and any covariance may be singular.

    Args:
        state_dim: dx. The other dy rows of F are observed, and dz = dx + dy.
        transition: F, shape (dz, dz).
        noise_cov: Cov w, shape (dw, dw).
        timing: "lagged" or "synchronous".
        initial_mean: the mean of x_0 if lagged, of (x_0, y_0) if synchronous.
        initial_cov: the covariance of the same vector.
        offset: c, shape (dz,); zero by default.
        input: B, shape (dz, du).
        diffuse: True, or a boolean for each entry of the initial vector: those whose variance
            is infinite. If all are, the initial law may be left out.
        regressors: as for `StateSpace`, with lagged timing: they add to the rows of F for y.
        noise_gain: G, shape (dz, dw), as for `StateSpace`. By default the identity.
    """

    def __init__(
        self,
        *,
        state_dim: int,
        transition: Any,
        noise_cov: Any,
        timing: str,
        initial_mean: Any = None,
        initial_cov: Any = None,
        offset: Any = None,
        input: Any = None,
        diffuse: Any = None,
        regressors: Any = (),
        noise_gain: Any = None,
    ) -> None:
        super().__init__(
            state_dim=state_dim,
            auxiliary_dim=0,
            transition=transition,
            noise_cov=noise_cov,
            timing=timing,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            offset=offset,
            input=input,
            diffuse=diffuse,
            regressors=regressors,
            noise_gain=noise_gain,
        )


class Triplet(JointLinearModel):
    """A pairwise model whose hidden part is (x, r), with r an auxiliary process.

    It takes the arguments of `Pairwise`, and `auxiliary_dim`, the size of r. Blocks are ordered
    (x, r, y). Results report x as `mean` and `cov`, and r as `auxiliary_mean` and
    `auxiliary_cov`.
    """

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = JointLinearModel.__init__
