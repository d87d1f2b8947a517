"""Tables that hold several series side by side, each with times of its own."""

from __future__ import annotations

import itertools

import numpy as np

from ...errors import InputError
from .. import names
from ..options import option
from .labels import choose_symbol
from .survey import Column, ColumnSummary, named
from .time import could_lead, given_time

Block = list[Column]


def choose_block(survey: ColumnSummary) -> Block:
    """The columns that belong with the price."""
    options, blocks = survey.options, _blocks(survey)
    if len(blocks) == 1:
        return blocks[0]
    titles = [_title(survey, block) for block in blocks]
    are_titled = all(titles) and len(set(titles)) == len(titles)
    if are_titled:
        for title, block in zip(titles, blocks, strict=True):
            for column in block:
                column.symbol = column.symbol or title

    if options.price_column is not None or options.time_column is not None:
        has_price = options.price_column is not None
        given = survey.given(options.price_column, "price") if has_price else given_time(survey).date[0]
        return next(block for block in blocks if given in block)
    if are_titled and options.symbol is not None:
        return blocks[titles.index(choose_symbol(titles, options))]
    wanted = names.RETURN if options.returns else names.PRICES
    priced = [block for block in blocks if named(wanted, block)]
    priced = priced or [block for block in blocks if options.returns or any(c.moves_like_price for c in block)]
    if len(priced) == 1:
        return priced[0]
    if are_titled:
        choose_symbol(titles, options)
    spans = ", ".join(f"{block[0].number + 1} to {block[-1].number + 1}" for block in blocks[:20])
    raise InputError(
        f"it holds several series side by side, each with its own times, in the columns {spans}; "
        f"choose one by its price's number with {option('price_column', 'N')}."
    )


def _blocks(survey: ColumnSummary) -> list[Block]:
    columns = survey.columns
    dated = [column for column in columns if could_lead(survey, column)]
    if len(dated) < 2:
        return [columns]

    def numbers(start: int, stop: int) -> Block:
        return [column for column in columns[start:stop] if column.kind == "number" and column not in dated]

    heads = dated[:1] + [b for a, b in itertools.pairwise(dated) if numbers(a.number, b.number)]
    dates_trail = bool(numbers(0, heads[0].number)) and not numbers(heads[-1].number, len(columns))
    stops = [*(head.number for head in heads[2:]), len(columns)]
    n_labels = sum(column.kind == "text" for column in columns[: heads[0].number])
    starts, leader = [0], heads[0]
    for (before, head), stop in zip(itertools.pairwise(heads), stops, strict=False):
        between = columns[before.number + 1 : head.number]
        gaps = [column for column in between if _is_gap(survey, column)]
        own = numbers(before.number, head.number) if dates_trail else numbers(head.number, stop)
        if not own or not (gaps or _starts_block(survey, leader, head, own)):
            continue
        if gaps or dates_trail:
            starts.append((gaps[-1] if gaps else before).number + 1)
        else:  # each date has as many labels before it as the first has
            starts.append(head.number - sum(column.kind == "text" for column in between[::-1][:n_labels]))
        leader = head
    return [columns[start:stop] for start, stop in itertools.pairwise([*starts, len(columns)])]


def _is_gap(survey: ColumnSummary, column: Column) -> bool:
    header = survey.table.names[column.number]
    return not column.distinct and (not header or header.startswith("Unnamed: "))


def _starts_block(survey: ColumnSummary, leader: Column, head: Column, own: Block) -> bool:
    """Whether a second column of dates leads a series, or is a fact about the first: its close, or an expiry."""
    if head.name and head.name == leader.name:
        return True
    earlier = {column.name for column in survey.columns[: own[0].number]}
    if any(column.name in (*names.PRICES, *names.RETURN) and column.name not in earlier for column in own):
        return False
    if head.kind != leader.kind or min(len(head.distinct), len(leader.distinct)) < min(3, len(leader.distinct)):
        return False
    if head.kind == "number" and not 0.5 < np.median(head.numbers) / np.median(leader.numbers) < 2:
        return False  # order numbers grow too
    ours, theirs = survey.times([leader]), survey.times([head])
    if ours is None or theirs is None:
        return False
    both = ~np.isnan(ours + theirs)
    steps, lead = np.diff(np.unique(ours[both])), (theirs - ours)[both]
    is_bars_end = steps.size and lead.any() and np.abs(lead).max() <= np.median(steps)
    return not is_bars_end or (own[0].moves_like_price and len(own) == head.number - leader.number - 1)


def _title(survey: ColumnSummary, block: Block) -> str:
    """The instrument's name: in the columns' names, in a column of its own, or above the block."""
    symbols = [column.symbol for column in block]
    labels = [column.distinct[0] for column in block if column.kind == "text" and len(column.distinct) == 1]
    above = [cell for row in reversed(survey.table.above) for cell in row[block[0].number : block[-1].number + 1]]
    values = [column for column in block if column.kind == "number" and not could_lead(survey, column)]
    headers = [survey.table.names[column.number] for column in values]
    unknown = [cell for cell in (*headers, *above) if not names.is_known(cell) and not cell.startswith("Unnamed: ")]
    return next(filter(None, (*symbols, *labels, *unknown)), "")
