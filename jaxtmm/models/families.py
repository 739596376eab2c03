"""The laws of a count given its link η, channel by channel."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.numerics.counts import draw_counts, log_mass
from jaxtmm.numerics.small import diagonal, matmul, matvec, outer, reciprocal, root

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
        (p, q), r = self._shares(link), self.dispersion
        return y * p - r * q, (y + r) * p * q

    def rough(self, y: Vector) -> Vector:
        return PoissonFamily(self.exposure).rough(y)

    def given(self, link: Vector) -> Moments:
        return self.moments(link, jnp.zeros_like(outer(link, link)))

    def moments(self, mean: Vector, cov: Array) -> Moments:
        rate, spread = _lognormal(self.exposure, mean, cov)
        return rate, spread + jnp.diag(rate + (rate * rate + diagonal(spread)) / self.dispersion)

    def draw(self, key: PRNGKeyArray, link: Vector) -> Vector:
        (first, second), r = jax.random.split(key), self.dispersion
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
        sd, n = root(diagonal(cov)), self.trials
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
        terms, inverse = matmul(spread, basis.astype(mean.dtype)).T, reciprocal(sd, sd > 0)
        correlation = cov * outer(inverse, inverse)
        joint = sum(correlation**k * outer(terms[k], terms[k]) for k in range(1, _ORDERS + 1))
        return n * share, jnp.where(np.eye(len(n), dtype=bool), jnp.diag(own), outer(n, n) * joint)

    def draw(self, key: PRNGKeyArray, link: Vector) -> Vector:
        n, p = jax.lax.stop_gradient((self.trials, jax.nn.sigmoid(link)))
        # JAX mixes widths in here unless it is given its default one.
        return jax.random.binomial(key, n.astype(float), p.astype(float)).astype(link.dtype)


Family = PoissonFamily | NegativeBinomialFamily | BinomialFamily
