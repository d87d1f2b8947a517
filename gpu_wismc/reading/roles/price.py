"""The column that holds the price, or the return."""

from __future__ import annotations

import re

import numpy as np

from ...errors import InputError
from ...notices import warn
from .. import names
from ..options import option, shown
from . import bars
from .history import History
from .labels import choose_symbol
from .survey import Column, ColumnSummary, named

MOST_COMPARED = 12
"""Beyond so many columns without known names, comparing each with each would settle nothing."""
_DERIVED = re.compile("cap|value|open|high|low|bid|ask|limit|band|stop|upper|lower|^pe|^pb|^ps")


def find_price(survey: ColumnSummary, columns: list[Column], history: History) -> list[Column]:
    """One column, or a bid and an ask."""
    options = survey.options
    if options.price_column is not None:
        price = survey.given(options.price_column, "price")
        if price.symbol and options.symbol is not None:
            survey.table.log.chosen.symbol = choose_symbol([price.symbol], options)
        return [price]
    columns = _of_symbol(survey, columns)
    numeric = [column for column in columns if column.kind == "number"]
    if options.returns:
        found = named(names.RETURN, numeric)[:1]
    else:
        for column in numeric:
            if column.name not in names.ADJUSTED and names.is_adjusted(column.label) and column.moves_like_price:
                column.name = "adjusted"
        found = _by_name(survey, [column for column in numeric if column.numbers.any()]) or _by_name(survey, columns)
        _check_one_series(survey, found, numeric)
        if len(found) == 1:
            found = [_confirmed(_of_the_first_bars(found[0], numeric), numeric, history)]
            _name_other_prices(found[0], numeric)
    found = found or _unnamed(survey, numeric, history)
    if not found:
        what = "returns" if options.returns else "price"
        which = "whether" if len(numeric) == 1 else "which of"
        raise InputError(
            f"cannot tell {which} {survey.labels(numeric or survey.columns)} is the {what}; "
            f"choose with {option('price_column', 'NAME')}, by name or by number from 1.{survey.garbling}"
        )
    return found


def _of_symbol(survey: ColumnSummary, columns: list[Column]) -> list[Column]:
    """In a table with columns for each instrument, those of the chosen one."""
    options = survey.options
    symbols = list(dict.fromkeys(column.symbol for column in named((*names.PRICES, *names.RETURN), columns)))
    symbols = symbols or list(dict.fromkeys(column.symbol for column in columns if options.symbol and column.symbol))
    if not any(symbols):
        return columns
    if "" in symbols and options.symbol not in symbols:  # so XYZ_CLOSE is something about the plain one
        twins = {column.name for column in columns if not column.symbol}
        return [column for column in columns if not column.symbol or column.name in twins]
    survey.table.log.chosen.symbol = chosen = choose_symbol(symbols, options)
    return [column for column in columns if column.symbol == chosen]


def _by_name(survey: ColumnSummary, columns: list[Column]) -> list[Column]:
    for choices in (names.ADJUSTED, names.CLOSE, names.TRADE, names.MID):
        if found := named(choices, columns):
            twins = [column for column in found if column.name == found[0].name]
            if any(column.cells != found[0].cells for column in twins):
                raise InputError(
                    f"the columns {survey.labels(twins)} could each be the price; "
                    f"choose one by number with {option('price_column', 'N')}."
                )
            return found[:1]
    quotes = named(names.BID, columns)[:1] + named(names.ASK, columns)[:1]
    return quotes if len(quotes) == 2 else []


def _check_one_series(survey: ColumnSummary, found: list[Column], numeric: list[Column]) -> None:
    """A chart's export may have a second series beside the instrument's own, each with its bar and its own name."""
    if len(found) != 1 or found[0].name in names.ADJUSTED or not found[0].moves_like_price:
        return
    n_bars = max(len(named(choices, numeric)) for choices in (names.OPEN, names.HIGH, names.LOW))
    for other in named((*names.CLOSE, *names.TRADE), numeric):
        ratio = np.median(other.numbers) / np.median(found[0].numbers) if other.moves_like_price else 1
        if abs(np.log(ratio)) > (0.02 if n_bars > 1 else 0.25) and (n_bars > 1 or other.number < found[0].number):
            raise InputError(
                f"the columns {survey.labels([other, found[0]])} seem to be the prices of different series; "
                f"choose one with {option('price_column', 'NAME')}, by name or by number from 1."
            )


