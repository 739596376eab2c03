"""Odd columns and bad cells, and files as people save them."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtmm as tmm
from tests.labels.tables import LEVEL, LIBRARIES, days, one, panel, same_table, walks
from tests.support import close

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("cell", "advice"), [("1,200.5", "thousands="), ("1200,5", "decimal="), ("#N/A!", "missing")]
)
def test_a_bad_cell_is_shown_with_its_row(library, cell, advice):
    table = walks({"a": 1.0}, 4).assign(sales=["1.5", None, cell, "2"])
    for call in (panel, lambda t: tmm.filter(LEVEL, t["sales"])):
        with pytest.raises(TypeError, match=f"got '{cell}' in row 2.*{advice}"):
            call(LIBRARIES[library](table))


def test_odd_columns_give_their_numbers():
    expected = tmm.log_likelihood(LEVEL, [0, 1.5, np.nan, 0])
    for y in (
        pd.Series([0, 1.5, np.nan, 0], dtype=pd.SparseDtype(float, 0)),
        pd.Series([0, 1.5, np.nan, 0], dtype=pd.SparseDtype(float)),
        pd.Series([0, 1.5, np.nan, 0], dtype="category"),
        pd.Series([0, 1.5, None, 0], dtype="double[pyarrow]"),
        pd.Series([0, decimal.Decimal("1.5"), None, "0"]),
        pl.Series([" 0", "1.5 ", "NA", "0"]),
        pl.Series([0, 1.5, None, 0], dtype=pl.Float64, strict=False).cast(pl.Decimal(4, 1)),
        pl.DataFrame({"flow": [0.0, 1.5, None, 0.0]}).lazy(),
    ):
        close(tmm.log_likelihood(LEVEL, y), expected)


@pytest.mark.parametrize(
    "convert", [lambda t: t, lambda t: t.to_arrow()], ids=["polars", "pyarrow"]
)
@pytest.mark.parametrize("kind", [pl.Int64, pl.Decimal(20, 0)], ids=["integer", "decimal"])
def test_long_ids_keep_every_digit_beside_a_blank_row_and_an_unread_column(convert, kind):
    ids = [2**60, 2**60 + 1]
    table = pl.DataFrame(
        {
            "id": pl.Series([ids[0], None, ids[1], ids[1]]).cast(kind),
            "date": [1, None, 1, 2],
            "sales": [3, None, None, 5],
            "notes": [{"a": [1]}, None, {"a": []}, None],
        }
    )
    found = panel(convert(table), values="sales")
    assert found.ids.tolist() == ids and found.times[1].tolist() == [1, 2]
    np.testing.assert_array_equal(found.y[..., 0], [[3, np.nan], [np.nan, 5]])


def test_odd_columns_that_are_refused():
    table = walks({"a": 1.0}, 3)
    twice = pd.concat([table.sales, table.sales], axis=1)
    pair = tmm.catalog.constant([0.0, 0.0], 1.0)
    for call, words in [
        (lambda: tmm.filter(LEVEL, pd.Series([pd.NaT] * 3)), "dates or times"),
        (lambda: panel(table.assign(sales=pd.NaT)), "column 'sales', got dates"),
        (lambda: tmm.filter(pair, twice).to_frame(), "name 'sales' twice"),
        (lambda: panel(pd.concat([table, table.sales], axis=1)), "one column named 'sales'"),
        (
            lambda: panel(table.assign(sales=[1, np.inf, 2]).set_axis([7, 8, 9])),
            r"row 1 \(index 8\)",
        ),
        (
            lambda: panel(pl.from_pandas(table.assign(id=["a", None, "a"]))),
            "an id in every row.*row 1",
        ),
        (
            lambda: panel(table.rename(columns={"date": "dates"})),
            "one column named 'date'.*'dates'",
        ),
        (lambda: panel(table[["id", "date"]]), "at least one column of values"),
        (lambda: panel(table, id="date"), "other than that of time"),
        (lambda: panel(table.to_dict()), "pandas, polars or pyarrow table"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_a_panel_made_or_changed_by_hand_works():
    made = tmm.Panel(
        np.ones((2, 3, 1)), np.array([3, 2]), None, pd.Index(["a", "b"]), [days(3), days(2)], ["y"]
    )
    frame = tmm.forecast(LEVEL, made, 1).to_frame()
    assert frame.index.tolist() == [("a", days(4)[3]), ("b", days(4)[2])]
    assert [len(times) for times in (*one(days(3)).times, *made.times)] == [3, 3, 2]


PLAIN = walks({"north": 1000.0, "south": 1.0}, 20).round({"sales": 2})
SAVED = {
    "day first": (lambda t: t.to_csv(index=False, date_format="%d/%m/%Y"), None),
    "month names": (lambda t: t.to_csv(index=False, date_format="%b %d, %Y"), None),
    "newest first": (lambda t: t[::-1].to_csv(index=False), None),
    "blank rows": (lambda t: t.to_csv(index=False).replace("\nsouth", "\n,,\nsouth", 1), None),
    "trailing separators": (lambda t: t.to_csv(index=False).replace("\n", ",,\n"), None),
    "short years": (lambda t: t.to_csv(index=False, date_format="%d/%m/%y"), "ambiguous"),
    "decimal commas": (lambda t: t.to_csv(index=False, decimal=","), r"got '-?\d+,\d+' in row 0"),
    "semicolons": (lambda t: t.to_csv(index=False, sep=";"), "separator"),
    "a stray space": (
        lambda t: t.to_csv(index=False).replace("south", "south ", 1),
        None,
    ),
    "a total": (lambda t: t.to_csv(index=False) + "Total,,12\n", "a time in every row.*row 40"),
}


@pytest.mark.parametrize("read_csv", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("case", SAVED)
def test_a_saved_file_gives_the_same_forecast_or_names_the_cause(read_csv, case):
    def ahead(table):
        return tmm.forecast(LEVEL, panel(table, freq="D"), 3).to_frame(library="pandas")

    write, cause = SAVED[case]
    table = read_csv(io.BytesIO(write(PLAIN).encode()))
    if cause is None:
        same_table(ahead(table), ahead(PLAIN))
    else:
        with pytest.raises((TypeError, ValueError, UserWarning), match=cause):
            ahead(table)


@pytest.mark.parametrize("read_csv", [pd.read_csv, pl.read_csv])
def test_a_column_is_left_out_only_if_it_has_neither_title_nor_value(read_csv):
    def read(text):
        return read_csv(io.BytesIO(text.encode()))

    expected = tmm.log_likelihood(LEVEL, [1.0, 3.0])
    close(tmm.log_likelihood(LEVEL, read(",flow,\n,1,\n,3,\n")), expected)
    table = read("id,time,flow,spare,,\na,0,1,,,\na,1,3,,,7\n")
    y = tmm.from_long(table, id="id", time="time").y
    np.testing.assert_array_equal(y, [[[1, np.nan, np.nan], [3, np.nan, 7]]])
