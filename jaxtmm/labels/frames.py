"""Results as pandas tables."""

from typing import Any

import jax
import numpy as np

from jaxtmm.labels.reading import Labels

_OF_CHANNELS = ("observation", "innovation")
_NOT_BY_STEP = ("state", "ok", "first_failure", "log_likelihood", "log_prob")
_TOO_WIDE = ("lag_one_cov", "transition_probs", "particles", "log_weights")


def require_pandas(user: str) -> Any:
    """The module, or an error that says how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(f"{user} needs pandas, which the `pandas` extra installs") from error
    return pandas


def following(index: Any, horizon: int) -> Any:
    """The next labels of a regular index, or steps ahead counted from 1 if it is not regular."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex) and len(index) and len(set(np.diff(index.asi8))) <= 1:
        step = int(index.asi8[1] - index.asi8[0]) if len(index) > 1 else 1
        return pd.PeriodIndex.from_ordinals(
            index.asi8[-1] + step * np.arange(1, horizon + 1), freq=index.freq, name=index.name
        )
    if isinstance(index, pd.DatetimeIndex):
        freq = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
        if freq is not None:
            return pd.date_range(index[-1], periods=horizon + 1, freq=freq, name=index.name)[1:]
    if index.dtype.kind in "iufmM" and len(index) > 1 and not isinstance(index, pd.PeriodIndex):
        steps = index[1:] - index[:-1]
        if np.allclose(steps / steps[0], 1, rtol=1e-9):
            return pd.Index(
                [index[-1] + steps[0] * k for k in range(1, horizon + 1)], name=index.name
            )
    return pd.RangeIndex(1, horizon + 1, name="steps_ahead")


def series_rank(result: Any) -> int:
    """1 for a batch and 0 for one series."""
    for name in ("ok", "nis_p"):
        if name in result.fields:
            return int(np.ndim(getattr(result, name)))
    return result.observations.ndim - 2


def time_index(result: Any, steps: int, series: int | None = None) -> Any:
    """The labels of a result's rows, or None if y had none."""
    labels: Labels = result._labels
    index = labels.index if series is None or labels.index is None else labels.index[series]
    return (
        following(index, steps)
        if index is not None and type(result).__name__ == "Forecast"
        else index
    )


def _columns(
    result: Any, level: float | None, state_names: Any, rank: int
) -> dict[str, np.ndarray]:
    values = {}
    for name in result.fields:
        if name.endswith("cov") and name not in _TOO_WIDE:
            values[name[:-3] + "std"] = jax.tree.map(
                lambda a: np.sqrt(np.maximum(np.diagonal(a, 0, -2, -1), 0)), getattr(result, name)
            )
            prefix = name[:-3]
            if level is not None and prefix in ("", "auxiliary_", "observation_"):
                values[prefix + "lower"], values[prefix + "upper"] = result.interval(
                    level, prefix[:-1] or "state"
                )
        elif name not in _NOT_BY_STEP + _TOO_WIDE:
            values[name] = getattr(result, name)
    leading = ["mean", "std", "lower", "upper"]

    def place(name: str) -> tuple[str, int]:
        """The state first, and each quantity's statistics together."""
        quantity, _, statistic = name.rpartition("_")
        return (quantity, leading.index(statistic)) if statistic in leading else (name, -1)

    columns = {}
    for name in sorted(values, key=place):
        names = None
        if any(word in name for word in _OF_CHANNELS) and not name.endswith("probs"):
            names = result._labels.columns
        elif name.removeprefix("predicted_") in (*leading, "states"):
            names = state_names
        for path, leaf in jax.tree.leaves_with_path(values[name]):
            array, stem = (
                np.asarray(leaf),
                ".".join([name, *(jax.tree_util.keystr((k,), simple=True) for k in path)]),
            )
            array = array.reshape(*array.shape[: rank + 1], -1)
            if names is not None and len(names) != array.shape[-1]:
                raise ValueError(f"state_names: expected {array.shape[-1]} names, got {len(names)}")
            for i, label in enumerate(range(array.shape[-1]) if names is None else names):
                columns[stem if names is None and array.shape[-1] == 1 else f"{stem}_{label}"] = (
                    array[..., i]
                )
    return columns


def to_frame(result: Any, level: float | None, state_names: Any) -> Any:
    """See `Result.to_frame`."""
    pd, kind, labels = require_pandas("to_frame"), type(result).__name__, result._labels
    if kind == "Estimate":
        raise TypeError("to_frame: an Estimate has no time axis")
    rank = series_rank(result)
    columns = _columns(result, level, state_names, rank + (kind == "Samples"))

    def table(part: dict[str, np.ndarray], series: int | None) -> Any:
        steps = next(iter(part.values())).shape[-1]
        index = time_index(result, steps, series)
        if index is None:
            ragged = series is not None and labels.lengths is not None and kind != "Forecast"
            start = (
                0
                if kind != "Forecast"
                else labels.steps
                if labels.lengths is None
                else labels.lengths[series]
            )
            index = pd.RangeIndex(
                start, start + (labels.lengths[series] if ragged else steps), name="step"
            )
        part = {name: a[..., : len(index)] for name, a in part.items()}
        if kind == "Samples":
            count = len(next(iter(part.values())))
            index = pd.MultiIndex.from_product([range(count), index], names=["sample", index.name])
        return pd.DataFrame({name: a.ravel() for name, a in part.items()}, index=index)

    if rank == 0:
        return table(columns, None)
    size = len(next(iter(columns.values())))
    ids = pd.RangeIndex(size, name="series") if labels.ids is None else labels.ids
    tables = [table({name: a[i] for name, a in columns.items()}, i) for i in range(size)]
    return pd.concat(tables, keys=ids, names=[ids.name])
