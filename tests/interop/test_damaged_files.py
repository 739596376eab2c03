"""`load` gives the model that was saved or a clear error, and `save` loses nothing."""

import enum
import io
import json
import os
import stat
import tracemalloc
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxtmm as tmm
from jaxtmm.models.component import arguments_of
from tests.interop.stored import array_only, awkward
from tests.support import local_level

pytestmark = pytest.mark.quick
HERE = Path(__file__).parent
SEALED = sorted(HERE.glob("version_5/plain_*.tmm"))
OLDER = [HERE / f"version_{name}.tmm" for name in ("1/switching", "2/structural", "4/days")]
ODD_VALUES = [None, True, -1, 0, 2, 10**9, 0.5, "", "0.npy", "1.npy", "lagged", "Pairwise", [], {}]


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(path, contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return path


def as_npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def is_refused_or_the_same(path, original):
    try:
        loaded = tmm.load(path)
    except ValueError as error:
        return str(error).startswith((f"path: {path}", "like: "))
    expected = tmm.load(original)
    labels = [
        (getattr(a, "ids", None), str(getattr(a, "last_times", None))) for a in (loaded, expected)
    ]
    return eqx.tree_equal(loaded, expected) and labels[0] == labels[1]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "model.tmm"


@settings(max_examples=300)
@given(st.sampled_from(SEALED + OLDER), st.integers(0, 2**32))
def test_truncated_files_and_damaged_bytes(path, original, seed):
    rng, data = np.random.default_rng(seed), bytearray(original.read_bytes())
    # The directory at the end of a zip archive is small, and says how to read all the rest.
    place = rng.integers(rng.choice([0, data.index(b"PK\1\2")]), len(data))
    match rng.integers(4):
        case 0:
            del data[place:]
        case 1:
            del data[place : place + rng.integers(1, 40)]
        case 2:
            data[place:place] = rng.bytes(rng.integers(1, 40))
        case 3:
            data[place] ^= 1 << rng.integers(8)
    path.write_bytes(data)
    assert is_refused_or_the_same(path, original)


def places(node):
    """Every container of a JSON document, with each of its keys."""
    for key in (
        node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    ):
        yield node, key
        yield from places(node[key])


def altered(original, rng):
    """The members of a file with one thing changed, to be packed again with sound checksums."""
    contents = members(original)
    name = rng.choice(list(contents)[1:]) if rng.random() < 0.5 else "model.json"
    if name == "model.json":
        found = list(places(header := json.loads(contents[name])))
        owner, key = found[rng.integers(len(found))]
        if rng.random() < 0.3:
            del owner[key]
        else:
            owner[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        return contents | {name: json.dumps(header)}
    array = np.load(io.BytesIO(contents[name]))
    changes = [array[None], array.ravel()[1:], array.T, array.astype(str), np.ones_like(array)]
    changes += [array + 1, array * np.nan, array.astype("f4")] if array.dtype.kind == "f" else []
    return contents | {name: as_npy(changes[rng.integers(len(changes))])}


@settings(max_examples=300)
@given(st.sampled_from(SEALED), st.integers(0, 2**32))
def test_files_that_were_altered_and_packed_again(path, original, seed):
    packed(path, altered(original, np.random.default_rng(seed)))
    assert is_refused_or_the_same(path, original)


@settings(max_examples=100)
@given(st.sampled_from(sorted(HERE.glob("version_1/[ps]*[eg].tmm"))), st.integers(0, 2**32))
def test_an_altered_file_with_no_digest_gives_an_error_or_a_valid_model(path, original, seed):
    try:
        loaded = tmm.load(packed(path, altered(original, np.random.default_rng(seed))))
    except ValueError as error:
        assert str(error).startswith((f"path: {path}", "like: "))
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(loaded))
        assert type(loaded)(**arguments_of(loaded)).observation_dim == 1


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.full((2, 2), np.nan), "transition: expected finite values"),
        (np.zeros((2, 3)), r"transition: expected shape \(2, 2\)"),
        (np.zeros((3, 2, 2)), "transition: expected shape"),
    ],
)
def test_a_nan_or_a_misshapen_array_is_named(array, words, path):
    contents = members(HERE / "version_1/pairwise.tmm")
    name = json.loads(contents["model.json"])["model"]["fields"]["transition"]["array"]
    with pytest.raises(ValueError, match=words):
        tmm.load(packed(path, contents | {name: as_npy(array)}))


