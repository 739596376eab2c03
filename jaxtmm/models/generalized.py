"""Counts whose link follows a linear model."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import (
    COUNT_FIELDS,
    Reader,
    Stepped,
    holds_nan,
    in_type,
    one_of,
    require_counts,
)
from jaxtmm.models.base import PREDICTIVE, Model, dtype_of
from jaxtmm.models.component import arguments_of, declared_fields, replace_unchecked
from jaxtmm.models.constraints import Kind
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.names import NO_NAMES, keeps_names, with_names
from jaxtmm.models.parts import Noise, average, differences
from jaxtmm.models.recipe import parts_of, with_parts
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.linalg import diagonal, matmul, matvec, outer, reciprocal, root
from jaxtmm.numerics.special import draw_counts, log_mass
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_readable, namespace
from jaxtmm.runtime.types import Numbers

# --------------------------------------------------------------------------------------------------
# The laws of a count given its link η, channel by channel.

Vector = Float[Array, " dy"]
Moments = tuple[Vector, Float[Array, "dy dy"]]

# Standard normal points and weights, close enough for a logistic curve of a link whose sd is 10.
_POINTS = np.linspace(-8, 8, 161)
_WEIGHTS = np.exp(-(_POINTS**2) / 2) / np.exp(-(_POINTS**2) / 2).sum()
_ORDERS = 12


def _binomial(successes: Array, failures: Array, p: Array, q: Array) -> Array:
    """Two Poisson counts given their total are binomial. This form keeps its digits as they do."""
    n = successes + failures
    return log_mass(successes, n * p) + log_mass(failures, n * q) - log_mass(n, n)


def _lognormal(exposure: Vector, mean: Vector, cov: Array) -> Moments:
    """The moments of the rates, where the link is Gaussian."""
    rate = exposure * jnp.exp(mean + diagonal(cov) / 2)
    return rate, outer(rate, rate) * jnp.expm1(cov)


class PoissonFamily(NamedTuple):
    """Counts with the mean `exposure` exp(η).

    In each family, `slopes` gives the first derivative of the log-mass in η and minus the second.
    `rough` is a finite link that about explains a count. `given` has the moments of y where η is
    known, and `moments` has them where it is Gaussian.
    """

    exposure: Vector

    def log_mass(self, y: Vector, link: Vector) -> Vector:
        return log_mass(y, self.exposure * jnp.exp(link))

    def slopes(self, y: Vector, link: Vector) -> tuple[Vector, Vector]:
        rate = self.exposure * jnp.exp(link)
        return y - rate, rate

    def rough(self, y: Vector) -> Vector:
        return jnp.log((y + 0.5) / jnp.where(self.exposure > 0, self.exposure, 1))

    def given(self, link: Vector) -> Moments:
        return self.moments(link, jnp.zeros_like(outer(link, link)))

    def moments(self, mean: Vector, cov: Array) -> Moments:
        rate, spread = _lognormal(self.exposure, mean, cov)
        return rate, spread + jnp.diag(rate)

    def draw(self, key: PRNGKeyArray, link: Vector) -> Vector:
        return draw_counts(key, self.exposure * jnp.exp(link))


class NegativeBinomialFamily(NamedTuple):
    """Counts with the mean μ = `exposure` exp(η), and the variance μ + μ² / `dispersion`."""

    exposure: Vector
    dispersion: Vector

    def _shares(self, link: Vector) -> tuple[Vector, Vector]:
        mean = self.exposure * jnp.exp(link)
        return self.dispersion / (self.dispersion + mean), mean / (self.dispersion + mean)

    def log_mass(self, y: Vector, link: Vector) -> Vector:
        r = self.dispersion
        return _binomial(r, y, *self._shares(link)) - jnp.log1p(y / r)

    def slopes(self, y: Vector, link: Vector) -> tuple[Vector, Vector]:
        p, q = self._shares(link)
        r = self.dispersion
        return y * p - r * q, (y + r) * p * q

    def rough(self, y: Vector) -> Vector:
        return PoissonFamily(self.exposure).rough(y)

    def given(self, link: Vector) -> Moments:
        return self.moments(link, jnp.zeros_like(outer(link, link)))

    def moments(self, mean: Vector, cov: Array) -> Moments:
        rate, spread = _lognormal(self.exposure, mean, cov)
        return rate, spread + jnp.diag(rate + (rate * rate + diagonal(spread)) / self.dispersion)

    def draw(self, key: PRNGKeyArray, link: Vector) -> Vector:
        first, second = jax.random.split(key)
        r = self.dispersion
        factor = jax.random.gamma(first, r, dtype=r.dtype) / r
        return PoissonFamily(factor * self.exposure).draw(second, link)


class BinomialFamily(NamedTuple):
    """Successes among `trials`, each of the probability 1 / (1 + exp(-η))."""

    trials: Vector

    def log_mass(self, y: Vector, link: Vector) -> Vector:
        return _binomial(y, self.trials - y, jax.nn.sigmoid(link), jax.nn.sigmoid(-link))

    def slopes(self, y: Vector, link: Vector) -> tuple[Vector, Vector]:
        p, q = jax.nn.sigmoid(link), jax.nn.sigmoid(-link)
        return y * q - (self.trials - y) * p, self.trials * p * q

    def rough(self, y: Vector) -> Vector:
        return jnp.log((y + 0.5) / (jnp.abs(self.trials - y) + 0.5))

    def given(self, link: Vector) -> Moments:
        mean = self.trials * jax.nn.sigmoid(link)
        return mean, jnp.diag(mean * jax.nn.sigmoid(-link))

    def moments(self, mean: Vector, cov: Array) -> Moments:
        """By quadrature in each channel. Mehler's series in the correlation joins two channels."""
        sd = root(diagonal(cov))
        n = self.trials
        points, weights = (a.astype(mean.dtype) for a in (_POINTS, _WEIGHTS))
        links = mean[:, None] + outer(sd, jnp.asarray(points))
        p, q = jax.nn.sigmoid(links), jax.nn.sigmoid(-links)
        share = matvec(p, weights)
        spread = p - share[:, None]
        own = n * n * matvec(spread * spread, weights) + n * matvec(p * q, weights)
        if len(mean) == 1:
            return n * share, own[None]
        scales = np.sqrt([math.factorial(k) for k in range(_ORDERS + 1)])
        basis = np.polynomial.hermite_e.hermevander(_POINTS, _ORDERS) / scales * _WEIGHTS[:, None]
        terms = matmul(spread, basis.astype(mean.dtype)).T
        inverse = reciprocal(sd, sd > 0)
        correlation = cov * outer(inverse, inverse)
        joint = sum(correlation**k * outer(terms[k], terms[k]) for k in range(1, _ORDERS + 1))
        return n * share, jnp.where(np.eye(len(n), dtype=bool), jnp.diag(own), outer(n, n) * joint)

    def draw(self, key: PRNGKeyArray, link: Vector) -> Vector:
        n, p = jax.lax.stop_gradient((self.trials, jax.nn.sigmoid(link)))
        # JAX mixes widths in here unless it is given its default one.
        return jax.random.binomial(key, n.astype(float), p.astype(float)).astype(link.dtype)


