import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.results import envelope
from gpu_wismc.results.summary import N_BINS, Summary
from gpu_wismc.stats.base import Label
from tests import oracles

N_SERIES, N_PATHS, N_STEPS, ALPHA = 300, 599, 1000, 1e-3
STATS = {"acf": wm.ACF(12), "fpt": wm.FPT(1.003, [2, 5, 10, 20, 40, 80])}
LABEL = Label("custom", "x", "y")


def curves_of(values):
    return wm.Curves(np.arange(values.shape[1]), values, LABEL)


@given(arrays(np.int8, st.tuples(st.integers(1, 25), st.integers(1, 5)), elements=st.integers(0, 6)))
def test_extremeness_follows_the_definition_ties_included(curves):
    assert_array_equal(envelope.extremeness(curves), oracles.extreme_rank_lengths(curves))


def test_extremeness_with_ranks_past_one_byte():
    curves = np.random.default_rng(0).normal(size=(600, 3))
    assert_array_equal(envelope.extremeness(curves), oracles.extreme_rank_lengths(curves))


@pytest.mark.parametrize("name", STATS)
@pytest.mark.filterwarnings("ignore::gpu_wismc.EstimateWarning")
def test_bands_cover_at_their_level(model, name):
    """Each series has an ensemble of its own, so that the trials are independent."""
    stat = STATS[name]
    series = wm.simulate(model, N_SERIES, N_STEPS, seed=1).returns
    ensembles = wm.ensemble(model, N_SERIES * N_PATHS, N_STEPS, {name: stat}, seed=2)[name].curves
    whole, tested, by_point, accepted = [], [], [], []
    for path, rows in zip(series, ensembles.reshape(N_SERIES, N_PATHS, -1), strict=True):
        observed, curves = stat(path), curves_of(rows)
        inside = [
            (band["lower"] <= observed).to_numpy() & (observed <= band["upper"]).to_numpy()
            for band in (
                curves.band(kind="simultaneous"),
                curves.band(kind="simultaneous", observed=observed),
                curves.band(),
            )
        ]
        whole.append(inside[0].all())
        tested.append(inside[1].all())
        by_point.append(inside[2])
        accepted.append(curves.p_value(observed) > 0.05)

    def is_nominal(hits, n_tests=1):
        return stats.binomtest(int(np.sum(hits)), N_SERIES, 0.95).pvalue > ALPHA / n_tests

    print(name, "coverage:", np.mean(whole), np.mean(tested), np.mean(accepted), np.mean(by_point, axis=0))
    assert is_nominal(whole) and is_nominal(tested) and is_nominal(accepted)
    assert all(is_nominal(hits, stat.x.size) for hits in np.transpose(by_point))
    assert np.all(tested, where=accepted)
    assert not is_nominal(np.all(by_point, axis=1))  # the control: a pointwise band does not hold whole curves


def test_a_plain_semi_markov_model_is_rejected_on_wismc_data(model):
    series = wm.simulate(model, 1, 30_000, seed=3).returns[0]
    stat, plain = wm.ACF(), wm.fit(series, 0.95, n_index_bins=1, state_edges=model.state_edges)
    p_values = [wm.ensemble(m, 199, 30_000, {"acf": stat}, seed=4)["acf"].p_value(stat(series)) for m in (plain, model)]
    assert p_values[0] == 1 / 200 and p_values[1] > 0.05


def test_pointwise_bands_and_monte_carlo_error():
    values = np.random.default_rng(1).normal(size=(400, 3))
    band = curves_of(values).band(0.9)
    assert list(band) == ["mean", "lower", "upper"]
    assert_allclose(band.T, [values.mean(axis=0), *np.quantile(values, [0.05, 0.95], axis=0)])
    assert_allclose(curves_of(values).mc_error, values.std(axis=0, ddof=1) / 20)
    batched = wm.Curves(np.arange(3), values, LABEL, group=16)
    assert_allclose(batched.mc_error, values.reshape(25, 16, 3).mean(axis=1).std(axis=0, ddof=1) / 5)


def test_too_few_paths_and_nan_curves_are_reported():
    values = np.random.default_rng(2).normal(size=(200, 50))
    with pytest.warns(wm.EstimateWarning, match="too few.*at least 39"):
        curves_of(values[:20]).band()
    with pytest.warns(wm.EstimateWarning, match="too few for a 95% simultaneous"):
        curves_of(values).band(kind="simultaneous")
    with pytest.warns(wm.EstimateWarning, match="too few to reject"):
        curves_of(values[:10]).p_value(values[11])
    values[:3, 7] = np.nan
    with pytest.warns(wm.EstimateWarning, match="3 of 200 curves are NaN"):
        band = curves_of(values).band()
    assert band.attrs["n_nan"] == 3
    assert_allclose(band["mean"], values[3:].mean(axis=0))


def test_plot_draws_on_the_given_axes(model, returns):
    curves = wm.ensemble(model, 50, 500, STATS, seed=1)["fpt"]
    ax = Figure().add_subplot()
    assert curves.plot(ax=ax, observed=STATS["fpt"](returns)) is ax
    assert_array_equal([line.get_ydata() for line in ax.lines], [curves.mean, STATS["fpt"](returns)])
    assert ax.get_xscale() == "log" and len(ax.collections) == 1


@settings(max_examples=150)
@given(
    arrays(float, st.tuples(st.integers(1, 40), st.just(2)), elements=st.floats(-1e6, 1e6) | st.floats()),
    st.lists(st.integers(0, 40), max_size=4),
    st.randoms(),
)
def test_summaries_merge_to_the_same_bits_in_any_order(values, cuts, random):
    parts = [Summary.of(part) for part in np.split(values, sorted(cuts))]
    while len(parts) > 1:
        random.shuffle(parts)
        parts.append(parts.pop().merged(*(parts.pop() for _ in range(1 + len(parts) // 3))))
    merged, whole, finite = parts[0], Summary.of(values), values[np.isfinite(values).all(axis=1)]
    assert (merged.n_paths, merged.n_valid, merged.sums) == (len(values), len(finite), whole.sums)
    assert_array_equal(merged.counts, whole.counts)
    if len(finite) and np.abs(finite).max() < 1e300:
        assert_allclose(
            merged.mean(), [math.fsum(column) / len(finite) for column in finite.T], rtol=1e-15, atol=1e-320
        )
        for probability in (0, 0.025, 0.5, 1):
            assert (
                np.abs(merged.quantile(probability) - np.quantile(finite, probability, axis=0)) <= merged.width
            ).all()


def test_a_summarised_ensemble_is_within_its_stated_error(model):
    full, short = (wm.ensemble(model, 5000, 300, STATS, seed=5, keep=keep) for keep in ("curves", "summary"))
    for name in STATS:
        error = short[name].quantile_error
        assert (error <= 2 * np.ptp(full[name].curves, axis=0) / (N_BINS - 1)).all()
        assert (np.abs(short[name].band() - full[name].band()).to_numpy() <= error[:, None]).all()
        assert_allclose(short[name].mean, full[name].mean, rtol=1e-12)
        assert_allclose(short[name].mc_error, full[name].mc_error, rtol=0.01)
    with pytest.raises(wm.InputError, match="pointwise bands only"):
        short["acf"].band(kind="simultaneous")


def test_auto_turns_to_summaries_past_the_limit(model, monkeypatch):
    monkeypatch.setattr("gpu_wismc.engine.outputs.MAX_CURVE_BYTES", 8 * 18 * 100)
    assert [wm.ensemble(model, n, 100, STATS, seed=1)["acf"].summarised for n in (100, 101)] == [False, True]
