"""What a portfolio adds to the text, the page and the files of a forecast or a backtest."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...reading.positions.record import RowOutcome
from ...report.panels import Panel
from ...support.display import TextTable, money
from . import figures

if TYPE_CHECKING:
    from .covariance import RiskBreakdown

MOST_SHOWN, LONGEST_NAME, MOST_BESIDE_DAYS = 16, 18, 7
TRADE = 1000
"""The amount of money for which the page gives marginal values at risk."""


def holdings_text(holdings: pd.DataFrame) -> TextTable:
    header = ["Holding", "Value", "Weight", "Last price", "First time", "Last time", "Filled in", "Missing days"]
    rows = [
        [
            name,
            money(value),
            f"{weight:.1%}",
            f"{price:g}",
            _minute(first),
            _minute(last),
            f"{filled:.1%}",
            f"{missing:,}",
        ]
        for name, value, weight, price, first, last, filled, missing in holdings.itertuples()
    ]
    return TextTable(header, rows)


def _minute(time: str) -> str:
    return time[:16].replace("T", " ").removesuffix(" 00:00")


def _largest(found: RiskBreakdown) -> pd.Index:
    """By the size of their contributions."""
    sizes = found.contributions.iloc[:, 0] if found.contributions.shape[1] else found.holdings["value"]
    return sizes.abs().sort_values(ascending=False, kind="stable").index[:MOST_SHOWN]


def _with_the_rest(table: pd.DataFrame, shown: pd.Index) -> pd.DataFrame:
    rest = table.drop(shown)
    others = [rest.sum().to_frame(f"{len(rest):,} others").T] if len(rest) else []
    return pd.concat([table.loc[shown], *others])


def contributions_text(found: RiskBreakdown) -> TextTable:
    table = pd.concat([found.holdings["value"], found.contributions], axis=1)
    table = pd.concat([_with_the_rest(table, _largest(found)), table.sum().to_frame("Total").T])
    titles = [f"{100 * level:g}% {name}" for level in found.diversification.index for name in ("VaR", "shortfall")]
    return TextTable(["Holding", "Value", *titles], [[name, *map(money, row)] for name, *row in table.itertuples()])


def marginal_text(found: RiskBreakdown) -> TextTable:
    header = ["Holding", *(f"{100 * level:g}% VaR" for level in found.diversification.index)]
    amounts = TRADE * found.marginal.loc[_largest(found)]
    return TextTable(header, [[name, *(f"{each:+,.1f}" for each in row)] for name, *row in amounts.itertuples()])


def worst_days_text(found: RiskBreakdown) -> TextTable:
    """With the holdings that mattered most on those days."""
    dates = found.worst_days.index.unique("date")
    losses = pd.DataFrame(found.worst_days["loss"].to_numpy().reshape(len(dates), -1).T, found.holdings.index, dates)
    shown = losses.abs().sum(axis=1).nlargest(MOST_BESIDE_DAYS).index
    table = _with_the_rest(losses, shown)
    rows = [[f"{date.day} {date:%b %Y}", *map(money, (losses[date].sum(), *table[date]))] for date in dates]
    return TextTable(["Day", "The book", *table.index], rows)


def left_out_text(rows: Sequence[RowOutcome]) -> TextTable:
    return TextTable(["Line", "In the file", "What it is"], [[str(row.line), row.text, row.outcome] for row in rows])


def left_out_summary(rows: Sequence[RowOutcome]) -> list[dict[str, Any]]:
    return [{"line": row.line, "text": row.text, "outcome": row.outcome, "amount": row.amount} for row in rows]


def benefit_in_words(found: RiskBreakdown) -> list[str]:
    return [
        f"Diversification lowers the {100 * level:g}% value at risk by {money(benefit)} ({share:.0%}), from "
        f"{money(undiversified)} if all the positions lost together."
        for level, undiversified, benefit, share in found.diversification.dropna().itertuples()
        if len(found.holdings) > 1
    ]


def panels(found: RiskBreakdown) -> list[Panel]:
    if found.diversification.empty:
        return []
    shown, level = _largest(found), found.diversification.index.max()
    amounts = _with_the_rest(found.contributions, shown)[f"var_{level:g}"]
    names = [name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}\u2026" for name in amounts.index]
    label = f"contribution to the {100 * level:g}% value at risk, in money"
    which = f" Only the {len(shown)} largest contributors are shown." if len(shown) < len(found.holdings) else ""
    return [
        Panel(
            "contributions",
            "Contributions to the value at risk",
            "They rest on the recent covariance, and add up to the total. A negative one is a hedge.",
            partial(figures.draw_contributions, names=names, amounts=amounts.to_numpy(), label=label),
        ),
        Panel(
            "correlations",
            "Current correlations",
            f"They give more weight to recent returns, and do not depend on which positions are short.{which}",
            partial(
                figures.draw_correlations,
                names=names[: len(shown)],
                matrix=np.array(found.correlations.loc[shown, shown]),
            ),
        ),
    ]
