"""Real clusters on loopback. A "GPU" worker has the emulation in place of CuPy."""

import collections
import contextlib
import os
import pickle
import signal
import subprocess
import sys
import time

import pytest

import gpu_wismc as wm
from gpu_wismc.engine import task_sizes
from gpu_wismc.engine.distributed import cluster, remote
from gpu_wismc.engine.task_sizes import WorkerSlots
from tests.conftest import emulated, has_emulator
from tests.markets import market
from tests.test_scale import STATS, assert_identical

distributed = pytest.importorskip("distributed")
LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
_emulation = contextlib.ExitStack()


@pytest.fixture(scope="module")
def client():
    with distributed.LocalCluster(n_workers=2, **LOCAL) as local, distributed.Client(local) as connected:
        yield connected


def plug_in_gpu():
    _emulation.enter_context(emulated())


def unplug_gpu():
    _emulation.close()


@contextlib.contextmanager
def gpus(client, count):
    if not has_emulator:
        pytest.skip("the CUDA emulation needs Linux and g++")
    client.wait_for_workers(2)
    workers = list(client.nthreads())[:count]
    client.run(plug_in_gpu, workers=workers)
    try:
        yield workers
    finally:
        client.run(unplug_gpu, workers=workers)


@pytest.fixture
def submitted(client, monkeypatch):
    """Each submission's arguments, its workers, and how many earlier ones were still held."""
    found, futures, submit = [], [], client.submit

    def spy(*args, **options):
        held = sum(future.status != "cancelled" and future.key in client.futures for future in futures)
        found.append((args, options.get("workers"), held))
        futures.append(submit(*args, **options))
        return futures[-1]

    monkeypatch.setattr(client, "submit", spy)
    return found


def n_paths_in(args):
    return len(pickle.loads(args[3]).paths) if args[1:2] == ("run_piece",) else 0


def tasks_of(submitted):
    return [(workers[0], n_paths_in(args)) for args, workers, _ in submitted if n_paths_in(args)]


def test_a_cluster_carries_the_daily_factor_the_drift_and_the_times(models, client):
    stats = STATS | {"own": lambda paths: paths.returns[:, paths.times.minute == 30].sum(axis=1)}
    job = {"model": models["clock"], "n_paths": 600, "n_steps": "4d", "stats": stats, "seed": 1, "drift": 0}
    assert_identical(wm.ensemble(**job, client=client), wm.ensemble(**job))


@pytest.mark.parametrize("keep", ["curves", "summary"])
def test_a_cluster_gives_the_same_bits(models, client, submitted, keep, tmp_path):
    job = {"model": models["drawn"], "n_paths": 1500, "n_steps": 300, "seed": 1, "first_path": 7, "keep": keep}
    job["stats"] = STATS | {"own": lambda paths: paths.returns.min(axis=1)}
    assert_identical(wm.ensemble(**job, client=client, checkpoint=tmp_path), wm.ensemble(**job))
    with_model = [args for args, _, _ in submitted if any(isinstance(arg, bytes) and len(arg) > 999 for arg in args)]
    assert len(with_model) == 2 and len(tasks_of(submitted)) > 12  # once for the probe, and once for all the tasks
    assert max(held for _, _, held in submitted) <= 2 * cluster.TASKS_IN_FLIGHT + 2
    assert wm.ensemble(**job, checkpoint=tmp_path).n_resumed == 1500


def test_a_forecast_on_a_cluster(model, client):
    there, here = (wm.forecast(model, 20, 2500, seed=1, client=where) for where in (client, None))
    assert there.summary() == here.summary() and there.fan.equals(here.fan)


