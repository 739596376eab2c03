"""The ensemble Kalman filter, in which N members stand in for the covariance of the state.

It is the Kalman recursion on the members' own moments, taken one channel at a time. Let a be the
members' values of a channel less their mean, e the channel's innovation, and r its noise variance:

    V = a·a / (N - 1) + r          K = Cov(s, a) / V
    member i moves by K (e - c a_i),     with c = 1 / (1 + sqrt(r / V))

The mean then moves by K e, and the covariance falls by K V Kᵀ, just as in the Kalman filter. No
noise is drawn for y. Each member then goes through the model's transition, with noise of its own.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtmm.methods.base import AbstractMethod, Datum, Fields, GapMasks, Step, subkey
from jaxtmm.models.arguments import positive_number, whole_number
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import GaussianModel
from jaxtmm.numerics.angles import together, turns
from jaxtmm.numerics.gaussian import Channels, coloured, whiten
from jaxtmm.numerics.linalg import matmul, matvec, outer, reciprocal, root, roundoff, variances_of
from jaxtmm.runtime import sharding
from jaxtmm.runtime.keys import normal
from jaxtmm.runtime.types import Numeric

Members = Float[Array, "N d"]


def _moments(prefix: str, members: Members, noise: Array | None = None) -> Fields:
    """Their mean and variances, and their covariance if they are enough to give it full rank."""
    count, size = members.shape
    mean = members.mean(0)
    spread = members - mean[None]
    variance = (spread * spread).sum(0) / (count - 1)
    fields = {"mean": mean, "variance": variance + (0 if noise is None else variances_of(noise))}
    if size < count:
        extra = 0 if noise is None else jnp.diag(noise) if noise.ndim == 1 else noise
        fields["cov"] = matmul(spread.T, spread) / (count - 1) + extra
    return {prefix + name: value for name, value in fields.items()}


def _hidden_fields(model: GaussianModel, members: Members) -> Fields:
    prefixes = {"states": "", "auxiliary": "auxiliary_"}
    parts = (_moments(prefixes[name], part) for name, part in model.split(members).items())
    return {name: value for part in parts for name, value in part.items()}


def _conditioned(
    members: Members, ys: Float[Array, "N y"], R: Array, y: Array, observed: Bool[Array, " y"]
) -> tuple[Members, Float[Array, ""], Float[Array, " y"]]:
    """The members given y, its log-density, and its standardised innovations.

    `ys` holds each member's y without the noise, whose covariance or variances are R.
    """
    count = len(ys)
    centre = members.mean(0)
    size = jnp.abs(y) + jnp.abs(ys.mean(0))
    y = jnp.where(observed, y - ys.mean(0), 0)
    ys = ys - ys.mean(0, keepdims=True)
    if R.ndim == 2:
        apart = whiten(R, observed)
        y = apart.successive(y)
        ys = apart.successive(ys)
        size = apart.bound(size)
        R = reciprocal(apart.precision, apart.precision != 0)
    tolerance = roundoff(ys) * ((ys * ys).sum(0) / (count - 1) + R)
    # Each update mixes the members linearly. If they have more entries than there are members, it
    # is cheaper to build up that mixture, which is N by N, and to apply it once at the end.
    table = jnp.concatenate([ys, members - centre[None]], axis=1)
    mixes = table.shape[1] > count

    def take(moved: Array, channel: tuple) -> tuple[Array, tuple]:
        i, column, value, r, seen, least = channel
        values = matvec(moved, column) if mixes else lax.dynamic_index_in_dim(moved, i, 1, False)
        a, e = values - values.mean(), value - values.mean()
        V = (a * a).sum() / (count - 1) + r
        used = seen & ~(V <= least)
        precision = reciprocal(V, used)
        K = matvec(moved.T, a) * precision / (count - 1)
        return moved + outer(e - a / (1 + root(r * precision)), K), (e, V, used)

    channels = jnp.arange(len(y), dtype=jnp.int32), ys.T, y, R, observed, tolerance
    start = jnp.eye(count, dtype=ys.dtype) if mixes else table
    moved, (errors, variances, used) = sharding.scan(take, start, channels)
    moved = matmul(moved, table[:, len(y) :]) if mixes else moved[:, len(y) :]
    law = Channels.of(variances, used, observed, tolerance)
    return centre[None] + moved, law.log_density(errors, size), law.standardise(errors)


class Ensemble(AbstractMethod[GaussianModel]):
    """The ensemble Kalman filter, for states too large for a covariance. It needs `key=`.

    Results have each entry's `variance`. They have a `cov` only if there are more members than
    entries, since it would otherwise be singular and larger than the ensemble itself.

    Args:
        num_members: N. On a linear model the filter tends to `Kalman` as N grows.
        inflation: the factor by which the members are spread out before each update. A little over
            1 makes up for the variance that a small ensemble loses to chance correlations.
    """

    num_members: int = eqx.field(static=True)
    inflation: Float[Array, ""]

    def __init__(self, num_members: int, inflation: Numeric = 1.0) -> None:
        self.num_members = whole_number("num_members", num_members, 2)
        self.inflation = positive_number("inflation", inflation)

    @property
    def needs_key(self) -> bool:
        return True

    @property
    def _num_draws(self) -> int:
        return self.num_members

    @property
    def _noisy(self) -> bool:
        return False

    def accepts(self, model: Model) -> bool:
        return isinstance(model, GaussianModel)

    def configure(
        self, model: GaussianModel, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if "state" in given:
            raise ValueError("states: Ensemble cannot condition on known states")
        return self

    def _normals(self, key: PRNGKeyArray, like: Array) -> Members:
        """Draws whose mean is zero, so that they add to the spread and leave the mean alone."""
        normals = normal(key, (self.num_members, like.shape[-1]), like.dtype)
        return normals - normals.mean(0, keepdims=True)

    def init(self, model: GaussianModel, datum: Datum) -> Members:
        mean, cov = model._compact_law("start")
        return mean[None] + coloured(self._normals(subkey(datum, 0), mean), cov)

    def _outputs(self, model: GaussianModel, members: Members, datum: Datum) -> tuple[Any, ...]:
        """Each member's y_n, the noise that is still to be added to it, and any s_{n+1} drawn."""
        if model.correlated:
            # The two noises are one draw, so y_n is taken with its noise and s_{n+1} moves with it.
            keys = jax.random.split(subkey(datum, 1), self.num_members)
            following, drawn = jax.vmap(lambda k, s: model.draw_step(k, s, datum.input))(
                keys, members
            )
            return drawn["observations"], jnp.zeros_like(datum.y), following
        ys = jax.vmap(lambda s: model._compact_law("observation_law", s, datum.input)[0])(members)
        return ys, model._compact_law("observation_law", members.mean(0), datum.input)[1], None

    def _moved(self, model: GaussianModel, members: Members, datum: Datum) -> Members:
        def one(s: Array, normals: Array) -> Array:
            mean, cov = model._compact_law("transition_law", s, datum.input)
            return mean + coloured(normals, cov)

        return jax.vmap(one)(members, self._normals(subkey(datum, 1), members))

    def taken(
        self, model: GaussianModel, members: Members, datum: Datum, earlier: Members | None = None
    ) -> tuple[Step, Fields, Members]:
        """A step, the moments that it predicted for y_n, and the members of s_n given y_n.

        Any `earlier` entries of each member are updated too, and follow s_n in that last result.
        """
        centre = members.mean(0, keepdims=True)
        d = model.hidden_dim
        factor = jnp.where(datum.observed.any(), self.inflation.astype(centre.dtype), 1)
        members = members + (factor - 1) * (members - centre)
        ys, R, following = self._outputs(model, members, datum)
        if angles := model._angles:
            ys = together(ys, angles)
            ys += turns(ys.mean(0), datum.y, angles, datum.observed)[None]
        # A pairwise model holds y in its state, which must turn with it.
        if model.timing == "synchronous":
            members = members.at[:, d:].set(ys)
        elif model.timing == "lagged":
            following = following.at[:, d:].set(ys)
        parts = [part for part in (following, members, earlier) if part is not None]
        table, density, white = _conditioned(jnp.hstack(parts), ys, R, datum.y, datum.observed)
        if following is not None:
            following, table = jnp.split(table, [following.shape[1]], axis=1)
        filtered = table[:, : members.shape[1]]
        of_y = _moments("observation_", ys, R)
        fields = _hidden_fields(model, filtered) | {
            name.replace("observation", "innovation"): value for name, value in of_y.items()
        }
        fields["predicted_observation"] = expected = fields.pop("innovation_mean")
        fields["innovation"] = jnp.where(datum.observed, datum.y - expected, jnp.nan)
        fields["standardised_innovation"] = white
        following = self._moved(model, filtered, datum) if following is None else following
        return Step(following, density, fields, jnp.isfinite(filtered).all()), of_y, table

    def step(self, model: GaussianModel, carry: Members, datum: Datum) -> Step:
        return self.taken(model, carry, datum)[0]

    def predict(self, model: GaussianModel, carry: Members, datum: Datum) -> Step:
        step, of_y, members = self.taken(model, carry, datum)
        return step._replace(estimate=_hidden_fields(model, members) | of_y)

    def _drawn(self, model: GaussianModel, carry: Members, datum: Datum) -> PyTree:
        return carry[jax.random.randint(subkey(datum, 0), (), 0, self.num_members)]

    def backward_init(self, model: GaussianModel, carry: Members, datum: Datum) -> PyTree:
        raise TypeError("method: Ensemble smooths only with a lag, as in smooth(..., lag=10)")

    def _fixed_lag_filter(self, lag: int) -> AbstractMethod:
        return _WithPast(self, lag)


class _WithPast(AbstractMethod[GaussianModel]):
    """The ensemble smoother: each member keeps its latest states, and every update moves them."""

    base: Ensemble
    lag: int = eqx.field(static=True)

    @property
    def _num_draws(self) -> int:
        return self.base._num_draws

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def init(self, model: GaussianModel, datum: Datum) -> tuple[Members, Array]:
        members = self.base.init(model, datum)
        return members, jnp.tile(jnp.zeros_like(members), (1, self.lag + 1))

    def step(self, model: GaussianModel, carry: tuple[Members, Array], datum: Datum) -> Step:
        members, past = carry
        size = carry[0].shape[1]
        step, _, past = self.base.taken(model, members, datum, past[:, :-size])
        estimate = _hidden_fields(model, past[:, -size:])
        return step._replace(carry=(step.carry, past), estimate=estimate)

    def _recent(self, model: GaussianModel, carry: tuple[Members, Array], datum: Datum) -> Fields:
        past = carry[1].reshape(self.base.num_members, self.lag + 1, -1)
        return jax.vmap(lambda members: _hidden_fields(model, members), 1)(past)
