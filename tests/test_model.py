import collections
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc.model import index as index_module
from gpu_wismc.model.emission import slot_bounds
from gpu_wismc.model.kernel import MIN_CELL_COUNT
from tests import oracles
from tests.conftest import MODELS


@pytest.mark.parametrize("lam", [0.01, 0.5, 0.97, 0.999, 1])
@pytest.mark.parametrize("memory", [None, 1, 4, 50])
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.filterwarnings("ignore:The data have too few distinct values")
def test_the_index_equals_the_papers_double_sum(returns, lam, memory, compiled, monkeypatch):
    monkeypatch.setattr(index_module, "LOOP_WITHOUT_COMPILER", 0 if compiled else 10**9)
    series = returns[:500]
    model = wm.fit(series, lam=lam, memory=memory)
    runs = oracles.sojourns(model.discretize(series))
    literal = [oracles.index_at_jump(runs, n, model.state_values, lam, memory) for n in range(1, len(runs))]
    index = model.index(series)
    assert np.isnan(index[0])
    assert_allclose(
        index[[first for _, first, _ in runs[1:]]], literal, rtol=5e-6, atol=2e-7 * model.state_values[-1] ** 2
    )


@pytest.mark.parametrize("lam", [0.97, 1])
def test_a_finite_index_does_not_drift(returns, lam):
    series = np.tile(returns, 25)
    model = wm.fit(returns, lam=lam, memory=5)
    runs = oracles.sojourns(model.discretize(series[-200:]))
    literal = oracles.index_at_jump(runs, len(runs) - 1, model.state_values, lam, 5)
    assert model.index(series)[-1] == pytest.approx(literal, rel=1e-5)


def literal_counts(model, series):
    """[i, k, j, t] from the definitions: no first sojourn, no censored last one, bins as at entry."""
    runs, index = oracles.sojourns(model.discretize(series)), model.index(series)
    counts = np.zeros_like(model.kernel())
    for (state, first, length), (following, _, _) in itertools.pairwise(runs[1:]):
        counts[state, np.sum(index[first].astype("f4") >= model.index_edges.astype("f4")), following, length] += 1
    return counts


@pytest.mark.parametrize("name", ["paper", "finite memory", "long sojourns"])
def test_the_kernel_is_the_relative_frequencies(models, returns, name):
    model = models[name]
    counts = literal_counts(model, returns)
    totals, full = counts.sum(axis=(2, 3)), ~model.thin_cells
    assert_array_equal(model.cell_counts, totals)
    assert full.any()
    assert_allclose(model.kernel()[full], np.cumsum(counts, axis=-1)[full] / totals[full][:, None, None], atol=1e-12)


