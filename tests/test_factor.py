"""The volatility factor, and the weekly pattern."""

import dataclasses
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.model.emission import MAX_CODE
from gpu_wismc.model.factor import FactorRule, StepGains
from gpu_wismc.model.model import estimate_of, notes_of
from gpu_wismc.model.seasonality import BLOCKS_PER_DAY
from gpu_wismc.model.updating import as_seen
from tests import oracles
from tests.markets import independent_market, market, wandering_levels
from tests.test_cli import wismc
from tests.test_laws import ALPHA
from tests.test_scale import STATS, assert_identical
from tests.test_timetable import MARKETS, SMALL

DAY = 39


@pytest.fixture(scope="module")
def wandering():
    return independent_market(wandering_levels(800))


@pytest.fixture(scope="module")
def fitted(wandering):
    return wm.fit(wandering, clock=True)


def changed(model, **fields):
    estimate = estimate_of(model)
    factor = dataclasses.replace(estimate.factor, **fields)
    return wm.Model(dataclasses.replace(estimate, factor=factor), notes_of(model))


def days_of(returns, model):
    """What `oracles.daily_levels` takes."""
    inside = [day[day.index.strftime("%H:%M") != "09:30"] for _, day in returns.groupby(returns.index.date)]
    moves = returns.groupby(returns.index.date).sum()
    return [(day / model.clock[day.index.time].to_numpy(), move) for day, move in zip(inside, moves, strict=True)]


def test_the_datas_levels_equal_a_literal_recursion(wandering):
    returns = wandering[: 60 * DAY]
    returns = returns[(returns.index.day % 9 > 0) | (returns.index.hour < 12)]  # with half days
    model = wm.fit(returns[: 40 * DAY], clock=True, **SMALL).update(returns)
    factor = estimate_of(model).factor
    expected = oracles.daily_levels(days_of(returns, model), factor, (1, 1, 1, 0))
    assert_allclose(factor.history[-expected.size :], expected, rtol=1e-12)


def test_the_datas_scales_within_days_equal_a_literal_recursion(wandering):
    returns = wandering[DAY - 1 : 60 * DAY - 1]
    model = reacting(wm.fit(returns, clock=True, **SMALL), feedback_scale=1)
    estimate = estimate_of(model)
    levels = np.r_[1, oracles.daily_levels(days_of(returns, model), estimate.factor, (1, 1, 1, 0))]
    seasonal = np.tile(np.r_[estimate.clock.profile.night_scale, model.clock], 59)
    expected = oracles.step_levels((returns.to_numpy() / seasonal).reshape(-1, DAY), levels, estimate.factor)
    assert_allclose(as_seen(estimate, returns).scales, seasonal * expected, rtol=1e-12)


def reacting(model, feedback_scale=1.05):
    rule = estimate_of(model).factor.rule._replace(leverage=-0.05, faster_weight=0.3, fastest_weight=0.2, carry=0.4)
    return changed(model, rule=rule, gains=StepGains(0.13, 0.5, 0.1, 0.8, feedback_scale))


def test_a_path_is_its_chain_scaled_by_levels_from_its_own_steps(fitted, backend):
    """The chain alone is the same model with its level held at 1, and no reversal."""
    factor, options = estimate_of(fitted).factor, {"seed": 1, "start": (2, 1e-6), "backend": backend}
    model = changed(reacting(fitted), reversal=0.2, feedback_scale=1.1)
    held = FactorRule(*factor.rule[:5], intercept=1, fast_weight=0, medium_weight=0, slow_weight=0, leverage=0)
    paths = wm.simulate(model, 17, "30d", **options)
    chain = wm.simulate(changed(fitted, rule=held, reversal=0), 17, "30d", **options)
    seasonal = np.tile(np.r_[np.inf, model.clock], 30)
    for row in (0, 16):
        days = days_of(pd.Series(paths.returns[row], paths.times), model)
        levels = np.r_[1, oracles.daily_levels(days, estimate_of(model).factor, (1, 1, 1, 0), feedback=1.1)]
        adjusted = paths.returns[row] / np.where(
            seasonal == np.inf, estimate_of(model).clock.profile.night_scale, seasonal
        )
        levels = oracles.step_levels(adjusted.reshape(-1, DAY), levels, estimate_of(model).factor)
        recent, expected = 0.0, []
        for drawn, scale in zip(chain.returns[row], seasonal, strict=True):
            is_night = scale == np.inf
            expected.append(drawn if is_night else drawn - 0.2 * recent * scale)
            recent = 0.0 if is_night else recent + factor.reversal_gain * (drawn / scale - recent)
        # Both paths are rounded to the quantum, and the oracle's levels come from the rounded returns.
        assert_allclose(paths.returns[row], levels * expected, 0.01, factor.quantum * (1 + levels.max()))
        assert np.ptp(levels) > 0.3


