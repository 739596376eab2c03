"""The labels that a fitted model or a filter's state carries: ids, column names and last times.

They travel in a `Tag`, a pytree node without leaves. JAX reuses a compiled function for any tag
that is equal, so a tag that enters `jit` keeps only what equality compares: the column names, and
whether there were ids or times. The ids and times themselves change with every batch and update,
and would each time cause a compilation. A verb that needs them after they are lost raises.
"""

import functools
import inspect
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxtmm.runtime.precision import source_of
from jaxtmm.runtime.tracing import ARRAYS, inside_jit, is_readable, is_traced
from jaxtmm.runtime.types import AnyArray

Owner = TypeVar("Owner")
Function = TypeVar("Function", bound=Callable[..., Any])
# The colour codes and the characters without a width that an export may leave behind.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\u200b\u2060\ufeff]")
_UNSEEN = re.compile(_INVISIBLE.pattern + r"|</?[a-z]+>|&nbsp;|\*\*|[.,;]\s*$|[\s\u200c\u200d]")


def visible_form(label: Hashable) -> Hashable:
    """Strip a label of what a reader cannot see: spare spaces, and how its accents are encoded."""
    if isinstance(label, tuple):
        return tuple(map(visible_form, label))
    if not isinstance(label, str):
        return label
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", label)).split())


def plain_form(label: Hashable) -> Hashable:
    """Strip a label of case, spaces, markup, a final stop and leading zeros, in one encoding."""
    if isinstance(label, tuple):
        return tuple(map(plain_form, label))
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    text = _UNSEEN.sub("", unicodedata.normalize("NFKC", text).casefold())
    return text.lstrip("0") if text.isdigit() else text


def suggest_label(label: Hashable, known: Iterable[Hashable]) -> str:
    """End a message about an unknown label by showing a known one that is nearly the same."""
    form = plain_form(label)
    return next((f"; did you mean {other!a}?" for other in known if plain_form(other) == form), "")


class Ids:
    """The id of each series of a batch.

    Args:
        keys: the ids, each a tuple if there are several id columns.
        names: those of the id columns.
    """

    def __init__(self, keys: Iterable[Hashable], names: Iterable[Hashable] = ("series",)) -> None:
        self.keys = list(keys)
        self.names = tuple(names)

    @classmethod
    def checked(cls, ids: Iterable[Hashable], size: int) -> "Ids":
        """Read the ids that a user gave, as a list, an array or a pandas index."""
        keys = ids.tolist() if hasattr(ids, "tolist") else list(ids)
        depth = len(keys[0]) if keys and isinstance(keys[0], tuple) else 0
        made = cls(keys, getattr(ids, "names", [f"series_{i}" for i in range(depth)] or ["series"]))
        if len(made) != size or not made.are_distinct:
            raise ValueError(
                f"ids: expected {size} distinct ids, got {len(set(keys))} among {len(keys)}"
            )
        return made

    def __len__(self) -> int:
        return len(self.keys)

    def __reduce__(self) -> tuple:
        return Ids, (self.keys, self.names)

    @functools.cached_property
    def _positions(self) -> dict[Hashable, int]:
        return dict(zip(self.keys, range(len(self)), strict=True))

    @functools.cached_property
    def _visible_positions(self) -> dict[Hashable, int]:
        return dict(zip(map(visible_form, self.keys), range(len(self)), strict=True))

    @property
    def are_distinct(self) -> bool:
        """Whether no id stands twice."""
        return len(self._positions) == len(self)

    def positions(self, keys: Sequence[Hashable]) -> Int[np.ndarray, " n"]:
        """Find the position of each of some ids, or -1 for one that is not here."""
        if keys is self.keys or keys == self.keys:
            return np.arange(len(self))
        find = self._positions.get
        found = np.array([find(key, -1) for key in keys], np.intp)
        for i in np.flatnonzero(found < 0).tolist():
            found[i] = self._visible_positions.get(visible_form(keys[i]), -1)
        return found

    def ranks(self) -> Int[np.ndarray, " n"]:
        """Find the place of each id in sorted order, however the series are listed."""
        try:
            order = sorted(range(len(self)), key=self.keys.__getitem__)  # type: ignore[arg-type]
        except TypeError:
            order = sorted(range(len(self)), key=lambda i: repr(self.keys[i]))
        return np.argsort(order)

    def take(self, rows: np.ndarray | slice) -> "Ids":
        """Return the ids at some positions, given as a slice, a mask or integers."""
        return Ids([self.keys[i] for i in np.arange(len(self))[rows].ravel().tolist()], self.names)


