"""Run from a scheduler, nothing is lost, and a script can tell what happened."""

import datetime
import io
import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpu_wismc as wm
from gpu_wismc.notices import CODES
from tests.conftest import ROOT
from tests.markets import market
from tests.test_cli import wismc
from tests.test_folders import QUICK

pytestmark = pytest.mark.usefixtures("blank_figures")
GUIDE = (ROOT / "docs" / "nightly.md").read_text()
PRICES = (market(30, step=10)[0] * 7.7).round(2)


def text_of(prices):
    return prices.to_csv(float_format="%.2f")


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A folder with a model of all but the last day, and that day's prices."""
    monkeypatch.chdir(tmp_path)
    Path("history.csv").write_text(text_of(PRICES[:-39]))
    Path("today.csv").write_text(text_of(PRICES[-40:]))
    wismc("fit", "history.csv", "--overnight", "--clock", "-o", "model.npz")
    return tmp_path


def summary_of(*arguments, status=0):
    return json.loads(wismc(*arguments, "--json", status=status).stdout)


@pytest.mark.skipif(sys.platform == "win32", reason="the guide's script is for a POSIX shell")
def test_the_guides_script_publishes_only_a_sound_figure(desk):
    script = re.search(r"```sh\n(.*?)```", GUIDE, re.DOTALL)[1]
    commands = f'python() {{ "{sys.executable}" "$@"; }}; wismc() {{ python -m gpu_wismc "$@"; }}\n'
    environment = os.environ | {"TODAY": str(PRICES.index[-1].date()), "PYTHONPATH": str(ROOT)}

    def night(text):
        Path("today.csv").write_text(text)
        return subprocess.run(["sh", "-c", commands + script], env=environment, capture_output=True).returncode

    assert night(text_of(PRICES[-40:])[:-6]) == 3 and not Path("risk.json").exists()
    assert night(text_of(PRICES[-40:-20])) == 3 and not Path("risk.json").exists()
    assert night(text_of(PRICES[-40:])) == 0
    assert json.loads(Path("risk.json").read_text())["last_price"] == PRICES.iloc[-1]


def test_a_file_that_is_cut_anywhere_in_its_last_row_gives_no_wrong_price():
    for table in (PRICES[-200:], PRICES[-200:].to_frame().assign(volume=np.arange(200) * 7)):
        text = text_of(table).rstrip()
        assert len(wm.read_prices(io.StringIO(text))) == 200
        row = text.rindex("\n") + 1
        for end in range(row + 1, row + len("2024-02-12 15:50:00,776.62")):
            with pytest.warns(wm.DataWarning, match="middle of a row"):
                assert wm.read_prices(io.StringIO(text[:end])).equals(PRICES[-200:-1])


@pytest.mark.parametrize("n_rows", [3, 200])
@pytest.mark.parametrize(
    ("others", "last"),
    [
        (lambda n: f"{100.51 + n % 3 / 100:.2f}", "100.5"),  # without its final zero
        (lambda n: f"{100.01 + n % 3 / 100:.2f}", "100"),
        (lambda n: f"{100.01 + n % 3 / 10:.2f}", "99.91"),
        (lambda n: f"{187.440002 + n / 7:.6f}".rstrip("0"), "215.5"),
        (lambda n: f"100.52,{1000 + n * 3001 % 9000}", "100.52,120"),  # volumes
        (lambda n: f"100.52,{1000 + n * 3001 % 9000}.0", "100.52,0.0"),
        (lambda n: f"100.52,{1000 + n}", "100.52,"),
    ],
)
def test_a_whole_file_without_a_final_line_break_keeps_its_last_row(others, last, n_rows):
    values = [*map(others, range(200 - n_rows, 200)), last]
    rows = [f"{time},{value}" for time, value in zip(PRICES.index, values, strict=False)]
    text = "\n".join(["time,close,volume" if "," in last else "time,close", *rows])
    assert wm.read_prices(io.StringIO(text)).iloc[-1] == float(last.split(",")[0])


