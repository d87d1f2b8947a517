"""Portfolios: their alignment, forecasts and backtests."""

import html
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.risk.backtest import ewma
from tests.markets import market
from tests.test_cli import MARKUP, wismc
from tests.test_events import changed
from tests.test_laws import ALPHA
from tests.test_timetable import SMALL

VALUES = {"A": 2e6, "B": -1e6, "C": 5e5}
QUICK = {"n_paths": 2000, "seed": 1, **SMALL}


def related(n_days=40, step=5, **keywords):
    """Three stocks that follow one market."""
    common, *own = (market(n_days, step=step, seed=seed, **keywords)[0] for seed in range(4))
    return {name: (common * each) ** 0.7 for name, each in zip(VALUES, own, strict=True)}


@pytest.fixture(scope="module")
def prices():
    return related()


def literal(prices, values=VALUES):
    table = pd.DataFrame(prices).ffill().dropna()
    return table.pct_change()[1:] @ pd.Series(values) / np.abs(list(values.values())).sum()


def assert_same(returns, expected):
    assert list(returns.index) == list(expected.index)
    assert_allclose(returns, expected, atol=1e-14)


@pytest.mark.filterwarnings("ignore:The prices of C begin")
def test_the_returns_are_of_aligned_prices_at_todays_weights(prices):
    thin = prices["B"][(np.random.default_rng(0).random(len(prices["B"])) < 0.9) | (prices["B"].index.hour == 9)]
    given = prices | {"B": thin, "C": prices["C"]["2024-01-10":]}
    with pytest.warns(wm.DataWarning, match="C begin only at 2024-01-10"):
        book = wm.portfolio(given, VALUES)
    assert_same(book.returns, literal(given))
    assert book.returns.attrs["grid"]["nights"] == 33 and "limited by C" in book.summary()
    filled = 1 - len(thin["2024-01-10":]) / len(given["C"])
    assert_allclose(book.holdings["filled_share"], [0, filled, 0])
    by_shares = wm.portfolio(given, {name: VALUES[name] / given[name].iloc[-1] for name in VALUES}, shares=True)
    assert_same(by_shares.returns, book.returns)


@pytest.mark.parametrize("shape", ["wide", "long", "two header rows", "files"])
@pytest.mark.parametrize("kind", ["pandas", "csv", "parquet"])
@pytest.mark.filterwarnings("ignore:The prices of C begin")
def test_every_shape_of_table_gives_the_same_book(prices, tmp_path, shape, kind):
    given = prices | {"C": prices["C"]["2024-01-16":], "UNUSED": prices["A"] * 2}
    wide = pd.DataFrame(given).rename(columns=str.lower)
    tables = {
        "wide": {"prices": wide},
        "long": {"prices": wide.stack().dropna().rename_axis(["time", "symbol"]).rename("close").reset_index()},
        "two header rows": {"prices": pd.concat({"Close": wide["2024-01-16":]}, axis=1, names=["Price", "Ticker"])},
        "files": {f"{name}_5min": given[name].to_frame("close") for name in VALUES},
    }[shape]
    source = {name[0]: table for name, table in tables.items()} if shape == "files" else tables.get("prices")
    if kind != "pandas":
        source = [tmp_path / f"{name}.{kind}" for name in tables]
        for path, table in zip(source, tables.values(), strict=True):
            getattr(table, f"to_{kind}")(path, index=shape != "long")
    assert_same(wm.portfolio(source, VALUES).returns, literal({name: given[name] for name in VALUES}))
    with pytest.raises(wm.InputError, match="no prices for 'D'"):
        wm.portfolio(source, VALUES | {"D": 1})


def test_a_split_is_adjusted_and_the_night_stays(prices):
    with pytest.warns(wm.DataWarning, match="A: .*likely split"):
        book = wm.portfolio(prices | {"A": changed(prices["A"], None, 4, "2024-01-31")}, VALUES)
    assert_same(book.returns, literal(prices))


