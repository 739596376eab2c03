"""Properties of a time-invariant linear model: its stationary law, and what in it is Markov."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.models.arguments import one_of
from jaxtmm.models.convert import require_linear
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.joint import JointLinearModel
from jaxtmm.numerics.affine import Affine, fixed_point
from jaxtmm.numerics.placement import is_traced

Linear = TypeVar("Linear", bound=LinearModel)


def _require_invariant(model: LinearModel) -> None:
    require_linear(model)
    if model.per_step:
        raise ValueError(f"model: expected constant parameters, got PerStep {list(model.per_step)}")


def stationary_law(model: LinearModel) -> tuple[Float[Array, " s"], Float[Array, "s s"]]:
    """The stationary mean and covariance, with no input.

    They are those of x_n for a `StateSpace`, of (x_n, r_n, y_{n-1}) for lagged timing and of
    (x_n, r_n, y_n) for synchronous timing. A traced model that is not stable gives NaN.
    """
    _require_invariant(model)
    F, f, Q = model.system(None)[:3]
    if not is_traced(F) and (radius := np.abs(np.linalg.eigvals(F)).max()) >= 1 - 1e-12:
        raise ValueError(
            f"transition: expected a stable model, got an eigenvalue of modulus {radius:.6g}; "
            "start such states with diffuse="
        )
    return fixed_point(Affine(F, f, Q))


def with_stationary_start(model: Linear) -> Linear:
    """The model started from its stationary law.

    With lagged timing y_{-1} stays 0, so only the law of the hidden part is stationary at first.
    To keep the start stationary during a fit, call this inside a `Parametric`.
    """
    mean, cov = stationary_law(model)
    d = len(model.initial_mean)
    return model.replace(initial_mean=mean[:d], initial_cov=cov[:d, :d], diffuse=None)


def is_markov(model: LinearModel, part: str = "x") -> bool:
    """Whether part of a pairwise or triplet chain is a Markov chain by itself.

    A Gaussian chain a is Markov if and only if the error of the regression of a_{n+1} on a_n is
    uncorrelated with every earlier a_k. That is checked on the model's own covariances, from its
    initial law on. The model must hold concrete values.

    Args:
        model: a time-invariant linear model with a finite start.
        part: "x", or "xy" for the pair (x, y) as the model's timing pairs them.
    """
    _require_invariant(model)
    one_of("part", part, "x", "xy")
    if not isinstance(model, JointLinearModel):
        return True
    if model.diffuse is not None:
        raise ValueError("diffuse: is_markov needs a finite initial law")
    F, _, Q, cov = (np.asarray(a, np.float64) for a in (*model.system(None)[:3], model.start()[1]))
    kept = [*range(model.state_dim), *(range(model.hidden_dim, len(F)) if part == "xy" else ())]
    tolerance = float(jnp.finfo(model.transition.dtype).eps) ** 0.5
    # Cov(s_n, every a_k so far), with each a_k scaled to unit variance.
    past = np.zeros((len(F), 0))
    for _ in range(4 * len(F) + 4):
        sd = np.sqrt(np.diag(cov)[kept])
        unit = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        now = cov[:, kept] * unit
        slope = (F @ now)[kept] @ np.linalg.pinv(now[kept] * unit[:, None], 1e-12) * unit
        cov = F @ cov @ F.T + Q
        left = (F @ past)[kept] - slope @ past[kept]
        if (np.abs(left) > tolerance * np.sqrt(np.diag(cov)[kept])[:, None]).any():
            return False
        past = F @ np.hstack([past, now])
    return True
