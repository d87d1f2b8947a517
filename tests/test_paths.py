"""Paths for testing a strategy: their drift, their length as a duration, and their time stamps."""

import math

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpu_wismc as wm
from tests import oracles
from tests.markets import market
from tests.test_cli import wismc
from tests.test_laws import ALPHA
from tests.test_timetable import SMALL


@pytest.fixture(scope="module")
def trending():
    """Daily bars that gain 0.1% a day."""
    noise = 0.01 * np.random.default_rng(0).standard_normal(4000)
    return wm.fit(
        pd.Series(0.001 + noise - noise.mean(), pd.bdate_range("2005-01-03", periods=4000)),
        emission="empirical",
        **SMALL,
    )


@pytest.fixture(scope="module")
def on_calendar():
    return wm.fit(wm.to_returns(market(40, step=30)[0], overnight=True), clock=True, calendar="XNYS", **SMALL)


@pytest.mark.parametrize("name", ["paper", "clock"])
def test_a_drift_shifts_every_log_return_as_in_a_forecast(models, name, tmp_path):
    model, options = models[name], {"seed": 3, "start": "last", "drift": 0.002}
    own, shifted = wm.simulate(model, 50, 70, seed=3, start="last"), wm.simulate(model, 50, 70, **options)
    assert np.ptp(np.log1p(shifted.returns) - np.log1p(own.returns)) < 1e-15
    assert_allclose(shifted.prices()[:, -1] - 1, wm.forecast(model, 70, 50, levels=[], **options).returns, atol=1e-12)
    assert wm.write_paths(model, tmp_path / "paths.npy", 50, 70, **options)["drift"] == 0.002
    assert_array_equal(np.load(tmp_path / "paths.npy"), shifted.returns)

    result = wm.ensemble(model, 50, 70, {"acf": wm.ACF(3, "absolute"), "fpt": wm.FPT(1.002, [5, 20])}, **options)
    assert_allclose(result["acf"].curves[7], oracles.acf(np.abs(shifted.returns[7]), 3), atol=1e-6)
    assert_array_equal(result["fpt"].curves[7], oracles.fpt(shifted.returns[7], 1.002, [5, 20]))
    result.save(tmp_path / "result.npz")
    assert wm.load(tmp_path / "result.npz").drift == 0.002


def test_long_paths_without_drift_go_nowhere(trending):
    """By the mean step, since a few paths decide the mean price. The drift is measured on as many steps again."""
    error = 0.01 * math.sqrt(1 / (500 * 40_000) + 1 / 2**26)
    flat, own = (wm.simulate(trending, 500, 40_000, seed=1, drift=drift).returns.mean() for drift in (0, "fitted"))
    assert abs(flat) < stats.norm.isf(ALPHA / 2) * error < own


def test_the_command_states_the_yearly_drift(trending, tmp_path):
    trending.save(tmp_path / "model.npz")
    command = ["simulate", tmp_path / "model.npz", "-o", tmp_path / "paths.parquet", "--paths", 2, "--seed", 1]
    stated = float(wismc(*command, "--steps", "2w").stdout.split("about ")[1].split("% a year")[0]) / 100
    assert pq.read_table(tmp_path / "paths.parquet").num_rows == 2 * 10
    assert stated == pytest.approx(math.expm1(252 * wm.simulate(trending, 4000, 4000, seed=2).returns.mean()), abs=0.01)
    assert "+21.00% a year, as given" in wismc(*command, "--steps", 126, "--drift", 0.1).stdout


def test_durations_are_those_of_a_forecast(on_calendar, model):
    for start in ("last", "stationary"):
        for duration in ("2h", "1d", "3w", "1500d"):
            expected = wm.forecast(on_calendar, duration, 2, levels=[], start=start).horizon
            assert wm.simulate(on_calendar, 1, duration, start=start).states.shape == (1, expected)
    times = wm.simulate(on_calendar, 1, "1500d").times
    assert times.normalize().nunique() == 1500 and times[-1].strftime("%H:%M") == "15:30"
    assert wm.ensemble(on_calendar, 2, pd.Timedelta(days=1), {"acf": wm.ACF(2)}).n_steps == 13
    with pytest.raises(wm.InputError, match="give n_steps as a number of steps"):
        wm.simulate(model, 1, "5d")


def test_a_frame_has_prices_by_time_or_by_step(on_calendar, model):
    prices = market(40, step=30)[0]
    paths = wm.simulate(on_calendar, 3, "2d", seed=1, start="last", first_path=5)
    frame = paths.to_frame()
    assert list(frame.columns) == [5, 6, 7] and list(frame.index) == [prices.index[-1], *paths.times]
    assert_array_equal(frame.T, paths.prices(prices.iloc[-1]))
    plain = wm.simulate(model, 2, 4, seed=1)
    assert list(plain.to_frame().index) == [0, 1, 2, 3, 4]
    assert plain.to_frame().iloc[0, 0] == 100 and plain.to_frame(7).iloc[0, 0] == 7


def test_a_users_statistic_has_times_and_labels(on_calendar, tmp_path):
    def by_part(paths):
        is_morning = paths.times.hour < 12
        return np.column_stack([paths.returns[:, part].sum(axis=1) for part in (is_morning, ~is_morning)])

    statistic = wm.Custom(by_part, x=["morning", "$after$noon_"])
    result = wm.ensemble(on_calendar, 40, "3d", {"parts": statistic}, seed=1)
    assert_allclose(result["parts"].curves, by_part(wm.simulate(on_calendar, 40, "3d", seed=1)))
    result.save(tmp_path / "result.npz")
    again = wm.load(tmp_path / "result.npz")["parts"]
    assert list(again.band().index) == ["morning", "$after$noon_"] and "<img" in again._repr_html_()
    returns = wm.to_returns(market(3, step=30)[0])
    assert statistic(returns)[0] == pytest.approx(returns.between_time("09:00", "11:59").sum())


def test_time_stamps_that_run_out_are_warned_of(on_calendar, trending, tmp_path):
    with pytest.warns(wm.EstimateWarning, match="XNYS covers only the first"):
        assert wm.simulate(on_calendar, 1, "1000d").times is not None
    with pytest.warns(wm.EstimateWarning, match="pandas can hold"):
        assert wm.simulate(trending, 1, 70_000, start="last").to_frame().index.name == "step"
    with pytest.warns(wm.EstimateWarning, match="pandas can hold"):
        wm.write_paths(trending, tmp_path / "paths.parquet", 1, 70_000, start="last")
    assert "time" not in pq.read_schema(tmp_path / "paths.parquet").names
