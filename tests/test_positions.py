"""Files of positions, as people save them."""

import tracemalloc

import openpyxl
import pytest

import gpu_wismc as wm
from gpu_wismc.reading.positions import read_positions

LONG_AND_SHORT = {
    "plain": "name,value\nAAPL,1250000.5\nGS,-300000\n",
    "quoted": 'Ticker,Market Value\r\nAAPL,"$1,250,000.50"\r\nGS,"($300,000)"\r\n',
    "German": "sep=;\nName;Wert (EUR)\nAAPL;1.250.000,50 €\nGS;-300.000 €\nSumme;950.000,50 €\n",
    "French": "Symbol\tValeur\nAAPL\t1\u202f250\u202f000,5\nGS\t\u2212300\xa0000\n",
    "Swiss": "NAME|VALUE_CHF\nAAPL|1'250'000.50\nGS|300'000-\n",
    "spaces": "name value\nAAPL   1,250,000.50\nGS  (300,000)\n",
    "a title, other columns and a total": (
        "Book as of close,,,\n\nDescription,Symbol,Price,Value\nApple,AAPL,250,1250000.5\nGoldman,GS,600,-3e5\n"
        "Johnson,JNJ,150, - \n,,,950000.5\n"
    ),
    "a side": "symbol,side,value\nAAPL,Long,1250000.5\nGS,SHORT,300000\n",
    "unsigned values beside shares": "symbol,qty,value\nAAPL,5000,1250000.5\nGS,-500,300000\n",
    "whole lines quoted": '"name;value"\n"AAPL;1250000,5"\n"GS;-300000"\n',
}


def read(text, tmp_path, encoding="utf-8-sig"):
    (tmp_path / "book.csv").write_bytes(text.encode(encoding))
    return read_positions(tmp_path / "book.csv")


def amounts(positions):
    return [(each.name, each.value or each.shares, not each.value) for each in positions.held]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", LONG_AND_SHORT)
def test_each_spelling_gives_the_same_positions(tmp_path, name, encoding):
    found = read(LONG_AND_SHORT[name], tmp_path, encoding)
    assert amounts(found) == [("AAPL", 1250000.5, False), ("GS", -300000, False)] and not found.notices


def test_shares_numeric_names_and_workbooks(tmp_path):
    assert amounts(read("code;Shares\n7203;1.500\nNA;(2.000)\n", tmp_path)) == [
        ("7203", 1500, True),
        ("NA", -2000, True),
    ]
    assert amounts(read('name,Quantity\nBTC,1.500\nNET,"2,000"\n', tmp_path)) == [
        ("BTC", 1.5, True),
        ("NET", 2000, True),
    ]
    assert amounts(read("name,value,shares\nA,5,\nB,,7\n", tmp_path)) == [("A", 5, False), ("B", 7, True)]
    book = openpyxl.Workbook()
    for row in (["Ticker", "Value"], ["AAPL", 1e6], ["GS", -1.125]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert amounts(read_positions(tmp_path / "book.xlsx")) == [("AAPL", 1e6, False), ("GS", -1.125, False)]


@pytest.mark.parametrize(
    "text", ["AAPL,100\nGS,-50\n", "name,position\nAAPL,100\nGS,-50\n", "what,how much\nAAPL,100\nGS,-50"]
)
def test_amounts_of_no_stated_kind_are_money_with_a_warning(tmp_path, text):
    with pytest.warns(wm.DataWarning):
        found = read(text, tmp_path)
    assert amounts(found) == [("AAPL", 100, False), ("GS", -50, False)] and "in money" in found.notices[0].text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value\nAAPL,0\nGS,0\n", "Every position is 0"),
        ("name,value\n", "no row with a name and an amount"),
        ("", "no row with a name and an amount"),
        ("name,value\nAAPL,1,000,000\n", "unquoted commas"),
        ("name,value\nAAPL,1.5M\nGS,5\n", "'1.5M' is no amount"),
        ("AAPL,n/a\nGS,5\n", "'n/a' is no amount"),
        ("name,value\nAAPL,\nGS,5\n", "lacks a name or an amount"),
        ("name,value\nAAPL,60%\n", "is no amount"),
        ("name,weight\nAAPL,0.6\n", "no column is known"),
        ("name\tvalue\nAAPL\t1.500\n", "decimal point or a thousands mark"),
        ("name,value\nAAPL,$5\nSAP,€5\n", "one currency"),
        ("name,value,currency\nAAPL,5,USD\nSAP,5,EUR\n", "one currency"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_wismc.DataWarning")
def test_what_cannot_be_read_is_refused(tmp_path, text, message):
    with pytest.raises(wm.InputError, match=message):
        read(text, tmp_path)


def test_a_formatted_cell_far_from_the_table_costs_no_memory(tmp_path):
    book = openpyxl.Workbook()
    for row in (["symbol", "value"], ["A", 1500.0], [], ["B", -20]):
        book.active.append(row)
    book.active["T100000"].number_format = book.active["XFD2"].number_format = "0.00"
    book.save(tmp_path / "book.xlsx")
    tracemalloc.start()
    try:
        positions = read_positions(tmp_path / "book.xlsx")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [each[:2] for each in amounts(positions)] == [("A", 1500), ("B", -20)] and peak < 5e6