def test_the_part_of_a_return_that_is_a_jump_is_not_scaled(backend):
    model = wm.fit(bars(np.ones(500)), long_memory=True)
    factor, options = estimate_of(model).factor, {"seed": 1, "start": "last", "backend": backend}
    rule = FactorRule(*factor.rule[:5], intercept=1, fast_weight=0, medium_weight=0, slow_weight=0, leverage=0)
    chain = wm.simulate(changed(model, rule=rule), 1, 500, **options).returns[0]
    tripled = changed(model, rule=rule._replace(intercept=3), jump_from=1.5)
    found = wm.simulate(tripled, 1, 500, **options).returns[0]
    assert_allclose(found, chain + 2 * np.clip(chain, -1.5 * factor.unit, 1.5 * factor.unit), atol=2 * factor.quantum)
    assert_allclose(as_seen(estimate_of(tripled), found).scaled, chain, atol=factor.quantum)
    assert np.abs(chain).max() > 3 * factor.unit


def test_risk_holds_when_volatility_quadruples_after_the_fit():
    """Nothing in the fitted days foretells it. The first day is a surprise to any model, and is left out."""
    returns = independent_market(np.r_[np.ones(150), np.full(60, 4)])
    options = {"horizon": 6, "train": 150 * DAY - 1, "n_paths": 2000, "seed": 1, "rivals": False}
    with pytest.warns(wm.EstimateWarning, match="far outside what the model was fitted on"):
        without = wm.backtest(returns, **options, long_memory=False).windows[6:]
    windows = wm.backtest(returns, **options).windows[6:]
    for level in (0.95, 0.99):
        fewest, most = stats.binom.interval(1 - ALPHA, len(windows), 1 - level)
        found, control = (np.count_nonzero(each["loss"] > each[f"var_{level}"]) for each in (windows, without))
        assert fewest <= found <= most < control


def test_four_wild_days_raise_tomorrows_risk(wandering):
    def rise(**keywords):
        model = wm.fit(wandering[: -4 * DAY], clock=True, **keywords)
        risks = (
            wm.forecast(model.update(times * wandering[-4 * DAY :].to_numpy()), "1d", 20_000, seed=1)
            for times in (1, 4)
        )
        calm, wild = (each.risk["value_at_risk"][0.99] for each in risks)
        return wild / calm

    assert 4 > rise() > 3 > rise(long_memory=False)


