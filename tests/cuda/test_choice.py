"""What `auto` makes of a GPU."""

import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.engine.choice import BackendRequest, choose
from gpu_wismc.engine.job import Job
from gpu_wismc.engine.sinks import CurveSink
from gpu_wismc.engine.workload import Workload
from tests.conftest import emulated
from tests.markets import market


def test_device_choice(model):
    with emulated(n_devices=2):
        assert wm.simulate(model, 4, 8, device=1, on_device=True).states.device.id == 1
        with pytest.raises(wm.BackendError, match="no GPU number 2"):
            wm.simulate(model, 4, 8, device=2)


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
@pytest.mark.parametrize("backend", ["auto", "cuda"])
def test_a_job_follows_cupys_current_device(model, backend):
    timed = wm.to_returns(market(70, hours=[("09:30", "09:50")])[0], overnight=True)

    def devices_used(**where):
        cupy._state.launches.clear()
        wm.simulate(model, 4, 8, backend=backend, **where)
        for clock in (False, True):  # these start threads, each of which has its own current device
            wm.calibrate(timed, [0.9, 0.95], [None], n_paths=2, clock=clock, threads=2, backend=backend, **where)
        return {launch.device for launch in cupy._state.launches}

    with emulated(n_devices=2) as cupy:
        assert devices_used() == {0}
        with cupy.cuda.Device(1):
            assert devices_used() == {1} and devices_used(device=0) == {0}
        assert devices_used() == {0}


def workload(model, n_paths, n_steps, stats=None):
    job = Job.checked(model, n_steps, 1, "stationary", 0).measuring(stats or {"acf": wm.ACF(100), "fpt": wm.FPT()})
    return Workload(job, n_paths, CurveSink)


def chosen(work, threads=2):
    backend, note, _ = choose(BackendRequest(threads=threads), work)
    return backend.name, note


def test_a_short_job_neither_starts_nor_checks_a_gpu(models):
    with emulated(trusted=False, preferred=False, n_sms=40, memory=15 << 30) as cupy:
        paths = wm.simulate(models["clock"], 100_000, 30, start="last", threads=2)
        assert paths.backend == "numba" and "1.5 s to start it" in paths.backend_note and not backends.is_open("cuda")
        backends.open_backend("cuda")
        name, note = chosen(workload(models["paper"], 1000, 100_000))
        assert name == "numba" and "for its first check" in note and len(cupy._state.launches) == 1


def test_auto_weighs_the_whole_job(models):
    model, whole = models["paper"], {"own": wm.Custom(len)}
    with emulated(preferred=False, n_sms=40, memory=15 << 30):
        assert chosen(workload(model, 1000, 300_000 * 10)) == ("cuda", "")
        assert chosen(workload(model, 64, 300_000))[0] == "cuda"  # in segments
        for slower, threads in [
            (workload(models["finite memory"], 64, 300_000), 2),  # which cannot be cut
            (workload(model, 256, 1000), 2),
            (workload(model, 10_000, 500_000), 128),
            (workload(model, 1000, 300_000, whole), 8),  # whose paths would all come back
        ]:
            name, note = chosen(slower, threads)
            assert name == "numba" and note.endswith("s on a GPU.")


def test_many_small_jobs_come_to_pay_for_starting_a_gpu(model):
    with emulated(preferred=False, n_sms=40, memory=15 << 30):
        names = [chosen(workload(model, 1000, 100_000))[0] for _ in range(12)]
    assert 3 < names.index("cuda") == names.count("numba")


def test_auto_falls_back_when_the_probe_is_wrong(model):
    with emulated(edit=lambda code: code.replace("round < 10", "round < 9")):
        paths = wm.simulate(model, 300, 8, threads=2)
    assert paths.backend == "numba" and "wrong answer" in paths.backend_note


def test_a_gpu_that_was_full_is_tried_again(model):
    with emulated() as cupy:
        cupy._state.limit = 0
        with pytest.raises(wm.BackendError, match="no free memory"):
            backends.open_backend("cuda")
        assert wm.simulate(model, 300, 8, threads=2).backend == "numba"
        cupy._state.limit = 1 << 28
        assert wm.simulate(model, 300, 8, threads=2).backend == "cuda"


@pytest.mark.parametrize("n_paths", [5, 300])
def test_a_function_for_cupy_is_only_given_its_arrays(model, returns, n_paths):
    on_host = wm.Custom(lambda paths: (paths.returns**2).sum(axis=1))
    with emulated() as cupy:
        on_device = wm.Custom(lambda paths: cupy.square(paths.returns).sum(axis=1), on_device=True)
        found = wm.ensemble(model, n_paths, 20, {"own": on_device}, seed=1)
        assert_array_equal(on_device(returns), on_host(returns))
        with pytest.raises(wm.BackendError, match=r"needs CuPy arrays.*backend='cuda'"):
            wm.ensemble(model, n_paths, 20, {"own": on_device}, backend="numba")
        with pytest.raises(TypeError, match="Unsupported type"):  # the emulation is as strict as CuPy
            wm.ensemble(model, n_paths, 20, {"own": on_device.function})
    assert found.backend == "cuda"
    assert_array_equal(found["own"].curves, wm.ensemble(model, n_paths, 20, {"own": on_host}, seed=1)["own"].curves)
