"""The differences of y that remove a diffuse start, and the stationary model that they follow.

Split the state into its diffuse entries x and the others z, where z does not depend on x. A trend,
a season of dummies and a SARIMA's differences all have a polynomial δ(L) = 1 + δ₁ L + ... + δₘ Lᵐ
in the lag L that takes the start of x out of y. With ψ₁ = Hₓ and ψᵢ₊₁ = ψᵢ Fₓₓ + δᵢ Hₓ, the series
δ(L) y is then the observation of a model whose state is m running sums a, followed by z:

    δ(L) y = a₁ + u                      with u = H_z z + v
    aᵢ'    = aᵢ₊₁ + δᵢ u + ψᵢ (Fₓ_z z + wₓ)

Its likelihood is that of y given its first m values, which is the likelihood of a diffuse start.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.models.gaussian import System
from jaxtmm.numerics.least_squares import observability
from jaxtmm.numerics.linalg import matmul, matvec, outer, sandwich
from jaxtmm.runtime import sharding
from jaxtmm.runtime.pytrees import Pattern


class Differences(NamedTuple):
    """A polynomial δ, and how the state enters the differences. It can be hashed.

    Attributes:
        coefficients: δ₁ to δₘ.
        responses: the rows ψ₁ to ψₘ.
        flat: the positions of x in the state.
        others: those of z.
        driven: those of the entries of x that may have noise, among `flat`.
    """

    coefficients: tuple[float, ...]
    responses: Pattern
    flat: tuple[int, ...]
    others: tuple[int, ...]
    driven: tuple[int, ...]

    def _arrays(self) -> tuple[Any, ...]:
        positions = (np.array(own, np.int32) for own in self[2:])
        return np.array(self.coefficients), self.responses.values, *positions

    def moved(self, system: System, state: Float[Array, " m+z"]) -> Float[Array, " m+z"]:
        """Multiply (a, z) by its transition matrix."""
        delta, _, _, z, _ = self._arrays()
        sums, rest = jnp.split(state, [len(delta)])
        shifted = jnp.pad(sums, (0, 1))[1:]
        if not len(z):
            return shifted
        shifted += matvec(self._coupling(system), rest)
        return jnp.concatenate([shifted, matvec(system.F[z][:, z], rest)])

    def observed(self, system: System, state: Float[Array, " m+z"]) -> Float[Array, ""]:
        """Multiply (a, z) by its observation matrix."""
        delta, _, _, z, _ = self._arrays()
        sums, rest = jnp.split(state, [len(delta)])
        return sums[:1].sum() + matvec(system.H[:, z], rest)[0]

    def offset(self, system: System, y: Float[Array, ""]) -> Float[Array, " m+z"]:
        """What a step adds to the mean of (a, z), if a is taken less the lags of y in δ(L) y."""
        delta, psi, x, z, _ = self._arrays()
        lags = outer(delta, system.h - y)[:, 0]
        return jnp.concatenate([matvec(psi, system.f[x]) + lags, system.f[z]])

    def _coupling(self, system: System) -> Float[Array, "m z"]:
        """C, the effect of z on the next a."""
        delta, psi, x, z, _ = self._arrays()
        return matmul(psi, system.F[x][:, z]) + outer(delta, system.H[0, z])

    def autocovariances(
        self, system: System, start: Float[Array, "s s"]
    ) -> tuple[Float[Array, ""], Float[Array, " m+z"]]:
        """The variance of a difference, and its covariance with the next (a, z).

        `start` has the stationary covariance of z.
        """
        delta, psi, x, z, driven = self._arrays()
        F, _, Q, H, _, ((R,),), _ = system
        psi, x = psi[:, driven], x[driven]
        # The covariance of a is this matrix, plus itself moved up and left by one place.
        added = sandwich(psi, Q[x][:, x]) + R * np.outer(delta, delta)
        if not len(z):
            with_y = _diagonal_sums(added)
        else:
            C, P, F, H = self._coupling(system), start[z][:, z], F[z][:, z], H[:, z]

            def earlier(later: Array, own: Array) -> tuple[Array, tuple[Array, Array]]:
                return (row := matvec(F, later) + own), (row, later)

            fresh = matmul(matmul(C, P), F.T) + matmul(psi, Q[x][:, z])
            first, (cross, later) = sharding.scan(earlier, 0 * P[0], fresh, reverse=True)
            mixed = matmul(later, C.T)
            sums = _diagonal_sums(added + sandwich(C, P) + mixed + mixed.T)
            with_y = jnp.concatenate([sums + matvec(cross, H[0]), first + matvec(P, H[0])])
        noise = R * np.pad(delta, (0, len(z)))
        return self.observed(system, with_y) + R, self.moved(system, with_y) + noise

    def amplification(self, steps: int) -> float:
        """About how many rounding errors of the autocovariances one step's likelihood may show.

        Where noises vanish, the differences have no power at the roots of δ, so that any error
        there is multiplied by the squares of the coefficients of 1 / δ.
        """
        return _amplification(self.coefficients, steps)


def _diagonal_sums(matrix: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The sum of the main diagonal, and of each that is above it."""
    m = len(matrix)
    flat = jnp.pad(matrix, ((0, 1), (0, m))).ravel()
    return flat[: m * (2 * m + 1)].reshape(m, 2 * m + 1)[:, :m].sum(0)


@functools.lru_cache(256)
def _amplification(coefficients: tuple[float, ...], steps: int) -> float:
    delta = np.array([1, *coefficients])
    # The sum is an integral over frequencies, once the later coefficients have been damped.
    damped = delta * np.exp(-np.arange(len(delta)) / steps)
    power = abs(np.fft.rfft(damped, 4 * max(steps, len(delta)))) ** 2
    return float(delta @ delta * (1 / power).mean())


@functools.lru_cache(16)
def differences_of(
    F: Pattern, H: Pattern, noisy: Pattern, flags: tuple[bool, ...]
) -> Differences | None:
    """Find the shortest differences from the known entries of a model, if whole numbers give any.

    `noisy` marks the states that may have noise, and `flags` those that are diffuse.
    """
    x, z = np.flatnonzero(flags), np.flatnonzero(np.logical_not(flags))
    own, seen = F.values[x][:, x], H.values[:, x]
    with np.errstate(all="ignore"):
        rows = observability(own, seen, [True] * len(x), len(x) + 1)
    if F.values[z][:, x].any() or not (abs(rows) < 1e6).all():
        return None
    # The first row that depends on those before it gives the polynomial.
    triangle: Any = np.linalg.qr(rows.T, "r")
    m = int(np.argmin([*(abs(triangle.diagonal()) > 1e-9), False]))
    delta = -np.rint(np.linalg.solve(triangle[:m, :m], triangle[:m, m]))[::-1]
    psi = [seen[0]]
    for coefficient in delta:
        psi.append(psi[-1] @ own + coefficient * seen[0])
    # If the last coefficient is zero, part of the start fades, and a late start would not see it.
    if (abs(psi.pop()) > 1e-12).any() or not delta[-1:].all():
        return None
    driven = np.flatnonzero(noisy.values[x])
    positions = (tuple(own.tolist()) for own in (x, z, driven))
    return Differences(tuple(delta.tolist()), Pattern(np.reshape(psi, (m, len(x)))), *positions)