def _of_the_first_bars(price: Column, numeric: list[Column]) -> Column:
    """A chart's export has the instrument's own bars first, and then those of its studies, such as smoothed ones."""
    n_bars = max(len(named(choices, numeric)) for choices in (names.OPEN, names.HIGH, names.LOW))
    closes = [column for column in numeric if column.name in (*names.CLOSE, *names.TRADE) and column.moves_like_price]
    if n_bars < 2 or price not in closes or np.mean(closes[0].values != price.values) < 0.5:
        return price
    text = f"The file has two sets of bars, and the price is taken from the first, {shown(closes[0].label)}, and not"
    warn("other-price-column", f"{text} {shown(price.label)}; to choose, give {option('price_column', 'NAME')}.")
    return closes[0]


def _name_other_prices(price: Column, numeric: list[Column]) -> None:
    """A column of unknown name that moves as the price does, at another level, may be the adjusted price."""
    if price.name in names.ADJUSTED:
        return
    for other in [column for column in numeric if not names.is_known(column.name)][:MOST_COMPARED]:
        is_apart = other.numbers.size and abs(np.median(other.numbers) / np.median(price.numbers) - 1) > 0.01
        if is_apart and other.moves_like_price and bars.shadows(other, price) and not _DERIVED.search(other.name):
            text = f"The price is taken from {shown(price.label)}, but {shown(other.label)} moves with it, and may be"
            warn("other-price-column", f"{text} the adjusted price; if so, give {option('price_column', 'NAME')}.")
            return


def _confirmed(price: Column, numeric: list[Column], history: History) -> Column:
    """The named price, unless it turns out to be a previous close."""
    high, low, opening = (named(choices, numeric)[:1] for choices in (names.HIGH, names.LOW, names.OPEN))
    is_outside = bool(high and low) and price.name not in names.ADJUSTED and bars.is_outside(price, high[0], low[0])
    for other in numeric:
        is_rival = other.name in names.PRICES or (is_outside and not names.is_known(other.name))
        if is_rival and other.name not in (*names.BID, *names.ASK) and history.repeats_late(price, other):
            return other
    if opening and history.repeats_late(price, opening[0]):
        cause = "the names are swapped" if history.time.date else "the rows were newest first"
        cure = f"choose the price with {option('price_column', 'NAME')}" if history.time.date else "reverse them"
        text = f"The bars join up only backwards, as if {cause}; check the file, and {cure}."
        warn("backward-bars", text)
    return price


def _unnamed(survey: ColumnSummary, numeric: list[Column], history: History) -> list[Column]:
    unknown = [column for column in numeric if column.name not in (*names.NOT_PRICE, *names.TIME, *names.SYMBOL)]
    unknown = [column for column in unknown if column.cells[:4] not in (list("0123"), list("1234"))]  # row numbers
    if chosen := [column for column in unknown if column.label == survey.options.symbol]:
        return chosen[:1]
    if len(unknown) == 1:
        return unknown
    if not history.time.date or survey.options.returns or (survey.has_header and len(unknown) > MOST_COMPARED):
        return []
    unknown = unknown[:MOST_COMPARED]
    if bar := bars.find_bar(unknown, history, by_custom=not survey.has_header):
        others = [column for column in unknown if column not in bar]
        close = None if bars.find_bar(others, history, by_custom=False) else bars.close_beside(bar, others, history)
        return [close] if close else []
    current = [late for late in unknown if not any(history.repeats_late(late, early) for early in unknown)]
    if len(current) == 1:
        return current
    return [] if survey.has_header else bars.find_quotes(current)
