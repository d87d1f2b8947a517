import collections
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.backends.reference import NumpyBackend
from gpu_wismc.engine.loading import Loader
from gpu_wismc.engine.samples import SimulatedReturns
from gpu_wismc.model.kernel import Kernel
from gpu_wismc.model.model import estimate_of
from gpu_wismc.model.running_sojourn import RunningSojourn
from gpu_wismc.model.updating import seen_at
from gpu_wismc.report.canvas import new_figure
from gpu_wismc.risk.forecast import page
from gpu_wismc.risk.tail import quantiles
from tests import oracles
from tests.conftest import chunking
from tests.markets import market
from tests.test_laws import ALPHA, chi_square_p

HORIZON = 5


@pytest.fixture(scope="module")
def tiny_series():
    """Three states whose sojourns are far from geometric, so that age matters."""
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.integers(1, 3, 600)) % 3
    return np.repeat((states - 1) * 0.01, rng.choice([1, 2, 5], 600, p=[0.5, 0.2, 0.3]))


def enumerate_futures(model, series, use_age=True):
    """The probability of every sequence of the next states, from Q and the paper's sum for the index."""
    mass, futures = np.diff(model.kernel(), prepend=0), collections.Counter()

    def grow(runs, age, probability):
        state, first, _ = runs[-1]
        index = oracles.index_at_jump(runs, len(runs) - 1, model.state_values, model.lam, model.memory)
        law = mass[state, np.sum(index >= model.index_edges)].copy()
        law[:, :age] = 0
        for following, length in np.argwhere(law):
            chance = probability * law[following, length] / law.sum()
            length = length + (0 if use_age or first >= len(series) else len(series) - first)
            longer = [*runs[:-1], (state, first, length), (following, first + length, 0)]
            if first + length >= len(series) + HORIZON:
                futures[tuple(np.repeat(*np.transpose(longer)[[0, 2]])[len(series) :][:HORIZON])] += chance
            else:
                grow(longer, 0, chance)

    runs = oracles.sojourns(model.discretize(series))
    grow(runs, runs[-1][2] * use_age, 1.0)
    return futures


@pytest.mark.parametrize("age", [1, 2, 3, 5])
@pytest.mark.parametrize("options", [{"lam": 0.6}, {"lam": 0.8, "memory": 2}], ids=str)
def test_forecasts_agree_with_exact_enumeration(tiny_series, age, options):
    recent = np.r_[0.0, [0.01] * age]
    model = wm.fit(tiny_series, n_states=3, n_index_bins=2, **options).update(recent)
    series = np.r_[tiny_series[-80:], recent]
    states = wm.simulate(model, 100_000, HORIZON, seed=1, start="last").states
    counts = np.bincount(np.ravel_multi_index(states.T, [3] * HORIZON), minlength=3**HORIZON)

    def p_value(futures):
        probs = np.zeros([3] * HORIZON)
        for future, probability in futures.items():
            probs[future] = probability
        return chi_square_p(counts, probs)

    exact = enumerate_futures(model, series)
    assert sum(exact.values()) == pytest.approx(1)
    assert p_value(exact) > ALPHA > p_value(enumerate_futures(model, series, use_age=False))

    touch = sum(p for future, p in exact.items() if np.cumprod(1 + model.state_values[list(future)]).max() >= 1.015)
    found = wm.forecast(model, HORIZON, 100_000, barriers=[1.015], seed=2).barriers.iloc[0]
    assert abs(found["probability"] - touch) <= stats.norm.isf(ALPHA / 2) * found["mc_error"] + 1e-12


def test_a_sojourn_older_than_any_seen_ends_at_once(tiny_series):
    model = wm.fit(tiny_series, 0.6, 3, 2).update([0.01] * 9)
    assert set(wm.simulate(model, 500, 1, seed=1, start="last").states.ravel()) == {0, 1}


