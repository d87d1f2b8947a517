"""Advance a block of paths. A few long paths are cut into segments of time, which run side by side.

Given the same random words, a path that starts in the wrong state soon becomes identical to the right one. So all
segments are first run from a guess. Each is then run again from the end of the one before, until its registers equal
those of the first run at the same step; from there on the first run was right. The result never depends on the cutting.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..backends.base import RECENT, Address, Array, BackendLimits, Lanes
from ..model.estimate import Estimate
from ..support.threads import slices
from .loading import Loader
from .start import burn_in

SHORTEST_SEGMENT, USUAL_BURN_IN = 2048, 192
"""The time that paths take to merge grows about as the square of their burn-in."""
DEVICE_PASSES = 3
"""A GPU runs one segment no faster than all, so it runs them all again until none changes, up to this many times."""
FEWEST_SEGMENTS = 2
CPU_SEGMENTS = 8
"""On a CPU their number is a multiple of this, so that the lanes are whole vectors."""
FIRST_COMPARISON = 512
"""Steps into a segment. Each later comparison is twice as far in."""
FACTOR_STEPS = 1 << 15
"""The volatility factor's rows are fetched for so many steps at a time."""


def most_segments(estimate: Estimate, n_paths: int, full_lanes: int) -> int:
    """A windowed index holds the times of past jumps, which a guess cannot share, so its paths are never cut."""
    return 0 if estimate.rule.windowed else full_lanes // n_paths


def shortest_segment(estimate: Estimate) -> int:
    return int(SHORTEST_SEGMENT * max(1, burn_in(estimate) / USUAL_BURN_IN) ** 2)


class TileRows(NamedTuple):
    """What is written for each step and lane."""

    states: Array
    drawn: Array | None

    def rows(self, start: int, stop: int | None = None) -> TileRows:
        return TileRows(self.states[start:stop], None if self.drawn is None else self.drawn[start:stop])


