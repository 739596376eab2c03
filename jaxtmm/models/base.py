"""What all models share: the base class, the time axis and the series axis."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import (
    COUNT_FIELDS,
    OBSERVATION_FIELDS,
    float_dtype,
    holds_nan,
    is_float_array,
    nan_to_zero,
    numbers,
    series_count,
)
from jaxtmm.models.component import Component, Field, fields, replace_leaves, replace_unchecked
from jaxtmm.models.constraints import check_contents
from jaxtmm.models.names import (
    NO_NAMES,
    Ids,
    Labelled,
    keeps_names,
    names_of,
    new_uninitialised,
    positions_of,
    tag_for,
    with_names,
)
from jaxtmm.runtime.devices import to_default_device, to_device, to_host
from jaxtmm.runtime.keys import is_key
from jaxtmm.runtime.precision import computes_wide, keeps_digits
from jaxtmm.runtime.pytrees import method_of, split_arrays
from jaxtmm.runtime.resources import size_of
from jaxtmm.runtime.sharding import replicate
from jaxtmm.runtime.tracing import is_traced, namespace
from jaxtmm.runtime.types import AnyArray

# --------------------------------------------------------------------------------------------------
# A model's Gaussian equations written as regressions, which is the form that EM solves.


class LinearLaw(NamedTuple):
    """The regression target = W (state, 1, input) + noise, in each of G groups.

    A group is a regime or a pair of regimes, and a model without regimes has one.
    """

    W: Float[Array, "G d k"]
    noise_cov: Float[Array, "G d d"]


def side_by_side(*parts: Array | None) -> Array:
    """Broadcast the arrays that are not None, and join them on their last axis."""
    given = [p for p in parts if p is not None]
    lead = jnp.broadcast_shapes(*(p.shape[:-1] for p in given))
    return jnp.concatenate([jnp.broadcast_to(p, (*lead, p.shape[-1])) for p in given], axis=-1)


# --------------------------------------------------------------------------------------------------
# What all models share: the base class, the time axis and the series axis.

Tree = TypeVar("Tree")
Shape = tuple[int, ...]
# This field goes with "observation_mean" if the law of y is known not to be Gaussian. It is a dict
# of arrays, from which `verbs/intervals.py` finds quantiles.
PREDICTIVE = "_predictive"


class Model(Component, Labelled):
    """The base of every model.

    The other layers learn about a model through the members here, and not by testing its class.
    Most of their names start with an underscore, to leave the plain ones to a user's own fields.
    """

    observation_dim: eqx.AbstractVar[int]

    # Whether it may hold functions or modules of the user's.
    _runs_user_code: ClassVar[bool] = True
    # The number of axes in some of its arrays, by which an unmarked batch of models is noticed.
    _ranks: ClassVar[dict[str, int]] = {}

    @property
    def input_dim(self) -> int | None:
        """The width of `inputs`: 0 if the model takes none, None if it takes any."""
        return 0

    def channels(self, u: ArrayLike | jax.ShapeDtypeStruct | None) -> int:
        """Return the number of channels of y. `u` has the shape of one row of the inputs."""
        return self.observation_dim

    @property
    def _state_size(self) -> int | None:
        """The size of the vector x, or None if the hidden state is not such a vector."""
        return None

    @property
    def _linear(self) -> Any:
        """The linear model that it is, or that it is built on and whose parts it has; or None."""
        return None

    def _with_linear(self, linear: Any) -> Any:
        """Return a copy with another `_linear`."""
        return linear

    @property
    def _diffuse(self) -> tuple[bool, ...] | None:
        """Which entries of the start have an infinite variance, or None if none has."""
        return None

    @property
    def _burn_in(self) -> int:
        """The number of observed values that the start uses up, and the likelihood leaves out."""
        return sum(self._diffuse or ())

    @property
    def _angles(self) -> tuple[int, ...]:
        """The channels of y that are angles in radians."""
        return ()

    def _sensors(self) -> list[tuple[Any, int]]:
        """List the functions that give the mean of y, each with the place of y in its result."""
        return []

    def _with_angles(self, angles: tuple[int, ...]) -> Self:
        """Return a copy in which these channels are angles, for a model that has `_sensors`."""
        return replace_unchecked(self, angles=angles) if self._sensors() else self

    @property
    def _needs_whole_steps(self) -> bool:
        """Whether its density of y is the user's, and so cannot leave out only some channels."""
        return False

    def _require_residuals(self) -> None:
        """Raise if its exact filter cannot give standardised innovations."""

    def _regressions(self) -> tuple[LinearLaw, ...]:
        """Return the Gaussian equations of a step and of the start, as many as it has, for EM."""
        return ()

    def _missing_parameters(self) -> list[str]:
        """List the parameters that are NaN, as they were left for `fit` to start from the data."""
        return []

    def _mark_left_out(self, lacks: bool) -> Self:
        """Record in the tree structure which values the model lacks, or with False record none.

        Under `jit` a NaN cannot be seen, so `_missing_parameters` then goes by the structure.
        """
        return self

    def _with_functions(self, change: Callable[..., Any], u: Shape | None, lead: int) -> Self:
        """Replace each function of the model by `change(function, *the shapes of its arguments)`.

        `u` is the shape of an input, or None. `lead` is the number of the model's batch axes.
        """
        return self

    def _user_methods(self, y: np.ndarray, u: np.ndarray | None) -> tuple[Any, dict[str, tuple]]:
        """Return the part of the model that is of a user's class, and arguments for each method."""
        return None, {}

    def _idle_inputs(self) -> ArrayLike:
        """Mark the columns of u that have no effect on later steps where y is missing."""
        return False

    def _channel_noise(self) -> Array | None:
        """Return the least variance that one step adds to each channel, or None if unknown."""
        return None

    def check_observations(self, y: np.ndarray) -> None:
        """Raise if concrete data is not of the type that the model describes."""

    @abstractmethod
    def draw_start(self, key: PRNGKeyArray) -> PyTree:
        """Draw what the simulation carries into step 0."""

    @abstractmethod
    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        """Draw step n, returning the next carry and the fields of the simulation at n."""


