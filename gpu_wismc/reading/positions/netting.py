"""Check a file's entries against themselves, and net them into one position for each holding."""

from __future__ import annotations

import collections
import math
import re

from ...errors import InputError
from ...notices import warn
from ...support.display import money
from ..names import symbol_key
from ..options import listed, shown
from . import words
from .entries import CASH, Entry
from .record import Position, RowOutcome

LARGEST_MISMATCH = 0.05
"""Between a value and its quantity times its price, which may be rounded or of another moment."""


def refuse_options(entries: list[Entry]) -> None:
    if options := [entry for entry in entries if entry.is_option and (entry.value or entry.quantity)]:
        more = f", as are {len(options) - 1:,} more" if len(options) > 1 else ""
        raise InputError(
            f"line {options[0].row.line}, {shown(options[0].row.text)}, is an option{more}. Options are not supported; "
            "remove them, or give each as its delta's worth of the underlying."
        )


def check_currency(entries: list[Entry], of_values: set[str]) -> bool:
    """`of_values` are those that the headings of the values name. Returns whether the prices are in it too."""
    found = {sign for entry in entries if entry.amount and not entry.unless_priced for sign in entry.currencies}
    if not words.are_one_currency(found):
        raise InputError(
            f"its positions are in {listed(sorted(found))}; convert them, and the prices, to one currency."
        )
    if not words.are_one_currency(found | of_values):
        text = f"The positions are valued in {listed(sorted(of_values))} and trade in {listed(sorted(found))}"
        warn(
            "second-currency",
            f"{text}. The figures leave out that exchange rate's risk, unless the prices are converted.",
        )
        return False
    cash = {sign for entry in entries if entry.amount and entry.unless_priced == CASH for sign in entry.currencies}
    if not words.are_one_currency(found | of_values | cash):
        text = f"There is cash in {listed(sorted(cash))}, and the figures leave out the risk of its exchange rate"
        warn("second-currency", f"{text}; to include it, give that rate as a holding's prices.")
    return True


def check_sides(entries: list[Entry]) -> None:
    if doubtful := [entry for entry in entries if entry.doubt and entry.amount and not entry.unless_priced]:
        more = f", and {len(doubtful) - 1:,} more are doubtful too" if len(doubtful) > 1 else ""
        text = f"Line {doubtful[0].row.line}, of {doubtful[0].name}, {doubtful[0].doubt}{more}"
        warn("positions-disagree", f"{text}; give short positions a minus sign, and remove those that are not held.")


def check_arithmetic(entries: list[Entry]) -> None:
    """A quantity times a price should be the value. Bonds are priced in percent, and London's shares in pence."""
    doubts = []
    for entry in entries:
        if entry.value == 0 and entry.quantity and not entry.unless_priced:
            doubts.append(f"line {entry.row.line} has shares of {entry.name} and a value of 0, so it is left out")
        if entry.value and entry.quantity and entry.price and not entry.unless_priced:
            product = entry.quantity * entry.price / _price_unit(entry)
            if abs(entry.value - product) > LARGEST_MISMATCH * abs(product) + 0.5:
                text = f"{entry.name} has a value of {money(entry.value)}, which is used, but its quantity times its"
                doubts.append(f"{text} price is {money(product)}")
    if doubts:
        more = f"; and there are {len(doubts) - 3:,} more" if len(doubts) > 3 else ""
        text = f"The positions disagree with themselves: {'; '.join(doubts[:3])}{more}"
        warn("positions-disagree", f"{text}. Check for a multiplier, a unit or another currency.")


def _price_unit(entry: Entry) -> int:
    """A bond fund has the kind of a bond and the price of a share, so the arithmetic must agree."""
    may_be_hundredths = _is_bond(entry) or entry.currencies & {"GBX", "GBp"}
    if not (may_be_hundredths and entry.value and entry.quantity and entry.price):
        return 1
    return 100 if abs(entry.value / (entry.quantity * entry.price)) < 0.1 else 1


