"""Paths that start from a time in the data, or at another volatility."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from tests.conftest import SHARED_DATA, needs_real_data
from tests.markets import related_prices, wandering_levels
from tests.test_cli import wismc

PER_DAY = 13
LEVELS = wandering_levels(200) * np.r_[np.ones(100), np.full(15, 5.0), np.ones(85)]
PRICES = related_prices(200, levels=LEVELS)
CRASH, CALM = (str(PRICES.index[day * PER_DAY].date()) for day in (112, 90))


@pytest.fixture(scope="module")
def stock():
    return wm.fit(wm.to_returns(PRICES["A"], overnight=True), clock=True)


@pytest.fixture(scope="module", params=["one asset", "joint"])
def either(request, stock):
    return stock if request.param == "one asset" else wm.fit_joint(PRICES)


def day_from(model, start="last", **options):
    return wm.simulate(model, 3000, PER_DAY, seed=1, start=start, **options)


def test_a_start_in_a_crash_is_as_volatile_as_the_crash(either):
    ratio = day_from(either, CRASH).returns.std() / day_from(either, CALM).returns.std()
    assert 0.6 < ratio / (LEVELS[112] / LEVELS[90]) < 1.4
    assert day_from(either, CRASH).times[0] == pd.Timestamp(f"{CRASH} 09:30")
    assert day_from(either, f"{CRASH} 12:00").times[0] == pd.Timestamp(f"{CRASH} 12:30")


def test_a_start_in_the_data_is_where_an_update_to_that_time_ends():
    returns = wm.to_returns(PRICES["A"], overnight=True)
    fitted, time = wm.fit(returns.iloc[:1000], clock=True), returns.index[1500]
    rewound, updated = day_from(fitted.update(returns), time), day_from(fitted.update(returns[:time]))
    assert_array_equal(rewound.times, updated.times)
    assert np.mean(np.abs(rewound.returns - updated.returns)) < 1e-3 * updated.returns.std()


@pytest.mark.parametrize("start", ["last", "stationary", CALM])
def test_volatility_starts_at_its_multiple_and_decays(either, start):
    usual, scaled = (
        np.abs(wm.simulate(either, 600, 150 * PER_DAY, seed=1, start=start, volatility=each).returns) for each in (1, 2)
    )
    first_day, last_days = (scaled[:, steps].mean() / usual[:, steps].mean() for steps in np.s_[:PER_DAY, -200:])
    assert first_day == pytest.approx(2, rel=0.05) and 1 < last_days < 1.6


def test_a_volatility_of_one_is_no_scenario(stock):
    assert_array_equal(day_from(stock, volatility=1).returns, day_from(stock).returns)
    assert wm.forecast(stock, 5, 1000, seed=1, volatility=1).scenario is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2019-01-01"}, "begin only at"),
        ({"start": "2030-01-01"}, "data end at"),
        ({"start": "2021-13-45"}, "a date or a time"),
        ({"start": "2021-03-01 10:00+01:00"}, "no zone"),
        ({"volatility": 0}, "volatility"),
        ({"volatility": "high"}, "volatility"),
    ],
)
def test_impossible_scenarios_are_refused(stock, options, message):
    with pytest.raises(wm.InputError, match=message):
        wm.simulate(stock, 1, 1, **options)


def test_a_model_without_the_factor_says_what_it_cannot_do(model):
    with pytest.raises(wm.InputError, match="--clock"):
        wm.simulate(model, 1, 1, volatility=2)
    with pytest.raises(wm.InputError, match="does not know the times"):
        wm.simulate(model, 1, 1, start=CRASH)
    with pytest.warns(wm.EstimateWarning, match="forget the volatility of their start"):
        wm.simulate(wm.fit(wm.to_returns(PRICES["A"]), 0.9), 1, 1, start=CRASH)


def test_a_portfolios_forecast_takes_a_scenario():
    book = wm.portfolio(PRICES, {"A": 1e6, "B": -4e5})
    usual, doubled, crash = (
        wm.forecast(book, "1d", 20_000, seed=1, **options) for options in ({}, {"volatility": 2}, {"start": CRASH})
    )
    assert_allclose(doubled.risk["value_at_risk"], 2 * usual.risk["value_at_risk"], rtol=0.1)
    assert (crash.risk["value_at_risk"] > 2.5 * usual.risk["value_at_risk"]).all()
    assert "scenario" in crash.summary() and "scenario" not in usual.summary()


def test_the_commands_say_that_they_show_a_scenario(stock, tmp_path, blank_figures):
    stock.save(tmp_path / "model.npz")
    flags = ["--start", CRASH, "--volatility", 1.5, "--seed", 1, "--paths", 3000]
    text = wismc("simulate", tmp_path / "model.npz", *flags, "--steps", PER_DAY, "-o", tmp_path / "paths.npy").stdout
    assert f"This is a scenario: it starts from {CRASH}, at 1.5 times" in text
    assert_array_equal(np.load(tmp_path / "paths.npy"), day_from(stock, CRASH, volatility=1.5).returns)
    text = wismc("forecast", "--model", tmp_path / "model.npz", *flags, "-o", tmp_path / "out").stdout
    assert "This is a scenario" in text and "in a scenario" in (tmp_path / "out" / "report.html").read_text()
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["scenario"] == {
        "start": CRASH,
        "volatility": 1.5,
    }


@needs_real_data
def test_a_start_on_17_march_2020_is_about_as_volatile_as_that_week():
    prices = wm.read_prices(SHARED_DATA / "long" / "GS_1min.csv.gz")[:"2020"]
    returns = wm.to_returns(prices, "5min", overnight=True)
    paths = wm.simulate(wm.fit(returns, clock=True), 500, "3d", seed=1, start="2020-03-17")
    week = returns["2020-03-17":"2020-03-19"].std()
    assert 0.7 < paths.returns.std() / week < 1.4 and week > 4 * returns[:"2019"].std()


def test_the_printed_drift_is_that_of_the_scenario(tmp_path):
    rising = PRICES["A"] * np.exp(1.5e-4 * np.arange(len(PRICES)))
    wm.fit(wm.to_returns(rising, overnight=True), clock=True).save(tmp_path / "model.npz")
    flags = ["--start", "last", "--volatility", 2, "--paths", 20_000, "--steps", "5d", "--seed", 1]
    text = wismc("simulate", tmp_path / "model.npz", *flags, "-o", tmp_path / "paths.npy").stdout
    printed = float(re.search(r"about \+([\d,]+)% a year", text)[1].replace(",", "")) / 100
    weekly = np.prod(1 + np.load(tmp_path / "paths.npy"), axis=1)
    error = weekly.std() / np.sqrt(weekly.size)
    assert abs(np.log1p(printed) * 5 / 252 - np.log(weekly.mean())) < 4 * error < np.log(weekly.mean()) / 4
