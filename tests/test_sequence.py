"""Rows out of time order are sorted if the times are right, and refused if it is the times that are wrong."""

import io

import numpy as np
import pandas as pd
import pytest

import gpu_wismc as wm
from gpu_wismc.support.synthetic import synthetic_prices
from tests.test_misreads import CLOSE, DAYS, assert_is, csv, upside_down
from tests.test_reading import read

BARS = synthetic_prices(20)
TIMES, PRICES = BARS.index, BARS.to_numpy()


def half_swapped(times, style):
    swapped = style.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m")
    return np.where(times.day <= 12, times.strftime(swapped), times.strftime(style))


WRONG = {
    "no AM or PM": (TIMES.strftime("%Y-%m-%d %I:%M"), PRICES, "24-hour clock"),
    "no AM or PM, on one day": (TIMES[:390].strftime("%Y-%m-%d %I:%M"), PRICES[:390], "24-hour clock"),
    "swapped days": (half_swapped(DAYS, "%d/%m/%Y"), CLOSE, "swapped"),
    "swapped days, saved as ISO": (half_swapped(DAYS, "%Y-%m-%d"), CLOSE, "swapped"),
    "swapped days of minutes": (half_swapped(TIMES, "%Y-%m-%d %H:%M"), PRICES, "swapped"),
    "trading days": (TIMES + pd.to_timedelta(np.where(TIMES.hour >= 14, 1, 0), "D"), PRICES, "calendar date"),
}


@pytest.mark.parametrize("flip", [str, upside_down])
@pytest.mark.parametrize("name", WRONG)
def test_wrong_times_are_not_sorted(name, flip):
    times, prices, message = WRONG[name]
    with pytest.raises(wm.InputError, match=message):
        read(flip(csv({"time": times, "close": prices})))


def test_nor_are_those_of_returns():
    with pytest.raises(wm.InputError, match="swapped"):
        wm.read_returns(io.StringIO(csv({"date": half_swapped(DAYS, "%d/%m/%Y"), "return": CLOSE / 50 - 1})))


def test_sorting_the_rows_overrules_the_prices():
    times, prices, _ = WRONG["trading days"]
    order = np.argsort(times)
    assert_is(read(csv({"time": times[order], "close": prices[order]})), times[order], prices[order])


@pytest.mark.parametrize("seed", range(3))
def test_right_times_are_sorted_from_any_order(seed):
    rng, rows = np.random.default_rng(seed), np.arange(TIMES.size)
    chunks = np.array_split(rows, 12)
    for order in (
        rng.permutation(rows),
        np.concatenate([chunks[number] for number in rng.permutation(12)]),
        np.lexsort((rows, -TIMES.day_of_year)),
        np.argsort(rows + rng.normal(0, 1, rows.size)),
        np.argsort(rng.integers(0, 5, rows.size), kind="stable"),
        np.argsort(PRICES, kind="stable"),
    ):
        assert_is(read(csv({"time": TIMES[order], "close": PRICES[order]})), TIMES, PRICES)


def test_an_hour_that_daylight_saving_repeats_on_a_saturday_is_no_fault():
    instants = pd.date_range("2018-02-18 00:00", periods=2000, freq="7s", tz="UTC", unit="ns")
    wall = instants.tz_convert("America/Sao_Paulo").tz_localize(None)
    prices = read(csv({"time": wall, "close": PRICES[:2000]}), file_tz="America/Sao_Paulo")
    assert prices.tolist() == PRICES[:2000].tolist()
