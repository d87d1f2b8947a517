"""Models that are made from a kernel, and the estimator's recovery of one."""

import numpy as np
import pytest
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.model import storage
from gpu_wismc.model.model import estimate_of, notes_of
from tests.markets import KERNEL_EDGES, KERNEL_LAM, KERNEL_VALUES, invented_kernel, kernel_model


@pytest.fixture(scope="module")
def given():
    return kernel_model(invented_kernel())


@pytest.mark.parametrize("name", ["paper", "one bin", "finite memory", "running mean", "long sojourns", "large"])
def test_a_models_own_kernel_gives_its_paths(models, name):
    model = models[name]
    copy = wm.Model.from_kernel(model.kernel(), model.state_values, model.index_edges, model.lam, memory=model.memory)
    np.testing.assert_allclose(copy.kernel(), model.kernel(), atol=1e-12)
    if model.lam < 1 and model.memory is None:  # a window's past is made of the data's mean sojourn, or the pilot's
        start = (1, float(np.mean(model.state_values**2)) / 4)
        paths = [wm.simulate(each, 20, 500, start=start, seed=1).states for each in (model, copy)]
        np.testing.assert_array_equal(*paths)


@pytest.mark.parametrize("keywords", [{}, {"memory": 6}, {"lam": 1, "memory": 4}])
def test_the_start_is_stationary(keywords):
    model, n_paths = kernel_model(invented_kernel(), **keywords), 20_000

    def gap(start):
        squares = wm.simulate(model, n_paths, 400, start=start, seed=1).returns ** 2
        changes = squares[:, :10].mean(axis=1) - squares[:, -10:].mean(axis=1)
        return abs(changes.mean()) / stats.sem(changes)

    assert gap("stationary") < 4 < gap((1, 0.0))


def misfit(fitted, kernel):
    """The p-value of the fitted cells' counts under a kernel."""
    counts = fitted.cell_counts[..., None, None]
    seen, expected = (counts * np.diff(each, axis=-1) for each in (fitted.kernel(kernel.shape[-1] - 1), kernel))
    assert not seen[expected == 0].any() and fitted.cell_counts.min() > 1000
    possible = expected > 0
    chi_square = np.sum((seen - expected)[possible] ** 2 / expected[possible])
    return stats.chi2.sf(chi_square, possible.sum() - counts.size)


@pytest.mark.parametrize("memory", [None, 8])
def test_the_estimator_recovers_a_known_kernel(memory):
    kernel = invented_kernel(longest=6)
    truth = kernel_model(kernel, memory=memory)
    returns = wm.simulate(truth, 1, 400_000, seed=2).returns[0]

    def fitted(lam):
        return wm.fit(returns, lam, memory=memory, state_edges=truth.state_edges, index_edges=KERNEL_EDGES)

    np.testing.assert_allclose(fitted(KERNEL_LAM).state_values, KERNEL_VALUES)
    assert misfit(fitted(KERNEL_LAM), kernel) > 1e-3
    assert misfit(fitted(0.8), kernel) < 1e-6


def test_it_is_simulated_written_saved_and_described(given, tmp_path):
    paths = wm.simulate(given, 6, 50, seed=3)
    given.save(tmp_path / "model.npz")
    loaded = wm.load(tmp_path / "model.npz")
    wm.write_paths(loaded, tmp_path / "paths.npy", 6, 50, values="returns", seed=3)
    np.testing.assert_array_equal(np.load(tmp_path / "paths.npy"), paths.returns)
    result = wm.ensemble(loaded, 6, 50, {"sum": lambda own: own.returns.sum(axis=1)}, seed=3, backend="numpy")
    np.testing.assert_array_equal(result["sum"].curves[:, 0], np.ascontiguousarray(paths.returns).sum(axis=1))
    assert "Made from a kernel" in loaded.summary() and "Fitted" not in loaded._repr_html_()
    assert loaded.n_returns == 0 and not loaded.cell_counts.any() and not loaded.thin_cells.any()
    assert storage._lowest_version(estimate_of(loaded)) == 5 and notes_of(loaded) == notes_of(given)
    for drift in (0, "martingale"):
        assert np.isfinite(wm.simulate(loaded, 6, 50, drift=drift).returns).all()


def test_a_windowed_one_is_saved_too(tmp_path):
    model = kernel_model(invented_kernel(), memory=5)
    model.save(tmp_path / "model.npz")
    paths = [wm.simulate(each, 4, 99, seed=1).states for each in (model, wm.load(tmp_path / "model.npz"))]
    np.testing.assert_array_equal(*paths)


