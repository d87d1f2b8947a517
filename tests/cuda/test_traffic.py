"""What crosses between the host and the emulated device, when, and how launches fill it."""

import numpy as np
import pytest

import gpu_wismc as wm
from gpu_wismc.backends.cuda import tables
from tests.conftest import chunking, emulated
from tests.cuda import emulator

STATS = {"acf": wm.ACF(10), "fpt": wm.FPT(1.005, [5, 50])}


@pytest.fixture
def fetched(monkeypatch):
    """The shape of each array that comes to the host."""
    shapes, get = [], emulator.ndarray.get
    monkeypatch.setattr(emulator.ndarray, "get", lambda self, **k: shapes.append(self.shape) or get(self, **k))
    return shapes


def launches_of(cupy, kernel):
    return [launch for launch in cupy._state.launches if launch.kernel == kernel]


def test_tables_go_up_once_and_only_finished_curves_come_down(model, fetched, monkeypatch):
    packed, pack = [], tables.pack_tables
    monkeypatch.setattr(tables, "pack_tables", lambda *args: packed.append(1) or pack(*args))
    with emulated(), chunking("cuda", min_paths=16, max_paths=16, tile_steps=256):
        fetched.clear()
        wm.ensemble(model, 48, 3000, STATS, seed=1, backend="cuda")
    assert len(packed) == 1 and fetched == [(16, 10), (16, 2)] * 3


def test_with_a_summary_nothing_of_a_path_comes_down(model, fetched):
    stats = STATS | {"own": wm.Custom(lambda paths: paths.returns.max(axis=1), on_device=True)}
    with emulated(), chunking("cuda", min_paths=56, max_paths=56):
        wm.ensemble(model, 4 * 56, 60, stats, seed=1, backend="cuda", keep="summary")
    assert not [shape for shape in fetched if 56 in shape or 4 * 56 in shape]
    assert fetched.count((2, 1, 10)) == 4 and fetched.count((10, 4096)) == 1  # bounds by block, and one histogram


def test_a_forecast_brings_down_two_numbers_a_path(model, fetched):
    with emulated():
        wm.forecast(model, 50, 2500, seed=1, backend="cuda")
    assert [shape for shape in fetched if np.prod(shape) > 500] == [(2500,), (2500,)]


def test_a_forecast_that_would_crowd_the_device_is_sorted_on_the_host(model):
    with emulated(), chunking("cuda", block_bytes=200_000):
        found = wm.forecast(model, 50, 2500, seed=1, backend="cuda")
    assert found.summary() == wm.forecast(model, 50, 2500, seed=1, backend="numpy").summary()


def test_a_blocks_curves_are_awaited_once_the_next_is_queued(model, monkeypatch):
    with emulated() as cupy, chunking("cuda", min_paths=16, max_paths=16):
        begun, wait = [], emulator.Stream.synchronize

        def note(stream):
            begun.append(len(launches_of(cupy, "finish_acf")))
            wait(stream)

        monkeypatch.setattr(emulator.Stream, "synchronize", note)
        wm.ensemble(model, 64, 60, {"acf": wm.ACF(10)}, seed=1, backend="cuda")
    assert begun == [2, 3, 4, 4]


def test_ctrl_c_keeps_the_block_that_was_on_its_way(model, tmp_path):
    def interrupts(paths):
        if paths.first_path == 32:
            raise KeyboardInterrupt
        return paths.returns[:, 0]

    with emulated(), chunking("cuda", min_paths=16, max_paths=16), pytest.raises(KeyboardInterrupt):
        wm.ensemble(model, 64, 60, {"own": interrupts}, seed=1, backend="cuda", checkpoint=tmp_path)
    assert wm.ensemble(model, 32, 60, {"own": interrupts}, checkpoint=tmp_path).n_resumed == 32


@pytest.mark.parametrize("n_sms", [40, 108])
@pytest.mark.parametrize("resample", [False, True])
def test_a_thousand_paths_reach_thirty_multiprocessors_in_one_launch(model, n_sms, resample):
    with emulated(n_sms=n_sms) as cupy:
        wm.ensemble(model, 1000, 60, STATS, seed=1, backend="cuda", start="last", resample=resample)
    (advance,) = launches_of(cupy, "advance_paths")
    assert 30 <= advance.n_blocks <= n_sms
    assert min(launch.n_blocks for launch in cupy._state.launches if launch.kernel != "philox_only") >= 30


def test_resampled_kernels_share_launches_up_to_a_limit(model):
    with emulated() as cupy, chunking("cuda", max_kernels=3):
        found = wm.simulate(model, 30, 40, seed=1, first_path=3, backend="cuda", start="last", resample=5)
    assert len(launches_of(cupy, "advance_paths")) == 3
    expected = wm.simulate(model, 30, 40, seed=1, first_path=3, backend="numpy", start="last", resample=5)
    np.testing.assert_array_equal(found.states, expected.states)