def positions_of(name: str, index: Any, ids: Ids | None) -> Any:
    """Replace the ids in an index into a batch by their positions.

    An integer is a position, unless it stands in a pandas index such as a panel's `ids`.
    """
    labels = hasattr(index, "nlevels")
    text = isinstance(index, np.ndarray) and index.dtype.kind in "OUT"
    keys = list(index) if labels or text or isinstance(index, list) else [index]
    plain = int | np.integer | np.bool_ | slice | list | np.ndarray | jax.Array
    if not labels and all(isinstance(key, plain) for key in keys):
        return index
    if ids is None and isinstance(index, tuple):
        return index
    if ids is None:
        raise KeyError(
            f"{name}: these series have no ids, so {keys[0]!r} names none; give a number"
        )
    if (found := ids.positions(keys)).min() < 0:
        key = keys[found.argmin()]
        raise KeyError(f"{name}: no series has the id {key!r}{suggest_label(key, ids.keys)}")
    return int(found[0]) if keys[0] is index else found


class Names(NamedTuple):
    """The labels of a model or a state.

    Attributes:
        ids: those of its series.
        columns: the names of the channels of y.
        inputs: the names of the columns of u.
        ends: each series' last time and calendar, as `labels.times.Ends`. Only a state has them.
        later: the steps that have been taken since those times, on data that had none.
        form: the kind of table that the data came as, for a state.
        lost: whether there were ids or times, which can no longer be trusted.
    """

    ids: Ids | None = None
    columns: tuple | None = None
    inputs: tuple | None = None
    ends: Any = None
    later: Any = 0
    form: Any = None
    lost: bool = False

    @property
    def has_several_columns(self) -> bool:
        """Whether one channel or input could be mistaken for another."""
        return max(len(self.columns or ()), len(self.inputs or ())) > 1

    @property
    def reached(self) -> Any:
        """`ends`, moved on by the steps that were taken `later`; or None."""
        return None if self.ends is None else self.ends.after(self.later)

    def of_columns(self) -> "Names":
        """Keep only the column names, which hold for any one series."""
        names = Names(None, self.columns, self.inputs)
        return NO_NAMES if names == NO_NAMES else names

    def seen_by_jit(self) -> "Names":
        """Keep what a compiled function may rely on.

        A lone column cannot be mistaken for another, so it needs no name.
        """
        kept = self.of_columns() if self.has_several_columns else NO_NAMES
        had = self.lost or self.ids is not None or self.ends is not None
        return kept._replace(lost=True) if had else kept

    def take(self, rows: np.ndarray | slice) -> "Names":
        """Select the labels of some series. The ids are dropped if the positions repeat."""
        ids = None if self.ids is None else self.ids.take(rows)
        return self._replace(ids=ids if ids is not None and ids.are_distinct else None)

    def without_series(self) -> "Names":
        """Drop the ids and mark them as lost, for series that can no longer be told apart."""
        return self if self.ids is None else self.of_columns()._replace(lost=True)


NO_NAMES = Names()


def _checksums(array: AnyArray) -> np.ndarray:
    """Compute a number for each series, from the bits of its entries."""
    bits = np.ascontiguousarray(array).reshape(len(array), -1).view(f"u{array.dtype.itemsize}")
    weights = np.random.default_rng(0).integers(0, 2**63, bits.shape[1], np.uint64)
    return bits @ (weights | np.uint64(1))


def _reordered(before: Sequence[Any], after: Sequence[Any]) -> bool:
    """Whether some arrays hold the same series as others did, but in another order."""
    if len(before) != len(after) or not is_readable((before, after)):
        return False
    pairs = zip(before, after, strict=True)
    changed = [(a, b) for a, b in pairs if source_of(a) is not source_of(b)]
    if any(a.shape != b.shape for a, b in changed):
        return False
    # If the series have only been permuted, their checksums differ in place but agree once sorted.
    sums: Any = np.zeros((2, len(after[0])), np.uint64)
    for pair in changed:
        if pair[0].size and getattr(pair[0].dtype, "kind", "key") in "biuf":
            # One of the two may have been rounded to JAX's default width.
            dtype = min((array.dtype for array in pair), key=lambda kind: kind.itemsize)
            with np.errstate(all="ignore"):
                sums = 31 * sums + np.stack([_checksums(np.asarray(a).astype(dtype)) for a in pair])
    return bool((sums[0] != sums[1]).any() and (np.sort(sums[0]) == np.sort(sums[1])).all())


