"""Models with a time of day, and their likelihood."""

import collections
import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.model.clock import estimate_reopening
from gpu_wismc.model.emission import slot_bounds
from gpu_wismc.model.index import IndexRule
from gpu_wismc.model.model import estimate_of, notes_of
from tests import oracles
from tests.markets import market
from tests.test_laws import ALPHA, chi_square_p
from tests.test_timetable import MARKETS, SMALL


@pytest.fixture(scope="module")
def timed():
    return wm.to_returns(market(120)[0], overnight=True)


@pytest.mark.parametrize("name", ["New York", "lunch break", "round the clock"])
def test_a_planted_profile_is_recovered(name):
    n_days = 300
    prices, scales = market(n_days, **MARKETS[name])
    if name == "New York":  # half days must not lift the morning
        prices = prices[(prices.index.day_of_year % 5 > 0) | (prices.index.hour < 12)]
    returns = wm.to_returns(prices)
    found = wm.fit(returns, clock=True, **SMALL).clock
    planted = scales.groupby(scales.index.time).first()[found.index]
    misses = np.log(found / planted)
    misses -= misses.mean()
    # A slot that is not smoothed has this error: Student's t(8) times a wandering volatility has a kurtosis under 9.
    error = math.sqrt((9 - 1) / n_days) / 2
    assert misses.abs().max() < stats.norm.isf(ALPHA / len(found)) * error < np.ptp(np.log(planted)) / 2
    assert misses.std() < error < np.log(planted).std()
    assert np.mean(found[returns.index.time] ** 2) == pytest.approx(1)


def test_paths_have_the_datas_profile_and_nights(timed):
    """By the size of returns in each part of the day, against the scatter of series as long as the data."""
    parts = np.searchsorted([1, 10, 60, 300], np.arange(390), "right")

    def profile(returns):
        sizes = np.abs(returns).reshape(len(returns), -1, 390).mean(axis=1)
        return np.log([sizes[:, parts == part].mean(axis=1) / sizes.mean(axis=1) for part in range(5)]).T

    def largest_miss(model):
        simulated = profile(wm.simulate(model, 100, 119 * 390, seed=1).returns)
        return np.abs((profile(timed.to_numpy()[None, 389:]) - simulated.mean(axis=0)) / simulated.std(axis=0)).max()

    limit = stats.norm.isf(ALPHA / 10)
    assert (
        largest_miss(wm.fit(timed, clock=True, **SMALL))
        < limit
        < largest_miss(wm.fit(timed, emission="empirical", **SMALL))
    )


def literal_law(model, series, n_steps, scales, opens):
    """The probability of each sequence of (state, whether the price falls by 1.2% or more), a step at a time."""
    fitted, mass, law = estimate_of(model), np.diff(model.kernel(), prepend=0), collections.Counter()
    (keep, add), weights, squares = fitted.rule.reopening, np.diff(slot_bounds()), model.state_values**2

    def grow(past, state, left, following, index, chance):
        step = len(past) // 2
        if step == n_steps:
            law[past] += chance
            return
        index = keep * index + add * squares.max() if opens[step] else index
        index_bin, outcomes = np.sum(index >= model.index_edges), [(following, left, 1.0)]
        if left == 0:
            state, cell = following, mass[following, index_bin]
            outcomes = [(j, length, cell[j, length]) for j, length in np.argwhere(cell)]
        if opens[step]:
            drawn = fitted.clock.values[fitted.clock.night_codes[index_bin]]
        else:
            drawn = scales[step] * fitted.emission.values[fitted.emission.codes[state, index_bin]]
        falls = weights[drawn <= -0.012].sum()
        after = model.lam * index + (1 - model.lam) * squares[state]
        for j, length, p in outcomes:
            for fell, q in ((1, falls), (0, 1 - falls)):
                if q > 1e-12:
                    grow((*past, state, fell), state, length - 1, j, after, chance * p * q)

    states, index = model.discretize(series), model.index(series)
    state, first, age = oracles.sojourns(states)[-1]
    running = mass[state, np.sum(index[first] >= model.index_edges)].copy()
    running[:, :age] = 0
    now = model.lam * index[-1] + (1 - model.lam) * squares[state]
    for following, length in np.argwhere(running):
        grow((), state, length - age, following, now, running[following, length] / running.sum())
    return law


