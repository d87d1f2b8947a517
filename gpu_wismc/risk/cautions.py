"""Warnings for a risk figure that would otherwise mislead in silence."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..gridding.spacing import format_duration, parse_freq
from ..model.emission import MAX_CODE
from ..model.estimate import Estimate
from ..model.factor import HIGHEST_LEVEL, LOWEST_LEVEL, Factor, next_day
from ..model.horizon import Horizon, HorizonSpan
from ..model.kernel import MIN_CELL_COUNT
from ..model.notes import ModelNotes
from ..model.recent_volatility import FAR, fitted_volatility, present_volatility, usual_range
from ..model.timetable import SHORTEST_HALT, Timetable
from ..notices import warn
from ..support.clocks import DAY, MINUTE
from ..support.series_info import LastDoubt, SeriesInfo

MIN_TAIL_PATHS = 20
MIN_SPANS = 20
"""The data should be this many times as long as the horizon."""
THIN_SHARE, THIN_SHARE_NOW = 0.05, 0.25
"""Of the sojourns in thin cells: in all, and in the index bin where a forecast starts."""
NOTABLE_DRIFT = 0.15
"""In standard deviations: about a tenth of the 95% value at risk."""
FAR_RATIO = 1.5
FEWEST_STALE = 5
LARGEST_FEEDBACK = 1.25
NOTABLE_WINDOWS = 0.01
QUIET_CLOSE, QUIET_SHARE = 15 * MINUTE, 0.05
"""A thin stock's last trade may come so long before the close, or this share of the session."""
FEWEST_QUANTA, HELD_SIGMAS = 2, 4
"""A usual return must span so many codes, and the codes must hold the largest of the day to so many deviations."""


def check_start(series_info: SeriesInfo) -> None:
    if (grid := series_info.grid) and grid.later_price:
        warn(
            "start-is-not-last-price",
            f"The forecast starts from {grid.last_price:g} at {grid.last_time}, not from the file's last price, "
            f"{grid.later_price}, which is outside the trading hours or was excluded; if it should count, check "
            "--session, --calendar and the time zones.",
        )


def check_close(timetable: Timetable | None, horizon: Horizon, last_time: str | None) -> None:
    """A horizon in days is mostly meant to run from a close, so data that stop earlier are probably incomplete."""
    if timetable is None or last_time is None or not timetable.is_intraday or not (horizon.days or horizon.weeks):
        return
    session, left = timetable.steps_per_day * timetable.step, timetable.at_close().end - timetable.end
    if session <= DAY - SHORTEST_HALT and left > max(QUIET_CLOSE, QUIET_SHARE * session):
        warn(
            "ends-before-close",
            f"The data end at {last_time}, {format_duration(left)} before the session usually does, so the forecast "
            "runs from then and not from the close; give the rest of the day's prices or, for a half day, --calendar.",
        )


def check_confidence(level: float) -> None:
    if level < 0.5:
        warn(
            "level-slip",
            f"The level is a confidence, and {level:g} looks like the chance of the tail; give {1 - level:g}.",
        )


def check_levels(levels: Sequence[float], n_paths: int) -> None:
    for level in levels:
        check_confidence(level)
    if levels and n_paths * (1 - max(levels)) < MIN_TAIL_PATHS - 1e-9:
        needed = math.ceil(MIN_TAIL_PATHS / (1 - max(levels)) - 1e-6)
        warn(
            "few-paths",
            f"{n_paths:,} paths are too few for the {100 * max(levels):g}% tail; use at least {needed:,}.",
            changes_result=True,
        )


def check_barriers(barriers: Sequence[float], last_price: float | None) -> None:
    """A ratio that is nearer to the last price than to 1 is likely a price."""
    for rho in barriers:
        distance = abs(math.log(rho))
        if last_price and abs(math.log(rho / last_price)) < min(distance / 2, math.log(FAR_RATIO)):
            text = f"The barrier {rho:g} looks like a price; give its ratio to the last price, {rho / last_price:.6g}."
            if distance > math.log(4):
                raise InputError(text)
            if distance > math.log(1.06):
                warn("barrier-slip", text)
        elif distance > math.log(4):
            warn(
                "barrier-slip",
                f"The barrier {rho:g} means {rho:g} times the last price; for a move of 1%, give 1.01 or 0.99.",
            )


