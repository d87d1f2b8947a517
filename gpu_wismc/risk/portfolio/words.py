"""A book in a sentence or two."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ...reading.positions.record import RowOutcome
from ...support.display import counted, money

MOST_LEFT_OUT = 5
ONE_CURRENCY = "All values and prices are taken to be in one currency."


def exposure_in_words(holdings: pd.DataFrame) -> str:
    values = holdings["value"]
    count = counted(len(values), "holding")
    return f"Portfolio: {count}, gross exposure {money(values.abs().sum())}, net {money(values.sum())}. {ONE_CURRENCY}"


def period_in_words(holdings: pd.DataFrame) -> str:
    def limit(column: str, is_start: bool) -> str:
        times = pd.to_datetime(holdings[column], utc=True, format="ISO8601")
        edge = times.max() if is_start else times.min()
        is_limit = (times - edge).abs() < pd.Timedelta(hours=1)
        time, name = holdings[column][times == edge].iloc[0], times.index[times == edge][0]
        if is_limit.all():
            return str(time)
        others = f" and {is_limit.sum() - 1:,} more" if is_limit.sum() > 1 else ""
        return f"{time} (limited by {name}{others})"

    period = f"The holdings share the period from {limit('first_time', True)} to {limit('last_time', False)}."
    filled = holdings["filled_share"]
    if not filled.any():
        return f"{period} No prices were filled in."
    return f"{period} The largest share of filled-in prices is {filled.max():.1%}, in {filled.idxmax()}."


def left_out_in_words(rows: Sequence[RowOutcome]) -> list[str]:
    largest = sorted(rows, key=lambda row: -abs(row.amount or 0))[:MOST_LEFT_OUT]
    lines = [f"Left out: line {row.line}, {row.text}, which is {row.outcome}." for row in largest]
    return lines if len(rows) == len(largest) else [*lines, f"So are {len(rows) - len(largest):,} smaller rows."]
