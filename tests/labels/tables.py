"""Small long tables, and models that tell their series apart."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import jaxtmm as tmm

LEVEL = tmm.catalog.local_level(1.0, 4.0)
WEEKLY = tmm.catalog.local_level(0.1, 1.0) + tmm.catalog.seasonal(7, 0.01)
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.from_pandas, "pyarrow": pa.Table.from_pandas}


def days(count, start="2024-03-04", **options):
    """Dates that do not say what their frequency is."""
    return pd.DatetimeIndex(list(pd.date_range(start, periods=count, **options)), name="date")


def walks(scales, count=30, seed=0):
    """A noisy random walk for each id, of its own scale."""
    rng = np.random.default_rng(seed)
    tables = []
    for name, scale in scales.items():
        values = scale * (rng.normal(size=count).cumsum() + rng.normal(size=count))
        tables.append(pd.DataFrame({"id": [name] * count, "date": days(count), "sales": values}))
    return pd.concat(tables, ignore_index=True)


def panel(table, **options):
    return tmm.from_long(table, **dict(id="id", time="date") | options)


def one(times, values=None, **options):
    """The panel of one series at these times."""
    values = np.arange(len(times), dtype=float) if values is None else values
    return panel(pd.DataFrame({"id": "a", "date": times, "sales": values}), **options)


def next_times(y, horizon=2, **options):
    index = tmm.forecast(LEVEL, y, horizon, **options).to_frame().index
    return index.get_level_values(-1).tolist()


def stamps(*texts, tz=None):
    return [pd.Timestamp(text, tz=tz) for text in texts]


def same_table(actual, expected, tolerance=1e-9):
    """Compare two tables of results, whatever the order of their rows."""
    options = dict(rtol=tolerance, atol=tolerance, check_index_type=False)
    pd.testing.assert_frame_equal(actual.sort_index(), expected.sort_index(), **options)
