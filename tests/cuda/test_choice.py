"""What `auto` makes of a GPU."""

import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc import backends
from tests.conftest import chunking, emulated


def test_device_choice(model):
    with emulated(n_devices=2):
        assert wm.simulate(model, 4, 8, device=1, on_device=True).states.device.id == 1
        with pytest.raises(wm.BackendError, match="no GPU number 2"):
            wm.simulate(model, 4, 8, device=2)


def test_auto_weighs_the_paths_that_run_side_by_side(model, tmp_path):
    with emulated():
        assert wm.simulate(model, 300, 8, threads=2).backend == "cuda"
        for few in (wm.simulate(model, 3, 8), wm.simulate(model, 300, 8, threads=16)):
            assert few.backend == "numba" and "idle" in few.backend_note

        built_in, whole = {"acf": wm.ACF(2)}, {"own": lambda paths: paths.returns[:, 0]}
        with chunking("cuda", block_bytes=1 << 20, tile_steps=256):  # whole paths leave room for under 256
            assert wm.ensemble(model, 300, 4000, built_in, threads=2).backend == "cuda"
            narrow = wm.ensemble(model, 300, 4000, whole, threads=2)
        assert narrow.backend == "numba" and "paths side by side" in narrow.backend_note

        wm.ensemble(model, 290, 8, built_in, backend="numpy", checkpoint=tmp_path)
        rest = wm.ensemble(model, 300, 8, built_in, threads=2, checkpoint=tmp_path)
        assert rest.backend == "numba+numpy" and "10 paths side by side" in rest.backend_note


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