Family = PoissonFamily | NegativeBinomialFamily | BinomialFamily


# --------------------------------------------------------------------------------------------------
# Counts whose link follows a linear model.

# The arguments that each family takes.
_TAKEN = {
    "poisson": ("exposure",),
    "binomial": ("trials",),
    "negative_binomial": ("exposure", "dispersion"),
}


def _without_noise(model: LinearModel) -> LinearModel:
    """A classical model without its observation noise, or the parameter for it."""
    model = with_names(model, NO_NAMES)
    if not isinstance(model, StateSpace):
        return model
    size = model.observation_dim
    quiet = replace_unchecked(
        model,
        observation_cov=in_type(np.zeros((size, size)), model.observation_cov.dtype),
        cross_cov=None,
        per_step=tuple(n for n in model.per_step if n not in ("observation_cov", "cross_cov")),
    )
    parts = tuple(part for part in parts_of(model) if type(part) is not Noise)
    return with_parts(quiet, parts, model._stored, model._recipe.left_out)


def _by_channel(reader: Reader, name: str, size: int, dtype: DTypeLike) -> Array:
    """An argument with an entry for each channel, for which one number may stand."""
    if reader.shape(name):
        return in_type(reader.read(name, (size,), "positive"), dtype)
    value = to_host(reader.read(name, (), "positive"))
    return in_type(namespace(value).repeat(value[..., None], size, -1), dtype)


