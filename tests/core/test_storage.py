import hashlib
import io
import json
import os
import pickle
import zipfile
from dataclasses import astuple, fields, replace

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.core import archive
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.live import memory
from tests.core.observers import STRUCTURES, random_observer, random_runs


@pytest.fixture
def saved(tmp_path):
    random_observer("mixed", guarded=True).save(tmp_path / "observer.nlox")
    return tmp_path / "observer.nlox"


def rewrite(path, where, value):
    """Put `value` at a dotted path of the manifest, leaving every checksum in order."""
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    parent = manifest = json.loads(members["manifest.json"])
    *steps, last = (int(key) if key.isdigit() else key for key in where.split("."))
    for step in steps:
        parent = parent[step]
    if isinstance(value, np.ndarray):
        np.save(buffer := io.BytesIO(), value)
        members["new.npy"] = buffer.getvalue()
        value = {"array": "new.npy", "sha256": hashlib.sha256(buffer.getvalue()).hexdigest()}
    parent[last] = value
    with zipfile.ZipFile(path, "w") as file:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            file.writestr(name, content)


@pytest.mark.parametrize("inputs", [0, 2])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_round_trip_keeps_every_bit(tmp_path, structure, inputs):
    observer = random_observer(structure, inputs=inputs, guarded=True)
    observer.save(tmp_path / "first.nlox")
    loaded = nc.load(tmp_path / "first.nlox")
    loaded.save(tmp_path / "second.nlox")
    assert (tmp_path / "first.nlox").read_bytes() == (tmp_path / "second.nlox").read_bytes()
    (run,) = random_runs(observer, 1, 20)
    np.testing.assert_equal(*(astuple(o.assess(run.y, run.u)) for o in (loaded, observer)))
    assert (loaded.dt, loaded.units, loaded.info) == (0.1, observer.units, {"seed": 0})


def test_the_file_is_json_and_arrays_that_numpy_reads_without_pickle(saved):
    with np.load(saved, allow_pickle=False) as members:
        assert json.loads(members["manifest.json"])["format_version"] == 3
        assert {members[name].dtype for name in members if name != "manifest.json"} == {
            np.dtype(float)
        }


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_pickle_is_never_run(saved, tmp_path):
    trap = Trap(tmp_path / "sprung")
    rewrite(saved, "model.mix", np.array([trap]))
    (tmp_path / "pickle.nlox").write_bytes(pickle.dumps(trap))
    for path in (saved, tmp_path / "pickle.nlox"):
        with pytest.raises(nc.NloxError, match="damaged"):
            nc.load(path)
    assert not trap.path.exists()


def test_flipped_bits_and_truncation_are_refused_or_harmless(tmp_path):
    observer, path = random_observer("linear"), tmp_path / "observer.nlox"
    observer.save(path)
    whole, (run,), refused = path.read_bytes(), random_runs(observer, 1, 10), 0
    for at in np.random.default_rng(0).integers(len(whole), size=60):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            path.write_bytes(content)
            try:
                estimates = nc.load(path).run(run.y, run.u)
            except nc.NloxError:
                refused += 1
            else:
                np.testing.assert_array_equal(estimates, observer.run(run.y, run.u))
    assert refused > 90


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ("format_version", 4, "newer format version 4.*Upgrade"),
        ("format", "keras", "its format is 'keras'"),
        ("dt", -1, "dt"),
        ("model.mix.sha256", "0", "checksum"),
        ("model.parts.0.kind", "os.system", "damaged"),
        ("model.x.names", ["a", "a", "b"], "appears 2 times"),
        ("model.x.names", "abc", "wrong type"),
        ("model.x.scale", np.zeros(3), "scaling"),
        ("model.mix", np.full((2, 3), np.nan), "NaN"),
        ("model.y.mean", np.full(2, 1e308), "overflow"),
        ("model.parts.0.rates", np.full(2, -1.0), "rate is not between"),
        ("model.mix", np.ones((2, 3), dtype=np.float32), "float64"),
        ("model.parts.1.readout.weight", np.ones((2, 2)), "damaged"),
        ("model.parts.1.readout.weight", np.ones((0, 10**9)), "on a side"),
        ("model.parts.1.readout.bias", None, "wrong type"),
        ("model.parts.1.readout.bias", float("inf"), "wrong type"),
        ("model.guard.unrest_limit", float("nan"), "wrong type"),
    ],
)
def test_an_edited_manifest_is_refused_with_the_reason(saved, where, value, message):
    rewrite(saved, where, value)
    with pytest.raises(nc.NloxError, match=message):
        nc.load(saved)


def test_foreign_files_and_wrong_paths_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    (tmp_path / "empty").touch()
    cases = {
        "arrays.npz": "not a .nlox",
        "empty": "not a .nlox",
        "none": "No such",
        "": "not a file",
    }
    for name, message in cases.items():
        with pytest.raises(nc.NloxError, match=message):
            nc.load(tmp_path / name)
    with pytest.raises(nc.NloxError, match="path"):
        nc.load(None)


@pytest.mark.parametrize("limit", ["MAX_UNPACKED_BYTES", "MAX_MEMBERS", "MAX_MANIFEST_BYTES"])
def test_an_oversized_file_is_refused_before_it_is_unpacked(saved, monkeypatch, limit):
    monkeypatch.setattr(archive, limit, 10)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(nc.NloxError, match=r"too large|is over"):
        nc.load(saved)


def test_info_that_is_not_json_leaves_the_old_file_whole(saved):
    before, observer = saved.read_bytes(), nc.load(saved)
    observer.info["note"] = {1, 2}
    with pytest.raises(nc.NloxError, match="plain JSON"):
        observer.save(saved)
    assert saved.read_bytes() == before


def test_only_an_array_that_the_schema_marks_may_be_infinite(tmp_path):
    def through_a_file(**changes):
        archive.write(
            tmp_path / "a.nlox", replace(Channels.between(["a"], 0, 1), **changes), 1.0, {}
        )
        with archive.reading(tmp_path / "a.nlox") as stored:
            return stored.decode()

    assert through_a_file(bounds=np.array([[0], [np.inf]])).bounds[1] == np.inf
    for changes in ({"high": np.array([np.inf])}, {"bounds": np.array([[0], [np.nan]])}):
        with pytest.raises(nc.NloxError, match=r"NaN|infinity"):
            through_a_file(**changes)


@pytest.mark.parametrize("schema", [archive.SCHEMA, memory.SCHEMA])
def test_a_schema_has_a_key_for_each_attribute_of_its_classes(schema):
    for kind in schema.kinds:
        held = {entry.name for entry in fields(schema.class_of(kind))}
        assert set(schema.attributes(kind).values()) == held, kind
