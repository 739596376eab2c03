"""A long table into a panel, and forecasts into a table, against pandas' sort of that table."""

import numpy as np
import pandas as pd
import polars as pl

import jaxtmm as tmm
from benchmarks.timing import medians

IDS, DAYS, HORIZON = 100_000, 100, 14
MODEL = tmm.catalog.local_level(1.0, 4.0) + tmm.catalog.seasonal(7, 0.1)


def long_table(size):
    rng, names = np.random.default_rng(0), pd.Index([f"sku-{i}" for i in range(size)])
    dates = np.tile(pd.date_range("2024-01-01", periods=DAYS), size)
    return pd.DataFrame(
        {"id": names.repeat(DAYS), "date": dates, "sales": rng.normal(size=len(dates))}
    )


def _holed(table):
    return table[np.random.default_rng(1).random(len(table)) > 0.1].reset_index(drop=True)


def _shuffled(table):
    return table.sample(frac=1, random_state=0, ignore_index=True)


def _numbered(table):
    return table.assign(id=table["id"].factorize()[0])


# Each case is a change to the table, the library that holds it, and `freq`.
CASES = {
    "in order": (lambda t: t, pd.DataFrame, "D"),
    "in order, without freq": (lambda t: t, pd.DataFrame, None),
    "in order, integer ids": (_numbered, pd.DataFrame, "D"),
    "in order, a tenth of the rows absent": (_holed, pd.DataFrame, "D"),
    "shuffled": (_shuffled, pd.DataFrame, "D"),
    "shuffled, a tenth of the rows absent": (lambda t: _shuffled(_holed(t)), pd.DataFrame, "D"),
    "in order, polars": (lambda t: t, pl.from_pandas, "D"),
}


def calls(table, convert, freq):
    """pandas' sort, `from_long` and `to_frame`, once the last two are checked against the table."""
    given = convert(table)

    def read():
        return tmm.from_long(given, id="id", time="date", freq=freq)

    panel = read()
    ahead = tmm.forecast(MODEL, panel, HORIZON)
    frame, key = ahead.to_frame(library="pandas"), panel.ids[-1]
    own = table[table["id"] == key].set_index("date")["sales"].sort_index().asfreq("D")
    np.testing.assert_array_equal(panel.y[-1, : panel.lengths[-1], 0], own)
    pd.testing.assert_frame_equal(
        frame.loc[key], tmm.forecast(MODEL, own, HORIZON).to_frame(), check_index_type=False
    )
    return [lambda: table.sort_values(["id", "date"]), read, ahead.to_frame]


def judged(ratio, most):
    return f"{ratio:5.2f}x (at most {most}: {'met' if ratio <= most else 'MISSED'})"


def main(repeats):
    tables = long_table(IDS), long_table(IDS // 10)
    print(f"{IDS:,} ids by {DAYS} days; forecasts of {HORIZON} days, in 16 columns")
    for name, (change, convert, freq) in CASES.items():
        both = [call for table in tables for call in calls(change(table), convert, freq)]
        large, small = medians(both, repeats).reshape(2, 3)
        print(f"{name}: pandas sorts it in {large[0]:.2f} s, {large[0] / small[0]:.1f}x a tenth")
        for i, step in enumerate(("from_long", "to_frame"), 1):
            print(
                f"  {step:<10}{large[i]:6.2f} s   over the sort {judged(large[i] / large[0], 3)}"
                f"   over a tenth of the ids {judged(large[i] / small[i], 12)}",
                flush=True,
            )
