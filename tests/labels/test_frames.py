"""pandas in and out."""

import numpy as np
import pandas as pd
import pytest

import jaxtmm as tmm
from tests.support import KEY, close, local_level

pytestmark = pytest.mark.quick
DATES = pd.date_range("2020-01-01", periods=4, freq="MS", name="month")
PLAIN = np.array([1.0, np.nan, 3.0, 4.0])
LONG = pd.DataFrame(
    {"site": list("babab"), "day": [1, 5, 2, 6, 3], "flow": [1.0, 10, np.nan, 20, 3], "rain": 1.0}
)


@pytest.mark.parametrize(
    "y",
    [
        pd.Series([1, pd.NA, 3, 4], DATES, "Int64"),
        pd.Series([1, pd.NA, 3, 4], DATES, object),
        pd.DataFrame({"flow": PLAIN}, DATES).astype("Float64"),
        np.ma.masked_equal([1, -9, 3, 4], -9),
    ],
)
def test_missing_values_of_every_kind(y):
    close(tmm.filter(local_level(), y).mean, tmm.filter(local_level(), PLAIN).mean)


def test_frames_keep_labels_and_forecasts_extend_them():
    y = pd.Series(PLAIN, DATES, name="flow")
    result = tmm.filter(local_level(), y)
    frame = result.to_frame(level=0.8)
    assert frame.index.equals(DATES) and "innovation_flow" in frame
    close(frame["upper"], result.mean[:, 0] + 1.2815515655446 * np.sqrt(result.cov[:, 0, 0]))
    ahead = tmm.forecast(local_level(), y, 2).to_frame()
    assert ahead.index.tolist() == [pd.Timestamp("2020-05-01"), pd.Timestamp("2020-06-01")]
    for data, last in [
        (y.to_period(), pd.Period("2020-06")),
        (y.set_axis([10, 20, 30, 40]), 60),
        (PLAIN, 5),
    ]:
        assert tmm.forecast(local_level(), data, 2).to_frame().index[-1] == last
    assert tmm.diagnose(result).to_frame().index.equals(DATES)
    assert tmm.sample_posterior(local_level(), y, 3, key=KEY).to_frame().shape == (12, 1)


def test_a_long_table_becomes_a_ragged_batch():
    panel, model = (
        tmm.from_long(LONG, id="site", time="day", inputs="rain"),
        local_level(transition_input=2.0),
    )
    frame = tmm.smooth(model, panel).to_frame()
    assert frame.index.tolist() == [("b", 1), ("b", 2), ("b", 3), ("a", 5), ("a", 6)]
    close(frame.loc["a", "mean"], tmm.smooth(model, [10, 20], inputs=[1, 1]).mean[:, 0])
    panel = tmm.from_long(LONG.set_index(["site", "day"]), id="site", time="day", values="flow")
    assert tmm.forecast(local_level(), panel, 1).to_frame().index.tolist() == [("b", 4), ("a", 7)]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tmm.filter(local_level(), LONG[["site"]]), "column 'site'"),
        (lambda: tmm.filter(local_level(), pd.Series(PLAIN, DATES[::-1])), "'month'.*unsorted"),
        (lambda: tmm.filter(local_level(), pd.Series(PLAIN, [1, 2, 2, 3])), "2 twice"),
        (lambda: tmm.from_long(LONG[::-1], id="site", time="day"), "series 'b'.*'day'.*unsorted"),
        (lambda: tmm.from_long(LONG, id="place", time="day"), "'place'"),
        (
            lambda: tmm.filter(
                local_level(transition_input=1.0),
                pd.Series(PLAIN, DATES),
                inputs=pd.Series([1] * 4),
            ),
            "index of y",
        ),
    ],
)
def test_bad_tables_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
