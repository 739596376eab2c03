"""Structural time series: levels, trends, seasons, cycles, constants and regressions."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.catalog.arguments import each, initial_law, model_of, parameter
from jaxtmm.models.arguments import check_between, numbers, whole_number
from jaxtmm.models.gaussian import require_size
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parts import (
    VARIANCE,
    Arrays,
    Constraint,
    Part,
    Sample,
    Stencil,
    average,
    unknown,
)
from jaxtmm.numerics.linalg import diagonal
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.types import Numbers

# The default `observation_var` of a level or trend: left out if one of its own variances is.
_AS_THE_OTHERS: Any = ...
_LONGEST_PERIOD = 1e6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trend(Part):
    """A level, and with two states its slope."""

    states: int
    direct = True
    usual_name = ("level", "trend")

    def stencil(self) -> Stencil:
        return {
            "transition": np.triu(np.ones((self.states, self.states))),
            "transition_cov": np.diag(unknown(self.states)),
            "observation": np.eye(1, self.states),
        }

    def constraints(self) -> dict[str, Constraint]:
        return dict.fromkeys(("level_var", "slope_var")[: self.states], VARIANCE)

    def entries(self, values: Arrays) -> Arrays:
        return {"transition_cov": jnp.diag(jnp.stack([values[n] for n in self.constraints()]))}

    def read(self, blocks: Arrays) -> Arrays:
        return {name: blocks["transition_cov"][i, i] for i, name in enumerate(self.constraints())}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        shares = {"level_var": 0.1, "slope_var": 1e-3}
        return {name: shares[name] * sample.variance for name in values}


def _trend(
    name: str, variances: dict[str, Any], observation_var: Numbers | None, *start: Numbers | None
) -> StateSpace:
    if observation_var is _AS_THE_OTHERS:
        observation_var = None if any(value is None for value in variances.values()) else 0.0
    return model_of(
        Trend(name=name, states=len(variances)),
        {key: parameter(key, value) for key, value in variances.items()},
        parameter("observation_var", observation_var),
        **initial_law(len(variances), *start),
    )


@keeps_digits
def local_level(
    level_var: Numbers | None = None,
    observation_var: Numbers = _AS_THE_OTHERS,
    *,
    initial_mean: Numbers | None = None,
    initial_cov: Numbers | None = None,
    name: str = "level",
) -> StateSpace:
    """A random walk seen through noise.

    Args:
        level_var: the variance of its steps.
        observation_var: the variance of the noise. By default it is left for `fit` to estimate if
            `level_var` is, and is zero otherwise.
        initial_mean: zero by default.
        initial_cov: a matrix, or one variance for every state. By default the start is diffuse.
        name: that of its component.
    """
    return _trend(name, {"level_var": level_var}, observation_var, initial_mean, initial_cov)


@keeps_digits
def local_linear_trend(
    level_var: Numbers | None = None,
    slope_var: Numbers | None = None,
    observation_var: Numbers = _AS_THE_OTHERS,
    *,
    initial_mean: Numbers | None = None,
    initial_cov: Numbers | None = None,
    name: str = "trend",
) -> StateSpace:
    """A level whose slope is a random walk. The state is (level, slope); see `local_level`."""
    variances = {"level_var": level_var, "slope_var": slope_var}
    return _trend(name, variances, observation_var, initial_mean, initial_cov)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Season(Part):
    """Dummies, or else rotating pairs of states. The period shapes no parameter's entries."""

    states: int
    harmonic: bool
    period: float = dataclasses.field(compare=False)
    direct = True

    def stencil(self) -> Stencil:
        n = self.states
        F: np.ndarray
        H: np.ndarray
        if not self.harmonic:
            F = np.eye(n, k=-1)
            noisy = np.arange(n) < 1
            H = np.eye(1, n)
            F[0] = -1
        else:
            F = np.zeros((n + 1, n + 1))
            noisy = np.ones(n, bool)
            H = 1.0 - np.arange(n)[None] % 2
            for k in range(0, n, 2):
                angle = 2 * np.pi * (k // 2 + 1) / self.period
                F[k : k + 2, k : k + 2] = _rotation(np.cos(angle), np.sin(angle))
        Q = np.diag(np.where(noisy, np.nan, 0))
        return {"transition": F[:n, :n], "transition_cov": Q, "observation": H}

    def periods(self) -> tuple[float, ...]:
        return (self.period,)

    def whole_periods(self) -> tuple[float, ...]:
        return () if self.harmonic else (self.period,)

    def harmonics(self) -> list[tuple[float, range]]:
        firsts = range(0, self.states * self.harmonic, 2)
        return [((k // 2 + 1) / self.period, range(k, min(k + 2, self.states))) for k in firsts]

    def constraints(self) -> dict[str, Constraint]:
        return {"variance": VARIANCE}

    def entries(self, values: Arrays) -> Arrays:
        return {"transition_cov": jnp.full((self.states, self.states), values["variance"])}

    def read(self, blocks: Arrays) -> Arrays:
        return {"variance": blocks["transition_cov"][0, 0]}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        return {"variance": 0.01 * sample.variance / (self.states if self.harmonic else 1)}


def _rotation(cos: Array, sin: Array) -> list:
    return [[cos, sin], [-sin, cos]]


@keeps_digits
def seasonal(
    period: float,
    variance: Numbers | None = None,
    observation_var: Numbers = 0.0,
    *,
    harmonics: int | None = None,
    initial_mean: Numbers | None = None,
    initial_cov: Numbers | None = None,
    name: str = "seasonal",
) -> StateSpace:
    """A season that drifts. The other arguments are those of `local_level`.

    Args:
        period: its length in steps.
        variance: the variance of its disturbances. Zero gives a fixed season.
        harmonics: None for `period - 1` states, whose effects sum to noise over a period.
            Otherwise the number of rotating pairs of states, and the period may be fractional.
    """
    if harmonics is None:
        size = whole_number("period", period, 2) - 1
    elif whole_number("harmonics", harmonics, 1) <= period / 2:
        # At the highest frequency the second state of the pair is never seen.
        size = int(2 * harmonics - (2 * harmonics == period))
    else:
        raise ValueError(f"harmonics: expected at most period / 2 = {period / 2}, got {harmonics}")
    require_size("period" if harmonics is None else "harmonics", size)
    return model_of(
        Season(name=name, states=size, harmonic=harmonics is not None, period=float(period)),
        {"variance": parameter("variance", variance)},
        parameter("observation_var", observation_var),
        **initial_law(size, initial_mean, initial_cov),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cycle(Part):
    """A damped rotation, started from its stationary law."""

    stored = True

    def stencil(self) -> Stencil:
        covs = dict.fromkeys(("transition_cov", "initial_cov"), np.diag(unknown(2)))
        return {"transition": unknown(2, 2), "observation": np.eye(1, 2), **covs}

    def constraints(self) -> dict[str, Constraint]:
        period, damping = Constraint(bounds=(2, _LONGEST_PERIOD)), Constraint(bounds=(0, 1))
        return {"period": period, "damping": damping, "variance": VARIANCE}

    def entries(self, values: Arrays) -> Arrays:
        angle = 2 * np.pi / values["period"]
        damping = values["damping"]
        Q = jnp.full((2, 2), values["variance"])
        F = damping * jnp.array(_rotation(jnp.cos(angle), jnp.sin(angle)))
        return {"transition": F, "transition_cov": Q, "initial_cov": Q / (1 - damping**2)}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        """The period is at the peak of a smoothed periodogram, with room for three turns."""
        x = sample.xp.nan_to_num(sample.steady[..., 0])
        size = max(x.shape[1], 16)
        power = (abs(sample.xp.fft.rfft(x, size)) ** 2).sum(0)
        smoothed = power[2:-2] + 2 * power[3:-1] + power[4:]
        period = size / (3 + smoothed.argmax().astype(x.dtype))
        return {"period": period, "damping": 0.9, "variance": 0.1 * sample.variance}


@keeps_digits
def cycle(
    period: Numbers | None = None,
    damping: Numbers | None = None,
    variance: Numbers | None = None,
    observation_var: Numbers = 0.0,
    *,
    name: str = "cycle",
) -> StateSpace:
    """A stationary cycle: a pair of states that turns, shrinks and takes noise at each step.

    Args:
        period: the steps in one turn; more than 2. Unlike that of a season, `fit` estimates it.
        damping: the factor by which it shrinks, strictly between 0 and 1.
        variance: that of the noise on each state.
        observation_var: that of the noise on y.
        name: that of its component.
    """
    made = Cycle(name=name)
    given = {"period": period, "damping": damping, "variance": variance}
    values = {key: parameter(key, value) for key, value in given.items()}
    for key, constraint in made.constraints().items():
        if constraint.bounds and given[key] is not None:
            values[key] = check_between(key, values[key], *constraint.bounds)
    return model_of(made, values, parameter("observation_var", observation_var))


# --------------------------------------------------------------------------------------------------
# The effects on y of a constant and of inputs.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constant(Part):
    """An offset for each channel."""

    channels: int
    direct = True

    def stencil(self) -> Stencil:
        return {"observation_offset": unknown(self.channels)}

    def constraints(self) -> dict[str, Constraint]:
        return {"value": Constraint()}

    def entries(self, values: Arrays) -> Arrays:
        return {"observation_offset": values["value"].reshape(self.channels)}

    def read(self, blocks: Arrays) -> Arrays:
        offset = blocks["observation_offset"]
        return {"value": offset if self.channels > 1 else offset[0]}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        return {"value": average(sample.y).reshape(values["value"].shape)}


@keeps_digits
def constant(
    value: Numbers | None = None,
    observation_var: Numbers = 0.0,
    *,
    num_channels: int | None = None,
    name: str = "constant",
) -> StateSpace:
    """An offset of y. Added to a stationary model, it is the mean of y.

    Args:
        value: one number, or one for each channel.
        observation_var: the variance of the noise on y.
        num_channels: dy. By default, the size of `value`, or else 1.
        name: that of its component.
    """
    size = 1 if value is None else numbers("value", value).size
    size = whole_number("num_channels", size if num_channels is None else num_channels, 1)
    return model_of(
        Constant(name=name, channels=size),
        {"value": each("value", value, size, "real")},
        parameter("observation_var", observation_var),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Regression(Part):
    """Fixed coefficients on the inputs."""

    inputs: int
    direct = True

    def stencil(self) -> Stencil:
        return {"observation_input": unknown(1, self.inputs)}

    def constraints(self) -> dict[str, Constraint]:
        return {"coefficients": Constraint()}

    def entries(self, values: Arrays) -> Arrays:
        return {"observation_input": values["coefficients"][None]}

    def read(self, blocks: Arrays) -> Arrays:
        return {"coefficients": blocks["observation_input"][0]}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        return {"coefficients": 0}


@dataclasses.dataclass(frozen=True, kw_only=True)
class DriftingRegression(Part):
    """Coefficients that are states, each a random walk."""

    inputs: int

    def stencil(self) -> Stencil:
        n = self.inputs
        Q = np.diag(unknown(n))
        H = np.zeros((1, n))
        return {"transition": np.eye(n), "transition_cov": Q, "observation": H}

    def constraints(self) -> dict[str, Constraint]:
        return {"drift_var": VARIANCE}

    def entries(self, values: Arrays) -> Arrays:
        return {"transition_cov": jnp.diag(values["drift_var"])}

    def read(self, blocks: Arrays) -> Arrays:
        return {"drift_var": diagonal(blocks["transition_cov"])}


@keeps_digits
def regression(
    num_inputs: int,
    *,
    coefficients: Numbers | None = None,
    drift_var: Numbers | None = None,
    observation_var: Numbers = 0.0,
    name: str = "regression",
) -> StateSpace:
    """y_n gains u_n . b, where u is the `inputs` of a verb.

    Args:
        num_inputs: du. Every term of a sum reads the same inputs.
        coefficients: b, shape (du,).
        drift_var: makes b a state: a random walk from a diffuse start, whose steps have this
            variance. Give one number or one for each input; `fit` learns one for each. With zero,
            a coefficient is constant, and bands and forecasts allow for its uncertainty.
        observation_var: the variance of the noise on y.
        name: that of its component.
    """
    du = whole_number("num_inputs", num_inputs, 1)
    noise = parameter("observation_var", observation_var)
    if drift_var is None:
        values = {"coefficients": each("coefficients", coefficients, du, "real")}
        return model_of(Regression(name=name, inputs=du), values, noise)
    start = None if coefficients is None else each("coefficients", coefficients, du, "real")
    return model_of(
        DriftingRegression(name=name, inputs=du),
        {"drift_var": each("drift_var", drift_var, du)},
        noise,
        observation_input=[[0.0] * du],
        regressors=tuple((0, i, i) for i in range(du)),
        **initial_law(du, start, None),
    )
