"""What every back end must do. `pytest -m gpu` runs these on a real device."""

import functools
import hashlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.backends import philox
from gpu_wismc.backends.base import PENDING, STATE, Address, Lanes
from gpu_wismc.engine import stepping
from gpu_wismc.engine.sinks import SummarySink
from gpu_wismc.engine.tables import build_tables
from gpu_wismc.results.summary import Summary
from gpu_wismc.stats.extremes import Extremes
from gpu_wismc.stats.within_sessions import WithinSessionACF
from gpu_wismc.support import portable
from tests import oracles
from tests.conftest import MODELS, chunking

HORIZONS = [1, 2, 3, 5, 8, 9, 10, 11, 12, 40, 170]


def statistics(n_steps):
    return {
        "acf": wm.ACF(70),
        "absolute": wm.ACF(9, "absolute"),
        "returns": wm.ACF(33, "returns"),
        "gain": wm.FPT(1.003, HORIZONS),
        "loss": wm.FPT(0.998, HORIZONS[:5]),
        "density": wm.FPT(1.002, HORIZONS[:10], density=True),
        "extremes": Extremes(np.array([1, 37, n_steps])),
    }


def outcome(model, n_paths, n_steps, **options):
    paths = wm.simulate(model, n_paths, n_steps, **options)
    result = wm.ensemble(model, n_paths, n_steps, statistics(n_steps), **options)
    assert paths.backend == result.backend == options["backend"]
    return {"states": paths.states, "values": paths.returns} | {name: item.curves for name, item in result.items()}


@functools.cache
def reference(model, n_paths, n_steps, **options):
    """NumPy is slow, and every back end is held against the same outcome."""
    return outcome(model, n_paths, n_steps, backend="numpy", **options)


@functools.cache
def reference_paths(model, n_paths, n_steps, seed):
    return wm.simulate(model, n_paths, n_steps, seed=seed, backend="numpy")


def assert_same(found, expected, rows=slice(None)):
    for name, values in expected.items():
        assert_array_equal(found[name], values[rows], err_msg=name)


@pytest.mark.parametrize("name", MODELS)
def test_matches_numpy_bit_for_bit_in_ragged_blocks_and_tiles(backend, models, name):
    where = {"seed": 2**64 - 3, "first_path": 2**32 - 20}
    expected = reference(models[name], 45, 603, **where)
    with chunking(backend, min_paths=24, max_paths=24, tile_steps=172):
        assert_same(outcome(models[name], 45, 603, backend=backend, threads=2, **where), expected)


@pytest.mark.parametrize("name", ["paper", "drawn", "finite memory", "clock"])
@pytest.mark.parametrize("options", [{"start": "last"}, {"start": (1, 2e-7)}, {"resample": 4}], ids=str)
def test_starts_and_resampling_match_numpy(backend, models, name, options):
    expected = reference(models[name], 13, 200, seed=4, **options)
    assert_same(
        outcome(models[name], 10, 200, backend=backend, seed=4, first_path=3, **options), expected, slice(3, None)
    )


@pytest.mark.parametrize("name", ["paper", "drawn", "clock"])
@pytest.mark.parametrize("n_paths", [1, 3, 4, 65, 257])
def test_a_path_does_not_depend_on_the_others(backend, models, name, n_paths):
    expected = reference(models[name], 262, 270, seed=5)
    assert_same(
        outcome(models[name], n_paths, 270, backend=backend, seed=5, first_path=5), expected, slice(5, 5 + n_paths)
    )


@pytest.mark.parametrize("n_steps", [1, 2, 3, 4, 5, 255, 257])
def test_a_shorter_run_is_a_prefix(backend, model, n_steps):
    long = reference_paths(model, 9, 300, 6).states
    short = wm.simulate(model, 9, n_steps, seed=6, backend=backend).states
    assert short.dtype == np.int8
    assert_array_equal(short, long[:, :n_steps])


