"""Reading times, putting them on a grid, and continuing their calendars."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxtmm as tmm
from tests.labels.tables import (
    LEVEL,
    LIBRARIES,
    WEEKLY,
    days,
    next_times,
    one,
    panel,
    stamps,
    walks,
)
from tests.support import close

pytestmark = pytest.mark.quick
HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2024-03-29", "2024-04-01"])
FREQUENCIES = [
    *"D 3D B W W-WED 2W MS ME 2MS QS QE-NOV YS YE BME BMS SMS h 15min 500ms bh".split(),
    HOLIDAYS,
    pd.DateOffset(months=1),
]


def test_an_absent_day_becomes_a_gap():
    y = pd.Series(np.tile([50.0, 0, 0, 0, 0, 0, 0], 6), days(42))
    holed = y.drop(y.index[37])
    for read in (lambda: holed, lambda: one(holed.index, holed.values)):
        close(tmm.forecast(WEEKLY, read(), 7).observation_mean.ravel(), y[:7].to_numpy())
    gridded = tmm.forecast(WEEKLY, one(holed.index, holed.values, freq="D"), 7)
    close(gridded.observation_mean[0, :, 0], y[:7].to_numpy())
    rows = one(holed.index, holed.values, freq=False)
    close(tmm.log_likelihood(WEEKLY, rows)[0], tmm.log_likelihood(WEEKLY, holed.to_numpy()))
    # Uneven steps are no fault if the model is told of them.
    tmm.filter(tmm.catalog.constant_velocity(1.0, 1.0, dt=np.ones(41)), holed)


@pytest.mark.parametrize("zone", [None, "Europe/Paris", "America/New_York"])
@pytest.mark.parametrize("freq", FREQUENCIES, ids=str)
def test_grids_and_forecasts_equal_pandas_ranges(freq, zone):
    rng, whole = np.random.default_rng(0), days(32, "2024-02-15", freq=freq, tz=zone)
    kept = np.sort(np.r_[0, rng.choice(np.arange(1, 23), 14, replace=False), 23])
    mixed = rng.permutation(kept)
    found = one(whole[mixed], mixed.astype(float), freq=freq)
    assert found.times[0].tolist() == whole[:24].tolist()
    close(found.y[0, :, 0], np.where(np.isin(np.arange(24), kept), np.arange(24), np.nan))
    assert next_times(found, 8) == whole[24:].tolist()
    told = pd.date_range(whole[0], periods=24, freq=freq)
    assert next_times(pd.Series(1.0, told), 8) == whole[24:].tolist()
    if freq not in (HOLIDAYS, "SMS"):
        assert next_times(pd.Series(1.0, whole[:24]), 8) == whole[24:].tolist()


PARIS = days(4, "2024-03-29", tz="Europe/Paris").tz_convert("UTC")
MID_MONTH = days(36, "2021-01-01", freq="MS") + pd.Timedelta(days=14)
CONTINUED = {
    "ISO text": (["2024-03-17", "2024-03-18"], stamps("2024-03-19", "2024-03-20")),
    "date objects": (
        [datetime.date(2024, 2, d) for d in (27, 28)],
        stamps("2024-02-29", "2024-03-01"),
    ),
    "Paris in UTC": (PARIS, stamps("2024-04-02", "2024-04-03", tz="Europe/Paris")),
    "two months": (stamps("2024-01-01", "2024-02-01"), stamps("2024-03-01", "2024-04-01")),
    "into Cairo's short day": (
        days(3, "2024-04-23", tz="Africa/Cairo"),
        stamps("2024-04-26 01:00", "2024-04-27", tz="Africa/Cairo"),
    ),
    "out of it": (
        stamps("2024-04-24", "2024-04-25", "2024-04-26 01:00", tz="Africa/Cairo"),
        stamps("2024-04-27", "2024-04-28", tz="Africa/Cairo"),
    ),
    "the 15th": (
        stamps("2024-07-15", "2024-08-15", "2024-09-15"),
        stamps("2024-10-15", "2024-11-15"),
    ),
    "36 mid-month dates": (MID_MONTH, stamps("2024-01-15", "2024-02-15")),
    "the 30th": (
        stamps("2022-12-30", "2023-01-30", "2023-02-28"),
        stamps("2023-03-30", "2023-04-30"),
    ),
    "month ends": (stamps("2023-01-31", "2023-02-28"), stamps("2023-03-31", "2023-04-30")),
    "periods of 2 months": (
        pd.period_range("2024-01", periods=3, freq="2M"),
        [pd.Period("2024-07", "2M"), pd.Period("2024-09", "2M")],
    ),
    "one such period": (
        pd.period_range("2024-01", periods=1, freq="2M"),
        [pd.Period("2024-03", "2M"), pd.Period("2024-05", "2M")],
    ),
    "24 hours": (
        days(4, "2024-10-24", tz="UTC")
        .tz_convert("Europe/Paris")[1:]
        .append(days(1, "2024-10-28", tz="UTC").tz_convert("Europe/Paris")),
        stamps("2024-10-29", "2024-10-30", tz="UTC"),
    ),
    "quarters as text": (["2023Q4", "2024Q1"], stamps("2024-04-01", "2024-07-01")),
    "durations": (pd.to_timedelta([1, 3], "s"), pd.to_timedelta([5, 7], "s").tolist()),
    "floats": ([0.25, 0.5, 0.75], [1.0, 1.25]),
    "no calendar": ([0.0, 0.7, 1.1], [1, 2]),
}


@pytest.mark.parametrize("case", CONTINUED)
def test_forecasts_continue_the_calendar(case):
    times, expected = CONTINUED[case]
    assert next_times(pd.Series(1.0, times)) == next_times(one(times)) == expected


def test_local_midnights_in_utc_take_a_daily_grid():
    found = one(PARIS.delete(1), freq="D")
    assert found.times[0].tolist() == PARIS.tolist()


def test_each_series_continues_its_own_calendar_or_else_the_others():
    times = [*days(4, freq="B", start="2024-03-07"), *stamps("2024-03-08")]
    table = pd.DataFrame({"id": list("aaaab"), "date": times, "sales": 1.0})
    assert next_times(panel(table), 1) == stamps("2024-03-13", "2024-03-11")
    times = [*days(3, freq="W-MON"), *days(3, freq="W-THU"), *stamps("2024-01-31", "2024-02-29")]
    table = pd.DataFrame({"id": list("aaabbbcc"), "date": times, "sales": 1.0})
    assert next_times(panel(table), 1) == stamps("2024-03-25", "2024-03-28", "2024-03-31")
    table = pd.DataFrame({"id": list("aaaabb"), "date": [1, 2, 3, 4, 2, 4], "sales": 1.0})
    assert next_times(panel(table), 1) == [5, 5]


def test_a_forecast_from_shorter_lengths_is_dated_from_there():
    found = next_times(panel(walks({"a": 1, "b": 1}, 9)), 1, lengths=[3, 9])
    assert found == stamps("2024-03-07", "2024-03-13")


def test_forecasts_leak_no_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for freq in ("D", "BME"):
            assert len(next_times(one(days(6, freq=freq)))) == 2
    assert caught == []


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%Y%m%d", "%Y/%m/%d"]
    + ["%A, %d %B %Y", " %Y-%m-%d ", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S"],
)
def test_text_dates_are_put_in_order_of_time(form):
    dates = days(42, "2024-02-20")
    y = pd.Series(np.arange(42.0), dates.strftime(form)).sort_index()
    exact = tmm.catalog.local_level(1.0, 0.0)
    close(tmm.filter(exact, y).mean[:, 0], np.arange(42.0))
    assert tmm.filter(exact, y).to_frame().index.tolist() == dates.strftime(form).tolist()
    for freq in (None, "D"):
        found = one(y.index, y.values, freq=freq)
        close(found.y[0, :, 0], np.arange(42.0))
        assert next_times(found, 1) == stamps("2024-04-02")


def test_rows_that_go_with_sorted_text_are_sorted_too():
    y = pd.Series([3.0, 1, 2], ["01/04/2024", "30/03/2024", "31/03/2024"])
    model = LEVEL + tmm.catalog.regression(1, coefficients=2.0)
    expected = tmm.log_likelihood(model, [1, 2, 3], inputs=[5, 6, 9])
    for u in (np.array([9.0, 5, 6]), pd.Series([9.0, 5, 6], y.index)):
        close(tmm.log_likelihood(model, y, inputs=u), expected)


@pytest.mark.parametrize(
    "labels",
    [["a", "b"], ["step 1000", "step 1001"], ["2011-12", "2012-13"], ["09:59:59", "10:11:12"]],
)
def test_labels_that_are_not_dates_keep_their_order(labels):
    assert tmm.filter(LEVEL, pd.Series(1.0, labels)).to_frame().index.tolist() == labels


def test_numbers_as_text_and_as_dates():
    assert one(["1", "10", "2"], freq=1).lengths == [10]
    close(one(["t1", "t10", "t2"]).y[0, :, 0], [0, 2, 1])
    assert next_times(one([20240229, 20240302], freq="D"), 1) == stamps("2024-03-03")
    assert next_times(one([202311, 202401], freq="M"), 1) == stamps("2024-02-01")
    assert one(pd.PeriodIndex(["2023Q3", "2024Q1"], freq="Q"), freq="QS").lengths == [3]
    close(one([0.1, 0.4, 0.2], freq=0.1).y[0, :, 0], [0, 2, np.nan, 1])


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_keep_zones_and_dates(library):
    zoned = days(3, "2024-03-30", tz="Europe/Paris")
    for times in (zoned, zoned.as_unit("ns") + pd.Timedelta(1, "ns"), days(3).date):
        table = LIBRARIES[library](pd.DataFrame({"id": "a", "date": times, "sales": 1.0}))
        frame = tmm.smooth(LEVEL, panel(table, freq="D")).to_frame()
        assert type(frame) is type(table) and frame["date"].equals(table["date"])


@pytest.mark.parametrize(
    ("times", "freq", "words"),
    [
        (["01/02/2024", "01/03/2024"], None, "'01/02/2024' in row 0.*ambiguous.*day first"),
        (["18/03/24", "19/03/24"], "D", "ambiguous.*year first"),
        (["18/03/2024", "03/19/2024"], None, "not written as the others"),
        (["2024-03-18", "Total"], None, "'Total' in row 1.*no date"),
        (["2024-02-28", "2024-02-30"], None, "'2024-02-30' in row 1.*no such time"),
        (["18 März 2024", "19 März 2024"], None, "'18 März 2024' in row 0.*Parse the column"),
        (["Jan", "Feb"], None, "'Jan' in row 0"),
        (["2024-03-18T00:00Z", "2024-03-19T00:00"], None, "Only some.*time zone"),
        (["2024-03-18", None], None, "a time in every row.*row 1"),
        (["2024-03-18", "2024-03-19", "18 Mar 2024"], "D", "twice, in row 0 and row 2"),
        (days(3)[::-1], None, "unsorted.*2024-03-05 in row 1 comes before.*freq="),
        (days(3), "W", "grid of 7 days, got 2024-03-04 in row 0 and then 2024-03-05 in row 1"),
        (stamps("2024-03-09"), "B", "grid of 1 business day, got 2024-03-09 in row 0"),
        (stamps("2024-03-04", "2204-03-04"), "s", "cells for 2 rows"),
        ([1, 2], "D", "time 1 in row 0.*freq= is a number"),
        (days(2), 1, "does not suit"),
        (days(2), "fortnightly", "freq: expected a frequency"),
        (days(2), True, "freq: expected a frequency"),
        (days(2), "-1D", "forward in time"),
    ],
)
def test_bad_times_are_shown_with_their_rows(times, freq, words):
    with pytest.raises((TypeError, ValueError), match=words):
        one(times, freq=freq)
