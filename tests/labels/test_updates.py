"""A state goes on by id and by time."""

import jax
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
    same_table,
    stamps,
    walks,
)
from tests.support import KEY, close, compilations, local_level, same

C = tmm.catalog
PROMOTED = WEEKLY + C.regression(1, coefficients=3.0)


def shop(seed=0):
    """Sixty days of eight ids, which start and stop at different times and miss some days."""
    rng, tables = np.random.default_rng(seed), []
    for i, (first, last) in enumerate(
        [(0, 60)] * 3 + [(5, 45), (0, 25), (31, 60), (36, 50), (44, 60)]
    ):
        rows = pd.DataFrame({"store": "ns"[i % 2], "sku": i // 2, "date": days(60)})
        rows["promo"] = rng.integers(2, size=60).astype(float)
        rows["sales"] = 10 * i + rng.normal(size=60).cumsum() + 5 * (rows.index % 7 == 0)
        away = (i == 1) & (rows.index >= 33) & (rows.index < 48)
        tables.append(rows[(rng.random(60) > 0.2) & ~away].loc[first : last - 1])
    return pd.concat(tables).sample(frac=1, random_state=rng).reset_index(drop=True)


def read(table):
    return panel(table, id=["store", "sku"], values="sales", inputs="promo", freq="D")


@pytest.mark.parametrize(("own", "library"), [(False, "pandas"), (True, "polars")])
def test_thirty_daily_updates_equal_one_pass(own, library, tmp_path):
    table, path, convert = shop(), tmp_path / "state", LIBRARIES[library]
    whole, model = read(table), PROMOTED
    if own:
        each = [PROMOTED.replace(level_var=0.1 * (1 + i)) for i in range(8)]
        tmm.save(path, tmm.PerSeries(tmm.PerSeries.stack(each).model, whole.ids))
        model = tmm.load(path)
    first = tmm.filter(model, read(convert(table[table.date < days(60)[30]])))
    tmm.save(path, first.state)
    frames, parts = [first.to_frame(library="pandas")], []
    for day in days(60)[30:]:
        result = tmm.filter(model, read(convert(table[table.date == day])), state=tmm.load(path))
        tmm.save(path, result.state)
        frames.append(result.to_frame(library="pandas"))
        parts.append(result.components().to_frame(library="pandas"))
    expected, state = tmm.filter(model, whole), tmm.load(path)
    rows, parts = pd.concat(frames), pd.concat(parts)
    assert set(table.set_index(["store", "sku", "date"]).index) <= set(rows.index)
    same_table(rows, expected.to_frame().loc[rows.index], 1e-8)
    same_table(parts, expected.components().to_frame().loc[parts.index], 1e-8)
    order = [state.ids.index(key) for key in whole.ids]
    close(state.log_likelihood[np.array(order)], expected.log_likelihood, 1e-8)
    assert state.num_steps[np.array(order)].tolist() == whole.lengths.tolist()
    assert state.last_times[order].tolist() == [times[-1] for times in whole.times]
    future = pd.DataFrame({"date": days(90), "promo": np.arange(90.0) % 3})[20:]
    found = tmm.forecast(model, None, 14, state=state, inputs=convert(future))
    assert type(found.to_frame()) is type(convert(future))
    at_once = tmm.forecast(model, whole, 14, inputs=future)
    same_table(found.to_frame(library="pandas"), at_once.to_frame(), 1e-8)


@pytest.mark.quick
def test_a_day_whose_rows_come_in_another_order():
    table = walks({"a": 1.0, "b": 1000.0}, 4)
    models = tmm.PerSeries.stack([C.local_level(1.0, 1.0), C.local_level(1.0, 1e6)])
    state = tmm.filter(models, panel(table[table.date < "2024-03-07"])).state
    today = tmm.filter(models, panel(table[table.date == "2024-03-07"][::-1]), state=state)
    close(today.mean[::-1, 0], tmm.filter(models, panel(table)).mean[:, -1])
    assert today.state.ids == ["a", "b"]
    rows = table[table.date == "2024-03-07"].set_index("id")[["sales"]][::-1]
    close(tmm.step(models, state, rows)[1].mean, today.mean[::-1, 0])
    with pytest.raises(ValueError, match="one row for each id"):
        tmm.step(models, state, rows.rename({"a": "c"}))
    with pytest.raises(ValueError, match="no series with the id 'c'"):
        tmm.filter(models, panel(table[table.date == "2024-03-07"].replace("a", "c")), state=state)
    turned = jax.tree.map(lambda a: a[::-1], state)
    data = panel(rows.reset_index().assign(date=days(4)[3]))
    with pytest.raises(ValueError, match="state: it has lost its ids"):
        tmm.filter(models[::-1], data, state=turned)
    same(tmm.filter(models[::-1], data.y, state=turned), today)


@pytest.mark.parametrize("form", [pd.Series, lambda values, times: one(times, values)])
@pytest.mark.quick
def test_a_repeated_day_is_refused_and_a_late_one_takes_the_gap(form):
    model, y = C.local_linear_trend(1e-6, 1e-6, 1e-6), np.arange(1.0, 31)
    state = tmm.filter(model, form(y[:20], days(20))).state
    with pytest.raises(
        ValueError, match="after 2024-03-23, which the state has reached; got 2024-03-23"
    ):
        tmm.filter(model, form(y[19:21], days(21)[19:]), state=state)
    late = tmm.filter(model, form(y[29:], days(30)[29:]), state=state)
    expected = tmm.filter(model, np.where((y > 20) & (y < 30), np.nan, y))
    close(late.mean.ravel(), [30, 1], 1e-6)
    close(late.cov.reshape(2, 2), expected.cov[-1])
    assert late.state.num_steps == 30 and late.state.last_times.tolist() == stamps("2024-04-02")


def test_steps_without_times_move_the_clock_on():
    state = tmm.filter(LEVEL, pd.Series(1.0, days(9))).state
    for value in (1.0, 2.0, 3.0):
        state = tmm.step(LEVEL, state, value)[0]
    state = tmm.filter(LEVEL, pd.Series([1.0, 2.0]), state=state).state
    assert next_times(None, 1, state=state) == stamps("2024-03-18")
    assert (
        tmm.filter(LEVEL, pd.Series(1.0, days(1, "2024-03-20")), state=state).state.num_steps == 17
    )


def test_row_numbers_are_not_times():
    state = tmm.filter(LEVEL, pd.Series([1.0, 2.0])).state
    assert state.last_times is None
    assert tmm.filter(LEVEL, pd.Series([3.0]), state=state).state.num_steps == 3
    assert next_times(None, 2, state=state) == [2, 3]


def test_rows_that_are_the_steps_take_no_gap():
    times = days(12, freq="B").delete([3, 9])
    state = tmm.filter(LEVEL, one(times[:8], freq=False)).state
    assert tmm.filter(LEVEL, one(times[8:], freq=False), state=state).state.num_steps == 10
    # Monday to Friday says nothing of weekends, and one pass would take the next Monday for a step.
    state = tmm.filter(LEVEL, one(days(5))).state
    assert tmm.filter(LEVEL, one(stamps("2024-03-11")), state=state).state.num_steps == 6


def test_a_short_series_in_a_daily_panel_takes_a_weekend_as_a_gap():
    table = walks({"a": 1.0, "b": 1.0}, 15)
    friday, monday = days(15)[[11, 14]]
    history = table[(table.date == friday) | (table.id == "a") & (table.date < friday)]
    state = tmm.filter(LEVEL, panel(history)).state
    state = tmm.filter(LEVEL, panel(table[table.date == monday]), state=state).state
    assert state.num_steps.tolist() == [15, 4]


@pytest.mark.quick
def test_times_that_do_not_follow_the_state():
    seen, given = (tmm.filter(LEVEL, one(days(4, freq="7D"), freq=f)).state for f in (None, "W"))
    off = one(stamps("2024-04-02"))
    for state in seen, given:
        with pytest.raises(ValueError, match="do not follow the state's.*step of 7 days"):
            tmm.filter(LEVEL, off, state=state)
    holed = tmm.filter(LEVEL, one(stamps("2024-04-01", "2024-04-15")), state=given)
    assert holed.state.num_steps == 7 and len(holed.to_frame()) == 2
    with pytest.raises(ValueError, match="state's step of 7 days, got 1 day"):
        tmm.filter(LEVEL, one(stamps("2024-04-01"), freq="D"), state=given)
    with pytest.raises(ValueError, match="expected dates such as 2024-03-25.*got numbers"):
        tmm.filter(LEVEL, one([5]), state=given)


def test_a_new_id_that_nearly_matches_goes_on_or_is_refused():
    table = walks({"north": 1.0}, 9)
    state = tmm.filter(LEVEL, panel(table[:8])).state
    with pytest.raises(ValueError, match="'North ' differs from the state's 'north'"):
        tmm.filter(LEVEL, panel(table[8:].assign(id="North ")), state=state)
    result = tmm.filter(LEVEL, panel(table[8:].assign(id="north ")), state=state)
    assert result.state.ids == ["north"] and result.state.num_steps.tolist() == [9]


def test_particles_go_on_and_a_new_id_gets_a_key_of_its_own(tmp_path):
    table, model = walks({"a": 1.0, "b": 1.0, "c": 1.0}, 6), local_level(initial_cov=1.0)
    old = table[(table.id != "c") & (table.date != days(6)[3])]
    options = dict(method=tmm.Particle(30), key=KEY)
    tmm.save(tmp_path / "s", tmm.filter(model, panel(old[old.date < days(6)[3]]), **options).state)
    later = pd.concat([old[old.date > days(6)[3]], table[table.id == "c"]])
    found = tmm.filter(model, panel(later), state=tmm.load(tmp_path / "s"))
    close(found.mean[:2, :2], tmm.filter(model, panel(old, freq="D"), **options).mean[:, 4:])
    assert len(np.unique(jax.random.key_data(found.state.key), axis=0)) == 3 and found.ok.all()


def test_a_gap_that_cannot_be_crossed_says_why():
    driven, y = local_level(transition_input=1.0), pd.Series(1.0, days(12))
    state = tmm.filter(driven, y[:8], inputs=y[:8]).state
    with pytest.raises(ValueError, match="missed 2 steps before 2024-03-14.*no inputs"):
        tmm.filter(driven, y[10:], inputs=y[10:], state=state)
    state = tmm.filter(local_level(), y[:8]).state
    with pytest.raises(ValueError, match="missed 2 steps.*need 12 entries"):
        tmm.filter(local_level(tmm.PerStep(np.ones(2))), y[10:], state=state)


def test_a_forecast_from_a_state_equals_one_from_the_history():
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(3, 20, 1)), rng.normal(size=(3, 24, 1))
    model = PROMOTED + C.constant_velocity(0.1, 0.1, dt=rng.random(24) + 0.5, initial_cov=1.0)
    for pick, lengths in ((0, None), (slice(None), None), (slice(None), np.array([8, 3, 6]))):
        ends = np.full(3, 8) if lengths is None else lengths
        expected = tmm.forecast(
            model, y[pick], 4, inputs=u[pick], lengths=None if lengths is None else 12 + lengths
        )
        start = tmm.init(model, num_series=None if pick == 0 else 3)
        early = tmm.filter(model, y[pick, :12], inputs=u[pick, :12], state=start).state
        rest = dict(state=early, lengths=lengths)
        same(tmm.forecast(model, y[pick, 12:], 4, inputs=u[pick, 12:], **rest), expected)
        state = tmm.filter(model, y[pick, 12:], inputs=u[pick, 12:20], **rest).state
        future = np.stack([rows[12 + n : 16 + n] for rows, n in zip(u, ends, strict=True)])[pick]
        found = tmm.forecast(model, None, 4, state=state, inputs=future)
        same(found, expected)
        same_table(found.components().to_frame(), expected.components().to_frame())
    same(jax.jit(lambda s: tmm.forecast(model, None, 4, state=s, inputs=future))(state), expected)
    with pytest.raises(TypeError, match="state= of a filter"):
        tmm.forecast(LEVEL, None, 4)
    with pytest.raises(ValueError, match="state: expected one made by Kalman for a model of these"):
        tmm.forecast(LEVEL, None, 4, state=state)


def test_future_inputs_are_looked_up_and_a_missing_row_is_named():
    table = walks({"a": 1.0, "b": 1.0}, 24).assign(promo=np.arange(48.0))
    past, future = table[table.date < days(24)[20]], table[table.date >= days(24)[20]]
    history = panel(past, inputs="promo")
    u = table.promo.to_numpy().reshape(2, 24, 1)
    expected = tmm.forecast(PROMOTED, history.y, 4, inputs=u)
    state = tmm.filter(PROMOTED, panel(past[past.date < days(24)[19]], inputs="promo")).state
    today = panel(past[past.date == days(24)[19]], inputs="promo")
    for inputs in (future[::-1], table, panel(future, values="promo"), u[:, 20:]):
        same(tmm.forecast(PROMOTED, history, 4, inputs=inputs), expected)
        same(tmm.forecast(PROMOTED, today, 4, inputs=inputs, state=state), expected)
    with pytest.raises(ValueError, match="for series 'b', but it has none at 2024-03-26"):
        tmm.forecast(PROMOTED, history, 4, inputs=future.drop(46))
    with pytest.raises(ValueError, match="row at 2024-03-26 for series 'b'"):
        tmm.forecast(PROMOTED, today, 3, inputs=future.drop(46), state=state)
    with pytest.raises(ValueError, match="steps to come too"):
        tmm.forecast(PROMOTED, history, 4)
    y, driving = (table[:24].set_index("date")[name] for name in ("sales", "promo"))
    close(tmm.forecast(PROMOTED, y[:20], 4, inputs=driving).mean, expected.mean[0])
    with pytest.raises(ValueError, match="every step of the forecast.*none at 2024-03-25"):
        tmm.forecast(PROMOTED, y[:20], 3, inputs=driving.drop(days(24)[21]))
    by_position = tmm.forecast(PROMOTED, y[:20], 4, inputs=driving.to_numpy())
    close(by_position.mean, expected.mean[0])


def test_other_ids_dates_and_sizes_compile_nothing():
    def week(old, new, start):
        table = walks(dict.fromkeys(old + new, 1.0), start + 6)
        dates = table.date.unique()
        history = table[(table.date < dates[start]) & table.id.isin(list(old))]
        state = tmm.filter(LEVEL, panel(history, freq="D")).state
        for day, ids in zip(dates[start:], [old[1:] + new, old + new, old[0], old], strict=False):
            today = panel(table[(table.date == day) & table.id.isin(list(ids))], freq="D")
            state = tmm.filter(LEVEL, today, state=state).state
            tmm.forecast(LEVEL, None, 3, state=state).to_frame()

    week("abc", "de", 5)
    with compilations() as made:
        week("zyxw", "vut", 9)
    assert made == []


def test_an_input_may_be_named_as_the_index_is():
    u = pd.DataFrame({"year": np.arange(6.0)}, pd.Index(range(2020, 2026), name="year"))
    y, model = pd.Series([1.0, 3, 2, 5], u.index[:4]), LEVEL + C.regression(1, coefficients=1.0)
    same(tmm.forecast(model, y, 2, inputs=u), tmm.forecast(model, y.to_numpy(), 2, inputs=u.values))


@pytest.mark.quick
def test_a_model_or_state_that_entered_jit_says_so():
    table = walks({"a": 1.0, "b": 1.0}, 4)
    models = tmm.PerSeries.stack({"b": LEVEL, "a": LEVEL})
    state, today = tmm.filter(models, panel(table.drop([3, 7]))).state, panel(table[3::4])
    for call, argument, owner in [
        (lambda m: tmm.filter(m, today, state=state), models, "model"),
        (lambda s: tmm.filter(models, today, state=s), state, "state"),
    ]:
        with pytest.raises(ValueError, match=f"{owner}: it has lost its ids"):
            jax.eval_shape(call, argument)
