"""No rule earns anything on a martingale; a numeric drift's error is reported; an invented trend is warned of."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import gpu_wismc as wm
from gpu_wismc.backends import philox
from gpu_wismc.engine import drift
from tests.conftest import SHARED_DATA, needs_real_data
from tests.markets import related_prices

PER_DAY, LIMIT = 78, 4.0
"""A fair rule's t statistic passes the limit once in 16,000 tests."""


def rigged(autocorrelation=0.0, night=0.0, zeros=0.0):
    """Five-minute returns with something for a rule to earn, and no trend."""
    generator, times = np.random.default_rng(0), related_prices(150, step=5).index
    moves = lfilter([1e-3], [1, -autocorrelation], generator.standard_t(6, times.size))
    moves[::PER_DAY] += night
    moves = (moves - moves.mean()) * (generator.random(times.size) >= zeros)
    return wm.fit(wm.to_returns(pd.Series(100 * np.cumprod(1 + moves), times), overnight=True), clock=True)


def trailing_stop(paths):
    """Long from the last close, until the price is half a percent below its high."""
    prices = paths.prices()
    is_stopped = prices < 0.995 * np.maximum.accumulate(prices, axis=1)
    is_stopped[:, -1] = True
    return prices[np.arange(len(prices)), is_stopped.argmax(axis=1)] - 1


def momentum(paths):
    return (np.sign(paths.returns[:, :-1]) * paths.returns[:, 1:]).sum(axis=1)


def reversal(paths):
    """Against the move of the last half hour."""
    logs = np.log(paths.prices())
    return (np.sign(logs[:, :-7] - logs[:, 6:-1]) * paths.returns[:, 6:]).sum(axis=1)


def overnight(paths):
    return paths.returns[:, 0]


def t_statistic(model, rule, choice, n_steps=PER_DAY):
    found = wm.ensemble(model, 40_000, n_steps, {"profit": rule}, seed=1, drift=choice, keep="summary")["profit"]
    return found.mean / found.mc_error


@pytest.mark.parametrize(
    ("rule", "market"),
    [
        (trailing_stop, {"night": 1e-3}),
        (momentum, {"autocorrelation": 0.1}),
        (reversal, {"autocorrelation": -0.1}),
        (overnight, {"night": 1e-3}),
    ],
)
def test_a_rule_that_earns_without_drift_earns_nothing_on_a_martingale(rule, market):
    model = rigged(**market)
    assert abs(t_statistic(model, rule, "martingale")) < LIMIT < t_statistic(model, rule, 0)


@pytest.mark.parametrize("name", ["paper", "drawn", "clock, finite memory"])
def test_every_kind_of_model_is_fair(models, name):
    for rule in (trailing_stop, momentum, reversal):
        assert abs(t_statistic(models[name], rule, "martingale", 60)) < LIMIT


def test_a_pairs_rule_earns_nothing_on_a_joint_martingale():
    prices = related_prices(200, betas=(1, 1))
    prices["B"] = prices["A"] * np.exp(1e-3 * np.random.default_rng(0).standard_normal(len(prices)))
    pair = wm.fit_joint(prices)

    def against_the_spread(paths):
        spread = paths.returns[..., 0] - paths.returns[..., 1]
        return (-np.sign(spread[:, :-1]) * spread[:, 1:]).sum(axis=1)

    assert abs(t_statistic(pair, against_the_spread, "martingale", 26)) < LIMIT
    assert t_statistic(pair, against_the_spread, "fitted", 26) > LIMIT


