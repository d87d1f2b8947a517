import bz2
import contextlib
import gzip
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from gpu_wismc.support import limits

LAYOUTS = sorted((Path(__file__).parent / "data" / "layouts").iterdir())
IN_UTC = ("binance", "blaizard", "databento", "dukascopy", "taq", "tradingview", "truefx", "yfinance")
TIMES = pd.date_range("2023-01-11 09:30", periods=60, freq="97min", unit="ns")
PRICES = (998 + np.cumsum(np.random.default_rng(0).integers(-40, 60, 60)) / 100).round(2)
CLEAN = pd.DataFrame({"time": TIMES, "close": PRICES})
CSV = CLEAN.to_csv(index=False, lineterminator="\n").encode()


def read(text, **options):
    return wm.read_prices(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def assert_clean(prices):
    assert prices.dtype == float and isinstance(prices.index, pd.DatetimeIndex)
    assert_array_equal(prices.index.tz_localize(None), TIMES)
    assert_array_equal(prices, PRICES)


@pytest.mark.parametrize("path", LAYOUTS, ids=lambda path: path.stem)
def test_vendor_layouts(path):
    prices = wm.read_prices(path, symbol="AAH1" if path.stem == "databento" else None)
    first, freq = ("2021-03-30", "D") if "daily" in path.stem else ("2021-03-04 10:00", "min")
    assert list(prices.index) == list(
        pd.date_range(first, periods=3, freq=freq, tz="UTC" if path.stem.startswith(IN_UTC) else None)
    )
    assert_allclose(prices, [51, 51.25, 51.3], rtol=1e-15)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    buffer, info = io.BytesIO(), tarfile.TarInfo("prices.csv")
    info.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w:gz") as bundle:
        bundle.addfile(info, io.BytesIO(content))
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


SPLIT = pd.DataFrame({"Datum": TIMES.normalize(), "Uhrzeit": TIMES.time, "Schlusskurs": PRICES})
CONTAINERS = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "tar": lambda: tarred(CSV),
    "zip with clutter": lambda: zipped(**{"__MACOSX/._a.csv": "\0", "README.txt": "Terms", "a.csv": CSV}),
    "zip of overlapping months": lambda: zipped(
        **{"b.csv": CLEAN[:40].to_csv(index=False), "a.csv": CLEAN[30:].to_csv(index=False)}
    ),
    "parquet": lambda: CLEAN.to_parquet(),
    "parquet with an index": lambda: CLEAN.set_index("time").to_parquet(),
    "parquet with epochs": lambda: CLEAN.assign(time=TIMES.asi8).to_parquet(),
    "xlsx with a cover": lambda: workbook(About=pd.DataFrame({"Source": ["a broker"]}), Data=CLEAN),
    "xlsx with date and clock": lambda: workbook(Kurse=SPLIT),
    "pandas row numbers": lambda: CLEAN.to_csv(),
    "R row names": lambda: CLEAN.set_axis(range(1, 61)).to_csv(index_label=False),
    "R's xts": lambda: (
        CLEAN.set_index("time")
        .rename(columns={"close": "AAA.Close"})
        .assign(**{"AAA.Volume": 5})
        .to_csv(index_label=False)
    ),
    "spaces": lambda: CSV.replace(b",", b"   "),
    "Excel's hint": lambda: b"sep=;\r\n" + CSV.replace(b",", b";"),
    "UTF-16 without a mark": lambda: CSV.decode().encode("utf-16-le"),
    "old Mac lines": lambda: CSV.replace(b"\n", b"\r"),
    "trailing separators": lambda: CSV.replace(b"\n", b",\n").replace(b"close,", b"close"),
    "ragged notes": lambda: CSV.replace(b"close", b"close,note").replace(b"\n2023-01-12", b",late\n2023-01-12"),
    "Excel day numbers": lambda: CLEAN.assign(time=TIMES.to_julian_date() - 2415018.5).to_csv(
        index=False, float_format="%.6f"
    ),
    "currency": lambda: CLEAN.assign(close=[f"${price:,.2f}" for price in PRICES]).to_csv(index=False),
    "a note over two lines": lambda: CLEAN.assign(note=["one\ntwo", *"x" * 59])[["time", "note", "close"]].to_csv(
        index=False
    ),
    "dates saved as floats": lambda: CLEAN.assign(
        date=TIMES.strftime("%Y%m%d.0"), time=TIMES.strftime("%H%M00").astype(float)
    ).to_csv(index=False),
    "dotted clock": lambda: SPLIT.assign(Uhrzeit=TIMES.strftime("%H.%M.%S")).to_csv(index=False),
    "seconds of the day": lambda: SPLIT.assign(Uhrzeit=(TIMES - TIMES.normalize()).seconds).to_csv(index=False),
    "fractions of the day": lambda: SPLIT.assign(Uhrzeit=(TIMES - TIMES.normalize()).seconds / 86400).to_csv(
        index=False
    ),
    "hour and minute": lambda: CLEAN.assign(time=TIMES.date, hour=TIMES.hour, minute=TIMES.minute).to_csv(index=False),
    "every part": lambda: pd.DataFrame(
        {part: getattr(TIMES, part) for part in ("year", "month", "day", "hour", "minute")} | {"value": PRICES}
    ).to_csv(index=False),
    "volumes in two currencies": lambda: CLEAN.assign(**{"Volume BTC": 1, "Volume USD": 2}).to_csv(index=False),
    "two names over one stamp": lambda: (
        "date,time,close,volume\n" + CLEAN.assign(v=7).to_csv(index=False, header=False)
    ),
    "footer": lambda: CSV + b"\nSource: a broker\nRows,60,in,all\n",
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_and_habits(name):
    assert_clean(read(CONTAINERS[name]()))


def test_pandas_objects_paths_and_patterns(tmp_path):
    wide = pd.concat(
        {"Close": pd.DataFrame({"AAA": PRICES, "BBB": 2 * PRICES}, TIMES)}, axis=1, names=["Price", "Ticker"]
    )
    for source in (CLEAN, CLEAN.set_index("time")["close"], CLEAN[::-1].astype(str), SPLIT, pd.Series(PRICES, TIMES)):
        assert_clean(wm.read_prices(source))
    for source in (
        wide,
        wide.swaplevel(axis=1),
        wide["Close"],
        io.StringIO(wide.to_csv()),
        io.StringIO(wide.swaplevel(axis=1).to_csv()),
    ):
        assert_clean(wm.read_prices(source, symbol="AAA"))
    CLEAN[:20].to_csv(tmp_path / "a.csv", index=False, date_format="%d/%m/%Y %H:%M")  # ambiguous by itself
    CLEAN[20:].to_csv(tmp_path / "b.csv", index=False, date_format="%d/%m/%Y %H:%M")
    assert_clean(wm.read_prices(str(tmp_path / "*.csv")))
    assert [
        item["name"] for item in wm.read_prices([tmp_path / "b.csv", tmp_path / "a.csv"]).attrs["reading"]["inputs"]
    ] == ["b.csv", "a.csv"]


TIME_STYLES = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y/%m/%d %H:%M",
    "%Y%m%d %H%M%S",
    "%Y%m%d%H%M%S",
    "%Y%m%d%H%M",
    "%Y.%m.%d|%H:%M",
    "%d.%m.%Y %H:%M:%S",
    "%d.%m.%y|%H:%M",
    "%d/%m/%Y %H.%M.%S",
    "%m/%d/%Y %I:%M %p",
    "%m/%d/%y|%I:%M:%S %p",
    "%d-%b-%Y %H:%M",
    "%b %d, %Y %H:%M",
    "%a, %d %B %Y %H:%M:%S GMT",
    "%Y%m%d|%H%M%S",
    "%d%b%Y:%H:%M:%S",
    "%Y-%m-%d %H:%M:%S+0000",
    "s",
    "ms",
    "us",
    "ns",
]


