"""What a heading or a cell of a file of positions says, by words.toml."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from pathlib import Path

from .. import cells, names

_WORDS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
CODES = (
    "USD|EUR|GBP|GBX|GBp|CHF|JPY|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|HKD|SGD|CNY|CNH|KRW|INR|BRL|MXN|ZAR|TRY|ILS|TWD"
)
CURRENCY = rf"{cells.CURRENCY}|(?<![A-Za-z])(?:{CODES})(?![A-Za-z])"
_SAME_CURRENCY = {"US": "$", "USD": "$", "EUR": "€", "GBP": "£", "GBX": "£", "JPY": "¥", "￥": "¥", "円": "¥"}


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(re.sub(r"\n *", "", text.strip()), re.IGNORECASE)


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


HEADINGS = {role: list(map(_letters, words.split())) for role, words in _WORDS["headings"].items()}
HEADINGS["price"] += [word for word in (*names.CLOSE, *names.TRADE) if len(word) > 1]
_KNOWN = {word for words in HEADINGS.values() for word in words}
HEADINGS["symbol"] += [word for word in names.SYMBOL if word not in _KNOWN]
_ROLES = {word: role for role, words in HEADINGS.items() for word in words}
IRRELEVANT, CASH, TOTAL, OPTION, FUTURE, BOND, POSITIONS, OTHER_SECTION = (
    _pattern(_WORDS["patterns"][name])
    for name in ("irrelevant", "cash", "total", "option", "future", "bond", "positions", "other_section")
)
SHORT_LABEL, BESIDE_SIDE, DOUBTFUL_LABEL, WEIGHT, SOLD_ON = (
    _pattern(_WORDS["patterns"][name]) for name in ("short_label", "beside_side", "doubtful_label", "weight", "sold_on")
)
_SIDES = dict.fromkeys(_WORDS["sides"]["long"].split(), 1) | dict.fromkeys(_WORDS["sides"]["short"].split(), -1)
_UNITS = {float(size): _pattern(text) for size, text in _WORDS["units"].items()}


def heading_word(heading: str) -> str:
    """Without a currency, a unit or a remark: 'Value (x$1000)' is 'value'. A currency alone heads values too."""
    bare = re.sub(r"(?<=\S)\s*(\(.*\)|\[.*\])", " ", heading.replace("_", " "))
    if _letters(bare) in _ROLES:
        return _letters(bare)
    for pattern in (*reversed(_UNITS.values()), re.compile(rf"(?i:{CURRENCY})|\beuros?\b|\b(?i:in|en|of)\s*$")):
        bare = pattern.sub(" ", bare)
    bare = _letters(re.sub(r"(?i)\b(in|en|of)\s*$", "", bare.strip()))
    unjoined = re.sub(f"(in)?({CODES.lower()})$", "", bare)
    if not bare and re.search(CURRENCY, heading, re.IGNORECASE):
        return "value"
    return unjoined if unjoined in _ROLES else bare


def role_of(heading: str) -> str | None:
    """A percentage is never a position, whatever it is a percentage of."""
    word = heading_word(heading)
    if "%" in heading:
        return "irrelevant"
    return _ROLES.get(word) or ("irrelevant" if IRRELEVANT.search(word) else None)


def unit_in(text: str) -> float:
    """1 unless it names one."""
    return next((size for size, pattern in reversed(_UNITS.items()) if pattern.search(text.replace("_", " "))), 1.0)


def side_of(cell: str) -> int | None:
    """1 for long, and -1 for short. 'Market sell' is a sale too."""
    words = cell.split()
    return _SIDES.get(_letters(cell)) or (_SIDES.get(_letters(words[1])) if len(words) == 2 and words[1][2:] else None)


def says_short(label: str) -> bool:
    """'Short positions' does, and a fund's name with that word in it does not."""
    rest, n_found = SHORT_LABEL.subn(" ", label)
    return bool(n_found) and not any(map(str.isalpha, BESIDE_SIDE.sub(" ", rest)))


def is_doubtful_label(label: str) -> bool:
    return bool(DOUBTFUL_LABEL.search(label)) and not re.search(r"(?i)\blong\b", label)


def currencies_in(text: str) -> set[str]:
    return set(re.findall(CURRENCY, text))


def are_one_currency(found: set[str]) -> bool:
    """A dollar sign goes with any one dollar."""
    signs = {_SAME_CURRENCY.get(each.upper(), each.upper()) for each in found - {"$"}}
    return len(signs) <= 1 and ("$" not in found or all(sign == "$" or sign.endswith("D") for sign in signs))


def is_amount(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\u2212(]*[.,]?\d[\d.,'\u2019]*([eE][-+]?\d+)?[-)%]?", bare_number(cell)))


def bare_number(cell: str) -> str:
    return re.sub(rf"{CURRENCY}|[{cells.SPACES}]", "", cell).replace("\u2013", "-")
