"""The four nested models: their likelihoods, and the size and the power of their tests."""

import numpy as np
import pytest
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.model.kernel import Jumps
from gpu_wismc.model.model import estimate_of
from gpu_wismc.study import nested, sojourns
from tests.markets import KERNEL_LAM, invented_kernel, kernel_model

RESTRICTED = ["indexed_markov", "semi_markov", "markov"]


def table_of(model, returns):
    """As a study makes it."""
    entry_index = model.index(returns)[np.flatnonzero(np.diff(model.discretize(returns))) + 1]
    return nested.nested_models(estimate_of(model).jumps, entry_index[:-1], model.n_states)


def tables(by_index, by_age, n_series, n_steps):
    """The index bins are fitted to each series, so they are not the true ones."""
    truth = kernel_model(invented_kernel(by_index, by_age, longest=100))
    for returns in wm.simulate(truth, n_series, n_steps, seed=1).returns:
        yield table_of(wm.fit(returns, KERNEL_LAM, n_index_bins=3, state_edges=truth.state_edges, threads=1), returns)


@pytest.mark.parametrize(
    ("by_index", "by_age", "holding"), [(1, 0, ["indexed_markov"]), (0, 1, ["semi_markov"]), (0, 0, RESTRICTED)]
)
def test_a_true_restriction_is_rejected_at_its_size_and_a_false_one_nearly_always(by_index, by_age, holding):
    found = list(tables(by_index, by_age, n_series=80, n_steps=8000))
    for name in RESTRICTED:
        p_values = np.array([table.loc[name, "p_value"] for table in found])
        if name in holding:
            assert stats.binomtest(int(np.sum(p_values <= 0.05)), p_values.size, 0.05).pvalue > 1e-3
            assert stats.kstest(p_values, "uniform").pvalue > 1e-3
        else:
            assert np.mean(p_values <= 0.05) > 0.9


def test_the_likelihoods_are_those_of_the_true_kernel_less_a_little():
    truth = kernel_model(invented_kernel())
    returns = wm.simulate(truth, 1, 100_000, seed=2).returns[0]
    model = wm.fit(returns, KERNEL_LAM, state_edges=truth.state_edges, index_edges=truth.index_edges)
    table = table_of(model, returns)
    for name, kind in zip(["wismc", *RESTRICTED], [None, "indexed-markov", "semi-markov", "markov"], strict=True):
        in_sample = (model.baseline(kind) if kind else model).log_likelihood(returns)
        # Holding days out costs about one for each parameter, and the full model has 3 x 3 x 12 x 2.
        assert 0 < in_sample - table.loc[name, "log_likelihood"] < 1.25 * 216
    assert abs(table.loc["wismc", "log_likelihood"] - truth.log_likelihood(returns)) < 216
    lost = table.loc["wismc", "log_likelihood"] - table.loc[RESTRICTED, "log_likelihood"]
    assert (lost > 4 * table.loc[RESTRICTED, "log_likelihood_error"]).all()


def test_the_statistic_is_pearsons_on_a_literal_table():
    rng = np.random.default_rng(0)
    lengths, state = rng.integers(1, 4, 400), np.arange(400) % 2
    jumps = Jumps(state, rng.integers(0, 2, 400), 1 - state, lengths, np.arange(400) // 20)
    expected = 0
    for own in (0, 1):
        for index_bin in (0, 1):
            cell = lengths[(state == own) & (jumps.index_bin == index_bin)]
            counts = [[np.sum(cell > age), np.sum(cell == age)] for age in (1, 2, 3)]
            expected += stats.chi2_contingency(counts, correction=False).statistic
    found = nested.nested_models(jumps, rng.random(400), 2).loc["indexed_markov"]
    assert found["chi_square"] == pytest.approx(expected) and found["degrees_of_freedom"] == 8
    assert found["p_value"] == pytest.approx(stats.chi2.sf(expected, 8))


def test_without_an_index_there_is_no_test_of_it(models, returns):
    table = table_of(models["one bin"], returns)
    assert np.isnan(table.loc["semi_markov", "p_value"]) and table.loc["indexed_markov", "p_value"] < 0.05
    assert table.loc["semi_markov", "log_likelihood"] == table.loc["wismc", "log_likelihood"]


def test_the_figures_curves_follow_geometric_sojourns_only_with_the_index():
    truth = kernel_model(invented_kernel(by_index=2, by_age=0, longest=200))
    returns = wm.simulate(truth, 1, 200_000, seed=3).returns[0]
    model = wm.fit(returns, KERNEL_LAM, state_edges=truth.state_edges, index_edges=truth.index_edges)
    middle = sojourns.survivals(estimate_of(model).jumps)[0]
    noise = 2 / np.sqrt(model.cell_counts[1].sum())  # Kolmogorov's bound at 0.1%
    assert middle.state == 1 and middle.observed[0] == 1
    assert (
        np.abs(middle.observed - middle.with_index).max() < noise < np.abs(middle.observed - middle.without_index).max()
    )
