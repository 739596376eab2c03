"""The effects on y of a constant and of inputs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtmm.catalog.arguments import each, initial_law, model_of, parameter
from jaxtmm.models.arguments import numbers, whole_number
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parts import VARIANCE, Arrays, Constraint, Part, Stencil, unknown
from jaxtmm.models.sample import Sample, average
from jaxtmm.numerics.small import diagonal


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


def constant(
    value: Any = None,
    observation_var: Any = 0.0,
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
        Q, H = np.diag(unknown(n)), np.zeros((1, n))
        return {"transition": np.eye(n), "transition_cov": Q, "observation": H}

    def constraints(self) -> dict[str, Constraint]:
        return {"drift_var": VARIANCE}

    def entries(self, values: Arrays) -> Arrays:
        return {"transition_cov": jnp.diag(values["drift_var"])}

    def read(self, blocks: Arrays) -> Arrays:
        return {"drift_var": diagonal(blocks["transition_cov"])}


def regression(
    num_inputs: int,
    *,
    coefficients: Any = None,
    drift_var: Any = None,
    observation_var: Any = 0.0,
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
    du, noise = (
        whole_number("num_inputs", num_inputs, 1),
        parameter("observation_var", observation_var),
    )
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