@pytest.mark.parametrize("n_rows", [3, 200])
@pytest.mark.parametrize(("price", "cut"), [(776.61, "77"), (776.61, "776."), (1.08421, "1"), (1.08421, "1.0")])
def test_a_cut_that_matters_is_seen_without_final_zeros_too(price, cut, n_rows):
    values = [*(round(price * (1 + n % 5 / 1e4), 5) for n in range(n_rows)), cut]
    text = "\n".join(["time,close", *(f"{time},{value}" for time, value in zip(PRICES.index, values, strict=False))])
    with pytest.warns(wm.DataWarning, match="middle of a row"):
        assert len(wm.read_prices(io.StringIO(text))) == n_rows


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("cut-file", text_of(PRICES[-40:])[:-6]),
        ("bad-last-price", text_of(PRICES[-40:])[:-6] + "\n"),
        ("bad-price", text_of(PRICES.where(PRICES.index != PRICES.index[-9], 77)[-40:])),
        ("other-instrument", text_of(PRICES[-40:] * 3)),
    ],
    ids=lambda value: value[:16],
)
def test_suspect_data_overwrite_no_model(desk, code, text):
    Path("bad.csv").write_text(text)
    before, update = Path("model.npz").read_bytes(), ["update", "model.npz", "bad.csv", "-o", "model.npz"]
    refused = summary_of(*update, status=1)
    assert code in refused["warning_codes"] and not refused["saved"] and Path("model.npz").read_bytes() == before
    assert summary_of("update", "model.npz", "today.csv", "-o", "good.npz", "--strict")["warnings"] == []
    assert summary_of(*update[:-1], "other.npz", *(f"--accept={each}" for each in refused["warning_codes"]))["saved"]
    advice = re.search(r"repeat the command with (.*)\.$", wismc(*update, "--strict", status=3).stderr)[1]
    wismc(*update, "--strict", *advice.split())
    wismc("forecast", "--model", "model.npz", "--horizon", 3, "--paths", 2000, "--strict")


def test_nor_does_a_fit_to_a_cut_file_but_an_old_bad_price_holds_nothing_up(desk):
    Path("cut.csv").write_text(text_of(PRICES)[:-6])
    assert "left as it was" in wismc("fit", "cut.csv", "--lam", 0.9, "-o", "model.npz", status=1).stderr
    Path("all.csv").write_text(text_of(PRICES.where(PRICES.index != PRICES.index[100], 77)))
    updated = summary_of("update", "model.npz", "all.csv", "-o", "model.npz")
    assert updated["saved"] and updated["warning_codes"] == ["bad-price"]


@pytest.mark.parametrize("command", [*QUICK, "fit", "inspect"])
def test_each_command_gives_json_alone_and_is_strict_on_request(desk, command):
    Path("gappy.csv").write_text(text_of(PRICES.where(PRICES.index != PRICES.index[100])).replace(",\n", ",n.a\n"))
    words = [command, "gappy.csv", *QUICK.get(command, []), *["-o", "out"] * (command != "inspect"), "--quiet"]
    done = wismc(*words, "--strict", "--json", status=3)
    summary = json.loads(done.stdout)
    assert "dropped-rows" in summary["warning_codes"] and len(summary["warnings"]) == len(summary["warning_codes"])
    assert all(line.startswith(("Warning:", "Error:")) for line in done.stderr.splitlines())
    if Path("out/summary.json").exists():
        assert summary == json.loads(Path("out/summary.json").read_text())
    wismc(*words, "--strict", "--accept", "dropped-rows", status=4 if command == "backtest" else 0)


def test_the_guide_has_the_table_of_codes():
    data, others = GUIDE.partition("These are the **data warnings**")[2].split("The other warnings")

    def listed(text, ending=""):
        rows = [row for row in text.splitlines() if row.startswith("| `") and row.endswith(ending)]
        return {code for row in rows for code in re.findall("`(.*?)`", row.split("|")[1])}

    assert listed(data) == {code for code, kind in CODES.items() if kind.category is wm.DataWarning}
    assert listed(data, "yes |") == {code for code, kind in CODES.items() if kind.guards}
    assert listed(data) | listed(others) == set(CODES)


