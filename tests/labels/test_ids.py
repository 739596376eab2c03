"""Labelled data meets a labelled model by id and by column name."""

import copy
import dataclasses
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxtmm as tmm
from jaxtmm.learning import loop
from jaxtmm.learning.loop import NumpyFits
from tests.labels.tables import LEVEL, LIBRARIES, days, panel, same_table, walks
from tests.support import KEY, close, compilations, local_level, same

pytestmark = pytest.mark.quick
C = tmm.catalog
TABLE = walks({"b": 1.0, "a": 100.0})
SORTED = TABLE.sort_values(["id", "date"])


def two_channels():
    return tmm.StateSpace(
        transition=np.eye(2),
        transition_cov=np.diag([1.0, 1e4]),
        observation=np.eye(2),
        observation_cov=np.diag([1.0, 1e4]),
        observation_input=[[1.0, 0.0], [0.0, -3.0]],
        diffuse=True,
    )


@pytest.fixture(scope="module")
def fitted():
    return tmm.fit(tmm.PerSeries.repeat(C.local_level(), 2), panel(TABLE))


@pytest.fixture(scope="module")
def wide():
    y = TABLE.pivot(index="date", columns="id", values="sales")[["b", "a"]]
    u = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 2)), y.index, ["rain", "heat"])
    return tmm.fit(two_channels(), y, inputs=u, max_steps=0).model, y, u


def test_each_id_keeps_its_model_when_the_table_is_sorted(fitted):
    frame = tmm.forecast(fitted.model, panel(SORTED), 1).to_frame()
    for name in "ab":
        y = TABLE.sales[TABLE.id == name].to_numpy()
        alone = tmm.forecast(tmm.fit(C.local_level(), y).model, y, 1)
        close(
            frame.loc[name, "observation_std_sales"].item() ** 2, alone.observation_cov.item(), 1e-4
        )
    assert fitted.model.ids == ["b", "a"] and frame.index[0][0] == "a"


def test_some_of_the_ids_take_their_own_models(fitted):
    part = panel(TABLE[TABLE.id == "a"])
    close(tmm.log_likelihood(fitted.model, part), fitted.log_likelihood[1:])
    again = tmm.fit(fitted.model, part, max_steps=0)
    assert again.model.ids == ["a"]
    close(again.log_likelihood, fitted.log_likelihood[1:])
    with pytest.raises(ValueError, match="no series with the id 'A '; did you mean 'a'"):
        tmm.filter(fitted.model, panel(TABLE.replace("a", "A ")))


def test_fits_to_tables_in_different_orders_compare_by_id(fitted):
    table = tmm.compare(given=fitted, ordered=tmm.fit(fitted.model, panel(SORTED), max_steps=0))
    same_table(table.loc["ordered"], table.loc["given"])


def test_plots_find_a_series_and_its_data_by_id(fitted):
    expected, state = TABLE.sales[TABLE.id == "a"], tmm.filter(fitted.model, panel(TABLE)).state
    for draw, result in [
        (tmm.plot.state, tmm.smooth(fitted.model, panel(TABLE))),
        (tmm.plot.forecast, tmm.forecast(fitted.model, None, 3, state=state)),
    ]:
        data, line = draw(result, panel(SORTED), series="a", ax=Figure().subplots()).lines
        close(data.get_ydata(), expected)
        close(line.get_ydata(), result.mean[1, :, 0])
        assert (data.get_xdata() == days(30)).all()


def test_unlabelled_on_either_side_goes_by_position(fitted):
    y, lengths = panel(SORTED)
    bare = tmm.PerSeries(fitted.model.model)
    assert bare.ids is None
    expected = [tmm.log_likelihood(fitted.model[i], y[i]) for i in range(2)]
    close(tmm.log_likelihood(fitted.model, y, lengths=lengths), expected)
    close(tmm.log_likelihood(bare, panel(SORTED)), expected)


def test_models_plots_and_summaries_are_picked_by_id(fitted):
    models = fitted.model
    assert eqx.tree_equal(models["a"], models[1]) and models[["a", "b"]].ids == ["a", "b"]
    assert models[::-1].ids == models[np.array([1, 0])].ids == ["a", "b"]
    numbered = tmm.PerSeries(models.model, ids=[1, 0])
    assert eqx.tree_equal(numbered[pd.Index([0])][0], numbered[1])
    assert models[np.array([0, 0])].ids is None
    assert fitted.summary("a") == fitted.summary(1)
    assert tmm.PerSeries.stack({"x": LEVEL, "y": LEVEL}).ids == ["x", "y"]
    assert tmm.PerSeries(models.model, ids=[("s", 1), ("s", 2)])[("s", 2)] == models[1]
    with pytest.raises(KeyError, match="no series has the id 'c'"):
        models["c"]
    with pytest.raises(KeyError, match="have no ids"):
        tmm.PerSeries.repeat(LEVEL, 2)["a"]
    with pytest.raises(ValueError, match="2 distinct ids"):
        tmm.PerSeries(models.model, ids=["a", "a"])


