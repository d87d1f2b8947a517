"""The rows of a table of positions: holdings, cash, totals and notes. None is passed over in silence."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator

from ...errors import InputError
from ..options import shown
from . import words
from .columns import PLAIN, YES, Columns
from .record import RowOutcome
from .sections import SIZING, Row, Section

CASH, UNNAMED = "cash, which has no market risk", "an amount without a symbol"
ADDS_UP = "a total, which adds up"
TICKERS_LIKE_TOTALS = ("SUM", "NET", "NAV")
MOST_ROUNDING = 10
TICKER = re.compile(r"[A-Za-z0-9^#][\w.\-/=^]{0,11}")
OPTION_NAME = re.compile(
    r"\d{6}[CP]\d|\d{1,2}[A-Z]{3}\d\d [\d.]+ [CP]$|\d/\d\d(/\d+)? [\d.]+ [CP]$|\d/\d\d [CP][\d.]+|"
    r"(?i:\b(call|put)\b.*\d|\d.*\b(call|put)\b(?!.*\b(etf|fund)\b))"
)


@dataclasses.dataclass
class Entry:
    """A row with an amount. Its value and its quantity have the sign of its side."""

    row: Row
    names: list[str]
    has_symbol: bool
    value: float | None
    quantity: float | None
    """Times any multiplier."""
    price: float | None
    kind: str
    """What the row, and the title above it, say that it is."""
    currencies: set[str]
    date: str
    is_derivative: bool
    identifiers: list[str]
    doubt: str | None
    """About its side, or whether it is held."""
    unless_priced: str | None = None
    is_doubtful: bool = False

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def amount(self) -> float:
        return self.value if self.value is not None else self.quantity or 0.0

    @property
    def is_option(self) -> bool:
        is_fund = re.search(r"(?i)\b(etf|fund|ucits)\b", " ".join([*self.names, self.kind]))
        return bool(words.OPTION.search(self.kind) or (any(map(OPTION_NAME.search, self.names)) and not is_fund))


class TableReader:
    """`earlier` are the entries of the tables before, which a grand total covers too."""

    def __init__(self, section: Section, columns: Columns, earlier: list[Entry]) -> None:
        self.section, self.columns, self.earlier = section, columns, earlier
        self.entries: list[Entry] = []
        self.outcomes: list[RowOutcome] = []
        marks = {cell.lower() for row in section.rows for cell in columns.texts(row, "detail")}
        self.skips_lots = "summary" in marks
        types = [cell.lower() for row in columns.rows for cell in columns.texts(row, "kind")]
        self.cash_is_account = 2 * types.count("cash") > len(columns.rows)  # as opposed to a margin account
        sizes = (cell for row in columns.rows for cell in columns.texts(row, *SIZING))
        self.has_signs = any(re.search(r"^\D*[-(\u2212].*\d|\d-$", words.bare_number(cell)) for cell in sizes)

    def read(self) -> None:
        title = self.section.title if _is_title(self.section.title) else ""
        found: list[Entry | None] = []
        for row in self.section.rows:
            if self._is_text(row):
                is_title = _is_title(row.text)
                title = row.text if is_title else title
                self.outcomes.append(row.became("a title" if is_title else "a note"))
                found.append(None)
            elif self.skips_lots and "lot" in map(str.lower, self.columns.texts(row, "detail")):
                self.outcomes.append(row.became("a lot, which its holding's row includes"))
            else:
                found.append(self._entry(row, title))
        self._sort_out(found)

    def _is_text(self, row: Row) -> bool:
        """A row without an amount. If it may be a holding's, that is an error."""
        columns = self.columns
        sizes = [columns.cell(row, at) for at in columns.of("value", "notional", "quantity", "contracts")]
        if any(words.is_amount(cell) or words.bare_number(cell) == "-" for cell in sizes):
            return False
        name = next(iter(columns.texts(row, "symbol", "identifier", "description")), "")
        is_heading = any(pattern.search(name) for pattern in (words.CASH, words.TOTAL, words.POSITIONS, words.OPTION))
        if words.TOTAL.fullmatch(row.cells[0]) and len(row.cells) < len(columns.headings):
            return True
        is_alone = sum(map(bool, row.cells)) == 1
        is_holding = TICKER.fullmatch(name) and (name.isupper() or not is_alone) if not row.has_amount else name
        if is_holding and not is_heading and not name.startswith("#") and words.side_of(name) is None:
            if spoilt := next(filter(None, sizes), None):
                raise InputError(f"{shown(spoilt)} is no amount, in line {row.line}; {PLAIN}.")
            if len(row.cells) > 1 or (name.isupper() and not words.BOND.search(name) and len(name) < 6):
                raise InputError(f"the row {shown(row.text)} lacks a name or an amount; fill it in.")
        return True

    def _entry(self, row: Row, title: str) -> Entry:
        columns = self.columns
        if any(row.cells[len(columns.headings) :]):
            raise InputError(
                f"the row {shown(row.text)} has too many fields, as happens when amounts hold unquoted commas; put "
                "them in quotes, or leave the commas out."
            )
        kinds = [cell for cell in columns.texts(row, "kind") if not (self.cash_is_account and cell.lower() == "cash")]
        if any(cell.strip("0.,").lower() not in ("", "n/a", "nan") for cell in columns.texts(row, "option")):
            kinds.append("option")
        kind = " ".join(kinds or [title])
        value, notional = columns.number(row, "value"), columns.number(row, "notional")
        quantity = columns.number(row, "quantity", "contracts", is_needed=value is None and notional is None)
        multiplier = columns.number(row, "multiplier", is_needed=False)
        price = columns.number(row, "price", is_needed=False)
        if price and re.search(r"(?i)pence|\(p\)|gbx", columns.headings[columns.of("price")[0]]):
            price /= 100
        is_derivative = bool(words.FUTURE.search(kind) or (not columns.of("quantity") and columns.of("contracts")))
        if notional and (is_derivative or abs(notional) > 2 * abs(value or 0)):
            value, is_derivative = notional, True
        elif is_derivative and quantity and multiplier:  # a future's market value is often only its profit
            value = quantity * multiplier * price if price else None
        elif quantity and re.search("(?i)swap|cfd", kind):  # their quantity is of shares
            value, is_derivative = None, False
        elif is_derivative and quantity and re.search("(?i)fut|contr|forward|^$", kind):
            raise InputError(
                f"line {row.line}, {shown(row.text)}, is a future whose size is not stated; add a column 'notional' "
                "or 'multiplier'."
            )
        signs = [each for each in (value, quantity, columns.number(row, "either", is_needed=False)) if each]
        side = self._side(row, title)
        # An amount may be stated without its sign, beside another that has one, or beside a side.
        weights = columns.headed(row, words.WEIGHT)[:1] if not self.has_signs else []
        is_negative = any(each < 0 for each in signs) or any(re.match(r"[-(\u2212].*[1-9]", each) for each in weights)
        sign = -1 if side == -1 or is_negative else 1
        moneys = columns.texts(row, "currency", "value", "notional", "local_value", "price")
        stated = {cell.upper() for cell in columns.texts(row, "currency") if cell.isalpha()}
        return Entry(
            row=row,
            names=columns.texts(row, "symbol", "identifier", "description"),
            has_symbol=bool(columns.texts(row, "symbol", "identifier")) or not columns.of("symbol", "identifier"),
            value=None if value is None else sign * abs(value),
            quantity=None if quantity is None else sign * abs(quantity * (multiplier or 1)),
            price=None if columns.of("trade") or (is_derivative and not multiplier) else price,
            kind=kind,
            currencies=stated | words.currencies_in(" ".join(moneys)),
            date=" ".join(columns.texts(row, "date")),
            is_derivative=is_derivative and not multiplier,
            identifiers=columns.texts(row, "identifier"),
            doubt=self._doubt(row, title, side, sign),
        )

    def _side(self, row: Row, title: str) -> int | None:
        for cell in self.columns.texts(row, "side"):
            if (side := words.side_of(cell)) is None:
                raise InputError(
                    f"the side in line {row.line}, {shown(row.text)}, is {shown(cell)}; write long or short."
                )
            return side
        if flags := self.columns.texts(row, "is_short"):
            return -1 if flags[0].lower() in YES else None
        labels = [title, *self.columns.labels(row)]
        is_short = any(words.says_short(each) or (len(each) > 4 and words.side_of(each) == -1) for each in labels)
        return -1 if is_short else None

    def _doubt(self, row: Row, title: str, side: int | None, sign: int) -> str | None:
        if side == 1 and sign == -1:
            return "says long and has a negative amount, so it is taken as short"
        if sold_on := self.columns.headed(row, words.SOLD_ON):
            return f"seems to have been closed on {sold_on[0]}, but is taken as held"
        labels = [title, *self.columns.labels(row)] if side is None and sign == 1 else []
        if self.has_signs:  # then the word can only be part of a name
            labels = [label for label in labels if not words.SHORT_LABEL.search(label)]
        label = next(filter(words.is_doubtful_label, labels), None)
        return label and f"is marked {shown(label)}, but is taken as long and held"

    def _sort_out(self, found: list[Entry | None]) -> None:
        """None stands for a title, after which a subtotal starts afresh."""
        plain = [entry for entry in found if entry and not _may_be_total(entry)]
        since = 0
        for entry in found:
            if entry is None:
                since = len(self.entries)
                continue
            above = self.entries
            stretches = [above[since:], above, [*self.earlier, *above]]
            if _may_be_total(entry):
                covered = [*stretches, *_from_each_start(above)] if above else [*stretches, plain]
                sums = [each for stretch in covered for each in _sums(entry, stretch)]
                if _adds_up(entry.amount, sums) and "".join(entry.names[:1]).upper() not in TICKERS_LIKE_TOTALS:
                    self.outcomes.append(entry.row.became(ADDS_UP))
                    since = len(above)
                    continue
                total = sum(each.amount for each in above[since:] or plain)
                what = "a total" if entry.names else "an amount without a name, which is not a total"
                entry.unless_priced = f"{what} of {entry.amount:,.10g}, where the rows add up to {total:,.10g}"
                entry.is_doubtful = True
                if _adds_up(entry.amount, sums) or _adds_up(-entry.amount, sums):  # as a pair's other leg does
                    entry.unless_priced, entry.is_doubtful = ADDS_UP, False
            elif any(len(stretch) > 1 and _is_exact_sum(entry, stretch) for stretch in stretches):
                entry.unless_priced = ADDS_UP
            else:
                _mark(entry)
            self.entries.append(entry)