def test_a_clock_keeps_time_over_many_tiles_and_weeks(backend, models, monkeypatch):
    expected = wm.simulate(models["clock"], 5, 1500, seed=6, start="last", backend="numpy")
    monkeypatch.setattr("gpu_wismc.engine.loading.HELD_CLOCK_ROWS", 0)
    with chunking(backend, tile_steps=172):
        assert_array_equal(wm.simulate(models["clock"], 5, 1500, seed=6, start="last", backend=backend), expected)
    sizes = np.abs(wm.simulate(models["clock"], 2000, 1500, seed=6, start="last", backend="numba").returns).mean(axis=0)
    assert_array_equal(sizes > 6 * np.median(sizes), expected.times.strftime("%H:%M") == "09:30")


def test_follows_the_papers_algorithm(backend, model):
    paths = wm.simulate(model, 5, 400, seed=11, first_path=2**33, start=(3, 4e-7), backend=backend)
    for row, states in enumerate(paths.states):
        assert_array_equal(states, oracles.paper_path(model, 3, 4e-7, 400, 11, 2**33 + row))


@pytest.mark.parametrize("name", ["paper", "drawn", "large", "clock"])
@pytest.mark.parametrize("tile_steps", [8, 172, 4096])
def test_statistics_equal_literal_versions(backend, models, name, tile_steps):
    with chunking(backend, tile_steps=tile_steps):
        found = outcome(models[name], 4, 701, backend=backend, seed=7)
        short = wm.ensemble(models[name], 4, 701, {"fpt": wm.FPT(1.001, [1, 2, 5])}, backend=backend, seed=7)
    tolerance = 1e-6 if name == "large" else 1e-11  # 31 states are rounded to 28 bits
    # The daily factor leaves most codes unused, so taking the mean off signed returns cancels five more digits.
    signed_tolerance = 1e-9 if name == "clock" else tolerance
    for row, series in enumerate(found["values"]):
        assert_allclose(found["acf"][row], oracles.acf(series**2, 70), rtol=0, atol=tolerance)
        assert_allclose(found["absolute"][row], oracles.acf(np.abs(series), 9), rtol=0, atol=tolerance)
        assert_allclose(found["returns"][row], oracles.acf(series, 33), rtol=0, atol=signed_tolerance)
        assert_array_equal(found["gain"][row], oracles.fpt(series, 1.003, HORIZONS))
        assert_array_equal(found["loss"][row], oracles.fpt(series, 0.998, HORIZONS[:5]))
        assert_array_equal(short["fpt"].curves[row], oracles.fpt(series, 1.001, [1, 2, 5]))
        shares = oracles.fpt(series, 1.002, HORIZONS[:10])
        assert_array_equal(found["density"][row], np.diff(shares, prepend=0) / np.diff(HORIZONS[:10], prepend=0))
        logs = np.log(np.append(1, np.cumprod(1 + series)))
        fall = max(logs[: t + 1].max() - logs[t] for t in range(logs.size))
        assert_allclose(found["extremes"][row], [*logs[[1, 37, 701]], logs.max(), logs.min(), fall], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "horizons", [None, [1, 3, 3072], [1, 3, 3500], [9001]], ids=["default", "longest near", "far", "one start"]
)
def test_long_horizons_and_lags(backend, model, horizons):
    stats = {"fpt": wm.FPT(1.01, horizons), "acf": wm.ACF(300)}
    result = wm.ensemble(model, 3, 9001, stats, seed=8, backend=backend)
    for row, series in enumerate(reference_paths(model, 3, 9001, 8).returns):
        assert_array_equal(result["fpt"].curves[row], oracles.fpt(series, 1.01, stats["fpt"].x))
        assert_allclose(result["acf"].curves[row], oracles.acf(series**2, 300), rtol=0, atol=1e-11)


@pytest.mark.parametrize("rho", [1.005, 0.995, 1.005**2])
def test_exact_ties_pass(backend, rho):
    lattice = wm.fit(np.random.default_rng(0).choice([-0.005, 0, 0.005], 5000), lam=0.9, n_states=3)
    result = wm.ensemble(lattice, 2, 900, {"fpt": wm.FPT(rho, HORIZONS)}, seed=1, backend=backend)["fpt"]
    series = wm.simulate(lattice, 2, 900, seed=1, backend="numpy").returns
    assert result.curves[:, 1].min() > 0.05
    assert_array_equal(result.curves, [oracles.fpt(path, rho, HORIZONS) for path in series])


