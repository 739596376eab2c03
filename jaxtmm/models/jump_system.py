"""Regimes that each pick a whole classical model, which may be nonlinear or vary in time."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import holds_nan
from jaxtmm.models.base import Shape, require_values
from jaxtmm.models.chains import Chain, read_chain
from jaxtmm.models.component import replace_unchecked
from jaxtmm.models.gaussian import GaussianModel
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.names import NO_NAMES, with_names
from jaxtmm.models.nonlinear import NonlinearStateSpace
from jaxtmm.models.recipe import with_parts
from jaxtmm.models.regimes import ChainModel, Observation
from jaxtmm.numerics.angles import wrapped
from jaxtmm.numerics.discrete import draw_index
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.linalg import least_positive

Classical = StateSpace | NonlinearStateSpace


def _read_member(i: int, model: object) -> Classical:
    if not isinstance(model, Classical):
        raise TypeError(
            f"models: expected a StateSpace or a NonlinearStateSpace for each regime, got "
            f"{type(model).__name__} for regime {i}"
        )
    require_values(model)
    if isinstance(model, NonlinearStateSpace):
        return with_names(model, NO_NAMES)
    for name in ("diffuse", "cross_cov"):
        if getattr(model, name) is not None:
            raise ValueError(f"{name}: the model of a regime cannot have it, but that of {i} does")
    if holds_nan(model):
        raise ValueError(f"models: expected finite values, got NaN in the model of regime {i}")
    return with_names(with_parts(model, ()), NO_NAMES)


def _agreed(what: str, values: list) -> None:
    if len(set(values)) > 1:
        raise ValueError(f"models: expected the same {what} in all, got {values}")


class JumpSystem(ChainModel):
    """What `Switching.from_state_space` makes of models that have no constant pairwise form.

    The model of regime v_n moves x_{n-1} to x_n, and gives y_n. In `fit`, its fields have names
    such as "models.1.transition_cov".

    Args:
        chain: the regimes.
        models: a `StateSpace` or `NonlinearStateSpace` for each of the V values.
    """

    chain: Chain
    models: tuple[Classical, ...]

    _ranks: ClassVar[dict[str, int]] = ChainModel._ranks | {"models.0.initial_mean": 1}

    def __init__(self, chain: Chain, models: Sequence[Classical]) -> None:
        self.chain = read_chain(chain)
        self.models = tuple(_read_member(i, model) for i, model in enumerate(models))
        if len(self.models) != (size := self.chain.regimes.size):
            raise ValueError(f"models: expected {size}, one a regime, got {len(self.models)}")
        _agreed("number of states", [model.state_dim for model in self.models])
        _agreed("number of inputs", [model.input_dim for model in self.models if model.input_dim])
        _agreed("angles", [model._angles for model in self.models])
        fixed = (model.observation_cov for model in self.models)
        _agreed("number of channels", [cov.shape[-1] for cov in fixed if not callable(cov)])

    @property
    def state_dim(self) -> int:
        return self.models[0].state_dim

    @property
    def observation_dim(self) -> int:
        return self.channels(None)

    def channels(self, u: ArrayLike | jax.ShapeDtypeStruct | None) -> int:
        _agreed("number of channels", found := [model.channels(u) for model in self.models])
        return found[0]

    @property
    def input_dim(self) -> int | None:
        widths = [model.input_dim for model in self.models]
        return next((width for width in widths if width), None if None in widths else 0)

    @property
    def is_linear(self) -> bool:
        return all(isinstance(model, StateSpace) for model in self.models)

    @property
    def _angles(self) -> tuple[int, ...]:
        return max(model._angles for model in self.models)

    def _sensors(self) -> list[tuple[Any, int]]:
        return [sensor for model in self.models for sensor in model._sensors()]

    def _with_angles(self, angles: tuple[int, ...]) -> Self:
        return replace_unchecked(self, models=tuple(m._with_angles(angles) for m in self.models))

    def _with_functions(self, change: Callable[..., Any], u: Shape | None, lead: int) -> Self:
        return replace_unchecked(
            self, models=tuple(m._with_functions(change, u, lead) for m in self.models)
        )

    def _channel_noise(self) -> Array | None:
        noises = [model._channel_noise() for model in self.models]
        return None if any(a is None for a in noises) else least_positive(jnp.stack(noises))  # type: ignore[arg-type]

    def _owner(self, name: str) -> tuple[Classical | None, str]:
        """The regime's model that holds a field, and the field's name there."""
        if not name.startswith("models."):
            return None, name
        _, i, own = name.split(".", 2)
        return self.models[int(i)], own

    def _is_free_by_default(self, name: str) -> bool:
        model, own = self._owner(name)
        return model is None or model._is_free_by_default(own)

    def _is_structural(self, name: str) -> bool:
        model, own = self._owner(name)
        return model is not None and model._is_structural(own)

    def of_regime(self, v: Int[Array, ""], function: Callable[[Classical], PyTree]) -> PyTree:
        """A function of the model that v picks."""
        return jax.tree.map(lambda *each: jnp.stack(each)[v], *map(function, self.models))

    def given_path(
        self, path: Int[Array, " T"], y: Array, inputs: Array | None
    ) -> tuple["AlongPath", Array]:
        """The model of the data when the path of v is known, and what it observes."""
        return AlongPath(self, path, jnp.concatenate([path[1:], path[-1:]]), path[0]), y

    def draw_start(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        v = draw_index(first, self.chain.initial)
        return v, self.of_regime(v, lambda model: model.draw_start(second))

    def _draw_next(self, key: PRNGKeyArray, v: Array, z: Array, seen: Observation) -> PyTree:
        first, second = jax.random.split(key)
        k = draw_index(first, self.chain.row(v))
        return k, draw(second, *self.of_regime(k, lambda m: m.transition_law(z, seen.input)))

    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        v, x = carry
        first, second = jax.random.split(key)
        y = draw(first, *self.of_regime(v, lambda model: model.observation_law(x, u)))
        fields = {"states": x, "observations": wrapped(y, self._angles), **self.regimes.split(v)}
        return self._draw_next(second, v, x, Observation(y, np.True_, u)), fields  # type: ignore[arg-type]


class AlongPath(GaussianModel):
    """A `JumpSystem` whose regimes are known: that of each step, of the next, and of step 0."""

    system: JumpSystem
    now: Int[Array, "*T"]
    following: Int[Array, "*T"]
    first: Int[Array, ""]

    per_step: ClassVar[tuple[str, ...]] = "now", "following"
    auxiliary_dim: ClassVar[int] = 0
    timing: ClassVar[None] = None

    @property
    def state_dim(self) -> int:
        return self.system.state_dim

    @property
    def observation_dim(self) -> int:
        return self.system.observation_dim

    @property
    def initial_mean(self) -> Array:
        return self.system.of_regime(self.first, lambda model: model.start()[0])

    @property
    def initial_cov(self) -> Array:
        return self.system.of_regime(self.first, lambda model: model.start()[1])

    @property
    def _angles(self) -> tuple[int, ...]:
        return self.system._angles

    def transition_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        return self.system.of_regime(self.following, lambda model: model.transition_law(s, u))

    def observation_law(self, s: Array, u: Array | None) -> tuple[Array, Array]:
        return self.system.of_regime(self.now, lambda model: model.observation_law(s, u))

    def draw_step(self, key: PRNGKeyArray, carry: Array, u: Array | None) -> tuple[Array, dict]:
        raise NotImplementedError("it is only filtered; its `system` is what simulates")
