"""What a cell of text looks like."""

from __future__ import annotations

import functools
import re

from .vocabulary import VOCABULARY

_WORD = r"[a-zäéì]{3,10}"
DATE = (
    rf"(?:{_WORD}\.?,?\s+)??"  # a weekday
    rf"(?:\d{{8}}|\d{{6}}|(?:\d{{1,4}}(?:st|nd|rd|th)?|{_WORD})[-./ ] ?"
    rf"(?:\d{{1,2}}(?:st|nd|rd|th)?|{_WORD})[-./, ] ?\d{{1,4}}"
    rf"|\d{{1,2}}{_WORD}\d{{2,4}})"
)
CLOCK = (
    r"(?P<hour>\d{1,2})[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,: ]?(?P<fraction>\d{1,9}))?)?"
    r"[\s\u00a0\u202f]*(?P<half>[ap]\.?m\.?(?![a-z]))?"
)
ZONE = r"(?P<zone>(?:gmt|utc)?\s?[-+]\d{1,2}(?::?\d\d)?|[a-z]{1,5}|[a-z]+/[a-z_/]+)"
INTERVAL_END = r"(?:\s*(?<=\s)(?:[-\u2013]|to|bis)\s+\d[-\d./: t+z]*)"
"""A period, as in 09:00 - 10:00, is stamped at its start."""
STAMP = re.compile(rf"(?ai)^(?P<date>{DATE})(?:[t\s,_:-]*{CLOCK}\s*{ZONE}?{INTERVAL_END}?(?: \([^)]*\))?)?$")
LONGEST = 80

MISSING = VOCABULARY.words.missing
CURRENCY = r"[$€£¥￥₩₽₹円元원]|\b(?:USD|EUR|GBP|CHF|JPY|US)\b"
SPACES = " \t\u00a0\u202f\u2009"

EAST_ASIAN = (
    (r"\s*[年月년월]\s*", "-"),
    (r"[日일]\s*(\(.\))?", " "),
    (r"(下午|午後|오후)\s*([0-9:.]+)", r"\2 PM"),
    (r"(上午|午前|오전)\s*([0-9:.]+)", r"\2 AM"),
    (r" +$", ""),
)
"""Replacements that turn such dates and clocks into western ones."""

CLOCK_ALONE = re.compile(rf"(?ai)^{CLOCK}\s*{ZONE}?$")
_AFTER_CLOCK = (*VOCABULARY.zones, "h", "uhr")
_number = re.compile(
    rf"[-+\u2212(]?(?:\d+|\d{{1,3}}(?:[.,'\u2019{SPACES}]\d{{2,3}})*[.,'\u2019{SPACES}]\d{{3}})?(?:[.,]\d*)?(?:[eE][-+]?\d+)?\)?\s?%?",
    re.ASCII,
)


def clean(cell: str) -> str:
    return cell.strip(SPACES + "\ufeff\"'")


@functools.lru_cache(maxsize=1 << 14)
def kind(cell: str) -> str:
    """'missing', 'number', 'date', 'stamp' (date and clock), 'clock' or 'text'. Plain digits are a number."""
    cell = clean(cell)
    if cell.lower() in MISSING:
        return "missing"
    if len(cell) > LONGEST:
        return "text"
    bare = re.sub(CURRENCY, "", cell).strip(SPACES)
    if _number.fullmatch(bare) and any(character.isdigit() for character in bare):
        return "number"
    for pattern, western in () if cell.isascii() else EAST_ASIAN:
        cell = re.sub(pattern, western, cell)
    if found := STAMP.match(cell):
        return "stamp" if found["hour"] else "date"
    found = CLOCK_ALONE.match(cell)
    is_amount = found and found["zone"] and ":" not in cell and found["zone"].lower() not in _AFTER_CLOCK  # 20.54M
    return "clock" if found and not is_amount else "text"