def test_each_return_keeps_its_size_and_takes_its_sign_from_the_stream(models, backend):
    model, options = models["drawn"], {"seed": 5, "first_path": 2**33, "backend": backend}
    usual = wm.simulate(model, 7, 300, **options).returns
    fair = wm.simulate(model, 7, 300, drift="martingale", **options).returns
    words = philox.words(5, philox.SIGN_STREAM, 2**33, 7, 0, 10)
    signs = [[1 - 2 * (int(words[step // 32, path]) >> (step % 32) & 1) for step in range(300)] for path in range(7)]
    assert_allclose(fair, usual * signs, rtol=0, atol=1e-12)


def test_zero_returns_stay_zero_and_half_hours_keep_their_variance():
    model = rigged(autocorrelation=-0.3, zeros=0.3)
    usual, fair = (wm.simulate(model, 4000, PER_DAY, seed=1, drift=each).returns for each in ("fitted", "martingale"))
    assert (usual == 0).mean() > 0.1
    assert_array_equal(fair[usual == 0], 0)
    half_hours = [each[:, 6:].reshape(-1, 6).sum(axis=1) for each in (usual, fair)]
    error = np.hypot(*(np.std(each**2) / np.mean(each**2) / np.sqrt(each.size / 12) for each in half_hours))
    assert abs(np.log(half_hours[1].var() / half_hours[0].var())) < LIMIT * error < np.log(usual.var() / fair.var())


def test_a_forecast_takes_a_martingale_and_a_backtest_says_why_not(models, returns):
    forecast = wm.forecast(models["clock"], 30, 4000, seed=1, drift="martingale")
    assert forecast.drift == 0 and "martingale" in forecast.summary()
    with pytest.raises(wm.InputError, match="for no drift, give 0"):
        wm.backtest(returns, 30, drift="martingale")


def test_the_monte_carlo_error_includes_that_of_the_measured_drift(model, monkeypatch):
    """The pilot is made small, so that a few thousand paths show what ten million do."""
    monkeypatch.setattr(drift, "PILOT_PATHS", (100, 100))
    stats = {"end": lambda paths: paths.prices()[:, -1] - 1, "size": lambda paths: np.abs(paths.returns).mean(axis=1)}
    runs = [wm.ensemble(model, 10_000, 20, stats, seed=seed, drift=0, start="last") for seed in range(60)]
    scores = np.array([run["end"].mean / run["end"].mc_error for run in runs])
    assert abs(np.mean(scores**2) - 1) < LIMIT * np.sqrt(2 / len(runs))
    naive = runs[0]["end"].curves.std() / 100
    assert runs[0]["end"].mc_error > 6 * naive
    sizes = runs[0]["size"]
    assert sizes.mc_error < 0.5 * runs[0]["end"].mc_error


def test_a_stored_result_keeps_that_error(model, monkeypatch, tmp_path):
    monkeypatch.setattr(drift, "PILOT_PATHS", (100, 100))
    result = wm.ensemble(model, 5000, 20, {"end": lambda paths: paths.prices()[:, -1]}, seed=1, drift=0)
    result.save(tmp_path / "result.npz")
    assert_array_equal(wm.load(tmp_path / "result.npz")["end"].mc_error, result["end"].mc_error)


def trend_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught if "model's trend" in str(each.message)]


def test_state_values_that_invent_a_trend_are_warned_of():
    generator = np.random.default_rng(0)
    skewed = 1e-3 * (generator.gamma(2, size=20_000) - 2)
    model = wm.fit(skewed, 0.9, state_edges=[-1e-3, 1e-3])
    gap = wm.simulate(model, 100, 20_000, seed=1).returns.mean() - skewed.mean()
    assert abs(gap) > skewed.std() / np.sqrt(skewed.size)
    assert trend_warnings(lambda: wm.fit(skewed, 0.9, state_edges=[-1e-3, 1e-3]))
    assert trend_warnings(lambda: wm.simulate(model, 1, 5))
    assert not trend_warnings(lambda: wm.simulate(model, 1, 5, drift="martingale"))
    drawn = wm.fit(skewed, 0.9, 3, 3, emission="empirical")
    assert not trend_warnings(lambda: wm.simulate(drawn, 1, 5))


@needs_real_data
def test_bitcoins_invented_trend_is_given_in_figures():
    returns = wm.to_returns(wm.read_prices(SHARED_DATA / "long" / "BTC_5min.csv.gz"))
    (text,) = trend_warnings(lambda: wm.fit(returns, 0.97))
    assert "about -0.11% a day, but the data's is +0.01%" in text