@jax.tree_util.register_pytree_node_class
class Tag:
    """Holds `Names` inside a pytree.

    Args:
        names: the labels.
        witness: if they have ids, some arrays with a series axis as they stood when it was made.
    """

    def __init__(self, names: Names = NO_NAMES, witness: Sequence[Any] = ()) -> None:
        self.names = names
        self.witness = () if names.ids is None or is_traced(witness) else tuple(witness)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tag) and self.names.seen_by_jit() == other.names.seen_by_jit()

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        names = self.names.seen_by_jit()
        return f"Tag(columns={names.columns}, inputs={names.inputs}, ids_or_times={names.lost})"

    def __reduce__(self) -> tuple:
        return tag_of, (self.names, self.witness)

    def names_given(self, arrays: Sequence[Any]) -> Names:
        """Return the names, less the ids if `jax.tree.map` has picked or reordered the series."""
        if (ids := self.names.ids) is None:
            return self.names
        moved = arrays[0].shape[:1] != (len(ids),) or _reordered(self.witness, arrays)
        return self.names.without_series() if moved else self.names

    def tree_flatten(self) -> tuple[tuple, "Tag"]:
        return (), self

    @classmethod
    def tree_unflatten(cls, tag: "Tag", _: tuple) -> "Tag":
        return tag if tag is UNTAGGED or not inside_jit() else tag_of(tag.names.seen_by_jit())


UNTAGGED = Tag()


def tag_of(names: Names, witness: Sequence[Any] = ()) -> Tag:
    """Make the tag that holds some names."""
    parts = names.ids, names.columns, names.inputs, names.ends
    return (
        UNTAGGED if all(part is None for part in parts) and not names.lost else Tag(names, witness)
    )


class _Tagging(type(eqx.Module)):
    """A metaclass that spares constructors the tag, which `dataclasses.replace` passes to them."""

    def __call__(cls, *arguments: Any, _tag: Tag | None = None, **keywords: Any) -> Any:
        if _tag is not None:
            try:
                inspect.signature(cls.__init__).bind_partial(None, *arguments, **keywords)
            except TypeError:
                raise TypeError(
                    f"dataclasses.replace cannot rebuild a {cls.__name__}, whose fields are not "
                    "all arguments of its constructor. Use model.replace(...), which checks the "
                    "new values."
                ) from None
        made = super().__call__(*arguments, **keywords)
        vars(made)["_tag"] = _tag or made._tag
        return made


class Labelled(eqx.Module, metaclass=_Tagging):
    """A module that can carry `Names`."""

    _tag: Tag = eqx.field(default=UNTAGGED, kw_only=True, repr=False)


def new_uninitialised(cls: type) -> Any:
    """Make an instance whose constructor has not run, for its fields to be set without checks."""
    made: Any = object.__new__(cls)
    if issubclass(cls, Labelled):
        vars(made)["_tag"] = UNTAGGED
    return made


def _arrays(model: PyTree) -> list:
    return [leaf for leaf in jax.tree.leaves(model) if isinstance(leaf, ARRAYS)]


def names_of(model: PyTree) -> Names:
    """Return the labels of a model."""
    tag = getattr(model, "_tag", UNTAGGED)
    return tag.names if tag.names.ids is None else tag.names_given(_arrays(model))


def tag_for(model: PyTree, names: Names) -> Tag:
    """Make the tag that gives a model some names."""
    return tag_of(names, () if names.ids is None else _arrays(model))


def with_names(owner: Owner, names: Names) -> Owner:
    """Make a copy of a model with other labels."""
    if names is NO_NAMES and getattr(owner, "_tag", UNTAGGED) is UNTAGGED:
        return owner
    made = object.__new__(type(owner))
    vars(made).update(vars(owner), _tag=tag_for(owner, names))
    return made


def keeps_names(function: Function) -> Function:
    """Decorate a function from a model to another of the same data, so that it keeps the labels."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        model = arguments[0] if arguments else keywords.get("model")
        made = function(*arguments, **keywords)
        names = names_of(model)
        if names.columns is not None and hasattr(type(made), "observation_dim"):
            alike = made.observation_dim == len(names.columns)
            names = names if alike and made.input_dim == model.input_dim else NO_NAMES  # type: ignore[union-attr]
        return with_names(made, names)

    return wrapped  # type: ignore[return-value]
