"""Data that is read a batch at a time."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from jaxtmm.labels.reading import Panel
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import PerSeries

# A bar that was not asked for appears after this many seconds.
PATIENCE = 2
_KEYWORDS = ("inputs", "lengths", "regimes", "auxiliary", "states")


class Batches:
    """Series too many for memory, to pass as `y` to `filter`, `smooth`, `log_likelihood` or `fit`.

    Args:
        source: an array of shape (B, T, dy), memory-mapped or not. Or batches: a list, an
            iterator, or a function that returns a fresh iterator, which lets `fit` read them many
            times. Each batch is an array, or a dict of `y` and its own `inputs`, `lengths`,
            `regimes`, `auxiliary` or `states`.
        batch_size: for an array, the series in a batch; about 32 MB of them by default.
        progress: whether to show a bar. By default, in a terminal or notebook after two seconds.
    """

    def __init__(
        self,
        source: Any,
        batch_size: int | None = None,
        *,
        progress: bool | None = None,
    ) -> None:
        self.source, self.progress = source, progress
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        if hasattr(source, "shape"):
            if len(source.shape) != 3 or 0 in source.shape:
                raise ValueError(f"source: expected shape (B, T, dy), got {source.shape}")
            self.batch_size = self.batch_size or max(
                1, 2**25 // (source.shape[1] * source.shape[2] * source.dtype.itemsize)
            )
        elif not callable(source) and not isinstance(source, Iterable):
            raise TypeError(f"source: expected an array or batches, got {type(source).__name__}")

    @property
    def repeatable(self) -> bool:
        """Whether the batches can be read more than once."""
        return not isinstance(self.source, Iterator)

    def _items(self) -> tuple[Iterable, int | None]:
        source, size = self.source, self.batch_size
        if hasattr(source, "shape") and size is not None:
            starts = range(0, source.shape[0], size)
            return (source[i : i + size] for i in starts), len(starts)
        items = source() if callable(source) else source
        return items, len(items) if hasattr(items, "__len__") else None

    def calls(
        self, model: Any, keywords: dict[str, Any], quiet: bool = False
    ) -> Iterator[tuple[Any, Any, dict]]:
        """The model, y and keywords of each batch. Arguments with a series axis are sliced."""
        (items, total), start = self._items(), 0
        for i, item in enumerate(
            progress_bar(False if quiet else self.progress, items, total=total, unit="batch")
        ):
            own = dict(item) if isinstance(item, dict) else {"y": item}
            y = own.pop("y", None)
            shape: Any = getattr(y.y if isinstance(y, Panel) else y, "shape", ())
            if len(shape) != 3 or not set(own) <= set(_KEYWORDS):
                raise ValueError(
                    f"y: expected batch {i} to be an array of shape (B, T, dy), or a dict of "
                    f"it and {', '.join(_KEYWORDS)}; got shape {shape} and keys {list(own)}"
                )
            part, start = slice(start, start + shape[0]), start + shape[0]
            ranks = dict(zip(_KEYWORDS, (3, 1, 2, 2, 3), strict=True))
            sliced = {
                k: v[part] if k in ranks and v is not None and _rank(v) >= ranks[k] else v
                for k, v in keywords.items()
            }
            if sliced.get("key") is not None:
                sliced["key"] = jax.random.fold_in(sliced["key"], i)
            yield model[part] if isinstance(model, PerSeries) else model, y, sliced | own
        if start == 0:
            raise ValueError(
                "y: expected at least one batch, got none; an iterator can be read only once"
            )
        if isinstance(model, PerSeries) and len(model) != start:
            raise ValueError(f"y: expected {len(model)} series for a PerSeries model, got {start}")


def _rank(value: Any) -> int:
    return 1 + _rank(value[0]) if isinstance(value, list | tuple) else getattr(value, "ndim", 0)


def as_batches(y: Any) -> Batches | None:
    """y as `Batches`, if it is those or an iterator."""
    return y if isinstance(y, Batches) else Batches(y) if isinstance(y, Iterator) else None


def progress_bar(progress: bool | None, iterable: Any = None, **options: Any) -> Any:
    """A bar that is always shown, never shown, or (None) shown to someone who is waiting."""
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, and need not be told.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    hidden = None if progress is None else not progress
    options = {"delay": PATIENCE if progress is None else 0} | options
    return tqdm(iterable, disable=hidden, leave=False, **options)
