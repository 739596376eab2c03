"""A table as people save it gives the result of the clean one, or a message."""

import datetime
import io
import unicodedata

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz

import jaxtmm as tmm
from tests.support import close

C = tmm.catalog
LEVEL = C.local_level(1.0, 1.0)
WEEKLY = C.local_level(0.01, 1.0) + C.seasonal(7, 0.0)
DAYS = pd.date_range("2024-01-01", periods=70)
SALES = pd.Series(50.0 + 20 * (DAYS.day_of_week == 5), DAYS, name="sales")


def long(y, **keywords):
    table = pd.DataFrame({"id": "a", "time": y.index, "y": y.to_numpy()})
    return tmm.from_long(table, id="id", time="time", values="y", **keywords)


@pytest.mark.parametrize("absent", [[40], [3, 4, 5, 50, 66]])
@pytest.mark.parametrize("read", [lambda y: y, long], ids=["series", "panel"])
def test_an_absent_row_is_a_gap(read, absent):
    given, whole = SALES.drop(DAYS[absent]), SALES.mask(DAYS.isin(DAYS[absent])).to_numpy()
    ahead = tmm.forecast(WEEKLY, read(given), 7).observation_mean
    close(ahead.ravel(), SALES.to_numpy()[:7], 1e-6)
    result = tmm.smooth(WEEKLY, read(given))
    close(result.mean.reshape(len(given), -1), np.delete(tmm.smooth(WEEKLY, whole).mean, absent, 0))
    assert len(result.to_frame()) == len(given)


def test_the_rows_can_still_be_the_steps():
    given = SALES.drop(DAYS[40])
    found = tmm.log_likelihood(WEEKLY, long(given, freq=False))
    close(found[0], tmm.log_likelihood(WEEKLY, given.to_numpy()))


@pytest.mark.parametrize(("period", "decimals"), [(12, 4), (12, 2), (52, 3)])
def test_years_with_decimals(period, decimals):
    n = np.delete(np.arange(6 * period), 5 * period + 6)
    y = pd.Series(10 * np.sin(2 * np.pi * n / period), np.round(2000 + n / period, decimals))
    ahead = tmm.forecast(C.local_level(0.01, 1.0) + C.seasonal(period, 0.0, harmonics=1), y, 12)
    close(ahead.observation_mean[:, 0], 10 * np.sin(2 * np.pi * np.arange(12) / period), 1e-6)
    times = ahead.to_frame().index.to_numpy()
    assert abs(times - 2006 - np.arange(12) / period).max() < 10.0**-decimals


def test_another_column_is_refused():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(30, 4)), columns=["sales", "price", "promo", "temp"])
    model = C.local_level(1.0, 1.0) + C.regression(1, coefficients=1.0)
    fitted = tmm.fit(model, table[["sales"]], inputs=table[["promo"]], max_steps=0).model
    with pytest.raises(ValueError, match="promo.*temp"):
        tmm.filter(fitted, table[["sales"]], inputs=table[["temp"]])
    with pytest.raises(ValueError, match="sales.*price"):
        tmm.filter(fitted, table[["price"]], inputs=table[["promo"]])
    assert tmm.filter(fitted, table.price.to_numpy(), inputs=table[["temp"]].to_numpy()).ok


@pytest.mark.parametrize("header", ["Store", " store ", "STORE\u00a0"])
def test_a_header_as_people_type_it(header):
    table = pd.DataFrame({header: ["a", "b"] * 2, "Day": [1, 1, 2, 2], "y": np.arange(4.0)})
    panel = tmm.from_long(table, id="store", time="day", values="y")
    close(panel.y[..., 0], np.array([[0.0, 2], [1, 3]]))
    with pytest.raises((KeyError, ValueError), match="store"):
        tmm.from_long(table.assign(sTore="c"), id="store", time="day", values="y")


def two_spellings(first, second):
    table = pd.DataFrame({"id": [first] * 3 + [second] * 3, "t": range(6), "y": np.arange(6.0)})
    return tmm.from_long(table, id="id", time="t", values="y")


@pytest.mark.parametrize(
    "ids", [("north", "north "), ("Zürich", unicodedata.normalize("NFD", "Zürich"))]
)
def test_one_id_typed_two_ways_is_one_series(ids):
    close(two_spellings(*ids).y[..., 0], np.arange(6.0)[None])


@pytest.mark.parametrize(
    "ids", [("north", "North"), ("new york", "NEW YORK"), ("Acme Inc", "Acme Inc.")]
)
def test_ids_that_may_be_one_are_both_shown(ids):
    with pytest.raises(ValueError) as error:
        two_spellings(*ids)
    assert all(repr(one) in str(error.value) for one in ids)


@pytest.mark.parametrize("name", ["ds", "date"])
def test_a_table_of_one_series(name):
    table = pd.DataFrame({name: DAYS, "y": SALES.to_numpy()})
    found, right = (tmm.forecast(WEEKLY, y, 7).to_frame() for y in (table, SALES.rename("y")))
    close(found.to_numpy(), right.to_numpy())
    assert list(found.index) == list(right.index)