def test_a_tiny_clock_model_agrees_with_exact_enumeration():
    """Four steps: the last of a day, the night, and the next two. Each day has its own volatility."""
    rng, n_days = np.random.default_rng(1), 400
    times = (
        pd.bdate_range("2020-01-06", periods=n_days).to_numpy()[:, None]
        + pd.timedelta_range("9h", periods=24, freq="min").to_numpy()
    )
    moving = rng.random((n_days, 24)) < rng.choice([0.35, 0.9], (n_days, 1))
    moves = 0.01 * moving * rng.choice([-1.5, -1, 1, 1.5], moving.shape) * np.r_[2, 1.7, 1.4, np.linspace(1, 0.5, 21)]
    prices = pd.Series(100 * np.cumprod(1 + moves.ravel()), pd.DatetimeIndex(times.ravel()))
    series = wm.to_returns(prices, overnight=True)[:-1]
    model = wm.fit(series, 0.75, n_index_bins=3, state_edges=[-0.001, 0.001], clock=True, long_memory=False)
    model = wm.Model(dataclasses.replace(estimate_of(model), start_support=1), notes_of(model))  # a literal start
    assert estimate_of(model).rule.reopening.keep < 0.5

    paths = wm.simulate(model, 200_000, 4, seed=1, start="last")
    seen = np.stack([paths.states, paths.returns <= -0.012], axis=2).reshape(-1, 8)
    counts = np.bincount(np.ravel_multi_index(seen.T, [3, 2] * 4), minlength=6**4)

    def p_value(scales, opens):
        probs = np.zeros([3, 2] * 4)
        for future, chance in literal_law(model, series, 4, scales, opens).items():
            probs[future] = chance
        return chi_square_p(counts, probs)

    scales, opens = model.clock.iloc[[-1, 0, 0, 1]].to_numpy(), [False, True, False, False]
    assert p_value(scales, opens) > ALPHA > max(p_value(np.ones(4), opens), p_value(scales, [False] * 4))


@pytest.mark.parametrize(("carried", "low", "high"), [(True, 0.85, 1), (False, 0, 0.15)])
def test_the_index_fades_overnight_only_if_the_data_do(carried, low, high):
    rng, n_days = np.random.default_rng(0), 1500
    chances = rng.choice([0.2, 0.8], n_days).repeat(100)
    states = (rng.random(chances.size) < np.roll(chances, 50 * carried)).astype(np.int8)
    opens = np.arange(states.size) % 100 == 0
    assert low <= estimate_reopening(IndexRule(np.array([0, 0.01]), 0.9, None), states, opens).keep <= high


def test_updates_in_pieces_equal_one_pass_and_survive_saving(timed, tmp_path):
    model = wm.fit(timed[:20_000], clock=True, **SMALL)
    pieces = model
    for stop in (20_001, 20_279, 20_280, 21_000, 23_456):  # a close and a night are among them
        pieces = pieces.update(timed[:stop])
    pieces.save(tmp_path / "model.npz")
    expected = wm.simulate(model.update(timed[:23_456]), 9, 900, seed=1, start="last").returns
    assert_array_equal(wm.simulate(wm.load(tmp_path / "model.npz"), 9, 900, seed=1, start="last").returns, expected)
    present = estimate_of(pieces).present.index.value * model.state_values[-1] ** 2
    assert present == model.index(timed)[23_456]


def test_nights_are_skipped_by_a_model_that_has_none():
    prices = market(30)[0]
    plain, with_nights = wm.to_returns(prices), wm.to_returns(prices, overnight=True)
    model = wm.fit(plain[:6000], clock=True, **SMALL)
    assert len({repr(estimate_of(model.update(newer)).present) for newer in (plain, with_nights)}) == 1


