"""Between a linear model's matrices and the parameters of its parts.

The matrices are the model: every verb reads them alone, and a change to any leaf is obeyed. A
parameter is read from them when it is wanted, and written back into the entries that depend on it.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxtmm.models.arguments import check_array, check_between, holds_nan, numbers
from jaxtmm.models.base import Model, require_values
from jaxtmm.models.component import Component, arguments_of, replace_unchecked
from jaxtmm.models.constraints import Kind
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.names import keeps_names
from jaxtmm.models.parts import COVARIANCE, VARIANCE, Arrays, Constraint, Part, Recipe, Sample
from jaxtmm.numerics.polynomials import made_stationary
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.numpy_eval import eval_or_map_numpy, eval_to_device, numpy_or_jit
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import eagerly, is_readable

Linear = TypeVar("Linear", bound=LinearModel)
Parts = tuple[Part, ...]

# The axes of each field: x for a part's own states, y for the channels, and : for the inputs.
# After them comes the field that holds it in a pairwise model.
_AXES = {
    "transition": ("xx", "transition"),
    "transition_cov": ("xx", "noise_cov"),
    "transition_offset": ("x", "offset"),
    "transition_input": ("x:", "input"),
    "observation": ("yx", "transition"),
    "observation_cov": ("yy", "noise_cov"),
    "observation_offset": ("y", "offset"),
    "observation_input": ("y:", "input"),
    "initial_mean": ("x", "initial_mean"),
    "initial_cov": ("xx", "initial_cov"),
}


def with_parts(
    model: Linear,
    parts: Parts,
    stored: Sequence[Arrays] | None = None,
    left_out: Iterable[tuple[int, str]] = (),
) -> Linear:
    """The model with a `Recipe`, and the values of those parts that store theirs."""
    recipe = Recipe(tuple(parts), frozenset((i, n) for i, n in left_out if i < len(parts)))
    return replace_unchecked(
        model, _recipe=recipe, _stored=tuple(stored) if parts and stored else None
    )


def parts_of(model: Component) -> Parts:
    """The parts of any model; none unless it is, or is built on, a ready-made linear one."""
    linear = getattr(model, "_linear", None)
    return () if linear is None else linear._recipe.parts


def spans(parts: Parts) -> Iterator[tuple[Part, slice]]:
    """Each part, with its states."""
    ends = accumulate(part.size for part in parts)
    return ((part, slice(end - part.size, end)) for part, end in zip(parts, ends, strict=True))


def repeated_states(parts: Parts, diffuse: Sequence[bool]) -> set[int]:
    """Find the states of each harmonic that another season with a diffuse start has too.

    Of two such harmonics it is the later that repeats. A season of dummies, or a seasonal
    difference, has every harmonic of its period, and so keeps its own.
    """
    placed = list(spans(parts))
    whole = [
        period for part, span in placed if any(diffuse[span]) for period in part.whole_periods()
    ]
    taken: list[float] = []
    found: set[int] = set()
    for part, span in placed:
        for frequency, states in part.harmonics():
            own = [span.start + i for i in states]
            cycles = np.multiply(frequency, whole)
            if (
                np.isclose(frequency, taken, 1e-9, 0).any()
                or np.isclose(cycles, np.rint(cycles), 1e-9, 0).any()
            ):
                found.update(own)
            elif any(diffuse[own[0] : own[-1] + 1]):
                taken.append(frequency)
    return found


def place(model: LinearModel, field: str, states: slice) -> tuple[str, tuple]:
    """The model's field that holds a block, and the block's index in it."""
    axes, joint = _AXES[field]
    pairwise = model.timing is not None
    channels = slice(model.hidden_dim if pairwise else None, None)
    index = ({"x": states, "y": channels, ":": slice(None)}[axis] for axis in axes)
    return joint if pairwise else field, (..., *index)


class Entry(NamedTuple):
    """One parameter: its public name, the number of its part, and its name there."""

    key: str
    part: int
    name: str
    constraint: Constraint


def entries_of(parts: Parts) -> list[Entry]:
    """The parameters of some parts. A name such as `level_var` needs no prefix, unless taken."""
    found: list[Entry] = []
    for i, part in enumerate(parts):
        for name, constraint in part.constraints().items():
            bare = part.name in part.usual_name and constraint in (VARIANCE, COVARIANCE)
            bare &= name not in [entry.key for entry in found]
            found.append(Entry(name if bare else f"{part.name}.{name}", i, name, constraint))
    return found


def moving_entries(model: LinearModel, parts: Parts, chosen: set[int]) -> dict[str, np.ndarray]:
    """For each field that the chosen parts write to, the entries at one step that they write."""
    masks: dict[str, np.ndarray] = {}
    for i, (part, states) in enumerate(spans(parts)):
        for field, mask in part.moving().items() if i in chosen else ():
            name, index = place(model, field, states)
            shape = getattr(model, name).shape[-mask.ndim :]
            masks.setdefault(name, np.zeros(shape, bool))[index] |= mask
    return masks


def read_values(model: LinearModel, parts: Parts) -> list[Arrays]:
    """The values of each part of one series' model."""
    stored = iter(model._stored or ())
    found = []
    for part, states in spans(parts):
        blocks = {}
        for field in () if part.stored else part.moving():
            name, index = place(model, field, states)
            constant = name in model.per_step and field not in part.timed()
            blocks[field] = getattr(model, name)[(0, *index) if constant else index]
        found.append(dict(next(stored)) if part.stored else part.read(blocks))
    return found