@pytest.mark.parametrize("columns", [2, 5])
def test_a_wide_table_says_how_to_read_it(columns):
    table = pd.DataFrame({f"store {i}": SALES for i in range(columns)})
    with pytest.raises(ValueError, match="melt"):
        tmm.filter(WEEKLY, table)


def iso_weeks():
    weeks = pd.date_range("2018-01-01", "2021-12-27", freq="7D").isocalendar()
    return (100 * weeks.year + weeks.week).to_numpy(int)


@pytest.mark.parametrize(
    ("codes", "freq", "following"),
    [(202401 + np.arange(12), "MS", "2025-01"), (iso_weeks(), "W", "2022-01")],
    ids=["months", "weeks"],
)
def test_months_and_weeks_as_numbers(codes, freq, following):
    y = pd.Series(np.arange(len(codes), dtype=float), codes)
    panel = long(y, freq=freq)
    assert panel.y.shape[1] == len(codes)
    assert str(tmm.forecast(LEVEL, panel, 1).to_frame().reset_index()["time"][0]).startswith(
        following
    )
    with pytest.warns(UserWarning, match=f'freq="{freq}"'):
        tmm.filter(LEVEL, y)


@pytest.mark.parametrize(
    ("last", "zone"), [("2024-03-30", "Europe/Paris"), ("2024-11-02", "America/New_York")]
)
def test_a_season_across_a_change_of_clocks(last, zone):
    hours = pd.date_range(end=f"{last} 23:00", periods=96, freq="h", tz=zone)
    y = pd.Series(100.0 * (hours.hour == 8), hours)
    model = C.local_level(0.01, 1.0) + C.seasonal(24, 0.0)
    with pytest.raises(ValueError, match="clocks change.*tz_convert.*tz_localize"):
        tmm.forecast(model, y, 23)
    table = tmm.forecast(model, y.tz_localize(None), 23).to_frame()
    assert table.filter(like="observation_mean").iloc[:, 0].idxmax().hour == 8


@pytest.mark.parametrize("read", [lambda y: y, long], ids=["series", "panel"])
def test_the_hour_that_comes_twice(read):
    hours = pd.date_range("2024-10-26", periods=48, freq="h", tz="Europe/Paris").tz_localize(None)
    with pytest.raises(ValueError, match="clocks went back"):
        tmm.filter(LEVEL, read(pd.Series(np.arange(48.0), hours)))


@pytest.mark.parametrize(("freq", "apart"), [("500ms", 1), ("1500ms", 3)])
def test_a_step_finer_than_the_index(freq, apart):
    seconds = pd.date_range("2024-01-01", periods=4, freq=f"{apart}s", unit="s")
    panel = long(pd.Series(np.arange(4.0), seconds), freq=freq)
    right = pd.date_range("2024-01-01", periods=9, freq=freq)
    assert list(tmm.filter(LEVEL, panel).to_frame().reset_index()["time"]) == list(right[:7])
    assert list(tmm.forecast(LEVEL, panel, 2).to_frame().reset_index()["time"]) == list(right[7:])


@pytest.mark.parametrize(
    "zone", [tz.gettz("Asia/Tokyo"), datetime.timezone(datetime.timedelta(hours=5.5))]
)
def test_arrow_reads_back_any_time_zone(zone):
    y = SALES.rename_axis("time").tz_localize(zone)
    table = tmm.filter(LEVEL, y).to_frame(library="pyarrow")
    assert isinstance(table, pa.Table) and table["time"].to_pylist() == list(y.index)


@pytest.mark.parametrize("name", ["US$ to CA$", "$_$"])
def test_a_name_in_a_plot_is_drawn_as_typed(name):
    plt.switch_backend("agg")
    tmm.plot.forecast(tmm.forecast(LEVEL, SALES.rename(name), 3))
    with plt.rc_context({"svg.fonttype": "none"}):
        plt.savefig(drawn := io.StringIO(), format="svg")
    plt.close("all")
    assert any(name in line and "</text>" in line for line in drawn.getvalue().splitlines())


@pytest.mark.parametrize("levels", [[0.8, 0.95], (0.5, 0.9, 0.99)])
def test_several_bands_in_one_table(levels):
    ahead = tmm.forecast(LEVEL, SALES, 3)
    table = ahead.to_frame(level=levels)
    for level in levels:
        alone = ahead.to_frame(level=level).filter(like="lower")
        close(table.filter(like=f"lower_{100 * level:.0f}").to_numpy(), alone.to_numpy())


@pytest.mark.parametrize("dt", [datetime.timedelta(seconds=1), np.diff(DAYS.to_numpy())])
def test_a_timedelta_for_dt_gets_a_hint(dt):
    with pytest.raises(TypeError, match="timedelta64"):
        C.constant_velocity(1, dt=dt)


@pytest.mark.parametrize("read", [lambda y: y, long], ids=["series", "panel"])
def test_an_update_with_no_rows_changes_nothing(read):
    state = tmm.filter(LEVEL, read(SALES)).state
    after = tmm.filter(LEVEL, read(SALES[:0]), state=state).state
    tables = [tmm.forecast(LEVEL, None, 2, state=one).to_frame() for one in (state, after)]
    pd.testing.assert_frame_equal(*tables)