def test_an_excluded_date_names_one_holdings_move(prices):
    bad = prices | {"B": changed(prices["B"], "2024-02-01 12:00", 0.7, "2024-02-01 12:00")}
    with pytest.warns(wm.DataWarning, match="B: A likely bad tick"):
        wm.portfolio(bad, VALUES)
    mended = prices | {"B": prices["B"].drop(pd.Timestamp("2024-02-01 12:00"))}
    assert_same(wm.portfolio(bad, VALUES, exclude="2024-02-01").returns, literal(mended))
    with pytest.warns(wm.DataWarning, match="last price"):
        cut = wm.portfolio(prices | {"C": changed(prices["C"], prices["C"].index[-1], 0.01)}, VALUES)
    with pytest.raises(wm.InputError, match=r"impossible.*in C"):
        wm.forecast(cut, 5, **QUICK)


def test_a_missing_day_is_never_filled_in_silence(prices):
    gappy = prices | {"C": prices["C"].drop(prices["C"]["2024-02-01":"2024-02-01"].index)}
    with pytest.warns(wm.DataWarning, match="C: It has no price on 2024-02-01.*leaves those days out"):
        book = wm.portfolio(gappy, VALUES)
    assert_same(book.returns, literal({name: each[gappy["C"].index] for name, each in prices.items()}))
    with pytest.warns(wm.DataWarning, match="C: It has no price on 2024-02-01.*carried across 1"):
        assert_same(wm.portfolio(gappy, VALUES | {"C": 1e4}).returns, literal(gappy, VALUES | {"C": 1e4}))
    with pytest.warns(wm.DataWarning, match="C: Its price stays at the last close all day on 2024-02-01,"):
        wm.portfolio(pd.DataFrame(gappy).ffill(), VALUES)
    with pytest.warns(wm.DataWarning, match="B: Its prices end at 2024-02-20"):
        assert wm.portfolio(prices | {"B": prices["B"][:"2024-02-20"]}, VALUES).returns.index[-1].day == 20


def test_a_hole_drops_the_books_move_and_the_backtest_says_so(prices):
    holed = changed(prices["A"], "2024-02-22", 0.8).drop(prices["A"]["2024-02-21":"2024-02-21"].index)
    with pytest.warns(wm.DataWarning):
        book = wm.portfolio(prices | {"A": holed}, VALUES, calendar="XNYS")
    assert book.returns.min() > -0.05 and any("--keep 2024-02-22" in text for text in book.warnings)
    assert "1 window was dropped" in str(wm.backtest(book, "1d", rivals=False, **QUICK).verdict)
    with pytest.warns(wm.DataWarning, match="no price on 2024-02-21"):
        assert wm.portfolio(prices | {"A": holed}, VALUES, calendar="XNYS", keep="2024-02-22").returns.min() < -0.1


def test_a_halt_in_one_holding_keeps_its_loss(prices):
    halted = changed(prices["A"], "2024-02-22 12:00", 0.85).drop(
        prices["A"]["2024-02-22 11:00":"2024-02-22 13:20"].index
    )
    book = wm.portfolio(prices | {"A": halted}, VALUES)
    assert book.returns["2024-02-22 13:25"] < -0.07 and book.returns.attrs["grid"]["nights"] == 39
    assert wm.backtest(book, "30min", rivals=False, **QUICK).windows["loss"].max() > 0.07


def test_other_zones_and_hours_share_what_they_can():
    """The clocks change in America three weeks before they do in Europe."""
    new_york = market(30, step=5, start="2024-03-01", zone="America/New_York")[0]
    london = market(30, [("08:00", "16:30")], step=5, start="2024-03-01", zone="Europe/London", seed=1)[0]
    pair, values = {"A": new_york, "B": london}, {"A": 1, "B": -1}
    with pytest.warns(wm.DataWarning, match="outside the hours"):
        returns = wm.portfolio(pair, values).returns
    both = new_york.index.intersection(london.index.tz_convert(new_york.index.tz))
    assert both[1:].isin(returns.index).all() and returns.index.isin(both).mean() > 0.9
    assert_same(
        returns, literal({name: each.asof(returns.index.insert(0, both[0])) for name, each in pair.items()}, values)
    )
    tokyo = market(30, [("09:00", "15:00")], step=5, start="2024-03-01", zone="Asia/Tokyo", seed=2)[0]
    with pytest.raises(wm.InputError, match="--freq 1d"):
        wm.portfolio(pair | {"B": tokyo}, values)
    with pytest.warns(wm.DataWarning, match="close at different times"):
        assert len(wm.portfolio(pair | {"B": tokyo}, values, freq="1d").returns) == 29
    naive = pair | {"B": new_york.tz_localize(None) ** 0.5}
    with pytest.raises(wm.InputError, match="--tz"):
        wm.portfolio(naive, values)
    assert len(wm.portfolio(naive, values, tz="America/New_York").returns) == len(new_york) - 1


