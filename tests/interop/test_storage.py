"""Saving and loading, and the files of each format version."""

import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.models.recipe import parts_of
from tests.interop.stored import Layer, array_only, composed, ready_made, structured, with_code
from tests.support import close, local_level

pytestmark = pytest.mark.quick
FOLDER = Path(__file__).with_name("version_1")


def test_array_only_models_load_with_nothing_else(tmp_path):
    for name, model in array_only().items():
        tmm.save(tmp_path / name, model)
        assert eqx.tree_equal(tmm.load(tmp_path / name), model), name
        assert eqx.tree_equal(tmm.load(FOLDER / f"{name}.tmm"), model), name


def test_models_with_code_take_their_arrays_from_the_file(tmp_path):
    others = with_code(0.25)
    for name, model in with_code(0.5).items():
        tmm.save(tmp_path / name, model)
        for path in (tmp_path / name, FOLDER / f"{name}.tmm"):
            assert eqx.tree_equal(tmm.load(path, like=others[name]), model), name
        with pytest.raises(ValueError, match="pass like="):
            tmm.load(tmp_path / name)


def test_ready_made_models_keep_their_parts(tmp_path):
    for name, model in ready_made().items():
        tmm.save(tmp_path / name, model)
        for path in (tmp_path / name, FOLDER.with_name("version_2") / f"{name}.tmm"):
            loaded = tmm.load(path)
            pair = [m.model if isinstance(m, tmm.PerSeries) else m for m in (loaded, model)]
            assert parts_of(pair[0]) == parts_of(pair[1]), name
            jax.tree.map(lambda a, b: close(a, b, 1e-14), loaded, model)
    start = tmm.load(tmp_path / "without_values")
    fitted = tmm.fit(start, np.arange(40.0).reshape(2, 20, 1) % 7, max_steps=0)
    assert fitted.num_parameters.tolist() == [4, 4] and "sarima.ar" in fitted.params


def test_sojourns_gains_and_functions_of_the_past_are_kept(tmp_path):
    for name, model in structured(0.5).items():
        tmm.save(tmp_path / name, model)
        like = structured(0.25)[name] if name == "conditionally_linear" else None
        for path in (tmp_path / name, FOLDER.with_name("version_3") / f"{name}.tmm"):
            assert eqx.tree_equal(tmm.load(path, like=like), model), name


def test_angles_counts_and_regimes_of_whole_models_are_kept(tmp_path):
    for name, model in composed(0.5).items():
        tmm.save(tmp_path / name, model)
        like = composed(0.25)[name] if name in ("angles", "nonlinear_regimes") else None
        for path in (tmp_path / name, FOLDER.with_name("version_6") / f"{name}.tmm"):
            loaded = tmm.load(path, like=like)
            assert parts_of(loaded) == parts_of(model), name
            jax.tree.map(lambda a, b: close(a, b, 0), loaded, model)


def test_a_table_loads_where_like_has_a_semi_markov_chain():
    loaded = tmm.load(FOLDER / "exact_switching.tmm", like=structured(0.5)["semi_markov"])
    assert eqx.tree_equal(loaded, array_only()["exact_switching"])


def test_like_must_have_the_same_form():
    like = with_code(0.5)["nonlinear_state_space"]
    with pytest.raises(ValueError, match="like.*NonlinearStateSpace, got StateSpace"):
        tmm.load(FOLDER / "nonlinear_state_space.tmm", like=local_level())
    with pytest.raises(ValueError, match=r"like.*transition.weight.*shape \(\), got \(2,\)"):
        tmm.load(
            FOLDER / "nonlinear_state_space.tmm",
            like=eqx.tree_at(lambda m: m.transition, like, Layer(np.ones(2))),
        )


def test_truncated_foreign_and_newer_files(tmp_path):
    whole, path = (FOLDER / "pairwise.tmm").read_bytes(), tmp_path / "model"
    flipped = whole.replace(np.float64(0.25).tobytes(), np.float64(0.26).tobytes())
    for content in (b"", whole[:-30], whole[: len(whole) // 2], b"year,flow\n", flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a jaxtmm model file, or is truncated"):
            tmm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "jaxtmm", "version": 8}))
    with pytest.raises(ValueError, match="version 8.*upgrade"):
        tmm.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("no space left")

    tmm.save(tmp_path / "model", local_level(1.0))
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        tmm.save(tmp_path / "model", local_level(2.0))
    assert [p.name for p in tmp_path.iterdir()] == ["model"]
    assert tmm.load(tmp_path / "model").transition_cov == 1


@pytest.mark.parametrize("variance", [0.1, 1e40])
def test_a_file_keeps_its_digits_through_a_float32_process(variance, tmp_path):
    tmm.save(tmp_path / "first", tmm.catalog.local_level(variance))
    with jax.enable_x64(False):
        tmm.save(tmp_path / "second", tmm.load(tmp_path / "first"))
    assert tmm.load(tmp_path / "second").transition_cov == variance