def with_functions(model: Tree, change: Callable[..., Any], **shapes: tuple) -> Tree:
    """Implement `Model._with_functions`, given the argument shapes of each function field."""
    functions = {name: f for name in shapes if callable(f := getattr(model, name))}
    return replace_unchecked(
        model, **{name: change(f, *shapes[name]) for name, f in functions.items()}
    )


def overridden_methods(owner: object, base: type, **calls: tuple) -> tuple[Any, dict[str, tuple]]:
    """Implement `Model._user_methods`, keeping the calls that a subclass defines for itself."""
    own = (name for name in calls if getattr(type(owner), name) is not getattr(base, name))
    return owner, {name: calls[name] for name in own}


def without_innovations(culprit: object) -> TypeError:
    """Make the error for diagnostics of a model or a method that has no innovations."""
    name = type(culprit).__name__
    return TypeError(f"diagnostics: expected a filter with innovations, which {name} lacks")


def missing_parameters(model: "Component | PerSeries") -> list[str]:
    """List the parameters that a model, or a batch of them, lacks."""
    inner = model.model if isinstance(model, PerSeries) else model
    return method_of(inner, "_missing_parameters")() if isinstance(inner, Model) else []


def mark_left_out(model: Tree, lacks: bool) -> Tree:
    """Call `Model._mark_left_out`, if the pytree is a model."""
    return method_of(model, "_mark_left_out")(lacks) if isinstance(model, Model) else model


