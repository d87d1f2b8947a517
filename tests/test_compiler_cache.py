"""The package recovers from a damaged or full compiler cache, and from a Numba that cannot compile its kernels."""

import os
import subprocess
import sys

import pytest
from numba.core import caching

import gpu_wismc as wm
from gpu_wismc.support.jit import compiled
from tests.conftest import ROOT


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Compiles a function as a new process would, with a cache of its own."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def double(value):
        return 2 * value

    return lambda: compiled(double)


def loads_from_cache(function, value):
    assert function(value) == 2 * value
    return not function.stats.cache_misses


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:50], lambda data: data[:-90] + b"x" * 9 + data[-81:]]
)
def test_a_damaged_file_is_compiled_again_and_mended(fresh, tmp_path, pattern, damage):
    assert not loads_from_cache(fresh(), 3) and loads_from_cache(fresh(), 3)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert not loads_from_cache(fresh(), 3) and loads_from_cache(fresh(), 3)


def test_a_full_disk_only_loses_the_cache(fresh, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert not loads_from_cache(fresh(), 3) and not loads_from_cache(fresh(), 3)


def test_two_signatures_that_are_saved_at_once_keep_their_own_code(fresh, monkeypatch):
    with monkeypatch.context() as patch:  # each reads the index before the other has written it
        patch.setattr(caching.IndexDataCacheFile, "_load_index", lambda self: {})
        fresh()(3), fresh()(0.25)
    assert loads_from_cache(fresh(), 3) and loads_from_cache(fresh(), 0.25)


def test_a_numba_that_cannot_compile_gives_a_message_and_numpy(tmp_path, model):
    code = """
import numba.core.compiler
def changed(*_, **__): raise AttributeError("no such internal")
numba.core.compiler.compile_extra = changed
import gpu_wismc as wm
from gpu_wismc.support.synthetic import synthetic_returns
paths = wm.simulate(wm.fit(synthetic_returns(40_000, seed=3), 0.95), 3, 50, seed=1)
print(paths.backend, paths.states.tolist())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.strip() == f"numpy {wm.simulate(model, 3, 50, seed=1).states.tolist()}"
    assert "no such internal" in done.stderr and "pip install" in done.stderr and "Traceback" not in done.stderr