def test_a_constant_path_gives_nan(backend, models):
    thin = models["long sojourns"]
    result = wm.ensemble(thin, 60, 50, {"acf": wm.ACF(3)}, seed=2, backend=backend)["acf"]
    is_constant = np.ptp(reference_paths(thin, 60, 50, 2).returns ** 2, axis=1) == 0
    assert 0 < result.n_nan == is_constant.sum() < 60
    assert_array_equal(np.isnan(result.curves).all(axis=1), is_constant)


def test_a_word_on_a_threshold_picks_that_outcome_and_the_next_word_the_next(backend, model):
    engine, estimate = backends.open_backend(backend), model._estimate
    word = philox.words(1, philox.JUMP_STREAM, 0, 1, 0, 1)[0, 0]
    tables = build_tables(estimate, estimate.kernel)._replace(
        offsets=np.arange(0, 51, 2, dtype=np.int32), outcomes=np.tile(np.int32([3 << 7 | 1, 900 << 7 | 2]), 25)
    )
    for threshold, expected in ((word, 2 << 7 | 1), (word - 1, 899 << 7 | 2)):
        with engine.active():
            lanes = Lanes(engine.zeros((4, 8), np.int32), engine.zeros((0, 8), np.int64))
            prepared = engine.prepare(tables._replace(thresholds=np.tile(np.uint32([threshold, 2**32 - 1]), 25)))
            engine.advance(prepared, lanes, Address(1, 0), 0, engine.empty((1, 8), np.int8), None)
            assert engine.download(lanes.registers)[[STATE, PENDING], 0].tolist() == [0, expected]


@pytest.fixture(scope="module")
def quiet():
    with pytest.warns(wm.DataWarning, match="stands still"):
        return wm.fit(np.tile(np.r_[np.zeros(1200), 0.01, -0.01, 0.01], 8), lam=0.9, n_states=3, n_index_bins=2)


def test_a_long_quiet_spell_leaves_the_index_normal(backend, quiet):
    """Without a floor, the index would turn subnormal here, and a GPU would flush it."""
    index = quiet.index(np.r_[0.01, np.zeros(1200)])[-1] / quiet.state_values[-1] ** 2
    assert np.finfo(np.float32).tiny < index < 1e-15
    assert_array_equal(
        wm.simulate(quiet, 8, 2700, seed=1, backend=backend).states, reference_paths(quiet, 8, 2700, 1).states
    )


def test_a_users_statistic(backend, models):
    stats = {
        "plain": lambda paths: paths.returns.sum(axis=1),
        "there": wm.Custom(lambda paths: paths.prices(2.0).max(axis=1), on_device=True),
    }
    with chunking(backend, min_paths=8, max_paths=8, tile_steps=64):
        result = wm.ensemble(models["drawn"], 19, 150, stats, seed=3, backend=backend)
    paths = wm.simulate(models["drawn"], 19, 150, seed=3, backend="numpy")
    assert_array_equal(result["plain"].curves[:, 0], np.ascontiguousarray(paths.returns).sum(axis=1))
    assert_allclose(result["there"].curves[:, 0], paths.prices(2.0).max(axis=1), rtol=1e-13)


def test_streaming_to_a_file(backend, models, tmp_path):
    with chunking(backend, min_paths=8, max_paths=8, tile_steps=64):
        wm.write_paths(models["drawn"], tmp_path / "paths.npy", 19, 333, seed=3, backend=backend)
    assert_array_equal(
        np.load(tmp_path / "paths.npy"), wm.simulate(models["drawn"], 19, 333, seed=3, backend="numpy").returns
    )


PINNED = {
    "factor": "9203cabec241e9dd",
    "clock": "a09fb7bde0909252",
    "paper": "e99fadaa075614df",
    "drawn": "073617c3921648d3",
    "finite": "866a458b82230362",
}


@pytest.mark.parametrize("name", PINNED)
def test_the_stream_is_pinned(backend, name, request):
    """Stored models must give these paths in every release."""
    stored = wm.load(next(request.path.parent.glob(f"data/v*/model_{name}.npz")))
    digest = hashlib.sha256()
    for start in ("stationary", "last", (1, 1e-7)):
        digest.update(
            wm.simulate(stored, 9, 500, seed=2026, start=start, backend=backend)
            .returns.astype("<f8")
            .tobytes(order="C")
        )
    assert digest.hexdigest()[:16] == PINNED[name]


