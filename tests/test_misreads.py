"""Files in which the first plausible guess is wrong. Each is read rightly, or asks a question whose answer works."""

import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_wismc as wm
from tests.test_reading import read, workbook, zipped

FAULTS = Path(__file__).parent / "data" / "faults"
CASES = pd.read_csv(FAULTS / "expected.csv", keep_default_na=False)
DAYS = pd.bdate_range("2023-02-13", periods=120, unit="ns")
MINUTES = pd.date_range("2024-05-13 10:00", periods=120, freq="min", unit="ns")


def walk(seed, start=50.0, step=0.012, size=120):
    return (start * np.exp(np.cumsum(np.random.default_rng(seed).normal(0, step, size)))).round(2)


CLOSE, OTHER = walk(1), walk(2, 80)
OPEN = (np.r_[50, CLOSE[:-1]] * np.random.default_rng(3).lognormal(0, 0.003, 120)).round(2)
HIGH, LOW = (np.maximum(OPEN, CLOSE) + 0.2).round(2), (np.minimum(OPEN, CLOSE) - 0.2).round(2)
BEFORE, VOLUME = np.r_[50, CLOSE[:-1]], np.random.default_rng(4).integers(100, 90_000, 120)


def csv(columns, header=True, **more):
    frame = pd.DataFrame(dict(enumerate(columns.values() if isinstance(columns, dict) else columns)))
    return frame.to_csv(index=False, header=list(columns) if isinstance(columns, dict) and header else False, **more)


def upside_down(text, n_header=1):
    lines = text.splitlines()
    return "\n".join(lines[:n_header] + lines[n_header:][::-1])


def assert_is(prices, times=DAYS, values=CLOSE):
    assert_array_equal(prices.index.tz_localize(None), times)
    assert_allclose(prices, values, rtol=1e-12)


@pytest.mark.parametrize(
    "case", [row for row in CASES.itertuples() if "read" in row.outcome], ids=lambda row: row.files
)
def test_reported_files_are_read(case):
    prices = wm.read_prices(str(FAULTS / case.files), **json.loads(case.keywords or "{}"))
    ends = prices.index[[0, -1]].tz_localize(None)
    ends = ends.floor("s").strftime("%H:%M:%S") if case.first_time[2] == ":" else ends
    assert [str(end)[: len(case.first_time)] for end in ends] == [case.first_time, case.last_time]
    assert [len(prices), *prices.iloc[[0, -1]]] == [int(case.rows), float(case.first_price), float(case.last_price)]


def test_a_panel_of_returns_asks_and_the_answer_works():
    with pytest.raises(wm.InputError, match=r"'gvkey' tells apart.*--symbol-column 1 --symbol"):
        wm.read_returns(FAULTS / "panel_of_returns.csv")
    table = pd.read_csv(FAULTS / "panel_of_returns.csv")
    for options in ({"symbol_column": 1, "symbol": "900002"}, {"symbol": 900002}, {"symbol": "beta co"}):
        assert wm.read_returns(FAULTS / "panel_of_returns.csv", **options).tolist() == table["ret"][72:144].tolist()


def advice(path, **grid):
    with pytest.warns(wm.DataWarning) as caught:
        wm.to_returns(wm.read_prices(path), **grid)
    return dict(re.findall(r"--(session|freq) ([\w:,-]*\w)", str(caught[0].message)))


def test_the_advice_for_filled_nights_and_thin_hours_works():
    filled = FAULTS / "nights_filled_forward.csv"
    returns = wm.to_returns(wm.read_prices(filled), **advice(filled))
    assert (len(returns), returns.attrs["grid"]["sessions"]) == (1167, 3)
    thin = FAULTS / "thin_session_hint.csv"
    returns = wm.to_returns(wm.read_prices(thin), **advice(thin))
    assert returns.attrs["grid"]["dropped"].get("outside the session", 0) < 0.05 * 1395


def test_percentages_are_warned_of_and_fractions_are_not():
    with pytest.warns(wm.DataWarning, match="divide them by 100"):
        wm.fit(percent := wm.read_returns(FAULTS / "returns_in_percent.csv"), 0.9)
    wm.fit(percent / 100, 0.9)
    wm.fit(wm.read_returns(FAULTS / "returns_as_fractions.csv"), 0.9)