def test_figures_equal_literal_versions(models, backend):
    model, n = models["drawn"], 2000
    found = wm.forecast(model, 77, n, levels=[0.95, 0.99], barriers=[0.995, 1.01], seed=3, backend=backend)
    prices = wm.simulate(model, n, 77, seed=3, start="last", backend="numpy").prices(1.0)
    drawdowns = (1 - prices / np.maximum.accumulate(prices, axis=1)).max(axis=1)
    losses = np.sort(1 - prices[:, -1])
    assert_allclose(found.returns, prices[:, -1] - 1, atol=1e-12)
    assert_allclose(found.drawdowns, drawdowns, atol=1e-12)
    assert_allclose(found.risk["value_at_risk"], [losses[1899], losses[1979]])
    assert_allclose(found.risk["expected_shortfall"], [losses[1900:].mean(), losses[1980:].mean()])
    assert_array_equal(
        found.barriers["probability"], [(prices.min(axis=1) <= 0.995).mean(), (prices.max(axis=1) >= 1.01).mean()]
    )
    assert_allclose(found.drawdown["drawdown"], np.quantile(drawdowns, found.drawdown.index, method="inverted_cdf"))
    assert found.fan["step"].max() == 77
    for step, quantile, value, _ in found.fan.to_numpy():
        assert value == pytest.approx(np.quantile(prices[:, int(step)] - 1, quantile, method="inverted_cdf"), abs=1e-12)


def test_monte_carlo_errors_match_the_scatter_between_seeds(models):
    runs = [wm.forecast(models["drawn"], 20, 4000, levels=[0.95], barriers=[0.998], seed=seed) for seed in range(80)]
    low, high = stats.chi2.ppf([ALPHA / 2, 1 - ALPHA / 2], 79) / 79
    pairs = [
        lambda run: run.risk.iloc[0, :2],
        lambda run: run.risk.iloc[0, 2:],
        lambda run: run.barriers.iloc[0],
        lambda run: run.drawdown.loc[0.9],
        lambda run: run.fan.iloc[-2][["return", "mc_error"]],
    ]
    for pair in pairs:
        values, errors = np.transpose([pair(run) for run in runs])
        ratio = values.var(ddof=1) / np.mean(errors**2)
        assert low < ratio < high and not low < ratio / 4 < high


def test_quantiles_of_tied_values_and_thin_tails(model):
    ordered = SimulatedReturns(NumpyBackend(), np.log1p([[1.0, 1, 1, 2]]))
    assert_allclose(quantiles(ordered, [0.5, 0.75, 0.76]).values, [[1, 1, 2]])
    assert_allclose(quantiles(ordered, [0.25, 0.26], falling=True).values, [[-2, -1]])
    with pytest.warns(wm.EstimateWarning, match="too few for the 99% tail"):
        wm.forecast(model, 5, 100, seed=1)


