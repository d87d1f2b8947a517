"""Which of a grid's moves become returns. Real ones stay in, false ones stay out, and each doubt is a warning."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..notices import Notice
from ..support.clocks import DAY, When
from ..support.series_info import LastDoubt
from .events import moves_at
from .indexes import when_text
from .nights import HOLE, Closures, is_split_ratio

OUTLIER_SIGMAS, OUTLIER_FLOOR = 25, 0.02
MEDIAN_SAMPLE = 20_000
LONGEST_BAD_RUN = 12
"""Bars for which a wrong price may last."""
NEIGHBOURS, LEAP = 20, 10
"""A wrong price leaps by this many times the mean size of the moves around it. In a panic, real ones do not."""
LARGE_MOVE, DOUBTFUL_LAST_STEP, DOUBTFUL_LAST_DAY = 0.25, 0.05, 0.4
IMPOSSIBLE_STEP, IMPOSSIBLE_DAY = math.log(8), math.log(50)
"""A last price that moves so far, within a session or overnight, has lost or gained digits."""
EXCLUDED, ROLL = "excluded", "a contract roll"


@dataclasses.dataclass
class Moves:
    """Move n is from price n to price n + 1."""

    prices: np.ndarray
    labels: pd.Index
    step: int | None
    """None without times."""
    closures: Closures
    overnight: bool
    left_out: dict[int, str] = dataclasses.field(default_factory=dict)
    vouched: set[int] = dataclasses.field(default_factory=set)
    """Those that the user has said are real."""
    mended: set[int] = dataclasses.field(default_factory=set)
    """Those into and out of the wrong prices that were removed."""
    n_bad_prices: int = 0
    notices: list[Notice] = dataclasses.field(default_factory=list)
    latest_doubts: dict[str, int] = dataclasses.field(default_factory=dict)
    """The latest of the moves that `warnings` has doubted, by the warning's code."""

    @functools.cached_property
    def logs(self) -> np.ndarray:
        return np.diff(np.log(self.prices))

    @property
    def is_night(self) -> np.ndarray:
        return self.closures.is_night[: self.prices.size - 1]

    @property
    def is_return(self) -> np.ndarray:
        is_return = ~self.is_night | self.overnight
        is_return[list(self.left_out)] = False
        return is_return

    def settle(self, rolls: Sequence[int], exclude: Sequence[When], keep: Sequence[When]) -> None:
        self.left_out = self.closures.guesses | dict.fromkeys(rolls, ROLL)
        for when in keep:
            for move in self._named(when, "--keep", [*self.left_out, *self._doubtful()]):
                self.vouched.add(move)
                self.left_out.pop(move, None)
        for when in exclude:
            for move in self._named(when, "--exclude", [*self._doubtful(), *self.mended, *self.left_out]):
                self._exclude(move)
        is_wanted = ~self.is_night | self.overnight
        self.left_out = {
            move: why for move, why in sorted(self.left_out.items()) if move < is_wanted.size and is_wanted[move]
        }

    def _named(self, when: When, flag: str, doubtful: list[int]) -> list[int]:
        """A date names that day's doubtful moves, or else the largest of its returns."""
        assert isinstance(self.labels, pd.DatetimeIndex) and self.step
        found = moves_at(when, self.labels, self.step)
        if found is None:
            return []  # one list of dates may serve many files
        is_return = ~self.is_night | self.overnight
        named = [move for move in found.tolist() if move in doubtful]
        if not named and (among := found[is_return[found]]).size:
            named = [int(among[np.abs(self.logs[among]).argmax()])]
        # A wrong price at an opening matters even without the nights, and the last price always does.
        matters = {*self._doubtful(), *self.mended, self.prices.size - 2}
        named = [move for move in named or found.tolist() if is_return[move] or move in matters]
        if not named:
            cause = "it names an overnight move, and the returns have none" if found.size else "no price has that time"
            text = f"{flag} {when} has no effect, because {cause}; check it with 'wismc inspect'."
            self.notices.append(Notice.of("unused-option", text, is_about_data=True))
        return named

    def _doubtful(self) -> list[int]:
        return [move for start, end in self._spikes() for move in range(start, end + 1)] + self._bad_last()

    def _exclude(self, move: int) -> None:
        """A wrong price is replaced by the one before, or cut off the end. Any other move is dropped."""
        if move >= self.prices.size - 1 or move in self.mended:
            return
        start, end = next((spike for spike in self._spikes() if spike[0] <= move <= spike[1]), (move, move))
        if start < end:
            self.prices = self.prices.copy()
            self.prices[start + 1 : end + 1] = self.prices[start]
            self.n_bad_prices += end - start
            self.mended.update(range(start, end + 1))
        elif move in self._bad_last() or move == self.prices.size - 2:
            self.n_bad_prices += self.prices.size - 1 - move
            self.prices, self.labels = self.prices[: move + 1], self.labels[: move + 1]
        elif self.logs[move]:
            self.left_out[move] = EXCLUDED
        for stale in ("logs", "_limit"):
            vars(self).pop(stale, None)

    @functools.cached_property
    def _limit(self) -> float:
        """The size beyond which a move within a session is out of all proportion."""
        logs = self.logs
        sizes = np.abs(logs[~self.is_night & (logs != 0)])
        sample = sizes[:: (sizes.size // MEDIAN_SAMPLE) | 1]
        return max(OUTLIER_FLOOR, OUTLIER_SIGMAS * 1.48 * float(np.median(sample))) if sizes.size else np.inf

    def _spikes(self) -> list[tuple[int, int]]:
        """The move away and the move back, where a price leaps and soon returns in one more leap."""
        logs, limit, is_night = self.logs, self._limit, self.is_night
        spikes: list[tuple[int, int]] = []
        for start in np.flatnonzero(np.abs(logs) > limit).tolist():
            if (spikes and start <= spikes[-1][1]) or start in self.vouched or start in self.left_out:
                continue
            later = logs[start + 1 : start + 1 + LONGEST_BAD_RUN]
            is_back = np.abs(later + logs[start]) < 0.2 * abs(logs[start])
            is_back &= np.abs(np.cumsum(later) + logs[start]) < 0.3 * abs(logs[start])
            end = start + 1 + int(is_back.argmax()) if is_back.any() else start
            if start == end or (is_night[start] and is_night[end]) or end in self.vouched:
                continue
            if (is_night[start] or is_night[end]) and abs(logs[start]) < DOUBTFUL_LAST_STEP:
                continue  # nights often take back so much
            around = np.r_[logs[max(0, start - NEIGHBOURS) : start], logs[end + 1 : end + 1 + NEIGHBOURS]]
            if not around.size or abs(logs[start]) > LEAP * np.minimum(np.abs(around), limit).mean():
                spikes.append((start, end))
        return spikes

    def _bad_last(self) -> list[int]:
        """The last move, if no later price confirms it and it is too large to believe. A crash needs a second price."""
        tail = self.logs[-LONGEST_BAD_RUN:]
        if not tail.any():
            return []
        move = self.prices.size - 1 - tail.size + int(np.flatnonzero(tail)[-1])
        is_gap = self._is_gap(move)
        least = DOUBTFUL_LAST_DAY if is_gap else max(DOUBTFUL_LAST_STEP, min(self._limit, DOUBTFUL_LAST_DAY))
        is_confirmed = move < self.prices.size - 2 and (is_gap or not self.closures.is_filled[move + 2 :].all())
        if abs(self.logs[move]) <= least or is_confirmed or move in self.vouched or move in self.left_out:
            return []
        return [] if any(end == move for _, end in self._spikes()) else [move]

    def _is_gap(self, move: int) -> bool:
        return bool(self.is_night[move] or move in self.closures.halts or not self.step or self.step >= DAY)

    @property
    def last_doubt(self) -> LastDoubt:
        for move in self._bad_last():
            limit = IMPOSSIBLE_DAY if self._is_gap(move) else IMPOSSIBLE_STEP
            return LastDoubt(f"{self._where([move])}; {self._cure(move)}", bool(abs(self.logs[move]) > limit))
        return LastDoubt()

    def _where(self, moves: Sequence[int]) -> str:
        move = self._largest(moves)
        others = f", and {len(moves) - 1:,} more" if len(moves) > 1 else ""
        return f"{self.prices[move]:g} to {self.prices[move + 1]:g} at {self.labels[move + 1]}{others}"

    def _largest(self, moves: Sequence[int]) -> int:
        return moves[int(np.abs(self.logs[list(moves)]).argmax())]

    def _flag(self, name: str, move: int) -> str:
        return f"--{name} {when_text(self.labels[move + 1])} ({name}= in to_returns)"

    def _cure(self, move: int) -> str:
        if self.step is None:
            return "remove it from the prices if it is not real"
        return f"leave it out with {self._flag('exclude', move)}, or confirm it with --keep"

    def warnings(self) -> Iterator[Notice]:
        yield from self.notices
        if guessed := [move for move, why in self.left_out.items() if why not in (EXCLUDED, ROLL)]:
            yield Notice.of("dropped-move", self._on_dropped(guessed))
        spikes, last = self._spikes(), self._bad_last()
        if starts := [start for start, end in spikes if self.is_return[start] or self.is_return[end]]:
            text = f"A likely bad tick ({self._where(starts)}) jumps away and comes back. Both moves are in the returns"
            yield self._doubt(f"{text}; {self._cure(self._largest(starts))}.", "bad-price", [spikes[-1][1]])
        if last:
            yield self._doubt(self.last_doubt.text, "bad-last-price", last)
        known = {*self.vouched, *self.left_out, *last, *(move for spike in spikes for move in spike)}
        large = [move for move in np.flatnonzero(np.abs(self.logs) > LARGE_MOVE).tolist() if move not in known]
        splits = self._splits_among(large)
        yield from self._on_splits(splits)
        yield from self._on_large([move for move in large if self.is_return[move] and move not in splits])

    def _splits_among(self, moves: list[int]) -> list[int]:
        is_daily = not self.step or self.step >= DAY
        if not (is_daily and self.closures.has_splits):
            return []
        return [move for move in moves if is_split_ratio(self.logs[move], 0.05)]

    def _on_splits(self, splits: list[int]) -> Iterator[Notice]:
        if splits:
            text = f"A likely split ({self._where(splits)}) enters the returns; use adjusted prices, or"
            yield self._doubt(f"{text} {self._cure(self._largest(splits))}.", "likely-split", splits)
        if between := [move for move, why in self.closures.guesses.items() if why != HOLE and not self.overnight]:
            text = f"A likely split ({self._where(between)}) lies between sessions, so no return includes it"
            yield Notice.of("split-between-sessions", f"{text}; adjusted prices would be safer still.")

    def _on_large(self, moves: list[int]) -> Iterator[Notice]:
        limit = self._limit
        nights = [move for move in moves if self.is_night[move]]
        others = [move for move in moves if not self.is_night[move] and abs(self.logs[move]) > limit]
        for kind, own in (("overnight return", nights), ("move", others)):
            if own:
                text = f"A very large {kind} ({self._where(own)}) is kept as a real move; if it was a split"
                cure = self._cure(self._largest(own))
                yield self._doubt(f"{text}, a contract roll or a bad tick, {cure}.", "large-move", own)

    def _doubt(self, text: str, code: str, moves: list[int]) -> Notice:
        self.latest_doubts[code] = max(*moves, self.latest_doubts.get(code, 0))
        return Notice.of(code, text)

    def _on_dropped(self, moves: list[int]) -> str:
        def dropped(move: int) -> str:
            reason, (before, after) = self.left_out[move], self.prices[move : move + 2]
            why = "the prices before it seem to be missing" if reason == HOLE else f"it is {reason}"
            return f"into {self.labels[move + 1]} ({after / before - 1:+.0%}, from {before:g} to {after:g}): {why}"

        logs = self.logs
        ordered = sorted(moves, key=lambda move: -abs(logs[move]))
        more = f"; and {len(ordered) - 4:,} more, which 'wismc inspect --json' lists" if len(ordered) > 4 else ""
        shown = "; ".join(map(dropped, ordered[:4]))
        return f"Dropped the overnight return {shown}{more}. To keep a real one, give {self._flag('keep', ordered[0])}."
