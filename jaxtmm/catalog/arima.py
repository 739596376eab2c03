"""Autoregressions and moving averages: ARMA, SARIMA, VARMAX, dynamic factors and coloured noise."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.catalog.arguments import each, model_of, parameter, part_name, scalar
from jaxtmm.models.arguments import numbers, whole_number
from jaxtmm.models.component import replace_unchecked
from jaxtmm.models.constraints import trusted
from jaxtmm.models.convert import lagged_arguments, lagged_sparsity
from jaxtmm.models.gaussian import require_size
from jaxtmm.models.linear import StateSpace, Triplet, hints_of, summed_sparsity
from jaxtmm.models.names import keeps_names
from jaxtmm.models.parts import (
    COVARIANCE,
    VARIANCE,
    Arrays,
    Constraint,
    Noise,
    Part,
    Sample,
    Stencil,
    autocorrelation,
    average,
    centred,
    differences,
    least_squares,
    unknown,
)
from jaxtmm.models.recipe import parts_of, with_parts
from jaxtmm.models.sparsity import with_sparsity
from jaxtmm.numerics.gaussian import Affine, fixed_point
from jaxtmm.numerics.linalg import matmul, outer, reciprocal, sandwich
from jaxtmm.numerics.polynomials import lag_polynomial, product, quotient
from jaxtmm.runtime.devices import to_device
from jaxtmm.runtime.numpy_eval import numpy_or_jit
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_traced, namespace
from jaxtmm.runtime.types import AnyArray, Numbers

# With this many channels for each factor, the data all but shows the factors.
_CHANNELS_FOR_A_FACTOR = 8


def stationary_cov(F: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """P such that P = F P F' + Q."""
    return fixed_point(Affine(F, jnp.zeros_like(F[0]), Q))[1]


def require_stable(name: str, coefficients: AnyArray, wanted: str = "a stationary") -> None:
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
    signs = {name: 1 if name in ("ar", "seasonal_ar") else -1 for name, n in lengths.items() if n}
    return {name: Constraint(roots=sign) for name, sign in signs.items()} | {"variance": VARIANCE}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arma(Part):
    """Harvey's form: the autoregression is the first column of F, and Q holds the rest."""

    p: int
    q: int

    def stencil(self) -> Stencil:
        n = max(self.p, self.q + 1)
        F = np.eye(n, k=1)
        moved = np.arange(n) <= self.q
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
        n = self.size
        ar = values["ar"]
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