@pytest.mark.parametrize("name", ["unused.npy", "0.npy", "model.json"])
def test_a_member_that_inflates_to_300_megabytes_is_never_read(name, path):
    contents = members(HERE / "version_1/pairwise.tmm")
    with zipfile.ZipFile(
        packed(path, {k: a for k, a in contents.items() if k != name}),
        "a",
        zipfile.ZIP_DEFLATED,
        compresslevel=1,
    ) as archive:
        with archive.open(name, "w") as member:
            for _ in range(300):
                member.write(bytes(10**6))
    tracemalloc.start()
    try:
        if name == "unused.npy":
            assert eqx.tree_equal(tmm.load(path), array_only()["pairwise"])
        else:
            with pytest.raises(ValueError, match="size limit of 134,217,728.*max_bytes"):
                tmm.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_the_limit_can_be_moved_and_never_refuses_what_save_wrote(path, monkeypatch):
    monkeypatch.setattr("jaxtmm.interop.archive.MOST_INFLATED", 1000)
    tmm.save(path, model := local_level(tmm.PerStep(np.ones(5000))))
    assert eqx.tree_equal(tmm.load(path), model)
    with pytest.raises(ValueError, match="size limit"):
        tmm.load(packed(path, members(path), zipfile.ZIP_DEFLATED))
    assert eqx.tree_equal(tmm.load(path, max_bytes=10**5), model)


def test_an_integer_that_32_bits_cannot_hold_is_an_error(path):
    clocked = awkward(0.5).replace(observation=Partial(max, jnp.asarray(1_700_000_000_000)))
    tmm.save(path, clocked)
    with jax.enable_x64(False), pytest.raises(ValueError, match="1700000000000.*enable_x64"):
        tmm.load(path, like=clocked)


def test_every_leaf_is_kept_and_the_json_is_valid(path):
    tmm.save(path, awkward(0.5))
    json.loads(members(path)["model.json"], parse_constant=pytest.fail)
    for file in (path, HERE / "version_5/awkward.tmm"):
        assert eqx.tree_equal(tmm.load(file, like=awkward(0.25)), awkward(0.5))


def test_the_files_of_version_5_open():
    assert eqx.tree_equal(tmm.load(HERE / "version_5/plain_model.tmm"), array_only()["switching"])
    assert tmm.load(HERE / "version_5/plain_batch.tmm").ids == ["a", float("inf")]
    state = tmm.load(HERE / "version_5/plain_state.tmm")
    expected = tmm.filter(local_level(), [1.0, 2.0, 3.0]).mean[2:]
    np.testing.assert_allclose(tmm.filter(local_level(), [3.0], state=state).mean, expected)
    assert state.method.nominal.tolist() == [0.5]


def test_an_enum_comes_back_and_what_cannot_be_stored_is_named(path):
    Side = enum.IntEnum("Side", "LEFT RIGHT")
    like, model = (awkward(0.5).replace(observation=Partial(max, side, {1})) for side in Side)
    with pytest.warns(UserWarning, match="type set are not stored"):
        tmm.save(path, model)
    assert tmm.load(path, like=like).observation.args[0] is Side.RIGHT


def test_saving_what_load_would_refuse_warns(path):
    with pytest.warns(UserWarning, match="load will refuse it: transition"):
        tmm.save(path, eqx.tree_at(lambda m: m.transition, local_level(), jnp.full((1, 1), np.nan)))


def test_what_vmap_gives_is_saved_without_per_series(path):
    tmm.save(path, batch := jax.vmap(local_level)(np.array([1.0, 2.0])))
    assert eqx.tree_equal(tmm.load(path), batch)


@pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")
def test_a_private_file_is_private_while_it_is_replaced(tmp_path, monkeypatch):
    tmm.save(path := tmp_path / "model", local_level())
    path.chmod(0o600)
    modes, opened = [], os.open

    def watched(*arguments):
        modes.append(stat.S_IMODE(os.fstat(file := opened(*arguments)).st_mode))
        return file

    monkeypatch.setattr(os, "open", watched)
    tmm.save(path, local_level(2.0))
    assert modes == [0o600] and stat.S_IMODE(path.stat().st_mode) == 0o600
    with pytest.raises(IsADirectoryError, match="name of a file"):
        tmm.save(tmp_path, local_level())
