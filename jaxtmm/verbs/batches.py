"""Data that is read a batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxtmm.engine.series import State
from jaxtmm.labels.panel import Panel, part_of
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import PerSeries
from jaxtmm.models.names import names_of
from jaxtmm.models.parametric import AnyModel
from jaxtmm.runtime.progress import progress_bar
from jaxtmm.runtime.types import AnyArray, Tabular

_KEYWORDS = ("inputs", "lengths", "regimes", "auxiliary", "states")


class Batches:
    """Series too many for memory, to pass as `y` to `fit`, `filter`, `forecast` and the like.

    Args:
        source: an array of shape (B, T, dy), memory-mapped or not, or a `Panel`. Or batches: a
            list, an iterator, or a function that returns a fresh iterator, which lets `fit` read
            them many times. Each batch is an array, a `Panel`, or a dict of `y` and its own
            `inputs`, `lengths`, `regimes`, `auxiliary` or `states`.
        batch_size: for an array or a `Panel`, the series in a batch. By default, about 32 MB.
        progress: whether to show a bar. By default, in a terminal or notebook after two seconds.
    """

    def __init__(
        self,
        source: AnyArray | Panel | Iterable | Callable[[], Iterable],
        batch_size: int | None = None,
        *,
        progress: bool | None = None,
    ) -> None:
        self.source: Any = source
        self.progress = progress
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        array: Any = source.y if isinstance(source, Panel) else source
        if hasattr(array, "shape"):
            if len(array.shape) != 3 or 0 in array.shape:
                raise ValueError(f"source: expected shape (B, T, dy), got {array.shape}")
            self.batch_size = self.batch_size or max(
                1, 2**25 // (array.shape[1] * array.shape[2] * array.dtype.itemsize)
            )
        elif not callable(source) and not isinstance(source, Iterable):
            raise TypeError(f"source: expected an array or batches, got {type(source).__name__}")

    @property
    def repeatable(self) -> bool:
        """Whether the batches can be read more than once."""
        return not isinstance(self.source, Iterator)

    def _items(self) -> tuple[Iterable, int | None]:
        source, size = self.source, self.batch_size
        if isinstance(source, Panel) and size is not None:
            starts = range(0, len(source.y), size)
            return (part_of(source, slice(i, i + size)) for i in starts), len(starts)
        if hasattr(source, "shape") and size is not None:
            starts = range(0, source.shape[0], size)
            return (source[i : i + size] for i in starts), len(starts)
        items = source() if callable(source) else source
        return items, len(items) if hasattr(items, "__len__") else None

    def calls(
        self, model: AnyModel, keywords: dict[str, Any], quiet: bool = False
    ) -> Iterator[tuple[AnyModel, Any, dict]]:
        """Yield the model, y and keywords of each batch. Arguments with a series axis are sliced.

        So is a `PerSeries` model, unless both it and the batch have ids to match by.
        """
        items, total = self._items()
        start = 0
        expected = None
        for i, item in enumerate(
            progress_bar(False if quiet else self.progress, items, total=total, unit="batch")
        ):
            own = dict(item) if isinstance(item, dict) else {"y": item}
            y = own.pop("y", None)
            shape: Any = getattr(y.y if isinstance(y, Panel) else y, "shape", ())
            if len(shape) != 3 or not set(own) <= set(_KEYWORDS):
                raise ValueError(
                    f"y: expected batch {i} to be an array of shape (B, T, dy), a Panel, or a "
                    f"dict of one and {', '.join(_KEYWORDS)}; got shape {shape} and keys "
                    f"{list(own)}"
                )
            part = slice(start, start + shape[0])
            start = start + shape[0]
            ranks = dict(zip(_KEYWORDS, (3, 1, 2, 2, 3), strict=True))
            sliced = {
                k: v[part] if k in ranks and v is not None and _rank(v) >= ranks[k] else v
                for k, v in keywords.items()
            }
            if sliced.get("key") is not None:
                sliced["key"] = jax.random.fold_in(sliced["key"], i)
            by_id = isinstance(y, Panel) and y.ids is not None and names_of(model).ids is not None
            if isinstance(model, PerSeries) and not by_id:
                if start > (expected := len(model)):
                    raise ValueError(
                        f"y: expected {expected} series for a PerSeries model, got {start} or more"
                    )
                yield model[part], y, sliced | own
            else:
                yield model, y, sliced | own
        if start == 0:
            raise ValueError(
                "y: expected at least one batch, got none; an iterator can be read only once"
            )
        if expected not in (None, start):
            raise ValueError(f"y: expected {expected} series for a PerSeries model, got {start}")


# What a user may give as y, and as the inputs.
Observations = Tabular | Panel | Batches | Iterator[Any]
Inputs = Tabular | Panel


def _rank(value: object) -> int:
    return 1 + _rank(value[0]) if isinstance(value, list | tuple) else getattr(value, "ndim", 0)


def as_batches(y: object, state: State | None = None) -> Batches | None:
    """Return y as `Batches` if it is those or an iterator, and otherwise None."""
    batches = y if isinstance(y, Batches) else Batches(y) if isinstance(y, Iterator) else None
    if batches is not None and state is not None:
        raise ValueError("state: expected None with Batches, whose batches are separate series")
    return batches