class Stepper:
    """One block of paths, from its start."""

    def __init__(self, loader: Loader, paths: range, limits: BackendLimits) -> None:
        self.loader, self.backend, self.n_paths, self.is_device = loader, loader.backend, len(paths), limits.queues
        self.address = loader.address(paths)
        self.tables, self.lanes = loader.begin(paths)
        self.most_segments = self._usable(most_segments(loader.job.estimate, len(paths), limits.full_lanes))

    def burn(self, step: int, states: Array) -> None:
        self.backend.advance(self.tables, self.lanes, self.address, step, states, None)

    def advance(self, step: int, out: TileRows, levels: Array | None = None) -> None:
        """`levels` get those of the volatility factor."""
        loader, count = self.loader, len(out.states)
        done = self._in_segments(step, out) if self._usable(count // SHORTEST_SEGMENT) else 0
        if done < count:
            self.take_steps(self.lanes, step + done, out.rows(done))
        if loader.factor_rule is not None and out.drawn is not None:
            for rows in slices(count, FACTOR_STEPS):
                steps = loader.factor_steps(step + rows.start, rows.stop - rows.start)
                own_levels = None if levels is None else levels[rows]
                self.backend.apply_factor(loader.factor_rule, self.lanes, steps, out.drawn[rows], own_levels)
        if loader.job.sign_scales:
            self.backend.flip_signs(self.address, step, loader.sign_scales(step, count), out.drawn)

    def take_steps(self, lanes: Lanes, step: int, out: TileRows, address: Address | None = None) -> None:
        seasonal_rows = self.loader.seasonal_rows(step, len(out.states))
        self.backend.advance(self.tables, lanes, address or self.address, step, *out, seasonal_rows)

    def _in_segments(self, step: int, out: TileRows) -> int:
        """The number of steps that were taken. None are where segments would not pay."""
        if not self.most_segments:
            return 0
        count, seasonal_rows = len(out.states), self.loader.job.seasonal_rows
        # Segments share the rows of the intraday seasonality, so they must be whole weeks of the regular timetable.
        if seasonal_rows and not seasonal_rows.n_week:
            return 0
        lead, unit = (
            ((max(0, seasonal_rows.n_head - step) + 3) & ~3, math.lcm(4, seasonal_rows.n_week))
            if seasonal_rows
            else (0, 4)
        )
        n_units = (count - lead) // unit
        fewest_units = math.ceil(shortest_segment(self.loader.job.estimate) / unit)
        n_segments = min(self.most_segments, self._usable(n_units // fewest_units))
        if not n_segments:
            return 0
        if lead:
            self.take_steps(self.lanes, step, out.rows(0, lead))
        end = lead + (n_units - n_units % n_segments) * unit
        n_redone = _Segments(self, step + lead, out.rows(lead, end), n_segments).run()
        if n_redone >= end // 2:  # this model's paths do not merge
            self.most_segments = 0
        return end

    def _usable(self, n_segments: int) -> int:
        """The most segments, up to this many, that the back end can run side by side; or 0."""
        if not self.is_device:
            n_segments -= n_segments % CPU_SEGMENTS
        return n_segments if n_segments >= FEWEST_SEGMENTS else 0


class _Attempt(NamedTuple):
    """The registers of the segments' last run."""

    starts: np.ndarray
    again: list[np.ndarray]
    """After each stretch that it took."""
    guessed: list[np.ndarray]
    """After every stretch of the last whole run."""


class _Segments:
    """Registers are kept on the host, as (rows, segments, paths)."""

    def __init__(self, stepper: Stepper, step: int, out: TileRows, n_segments: int) -> None:
        self.stepper, self.backend, self.step, self.out = stepper, stepper.backend, step, out
        self.n_segments, self.length = n_segments, len(out.states) // n_segments
        marks = [0, FIRST_COMPARISON]
        while marks[-1] < self.length:
            marks.append(2 * marks[-1])
        self.stretches = list(itertools.pairwise([*marks[:-1], self.length]))

    def run(self) -> int:
        """Fill the output and move the paths on. Returns the steps that had to be redone a segment at a time."""
        backend, stepper = self.backend, self.stepper
        shape = self.length, self.n_segments * stepper.n_paths
        wide = TileRows(*(None if each is None else backend.empty(shape, each.dtype) for each in self.out))
        beginning = backend.download(stepper.lanes.registers[:RECENT])[:, None]
        attempt = self._run_again(beginning, self._guess(beginning, wide), wide)
        for source, target in zip(wide, self.out, strict=True):
            if source is not None:
                backend.join_segments(source, target)
        return self._mend(beginning, attempt)

    def _guess(self, beginning: np.ndarray, wide: TileRows) -> list[np.ndarray]:
        """Run every segment from the first one's start. Returns the registers after each stretch."""
        registers, guessed = np.repeat(beginning, self.n_segments, axis=1), []
        for start, stop in self.stretches:
            registers = self._advance(registers, self.step + start, wide.rows(start, stop))
            guessed.append(registers)
        return guessed

    def _run_again(self, beginning: np.ndarray, guessed: list[np.ndarray], wide: TileRows) -> _Attempt:
        """Run each segment from the end of the one before, until nearly all have merged with their earlier run."""
        n_tolerated = 0 if self.stepper.is_device else self.n_segments // 8
        for _ in range(DEVICE_PASSES if self.stepper.is_device else 1):
            registers = starts = np.concatenate([beginning, guessed[-1][:, :-1]], axis=1)
            again = []
            for (start, stop), earlier in zip(self.stretches, guessed, strict=True):
                registers = self._advance(registers, self.step + start, wide.rows(start, stop))
                again.append(registers)
                if np.count_nonzero((registers != earlier).any(axis=(0, 2))) <= n_tolerated:
                    return _Attempt(starts, again, guessed)
            guessed = again
        return _Attempt(starts, again, guessed)

    def _mend(self, beginning: np.ndarray, attempt: _Attempt) -> int:
        """Redo what is left in order, so that each segment's true start is known. Returns the steps redone."""
        starts, again, guessed = attempt
        true, reached, n_redone = beginning, len(again) - 1, 0
        for segment in range(self.n_segments):
            own = np.s_[:, segment : segment + 1]
            done = -1  # the last stretch that is known to be right
            if true.tobytes() == starts[own].tobytes():
                true, done = again[-1][own], reached
            while done < len(guessed) - 1:
                if done >= reached and true.tobytes() == guessed[done][own].tobytes():
                    true = guessed[-1][own]
                    break
                done += 1
                start, stop = (segment * self.length + mark for mark in self.stretches[done])
                true = self._advance(true, self.step + start, self.out.rows(start, stop))
                n_redone += stop - start
        self.stepper.lanes.registers[:RECENT] = self.backend.upload(true[:, 0].copy())
        return n_redone

    def _advance(self, registers: np.ndarray, step: int, out: TileRows) -> np.ndarray:
        """The registers after these steps of the first segment, and the same steps of each later one."""
        backend, address, (n_rows, n_segments, n_paths) = self.backend, self.stepper.address, registers.shape
        lanes = Lanes(backend.upload(registers.reshape(n_rows, -1).copy()), self.stepper.lanes.window)
        if n_segments > 1:
            address = address._replace(n_paths=n_paths // address.n_models, segment_steps=self.length)
        self.stepper.take_steps(lanes, step, out, address)
        return backend.download(lanes.registers).reshape(registers.shape)