def _blocks(model: LinearModel, part: Part, states: slice, values: Arrays) -> Iterator[tuple]:
    """Each block that depends on a part's values: its place, what is there, and what they give."""
    entries = part.entries(values)
    for field, mask in part.moving().items():
        name, index = place(model, field, states)
        old = getattr(model, name)[index]
        new = jnp.broadcast_to(entries[field], old.shape).astype(old.dtype)
        yield name, index, old, jnp.where(np.broadcast_to(mask, old.shape), new, old)


def _with_block(array: Array, index: tuple, block: Array) -> Array:
    """`array.at[index].set(block)`, which `checkify` cannot take if the block is all of it."""
    return block if block.shape == array.shape else array.at[index].set(block)


def write_values(
    model: Linear, parts: Parts, values: list[Arrays], intact: dict[int, Any] | None = None
) -> Linear:
    """The model with other values.

    Args:
        model: one series' model.
        parts: its parts.
        values: those of each part.
        intact: the parts to write, by number, each with a flag for each of its blocks. A block
            whose flag is False is left as it is. By default, everything is written.
    """
    for i, (part, states) in enumerate(spans(parts)):
        blocks = _blocks(model, part, states, values[i]) if intact is None or i in intact else ()
        for k, (name, index, old, new) in enumerate(list(blocks)):
            new = new if intact is None else jnp.where(intact[i][k], new, old)
            model = replace_unchecked(
                model, **{name: _with_block(getattr(model, name), index, new)}
            )
    return with_parts(model, parts, [v for p, v in zip(parts, values, strict=True) if p.stored])


def guess_values(
    model: LinearModel, parts: Parts, values: list[Arrays], y: Array, u: Array | None
) -> list[Arrays]:
    """The values of a model's parts, with a start from the data for each that is NaN.

    y has shape (B, T, dy), and the inputs u have shape (B, T, du). If they and the values are NumPy
    arrays, so is the result.
    """
    offsets = ["observation_offset" in part.stencil() for part in parts]
    sample = Sample(y, model.diffuse is not None, any(offsets), u)
    xp = sample.xp
    found = [dict(own) for own in values]
    effect = xp.zeros_like(y[0, 0])
    for i in sorted(range(len(parts)), key=offsets.__getitem__):
        own = found[i]
        seen = dataclasses.replace(sample, y=y - effect[None, None]) if offsets[i] else sample
        starts = parts[i].guess(seen, own)
        if (unexplained := starts.pop("unexplained", None)) is not None:
            sample = dataclasses.replace(sample, unexplained=unexplained)
        for name, start in starts.items():
            start = xp.broadcast_to(xp.asarray(start, y.dtype), own[name].shape)
            own[name] = xp.where(xp.isnan(own[name]), start, own[name])
        effect = effect + parts[i].input_effect(sample, own)
    return found


@numpy_or_jit
def fill_leaves(model: LinearModel, parts: Parts, values: list[Arrays]) -> list[Array]:
    """The leaves of one series' model, in which these values replace whatever was NaN."""
    pairs = zip(*map(jax.tree.leaves, (model, write_values(model, parts, values))), strict=True)
    return [jnp.where(jnp.isnan(old), new, old) for old, new in pairs]


class WithParts(LinearModel):
    """A linear model that answers for its parts' parameters too, if it has parts."""

    def _missing_parameters(self) -> list[str]:
        recipe = self._recipe
        found = _unknown_values(self) if is_readable(self) else recipe.left_out
        return [e.key for e in entries_of(recipe.parts) if e[1:3] in found] if found else []

    def _mark_left_out(self, lacks: bool) -> Self:
        left_out = _unknown_values(self) if lacks else ()
        return with_parts(self, self._recipe.parts, self._stored, left_out)

    @keeps_digits
    @keeps_names
    def replace(self, **fields: Any) -> Self:
        """A checked copy with other fields. A ready-made model takes its parameters' names too."""
        names = {entry.key for entry in entries_of(self._recipe.parts)} - set(arguments_of(self))
        values = {name: fields.pop(name) for name in names & set(fields)}
        model = with_values(self, values) if values else self
        if not fields:
            return model
        require_values(model)
        made = replace_unchecked(Model.replace(model, **fields), _sparsity=self._sparsity)
        sizes = {
            (m.state_dim, len(m.initial_mean), m.observation_dim, m.input_dim)
            for m in (model, made)
        }
        timed = {field for part in model._recipe.parts for field in part.timed()}
        alike = len(sizes) == 1 and (not timed or set(model.per_step) <= set(made.per_step))
        alike &= "noise_gain" not in fields
        return with_parts(made, model._recipe.parts, model._stored) if alike else made