@settings(max_examples=120)
@given(
    style=st.sampled_from(TIME_STYLES),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0"), (".", "'")]),
    sep=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    header=st.sampled_from(
        [None, ("Date", "Time", "Close"), (" DATUM ", "ZEIT", "Schluß (€)"), ("Data", "Ora", "Ultimo")]
    ),
    habits=st.sets(st.sampled_from(["quoted", "title", "reversed", "blank rows", "repeated header", "crlf"])),
)
def test_resaved_forms_read_alike(style, marks, sep, encoding, header, habits):
    def line(fields):
        return sep.join(f'"{field}"' if "quoted" in habits or sep in field else field for field in fields)

    stamps = TIMES.strftime(style) if "%" in style else TIMES.as_unit(style).asi8.astype(str)
    numbers = [f"{price:,.2f}".translate({ord("."): marks[0], ord(","): marks[1]}) for price in PRICES]
    lines = [line([*stamp.split("|"), number]) for stamp, number in zip(stamps, numbers, strict=True)]
    lines = lines[::-1] if "reversed" in habits else lines
    lines[30:30] = ["", sep * (1 + ("|" in style))] * ("blank rows" in habits)
    if header:
        names = line(header if "|" in style else header[::2])
        lines[10:10] = [names] * ("repeated header" in habits)
        lines[:0] = [*(["Kurse für März, exported 2023-02-01", ""] * ("title" in habits)), names]
    assert_clean(read(("\r\n" if "crlf" in habits else "\n").join(lines).encode(encoding)))


