"""Nights, calendars, and the times of the steps to come."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from tests.markets import market

SMALL = {"lam": 0.95, "n_states": 5, "n_index_bins": 3}
MARKETS = {
    "New York": {},
    "lunch break": {"hours": [("09:00", "11:30"), ("12:30", "15:00")]},
    "futures, over midnight": {"hours": [("18:00", "41:00")], "step": 5, "start": "2024-01-07"},
    "round the clock": {"hours": [("00:00", "24:00")], "weekends": True, "step": 10},
    "with a zone, into summer time": {"zone": "America/New_York", "start": "2024-02-01", "step": 5},
    "hourly": {"hours": [("09:00", "17:00")], "step": 60},
}


def outlook(model, horizon, **keywords):
    return wm.forecast(model, horizon, 2000, seed=1, **keywords)


@pytest.mark.parametrize("overnight", [False, True])
@pytest.mark.parametrize("name", MARKETS)
def test_the_coming_steps_follow_the_datas_week(name, overnight):
    """The data start and end within a session, and what came next is the oracle."""
    returns = wm.to_returns(market(36, **MARKETS[name])[0].iloc[3:], overnight=overnight)
    cut = int(0.68 * len(returns))
    model = wm.fit(returns[:cut], clock=True, **SMALL)
    assert wm.simulate(model, 1, len(returns) - cut, start="last").times.equals(returns.index[cut:].as_unit("ns"))
    later = cut + len(returns) // 9
    for newer in (returns[:later], returns[cut:later].to_numpy()):
        assert wm.simulate(model.update(newer), 1, 50, start="last").times.equals(
            returns.index[later:][:50].as_unit("ns")
        )


@pytest.mark.parametrize("overnight", [False, True])
def test_daylight_saving_does_not_blur_a_clock_in_utc(overnight):
    local = market(40, zone="America/New_York", start="2024-02-12")[0]
    models = [
        wm.fit(wm.to_returns(p, overnight=overnight), clock=True, **SMALL) for p in (local, local.tz_convert("UTC"))
    ]
    assert_array_equal(*(model.clock for model in models))
    assert_array_equal(*(wm.simulate(model, 3, 500, seed=1, start="last").returns for model in models))
    assert (wm.simulate(models[0], 1, 500).times == wm.simulate(models[1], 1, 500).times).all()


@pytest.mark.parametrize("zone", ["America/New_York", "UTC"])
def test_an_update_may_end_at_any_time_of_day(zone):
    """An hour before the close is not a close in another season, and the clocks do change on this weekend."""
    prices = market(15, zone="America/New_York", start="2024-02-21", step=15)[0].tz_convert(zone)
    returns = wm.to_returns(prices, overnight=True)
    first = model = wm.fit(returns[: 12 * 26], clock=True, **SMALL)
    for stop in range(12 * 26 + 1, len(returns)):
        model = model.update(returns[stop - 1 : stop])
        if 3 < stop % 26 < 20:  # nothing happens in the middle of the day
            continue
        for updated in (model, first.update(returns[:stop])):
            assert outlook(updated, 1).duration.endswith("night") == (stop % 26 == 25), returns.index[stop]


@pytest.mark.filterwarnings("ignore:The data end at")
def test_horizons_in_time():
    prices = market(14, start="2024-01-02")[0]  # to a Friday
    returns = wm.to_returns(prices, overnight=True)
    at_close, at_noon = (wm.fit(part, clock=True, **SMALL) for part in (returns, returns[:"2024-01-19 11:59"]))
    expected = [
        (at_close, "30min", 30, "2024-01-22T09:59:00", "30min of trading and 1 night"),
        (at_close, "1d", 390, "2024-01-22T15:59:00", "6h 30min of trading and 1 night"),
        (at_close, "1w", 1950, "2024-01-26T15:59:00", "32h 30min of trading and 5 nights"),
        (at_noon, pd.Timedelta(hours=2), 120, "2024-01-19T13:59:00", "2h of trading"),
        (at_noon, "2d", 780, "2024-01-23T11:59:00", "13h of trading and 2 nights"),
    ]
    for model, horizon, *wanted in expected:
        found = outlook(model, horizon)
        assert [found.horizon, found.end_time, found.duration] == wanted
        assert found.fan["time"].iloc[0].isoformat() == found.last_time and found.duration in found.summary()
    daily = wm.fit(wm.to_returns(market(300, hours=[("00:00", "24:00")], step=1440)[0]), **SMALL)
    assert outlook(daily, "2w").horizon == 10
    for model, horizon, message in [
        (at_close, "90s", "whole number of steps of 1min"),
        (at_close, "soon", "such as '30min'"),
        (wm.fit(returns.to_numpy(), **SMALL), "1d", "number of steps"),
    ]:
        with pytest.raises(wm.InputError, match=message):
            outlook(model, horizon)


def test_a_calendar_gives_holidays_and_half_days(tmp_path):
    prices = market(25, hours=[("08:00", "17:00")], start="2024-11-01")[0]
    returns = wm.to_returns(prices, calendar="XNYS", overnight=True)
    per_day = returns.groupby(returns.index.date).size()
    assert pd.Timestamp("2024-11-28").date() not in per_day and sorted(per_day)[:3] == [210, 389, 390]
    assert returns.attrs["grid"]["nights_left_out"] == {}

    wm.fit(returns[:"2024-11-27"], clock=True, **SMALL).save(tmp_path / "model.npz")
    model, after = wm.load(tmp_path / "model.npz"), returns["2024-11-28":]
    assert wm.simulate(model, 1, len(after), start="last").times.equals(after.index.as_unit("ns"))
    assert outlook(model, "1d").end_time == "2024-11-29T12:59:00"
    assert outlook(model.update(returns[:"2024-11-29"]), "1d").end_time == "2024-12-02T15:59:00"
    plain = wm.fit(wm.to_returns(prices[:"2024-11-27"], session="09:30-16:00"), **SMALL)
    assert [outlook(plain, "1d", calendar=name).end_time[:13] for name in (None, "XNYS")] == [
        "2024-11-28T15",
        "2024-11-29T12",
    ]
    far = wm.simulate(model, 1, 400_000, start="last").times  # beyond the listed sessions
    assert far.is_monotonic_increasing and far.is_unique and far.day_of_week.max() == 4

    in_utc = returns.index.tz_localize("America/New_York").tz_convert("UTC")
    with pytest.raises(wm.InputError, match="--file-tz"):
        wm.to_returns(pd.Series(np.cumprod(1 + returns.to_numpy()), in_utc.tz_localize(None)), calendar="XNYS")
    with pytest.raises(wm.InputError, match="such as XNYS"):
        wm.to_returns(prices, calendar="Wall Street")


def test_nights_complete_the_price_and_are_stamped_at_the_open():
    prices = market(12)[0]
    returns = wm.to_returns(prices, overnight=True)
    assert_allclose(returns, prices.pct_change().iloc[1:], atol=1e-15)
    assert returns.index.equals(prices.index[1:].as_unit("ns")) and returns.attrs["grid"]["nights"] == 11


def test_splits_and_holes_are_no_nights_but_crashes_are():
    prices = market(40)[0]
    moves = prices.pct_change().fillna(0)
    moves["2024-01-10 09:30"] = -0.75  # a split
    moves["2024-01-17 09:30"] = 9.0  # a reverse split
    moves["2024-01-24 09:30"] = -0.41  # a crash
    moves["2024-02-21"] *= 8
    moves["2024-02-21 09:30"] = -0.5  # a crash by half, with its panic
    prices = (1 + moves).cumprod().drop(prices["2024-01-26":"2024-02-09"].index)
    prices = prices.drop(prices["2024-02-14 11:00":"2024-02-14 13:00"].index)
    with pytest.warns(wm.DataWarning) as caught:
        returns = wm.to_returns(prices, overnight=True)
    assert returns.attrs["grid"]["nights_left_out"] == {
        "2024-01-10T09:30:00": "a likely split",
        "2024-01-17T09:30:00": "a likely split",
        "2024-02-12T09:30:00": "a hole in the data",
    }
    assert returns.attrs["grid"]["halts"] == ["2024-02-14T13:01:00"]
    assert_allclose(returns.nsmallest(2), [-0.5, -0.41])
    assert all(day in str(caught[0].message) for day in ("01-10", "01-17", "02-12"))
    assert "from the 25 observed" in wm.fit(returns, clock=True, **SMALL).summary()


@pytest.mark.parametrize("values", ["returns", "prices"])
def test_written_paths_start_from_the_last_price_and_carry_times(tmp_path, values):
    prices = market(12, zone="Europe/Rome")[0]
    model = wm.fit(wm.to_returns(prices), **SMALL)
    wm.write_paths(model, tmp_path / "paths.parquet", 2, 5, values=values, start="last", seed=1)
    table, paths = pd.read_parquet(tmp_path / "paths.parquet"), wm.simulate(model, 2, 5, start="last", seed=1)
    assert list(table["time"][-5:]) == list(paths.times)
    if values == "prices":
        assert_array_equal(table["price"], paths.prices(prices.iloc[-1]).ravel())
        assert table["time"][0] == prices.index[-1]
