"""Market events: real moves stay in the figures, and false ones stay out."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpu_wismc as wm
from tests.conftest import ROOT
from tests.markets import market
from tests.test_backtest import QUICK
from tests.test_cli import wismc
from tests.test_timetable import MARKETS

EVENTS = ROOT / "tests" / "data" / "events"
CLEAN_VAR = pytest.approx(0.033, rel=0.1)
"""The 99% value at risk over a day of the series from which most of these files were made."""
pytestmark = pytest.mark.filterwarnings("ignore::gpu_wismc.EstimateWarning")


def read(name, chain=False, **grid):
    return wm.to_returns(wm.read_prices(EVENTS / f"{name}.csv.gz", chain=chain), overnight=True, **grid)


def value_at_risk(returns, horizon="1d"):
    return wm.forecast(returns, horizon, 10_000, seed=1).risk.at[0.99, "value_at_risk"]


def as_file(table):
    return io.StringIO(table.to_csv())


@pytest.fixture(scope="module")
def prices():
    return market(40, step=10)[0]


def changed(prices, since, ratio, until=None):
    prices = prices.copy()
    prices[since:until] *= ratio
    return prices


@pytest.mark.parametrize(("name", "least"), [("halt_in_backtest", 0.1806), ("late_open_after_news", 0.199)])
def test_a_fall_across_a_halt_or_a_late_open_is_a_breach(name, least):
    closes = wm.read_prices(EVENTS / f"{name}.csv.gz").resample("1D").last().dropna()
    with warnings.catch_warnings(action="ignore", category=wm.DataWarning):
        windows = wm.backtest(read(name), "1d", n_paths=2000, seed=1, rivals=False).windows
    assert_allclose(windows["loss"], -closes.pct_change()[windows.index[0].normalize() :])
    worst = windows.loc[windows["loss"].idxmax()]
    assert worst["loss"] > least > worst["var_0.99"]


@pytest.mark.parametrize("overnight", [False, True])
def test_a_window_within_the_day_holds_the_move_across_a_halt(prices, overnight):
    halted = changed(prices, "2024-02-22 12:00", 0.85).drop(prices["2024-02-22 11:20":"2024-02-22 13:20"].index)
    windows = wm.backtest(wm.to_returns(halted, overnight=overnight), "1h", **QUICK).windows["2024-02-22":"2024-02-22"]
    assert np.prod(1 - windows["loss"]) == pytest.approx(halted["2024-02-22 15:50"] / halted["2024-02-22 09:30"])


def test_days_locked_at_the_limit_stay_with_a_calendar():
    with warnings.catch_warnings(action="ignore", category=wm.DataWarning):
        given, found = read("locked_at_limit", calendar="XSHG"), read("locked_at_limit")
        assert given.attrs["grid"]["last_price"] == 23.53 and str(given.index[-1].date()) == "2024-08-12"
        assert_allclose(given.nsmallest(2), -0.1, atol=1e-3)
        assert value_at_risk(given) == pytest.approx(value_at_risk(found), rel=0.05)
        assert value_at_risk(given) > 1.3 * value_at_risk(given[:"2024-08-08"])


@pytest.mark.parametrize("calendar", [None, "XSHG"])
def test_the_chinese_new_year_is_a_holiday(calendar):
    prices = market(40, hours=[("09:30", "11:30"), ("13:00", "15:00")], step=10)[0]
    prices = changed(prices, "2024-02-19", 0.93).drop(prices["2024-02-09":"2024-02-18"].index)
    assert wm.to_returns(prices, overnight=True, calendar=calendar)["2024-02-19 09:30"] < -0.05


def test_a_hole_is_dropped_reported_in_the_verdict_and_can_be_kept(prices):
    holed = changed(prices, "2024-02-22", 0.8).drop(prices["2024-02-21":"2024-02-21"].index)
    with pytest.warns(wm.DataWarning, match="--keep 2024-02-22"):
        returns = wm.to_returns(holed, overnight=True, calendar="XNYS")
    loss = 1 - holed["2024-02-22 15:50"] / holed["2024-02-20 15:50"]
    verdict = str(wm.backtest(returns, "1d", **QUICK).verdict)
    assert "1 window was dropped" in verdict and "a hole in the data" in verdict and f"{loss:.2%}" in verdict
    kept = wm.to_returns(holed, overnight=True, calendar="XNYS", keep="2024-02-22")
    assert wm.backtest(kept, "1d", **QUICK).windows["loss"].max() == pytest.approx(loss)


def test_a_ratio_alone_makes_no_split(prices):
    with pytest.warns(wm.DataWarning, match="kept as a real move"):
        assert wm.to_returns(changed(prices, "2024-02-01", 2 / 3), overnight=True).min() < -0.3
    coin = market(30, **MARKETS["round the clock"])[0]
    coin = changed(coin, "2024-01-20", 0.5).drop(coin["2024-01-19 18:00":"2024-01-19 23:59"].index)
    with pytest.warns(wm.DataWarning, match="kept as a real move"):
        assert wm.to_returns(coin, overnight=True).min() < -0.45
    assert wm.to_returns(changed(prices, "2024-02-01", 0.5), overnight=True, keep="2024-02-01").min() < -0.45


def test_a_figure_that_rests_on_a_split_says_so(tmp_path):
    with pytest.warns(wm.DataWarning, match=r"rests on 1 move .* 2024-04-12.* 3\.\d\d% without.*--exclude 2024-04-12"):
        assert value_at_risk(read("split_five_for_four")) > 0.1
    (tmp_path / "dates.csv").write_text("date,why\n2024-04-12,a split\n2019-01-01,before the data\n")
    assert value_at_risk(read("split_five_for_four", exclude=tmp_path / "dates.csv")) == CLEAN_VAR


def test_contracts_are_joined_without_their_gaps():
    with pytest.raises(wm.InputError, match="--chain"):
        read("rolled_future_named")
    by_id, chained = read("rolled_future"), read("rolled_future_named", chain=True)
    assert_allclose(by_id, chained)
    assert list(by_id.attrs["grid"]["nights_left_out"].values()) == ["a contract roll"] * 5
    assert value_at_risk(by_id) == CLEAN_VAR


@pytest.mark.parametrize("is_adjusted", [False, True])
@pytest.mark.parametrize("split", [{"Stock Splits": (0, 1.25)}, {"splitFactor": (1, 0.8)}, {"split": ("", "5:4")}])
def test_stated_splits_and_dividends_are_taken_out_once(prices, split, is_adjusted):
    true = prices.resample("1D").last().dropna()
    paid = 0.08 * true["2024-02-08"]
    raw = changed(changed(true, None, 1.08, "2024-02-07"), None, 1.25, "2024-01-17")
    ((name, (usual, stated)),) = split.items()
    table = (true if is_adjusted else raw).to_frame().assign(Dividends=(true.index == "2024-02-08") * paid)
    table[name] = [stated if day == pd.Timestamp("2024-01-18") else usual for day in true.index]
    assert_allclose(wm.to_returns(wm.read_prices(as_file(table))), true.pct_change()[1:], atol=1e-12)


def test_a_bad_price_of_two_bars_is_named_and_can_be_removed():
    with pytest.warns(wm.DataWarning, match="bad tick.*2024-03-15 13:00"):
        read("bad_price_two_bars")
    assert value_at_risk(read("bad_price_two_bars", exclude="2024-03-15")) == CLEAN_VAR


def test_the_swings_of_a_panic_are_no_bad_prices(prices):
    moves = prices.pct_change().fillna(0)
    moves["2024-02-01 10:00":"2024-02-01 15:50"] = np.tile([0.05, 0.01, -0.01, -0.048], 9)
    assert wm.to_returns((1 + moves).cumprod()).attrs["grid"]["warnings"] == []


def test_a_fit_that_fails_on_a_bad_price_blames_it(tmp_path):
    file = EVENTS / "one_price_times_100.csv.gz"
    error = wismc("forecast", file, "-o", tmp_path, status=1).stderr.splitlines()[-1]
    assert "2024-03-15" in error and "--exclude" in error
    assert value_at_risk(read("one_price_times_100", exclude="2024-03-15 13:00")) == CLEAN_VAR


@pytest.mark.parametrize(("is_daily", "ratio"), [(False, 0.85), (False, 0.55), (True, 0.55), (True, 0.1), (True, 3)])
def test_a_last_price_that_can_be_real_is_forecast_from_with_a_warning(prices, is_daily, ratio, tmp_path):
    if is_daily:
        prices = prices.set_axis(pd.bdate_range("2010-01-04", periods=len(prices)))
    with pytest.warns(wm.DataWarning, match="last price may be wrong"):
        wm.fit(wm.to_returns(changed(prices, prices.index[-1], ratio)), 0.9).save(tmp_path / "model.npz")
    with pytest.warns(wm.DataWarning, match="last price may be wrong.*--keep"):
        forecast = wm.forecast(wm.load(tmp_path / "model.npz"), 1, 100)
    assert forecast.last_price == pytest.approx(ratio * prices.iloc[-1])


@pytest.mark.parametrize("ratio", [0.01, 0.1, 10])
def test_no_forecast_starts_from_an_impossible_last_price(prices, ratio):
    wrong, end = changed(prices, prices.index[-1], ratio), prices.index[-1]
    with pytest.warns(wm.DataWarning, match="last price may be wrong"):
        returns = wm.to_returns(wrong, overnight=True)
    with pytest.raises(wm.InputError, match="--exclude"):
        wm.forecast(returns, 5, 100)
    assert wm.to_returns(wrong, exclude=end).attrs["grid"]["last_price"] == prices.iloc[-2]
    assert wm.to_returns(wrong, keep=end).attrs["grid"]["doubtful_last"] is None


@pytest.mark.parametrize(
    "grid", [{"calendar": "XNYS"}, {"session": "09:30-16:00"}, {"calendar": "xnys", "stamped_at": "end"}]
)
def test_bars_stamped_at_their_end_keep_the_close(grid):
    returns = read("stamped_at_end", **grid)
    assert (len(returns), returns.attrs["grid"]["last_price"]) == (4679, 37.47)
    assert wm.forecast(wm.fit(returns, clock=True), "1d", 2000, seed=1).horizon == 39


def test_the_closing_auction_is_the_last_price(prices):
    closes = prices.at_time("15:50") * 1.002
    closes.index += pd.Timedelta("10min")
    returns = wm.to_returns(pd.concat([prices, closes]), session="09:30-16:00", overnight=True)
    assert len(returns) == len(prices) - 1 and returns.attrs["grid"]["last_price"] == closes.iloc[-1]


def test_an_hourly_bar_that_straddles_the_open_stays():
    hourly = market(8, hours=[("09:00", "16:00")], step=60)[0]
    assert len(wm.to_returns(hourly, calendar="XNYS", overnight=True)) == len(hourly) - 1


@pytest.mark.parametrize("grid", [{"session": "09:30-16:00"}, {"calendar": "XNYS"}])
def test_naive_utc_times_get_a_question(grid):
    with pytest.raises(wm.InputError, match="--file-tz"):
        read("utc_without_offset", **grid)
    prices = wm.read_prices(EVENTS / "utc_without_offset.csv.gz", file_tz="UTC")
    assert wm.to_returns(prices, tz="America/New_York", **grid).attrs["grid"]["last_price"] == 38.63


def test_a_forecast_says_when_it_does_not_start_from_the_last_price(prices):
    returns = wm.to_returns(prices, session="09:30-15:00", overnight=True)
    with warnings.catch_warnings(action="ignore"):
        assert any(f"{prices.iloc[-1]:g}" in text for text in wm.forecast(returns, 5, 2000).warnings)


@pytest.mark.parametrize("calendar", [None, "XTKS"])
def test_a_forecast_follows_a_change_of_hours(calendar):
    forecast = wm.forecast(read("close_moved_later", calendar=calendar), "1d", 2000, seed=1)
    assert (forecast.horizon, forecast.end_time[11:16]) == (33, "15:20")


def test_rows_after_the_end_of_a_calendar_are_kept():
    import exchange_calendars

    end = exchange_calendars.get_calendar("XSES").bound_max()
    prices = market(12, hours=[("09:00", "17:00")], step=30, start=end - pd.Timedelta(days=3))[0]
    with pytest.warns(wm.DataWarning, match="calendar XSES ends"):
        assert wm.to_returns(prices, calendar="XSES").index[-1].tz_localize(None) == prices.index[-1]
    assert len(wm.to_returns(market(5, step=30)[0], calendar="us_futures")) == 5 * 12


def test_values_that_are_not_what_they_seem():
    with pytest.raises(wm.InputError, match=r"different series.*--price-column"):
        read("chart_with_second_series")
    with pytest.warns(wm.DataWarning, match="log"):
        read("log_prices")
    with pytest.warns(wm.DataWarning, match=r"correlation of 0\.[78].*overlap"):
        wm.fit(wm.read_returns(EVENTS / "overlapping_returns.csv.gz"), 0.9)
    found = json.loads(wismc("inspect", EVENTS / "quotes_under_type.csv.gz", "--json").stdout)
    assert any("bid" in text.lower() for text in found["warnings"])


@pytest.mark.parametrize(
    "index", [lambda days: days.to_period("D"), lambda days: days.date, lambda days: days.strftime("%Y-%m-%d")]
)
def test_update_skips_what_it_has_seen_whatever_the_index(index):
    returns = pd.Series(
        np.random.default_rng(2).standard_t(4, 600) / 100, index(pd.bdate_range("2021-01-04", periods=600))
    )
    model = wm.fit(returns[:500], 0.9, emission="empirical")
    with pytest.warns(wm.DataWarning):
        assert value_at_risk(model.update(returns[100:200]), 5) == value_at_risk(model, 5)
    assert value_at_risk(model.update(returns[450:]), 5) == value_at_risk(model.update(returns[500:]), 5)


def test_symbols_that_differ_by_case_or_spaces_are_one(prices):
    table = prices.to_frame().assign(symbol=np.resize(["BRK B", "brk b", "BRK\xa0B\xa0"], len(prices)))
    assert_allclose(wm.read_prices(as_file(table)), prices)