def test_columns_and_inputs_are_matched_by_name(wide):
    model, y, u = wide
    expected = tmm.filter(two_channels(), y.to_numpy(), inputs=u.to_numpy())
    turned, driving = y[["a", "b"]].assign(note="text"), u[["heat", "rain"]]
    found = tmm.filter(model, turned, inputs=driving)
    same(found, expected)
    close(found.to_frame()["innovation_a"], expected.innovation[:, 1])
    for name in ("polars", "pyarrow"):
        tables = (LIBRARIES[name](table.reset_index()) for table in (turned, driving[::-1]))
        same(tmm.filter(model, next(tables), inputs=next(tables)), expected)
    state = tmm.init(model)
    close(tmm.step(model, state, y.iloc[0, ::-1], inputs=driving.iloc[0])[1].mean, expected.mean[0])
    for kept in (model.replace(initial_mean=[1, 2]), tmm.to_pairwise(model), copy.deepcopy(model)):
        close(tmm.log_likelihood(kept, turned, inputs=driving), expected.log_likelihood)


def test_other_column_names_are_refused(wide):
    model, y, u = wide
    typed = tmm.log_likelihood(model, y.rename(columns={"a": "A "}), inputs=u)
    close(typed, tmm.log_likelihood(model, y, inputs=u))
    with pytest.raises(ValueError, match="'b'.*'p', 'q'"):
        tmm.filter(model, y.set_axis(["p", "q"], axis=1), inputs=u)


@pytest.mark.parametrize("seed", range(6))
def test_shuffling_rows_ids_and_columns_changes_no_labelled_answer(seed):
    rng = np.random.default_rng(seed)
    ids = [(store, sku) for store in ("north", "south") for sku in (7, 11, 2)]
    rows = [(*key, day) for key in ids for day in days(16)[rng.integers(3) :]]
    table = pd.DataFrame(rows, columns=["store", "sku", "date"])
    table[["b", "a", "rain", "heat"]] = rng.normal(size=(len(table), 4)) * [1, 100, 1, 1]
    table, future = table[table.date < "2024-03-18"], table[table.date >= "2024-03-18"]
    table = table[(rng.random(len(table)) > 0.15) | (table.date == "2024-03-17")]

    def read(table, order):
        values, inputs = (order(names) for names in (["b", "a"], ["rain", "heat"]))
        return panel(table, id=["store", "sku"], values=values, inputs=inputs, freq="D")

    def shuffled(table):
        library = LIBRARIES[list(LIBRARIES)[seed % 3]]
        mixed = table.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
        return library(mixed.reset_index(drop=True))

    def answers(models, panel, future, state):
        return [
            result.to_frame(library="pandas")
            for result in (
                tmm.smooth(models, panel),
                tmm.forecast(models, panel, 2, inputs=future),
                tmm.forecast(models, None, 2, state=state, inputs=future),
                tmm.sample_forecast(models, panel, 2, 3, key=KEY, inputs=future),
                tmm.fit(models, panel, free=["observation_cov"], max_steps=0),
            )
        ]

    plain, mixed = read(table, list), read(shuffled(table), lambda n: list(rng.permutation(n)))
    each = [two_channels().replace(observation_cov=np.diag(rng.random(2))) for _ in ids]
    models = tmm.fit(tmm.PerSeries.stack(each), plain, max_steps=0).model
    expected = answers(models, plain, future, tmm.filter(models, plain).state)
    others = models[rng.permutation(len(ids))]
    found = answers(others, mixed, shuffled(future), tmm.filter(models, mixed).state)
    for actual, wanted in zip(found, expected, strict=True):
        same_table(actual, wanted)


@pytest.mark.filterwarnings("ignore:the filter failed.*a few particles")
def test_a_particle_filter_draws_by_id():
    options = dict(method=tmm.Particle(20), key=KEY, keep=["mean"])
    table = walks({"b": 1.0, "a": 1.0}, 5)
    frames = (
        tmm.filter(local_level(), panel(rows, freq="D"), **options).to_frame()
        for rows in (table, table[::-1])
    )
    same_table(*frames)


