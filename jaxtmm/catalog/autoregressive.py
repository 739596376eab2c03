"""Autoregressions and moving averages of one channel, with or without differences and seasons."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.catalog.arguments import model_of, parameter
from jaxtmm.models.arguments import numbers, whole_number
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parts import VARIANCE, Arrays, Constraint, Part, Stencil, unknown
from jaxtmm.models.sample import Sample, autocorrelation, average, centred, differences
from jaxtmm.numerics.affine import Affine, fixed_point
from jaxtmm.numerics.placement import is_traced
from jaxtmm.numerics.polynomials import lag_polynomial, product, quotient
from jaxtmm.numerics.small import outer, reciprocal


def stationary_cov(F: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """P such that P = F P F' + Q."""
    return fixed_point(Affine(F, jnp.zeros_like(F[0]), Q))[1]


def require_stable(name: str, coefficients: Any, wanted: str = "a stationary") -> None:
    """Raise unless a concrete autoregression, of shape (p,) or (p, d, d), is stationary."""
    if is_traced(coefficients) or not coefficients.size or np.isnan(coefficients).any():
        return
    lags = np.asarray(coefficients, np.float64)
    top = np.hstack(list(lags if lags.ndim == 3 else lags[:, None, None]))
    companion = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
    if (radius := np.abs(np.linalg.eigvals(companion)).max()) >= 1 - 1e-12:
        raise ValueError(
            f"{name}: expected {wanted} polynomial, with a stable recursion; got an eigenvalue of "
            f"modulus {radius:.6g}. Model a unit root with a level, a trend or a difference."
        )


def _polynomial_constraints(**lengths: int) -> dict[str, Constraint]:
    signs = {name: 1 if name.endswith("ar") else -1 for name, n in lengths.items() if n}
    return {name: Constraint(roots=sign) for name, sign in signs.items()} | {"variance": VARIANCE}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arma(Part):
    """Harvey's form: the autoregression is the first column of F, and Q holds the rest."""

    p: int
    q: int

    def stencil(self) -> Stencil:
        n = max(self.p, self.q + 1)
        F, moved = np.eye(n, k=1), np.arange(n) <= self.q
        F[: self.p, 0] = np.nan
        Q = np.where(np.outer(moved, moved), np.nan, 0)
        H = np.eye(1, n)
        return {
            "transition": F,
            "transition_cov": Q,
            "observation": H,
            "initial_cov": unknown(n, n),
        }

    def constraints(self) -> dict[str, Constraint]:
        return _polynomial_constraints(ar=self.p, ma=self.q)

    def entries(self, values: Arrays) -> Arrays:
        n, ar = self.size, values["ar"]
        loading = jnp.pad(lag_polynomial(values["ma"]), (0, n - 1 - self.q))
        F = jnp.eye(n, k=1, dtype=ar.dtype).at[: self.p, 0].set(ar)
        Q = values["variance"] * outer(loading, loading)
        return {"transition": F, "transition_cov": Q, "initial_cov": stationary_cov(F, Q)}

    def read(self, blocks: Arrays) -> Arrays:
        first = blocks["transition_cov"][0]
        return {
            "ar": blocks["transition"][: self.p, 0] if self.p else first[:0],
            "ma": first[1 : self.q + 1] * reciprocal(first[0], first[0] != 0),
            "variance": first[0],
        }


