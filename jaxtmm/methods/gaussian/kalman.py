"""The Kalman filter for classical, pairwise and triplet linear models."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from jaxtmm.methods.base import AbstractMethod, Datum
from jaxtmm.methods.gaussian import parallel_kalman
from jaxtmm.methods.gaussian.conditioning import Belief, Gains, Spread, gains
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.gaussian.square_root import square_root_gains
from jaxtmm.methods.gaussian.steady import SteadyState
from jaxtmm.models.arguments import flag, one_of
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.numerics.gaussian import cholesky


class Kalman(GaussianMethod):
    """Exact inference in `StateSpace`, `Pairwise` and `Triplet`, and their default.

    It also serves `Switching` when the jumps are known.

    Args:
        square_root: carry a square root of the covariance, which keeps about twice the digits of
            its small eigenvalues. For float32 and ill-conditioned problems.
        parallel: use associative scans, of depth log T and work T log T. For one long series on
            a GPU.
        smoother: "fraser_potter", whose recursion inverts no state covariance, or "rts". At a
            step where the chosen form would lose its digits, the other stands in.
    """

    square_root: bool = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)
    smoother: str = eqx.field(static=True)

    def __init__(
        self, square_root: bool = False, parallel: bool = False, smoother: str = "fraser_potter"
    ) -> None:
        self.square_root = flag("square_root", square_root)
        self.parallel = flag("parallel", parallel)
        self.smoother = one_of("smoother", smoother, "fraser_potter", "rts")
        if square_root and parallel:
            raise ValueError("Kalman: square_root and parallel cannot be combined; choose one")

    @property
    def associative(self) -> bool:
        return self.parallel

    @property
    def covariances_ignore_data(self) -> bool:
        return True

    def accepts(self, model: Any) -> bool:
        return isinstance(model, LinearModel)

    def configure(self, model: Any, patterns: Any, given: frozenset[str]) -> AbstractMethod:
        option = "parallel" if self.parallel else "square_root" if self.square_root else None
        if option and model.diffuse is not None:
            raise ValueError(
                f"method: Kalman({option}=True) needs a finite initial_cov; "
                "for a diffuse start use Kalman()"
            )
        return Kalman(smoother=self.smoother) if "state" in given else self

    def gains_without_gaps(self, model: Any, shared: bool) -> bool:
        return shared

    def without_derivatives(self, model: Any) -> AbstractMethod | None:
        moving = [name for name in model.per_step if not name.endswith(("offset", "input"))]
        return None if moving or self.parallel else SteadyState(self)

    def system(self, model: Any, belief: Belief, datum: Datum) -> System:
        return model.system(datum.input)

    def gains(self, spread: Spread, system: System, observed: Array) -> Gains:
        return (square_root_gains if self.square_root else gains)(spread, system, observed)

    def init(self, model: Any, datum: Datum) -> Belief:
        mean, spread = super().init(model, datum)
        return Belief(
            mean, spread._replace(root=cholesky(spread.cov)) if self.square_root else spread
        )

    def carries(self, model: Any, carry: Any, over_time: Any) -> Any:
        return parallel_kalman.forward_carries(self, carry, over_time)

    def backward_carries(self, model: Any, back: Any, carries: Any, over_time: Any) -> Any:
        return parallel_kalman.backward_carries(self, back, carries, over_time)
