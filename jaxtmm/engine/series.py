"""One series as the engine sees it, and the state that a filter resumes from."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.methods.base import BY_REGIME, INTERNALS, RESIDUALS, AbstractMethod, Datum, Fields
from jaxtmm.models.arguments import COUNT_FIELDS, OBSERVATION_FIELDS, is_float_array
from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.component import first_member, replace_leaves, replace_unchecked
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.names import UNTAGGED, Names, Tag, tag_of
from jaxtmm.models.sparsity import hinted_patterns
from jaxtmm.numerics.linalg import choose, first_row
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.precision import for_pickle, from_pickle
from jaxtmm.runtime.pytrees import Pattern, Patterns, method_of, record, static
from jaxtmm.runtime.tracing import is_readable, namespace

# --------------------------------------------------------------------------------------------------
# Inputs and `PerStep` entries that are NaN at a step where y is missing, and nothing reads them.
#
# A step takes them as zero, so that they cannot spread, and what it reports of y there is NaN. Any
# other NaN is left alone, and fails the step.


class UndefinedChannels(NamedTuple):
    """Masks of the channels whose mean or variance a step cannot give, for want of an input.

    `counts` marks those of which it can give the link, but nothing of the count itself.
    """

    mean: Bool[Array, " dy"]
    variance: Bool[Array, " dy"]
    counts: Bool[Array, " dy"]

    def mask(self, estimate: Fields) -> Fields:
        """Put NaN in the fields of a step for these channels."""
        mean, variance = self.mean | self.counts, self.variance | self.counts
        masks = {
            "link_mean": self.mean,
            "link_cov": entries_of_missing_channels("observation_cov", self.variance),
        }
        masks |= dict.fromkeys(("predicted_observation", "observation_mean"), mean)
        for prefix in "innovation", "observation":
            masks[f"{prefix}_cov"] = entries_of_missing_channels("observation_cov", variance)
            masks[f"{prefix}_variance"] = variance
        return estimate | {
            name: jnp.where(mask, jnp.nan, estimate[name])
            for name, mask in masks.items()
            if name in estimate
        }


def _holder(model: Model) -> Model:
    return model if model._linear is None else model._linear


def fields_allowing_nan(model: Model) -> list[str]:
    """List the `PerStep` fields of a model that may hold NaN."""
    linear = [
        name for name in OBSERVATION_FIELDS if name in getattr(_holder(model), "per_step", ())
    ]
    own = () if model._linear is None else getattr(model, "per_step", ())
    return linear + [name for name in COUNT_FIELDS if name in own]


def entries_of_missing_channels(name: str, missing: Bool[Array, "... dy"]) -> Any:
    """Mark the entries of a field of y that concern a missing channel."""
    if name == "observation_cov":
        return missing[..., :, None] | missing[..., None, :]
    return missing if name in ("observation_offset", *COUNT_FIELDS) else missing[..., None]


def mask_unused_nan(
    model: Model, u: Array | None, observed: Bool[Array, " dy"]
) -> tuple[Model, Array | None, UndefinedChannels | None]:
    """Put zeros for the NaN that one step does not read in its model and its input."""
    idle = False if u is None else method_of(model, "_idle_inputs")()
    if idle is False and not fields_allowing_nan(model):
        return model, u, None
    mean = variance = counts = jnp.zeros(observed.shape, bool)
    if u is not None and idle is not False:
        blank = jnp.isnan(u) & ~observed.any() & idle
        u = jnp.where(blank, 0, u)
        mean = mean | blank.any()
        # Only in a plain linear model is the input sure to have no effect on a variance.
        variance = variance if isinstance(model, StateSpace) and not model.regressors else mean
    for name in fields_allowing_nan(model):
        value = getattr(model, name)
        blank = jnp.isnan(value) & entries_of_missing_channels(name, ~observed)
        filled = {name: jnp.where(blank, 0, value)}
        if name in COUNT_FIELDS:
            model = replace_unchecked(model, **filled)
            counts = counts | blank
            continue
        model = model._with_linear(replace_unchecked(_holder(model), **filled))
        channels = ~observed & blank.reshape(len(observed), -1).any(1)
        mean |= channels & (name != "observation_cov")
        variance |= channels & (name in ("observation", "observation_cov"))
    return model, u, UndefinedChannels(mean, variance, counts)


# --------------------------------------------------------------------------------------------------
# One series as the engine sees it, and the state that a filter resumes from.

_ARRAYS = "carry", "num_steps", "log_likelihood", "first_failure", "key", "_excess"


def rounded_length(steps: int) -> int:
    """Round a length up, for XLA to compile for.

    There are four lengths to each doubling, so most are met again.
    """
    unit = max(16, 1 << max(steps.bit_length() - 3, 0))
    return -(-steps // unit) * unit


@record
class Series:
    """Observations, and whatever else is known step by step.

    Attributes:
        rows: arrays with a time axis. "y" is always there, with NaN for gaps; "input", "state",
            "regime" and "auxiliary" fill the fields of `Datum` with those names.
        length: the number of rows that are not padding, or None if all count.
        key: the series' own random key, or None.
        complete: True if it is known at trace time that no observation is missing.
        patterns: the entries of the model that are known at trace time; by default, its own hint.
        one_covariance: True if no other series in its batch has different covariances. Only then
            does it pay to skip the work on covariances that have converged.
    """

    rows: dict[str, Any]
    length: Int[Array, ""] | None = None
    key: Any = None
    complete: bool = static(default=False)
    patterns: Patterns | None = static(default=None)
    one_covariance: bool = static(default=False)

    @property
    def y(self) -> Float[Array, "*B T dy"]:
        return self.rows["y"]

    @property
    def inputs(self) -> Float[Array, "*B T du"] | None:
        return self.rows.get("input")

    @property
    def has_states(self) -> bool:
        """Whether x is known at some steps."""
        return "state" in self.rows

    def with_rows(self, **rows: PyTree) -> "Series":
        """Return the series with some rows replaced or added."""
        return dataclasses.replace(self, rows={**self.rows, **rows})

    def padded(self, steps: int, horizon: int = 0) -> "Series":
        """Pad concrete data to `steps` rows.

        Its rows other than y get `horizon` more.
        """
        y = self.y

        def longer(name: str, rows: PyTree) -> np.ndarray:
            axis = rows.ndim - (1 if name in ("regime", "auxiliary") else 2)
            return np.asarray(rows).take(
                np.arange(steps + horizon * (name != "y")), axis, mode="clip"
            )

        length: Any = (
            np.full(y.shape[:-2], y.shape[-2], np.int32) if self.length is None else self.length
        )
        rows = {name: longer(name, rows) for name, rows in self.rows.items()}
        return dataclasses.replace(self, rows=rows, length=length)

    def unbroken_length(self) -> int | None:
        """The length of concrete data, or None if a series has a gap between two of its values."""
        y, length = to_host((self.y, self.length))
        steps = y.shape[-2]
        if self.complete:
            return steps
        xp = namespace(y, length)

        def is_unbroken(y: Array, length: Array | None) -> bool:
            seen = ~xp.isnan(y).any(-1)
            if length is not None:
                seen &= xp.indices(seen.shape, sparse=True)[-1] < length[..., None]
            runs = seen[..., :1].sum(-1) + (seen[..., 1:] & ~seen[..., :-1]).sum(-1)
            return bool((runs <= 1).all())

        # Where gaps are common, the first few series settle the question.
        if y.ndim == 3 and not is_unbroken(*jax.tree.map(lambda a: a[:4], (y, length))):
            return None
        return steps if is_unbroken(y, length) else None


@record
class StoredMethod:
    """A method as a state stores it.

    Attributes:
        arrays: the method's arrays, or None if it has none. In a batch they have a series axis,
            as every leaf of a state must.
        rest: the method without its arrays.
    """

    arrays: PyTree
    rest: AbstractMethod = static()


@record
class State:
    """Where a filter stands. Pass it to `filter(state=...)`, `step` or `forecast` to go on.

    A state that was made from labelled data knows its ids, its columns and its last times.

    Attributes:
        carry: the method's own summary of the past. Its layout is not part of the API.
        num_steps: the number of steps taken.
        log_likelihood: the log-likelihood of all those steps.
        first_failure: the first step that failed, or -1.
        key: the random key of a Monte Carlo method, or None.
    """

    carry: PyTree
    num_steps: Int[Array, "*batch"]
    log_likelihood: Float[Array, "*batch"]
    first_failure: Int[Array, "*batch"]
    key: PRNGKeyArray | None
    # What rounding has added to `log_likelihood`. Over millions of steps, float32 needs it back.
    _excess: Float[Array, "*batch"]
    _method: StoredMethod | None = None
    _tag: Tag = UNTAGGED

    @classmethod
    def deferred(cls, load: Callable[[], "State"], method: StoredMethod, tag: Tag) -> "State":
        """Make a state whose arrays are taken from `load()` when one of them is first read."""
        state = object.__new__(cls)
        vars(state).update(_load=load, _method=method, _tag=tag)
        return state

    def __getattr__(self, name: str) -> Any:
        if name not in _ARRAYS or "_load" not in vars(self):
            raise AttributeError(f"a State has no {name!r}")
        loaded = self._load()
        vars(self).update({field: getattr(loaded, field) for field in _ARRAYS})
        return vars(self)[name]

    def __getstate__(self) -> Fields:
        return for_pickle({name: getattr(self, name) for name in (*_ARRAYS, "_method", "_tag")})

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(from_pickle(fields))

    @property
    def _bare(self) -> "State":
        """A copy of the state without its method and its labels."""
        return dataclasses.replace(self, _method=None, _tag=UNTAGGED)

    def _made_by(self, method: AbstractMethod) -> "State":
        """Return a copy that remembers this method."""
        if not any(map(eqx.is_array, jax.tree.leaves(method))):
            return dataclasses.replace(self, _method=StoredMethod(None, method))
        arrays, rest = eqx.partition(to_host(method), eqx.is_array)
        lead = self.num_steps.shape
        arrays = jax.tree.map(lambda a: namespace(a).broadcast_to(a, lead + a.shape), arrays)
        return dataclasses.replace(self, _method=StoredMethod(arrays, rest))

    @property
    def method(self) -> AbstractMethod | None:
        """The method that made the state. The state goes on with it, unless you name another."""
        if (stored := self._method) is None:
            return None
        if stored.arrays is None:
            return stored.rest
        if not self.num_steps.ndim:
            return eqx.combine(stored.arrays, stored.rest)
        for array in filter(is_float_array, jax.tree.leaves(stored.arrays)):
            if is_readable(array) and (np.asarray(array) != np.asarray(array)[:1]).any():
                raise ValueError(
                    "state: its series were made by methods with different parameters. Go on "
                    "under vmap, or pass one method=."
                )
        return eqx.combine(first_member(stored.arrays), stored.rest)

    def __eq__(self, other: object) -> Any:
        return eqx.tree_equal(self, other)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether no step has failed."""
        return self.first_failure < 0

    @property
    def _size(self) -> int | None:
        return self.num_steps.shape[0] if self.num_steps.ndim else None

    @property
    def _names(self) -> Names:
        tag = self._tag
        return tag.names if tag.names.ids is None else tag.names_given(self._witness())

    def _witness(self) -> list:
        return [self.num_steps, self.log_likelihood, *jax.tree.leaves(self.carry)[:1]]

    def _named(self, names: Names) -> "State":
        """Return a copy with other labels."""
        return dataclasses.replace(
            self, _tag=tag_of(names, () if names.ids is None else self._witness())
        )

    @property
    def ids(self) -> list | None:
        """The id of each series, or None if they have none."""
        return None if (ids := self._names.ids) is None else list(ids.keys)

    @property
    def last_times(self) -> Any:
        """The time of each series' last step, as a pandas index; or None if they have none."""
        if (ends := self._names.reached) is None:
            return None
        return ends.last.where(ends.known)

    def __repr__(self) -> str:
        if jnp.ndim(self.num_steps):
            return f"State({len(self.num_steps)} series)"
        return f"State(num_steps={self.num_steps}, log_likelihood={self.log_likelihood})"