def arma(
    ar: Any = (),
    ma: Any = (),
    variance: Any = 1.0,
    observation_var: Any = 0.0,
    *,
    name: str = "arma",
) -> StateSpace:
    """The stationary a_n = sum_i ar_i a_{n-i} + e_n + sum_j ma_j e_{n-j}; Var e = `variance`.

    Its mean is zero, so add `constant()` for data that has another. To give the orders alone and
    let `fit` start from the data, use `sarima((p, 0, q))`.
    """
    ar, ma = numbers("ar", ar), numbers("ma", ma)
    if ar.ndim > 1 or ma.ndim > 1:
        raise ValueError(f"ar and ma: expected vectors, got shapes {ar.shape} and {ma.shape}")
    if variance is None:
        return sarima(
            (ar.size, 0, ma.size), ar=ar, ma=ma, observation_var=observation_var, name=name
        )
    values = {"variance": parameter("variance", variance)}
    for key, given in (("ar", ar), ("ma", ma)):
        values[key] = parameter(key, given, (given.size,), "real").astype(values["variance"].dtype)
    require_stable("ar", values["ar"])
    noise = parameter("observation_var", observation_var)
    return model_of(Arma(name=name, p=ar.size, q=ma.size), values, noise)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sarima(Part):
    """A seasonal ARIMA whose state is a row of its own forecasts.

    With m differences in all and w the differenced series, the state at n holds the forecasts of
    y_n to y_{n+m-1}, which start diffuse, and then as many of w_{n+m} onward as the recursion
    needs, which start stationary. The airline model thus has 14 states, where lags of y beside an
    ARMA would take 27.
    """

    order: tuple[int, int, int]
    seasonal_order: tuple[int, int, int, int]
    drift: bool
    stored = True

    def lengths(self) -> dict[str, int]:
        """The length of each polynomial."""
        (p, _, q), (P, _, Q, _) = self.order, self.seasonal_order
        return {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}

    def lags(self) -> list[int]:
        """The lag of each difference."""
        return [1] * self.order[1] + [self.seasonal_order[3]] * self.seasonal_order[1]

    def _differencing(self) -> np.ndarray:
        found = np.ones(1)
        for lag in self.lags():
            found = np.convolve(found, np.r_[1, np.zeros(lag - 1), -1])
        return found

    def stencil(self) -> Stencil:
        (p, _, q), (P, _, Q, s), m = self.order, self.seasonal_order, sum(self.lags())
        n = m + max(p + P * s, q + Q * s + 1 - m, 0)
        F, start = np.eye(n, k=1), np.zeros((n, n))
        F[m - 1 : m, :m] = -self._differencing()[:0:-1]
        lagged = np.add.outer(np.arange(p + 1), s * np.arange(P + 1)).ravel()
        F[-1, n - lagged[lagged > 0]] = start[m:, m:] = np.nan
        stencil = {"transition": F, "transition_cov": unknown(n, n), "observation": np.eye(1, n)}
        offset = np.where(np.arange(n) == m - 1, np.nan, 0)
        return (
            stencil | {"initial_cov": start} | ({"transition_offset": offset} if self.drift else {})
        )

    def constraints(self) -> dict[str, Constraint]:
        return ({"drift": Constraint()} if self.drift else {}) | _polynomial_constraints(
            **self.lengths()
        )

    def entries(self, values: Arrays) -> Arrays:
        n, m, s, variance = self.size, sum(self.lags()), self.seasonal_order[3], values["variance"]
        ar = product(lag_polynomial(-values["ar"]), lag_polynomial(-values["seasonal_ar"], s))
        ma = product(lag_polynomial(values["ma"]), lag_polynomial(values["seasonal_ma"], s))
        # A shock moves each forecast by the impulse response at its horizon.
        response = quotient(ma, ar, n)
        of_y = quotient(response, jnp.asarray(self._differencing(), ar.dtype), n)
        loading = jnp.concatenate([of_y[:m], response[m:]])
        F = jnp.eye(n, k=1, dtype=ar.dtype).at[-1, n + 1 - len(ar) :].set(-ar[:0:-1])
        Q = variance * outer(loading, loading)
        start = jnp.pad(stationary_cov(F[m:, m:], Q[m:, m:]), (m, 0)) if n > m else 0 * F
        found = {"transition": F, "transition_cov": Q, "initial_cov": start}
        return found | ({"transition_offset": jnp.full(n, values["drift"])} if self.drift else {})

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        """The first coefficient of each pair of polynomials follows an autocorrelation."""
        xp, w = sample.xp, sample.y if self.lags() else sample.steady
        for lag in self.lags():
            w = differences(w, lag)
        found = {"drift": average(w)[0]} if self.drift else {}
        w = centred(w) if self.drift else w
        for prefix, lag in (("", 1), ("seasonal_", self.seasonal_order[3])):
            ar, ma, rho = values[prefix + "ar"], values[prefix + "ma"], autocorrelation(w, lag)[0]
            found[prefix + "ar"] = xp.where(np.arange(len(ar)) == 0, rho, 0)
            found[prefix + "ma"] = xp.where((np.arange(len(ma)) == 0) & (len(ar) == 0), rho, 0)
        return found | {"variance": 0.7 * sample.power(w)[0]}


def read_order(name: str, value: Any, letters: str) -> tuple:
    """A tuple of whole numbers, one for each letter."""
    if not isinstance(value, tuple | list) or len(value) != len(letters):
        raise ValueError(f"{name}: expected ({', '.join(letters)}), got {value!r}")
    return tuple(whole_number(name, number, 0) for number in value)


def sarima(
    order: tuple[int, int, int],
    seasonal_order: tuple[int, int, int, int] = (0, 0, 0, 0),
    *,
    ar: Any = None,
    ma: Any = None,
    seasonal_ar: Any = None,
    seasonal_ma: Any = None,
    variance: Any = None,
    drift: Any = False,
    observation_var: Any = 0.0,
    name: str = "sarima",
) -> StateSpace:
    """A seasonal ARIMA. Its differences are in the state, so forecasts are of y itself.

    With L the lag, w = (1 - L)^d (1 - L^s)^D y - drift follows

        (1 - sum ar_i L^i) (1 - sum seasonal_ar_i L^(i s)) w
            = (1 + sum ma_j L^j) (1 + sum seasonal_ma_j L^(j s)) e

    Without gaps, the likelihood is that of the differenced series.

    Args:
        order: (p, d, q).
        seasonal_order: (P, D, Q, s).
        ar: shape (p,).
        ma: shape (q,).
        seasonal_ar: shape (P,).
        seasonal_ma: shape (Q,).
        variance: that of e.
        drift: the mean of the differenced series: False for none, True for `fit` to estimate it,
            or a value. Without differences, add `constant()` instead.
        observation_var: the variance of further noise on y.
        name: that of its component, and the prefix of its parameters.
    """
    order, seasonal = (
        read_order("order", order, "pdq"),
        read_order("seasonal_order", seasonal_order, "PDQs"),
    )
    if any(seasonal[:3]) and seasonal[3] < 2:
        raise ValueError(f"seasonal_order: expected a period s of at least 2, got {seasonal}")
    made = Sarima(name=name, order=order, seasonal_order=seasonal, drift=drift is not False)
    if made.drift and not made.lags():
        raise ValueError("drift: expected False without differences; add constant() for a mean")
    given = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    values = {key: parameter(key, given[key], (n,), "real") for key, n in made.lengths().items()}
    for key in ("ar", "seasonal_ar"):
        require_stable(key, values[key])
    values["variance"] = parameter("variance", variance)
    if made.drift:
        values["drift"] = parameter("drift", None if drift is True else drift, kind="real")
    diffuse = [i < sum(made.lags()) for i in range(made.size)]
    return model_of(made, values, parameter("observation_var", observation_var), diffuse=diffuse)
