"""Brokers' and funds' exports: each row and column is used, is known to be irrelevant, or is named in a message."""

import io
import json
import warnings

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpu_wismc as wm
from tests.markets import market
from tests.test_cli import wismc
from tests.test_reading import workbook

LAST = {"ACME": 50.0, "BOLT": 200.0, "TOTAL": 40.0}
BOOK = {"ACME": 150_000, "BOLT": -40_000}

SAME_BOOK = {
    "a preamble, cash, a total and a footer": """"Positions for account ...123 as of 04:10 PM ET, 2024/02/26"

"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Gain $","% of Acct","Security Type"
"ACME","ACME CORP","3,000","$50.00","$150,000.00","$1,200.00","130%","Equity"
"BOLT","BOLT INC","-200","$200.00","-$40,000.00","-$35.00","--","Equity"
"Cash & Cash Investments","--","--","--","$5,000.00","--","4%","Cash and Money Market"
"Account Total","--","--","--","$115,000.00","$1,165.00","--","--"

"Values are delayed, and are given for information only."
""",
    "a statement in sections": """Statement,Header,Field Name,Field Value
Statement,Data,Period,"February 26, 2024"
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,Order,Stocks,USD,BOLT,"2024-02-26, 10:00:00",-50,199,9950
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Cost Price,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,ACME,3000,1,45,50,150000
Open Positions,Data,Lot,Stocks,USD,ACME,3000,1,45,50,150000
Open Positions,Data,Summary,Stocks,USD,BOLT,-200,1,199,200,-40000
Open Positions,Total,,Stocks,USD,,,,,,110000
""",
    "lots": "symbol,shares\nACME,1000\nBOLT,-200\nacme,2000\n",
    "purchases and sales": "Symbol,Action,Quantity\nACME,Buy,3500\nBOLT,Sell,200\nACME,Sell,500\n",
    "sides under an unknown heading": "symbol,flag,value\nACME,L,150000\nBOLT,S,40000\n",
    "sides as titles": "symbol,value\nLong positions,\nACME,150000\nShort positions,\nBOLT,40000\n",
    "a fund's name": "Bear Short Index holdings\nsymbol,value\nACME,150000\nBOLT,-40000\n",
    "an accountant's title": "symbol,value\nACME,150000\nSecurities sold not yet purchased,\nBOLT,40000\n",
    "sides as a book": "symbol,value,book\nACME,150000,Long\nBOLT,40000,Short\n",
    "sides in the kind": "symbol,value,type\nACME,150000,Common Stock\nBOLT,40000,Common Stock - Short\n",
    "sides as flags": "symbol,value,Short?\nACME,150000,N\nBOLT,40000,Y\n",
    "sides in the weights": "symbol,value,weight\nACME,150000,136%\nBOLT,40000,-36%\n",
    "the term of a lot": "symbol,value,Long/Short\nACME,150000,Short Term\nBOLT,\u201340000,Long Term\n",
    "a swap": "symbol,type,qty,value\nACME,Equity Swap,3000,1200\nBOLT,Equity,-200,-40000\n",
    "pence": "Code,Units held,Price (pence),Value (£)\nACME,3000,5000,150000\nBOLT,-200,20000,-40000\n",
    "thousands": "Ticker,Value (x$1000)\nACME,150\nBOLT,-40\n",
    "millions": "Ticker,Exposure USD mn\nACME,0.15\nBOLT,-0.04\n",
    "a future": "Symbol,Type,Quantity,Multiplier,Price,Value\nACME,FUT,30,100,50,812\nBOLT,STK,-200,1,200,-40000\n",
    "German": "Depot 1\nBezeichnung;Kürzel;Stück;Kurs;Kurswert\nAcme AG;ACME;3.000;50,00;150.000,00\n"
    "Bolt SE;BOLT;-200;200,00;-40.000,00\nGesamt;;;;110.000,00\n",
    "Dutch": 'Product,Symbool,Aantal,Slotkoers,Waarde in EUR\nCASH & CASH FUND,,,,"12,50"\n'
    'Acme,ACME,3000,"50,00","150000,00"\nBolt,BOLT,-200,"200,00","-40000,00"\n',
    "Italian": "Simbolo;Quantità;Controvalore\nACME;3000;150.000,00\nBOLT;-200;-40.000,00\nTotale;;110.000,00\n",
    "subtotals": "name,value\nACME,150000\nSubtotal,150000\nBOLT,-40000\nSubtotal,-40000\nGrand total,110000\n",
}


@pytest.fixture(scope="module")
def prices():
    series = {name: market(12, step=30, seed=seed)[0] for seed, name in enumerate(LAST)}
    return {name: each * LAST[name] / each.iloc[-1] for name, each in series.items()}