def test_a_drift_gives_the_same_figures_however_the_paths_are_run(models, backend, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_wismc.engine.drift.PILOT_PATHS", (100, 3000))
    monkeypatch.setattr("gpu_wismc.risk.forecast.sampling.FEWEST_FOR_DRIFT", 2000)
    for n_paths in (2500, 3500):  # fewer than would measure the drift, and more
        job = {"model": models["clock"], "horizon": 21, "n_paths": n_paths, "drift": 0, "seed": 1}
        with chunking(backend, min_paths=704, max_paths=704, tile_steps=12):
            found = wm.forecast(**job, backend=backend, threads=2)
        expected = wm.forecast(**job, backend="numba", checkpoint=tmp_path)
        assert found.summary() == expected.summary() and abs(found.returns[:3000].mean()) < 1e-15
        assert_array_equal([found.returns, found.drawdowns], [expected.returns, expected.drawdowns])


@pytest.mark.parametrize("n_paths", [2500, 3500], ids=["fewer paths than measure the drift", "more"])
def test_a_checkpoint_saves_a_forecast_all_its_work(models, n_paths, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_wismc.engine.drift.PILOT_PATHS", (100, 3000))
    monkeypatch.setattr("gpu_wismc.risk.forecast.sampling.FEWEST_FOR_DRIFT", 2000)
    begun, begin = [], Loader.begin
    monkeypatch.setattr(Loader, "begin", lambda loader, paths: begun.extend(paths) or begin(loader, paths))

    def forecast(**keywords):
        begun.clear()
        return wm.forecast(models["clock"], 21, **{"n_paths": n_paths, "drift": 0} | keywords)

    first = forecast(checkpoint=tmp_path)
    assert sorted(begun) == list(range(n_paths))
    again = forecast(checkpoint=tmp_path)
    assert begun == [] and again.summary() == first.summary() == forecast(seed=first.seed).summary()
    for difference, other in {"drift": {"drift": 0.01}, "seed": {"seed": 5}, "model": {"start": "stationary"}}.items():
        with pytest.raises(wm.InputError, match=f"is of another {difference}"):
            forecast(checkpoint=tmp_path, **other)
        assert begun == []
    extended = forecast(checkpoint=tmp_path, n_paths=5000)
    assert sorted(begun) == list(range(n_paths if n_paths > 3000 else 0, 5000))
    assert_array_equal(extended.drawdowns, forecast(n_paths=5000, seed=first.seed).drawdowns)


@pytest.mark.parametrize("n", [10_000, 1 << 17])
def test_drift_and_position_equal_literal_versions(models, n):
    model = models["clock"]
    prices = wm.simulate(model, n, 70, seed=3, start="last").prices(1.0)
    assert wm.forecast(model, 70, n, seed=3).drift == pytest.approx(prices[:, -1].mean() - 1)
    prices *= (1.002 / prices[:, -1].mean()) ** (np.arange(71) / 70)
    found = wm.forecast(model, 70, n, levels=[0.99], barriers=[1.01], seed=3, drift=0.002, position=-250)
    assert found.drift == 0.002 == pytest.approx(found.returns.mean())
    var = np.quantile(prices[:, -1] - 1, 0.99, method="inverted_cdf")
    assert_allclose(found.risk[["value_at_risk", "value_at_risk_money"]].iloc[0], [var, 250 * var])
    assert found.barriers["probability"].item() == (prices.max(axis=1) >= 1.01).mean()
    assert "+0.200% over the horizon, as given" in found.summary() and "short 250" in found.summary()


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
def test_each_workflow_takes_the_settings_that_another_takes(returns):
    quick = {"n_paths": 200, "seed": 1, "lam": 0.9, "memory": None}
    one = wm.forecast(returns[:5000], 5, levels=0.99, barriers=1.01, **quick)
    assert one.risk.equals(wm.forecast(returns[:5000], 5, levels=[0.99], **quick).risk)
    slipped = wm.backtest(returns[:5000], 50, levels=[0.05], rivals=False, **quick)
    assert "give 0.95" in " ".join(slipped.warnings) and slipped.verdict.grade == "inconclusive"
    assert wm.study(returns[:3000], 20, lam=None, n_index_bins=1, seed=1).model.n_index_bins == 1


def test_resampling_reaches_the_paths(models):
    expected = wm.simulate(models["clock"], 600, 9, seed=3, start="last", resample=256).prices(1.0)[:, -1] - 1
    assert_allclose(
        wm.forecast(models["clock"], 9, 600, levels=[], seed=3, resample=True).returns, expected, atol=1e-12
    )


def test_no_figure_misleads_in_silence():
    prices, size = market(150)[0], {"lam": 0.95, "n_states": 5, "n_index_bins": 3}
    plain, whole = wm.to_returns(prices), wm.to_returns(prices, overnight=True)
    sound, nightless = wm.fit(whole, clock=True, **size), wm.fit(plain, clock=True, **size)
    trending = wm.fit(0.002 + 0.01 * np.random.default_rng(0).standard_normal(251), 0.95, emission="empirical")
    cases = [
        (sound, {}, []),
        (nightless.update([0.0]), {}, []),
        (nightless, {}, ["crosses a night"]),
        (wm.fit(plain[:-99], **size), {}, ["only 5 return values", "no time of day"]),
        (wm.fit(whole[-8000:], clock=True, **size), {}, ["only 20 overnight returns"]),
        (trending, {"horizon": 250, "drift": "fitted"}, ["long beside", "thin", "drift of +"]),
        (trending, {"horizon": 10}, ["thin"]),
        (sound, {"levels": [0.01]}, ["give 0.99"]),
        (sound, {"barriers": [0.01]}, ["give 1.01 or 0.99"]),
    ]
    for model, keywords, expected in cases:
        with warnings.catch_warnings(record=True, action="always") as caught:
            wm.forecast(model, **{"horizon": 30, "drift": 0} | keywords, n_paths=2000, seed=1)
        messages = [str(warning.message) for warning in caught]
        assert len(messages) == len(expected) and all(map(str.__contains__, messages, expected)), messages
    with pytest.raises(wm.InputError, match=r"looks like a price.*0\.98\."):
        wm.forecast(sound, barriers=[0.98 * prices.iloc[-1]])


@pytest.mark.parametrize("n_fitted", [1000, 6000])
def test_one_step_risk_of_independent_returns_is_near_the_truth_from_every_origin(n_fitted, monkeypatch):
    """The tolerance is that of a quantile from 500 draws, which is the support that a start is given."""
    law, levels, n_origins = stats.t(5, scale=0.01), np.array([0.95, 0.99]), 600
    returns = law.rvs(n_fitted + n_origins, np.random.default_rng(0))
    errors = np.sqrt(levels * (1 - levels) / 500) / law.pdf(law.ppf(levels))

    def largest_miss():
        test = wm.backtest(returns, 1, n_fitted, levels, 10_000, seed=1, rivals=False, lam=0.94)
        return np.abs((test.windows[["var_0.95", "var_0.99"]] - law.ppf(levels)) / errors).max(axis=None)

    limit = stats.norm.isf(ALPHA / 2)
    assert largest_miss() < limit
    for module in ("model.estimate", "engine.start"):
        monkeypatch.setattr(f"gpu_wismc.{module}.SUPPORT_FOR_TAILS", 1)
    assert largest_miss() > limit


def test_a_thin_start_is_made_up_from_younger_sojourns_and_then_from_all_steps():
    """State 0 had 90 sojourns of one step and 10 of three, and state 1 had 100 of one step."""
    kernel = Kernel(
        np.array([0, 2, 3]), np.int8([1, 1, 0]), np.int32([1, 3, 1]), np.array([0.9, 0.1, 1]), np.array([[100], [100]])
    )

    def chance_of_staying(enough, support):
        steps_left, next_state, prob = RunningSojourn(kernel, enough, support).endings(0, 0, 2, 0)
        return prob[(steps_left > 0) | (next_state == 0)].sum()

    assert chance_of_staying(10, 500) == 1
    assert chance_of_staying(20, 50) == pytest.approx((10 + 40 * 0.1) / 50)
    assert chance_of_staying(20, 500) == pytest.approx((10 + 90 * 0.1 + 400 * 120 / 220) / 500)


def test_a_stored_models_start_is_corrected_where_it_rests_on_a_handful(request):
    model = wm.load(request.path.parent / "data" / "v1" / "model_drawn.npz")
    longest = model.kernel().shape[-1] - 1
    states = wm.simulate(model.update(np.r_[0.01, np.zeros(longest - 1)]), 2000, 1, seed=1, start="last").states
    assert np.bincount(states.ravel(), minlength=3).min() > 100


def test_the_page_shows_real_prices_the_loss_and_the_volatility():
    prices = market(30, step=30)[0]
    returns = wm.to_returns(prices, overnight=True)
    model = wm.fit(returns, clock=True)
    outlook = wm.forecast(model, "1d", 4000, seed=1, position=-1)
    fan, loss, _ = (new_figure(panel.draw).axes[0] for panel in page.next_steps(outlook, returns))
    assert_allclose(next(line for line in fan.lines if line.get_label() == "real prices").get_ydata(), prices[-14:])
    assert_allclose([line.get_xdata()[0] for line in loss.lines], 100 * outlook.risk["value_at_risk"])
    history, present = new_figure(page.volatility(model).draw).axes[0].lines
    estimate = estimate_of(model)
    level = seen_at(estimate, np.zeros(1), estimate.timetable.positions_ahead(1)).factor.levels[0]
    assert present.get_ydata()[0] == pytest.approx(100 * estimate.factor.daily_unit * level)
    assert len(history.get_ydata()) >= 29
