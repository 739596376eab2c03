"""Gaussian approximations for nonlinear models. They differ only in how they take moments."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtmm.methods.base import (
    LINEARISATION,
    AbstractMethod,
    Datum,
    Fields,
    GapMasks,
    Keep,
    Passes,
    PassName,
)
from jaxtmm.methods.kalman.base import GaussianMethod, Linearisation, SmoothedStep, iterate_smoother
from jaxtmm.methods.kalman.diffuse import GaussianState, Update, observe
from jaxtmm.methods.kalman.recursion import Covariance
from jaxtmm.models.arguments import numbers, whole_number
from jaxtmm.models.base import Model
from jaxtmm.models.constraints import check_contents
from jaxtmm.models.gaussian import GaussianModel, LinearModel, System, pairwise_system
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.angles import Angles, facing, turns
from jaxtmm.numerics.gaussian import cholesky
from jaxtmm.numerics.linalg import diagonal, fold, matmul, matvec, outer, reciprocal, root, solve
from jaxtmm.runtime import sharding
from jaxtmm.runtime.autodiff import forward_jacobian, jacobian
from jaxtmm.runtime.types import Numbers, Numeric

# From s to the mean and covariance of a Gaussian that depends on it.
GaussianMap = Callable[[Array], tuple[Array, Array]]
# A, b and C, such that the Gaussian is about N(A s + b, C).
Fit = tuple[Float[Array, "m s"], Float[Array, " m"], Float[Array, "m m"]]


def tangent(law: GaussianMap, point: Float[Array, " s"]) -> Fit:
    """The first-order expansion of the mean, and the covariance, at one point."""
    slope = jacobian(lambda s: law(s)[0], point)
    mean, cov = law(point)
    return slope, mean - matvec(slope, point), cov


def _at_points(law: GaussianMap, points: Float[Array, "k s"]) -> tuple[Array, Array]:
    """The law at each point: one at a time if it calls back to code that has no rule for `vmap`."""
    try:
        return jax.vmap(law)(points)
    except NotImplementedError:
        return jax.lax.map(law, points)


def _slope_if_any(law: GaussianMap, point: Float[Array, " s"], idle: Array) -> Float[Array, "m s"]:
    """The slope of the mean, with zeros where it has none. Its `idle` columns are never read."""
    slope = forward_jacobian(lambda s: law(s)[0], point)
    if slope is None:
        slope = _secant(law, jax.lax.stop_gradient(point), idle)
    return jnp.where(jnp.isfinite(slope), slope, 0)


def _secant(law: GaussianMap, point: Float[Array, " s"], idle: Array) -> Float[Array, "m s"]:
    lengths = float(jnp.finfo(point.dtype).eps) ** (1 / 3) * jnp.where(point == 0, 1, abs(point))
    moves = jnp.diag(jnp.where(idle, 0, lengths))

    def measured() -> Array:
        ahead, behind = jnp.split(_at_points(law, point[None] + jnp.vstack([moves, -moves]))[0], 2)
        return ((ahead - behind) / (2 * lengths[:, None])).T

    shape = jax.eval_shape(measured).shape
    return sharding.cond(idle.all(), lambda: jnp.zeros(shape, point.dtype), measured)


def _unbroken(law: GaussianMap, point: Float[Array, " s"], angles: Angles) -> GaussianMap:
    """The same law, with no jump of a whole turn in its angles near a point."""
    if not angles:
        return law
    centre = law(point)[0]

    def near(s: Array) -> tuple[Array, Array]:
        mean, cov = law(s)
        return facing(mean, centre, angles), cov

    return near


class Linearising(GaussianMethod[GaussianModel]):
    """The base of the methods that replace each of a model's functions by an affine one."""

    smoother: ClassVar[str] = "fraser_potter"

    @abstractmethod
    def fit(
        self, law: GaussianMap, state: GaussianState, model: GaussianModel, datum: Datum
    ) -> Fit:
        """An affine Gaussian that stands for `law` where s follows `state`."""

    @property
    def _count(self) -> int:
        """The number of times that it linearises each observation."""
        return 1

    def accepts(self, model: Model) -> bool:
        return isinstance(model, GaussianModel)

    def _of_y(
        self, model: GaussianModel, state: GaussianState, around: GaussianState, datum: Datum
    ) -> Fit:
        """The fit of the function that gives y_n, which with lagged timing gives s_{n+1} too.

        Whole turns are added to its angles, so that each innovation is the shorter way round.
        """
        u = datum.input
        first = model.hidden_dim * (model.timing == "lagged")
        law = partial(model.transition_law if first else model.observation_law, u=u)
        if model.timing == "synchronous":
            A, b, C = tangent(law, around.mean)
        else:
            angles = model._angles_of_state if first else model._angles
            A, b, C = self.fit(_unbroken(law, around.mean, angles), around, model, datum)
        if model._angles:
            expected = (matvec(A, around.mean) + b)[first:]
            b += jnp.pad(turns(expected, datum.y, model._angles, datum.observed), (first, 0))
        return A, b, C

    def observation(self, model: GaussianModel, state: GaussianState, datum: Datum) -> Fit:
        return _tail(self._of_y(model, state, state, datum), len(datum.y))

    def measured(
        self, model: GaussianModel, state: GaussianState, datum: Datum
    ) -> tuple[Fit, GaussianState]:
        """`_of_y` at its last iteration, and the law under which to linearise the transition."""
        linearisation = Linearisation.of(datum)
        if linearisation.mean is not None and linearisation.cov is not None:
            around = GaussianState(
                facing(linearisation.mean, state.mean, model._angles_of_state),
                Covariance(linearisation.cov),
            )
            return self._of_y(model, state, around, datum), around

        def again(_: object, last: tuple) -> tuple[Fit, GaussianState]:
            found = self._of_y(model, state, last[1], datum)
            H, h, R = _tail(found, len(datum.y))
            R = R if linearisation.weight is None else R / linearisation.weight
            filtered = observe(state, H, h, R, datum.y, datum.observed)[0]
            return found, filtered

        return fold(self._count - 1, again, again(0, (None, state)))

    def system(self, model: GaussianModel, state: GaussianState, datum: Datum) -> System:
        if isinstance(model, StateSpace) and model.correlated:
            return model.system(datum.input)
        of_y, around = self.measured(model, state, datum)
        if model.timing == "lagged":
            return pairwise_system(*of_y, model.hidden_dim, model.timing)

        def transition(s: Array) -> tuple[Array, Array]:
            if model._angles_of_state:  # the function is given y on the turn where it was seen
                s += jnp.pad(of_y[1], (model.hidden_dim, 0))
            return model.transition_law(s, datum.input)

        law = _unbroken(transition, around.mean, model._angles_of_state)
        return System(*self.fit(law, around, model, datum), *of_y)

    def _repeats(self, model: GaussianModel) -> tuple[PassName, ...]:
        return ("smooth",) if self._count > 1 and not isinstance(model, LinearModel) else ()

    def reconsidered(self, model: GaussianModel, datum: Datum, seen: SmoothedStep) -> Fields:
        if not self._repeats(model):
            return {}
        linearisation = seen.point(Linearisation.of(datum), model.hidden_dim)
        return {LINEARISATION: linearisation, "change": linearisation.change}

    def settled(
        self, model: GaussianModel, passes: Passes, keep: Keep
    ) -> tuple[Fields, Linearisation]:
        return iterate_smoother(self, model, passes, keep, self._count - 1)


