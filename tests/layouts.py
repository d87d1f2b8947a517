"""Known prices, written in a random mix of the layouts that vendors use."""

import dataclasses
import gzip
import io

import numpy as np
import pandas as pd

NAMES = (
    ("Date", "Time", "Symbol", "Open", "High", "Low", "Close", "Prev Close", "Vol.", "utf-8"),
    ("DATE1", "TIME", "SYMBOL", "OPEN_PRICE", "HIGH_PRICE", "LOW_PRICE", "CLOSE_PRICE", "PREV_CLOSE", "QNTY", "utf-16"),
    ("date", "time", "which", "first", "top", "bottom", "last", "close", "n", "utf-8-sig"),
    ("time", "hhmm", "id", "a", "b", "d", "e", "f", "g", "ascii"),
    ("Datum", "Uhrzeit", "WKN", "Eröffnung", "Hoch", "Tief", "Schluß", "Vortag", "Stück", "cp1252"),
    ("日期", "时间", "品种", "开盘价", "最高价", "最低价", "收盘价", "前收盘", "成交量", "gbk"),
    ("日付", "時刻", "銘柄", "始値", "高値", "安値", "終値", "前日終値", "出来高", "cp932"),
)
DAY_ZERO = {"excel": 25569, "stata": 3653, "days": 0, "matlab": 719529}
DATES = ("%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", *DAY_ZERO)
BAR_ORDERS = ("c", "c", "ohlc", "ochl", "lhoc", "chlo", "pc", "cp", "pohlc", "ohlcv", "cv", "vohlc")


@dataclasses.dataclass
class Written:
    content: bytes
    times: pd.DatetimeIndex
    prices: np.ndarray
    answers: dict
    """For each option that a question may name, the keywords that answer it."""
    habits: list


def _times(rng, size):
    first = pd.Timestamp("1996") + pd.Timedelta(days=int(rng.integers(0, 10_000)))
    kind = rng.choice(["business days", "every day", "minutes"])
    if kind != "minutes":
        return pd.date_range(first, periods=size, freq="B" if kind == "business days" else "D", unit="ns")
    days = pd.bdate_range(first, periods=rng.integers(1, 5), unit="ns")
    clocks = pd.timedelta_range("09:30:00", periods=size // len(days), freq=rng.choice(["1min", "5min"]))
    return pd.DatetimeIndex([day + clock for day in days for clock in clocks])


def _bars(rng, size, level, step):
    closes = level * np.exp(np.cumsum(rng.normal(0, step, size + 1)))
    opens = closes[:-1] * np.exp(rng.normal(0, step * rng.choice([0, 0.5]), size))
    previous, closes, opens = closes[:-1].round(3), closes[1:].round(3), opens.round(3)
    reach = (level * step * rng.random((2, size))).round(3)
    highs, lows = np.maximum(opens, closes) + reach[0], np.minimum(opens, closes) - reach[1]
    volumes = (
        [f"{volume:.2f}M" for volume in rng.uniform(1, 30, size)] if rng.random() < 0.5 else rng.integers(1, 9999, size)
    )
    return {"o": opens, "h": highs.round(3), "l": lows.round(3), "c": closes, "p": previous, "v": volumes}


def _time_columns(times, style, clock_style):
    """The date and the clock; or one stamp."""
    days = times.normalize()
    if style in ("s", "ms"):
        return [times.as_unit(style).asi8]
    dates = days.as_unit("s").asi8 // 86400 + DAY_ZERO[style] if style in DAY_ZERO else days.strftime(style)
    seconds = (times - days).seconds.to_numpy(np.int64)
    if not seconds.any():
        return [dates]
    if clock_style == "joined":
        return [(dates + seconds / 86400).round(8) if style in DAY_ZERO else dates + times.strftime(" %H:%M")]
    return [dates, times.strftime(clock_style) if "%" in clock_style else seconds * int(clock_style)]


def write(seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    times = _times(rng, int(rng.integers(40, 130)))
    step = 0.001 if times[0].hour else 0.012
    style, clock_style = pick((*DATES, "s", "ms")), pick(("joined", "joined", "%H:%M:%S", "%H%M%S", "1", "1000"))
    order, (*words, encoding) = pick(BAR_ORDERS), pick(NAMES)
    names = dict(zip("dtsohlcpv", words, strict=True))
    company = pick(("alone", "alone", "labelled", "interleaved", "stacked", "blank label", "side by side"))
    has_header, newest_first, level = rng.random() < 0.7, rng.random() < 0.3, rng.uniform(20, 900)

    def table(times, level, label):
        stamps, bars = _time_columns(times, style, clock_style), _bars(rng, len(times), level, step)
        columns = {} if label is None else {"s": label}
        frame = pd.DataFrame(columns | dict(zip("dt", stamps, strict=False)) | {key: bars[key] for key in order})
        return frame[::-1].reset_index(drop=True) if newest_first else frame, bars["c"]

    frame, prices = table(times, level, None if company in ("alone", "side by side") else "AAA")
    n_before, other_level = 0, level * rng.choice([0.3, 1.05, 4])
    if company == "side by side":
        other = table(times - pd.Timedelta(weeks=30), other_level, None)[0]
        other = other.assign(gap=None) if rng.random() < 0.5 else other
        frame, n_before = pd.concat([other, frame], axis=1), other.shape[1]
    elif company not in ("alone", "labelled"):
        frame = pd.concat([table(times, other_level, "" if company == "blank label" else "BBB")[0], frame])
        frame = frame if company == "stacked" else frame.sort_index(kind="stable")

    own = frame.columns[n_before:]
    numbers = {key: n_before + place + 1 for place, key in enumerate(own)}
    answers = {
        "--price-column": {"price_column": numbers["c"]},
        "--time-column": {"time_column": [numbers[key] for key in "dt" if key in numbers]},
        "--symbol": {"symbol": "AAA"} if "s" in numbers else {"price_column": numbers["c"]},
    }
    if "%" in style:
        answers["--date-order"] = {"date_order": "mdy" if "%m/" in style else "dmy" if "%d" in style[:2] else "ymd"}
    else:
        answers["--time-format"] = {"time_format": style}
    container = pick(("csv", "csv", "csv", "quoted lines", "gzip", "json", "feather"))
    frame.columns = [names.get(key, "") for key in frame.columns]
    if container in ("json", "feather") and company != "side by side":
        buffer = io.BytesIO()
        if container == "feather":
            frame.astype({names["v"]: str} if "v" in order else {}).reset_index(drop=True).to_feather(buffer)
        else:
            frame.to_json(buffer, orient=pick(("records", "split")) if has_header else "values", index=False)
        content = buffer.getvalue()
    else:
        separator = pick(",;\t")
        decimal = pick(".,") if separator == ";" else "."
        answers["--decimal"] = {"decimal": decimal}
        text = frame.to_csv(index=False, header=has_header, sep=separator, decimal=decimal)
        text = "".join(f'"{line}"\n' for line in text.splitlines()) if container == "quoted lines" else text
        content = gzip.compress(text.encode(encoding)) if container == "gzip" else text.encode(encoding)
    habits = [style, clock_style, order, words[6], company, container, has_header, newest_first]
    return Written(content, times, prices, answers, habits)
