"""Seeded statistical tests. Each rejects at a stated level, and has a control that must be rejected."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.model.emission import slot_bounds
from gpu_wismc.model.notes import ModelNotes

ALPHA = 1e-4


def chi_square_p(counts, probs):
    """Pearson's test, with outcomes expected under ten times pooled."""
    counts, expected = counts.ravel(), probs.ravel() * counts.sum()
    if counts[expected == 0].any():
        return 0.0
    rare = expected < 10
    counts, expected = (np.append(counts[~rare], counts[rare].sum()), np.append(expected[~rare], expected[rare].sum()))
    return stats.chi2.sf(np.sum((counts - expected) ** 2 / np.maximum(expected, 10)), max(1, counts.size - 1))


def jump_counts(model, states, skip=3000):
    """[i, k, j, t] on one path, after the steps in which its recomputed index still lacks a past."""
    times = np.flatnonzero(np.diff(states)) + 1
    times = times[times > skip]
    bins = np.searchsorted(model.index_edges, model.index(model.state_values[states])[times[:-1]], "right")
    counts = np.zeros_like(model.kernel())
    np.add.at(counts, (states[times[:-1]], bins, states[times[1:]], np.diff(times)), 1)
    return counts


def worst_cell_p(counts, model):
    """Bonferroni-corrected, over every cell."""
    mass = np.diff(model.kernel(counts.shape[-1] - 1), prepend=0)
    cells = list(np.ndindex(counts.shape[:2]))
    return len(cells) * min(chi_square_p(counts[cell], mass[cell]) for cell in cells)


@pytest.mark.parametrize("name", ["paper", "finite memory", "moving average", "even states"])
def test_simulated_jumps_follow_the_kernel_in_every_cell(models, name):
    model = models[name]
    counts = jump_counts(model, wm.simulate(model, 1, 1_500_000, seed=1).states[0])
    assert (counts.sum(axis=(2, 3)) > 0)[~model.thin_cells].all()
    assert worst_cell_p(counts, model) > ALPHA
    assert worst_cell_p(np.roll(counts, 1, axis=1), model) < ALPHA


def test_refitting_a_long_path_recovers_the_kernel(model):
    path = wm.simulate(model, 1, 2_000_000, seed=2).returns[0]

    def largest_z(lam):
        again = wm.fit(path, lam, state_edges=model.state_edges, index_edges=model.index_edges)
        assert_allclose(again.state_values, model.state_values)
        # Dvoretzky-Kiefer-Wolfowitz, for the joint distribution function of each cell.
        gaps = np.abs(np.cumsum(np.diff(again.kernel(200) - model.kernel(200)).reshape(5, 5, -1), axis=-1)).max(axis=-1)
        return (gaps / np.sqrt(np.log(2 * 25 / ALPHA) / (2 * again.cell_counts))).max()

    assert largest_z(model.lam) < 1 < largest_z(0.7)


def test_drawn_returns_follow_their_cells_table(models):
    model = models["drawn"]
    paths = wm.simulate(model, 1, 600_000, seed=3)
    states, emission = paths.states[0], model._estimate.emission
    bins = np.searchsorted(model.index_edges, model.index(model.state_values[states]), "right")[1000:]
    codes = np.rint(paths.returns[0, 1000:] / emission.quantum).astype(int) + 16383

    def p_value(state, index_bin, table_bin):
        drawn = np.bincount(codes[(states[1000:] == state) & (bins == index_bin)], minlength=1 << 15)
        return chi_square_p(drawn, np.bincount(emission.codes[state, table_bin], np.diff(slot_bounds()), 1 << 15))

    assert min(p_value(state, k, k) for state in range(9) for k in range(12)) > ALPHA / (9 * 12)
    assert p_value(4, 2, 3) < ALPHA


@pytest.mark.parametrize("name", ["paper", "finite memory", "long sojourns"])
def test_paths_start_in_the_stationary_regime(models, name):
    model = models[name]

    def drift_p(**options):
        def change(paths):
            return (paths.returns[:, :20] ** 2).mean(axis=1) - (paths.returns[:, -20:] ** 2).mean(axis=1)

        curves = wm.ensemble(model, 10_000, 1500, {"change": change}, seed=4, **options)["change"]
        return 2 * stats.norm.sf(abs(curves.mean[0]) / curves.mc_error[0])

    assert drift_p() > ALPHA > drift_p(start=(0, model.index_edges[-1]))