def since(origin, times=DAYS, unit="D"):
    counts = (times - pd.Timestamp("1970")) / pd.Timedelta(1, unit) + origin
    return counts.astype(int) if (counts % 1 == 0).all() else counts


DAILY = {
    "YEST_CLOSE before the close": {"DATE": DAYS, "YEST_CLOSE": BEFORE, "CLOSE_PRICE": CLOSE},
    "an unheard-of prefix": {"DATE": DAYS, "VT_CLOSE": BEFORE, "CLOSE_PRICE": CLOSE},
    "a close that is yesterday's": {"date": DAYS, "close": BEFORE, "last": CLOSE},
    "a close outside its bar": {"date": DAYS, "close": BEFORE, "high": HIGH - 0.19, "low": LOW + 0.19, "fin": CLOSE},
    "tomorrow's close as a target": {"date": DAYS, "close": CLOSE, "target": np.r_[CLOSE[1:], np.nan]},
    "unknown names, one late": {"date": DAYS, "gestern": BEFORE, "heute": CLOSE},
    "unknown names for a bar": {"päivä": DAYS, "loppu": CLOSE, "ylin": HIGH, "alin": LOW, "alku": OPEN},
    "close, high, low, open": [DAYS, CLOSE, HIGH, LOW, OPEN, VOLUME],
    "low, high, open, close": [DAYS, LOW, HIGH, OPEN, CLOSE, VOLUME],
    "high, low, close, open": [DAYS, HIGH, LOW, CLOSE, OPEN],
    "a volume first": [DAYS, VOLUME, OPEN, HIGH, LOW, CLOSE],
    "a previous close first": [DAYS, BEFORE, OPEN, HIGH, LOW, CLOSE],
    "a previous close alone": [DAYS, BEFORE, CLOSE],
    "volumes with a letter": {
        "Date": DAYS,
        "Umsatz Stk": [f"{10 + n % 13}.{n % 60:02d}K" for n in range(120)],
        "Price": CLOSE,
    },
    "the time of the high": {"Date": DAYS, "Close": CLOSE, "High at": MINUTES.strftime("%H:%M")},
    "a settlement date": {"date": DAYS, "spot": OTHER, "settles": DAYS + pd.offsets.BDay(2), "price": CLOSE},
    "Stata days": {"date": since(3653), "price": CLOSE},
    "Excel days under 'time'": {"time": since(25569), "price": CLOSE},
    "Excel days without a header": [since(25569), CLOSE],
    "MATLAB days": {"datenum": since(719529), "close": CLOSE},
    "MATLAB days without a header": [since(719529), OPEN, HIGH, LOW, CLOSE],
    "a live row without an offset": {"date": [*DAYS[:-1].date, f"{DAYS[-1].date()} 15:42:07"], "close": CLOSE},
    "a live row in UTC": {"date": [*DAYS[:-1].date, f"{DAYS[-1].date()}T15:42:07Z"], "close": CLOSE},
    "a name on the first row only": {"ticker": ["AAA"] + [""] * 119, "date": DAYS, "close": CLOSE},
    "a label lost here and there": {"ticker": np.where(VOLUME % 7, "AAA", ""), "date": DAYS, "close": CLOSE},
    "a weekday column": {"date": DAYS, "weekday": DAYS.day_name(), "month": DAYS.month, "close": CLOSE},
    "Japanese dates": {"日付": DAYS.strftime("%Y年%m月%d日"), "始値": OPEN, "終値": CLOSE},
    "two scripts": {"日期_Date": DAYS, "收盘价_Clpr": CLOSE, "成交量_Trdvol": VOLUME},
}


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("name", DAILY)
def test_daily_layouts(name, newest_first):
    text = csv(DAILY[name])
    assert_is(read(upside_down(text, isinstance(DAILY[name], dict)) if newest_first else text))


