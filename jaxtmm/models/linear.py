"""Linear Gaussian models: classical, pairwise and triplet."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtmm.models.arguments import (
    OBSERVATION_FIELDS,
    OFFSET_FIELDS,
    PerStep,
    Reader,
    Stepped,
    one_of,
    whole_number,
)
from jaxtmm.models.base import LinearLaw, map_steps, require_values, side_by_side, time_varying
from jaxtmm.models.component import replace_unchecked
from jaxtmm.models.constraints import Kind, check_contents, is_invalid, nan_where, trusted
from jaxtmm.models.gaussian import (
    LinearModel,
    System,
    driven,
    pairwise_system,
    read_diffuse,
    read_gain,
    read_regressors,
    read_start,
    unused_columns,
)
from jaxtmm.models.parts import PLAIN_FIELDS, Noise, Part, Plain, Recipe
from jaxtmm.models.recipe import WithParts, parts_of, repeated_states, with_parts
from jaxtmm.models.sparsity import Sparsity, expected, with_sparsity
from jaxtmm.numerics.linalg import block_diagonal, matmul, symmetric
from jaxtmm.runtime.devices import to_device, to_host
from jaxtmm.runtime.numpy_eval import eval_numpy, numpy_or_jit
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_traced
from jaxtmm.runtime.types import AnyArray, Numbers

# --------------------------------------------------------------------------------------------------
# The one linear recursion on (x, r, y) that pairwise and triplet models share.


class JointLinearModel(WithParts):
    """The base of `Pairwise` and `Triplet`: one linear recursion on (x, r, y)."""

    state_dim: int = eqx.field(static=True)
    auxiliary_dim: int = eqx.field(static=True)
    timing: str = eqx.field(static=True)
    transition: Float[Array, "... z z"]
    noise_cov: Float[Array, "... dw dw"]
    initial_mean: Float[Array, " d"]
    initial_cov: Float[Array, "d d"]
    offset: Float[Array, "... z"]
    input: Float[Array, "... z du"] | None
    diffuse: tuple[bool, ...] | None = eqx.field(static=True)
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = {"noise_cov": "covariance", "initial_cov": "covariance"}
    _structural: ClassVar[tuple[str, ...]] = ("offset",)

    @keeps_digits
    def __init__(
        self,
        *,
        state_dim: int,
        auxiliary_dim: int,
        transition: Stepped,
        noise_cov: Stepped,
        timing: str,
        initial_mean: Numbers | None = None,
        initial_cov: Numbers | None = None,
        offset: Stepped | None = None,
        input: Stepped | None = None,
        diffuse: bool | Sequence[bool] | AnyArray | None = None,
        regressors: Sequence[Sequence[int]] = (),
        noise_gain: Stepped | None = None,
    ) -> None:
        self.state_dim = whole_number("state_dim", state_dim, 0)
        self.auxiliary_dim = whole_number("auxiliary_dim", auxiliary_dim, 0)
        self.timing = one_of("timing", timing, "lagged", "synchronous")
        reader = Reader(
            transition=transition,
            noise_cov=noise_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            offset=offset,
            input=input,
            noise_gain=noise_gain,
        )
        hidden = state_dim + auxiliary_dim
        size = reader.size("transition", 0, ("dz", "dz"))
        if size <= hidden:
            raise ValueError(
                f"transition: expected more rows than the {hidden} hidden ones (state_dim and "
                f"auxiliary_dim), so that some are observed; got shape {reader.shape('transition')}"
            )
        du = reader.size("input", 1, (str(size), "du")) if "input" in reader else 0
        self.transition = reader.read("transition", (size, size))
        self.noise_gain, dw = read_gain(reader, size)
        self.noise_cov = reader.read("noise_cov", (dw, dw), "covariance")
        self.offset = reader.offset("offset", size)
        self.input = reader.optional("input", size, du)
        start = hidden if timing == "lagged" else size
        self.diffuse = read_diffuse(diffuse, start)
        self.initial_mean, self.initial_cov = read_start(reader, start, self.diffuse)
        self.per_step = reader.per_step
        self.regressors = read_regressors(regressors, self)
        self._sparsity = Sparsity()
        self._recipe = Recipe()
        self._stored = None

    @property
    def observation_dim(self) -> int:
        return self.transition.shape[-1] - self.hidden_dim

    @property
    def input_dim(self) -> int:
        return 0 if self.input is None else self.input.shape[-1]

    def _idle_inputs(self) -> ArrayLike:
        if self.timing != "lagged" or self.input is None:
            return False
        forgotten = unused_columns(to_host(self.transition))[self.hidden_dim :].all()
        return forgotten & unused_columns(to_host(self.input)[..., : self.hidden_dim, :])

    def system(self, u: Float[Array, " du"] | None) -> System:
        offset = driven(self.offset, self.input, u)
        cov = self.gained(self.noise_cov)
        F = self.loaded(self.transition, self.hidden_dim, u)
        return pairwise_system(F, offset, cov, self.hidden_dim, self.timing)

    def _input_matrices(self, width: int) -> tuple[Array, Array]:
        B, D = self._zero_inputs(width)
        B = B if self.input is None else self.input
        return B, B[self.hidden_dim :] if self.timing == "lagged" else D

    def _equations(self) -> LinearLaw:
        step = self.system(None)
        B = self._input_matrices(self.input_dim)[0]
        return LinearLaw(side_by_side(step.F, step.f[:, None], B)[None], step.Q[None])

    def _own_noise(self) -> tuple[Array | None, Array]:
        return self.noise_gain, self.noise_cov


# --------------------------------------------------------------------------------------------------
# The constructor arguments, and the parts, of a linear model that is put together from others.


def stepwise(build: Callable[..., dict[str, Any]], *models: LinearModel) -> dict[str, Any]:
    """The arguments `build(*models)`, marked `PerStep` if any model varies in time."""
    lengths = {len(leaf) for leaf in time_varying(models).values()}
    if not lengths:
        return build(*models)
    if len(lengths) > 1:
        raise ValueError(f"expected PerStep parameters of one length, got {sorted(lengths)}")
    arrays = map_steps(lambda now: build(*now), models)
    return {name: None if a is None else PerStep(a) for name, a in arrays.items()}


def classical_arguments(system: System, B: Array, D: Array) -> dict[str, Any]:
    """Those of a `StateSpace` with this step, and these input matrices."""
    names = "transition transition_offset transition_cov observation observation_offset"
    arguments = dict(zip([*names.split(), "observation_cov", "cross_cov"], system, strict=True))
    return arguments | ({"transition_input": B, "observation_input": D} if B.shape[1] else {})


def gain_of(model: LinearModel) -> Array:
    """G in a `StateSpace` at one step, which is the identity if none was given."""
    given = model.noise_gain
    return jnp.eye(model.state_dim, dtype=model.transition.dtype) if given is None else given


def _ungained(model: LinearModel) -> System:
    """The step of a `StateSpace`, with the covariances of w itself and not of G w."""
    return replace_unchecked(model, noise_gain=None).system(None)


def summed_arguments(first: LinearModel, second: LinearModel) -> dict[str, Any]:
    """Those of the sum of two independent `StateSpace` models, with their states stacked."""
    parts = first, second
    widths = {part.input_dim for part in parts} - {0}
    if first.observation_dim != second.observation_dim or len(widths) > 1:
        sizes = [(part.observation_dim, part.input_dim) for part in parts]
        raise ValueError(
            f"expected models with the same channels and inputs, got (dy, du) = {sizes}"
            + (
                "; a constant takes num_channels="
                if 0 in (first.state_dim, second.state_dim)
                else ""
            )
        )

    def build(*parts: LinearModel) -> dict[str, Any]:
        a, b = map(_ungained, parts)
        (B1, D1), (B2, D2) = (part._input_matrices(max(widths, default=0)) for part in parts)
        crosses = [
            jnp.zeros((len(s.Q), len(s.R)), s.R.dtype) if s.S is None else s.S for s in (a, b)
        ]
        system = System(
            block_diagonal(a.F, b.F),
            jnp.concatenate([a.f, b.f]),
            block_diagonal(a.Q, b.Q),
            jnp.concatenate([a.H, b.H], axis=1),
            a.h + b.h,
            a.R + b.R,
            None if a.S is None and b.S is None else jnp.concatenate(crosses),
        )
        arguments = classical_arguments(system, jnp.concatenate([B1, B2]), D1 + D2)
        if any(part.noise_gain is not None for part in parts):
            arguments["noise_gain"] = block_diagonal(*map(gain_of, parts))
        return arguments

    arguments = stepwise(build, *parts)
    # `stepwise` gives everything a time axis. A field that is constant in both terms loses it
    # again.
    for name, value in arguments.items():
        if isinstance(value, PerStep) and name not in first.per_step + second.per_step:
            arguments[name] = value.values[0]
    return dict(
        **arguments,
        regressors=first.regressors
        + tuple((i, first.state_dim + j, k) for i, j, k in second.regressors),
        initial_mean=jnp.concatenate([first.initial_mean, second.initial_mean]),
        initial_cov=block_diagonal(first.initial_cov, second.initial_cov),
        diffuse=np.array(
            [f for part in parts for f in part.diffuse or [False] * part.state_dim], bool
        ),
    )


def hints_of(model: LinearModel) -> dict[str, np.ndarray]:
    """The entries to expect in a `StateSpace`."""
    names = "transition", "transition_cov", "observation", "observation_cov", "transition_offset"
    hints = {name: expected(model, name, 1 if name in OFFSET_FIELDS else 2) for name in names}
    unknown = np.full_like(hints["transition"], np.nan)
    return hints if model.noise_gain is None else hints | {"transition_cov": unknown}


def summed_sparsity(first: dict, second: dict) -> dict[str, np.ndarray]:
    """The entries to expect in the sum of two models, from those of each."""
    m, n = len(first["transition"]), len(second["transition"])
    squares = ("transition", "transition_cov")
    return {k: np.pad(first[k], (0, n)) + np.pad(second[k], (m, 0)) for k in squares} | {
        k: np.hstack([first[k], second[k]]) for k in ("observation", "transition_offset")
    }


def _as_term(model: LinearModel) -> tuple[Part, ...]:
    """The parts of a `StateSpace`, or those that stand for its bare matrices."""
    if model._recipe.parts:
        return model._recipe.parts
    given = {name: getattr(model, name) for name in PLAIN_FIELDS if name not in model.per_step}
    shapes = tuple((name, array.shape) for name, array in given.items() if array is not None)
    dy = model.observation_dim
    noise = Noise(channels=dy, form="full" if dy > 1 else "scalar")
    return Plain(states=model.state_dim, shapes=shapes), noise


def _shared(part: Part) -> set[str]:
    """The fields that a part depends on and to which every term of a sum adds."""
    return {"observation_offset", "observation_input"} & set(part.stencil())


def summed_parts(first: LinearModel, second: LinearModel, summed: LinearModel) -> tuple[Part, ...]:
    """The parts of the sum of two `StateSpace` models."""
    if not (first._recipe.parts or second._recipe.parts) or summed.correlated:
        return ()
    every = _as_term(first) + _as_term(second)
    taken = [field for p in every if not isinstance(p, Plain) for field in _shared(p)]
    if len(set(taken)) < len(taken):
        raise ValueError(
            "expected one constant and one fixed regression at most in a sum: the terms share "
            "their inputs, so the data could not tell two apart. Give one regression every input."
        )
    parts: list[Part] = []
    for one in (p for p in every if not isinstance(p, Noise)):
        # All terms add to one offset and one input matrix of y, so only one part may fit each.
        if isinstance(one, Plain):
            shapes = tuple(pair for pair in one.shapes if pair[0] not in taken)
            taken += _shared(one := dataclasses.replace(one, shapes=shapes))
        names = (one.name if k == 1 else f"{one.name}_{k}" for k in range(1, len(every) + 2))
        name = next(name for name in names if name not in [p.name for p in parts])
        parts.append(dataclasses.replace(one, name=name))
    noises = [p for p in every if isinstance(p, Noise)]
    # The data sees only the total of the white noises, so the sum keeps one, of the widest form.
    if "observation_cov" not in summed.per_step:
        parts.append(max(noises, key=lambda noise: Noise.forms.index(noise.form)))
    return tuple(parts)


def summed_left_out(
    first: LinearModel, second: LinearModel, parts: tuple[Part, ...]
) -> Iterator[tuple[int, str]]:
    """The values that either of two terms has left for `fit`, numbered by their sum's parts."""
    start = 0
    for term in (first, second):
        own = _as_term(term)
        for i, name in term._recipe.left_out:
            if not isinstance(own[i], Noise):
                yield start + i, name
            elif isinstance(noise := parts[-1], Noise):
                yield len(parts) - 1, noise.parameter
        start += sum(not isinstance(part, Noise) for part in own)