def test_a_worker_killed_mid_run_changes_nothing(model, client, tmp_path):
    marker, parent = str(tmp_path / "killed"), os.getpid()

    def kills_its_worker_once(paths):
        if os.getpid() != parent and paths.first_path > 700 and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return paths.returns[:, 0]

    job = {"model": model, "n_paths": 1500, "n_steps": 300, "stats": STATS | {"own": kills_its_worker_once}, "seed": 1}
    assert_identical(wm.ensemble(**job, client=client), wm.ensemble(**job))
    assert os.path.exists(marker)


def first_round(eligible, n_paths, n_steps):
    sizes, left = [], n_paths
    for member in eligible:
        largest = task_sizes.largest_task(member.backend, n_steps, summarise=False)
        sizes.append(min(left, task_sizes.task_size(member, eligible, n_paths, left, largest)))
        left -= sizes[-1]
    return sizes


def test_tasks_suit_each_back_end():
    four_gpus, cpu = [WorkerSlots("cuda", 8)] * 4, WorkerSlots("numba", 16)
    assert first_round(four_gpus, 10_000, 500_000) == [2500] * 4
    assert first_round(four_gpus, 1_000_000, 500_000) == [62_500] * 4
    *large, small = first_round([*four_gpus, cpu], 1_000_000, 500_000)
    assert min(large) > 50_000 and small * 500_000 <= task_sizes.TASKS["numba"].most_steps


def test_every_gpu_gets_one_even_share(model, client, submitted):
    with gpus(client, 2) as workers:
        result = wm.ensemble(model, 1000, 60, STATS, seed=1, client=client)
    assert tasks_of(submitted) == [(worker, 500) for worker in workers] and result.backend == "cuda"
    assert_identical(result, wm.ensemble(model, 1000, 60, STATS, seed=1))


def test_a_cpu_that_is_given_a_gpus_task_does_a_part(model, client, monkeypatch):
    """The tasks of the GPU worker are all sent to the other, as work stealing might."""
    sizes, submit = [], client.submit
    with gpus(client, 1) as (gpu,):
        (cpu,) = set(client.nthreads()) - {gpu}

        def misdirect(*args, **options):
            sizes.append(n_paths_in(args))
            return submit(*args, **options | {"workers": [cpu], "allow_other_workers": False})

        monkeypatch.setattr(client, "submit", misdirect)
        n_paths = task_sizes.MOST_CURVES + 9000
        monkeypatch.setattr(cluster, "largest_task", lambda *_: n_paths)
        monkeypatch.setattr(task_sizes, "ROUNDS", 1)
        job = {
            "model": model,
            "n_paths": n_paths,
            "n_steps": 4,
            "stats": {"acf": wm.ACF(1)},
            "start": "last",
            "seed": 1,
        }
        result = wm.ensemble(**job, client=client)
    assert max(sizes) > task_sizes.MOST_CURVES and sum(sizes) > n_paths and result.backend == "numba"
    assert result["acf"].curves.tobytes() == wm.ensemble(**job)["acf"].curves.tobytes()


def energy_on_device(paths):
    import cupy

    return cupy.square(paths.returns).sum(axis=1)


def test_a_function_for_cupy_runs_on_the_gpus_alone(model, client):
    stats = {"own": wm.Custom(energy_on_device, on_device=True)}
    with gpus(client, 1):
        result = wm.ensemble(model, 60_000, 4, stats, seed=1, start="last", client=client)
    on_host = {"own": lambda paths: (paths.returns**2).sum(axis=1)}
    assert result.backend == "cuda"
    assert_identical(result, wm.ensemble(model, 60_000, 4, on_host, seed=1, start="last"))


def change_release(version):
    import gpu_wismc.version

    gpu_wismc.version.__version__ = version


