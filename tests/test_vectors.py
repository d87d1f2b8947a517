"""The CPU kernels at every vector width. LLVM splits vectors that this processor lacks."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends.cpu import NumbaBackend
from gpu_wismc.backends.cpu.staging import RegisterTable, Target, add_bits, constant, kernel, lanes_of, local, narrowed
from gpu_wismc.backends.reference import NumpyBackend
from gpu_wismc.engine.checks.cases import Case
from gpu_wismc.engine.checks.mixing import MixCheck, SignCheck
from gpu_wismc.engine.checks.suite import JobCheck, QuantileCheck
from tests import cross, test_contract, test_lagged_sums

WORDS = 5 * np.arange(-32, 32)
CASES = [
    Case(5, 5, None, False, False, n_paths=148),
    Case(5, 5, None, False, False, n_paths=1, n_steps=52_000),
    Case(19, 40, 6, True, False),
    Case(19, 20, None, True, False),
]


@pytest.mark.thorough
@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
def test_every_width_gives_numpys_bits(vector_bytes, model, models, monkeypatch):
    engine = NumbaBackend(vector_bytes)
    assert [
        check for check in (*map(JobCheck, CASES), QuantileCheck(), SignCheck(), MixCheck()) if not check.passes(engine)
    ] == []
    for seed in range(60):
        check_passages(engine, {1, 2, 9, 50 + seed, 700}, seed, bits=seed % 41)
    monkeypatch.setitem(backends._opened, ("numba", None), engine)
    test_contract.test_long_horizons_and_lags("numba", model, None)
    test_contract.test_returns_from_logs_are_the_portable_ones("numba")
    test_lagged_sums.test_thousands_of_lags_give_numpys_bits(models, "drawn")
    test_contract.check_summaries("numba", test_contract.hard_values(9001, 2), [9, 100])
    test_contract.test_passages_that_only_the_last_bits_decide("numba", 500, 3)


def test_the_width_follows_the_processor():
    widths = {name: Target.of(processor.features).vector_bytes for name, processor in cross.PROCESSORS.items()}
    assert widths == {"avx512": 64, "avx2": 32, "neon": 16}
    assert Target.of("+avx2,+avx512f,-avx512bw").vector_bytes == 32


@pytest.mark.parametrize(("name", "register"), [("avx512", r"%zmm"), ("neon", r"\bv\d+\.")])
def test_kernels_compile_for_other_processors_with_their_vectors_and_no_fused_arithmetic(models, name, register):
    calls = cross.kernels_of(models["clock"]) | cross.kernels_of(models["drawn"]) | cross.kernels_of(models["paper"])
    assert len(calls) == 17
    for title, call in calls.items():
        code = cross.assembly(*call, cross.PROCESSORS[name])
        assert not re.search(r"fn?m(add|sub|la|ls)", code), title
        assert re.search(register, code) or title in ("transpose", "decode", "keep"), title  # they need no vectors


def test_the_instructions_that_only_avx512_has_get_their_operands_in_order():
    def uses_them(out):
        lanes, table = lanes_of(np.int32), local(32, np.float32)
        table[0] = constant(np.arange(32) + 0.5, np.float32)
        places = constant(31 - 2 * np.arange(lanes), np.int32)
        out[0] = RegisterTable(table, 32)[places].view(np.int32)

    code = cross.assembly(uses_them, [np.empty(16, np.int32)], cross.PROCESSORS["avx512"])
    # LLVM folds the look-up into constants, by its own knowledge of the instruction.
    found = [int(word, 0) for word in re.findall(r"\.long\s+(\w+)", code)]
    assert np.array(found, np.uint32).view(np.float32).tolist() == (31.5 - 2 * np.arange(16)).tolist()

    def narrows(out):
        out[0] = narrowed(constant(WORDS[:32], np.int16), constant(WORDS[32:], np.int16))

    code = cross.assembly(narrows, [np.empty(64, np.int8)], cross.PROCESSORS["avx512"])
    found, portable = [int(word, 0) for word in re.findall(r"\.byte\s+(\w+)", code)], np.empty(64, np.int8)
    kernel(narrows)(64)(portable)
    assert found == portable.view(np.uint8).tolist()
    assert portable.tolist() == WORDS.reshape(2, 4, 8).swapaxes(0, 1).clip(-128, 127).ravel().tolist()

    def adds(planes):
        planes[0], planes[64] = add_bits(planes.load(0), planes.load(64), planes.load(128))

    code = cross.assembly(adds, [np.empty(192, np.uint8)], cross.PROCESSORS["avx512"])
    tables = [sum((bin(row).count("1") >> place & 1) << row for row in range(8)) for place in (0, 1)]
    assert sorted(map(int, re.findall(r"vpternlog\w\s+\$(\d+)", code))) == tables


def test_a_kernel_refuses_what_would_be_wrong_in_silence():
    @kernel
    def branches(out):
        out[0] = 1 if out[1] > 0 else 2

    @kernel
    def mixes(out):
        out[0] = out.load(0) + out.load(0).view(np.uint64)

    for wrong, message in ((branches, "not known until"), (mixes, "convert one")):
        with pytest.raises(wm.BackendError, match=message):
            wrong(32)(np.zeros(8, np.int64))
    with pytest.raises(wm.BackendError, match="contiguous"):
        branches(32)(np.zeros(8, np.int64)[::2])


@given(st.sets(st.integers(1, 3000), min_size=1, max_size=60), st.integers(0, 2**32 - 1), st.integers(0, 40))
@settings(max_examples=80)
def test_any_horizons_and_any_size_of_move(horizons, seed, bits):
    check_passages(NumbaBackend(), horizons, seed, bits)


def check_passages(engine, horizons, seed, bits):
    """Half of the barriers are a few moves' sum, or next to it. Half of the sets of moves have one far larger."""
    rng, horizons = np.random.default_rng(seed), np.array(sorted(horizons))
    n_codes, dtype = [(7, np.int8), (11, np.int8), (7, np.int16)][seed % 3]
    moves = rng.integers(-(1 << bits), (1 << bits) + 1, n_codes)
    shape = horizons[-1] + rng.choice([0, 70, 13_000]), rng.choice([1, 2, 16, 17, 32])
    tile = rng.integers(0, n_codes, shape, dtype=dtype)
    barrier = int(
        rng.choice([rng.integers(1, 8 << bits), max(1, abs(rng.choice(moves, 3).sum()) + rng.integers(-1, 2))])
    )
    moves = np.append(moves, rng.integers(2) << 40)
    found, expected = np.zeros((2, horizons.size, tile.shape[1]), np.int64)
    engine.count_passages(tile, moves, barrier, horizons, found)
    NumpyBackend().count_passages(tile, moves, barrier, horizons, expected)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("n_steps", [32_767, 32_768])