def codes_of_update(prices, status=0):
    Path("new.csv").write_text(text_of(prices))
    return summary_of("update", "model.npz", "new.csv", "-o", "model.npz", "--strict", status=status)["warning_codes"]


def test_corrected_prices_are_not_skipped_in_silence(desk):
    today = PRICES[-40:]
    assert codes_of_update(today.where(today.index < today.index[-1], 0.994 * today)) == []
    assert codes_of_update(today, status=3) == ["revised-prices"]


def test_prices_that_are_adjusted_as_a_whole_are_no_revision(desk):
    assert codes_of_update(0.99 * PRICES[-80:]) == []


def test_a_hole_in_the_nights_file_is_named(desk):
    assert "missing-prices" in codes_of_update(PRICES[-40:].drop(PRICES.index[-35:-4]), status=3)


def test_a_skipped_day_without_an_overlap_is_named_but_may_be_a_holiday(desk):
    today = PRICES[-39:]
    assert codes_of_update(today.set_axis(today.index + pd.Timedelta(days=1))) == ["assumed-holiday"]


def test_a_half_day_among_extended_hours_suits_its_calendar():
    pytest.importorskip("exchange_calendars")
    prices = market(1, hours=[("04:00", "17:00")], start="2025-07-03")[0]
    assert str(wm.to_returns(prices, calendar="XNYS").index[-1])[:16] == "2025-07-03 12:59"


def test_a_saved_model_needs_no_prices(desk):
    flags = ["--model", "model.npz", "--horizon", "1h", "--paths", 2000, "--seed", 1]
    assert summary_of("forecast", *flags)["risk"] == summary_of("forecast", "history.csv", *flags)["risk"]
    assert "--model" in wismc("forecast", status=2).stderr


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("forecast --model model.npz --paths 2000 --emission state", "--emission"),
        ("forecast --model model.npz --paths 2000 --session 09:30-16:00", "--session"),
        ("simulate model.npz --steps 5 --first-price 3 -o paths.npy", "--first-price"),
        ("inspect today.csv --sheet Prices", "--sheet"),
        ("inspect today.csv --accept cut-file", "--accept"),
        ("inspect today.csv --strict --accept gap", "--accept gap"),
        ("backtest history.csv --paths 2000 --no-rivals --refit 100 -o out", "refit"),
    ],
)
def test_an_option_without_effect_gets_a_warning(desk, words, flag):
    summary = summary_of(*words.split())
    assert f"{flag} has no effect" in summary["warnings"][summary["warning_codes"].index("unused-option")]


@pytest.fixture(scope="module")
def by_minute():
    return wm.fit(wm.to_returns(market(12)[0]), 0.9)


@pytest.mark.parametrize(
    ("n_steps", "spellings"),
    [
        (1500, ["25h", "1500min", "90000s", datetime.timedelta(hours=25)]),
        (389, ["1d", "389min", datetime.timedelta(days=1), np.timedelta64(1, "D")]),
        (1945, ["1w", "5d", pd.Timedelta(days=5)]),
    ],
)
def test_equal_durations_are_equal(by_minute, n_steps, spellings):
    found = {wm.simulate(by_minute, 1, each, start="last").states.size for each in spellings}
    assert found == {n_steps}


