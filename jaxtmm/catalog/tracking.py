"""Motion in continuous time, observed at regular or irregular steps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtmm.catalog.arguments import initial_law, model_of, parameter, time_steps
from jaxtmm.models.arguments import Reader, Stepped, whole_number
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parts import (
    COVARIANCE,
    VARIANCE,
    Arrays,
    Constraint,
    Part,
    Sample,
    Stencil,
    differences,
    unknown,
)
from jaxtmm.numerics.gaussian import Affine, fixed_point
from jaxtmm.numerics.linalg import choose, matmul, reciprocal
from jaxtmm.runtime import sharding
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_traced
from jaxtmm.runtime.types import Numbers

# Enough for a step 2^40 times as long as the model's fastest time scale.
_MOST_DOUBLINGS = 40
_TAYLOR_TERMS = 18


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Timed(Part):
    """A part whose value `dt` is a setting, and has a time axis if `irregular`."""

    irregular: bool

    def timed(self) -> tuple[str, ...]:
        return ("transition", "transition_cov") if self.irregular else ()

    def step(self, values: Arrays, dt: Float[Array, ""]) -> tuple[Array, Array]:
        """F and Q over one time step."""
        raise NotImplementedError

    def entries(self, values: Arrays) -> Arrays:
        step = jnp.vectorize(lambda dt: self.step(values, dt), signature="()->(n,n),(n,n)")
        return dict(zip(("transition", "transition_cov"), step(values["dt"]), strict=True))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Velocity(_Timed):
    """Positions, then their Brownian velocities."""

    dim: int
    usual_name = ("motion",)

    def stencil(self) -> Stencil:
        d = self.dim
        return {
            "transition": np.where(np.eye(2 * d, k=d), np.nan, np.eye(2 * d)),
            "transition_cov": np.where(np.tile(np.eye(d), (2, 2)), np.nan, 0),
            "observation": np.eye(d, 2 * d),
        }

    def constraints(self) -> dict[str, Constraint]:
        return {"acceleration_var": VARIANCE}

    def step(self, values: Arrays, dt: Array) -> tuple[Array, Array]:
        eye = jnp.eye(self.dim, dtype=dt.dtype)
        Q = [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
        F = jnp.full((2 * self.dim, 2 * self.dim), dt)
        return F, values["acceleration_var"] * jnp.kron(jnp.array(Q), eye)

    def read(self, blocks: Arrays) -> Arrays:
        dt = blocks["transition"][..., 0, self.dim]
        gained = blocks["transition_cov"][..., -1, -1]
        return {"dt": dt, "acceleration_var": gained.sum() * reciprocal(dt.sum(), dt.sum() > 0)}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        power = sample.power(differences(differences(sample.y))).mean()
        return {"acceleration_var": 0.3 * power / values["dt"].mean() ** 3}


@keeps_digits
def constant_velocity(
    acceleration_var: Numbers | None = None,
    observation_var: Numbers | None = None,
    *,
    dim: int = 1,
    dt: Stepped = 1.0,
    initial_mean: Numbers | None = None,
    initial_cov: Numbers | None = None,
    name: str = "motion",
) -> StateSpace:
    """Noisy positions whose velocities are Brownian. The state is (positions, velocities).

    Args:
        acceleration_var: the variance that a velocity gains in unit time.
        observation_var: the variance of the noise on each position.
        dim: the number of space dimensions.
        dt: the time between steps; or shape (T,), where entry n is the time from step n to n + 1.
            The last entry then leads to the step after the data.
        initial_mean: zero by default.
        initial_cov: as in `local_level`.
        name: that of its component.
    """
    q = parameter("acceleration_var", acceleration_var)
    dt = time_steps(dt)
    return model_of(
        Velocity(name=name, dim=whole_number("dim", dim, 1), irregular=dt.ndim > 0),
        {"acceleration_var": q, "dt": dt if acceleration_var is None else dt.astype(q.dtype)},
        parameter("observation_var", observation_var),
        **initial_law(2 * dim, initial_mean, initial_cov),
    )


def _discretised(A: Float[Array, "n n"], cov: Float[Array, "n n"], dt: Array) -> Affine:
    """exp(A dt), and the covariance that the noise builds up in that time.

    Both are Taylor series over a short step, which is then doubled. Van Loan's block exponential
    would hold exp(-A dt) too, and overflow across a long gap.
    """
    speed = lax.stop_gradient(jnp.abs(A).sum(1).max() * dt)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(2 * speed, 1)))
    short = dt / 2**doublings
    eye = jnp.eye(len(A), dtype=A.dtype)

    def horner(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        F, half = matmul(A * short, sums[0]), matmul(A * short, sums[1])
        return (eye + F / k, cov * short + (half + half.T) / (k + 1)), None

    terms = jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=A.dtype)
    F, Q = sharding.scan(horner, (eye, cov * short), terms)[0]
    step = Affine(jnp.where(doublings <= _MOST_DOUBLINGS, F, jnp.nan), 0 * eye[0], Q)
    rounds = jnp.arange(_MOST_DOUBLINGS, dtype=A.dtype)

    def double(step: Affine, k: Array) -> tuple[Affine, None]:
        wanted = k < doublings
        live = choose(wanted, step, jax.tree.map(jnp.zeros_like, step))
        return choose(wanted, live.then(live), step), None

    return sharding.scan(double, step, rounds)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diffusion(_Timed):
    """A linear stochastic differential equation."""

    states: int
    channels: int
    stationary: bool
    stored = True

    def stencil(self) -> Stencil:
        names = "transition", "transition_cov", *(["initial_cov"] if self.stationary else [])
        squares = dict.fromkeys(names, unknown(self.states, self.states))
        return squares | {"observation": unknown(self.channels, self.states)}

    def constraints(self) -> dict[str, Constraint]:
        return {"drift": Constraint(structural="integrators"), "diffusion_cov": COVARIANCE}

    def step(self, values: Arrays, dt: Array) -> tuple[Array, Any]:
        return _discretised(values["drift"], values["diffusion_cov"], dt)[::2]

    def entries(self, values: Arrays) -> Arrays:
        found = super().entries(values) | {"observation": values["observation"]}
        if self.stationary:
            A = values["drift"]
            step = _discretised(A, values["diffusion_cov"], lax.stop_gradient(1 / jnp.abs(A).max()))
            found["initial_cov"] = fixed_point(step)[1]
        return found

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        rate = 0.3 * sample.variance / values["dt"].mean()
        return {"diffusion_cov": rate * sample.xp.eye(self.states, dtype=rate.dtype)}


@keeps_digits
def continuous(
    drift: Numbers,
    diffusion_cov: Numbers,
    observation: Numbers,
    observation_cov: Numbers,
    dt: Stepped,
    *,
    initial_mean: Numbers | None = None,
    initial_cov: Numbers | None = None,
    name: str = "continuous",
) -> StateSpace:
    """dx = A x dt + dW, seen as y_n = H x(t_n) + v_n. Each step is discretised exactly.

    `fit` learns both covariances, and A but for its zeros and any 1 off its diagonal, which
    makes one state the rate of another.

    Args:
        drift: A, shape (dx, dx).
        diffusion_cov: the covariance that W gains in unit time, shape (dx, dx); or None.
        observation: H, shape (dy, dx).
        observation_cov: Cov v, shape (dy, dy); or None.
        dt: as for `constant_velocity`.
        initial_mean: zero by default.
        initial_cov: as in `local_level`; or "stationary", for the stationary law of a stable A.
        name: that of its component.
    """
    reader = Reader(drift=drift, observation=observation)
    dx = reader.size("drift", 0, ("dx", "dx"))
    dy = reader.size("observation", 0, ("dy", str(dx)))
    values = {
        "drift": parameter("drift", drift, (dx, dx), "real"),
        "diffusion_cov": parameter("diffusion_cov", diffusion_cov, (dx, dx), "covariance"),
        "observation": parameter("observation", observation, (dy, dx), "real"),
        "dt": time_steps(dt),
    }
    stationary = isinstance(initial_cov, str) and initial_cov == "stationary"
    if stationary and not is_traced(A := values["drift"]):
        if (rate := np.linalg.eigvals(A).real.max()) >= 0:
            raise ValueError(
                f"drift: a stationary start needs a stable one, got a growth rate of {rate:.6g}"
            )
    start = initial_law(dx, initial_mean, None if stationary else initial_cov)
    irregular = values["dt"].ndim > 0
    return model_of(
        Diffusion(name=name, states=dx, channels=dy, stationary=stationary, irregular=irregular),
        values,
        parameter("observation_cov", observation_cov, (dy, dy), "covariance"),
        **start | ({"diffuse": False} if stationary else {}),
    )