@pytest.mark.parametrize("freq", ["15min", "1D"])
def test_other_bar_sizes_meet_on_the_coarser_grid(prices, freq):
    coarse = {name: each.resample(freq).last().dropna() for name, each in prices.items()}
    with pytest.warns(wm.DataWarning, match="in place of 5min, because of the bars of 'B'"):
        book = wm.portfolio(prices | {"B": coarse["B"]}, VALUES)
    assert_same(book.returns, literal(coarse))
    if freq == "15min":
        ended = wm.portfolio(prices | {"B": coarse["B"].shift(freq=freq)}, VALUES, freq, session="09:30-16:00")
        assert_same(ended.returns, book.returns)
        with pytest.raises(wm.InputError, match="starts of their bars"):
            wm.portfolio(coarse | {"B": coarse["B"].shift(freq="5min")}, VALUES)


@pytest.mark.parametrize("value", [1e6, -1e6])
def test_a_book_of_one_holding_is_that_holding(prices, value):
    book, own = wm.portfolio(prices, {"a": value}), wm.to_returns(prices["A"], overnight=True)
    assert_same(book.returns, np.sign(value) * own)
    found, expected = wm.forecast(book, "1d", **QUICK), wm.forecast(own, "1d", position=value, **QUICK)
    assert all(getattr(found, name).equals(getattr(expected, name)) for name in ("risk", "fan", "barriers", "drawdown"))
    assert found.contributions.at["a", "var_0.99"] == pytest.approx(found.risk.at[0.99, "value_at_risk_money"])
    options = QUICK | {"rivals": False}
    assert wm.backtest(book, **options).windows.equals(wm.backtest(own, position=value, **options).windows)


def test_contributions_add_up_and_follow_the_true_covariance():
    """Days and nights have other correlations, so the horizon matters."""
    rng, times = np.random.default_rng(0), market(120, step=5)[0].index
    by_day, by_night = (np.array([[1, rho, 0], [rho, 1, 0], [0, 0, 4]]) * 1e-6 for rho in (0.8, -0.5))
    moves = rng.multivariate_normal(np.zeros(3), by_day, times.size)
    moves[::78] = rng.multivariate_normal(np.zeros(3), 400 * by_night, 120)
    book = wm.portfolio(pd.DataFrame(100 * np.cumprod(1 + moves, axis=0), times, list(VALUES)), VALUES)
    weights = book.holdings["weight"].to_numpy()
    session = wm.portfolio(pd.DataFrame(100 * np.cumprod(1 + moves, axis=0), times, list(VALUES))[:-30], VALUES)
    found = {"day": wm.forecast(session, "30min", **QUICK), "night": wm.forecast(book, 1, **QUICK)}
    # The half-lives give about 180 and 58 effective observations of a correlation.
    for (name, forecast), rho, n_effective in zip(found.items(), (0.8, -0.5), (180, 58), strict=True):
        misses = np.abs(np.arctanh(forecast.correlations.at["A", "B"]) - np.arctanh([rho, 0.3 - rho]))
        assert misses[0] < stats.norm.isf(ALPHA / 2) / np.sqrt(n_effective) < misses[1], name
        totals = forecast.risk[["value_at_risk_money", "expected_shortfall_money"]].to_numpy().ravel()
        assert_allclose(forecast.contributions.sum(), totals)
    assert found["day"].contributions.at["B", "var_0.99"] < 0 < found["night"].contributions.at["B", "var_0.99"]

    nights = moves[78::78]
    matrix = np.einsum("t,ti,tj->ij", 0.5 ** (np.arange(119)[::-1] / 20), nights, nights)
    variance, night = weights @ matrix @ weights, found["night"]
    var = night.risk.at[0.99, "value_at_risk_money"]
    assert_allclose(night.contributions["var_0.99"], var * weights * (matrix @ weights) / variance)
    undiversified = var * np.abs(weights) @ np.sqrt(np.diag(matrix) / variance)
    assert_allclose(night.diversification.loc[0.99], [undiversified, undiversified - var, 1 - var / undiversified])


