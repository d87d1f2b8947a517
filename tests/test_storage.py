import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc.engine import path_files
from gpu_wismc.support import limits
from tests.conftest import MODELS

V1 = Path(__file__).parent / "data" / "v1"
STATS = {"acf": wm.ACF(3), "<gain>/1": wm.FPT(1.001, [1, 5])}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_whole(models, name, tmp_path):
    for model in (models[name], models[name].baseline("markov")):
        model.save(tmp_path / "model")
        again = wm.load(tmp_path / "model")
        assert again.summary() == model.summary() and again.observed["fpt"].equals(model.observed["fpt"])
        for options in ({}, {"start": "last"}, {"resample": 4}):
            assert_array_equal(*(wm.simulate(m, 8, 200, seed=1, **options).returns for m in (model, again)))
    assert os.listdir(tmp_path) == ["model"]


def test_calibration_tables_are_stored(returns, tmp_path):
    model = wm.fit(returns[:2000])
    model.save(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(wm.load(tmp_path / "model.npz").calibration, model.calibration)


@pytest.mark.parametrize("keep", ["curves", "summary"])
def test_a_result_comes_back_whole(model, keep, tmp_path):
    result = wm.ensemble(
        model, 64, 50, STATS | {"own": lambda paths: paths.returns[:, :2]}, keep=keep, start=(1, 0.0), resample=8
    )
    result.save(tmp_path / "result.npz")
    again = wm.load(tmp_path / "result.npz")
    assert repr(again) == repr(result) and again.start == (1, 0.0)
    for name in result:
        assert again[name].band().equals(result[name].band())
        assert_array_equal(again[name].mc_error, result[name].mc_error)


def test_files_of_format_1_still_open(tmp_path):
    model = wm.load(V1 / "model_paper.npz")
    fresh = wm.ensemble(model, 48, 60, STATS, seed=7)
    assert_array_equal(wm.load(V1 / "result_curves.npz")["acf"].curves, fresh["acf"].curves)
    assert_allclose(wm.load(V1 / "result_summary.npz")["<gain>/1"].mean, fresh["<gain>/1"].mean)
    resumed = wm.ensemble(model, 48, 60, STATS, checkpoint=shutil.copytree(V1 / "checkpoint", tmp_path / "checkpoint"))
    assert resumed.n_resumed == 40
    assert_array_equal(resumed["acf"].curves, fresh["acf"].curves)


def test_a_model_is_written_in_the_lowest_version_that_holds_it(models, tmp_path):
    stored = [wm.load(V1.parent / f"{name}.npz") for name in ("v1/model_drawn", "v2/model_clock", "v3/model_factor")]
    versions = []
    for model in (models["paper"], *stored, models["drawn"], models["clock"]):
        model.save(tmp_path / "model.npz")
        versions.append(json.loads(str(np.load(tmp_path / "model.npz")["header"]))["version"])
    assert versions == [1, 1, 2, 3, 3, 4]


def rewritten(source, target, header=None, **arrays):
    members = dict(np.load(source))
    members["header"] = np.array(json.dumps(json.loads(str(members["header"])) | (header or {})))
    np.savez(target, **members | {name: change(members[name]) for name, change in arrays.items()})
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": {"version": 99}}, "newer.*upgrade"),
        ({"header": {"lam": 7}}, "damaged"),
        ({"header": {"memory": 3}}, "damaged"),
        ({"kernel_next_state": lambda a: a + 5}, "damaged"),
        ({"kernel_sojourn": lambda a: a - 1}, "damaged"),
        ({"kernel_prob": lambda a: a / 2}, "damaged"),
        ({"kernel_offsets": lambda a: a[:-1]}, "damaged"),
        ({"snapshot_index": lambda a: a * np.nan}, "damaged"),
        ({"state_values": lambda a: a.astype(object)}, "damaged"),
    ],
)
def test_a_model_that_could_leave_its_tables_is_refused(change, message, tmp_path):
    assert wm.load(rewritten(V1 / "model_paper.npz", tmp_path / "same.npz")).n_states == 5
    with pytest.raises(wm.InputError, match=message):
        wm.load(rewritten(V1 / "model_paper.npz", tmp_path / "bad.npz", **change))