def test_labels_survive_maps_and_pickles_and_cause_no_compilation(fitted):
    models, other, y = fitted.model, panel(SORTED), panel(TABLE).y
    expected = fitted.log_likelihood[::-1]
    start = tmm.PerSeries(tmm.PerSeries.repeat(C.local_level(1.0, 1.0), 2).model, [1, 2])
    for kept in (
        jax.tree.map(lambda a, b: a + 0 * b, models, start),
        pickle.loads(pickle.dumps(models)),
        pickle.loads(pickle.dumps(fitted)).model,
        jax.tree.map(np.asarray, fitted).model,
        dataclasses.replace(models),
    ):
        close(tmm.log_likelihood(kept, other), expected)
    close(jax.value_and_grad(lambda m: tmm.log_likelihood(m, other)[0])(models)[0], expected[0])
    close(jax.jit(lambda: tmm.log_likelihood(models, other))(), expected)
    score = jax.jit(tmm.log_likelihood)
    score(models, y)
    renamed = tmm.PerSeries(models.model, ids=["x", "y"])
    table = panel(SORTED.replace({"id": {"a": "y", "b": "x"}}))
    with compilations() as made:
        score(renamed, y), tmm.log_likelihood(renamed, table)
    assert made == []


def test_labels_that_cannot_be_kept_are_never_stale(fitted):
    models, other = fitted.model, panel(SORTED)
    through = jax.jit(lambda model: model)
    assert through(models).ids is None and through(models[::-1]).ids is None
    with pytest.raises(ValueError, match="lost its ids.*by position"):
        jax.jit(lambda m: tmm.log_likelihood(m, other))(models)
    turned = jax.tree.map(lambda a: a[::-1], models)
    with pytest.raises(ValueError, match="lost its ids"):
        tmm.log_likelihood(turned, other)
    found = tmm.log_likelihood(tmm.PerSeries(turned.model, ["a", "b"]), other)
    close(found, fitted.log_likelihood[::-1])
    assert jax.tree.map(lambda a: a[::-1], fitted).model.ids is None


def test_ids_that_nearly_match_are_two_series_only_if_they_share_a_time():
    for first, second in [
        (7, "007"),
        *(("north", other) for other in ("North", "<b>north</b>&nbsp;", "**north**")),
    ]:
        table = walks({first: 1, second: 1}, 2)
        assert len(panel(table).ids) == 2
        with pytest.raises(ValueError, match=f"{first!r} in row 0 and .* in row 1"):
            panel(table.iloc[[0, 3]])


def test_per_series_fits_from_batches_equal_one_fit():
    table = walks({name: 1.0 + i for i, name in enumerate("ebdac")})
    start, whole = tmm.PerSeries.repeat(C.local_level(), 5), panel(table)
    expected = tmm.fit(start, whole)

    def parts():
        return (panel(table[table.id.isin(ids)]) for ids in (["e", "b"], ["d", "a", "c"]))

    for y in (tmm.Batches(parts), tmm.Batches(whole, 2)):
        found = tmm.fit(start, y)
        assert found.model.ids == list("ebdac") and found.converged.all()
        same_table(found.to_frame(standard_errors=True), expected.to_frame(True), 1e-5)
    arrays = tmm.fit(start, tmm.Batches(whole.y, 3))
    close(arrays.log_likelihood, expected.log_likelihood, 1e-8)
    ahead = pd.concat(f.to_frame() for f in tmm.forecast(found.model[::-1], tmm.Batches(parts), 2))
    same_table(ahead, tmm.forecast(found.model, whole, 2).to_frame())
    with pytest.raises(ValueError, match="read the data again"):
        tmm.fit(start, parts()).standard_errors()
    with pytest.raises(ValueError, match="the id 'e' is in two"):
        tmm.fit(start[:4], tmm.Batches([next(parts())] * 2))
    with pytest.raises(ValueError, match="expected 4 series"):
        tmm.fit(start[:4], tmm.Batches(parts))


@pytest.mark.parametrize("at_the_start_of_a_batch", [False, True])
def test_ctrl_c_in_one_batch_leaves_the_rest_at_their_starts(monkeypatch, at_the_start_of_a_batch):
    calls, advance = [], NumpyFits.advance

    def counted(fits):
        calls.append(fits)
        if len(set(calls)) == 2 if at_the_start_of_a_batch else len(calls) == 3:
            raise KeyboardInterrupt
        advance(fits)

    monkeypatch.setattr(NumpyFits, "advance", counted)
    monkeypatch.setattr(loop, "PATIENCE", 0)
    with pytest.warns(UserWarning, match="interrupted"):
        found = tmm.fit(tmm.PerSeries.repeat(LEVEL, 2), tmm.Batches(panel(TABLE), 1))
    stopped = [message.startswith("Interrupted") for message in found.message]
    assert stopped == [not at_the_start_of_a_batch, True]
    assert found.num_steps[1] == 0 and found.model.ids == ["b", "a"]
