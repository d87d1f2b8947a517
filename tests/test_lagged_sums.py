"""The integer sums behind the ACF are exact, by whichever method a back end takes."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends.base import LIMB_BITS
from gpu_wismc.backends.cpu import fourier
from tests.conftest import chunking

CODES = np.arange(-16383, 16384)
VALUES = {"returns": CODES + 16383, "absolute": np.abs(CODES), "squared": CODES**2}
# (steps, of which old, paths, lags)
SHAPES = [(700, 0, 8, 66), (900, 130, 3, 130), (300, 40, 1, 258), (50, 0, 4, 66), (9000, 33, 4, 33)]


@pytest.fixture(params=[0, np.inf], ids=["fft", "direct"])
def cpu(request, monkeypatch):
    monkeypatch.setattr(fourier, "nanoseconds", lambda *_: request.param)
    return backends.open_backend("numba")


def literal(now, past, n_old, n_lags):
    """In Python's own integers."""
    now, past, n = now.astype(object), past.astype(object), len(now)
    rows = [(now[max(n_old, lag) :] * past[max(n_old, lag) - lag : max(n - lag, 0)]).sum(0) for lag in range(n_lags)]
    return np.array(rows)


def summed(backend, tile, n_old, values, n_lags):
    sums = np.zeros((2, n_lags + 1, tile.shape[1]), np.int64)
    backend.sum_products(tile, n_old, values.astype(np.int32), sums)
    return sums[0].astype(object) + (sums[1].astype(object) << LIMB_BITS)


@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_products_equal_literal_sums(cpu, name, shape):
    n_steps, n_old, n_paths, n_lags = shape
    tile = np.random.default_rng(1).integers(CODES.size, size=(n_steps, n_paths), dtype=np.int16)
    x, found = VALUES[name][tile], summed(cpu, tile, n_old, VALUES[name], n_lags)
    assert_array_equal(found[:-1], literal(x, x, n_old, n_lags))
    assert_array_equal(found[-1], x[n_old:].sum(0))


@pytest.mark.parametrize("levels", [[2, 1, 0, 1, 2], [-2, -1, 0, 1, 2], [-1, 1]], ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_pairs_equal_literal_counts(cpu, levels, shape):
    (n_steps, n_old, n_paths, n_lags), levels = shape, np.int8(levels)
    tile = np.random.default_rng(2).integers(levels.size, size=(n_steps, n_paths), dtype=np.int8)
    signs = [(np.sign(levels) * (np.abs(levels) == level))[tile] for level in range(1, levels.max() + 1)]
    pairs = list(itertools.combinations_with_replacement(signs, 2))
    counts = np.zeros((len(pairs), n_lags + 1, n_paths), np.int64)
    cpu.count_pairs(tile, n_old, levels, len(signs), counts)
    for found, (a, b) in zip(counts, pairs, strict=True):
        assert_array_equal(found[:-1], literal(a, b, n_old, n_lags) + (a is not b) * literal(b, a, n_old, n_lags))
        assert_array_equal(found[-1], (a is b) * a[n_old:].sum(0))


def test_values_too_large_for_a_certain_rounding_are_summed_directly():
    numba, tile = backends.open_backend("numba"), np.zeros((100_000, 8), np.int16)  # the largest value throughout
    assert fourier.lagged_sums(numba.vector_bytes, tile, 0, VALUES["absolute"][None] * 1.0, 513) is None
    assert summed(numba, tile, 0, VALUES["squared"], 513)[:-1, 0].tolist() == [
        (100_000 - lag) * 16383**4 for lag in range(513)
    ]


@pytest.mark.parametrize("name", ["paper", "drawn"])
def test_thousands_of_lags_give_numpys_bits(models, name):
    stats = {transform: wm.ACF(1500, transform) for transform in VALUES}
    expected = wm.ensemble(models[name], 2, 9000, stats, seed=1, backend="numpy")
    with chunking("numba", tile_steps=5000):
        found = wm.ensemble(models[name], 2, 9000, stats, seed=1, backend="numba", threads=1)
    for transform in stats:
        assert_array_equal(found[transform].curves, expected[transform].curves)