@keeps_digits
def arma(
    ar: Numbers = (),
    ma: Numbers = (),
    variance: Numbers = 1.0,
    observation_var: Numbers = 0.0,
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
        p, _, q = self.order
        P, _, Q, _ = self.seasonal_order
        return {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}

    def lags(self) -> list[int]:
        """The lag of each difference."""
        return [1] * self.order[1] + [self.seasonal_order[3]] * self.seasonal_order[1]

    def periods(self) -> tuple[float, ...]:
        return (self.seasonal_order[3],) if any(self.seasonal_order[:3]) else ()

    def whole_periods(self) -> tuple[float, ...]:
        return self.periods() if self.seasonal_order[1] else ()

    def _differencing(self) -> np.ndarray:
        found = np.ones(1)
        for lag in self.lags():
            found = np.convolve(found, np.r_[1, np.zeros(lag - 1), -1])
        return found

    @property
    def size(self) -> int:
        p, d, q = self.order
        P, D, Q, s = self.seasonal_order
        return max(d + D * s + p + P * s, q + Q * s + 1)

    def stencil(self) -> Stencil:
        p, P, s = self.order[0], self.seasonal_order[0], self.seasonal_order[3]
        m, n = sum(self.lags()), self.size
        F = np.eye(n, k=1)
        start = np.zeros((n, n))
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
        n = self.size
        m = sum(self.lags())
        s = self.seasonal_order[3]
        variance = values["variance"]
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
        xp = sample.xp
        w = sample.y if self.lags() else sample.steady
        for lag in self.lags():
            w = differences(w, lag)
        found = {"drift": average(w)[0]} if self.drift else {}
        w = centred(w) if self.drift else w
        for prefix, lag in (("", 1), ("seasonal_", self.seasonal_order[3])):
            ar = values[prefix + "ar"]
            ma = values[prefix + "ma"]
            rho = autocorrelation(w, lag)[0]
            found[prefix + "ar"] = xp.where(np.arange(len(ar)) == 0, rho, 0)
            found[prefix + "ma"] = xp.where((np.arange(len(ma)) == 0) & (len(ar) == 0), rho, 0)
        return found | {"variance": 0.7 * sample.power(w)[0]}


def read_order(name: str, value: object, letters: str) -> tuple:
    """A tuple of whole numbers, one for each letter."""
    if not isinstance(value, tuple | list) or len(value) != len(letters):
        raise ValueError(f"{name}: expected ({', '.join(letters)}), got {value!r}")
    return tuple(whole_number(name, number, 0) for number in value)


@keeps_digits
def sarima(
    order: tuple[int, int, int],
    seasonal_order: tuple[int, int, int, int] = (0, 0, 0, 0),
    *,
    ar: Numbers | None = None,
    ma: Numbers | None = None,
    seasonal_ar: Numbers | None = None,
    seasonal_ma: Numbers | None = None,
    variance: Numbers | None = None,
    drift: Numbers = False,
    observation_var: Numbers = 0.0,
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
    order = read_order("order", order, "pdq")
    seasonal = read_order("seasonal_order", seasonal_order, "PDQs")
    if any(seasonal[:3]) and seasonal[3] < 2:
        raise ValueError(f"seasonal_order: expected a period s of at least 2, got {seasonal}")
    made = Sarima(name=name, order=order, seasonal_order=seasonal, drift=drift is not False)
    require_size("seasonal_order" if any(seasonal[:3]) else "order", made.size)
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


# --------------------------------------------------------------------------------------------------
# Stationary models of several channels: vector ARMA, and dynamic factors.


def _companion(lags: AnyArray, blocks: int) -> Float[Array, "n n"]:
    """The transition whose first block column holds lags of shape (p, d, d), or their stencil."""
    xp = namespace(lags)
    p, d, _ = lags.shape
    column = xp.pad(lags.reshape(p * d, d), ((0, (blocks - p) * d), (0, 0)))
    return xp.concatenate([column, xp.eye(blocks * d, (blocks - 1) * d, dtype=lags.dtype)], axis=1)


def _first_lag(lags: Array, first: Float[Array, " d"]) -> Array:
    """Lags that are zero but for the diagonal of the first."""
    xp = namespace(first)
    return xp.where(np.arange(len(lags))[:, None, None] == 0, xp.diag(first)[None], 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Varmax(Part):
    """Harvey's form, in blocks."""

    channels: int
    order: tuple[int, int]
    inputs: int

    stored = True
    has_initial_law = True

    @property
    def blocks(self) -> int:
        return max(self.order[0], self.order[1] + 1)

    def stencil(self) -> Stencil:
        p, q = self.order
        d = self.channels
        n = self.blocks * self.channels
        stencil = {
            "transition": np.asarray(_companion(unknown(p, d, d), self.blocks)),
            "transition_cov": np.pad(unknown((q + 1) * d, (q + 1) * d), (0, n - (q + 1) * d)),
            "observation": np.eye(d, n),
            "initial_cov": unknown(n, n),
        }
        if self.inputs:
            stencil["observation_input"] = unknown(d, self.inputs)
            stencil["transition_input"] = np.pad(
                unknown(p * d, self.inputs), ((0, n - p * d), (0, 0))
            )
        return stencil

    def constraints(self) -> dict[str, Constraint]:
        sizes = {"ar": self.order[0], "ma": self.order[1], "coefficients": self.inputs}
        return {name: Constraint() for name, n in sizes.items() if n} | {"cov": COVARIANCE}

    def entries(self, values: Arrays) -> Arrays:
        d = self.channels
        ma = values["ma"]
        F = _companion(values["ar"], self.blocks)
        loading = jnp.concatenate([jnp.eye(d, dtype=F.dtype), ma.reshape(-1, d)])
        Q = sandwich(jnp.pad(loading, ((0, len(F) - len(loading)), (0, 0))), values["cov"])
        start = stationary_cov(F, Q)
        if len(ma):
            # Like an explosive one, a model that is not invertible gets no likelihood.
            inverse = jax.lax.stop_gradient(_companion(-ma, len(ma)))
            start = jnp.where(jnp.isnan(stationary_cov(inverse, 0 * inverse)).any(), jnp.nan, start)
        found = {"transition": F, "transition_cov": Q, "initial_cov": start}
        if self.inputs:
            # The state leaves this step's input out of y, so the lags of y must put it back.
            B = values["coefficients"]
            found |= {"observation_input": B, "transition_input": matmul(F[:, :d], B)}
            # A diffuse start does not read that covariance, so the noise must carry its NaN.
            found["transition_cov"] = jnp.where(jnp.isnan(start).any(), jnp.nan, Q)
        return found

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        xp = sample.xp
        sample = dataclasses.replace(sample, wanders=sample.wanders and not self.inputs)
        ar = _first_lag(values["ar"], autocorrelation(sample.steady, 1))
        found = {"ar": ar, "ma": 0, "coefficients": 0, "cov": xp.diag(0.7 * sample.power())}
        if not self.inputs or sample.u is None:
            return found
        regressed, sound = self._regressed(sample)
        return found | {name: xp.where(sound, a, found[name]) for name, a in regressed.items()}

    def _regressed(self, sample: Sample) -> tuple[Arrays, Array]:
        """Regress y on its lags and the inputs, and say whether the result can start a fit.

        From a rougher start, an input with a large mean leaves the fit a long and narrow valley.
        """
        xp, y, d, p = sample.xp, sample.y, self.channels, self.order[0]
        lags = [y - differences(y, lag + 1) for lag in range(p)]
        rows = xp.concatenate([y, *lags, sample.u], -1)
        whole = ~xp.isnan(rows).any(-1, keepdims=True)
        rows = xp.where(whole, rows, xp.nan)
        rows = xp.nan_to_num(centred(rows) if sample.has_mean else rows).reshape(-1, rows.shape[-1])
        weights = least_squares(rows[:, d:], rows[:, :d]).T
        errors = rows[:, :d] - rows[:, d:] @ weights.T
        variances = (errors**2).sum(0) / xp.maximum(whole.sum(), 1).astype(y.dtype)
        power = xp.concatenate([weights[:, : p * d], xp.eye(p * d, dtype=y.dtype)])[: p * d]
        for _ in range(12):
            power = xp.clip(power @ power, -1e9, 1e9)
        sound = (abs(power) < 1).all() & (variances > 0).all() & (whole.sum() > rows.shape[-1])
        ar = weights[:, : p * d].reshape(d, p, d).swapaxes(0, 1)
        return {"ar": ar, "coefficients": weights[:, p * d :], "cov": xp.diag(variances)}, sound

    def input_effect(self, sample: Sample, values: Arrays) -> Any:
        if not self.inputs or sample.u is None:
            return 0
        rest = sample.xp.eye(self.channels, dtype=sample.y.dtype) - values["ar"].sum(0)
        return least_squares(rest, values["coefficients"] @ average(sample.u)[:, None])[:, 0]


@keeps_digits
def varmax(
    num_channels: int,
    order: int | tuple[int, int] = (1, 0),
    *,
    num_inputs: int = 0,
    ar: Numbers | None = None,
    ma: Numbers | None = None,
    cov: Numbers | None = None,
    coefficients: Numbers | None = None,
    observation_var: Numbers = 0.0,
    name: str = "varmax",
) -> StateSpace:
    """y_n = sum_i ar_i y_{n-i} + B u_n + e_n + sum_j ma_j e_{n-j}, stationary and invertible.

    For a mean, add `constant(num_channels=...)`. With inputs, those before step 0 are not known, so
    the start is diffuse and the likelihood is given the first p steps. A simulation starts from the
    stationary law without inputs.

    Args:
        num_channels: dy.
        order: (p, q), or p alone.
        num_inputs: du.
        ar: shape (p, dy, dy).
        ma: shape (q, dy, dy).
        cov: that of e, shape (dy, dy).
        coefficients: B, shape (dy, du).
        observation_var: the variance of further noise: one number, or one for each channel.
        name: that of its component, and the prefix of its parameters.
    """
    d, du = whole_number("num_channels", num_channels, 1), whole_number("num_inputs", num_inputs, 0)
    p, q = read_order("order", order if isinstance(order, tuple | list) else (order, 0), "pq")
    require_size("num_channels", d * max(p, q + 1), d)
    values = {
        "ar": parameter("ar", ar, (p, d, d), "real"),
        "ma": parameter("ma", ma, (q, d, d), "real"),
        "cov": parameter("cov", cov, (d, d), "covariance"),
        "coefficients": parameter("coefficients", coefficients, (d, du), "real"),
    }
    require_stable("ar", values["ar"])
    require_stable("ma", -values["ma"], "an invertible")
    made = Varmax(name=name, channels=d, order=(p, q), inputs=du)
    diffuse = [du > 0 and i < p * d for i in range(made.size)]
    return model_of(made, values, each("observation_var", observation_var, d), diffuse=diffuse)


def _ridge(weights: Array, y: Array, X: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """Regress each row of y on X with its own weights. What they leave open stays near zero."""
    xp, k = namespace(weights, y, X), X.shape[1]
    gram = (weights @ (X[:, :, None] * X[:, None]).reshape(-1, k * k)).reshape(-1, k, k)
    least = 1e-4 * gram.diagonal(0, 1, 2).mean(0) + xp.finfo(X.dtype).tiny
    return xp.linalg.solve(gram + xp.diag(least)[None], ((weights * y) @ X)[..., None])[..., 0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Factors(Part):
    """The factors' states, then any states of each channel's own autoregression."""

    channels: int
    factors: int
    order: int
    error_order: int
    stored = True

    def _matrices(self, values: dict[str, Any], unit: AnyArray) -> dict[str, Any]:
        """F, Q and H, from values or from their stencils."""
        xp = namespace(unit)
        m = self.factors
        d = self.channels
        blocks = max(self.order, 1)
        F = _companion(values["ar"], blocks)
        Q = xp.pad(unit, (0, m * (blocks - 1)))
        H = xp.pad(values["loadings"], ((0, 0), (0, len(F) - m)))
        if k := self.error_order:
            eye = np.eye(d, dtype=bool)
            own = _companion(xp.where(eye[None], values["error_ar"].T[:, None], 0), k)
            noise = xp.pad(xp.where(eye, values["error_var"][None], 0), (0, d * (k - 1)))
            F = xp.pad(F, (0, d * k)) + xp.pad(own, (len(Q), 0))
            Q = xp.pad(Q, (0, d * k)) + xp.pad(noise, (len(Q), 0))
            H = xp.concatenate([H, xp.eye(d, d * k, dtype=H.dtype)], axis=1)
        return {"transition": F, "transition_cov": Q, "observation": H}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each value."""
        m, d, k = self.factors, self.channels, self.error_order
        errors = {"error_ar": (d, k), "error_var": (d,)} if k else {}
        return {"loadings": (d, m), "ar": (self.order, m, m), **errors}

    def stencil(self) -> Stencil:
        values = {name: unknown(*shape) for name, shape in self.shapes().items()}
        stencil = self._matrices(values, np.eye(self.factors))
        return stencil | {"initial_cov": unknown(*stencil["transition"].shape)}

    def constraints(self) -> dict[str, Constraint]:
        kinds = {"error_ar": Constraint(roots=1), "error_var": VARIANCE}
        return {k: kinds.get(k, Constraint()) for k, shape in self.shapes().items() if all(shape)}

    def entries(self, values: Arrays) -> Arrays:
        found = self._matrices(values, jnp.eye(self.factors, dtype=values["ar"].dtype))
        return found | {"initial_cov": stationary_cov(found["transition"], found["transition_cov"])}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        """The factors start as the principal components of the scaled channels.

        If the channels are many, those are good enough to regress each channel on.
        """
        xp = sample.xp
        sd = xp.sqrt(sample.power())
        scaled = sample.steady / sd[None, None]
        rows = xp.nan_to_num(scaled).reshape(-1, self.channels)
        steps = xp.maximum((rows != 0).any(1).sum(), 1).astype(sd.dtype)
        sizes, axes = xp.linalg.eigh(rows.T @ rows / steps)
        sizes = sizes[::-1][: self.factors]
        axes = axes[:, ::-1][:, : self.factors]
        axes = xp.where(axes.sum(0, keepdims=True) < 0, -axes, axes)
        paths = (rows @ axes).reshape(*scaled.shape[:2], -1)
        paths = xp.where(xp.isnan(scaled).all(-1, keepdims=True), xp.nan, paths)
        rho = autocorrelation(paths, 1) * int(self.order > 0)
        loadings = sd[:, None] * axes * xp.sqrt(0.7 * abs(sizes) * (1 - rho**2))[None]
        own = (
            autocorrelation(scaled, 1)[:, None]
            / 2
            * (np.arange(self.error_order) == 0)[None].astype(sd.dtype)
        )
        errors = {"error_ar": own, "error_var": 0.3 * sd**2} if self.error_order else {}
        if self.channels >= _CHANNELS_FOR_A_FACTOR * self.factors and not self.error_order:
            loadings, rho, errors["unexplained"] = self._regressed(sample, paths)
        return {"loadings": loadings, "ar": _first_lag(values["ar"], rho), **errors}

    def _regressed(self, sample: Sample, paths: Array) -> tuple[Array, Array, Array]:
        """Regress the channels on the factors and the factors on the channels, a few times over.

        It gives the loadings, the factors' autocorrelations and the noise in each channel.
        """
        xp, power = sample.xp, sample.power()
        y = sample.steady.reshape(-1, self.channels)
        seen, y = (~xp.isnan(y)).astype(y.dtype), xp.nan_to_num(y)
        factors = xp.nan_to_num(paths).reshape(len(y), -1)
        for _ in range(4):
            loadings = _ridge(seen.T, y.T, factors)
            squares = (seen * (y - factors @ loadings.T) ** 2).sum(0)
            noise = xp.maximum(squares / xp.maximum(seen.sum(0) - self.factors, 1), 0.01 * power)
            factors = _ridge(seen / noise[None], y, loadings)
        paths = xp.where(xp.isnan(paths), xp.nan, factors.reshape(paths.shape))
        rho = autocorrelation(paths, 1) * int(self.order > 0)
        return loadings * xp.sqrt(average(paths**2) * (1 - rho**2))[None], rho, noise


@keeps_digits
def dynamic_factor(
    num_channels: int,
    num_factors: int,
    order: int = 1,
    *,
    error_order: int = 0,
    loadings: Numbers | None = None,
    ar: Numbers | None = None,
    error_var: Numbers | None = None,
    error_ar: Numbers | None = None,
    name: str = "factors",
) -> StateSpace:
    """y_n = loadings f_n + v_n, where f_n = sum_i ar_i f_{n-i} + e_n is stationary and Cov e = I.

    The channels of v are independent. The data fix the factors only up to a rotation, which for
    one factor is its sign; a mask on the loadings in `free` pins that down.

    Args:
        num_channels: dy.
        num_factors: m.
        order: that of the factors' autoregression.
        error_order: that of each channel's own autoregression, if v is not white. Those are then
            states, and a step is no longer linear in the channels.
        loadings: shape (dy, m).
        ar: shape (order, m, m).
        error_var: the variance of each channel's noise, or of its innovation; shape (dy,). If v is
            white, the parameter is named `observation_var`.
        error_ar: shape (dy, error_order).
        name: that of its component, and the prefix of its parameters.
    """
    d = whole_number("num_channels", num_channels, 1)
    m = whole_number("num_factors", num_factors, 1)
    if m > d:
        raise ValueError(f"num_factors: expected at most num_channels = {d}, got {m}")
    order, k = whole_number("order", order, 0), whole_number("error_order", error_order, 0)
    require_size("num_channels", m * max(order, 1) + d * k, d)
    made = Factors(name=name, channels=d, factors=m, order=order, error_order=k)
    given = {"loadings": loadings, "ar": ar, "error_ar": error_ar}
    values = {n: parameter(n, given[n], s, "real") for n, s in made.shapes().items() if n in given}
    noise = each("error_var", error_var, d)
    own = parameter("error_ar", error_ar, (d, k), "real")
    for key, lags in (("ar", values["ar"]), *(("error_ar", row) for row in own[: d * bool(k)])):
        require_stable(key, lags)
    if not k:
        return model_of(made, values, noise)
    return model_of(made, values | {"error_var": noise}, np.zeros(d))


# --------------------------------------------------------------------------------------------------
# Observation noise that is autoregressive, which makes a classical model a triplet.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Coloured(Noise):
    """The noise as states of its own, whose stationary covariance is the parameter."""

    direct = False

    def stencil(self) -> Stencil:
        cov = super().stencil()["observation_cov"]
        d = self.channels
        fixed = {"transition": np.diag(unknown(d)), "observation": np.eye(d)}
        return fixed | {"transition_cov": cov, "initial_cov": cov}

    def constraints(self) -> dict[str, Constraint]:
        return super().constraints() | {"correlation": Constraint(bounds=(-1, 1))}

    def entries(self, values: Arrays) -> Arrays:
        R = super().entries(values)["observation_cov"]
        rho = values["correlation"]
        F = jnp.diag(jnp.full(self.channels, rho))
        return {"transition": F, "transition_cov": (1 - rho**2) * R, "initial_cov": R}

    def read(self, blocks: Arrays) -> Arrays:
        values = super().read({"observation_cov": blocks["initial_cov"]})
        return values | {"correlation": blocks["transition"][0, 0]}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        return super().guess(sample, values) | {"correlation": 0.3}


@numpy_or_jit
@trusted()
def _triplet(model: StateSpace, rho: Array) -> Triplet:
    R, dy = model.observation_cov, model.observation_dim
    values = {"observation_cov": R, "correlation": rho.astype(R.dtype)}
    noise = StateSpace(
        **Coloured(channels=dy, form="full").entries(values),  # type: ignore[arg-type]
        observation=jnp.eye(dy, dtype=R.dtype),
        observation_cov=jnp.zeros_like(R),
        initial_mean=jnp.zeros_like(R[0]),
    )
    summed = with_parts(replace_unchecked(model, observation_cov=noise.observation_cov), ()) + noise
    return Triplet(state_dim=model.state_dim, auxiliary_dim=dy, **lagged_arguments(summed))


@keeps_digits
@keeps_names
def coloured_noise(
    model: StateSpace, correlation: Numbers | None = None, *, name: str = "noise"
) -> Triplet:
    """A classical model whose observation noise is made autoregressive, as a lagged triplet.

    The auxiliary process is that noise: r_{n+1} = `correlation` r_n + e_n. It is stationary, and
    its covariance is the model's `observation_cov`. A ready-made model keeps its parameters.
    """
    if not isinstance(model, StateSpace) or model.correlated or "observation_cov" in model.per_step:
        raise ValueError(
            "model: expected a StateSpace with a constant observation_cov and no cross_cov"
        )
    lacking = correlation is None
    parts = parts_of(model)
    dy = model.observation_dim
    if lacking and not parts:
        raise TypeError("correlation: expected a value, as the model is not from the catalog")
    rho = (
        parameter("correlation", None)
        if lacking
        else scalar("correlation", correlation, "real", True)
    )
    stencil = Coloured(channels=dy, form="full").stencil() | {"transition_offset": np.zeros(dy)}
    hints = summed_sparsity(hints_of(model), stencil) | {"observation_cov": np.zeros((dy, dy))}
    triplet = with_sparsity(
        to_device(_triplet(model, rho)), **lagged_sparsity(hints, correlated=False)
    )
    if not parts:
        return triplet
    noise = Coloured(name=part_name(name), channels=dy, form=parts[-1].form)  # type: ignore[attr-defined]
    left_out = [*model._recipe.left_out, *([(len(parts) - 1, "correlation")] if lacking else [])]
    return with_parts(triplet, (*parts[:-1], noise), model._stored, left_out)