@pytest.mark.parametrize("longest", [1, 15, 16, 17, 33, 500])
@pytest.mark.parametrize("n_moves", [3, 400], ids=["states", "drawn"])
def test_passages_that_only_the_last_bits_decide(backend, longest, n_moves):
    """Levels lie within a few units of a lattice whose step is 2**38, so every coarse comparison is a tie."""
    rng, engine = np.random.default_rng(longest), backends.open_backend(backend)
    moves = ((np.arange(n_moves) % 3 - 1) << 38) + rng.integers(-3, 4, n_moves)
    tile = rng.integers(0, n_moves, (4500, 3)).astype(np.int8 if n_moves < 64 else np.int16)
    horizons = np.unique([1, longest // 2 + 1, longest])
    levels = np.vstack([[0] * 3, np.cumsum(moves[tile], axis=0)])
    rises = np.lib.stride_tricks.sliding_window_view(levels[1:], longest, axis=0) - levels[:-longest, :, None]
    for barrier in (1, 1 << 38, 3 << 38, 1 << 61):
        with engine.active():
            counts = engine.zeros((horizons.size, 3), np.int64)
            engine.count_passages(engine.upload(tile), engine.upload(moves), barrier, horizons, counts)
            found = engine.download(counts)
        assert_array_equal(found, [(rises[..., :h].max(axis=2) >= barrier).sum(axis=0) for h in horizons])


def hard_values(n_paths, seed):
    """A column of each kind that could trouble a histogram or an exact sum."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal(n_paths)
    columns = [
        noise,
        noise * np.geomspace(1e-9, 1e9, n_paths),  # the range grows with every block
        noise * 10.0 ** rng.integers(-320, 300, n_paths),
        np.sign(noise) * np.finfo(float).max,
        rng.integers(-9, 9, n_paths) * 5e-324,
        1 + rng.integers(0, 3, n_paths) * 2.0**-52,
        -np.abs(noise) - 1e6,
        np.where(noise > 0, 0.0, -0.0),
    ]
    values = np.column_stack(columns)
    values[:9, 0], values[20, 3], values[21, 7] = np.nan, np.inf, -np.inf
    return values


def assert_same_summary(found, expected):
    assert (found.n_paths, found.sums) == (expected.n_paths, expected.sums)
    for name in ("low", "high", "counts"):
        assert getattr(found, name).tobytes() == getattr(expected, name).tobytes(), name


def check_summaries(backend, values, cuts):
    engine = backends.open_backend(backend)
    with engine.active():
        sink = SummarySink(engine)
        for block in np.split(values, cuts):
            sink.add(engine.upload(np.ascontiguousarray(block.T)))
        assert_same_summary(sink.collect(), Summary.of(values))


@pytest.mark.parametrize(("n_paths", "cuts"), [(300, [9, 10, 22, 100]), (40_000, [33_001])])
def test_summaries_of_hard_values_equal_the_hosts(backend, n_paths, cuts):
    check_summaries(backend, hard_values(n_paths, 1), cuts)
    check_summaries(backend, hard_values(n_paths, 1)[:9], [4])  # no curve is finite


@pytest.mark.parametrize("resample", [0, 17])
def test_a_summary_is_that_of_the_curves(backend, models, resample):
    job = {"model": models["long sojourns"], "n_paths": 150, "n_steps": 180, "seed": 2, "resample": resample}
    job["start"] = (1, 1e-7)  # this model's burn-in is long
    job["stats"] = statistics(180) | {"own": lambda paths: paths.returns[:, :2]}
    curves = wm.ensemble(**job, backend="numpy", keep="curves")
    with chunking(backend, min_paths=24, max_paths=24, batch_steps=72 * 180):
        summaries = wm.ensemble(**job, backend=backend, keep="summary", threads=2)
    assert curves["acf"].n_nan > 0
    for name in curves:
        assert_same_summary(summaries[name]._kept, Summary.of(curves[name].curves))


def test_rows_of_changing_length_are_refused(backend, model):
    stats = {"own": lambda paths: paths.returns[:, : 1 + (paths.first_path > 0)]}
    for keep in ("curves", "summary"):
        with chunking(backend, min_paths=8, max_paths=8), pytest.raises(wm.InputError, match="different lengths"):
            wm.ensemble(model, 20, 5, stats, backend=backend, keep=keep)


@pytest.fixture
def redone(monkeypatch):
    """For each tile that is cut into segments, the steps that were redone one segment at a time."""
    counts, run = [], stepping._Segments.run
    monkeypatch.setattr(stepping, "SHORTEST_SEGMENT", 400)
    monkeypatch.setattr(stepping, "USUAL_BURN_IN", np.inf)
    monkeypatch.setattr(stepping, "FIRST_COMPARISON", 32)
    monkeypatch.setattr(stepping._Segments, "run", lambda self: counts.append(run(self)) or counts[-1])
    return counts


@pytest.mark.parametrize(
    ("name", "n_paths", "options"),
    [("paper", 1, {}), ("paper", 3, {"resample": 4}), ("drawn", 1, {}), ("clock", 2, {"start": "last"})],
    ids=str,
)
def test_paths_do_not_depend_on_their_segments(backend, models, redone, name, n_paths, options):
    job = {"model": models[name], "n_paths": n_paths, "n_steps": 17_003, "seed": 9, "first_path": 2**33, "threads": 1}
    with chunking("numba", full_lanes=0):
        expected = wm.simulate(**job, **options, backend="numba")
    with chunking(backend, full_lanes=24, tile_steps=12_000):
        found = wm.simulate(**job, **options, backend=backend)
    assert redone
    assert_array_equal(found.states, expected.states)
    assert_array_equal(found.returns, expected.returns)


@pytest.mark.parametrize(("lam", "n_tiles"), [(0.5, 2), (0.9999, 1)])
def test_segments_that_never_merge_are_redone_and_then_given_up(backend, returns, redone, lam, n_tiles):
    job = {"model": wm.fit(returns, lam), "n_paths": 1, "n_steps": 8000, "seed": 3, "start": "last"}
    with chunking("numba", full_lanes=0):
        expected = wm.simulate(**job, backend="numba").states
    with chunking(backend, full_lanes=8, tile_steps=4000):
        assert_array_equal(wm.simulate(**job, backend=backend).states, expected)
    assert len(redone) == n_tiles and (redone[0] >= 2000) == (n_tiles == 1)


@pytest.mark.parametrize("name", ["paper", "drawn"])
@pytest.mark.parametrize("shape", [(1, 70_000), (67, 1100), (30_001, 3)], ids=str)
def test_returns_and_prices_equal_literal_versions(models, name, shape, monkeypatch):
    monkeypatch.setattr("gpu_wismc.stats.paths.PIECE_VALUES", 20_000)
    paths = wm.simulate(models[name], *shape, seed=1, backend="numba", threads=2)
    returns = paths._values[paths._codes]
    assert_array_equal(paths.returns, returns)
    assert_array_equal(paths.prices(7.0), np.cumprod(np.insert(1 + returns, 0, 7.0, axis=1), axis=1))


def test_returns_from_logs_are_the_portable_ones(backend):
    rng, engine = np.random.default_rng(1), backends.open_backend(backend)
    logs = np.append(rng.standard_normal(2001) * np.geomspace(1e-9, 300, 2001), [0.0, -0.0, -50, 709.7, 720])
    with engine.active():
        values = engine.upload(logs.copy())
        engine.finish_returns(values, values)
        assert engine.download(values).tobytes() == portable.expm1(logs).tobytes()


@pytest.mark.parametrize(("n_paths", "tile_steps", "max_lag"), [(5, 8, 80), (70, 172, 3), (3, 4096, 40)])
def test_the_acf_within_sessions_is_that_of_a_path_without_its_nights(backend, models, n_paths, tile_steps, max_lag):
    model, acf, n_steps = models["clock"], wm.ACF(max_lag), 901
    paths = wm.simulate(model, n_paths, n_steps, seed=1)
    is_night = paths.times.time == min(paths.times.time)
    with chunking(backend, tile_steps=tile_steps):
        found = wm.ensemble(model, n_paths, n_steps, {"acf": WithinSessionACF(max_lag)}, seed=1, backend=backend)["acf"]
    assert_allclose(found.curves, [acf(row[~is_night]) for row in paths.returns], atol=1e-9)
    assert np.abs(found.curves[0] - acf(paths.returns[0])).max() > 0.01
