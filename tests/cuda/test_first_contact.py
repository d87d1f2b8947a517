"""The check that a GPU must pass before it is used, and the doctor's."""

import json
import re

import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc import backends, version
from gpu_wismc.doctor import examination, speed
from gpu_wismc.engine import first_check, selftest
from gpu_wismc.engine.selftest import Case
from tests.conftest import ROOT, emulated, require_gpu
from tests.test_cli import wismc

STATS = {"acf": wm.ACF(5), "fpt": wm.FPT(1.002, [3, 9])}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("WISMC_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def one_case(monkeypatch):
    cases = selftest.every_variant()[:1]
    monkeypatch.setattr(selftest, "every_variant", lambda: cases)


def is_checked(model, change=lambda cupy: None):
    """As in a new process."""
    with emulated(trusted=False) as cupy:
        change(cupy)
        assert wm.simulate(model, 300, 8, threads=2).backend == "cuda"
    return any(launch.kernel == "bin_curves" for launch in cupy._state.launches)


def test_a_pass_holds_for_one_device_driver_and_release(model, cache, one_case, monkeypatch):
    assert is_checked(model) and not is_checked(model)
    (certificate,) = cache.iterdir()
    assert json.loads(certificate.read_text())["version"] == 1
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
    "states": ("index += gain * (", "index += 0.999f * gain * ("),
    "ACF": ("bits_back + lag);", "bits_back + lag + (lag == 7));"),
    "FPT": ("const bool is_sure = found >= target[n] + 2 * CHUNK;", "const bool is_sure = true;"),
    "extremes": ("low = min(low, level);", "low = min(low, level + 1024);"),
    "summary of ACF": ("near[1] += low, near[2] += middle", "near[2] += middle"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_auto_falls_back_loudly_on_a_mismatch(model, cache, fault):
    with emulated(trusted=False, edit=lambda code: code.replace(*FAULTS[fault]) if is_in(code, fault) else code):
        with pytest.warns(wm.WismcWarning, match=f"does not give the CPU's results \\({fault}"):
            found = wm.ensemble(model, 300, 20, STATS, seed=1, threads=2)
        for naming_it in ({"backend": "cuda"}, {"device": 0}, {"on_device": True}):
            with pytest.raises(wm.BackendError, match="doctor --full"):
                wm.simulate(model, 3, 3, **naming_it)
    assert found.backend == "numba" and fault in found.backend_note and not cache.exists()
    assert_array_equal(found["fpt"].curves, wm.ensemble(model, 300, 20, STATS, seed=1, backend="numpy")["fpt"].curves)


def is_in(code, fault):
    """Whether the fault lies in the kernel that this source is for. Its neighbours then need no new build."""
    return FAULTS[fault][0] in re.search(r"^KERNEL.*?^}", code, re.MULTILINE | re.DOTALL)[0]


def test_a_check_that_runs_out_of_memory_is_tried_again(model, one_case):
    with emulated(trusted=False) as cupy:
        cupy._state.limit = 1000
        assert wm.simulate(model, 300, 8, threads=2).backend == "numba"
        cupy._state.limit = 1 << 28
        assert wm.simulate(model, 300, 8, threads=2).backend == "cuda"


@pytest.fixture
def small_jobs(monkeypatch):
    def small(shape):
        return shape._replace(n_paths=200, n_steps=120)

    monkeypatch.setattr(speed, "QUICK", {name: small(shape) for name, shape in speed.QUICK.items()})
    monkeypatch.setattr(speed, "HEADLINES", [small(shape) for shape in speed.HEADLINES])
    monkeypatch.setattr(speed, "PHILOX", small(speed.PHILOX)._replace(n_paths=100_000))
    monkeypatch.setattr(examination, "BUSY_CASES", [Case(5, 5, None, False, False, 700, 140, None)])


@pytest.mark.thorough
def test_the_full_doctor_runs_every_variant_and_times_the_device(model, small_jobs):
    with emulated(trusted=False):
        output = wismc("doctor", "--full").stdout
    assert re.search(r"\b(\d+) of \1 kernel variants ran", output) and "passed (numba, bit for bit)" in output
    # On the emulation's clock one launch takes a millisecond, whatever the host does.
    assert re.search(r"Philox alone +12,000\n", output) and re.search(r"simulate, 200 x 120 +8 ", output)
    assert output.endswith("auto chooses cuda\n") and not is_checked(model)


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_the_doctor_withdraws_a_pass(model, cache, one_case, small_jobs):
    assert is_checked(model)
    with emulated(trusted=False, edit=lambda code: code.replace(*FAULTS["FPT"]) if is_in(code, "FPT") else code):
        output = wismc("doctor", status=1).stdout
    assert "FAILED on FPT" in output and "auto chooses numba" in output and not list(cache.iterdir())


def test_the_notebook_runs_the_full_doctor_and_adds_no_cupy():
    cells = json.loads((ROOT / "docs" / "colab.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert "doctor --full" in code and not re.search("cupy|cuda1", code)


@pytest.mark.gpu
def test_a_real_gpu_passes_its_first_check():
    require_gpu()
    assert first_check._first_fault(backends.open_backend("cuda")) == ""
