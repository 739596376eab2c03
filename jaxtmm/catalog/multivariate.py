"""Stationary models of several channels: vector ARMA, and dynamic factors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.catalog.arguments import each, model_of, parameter
from jaxtmm.catalog.autoregressive import read_order, require_stable, stationary_cov
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parts import (
    COVARIANCE,
    VARIANCE,
    Arrays,
    Constraint,
    Part,
    Stencil,
    unknown,
)
from jaxtmm.models.sample import Sample, autocorrelation
from jaxtmm.numerics.placement import namespace
from jaxtmm.numerics.small import matmul, sandwich


def _companion(lags: Any, blocks: int) -> Float[Array, "n n"]:
    """The transition whose first block column holds lags of shape (p, d, d), or their stencil."""
    xp, (p, d, _) = namespace(lags), lags.shape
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

    @property
    def blocks(self) -> int:
        return max(self.order[0], self.order[1] + 1)

    def stencil(self) -> Stencil:
        (p, q), d, n = self.order, self.channels, self.blocks * self.channels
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
        d, ma, F = self.channels, values["ma"], _companion(values["ar"], self.blocks)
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
        return found

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        ar = _first_lag(values["ar"], autocorrelation(sample.steady, 1))
        return {"ar": ar, "ma": 0, "coefficients": 0, "cov": sample.xp.diag(0.7 * sample.power())}


def varmax(
    num_channels: int,
    order: int | tuple[int, int] = (1, 0),
    *,
    num_inputs: int = 0,
    ar: Any = None,
    ma: Any = None,
    cov: Any = None,
    coefficients: Any = None,
    observation_var: Any = 0.0,
    name: str = "varmax",
) -> StateSpace:
    """y_n = sum_i ar_i y_{n-i} + B u_n + e_n + sum_j ma_j e_{n-j}, stationary and invertible.

    Its start is stationary as if no input came before step 0. For a mean, add
    `constant(num_channels=...)`.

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
    values = {
        "ar": parameter("ar", ar, (p, d, d), "real"),
        "ma": parameter("ma", ma, (q, d, d), "real"),
        "cov": parameter("cov", cov, (d, d), "covariance"),
        "coefficients": parameter("coefficients", coefficients, (d, du), "real"),
    }
    require_stable("ar", values["ar"])
    require_stable("ma", -values["ma"], "an invertible")
    made = Varmax(name=name, channels=d, order=(p, q), inputs=du)
    return model_of(made, values, each("observation_var", observation_var, d))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Factors(Part):
    """The factors' states, then any states of each channel's own autoregression."""

    channels: int
    factors: int
    order: int
    error_order: int
    stored = True

    def _matrices(self, values: dict[str, Any], unit: Any) -> dict[str, Any]:
        """F, Q and H, from values or from their stencils."""
        xp = namespace(unit)
        m, d, blocks = self.factors, self.channels, max(self.order, 1)
        F, Q = _companion(values["ar"], blocks), xp.pad(unit, (0, m * (blocks - 1)))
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
        """The factors start as the principal components of the scaled channels."""
        xp = sample.xp
        sd = xp.sqrt(sample.power())
        scaled = sample.steady / sd[None, None]
        rows = xp.nan_to_num(scaled).reshape(-1, self.channels)
        steps = xp.maximum((rows != 0).any(1).sum(), 1).astype(sd.dtype)
        sizes, axes = xp.linalg.eigh(rows.T @ rows / steps)
        sizes, axes = sizes[::-1][: self.factors], axes[:, ::-1][:, : self.factors]
        axes = xp.where(axes.sum(0, keepdims=True) < 0, -axes, axes)
        rho = autocorrelation((rows @ axes).reshape(*scaled.shape[:2], -1), 1) * int(self.order > 0)
        loadings = sd[:, None] * axes * xp.sqrt(0.7 * abs(sizes) * (1 - rho**2))[None]
        errors = {"error_ar": 0, "error_var": 0.3 * sd**2} if self.error_order else {}
        return {"loadings": loadings, "ar": _first_lag(values["ar"], rho), **errors}


def dynamic_factor(
    num_channels: int,
    num_factors: int,
    order: int = 1,
    *,
    error_order: int = 0,
    loadings: Any = None,
    ar: Any = None,
    error_var: Any = None,
    error_ar: Any = None,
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
    d, m = (
        whole_number("num_channels", num_channels, 1),
        whole_number("num_factors", num_factors, 1),
    )
    if m > d:
        raise ValueError(f"num_factors: expected at most num_channels = {d}, got {m}")
    order, k = whole_number("order", order, 0), whole_number("error_order", error_order, 0)
    made = Factors(name=name, channels=d, factors=m, order=order, error_order=k)
    given = {"loadings": loadings, "ar": ar, "error_ar": error_ar}
    values = {n: parameter(n, given[n], s, "real") for n, s in made.shapes().items() if n in given}
    noise, own = each("error_var", error_var, d), parameter("error_ar", error_ar, (d, k), "real")
    for key, lags in (("ar", values["ar"]), *(("error_ar", row) for row in own[: d * bool(k)])):
        require_stable(key, lags)
    if not k:
        return model_of(made, values, noise)
    return model_of(made, values | {"error_var": noise}, np.zeros(d))