class Named(Component):
    """A ready-made model as a function of its parameters, which is what `fit` moves.

    Attributes:
        values: the parameters, by their public names.
        base: the model, which supplies every entry that they do not.
        intact: for each part with a free parameter, whether each of its blocks was still what its
            values give. One that the user has changed in some other way is held as it is.
        parts: the model's parts.
    """

    values: Arrays
    base: Model
    intact: dict[int, Bool[Array, " blocks"]]
    parts: Parts = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = {}

    @classmethod
    def of(cls, base: Model, parts: Parts, free: tuple[str, ...]) -> "Named":
        """Free polynomials start on the right side of the unit circle."""
        model = base._linear
        own = read_values(model, parts)
        values = {}
        intact = {}
        for key, i, name, constraint in entries_of(parts):
            values[key] = own[i][name]
            sign = constraint.roots
            if key in free and sign:
                values[key] = sign * made_stationary(sign * values[key])
            if key in free and i not in intact:
                blocks = _blocks(model, *list(spans(parts))[i], own[i])
                intact[i] = jnp.stack([_alike(old, new) for _, _, old, new in blocks])
        return cls(values, base, intact, parts)

    def _is_free_by_default(self, name: str) -> bool:
        own = name in arguments_of(self.base) and self.base is not self.base._linear
        return name in self.values or own and self.base._is_free_by_default(name)

    @property
    def model(self) -> Model:
        """The model at the current values."""
        values = read_values(self.base._linear, self.parts)
        for entry in entries_of(self.parts):
            values[entry.part][entry.name] = self.values[entry.key]
        return self.base._with_linear(
            write_values(self.base._linear, self.parts, values, self.intact)
        )


def _alike(old: Array, new: Array) -> Bool[Array, ""]:
    """Whether two blocks are equal but for rounding, which may have been in float32."""
    return (jnp.abs(old - new) <= 1e-3 * jnp.abs(new) + 1e-6 * jnp.abs(new).max()).all()


def _unknown_values(model: LinearModel) -> list[tuple[int, str]]:
    """The part and name of each concrete parameter that is NaN, in a model or a batch of them."""
    if not (parts := parts_of(model)) or not holds_nan(model):
        return []
    with eagerly():
        values = every_value(model, parts)
    return [e[1:3] for e in entries_of(parts) if np.isnan(values[e.part][e.name]).any()]


def over_members(function: Callable[..., Any], model: LinearModel, *shared: Any) -> Any:
    """Call `function(*shared, one)` on a ready-made model, or on each of a batch of them."""
    return eval_or_map_numpy(function, shared, (model,), model.initial_mean.ndim > 1)


def _read(parts: Parts, model: LinearModel) -> list[Arrays]:
    return read_values(model, parts)


def every_value(model: LinearModel, parts: Parts) -> list[Arrays]:
    """`read_values`, for one model or a batch of them."""
    return over_members(_read, model, parts)


def with_values(model: Linear, given: dict[str, Any]) -> Linear:
    """A ready-made model with some parameters changed, and checked."""
    parts = parts_of(model)
    values = eval_to_device(_read, parts, model)
    touched = {}
    for key, i, name, (kind, bounds, *_) in (e for e in entries_of(parts) if e.key in given):
        new = numbers(key, given[key])
        old = values[i][name]
        if new.shape != old.shape and not new.size == old.size == 1:
            raise ValueError(f"{key}: expected shape {old.shape}, got {new.shape}")
        new = check_array(key, to_host(new).reshape(old.shape), kind, old.dtype)
        values[i][name] = check_between(key, new, *bounds) if bounds else new
        touched[i] = [True] * len(parts[i].moving())
    made = eval_to_device(write_values, model, parts, values, touched)
    if holds_nan(made) and not holds_nan(values):
        raise ValueError(f"{', '.join(given)}: expected values that keep the model stable")
    left_out = model._recipe.left_out - {e[1:3] for e in entries_of(parts) if e.key in given}
    return with_parts(made, parts, made._stored, left_out)
