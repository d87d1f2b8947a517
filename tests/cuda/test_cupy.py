"""The back end can use only what the emulation offers; here all of that is held against the real CuPy."""

import functools
import inspect
import re
import subprocess
import sys
import types
from pathlib import Path

import pytest

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends.cuda import install, probe
from tests.conftest import as_cupy
from tests.cuda import emulator

cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
PROTOCOL = {
    "__init__",
    "__call__",
    "__enter__",
    "__exit__",
    "__len__",
    "__getitem__",
    "__setitem__",
    "__add__",
    "__cuda_array_interface__",
}


def real_parameters(function, owner=None):
    """From the signature, or from the line that Cython puts first in a docstring."""
    if function is cupy.RawKernel.__call__:  # it takes **kwargs, and documents them
        return re.findall(r"^ +(\w+) \(", function.__doc__, re.MULTILINE)
    try:
        found = inspect.signature(function).parameters.values()
        names = [p.name for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if names not in ([], ["self"]) or len(names) == len(found):
            return [name for name in names if name != "self"]
    except ValueError:
        pass
    line = re.match(r"\s*[\w.]+\((.*?)\)( ->.*)?\n", f"{(owner or function).__doc__}\n")
    assert line, f"cannot find the signature of {function}"
    return [
        name
        for part in line[1].split(",")
        if part.strip() and (name := part.split("=")[0].split(":")[0].split()[-1]) != "self"
    ]


def differences(fake, real, path):
    members = vars(fake) if not isinstance(fake, type) else {**vars(fake)}
    for name, member in members.items():
        if name.startswith("_") and name not in PROTOCOL:
            continue
        if not hasattr(real, name):
            yield f"{path}.{name} does not exist"
        elif isinstance(member, types.SimpleNamespace | type):
            yield from differences(member, getattr(real, name), f"{path}.{name}")
        elif inspect.isfunction(member) and (name in ("__init__", "__call__") or name not in PROTOCOL):
            if name == "__init__" and (fake is emulator.ndarray or issubclass(fake, Exception)):
                continue  # the back end never makes these
            taken = inspect.signature(member).parameters.values()
            ours = [f"*{p.name}" if p.kind == p.VAR_POSITIONAL else p.name for p in taken if p.name != "self"]
            theirs = real_parameters(getattr(real, name), real if name == "__init__" else None)
            if [p for p in theirs if p in ours] != ours or bool(theirs and ours) > (
                name == "__init__" or theirs[:1] == ours[:1]
            ):
                yield f"{path}.{name}{ours} is really {theirs}"


def test_every_name_and_signature_exists_in_cupy():
    fake = emulator.emulated_cupy()
    assert not [
        *differences(fake, cupy, "cupy"),
        *differences(fake.get_default_memory_pool(), cupy.get_default_memory_pool(), "pool"),
        *differences(emulator.Event, cupy.cuda.Event, "Event"),
    ]
    assert hasattr(cupy.cuda.Device, "id") and hasattr(cupy.ndarray, "device") and hasattr(cupy.ndarray, "__dlpack__")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)


def test_names_on_error_paths_exist_too():
    """No emulated run reaches some of these."""
    code = "\n".join(path.read_text() for path in Path(probe.__file__).parent.glob("*.py"))
    chains = set(re.findall(r"\bcupy\.([\w.]+\w)", code)) | {
        f"cuda.{name}" for name in re.findall(r"[ (]cuda\.([\w.]+\w)", code)
    }
    assert len(chains) > 12
    for chain in chains:
        functools.reduce(getattr, chain.split("."), cupy)


def test_the_comparison_can_fail():
    fake = types.SimpleNamespace(zeros=lambda size: 0, no_such_name=1)
    assert len(list(differences(fake, cupy, "cupy"))) == 2


def test_without_a_driver_auto_falls_back_and_cuda_explains(model, tmp_path):
    if cupy.cuda.runtime.driverGetVersion():
        pytest.skip("this machine has a driver")
    with pytest.raises(wm.BackendError, match=r"no NVIDIA driver.*install one"):
        wm.simulate(model, 300, 10, backend="cuda")
    model.save(tmp_path / "model.npz")
    code = (
        "import gpu_wismc as wm, gpu_wismc.engine.choice as choice; choice.GPU_START_SECONDS = 0;"
        "p = wm.simulate(wm.load('model.npz'), 30_000, 1000, threads=1); print(p.backend, p.backend_note)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("numba The cuda back end cannot run") and done.stderr.count("no NVIDIA driver") == 1


@pytest.mark.parametrize(
    ("status", "driver", "cure"), [(35, 12040, "CUDA 12.4.*cupy-cuda12x"), (100, 13000, "CUDA_VISIBLE_DEVICES")]
)
def test_other_failures_name_their_cure(status, driver, cure, monkeypatch):
    def fail():
        raise cupy.cuda.runtime.CUDARuntimeError(status)

    fake = emulator.emulated_cupy()
    fake.cuda.runtime.getDeviceCount = fail
    monkeypatch.setattr(install, "driver_api", lambda: driver)
    monkeypatch.setattr(install, "installed", lambda names: [name for name in names if name == "cupy-cuda13x"])
    with as_cupy(fake), pytest.raises(wm.BackendError, match=cure):
        backends.open_backend("cuda")


def test_a_function_for_the_real_cupy_is_refused_clearly_on_the_cpu(model):
    own = wm.Custom(lambda paths: cupy.square(paths.returns).sum(axis=1), on_device=True)
    with pytest.raises(wm.BackendError, match="needs CuPy arrays"):
        wm.ensemble(model, 5, 5, {"own": own}, backend="numpy")
