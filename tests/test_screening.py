"""What is not one instrument's returns is refused or warned of, wherever it enters. Warnings are errors here."""

import re

import numpy as np
import pandas as pd
import pytest

import gpu_wismc as wm
from gpu_wismc.support.synthetic import synthetic_prices
from tests.markets import market
from tests.test_cli import wismc

PRICES = synthetic_prices(12)
RETURNS = wm.to_returns(PRICES)
MODEL = wm.fit(RETURNS[:2000], 0.95)
DOORS = {
    "fit": lambda returns: wm.fit(returns, 0.95),
    "ACF": wm.ACF(),
    "FPT": wm.FPT(),
    "Custom": wm.Custom(lambda paths: paths.returns.var(axis=1)),
    "update": MODEL.update,
    "log_likelihood": MODEL.log_likelihood,
}
NIGHTS_FILLED = PRICES.asfreq("min", "ffill")
WRONG = {
    "percentages": (lambda: RETURNS * 100, "divide them by 100"),
    "percentages without times": (lambda: RETURNS.to_numpy() * 100, "divide them by 100"),
    "state codes": (lambda: MODEL.discretize(RETURNS), "state codes"),
    "prices": (lambda: PRICES, "look like prices"),
    "gross returns": (lambda: 1 + RETURNS, "look like gross returns"),
    "running totals": (lambda: RETURNS.cumsum() - RETURNS.cumsum().mean(), "running totals"),
    "newest first": (lambda: RETURNS[::-1], "newest first"),
    "newest first, by periods": (lambda: RETURNS.to_period("min")[::-1], "newest first"),
    "newest first, by objects": (lambda: RETURNS.set_axis(RETURNS.index.astype(object))[::-1], "newest first"),
    "newest first, by text": (lambda: RETURNS.set_axis(RETURNS.index.strftime("%d/%m/%Y %H:%M"))[::-1], "to_datetime"),
    "sizes": (RETURNS.abs, "with their signs"),
    "masked": (lambda: np.ma.masked_greater(RETURNS.to_numpy(), 0.001), "masked"),
    "a panel": (lambda: pd.DataFrame({"A": RETURNS, "B": -RETURNS}).stack(), "several instruments"),
    "interleaved": (lambda: pd.concat([RETURNS, -RETURNS]).sort_index(), "several instruments"),
    "filled nights": (lambda: NIGHTS_FILLED.pct_change()[1:], "closed hours"),
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("name", WRONG)
def test_wrong_returns_do_not_pass_in_silence(name, door):
    make, message = WRONG[name]
    with pytest.raises((wm.InputError, wm.DataWarning), match=message):
        DOORS[door](make())


@pytest.mark.parametrize("door", DOORS)
def test_right_returns_do(door):
    wild_days = pd.Series(np.random.default_rng(0).standard_t(4, 1500) * 0.03, pd.date_range("2020", periods=1500))
    labelled = [RETURNS.set_axis(RETURNS.index.strftime(style)) for style in ("%m/%d/%Y %H:%M", "%d/%m/%y %H:%M", "%a")]
    for returns in (RETURNS, RETURNS.to_numpy(), np.ma.masked_greater(RETURNS.to_numpy(), 1), *labelled):
        assert DOORS[door](returns) is not None
    if door in ("update", "log_likelihood"):  # which know that their model is of minutes
        with pytest.warns(wm.DataWarning, match="as large as the model's"):
            DOORS[door](wild_days.to_numpy())
    else:
        assert DOORS[door](wild_days.to_numpy()) is not None


@pytest.mark.parametrize("door", ["update", "log_likelihood"])
def test_a_model_knows_a_few_percentages_from_a_crisis(door):
    few = RETURNS.to_numpy()[2000:2025]
    with pytest.warns(wm.DataWarning, match="as large as the model's.*divide them by 100"):
        DOORS[door](few * 100)
    assert DOORS[door](few * 8) is not None


@pytest.mark.filterwarnings("ignore::gpu_wismc.EstimateWarning")
def test_nor_are_the_rare_moves_of_a_thin_market_too_large():
    rng = np.random.default_rng(0)
    thin = rng.choice([-0.001, 0, 0.001], 400_000, p=[0.001, 0.998, 0.001])
    for stop in (200_000, 250_000, 300_000):  # the model's size is from a sample, which holds few moves
        assert wm.fit(thin[:stop], 0.95, 3, 2).update(thin[stop:]) is not None


@pytest.mark.parametrize("hours", [[("09:30", "16:00")], [("09:00", "11:30"), ("13:00", "15:00")]], ids=str)
def test_the_advised_session_undoes_a_vendors_filling(hours):
    prices = market(12, hours)[0]
    filled = prices.asfreq("min", "ffill")
    with pytest.warns(wm.DataWarning, match="closed hours") as caught:
        wm.to_returns(filled)
    session = re.search(r"--session (\S+)", str(caught[0].message))[1]
    pd.testing.assert_series_equal(wm.to_returns(filled, session=session), wm.to_returns(prices), check_freq=False)


def test_the_advised_calendar_undoes_filled_weekends():
    days = pd.bdate_range("2024-09-03", "2024-11-27")
    prices = pd.Series(PRICES.to_numpy()[::20][: days.size], days)
    with pytest.warns(wm.DataWarning, match="--calendar"):
        wm.to_returns(prices.asfreq("D", "ffill"))
    assert wm.to_returns(prices.asfreq("D", "ffill"), calendar="XNYS").tolist() == wm.to_returns(prices).tolist()


OLD = wm.fit(wm.to_returns(PRICES[: 8 * 390]), 0.95)
ANOTHER = pd.Series(market(12, seed=9)[0].to_numpy(), PRICES.index)
ANOTHER *= PRICES.iloc[8 * 390] / ANOTHER.iloc[8 * 390]
LATER = {
    "overlapping, at the same level": (ANOTHER, "another instrument.*same times"),
    "at another level": (1.6 * PRICES[8 * 390 :], "another instrument.*go on from"),
    "after nine weeks": (PRICES[8 * 390 :].shift(63, "D"), "missing prices"),
}


@pytest.mark.parametrize("name", LATER)
def test_an_update_notices_other_prices_and_gaps(name):
    prices, message = LATER[name]
    with pytest.warns(wm.DataWarning, match=message):
        OLD.update(wm.to_returns(prices))


@pytest.mark.filterwarnings("ignore:.*taken for a holiday")
def test_an_update_takes_its_own_instrument_quietly():
    for prices in (PRICES, PRICES[8 * 390 :], PRICES[9 * 390 :], PRICES[7 * 390 + 200 :]):
        assert OLD.update(wm.to_returns(prices)).summary() != ""


@pytest.mark.filterwarnings("default::gpu_wismc.DataWarning")
def test_commands_tell_of_another_symbol_and_keep_the_model(tmp_path, blank_figures):
    PRICES[: 8 * 390].to_frame().assign(symbol="AAA").to_csv(old := tmp_path / "old.csv")
    PRICES.to_frame().assign(symbol="BBB").to_csv(new := tmp_path / "new.csv")
    wismc("fit", old, "--lam", 0.95, "-o", model := tmp_path / "model.npz")
    before = model.read_bytes()
    assert "of BBB, and the model is of AAA" in wismc("update", model, new, "-o", model, status=1).stderr
    assert model.read_bytes() == before
    wismc("forecast", new, "--model", model, "--paths", 200, "-o", tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index("of BBB") < page.index("Value at risk")


@pytest.mark.filterwarnings("default::gpu_wismc.DataWarning")
def test_inspect_screens_returns():
    assert "divide them by 100" in wismc("inspect", "-", "--returns", input=(RETURNS * 100).to_csv()).stderr
