"""Gaussian approximations for nonlinear models. They differ only in how they take moments."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.augmented import Belief, Update, observe
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.hooks import GapMasks
from jaxtmm.methods.records import Datum
from jaxtmm.models.arguments import check_contents, numbers
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import GaussianModel, System, pairwise_system
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics import control
from jaxtmm.numerics.derivatives import forward_jacobian, jacobian
from jaxtmm.numerics.gaussian import cholesky
from jaxtmm.numerics.small import diagonal, matmul, matvec, outer, reciprocal, root, solve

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
    return control.cond(idle.all(), lambda: jnp.zeros(shape, point.dtype), measured)


class _Linearising(GaussianMethod[GaussianModel]):
    @abstractmethod
    def fit(self, law: GaussianMap, belief: Belief, model: GaussianModel, datum: Datum) -> Fit:
        """An affine Gaussian that stands for `law` where s follows `belief`."""

    @property
    def smoother(self) -> str:
        return "fraser_potter"

    def accepts(self, model: Model) -> bool:
        return isinstance(model, GaussianModel)

    def system(self, model: GaussianModel, belief: Belief, datum: Datum) -> System:
        u, timing = datum.input, model.timing
        if isinstance(model, StateSpace) and model.correlated:
            return model.system(u)
        if timing == "lagged":
            joint = self.fit(lambda s: model.transition_law(s, u), belief, model, datum)
            return pairwise_system(*joint, model.hidden_dim, timing)
        if timing == "synchronous":
            H, h, R = tangent(lambda s: model.observation_law(s, u), belief.mean)
        else:
            H, h, R = self.fit(lambda s: model.observation_law(s, u), belief, model, datum)
        filtered = observe(belief, H, h, R, datum.y, datum.observed)[0]
        return System(
            *self.fit(lambda s: model.transition_law(s, u), filtered, model, datum), H, h, R
        )


class Extended(_Linearising):
    """The extended Kalman filter: each function is linearised at the latest mean.

    With lagged timing one function gives both y_n and x_{n+1}, and is linearised at the
    predicted mean.
    """

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = _Linearising.__init__

    def fit(self, law: GaussianMap, belief: Belief, model: GaussianModel, datum: Datum) -> Fit:
        return tangent(law, belief.mean)


class Linearized(_Linearising):
    """The Kalman filter of the model linearised around a fixed path.

    Args:
        nominal: the hidden state (x, r) to linearise at: one point, of shape (d,), or a path
            from step 0 on, of shape (T, d). A forecast needs the path over its horizon too.
    """

    nominal: Float[Array, "*T d"]

    def __init__(self, nominal: Any) -> None:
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

    def fit(self, law: GaussianMap, belief: Belief, model: GaussianModel, datum: Datum) -> Fit:
        point = self.nominal.astype(belief.mean.dtype)
        if point.ndim == 2:
            point = jnp.take(point, datum.index, axis=0, mode="fill")
        return tangent(law, jnp.concatenate([point, belief.mean[len(point) :]]))


class Unscented(_Linearising):
    """The unscented Kalman filter: moments are taken on 2 n + 1 points around the mean.

    n is the number of directions in which the state is uncertain.

    Args:
        kappa: the centre has weight kappa / (n + kappa), and the other points lie
            sqrt(n + kappa) standard deviations from it. By default max(3 - n, 0). A negative
            value can give an indefinite covariance, which is reported as a failure.
    """

    kappa: Float[Array, ""] | None

    def __init__(self, kappa: Any = None) -> None:
        if kappa is not None:
            kappa = numbers("kappa", kappa)
            check_contents("kappa", kappa, "real")
            if kappa.ndim:
                raise ValueError(f"kappa: expected a scalar, got shape {kappa.shape}")
        self.kappa = None if kappa is None else jnp.asarray(kappa * 1.0)

    def configure(
        self, model: GaussianModel, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if self.kappa is not None and not isinstance(self.kappa, jax.core.Tracer):
            if float(self.kappa) <= -model.hidden_dim:
                raise ValueError(f"kappa: expected more than {-model.hidden_dim}, got {self.kappa}")
        return self

    def halves(self, model: GaussianModel, carry: PyTree, datum: Datum) -> Update:
        done = super().halves(model, carry, datum)
        if model.timing != "lagged" or done.diffuse is not None:
            return done
        # An observed y is certain. Rounding left in its variance would count as a direction.
        unknown = jnp.concatenate([jnp.ones(model.hidden_dim, bool), ~datum.observed])
        following = done.gains.following
        following = following._replace(cov=jnp.where(outer(unknown, unknown), following.cov, 0))
        return done._replace(gains=done.gains._replace(following=following))

    def fit(self, law: GaussianMap, belief: Belief, model: GaussianModel, datum: Datum) -> Fit:
        centre, factor = belief.mean, cholesky(belief.spread.cov)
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
