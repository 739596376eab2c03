"""Results as tables."""

import datetime
import re
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxtmm.labels.calendars import zone_name
from jaxtmm.labels.panel import Labels
from jaxtmm.labels.tables import TableFormat, index_of, require_pandas
from jaxtmm.labels.times import step_numbers
from jaxtmm.models.arguments import one_of

if TYPE_CHECKING:
    import pandas as pd

_STATISTICS = ("mean", "std", "lower", "upper")
# The fields that have an entry for each channel of y, and those with one for each entry of x.
_OF_CHANNELS = (
    "observations",
    "predicted_observation",
    "innovation",
    "standardised_innovation",
    *(f"{quantity}_{s}" for quantity in ("observation", "innovation", "link") for s in _STATISTICS),
)
_OF_STATE = ("states", *_STATISTICS, "predicted_mean", "predicted_std")
# The prefixes of the quantities that have a spread. Only the first few have an interval too.
_WITH_INTERVAL = ("", "auxiliary_", "observation_", "link_")
_WITH_SPREAD = (*_WITH_INTERVAL, "predicted_", "innovation_", "regime_", "joint_")
# For each field that holds a spread: its quantity's prefix, and whether it is a whole matrix.
_SPREADS = {
    prefix + form: (prefix, form == "cov")
    for prefix in _WITH_SPREAD
    for form in ("cov", "variance")
}
_NOT_BY_STEP = ("state", "ok", "first_failure", "log_likelihood", "log_prob")
_TOO_WIDE = ("lag_one_cov", "transition_probs", "particles", "log_weights")
_BLOCK = 2**13

Levels = float | Sequence[float] | None


def series_rank(result: Any) -> int:
    """Count a result's series axes: 1 for a batch, and 0 for one series."""
    for name in ("ok", "nis_p"):
        if name in result.fields:
            return int(np.ndim(getattr(result, name)))
    return result.observations.ndim - 2


def series_index(labels: Labels, size: int) -> Any:
    """Make a pandas index of the ids of a batch, or else of their numbers."""
    if labels.ids is None:
        return require_pandas("to_frame").RangeIndex(size, name="series")
    return index_of(labels.ids) if labels.index is None else labels.index


