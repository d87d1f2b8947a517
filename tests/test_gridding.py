import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm

DAYS = pd.bdate_range("2024-03-04", periods=10)


def sessions(windows, days=DAYS, freq="1min", tz=None):
    """The times of each session. A window is an opening time and a length."""
    return [
        pd.date_range(
            day + pd.Timedelta(opens),
            day + pd.Timedelta(opens) + pd.Timedelta(length),
            freq=freq,
            inclusive="left",
            tz=tz,
        )
        for day in days
        for opens, length in windows
    ]


def walk(times, keep=1.0, seed=0):
    rng = np.random.default_rng(seed)
    index = times[0].append(times[1:])
    prices = pd.Series(100 * np.cumprod(1 + rng.normal(0, 1e-3, len(index))), index)
    return prices[rng.random(len(index)) < keep]


def literal_returns(prices, times, freq="1min"):
    pieces = [
        prices[session[0] : session[-1]].resample(freq, origin=session[0]).last().ffill().pct_change()[1:]
        for session in times
    ]
    return pd.concat(pieces)


def assert_literal(returns, prices, times, freq="1min"):
    expected = literal_returns(prices, times, freq)
    assert list(returns.index) == list(expected.index)
    assert_allclose(returns, expected, atol=1e-15)


REGULAR = [("9h30min", "390min")]
MARKETS = {
    "regular hours": sessions(REGULAR),
    "a half day": sessions(REGULAR, DAYS[:5])
    + sessions([("9h30min", "210min")], DAYS[5:6])
    + sessions(REGULAR, DAYS[6:]),
    "lunch": sessions([("9h", "150min"), ("12h30min", "150min")]),
    "lunch on a lone day": sessions([("9h", "150min"), ("12h30min", "150min")], DAYS[:1]),
    "a short daily halt": sessions([("8h30min", "405min"), ("15h30min", "30min")]),
    "over midnight": sessions([("18h", "23h")]),
    "over midnight, in UTC across daylight saving": [
        t.tz_convert("UTC") for t in sessions([("17h", "1425min")], tz="America/Chicago")
    ],
    "24x5": sessions([("0h", "120h")], DAYS[::5]),
    "24x7 across daylight saving": sessions([("0h", "240h")], DAYS[:1], tz="America/New_York"),
}


@pytest.mark.parametrize("name", MARKETS)
@pytest.mark.parametrize("keep", [1, 0.9])
def test_sessions_are_found_and_nothing_spans_or_fills_a_closure(name, keep):
    prices = walk(MARKETS[name], keep)
    assert_literal(wm.to_returns(prices), prices, MARKETS[name])


@pytest.mark.parametrize("name", ["regular hours", "lunch"])
def test_thin_trading_is_filled_and_not_taken_for_closures(name):
    prices = walk(MARKETS[name], keep=0.15)
    with pytest.warns(wm.DataWarning, match="thin"):
        returns = wm.to_returns(prices)
    assert_literal(returns, prices, MARKETS[name])


@pytest.mark.parametrize("freq", ["5min", "15min", "1h"])
def test_bars_keep_their_size_and_minutes_coarsen_from_the_open(freq):
    times = sessions(REGULAR, freq=freq)
    bars = walk(times)
    assert_literal(wm.to_returns(bars), bars, times, freq)
    with pytest.raises(wm.InputError, match=f"are {freq} bars"):
        wm.to_returns(bars, freq="1min")
    minutes = walk(MARKETS["regular hours"])
    assert_literal(wm.to_returns(minutes, freq, "09:30-16:00"), minutes, MARKETS["regular hours"], freq)


def test_ticks_take_the_last_price_of_each_minute():
    times = sessions(REGULAR, DAYS[:2], "250ms")
    ticks = walk(times, keep=0.05)
    ticks = pd.concat([ticks, ticks[::3] * 1.0001]).sort_index(kind="stable")
    returns = wm.to_returns(ticks)
    assert_literal(returns, ticks, times)
    assert (returns.attrs["grid"]["bar"], returns.attrs["grid"]["freq"]) == ("ticks", "1min")


def test_daily_bars_are_one_unbroken_series():
    days = pd.bdate_range("2024-01-01", periods=90, tz="America/New_York").delete([5, 6, 40])
    prices = walk([days.tz_convert("UTC")])
    for options in ({}, {"session": "09:30-16:00"}, {"freq": "1d"}):
        assert_allclose(wm.to_returns(prices, **options), prices.pct_change()[1:], atol=1e-15)
    with pytest.raises(wm.InputError, match="are 1d bars"):
        wm.to_returns(prices, freq="1min")
    minutes = walk(MARKETS["over midnight"])
    closes = pd.Series([minutes[session[-1]] for session in MARKETS["over midnight"]])
    assert_allclose(wm.to_returns(minutes, "1d", "18:00-17:00"), closes.pct_change()[1:], atol=1e-15)


def test_session_hours_are_in_the_exchanges_zone():
    regular, extended = (sessions(hours, tz="America/New_York") for hours in (REGULAR, [("4h", "16h")]))
    prices = walk(extended)
    for series, tz in (
        (prices, None),
        (prices.tz_convert("UTC"), "America/New_York"),
        (wm.read_prices(io.StringIO(prices.to_csv())), None),
    ):
        returns = wm.to_returns(series, session="09:30-16:00", tz=tz)
        assert_literal(returns, prices, regular)
        assert returns.attrs["grid"]["dropped"] == {"outside the session": 10 * (960 - 390)}
    with pytest.raises(wm.InputError, match="--tz"):
        wm.to_returns(prices.tz_convert("UTC"), session="09:30-16:00")


@pytest.mark.parametrize(
    ("session", "windows"),
    [("09:00-11:30, 11:35-15:00", [("9h", "150min"), ("11h35min", "205min")]), ("00:00-24:00", [("0h", "24h")])],
)
def test_given_windows_cut_continuous_trading(session, windows):
    days = pd.date_range("2024-03-04", periods=3)
    prices = walk(sessions([("0h", "24h")], days))
    assert_literal(wm.to_returns(prices, session=session), prices, sessions(windows, days))


def test_warnings_name_their_remedy():
    prices = walk(MARKETS["regular hours"])
    extended = pd.concat([prices, walk(sessions([("4h", "330min"), ("16h", "4h")]), keep=0.3)]).sort_index()
    halved = np.where(np.arange(prices.size) >= np.c_[[1000, 780]], 0.5, 1)
    cases = {
        "--session.*09:30-16:00": extended,
        "thin.*--freq 5min": prices.sample(frac=0.5, random_state=0),
        "very large move.*a split.*--exclude 2024-03-06T13:10": prices * halved[0],
        "split.*between sessions": prices * halved[1],
        "bad tick.*2024-03-04 11:10": prices.where(np.arange(prices.size) != 100, prices * 10),
    }
    for message, series in cases.items():
        with pytest.warns(wm.DataWarning) as caught:
            wm.to_returns(series)
        assert any(pd.Series(str(warning.message)).str.contains(message).item() for warning in caught), message


def test_a_stray_1970_stamp_allocates_nothing():
    prices = walk(MARKETS["regular hours"])
    with pytest.warns(wm.DataWarning, match="1970.*54 years"):
        returns = wm.to_returns(pd.concat([pd.Series([100.0], pd.to_datetime([0])), prices]))
    assert_array_equal(returns, wm.to_returns(prices))


def test_a_grid_past_the_limit_is_refused():
    ticks = walk(sessions([("0h", "48h")], DAYS[:1], "1300ms"))
    with pytest.raises(wm.InputError, match="over the limit"):
        wm.to_returns(ticks, freq="1ms")
