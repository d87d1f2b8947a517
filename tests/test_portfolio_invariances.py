"""What should not change a book's risk does not, or a warning names the holding."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpu_wismc as wm
from tests.markets import market
from tests.test_portfolio import QUICK, VALUES, assert_same, independent_days, literal, related

ZONE = "America/New_York"
PRICES = related(25, step=15, zone=ZONE)
TRIFLE = market(25, step=15, zone=ZONE, seed=9)[0]
BOOK = wm.portfolio(PRICES, VALUES)


def daily(prices):
    return prices.resample("1D").last().dropna()


DEFECTS = {
    "stops early": lambda prices, at: prices[:at],
    "starts late": lambda prices, at: prices[at:],
    "has a hole": lambda prices, at: prices.drop(prices.index[at : at + 60]),
    "daily": lambda prices, at: daily(prices),
    "daily, without a zone": lambda prices, at: daily(prices).tz_localize(None),
    "hourly": lambda prices, at: prices.resample("1h").last().dropna(),
    "other minutes": lambda prices, at: prices.shift(freq="7min"),
    "mornings only": lambda prices, at: prices.between_time("09:30", "12:00"),
    "never closes": lambda prices, at: market(40, [("00:00", "24:00")], 15, weekends=True, zone="UTC")[0],
    "goes on longer": lambda prices, at: market(30, step=15, zone=ZONE)[0],
    "a bad tick": lambda prices, at: prices.where(prices.index != prices.index[at], prices.iloc[at] * 0.7),
    "frozen": lambda prices, at: prices.where(prices.index < prices.index[at], prices.iloc[at]),
}


@pytest.mark.parametrize("defect", DEFECTS)
@settings(max_examples=4)
@given(at=st.integers(60, len(TRIFLE) - 61), is_first=st.booleans())
def test_a_trifle_with_any_defect_leaves_the_books_returns_alone(defect, at, is_first):
    values = {"Z": 1.0} | VALUES if is_first else VALUES | {"Z": 1.0}
    with warnings.catch_warnings(action="ignore"):
        book = wm.portfolio(PRICES | {"Z": DEFECTS[defect](TRIFLE, at)}, values)
    assert list(book.returns.index) == list(BOOK.returns.index)
    assert_allclose(book.returns, BOOK.returns, atol=1e-6)
    assert all(text.startswith("Z: ") or "another holding's go on" in text for text in book.warnings)


@pytest.mark.parametrize("defect", ["stops early", "starts late", "has a hole", "daily", "hourly", "mornings only"])
def test_a_large_holding_that_changes_the_book_is_named(defect):
    with warnings.catch_warnings(action="ignore"):
        book = wm.portfolio(PRICES | {"ZED": DEFECTS[defect](TRIFLE, 300)}, VALUES | {"ZED": 1e6})
    assert len(book.returns) < len(BOOK.returns) and any("ZED" in text for text in book.warnings)


@settings(max_examples=12)
@given(
    order=st.permutations(list(VALUES)),
    names=st.permutations(["NA", "SUM", "7203", "BRK.B", "Net", "TRUE", "Société Générale"]),
    scale=st.sampled_from([1e-3, 1, 7, 1e4]),
    zones=st.permutations(["UTC", "Asia/Tokyo", ZONE]),
    first_lot=st.sampled_from([0.25, 0.6, 1.3]),
    separator=st.sampled_from(",;\t"),
)
def test_order_names_scale_zones_lots_and_layout_do_not_matter(
    tmp_path_factory, order, names, scale, zones, first_lot, separator
):
    named = dict(zip(order, names, strict=False))
    lots = [(named[key], share * scale * VALUES[key]) for share in (first_lot, 1 - first_lot) for key in order]
    file = tmp_path_factory.mktemp("book") / "book.csv"
    pd.DataFrame(lots, columns=["symbol", "value"]).to_csv(file, sep=separator, index=False, float_format="%.2f")
    prices = {named[key]: PRICES[key].tz_convert(zone) for key, zone in zip(order, zones, strict=True)}
    assert_same(wm.portfolio(prices, file, tz=ZONE).returns, BOOK.returns)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/Berlin", ZONE])
@pytest.mark.filterwarnings("ignore:.*close at different times")
def test_daily_bars_at_local_midnight_keep_their_dates(tmp_path, zone):
    closes = {name: daily(each).tz_localize(None) for name, each in related(80, step=30).items()}
    for name, each in closes.items():
        (each.tz_localize(zone) if name == "B" else each).to_csv(tmp_path / f"{name}.csv")
    assert_same(wm.portfolio(sorted(tmp_path.iterdir()), VALUES).returns, literal(closes))


@pytest.mark.filterwarnings("ignore:.*move exactly as")
def test_a_calendar_aligns_naive_times_with_utc():
    prices = {"A": PRICES["A"].tz_localize(None), "B": PRICES["A"].tz_convert("UTC")}
    hedged = wm.portfolio(prices, {"A": 1e6, "B": -0.99e6}, calendar="XNYS").returns
    assert_allclose(
        hedged, PRICES["A"][hedged.index.insert(0, PRICES["A"].index[0])].pct_change()[1:] / 199, atol=1e-14
    )


def test_a_stock_beside_a_coin_misses_no_saturdays_and_the_weekend_is_named():
    days, moves = pd.date_range("2021-01-01", "2024-03-01"), np.random.default_rng(0).normal(0, 0.02, (2, 1156))
    coin, stock = (pd.Series(100 * np.cumprod(1 + row), days) for row in moves)
    prices = {"COIN": coin, "STOCK": stock[days.day_of_week < 5]}
    book = wm.portfolio(prices, {"COIN": 3, "STOCK": 1})
    assert_same(
        book.returns,
        literal({name: each[prices["STOCK"].index] for name, each in prices.items()}, {"COIN": 3, "STOCK": 1}),
    )
    with pytest.warns(wm.WismcWarning, match=r"weekend.*COIN.* 1\.[3-6]\d times"):
        wm.forecast(book, "1d", **QUICK)
    wm.forecast(
        wm.portfolio({name: each[:"2024-02-28"] for name, each in prices.items()}, {"COIN": 3, "STOCK": 1}),
        "1d",
        **QUICK,
    )


def test_prices_that_are_a_copy_or_a_day_late_are_named():
    table = independent_days(1000, [0.02, 0.02])[1]
    wm.portfolio(table, {"A": 2, "B": -1})
    for other, message in (
        (2 * table["A"], "B move exactly as those of A"),
        (table["B"].shift().bfill(), "a day apart"),
    ):
        with pytest.warns(wm.WismcWarning, match=message):
            wm.portfolio(table.assign(B=other), {"A": 2, "B": -1})
