"""The one linear recursion on (x, r, y) that pairwise and triplet models share."""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxtmm.models.arguments import (
    Kind,
    Reader,
    one_of,
    whole_number,
)
from jaxtmm.models.gaussian import (
    System,
    driven,
    pairwise_system,
    unused_columns,
)
from jaxtmm.models.linear_arguments import read_diffuse, read_gain, read_regressors, read_start
from jaxtmm.models.parts import Recipe
from jaxtmm.models.recipe import WithParts
from jaxtmm.models.regressions import LinearLaw, side_by_side
from jaxtmm.models.sparsity import Sparsity
from jaxtmm.numerics.placement import to_host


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

    def __init__(
        self,
        *,
        state_dim: int,
        auxiliary_dim: int,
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
        hidden, size = state_dim + auxiliary_dim, reader.size("transition", 0, ("dz", "dz"))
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
        self._sparsity, self._recipe, self._stored = Sparsity(), Recipe(), None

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
        offset, cov = driven(self.offset, self.input, u), self.gained(self.noise_cov)
        F = self.loaded(self.transition, self.hidden_dim, u)
        return pairwise_system(F, offset, cov, self.hidden_dim, self.timing)

    def _input_matrices(self, width: int) -> tuple[Array, Array]:
        B, D = self._zero_inputs(width)
        B = B if self.input is None else self.input
        return B, B[self.hidden_dim :] if self.timing == "lagged" else D

    def _equations(self) -> LinearLaw:
        step, B = self.system(None), self._input_matrices(self.input_dim)[0]
        return LinearLaw(side_by_side(step.F, step.f[:, None], B)[None], step.Q[None])

    def _own_noise(self) -> tuple[Array | None, Array]:
        return self.noise_gain, self.noise_cov