def _is_title(text: str) -> bool:
    return (len(text.split()) <= 4 and not text.startswith("#")) or words.says_short(text)


def _may_be_total(entry: Entry) -> bool:
    if not entry.names:
        return True
    edges = entry.name.split()[:1] + entry.name.split()[-1:]
    is_word = words.TOTAL.fullmatch(entry.name) or any(words.TOTAL.fullmatch(word.strip(":")) for word in edges)
    return bool(is_word) and entry.name not in TICKERS_LIKE_TOTALS and not words.CASH.match(entry.name)


def _from_each_start(above: list[Entry]) -> Iterator[list[Entry]]:
    """A subtotal may cover any number of the rows just above it."""
    return (above[start:] for start in range(max(1, len(above) - 200), len(above)))


def _parts(total: Entry, entries: list[Entry]) -> list[tuple[float, Entry]]:
    """Each one's amount, in the unit of the total."""
    parts = (entry for entry in entries if not str(entry.unless_priced).startswith("a total"))
    return [((entry.value if total.value is not None else entry.quantity) or 0.0, entry) for entry in parts]


def _sums(total: Entry, entries: list[Entry]) -> list[float]:
    """A total may be net, gross or of one side, and with or without the cash."""
    parts = _parts(total, entries)
    invested = [amount for amount, entry in parts if not _is_cash(entry)]
    longs, shorts = sum(max(each, 0) for each in invested), sum(min(each, 0) for each in invested)
    gross = [longs - shorts] if longs else []
    return [sum(amount for amount, _ in parts), longs + shorts, longs, shorts, *gross] if parts else []


def _adds_up(amount: float, sums: list[float]) -> bool:
    """Its parts may have been rounded."""
    return any(abs(each - amount) <= min(MOST_ROUNDING, 1e-3 * abs(amount)) + 1e-4 * abs(amount) for each in sums)


def _is_exact_sum(total: Entry, entries: list[Entry]) -> bool:
    amounts = [amount for amount, _ in _parts(total, entries)]
    return bool(amounts) and abs(sum(amounts) - total.amount) <= 0.005 * len(amounts)


def _is_cash(entry: Entry) -> bool:
    """By its name, unless that only describes a security with a price of its own; or by its kind."""
    is_at_par = entry.price is None or entry.price in (0, 1, 100)
    if entry.names and words.CASH.search(entry.name):
        return is_at_par or not TICKER.fullmatch(entry.name)
    return is_at_par and any(map(words.CASH.search, [*entry.names[1:], entry.kind]))


def _mark(entry: Entry) -> None:
    if _is_cash(entry):
        entry.unless_priced = CASH
    elif entry.name.startswith("#"):
        entry.unless_priced, entry.is_doubtful = "a comment, or a holding without prices", True
    elif not entry.has_symbol:
        entry.unless_priced, entry.is_doubtful = UNNAMED, True