def check_fields(model: "Component | PerSeries", chosen: Sequence[Field]) -> None:
    """Raise if some concrete fields are not of their kind. A value left for `fit` passes."""
    waiting = bool(missing_parameters(model))
    for field in chosen:
        if is_float_array(field.value) and not (waiting and holds_nan(field.value)):
            blankable = (
                field.per_step
                and field.name.removeprefix("model.") in OBSERVATION_FIELDS + COUNT_FIELDS
            )
            value = nan_to_zero(field.value) if blankable else field.value
            check_contents(field.name, value, field.kind)


def require_values(model: Component) -> None:
    """Raise if a model has parameters that were left for `fit`."""
    if names := missing_parameters(model):
        raise ValueError(
            f"model: no value for {', '.join(names)}. Give the values, or use the .model of a fit, "
            "which starts from the data."
        )


def time_varying(model: PyTree) -> dict[int, Array]:
    """Return the `PerStep` leaves, by position."""
    return {field.position: field.value for field in fields(model) if field.per_step}


def at_step(model: Tree, n: int | Array) -> Tree:
    """Replace each `PerStep` leaf of a model by its entry n."""
    return replace_leaves(model, {i: leaf[n] for i, leaf in time_varying(model).items()})


def map_steps(function: Callable[[Tree], PyTree], model: Tree) -> PyTree:
    """Apply a function to the model of each step; to one only if nothing is `PerStep`."""
    rows = time_varying(model)
    size = len(next(iter(rows.values()))) if rows else 1
    return jax.vmap(lambda row: function(replace_leaves(model, row)), axis_size=size)(rows)


def dtype_of(model: Component) -> np.dtype:
    """Return the float type of a model's arrays."""
    return float_dtype(model)


# A batch of models with this many bytes is made on JAX's default device. On the CPU it would add a
# millisecond or more to every call on a GPU.
_LARGE_BATCH = 2**23