@pytest.mark.parametrize("horizon", ["30min", "1d"])
def test_a_backtests_losses_are_the_positions_profit_and_loss(prices, horizon):
    windows = wm.backtest(wm.portfolio(prices, VALUES), horizon, rivals=False, **QUICK).windows
    table = pd.DataFrame(prices)
    first = table.index.get_indexer(windows.index) - 1
    growth = table.to_numpy()[first + windows["steps"]] / table.to_numpy()[first]
    assert_allclose(windows["loss_money"], (1 - growth) @ list(VALUES.values()), atol=1e-6)
    assert_allclose(windows["loss"], windows["loss_money"] / 3.5e6)


def test_the_covariance_rival_equals_a_literal_version(monkeypatch):
    monkeypatch.setattr(ewma, "DAILY_HALF_LIVES", (11,))
    moves = np.random.default_rng(0).standard_t(5, (400, 3)) @ np.triu(np.full((3, 3), 0.005))
    table = pd.DataFrame(np.cumprod(1 + moves, axis=0), pd.bdate_range("2022-01-03", periods=400), list(VALUES))
    test = wm.backtest(wm.portfolio(table, VALUES), 1, train=300, **QUICK)
    weights, moves = np.array(list(VALUES.values())) / 3.5e6, moves[1:]
    usual = moves[:300].T @ moves[:300] / 300
    matrix, total, volatilities = usual, 1, []
    for move in moves:
        volatilities.append(np.sqrt(weights @ (matrix / total + 1e-3 * usual) @ weights))
        matrix, total = 0.5 ** (1 / 11) * matrix + np.outer(move, move), 0.5 ** (1 / 11) * total + 1
    expected = volatilities[-1] * np.quantile((-moves @ weights / volatilities)[:-1], 0.95)
    assert test.windows["ewma_covariance_var_0.95"].iloc[-1] == pytest.approx(expected)
    assert "EWMA covariance" in test.summary()


def test_the_commands_write_what_the_library_finds_and_names_stay_text(prices, tmp_path, blank_figures):
    names = {"A": "=cmd|' /C calc'!A0", "B": MARKUP, "C": "C"}
    pd.DataFrame(prices).rename(columns=names).to_csv(tmp_path / "prices.csv")
    pd.Series(VALUES, name="Value").rename(names).rename_axis("Name").to_csv(tmp_path / "book.csv")
    flags = [tmp_path / "prices.csv", "--positions", tmp_path / "book.csv", "--paths", 2000, "--seed", 1, "--strict"]
    printed = wismc("forecast", *flags, "--horizon", "1d", "-o", tmp_path / "forecast").stdout
    book = wm.portfolio(tmp_path / "prices.csv", tmp_path / "book.csv")
    forecast = pickle.loads(pickle.dumps(wm.forecast(book, "1d", 2000, seed=1)))
    assert forecast.summary() in printed and "one currency" in printed and "covariance" in printed
    assert_allclose(pd.read_csv(tmp_path / "forecast/contributions.csv", index_col=0), forecast.contributions)
    assert all(forecast.figures[name]._repr_png_() for name in ("contributions", "correlations"))
    assert "EWMA covariance" in wismc("backtest", *flags, "-o", tmp_path / "backtest").stdout
    for folder in (tmp_path / "forecast", tmp_path / "backtest"):
        page = (folder / "report.html").read_text()
        assert MARKUP not in page and MARKUP in html.unescape(page)
        assert not any(f"{start}=cmd" in "\n" + file.read_text() for file in folder.glob("*.csv") for start in "\n,")
        assert json.loads((folder / "summary.json").read_text())["holdings"][0]["holding"] == names["A"]
    assert "own positions" in wismc("forecast", *flags, "--position", 5, "-o", tmp_path / "other", status=1).stderr