def test_nights_are_recognised_in_returns_made_elsewhere(timed):
    foreign = pd.Series(timed.to_numpy(), timed.index)
    assert_array_equal(*(wm.simulate(wm.fit(r, clock=True, **SMALL), 2, 800, seed=1).returns for r in (timed, foreign)))


def test_what_cannot_have_a_clock(timed):
    for returns, keywords, message in [
        (timed[:3000], {}, "at least 10 days"),
        (timed.to_numpy(), {}, "time of each return"),
        (timed, {"emission": "state"}, "not state values"),
    ]:
        with pytest.raises(wm.InputError, match=message):
            wm.fit(returns, clock=True, **keywords)
    with pytest.raises(wm.InputError, match="time of each return"):
        wm.fit(timed, clock=True, **SMALL).discretize(timed.to_numpy())


@pytest.mark.parametrize("name", ["paper", "finite memory", "drawn"])
def test_the_likelihood_equals_a_literal_sum(models, returns, name):
    model, part = models[name], returns[:1500]
    mass, runs = np.diff(model.kernel(), prepend=0), oracles.sojourns(model.discretize(part))
    total = 0.0
    for n in range(1, len(runs) - 1):
        index = oracles.index_at_jump(runs, n, model.state_values, model.lam, model.memory)
        total += math.log(mass[runs[n][0], np.sum(index >= model.index_edges), runs[n + 1][0], runs[n][2]])
    assert model.log_likelihood(part) == pytest.approx(total)


def test_information_criteria_and_unseen_outcomes(model, returns):
    plain = model.baseline("semi-markov")
    n_parameters, found = np.count_nonzero(np.diff(plain.kernel(), prepend=0)) - 5, plain.log_likelihood(returns)
    aic, bic = 2 * (n_parameters - found), n_parameters * math.log(plain.cell_counts.sum()) - 2 * found
    assert f"AIC {aic:,.0f}, BIC {bic:,.0f}" in plain.summary()
    assert model.log_likelihood(returns) > found > model.baseline("markov").log_likelihood(returns)
    assert -np.inf < model.log_likelihood(np.r_[0, [0.01] * 500, 0]) < -100


def test_the_likelihood_finds_the_true_lam_and_size_without_simulating(returns, monkeypatch):
    truths = [wm.fit(returns, lam, 5, 5, emission="empirical") for lam in (0.88, 0.97)]
    series = [wm.simulate(truth, 1, 150_000, seed=1).returns[0] for truth in truths]
    monkeypatch.setattr("gpu_wismc.engine.driver.Driver.run", None)
    for truth, path in zip(truths, series, strict=True):
        model = wm.fit(path, emission="empirical", state_edges=truth.state_edges, criterion="likelihood")
        table = wm.calibrate(
            path,
            emission="empirical",
            state_edges=truth.state_edges,
            criterion="likelihood",
            n_index_bins=model.n_index_bins,
        )
        true_row = table[table["lam"] == truth.lam].iloc[0]
        assert table["log_likelihood"].max() - true_row["log_likelihood"] <= 3 * true_row["log_likelihood_error"]
        assert abs(model.lam - truth.lam) <= 0.0201 and table["lam"][table["best"]].item() == model.lam
    noise = 1e-3 * np.random.default_rng(0).standard_normal(150_000)
    independent = wm.fit(noise, emission="empirical", criterion="likelihood")
    assert independent.n_states == 5 and independent.calibration["log_likelihood"].max() < 0


def test_a_study_with_a_clock_compares_rescaled_returns(timed):
    study = wm.study(timed, 40, clock=True, sweep=False, seed=1, **SMALL)
    assert_allclose(study.acf["observed_raw"], wm.ACF()(timed))
    assert "clock" in study.figures and 0.5 < float(study.summary().split("variance is ")[1][:4]) < 2
