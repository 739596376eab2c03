"""Ready-made models. The linear ones with one channel can be summed: `trend + season`.

Every function accepts traced numbers, so each can be the `build` of a `Parametric`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxtmm.models.arguments import (
    Kind,
    check_contents,
    float_dtype,
    is_traced,
    numbers,
    whole_number,
)
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain
from jaxtmm.models.linear import StateSpace, Triplet
from jaxtmm.models.nonlinear import NonlinearStateSpace, NonlinearTriplet
from jaxtmm.models.structure import with_stationary_start
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.small import block_diagonal

__all__ = [
    "arma",
    "coloured_noise",
    "constant_velocity",
    "local_level",
    "local_linear_trend",
    "nonlinear_triplet",
    "nonstationary_switching",
    "seasonal",
    "stochastic_volatility",
]


def _scalar(name: str, value: Any, kind: Kind = "positive", within_one: bool = False) -> Array:
    array = numbers(name, value)
    if array.size != 1:
        raise ValueError(f"{name}: expected a scalar, got shape {array.shape}")
    check_contents(name, array, kind)
    if within_one and not is_traced(array) and not np.abs(np.asarray(array)).max() < 1:
        raise ValueError(f"{name}: expected a value strictly between -1 and 1, got {value}")
    return jnp.asarray(array, float_dtype(value)).reshape(())


def _structural(
    transition: Any, variances: list, observation_var: Any, initial_mean: Any, initial_cov: Any
) -> StateSpace:
    """A model that observes its first state, with a diffuse start unless one is given."""
    size = len(transition)
    return StateSpace(
        transition=np.asarray(transition).tolist(),
        transition_cov=jnp.diag(jnp.pad(jnp.stack(variances), (0, size - len(variances)))),
        observation=np.eye(1, size).tolist(),
        observation_cov=_scalar("observation_var", observation_var),
        **_start(size, initial_mean, initial_cov),
    )


def _start(size: int, mean: Any, cov: Any) -> dict[str, Any]:
    if cov is not None and numbers("initial_cov", cov).ndim == 0:
        cov = (variance := _scalar("initial_cov", cov)) * jnp.eye(size, dtype=variance.dtype)
    return {
        "initial_mean": [0.0] * size if mean is None else mean,
        "initial_cov": cov,
        "diffuse": cov is None,
    }


def local_level(
    level_var: Any, observation_var: Any = 0.0, *, initial_mean: Any = None, initial_cov: Any = None
) -> StateSpace:
    """A random walk seen through noise.

    Args:
        level_var: the variance of its steps.
        observation_var: the variance of the noise.
        initial_mean: zero by default.
        initial_cov: a matrix, or one variance for every state. By default the start is diffuse.
    """
    return _structural(
        [[1.0]], [_scalar("level_var", level_var)], observation_var, initial_mean, initial_cov
    )


def local_linear_trend(
    level_var: Any,
    slope_var: Any,
    observation_var: Any = 0.0,
    *,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> StateSpace:
    """A level whose slope is a random walk. The state is (level, slope); see `local_level`."""
    variances = [_scalar("level_var", level_var), _scalar("slope_var", slope_var)]
    return _structural(
        [[1.0, 1.0], [0.0, 1.0]], variances, observation_var, initial_mean, initial_cov
    )


def seasonal(
    period: float,
    variance: Any,
    observation_var: Any = 0.0,
    *,
    harmonics: int | None = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> StateSpace:
    """A season that drifts. The other arguments are those of `local_level`.

    Args:
        period: its length in steps.
        variance: the variance of its disturbances.
        harmonics: None for `period - 1` states, whose effects sum to noise over a period.
            Otherwise the number of rotating pairs of states, and the period may be fractional.
    """
    variance = _scalar("variance", variance)
    if harmonics is None:
        transition = np.eye(whole_number("period", period, 2) - 1, k=-1)
        transition[0] = -1
        return _structural(transition, [variance], observation_var, initial_mean, initial_cov)
    if not whole_number("harmonics", harmonics, 1) <= period / 2:
        raise ValueError(f"harmonics: expected at most period / 2 = {period / 2}, got {harmonics}")
    transition = np.zeros((2 * harmonics, 2 * harmonics))
    for k in range(harmonics):
        cos, sin = np.cos(2 * np.pi * (k + 1) / period), np.sin(2 * np.pi * (k + 1) / period)
        transition[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[cos, sin], [-sin, cos]]
    # At the highest frequency the second state of the pair is never seen.
    size = 2 * harmonics - (2 * harmonics == period)
    return StateSpace(
        transition=transition[:size, :size].tolist(),
        transition_cov=variance * jnp.eye(size, dtype=variance.dtype),
        observation=[([1.0, 0.0] * harmonics)[:size]],
        observation_cov=_scalar("observation_var", observation_var),
        **_start(size, initial_mean, initial_cov),
    )


def arma(ar: Any = (), ma: Any = (), variance: Any = 1.0, observation_var: Any = 0.0) -> StateSpace:
    """The stationary a_n = sum_i ar_i a_{n-i} + e_n + sum_j ma_j e_{n-j}; Var e = `variance`."""
    variance = _scalar("variance", variance)
    ar, ma = (
        jnp.atleast_1d(jnp.asarray(numbers(n, v), variance.dtype))
        for n, v in (("ar", ar), ("ma", ma))
    )
    if ar.ndim > 1 or ma.ndim > 1:
        raise ValueError(f"ar and ma: expected vectors, got shapes {ar.shape} and {ma.shape}")
    size = max(len(ar), len(ma) + 1)
    loading = jnp.pad(ma, (1, size - 1 - len(ma))).at[0].set(1)
    return with_stationary_start(
        StateSpace(
            transition=jnp.eye(size, k=1, dtype=ar.dtype).at[: len(ar), 0].set(ar),
            transition_cov=variance * jnp.outer(loading, loading),
            observation=np.eye(1, size).tolist(),
            observation_cov=_scalar("observation_var", observation_var),
            diffuse=True,
        )
    )


def constant_velocity(
    acceleration_var: Any,
    observation_var: Any,
    *,
    dim: int = 1,
    dt: Any = 1.0,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> StateSpace:
    """Noisy positions whose velocities are Brownian. The state is (positions, velocities).

    Args:
        acceleration_var: the variance that a velocity gains in unit time.
        observation_var: the variance of the noise on each position.
        dim: the number of space dimensions.
        dt: the time between steps.
        initial_mean: zero by default.
        initial_cov: as in `local_level`.
    """
    q = _scalar("acceleration_var", acceleration_var)
    dt, eye = _scalar("dt", dt).astype(q.dtype), jnp.eye(whole_number("dim", dim, 1), dtype=q.dtype)
    return StateSpace(
        transition=jnp.kron(jnp.array([[1, dt], [0, 1]]), eye),
        transition_cov=q * jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), eye),
        observation=np.eye(dim, 2 * dim).tolist(),
        observation_cov=_scalar("observation_var", observation_var) * eye,
        **_start(2 * dim, initial_mean, initial_cov),
    )


def coloured_noise(model: StateSpace, correlation: Any) -> Triplet:
    """A classical model whose observation noise is made autoregressive, as a lagged triplet.

    The auxiliary process is that noise: r_{n+1} = `correlation` r_n + e_n. It is stationary, and
    its covariance is the model's `observation_cov`.
    """
    if (
        not isinstance(model, StateSpace)
        or model.per_step
        or model.input_dim
        or model.cross_cov is not None
    ):
        raise ValueError("model: expected a time-invariant StateSpace without inputs or cross_cov")
    rho, (dy, dx) = _scalar("correlation", correlation, "real", True), model.observation.shape
    eye, R = jnp.eye(dy, dtype=model.transition.dtype), model.observation_cov
    rho = rho.astype(eye.dtype)
    hidden = block_diagonal(model.transition, rho * eye)
    return Triplet(
        state_dim=dx,
        auxiliary_dim=dy,
        timing="lagged",
        transition=jnp.pad(
            jnp.concatenate([hidden, jnp.hstack([model.observation, eye])]), ((0, 0), (0, dy))
        ),
        noise_cov=jnp.pad(block_diagonal(model.transition_cov, (1 - rho**2) * R), (0, dy)),
        offset=jnp.concatenate([model.transition_offset, 0 * eye[0], model.observation_offset]),
        initial_mean=jnp.pad(model.initial_mean, (0, dy)),
        initial_cov=block_diagonal(model.initial_cov, R),
        diffuse=None if model.diffuse is None else [*model.diffuse, *[False] * dy],
    )


def _reverting(x: Array, u: Any, *, mean: Array, persistence: Array) -> Array:
    return mean + persistence * (x - mean)


def _zero(x: Array, u: Any) -> Array:
    return jnp.zeros_like(x)


def _volatility(x: Array, u: Any, *, scale: Array) -> Array:
    return scale**2 * jnp.exp(x)


def _leveraged_mean(x: Array, y: Array, u: Any, **parameters: Array) -> Array:
    return jnp.concatenate([_reverting(x, u, **parameters), jnp.zeros_like(y)])


def _leveraged_cov(
    x: Array, y: Array, u: Any, *, variance: Array, scale: Array, leverage: Array
) -> Array:
    sd = scale * jnp.exp(x[0] / 2)
    cross = leverage * jnp.sqrt(variance) * sd
    return jnp.array([[variance, cross], [cross, sd**2]])


def stochastic_volatility(
    mean: Any = 0.5,
    persistence: Any = 0.9,
    variance: Any = 0.19,
    scale: Any = 0.5,
    leverage: Any = None,
) -> NonlinearStateSpace | NonlinearTriplet:
    """x_{n+1} = mean + persistence (x_n - mean) + w_n and y_n = scale exp(x_n / 2) v_n, stationary.

    Args:
        mean: of the log-variance x. With `scale`, only mean + 2 log(scale) is identified.
        persistence: between -1 and 1.
        variance: of w.
        scale: of y.
        leverage: the correlation of w_n with v_n, which makes the model pairwise.
    """
    mean, persistence = (
        _scalar("mean", mean, "real"),
        _scalar("persistence", persistence, "real", True),
    )
    variance, scale = _scalar("variance", variance), _scalar("scale", scale)
    start = {"initial_mean": mean, "initial_cov": variance / (1 - persistence**2)}
    if leverage is None:
        return NonlinearStateSpace(
            transition=Partial(_reverting, mean=mean, persistence=persistence),
            transition_cov=variance,
            observation=_zero,
            observation_cov=Partial(_volatility, scale=scale),
            **start,
        )
    leverage = _scalar("leverage", leverage, "real", True)
    return NonlinearTriplet(
        state_dim=1,
        timing="lagged",
        transition=Partial(_leveraged_mean, mean=mean, persistence=persistence),
        noise_cov=Partial(_leveraged_cov, variance=variance, scale=scale, leverage=leverage),
        initial_mean=start["initial_mean"],
        initial_cov=start["initial_cov"],
    )


def _triplet_mean(hidden: Array, previous: Array, u: Any) -> Array:
    x, r, y = hidden[0], hidden[1], previous[0]
    return jnp.stack(
        [
            0.213 * x / (x**2 + 1) * x + 0.066 * x * r + 0.033 * x * r * y,
            0.033 * r * x + 0.030 * r / (r**2 + 1) * r + 0.036 * x * r * y,
            1.35 * x + 0.10 * r + 0.82 * y,
        ]
    )


def nonlinear_triplet() -> NonlinearTriplet:
    """The scalar nonlinear triplet chain of Ait El Fquih and Desbouvries (GRETSI 2005)."""
    return NonlinearTriplet(
        state_dim=1,
        auxiliary_dim=1,
        timing="lagged",
        transition=_triplet_mean,
        noise_cov=[[0.125, 0.015, 0.012], [0.015, 0.125, 0.013], [0.012, 0.013, 0.125]],
        initial_mean=[0.5, 0.5],
        initial_cov=[[2.5, 0.0], [0.0, 2.5]],
    )


def nonstationary_switching(auxiliary: bool = True) -> ExactSwitching:
    """The scalar example of the exact switching filter's (U, R) extension.

    Args:
        auxiliary: True for the model with 2 regimes and 3 auxiliary values, called F1; False for
            its approximation without U, called F2.
    """
    # Each row: mean y, var x, var y, then a, b, c and e of the two covariance matrices below.
    rows = [[0, 0.5, 1.1, 0.22, 0.6, 0.23, 0.28], [2, 1.0, 1.27, 0.4, 0.27, 0.13, 0.6]]
    chain: Any = MarkovChain(transition=[[0.7, 0.3], [0.3, 0.7]], initial=[0.5, 0.5])
    if auxiliary:
        rows = [
            [0, 0.5, 1.5, 0.30, 0.6, 0.30, 0.40],
            [2, 1.5, 0.8, 0.5, 0.3, 0.3, 0.8],
            [0, 0.5, 0.8, 0.15, 0.6, 0.18, 0.25],
            [2, 0.5, 1.0, 0.3, 0.3, 0.1, 0.4],
            [0, 0.5, 1.0, 0.20, 0.6, 0.20, 0.20],
            [2, 1.0, 2.0, 0.4, 0.2, 0.0, 0.6],
        ]
        chain = AuxiliaryChain(
            auxiliary=MarkovChain(
                transition=[[0.95, 0.05, 0], [0, 0.95, 0.05], [0.05, 0, 0.95]], initial=[1 / 3] * 3
            ),
            regime_transitions=[[[p, 1 - p], [1 - p, p]] for p in (0.95, 0.65, 0.35)],
            regime_initial=[0.5, 0.5],
        )
    return ExactSwitching.from_moments(
        chain=chain,
        state_dim=1,
        means=[[0, row[0]] for row in rows],
        covs=[[[vx, b], [b, vy]] for _, vx, vy, _, b, _, _ in rows],
        cross_covs=[[[a, e], [b * c / vy, c]] for _, _, vy, a, b, c, e in rows],
    )
