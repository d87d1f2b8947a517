"""The check that a GPU must pass before it is used, and the doctor's."""

import gc
import json
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc import backends, version
from gpu_wismc.backends import check as check_module
from gpu_wismc.engine.checks import first_check, suite
from gpu_wismc.stats.base import Reduction
from gpu_wismc.stats.extremes import Extremes
from gpu_wismc.stats.fpt import Passages
from tests.conftest import ROOT, emulated, require_gpu
from tests.cuda import machine
from tests.test_cli import wismc

STATS = {"acf": wm.ACF(5), "fpt": wm.FPT(1.002, [3, 9]), "extremes": Extremes(np.array([20]))}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("WISMC_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def small_shapes(monkeypatch, request):
    """The emulation takes a second for a million steps."""
    if "full_size" not in request.node.name:
        monkeypatch.setattr(check_module, "SHAPES", ((300, 64), (3, 3200)))


def is_checked(model, change=lambda cupy: None):
    """As in a new process. The job alone starts its paths once."""
    with emulated(trusted=False) as cupy:
        change(cupy)
        assert wm.simulate(model, 300, 8, threads=2).backend == "cuda"
    return sum(launch.kernel == "begin_paths" for launch in cupy._state.launches) > 1


def variants(launches):
    return {(launch.kernel, launch.options) for launch in launches}


def test_a_job_checks_only_what_it_needs_and_remembers_each_pass(model, cache):
    assert is_checked(model) and len(list(cache.iterdir())) == 1
    with emulated(trusted=False) as cupy:
        wm.ensemble(model, 9, 20, {"acf": wm.ACF(5)})
    assert len(list(cache.iterdir())) == 2 and len(variants(cupy._state.launches)) == 6
    assert sum(launch.kernel == "begin_paths" for launch in cupy._state.launches) == 1


def test_a_fault_that_needs_many_full_blocks_is_caught_at_full_size(model, monkeypatch):
    """In one block of the grid, a late warp stages the wrong tables."""
    wrong = "staged[at] = packed[at] ^ (blockIdx.x == 60 && threadIdx.x == 255 ? 1u << 17 : 0);"
    with emulated(trusted=False, n_sms=40, edit=lambda code: code.replace("staged[at] = packed[at];", wrong)):
        gpu, check = backends.open_backend("cuda"), suite.PathsCheck(False, False, True, True)
        assert not first_check.run_check(gpu, check)
        monkeypatch.setattr(check_module, "SHAPES", ((23, 400),))
        assert check.passes(gpu)


def test_a_pass_holds_for_one_device_driver_and_release(model, cache, monkeypatch):
    assert is_checked(model) and not is_checked(model)
    (certificate,) = cache.iterdir()
    assert json.loads(certificate.read_text())["version"] == 2
    certificate.write_text("{")
    assert is_checked(model)
    other_card = {"name": b"host emulation", "uuid": b"other"}
    assert is_checked(model, lambda cupy: setattr(cupy.cuda.runtime, "getDeviceProperties", lambda _: other_card))
    assert is_checked(model, lambda cupy: setattr(cupy.cuda.runtime, "driverGetVersion", lambda: 1))
    monkeypatch.setattr(version, "__version__", "9")
    assert is_checked(model)
    monkeypatch.setenv("WISMC_CACHE_DIR", str(certificate))  # where nothing can be written
    assert is_checked(model) and is_checked(model)


FAULTS = {
    "paths": ("index += model.gain * (", "index += 0.999f * model.gain * ("),
    "ACF": ("bits_back + lag);", "bits_back + lag + (lag == 7));"),
    "FPT": ("const bool is_sure = found >= target[n] + 2 * CHUNK;", "const bool is_sure = true;"),
    "extremes": ("low = min(low, level);", "low = min(low, level + 1024);"),
    "summaries": ("near[1] += low, near[2] += middle", "near[2] += middle"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_auto_falls_back_loudly_on_a_mismatch(model, cache, fault):
    with emulated(trusted=False, edit=lambda code: code.replace(*FAULTS[fault]) if is_in(code, fault) else code):
        with pytest.warns(wm.WismcWarning, match=f"does not give the CPU's results \\({fault}"):
            found = wm.ensemble(model, 300, 20, STATS, seed=1, threads=2, keep="summary")
        for naming_it in ({"backend": "cuda"}, {"device": 0}, {"on_device": True}):
            with pytest.raises(wm.BackendError, match="doctor --full"):
                wm.simulate(model, 3, 3, **naming_it)
    assert found.backend == "numba" and fault in found.backend_note and not list(cache.glob("*"))
    assert_array_equal(
        found["fpt"].mean, wm.ensemble(model, 300, 20, STATS, seed=1, backend="numpy", keep="summary")["fpt"].mean
    )


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_a_backtest_is_not_run_on_a_gpu_that_mixes_up_its_origins(models, returns):
    lookup = "lower_bound(bounds + 1, 0, n_pools - 1, (i32)lane + 1)"
    job = {"levels": [0.9], "n_paths": 200, "model": models["drawn"], "rivals": False, "seed": 1}
    expected = wm.backtest(returns[:150], 30, **job, backend="numba").windows

    def first_origin_for_all(code):
        return code.replace(lookup, "0") if "KERNEL begin_paths" in code else code

    with emulated(edit=first_origin_for_all):
        assert not wm.backtest(returns[:150], 30, **job, backend="cuda").windows.equals(expected)
    with emulated(trusted=False, edit=first_origin_for_all), pytest.raises(wm.BackendError, match="CPU's results"):
        wm.backtest(returns[:150], 30, **job, backend="cuda")


def is_in(code, fault):
    """Whether the fault lies in the kernel that this source is for. Its neighbours then need no new build."""
    return FAULTS[fault][0] in re.search(r"^KERNEL.*?^}", code, re.MULTILINE | re.DOTALL)[0]


def test_a_check_that_runs_out_of_memory_is_tried_again(model):
    with emulated(trusted=False) as cupy:
        cupy._state.limit = 1000
        assert wm.simulate(model, 300, 8, threads=2).backend == "numba"
        cupy._state.limit = 1 << 28
        assert wm.simulate(model, 300, 8, threads=2).backend == "cuda"


@pytest.mark.thorough
def test_the_doctor_checks_every_variant_once_and_for_all(model, monkeypatch):
    machine.shrink(monkeypatch.setattr)
    with emulated(trusted=False, preferred=False, n_sms=40, memory=15 << 30, n_devices=2) as cupy:
        output = wismc("doctor", "--device", 1).stdout
        assert {launch.device for launch in cupy._state.launches} == {1}
    assert re.search(r"\b(\d+) of \1 kernel variants ran", output) and output.endswith("auto chooses cuda\n")
    with emulated(trusted=False, n_devices=2) as cupy, cupy.cuda.Device(1):
        wm.simulate(model, 300, 8)
    assert sum(launch.kernel == "begin_paths" for launch in cupy._state.launches) == 1


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_the_doctor_withdraws_a_pass(model, cache, monkeypatch):
    machine.shrink(monkeypatch.setattr)
    checks = [suite.PathsCheck(False, False, True, True), Passages.every_check()[0]]
    monkeypatch.setattr(suite, "every_check", lambda: checks)
    assert is_checked(model)
    with emulated(trusted=False, edit=lambda code: code.replace(*FAULTS["FPT"]) if is_in(code, "FPT") else code):
        output = wismc("doctor", status=1).stdout
    assert "FPT, 5 states: FAILED" in output and "auto chooses" not in output and not list(cache.iterdir())


def test_the_doctor_does_not_speak_of_another_gpu_than_was_named(monkeypatch):
    machine.shrink(monkeypatch.setattr)
    with emulated() as cupy:
        output = wismc("doctor", "--device", 3).stdout
    assert "no GPU number 3" in output and "auto chooses" not in output and not cupy._state.launches


def test_the_first_check_leaves_nothing_on_the_gpu(models):
    with emulated(trusted=False) as cupy:
        wm.simulate(models["clock"], 4, 4, resample=2)
        gc.collect()
        assert cupy._state.used == 0


def test_the_notebook_runs_the_full_doctor_and_adds_no_cupy():
    cells = json.loads((ROOT / "docs" / "colab.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert "doctor --full" in code and not re.search("cupy|cuda1", code)


@pytest.mark.gpu
def test_a_real_gpu_passes_its_first_check_at_full_size():
    require_gpu()
    assert [check for check in suite.every_check() if not check.passes(backends.open_backend("cuda"))] == []


def test_a_reduction_cannot_be_made_without_its_check_and_cost():
    class Unchecked(Reduction):
        open = None
        every_check = classmethod(lambda cls: [])

    with pytest.raises(TypeError, match=r"checks.*cost"):
        Unchecked()
