"""Following the printed cures must end with one working CuPy, from any mess."""

import itertools
import re
import shlex
import subprocess
import sys
import types

import pytest

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends.cuda import install
from tests.conftest import ROOT, as_cupy
from tests.cuda import emulator

MACHINES = {"CUDA 13": (13000, 8.6, {12, 13}), "old driver": (12040, 8.6, {12}), "V100": (13000, 7.0, {12})}
WHEELS = [(), (12,), (13,), (12, 13), (13, 12)]


class Environment:
    """What pip would do. CuPy's wheels share their files: the last one installed owns them, and any takes them away."""

    def __init__(self, runnable):
        self.runnable, self.distributions, self.files = runnable, set(), None

    def pip(self, verb, *names):
        for name in (requirement.removesuffix(">=14.1") for requirement in names):
            if verb == "uninstall" and name in self.distributions:
                self.distributions.remove(name)
                self.files = None
            elif verb == "install" and name not in self.distributions:
                self.distributions |= set(install.COMPILERS[13].distributions) if "toolkit" in name else {name}
                self.files = int(name[-3:-1]) if name.startswith("cupy") else self.files

    def module(self):
        if self.files is None:
            return types.ModuleType("cupy") if any("cupy" in name for name in self.distributions) else None
        cupy = emulator.emulated_cupy()
        if self.files not in self.runnable:
            error = emulator.CUDARuntimeError(35) if install.driver_api() < 13000 else RuntimeError("gpu-architecture")
        elif not self.distributions >= set(install.COMPILERS[self.files].distributions):
            error = RuntimeError("Failure finding libnvrtc.so")
        else:
            return "working"

        def fail():
            raise error

        cupy.cuda.runtime.getDeviceCount = fail
        return cupy


@pytest.mark.parametrize("machine", MACHINES)
def test_one_cure_mends_any_install(machine, monkeypatch):
    driver, capability, runnable = MACHINES[machine]
    monkeypatch.setattr(install, "driver_api", lambda: driver)
    monkeypatch.setattr(install, "cards", lambda: (install.Card("1", capability),))
    assert install.newest_major() == max(runnable)
    for wheels, removes_first in itertools.product(WHEELS, (False, True)):
        here = Environment(runnable)
        monkeypatch.setattr(
            install, "installed", lambda names, here=here: [n for n in names if n in here.distributions]
        )
        here.pip("install", *(f"cupy-cuda{major}x" for major in wheels))
        here.pip("uninstall", *(f"cupy-cuda{major}x" for major in wheels[:removes_first]))
        with as_cupy(here.module()), pytest.raises(wm.BackendError) as refusal:
            backends.open_backend("cuda")
        for command in re.findall(r"`pip (.*?)`", str(refusal.value)):
            assert not set(command) & set("'&;")  # cmd.exe and PowerShell
            here.pip(*shlex.split(command))
        assert here.module() == "working", (wheels, removes_first, refusal.value)
        assert sum("cupy" in name for name in here.distributions) == 1


@pytest.mark.parametrize(
    ("wheel", "cure"),
    [
        ("cupy-cuda12x", 'pip install --upgrade "cupy-cuda12x>=14.1"'),
        ("cupy-cuda11x", 'uninstall -y cupy-cuda11x` and then `pip install "cupy-cuda13x>=14.1"'),
        ("cupy", "to 14.1 or later with the tool that installed it"),
    ],
)
def test_a_cupy_that_is_too_old_is_told_how_to_upgrade(wheel, cure, monkeypatch):
    monkeypatch.setattr(install, "installed", lambda names: [name for name in names if name == wheel])
    monkeypatch.setattr(install, "newest_major", lambda: 13)
    with as_cupy(emulator.emulated_cupy(version="13.1.0")), pytest.raises(wm.BackendError) as refusal:
        backends.open_backend("cuda")
    assert "CuPy 13.1.0 is older than 13.2" in str(refusal.value) and cure in str(refusal.value)


def test_the_extras_ask_for_the_advised_cupy():
    asked = re.findall(r'"cupy-cuda\d+x>=([\d.]+)"', (ROOT / "pyproject.toml").read_text())
    assert asked == [install.dotted(install.ADVISED_CUPY)] * 2


def test_no_command_that_we_print_has_single_quotes():
    files = [*(ROOT / "gpu_wismc").rglob("*.py"), *(ROOT / "docs").glob("*.md"), ROOT / "README.md"]
    assert [path.name for path in files if re.search(r"pip install [^\n\"`]*'[\w.]", path.read_text())] == []


def test_asking_for_the_gpus_tests_without_one_fails():
    if install.driver_api():
        pytest.skip("this machine has a driver")
    done = subprocess.run([sys.executable, "-m", "pytest", "-m", "gpu"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and "The cuda back end cannot run" in done.stdout + done.stderr
