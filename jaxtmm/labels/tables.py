"""The columns of a table, whichever library holds it.

A column of any other library is converted to pandas as it is first read, through narwhals. All the
rest of this folder knows only pandas. Neither is imported until a table arrives.
"""

import dataclasses
import re
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtmm.models.names import Ids, plain_form, suggest_label, visible_form
from jaxtmm.runtime.tracing import ARRAYS

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw
    import pandas as pd

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_BLANKS = "", "na", "n/a", "#n/a", "nan", "null", "none"
# What pandas, polars and pyarrow call a column whose title is blank in the file.
_UNTITLED = re.compile(r"|Unnamed: \d+|_duplicated_\d+")
WIDE = (
    " If each column is a series of its own, make the table long, as with "
    'table.melt(id_vars=time), and pass that to from_long with id="variable".'
)
_LIBRARIES = "polars", "pyarrow", "narwhals", "duckdb", "modin", "cudf", "ibis"


class TableFormat(NamedTuple):
    """How to give a table back: its library, and whether its times were dates without an hour."""

    library: str = "pandas"
    dates: bool = False


class Factorized(NamedTuple):
    """A column's distinct values in order of first appearance, and each row's position among them.

    A row that is missing has the position -1.
    """

    codes: Int[np.ndarray, " rows"]
    values: "pd.Index"

    def isna(self) -> Bool[np.ndarray, " rows"]:
        """Say which rows are missing, as a Series does."""
        return self.codes < 0


def _factorize(column: "pd.Series | Factorized") -> Factorized:
    if isinstance(column, Factorized):
        return column
    try:
        return Factorized(*column.factorize())
    except TypeError:  # the cells cannot be hashed, as lists cannot
        return Factorized(*column.map(repr).factorize())