def survives(data):
    with contextlib.suppress(wm.InputError):
        prices = read(data)
        assert prices.index.is_monotonic_increasing and (prices > 0).all() and np.isfinite(prices).all()
        assert np.isfinite(wm.to_returns(prices)).all()


@settings(max_examples=200)
@given(st.sampled_from([b"", b"PK\x03\x04", b"PAR1", b"\x1f\x8b", b"\xff\xfe", b"BZh"]), st.binary(max_size=200))
@pytest.mark.filterwarnings("ignore::gpu_wismc.DataWarning")
def test_arbitrary_bytes_raise_only_input_errors(magic, data):
    survives(magic + data)


TOKENS = [
    *',;\t\n\r" -:./0159eZ+',
    "",
    "\0",
    "é",
    "close",
    "date",
    "time",
    "bid",
    "Ticker",
    "2021-03-04",
    "9" * 19,
    "1e999",
    "nan",
    "PM",
    "٣",
    "²",
]


@settings(max_examples=250)
@given(
    st.sampled_from(LAYOUTS),
    st.lists(st.tuples(st.integers(0, 600), st.integers(0, 12), st.sampled_from(TOKENS)), min_size=1, max_size=6),
)
@pytest.mark.filterwarnings("ignore::gpu_wismc.DataWarning")
def test_damaged_files_raise_only_input_errors(path, edits):
    text = path.read_text()
    for position, length, token in edits:
        position %= len(text) + 1
        text = text[:position] + token + text[position + length :]
    survives(text.encode())


