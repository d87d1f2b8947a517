import contextlib
import dataclasses
import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.engine import choice
from gpu_wismc.engine.checks import first_check, suite
from gpu_wismc.report import canvas, drawing
from gpu_wismc.report.figure_pool import FigurePool
from gpu_wismc.report.panels import FigureFiles
from gpu_wismc.support.synthetic import synthetic_returns
from tests.cuda import emulator
from tests.markets import market, related_prices

# Workers and their children share the cores already, and BLAS's idle threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
needs_real_data = pytest.mark.skipif(not SHARED_DATA.is_dir(), reason="the real price files are not in ../shared/data")
has_emulator = sys.platform == "linux" and shutil.which("g++") is not None

MODELS = {
    "paper": {"lam": 0.95},
    "one bin": {"lam": 0.95, "n_index_bins": 1},
    "even states": {"lam": 0.9, "n_states": 4, "n_index_bins": 3},
    "finite memory": {"lam": 0.95, "memory": 7},
    "moving average": {"lam": 1, "memory": 3},
    "running mean": {"lam": 1},
    "drawn": {"lam": 0.93, "n_states": 9, "n_index_bins": 12, "emission": "empirical"},
    "drawn, finite memory": {"lam": 0.93, "n_states": 9, "n_index_bins": 12, "emission": "empirical", "memory": 5},
    "clock": {"lam": 0.9, "n_states": 7, "n_index_bins": 6, "clock": True},
    "clock, finite memory": {"lam": 0.93, "n_states": 5, "n_index_bins": 3, "clock": True, "memory": 5},
    "large": {"lam": 0.9, "n_states": 31, "n_index_bins": 40},
    "long sojourns": {"lam": 0.98, "state_edges": [-0.004, 0.003]},
}


def pytest_sessionstart(session):
    """Someone who asks for the GPU's tests must not be told that all is well because none ran."""
    if session.config.option.markexpr == "gpu":
        try:
            backends.open_backend("cuda")
        except wm.BackendError as error:
            pytest.exit(str(error), returncode=1)


def pytest_collection_finish():
    """The libraries' objects live to the end, and collecting garbage need not visit them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WISMC_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def returns():
    return synthetic_returns(40_000, seed=3)


@pytest.fixture(scope="session")
def models(returns):
    timed = wm.to_returns(market(150, hours=[("09:30", "10:37")])[0], overnight=True)
    return {name: wm.fit(timed if "clock" in options else returns, **options) for name, options in MODELS.items()}


@pytest.fixture(scope="session")
def model(models):
    return models["paper"]


@pytest.fixture(scope="session")
def joint():
    return wm.fit_joint(related_prices(300))


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are built, so that a fault in one shows, but not rendered, which is most of a report's time."""

    def build(panel):
        with drawing._drawing:
            canvas.new_figure(panel)
        return FigureFiles(b"png", b"pdf")

    monkeypatch.setattr(drawing, "render", build)
    for name in ("beside", "instead"):
        monkeypatch.setattr(FigurePool, name, lambda threads, modules=(): FigurePool())


FREE_GPU = {
    "choice.GPU_START_SECONDS": 0,
    "choice.CHECK_SECONDS": 0,
    "workload.GPU_JOB_SECONDS": 0,
    "workload.STEP_LATENCY": 0,
    "workload.COPY_NS_PER_BYTE": 0,
    "workload.CUSTOM_NS": 0,
    "workload.LANES_PER_CORE": 1e-6,
}
"""Assumed costs by which 'auto' takes a GPU for the smallest job, through the same code as for a large one."""


@contextlib.contextmanager
def as_cupy(module, trusted=True, preferred=True):
    """Let the package find `module` when it imports cupy.

    If `trusted`, it is as if it had passed its first check. If `preferred`, 'auto' takes it for the smallest job.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", module)
        if trusted:
            patch.setattr(first_check, "_has_passed", lambda gpu, check: True)
        if preferred:
            for name, cost in FREE_GPU.items():
                patch.setattr(f"gpu_wismc.engine.{name}", cost)
        patch.setattr(choice, "_forgone_seconds", [0.0])
        backends._opened.clear()
        try:
            yield module
        finally:
            backends._opened.clear()


@contextlib.contextmanager
def emulated(trusted=True, preferred=True, **options):
    if not has_emulator:
        pytest.skip("the CUDA emulation needs Linux and g++")
    with as_cupy(emulator.emulated_cupy(**options), trusted, preferred) as cupy:
        try:
            yield cupy
        finally:
            cupy._shut_down()


def require_gpu():
    try:
        gpu = backends.open_backend("cuda")
    except wm.BackendError as error:
        pytest.skip(f"no GPU: {str(error).split(';')[0]}")
    # A faulty GPU should fail its own tests, not all of them at the first check.
    first_check._record(gpu).passed |= set(map(str, suite.every_check()))


@pytest.fixture(params=["numpy", "numba", "emulated cuda", pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request):
    """The name of each back end in turn: the contract suite runs on all of them."""
    if request.param == "cuda":
        require_gpu()
    with emulated() if request.param == "emulated cuda" else contextlib.nullcontext():
        yield request.param.split()[-1]


@contextlib.contextmanager
def chunking(backend, **limits):
    """Make a back end cut its work differently."""
    engine = backends.open_backend(backend)
    with engine.active():
        work_limits = dataclasses.replace(engine.work_limits(), **{"min_codes": 0} | limits)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "work_limits", lambda: work_limits)
        yield