def require_pandas(user: str) -> Any:
    """Import pandas, or raise an error that says how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(f"{user} needs pandas, which the `pandas` extra installs") from error
    return pandas


def is_pandas(value: object) -> bool:
    """Whether a value is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _number(cell: object) -> float | None:
    """Read a cell of text or objects.

    It gives NaN if the cell is blank, and None if it is no number.
    """
    if isinstance(cell, str):
        text = cell.strip()
        return (
            float(text) if _NUMBER.fullmatch(text) else np.nan if text.lower() in _BLANKS else None
        )
    real = isinstance(cell, Number | np.bool_) and not isinstance(cell, complex | np.timedelta64)
    return float(cell) if real else None  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Table:
    """A data frame, or one column on its own.

    Attributes:
        name: the name of the argument, for messages.
        columns: the names of its columns.
        kinds: whether each column holds a "date", any other "time", or something "else".
        column: returns the column at a position, as a pandas Series or already factorised.
        num_rows: the number of rows.
        flat: whether it came as one column, and not as a frame.
        library: "pandas", "polars" and so on.
        index: the pandas index, or None for a library that has none.
    """

    name: str
    columns: list
    kinds: list[str]
    column: Callable[[int], "pd.Series | Factorized"]
    num_rows: int
    flat: bool
    library: str = "pandas"
    index: "pd.Index | None" = None

    def __len__(self) -> int:
        return self.num_rows

    def without_blank_columns(self) -> "Table":
        """Drop the columns with neither a title nor a value, which trailing separators leave."""
        kept = [
            i
            for i, title in enumerate(self.columns)
            if not (_UNTITLED.fullmatch(str(title)) and self.column(i).isna().all())
        ]
        if len(kept) in (0, len(self.columns)):
            return self
        return dataclasses.replace(
            self,
            columns=[self.columns[i] for i in kept],
            kinds=[self.kinds[i] for i in kept],
            column=lambda i: self.column(kept[i]),
        )

    def with_titles(self, wanted: Iterable[Hashable]) -> "Table":
        """Give a wanted title to the one column that has it but for case or spaces, if any has."""
        wanted = [name for name in wanted if isinstance(name, str)]
        titles = [*self.columns, *self.levels]
        names = {}
        for name in set(wanted) - set(titles):
            if (i := _nearly(name, titles)) is not None and titles[i] not in wanted:
                names[titles[i]] = name
        if not names:
            return self
        index = self.index
        if index is not None:
            index = index.set_names([names.get(name, name) for name in index.names])
        return dataclasses.replace(
            self, columns=[names.get(c, c) for c in self.columns], index=index
        )

    def first_cell(self, i: int) -> object:
        """Return the first value of a column that is not missing, or None if it holds numbers."""
        column = self.column(i)
        if isinstance(column, Factorized):
            return next(iter(column.values), None)
        return None if column.dtype.kind in "biuf" else next(iter(column.dropna()), None)

    @property
    def levels(self) -> list:
        """The names of the levels of the index, which can stand in for columns."""
        names = () if self.index is None else self.index.names
        return [name for name in names if name is not None and name not in self.columns]

    def row(self, i: int | np.integer) -> str:
        """Name a row for a message."""
        label = i if self.index is None else self.index[i]
        return f"row {i}" if str(label) == str(i) else f"row {i} (index {label})"

    def find(self, column: Hashable, advice: str = "") -> int:
        """Find the position of the one column of that name. `advice` is for when it has none."""
        if (count := self.columns.count(column)) == 1:
            return self.columns.index(column)
        hint = "" if count else suggest_label(column, self.columns)
        titles = " ".join(map(str, self.columns))
        if len(self.columns) == 1 and re.search("[;,\t|]", titles):
            hint = ". Was the file read with the wrong separator?"
        elif not hint and (len(self.columns) == 1 or "" in self.columns or "Unnamed: " in titles):
            hint = ". Has the file a title or other lines above its header?"
        elif not hint and not count and advice:
            hint = "." + advice
        raise ValueError(
            f"{self.name}: expected one column named {column!r}; it has {self.columns}{hint}"
        )

    def coded(self, column: Hashable, advice: str = "") -> tuple[Int[np.ndarray, " rows"], Any]:
        """Factorise a column into each row's position, or -1, and its distinct values."""
        import pandas as pd

        if self.index is not None and column in self.levels:
            codes, values = pd.factorize(self.index.get_level_values(column))
        else:
            codes, values = _factorize(self.column(self.find(column, advice)))
        return codes, pd.Index(values, name=column, tupleize_cols=False)

    def _floats(self, i: int) -> np.ndarray:
        expected = f"{self.name}: expected numbers in column {self.columns[i]!r}, got"
        if self.kinds[i] != "else":
            raise TypeError(
                f"{expected} dates or times. Make it the index if it holds the times, or else "
                "leave it out."
            )
        column = self.column(i)
        if not isinstance(column, Factorized) and column.dtype.kind in "biuf":
            if hasattr(column.dtype, "subtype"):
                column = column.sparse.to_dense()
            narrow = column.dtype.kind == "f" and column.dtype.itemsize <= 4
            return column.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
        codes, cells = _factorize(column)
        parsed = [_number(cell) for cell in cells]
        if None not in parsed:
            return np.array([*parsed, np.nan])[codes]
        bad = np.array([*(value is None for value in parsed), False])[codes]
        cell = cells[codes[first := bad.argmax()]]
        more = bad.sum() - 1
        advice = "Correct such cells, or have the file's reader take them for missing."
        if re.search(r"\d[,' \xa0\u202f]\d", str(cell)):
            advice = (
                "Tell the file's reader how its numbers are written: decimal= and thousands= in "
                "pandas, or decimal_comma= in polars."
            )
        elif not self.flat and bad.all():
            advice = "Leave that column out. If it holds ids or times, name it in from_long."
        others = f", and {more} more" if more else ""
        raise TypeError(f"{expected} {cell!r} in {self.row(first)}{others}. {advice}")

    def numbers(self, positions: Sequence[int]) -> Float[np.ndarray, "rows d"]:
        """Copy some columns as floats, with NaN for whatever is missing."""
        if not positions:
            raise ValueError(f"{self.name}: expected at least one column of values, got none")
        return np.stack([self._floats(i) for i in positions], axis=1)

    def require_finite(self, values: np.ndarray, columns: Sequence[Hashable]) -> None:
        """Raise if what `numbers` gave for some columns holds an infinity."""
        if (infinite := np.isinf(values)).any():
            row, i = np.argwhere(infinite)[0]
            raise ValueError(
                f"{self.name}: expected finite values in column {columns[i]!r}, got infinity in "
                f"{self.row(row)}; a missing value is NaN"
            )


