"""Plots draw the result's own numbers on the axes given."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxtmm as tmm
from tests.support import KEY, close, local_level

pytestmark = pytest.mark.quick
FLOW = tmm.datasets.nile().to_frame()


@pytest.fixture
def ax():
    return Figure().subplots()


def test_state_and_forecast_follow_the_index(ax):
    result, ahead = tmm.smooth(local_level(), FLOW), tmm.forecast(local_level(), FLOW, 5)
    assert tmm.plot.state(result, FLOW, ax=ax) is ax and tmm.plot.forecast(ahead, ax=ax) is ax
    data, level, future = (line.get_xydata() for line in ax.lines)
    close(data, np.c_[FLOW.index, FLOW])
    close(level[:, 1], result.mean[:, 0])
    close(future, np.c_[1971:1976, ahead.observation_mean])
    close(ax.collections[0].get_paths()[0].vertices[:, 1].max(), result.interval()[1].max())


def test_one_series_of_a_ragged_batch(ax):
    y, lengths = tmm.pad([np.arange(5.0), np.arange(3.0)])
    result = tmm.filter(tmm.catalog.nonstationary_switching(), y, lengths=lengths)
    assert len(tmm.plot.regimes(result, of="auxiliary", series=1, ax=ax).collections) == 3
    assert ax.get_xlim() == (0, 2)
    with pytest.raises(ValueError, match="series"):
        tmm.plot.state(result, ax=ax)
    with pytest.raises(TypeError, match="ess"):
        tmm.plot.ess(result, ax=ax)


def test_diagnostic_plots(ax):
    result, fitted = tmm.filter(local_level(), FLOW), tmm.fit(local_level(1e3, 1e4), FLOW)
    tmm.plot.innovations(result, kind="autocorrelation", ax=ax)
    close([bar.get_height() for bar in ax.patches], tmm.diagnose(result).autocorrelation[:, 0])
    close(tmm.plot.history(fitted, ax=ax).lines[-1].get_ydata(), fitted.history)
    close(
        tmm.plot.innovations(result, ax=ax).lines[-3].get_ydata(),
        result.standardised_innovation[:, 0],
    )
    sampled = tmm.filter(local_level(), FLOW, method=tmm.Particle(50), key=KEY)
    close(tmm.plot.ess(sampled, ax=ax).lines[-1].get_ydata(), sampled.ess)


def test_components_have_a_panel_each():
    model = tmm.catalog.local_level(1e3, 1e4) + tmm.catalog.cycle(12.0, 0.8, 1e3)
    result, axes = tmm.smooth(model, FLOW), Figure().subplots(2)
    assert [ax.get_ylabel() for ax in tmm.plot.components(result, FLOW, ax=axes)] == [
        "level",
        "cycle",
    ]
    close(axes[1].lines[0].get_xydata(), np.c_[FLOW.index, result.mean[:, 1]])
    with pytest.raises(ValueError, match="expected 2 axes"):
        tmm.plot.components(result, ax=axes[0])