@pytest.mark.parametrize(
    ("horizon", "n_steps", "other"),
    [
        ("24h", 1440, "1d"),
        ("1440min", 1440, "1d"),
        ("48h", 2880, "2d"),
        (datetime.timedelta(weeks=1), 7 * 389, "1w"),
        (np.timedelta64(2, "W"), 14 * 389, "2w"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error:.*if you meant")
def test_a_duration_with_two_meanings_warns_unless_the_market_never_closes(by_minute, horizon, n_steps, other):
    with pytest.warns(wm.WismcWarning, match=f"if you meant .*, give '{other}'"):
        assert wm.forecast(by_minute, horizon, 100).horizon == n_steps
    coin = wm.fit(wm.to_returns(market(30, [("00:00", "24:00")], step=60, weekends=True)[0]), 0.9)
    assert wm.forecast(coin, horizon, 100).horizon == pd.Timedelta(horizon) / pd.Timedelta("1h")


def test_a_study_checks_the_size_of_the_returns_against_its_model(returns, model):
    for factor in (100, 0.01):
        with pytest.warns(wm.DataWarning, match="times (as large as|smaller than) the model's|percentages"):
            wm.study(returns[:3000] * factor, 20, model=model, sweep=False)


MARKETS = {
    "minutes": market(40, [("09:30", "11:30")])[0],
    "hours": market(60, step=60)[0],
    "never closed": market(40, [("00:00", "24:00")], step=60, weekends=True)[0],
    "daily": market(300, [("16:00", "16:01")])[0].rename(lambda time: time.normalize()),
}


def gap_warnings(prices, until, newer):
    model = wm.fit(wm.to_returns(prices[:until]), 0.9)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.update(wm.to_returns(newer))
    return [str(each.message) for each in caught if "go on only" in str(each.message)]


@pytest.mark.parametrize("name", MARKETS)
def test_a_missed_night_shows_in_the_next_files_first_bar(name):
    prices = MARKETS[name]
    closes = prices.index.to_series().groupby(prices.index.date).last().tolist()
    assert not gap_warnings(prices, closes[-2], prices[closes[-2] :])
    assert gap_warnings(prices, closes[-3], prices[closes[-2] :])
    if name != "daily":
        noon = prices[closes[-3] : closes[-2]].index.to_series().quantile(0.4)
        assert gap_warnings(prices, noon, prices[closes[-2] :])
        # Without an overlap, a day without prices may be a holiday, if the market has any.
        assert bool(gap_warnings(prices, closes[-3], prices[closes[-2] :].iloc[1:])) == (name == "never closed")


@pytest.mark.parametrize("name", ["minutes", "hours", "daily"])
def test_an_overlap_proves_that_a_holiday_is_no_gap(name):
    prices = MARKETS[name]
    closes = prices.index.to_series().groupby(prices.index.date).last().tolist()
    last_day = prices[closes[-2] :].iloc[1:]
    for n_closed, is_gap in [(5, False), (20, True)]:
        until = closes[-2 - n_closed]
        assert bool(gap_warnings(prices, until, pd.concat([prices[until:until], last_day]))) == is_gap
    if name != "daily":
        assert gap_warnings(prices, closes[-7], last_day)


def test_a_day_ahead_of_data_that_stop_at_noon_is_a_data_warning(desk):
    Path("noon.csv").write_text(text_of(PRICES[-40:-20]))
    Path("thin.csv").write_text(text_of(PRICES[-40:-1]))
    forecast = ["forecast", "--model", "model.npz", "--paths", 2000, "--strict", "--horizon"]
    assert "ends-before-close" in summary_of(*forecast, "1d", "noon.csv", status=3)["warning_codes"]
    for horizon, prices in [("30min", "noon.csv"), ("1d", "today.csv"), ("1d", "thin.csv")]:
        wismc(*forecast, horizon, prices)


@pytest.mark.parametrize("command", QUICK)
def test_json_lists_every_warning_that_was_shown(desk, command):
    words = [command, "history.csv", *QUICK[command], "--sheet", "none", "-o", "out"]
    wismc(*words)
    next(Path("out").glob("*.csv")).write_text("edited")
    done = wismc(*words, "--json")
    summary = json.loads(done.stdout)
    assert {"edited-output", "unused-option"} <= set(summary["warning_codes"])
    assert len(summary["warnings"]) == done.stderr.count("Warning: ")


def test_a_harmless_warning_about_reading_stays_harmless(desk):
    Path("book.csv").write_text("symbol,value\nhistory,1000\n")
    wismc(
        "forecast", "history.csv", "today.csv", "--positions", "book.csv", "--horizon", 3, "--paths", 2000, "--strict"
    )
    page = Path("forecast/report.html").read_text()
    assert page.index("No position matches") > page.index("Value at risk")