def _tail(fit: Fit, size: int) -> Fit:
    """The fit of the last entries alone."""
    A, b, C = fit
    return A[-size:], b[-size:], C[-size:, -size:]


class Extended(Linearising):
    """The extended Kalman filter: each function is linearised at the latest mean.

    With lagged timing one function gives both y_n and x_{n+1}, and is linearised at the
    predicted mean.

    Args:
        iterations: how often to linearise. The filter repeats each update at its own result. The
            smoother repeats its whole pass along its last path, which tends to the most probable.
    """

    iterations: int = eqx.field(static=True, default=1, kw_only=True)

    def __check_init__(self) -> None:
        whole_number("iterations", self.iterations, 1)

    @property
    def _count(self) -> int:
        return self.iterations

    def fit(
        self, law: GaussianMap, state: GaussianState, model: GaussianModel, datum: Datum
    ) -> Fit:
        return tangent(law, state.mean)


class Linearized(Linearising):
    """The Kalman filter of the model linearised around a fixed path.

    Args:
        nominal: the hidden state (x, r) to linearise at: one point, of shape (d,), or a path
            from step 0 on, of shape (T, d). A forecast needs the path over its horizon too.
    """

    nominal: Float[Array, "*T d"]

    def __init__(self, nominal: Numbers) -> None:
        array = numbers("nominal", nominal)
        check_contents("nominal", array, "real")
        self.nominal = jnp.atleast_1d(jnp.asarray(array) * 1.0)

    @property
    def max_steps(self) -> int | None:
        return len(self.nominal) if self.nominal.ndim == 2 else None

    def configure(
        self, model: GaussianModel, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        d = model.hidden_dim
        if self.nominal.ndim > 2 or self.nominal.shape[-1] != d:
            raise ValueError(
                f"nominal: expected shape ({d},) or (T, {d}), got {self.nominal.shape}"
            )
        return self

    def fit(
        self, law: GaussianMap, state: GaussianState, model: GaussianModel, datum: Datum
    ) -> Fit:
        point = self.nominal.astype(state.mean.dtype)
        if point.ndim == 2:
            point = jnp.take(point, datum.index, axis=0, mode="fill")
        return tangent(law, jnp.concatenate([point, state.mean[len(point) :]]))


class Unscented(Linearising):
    """The unscented Kalman filter: moments are taken on 2 n + 1 points around the mean.

    n is the number of directions in which the state is uncertain.

    Args:
        kappa: the centre has weight kappa / (n + kappa), and the other points lie
            sqrt(n + kappa) standard deviations from it. By default max(3 - n, 0). A negative
            value can give an indefinite covariance, which is reported as a failure.
        iterations: as for `Extended`. Each time, the points are spread by the latest posterior.
    """

    kappa: Float[Array, ""] | None
    iterations: int = eqx.field(static=True, default=1, kw_only=True)

    def __init__(self, kappa: Numeric | None = None, *, iterations: int = 1) -> None:
        self.iterations = whole_number("iterations", iterations, 1)
        if kappa is not None:
            kappa = numbers("kappa", kappa)
            check_contents("kappa", kappa, "real")
            if kappa.ndim:
                raise ValueError(f"kappa: expected a scalar, got shape {kappa.shape}")
        self.kappa = None if kappa is None else jnp.asarray(kappa * 1.0)

    @property
    def _count(self) -> int:
        return self.iterations

    def configure(
        self, model: GaussianModel, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if self.kappa is not None and not isinstance(self.kappa, jax.core.Tracer):
            if float(self.kappa) <= -model.hidden_dim:
                raise ValueError(f"kappa: expected more than {-model.hidden_dim}, got {self.kappa}")
        return self

    def corrected(self, model: GaussianModel, state: GaussianState, datum: Datum) -> Update:
        done = super().corrected(model, state, datum)
        if model.timing != "lagged" or done.diffuse is not None:
            return done
        # An observed y is certain. Rounding left in its variance would count as a direction.
        unknown = jnp.concatenate([jnp.ones(model.hidden_dim, bool), ~datum.observed])
        following = done.gains.following
        following = following._replace(cov=jnp.where(outer(unknown, unknown), following.cov, 0))
        return done._replace(gains=done.gains._replace(following=following))

    def fit(
        self, law: GaussianMap, state: GaussianState, model: GaussianModel, datum: Datum
    ) -> Fit:
        centre = state.mean
        factor = cholesky(state.spread.cov)
        spread = diagonal(factor) > 0
        n = spread.sum().astype(centre.dtype)
        kappa = jnp.maximum(3 - n, 0) if self.kappa is None else self.kappa.astype(n.dtype)
        radius = root(n + kappa)
        side = jnp.where(spread, reciprocal(2 * (n + kappa), n + kappa != 0), 0)
        weights = jnp.concatenate([1 - 2 * side.sum(keepdims=True), side, side])
        offsets = radius * jnp.concatenate([jnp.zeros_like(factor[:1]), factor.T, -factor.T])
        means, covs = _at_points(law, centre[None] + offsets)
        mean = means[0] + matvec((means - means[:1]).T, weights)
        # Where the state is certain the points say nothing, and the derivative stands in. Only a
        # diffuse start, and the gradient with respect to a variance of zero, depend on it.
        ahead, behind = jnp.split(means[1:], 2)
        rises = (ahead - behind) * reciprocal(2 * radius, radius > 0)
        rises = jnp.where(spread[:, None], rises, _slope_if_any(law, centre, spread).T)
        eye = jnp.eye(len(centre), dtype=centre.dtype)
        slope = solve(jnp.where(spread[:, None], factor.T, eye), rises).T
        residuals = means - mean[None] - matmul(offsets, slope.T)
        cov = (weights[:, None, None] * (covs + outer(residuals, residuals))).sum(0)
        return slope, mean - matvec(slope, centre), cov
