"""A machine with an emulated GPU, for new processes: a `cupy` package, a driver and nvidia-smi, in one folder.

python -m tests.cuda.machine FOLDER    # prints the shell's commands that put it in place
"""

import os
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
CUPY = """\
import atexit, json, os, sys
sys.path.append({root!r})
from tests.cuda.emulator import emulated_cupy
options = dict(n_sms=40, memory=15 << 30) | json.loads(os.environ.get("EMULATED_GPU", "{{}}"))
sys.modules["cupy"] = emulated_cupy(**options)
atexit.register(sys.modules["cupy"]._shut_down)
"""
DRIVER = 'extern "C" int cuDriverGetVersion(int* version) { *version = 13000; return 0; }'


def install(folder):
    """The environment in which programs find it. EMULATED_GPU may hold keywords of `emulated_cupy`, in JSON."""
    folder = Path(folder).absolute()
    (folder / "cupy").mkdir(parents=True, exist_ok=True)
    (folder / "cupy" / "__init__.py").write_text(CUPY.format(root=str(ROOT)))
    library = ["g++", "-shared", "-fPIC", "-x", "c++", "-", "-o", folder / "libcuda.so.1"]
    subprocess.run(library, input=DRIVER, text=True, check=True)
    add_program(folder / "nvidia-smi", "#!/bin/sh\necho '580.65, 7.5'\n")
    searched = ("PATH", "PYTHONPATH", "LD_LIBRARY_PATH")
    return {name: os.pathsep.join(filter(None, [str(folder), os.environ.get(name)])) for name in searched}


def add_program(path, text):
    path.write_text(text)
    path.chmod(0o755)


def shrink(setattr=setattr):
    """Make the product's sizes small, since the emulation takes a second for a million steps. No code changes."""
    from gpu_wismc.backends import check as check_module
    from gpu_wismc.doctor import speed
    from gpu_wismc.engine import choice, drift, workload
    from gpu_wismc.engine.checks import suite
    from gpu_wismc.fitting import anchoring, calibration
    from gpu_wismc.support import synthetic

    def small(shape):
        return shape._replace(n_paths=200, n_steps=120)

    setattr(check_module, "SHAPES", ((300, 64), (3, 3200)))
    setattr(speed, "QUICK", {name: small(shape) for name, shape in speed.QUICK.items()})
    setattr(speed, "HEADLINES", [small(shape) for shape in speed.HEADLINES])
    setattr(speed, "PHILOX", small(speed.PHILOX)._replace(n_paths=100_000))
    setattr(suite, "BUSY_CASES", [suite.BUSY_CASES[0]._replace(n_paths=700, n_steps=140)])
    setattr(calibration, "STEP_BUDGET", 20_000)
    setattr(anchoring, "MOST_STEPS", 20_000)
    setattr(drift, "PILOT_PATHS", (100, 500))
    setattr(synthetic, "DEMO_DAYS", 4)
    # The fixed costs of a GPU shrink with the jobs, or 'auto' would never take it.
    setattr(choice, "GPU_START_SECONDS", 1e-6)
    setattr(choice, "CHECK_SECONDS", 1e-6)
    setattr(workload, "GPU_JOB_SECONDS", 1e-6)
    setattr(workload, "STEP_LATENCY", 1)


if __name__ == "__main__":
    for name, value in install(sys.argv[1]).items():
        print(f"export {name}={shlex.quote(value)}")