def netted(entries: list[Entry], checks_prices: bool) -> tuple[list[Position], list[RowOutcome]]:
    lots: dict[str, list[Entry]] = collections.defaultdict(list)
    for entry in entries:
        lots[symbol_key(entry.name) if entry.names else f"line {entry.row.line}"].append(entry)
    _check_lots([own for own in lots.values() if not own[0].unless_priced])
    n_uses = collections.Counter(key for own in lots.values() for key in {symbol_key(name) for name in own[0].names})
    positions, outcomes = [], []
    for key, own in lots.items():
        others = tuple(name for name in own[0].names[1:] if n_uses[symbol_key(name)] == 1 and symbol_key(name) != key)
        others += tuple(re.findall(r"^(\S+) [A-Z]{2} Equity$", "".join(own[0].names[:1])))  # as Bloomberg writes it
        position = _position(own[0].name if own[0].names else key, own, others, checks_prices)
        is_open = bool(position.value or position.shares)
        positions += [position] if is_open else []
        for entry in own:
            size = money(entry.amount) if entry.value is not None else f"{entry.amount:,.10g} shares"
            outcome = f"{size} of {position.name}" if is_open else "a position of 0"
            outcomes.append(RowOutcome(entry.row.line, entry.row.text, outcome, position.name, entry.amount))
    return positions, outcomes


def _position(name: str, lots: list[Entry], other_names: tuple[str, ...], checks_prices: bool) -> Position:
    implied = [lot.value / lot.quantity for lot in lots if lot.value and lot.quantity and not lot.is_derivative]
    # Lots whose values are at different prices are trades at their cost, so only their shares can be added.
    are_trades = len(implied) == len(lots) and max(implied) > (1 + LARGEST_MISMATCH) * min(implied)
    by_shares = [lot for lot in lots if lot.value is None or are_trades]
    stated = next(iter(implied), None) or next((lot.price for lot in lots if lot.price), None)
    is_firm = any(not lot.unless_priced for lot in lots)
    return Position(
        name=name,
        value=_net([lot.amount for lot in lots if lot.value is not None and not are_trades]),
        shares=_net([lot.quantity or 0.0 for lot in by_shares]),
        stated_price=stated if checks_prices and not are_trades and not _is_bond(lots[0]) else None,
        other_names=other_names,
        unless_priced=None if is_firm else lots[0].unless_priced,
        is_doubtful=any(lot.is_doubtful for lot in lots),
    )


def _net(amounts: list[float]) -> float:
    """Lots that cancel leave no rounding error."""
    total = math.fsum(amounts)
    return total if abs(total) > 1e-12 * sum(map(abs, amounts)) else 0.0


def _check_lots(holdings: list[list[Entry]]) -> None:
    """Rows of one holding are added, so they must not be copies, sums or the same position on several days."""
    repeated = [own for own in holdings if len(own) > 1]
    for own in repeated:
        if len({lot.identifiers[0] for lot in own if lot.identifiers}) > 1 or len({_is_bond(lot) for lot in own}) > 1:
            raise InputError(
                f"lines {own[0].row.line} to {own[-1].row.line} are of different securities with the one symbol "
                f"{shown(own[0].name)}; give each its own symbol, and prices of that name."
            )
    on_other_days = [own for own in repeated if len({lot.date for lot in own}) == len(own)]
    dates = collections.Counter(lot.date for own in holdings for lot in own)
    if 2 * len(on_other_days) > len(holdings) > 1 and min(dates.values()) > len(holdings) / 2:
        raise InputError(f"it has the positions on several dates, {listed(dates, 3)}; keep those of one.")
    if renamed := [own[0].name for own in repeated if len({lot.names[-1].lower() for lot in own if lot.names[1:]}) > 1]:
        text = f"The rows of {listed(renamed, 5)} are added as lots, although their descriptions differ"
        warn("positions-disagree", f"{text}; if they are of different securities, give each its own symbol.")
    doubtful = [own[0].name for own in repeated if _may_count_twice(own)]
    if doubtful:
        text = f"The rows of {listed(doubtful, 5)} are added as lots, but one repeats another or is the sum of the rest"
        warn("positions-disagree", f"{text}; if it is no lot of its own, remove it.")


def _is_bond(entry: Entry) -> bool:
    return bool(words.BOND.search(entry.kind))


def _may_count_twice(lots: list[Entry]) -> bool:
    has_copies = len({lot.row.text for lot in lots}) < len(lots)
    total = sum(lot.amount for lot in lots)
    return has_copies or (len(lots) > 2 and any(math.isclose(2 * lot.amount, total) for lot in (lots[0], lots[-1])))