class PerSeries(Labelled):
    """Gives each series of a batch its own parameters.

    Fields read through with their batch axis. Indexing by an integer, which is always a position,
    or by an id gives one series' model; a slice or a list gives several.

    Args:
        model: a model whose arrays all have a leading batch axis, as `jax.vmap` of a
            constructor gives.
        ids: an id for each series, to match a `Panel` by. `fit` takes them from its data.
    """

    model: Component

    def __init__(self, model: Component, ids: Iterable[Hashable] | None = None) -> None:
        if not isinstance(model, Component):
            raise TypeError(
                f"PerSeries: expected a model, got {type(model).__name__}; "
                "build one from a list with PerSeries.stack"
            )
        sizes = {field.name: field.value.shape[:1] for field in fields(model)}
        if len(set(sizes.values())) != 1 or () in sizes.values():
            raise ValueError(f"PerSeries: expected one leading batch axis throughout, got {sizes}")
        for field in fields(model):
            if field.kind == "covariance" and field.value.ndim < 3 + field.per_step:
                raise ValueError(
                    f"PerSeries: expected a leading batch axis on {field.name}, "
                    f"got shape {field.value.shape}"
                )
        check_fields(model, [field for field in fields(model) if field.own_name != "raw"])
        self.model = with_names(model, NO_NAMES)
        names = names_of(model)
        if ids is not None:
            names = names._replace(ids=Ids.checked(ids, len(self)), lost=False)
        self._tag = tag_for(model, names)

    @classmethod
    def unchecked(cls, model: Component) -> "PerSeries":
        """Mark a batch that the library itself has made."""
        marked = new_uninitialised(cls)
        vars(marked)["model"] = model
        return marked

    @property
    def ids(self) -> list | None:
        """The id of each series, or None if they have none."""
        ids = names_of(self).ids
        return None if ids is None else list(ids.keys)

    @classmethod
    @computes_wide
    def repeat(cls, model: Component, num_series: int) -> "PerSeries":
        """Repeat one model for every series, as the start of a series-by-series fit."""
        size = series_count(num_series)
        arrays, rest = split_arrays(to_host(model))
        repeated = [namespace(a).broadcast_to(a, (size, *a.shape)) for a in arrays]
        large = isinstance(size, int) and size_of(repeated) >= _LARGE_BATCH
        return cls(rest.filled(to_default_device(repeated) if large else to_device(repeated)))

    @classmethod
    @keeps_digits
    def stack(cls, models: Sequence[Component] | Mapping[Any, Component]) -> "PerSeries":
        """Join models of one class and the same sizes, checking their values. Keys become ids."""
        ids, models = (
            (models, [*models.values()]) if isinstance(models, Mapping) else (None, models)
        )
        if len(models) == 0:
            raise ValueError("PerSeries.stack: expected at least one model, got none")
        recipes = [a._recipe for m in models if (a := getattr(m, "_linear", None)) is not None]
        if len(recipes) == len(models) and len({recipe.parts for recipe in recipes}) > 1:
            # Models that are made of different parts stack as bare matrices.
            for model in models:
                require_values(model)
            bare = dict(_recipe=type(recipes[0])(), _stored=None)
            models = [m._with_linear(replace_unchecked(m._linear, **bare)) for m in models]  # type: ignore[attr-defined]
        plain = [with_names(mark_left_out(model, False), NO_NAMES) for model in models]
        parts = [eqx.partition(model, eqx.is_array) for model in plain]
        shapes = [{field.name: field.value.shape for field in fields(model)} for model in models]
        for i, (_, static) in enumerate(parts):
            if shapes[i] != shapes[0] or not eqx.tree_equal(static, parts[0][1]):
                raise ValueError(
                    f"PerSeries.stack: expected model {i} to have the class, options, functions "
                    f"and shapes of model 0, {shapes[0]}; got {shapes[i]}"
                )

        @keeps_digits
        def stack(*leaves: AnyArray) -> Any:
            by_jax = is_traced(leaves) or is_key(leaves[0])
            return jnp.stack(leaves) if by_jax else to_device(np.stack(leaves))

        arrays = jax.tree.map(stack, *[part[0] for part in parts])
        alike = all(names_of(model) == names_of(models[0]) for model in models)
        names = names_of(models[0]) if alike else NO_NAMES
        return cls(with_names(mark_left_out(eqx.combine(arrays, parts[0][1]), True), names), ids)

    @keeps_digits
    @keeps_names
    def replace(self, **fields: Any) -> "PerSeries":
        """Change some arguments, as for one model. Each value has a leading series axis."""
        arrays = {name: jnp.asarray(numbers(name, value)) for name, value in fields.items()}
        for name, array in arrays.items():
            if array.shape[:1] != (len(self),):
                raise ValueError(f"{name}: expected shape ({len(self)}, ...), got {array.shape}")
        return PerSeries(eqx.filter_vmap(lambda m, a: m.replace(**a))(self.model, arrays))

    def __len__(self) -> int:
        return self._size

    @property
    def _size(self) -> int:
        """The number of series, which unlike `len` may be symbolic."""
        return next(fields(self.model)).value.shape[0]

    @keeps_digits
    def __getitem__(self, index: Any) -> Any:
        names = names_of(self)
        index = positions_of("PerSeries", index, names.ids)
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"series {index} is out of range for a batch of {len(self)}")
        index = np.asarray(index) if isinstance(index, list) else index
        plain = isinstance(index, int | np.integer | slice | np.ndarray)
        arrays, rest = split_arrays(replicate(to_host(self.model) if plain else self.model))
        model = rest.filled(to_device([array[index] for array in arrays]))
        if not (isinstance(index, slice) or np.ndim(index)):
            return with_names(model, names.of_columns())
        names = names.without_series() if is_traced(index) else names.take(index)
        return with_names(PerSeries.unchecked(model), names)

    def __getattr__(self, name: str) -> Any:
        if name == "model" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.model, name)

    def __repr__(self) -> str:
        return f"PerSeries({self.model!r})"