def test_its_baseline_mixes_the_cells_as_its_paths_do(given):
    returns = wm.simulate(given, 1, 400_000, seed=4).returns[0]
    pooled = wm.fit(returns, state_edges=given.state_edges, n_index_bins=1).kernel(12)
    assert np.abs(given.baseline("semi-markov").kernel(12) - pooled).max() < 0.02
    assert np.abs(given.kernel(12).mean(axis=1, keepdims=True) - pooled).max() > 0.03


@pytest.mark.parametrize(
    "use",
    [
        lambda model: wm.simulate(model, 2, 5, start="last"),
        lambda model: wm.simulate(model, 2, 5, start="2020-03-17"),
        lambda model: wm.simulate(model.baseline("markov"), 2, 5, resample=True),
        lambda model: wm.forecast(model, 5),
        lambda model: wm.backtest(np.random.default_rng(0).normal(0, 1e-3, 3000), 5, model=model),
        lambda model: model.update([0.001]),
    ],
)
def test_what_needs_data_says_so(given, use):
    with pytest.raises(wm.InputError, match="needs data, and this model was made from a kernel"):
        use(given)


def changed(place, value):
    kernel = invented_kernel()
    kernel[place] = value(kernel[place]) if callable(value) else value
    return kernel


def separate_chains():
    kernel = np.zeros((4, 1, 4, 2))
    kernel[[0, 1, 2, 3], 0, [1, 0, 3, 2], 1] = 1
    return kernel


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": invented_kernel()[:, 0]}, r"shape \(3, 3, 13\).*Q\[:, None\]"),
        ({"kernel": invented_kernel()[:, :, :2]}, r"shape \(3, 3, 2, 13\)"),
        ({"kernel": [["a"]]}, "not an array of numbers"),
        ({"kernel": changed((2, 1), lambda cell: 0.999 * cell)}, "state 2 and index bin 1.* sums to 0.999 "),
        ({"kernel": changed((1, 2), 0)}, "state 1 and index bin 2.*cannot be left"),
        (
            {"kernel": changed((1, 2), np.outer([0, 1, 0], np.arange(13) > 0))},
            "state 1 and index bin 2.*cannot be left",
        ),
        ({"kernel": changed((0, 1, 0, slice(1, None)), 0.1)}, r"Q\[0, 1, 0\] gives a jump to the same state"),
        ({"kernel": changed((0, 2, 1, 3), np.nan)}, r"Q\[0, 2, 1, 3\] is nan"),
        ({"kernel": invented_kernel()[..., 1:]}, r"Q\[0, 0, 1, 0\].*at least one step"),
        ({"kernel": np.diff(invented_kernel(), prepend=0)}, r"Q\[0, 0, 1, 2\].*cumsum"),
        ({"kernel": separate_chains(), "state_values": [-0.2, -0.1, 0.1, 0.2], "index_edges": None}, "separate"),
        ({"state_values": [-1, 0, 1]}, "as a fraction"),
        ({"state_values": [0.01, 0, -0.01]}, "rising order"),
        ({"state_values": [0, 0.01]}, "the kernel has 3 states"),
        ({"index_edges": None}, "the kernel has 3 index bins; give 2"),
        ({"index_edges": [-1e-7, 1e-7]}, "squared returns"),
        ({"state_edges": [0.0]}, "state edges"),
        ({"lam": 1.5}, "lam"),
    ],
)
def test_a_fault_is_named(arguments, message):
    usual = {"kernel": invented_kernel(), "state_values": KERNEL_VALUES, "index_edges": KERNEL_EDGES}
    with pytest.raises(wm.InputError, match=message):
        wm.Model.from_kernel(**usual | arguments)


def test_edges_that_are_volatilities_are_warned_of():
    with pytest.warns(wm.EstimateWarning, match="not volatilities"):
        wm.Model.from_kernel(invented_kernel().astype(np.float32), KERNEL_VALUES, np.sqrt(KERNEL_EDGES))


def test_a_periodic_kernel_starts_at_any_phase():
    kernel = np.zeros((2, 1, 2, 4))
    kernel[0, 0, 1, 3:] = kernel[1, 0, 0, 2:] = 1
    shares = wm.simulate(wm.Model.from_kernel(kernel, [-0.001, 0.002]), 20_000, 10, seed=1).states.mean(axis=0)
    assert np.abs(shares - 2 / 5).max() < 4 * np.sqrt(0.24 / 1024)  # so many starts are drawn from
