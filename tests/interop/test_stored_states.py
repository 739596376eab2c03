"""Saving states and labels, and the files that hold them."""

import datetime
import decimal
import subprocess
import sys
import uuid
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxtmm as tmm
from tests.interop.stored import (
    COUNTS,
    OPEN_GAP,
    SEEN,
    exact_across_gaps,
    filters,
    first_half,
    labelled,
    later_filters,
)
from tests.support import KEY, close, local_level, same

pytestmark = pytest.mark.quick
FOLDER = Path(__file__).with_name("version_4")
QUICK = "kalman", "forward", "particle", "ensemble"
FILTERS = {name: (*pair, SEEN, FOLDER) for name, pair in filters().items()} | {
    name: (*pair, COUNTS, FOLDER.with_name("version_6")) for name, pair in later_filters().items()
}
FILTERS |= {
    name: (*pair, OPEN_GAP, FOLDER.with_name("version_7"))
    for name, pair in exact_across_gaps().items()
}
# The releases that saved these states drew other noise for the same key. These are the particles,
# log-weights, effective size and log-likelihood that their filters gave.
EARLIER_DRAWS = {
    "particle": [
        [1930.075871253, 1906.168164535, 1867.470020933, 1936.686020398],
        [-7.873192110494, -4.839210837529, -0.008493577148241, -8.718725994019],
        1.017067298629,
        -368.9105549422,
    ],
    "auxiliary": [
        [-103.1945438192, 140.8910951494, 78.62241269704, 29.8220784611],
        [-2.832811711842, -1.628564027862, -0.7271061439722, -1.340800558626],
        2.906980572538,
        -21.49663973767,
    ],
}


def as_saved(name, state):
    def drawn(state):
        return *state.carry[:3], state.log_likelihood

    if name not in EARLIER_DRAWS:
        return state
    pairs = zip(EARLIER_DRAWS[name], drawn(state), strict=True)
    return eqx.tree_at(drawn, state, [np.reshape(old, new.shape) for old, new in pairs])


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in FILTERS],
)
@pytest.mark.ci
@pytest.mark.filterwarnings("ignore:the filter failed.*a few particles")
def test_a_filter_goes_on_from_a_file(name, tmp_path):
    model, method, y, folder = FILTERS[name]
    state = as_saved(name, tmm.filter(model, y, method=method, key=KEY).state)
    tmm.save(tmp_path / "state", state)
    expected = tmm.filter(model, y, state=state)
    for path in (tmp_path / "state", folder / f"{name}.tmm"):
        loaded = tmm.load(path)
        assert loaded.method == state.method and loaded.num_steps == 3
        close(loaded.log_likelihood, state.log_likelihood)
        # Four particles may collapse, which the release that saved them did not record.
        names = set(expected.fields) - {"state", *["ok", "first_failure"] * (name == "particle")}
        same(tmm.filter(model, y, state=loaded), expected, names=names)


@pytest.mark.parametrize("name", labelled()[1])
def test_ids_columns_and_calendars_are_kept(name, tmp_path):
    table, freq = labelled()[1][name]
    models, panel = tmm.load(FOLDER / "per_series.tmm"), first_half(table, freq)
    assert models.ids == [("n", 7), ("s", 2)] and eqx.tree_equal(models[0], labelled()[0])
    tmm.save(tmp_path / "state", tmm.filter(models, panel).state)
    expected = tmm.forecast(models, panel, 4, inputs=table).to_frame()
    assert expected.index.get_level_values("date")[:4].tolist() == table.date[4:8].tolist()
    for path in (tmp_path / "state", FOLDER / f"{name}.tmm"):
        found = tmm.forecast(models[::-1], None, 4, state=tmm.load(path), inputs=table[::-1])
        pd.testing.assert_frame_equal(found.to_frame(), expected, check_index_type=False)


def test_ids_of_every_usual_type_come_back_equal(tmp_path):
    ids = ["é ", 2**70, 1.5, b"\xff", ("a", 1), uuid.UUID(int=5), decimal.Decimal("0.10")]
    ids += [datetime.date(2024, 1, 2), pd.Timestamp("2024-01-03 10:00", tz="Asia/Tokyo")]
    batch = tmm.PerSeries.repeat(local_level(), len(ids)).model
    tmm.save(tmp_path / "model", tmm.PerSeries(batch, ids))
    assert tmm.load(tmp_path / "model").ids == ids
    with pytest.warns(UserWarning, match="range are stored as text"):
        tmm.save(tmp_path / "model", tmm.PerSeries(batch, [*ids[1:], range(3)]))


def test_a_state_that_holds_code_needs_like(tmp_path):
    model, method = local_level(), tmm.Particle(4, expectation=np.square)
    like = tmm.init(model, method=method, key=jax.random.key(5))
    state = tmm.init(model, method=method, key=KEY)
    tmm.save(tmp_path / "state", state)
    with pytest.raises(ValueError, match="state.method.expectation.*pass like=, a state"):
        tmm.load(tmp_path / "state")
    assert tmm.load(tmp_path / "state", like=like) == state


def test_float32_states_and_their_times_are_not_rounded(tmp_path):
    with jax.enable_x64(False):
        y = pd.Series(1.0, 1.7e9 + np.arange(3.0))
        tmm.save(tmp_path / "state", tmm.filter(local_level(), y).state)
        assert tmm.load(tmp_path / "state").last_times.tolist() == [1.7e9 + 2]


@pytest.mark.slow
@pytest.mark.ci
def test_a_labelled_model_loads_and_runs_without_pandas():
    code = f"""
import sys
sys.modules["pandas"] = None
import jaxtmm as tmm, numpy as np
models = tmm.load({str(FOLDER / "per_series.tmm")!r})
print(tmm.filter(models, np.ones((2, 3, 1)), inputs=np.ones(3)).state.ids)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "[('n', 7), ('s', 2)]", done.stderr