def _nearly(name: Hashable, titles: Sequence[Hashable]) -> int | None:
    """Find the title that is a name, or else the only one that is but for how it is written."""
    alike = [i for i, title in enumerate(titles) if title == name]
    alike = alike or [i for i, title in enumerate(titles) if plain_form(title) == plain_form(name)]
    return alike[0] if len(alike) == 1 else None


def _from_pandas(name: str, frame: "pd.DataFrame | pd.Series") -> Table:
    flat = frame.ndim == 1
    dtypes = [frame.dtype] if flat else frame.dtypes
    return Table(
        name,
        columns=[frame.name] if flat else list(frame.columns),
        kinds=["time" if t.kind in "mM" or t.name.startswith("period") else "else" for t in dtypes],
        column=lambda i: frame if flat else frame.iloc[:, i],
        num_rows=len(frame),
        flat=flat,
        index=frame.index,
    )


def _from_other_library(name: str, native: object) -> Table:
    import narwhals.stable.v2 as nw

    names = list(getattr(native, "column_names", ()))
    if twice := [column for column in names if names.count(column) > 1]:
        raise ValueError(f"{name}: expected one column named {twice[0]!r}; it has {names}")
    frame: Any = nw.from_native(native, allow_series=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    flat = isinstance(frame, nw.Series)
    series = [frame] if flat else list(frame.iter_columns())
    dtypes = [column.dtype for column in series]
    return Table(
        name,
        columns=[frame.name or None] if flat else frame.columns,
        kinds=["date" if t == nw.Date else "time" if t.is_temporal() else "else" for t in dtypes],
        column=lambda i: _to_pandas(series[i]),
        num_rows=len(frame),
        flat=flat,
        library=frame.implementation.value,
    )


def _to_pandas(column: "nw.Series") -> "pd.Series | Factorized":
    """Convert a column without pyarrow, which the libraries' own conversions need."""
    import narwhals.stable.v2 as nw

    pd = require_pandas(f"a {column.implementation.value} table")
    dtype = column.dtype
    if isinstance(dtype, nw.Decimal):
        # A whole number may be an id, which a float could round.
        whole = (column.cast(nw.Float64).drop_nulls().to_numpy() % 1 == 0).all()
        column = column if whole else column.cast(nw.Float64)
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        # Making a Python string for every row would take longer than all the rest of `from_long`.
        column = column.cast(nw.String)
        present = column.drop_nulls() if column.null_count() else column
        cells = present.unique(maintain_order=True).to_list()
        codes = present.replace_strict(cells, range(len(cells)), return_dtype=nw.Int64)
        return _with_nulls(column, codes.to_numpy(), cells)
    if column.null_count() and (dtype.is_integer() or dtype == nw.Boolean):
        # NumPy could hold the nulls only as floats.
        return _with_nulls(column, *pd.factorize(column.drop_nulls().to_numpy()))
    converted = pd.Series(column.to_numpy(), copy=False)
    zone = getattr(dtype, "time_zone", None)
    return converted.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else converted


def _with_nulls(column: "nw.Series", present: np.ndarray, cells: Sequence) -> Factorized:
    """Factorise a whole column, given the position among `cells` of each row that is not null."""
    import pandas as pd

    codes = present
    if len(present) < len(column):
        codes = np.full(len(column), -1)
        codes[~column.is_null().to_numpy()] = present
    return Factorized(codes, pd.Index(cells))


def as_table(name: str, value: object) -> Table | None:
    """Wrap a value as a `Table`, or return None if it is no frame or column."""
    if isinstance(value, ARRAYS):
        return None
    if is_pandas(value):
        return _from_pandas(name, value).without_blank_columns()
    if type(value).__module__.partition(".")[0].lstrip("_") not in _LIBRARIES:
        return None
    # A bare Arrow array has no name, and NumPy reads it.
    known = any(hasattr(type(value), part) for part in ("columns", "name", "chunks"))
    return _from_other_library(name, value).without_blank_columns() if known else None


# --------------------------------------------------------------------------------------------------
# Ids and column names: reading them from a table, and matching them to a model's.

_MOST_SHOWN = 3
LOST = (
    "it has lost its ids and times, so it cannot be matched to labelled data. They do not pass "
    "through jit, or survive picking series with jax.tree.map. Call the verb outside jit."
)


def ids_of(index: "pd.Index") -> Ids:
    """Convert a pandas index to `Ids`."""
    return Ids(index.tolist(), index.names)


def index_of(ids: Ids) -> Any:
    """Convert `Ids` to a pandas index."""
    pd = require_pandas("to_frame")
    if len(ids.names) > 1:
        return pd.MultiIndex.from_tuples(ids.keys, names=ids.names)
    return pd.Index(ids.keys, name=ids.names[0], tupleize_cols=False)


def joint_codes(columns: Sequence[tuple[np.ndarray, Any]]) -> tuple[Int[np.ndarray, " rows"], Any]:
    """Factorise the combinations of several columns, given `Table.coded` of each."""
    import pandas as pd

    if len(columns) == 1:
        return columns[0]
    codes = columns[0][0]
    parts = [np.arange(len(columns[0][1]))]
    for more, values in columns[1:]:
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(values) + more)
        parts = [*(part[pairs // len(values)] for part in parts), pairs % len(values)]
    levels = [values[part] for (_, values), part in zip(columns, parts, strict=True)]
    return codes, pd.MultiIndex.from_arrays(levels)


def format_list(items: Sequence[str], separator: str = ", ") -> str:
    """Join the first few of some items, for a message."""
    more = len(items) - _MOST_SHOWN
    return separator.join(items[:_MOST_SHOWN]) + (f"{separator}and {more} more" if more > 0 else "")


def lookalikes(labels: Iterable[Hashable]) -> list[list[int]]:
    """Find the positions of each group of labels that differ only in how they are written."""
    first: dict[Hashable, int] = {}
    groups: dict[int, list[int]] = {}
    for i, label in enumerate(labels):
        if (earlier := first.setdefault(plain_form(label), i)) != i:
            groups.setdefault(earlier, [earlier]).append(i)
    return list(groups.values())


def merge_spellings(codes: np.ndarray, labels: "pd.Index") -> tuple[Int[np.ndarray, " rows"], Any]:
    """Merge the labels of a factorised column that look the same when they are printed."""
    import pandas as pd

    if labels.dtype.kind not in "OU":
        return codes, labels
    keys = labels.tolist()
    shown = list(map(visible_form, keys))
    if shown == keys or len(set(shown)) == len(keys):
        return codes, labels
    merged, distinct = pd.Index(shown, dtype=object, tupleize_cols=False).factorize()
    # A label that was written in only one way stays as it was, so that results join to the table.
    alone = np.bincount(merged)[merged] == 1
    names = list(distinct)
    for i in np.flatnonzero(alone):
        names[merged[i]] = keys[i]
    return merged[codes], pd.Index(names, name=labels.name, tupleize_cols=False)


def require_distinct_new_ids(known: Ids, new: Sequence[Hashable], present: Ids) -> None:
    """Raise if a new id is nearly the same as one that has a history and is absent now."""
    keys = [*known.keys, *new]
    for group in lookalikes(keys):
        old = [keys[i] for i in group if i < len(known)]
        if old and group[-1] >= len(known) and present.positions(old).min() < 0:
            raise ValueError(
                f"y: the new id {keys[group[-1]]!a} differs from the state's {old[0]!a} only in "
                "how it is written. If they are one series, write them alike. If not, rename one."
            )


def are_names(columns: Sequence[Hashable]) -> bool:
    """Whether columns have names to match by. pandas numbers those that have none."""
    numbered = all(type(name) is int for name in columns) and list(columns) == [
        *range(len(columns))
    ]
    return not numbered and None not in columns


def column_order(name: str, given: Sequence[Hashable], wanted: tuple | None) -> list[int]:
    """Find the columns that a model was fitted to, and return their positions in its order."""
    own = list(range(len(given)))
    if wanted is None or not are_names(given) or tuple(given) == wanted:
        return own
    places = [_nearly(column, given) for column in wanted]
    if None not in places and len(set(places)) == len(places):
        return places  # type: ignore[return-value]
    column = next(column for column in wanted if given.count(column) != 1)
    raise ValueError(
        f"{name}: expected one column named {column!r}, as the model or state was made from "
        f"{list(wanted)}; got {list(given)}. To use other columns, rename them or pass an array."
    )
