"""Expectation-maximisation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtmm.engine.batch import over_batch
from jaxtmm.learning.coordinates import Block
from jaxtmm.learning.em.expectation import Expectations, Solvable, expectations
from jaxtmm.learning.em.maximisation import is_noise, maximise
from jaxtmm.learning.optimisers.driver import Driver, Progress, Status
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.gaussian.robust import Robust
from jaxtmm.methods.regimes.mixture import MixtureMethod
from jaxtmm.models.component import Component, fields
from jaxtmm.models.emissions import BuiltInEmission
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.recipe import Named
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import reachable
from jaxtmm.numerics.placement import is_traced
from jaxtmm.numerics.small import choose

_MOST_HALVINGS = 12


class EM(eqx.Module):
    """Closed-form steps for linear, switching and hidden Markov models; an `optimizer` for `fit`.

    For `HiddenMarkov` this is Baum-Welch. No step lowers the likelihood: where the smoother is an
    approximation, a step that would do so is halved until it does not. Once its steps
    gain nothing, L-BFGS checks that it is at a maximum, and finishes the climb if it is not.

    Args:
        min_count: a regime, or pair of regimes, that is expected at no more than this many steps
            does not inform Gaussian coefficients or covariances.
        pseudocount: added to the expected count of every free probability, so that a symbol or a
            jump that the data lacks is not ruled out. The fit is then the mode under a Dirichlet
            prior.
    """

    min_count: float = eqx.field(static=True, default=0.0)
    pseudocount: float = eqx.field(static=True, default=0.0)

    def __check_init__(self) -> None:
        for name in ("min_count", "pseudocount"):
            if not isinstance(value := getattr(self, name), int | float) or not value >= 0:
                raise ValueError(f"{name}: expected a number from 0 up, got {value!r}")


def require_closed_form(
    template: Component, method: AbstractMethod, blocks: tuple[Block, ...]
) -> None:
    """Raise unless EM has closed-form steps for these blocks of one series' model."""

    def refuse(what: str) -> None:
        raise ValueError(f"optimizer: EM has no closed-form step {what}; use the default optimiser")

    model = template.base if isinstance(template, Named) else template
    if isinstance(model, LinearModel) and model.regressors:
        refuse("with regressors")
    if not isinstance(model, Solvable):
        refuse(f"for a {type(model).__name__}")
    if not isinstance(method, GaussianMethod | MixtureMethod) or isinstance(method, Robust):
        refuse(f"with {type(method).__name__}")
    names = {name for block in blocks for name in block.names}
    if isinstance(model, HiddenMarkov) and not isinstance(model.emission, BuiltInEmission):
        if any(name.startswith("emission") for name in names):
            refuse("for the parameters of your own emission")
    if "noise_gain" in names:
        refuse("for noise_gain")
    for field in fields(model):
        noise = field.name.endswith(("cov", "noise_gain"))
        if field.per_step and (noise or field.name in names or field.name.startswith("chain")):
            refuse(f"while {field.name} is PerStep")
    for block in blocks:
        # The mean of squared residuals is the best covariance only for a whole block that is
        # uncorrelated with the rest. Without states, the x part of a switching model is never read.
        if block.kind == "covariance":
            mask, value = block.mask, block.read(jax.tree.leaves(template))
            rows = np.asarray(mask.any(-1))
            inside = reachable(mask) & rows[..., None]
            beside = (rows[..., :, None] | rows[..., None, :]) & ~inside
            unseen = isinstance(model, Switching) and not mask[..., : model.state_dim].any()
            if (
                (mask != inside).any()
                or not (unseen or is_traced(value))
                and np.any(np.asarray(value)[beside])
            ):
                refuse(
                    f"for part of {' and '.join(filter(None, block.names))}, "
                    "unless it is an uncorrelated block"
                )


class _State(NamedTuple):
    progress: Progress
    trial: Values
    values: Values
    log_likelihood: Float[Array, ""]
    halvings: Int[Array, ""]


class Maximiser(eqx.Module, Driver):
    """Runs EM until a step gains less than `tolerance` for each observed step."""

    tolerance: Array
    options: EM

    def begin(self, problem: Problem, max_steps: int) -> _State:
        lowest = jnp.asarray(-jnp.inf, problem.dtype)
        return _State(
            Progress.begin(problem.extent.steps, max_steps),
            problem.bases,
            problem.bases,
            lowest,
            jnp.int32(0),
        )

    def measure(
        self, problem: Problem, state: _State, data: Data, share: Any = 1.0
    ) -> Expectations:
        model = problem.filtered(state.trial)
        found = over_batch(expectations, data.layout, problem.method, model, data.series)
        return found if data.layout.size is None else jax.tree.map(lambda a: a.sum(0), found)

    def absorb(
        self, problem: Problem, state: _State, measured: Expectations, data: Data | None
    ) -> _State:
        progress, trial, values, height, halvings = state
        first, reached = progress.steps < 0, measured.log_likelihood - problem.cost(trial)
        gain = (reached - height) / problem.count
        accepted = first | jnp.isfinite(reached) & (gain >= 0)
        values, height = choose(accepted, (trial, reached), (values, height))
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, values, trial)
        trial = choose(
            accepted, maximise(problem, trial, measured, self.options.min_count), halfway
        )
        halvings = jnp.where(accepted, 0, halvings + 1)
        start, next_ = (problem.gathered(Block.variances, v) for v in (problem.bases, trial))
        vanishing = (start > 0) & (next_ < start * jnp.exp(-problem.headroom()))
        gaussian = problem.flags(lambda b: is_noise(problem, b))
        noise = 32 * jnp.finfo(problem.dtype).eps * (1 + jnp.abs(height) / problem.count)
        progress = progress.recorded(accepted, height).ended(
            (~jnp.isfinite(height), Status.BAD_START),
            ((vanishing & gaussian).any(), Status.COLLAPSED),
            ((jnp.abs(gain) <= self.tolerance + noise) & (state.halvings == 0), Status.CONVERGED),
            (halvings >= _MOST_HALVINGS, Status.STALLED),
        )
        return _State(progress, trial, values, height, halvings)

    def best(self, problem: Problem, state: _State) -> tuple[Values, Array]:
        return state.values, state.log_likelihood