@pytest.mark.parametrize("is_seen", [True, False], ids=["at the roll call", "in a task"])
def test_a_worker_of_another_release_that_joins_late_is_refused(model, client, monkeypatch, is_seen):
    client.wait_for_workers(2)
    first, late = client.nthreads()
    calls, nthreads, submit = collections.Counter(), client.nthreads, client.submit

    def roll_call():
        calls["roll"] += 1
        return nthreads() if is_seen and calls["task"] > 3 else {first: 1}

    def count(*args, **options):
        calls["task"] += 1
        stolen = {"workers": [late]} if calls["task"] > 3 and not is_seen else {}
        return submit(*args, **options | stolen | {"allow_other_workers": False} if "workers" in options else options)

    monkeypatch.setattr(client, "nthreads", roll_call)
    monkeypatch.setattr(client, "submit", count)
    client.run(change_release, "9.9", workers=[late])
    try:
        with pytest.raises(wm.BackendError, match=r"worker.*it has release 9\.9.*install gpu-wismc"):
            wm.ensemble(model, 3000, 100, STATS, seed=1, client=client)
    finally:
        client.run(change_release, wm.__version__, workers=[late])


def test_an_adaptive_cluster_starts_from_no_workers(model, monkeypatch):
    empty = distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL)
    with empty as local, distributed.Client(local) as client:
        with monkeypatch.context() as patch, pytest.raises(wm.BackendError, match="no workers; start some"):
            patch.setattr(remote, "WAIT_FOR_WORKERS", 0.2)
            wm.ensemble(model, 200, 100, STATS, client=client)
        local.adapt(minimum=0, maximum=1, interval="100ms")
        result = wm.ensemble(model, 200, 100, STATS, seed=1, client=client)
    assert_identical(result, wm.ensemble(model, 200, 100, STATS, seed=1))


SCHEDULER = """
import sys; sys.modules["gpu_wismc"] = None
from distributed.cli.dask_scheduler import main
main(["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", "scheduler.json"])
"""


def test_the_scheduler_does_not_need_the_package(model, tmp_path):
    worker = [
        "-m",
        "distributed.cli.dask_worker",
        "--scheduler-file",
        "scheduler.json",
        "--no-nanny",
        "--nthreads",
        "1",
    ]
    worker += ["--host", "127.0.0.1", "--no-dashboard"]
    with contextlib.ExitStack() as stack:
        for arguments in (["-c", SCHEDULER], worker):
            child = subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, stderr=subprocess.DEVNULL)
            stack.callback(child.wait)
            stack.callback(child.kill)
            while not (tmp_path / "scheduler.json").exists():
                assert child.poll() is None
                time.sleep(0.05)
        client = stack.enter_context(distributed.Client(scheduler_file=tmp_path / "scheduler.json"))
        job = {"model": model, "n_paths": 200, "n_steps": 100, "seed": 1, "backend": "numpy"}
        job["stats"] = STATS | {"own": lambda paths: paths.returns[:, 0]}
        assert_identical(wm.ensemble(**job, client=client), wm.ensemble(**job))
        with pytest.raises(wm.BackendError, match="scheduler cannot unpack"), remote.explained(""):
            client.submit(change_release, wm.ACF()).result()


def test_a_backtest_gives_the_same_bits_on_a_cluster(client, submitted, monkeypatch):
    returns = wm.to_returns(market(40, step=5)[0], overnight=True)
    options = {"n_paths": 300, "seed": 1, "rivals": False, "refit": 7, "lam": 0.95, "n_states": 5, "n_index_bins": 3}
    expected = wm.backtest(returns, 25, **options).windows
    monkeypatch.setitem(task_sizes.PIECES, "numba", task_sizes.PieceSize(600, 1 << 23))
    assert wm.backtest(returns, 25, client=client, **options).windows.equals(expected)
    assert len(submitted) > 15 and max(held for _, _, held in submitted) <= 9


def test_joint_paths_in_a_scenario_are_the_same_on_a_cluster(client, joint):
    stats = {"end": lambda paths: paths.prices()[:, -1]}
    options = {"seed": 1, "drift": "martingale", "start": "2021-06-01", "volatility": 2}
    assert_identical(*(wm.ensemble(joint, 500, 30, stats, client=each, **options) for each in (client, None)))