def _row_times(labels: Labels, size: int, steps: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Find the distinct times of a result, each row's position among them, and the lengths."""
    import pandas as pd

    times = labels.following(steps) if labels.ahead else labels.times
    if times is not None:
        return times.labels, times.codes, times.lengths
    taken = np.broadcast_to(labels.steps if labels.lengths is None else labels.lengths, size)
    lengths = np.full(size, steps) if labels.ahead or labels.lengths is None else taken
    if labels.ahead and (labels.times is not None or labels.ends is not None):
        return pd.RangeIndex(1, steps + 1, name="steps_ahead"), step_numbers(lengths), lengths
    first = taken.min() * labels.ahead
    codes = step_numbers(lengths) + np.repeat(taken - first, lengths) * labels.ahead
    return pd.RangeIndex(first, first + codes.max(initial=0) + 1, name="step"), codes, lengths


def _fields(result: Any, level: Levels) -> tuple[dict[str, Any], set[str]]:
    """Collect the fields that have a row for each step, and name those that hold variances.

    A covariance gives variances, and perhaps an interval.
    """
    values = {}
    variances = set()
    levels = [] if level is None else np.ravel(level).tolist()
    for name in result.fields:
        if name in _SPREADS:
            prefix, is_matrix = _SPREADS[name]
            spread = result.compact(name)
            if is_matrix:
                spread = jax.tree.map(lambda a: np.diagonal(np.asarray(a), 0, -2, -1), spread)
            values[prefix + "std"] = spread
            variances.add(prefix + "std")
            for one in levels if prefix in _WITH_INTERVAL else ():
                suffix = f"_{100 * one:g}" if np.ndim(level) else ""  # type: ignore[arg-type]
                ends = result.interval(one, prefix[:-1] or "state")
                values[f"{prefix}lower{suffix}"], values[f"{prefix}upper{suffix}"] = ends
        elif name not in _NOT_BY_STEP + _TOO_WIDE:
            values[name] = getattr(result, name)
    return values, variances


def _without_level(name: str) -> str:
    return re.sub(r"(?<=lower|upper)_[\d.]+$", "", name)


def _sort_key(name: str) -> tuple[str, int]:
    """Order the columns with the state first, and each quantity's statistics together."""
    quantity, _, statistic = _without_level(name).rpartition("_")
    if statistic not in _STATISTICS:
        return name, -1
    # The two ends of each band stay side by side, in the order in which they were added.
    return quantity, min(_STATISTICS.index(statistic), _STATISTICS.index("lower"))


class _Column(NamedTuple):
    """A view of one column's numbers, and whether it shows their square roots."""

    values: np.ndarray
    root: bool


def _columns(
    result: Any, level: Levels, state_names: Sequence[str] | None, rank: int
) -> dict[str, _Column]:
    values, variances = _fields(result, level)
    columns = {}
    channels = result._labels.columns
    for name in sorted(values, key=_sort_key):
        names, source = None, "state_names"
        if _without_level(name) in _OF_CHANNELS:
            names = channels and ["y" if c is None else c for c in channels]
            source = "y"
        elif _without_level(name) in _OF_STATE:
            names = state_names
        for path, leaf in jax.tree.leaves_with_path(values[name]):
            stem = ".".join([name, *(jax.tree_util.keystr((k,), simple=True) for k in path)])
            array = np.asarray(leaf).reshape(*leaf.shape[: rank + 1], -1)
            if names is not None and len(names) != array.shape[-1]:
                raise ValueError(f"{source}: expected {array.shape[-1]} names, got {len(names)}")
            for i, label in enumerate(range(array.shape[-1]) if names is None else names):
                title = stem if names is None and array.shape[-1] == 1 else f"{stem}_{label}"
                # A dict would let the second column replace the first without a word.
                if title in columns:
                    raise ValueError(
                        f"to_frame: {source} has the name {label!r} twice, so two columns would "
                        f"both be {title!r}; give each a name of its own"
                    )
                columns[title] = _Column(array[..., i], root=name in variances)
    return columns


def _remove_padding(
    columns: dict[str, _Column], shape: tuple, lengths: np.ndarray
) -> dict[str, np.ndarray]:
    """Flatten each column, without its padding. `shape` counts series, samples and steps.

    The columns of a field lie interleaved, so a block of series is read once for all of them.
    """
    size, count, steps = shape
    done = 0
    flat = {k: np.empty(lengths.sum() * count, c.values.dtype) for k, c in columns.items()}
    views = {
        k: np.broadcast_to(c.values.reshape(-1, count, steps), shape) for k, c in columns.items()
    }
    for i in range(0, size, block := max(1, _BLOCK // (count * steps))):
        own = lengths[i : i + block]
        live = (
            ... if own.min() == steps else (np.arange(steps) < own[:, None, None]).repeat(count, 1)
        )
        part = slice(done, done + own.sum() * count)
        done = done + own.sum() * count
        for name, column in columns.items():
            values = views[name][i : i + block][live]
            target = flat[name][part]
            target.reshape(values.shape)[...] = values
            if column.root:
                np.sqrt(np.maximum(target, 0, out=target), out=target)
    return flat


def _levels(index: "pd.Index") -> list[tuple[Any, np.ndarray]]:
    """Return the distinct values of each level of an index, and each row's position among them."""
    if index.nlevels > 1:
        return list(zip(index.levels, index.codes, strict=True))
    if index.is_unique:
        return [(index, np.arange(len(index), dtype=np.int32))]
    codes, values = index.factorize()
    return [(values.rename(index.name), codes)]


def to_frame(result: Any, level: Levels, state_names: Sequence[str] | None) -> Any:
    """Do the work of `Result.to_frame`, and return a pandas table."""
    pd = require_pandas("to_frame")
    kind = type(result).__name__
    labels = result._labels
    if kind == "Estimate":
        raise TypeError("to_frame: an Estimate has no time axis")
    batched = series_rank(result)
    sampled = kind == "Samples"
    columns = _columns(result, level, state_names, batched + sampled)
    if not columns:
        return pd.DataFrame()
    shape = np.broadcast_shapes(*(array.shape for array, _ in columns.values()))
    size = shape[0] if batched else 1
    count = shape[-2] if sampled else 1
    steps = shape[-1]
    times, codes, lengths = _row_times(labels, size, steps)
    flat = _remove_padding(columns, (size, count, steps), lengths)
    if not batched and not sampled:
        return pd.DataFrame(flat, times if len(codes) == len(times) else times[codes], copy=False)
    ids = _levels(series_index(labels, size)) if batched else []
    levels = [(values, positions.repeat(lengths * count)) for values, positions in ids]
    if sampled:
        runs = np.repeat(lengths, count)
        numbers = np.tile(np.arange(count, dtype=np.int32), size).repeat(runs)
        levels.append((pd.RangeIndex(count, name="sample"), numbers))
        codes = codes[np.repeat(np.cumsum(lengths) - lengths, lengths * count) + step_numbers(runs)]
    # The index is built from codes, since pandas would otherwise hash the ids of every row again.
    values, positions = zip(*levels, (times, codes), strict=True)
    index = pd.MultiIndex(values, positions, names=[v.name for v in values], verify_integrity=False)
    return pd.DataFrame(flat, index, copy=False)


def _native_column(nw: ModuleType, values: "pd.Index", form: TableFormat) -> Any:
    """Convert a pandas index to a narwhals series."""
    values = values.to_timestamp() if hasattr(values, "to_timestamp") else values
    if values.dtype.kind not in "mM":
        numeric = isinstance(values.dtype, np.dtype) and values.dtype.kind != "O"
        cells = values.to_numpy() if numeric else values.tolist()
        return nw.new_series("", cells, backend=form.library)
    zone = getattr(values, "tz", None)
    values = values.as_unit("us") if values.unit == "s" else values
    naive = values if zone is None else values.tz_convert(None)
    series = nw.new_series("", naive.to_numpy(), backend=form.library)
    if zone is not None:
        name = zone_name(zone) or "UTC"
        # polars has no zone that is only an offset.
        if not zone_name(zone) and zone.utcoffset(None) and form.library != "polars":
            name = datetime.time(tzinfo=zone).isoformat()[8:14]
        return series.cast(nw.Int64).cast(nw.Datetime(values.unit, name))
    return series.cast(nw.Date) if form.dates and values.dtype.kind == "M" else series


def in_library(frame: "pd.DataFrame", form: TableFormat, library: str | None) -> Any:
    """Convert a pandas table to the library that is named, or else to that of the data.

    Only pandas has an index, so elsewhere its levels become the first columns.
    """
    if library is not None:
        form = form._replace(library=one_of("library", library, "pandas", "polars", "pyarrow"))
    if form.library not in ("polars", "pyarrow"):
        return frame
    import narwhals.stable.v2 as nw

    levels = _levels(frame.index)
    columns = {}
    for i, (values, codes) in enumerate(levels, 1):
        name = str(
            ("time" if i == len(levels) else "series") if values.name is None else values.name
        )
        if name in frame.columns:
            raise ValueError(
                f"to_frame: two columns would both be {name!r}; rename that of the data"
            )
        columns[name] = _native_column(nw, values, form)[np.asarray(codes, np.intp)]
    for name, column in frame.items():
        columns[name] = nw.new_series(name, column.to_numpy(), backend=form.library)  # type: ignore[arg-type]
    first, *rest = (series.alias(name) for name, series in columns.items())
    return first.to_frame().with_columns(rest).to_native()