SECONDS = (MINUTES - MINUTES.normalize()).seconds
INTRADAY = {
    "seconds": {"time": SECONDS, "price": CLOSE},
    "milliseconds": [SECONDS * 1000, CLOSE, VOLUME],
    "microseconds": [SECONDS.astype(int) * 10**6, CLOSE, VOLUME],
    "nanoseconds": {"ts": SECONDS.astype(int) * 10**9, "price": CLOSE},
    "digits": {"time": MINUTES.strftime("%H%M%S"), "price": CLOSE},
    "text": {"time": MINUTES.strftime("%H:%M"), "price": CLOSE},
    "Excel fractions": {"time": since(25569, MINUTES), "price": CLOSE},
    "MATLAB fractions": {"time": since(719529, MINUTES).round(6), "price": CLOSE},
    "MATLAB days and a clock": {"date": since(719529, MINUTES.normalize()), "time": MINUTES.time, "price": CLOSE},
    "Excel days and fractions": {"date": since(25569, MINUTES.normalize()), "time": SECONDS / 86400, "price": CLOSE},
    "a date and milliseconds": [MINUTES.strftime("%Y%m%d"), SECONDS * 1000, CLOSE],
    "ticks of .NET": {"time": MINUTES.asi8 // 100 + 621355968 * 10**9, "price": CLOSE},
    "a Korean clock": {"일시": MINUTES.strftime("%Y-%m-%d 오전 %I:%M"), "종가": CLOSE},
}


@pytest.mark.parametrize("name", INTRADAY)
def test_times_of_day(name, tmp_path):
    (path := tmp_path / "AAA_2024-05-13_34200000.csv").write_text(csv(INTRADAY[name]), "utf-8")
    assert_is(wm.read_prices(path), MINUTES)


@pytest.mark.parametrize("first", ["1926-07", "2003-01"])
@pytest.mark.parametrize("name", ["date", ""])
def test_months(first, name):
    months = pd.date_range(first, periods=120, freq="MS", unit="ns")
    assert_is(read(csv({name: months.strftime("%Y%m"), "close": CLOSE})), months)


EVERY_DAY, OLD_DAYS = pd.date_range("2021-03-01", periods=120, unit="ns"), DAYS - pd.Timedelta(weeks=520)
PAIR = {"date": DAYS.repeat(2), "close": np.c_[CLOSE, OTHER].ravel()}
TURNS = np.random.default_rng(5).permutation(240) < 120
TICKS = pd.date_range("2024-05-13 10:00:01", periods=240, freq="7s", unit="ns")
MIXED = np.empty(240)
MIXED[TURNS], MIXED[~TURNS] = walk(6, 500, 1e-4), walk(7, 502, 1e-4)
SIDE_BY_SIDE = f"AAA US,,,BBB US,\nDate,PX_LAST,,Date,PX_LAST\n{csv([OLD_DAYS, OTHER, [''] * 120, DAYS, CLOSE])}"

QUESTIONS = {
    "Stata or Excel": (
        csv({"date": since(3653, EVERY_DAY), "close": CLOSE}),
        r"stata \(from 2021-03-01",
        {"time_format": "stata"},
        EVERY_DAY,
    ),
    "R or Stata": (
        csv({"date": since(0, EVERY_DAY), "close": CLOSE}),
        r"days \(from 2021-03-01",
        {"time_format": "days"},
        EVERY_DAY,
    ),
    "a Mac's Excel": (
        csv({"date": since(24107), "close": CLOSE}),
        r"excel1904 \(from 2023-02-13",
        {"time_format": "excel1904"},
    ),
    "ordinals": (
        csv({"date": since(719163), "close": CLOSE}),
        r"ordinal \(from 2023-02-13",
        {"time_format": "ordinal"},
    ),
    "SAS seconds": (
        csv({"date": since(315619200, unit="s"), "close": CLOSE}),
        r"sas \(from 2023-02-13",
        {"time_format": "sas"},
    ),
    "titled blocks": (SIDE_BY_SIDE, "'AAA US', 'BBB US'.*--symbol", {"symbol": "BBB US"}),
    "blocks by number": (SIDE_BY_SIDE, "--symbol", {"price_column": 5}),
    "blocks without a gap": (csv([OLD_DAYS, OTHER, DAYS, CLOSE]), "side by side.*--price-column", {"price_column": 4}),
    "dates after their prices": (csv([OTHER, OLD_DAYS, CLOSE, DAYS]), "--price-column", {"price_column": 3}),
    "numbered twins": (
        csv({"Date": OLD_DAYS, "Close": OTHER, "Date.1": DAYS, "Close.1": CLOSE}),
        "--price-column",
        {"price_column": "Close.1"},
    ),
    "blocks with their own names": (
        csv({"Date": OLD_DAYS, "Gold": OTHER, "Oil date": DAYS, "Oil": CLOSE}),
        "'Gold', 'Oil'",
        {"symbol": "Oil"},
    ),
    "labelled blocks": (csv([["A"] * 120, OLD_DAYS, OTHER, ["B"] * 120, DAYS, CLOSE]), "'A', 'B'", {"symbol": "B"}),
    "an adjusted close without a name": (
        csv([DAYS, 2 * OPEN, 2 * HIGH, 2 * LOW, 2 * CLOSE, CLOSE]),
        "--price-column",
        {"price_column": 6},
    ),
    "labels under any name": (
        csv({"which": ["x", "y"] * 120, **PAIR}),
        "'which' tells apart.*'x', 'y'",
        {"symbol": "x"},
    ),
    "numbers as labels": (csv({**PAIR, "id": [7, 9] * 120}), "--symbol-column 3", {"symbol_column": 3, "symbol": "7"}),
    "expiries as labels": (
        csv({**PAIR, "expiry": ["2024-03-15", "2024-06-21"] * 120}),
        "'expiry' tells",
        {"symbol": "2024-03-15"},
    ),
    "a series within a symbol": (
        csv({"symbol": ["A"] * 240, "series": ["EQ", "BE"] * 120, **PAIR}),
        "'series' tells",
        {"symbol": "EQ"},
    ),
    "one label blank": (csv({"ticker": ["A", ""] * 120, **PAIR}), r"'\(blank\)', 'A'", {"symbol": "A"}),
    "the blank one wanted": (csv({"ticker": ["", "A"] * 120, **PAIR}), "tells apart", {"symbol": "(blank)"}),
    "names given once": (
        csv({"ticker": ["B", *[""] * 119, "A", *[""] * 119], "date": [*DAYS, *DAYS], "close": [*OTHER, *CLOSE]}),
        "'A', 'B'",
        {"symbol": "A"},
    ),
    "ticks at close prices": (
        csv({"time": TICKS, "leg": np.where(TURNS, "H4", "M4"), "price": MIXED}),
        "'leg' tells",
        {"symbol": "H4"},
        TICKS[TURNS],
        MIXED[TURNS],
    ),
    "two tables in JSON": (
        json.dumps(
            {
                "bars": {
                    name: [{"t": str(t), "c": c} for t, c in zip(DAYS, values, strict=True)]
                    for name, values in (("A", CLOSE), ("B", OTHER))
                }
            }
        ),
        "'A', 'B'",
        {"symbol": "A"},
    ),
    "an unknown code page": (
        csv({"Дата": DAYS, "Цена": CLOSE, "Объём": VOLUME}).encode("koi8-r"),
        "--encoding",
        {"encoding": "koi8-r", "price_column": "Цена"},
    ),
    "zeros for no trade": (
        csv({"date": [*DAYS, *OLD_DAYS[:40]], "close": [*CLOSE, *[0] * 40]}),
        "--skip-bad-rows",
        {"skip_bad_rows": True},
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_each_question_has_an_answer_that_works(name):
    text, question, answer, *truth = QUESTIONS[name]
    with pytest.raises(wm.InputError, match=question):
        read(text)
    with warnings.catch_warnings(action="ignore" if "skip_bad_rows" in answer else "error"):
        assert_is(read(text, **answer), *truth)


def test_a_shorter_block_ends_where_it_does():
    frame = pd.DataFrame(
        {
            "Date": pd.Series(OLD_DAYS),
            "Last": OTHER,
            "": None,
            "Date ": pd.Series(DAYS[:70]),
            "Last ": pd.Series(CLOSE[:70]),
        }
    )
    assert_is(read(frame.to_csv(index=False), price_column=5), DAYS[:70], CLOSE[:70])
    assert_is(read(workbook(Data=frame), price_column=6), DAYS[:70], CLOSE[:70])


def test_one_instruments_ticks_are_not_split_by_their_sides_venues_or_sessions():
    rng = np.random.default_rng(8)
    times = pd.Timestamp("2024-05-13") + pd.to_timedelta(np.sort(rng.integers(0, 3000, 2000)), "min")
    buys = rng.random(2000) < 0.5
    prices = 3 + 0.01 * (np.cumsum(rng.choice([-1, 0, 1], 2000, p=[0.05, 0.9, 0.05])) + buys)
    marks = {"bs": buys, "venue": rng.choice(list("PQZ"), 2000), "half": times.hour // 12}
    marks["seq"] = pd.Series(times).groupby(times).cumcount()
    assert_is(read(csv({"time": times, "price": prices.round(2), **marks})), times, prices)


def test_instruments_in_random_turns_are_refused_without_any_label():
    prices = np.where(TURNS, MIXED, 1.3 * MIXED)
    with pytest.raises(wm.InputError, match="several instruments"):
        read(csv({"time": TICKS, "price": prices}))
    with pytest.raises(wm.InputError, match="several instruments"):
        wm.to_returns(pd.Series(prices, TICKS))


def test_minus_signs_are_ignored_only_where_the_prices_fit_in():
    signed = np.where(VOLUME % 5, CLOSE, -CLOSE)
    with pytest.warns(wm.DataWarning, match="minus sign"):
        assert_is(read(csv({"date": DAYS, "price": signed})))
    spread, changes, stray = CLOSE - CLOSE.mean(), CLOSE - BEFORE, np.r_[CLOSE[:-2], -7.3, CLOSE[-1]]
    for values, cure in ((spread, "crosses zero"), (changes, "--returns"), (stray, "--skip-bad-rows")):
        with pytest.raises(wm.InputError, match=f"not positive.*{cure}"):
            read(csv({"date": DAYS, "prc": values}))


@pytest.mark.parametrize("damage", [(r"^(\S{10}),", r"\1x,"), (r"(\d)$", r"\1x"), (r"$", ",1,2"), (r",(?=\d)", ",-9")])
def test_dropping_is_advised_only_for_a_few_rows(damage):
    lines = csv({"date": DAYS, "close": CLOSE}).splitlines()
    for n_bad in (6, 55):
        with pytest.raises(wm.InputError) as caught:
            read("\n".join([*lines[:-n_bad], *(re.sub(*damage, line) for line in lines[-n_bad:])]))
        assert ("--skip-bad-rows" in str(caught.value)) == (n_bad == 6)


def test_a_second_part_in_another_form_is_not_taken_for_a_footer():
    with pytest.raises(wm.InputError, match="unreadable time"):
        read(csv({"date": DAYS, "close": CLOSE}) + "".join(f"day {n},{n} Rs\n" for n in range(40)))


def test_bars_that_join_up_backwards_are_warned_of():
    text = csv({"open": BEFORE, "close": CLOSE})
    assert_array_equal(read(text, times=False), CLOSE)
    with pytest.warns(wm.DataWarning, match="newest first"):
        read(upside_down(text), times=False)


def test_files_without_rows_are_listed_and_other_faults_still_stop_the_read():
    good = csv({"date": DAYS, "close": CLOSE})
    prices = read(zipped(**{"a.csv": "", "b.csv": good, "c.csv": "date,close\n"}))
    assert_is(prices)
    assert list(prices.attrs["reading"]["skipped"]) == ["the stream/a.csv", "the stream/c.csv"]
    with pytest.raises(wm.InputError, match=r"c\.csv"):
        read(zipped(**{"b.csv": good, "c.csv": "Rate limit exceeded\n"}))
    with pytest.raises(wm.InputError, match="no symbol 'QQC'"):
        wm.read_prices(str(FAULTS / "hourly/*.csv"), symbol="QQC")


def test_clock_times_are_never_piled_onto_one_day():
    day = csv(INTRADAY["milliseconds"])
    with pytest.raises(wm.InputError, match=r"no date.*name"):
        read(zipped(**{"monday.csv": day, "tuesday.csv": day}))
    with pytest.raises(wm.InputError, match="starts again"):
        read(csv(INTRADAY["seconds"]) + csv(INTRADAY["seconds"], header=False))
    dated = zipped(**{"2024-05-13.csv": day, "2024-05-14.csv": day})
    for options in ({}, {"time_column": 1, "time_format": "ms"}):
        assert_is(read(dated, **options), MINUTES.append(MINUTES + pd.Timedelta("1D")), np.tile(CLOSE, 2))


FRAME = pd.DataFrame({"date": DAYS, "open": OPEN, "close": CLOSE})
STAMPS, MILLIS, CLOSES = list(DAYS.strftime("%Y-%m-%d")), (DAYS.asi8 // 10**6).tolist(), CLOSE.tolist()
BARS = np.c_[OPEN, HIGH, LOW, CLOSE].tolist()
DOCUMENTS = {
    "wrapped records": {
        "status": "OK",
        "errors": [],
        "results": [{"t": t, "c": c} for t, c in zip(MILLIS, CLOSES, strict=True)],
    },
    "wrapped text": {"result": {"AAA": [[t, *map(str, bar)] for t, bar in zip(MILLIS, BARS, strict=True)], "last": 1}},
    "keyed by time": {
        "Meta": {"2. Symbol": "A"},
        "Series": {t: {"1. open": "1", "4. close": str(c)} for t, c in zip(STAMPS, CLOSES, strict=True)},
    },
    "lists at depth": {
        "chart": {
            "result": [
                {
                    "meta": {"ranges": ["1d", "5d"]},
                    "timestamp": MILLIS,
                    "indicators": {"quote": [{"close": [2 * c for c in CLOSES]}], "adjclose": [{"adjclose": CLOSES}]},
                }
            ]
        }
    },
    "nested quotes": {
        "candles": [{"time": t, "bid": {"c": c - 1}, "ask": {"c": c + 1}} for t, c in zip(STAMPS, CLOSES, strict=True)]
    },
    "prices beside volumes": {
        "total_volumes": [[t, 5.0] for t in MILLIS],
        "prices": [list(row) for row in zip(MILLIS, CLOSES, strict=True)],
    },
    "a header row": [["Date", "Close"], *map(list, zip(STAMPS, CLOSES, strict=True))],
}


def feather():
    FRAME.to_feather(buffer := io.BytesIO())
    return buffer.getvalue()


def quoted_lines(separator):
    lines = FRAME.assign(note='a "b"').to_csv(index=False, sep=separator).splitlines()
    return "\r\n".join('"' + line.replace('"', '""') + '"' for line in lines)


FORMS = {
    **{name: lambda document=document: json.dumps(document, indent=1) for name, document in DOCUMENTS.items()},
    **{
        f"pandas {orient}": lambda orient=orient: FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("records", "columns", "index", "split", "table")
    },
    **{
        f"indexed {orient}": lambda orient=orient: FRAME.set_index("date").to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split")
    },
    "a series": lambda: FRAME.set_index("date")["close"].to_json(date_format="iso"),
    "lines": lambda: FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "zipped JSON": lambda: zipped(**{"a.json": FRAME.to_json(date_format="iso")}),
    "JSON as a note": lambda: zipped(**{"meta.json": "{}", "a.csv": FRAME.to_csv()}),
    "Feather": feather,
    "Arrow's stream": lambda: pl.from_pandas(FRAME).write_ipc_stream(None).getvalue(),
    "quoted lines": lambda: quoted_lines(","),
    "quoted lines with semicolons": lambda: quoted_lines(";"),
    **{
        encoding: lambda encoding=encoding, header=header: FRAME.to_csv(index=False, header=header.split()).encode(
            encoding
        )
        for encoding, header in (
            ("gbk", "日期 开盘 收盘"),
            ("shift_jis", "日付 始値 終値"),
            ("euc_jp", "日付 始値 終値"),
            ("euc_kr", "날짜 시가 종가"),
            ("big5", "日期 開盤價 收盤價"),
            ("cp1252", "Date Ouverture Clôture"),
        )
    },
}


@pytest.mark.parametrize("name", FORMS)
def test_other_containers(name):
    assert_is(read(FORMS[name]()))


def test_unknown_east_asian_names_are_shown_ungarbled():
    with pytest.raises(wm.InputError, match="'上海黄金交易所早盘基准价'"):
        read(
            csv({"交易日期": DAYS.strftime("%F"), "上海黄金交易所早盘基准价": CLOSE, "午盘基准价": OTHER}).encode("gbk")
        )


def test_polars_and_arrow_tables():
    table = pl.from_pandas(FRAME).with_columns(symbol=pl.lit("A"))
    typed = table.with_columns(
        pl.col("date").cast(pl.Date), pl.col("close").cast(pl.Decimal(8, 2)), pl.col("symbol").cast(pl.Categorical)
    )
    for source in (table, typed, table.with_columns(pl.col("date").dt.to_string("%F")), table.to_arrow()):
        assert_is(wm.read_prices(source))
    assert_is(wm.read_prices(pa.Table.from_pandas(FRAME.set_index("date")).to_reader()))
    assert wm.read_prices(table["close"], times=False).tolist() == CLOSES
    with pytest.raises(wm.InputError, match=r"\.collect\(\)"):
        wm.read_prices(table.lazy())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x89HDF\r\n\x1a\n\0\0", "HDF5.*read_hdf"),
        (b'{"Note": "Too many calls"}', "Too many calls"),
        (b'[{"t": 1', "damaged"),
    ],
)
def test_what_is_not_read_is_named(content, message):
    with pytest.raises(wm.InputError, match=message):
        read(content)


def test_labels_that_are_fetched_later_stay_with_their_rows():
    lines = csv({**PAIR, "which": ["x", "y"] * 120}).splitlines()
    lines[8] = lines[8].rpartition(",")[0]
    with pytest.raises(wm.InputError, match="'which' tells apart"):
        read("\n".join(lines))
    with pytest.warns(wm.DataWarning, match="no symbol"):
        assert_is(read("\n".join(lines), symbol="x"))


def test_prices_whose_times_were_lost_are_not_taken_for_totals():
    text = csv({"date": np.where(np.arange(120) % 40 == 20, "########", STAMPS), "close": CLOSE})
    with pytest.warns(wm.DataWarning, match=r"3 \(no time\)"):
        assert len(read(text + "Total,6000\n")) == 117


def test_one_stray_byte_does_not_garble_utf8():
    assert_is(read(b"\xe9\n" + csv({"日付": DAYS, "始値": OPEN, "終値": CLOSE}).encode()))


def test_order_numbers_are_not_a_clock():
    with_names = wm.read_prices(FAULTS / "lobster_message_header.csv")
    rows = (FAULTS / "lobster_message_header.csv").read_text().partition("\n")[2]
    assert read(rows).equals(with_names) and read(rows, price_column=5).equals(with_names)


def test_a_block_is_not_taken_for_the_end_of_anothers_bar():
    assert_is(read(csv([MINUTES - pd.Timedelta("1min"), OTHER, MINUTES, CLOSE]), price_column=4), MINUTES)
    seconds = MINUTES.asi8 // 10**9
    assert_is(read(csv({"ts_a": seconds - 7200, "a": OTHER, "ts_b": seconds, "b": CLOSE}), symbol="b"), MINUTES)


def test_instruments_without_times_are_warned_of():
    text = csv({"which": ["x", "y"] * 120, "ret": PAIR["close"] / 1e4 - 0.005})
    with pytest.warns(wm.DataWarning, match="'which' may tell"):
        wm.read_returns(io.StringIO(text))
    assert_allclose(wm.read_returns(io.StringIO(text), symbol="x"), CLOSE / 1e4 - 0.005)
    with pytest.warns(wm.DataWarning, match="several instruments"):
        wm.to_returns(PAIR["close"])


def test_a_file_without_the_symbol_is_skipped_only_if_it_could_have_held_it():
    ours, theirs = (csv({"which": [name] * 120, "date": DAYS, "close": CLOSE}) for name in "xy")
    assert_is(read(zipped(**{"a.csv": theirs, "b.csv": ours}), symbol="x"))
    with pytest.raises(wm.InputError, match=r"a\.csv: it has no column of symbols"):
        read(zipped(**{"a.csv": csv({"date": OLD_DAYS, "close": OTHER}), "b.csv": ours}), symbol="x")


@pytest.mark.parametrize(
    ("labels", "values", "times"),
    [
        (np.repeat(["x", "y"], 120), np.r_[CLOSE, 2 * OTHER], DAYS.append(DAYS + pd.Timedelta(weeks=24))),
        (["x", "y"] * 120, np.c_[CLOSE, CLOSE + 0.02].ravel(), DAYS.repeat(2)),
    ],
    ids=["one after the other", "almost alike"],
)
def test_instruments_that_no_proof_parts_are_warned_of(labels, values, times):
    text = csv({"k": labels, "date": times, "close": values})
    with pytest.warns(wm.DataWarning, match="'k' may tell instruments apart.*--symbol-column 1"):
        read(text)
    assert_is(read(text, symbol_column=1, symbol="x"))


def test_a_label_that_changes_without_a_leap_is_not():
    assert_is(read(csv({"k": np.repeat(["old", "new"], 60), "date": DAYS, "close": CLOSE})))


@pytest.mark.parametrize("style", ["{}'{:02}5", "{}'{:02}", "{} {:02}+", "{}-{:02}"])
def test_prices_in_32nds_are_refused(style):
    quotes = [style.format(int(price), int(price % 1 * 32)) for price in CLOSE]
    with pytest.raises(wm.InputError, match=r"32nds.*decimals"):
        read(csv({"date": DAYS, "close": quotes, "volume": VOLUME}))


@pytest.mark.parametrize("factor", [23, 2000])
def test_swiss_thousands_are_not_32nds(factor):
    prices = np.rint(CLOSE * factor)
    assert_is(read(csv({"date": DAYS, "close": [f"{price:,.0f}".replace(",", "'") for price in prices]})), DAYS, prices)


def test_a_date_that_is_given_once_is_carried_down():
    times = DAYS[:4].repeat(30) + pd.to_timedelta(np.tile(np.arange(600, 630), 4), "min")
    dates = np.where(times.minute == 0, times.strftime("%Y-%m-%d"), "")
    assert_is(read(csv({"date": dates, "time": times.strftime("%H:%M"), "close": CLOSE})), times)


def test_an_october_that_lost_its_zero_is_not_january():
    months = pd.date_range("2001", periods=120, freq="MS", unit="ns")
    for dates in (months.strftime("%Y.%m").astype(float), [f"{month.year}.{month.month}" for month in months]):
        assert_is(read(csv({"date": dates, "close": CLOSE}), time_column="date", time_format="%Y.%m"), months)


def test_one_date_for_all_rows_asks_for_the_real_one():
    text = csv({"as_of": ["2024-05-01"] * 120, "trade_day": DAYS, "close": CLOSE})
    with pytest.raises(wm.InputError, match="--time-column"):
        wm.to_returns(read(text))
    assert_is(read(text, time_column="trade_day"))


@pytest.mark.parametrize("heading", ["Adjusted_price", "close (split adj.)", "Kurs bereinigt"])
def test_an_adjusted_price_is_preferred_in_whatever_words(heading):
    assert_is(read(csv({"date": DAYS, "close": np.r_[2 * CLOSE[:60], CLOSE[60:]], heading: CLOSE})))


def test_of_two_sets_of_bars_the_first_is_the_instruments():
    smooth = pd.Series(CLOSE).ewm(span=3).mean().round(2)
    real = {"Date": DAYS, "Open": OPEN, "High": HIGH, "Low": LOW, "Last": CLOSE}
    study = {" Open": smooth.shift(fill_value=50), " High": HIGH + 1, " Low": LOW - 1, " Close": smooth}
    with pytest.warns(wm.WismcWarning, match="two sets of bars"):
        assert_is(read(csv(real | study)))


@pytest.mark.parametrize("sides", [("bid", "ask"), ("B", "A"), ("buy", "sell")])
@pytest.mark.parametrize("is_grouped", [False, True])
def test_bids_and_asks_in_one_column_give_the_midpoint(sides, is_grouped):
    quotes = [
        pd.DataFrame({"time": MINUTES, "side": side, "price": CLOSE + gap})
        for side, gap in zip(sides, (-2, 2), strict=True)
    ]
    table = pd.concat(quotes) if is_grouped else pd.concat(quotes).sort_values("time", kind="stable")
    with pytest.warns(wm.DataWarning, match="midpoint"):
        assert_allclose(read(table.to_csv(index=False)).groupby(level=0).last(), CLOSE)


def test_a_period_is_stamped_at_its_start():
    periods = [f"{start:%d.%m.%Y %H:%M} - {start + pd.Timedelta('1min'):%d.%m.%Y %H:%M}" for start in MINUTES]
    assert list(read(csv({"period": periods, "price": CLOSE})).index) == list(MINUTES)
