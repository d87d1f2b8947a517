"""The shipped kernels, launcher and driver on the host emulation. test_contract.py runs there too."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends.cuda import sources
from gpu_wismc.backends.cuda.launcher import Launcher
from gpu_wismc.support.synthetic import synthetic_returns
from tests.conftest import chunking, emulated, require_gpu
from tests.cuda.emulator import KernelFault
from tests.test_contract import assert_same, check_summaries, hard_values, outcome, reference

SMALL_BLOCKS = {"block_threads": 8}


def check(model, n_paths=11, n_steps=230):
    with chunking("cuda", tile_steps=172):
        found = outcome(model, n_paths, n_steps, backend="cuda", seed=1)
    assert_same(found, reference(model, n_paths, n_steps, seed=1))


def check_long_horizon(model):
    stats = {"fpt": wm.FPT(1.01, [3, 3100])}
    assert_array_equal(
        *(wm.ensemble(model, 2, 9300, stats, seed=1, backend=b)["fpt"].curves for b in ("cuda", "numpy"))
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_clean_under_sanitizers(models, joint, sanitizer):
    with emulated(mode=sanitizer, **SMALL_BLOCKS) as cupy:
        for name in ("paper", "clock, finite memory", "large"):
            check(models[name])
        check_long_horizon(models["paper"])
        check_long_horizon(models["drawn"])
        check_on_device(models["paper"])
        fair = (
            wm.simulate(joint, 5, 45, seed=1, start="last", drift="martingale", backend=b) for b in ("numba", "cuda")
        )
        with chunking("cuda", tile_steps=20):
            assert_array_equal(*(paths.returns for paths in fair))
        check_summaries("cuda", hard_values(40, 3), [9, 30])
        wm.backtest(
            synthetic_returns(100), 30, levels=[0.9], model=models["drawn"], n_paths=100, backend="cuda", rivals=False
        )
    launched = {(launch.kernel, flag) for launch in cupy._state.launches for flag in launch.options}
    for kernel, (_, flags) in sources.KERNELS.items():
        assert {
            (kernel, "--fmad=false"),
            *((kernel, f"-D{flag}={on}") for flag in flags if flag != "N_LEVELS" for on in (0, 1)),
        } <= launched


FAULTS = {
    "missing barrier after staging": (
        "thread",
        "staged[at] = packed[at];\n    __syncthreads();",
        "staged[at] = packed[at];",
        "data race|SEGV",
    ),
    "missing barrier among the peaks": (
        "thread",
        ".over(d - 1));\n        __syncthreads();",
        ".over(d - 1));",
        "data race",
    ),
    "plain add for an atomic": (
        "thread",
        "(counts_here & is_sure) atomicAdd(passages + ranks[steps], 1u)",
        "(counts_here & is_sure) passages[ranks[steps]] += 1",
        "data race",
    ),
    "missing bounds guard": ("address", "if (row >= (u32)n_words) return;", "", "heap-buffer-overflow"),
    "signed overflow": ("address", "(u64)now * ring[", "(i32)now * (i32)ring[", "signed integer overflow"),
    "narrowed scalar": ("fibres", "i32 guide_bits", "i64 guide_bits", "wrong width"),
}


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
def test_planted_faults_are_caught(model, models, fault):
    mode, right, wrong, message = FAULTS[fault]
    with (
        emulated(mode=mode, edit=lambda code: code.replace(right, wrong), **SMALL_BLOCKS),
        pytest.raises(KernelFault, match=message),
    ):
        check(models["drawn, finite memory"] if fault == "signed overflow" else model)


def test_a_missing_barrier_also_breaks_the_contract(model):
    _, right, wrong, _ = FAULTS["missing barrier among the peaks"]
    with emulated(edit=lambda code: code.replace(right, wrong)), pytest.raises(AssertionError, match="gain"):
        check(model)


def test_a_launcher_that_passes_python_scalars_is_caught(model, monkeypatch):
    with emulated():
        backends.open_backend("cuda")
        checked = Launcher._checked
        monkeypatch.setattr(
            Launcher, "_checked", lambda self, k, p, value: checked(self, k, p, value) if p.is_array else value
        )
        with pytest.raises(KernelFault, match="wrong width"):
            check(model)


def test_the_launcher_refuses_wrong_arguments():
    with emulated(n_devices=2) as cupy:
        launch, good = (backends.open_backend("cuda").launch, {"seed": 1, "first_path": 0, "n_paths": 4, "n_blocks": 1})
        with cupy.cuda.Device(1):
            elsewhere = cupy.empty((4,), np.uint32)
        right = cupy.empty((8,), np.uint32)
        for out in (np.empty(4, np.uint32), cupy.empty((4,), np.int32), right[::2], elsewhere):
            with pytest.raises(TypeError, match="out must be"):
                launch("philox_only", 4, **good, out=out)
        for wrong in ({"n_paths": 2**31}, {"seed": -1}, {"n_blocks": 1.0}, {"extra": 1}):
            with pytest.raises(TypeError, match=next(iter(wrong))):
                launch("philox_only", 4, **good | wrong, out=right)
        with pytest.raises(ValueError, match="0 blocks"):
            launch("philox_only", 0, **good, out=right)


def test_launches_are_bounded_and_cutting_them_changes_nothing(models, monkeypatch):
    limits = {
        "launcher.LAUNCH_STEPS": 64,
        "launcher.LAUNCH_WORK": 1 << 16,
        "lags.SEGMENT_WORDS": 2,
        "passages.TREE_BYTES": 1,
    }
    for name, value in limits.items():
        monkeypatch.setattr(f"gpu_wismc.backends.cuda.{name}", value)
    with emulated() as cupy:
        for name in ("paper", "drawn"):
            assert_same(*(outcome(models[name], 30, 800, backend=b, seed=1) for b in ("cuda", "numpy")))
        check_long_horizon(models["paper"])
    position = [parameter.name for parameter in sources.parameters("advance_paths", False)].index("n_steps")
    assert max(launch.scalars[position] for launch in cupy._state.launches if launch.kernel == "advance_paths") == 64


def test_blocks_shrink_when_memory_runs_out(model):
    with emulated() as cupy:
        backends.open_backend("cuda")
        cupy._state.limit = 400_000  # far less than the device reports, as if another process took it
        assert_same(*(outcome(model, 300, 600, backend=b, seed=1) for b in ("cuda", "numpy")))
        assert cupy._state.refusals > 0
        cupy._state.refusals, job = 0, (model, 900, 300, {"acf": wm.ACF(4), "fpt": wm.FPT(1.002, [9])})
        found, expected = (wm.ensemble(*job, seed=1, backend=b, keep="summary") for b in ("cuda", "numpy"))
        assert cupy._state.refusals > 0 and all(found[name].band().equals(expected[name].band()) for name in found)
        with pytest.raises(wm.BackendError, match="more memory than is free"):
            wm.simulate(model, 1000, 1000, on_device=True)
        cupy._state.limit = 20_000
        with pytest.raises(wm.BackendError, match="out of memory"):
            wm.simulate(model, 10, 10, backend="cuda")


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
@pytest.mark.parametrize("version", ["13.2.0", "14.0.1", "14.1.0"])
def test_a_sort_that_runs_out_of_memory_changes_no_figure(models, returns, version):
    def figures(backend):
        test = wm.backtest(returns[:150], 30, n_paths=500, model=models["drawn"], rivals=False, seed=1, backend=backend)
        return wm.forecast(models["drawn"], 9, 2500, seed=1, backend=backend).summary(), test.windows.to_csv()

    with emulated(version=version) as cupy:
        cupy._state.refuses_sorts = True
        assert figures("cuda") == figures("numba")
        backends.open_backend("cuda").sorts_safely = True
        assert (figures("cuda") == figures("numba")) == (version == "14.1.0")


def test_the_tables_of_idle_models_make_room(model, tmp_path):
    model.save(tmp_path / "model.npz")
    with emulated() as cupy:
        cupy._state.limit = 200_000
        for alike in [wm.load(tmp_path / "model.npz") for _ in range(20)]:
            wm.simulate(alike, 300, 20, backend="cuda")
        assert cupy._state.refusals


def test_paths_on_a_full_device_say_so_and_still_reach_the_host(model):
    with emulated() as cupy:
        paths = wm.simulate(model, 100, 100, seed=1, on_device=True)
        cupy._state.limit = 0
        with pytest.raises(wm.BackendError, match="to_frame"):
            paths.prices()
        assert paths.to_frame().equals(wm.simulate(model, 100, 100, seed=1, backend="numpy").to_frame())
        with pytest.raises(wm.InputError, match=r"on a GPU.*\.get\(\)"):
            wm.ACF(1)(paths.states[0])


def check_on_device(model):
    there, here = (wm.simulate(model, 9, 70, seed=1, **where) for where in ({"on_device": True}, {"backend": "numpy"}))
    assert not isinstance(there.states, np.ndarray)
    assert_array_equal(there.states.get(), here.states)
    assert_array_equal(there.returns.get(), here.returns)
    assert_array_equal(there.prices(5.0).get(), here.prices(5.0))
    last_price = wm.Custom(lambda paths: paths.prices(5.0)[:, -1], on_device=True)
    for n_paths in (1, 9):
        found = wm.ensemble(model, n_paths, 70, {"last": last_price}, seed=1, backend="cuda")["last"]
        assert_array_equal(found.curves[:, 0], here.prices(5.0)[:n_paths, -1])
    return there


def test_paths_can_stay_on_the_emulated_device(models):
    with emulated():
        there = check_on_device(models["drawn"])
        in_a_tree = (there.returns + 1).cumprod(axis=1).get()
        assert not np.array_equal(in_a_tree, there.prices().get()[:, 1:])


@pytest.mark.gpu
def test_paths_can_stay_on_the_device_for_dlpack(models):
    require_gpu()
    import cupy

    paths = check_on_device(models["drawn"])
    assert cupy.from_dlpack(paths.states).data.ptr == paths.states.data.ptr


@pytest.mark.gpu
def test_offsets_past_two_to_the_31(model):
    require_gpu()
    import cupy

    if cupy.cuda.Device().mem_info[0] < 4e9:
        pytest.skip("needs 4 GB of free device memory")
    states = wm.simulate(model, 4400, 500_000, seed=1, on_device=True).states
    assert_array_equal(
        states[-2:].get(), wm.simulate(model, 2, 500_000, seed=1, first_path=4398, backend="numba").states
    )