AMBIGUOUS = {
    "day or month": ("date,close\n01/02/2024,5\n02/02/2024,6\n", "--date-order", {"date_order": "mdy"}),
    "decimal or thousands": ('date,close\n2024-01-02,"5,000"\n2024-02-02,"6,000"\n', "--decimal", {"decimal": ","}),
    "several symbols": (
        "date,ticker,close\n2024-01-02,A,5\n2024-01-02,B,9\n2024-02-02,A,6\n",
        "'A', 'B'.*--symbol",
        {"symbol": "a"},
    ),
    "unknown columns": (
        "date,foo,bar\n2024-01-02,9,5\n2024-02-02,8,6\n",
        "'foo', 'bar'.*--price-column",
        {"price_column": "bar"},
    ),
    "two closes": ("date,close,close\n2024-01-02,9,5\n2024-02-02,8,6\n", "--price-column", {"price_column": 3}),
    "only an open": ("date,open,volume\n2024-01-02,5,1\n2024-02-02,6,1\n", "--price-column", {"price_column": "OPEN"}),
    "odd times": ("date,close\n2024_002,5\n2024_033,6\n", "--time-format", {"time_format": "%Y_%j"}),
    "zero price": (
        "date,close\n2024-01-02,5\n2024-01-03,0\n2024-02-02,6\n",
        "not positive.*line 3.*--skip-bad-rows",
        {"skip_bad_rows": True},
    ),
    "unreadable price": (
        "date,close\n2024-01-02,5\n2024-01-03,5x\n2024-02-02,6\n",
        "'5x'.*--skip-bad-rows",
        {"skip_bad_rows": True},
    ),
    "impossible date": (
        "date,close\n2024-01-02,5\n2024-01-32,7\n2024-02-02,6\n",
        "2024-01-32",
        {"skip_bad_rows": True},
    ),
    "code page": (
        "Дата,Цена,Объём\n2024-01-02,5,1\n2024-02-02,6,1\n".encode("cp1251"),
        "--price-column",
        {"encoding": "cp1251", "price_column": "Цена"},
    ),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
@pytest.mark.filterwarnings("ignore::gpu_wismc.DataWarning")
def test_an_ambiguous_file_names_the_option_that_settles_it(name):
    text, message, options = AMBIGUOUS[name]
    with pytest.raises(wm.InputError, match=message) as caught:
        read(text)
    assert "\n" not in str(caught.value)
    assert read(text, **options).to_dict() == {pd.Timestamp("2024-01-02"): 5, pd.Timestamp("2024-02-02"): 6}


REFUSED = {
    "unquoted decimal commas": (CSV.replace(b".", b","), "2 names but the rows have 3"),
    "unquoted thousands": (
        CLEAN.assign(close=[f"{p:,.2f}" for p in PRICES]).to_csv(index=False).replace('"', ""),
        "fields",
    ),
    "a name too many": ("date,open,close,volume\n2024-01-02,5,100\n2024-01-03,6,200\n", "4 names but the rows have 3"),
    "rounded epochs": ("time,close\n1.73837E+12,5\n1.73837E+12,6\n", "rounded by a spreadsheet"),
    "some offsets": ("time,close\n2024-01-02 10:00+01:00,5\n2024-01-02 10:01,6\n", "offset"),
    "a clock beside an unreadable date": ("date,time,close\n45.425,10:00,5\n45.425,10:01,6\n", "45.425"),
    "no times": ("close\n5\n6\n", "--no-times"),
    "open quote": (CSV.replace(b"\n2023-01-12 00", b'\n"2023-01-12 00'), "not closed"),
    "two sheets": (lambda: workbook(A=CLEAN, B=CLEAN), "'A', 'B'.*--sheet"),
    "cut short": (gzip.compress(CSV)[:-20], "damaged"),
    "empty": (b"\n", "empty"),
    "header only": (b"time,close\n", "no rows"),
    "stacked instruments": (
        pd.concat([CLEAN, CLEAN.assign(close=PRICES * 1.1)]).to_csv(index=False),
        "several instruments",
    ),
    "interleaved instruments": (
        pd.concat([CLEAN, CLEAN.assign(close=PRICES * 1.1)]).sort_index(kind="stable").to_csv(index=False),
        "several instruments",
    ),
    "files of two instruments": (
        zipped(**{"a.csv": CSV, "b.csv": CLEAN.assign(close=PRICES * 2).to_csv(index=False)}),
        "several instruments",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_rightly_is_refused(name):
    content, message = REFUSED[name]
    with pytest.raises(wm.InputError, match=message):
        read(content() if callable(content) else content)


def test_every_dropped_row_is_counted():
    extra = b"2023-02-01 10:00:00,\n2023-02-01 10:01:00,null\ntime,close\n"
    extra += b"2023-02-01 10:02:00,abc\n2023-02-31 10:00:00,5\n2023-02-01 10:03:00,5,6\n"
    with pytest.warns(wm.DataWarning, match="Rows were dropped"):
        prices = read(CSV + extra)
    assert_clean(prices)
    reasons = ("not a data row", "unreadable price", "unreadable time", "wrong number of fields")
    assert prices.attrs["reading"]["dropped"] == {"missing price": 2, **dict.fromkeys(reasons, 1)}


@pytest.mark.parametrize("header", [b"time,close\n", b""])
@pytest.mark.parametrize(
    "row", [b"2023-01-10 10:00:00,", b"2023-01-10 10:00:00,about 5", b"2023-01-10 1o:00:00,5", b"2023-01-10 10:00:00"]
)
def test_a_damaged_first_row_is_counted_and_not_taken_for_a_header(header, row):
    with pytest.warns(wm.DataWarning, match="Rows were dropped: 1 "):
        assert_clean(read(header + row + CSV[CSV.index(b"\n") :]))


def test_repeated_stamps_keep_their_order_even_newest_first():
    rows = ["2024-01-02 10:00:00,1", "2024-01-02 10:00:01,2", "2024-01-02 10:00:01,3", "2024-01-02 10:00:02,4"]
    for lines in (rows, rows[::-1]):
        assert read("\n".join(["time,price", *lines])).tolist() == [1, 2, 3, 4]


def test_a_trade_number_price_size_and_value_are_not_a_bar():
    rows = [f"{1001 + n},{4000.5 - n},0.{n + 1},{400 * (n + 1)}.5,170406720000{n}" for n in range(4)]
    assert read("\n".join(rows)).tolist() == [4000.5, 3999.5, 3998.5, 3997.5]


def test_a_blank_row_does_not_hide_an_unnamed_clock():
    rows = [f"{time:%Y%m%d,%H%M%S},{price}" for time, price in zip(TIMES, PRICES, strict=True)]
    assert_clean(read("\n".join([*rows[:9], ",,", *rows[9:]])))


def test_ten_digits_are_a_date_and_hour_or_else_an_epoch():
    assert str(read("time,close\n2024010209,5.5\n2024010210,6.5\n").index[0]) == "2024-01-02 09:00:00"
    assert str(read("time,close\n2000000000,5.5\n2000000060,6.5\n").index[0]) == "2033-05-18 03:33:20+00:00"


def test_an_hour_column_is_hours():
    assert read("date,hour,close\n2024-01-02,9,5\n2024-01-02,10,6\n").index.hour.tolist() == [9, 10]


def test_the_price_is_chosen_in_the_stated_order():
    names = ["bid", "ask", "last", "close", "adj close"]
    for count, expected in ((2, 1.5), (3, 3), (4, 4), (5, 5)):
        assert read(f"date,{','.join(names[:count])}\n2024-01-02,{','.join('12345'[:count])}\n").item() == expected
    assert read("time,bid,ask,last\n2024-01-02 10:00,1,3,\n2024-01-02 10:01,,5,\n").tolist() == [2, 3]


def test_mixed_offsets_and_the_hour_that_comes_twice():
    instants = pd.date_range("2023-10-28 23:00", periods=30, freq="10min", tz="UTC")
    local = pd.Series(100.0 + np.arange(30), instants.tz_convert("Europe/Rome"), name="close")
    assert list(read(local.to_csv()).index) == list(instants)
    naive = local.tz_localize(None).to_csv()
    prices = read(naive, file_tz="europe/rome")
    assert list(prices.index) == list(instants) and prices.tolist() == local.tolist()
    with pytest.warns(wm.DataWarning, match="daylight saving.*--file-tz"):
        read(naive)


def test_bare_columns_when_declared():
    for text in ("5.5\n6.5\n", "Kurs\n5,5\n6,5\n", "n,close\n1,5.5\n2,6.5\n"):
        assert read(text, times=False).tolist() == [5.5, 6.5]
    assert read("5,5\n6,5\n", times=False, decimal=",").tolist() == [5.5, 6.5]
    assert wm.read_returns(io.StringIO("r\n-1e-3\n0\n0.5%\n")).tolist() == [-0.001, 0, 0.005]
    assert wm.read_returns(io.StringIO("date,close,return\n2024-01-02,5,-0.01\n")).to_dict() == {
        pd.Timestamp("2024-01-02"): -0.01
    }


def test_limits_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 50)
    for content in (CSV, CLEAN.to_parquet()):
        with pytest.raises(wm.InputError, match="over 50 rows"):
            read(content)
    monkeypatch.setattr(limits, "MAX_INPUT_BYTES", 10_000)
    for content in (gzip.compress(CSV * 100), zipped(a=CSV * 100)):
        with pytest.raises(wm.InputError, match="holds over"):
            read(content)


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_feather"])
def test_arrows_threads_are_given_only_memory_that_arrow_owns(writer, tmp_path, monkeypatch):
    """A thread that frees Python's memory needs the GIL, and aborts the process if Python is exiting."""
    getattr(CLEAN, writer)(tmp_path / "prices")
    sources = []
    for module, name in [(pa.csv, "read_csv"), (pa, "BufferReader")]:
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda data, *rest, real=real: sources.append(data) or real(data, *rest))
    wm.read_prices(tmp_path / "prices")
    assert sources and all(each.is_mutable for each in sources) and not pa.py_buffer(b"Python's").is_mutable