def check_closes(barriers: Sequence[float], span: HorizonSpan, freq: str | None) -> bool:
    """Whether the bars are so long that only daily closes, or rarer ones, count as touches."""
    is_coarse = (span.step or (parse_freq(freq) if freq else 0)) >= DAY
    if is_coarse and len(barriers):
        warn(
            "closes-only",
            "Barriers and drawdowns count only the closes of these bars. Within one bar, the price touches a barrier "
            "about twice as often as it closes beyond it; for a stop order, forecast from intraday prices.",
        )
    return is_coarse


def check_model(estimate: Estimate, notes: ModelNotes, span: HorizonSpan, from_end: bool) -> None:
    if from_end and notes.is_last_impossible:
        raise InputError(f"No forecast starts from an impossible last price: it moves from {notes.doubtful_last}.")
    if from_end and notes.doubtful_last:
        warn("bad-last-price", LastDoubt(notes.doubtful_last).text)
    if estimate.emission is None:
        warn(
            "thin-tails",
            f"The paper's model has only {estimate.state_edges.size + 1} return values, so its tails are too "
            "thin for risk figures; fit with --emission empirical (emission= in Python).",
        )
    if estimate.clock is None and span.step is not None and span.step < DAY:
        warn(
            "no-seasonality",
            "The model has no time of day, so it understates risk at the open and overstates it at midday; "
            "fit with --clock (clock=True in Python), which needs ten days or more.",
        )
    if span.n_nights and not (estimate.timetable and estimate.timetable.has_nights):
        nights = "a night" if span.n_nights == 1 else f"{span.n_nights:,} nights"
        warn(
            "no-overnight-returns",
            f"The horizon crosses {nights}, but the model has no overnight returns, so the move from close to "
            "open is left out; make the returns with --overnight and fit with --clock (overnight=True and "
            "clock=True in Python).",
        )
    if notes.n_returns < MIN_SPANS * span.n_steps:
        warn(
            "long-horizon",
            f"A horizon of {span.n_steps:,} steps is long beside the {notes.n_returns:,} returns that were fitted, so "
            f"the figures rest on little; use a shorter one, or at least {MIN_SPANS * span.n_steps:,} returns.",
        )
    _check_cells(estimate, from_end)
    if from_end and estimate.factor:
        _check_factor(estimate, estimate.factor)
        _check_regimes(estimate.factor)
        _check_stale(estimate, notes)
    elif from_end:
        _check_volatility(estimate, notes)


def _long_memory_cure(estimate: Estimate) -> str:
    flags = "--clock --long-memory" if estimate.timetable and estimate.timetable.is_intraday else "--long-memory"
    return f"fit it again with the volatility factor ({flags}; long_memory=True in Python), which follows such changes"


def _check_volatility(estimate: Estimate, notes: ModelNotes) -> None:
    present, (low, high) = present_volatility(estimate, notes), usual_range(estimate, notes)
    if not low <= present <= high:
        ratio = present / max(float(np.median(fitted_volatility(estimate, notes))), 1e-300)
        warn(
            "unusual-volatility",
            f"The recent volatility is {ratio:.2g} times the median of the fitted data, far outside what the model "
            f"was fitted on, so it probably {'understates' if present > high else 'overstates'} the risk; "
            f"{_long_memory_cure(estimate)}.",
        )


def check_window_volatility(estimate: Estimate, n_outside: int, n_windows: int) -> None:
    """`n_outside` of a backtest's windows start at a volatility that is far outside the fitted range."""
    if n_outside > NOTABLE_WINDOWS * n_windows:
        warn(
            "unusual-volatility",
            f"In {n_outside:,} of the {n_windows:,} windows the recent volatility was far outside what the model was "
            f"fitted on, and its forecasts cannot follow it there; {_long_memory_cure(estimate)}.",
            changes_result=False,
        )


def _check_factor(estimate: Estimate, factor: Factor) -> None:
    """The factor is drawn towards the fitted level, and the returns that it scales have only 16 bits."""
    assert estimate.clock
    state, rule, profile = next_day(factor.rule, factor.present), factor.rule, estimate.clock.profile
    recent = float(np.average([state.fast, state.medium, state.slow], weights=rule.weights))
    size, largest_scale = state.level * factor.unit, max(profile.largest, profile.night_scale or 0)
    fits_codes = FEWEST_QUANTA <= size / factor.quantum <= MAX_CODE / (HELD_SIGMAS * largest_scale)
    followed = min(max(rule.intercept + sum(rule.weights) * recent, LOWEST_LEVEL), HIGHEST_LEVEL)
    if not (fits_codes and 1 / FAR < followed / max(recent, 1e-9) < FAR) and not 1 / FAR < recent < FAR:
        warn(
            "unusual-volatility",
            f"The recent volatility is {recent:.2g} times the mean of the fitted data, further than the "
            "volatility factor can follow, so the figures are rough; fit the model again, with the recent prices.",
        )


