"""Column names in English, German and Italian, best first."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


ADJUSTED = _words(
    "adjclose adjustedclose closeadj closeadjusted adjusted adjustedcloseprice adjclosingprice adjprice "
    "bereinigterschlusskurs adjschluss adjschlusskurs schlusskursbereinigt chiusuraaggiustata chiusuraadj "
    "chiusurarettificata"
)
CLOSE = _words(
    "close closelast closeprice closingprice priceclose endprice closing pxlast midclose c schluss schlusskurs "
    "schlusspreis "
    "chiusura prezzodichiusura prezzochiusura"
)
TRADE = _words(
    "price tradeprice lastprice last latest trade px prc p settle settlement kurs preis letzter letzterkurs "
    "letzterpreis "
    "zuletzt prezzo ultimo ultimoprezzo quotazione"
)
MID = _words("mid midprice midpoint mittelkurs")
BID = _words("bidclose closebid bidc bid bidprice bidpx bidpx00 bestbid bestbidprice geld geldkurs denaro")
ASK = _words("askclose closeask askc ask askprice askpx askpx00 bestask bestaskprice offer ofr brief briefkurs lettera")
PRICES = (*ADJUSTED, *CLOSE, *TRADE, *MID, *BID, *ASK)
DATE_PARTS = _words("year jahr anno"), _words("month monat mese"), _words("day tag giorno")
CLOCK_PARTS = _words("hour stunde ora"), _words("minute min minuto"), _words("second sec sekunde secondo")
RETURN = _words("return returns simplereturn ret r rendite rendimento")
CLOCK = _words("time timem clock hour stunde zeit uhrzeit ora orario")
TIME = (
    *_words(
        "datetime timestamp tsevent dt dateandtime datumzeit datumuhrzeit datumunduhrzeit zeitstempel zeitpunkt "
        "dataora "
        "dataeora opentime starttime windowstart localtime gmttime timeutc utc date tradedate dtyyyymmdd day datum "
        "tag data "
        "giorno tradetime transacttime unix unixtime unixtimestamp epoch ts t tsrecv closetime"
    ),
    *CLOCK,
)
SYMBOL = _words(
    "symbol ticker sym symroot tic ric isin instrument pair contract simbolo titolo strumento wkn wertpapier aktie "
    "security stock asset productid code instrumentid permno name"
)
NOT_PRICE = _words(
    "open high low o h l v volume vol size qty quantity amount count trades openinterest oi openint tickvol spread "
    "change id index per turnover eroffnung eroeffnung erster hoch tief volumen umsatz stuck apertura massimo "
    "minimo volumi"
)
_KNOWN = {*PRICES, *RETURN, *TIME, *SYMBOL, *NOT_PRICE}


def normal(name: str) -> str:
    """Lower-case letters and digits, without accents, units in brackets or numbering: '4. Close (€)' is 'close'."""
    name = re.sub(r"(?<=\S)\s*(\([^)]*\)|\[[^\]]*\]|\bin (eur|usd|euro|chf)\b)", "", name.casefold())
    return re.sub(r"^\d+", "", re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", name)))


def is_known(name: str) -> bool:
    return normal(name) in _KNOWN


def is_heading(name: str) -> bool:
    """A known name that cannot be a one- or two-letter code in a row of data."""
    return len(normal(name)) > 2 and is_known(name)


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
            if (found := re.fullmatch(pattern, name)) and is_known(found["field"]):
                return found["field"], found["symbol"]
    return name, ""
