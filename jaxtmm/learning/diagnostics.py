"""Checks of a filter against its own innovations."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtmm.labels.panel import split_labels
from jaxtmm.models.arguments import whole_number
from jaxtmm.numerics.special import gamma_tails
from jaxtmm.runtime.precision import float64
from jaxtmm.runtime.tracing import allowing_nan
from jaxtmm.runtime.types import AnyArray, Tabular
from jaxtmm.verbs.results import FilterResult, Result


class Diagnostics(Result):
    """Tests of the innovations. In a batch every field has a leading series axis.

    Attributes:
        standardised_innovation: shape (T, dy); independent standard normals if the model is
            right. NaN where a channel is missing, certain or still diffuse. With regimes they
            are quantile residuals: each channel's place in its predictive law, as a normal score.
        autocorrelation: of each channel at lags 1 and up, shape (lags, dy).
        ljung_box: the statistic for autocorrelation, shape (dy,), with `ljung_box_p`. Its degrees
            of freedom are the lags, less after a fit the parameters that shape those
            autocorrelations.
        jarque_bera: the statistic for non-normality, shape (dy,), with `jarque_bera_p`.
        nis: the normalised innovation squared, shape (T,); on average, the channels observed.
        nis_p: the two-sided p-value of its total.
        nees: the normalised estimation error squared, shape (T,); on average dx. Needs `states`.
    """

    def to_frame(
        self,
        level: float | Sequence[float] | None = None,
        state_names: Sequence[str] | None = None,
        *,
        library: str | None = None,
    ) -> Any:
        """Make a table of the fields that have a row for each step."""
        names = [n for n in ("standardised_innovation", "nis", "nees") if n in self.fields]
        values = {n: self._values[n] for n in names} | {"ok": self.nis_p}
        return FilterResult(values, None, self._labels).to_frame(library=library)


def _chi_squared_tail(value: np.ndarray, freedom: AnyArray | int) -> np.ndarray:
    pairs = np.array(np.broadcast_arrays(freedom / 2, value / 2))
    # The size is rounded up, so that a batch of a new size seldom compiles anything.
    shape = pairs.shape[1:]
    size = pairs[0].size
    padded = np.pad(pairs.reshape(2, size), ((0, 0), (0, max(64, 1 << size.bit_length()) - size)))
    with allowing_nan(), float64():
        return np.asarray(jax.jit(gamma_tails)(*padded)[1])[:size].reshape(shape)


def _nees(result: FilterResult, states: Tabular | None) -> np.ndarray:
    states = np.asarray(split_labels("states", states)[0])
    mean = np.asarray(result.mean)
    with float64():
        cov = np.asarray(result.cov)
    states = states[:, None] if states.ndim == 1 else states
    if states.shape != mean.shape:
        raise ValueError(f"states: expected shape {mean.shape}, got {states.shape}")
    finite = np.isfinite(cov).all((-1, -2))
    cov = np.where(finite[..., None, None], cov, 0)
    sd = np.sqrt(np.diagonal(cov, 0, -2, -1))
    sd = np.where(sd > 0, sd, np.inf)
    error = (states - mean) / sd
    precision = np.linalg.pinv(cov / (sd[..., None] * sd[..., None, :]), hermitian=True)
    return np.where(finite, np.einsum("...i,...ij,...j", error, precision, error), np.nan)


def diagnose(
    result: FilterResult, *, states: Tabular | None = None, lags: int | None = None
) -> Diagnostics:
    """Test whether a filter's innovations are white, normal and of the size that it claims.

    Args:
        result: from `filter`, with any method but `Particle` and `RaoBlackwell`.
        states: the true x, as in a simulation, for NEES.
        lags: the number of autocorrelations; 10 by default, or a fifth of T if that is less.
    """
    return diagnose_fitted(result, states, lags, np.zeros(0), 1)


def diagnose_fitted(
    result: FilterResult,
    states: Tabular | None,
    lags: int | None,
    first_lags: np.ndarray,
    share: float,
) -> Diagnostics:
    """Run the tests of `diagnose`, allowing for parameters that were fitted to the same data.

    Args:
        result: from `filter`.
        states: as for `diagnose`.
        lags: likewise. By default there are at least five more than those parameters use up.
        first_lags: for each parameter that shapes the autocorrelations, the first lag that it does.
        share: the part of a degree of freedom that each takes from one channel of one series.
    """
    # A filter with regimes leaves its innovations out, as they are costly, so it is run again here.
    again = result._residuals if isinstance(result, FilterResult) else None
    holder = result if again is None else again()
    if not isinstance(holder, FilterResult) or "standardised_innovation" not in holder.fields:
        raise TypeError(
            "result: expected that of filter with a Kalman-type method, or one for regimes that "
            'draws nothing, and with keep=["standardised_innovation"] if it lacks that field'
        )
    white = np.asarray(holder._unrounded().standardised_innovation, np.float64)
    seen = ~np.isnan(white)
    steps = white.shape[-2]
    if lags is None:
        lags = max(1, min(10, steps // 5))
        if used := int(share * (first_lags <= lags).sum()):
            lags = max(lags, min(used + 5, steps - 1))
    lags = whole_number("lags", lags, 1)
    if lags >= steps:
        raise ValueError(f"lags: expected fewer than the {steps} steps, got {lags}")

    def lagged(a: np.ndarray) -> np.ndarray:
        return np.stack([(a[..., k:, :] * a[..., :-k, :]).sum(-2) for k in range(1, lags + 1)], -2)

    with np.errstate(divide="ignore", invalid="ignore"):
        count = seen.sum(-2, keepdims=True)
        centred = np.where(seen, white - np.nansum(white, -2, keepdims=True) / count, 0)
        second, third, fourth = ((centred**k).sum(-2, keepdims=True) / count for k in (2, 3, 4))
        correlation = lagged(centred) / (count * second)
        pairs = lagged(seen)
        # With gaps, each lag is weighed by the pairs that were seen, in place of the usual n - k.
        ljung_box = np.where(pairs > 0, count * (count + 2) * correlation**2 / pairs, 0).sum(-2)
        jarque_bera = (count / 6 * (third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4))[
            ..., 0, :
        ]
    freedom = (pairs > 0).sum(-2) - share * (first_lags <= lags).sum()
    squares = np.nansum(white**2, -1)
    tail = _chi_squared_tail(squares.sum(-1), seen.sum((-1, -2)))
    values = {
        "standardised_innovation": white,
        "autocorrelation": correlation,
        "ljung_box": ljung_box,
        "ljung_box_p": np.where(
            freedom > 0, _chi_squared_tail(ljung_box, np.maximum(freedom, 0.01)), np.nan
        ),
        "jarque_bera": jarque_bera,
        "jarque_bera_p": _chi_squared_tail(jarque_bera, 2),
        "nis": np.where(seen.any(-1), squares, np.nan),
        "nis_p": 2 * np.minimum(tail, 1 - tail),
    }
    return Diagnostics(
        values | ({} if states is None else {"nees": _nees(result._unrounded(), states)}),
        None,
        result._labels,
    )