def test_a_pair_at_every_step_is_counted_in_full(n_steps):
    """Short paths have narrow counts."""
    engine = NumbaBackend()
    for n_paths in (1, 64):
        counts = np.zeros((1, 4, n_paths), engine.pair_count_type(n_steps))
        engine.count_pairs(np.ones((n_steps, n_paths), np.int8), 0, np.array([0, 1], np.int8), 1, counts)
        assert counts[0, :, -1].tolist() == [n_steps, n_steps - 1, n_steps - 2, n_steps]


@pytest.mark.parametrize("n_lags", [2, 4, 5, 36, 37, 300])
def test_the_largest_products_stay_exact(n_lags):
    """The streams' sums wrap round; what they combine to must not."""
    values = np.array([0, (1 << 28) - 1, (1 << 28) - 2], np.int32)
    tile = np.random.default_rng(n_lags).choice(3, (1003, 5), p=[0.1, 0.8, 0.1]).astype(np.int16)
    tile[:, 0], tile[:, 1] = 1, np.arange(1003) % 2
    sums = np.zeros((2, n_lags + 1, 5), np.int64)
    NumbaBackend().sum_products(tile, 301, values, sums)
    x = values[tile].astype(object)
    expected = [(x[301:] * x[301 - lag : 1003 - lag]).sum(axis=0) for lag in range(n_lags)] + [x[301:].sum(axis=0)]
    assert (sums[0].astype(object) + (sums[1].astype(object) << 28)).tolist() == np.array(expected).tolist()


@pytest.mark.parametrize("size", [1, 2, 7, 20_003])
@pytest.mark.parametrize("kind", ["normal", "cauchy", "ties", "constant", "tiny", "huge", "infinite"])
def test_order_statistics_are_those_of_a_sort(kind, size):
    rng = np.random.default_rng(size)
    normal = rng.standard_normal(size)
    values = {
        "normal": normal,
        "cauchy": rng.standard_cauchy(size) ** 3,
        "ties": np.round(normal),
        "constant": np.ones(size),
        "tiny": 1 + 2.0**-52 * np.round(3 * normal),
        "huge": 4e307 * normal.clip(-4, 4),
        "infinite": np.where(normal > 1, np.inf, normal),
    }[kind]
    places = np.append([0, size - 1], rng.integers(0, size, 28)).reshape(3, 10)
    np.testing.assert_array_equal(NumbaBackend().select(values, places), np.sort(values)[places])
