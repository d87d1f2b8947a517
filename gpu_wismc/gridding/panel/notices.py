"""The warnings about a book's prices: each holding's own, and those that come from aligning them."""

from __future__ import annotations

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...notices import Notice
from ...reading.options import listed
from ...support.clocks import DAY
from ..alignment import Alignment
from ..nights import HOLE
from ..quality import MUCH_FILLED
from .holdings import Holding

MOST_ALIKE = 3
"""After so many warnings of one kind, the other holdings are only listed."""
RECENT_STEPS = 1000
NOTABLE_TRIM, NOTABLE_CUT = 0.02, 0.02


class _Named(NamedTuple):
    name: str
    notice: Notice


def book_notices(holdings: list[Holding], aligned: Alignment, is_naive: bool) -> list[Notice]:
    by_code: dict[str, list[_Named]] = collections.defaultdict(list)
    for number, holding in enumerate(holdings):
        own = [*holding.notices, *_on_moves(holding), *_on_period(holding, aligned, number)]
        if not holding.is_coarser:
            own += _on_alignment(holding, aligned, number)
            own += _on_hours(holdings, aligned, number, is_naive)
        for notice in own:
            by_code[notice.code].append(_Named(holding.name, notice))
    notices = list(_on_short_history(holdings, aligned))
    for alike in by_code.values():
        notices += [notice._replace(text=f"{name}: {notice.text}") for name, notice in alike[:MOST_ALIKE]]
        if rest := dict.fromkeys(name for name, _ in alike[MOST_ALIKE:]):
            last = notices.pop()
            notices.append(last._replace(text=f"{last.text} The same kind of warning applies to {listed(rest)}."))
    return notices


def on_correlations(names: list[str], moves: np.ndarray, is_daily: bool) -> Iterator[Notice]:
    """Prices that are a copy of another holding's, or are dated a day out."""
    recent, firsts = moves[:, -RECENT_STEPS:], dict[bytes, str]()
    for name, row in zip(names, recent, strict=True):
        if row.any() and (first := firsts.setdefault(row.round(12).tobytes(), name)) != name:
            text = f"The prices of {name} move exactly as those of {first} do; check that each has its own."
            yield Notice.of("same-prices", text)
            break
    if not is_daily or recent.shape[1] < 100:
        return
    signs = np.sign(recent)  # so that no crash decides it
    others = signs.sum(axis=0) - signs
    others /= np.maximum(others.std(axis=1, keepdims=True), 1e-9)
    pairs = (signs, others), (signs[:, 1:], others[:, :-1]), (signs[:, :-1], others[:, 1:])
    same_day, late, early = (np.abs(np.mean(own * rest, axis=1)) for own, rest in pairs)
    excess = np.maximum(late, early) - same_day
    if excess[worst := int(excess.argmax())] > 5 / np.sqrt(recent.shape[1]):
        text = f"{names[worst]} moves with the other holdings a day apart, which hides its correlations with them"
        yield Notice.of("other-hours", f"{text}; check the dates of its prices.")


def _on_period(holding: Holding, aligned: Alignment, number: int) -> Iterator[Notice]:
    grid = holding.grid
    if holding.is_coarser:
        text = f"Its bars are of {grid.bar}. As it is so small a part of the book, each price is carried until the next"
        yield Notice.of("carried-holding", f"{text}; give finer prices if it matters.")
    elif aligned.starts_late[number]:
        text = f"Its prices begin only at {grid.first_price_time}. As it is so small a part of the book, it is taken"
        yield Notice.of("carried-holding", f"{text} not to have moved until then.")
    if aligned.ends_early[number] and not holding.is_coarser:
        is_carried = aligned.is_carried_on[number]
        effect = "As it is small, its last price is carried on" if is_carried else "The book's data end early too"
        text = f"Its prices end at {grid.last_time}, while another holding's go on. {effect}; give its newer prices."
        yield Notice.of("holding-ends-early", text)


def _on_short_history(holdings: list[Holding], aligned: Alignment) -> Iterator[Notice]:
    starts = pd.to_datetime([each.first_time for each in holdings], utc=True, format="ISO8601").as_unit("ns").asi8
    shared = np.where(aligned.starts_late, starts.min(), starts)
    if shared.max() - starts.min() > NOTABLE_CUT * (aligned.times[-1] - starts.min()) + 2 * DAY:
        latest = holdings[int(shared.argmax())]
        text = (
            f"The prices of {latest.name} begin only at {latest.first_time}, so the others' earlier ones are not used"
        )
        yield Notice.of("short-history", f"{text}; give older prices if there are any.")


def _on_moves(holding: Holding) -> Iterator[Notice]:
    for time, ratio in holding.splits:
        text = f"The move into {time} is a likely split, so the earlier prices are multiplied by {ratio:.4g}"
        yield Notice.of(
            "likely-split", f"{text}; if it was real, give --keep {time[:10]} (keep= in Python).", changes_result=False
        )
    if holes := [time for time, reason in holding.grid.nights_left_out.items() if reason == HOLE]:
        more = f", and {len(holes) - 1:,} more" if len(holes) > 1 else ""
        size = holding.grid.returns_left_out[holes[0]]
        text = f"Dropped the move into {holes[0]} ({size:+.0%}){more}: the prices before it seem to be missing"
        yield Notice.of("dropped-move", f"{text}. To keep a real one, give --keep {holes[0][:10]} (keep= in Python).")


def _on_alignment(holding: Holding, aligned: Alignment, number: int) -> Iterator[Notice]:
    if (days := aligned.missing_days[number]).size:
        dates = _dates_in_words(days)
        n_dropped = np.isin(days, aligned.dropped_days).sum()
        if n_dropped == days.size:
            done = "The book leaves those days out, and its next return spans them"
        else:
            done = f"As its weight is small, its last price is carried across {days.size - n_dropped:,} of those days"
        text = f"It has no price on {dates}, when another holding traded"
        yield Notice.of("missing-days", f"{text}. {done}; give the missing prices if there are any.")
    if (days := aligned.flat_days[number]).size:
        text = f"Its price stays at the last close all day on {_dates_in_words(days)}, as if it had been filled in"
        yield Notice.of("filled-closures", f"{text}, so it adds no risk there; remove those rows if it did not trade.")
    if (filled := aligned.filled_shares[number]) > MUCH_FILLED:
        text = f"{filled:.0%} of its prices on the shared grid repeat an earlier one, which hides its correlations"
        yield Notice.of("much-filled", f"{text}; use a coarser --freq.")


def _on_hours(holdings: list[Holding], aligned: Alignment, number: int, is_naive: bool) -> Iterator[Notice]:
    if (trimmed := aligned.trimmed_shares[number]) > NOTABLE_TRIM:
        zones = " The times have no zone, and are taken to be in the same one." if is_naive else ""
        shortest = int(np.where([each.is_coarser for each in holdings], 1, aligned.trimmed_shares).argmin())
        others = "the other holdings" if shortest == number else holdings[shortest].name
        text = f"{trimmed:.0%} of its steps lie outside the hours that it shares with {others}"
        yield Notice.of("other-hours", f"{text}, so their moves count in the overnight return.{zones}")


def _dates_in_words(days: np.ndarray) -> str:
    dates = ", ".join(map(str, days[:3].astype("datetime64[D]")))
    return f"{dates} and {days.size - 3:,} more" if days.size > 3 else dates