def _check_regimes(factor: Factor) -> None:
    """After a long peg, most of the chain's returns are from days that were calmer than the lowest level."""
    if factor.jump_from and factor.feedback_scale > LARGEST_FEEDBACK and factor.present.level > FAR:
        warn(
            "unusual-volatility",
            "Much of the fitted data is far calmer than today, as under a peg, so the model understates the risk by a "
            f"factor of about {factor.feedback_scale:.1f} or more; leave the calm period out of the data.",
        )


def _check_stale(estimate: Estimate, notes: ModelNotes) -> None:
    """Within the day, unchanged prices lower the factor. On longer bars it skips them."""
    now, jumps = estimate.present, estimate.jumps
    last = notes.last_returns[-now.age :]
    n_still = next((count for count, each in enumerate(reversed(last)) if each), now.age)
    if not (estimate.timetable and estimate.timetable.is_intraday and last and n_still >= FEWEST_STALE):
        return
    sojourns = jumps.sojourn[jumps.state == now.state]
    if np.mean(sojourns >= n_still if sojourns.size else 0) < 2e-3:
        warn(
            "stale-prices",
            f"The price has not changed for the last {n_still:,} steps or so, which is rare in these data. The "
            "model takes that for calm, so if trading is halted or the feed is stale, it understates the risk; remove "
            "those rows.",
        )


def warn_of_missing_nights() -> None:
    warn(
        "no-overnight-returns",
        "The windows cross nights, but the series has no overnight returns, so both losses and forecasts "
        "leave out the moves from close to open; make the returns with --overnight (overnight=True in "
        "Python).",
    )


def check_nights(estimate: Estimate, span: HorizonSpan, levels: Sequence[float]) -> None:
    clock = estimate.clock
    if clock and clock.has_nights and span.n_nights and levels and clock.n_nights * (1 - max(levels)) < 1:
        warn(
            "few-nights",
            f"The data have only {clock.n_nights} overnight returns, too few for a {100 * max(levels):g}% "
            f"value at risk; use at least {math.ceil(1 / (1 - max(levels)) - 1e-06):,} days.",
        )


def _check_cells(estimate: Estimate, from_end: bool) -> None:
    counts = estimate.kernel.counts
    borrowed = np.where(counts < MIN_CELL_COUNT, counts, 0)
    now = int(np.searchsorted(estimate.machine_edges, np.float32(estimate.present.index.value), "right"))
    if borrowed.sum() > THIN_SHARE * counts.sum():
        warn(
            "thin-cells",
            f"{np.count_nonzero(counts < MIN_CELL_COUNT)} of the model's {counts.size} combinations of state "
            f"and index bin are thinly observed, with under {MIN_CELL_COUNT} sojourns, so its tails are poorly "
            "known; use more data, or fewer states and index bins.",
        )
    elif from_end and borrowed[:, now].sum() >= THIN_SHARE_NOW * counts[:, now].sum():
        warn(
            "thin-cells",
            f"Volatility is now at a level that is thinly observed, with only {counts[:, now].sum():,} "
            "sojourns in the fitted data; treat the figures as rough, or fit again on data that include such "
            "times.",
        )


def check_drift(drift: float, returns: np.ndarray) -> None:
    """For a drift that the model took from its data."""
    spread = float(returns.std())
    if abs(drift) > spread * max(NOTABLE_DRIFT, 4 / math.sqrt(returns.size)):
        warn(
            "fitted-drift",
            f"The model carries on the data's own trend, a drift of {drift:+.2%} over the horizon, which moves the "
            "value at risk by as much; give --drift 0 (drift=0 in Python), unless you expect it to last.",
        )


def check_drift_is_met(drift: float, returns: np.ndarray) -> None:
    """Where the model's own drift had to be measured on shorter paths than the forecast's."""
    mean, error = float(returns.mean()), float(returns.std()) / math.sqrt(returns.size)
    if abs(mean - drift) >= 3 * error:
        warn(
            "drift-missed",
            f"The paths' mean return is {mean:+.1%}, and not the drift of {drift:+.1%}: over so long a horizon, for so "
            "volatile a series, a few paths decide the mean. Use a shorter horizon.",
        )
