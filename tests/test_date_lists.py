"""The files and the dates that --exclude and --keep take."""

import datetime
import gzip

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpu_wismc as wm
from gpu_wismc.gridding.events import parse_whens
from tests.markets import market

BOTH = ["2024-01-03", "2024-01-15"]
PRICES = market(20, step=10)[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-01-03\n2024-01-15", BOTH),
        ("2024-01-03, 2024-01-15\n", BOTH),
        ("2024-01-03 2024-01-15\n", BOTH),
        ("# splits\n2024-01-03  # 5 for 4, on 2023-12-01\n\n20240115;a note\n", BOTH),
        ("sep=;\nBad days of 2024\nExported;2024-06-01\nDatum;Grund\n03.01.2024;Split 5:4\n15.01.2024;1,25\n", BOTH),
        ("3 Jan 2024\n15 Jan 2024\n", BOTH),
        ('Jan 3, 2024\n"Jan 15, 2024","a note, with a comma"\n', BOTH),
        ("1/3/2024\n1/15/2024\n", BOTH),
        ('"2024-01-03,split"\n"2024-01-15,roll"\n', BOTH),
        ("split,2024-01-03\nroll,2024-01-15\n", BOTH),
        (",date\n0,2024-01-03\n1,2024-01-15\n", BOTH),
        ('["2024-01-03", "2024-01-15"]', BOTH),
        ("date,time\n2024-01-03,13:00\n2024-01-15,\n", ["2024-01-03 13:00:00", "2024-01-15"]),
        ("date,time\n20240103,930\n", ["2024-01-03 09:30:00"]),
        ("2024-01-03,1:00 PM,2024-01-15,10:00\n", ["2024-01-03 13:00:00", "2024-01-15 10:00:00"]),
        ("2024-01-03T13:00-05:00\n2024-01-15 13:00\n", ["2024-01-03 13:00:00-05:00", "2024-01-15 13:00:00"]),
        ("date\n", []),
        ("// 2024-01-04\n2024-01-03\n2024-01-15\n", BOTH),
    ],
)
def test_every_date_in_a_list_counts(text, expected, tmp_path):
    for data in (text.encode(), text.encode("utf-16"), gzip.compress(text.encode())):
        (tmp_path / "dates").write_bytes(data)
        assert list(map(str, parse_whens(tmp_path / "dates", "exclude"))) == expected


def test_a_workbook_and_a_typed_table_serve_too(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Date", "Time"], [datetime.date(2024, 1, 3)], [datetime.date(2024, 1, 15), datetime.time(13)]):
        book.active.append(row)
    book.save(tmp_path / "dates.xlsx")
    assert list(map(str, parse_whens(tmp_path / "dates.xlsx", "keep"))) == ["2024-01-03", "2024-01-15 13:00:00"]
    pd.DataFrame({"date": pd.to_datetime(BOTH)}).to_parquet(tmp_path / "dates.parquet")
    assert list(map(str, parse_whens([tmp_path / "dates.parquet", "4 Jan 2024"], "keep"))) == [*BOTH, "2024-01-04"]


@pytest.mark.parametrize(
    "text",
    [
        "10-12 March 2025",
        "March 10-12, 2025",
        "Nov 6\n2024-01-03",
        "01/03/2024",
        "2024-01-03\nnext week",
        "45294",
        "2024-13-45",
        "A,2024-01",
        "2024-01-03,09:30,10:00",
    ],
)
def test_what_is_not_understood_is_refused(text, tmp_path):
    (tmp_path / "dates").write_text(text)
    with pytest.raises(wm.InputError, match="write each as in"):
        parse_whens(tmp_path / "dates", "exclude")


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("from,to\n2024-01-03,2024-01-15", "not as a range"),
        ("2024-01-03 to 2024-01-15", "not as a range"),
        ("2024-01-03 bad print, confirmed on 2024-01-15", "or a note"),
        ("2024-01-03 10:00-10:30", "one moment"),
        ("date,exclude\n2024-01-03,TRUE\n2024-01-15,FALSE", "in spite of 'FALSE'"),
        ("2024-01-03,GS\n2024-01-15,JNJ", "'GS' is taken as a note.* 1 other line"),
    ],
)
def test_what_may_qualify_a_date_is_named(text, doubt, tmp_path):
    (tmp_path / "dates").write_text(text)
    with pytest.warns(wm.WismcWarning, match=doubt):
        parse_whens(tmp_path / "dates", "exclude")


@pytest.mark.parametrize("text", ["2024-01-03..2024-01-04", "2024-01-03 - 2024-01-04", "missing.txt"])
def test_an_option_that_is_no_one_date_is_refused(text):
    with pytest.raises(wm.InputError, match="neither one date nor a file"):
        parse_whens(text, "exclude")


def left_out(returns):
    return [time[:10] for time in returns.attrs["grid"]["nights_left_out"]]


@pytest.mark.parametrize("header", ["", "ticker,date\n"])
def test_a_symbol_gives_a_date_to_its_own_instrument(header, tmp_path):
    (dates := tmp_path / "dates.csv").write_text(f"{header}A,2024-01-03\nB,2024-01-15\n")
    for name in ("A_10min", "C", "prices"):
        PRICES.to_csv(tmp_path / f"{name}.csv")
    assert left_out(wm.to_returns(wm.read_prices(tmp_path / "A_10min.csv"), exclude=dates)) == BOTH[:1]
    with pytest.warns(wm.WismcWarning, match="are of C, so those dates are not used"):
        assert left_out(wm.to_returns(wm.read_prices(tmp_path / "C.csv"), exclude=dates)) == []
    with pytest.warns(wm.WismcWarning, match="all its dates are used"):
        assert left_out(wm.to_returns(wm.read_prices(tmp_path / "prices.csv"), exclude=dates)) == BOTH

    calm = 100 + PRICES / 100  # a date without a symbol would go to the other holding
    with pytest.warns(wm.WismcWarning, match="No position is named 'B'"):
        book = wm.portfolio({"A": calm, "D": PRICES}, {"A": 1, "D": 1}, exclude=dates).returns
    largest = calm.pct_change()["2024-01-03"].abs().idxmax()
    mended = calm.where(calm.index < largest, calm / (1 + calm.pct_change()[largest]))
    expected = wm.portfolio({"A": mended, "D": PRICES}, {"A": 1, "D": 1}).returns
    assert_allclose(book, expected[book.index], atol=1e-12)
    assert left_out(book) in ([], BOTH[:1]) and len(expected) - len(book) == len(left_out(book))


def test_without_the_nights_a_date_names_the_largest_return_of_its_day():
    prices = PRICES.where(PRICES.index < "2024-01-10", 0.9 * PRICES)
    returns = wm.to_returns(prices)
    assert wm.to_returns(prices, exclude="2024-01-10").equals(returns.drop(returns["2024-01-10"].abs().idxmax()))
    with pytest.warns(wm.DataWarning, match="names an overnight move"):
        assert wm.to_returns(prices, exclude="2024-01-10 09:30").equals(returns)
