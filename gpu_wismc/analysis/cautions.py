"""Warnings for a risk figure that would otherwise mislead in silence."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..errors import EstimateWarning, InputError, warn
from ..model.estimate import Estimate
from ..model.horizon import Span
from ..model.kernel import MIN_CELL_COUNT
from ..model.notes import Notes
from ..support.clocks import DAY

MIN_TAIL_PATHS = 20
MIN_SPANS = 20
"""The data should be this many times as long as the horizon."""
THIN_SHARE, THIN_SHARE_NOW = 0.05, 0.25
"""Of the sojourns in thin cells: in all, and in the index bin where a forecast starts."""
NOTABLE_DRIFT = 0.15
"""In standard deviations: about a tenth of the 95% value at risk."""
FAR_RATIO = 1.5


def _caution(text: str) -> None:
    warn(text, EstimateWarning, changes_result=True)


def level_slip(level: float) -> str | None:
    if level >= 0.5:
        return None
    return f"The level is a confidence, and {level:g} looks like the chance of the tail; give {1 - level:g}."


def check_levels(levels: Sequence[float], n_paths: int) -> None:
    for text in filter(None, map(level_slip, levels)):
        _caution(text)
    if levels and n_paths * (1 - max(levels)) < MIN_TAIL_PATHS - 1e-9:
        needed = math.ceil(MIN_TAIL_PATHS / (1 - max(levels)) - 1e-6)
        _caution(f"{n_paths:,} paths are too few for the {100 * max(levels):g}% tail; use at least {needed:,}.")


def check_barriers(barriers: Sequence[float], last_price: float | None) -> None:
    """A ratio that is nearer to the last price than to 1 is likely a price."""
    for rho in barriers:
        distance = abs(math.log(rho))
        if last_price and abs(math.log(rho / last_price)) < min(distance / 2, math.log(FAR_RATIO)):
            text = f"The barrier {rho:g} looks like a price; give its ratio to the last price, {rho / last_price:.6g}."
            if distance > math.log(4):
                raise InputError(text)
            if distance > math.log(1.06):
                _caution(text)
        elif distance > math.log(4):
            _caution(f"The barrier {rho:g} means {rho:g} times the last price; for a move of 1%, give 1.01 or 0.99.")


def check_model(estimate: Estimate, notes: Notes, span: Span, from_end: bool) -> None:
    if estimate.emission is None:
        _caution(
            f"The paper's model emits only {estimate.state_edges.size + 1} return values, so its tails are thin; "
            "fit with --emission empirical (emission= in Python) for risk figures."
        )
    if estimate.clock is None and span.step is not None and span.step < DAY:
        _caution(
            "The model has no time of day, so it understates risk at the open and overstates it at midday; "
            "fit with --clock (clock=True in Python), which needs ten days or more."
        )
    if span.n_nights and not (estimate.timetable and estimate.timetable.has_nights):
        nights = "a night" if span.n_nights == 1 else f"{span.n_nights:,} nights"
        _caution(
            f"The horizon crosses {nights}, and the model has none, so the move from close to open is left out; "
            "make the returns with --overnight (overnight=True in Python), and fit a clock."
        )
    if notes.n_returns < MIN_SPANS * span.n_steps:
        _caution(
            f"A horizon of {span.n_steps:,} steps is long beside the {notes.n_returns:,} returns that were fitted, so "
            f"the figures rest on little; use a shorter one, or at least {MIN_SPANS * span.n_steps:,} returns."
        )
    _check_cells(estimate, from_end)


def warn_of_missing_nights() -> None:
    _caution(
        "The windows cross nights, and the returns have none, so both losses and forecasts leave out the moves from "
        "close to open; make the returns with --overnight (overnight=True in Python)."
    )


def check_nights(estimate: Estimate, span: Span, levels: Sequence[float]) -> None:
    clock = estimate.clock
    if clock and clock.has_nights and span.n_nights and levels and clock.n_nights * (1 - max(levels)) < 1:
        _caution(
            f"Nights are drawn from only {clock.n_nights} real ones, too few to show the {100 * max(levels):g}% tail; "
            f"use at least {math.ceil(1 / (1 - max(levels)) - 1e-6):,} days."
        )


def _check_cells(estimate: Estimate, from_end: bool) -> None:
    counts = estimate.kernel.counts
    borrowed = np.where(counts < MIN_CELL_COUNT, counts, 0)
    now = int(np.searchsorted(estimate.machine_edges, np.float32(estimate.present.index.value), "right"))
    if borrowed.sum() > THIN_SHARE * counts.sum():
        _caution(
            f"{np.count_nonzero(counts < MIN_CELL_COUNT)} of the model's {counts.size} cells are thin, with under "
            f"{MIN_CELL_COUNT} sojourns, so its tails are poorly known; use more data, or fewer states and index bins."
        )
    elif from_end and borrowed[:, now].sum() >= THIN_SHARE_NOW * counts[:, now].sum():
        _caution(
            f"The index now stands where the data had only {counts[:, now].sum():,} sojourns, in thin cells; "
            "treat the figures as rough, or refit on data that include such times."
        )


def check_drift(drift: float, returns: np.ndarray) -> None:
    """For a drift that the model took from its data."""
    spread = float(returns.std())
    if abs(drift) > spread * max(NOTABLE_DRIFT, 4 / math.sqrt(returns.size)):
        _caution(
            f"The model carries on the data's own trend, a drift of {drift:+.2%} over the horizon, which moves the "
            "value at risk by as much; give --drift 0 (drift=0 in Python), unless you expect it to last."
        )
