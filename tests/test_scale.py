"""Checkpoints, interruption and memory."""

import os
import random
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc.engine import saved_paths

STATS = {"acf": wm.ACF(10), "fpt": wm.FPT(1.003, [5, 50])}


def assert_identical(found, expected):
    for name, curves in expected.items():
        assert found[name].band().equals(curves.band()) and found[name].summarised == curves.summarised
        assert_array_equal(found[name].mc_error, curves.mc_error)
        if not curves.summarised:
            assert_array_equal(found[name].curves, curves.curves)


@pytest.mark.parametrize("keep", ["curves", "summary"])
def test_a_checkpoint_resumes_extends_and_shrinks(model, tmp_path, keep):
    seed = wm.ensemble(model, 100, 200, STATS, checkpoint=tmp_path, keep=keep, first_path=50).seed
    for n_paths, n_resumed in ((300, 100), (300, 300), (70, 70 if keep == "curves" else 50)):
        result = wm.ensemble(model, n_paths, 200, STATS, checkpoint=tmp_path, keep=keep, backend="numpy")
        assert (result.seed, result.n_resumed) == (seed, n_resumed)
        assert_identical(result, wm.ensemble(model, n_paths, 200, STATS, seed=seed, keep=keep))


def test_stored_curves_extend_into_a_summary(model, tmp_path):
    wm.ensemble(model, 100, 200, STATS, seed=1, checkpoint=tmp_path)
    result = wm.ensemble(model, 300, 200, STATS, checkpoint=tmp_path, keep="summary")
    assert result.n_resumed == 100
    assert_identical(result, wm.ensemble(model, 300, 200, STATS, seed=1, keep="summary"))


def test_a_checkpoint_of_another_run_is_refused(models, tmp_path):
    def power(n):
        return lambda paths: (paths.returns**n).sum(axis=1)

    same = {
        "model": models["paper"],
        "n_paths": 9,
        "n_steps": 60,
        "stats": STATS | {"own": power(2)},
        "seed": 1,
        "checkpoint": tmp_path,
    }
    wm.ensemble(**same)
    changes = [
        ("model", {"model": models["finite memory"]}),
        ("start", {"start": "last"}),
        ("seed", {"seed": 2}),
        ("length", {"n_steps": 61}),
        ("resampling", {"resample": 4}),
        ("statistics", {"stats": STATS}),
        ("statistics", {"stats": same["stats"] | {"fpt": wm.FPT(1.004, [5, 50])}}),
        ("statistics", {"stats": STATS | {"own": power(4)}}),
    ]
    for message, change in changes:
        with pytest.raises(wm.InputError, match=f"another.*{message}"):
            wm.ensemble(**same | change)
    assert wm.ensemble(**same | {"stats": STATS | {"own": power(2)}}).n_resumed == 9


def test_damaged_misnamed_and_unwritten_parts_are_simulated_again(model, tmp_path, monkeypatch):
    for n_paths in (40, 80, 120):
        wm.ensemble(model, n_paths, 200, STATS, seed=1, checkpoint=tmp_path)
    first, second, third = sorted(tmp_path.glob("paths-*"))
    first.write_bytes(first.read_bytes()[:-100])
    second.write_bytes(third.read_bytes())
    with (
        monkeypatch.context() as patch,
        pytest.warns(wm.WismcWarning),
        pytest.raises(wm.InputError, match="Cannot write"),
    ):
        patch.setattr(os, "fsync", lambda _: os.close(-1))
        wm.ensemble(model, 160, 200, STATS, checkpoint=tmp_path)
    assert len(os.listdir(tmp_path)) == 4
    with pytest.warns(wm.WismcWarning, match="again"):
        result = wm.ensemble(model, 160, 200, STATS, checkpoint=tmp_path)
    assert result.n_resumed == 40
    assert_identical(result, wm.ensemble(model, 160, 200, STATS, seed=1))


CHILD = """
import gpu_wismc as wm, time
from gpu_wismc.engine import saved_paths
saved_paths.MAX_UNSAVED_BYTES = 0  # save after every block, so that kills often fall within a write
model, stats = wm.load("model.npz"), {"acf": wm.ACF(10), "fpt": wm.FPT(1.003, [5, 50])}
wm.ensemble(model, 64, 100, stats)
print("ready", flush=True)
wm.ensemble(model, 10**5, 20_000, stats, seed=1, checkpoint="checkpoint")
"""


def started_child(model, folder):
    model.save(folder / "model.npz")
    child = subprocess.Popen([sys.executable, "-c", CHILD], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert child.stdout.readline().strip() == b"ready"
    n_files = len(list(folder.glob("checkpoint/paths-*")))
    while len(list(folder.glob("checkpoint/paths-*"))) == n_files:
        assert child.poll() is None
        time.sleep(0.01)
    return child


@pytest.mark.filterwarnings("error::gpu_wismc.WismcWarning")
def test_a_run_killed_at_random_moments_resumes_identically(model, tmp_path):
    moments = random.Random(0)
    for _ in range(2):
        child = started_child(model, tmp_path)
        time.sleep(moments.uniform(0, 0.1))
        child.kill()
        child.communicate()
    n_saved = max(int(saved_paths.PART_NAME.fullmatch(file.name)[2]) for file in tmp_path.glob("checkpoint/paths-*"))
    result = wm.ensemble(model, n_saved + 100, 20_000, STATS, checkpoint=tmp_path / "checkpoint")
    assert result.n_resumed == n_saved
    assert_identical(result, wm.ensemble(model, n_saved + 100, 20_000, STATS, seed=1))


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_the_threads(model, tmp_path):
    child = started_child(model, tmp_path)
    child.send_signal(signal.SIGINT)
    assert b"KeyboardInterrupt" in child.communicate()[1]
    assert not list(tmp_path.glob("checkpoint/paths-*-000000100000.npz")) and not list(tmp_path.glob("checkpoint/.*"))


def test_a_failing_statistic_stops_the_run_and_its_threads(model):
    def fails_late(paths):
        return paths.returns[:, 0] if paths.first_path < 100 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        wm.ensemble(model, 10**6, 30_000, {"own": fails_late}, threads=2)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("wismc")]


def test_a_users_statistic_sees_bounded_batches(model):
    sizes = wm.ensemble(model, 64, 300_000, {"size": lambda paths: np.full(len(paths), paths.states.size)})[
        "size"
    ].curves
    assert sizes.max() <= 1 << 21


def test_no_array_grows_with_the_steps(model):
    def peak(n_steps):
        tracemalloc.start()
        wm.ensemble(model, 64, n_steps, STATS, seed=1, threads=1)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100_000)  # compiles, and sizes the working memory that later runs reuse
    assert peak(1_000_000) < 1.1 * peak(100_000)


def test_an_omitted_seed_is_drawn_and_recorded(model):
    first, second = wm.simulate(model, 4, 99), wm.simulate(model, 4, 99)
    assert first.seed != second.seed
    assert_array_equal(first.states, wm.simulate(model, 4, 99, seed=first.seed).states)
