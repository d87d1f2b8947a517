"""What crosses between the host and the emulated device, when, and how launches fill it."""

import math
import types
from typing import NamedTuple

import numpy as np
import pytest

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends.cuda import lags, passages, sources, tables
from gpu_wismc.backends.cuda.launcher import BLOCK_THREADS, LAUNCH_WORK, Launcher
from gpu_wismc.engine.job import Job
from gpu_wismc.engine.plan import Plan
from gpu_wismc.engine.sinks import CurveSink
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


def lanes_of(launch):
    return launch.scalars[[each.name for each in sources.parameters("advance_paths", False)].index("n_lanes")]


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
@pytest.mark.parametrize("emission", ["state", "empirical"])
@pytest.mark.parametrize("memories", [[None], [2, 9]], ids=str)
def test_a_round_of_candidates_shares_its_launches(returns, emission, memories):
    job = {"lams": [0.8, 0.9, 0.97], "memories": memories, "n_paths": 6, "emission": emission}
    with emulated() as cupy:
        found = wm.calibrate(returns[:1500], **job, backend="cuda")
    assert found.equals(wm.calibrate(returns[:1500], **job, backend="numba"))
    assert list(map(lanes_of, launches_of(cupy, "advance_paths"))) == [6 * len(found)] * 2  # the burn-in, and the rest


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_a_search_over_sizes_chooses_as_the_cpu_does(returns, monkeypatch):
    monkeypatch.setattr("gpu_wismc.fitting.calibration.MAX_PATHS", 8)
    monkeypatch.setattr("gpu_wismc.fitting.search.MIN_JUMPS_PER_CELL", 5)
    with emulated(), chunking("cuda", max_paths=100):
        found = wm.fit(returns[:900], "auto", emission="empirical", backend="cuda").calibration
    assert found["n_states"].nunique() > 1
    assert found.equals(wm.fit(returns[:900], "auto", emission="empirical", backend="numba").calibration)


@pytest.mark.parametrize(
    ("n_paths", "n_steps", "n_lanes"), [(1000, 33_000, 16_000), (10_000, 4200, 20_000), (1000, 6200, 3000)]
)
def test_long_paths_are_cut_into_as_many_segments_as_fill_the_card(model, n_paths, n_steps, n_lanes):
    with emulated(n_sms=40, memory=15 << 30) as cupy:
        found = wm.simulate(model, n_paths, n_steps, seed=1, backend="cuda").states
    np.testing.assert_array_equal(found, wm.simulate(model, n_paths, n_steps, seed=1, backend="numba").states)
    assert sorted(set(map(lanes_of, launches_of(cupy, "advance_paths")))) == [n_paths, n_lanes]


@pytest.mark.parametrize(("n_sms", "gigabytes", "width"), [(40, 15, 40_960), (108, 40, 100_000), (132, 80, 100_000)])
def test_a_block_fills_a_large_card_but_not_the_host(model, n_sms, gigabytes, width):
    job = Job.checked(model, 500_000, 1, "stationary", 0)
    with emulated(n_sms=n_sms, memory=gigabytes << 30):
        curves, whole = (
            Plan(job.measuring(stats), backends.open_backend("cuda"), 100_000, 1, CurveSink)
            for stats in ({"acf": wm.ACF(), "fpt": wm.FPT()}, {"own": wm.Custom(len)})
        )
    assert curves.width == width and whole.width * job.n_steps <= 1 << 31


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_a_backtest_brings_down_six_numbers_a_window(models, returns, fetched):
    with emulated():
        backends.open_backend("cuda")
        fetched.clear()
        wm.backtest(returns[:300], 30, n_paths=500, model=models["drawn"], rivals=False, backend="cuda")
    assert fetched == [(10, 6)]


class Shaped(NamedTuple):
    """An array of which only the shape is known."""

    shape: tuple
    dtype: type = np.int8

    def __len__(self):
        return self.shape[0]


class Counting:
    """A launcher that runs nothing."""

    block_threads, max_work, whole_warps = BLOCK_THREADS, LAUNCH_WORK, Launcher.whole_warps
    cupy = types.SimpleNamespace(empty=Shaped, asarray=np.asarray)

    def __init__(self):
        self.launches = []

    def __call__(self, kernel, threads, *_, **arguments):
        self.launches.append((kernel, math.prod(threads) if isinstance(threads, tuple) else threads, arguments))


ITERATIONS = {
    "count_pairs": lambda a: a["segment_words"] * 8 * 10,
    "sum_products": lambda a: lags.SEGMENT_STEPS * lags.PRODUCT_LAGS,
    "count_passages": lambda a: passages.CHUNK * a["longest"] + a["n_horizons"],  # with every start in doubt
    "count_far_passages": lambda a: a["n_leaves"] // BLOCK_THREADS * (3 + 2 * a["n_leaves"].bit_length()),
}
"""The most that one thread's inner loops can take."""


@pytest.mark.parametrize(
    "statistic",
    [wm.ACF(10_000), wm.ACF(10_000, "returns"), wm.FPT(1.1, range(1, 2001)), wm.FPT(1.1, [3072]), wm.FPT(1.1, [10**6])],
    ids=repr,
)
def test_at_the_limits_a_launch_stays_within_a_watchdogs_budget(returns, statistic):
    """10**11 simple iterations are under a second on the smallest supported card, and 10**6 in one thread likewise."""
    job = Job.checked(wm.fit(returns, 0.95, 9), 2_000_000, 1, "last", 0).measuring({"own": statistic})
    with emulated(n_sms=40, memory=80 << 30):
        plan = Plan(job, backends.open_backend("cuda"), 100_000, 1, CurveSink)
    own, launch = job.reductions["own"], Counting()
    tile = Shaped((own.history + plan.tile_steps(plan.width), plan.width))
    if isinstance(statistic, wm.FPT):
        passages.count_passages(launch, tile, None, 1, statistic.x, None)
    elif own.counts_pairs:
        lags.count_pairs(launch, tile, own.history, own.table, own.n_levels, Shaped((*own.shape, plan.width)))
    else:
        lags.sum_products(launch, tile, own.history, None, Shaped((*own.shape, plan.width)))
    loops = [(n, ITERATIONS[kernel](arguments)) for kernel, n, arguments in launch.launches if kernel in ITERATIONS]
    assert max(n * each for n, each in loops) < 1e11 and max(each for _, each in loops) < 1e6