# --------------------------------------------------------------------------------------------------
# Linear Gaussian models: classical, pairwise and triplet.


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

    @keeps_digits
    def __init__(
        self,
        *,
        transition: Stepped,
        transition_cov: Stepped,
        observation: Stepped,
        observation_cov: Stepped,
        initial_mean: Numbers | None = None,
        initial_cov: Numbers | None = None,
        transition_offset: Stepped | None = None,
        observation_offset: Stepped | None = None,
        transition_input: Stepped | None = None,
        observation_input: Stepped | None = None,
        cross_cov: Stepped | None = None,
        diffuse: bool | Sequence[bool] | AnyArray | None = None,
        regressors: Sequence[Sequence[int]] = (),
        noise_gain: Stepped | None = None,
    ) -> None:
        reader = Reader(
            OBSERVATION_FIELDS,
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
        self._sparsity = Sparsity()
        self._recipe = Recipe()
        self._stored = None
        if self.cross_cov is not None:
            name = "cross_cov, with transition_cov and observation_cov"
            joint = eval_numpy(_joint, self.transition_cov, self.observation_cov, self.cross_cov)
            check_contents(name, joint, "covariance")
            if is_traced(joint):
                wrong = is_invalid(joint, "covariance").any()
                self.cross_cov = nan_where(self.cross_cov, "real", wrong)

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
        given = (self.transition_input, self.observation_input)
        zeros = self._zero_inputs(width)
        B, D = (zero if a is None else a for a, zero in zip(given, zeros, strict=True))
        return B, D

    def _equations(self) -> LinearLaw:
        step = self.system(None)
        B, D = self._input_matrices(self.input_dim)
        rows = side_by_side(step.F, step.f[:, None], B), side_by_side(step.H, step.h[:, None], D)
        return LinearLaw(jnp.concatenate(rows)[None], step.noise_cov()[None])

    def _own_noise(self) -> tuple[Array | None, Array]:
        G = self.noise_gain
        G = None if G is None else block_diagonal(G, jnp.eye(self.observation_dim, dtype=G.dtype))
        return G, self.joint_noise_cov()

    @keeps_digits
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
        if summed.diffuse and (repeated := repeated_states(parts, summed.diffuse)):
            # The data could never settle both, and rounding would at last pass for news of one.
            flags = tuple(flag and i not in repeated for i, flag in enumerate(summed.diffuse))
            summed = replace_unchecked(summed, diffuse=flags)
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

    return replace_unchecked(
        model,
        noise_gain=padded(model.noise_gain, 0, extra),
        transition_cov=padded(model.transition_cov, extra, extra),
        cross_cov=padded(model.cross_cov, extra, 0),
    )


@numpy_or_jit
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

    @keeps_digits
    def __init__(
        self,
        *,
        state_dim: int,
        transition: Stepped,
        noise_cov: Stepped,
        timing: str,
        initial_mean: Numbers | None = None,
        initial_cov: Numbers | None = None,
        offset: Stepped | None = None,
        input: Stepped | None = None,
        diffuse: bool | Sequence[bool] | AnyArray | None = None,
        regressors: Sequence[Sequence[int]] = (),
        noise_gain: Stepped | None = None,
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