def test_calibration_recovers_a_known_lambda(returns):
    found = {}
    for lam in (0.85, 0.97):
        truth = wm.fit(returns, lam)
        path = wm.simulate(truth, 1, 300_000, seed=5).returns[0]
        table = wm.calibrate(path, [0.7, 0.85, 0.93, 0.97, 0.995], state_edges=truth.state_edges, n_paths=16)
        found[lam] = table["lam"][table["best"]].item()
    assert found == {0.85: 0.85, 0.97: 0.97}


def test_auto_takes_the_best_of_the_grid_on_common_random_numbers(returns):
    model = wm.fit(returns[:8000])
    table = model.calibration
    assert model.lam == table["lam"][table["mse"].idxmin()] == table["lam"][table["best"]].item()
    n_paths = int(table["n_paths"].max())
    mean = wm.ensemble(model, n_paths, 8000, {"acf": wm.ACF()}, seed=0)["acf"].mean
    assert table["mse"].min() == pytest.approx(np.mean((mean - model.observed["acf"]["observed"]) ** 2))
    with pytest.warns(wm.EstimateWarning, match="edge of the grid"):
        wm.calibrate(returns[:8000], [0.1, 0.3], n_paths=16)


def test_the_calibrations_error_bars_match_its_scatter(returns):
    tables = [wm.calibrate(returns[:3000], [0.8], n_paths=64, seed=seed) for seed in range(60)]
    mse, error = (np.array([table[column].item() for table in tables]) for column in ("mse", "mse_error"))
    low, high = stats.chi2.ppf([ALPHA / 2, 1 - ALPHA / 2], 59) / 59
    assert low < mse.var(ddof=1) / np.mean(error**2) < high
    assert not low < mse.var(ddof=1) / np.mean((2 * error) ** 2) < high


def test_drawn_returns_choose_a_size_that_the_data_can_fill(returns):
    model = wm.fit(returns[:12_000], emission="empirical")
    table = model.calibration
    assert sorted(set(zip(table["n_states"], table["n_index_bins"], strict=True))) == [(5, 5), (7, 10)]
    chosen, finalists = table[table["best"]].iloc[0], table[table["n_paths"] == table["n_paths"].max()]
    leader = finalists.loc[finalists["score"].idxmin()]
    assert (chosen["n_states"], chosen["lam"]) == (model.n_states, model.lam)
    assert chosen["score"] <= leader["score"] + leader["score_error"] and chosen["n_states"] <= leader["n_states"]


def test_resampling_days_adds_the_estimation_error(returns):
    """With independent returns, the chance of a state has a known standard error."""
    n = 4000
    series = np.random.default_rng(6).choice([-1e-3, 0, 1e-3], n, p=[0.25, 0.5, 0.25])
    model, quiet = wm.fit(series, 0.9, 3, 1), {"quiet": lambda paths: (paths.states == 1).mean(axis=1)}

    def variance(**options):
        return wm.ensemble(model, 300, 4 * n, quiet, seed=7, **options)["quiet"].curves.var(ddof=1)

    # The bootstrap's own variance is estimated from 64 blocks, and the ensemble's from 300 paths.
    low, high = stats.f.ppf([ALPHA / 2, 1 - ALPHA / 2], 50, 10**6)
    expected = 0.25 / n + 0.25 / (4 * n)
    assert low < variance(resample=1) / expected < high
    assert variance() / expected < low


def test_the_markov_baseline_stays_geometric_when_resampled(models):
    thin = models["long sojourns"].baseline("markov")
    plain = wm.Model(dataclasses.replace(thin._estimate, geometric=False), ModelNotes())

    def distinct_sojourns(model):
        states = wm.simulate(model, 1, 400_000, seed=1, resample=1).states[0]
        return np.unique(np.diff(np.flatnonzero(np.diff(states)))).size

    assert distinct_sojourns(thin) > np.unique(thin._estimate.jumps.sojourn).size >= distinct_sojourns(plain)