@pytest.mark.parametrize(
    ("file", "place", "value"),
    [
        ("v1/model_paper", "present.age", 10**30),
        ("v1/model_paper", "present.age", 10**9),
        ("v1/model_paper", "present.index", "high"),
        ("v1/model_paper", "notes.last_price", "x"),
        ("v1/model_paper", "notes.last_price", -1),
        ("v1/model_paper", "notes.last_time", "x"),
        ("v1/model_paper", "geometric", 1),
        ("v1/model_paper", "index_edges", -1),
        ("v1/model_finite", "present_window", -5),
        ("v1/model_finite", "present_window", 1 << 62),
        ("v1/model_drawn", "quantum", 1e300),
        ("v2/model_clock", "timetable.step", 0),
        ("v2/model_clock", "clock", None),
        ("v3/model_factor", "factor", None),
        ("v3/model_factor", "factor.rule.fast_gain", -1),
        ("v3/model_factor", "factor.rule.slow_weight", 5),
        ("v3/model_factor", "factor.present.squares", -1),
        ("v3/model_factor", "factor.quantum", 1e-300),
        ("v3/model_factor", "factor.reversal", 9),
        ("v3/model_factor", "factor_history", 0),
        ("v3/model_factor", "clock_weekly", 0),
        ("v3/model_factor", "start_support", 0),
        ("v4/model_intraday", "factor.rule.fastest_weight", 0.9),
        ("v4/model_intraday", "factor.gains.mean_size", 0),
        ("v4/model_intraday", "factor.present.faster", -1),
        ("v4/model_daily", "factor", None),
        ("v1/result_curves", "record.n_steps", -1),
        ("v1/result_summary", "0_low", 1e300),
    ],
)
def test_wrong_types_and_ranges_are_refused(file, place, value, tmp_path):
    members = dict(np.load(V1.parent / f"{file}.npz"))
    header = node = json.loads(str(members.pop("header")))
    *parents, key = place.split(".")
    for parent in parents:
        node = node[parent]
    if place in members:
        members[place][0] = value
    else:
        assert key in node
        node[key] = value
    np.savez(tmp_path / "bad.npz", header=np.array(json.dumps(header)), **members)
    with pytest.raises(wm.InputError, match="damaged"):
        wm.load(tmp_path / "bad.npz")


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_damaged_file_is_refused_or_unharmed(tmp_path, where, flip):
    data = bytearray((V1 / "model_drawn.npz").read_bytes())
    position = int(where * len(data))
    data[position] ^= flip
    (tmp_path / "model.npz").write_bytes(data if flip else data[:position])
    try:
        loaded = wm.load(tmp_path / "model.npz")
    except wm.InputError:
        return
    assert_array_equal(*(wm.simulate(m, 4, 50, seed=1).returns for m in (loaded, wm.load(V1 / "model_drawn.npz"))))


def test_the_unpacked_size_is_limited(monkeypatch):
    monkeypatch.setattr(limits, "MAX_MODEL_BYTES", 1000)
    with pytest.raises(wm.InputError, match="unpacks to"):
        wm.load(V1 / "model_paper.npz")


def test_a_failed_write_leaves_the_earlier_file(model, tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "old.npy").write_text("earlier")
    monkeypatch.setattr(os, "fsync", no_space)
    for write in (model.save, lambda path: wm.write_paths(model, path, 2, 2)):
        with pytest.raises(wm.InputError, match="No space left"):
            write(tmp_path / "old.npy")
    with pytest.raises(wm.InputError, match="do not fit"):
        wm.write_paths(model, tmp_path / "old.npy", 10**9, 10**6)
    assert os.listdir(tmp_path) == ["old.npy"] and (tmp_path / "old.npy").read_text() == "earlier"


@pytest.mark.parametrize("values", ["returns", "states", "prices"])
@pytest.mark.parametrize("piece", [7, 100, 10**6])
def test_streamed_files_equal_paths_in_memory(models, values, piece, tmp_path, monkeypatch):
    monkeypatch.setattr(path_files, "PIECE_VALUES", piece)
    paths = wm.simulate(models["drawn"], 11, 30, seed=1, first_path=5)
    expected = paths.prices(100.0) if values == "prices" else getattr(paths, values)
    for name in ("paths.npy", "paths.parquet"):
        wm.write_paths(models["drawn"], tmp_path / name, 11, 30, values=values, seed=1, first_path=5)
    assert_array_equal(np.load(tmp_path / "paths.npy"), expected, strict=True)
    table = pd.read_parquet(tmp_path / "paths.parquet").pivot(index="path", columns="step", values=values[:-1])
    assert_array_equal(table, expected)
    assert (
        table.index[0] == 5
        and json.loads(pq.read_schema(tmp_path / "paths.parquet").metadata[b"gpu_wismc"])["seed"] == 1
    )


@pytest.mark.parametrize(
    ("file", "digest"),
    [("v3/model_factor", "71bd4db6c328"), ("v4/model_intraday", "ddb1d13c5603"), ("v4/model_daily", "ffc975df48c6")],
)
def test_a_stored_factor_gives_the_same_paths_before_and_after_an_update(file, digest, backend):
    model = wm.load(V1.parent / f"{file}.npz")
    starts = {"stationary": model, "last": model.update(0.001 * np.sin(np.arange(100)))}
    paths = (wm.simulate(each, 9, 700, seed=1, start=start, backend=backend) for start, each in starts.items())
    assert hashlib.sha256(b"".join(each.returns.tobytes() for each in paths)).hexdigest()[:12] == digest