@pytest.fixture
def book_of(prices, tmp_path):
    def read(content, name="book.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return wm.portfolio(prices, tmp_path / name)

    return read


def values(book):
    return pytest.approx(book.holdings["value"].to_dict())


@pytest.mark.parametrize("name", SAME_BOOK)
def test_each_export_gives_the_same_book_without_a_warning(book_of, name):
    assert values(book_of(SAME_BOOK[name])) == BOOK


def test_positions_come_in_the_containers_of_prices(book_of, prices):
    table = pd.DataFrame({"Ticker": list(BOOK), "Market Value": list(BOOK.values())})
    sheets = workbook(Cover=pd.DataFrame({"Quarterly report": []}), Holdings=table)
    for name, content in {"a.parquet": table.to_parquet(), "a.json": table.to_json(orient="records")}.items():
        assert values(book_of(content, name)) == BOOK
    assert values(book_of(sheets, "a.xlsx")) == values(wm.portfolio(prices, table)).expected == BOOK


def test_a_total_is_a_total_only_if_it_adds_up(book_of, prices):
    assert values(book_of("name,value\nACME,150000\nBOLT,-40000\nTotal,110000\n")) == BOOK
    assert values(book_of("name,value\nACME,150000\nBOLT,-40000\nTotal,70000\n")) == BOOK | {"Total": 70000}
    for sign in (1, -1):
        assert values(book_of(f"name,value\nACME,{sign}\nTotal,{-sign}\n")) == {"ACME": sign, "Total": -sign}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value\nACME,150000\nBOLT,-40000\nSum,135000\n", "a total of 135,000, where the rows add up to 110,000"),
        ("symbol,name,value\nACME,,150000\nBOLT,,-40000\n,Private loan,9000\n", "line 4.*without a symbol"),
        ("symbol,qty,price,value\nACME,30,50,150000\nBOLT,-200,200,-40000\n", "ACME has a value of 150,000"),
        ("symbol,qty,value\nACME,300,150000\nBOLT,-200,-40000\n", "ACME costs 500 by the positions and 50 by"),
        ("symbol,value,hedge ratio,gearing\nACME,150000,1,2\nBOLT,-40000,1,3\n", "'gearing' could not be understood"),
        ("symbol,value\nACME,75000\nACME,75000\nBOLT,-40000\n", "'ACME' are added as lots"),
        ("symbol,value\nBOLT,-40000\nWatchlist,\nACME,150000\n", "ACME, is marked 'Watchlist'"),
        ("symbol,value,status\nACME,150000,Closed\nBOLT,-40000,Open\n", "ACME, is marked 'Closed'"),
        ("Name;Wert (TEUR)\nACME;150,000\nBOLT;-40,000\n", "taken as a decimal mark"),
        ("(in thousands)\nsymbol,value\nACME,150\nBOLT,-40\n", "multiplied by 1,000"),
    ],
)
def test_what_is_doubtful_is_named(book_of, text, message):
    with warnings.catch_warnings(action="ignore"):
        book = book_of(text)
    assert values(book) == BOOK and pd.Series(book.warnings).str.contains(message).any(), book.warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,put/call,value\nACME,,5\nBOLT,Put,7\n", "line 3.*is an option"),
        ("symbol,value\nACME,5\nBOLT  240621C00200000,7\n", "is an option"),
        ("symbol,type,qty\nACME,Future,5\n", "future whose size is not stated"),
        ("symbol,side,value\nACME,long,5\nBOLT,flat?,7\n", "write long or short"),
        ("date,symbol,value\n2024-02-23,ACME,5\n2024-02-23,BOLT,6\n2024-02-26,ACME,7\n2024-02-26,BOLT,8\n", "dates"),
        ("symbol,isin,value\nACME,US0000000001,5\nACME,DE0000000002,7\n", "different securities"),
        ("symbol,type,value\nACME,Equity,5\nACME,Fixed Income,7\n", "different securities"),
        ("symbol,value\nCash,5\n", "nothing but cash"),
    ],
)
def test_what_is_not_supported_is_refused(book_of, text, message):
    with pytest.raises(wm.InputError, match=message):
        book_of(text)


def test_inspect_accounts_for_every_line_and_the_report_for_what_is_left_out(prices, tmp_path, blank_figures):
    text, book, table = SAME_BOOK["a preamble, cash, a total and a footer"], tmp_path / "b.csv", tmp_path / "p.csv"
    book.write_text(text), pd.DataFrame(prices).drop(columns="TOTAL").to_csv(table)
    found = json.loads(wismc("inspect", table, "--positions", book, "--json").stdout)
    assert [row["line"] for row in found["rows"]] == [n for n, line in enumerate(text.splitlines(), 1) if line]
    assert [row["is_left_out"] for row in found["rows"]] == [False] * 4 + [True, False, False]
    assert len(found["columns"]) == 8 and "a total, which adds up" in wismc("inspect", "--positions", book).stdout
    wismc("forecast", table, "--positions", book, "--paths", 200, "--lam", 0.9, "-o", tmp_path / "out")
    assert "Cash &amp; Cash Investments" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("holding", "own", "other"),
    [("DE", "DE_daily", "ALV.DE"), ("B", "B", "BRK.B"), ("BRK", "BRK 2024", "BRK.B"), ("A", "prices_A", "BF-A")],
)
def test_a_holding_gets_its_own_prices_and_no_others(prices, tmp_path, holding, own, other):
    for stem, name in ((own, "ACME"), (other, "BOLT"), ("ZZZ", "TOTAL")):
        prices[name].to_csv(tmp_path / f"{stem}.csv")
    files, positions = sorted(tmp_path.iterdir()), {holding: 1, "ZZZ": 1}
    with warnings.catch_warnings(action="ignore"):
        assert wm.portfolio(files, positions).holdings.at[holding, "last_price"] == pytest.approx(LAST["ACME"])
    files.remove(tmp_path / f"{own}.csv")
    with warnings.catch_warnings(action="error"), pytest.raises((wm.InputError, wm.WismcWarning), match=holding):
        wm.portfolio(files, positions)


def test_shares_are_valued_at_the_close_and_not_at_the_adjusted_price(prices):
    table = pd.DataFrame({"close": prices["ACME"], "adj close": prices["ACME"] * 0.8})
    book = wm.portfolio({"ACME": wm.read_prices(io.StringIO(table.to_csv()))}, {"ACME": 10}, shares=True)
    assert_allclose(book.holdings["value"], 500)