@pytest.mark.parametrize(
    ("positions", "message"),
    [({"A": 1, "a": 2}, "twice"), ({"A": 0}, "is 0"), ({"A": np.nan}, "give a number"), (["A"], "an amount for each")],
    ids=str,
)
def test_bad_positions(prices, positions, message):
    with pytest.raises(wm.InputError, match=message):
        wm.portfolio(prices, positions)


def independent_days(n_days, volatilities, seed=0):
    """Two holdings with a correlation of 0.6, and no drift."""
    mixing = np.array([[1, 0.6], [0, 0.8]]) * volatilities
    moves = np.random.default_rng(seed).standard_normal((n_days, 2)) @ mixing
    moves -= moves.mean(axis=0)
    return moves[1:], pd.DataFrame(
        np.cumprod(1 + moves, axis=0), pd.bdate_range("2001-01-01", periods=n_days), ["A", "B"]
    )


@pytest.mark.parametrize("values", [(-1, 1e-6), (-1, 0.4), (-0.5, -0.5), (1, -0.4)], ids=str)
def test_a_forecast_is_of_holdings_that_are_bought_and_held(values):
    """The oracle draws days and compounds each holding. The control keeps the weights fixed."""
    moves, table = independent_days(5000, [0.04, 0.02])
    weights, n_paths = np.array(values) / np.abs(values).sum(), 40_000
    drawn = moves[np.random.default_rng(1).integers(len(moves), size=(n_paths, 20))]
    held, fixed = (1 - np.prod(1 + drawn, axis=1)) @ weights, 1 - np.prod(1 + drawn @ weights, axis=1)
    book = wm.portfolio(table, dict(zip("AB", values, strict=True)))
    risk = wm.forecast(book, 20, n_paths, seed=1, n_states=3, n_index_bins=1, long_memory=False).risk.loc[0.99]
    # Both have a Monte Carlo error, and the model's transitions that of 5,000 days: 1 / sqrt(5000) of the figure.
    error = np.hypot(np.sqrt(2) * risk["value_at_risk_error"], risk["value_at_risk"] / np.sqrt(len(moves)))
    misses = np.abs(np.quantile([held, fixed], 0.99, axis=1) - risk["value_at_risk"])
    assert misses[0] < stats.norm.isf(ALPHA / 2) * error
    assert misses[1] > stats.norm.isf(ALPHA / 2) * error or values[0] > 0


def test_a_trifle_beside_a_short_holding_changes_no_figure():
    table, options = independent_days(1500, [0.04, 0.02])[1], QUICK | {"n_paths": 20_000}
    alone, beside = (wm.portfolio(table, values) for values in ({"A": -1e6}, {"A": -1e6, "B": 1}))
    one, other = (wm.forecast(book, 10, **options).risk for book in (alone, beside))
    # The model of the negated returns draws other paths.
    assert (abs(one - other)["value_at_risk"] < stats.norm.isf(ALPHA / 2) * 2**0.5 * one["value_at_risk_error"]).all()
    one, other = (wm.backtest(book, 10, rivals=False, **QUICK).windows["var_0.99"] for book in (alone, beside))
    assert other.mean() == pytest.approx(one.mean(), rel=0.03)


def test_the_worst_days_and_the_marginal_value_at_risk(prices):
    forecast = wm.forecast(wm.portfolio(prices, VALUES), "30min", **QUICK)
    closes = pd.DataFrame(prices).groupby(prices["A"].index.normalize()).last()
    losses = (1 - closes / closes.shift().fillna(pd.DataFrame(prices).iloc[0])) * pd.Series(VALUES)
    worst = losses.loc[losses.sum(axis=1).nlargest(10).index].stack()
    assert list(forecast.worst_days.index) == list(worst.index)
    assert_allclose(forecast.worst_days["loss"], worst)

    var = forecast.risk.at[0.99, "value_at_risk_money"]
    assert forecast.marginal["var_0.99"] @ pd.Series(VALUES) == pytest.approx(var)
