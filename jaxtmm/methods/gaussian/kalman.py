"""The forms of the Kalman filter that a user chooses among. `recursion.py` has its equations."""

import equinox as eqx
from jaxtyping import Array

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian import parallel_kalman
from jaxtmm.methods.gaussian.augmented import Belief
from jaxtmm.methods.gaussian.conditioned import Conditioned
from jaxtmm.methods.gaussian.independent import independent_gains, is_worthwhile
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.gaussian.recursion import Gains, Spread, gains
from jaxtmm.methods.gaussian.smoothing import Backward
from jaxtmm.methods.gaussian.square_root import square_root_gains
from jaxtmm.methods.gaussian.steady import SteadyState
from jaxtmm.methods.hooks import GapMasks, KnownEntries, OverTime
from jaxtmm.methods.records import Datum
from jaxtmm.models.arguments import flag, one_of
from jaxtmm.models.base import Model
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.gaussian import cholesky


class Kalman(GaussianMethod[LinearModel]):
    """Exact inference in `StateSpace`, `Pairwise` and `Triplet`, and their default.

    It also serves `ConditionallyLinear`, and `Switching` when the jumps are known.

    Args:
        square_root: carry a square root of the covariance, which keeps about twice the digits of
            its small eigenvalues. For float32 and ill-conditioned problems.
        parallel: use associative scans, of depth log T and work T log T. For one long series on
            a GPU.
        smoother: "fraser_potter", whose recursion inverts no state covariance, or "rts". At a
            step where the chosen form would lose its digits, the other stands in.
        diagonal_noise: promise that a `StateSpace` has a diagonal `observation_cov`, so that a
            step takes time linear in the channels. A call finds that out by itself unless the
            model is traced, by your own `jit` or `grad` for instance. The gradient with respect to
            the other entries is then zero, and if one of them is not zero the series fails.
    """

    square_root: bool = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)
    smoother: str = eqx.field(static=True)
    diagonal_noise: bool = eqx.field(static=True)

    def __init__(
        self,
        square_root: bool = False,
        parallel: bool = False,
        smoother: str = "fraser_potter",
        diagonal_noise: bool = False,
    ) -> None:
        self.square_root = flag("square_root", square_root)
        self.parallel = flag("parallel", parallel)
        self.smoother = one_of("smoother", smoother, "fraser_potter", "rts")
        self.diagonal_noise = flag("diagonal_noise", diagonal_noise)
        if square_root and (parallel or diagonal_noise):
            other = "parallel" if parallel else "diagonal_noise"
            raise ValueError(f"Kalman: square_root and {other} cannot be combined; choose one")

    @property
    def associative(self) -> bool:
        return self.parallel

    @property
    def covariances_ignore_data(self) -> bool:
        return True

    def accepts(self, model: Model) -> bool:
        return isinstance(model, LinearModel | ConditionallyLinear)

    def configure(
        self, model: LinearModel | ConditionallyLinear, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        method = Kalman(smoother=self.smoother) if "state" in given else self
        if isinstance(model, ConditionallyLinear):
            return Conditioned(method).configure(model, patterns, given)
        if self.diagonal_noise and (not isinstance(model, StateSpace) or model.correlated):
            raise ValueError("method: diagonal_noise expected a StateSpace without cross_cov")
        return method

    def _specialised(self, model: LinearModel, entries: KnownEntries) -> AbstractMethod:
        plain = type(self) is Kalman and not self.square_root
        if plain and isinstance(model, StateSpace) and is_worthwhile(model, entries):
            return Kalman(False, self.parallel, self.smoother, diagonal_noise=True)
        return self

    def gains_without_gaps(self, model: LinearModel, shared: bool) -> bool:
        return shared

    def without_derivatives(self, model: LinearModel) -> AbstractMethod | None:
        moving = [name for name in model.per_step if not name.endswith(("offset", "input"))]
        return None if moving or model.regressors or self.parallel else SteadyState(self)

    def system(self, model: LinearModel, belief: Belief, datum: Datum) -> System:
        return model.system(datum.input)

    def gains(self, spread: Spread, system: System, observed: Array) -> Gains:
        form = independent_gains if self.diagonal_noise else gains
        return (square_root_gains if self.square_root else form)(spread, system, observed)

    def init(self, model: LinearModel, datum: Datum) -> Belief:
        belief = super().init(model, datum)
        if not self.square_root:
            return belief
        return belief._replace(spread=Spread(belief.spread.cov, cholesky(belief.spread.cov)))

    def carries(
        self, model: LinearModel, carry: Belief, over_time: OverTime
    ) -> tuple[Belief, Array]:
        return parallel_kalman.forward_carries(self, carry, over_time)

    def backward_carries(
        self, model: LinearModel, back: Backward, carries: Belief, over_time: OverTime
    ) -> Backward:
        return parallel_kalman.backward_carries(self, back, carries, over_time)