class Timeline:
    """Pairs each row of a series with the model's entry for that step.

    Args:
        model: one series' model.
        series: the data.
        start: the number of steps taken before the first row. `PerStep` arrays that are longer
            than the series are read from this entry on.
        keep: the fields that the call names, if any.
    """

    def __init__(
        self,
        model: Model,
        series: Series,
        start: Int[Array, ""] | int = 0,
        keep: tuple[str, ...] | None = None,
    ) -> None:
        self.model, self.series, self.start = model, series, start
        self._asked = tuple(
            name for name in (*BY_REGIME, *RESIDUALS, INTERNALS) if name in (keep or ())
        )
        self.size = len(series.y)
        self.rows = jax.tree.map(self._window, (series.rows, time_varying(model)))
        self._first = None if series.length is None else jax.tree.map(self._sound, self.first_row())

    @property
    def known(self) -> list[tuple[Array, Pattern]]:
        """Each leaf of the model that has a pattern, paired with that pattern."""
        leaves = jax.tree.leaves(self.model)
        patterns = self.series.patterns
        return [
            (leaves[i], p)
            for i, p in (hinted_patterns(self.model) if patterns is None else patterns)
        ]

    def _sound(self, first: Array) -> Array:
        """Take the NaN out of the first row of an empty series, where that row is padding too."""
        if not jnp.issubdtype(first.dtype, jnp.floating):
            return first
        return jnp.where(jnp.isnan(first) & ~self.live(0), 1, first)

    def _window(self, array: Array) -> Array:
        if len(array) == self.size:
            return array
        if isinstance(self.start, int):
            return array[self.start : self.start + self.size]
        # Entries past the end read as NaN, so that overrunning a parameter is a failure.
        return jnp.take(
            array, self.start + jnp.arange(self.size, dtype=jnp.int32), axis=0, mode="fill"
        )

    def row(self, n: ArrayLike) -> Any:
        """Return row n, with the model's `PerStep` entries for that step."""
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, n, keepdims=False), self.rows)

    def first_row(self) -> Any:
        """Return row 0, in the one way that a kernel can read a row outside its loop."""
        return jax.tree.map(first_row, self.rows)

    def live(self, n: ArrayLike) -> Any:
        """Whether row n holds data, or None if every row does."""
        return None if self.series.length is None else jnp.int32(n) < self.series.length

    def at(self, n: ArrayLike, row: PyTree, ahead: bool = False) -> tuple[Model, Datum]:
        """Return the model and the datum of row n.

        A step `ahead` is a forecast, which reads all its inputs though y is a gap.
        """
        live = self.live(n)
        series = self.series
        if live is not None:
            # Padding may hold anything, and a NaN would reach gradients even if it is discarded.
            row = choose(live, row, self._first)
        known = dict(row[0])
        entries = row[1]
        y = known.pop("y")
        observed = jnp.ones(y.shape, bool) if series.complete else ~jnp.isnan(y)
        if live is not None and not series.complete:
            observed &= live
        index = jnp.int32(self.start) + jnp.int32(n)
        model = replace_leaves(self.model, entries)
        unknown = None
        if not (series.complete or ahead):
            model, known["input"], unknown = mask_unused_nan(model, known.get("input"), observed)
        datum = Datum(
            y=y if series.complete else jnp.where(observed, y, 0),
            observed=observed,
            index=index,
            key=None if series.key is None else jax.random.fold_in(series.key, index),
            complete=series.complete,
            _asked=self._asked,
            _live=live,
            _unknown=unknown,
            **known,
        )
        return model, datum

    def if_live(self, n: ArrayLike, value: PyTree, otherwise: PyTree) -> Any:
        """Return `value` if row n holds data, and `otherwise` if it is padding."""
        live = self.live(n)
        return value if live is None else choose(live, value, otherwise)

    def mask(self, n: ArrayLike, datum: Datum, estimate: Fields) -> Fields:
        """Put NaN in an estimate for padding and for undefined channels. Integers get -1."""

        def blank(a: Array) -> Array:
            return jnp.full_like(a, jnp.nan if jnp.issubdtype(a.dtype, jnp.floating) else -1)

        estimate = estimate if datum._unknown is None else datum._unknown.mask(estimate)
        return self.if_live(n, estimate, jax.tree.map(blank, estimate))

    def over_time(self, function: Callable[..., Any], *rows: PyTree, idle: PyTree = None) -> Any:
        """Map `function(model, datum, *row)` over all steps at once; `idle` fills the padding."""

        def one(n: Array, row: PyTree, *rest: PyTree) -> Any:
            value = function(*self.at(n, row), *rest)
            return value if idle is None else self.if_live(n, value, idle)

        return jax.vmap(one)(jnp.arange(self.size, dtype=jnp.int32), self.rows, *rows)


def initial_state(method: AbstractMethod, model: Model, series: Series) -> State:
    """Compute the state before step 0."""
    # A kernel is told of a loop's known entries, and this shows them to the work before it too.
    leaves = jax.tree.leaves(model)
    fitting = ((i, p) for i, p in series.patterns or () if p.values.shape == leaves[i].shape)
    known = {i: pattern.imposed(leaves[i]) for i, pattern in fitting if pattern.certain}
    time = Timeline(replace_leaves(model, known), series)
    carry = jax.tree.map(jnp.asarray, method.init(*time.at(0, time.first_row())))
    zero = jnp.zeros((), series.y.dtype)
    return State(carry, jnp.int32(0), zero, jnp.int32(-1), series.key, zero)
