"""The first check takes every route that a job can take through a kernel, and notices a fault in any of them."""

import collections
import functools
import types

import pytest

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends import check as check_module
from gpu_wismc.backends.cuda import probe, sources
from gpu_wismc.engine.checks import first_check, suite
from tests.conftest import emulated
from tests.cuda import routes
from tests.cuda.emulator import KernelFault
from tests.markets import market
from tests.test_contract import statistics

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")]

UNREACHABLE = [  # the launcher's shapes rule these out
    "passages.cu: min(thread + 1, last) [fails]",
    "passages.cu: min(thread * run, n_leaves) [fails]",
    "passages.cu: min(begin + run, n_leaves) [fails]",
]
SHORT_CUTS = [  # the other side gives the same result
    "common.cu: if (part) [fails]",
    "advance.cu: max(step + n_steps - model.first_step, (i64)0) [fails]",
    "advance.cu: if (n_steps & 3) [fails]",
    "lags.cu: if (first >= 0 && first + 32 <= n_steps) [holds]",
    "lags.cu: if (first > -32) [fails]",
    "passages.cu: if (first + RUN <= n_steps) [holds]",
    "passages.cu: if (d >= depth) [holds]",
    "passages.cu: if (own_starts > 0) [fails]",
    "passages.cu: depth ? [fails]",
    "summary.cu: max(0, (ceilings[point] + UNIT_BITS - 53) / 32 - 1) [holds]",
    "summary.cu: max(0, (ceilings[point] + UNIT_BITS - 53) / 32 - 1) [fails]",
    "summary.cu: if (limb == first_limb + 1) [holds]",
    "summary.cu: if (limb == first_limb) [holds]",
    "summary.cu: if (digits) [fails]",
    "summary.cu: if (ring[bin]) [fails]",
]
BOUNDS = [  # without these a kernel strays from its arrays, but no result changes. The sanitizers test them
    "advance.cu: if (n < count) [fails]",
    "advance.cu: if (n < count) [fails]",
    "extremes.cu: min(first + n, n_steps - 1) [fails]",
    "factor.cu: min(first + n, n_steps - 1) [fails]",
    "lags.cu: if (row >= (u32)n_words) [holds]",
    "lags.cu: if (begin >= end) [holds]",
    "lags.cu: if (group >= (u32)n_rows / PRODUCT_LAGS) [holds]",
    "mixing.cu: max(first_row, (i64)0) [fails]",
    "mixing.cu: min(first_row + 32, (i64)n_steps) [fails]",
    "mixing.cu: if (asset >= n_assets) [holds]",
    "passages.cu: if (first + RUN <= n_steps) [fails]",
    "passages.cu: if (first + n < n_steps) [fails]",
    "passages.cu: if (first < pitch) [fails]",
    "passages.cu: if (first + n < pitch) [fails]",
    "passages.cu: if (n == CHUNK - 1 && thread == last) [holds]",
    "passages.cu: min(thread + (1 << (d - 1)), last) [fails]",
    "passages.cu: if (steps <= longest) [fails]",
    "risk.cu: if (at >= (u32)n_values) [holds]",
    "risk.cu: if (row >= n_rows) [holds]",
    "summary.cu: if (path >= (u32)n_paths) [holds]",
    "summary.cu: if (threadIdx.x + reach < blockDim.x) [fails]",
]


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """The checks run without their large shapes, so nothing shown here depends on those."""
    path = tmp_path_factory.mktemp("routes") / "routes"
    recorder = routes.Recorder(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ROUTES", str(path))
        patch.setattr(check_module, "SHAPES", ((64, 64),))
        with emulated(edit=routes.recording_source) as cupy:
            gpu = backends.open_backend("cuda")

            def run(check):
                assert check.passes(gpu), check

            steps = {check: recorder.steps_of(functools.partial(run, check)) for check in suite.every_check()}
            yield types.SimpleNamespace(recorder=recorder, gpu=gpu, cupy=cupy, steps=steps)


def test_the_checks_launch_every_variant_and_reach_every_route(rig):
    launched = {(launch.kernel, launch.options) for launch in rig.cupy._state.launches}
    assert launched == {(kernel, sources.options(flags)) for kernel, flags in sources.variants()}
    reached = {step.route for steps in rig.steps.values() for step in steps}
    reached |= {step.route for step in rig.recorder.steps_of(functools.partial(probe.open_cuda, 0))}
    missed = [str(route) for number, route in enumerate(routes.every_route()) if number not in reached]
    assert missed == UNREACHABLE


def is_caught(check, gpu):
    try:
        return not check.passes(gpu)
    except (KernelFault, IndexError, ValueError, RuntimeWarning):  # wrong codes can break what reads them
        return True


@pytest.mark.parametrize("kernel", [kernel for kernel in sources.KERNELS if kernel != "philox_only"])
def test_a_fault_planted_in_any_route_is_caught(rig, kernel):
    reaching = {}
    for check, steps in rig.steps.items():
        for route in {step.route for step in steps if step.kernel == kernel}:
            reaching.setdefault(route, []).append(check)
    unnoticed = []
    for route, checks in sorted(reaching.items()):
        with rig.recorder.planted(kernel, route):
            if not any(is_caught(check, rig.gpu) for check in checks):
                unnoticed.append(str(routes.every_route()[route]))
    assert len(reaching) > 2 * len(unnoticed)
    assert not collections.Counter(unnoticed) - collections.Counter(SHORT_CUTS + BOUNDS)


def jobs(models, returns, joint):
    for model in (joint, models["paper"], models["clock"]):
        yield functools.partial(wm.simulate, model, 9, 200, drift="martingale")
    yield functools.partial(wm.ensemble, joint, 40, 30, {"end": lambda paths: paths.prices()[:, -1]}, resample=4)
    for model in models.values():
        for options in ({}, {"resample": 4, "keep": "summary", "start": "last"}):
            yield functools.partial(wm.ensemble, model, 9, 200, statistics(200), **options)
        yield functools.partial(wm.ensemble, model, 2, 14_000, {"acf": wm.ACF(300), "fpt": wm.FPT()}, first_path=2**33)
    yield functools.partial(wm.ensemble, models["paper"], 2, 3200, {"far": wm.FPT(1.01, [3100])})
    yield functools.partial(wm.ensemble, models["paper"], 70_000, 4, {"acf": wm.ACF(2)}, keep="summary", start="last")
    yield lambda **engine: wm.simulate(models["drawn"], 5, 17_000, on_device=True, **engine).prices()
    yield functools.partial(wm.forecast, models["clock"], 90, 50, levels=[])
    later = wm.to_returns(market(160, hours=[("09:30", "10:37")])[0], overnight=True).iloc[-500:]
    for name, data in [("drawn", returns[:300]), ("finite memory", returns[:300]), ("clock", later)]:
        yield functools.partial(wm.backtest, data, 30, levels=[0.9], n_paths=200, model=models[name], rivals=False)
    for emission in ("state", "empirical"):
        yield functools.partial(wm.calibrate, returns[:9000], [0.9, 0.95, 1], [None, 4], n_paths=3, emission=emission)


def test_no_job_takes_a_route_that_its_own_checks_did_not(rig, models, returns, joint, monkeypatch):
    needed, owed, unchecked = [], first_check.owed_checks, set()

    def noting(gpu, workload):
        needed.extend(suite.needed_checks(workload, gpu))
        return owed(gpu, workload)

    monkeypatch.setattr(first_check, "owed_checks", noting)
    for job in jobs(models, returns, joint):
        needed.clear()
        taken = rig.recorder.steps_of(functools.partial(job, backend="cuda", seed=1))
        assert taken
        unchecked |= taken.difference(*(rig.steps[check] for check in needed))
    assert not unchecked, "\n".join(sorted(map(str, unchecked)))
