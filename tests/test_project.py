"""The package as it is shipped and documented."""

import os
import re
import subprocess
import sys
import zipfile

import pytest

from gpu_wismc.support.release import fingerprint
from tests.conftest import ROOT


@pytest.mark.thorough
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = "from gpu_wismc.backends.cuda import sources as s; print(s.__file__, all(map(s.source, s.KERNELS)))"
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "text": True}
    assert re.fullmatch(
        rf"{re.escape(str(tmp_path))}\S+ True\n", subprocess.check_output([sys.executable, "-c", code], **options)
    )
    code = "from gpu_wismc.support.release import fingerprint; print(fingerprint())"
    assert subprocess.check_output([sys.executable, "-c", code], **options).strip() == fingerprint()
    demo = ["demo", "-o", "out", "--backend", "numpy", "--lam", "0.97", "--paths", "40", "--steps", "400", "--no-sweep"]
    subprocess.run([sys.executable, "-m", "gpu_wismc", *demo], check=True, capture_output=True, **options)
    assert "These prices are synthetic" in (tmp_path / "out" / "report.html").read_text()
