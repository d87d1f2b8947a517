"""What a column's name says."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Sequence

from .vocabulary import VOCABULARY


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def _group(*keys: str) -> tuple[str, ...]:
    return tuple(_letters(word) for key in keys for word in VOCABULARY.columns[key].split())


ADJUSTED, CLOSE, TRADE, MID, BID, ASK = map(_group, ("adjusted", "close", "trade", "mid", "bid", "ask"))
PRICES = (*ADJUSTED, *CLOSE, *TRADE, *MID, *BID, *ASK)
RETURN, SIGNED = _group("returns"), _group("signed")
OPEN, HIGH, LOW = map(_group, ("open", "high", "low"))
NOT_PRICE = _group("open", "high", "low", "previous", "amounts", "counters")
DAY, CLOCK, TIME = _group("day"), _group("clock"), _group("stamp", "day", "instant", "clock")
DATE_PARTS = _group("year"), _group("month"), _group("monthday")
CLOCK_PARTS = _group("hour"), _group("minute"), _group("second")
SYMBOL, FIRM = _group("symbol"), _group("firm")
CONTRACT, DIVIDEND, SPLIT = map(_group, ("contract", "dividend", "split"))
NOT_LABEL = frozenset((*PRICES, *RETURN, *_group("open", "high", "low", "previous", "amounts", "marks")))
_KNOWN = frozenset((*PRICES, *RETURN, *TIME, *SYMBOL, *NOT_PRICE))
_QUALIFIERS = frozenset(VOCABULARY.words.qualifiers.split())


@functools.lru_cache(maxsize=1 << 12)
def normal(name: str) -> str:
    """Lower-case letters and digits, without accents, units in brackets or numbering: '4. Close (€)' is 'close'."""
    name = unicodedata.normalize("NFKC", name).casefold()
    name = re.sub(
        r"^\d+", "", _letters(re.sub(r"(?<=\S)\s*(\([^)]*\)|\[[^\]]*\]|\bin (eur|usd|euro|chf)\b)", "", name))
    )
    in_one_script = re.sub(r"[a-z0-9]", "", name), re.sub(r"[^a-z0-9]", "", name)  # some headers say it in two
    unnumbered = [stem for stem in [name.rstrip("0123456789")] if stem in TIME and len(stem) > 2]  # DATE1
    return next((part for part in (name, *in_one_script, *unnumbered) if part in _KNOWN), name)


def is_adjusted(heading: str) -> bool:
    """Whether it says that its prices are adjusted, in whatever words."""
    name = _letters(unicodedata.normalize("NFKC", heading).casefold())
    says_so = re.search(r"(?<!un)(?<!non)(?<!not)(adj|bereinigt|ajust|aggiust|rettific)", name)
    return bool(says_so) and not re.search(r"open|high|low|vol|fact|faktor|ratio|div|flag|ret(urn)?s?$|^is|share", name)


def symbol_key(symbol: str) -> str:
    """Symbols that differ only by case, or by the kind and number of their spaces, are one."""
    return " ".join(unicodedata.normalize("NFKC", symbol).replace("\u200b", "").split()).casefold()


def is_known(name: str) -> bool:
    return normal(name) in _KNOWN


def is_heading(name: str) -> bool:
    """A known name that cannot be a one- or two-letter code in a row of data."""
    return len(normal(name).encode()) > 2 and is_known(name)


def is_ticker_row(row: Sequence[str]) -> bool:
    """The header row that names each column's instrument, as opposed to a header that starts with 'Ticker'."""
    is_labelled = normal(row[0]) in ("ticker", "tickers", "symbol", "symbols")
    return is_labelled and all(row[1:]) and not any(map(is_heading, row[1:]))


def split_symbol(name: str) -> tuple[str, str]:
    """('Close', 'AAPL') for 'AAPL.Close' or 'Close_AAPL'; otherwise the name and nothing."""
    if not is_known(name):
        for pattern in (
            r"(?P<symbol>[A-Z0-9^=.-]+)[._ :](?P<field>.{3,})",
            r"(?P<field>.{3,})[._ :](?P<symbol>[A-Z0-9^=.-]+)",
        ):
            found = re.fullmatch(pattern, name)
            # LOW.Close is of the company. A point is how R joins a symbol to a name.
            if found and is_known(found["field"]) and ("." in name or found["symbol"].lower() not in _QUALIFIERS):
                return found["field"], found["symbol"]
    return name, ""