def test_a_thin_cell_makes_up_its_shortfall_from_the_nearest_bins(returns):
    model = wm.fit(returns[:3000], lam=0.95, n_index_bins=10)
    counts, mass = literal_counts(model, returns[:3000]), np.diff(model.kernel(), prepend=0)
    assert model.thin_cells.sum() > 5 and "borrows" in model.summary()
    for i, k in np.argwhere(model.thin_cells):
        reach = next(r for r in range(10) if counts[i, max(0, k - r) : k + r + 1].sum() >= MIN_CELL_COUNT)
        lent = counts[i, max(0, k - reach) : k + reach + 1].sum(axis=0) - counts[i, k]
        expected = counts[i, k] + lent * (MIN_CELL_COUNT - counts[i, k].sum()) / lent.sum()
        assert_allclose(mass[i, k], expected / MIN_CELL_COUNT, atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_p_g_and_h_agree_with_q(models, name):
    model = models[name]
    p, q = model.transition_probs, model.kernel()
    assert p.shape == (model.n_states, model.n_index_bins, model.n_states)
    assert_allclose(p.sum(axis=2), 1)
    assert not np.einsum("iki->ik", p).any() and not q[..., 0].any()
    assert_allclose(q[..., -1], p)
    assert_allclose(model.sojourn_cdf(), q.sum(axis=2))
    assert_allclose(model.conditional_sojourn_cdf(3) * p[..., None], q[..., :4], atol=1e-15)
    assert (model.conditional_sojourn_cdf(3)[p == 0] == 1).all()


@settings(max_examples=35)
@given(
    st.lists(st.tuples(st.integers(-3, 3), st.integers(1, 40)), min_size=12, max_size=60),
    st.sampled_from([0.2, 0.97, 1]),
    st.integers(2, 9),
    st.integers(1, 9),
    st.sampled_from([None, 2]),
    st.sampled_from(["kmeans", "tails", "quantile", "sigma", "tick"]),
    st.sampled_from(["state", "empirical"]),
)
@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_no_path_stalls_or_leaves_the_table(runs, lam, n_states, n_bins, memory, rule, emission):
    series = np.repeat(*zip(*runs, strict=True)) * 1e-3
    try:
        model = wm.fit(series, lam, n_states, n_bins, memory=memory, state_edges=rule, emission=emission)
    except wm.InputError:
        return
    assert_allclose(model.transition_probs.sum(axis=2), 1)
    for start in ("last", *((state, 0.0) for state in (0, model.n_states - 1))):
        paths = wm.simulate(model, 2, series.size + 1 if start == "last" else 50, seed=0, start=start, backend="numpy")
        assert paths.states.min() >= 0 and paths.states.max() < model.n_states and np.isfinite(paths.returns).all()
        assert start != "last" or np.ptp(paths.states, axis=1).all()


def test_default_states_are_mirrored_k_means_that_keep_the_variance(model, returns):
    values, edges, states = model.state_values, model.state_edges, model.discretize(returns)
    assert_array_equal(values, -values[::-1])
    assert_array_equal(model.discretize(-returns), 4 - states)
    clipped = np.minimum(np.abs(returns), np.quantile(np.abs(returns), 0.999))
    centres = [0, *(clipped[np.abs(states - 2) == level].mean() for level in (1, 2))]
    assert_allclose(edges[2:], np.convolve(centres, [0.5, 0.5], "valid"))
    assert_allclose(values[3:], [np.sqrt(np.mean(returns[np.abs(states - 2) == level] ** 2)) for level in (1, 2)])


def test_default_index_bins_are_k_means_of_the_root_at_jumps(model, returns):
    roots = np.sqrt(model.index(returns)[np.flatnonzero(np.diff(model.discretize(returns))) + 1])
    bins = np.searchsorted(np.sqrt(model.index_edges), roots, "right")
    assert_allclose(
        np.sqrt(model.index_edges), np.convolve([roots[bins == k].mean() for k in range(5)], [0.5, 0.5], "valid")
    )


def test_other_rules(returns):
    equal = wm.fit(returns, 0.95, state_edges="quantile", index_edges="quantile")
    assert_allclose(np.bincount(equal.discretize(returns)) / returns.size, 0.2, atol=0.01)
    assert_allclose(equal.cell_counts.sum(axis=0) / equal.cell_counts.sum(), 0.2, atol=0.001)
    assert_allclose(wm.fit(returns, 0.95, state_edges="sigma").state_edges / returns.std(), [-1.5, -0.5, 0.5, 1.5])
    ticks = np.rint(returns / 5e-4) * 5e-4
    for tick in (5e-4, None):
        assert_allclose(wm.fit(ticks, 0.95, state_edges="tick", tick=tick).state_edges / 5e-4, [-1.5, -0.5, 0.5, 1.5])
    given_edges = wm.fit(returns, 0.95, state_edges=[-1e-3, 2e-4, 1e-3], index_edges=[3e-7])
    assert given_edges.transition_probs.shape == (4, 2, 4) and given_edges.index_edges.tolist() == [3e-7]


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_an_index_on_an_edge_is_in_the_upper_bin(model, backend):
    def paths(index):
        return wm.simulate(model, 400, 8, seed=1, start=(2, index), backend=backend).states

    def first_jumps(states):
        return np.argmax(states != 2, axis=1)

    edge = model.index_edges[1]
    assert_array_equal(first_jumps(paths(edge)), first_jumps(paths(edge * 1.001)))
    assert (first_jumps(paths(edge)) != first_jumps(paths(edge * 0.999))).any()


def test_drawn_tables_keep_each_cells_variance_and_extremes(models, returns):
    model = models["drawn"]
    emission, weights = model._estimate.emission, np.diff(slot_bounds())
    states, bins = (
        model.discretize(returns),
        np.searchsorted(model.index_edges, np.nan_to_num(model.index(returns)), "right"),
    )
    cells = [cell for cell, count in collections.Counter(zip(states, bins, strict=True)).items() if count > 100]
    assert len(cells) > 30
    for state, index_bin in cells:
        real, table = (
            returns[(states == state) & (bins == index_bin)],
            emission.values[emission.codes[state, index_bin]],
        )
        assert weights @ table**2 == pytest.approx(np.mean(real**2), rel=0.01)
        assert np.abs(table).max() == pytest.approx(np.abs(real).max(), abs=emission.quantum)


def test_baselines_keep_the_jump_chain_and_mean_sojourns(model, returns):
    plain, markov = model.baseline("semi-markov"), model.baseline("markov")
    assert_allclose(plain.kernel(), wm.fit(returns, 0.95, n_index_bins=1).kernel())
    assert_allclose(markov.transition_probs, plain.transition_probs)
    states = model.discretize(returns)
    for state in range(5):
        stay = np.mean(states[1:][states[:-1] == state] == state)
        assert_allclose(1 - markov.sojourn_cdf(6)[state, 0], stay ** np.arange(7), atol=2e-3)


@pytest.mark.parametrize("options", [{"lam": 0.999}, {"lam": 0.95, "memory": 6}, {"lam": 1}], ids=str)
def test_updating_in_pieces_equals_reading_the_whole(returns, options):
    model = wm.fit(returns[:2000], **options)
    pieces = model.update(returns[2000:2001]).update([]).update(returns[2001:2400]).update(returns[2400:3000])
    now, runs = pieces._estimate.present, oracles.sojourns(model.discretize(returns[:3000]))
    index = model.index(returns[:3001])
    assert (now.state, now.age) == (runs[-1][0], runs[-1][2])
    assert now.entry_bin == np.sum(index[runs[-1][1]] >= model.index_edges)
    assert now.index.value * model.state_values[-1] ** 2 == index[-2 if model._estimate.rule.windowed else -1]
    assert_array_equal(now.index.window, model.update(returns[2000:3000])._estimate.present.index.window)
    assert_array_equal(pieces.kernel(), model.kernel())


def test_updating_skips_times_already_seen(returns):
    series = pd.Series(returns[:3000], pd.date_range("2024-01-01", periods=3000, freq="min"))
    model = wm.fit(series[:2000], 0.95)
    assert (
        model.update(series[1500:])._estimate.present.index.value
        == model.update(returns[2000:3000])._estimate.present.index.value
    )
    with pytest.warns(wm.DataWarning, match="end before"):
        model.update(series[:100])
    with pytest.raises(wm.InputError, match="time zone"):
        model.update(series.tz_localize("UTC"))


def test_a_rally_can_update_a_model_but_prices_cannot(model):
    assert model.update([0.01] * 30)._estimate.present.age >= 30
    with pytest.raises(wm.InputError, match="look like prices"):
        model.update([101.0, 102.0])


def test_the_model_holds_the_observed_curves(model, returns):
    acf, fpt = model.observed["acf"], model.observed["fpt"]
    assert_allclose(acf["observed_raw"], oracles.acf(returns**2, 100), atol=1e-12)
    assert_allclose(acf["observed"], oracles.acf(model.state_values[model.discretize(returns)] ** 2, 100), atol=1e-12)
    assert_array_equal(fpt["observed_raw"], oracles.fpt(returns, 1.005, fpt.index))
    assert len(fpt) == 40 and fpt.index[[0, -1]].tolist() == [1, 1000]


def test_observed_passages_count_ties_and_censor():
    assert wm.FPT(1.005, [1])(wm.to_returns([200.0, 201.0])).tolist() == [1.0]
    assert wm.FPT(0.995, [1])(wm.to_returns([200.0, 199.0])).tolist() == [1.0]
    assert wm.FPT(1.005, [1])([0.005 - 1e-10]).tolist() == [0.0]
    assert wm.FPT(1.005, [1, 2])([0, 0, 0, 0.01]).tolist() == [0, 1 / 3]
    assert wm.FPT(1.005, [1, 3], density=True)([0.01, 0, 0, 0.01]).tolist() == [0.5, 0.25]
    assert np.isnan(wm.ACF(2)([0.1, -0.1, 0.1, 0.1])).all()


@pytest.mark.parametrize("name", ["paper", "finite memory", "clock"])
def test_the_indexed_markov_baseline_changes_only_the_sojourns(models, name, tmp_path):
    model = models[name]
    model.baseline("indexed-markov").save(tmp_path / "model.npz")
    baseline = wm.load(tmp_path / "model.npz")
    means = (1 - model.sojourn_cdf()).sum(axis=-1)
    ended = 1 - (1 - 1 / means[..., None]) ** np.arange(31)
    np.testing.assert_allclose(baseline.kernel(30), model.transition_probs[..., None] * ended[:, :, None], atol=1e-8)
    assert np.abs(baseline.kernel(30) - model.kernel(30)).max() > 0.01
    assert (baseline.lam, baseline.memory) == (model.lam, model.memory)
    assert baseline.summary().startswith("Indexed Markov baseline")
    assert ("Volatility factor" in baseline.summary()) == (name == "clock")
    assert np.isfinite(wm.simulate(baseline, 32, 50, resample=True).returns).all()