class Generalized(Model):
    """Counts that are independent given their link η_n, the noise-free output of a linear model.

        η_n = H x_n + h + D u_n

        "poisson":            y_n has the mean μ = exposure exp(η_n), and the variance μ
        "negative_binomial":  y_n has that mean, and the variance μ + μ² / dispersion
        "binomial":           y_n counts successes among `trials`, each of odds exp(η_n)

    Its method is `Laplace`, or `Particle`. The linear model's fields read through, and keep their
    names in `fit` and `replace`. Each number below may be one for each channel, and `PerStep`.

    Args:
        linear_model: any linear model. Its observation noise is left out, since the counts bring
            their own. A ready-made one keeps its parts, and may leave values for `fit`.
        family: the law of the counts.
        exposure: a known factor of the mean, such as a population; 1 by default.
        trials: 1 by default.
        dispersion: the larger it is, the nearer the law is to Poisson's. If it is left out, `fit`
            starts it from the data.
    """

    linear_model: LinearModel
    family: str = eqx.field(static=True)
    exposure: Float[Array, "... dy"] | None
    trials: Float[Array, "... dy"] | None
    dispersion: Float[Array, "... dy"] | None
    per_step: tuple[str, ...] = eqx.field(static=True)
    _left_out: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    kinds: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("exposure", "trials", "dispersion"), "positive"
    )
    _inlined: ClassVar[str] = "linear_model"
    _runs_user_code: ClassVar[bool] = False
    _ranks: ClassVar[dict[str, int]] = StateSpace._ranks
    _structural: ClassVar[tuple[str, ...]] = StateSpace._structural

    @keeps_digits
    def __init__(
        self,
        linear_model: LinearModel,
        family: str = "poisson",
        *,
        exposure: Stepped | None = None,
        trials: Stepped | None = None,
        dispersion: Numbers | None = None,
    ) -> None:
        if not isinstance(linear_model, LinearModel):
            raise TypeError(
                "linear_model: expected a StateSpace, Pairwise or Triplet, got "
                f"{type(linear_model).__name__}"
            )
        self.family = one_of("family", family, *_TAKEN)
        given = dict(exposure=exposure, trials=trials, dispersion=dispersion)
        for name, value in given.items():
            if value is not None and name not in _TAKEN[family]:
                raise ValueError(f"{name}: expected None, as the {family} family has none")
        # NaN is how a model that is copied or loaded says that the value was left out.
        lacking = dispersion is None or eqx.is_array(dispersion) and _all_nan(dispersion)
        given = {name: 1 if given[name] is None else given[name] for name in _TAKEN[family]}
        reader = Reader(COUNT_FIELDS, **given | ({"dispersion": None} if lacking else {}))
        self._left_out = ("dispersion",) if lacking and "dispersion" in given else ()
        size = linear_model.observation_dim
        dtype = dtype_of(linear_model)
        self.linear_model = _without_noise(linear_model)
        self.per_step = reader.per_step
        for name in self.kinds:
            unknown = in_type(np.full(size, np.nan), dtype) if name in given else None
            setattr(
                self, name, _by_channel(reader, name, size, dtype) if name in reader else unknown
            )
        if (trials := self._known_trials) is not None and (trials % 1 > 0).any():
            raise ValueError("trials: expected whole numbers")
        if is_readable(self.dispersion) and (np.asarray(self.dispersion) == 0).any():
            raise ValueError("dispersion: expected positive values, got 0")

    def __getattr__(self, name: str) -> Any:
        inner = vars(self).get("linear_model")
        if inner is None or name not in [field.name for field in declared_fields(inner)]:
            raise AttributeError(f"a Generalized has no {name!r}")
        return getattr(inner, name)

    @keeps_digits
    @keeps_names
    def replace(self, **fields: Any) -> Self:
        """A checked copy with other arguments, or with other fields of the linear model."""
        own = arguments_of(self)
        if "family" in fields:
            own |= {
                name: None for name in self.kinds if name not in _TAKEN.get(fields["family"], ())
            }
        if {"observation_cov", "cross_cov"} & set(fields):
            raise TypeError("replace: the link of a Generalized has no observation noise")
        own |= {name: fields.pop(name) for name in set(own) & set(fields)}
        if fields:
            own["linear_model"] = own["linear_model"].replace(**fields)
        return type(self)(**own)

    @property
    def observation_dim(self) -> int:
        return self.linear_model.observation_dim

    @property
    def input_dim(self) -> int:
        return self.linear_model.input_dim

    @property
    def _linear(self) -> LinearModel:
        return self.linear_model

    def _with_linear(self, linear: Any) -> Self:
        return replace_unchecked(self, linear_model=linear)

    @property
    def _state_size(self) -> int:
        return self.linear_model.state_dim

    @property
    def _diffuse(self) -> tuple[bool, ...] | None:
        return self.linear_model.diffuse

    def _missing_parameters(self) -> list[str]:
        own = holds_nan(self.dispersion) if is_readable(self.dispersion) else bool(self._left_out)
        return self.linear_model._missing_parameters() + ["dispersion"] * own

    def _mark_left_out(self, lacks: bool) -> Self:
        left_out = ("dispersion",) if lacks and holds_nan(self.dispersion) else ()
        return replace_unchecked(
            self, linear_model=self.linear_model._mark_left_out(lacks), _left_out=left_out
        )

    def _idle_inputs(self) -> ArrayLike:
        return self.linear_model._idle_inputs()

    def _is_free_by_default(self, name: str) -> bool:
        held = "exposure", "trials", "observation_cov"
        return name not in held and self.linear_model._is_free_by_default(name)

    def _fittable(self, name: str, mask: np.ndarray, with_states: bool) -> np.ndarray:
        return mask & (name not in ("trials", "observation_cov"))

    @property
    def _known_trials(self) -> np.ndarray | None:
        known = self.trials is not None and is_readable(self.trials)
        return np.asarray(self.trials) if known else None

    def check_observations(self, y: np.ndarray) -> None:
        if (trials := self._known_trials) is None:
            return require_counts(y)
        most = np.fmax.reduce(trials, None)
        return require_counts(y, most, f"counts from 0 to the number of trials, {most:g}")

    @property
    def law(self) -> Family:
        """The law of one step's counts given their link."""
        if self.trials is not None:
            return BinomialFamily(self.trials)
        assert self.exposure is not None
        if self.dispersion is None:
            return PoissonFamily(self.exposure)
        return NegativeBinomialFamily(self.exposure, self.dispersion)

    def log_masses(self, y: Array, link: Array, observed: Array) -> Float[Array, " dy"]:
        """Those of the observed channels, and 0 for the others. What is no count gives NaN."""
        masses = self.law.log_mass(y, jnp.where(observed, link, 0))
        return jnp.where(observed, jnp.where((y == jnp.floor(y)) & (y >= 0), masses, jnp.nan), 0)

    def predictive(self, mean: Vector, cov: Array, seen: Vector) -> dict[str, dict]:
        """The field `PREDICTIVE`, from the moments of the link. `seen` is y, or NaN if missing."""
        shift = 0 if self.exposure is None else jnp.log(self.exposure)
        law = {"link_mean": mean + shift, "link_variance": diagonal(cov), "seen": seen}
        own = {"trials": self.trials, "dispersion": self.dispersion}
        return {PREDICTIVE: law | {name: value for name, value in own.items() if value is not None}}

    def roughly(self, y: Float[Array, "B T dy"]) -> tuple[Self, Float[Array, "B T dy"]]:
        """For `fit` to start from: the model with a dispersion, and a link that explains y."""

        def spread(value: Array | None) -> Array | None:
            if value is None:
                return None
            # The data may have been given more steps, all of them gaps.
            rows = value.reshape(-1, value.shape[-1])
            return jnp.pad(rows, ((0, y.shape[1] - len(rows)), (0, 0)), "edge")[None]

        known = replace_unchecked(self, exposure=spread(self.exposure), trials=spread(self.trials))
        links = known.law.rough(y)
        if self.dispersion is None or "dispersion" in self.per_step:
            return self, links
        # The log of a count of mean μ varies by about 1 / μ + 1 / dispersion.
        excess = average(differences(links) ** 2) / 2 - average(1 / (y + 1))
        # Where most counts are zero their logs show little, and their own scatter is used.
        mean = average(y)
        scatter = (average(differences(y) ** 2) / 2 - mean) * reciprocal(mean**2, mean > 0)
        sparse = average(jnp.sign(y)) < 0.5
        start = 1 / jnp.where(sparse, jnp.clip(scatter, 0.02, 100), jnp.clip(excess, 0.02, 1))
        dispersion = jnp.where(jnp.isnan(self.dispersion), start, self.dispersion)
        return replace_unchecked(self, dispersion=dispersion), links

    def draw_start(self, key: PRNGKeyArray) -> Array:
        return self.linear_model.draw_start(key)

    def draw_step(self, key: PRNGKeyArray, carry: Array, u: Array | None) -> tuple[Array, dict]:
        first, second = jax.random.split(key)
        linear = self.linear_model
        y = self.law.draw(second, linear.observation_law(carry, u)[0])
        following = draw(first, *linear.transition_law(carry, u))
        return following, {**linear.split(carry), "observations": y}


def _all_nan(array: PyTree) -> bool:
    return holds_nan(array) and bool(np.isnan(array).all())
