"""What the first user of a GPU types, from an empty cache. Sizes are small, but none of the product is replaced."""

import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gpu_wismc.cli import main
from tests.conftest import ROOT, emulated, has_emulator
from tests.cuda import machine
from tests.markets import market
from tests.test_cli import wismc

STUDY = "--paths 40 --seed 1"
COMMANDS = {
    "run": f"run a.csv {STUDY} -o out",
    "run, for risk": f"run a.csv {STUDY} --clock --overnight --no-sweep --resample -o out",
    "demo": f"demo {STUDY} --lam 0.95 --no-sweep -o out",
    "compare": f"compare a.csv b.csv {STUDY} --lam 0.95 --no-sweep -o out",
    "fit": "fit a.csv --lam auto -o out/model.npz",
    "calibrate": "calibrate a.csv --lam 0.9 --lam 0.97 --paths 16 -o out",
    "simulate": "simulate model.npz --steps 2d --values prices --drift 0 --seed 1 -o out/paths.csv",
    "forecast": "forecast a.csv --horizon 1d --paths 3000 --seed 1 -o out",
    "forecast, of a book": "forecast a.csv b.csv --positions book.csv --horizon 1d --paths 3000 --seed 1 -o out",
    "backtest": "backtest a.csv --horizon 20 --paths 500 --seed 1 -o out",
    "backtest, of a book": "backtest a.csv b.csv --positions book.csv --horizon 20 --paths 500 --seed 1 -o out",
}
WITHOUT_BACK_END = {"inspect": "inspect a.csv", "update": "update model.npz a.csv -o out/model.npz"}


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    machine.shrink(monkeypatch.setattr)
    for seed, name in enumerate("ab"):
        market(70, hours=[("09:30", "10:10")], seed=seed)[0].to_csv(f"{name}.csv")
    (tmp_path / "book.csv").write_text("symbol,value\na,1000000\nb,-400000\n")
    pd.read_csv("a.csv").iloc[:-82].to_csv("earlier.csv", index=False)
    wismc("fit", "earlier.csv", "--clock", "--overnight", "--backend", "numba", "-o", "model.npz")


def results(command, backend, tmp_path, monkeypatch):
    """The tables and the models' arrays that it writes."""
    monkeypatch.setenv("WISMC_CACHE_DIR", str(tmp_path / f"cache of {backend}"))
    wismc(*command.replace("out", backend).split(), "--backend", backend, "--threads", 2)
    folder = tmp_path / backend
    found = {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.csv")}
    for path in folder.rglob("*.npz"):
        with np.load(path) as arrays:
            found |= {(path.relative_to(folder), name): arrays[name].tobytes() for name in arrays if name != "header"}
    return found


def test_no_command_is_left_out():
    tried = {command.split()[0] for command in (COMMANDS | WITHOUT_BACK_END).values()}
    assert tried | {"doctor"} == set(main.commands)


@pytest.mark.parametrize(
    "name", [name if name == "forecast" else pytest.param(name, marks=pytest.mark.thorough) for name in COMMANDS]
)
def test_a_command_gives_the_cpus_results_on_its_first_use_of_a_gpu(name, inputs, tmp_path, monkeypatch):
    expected = results(COMMANDS[name], "numba", tmp_path, monkeypatch)
    assert expected
    for backend in ("auto", "cuda"):
        with emulated(trusted=False, preferred=False, n_sms=40, memory=15 << 30) as cupy:
            assert results(COMMANDS[name], backend, tmp_path, monkeypatch) == expected
        assert list((tmp_path / f"cache of {backend}").glob("passed-*")), f"{backend} checked no kernel"
        assert cupy._state.launches[-1].kernel != "philox_only"


@pytest.mark.parametrize("name", WITHOUT_BACK_END)
def test_a_command_that_simulates_nothing_leaves_the_gpu_alone(name, inputs):
    with emulated(trusted=False, preferred=False) as cupy:
        wismc(*WITHOUT_BACK_END[name].split())
    assert not cupy._state.launches


@pytest.mark.thorough
@pytest.mark.skipif(not has_emulator, reason="the CUDA emulation needs Linux and g++")
def test_the_notebook_runs_on_a_machine_like_colabs(tmp_path):
    """Each cell runs in IPython, in a new process. Only the upload, and what pip would fetch, are stood in for."""
    nothing_cached = {"WISMC_CACHE_DIR": str(tmp_path / "cache"), "EMULATED_GPU": '{"version": "14.0.1"}'}
    environment = os.environ | machine.install(tmp_path) | nothing_cached
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    (tmp_path / "google" / "colab").mkdir(parents=True)
    (tmp_path / "google" / "colab" / "files.py").write_text(f"def upload():\n    return {{{wheel.name!r}: b''}}\n")
    site = tmp_path / "site"
    environment |= {"IPYTHONDIR": str(tmp_path), "PIP_TARGET": str(site), "PIP_NO_DEPS": "1", "PIP_NO_INDEX": "1"}
    environment["PATH"] = f"{site / 'bin'}{os.pathsep}{environment['PATH']}"
    environment["PYTHONPATH"] += f"{os.pathsep}{site}"
    shrinking = f"import runpy, sys\nif sys.argv[0].endswith('wismc'): runpy.run_path({machine.__file__!r})['shrink']()"
    (tmp_path / "sitecustomize.py").write_text(shrinking)

    notebook = ROOT / "docs" / "colab.ipynb"
    command = [sys.executable, "-m", "IPython", "-c", f"%run {notebook}"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    output = done.stdout + done.stderr
    assert (site / "gpu_wismc" / "kernels").is_dir() and not re.search("FAILED|Traceback|Error|Warning", output), output
    assert re.search(r"\b(\d+) of \1 kernel variants ran", output) and "passed (the CPU, bit for bit)" in output
    assert "sort on the CPU" in output and "auto chooses cuda" in output
    # On the emulation's clock one launch takes a millisecond, whatever the host does.
    assert re.search(r"Philox alone +12,000\s", output) and re.search(r"simulate, 200 x 120 +8 ", output)
    assert len(list((tmp_path / "cache").glob("passed-*"))) == output.count("passed (the CPU, bit for bit)")
