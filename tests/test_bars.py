"""Bars against pandas' own, and in a real backtesting library."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from tests.markets import market
from tests.test_cli import wismc

FIELDS = ["open", "high", "low", "close"]


@pytest.fixture(scope="module")
def stock():
    return wm.fit(wm.to_returns(market(25, step=5, zone="America/New_York")[0], overnight=True), clock=True)


def literal_bars(prices, size):
    """A day's first price is its open. Any other bar opens at the price before it."""
    rows, steps = {}, prices.iloc[1:]
    for _, day in steps.groupby(steps.index.date):
        last = day.iloc[0]
        for start, own in day.groupby(
            day.index[0] + (day.index - day.index[0]) // pd.Timedelta(size) * pd.Timedelta(size)
        ):
            rows[start] = [last, max(last, *own), min(last, *own), own.iloc[-1]]
            last = own.iloc[-1]
    return pd.DataFrame.from_dict(rows, "index", columns=FIELDS)


@pytest.mark.parametrize("size", ["5min", "25min", "1h"])
def test_bars_are_those_of_the_prices(stock, size):
    paths = wm.simulate(stock, 3, "3d", seed=1, start="last")
    for number, prices in paths.to_frame().items():
        found, expected = paths.bars(size).loc[number], literal_bars(prices, size)
        assert_array_equal(found, expected)
        assert list(found.index) == list(expected.index)


def test_daily_bars_and_bars_of_so_many_steps(stock, model):
    paths = wm.simulate(stock, 2, "3d", seed=1, start="last")
    prices = paths.to_frame()[1].iloc[1:]
    assert_array_equal(paths.bars("1d").loc[1], prices.resample("D").ohlc().dropna())
    untimed = wm.simulate(model, 2, 25, seed=1)
    bars = untimed.bars(10).loc[0]
    assert list(bars.index) == [0, 10, 20]
    assert_array_equal(bars[["open", "close"]], untimed.prices(100)[0][[[0, 10], [10, 20], [20, 25]]])


def test_prices_lie_on_their_grid(stock):
    paths = wm.simulate(stock, 5, "1d", seed=1)
    exact, rounded = paths.bars("30min"), paths.bars("30min", price_step=0.05)
    assert (rounded - exact).abs().max().max() <= 0.025 + 1e-9
    assert all(price == float(f"{price:.2f}") and round(100 * price) % 5 == 0 for price in rounded.to_numpy().flat)


@pytest.mark.parametrize(
    ("size", "options"),
    [("7min", {}), ("1min", {}), (0, {}), ("soon", {}), (5, {"price_step": 0}), (5, {"price_step": 90})],
)
def test_bars_that_cannot_be_made_are_refused(stock, size, options):
    with pytest.raises(wm.InputError):
        wm.simulate(stock, 1, "1d", seed=1).bars(size, **options)


def test_the_file_of_a_joint_model_has_each_assets_bars(joint, tmp_path):
    wm.write_paths(joint, tmp_path / "bars.parquet", 4, "2d", seed=1, bars="1h", price_step=0.01)
    table = pd.read_parquet(tmp_path / "bars.parquet")
    paths = wm.simulate(joint, 4, "2d", seed=1)
    for name in joint.names:
        assert_array_equal(table.loc[table["asset"] == name, FIELDS], paths.bars("1h", 0.01)[name])
        assert_array_equal(paths[name].bars("1h", 0.01), paths.bars("1h", 0.01)[name])


@pytest.mark.parametrize("source", ["paths", "file"])
def test_backtrader_trades_on_them(stock, source, tmp_path):
    bt = pytest.importorskip("backtrader")
    expected = bars = wm.simulate(stock, 2, "2d", seed=1).bars("15min", price_step=0.01).loc[1]
    if source == "file":
        stock.save(tmp_path / "model.npz")
        flags = ["--paths", 2, "--steps", "2d", "--seed", 1, "--bars", "15min", "--price-step", 0.01]
        wismc("simulate", tmp_path / "model.npz", *flags, "-o", tmp_path / "bars.csv")
        bars = pd.read_csv(tmp_path / "bars.csv", parse_dates=["time"], index_col=["path", "time"]).loc[1]
    seen = []

    class BuyAndHold(bt.Strategy):
        def next(self):
            seen.append([getattr(self.data, name)[0] for name in FIELDS])
            if len(seen) == 1:
                self.buy(size=10)

    cerebro = bt.Cerebro(stdstats=False)
    cerebro.adddata(bt.feeds.PandasData(dataname=bars, timeframe=bt.TimeFrame.Minutes, compression=15))
    cerebro.addstrategy(BuyAndHold)
    cerebro.run()
    assert_allclose(seen, expected, rtol=1e-14)
    profit = 10 * (expected["close"].iloc[-1] - expected["open"].iloc[1])
    assert cerebro.broker.getvalue() - cerebro.broker.startingcash == pytest.approx(profit) != 0


def test_a_file_of_daily_bars_has_the_markets_own_dates(tmp_path):
    model = wm.fit(wm.to_returns(market(12, step=30, zone="Asia/Kolkata")[0]), 0.9)
    wm.write_paths(model, tmp_path / "bars.csv", 1, "2d", start="last", bars="1d")
    assert [time[:10] for time in pd.read_csv(tmp_path / "bars.csv")["time"]] == ["2024-01-18", "2024-01-19"]
