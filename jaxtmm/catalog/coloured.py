"""Observation noise that is autoregressive, which makes a classical model a triplet."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtmm.catalog.arguments import parameter, part_name, scalar
from jaxtmm.models.assembly import hints_of, summed_sparsity
from jaxtmm.models.convert import lagged_arguments, lagged_sparsity
from jaxtmm.models.leaves import changed
from jaxtmm.models.linear import StateSpace, Triplet
from jaxtmm.models.names import keeps_names
from jaxtmm.models.parts import Arrays, Constraint, Noise, Stencil, unknown
from jaxtmm.models.recipe import parts_of, with_parts
from jaxtmm.models.sample import Sample
from jaxtmm.models.sparsity import with_sparsity
from jaxtmm.models.validity import trusted
from jaxtmm.numerics.hosted import hosted
from jaxtmm.numerics.placement import to_device


@dataclasses.dataclass(frozen=True, kw_only=True)
class Coloured(Noise):
    """The noise as states of its own, whose stationary covariance is the parameter."""

    direct = False

    def stencil(self) -> Stencil:
        cov, d = super().stencil()["observation_cov"], self.channels
        fixed = {"transition": np.diag(unknown(d)), "observation": np.eye(d)}
        return fixed | {"transition_cov": cov, "initial_cov": cov}

    def constraints(self) -> dict[str, Constraint]:
        return super().constraints() | {"correlation": Constraint(bounds=(-1, 1))}

    def entries(self, values: Arrays) -> Arrays:
        R, rho = super().entries(values)["observation_cov"], values["correlation"]
        F = jnp.diag(jnp.full(self.channels, rho))
        return {"transition": F, "transition_cov": (1 - rho**2) * R, "initial_cov": R}

    def read(self, blocks: Arrays) -> Arrays:
        values = super().read({"observation_cov": blocks["initial_cov"]})
        return values | {"correlation": blocks["transition"][0, 0]}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        return super().guess(sample, values) | {"correlation": 0.3}


@hosted
@trusted()
def _triplet(model: StateSpace, rho: Any) -> Triplet:
    R, dy = model.observation_cov, model.observation_dim
    values = {"observation_cov": R, "correlation": rho.astype(R.dtype)}
    noise = StateSpace(
        **Coloured(channels=dy, form="full").entries(values),
        observation=jnp.eye(dy, dtype=R.dtype),
        observation_cov=jnp.zeros_like(R),
        initial_mean=jnp.zeros_like(R[0]),
    )
    summed = with_parts(changed(model, observation_cov=noise.observation_cov), ()) + noise
    return Triplet(state_dim=model.state_dim, auxiliary_dim=dy, **lagged_arguments(summed))


@keeps_names
def coloured_noise(model: StateSpace, correlation: Any = None, *, name: str = "noise") -> Triplet:
    """A classical model whose observation noise is made autoregressive, as a lagged triplet.

    The auxiliary process is that noise: r_{n+1} = `correlation` r_n + e_n. It is stationary, and
    its covariance is the model's `observation_cov`. A ready-made model keeps its parameters.
    """
    if not isinstance(model, StateSpace) or model.correlated or "observation_cov" in model.per_step:
        raise ValueError(
            "model: expected a StateSpace with a constant observation_cov and no cross_cov"
        )
    lacking, parts, dy = correlation is None, parts_of(model), model.observation_dim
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
    left_out = [*model._recipe.left_out, *[(len(parts) - 1, "correlation")] * lacking]
    return with_parts(triplet, (*parts[:-1], noise), model._stored, left_out)