def bursts(n_days, seed=0):
    """Days on which volatility is, from a random step to the close, five times as high."""
    rng = np.random.default_rng(seed)
    onsets = np.where(rng.random(n_days) < 0.15, rng.integers(1, DAY // 2, n_days), DAY)
    since = (np.arange(DAY) - onsets[:, None]).ravel()[1:]
    returns = independent_market(np.ones(n_days)) * np.where(since >= 0, 5, 1)
    return returns, pd.Series(since >= 12, returns.index)


def test_risk_follows_a_burst_within_the_day(monkeypatch):
    """From two hours into each burst. The control waits for the close."""
    returns, is_hot = bursts(400)

    def breaches():
        windows = wm.backtest(returns, 1, train=0.5, n_paths=1000, levels=0.95, seed=1, rivals=False).windows
        return (windows["loss"] > windows["var_0.95"])[is_hot[windows.index]]

    found = breaches()
    monkeypatch.setattr("gpu_wismc.model.factor_fit.with_intraday_means", lambda factor, *_: factor)
    assert found.sum() <= stats.binom.ppf(1 - ALPHA, found.size, 0.05) < breaches().sum()


def test_the_means_within_the_day_are_found_only_where_they_matter():
    calm, wild = (
        estimate_of(wm.fit(each, clock=True)).factor for each in (independent_market(np.ones(200)), bursts(200)[0])
    )
    assert calm.rule.faster_weight <= 0.1 < 0.6 < wild.rule.faster_weight
    thin = bursts(200)[0] * (np.random.default_rng(0).random(200 * DAY - 1) < 0.3)
    assert 0 < estimate_of(wm.fit(thin, clock=True)).factor.rule.faster_weight <= 0.3
    assert wild.gains.fastest == 0  # 1/64 of this day is less than a step


def bars(levels, freq="B", seed=0):
    moves = 0.01 * np.asarray(levels) * np.random.default_rng(seed).standard_t(8, len(levels))
    return pd.Series(moves, pd.date_range("1990-01-01", periods=len(levels), freq=freq))


@pytest.mark.parametrize("freq", ["B", "D", "W", None])
def test_risk_holds_on_long_bars_when_volatility_triples_after_the_fit(freq):
    returns = bars(np.r_[wandering_levels(1000), 3 * wandering_levels(1000, 1)], freq or "D")
    returns, asked = (returns, {}) if freq else (returns.to_numpy(), {"long_memory": True})
    options = {"horizon": 1, "train": 0.5, "n_paths": 1000, "levels": 0.95, "seed": 1, "rivals": False}
    with pytest.warns(wm.EstimateWarning, match="far outside what the model was fitted on"):
        without = wm.backtest(returns, **options, long_memory=False, **SMALL).windows
    windows = wm.backtest(returns, **options, **asked).windows
    fewest, most = stats.binom.interval(1 - ALPHA, len(windows), 0.05)
    found, control = (np.count_nonzero(each["loss"] > each["var_0.95"]) for each in (windows, without))
    assert fewest <= found <= most < control


@pytest.mark.parametrize("freq", ["B", "W"])
def test_long_bars_are_updated_and_stored_and_their_barriers_are_of_closes(freq, tmp_path, backend):
    returns = wm.to_returns(100 * (1 + bars(wandering_levels(600), freq)).cumprod())
    model = wm.fit(returns[:-30], long_memory=True)
    model.update(returns[:-10]).save(tmp_path / "model.npz")
    in_pieces, at_once = wm.load(tmp_path / "model.npz").update(returns), model.update(returns)
    with pytest.warns(wm.EstimateWarning, match="only the closes"):
        found, expected = (
            wm.forecast(in_pieces, 10, 2000, seed=1, backend=backend),
            wm.forecast(at_once, 10, 2000, seed=1),
        )
    assert_array_equal(found.returns, expected.returns)
    assert "at a close" in found.summary() and model.clock is None


@pytest.mark.parametrize("still_share", [0, 0.4])
def test_long_paths_of_daily_bars_keep_the_datas_size(still_share):
    returns = bars(wandering_levels(3000)) * (np.random.default_rng(1).random(3000) >= still_share)
    model = wm.fit(returns, long_memory=True)
    found, control = (
        np.abs(wm.simulate(each, 16, 20_000, seed=1).returns[:, -5000:]).mean(axis=1) / returns.abs().mean()
        for each in (model, changed(model, feedback_scale=1.5))
    )
    assert np.abs(np.log(found)).max() < math.log(2) < math.log(control.min())


def daily_memory(returns):
    logs = np.log(np.mean(returns.reshape(len(returns), -1, DAY)[:, :, 1:] ** 2, axis=2))
    return np.array([oracles.acf(row, 20)[[0, 4, 19]] for row in logs])


def test_paths_remember_volatility_for_as_long_as_the_data(wandering, fitted):
    observed = daily_memory(wandering.to_numpy()[None, DAY - 1 :])[0]

    def misses(model):
        simulated = daily_memory(wm.simulate(model, 100, "799d", seed=1).returns)
        return np.abs(observed - simulated.mean(axis=0)) / simulated.std(axis=0)

    assert (
        misses(fitted).max() < stats.norm.isf(ALPHA / 6) < misses(wm.fit(wandering, clock=True, long_memory=False))[2]
    )


@pytest.mark.parametrize("n_days", [12, 100, 800])
@pytest.mark.parametrize("resample", [0, 4])
def test_ten_thousand_days_neither_explode_nor_die_out(wandering, n_days, resample):
    returns = wandering[: n_days * DAY]
    model = wm.fit(returns, clock=True)

    def sizes(model):
        """Of each path's last thousand days, over the data's."""
        paths = wm.simulate(model, 16, "10000d", seed=1, resample=resample)
        return np.abs(paths.returns[:, -1000 * DAY :]).mean(axis=1) / returns.abs().mean()

    assert np.abs(np.log(sizes(model))).max() < math.log(2)
    assert sizes(changed(model, feedback_scale=1.5)).min() > 2


def test_returns_beyond_the_codes_saturate(fitted, backend):
    factor = estimate_of(fitted).factor
    model = changed(fitted, present=factor.present._replace(slow=1e6, medium=1e6, fast=1e6), quantum=factor.quantum / 4)
    returns = wm.simulate(model, 1000, 1, seed=1, start="last", backend=backend).returns
    assert returns.max() == MAX_CODE * factor.quantum / 4 == -returns.min()
    with pytest.warns(wm.EstimateWarning, match="further than the volatility factor can follow"):
        wm.forecast(model, 1, 2000, backend=backend)


def test_the_leverage_effect_is_found_only_where_it_is():
    def leverage(strength):
        plain, levels, log_level = independent_market(np.ones(600)), [], 0.0
        for move in np.r_[0, plain[DAY - 1 :].to_numpy().reshape(-1, DAY).sum(axis=1)]:
            levels.append(math.exp(log_level))
            log_level = 0.8 * log_level - strength * move / 0.01
        return estimate_of(wm.fit(independent_market(levels), clock=True, **SMALL)).factor.rule.leverage

    error = 0.15 / math.sqrt(600) / 1.3  # a day's relative error, over the root of the days and the trend's spread
    assert leverage(0.1) < -stats.norm.isf(ALPHA / 2) * error < -abs(leverage(0))


def test_paths_have_the_variance_ratio_of_returns_that_reverse_slowly():
    plain = independent_market(np.ones(800))
    reversing = plain - 0.1 * sum(plain.shift(lag, fill_value=0) for lag in (2, 3, 4))
    model = wm.fit(reversing, clock=True, **SMALL)

    def ratio(returns):
        inside = returns.reshape(-1, DAY)[:, 19:]
        return inside.reshape(-1, 10).sum(axis=1).var() / 10 / inside.var()

    observed, error = ratio(reversing[DAY - 1 :].to_numpy()), math.sqrt(2 / 1600)
    found, control = (
        ratio(wm.simulate(each, 20, "800d", seed=1).returns) for each in (model, changed(model, reversal=0))
    )
    assert abs(math.log(found / observed)) < stats.norm.isf(ALPHA / 2) * error < math.log(control / observed)


def test_a_checkpoint_resumes_and_knows_the_factors_present(fitted, tmp_path):
    job = {"n_steps": 300, "stats": STATS, "seed": 1, "start": "last"}
    wm.ensemble(fitted, 40, **job, checkpoint=tmp_path, backend="numpy")
    resumed = wm.ensemble(fitted, 90, **job, checkpoint=tmp_path)
    assert resumed.n_resumed == 40
    assert_identical(resumed, wm.ensemble(fitted, 90, **job))
    for other in ({"present": estimate_of(fitted).factor.present._replace(slow=2.0)}, {"reversal": 0.3}):
        with pytest.raises(wm.InputError, match="another model"):
            wm.ensemble(changed(fitted, **other), 90, **job, checkpoint=tmp_path)


def test_the_factor_is_optional_and_needs_the_clock(wandering, fitted, tmp_path):
    (100 * (1 + wandering[: 30 * DAY]).cumprod()).rename("close").to_csv(tmp_path / "prices.csv")
    command = ["fit", tmp_path / "prices.csv", "--clock", "-o", tmp_path / "model.npz"]
    assert "Volatility factor" in wismc(*command).stdout
    assert "Volatility factor" not in wismc(*command, "--no-long-memory").stdout
    with pytest.raises(wm.InputError, match="add --clock"):
        wm.fit(wandering, long_memory=True)
    baseline = fitted.baseline("semi-markov")
    assert estimate_of(baseline).factor is None
    assert wm.simulate(baseline, 20, "800d", seed=1).returns.std() == pytest.approx(wandering.std(), rel=0.1)


def test_the_default_size_and_lam_follow_the_data_and_the_length_of_the_day(wandering, fitted):
    minutes = wm.to_returns(market(12)[0])
    by_minutes = wm.fit(minutes, clock=True)
    found = [(each.n_states, each.n_index_bins, each.lam) for each in (fitted, by_minutes)]
    assert found == [(5, 1, 0.97), (5, 5, 0.96)] and by_minutes.calibration["best"].tolist() == [True]
    assert len(wm.fit(minutes, clock=True, criterion="likelihood").calibration) > 1


@pytest.mark.parametrize("weekend", [0.5, 1])
def test_a_weekly_pattern_is_found_and_simulated(weekend, tmp_path):
    times = pd.date_range("2024-01-01", periods=40 * 7 * 48, freq="30min")
    planted = np.where(times.day_of_week >= 5, weekend, 1)
    returns = pd.Series(1e-3 * planted * np.random.default_rng(0).standard_normal(times.size), times)
    wm.fit(returns, clock=True, **SMALL).save(tmp_path / "model.npz")
    model = wm.load(tmp_path / "model.npz")
    paths = wm.simulate(model, 200, "4w", seed=1)
    sizes = pd.Series(np.abs(paths.returns).mean(axis=0)).groupby(paths.times.day_of_week >= 5).mean()
    error = math.sqrt(1 / (2 * 40 * 2 * 48) + 1 / (2 * 40 * 5 * 48))
    assert abs(math.log(sizes[True] / sizes[False] / weekend)) < stats.norm.isf(ALPHA / 2) * error < math.log(2)

    windows = wm.backtest(returns, 8, n_paths=2000, seed=1, rivals=False, **SMALL).windows
    limits = windows["var_0.95"].groupby(windows.index.day_of_week >= 5).mean()
    assert limits[True] / limits[False] == pytest.approx(weekend, rel=0.1)


def test_only_markets_that_trade_round_the_clock_have_a_weekly_pattern():
    def weekly(name):
        prices = market(70, **MARKETS[name])[0]
        returns = wm.to_returns(prices)
        returns *= np.where(returns.index.day_of_week == 2, 3, 1)
        return estimate_of(wm.fit(returns, clock=True, **SMALL)).clock.profile.weekly

    assert weekly("hourly") is None
    assert_array_equal(weekly("round the clock").reshape(7, BLOCKS_PER_DAY).mean(axis=1) > 1, np.arange(7) == 2)


@pytest.mark.parametrize("kind", ["daily bars", "no times", "clock", "paper", "stored"])
def test_a_model_without_the_factor_warns_of_volatility_that_it_never_saw(kind, request):
    noise = 1e-3 * np.random.default_rng(0).standard_t(8, 3000)
    if kind == "stored":
        model = wm.load(request.path.parent / "data" / "v1" / "model_drawn.npz")
        newer = wm.simulate(model, 1, 100, seed=1).returns[0]
    elif kind == "clock":
        returns = independent_market(np.ones(104))
        model, newer = (
            wm.fit(returns[: -8 * DAY], clock=True, long_memory=False, **SMALL),
            returns[-8 * DAY :].to_numpy(),
        )
    else:
        returns = pd.Series(noise, pd.bdate_range("2010-01-04", periods=3000)) if kind == "daily bars" else noise
        model, newer = wm.fit(returns[:-40], emission="state" if kind == "paper" else "empirical", **SMALL), noise[-40:]
    for times, expected in ((1, []), (4, ["understates"]), (0.2, ["overstates"])):
        with warnings.catch_warnings(record=True, action="always") as caught:
            wm.forecast(model.update(times * newer), 1, 2000, seed=1)
        texts = [str(each.message) for each in caught if "far outside" in str(each.message)]
        assert len(texts) == len(expected) and all(map(str.__contains__, texts, expected))


def test_the_studys_daily_facts_equal_literal_versions(wandering, tmp_path, blank_figures):
    returns = wandering[DAY - 1 : 200 * DAY - 1]
    study = wm.study(returns, 40, clock=True, sweep=False, seed=1)
    assert study.model.n_index_bins > 1
    facts, days = study.daily_facts, np.log1p(returns.to_numpy()).reshape(-1, DAY)
    logs, moves = np.log(np.mean(days[:, 1:] ** 2, axis=1)), days.sum(axis=1)
    assert_allclose(facts.loc["memory", "observed"], oracles.acf(logs, 20), atol=1e-3)
    leverage = np.sum((moves[:-1] - moves.mean()) * (logs[1:] - logs.mean())) / (logs.size * moves.std() * logs.std())
    assert facts["observed"]["leverage", 1] == pytest.approx(leverage, abs=1e-3)
    assert facts["observed"]["kurtosis", DAY] == pytest.approx(stats.kurtosis(moves, fisher=False))
    assert facts["observed"]["variance_ratio", DAY] == pytest.approx(moves.var() / DAY / days.var())
    assert (facts["lower"] <= facts["median"]).all() and (facts["median"] <= facts["upper"]).all()
    study.save(tmp_path)
    assert "Daily stylised facts" in (tmp_path / "report.html").read_text() and (tmp_path / "daily_facts.csv").exists()
    assert study.figures["daily_kurtosis"].axes[0].get_yscale() == "log"
    assert wm.study(returns, 40, lam=0.9, sweep=False, seed=1).daily_facts is None


@pytest.mark.filterwarnings("ignore::gpu_wismc.WismcWarning")
@pytest.mark.parametrize("horizon", [30, "2d"])
def test_a_crash_in_the_last_fitted_bar_gives_the_risk_that_it_gives_after_the_fit(horizon):
    returns = wm.to_returns(market(40)[0][:-200], overnight=True)
    returns.iloc[-1] = -0.1
    within, after = (
        wm.forecast(model, horizon, 8000, seed=1, barriers=())
        for model in (wm.fit(returns, clock=True), wm.fit(returns[:-1], clock=True).update(returns))
    )
    assert abs(np.median(within.returns)) < 0.25 * within.risk["value_at_risk"][0.95]
    assert 0.5 < within.risk["value_at_risk"][0.95] / after.risk["value_at_risk"][0.95] < 2


@pytest.mark.filterwarnings("ignore::gpu_wismc.DataWarning")
def test_a_stale_feed_a_long_peg_and_an_old_devaluation_are_named():
    prices = market(20, step=5)[0]
    prices[-12:] = prices.iloc[-13]
    devalued = bars(np.full(1500, 0.01))
    devalued.iloc[700] = -0.18
    for returns, message in (
        (wm.to_returns(prices), "has not changed for the last 1\\d steps"),
        (bars(np.r_[np.full(1400, 0.005), np.ones(100)]), "as under a peg"),
        (devalued, "value at risk rests on 1 move"),
    ):
        with pytest.warns(wm.WismcWarning, match=message):
            wm.forecast(returns, 5, 20_000, seed=1)
