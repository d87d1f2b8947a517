"""A model in words, for a terminal and for a notebook."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..support import display
from ..support.clocks import DAY, WEEK
from .estimate import Estimate
from .factor import Factor
from .index import NO_FADING
from .kernel import MIN_CELL_COUNT
from .likelihood import information
from .notes import ModelNotes

if TYPE_CHECKING:
    import pandas as pd


def kind(estimate: Estimate) -> str:
    if estimate.index_edges.size:
        return "indexed Markov baseline" if estimate.geometric else "WISMC model"
    if (estimate.factor or estimate.is_given) and not estimate.geometric:
        return "semi-Markov model"
    return "Markov baseline" if estimate.geometric else "semi-Markov baseline"


def as_text(estimate: Estimate, notes: ModelNotes) -> str:
    by_bin = " by index bin, calm to volatile" if estimate.index_edges.size else ""
    lines = [_title(estimate), *_facts(estimate, notes), f"state      value  {_cell_figure(estimate)}{by_bin}"]
    for state, value, *cells in _rows(estimate):
        counts = "".join(f"{cell if cell.endswith('*') else cell + ' ':>9}" for cell in cells)
        lines.append(f"{state:>5} {value:>10} {counts}".rstrip())
    return "\n".join([*lines, *_footnotes(estimate)])


def as_html(estimate: Estimate, notes: ModelNotes) -> str:
    n_bins = estimate.index_edges.size + 1
    figure = _cell_figure(estimate)
    bins = [f"{figure} in bin 0 (calm)", *range(1, n_bins)] if n_bins > 1 else [figure]
    facts = display.paragraph(". ".join(_facts(estimate, notes)) + ".")
    table = display.table(["state", "value", *bins], _rows(estimate))
    return display.card(_title(estimate), facts, table, *map(display.paragraph, _footnotes(estimate)))


def _title(estimate: Estimate) -> str:
    (n_states, n_bins), rule = estimate.kernel.counts.shape, estimate.rule
    name = kind(estimate)[0].upper() + kind(estimate)[1:]
    if n_bins == 1:
        source = "kernel" if estimate.is_given else "data"
        sojourns = "geometric sojourns" if estimate.geometric else f"the {source}'s sojourn lengths"
        return f"{name}: {n_states} states, with no index and {sojourns}"
    memory = "infinite" if rule.memory is None else f"the last {rule.memory} sojourns"
    return f"{name}: {n_states} states x {n_bins} index bins, lam {rule.lam:g}, memory {memory}"


def _facts(estimate: Estimate, notes: ModelNotes) -> list[str]:
    sojourns = estimate.jumps.sojourn
    facts = [
        "Made from a kernel, without data"
        if estimate.is_given
        else f"Fitted to {notes.n_returns:,} returns with {estimate.kernel.counts.sum():,} completed sojourns of "
        f"{sojourns.mean():.2f} steps on average (longest {sojourns.max():,})",
        f"Returns are {'drawn from those of each cell' if estimate.emission else 'state values'}",
    ]
    if estimate.index_edges.size:
        edges = " ".join(f"{edge:.4%}" for edge in np.sqrt(estimate.index_edges))
        facts.append(f"Index edges, as volatility per step: {edges}")
    if estimate.is_given:
        return facts
    fit = information(estimate)
    facts.append(
        f"Log-likelihood of the sojourns {fit.log_likelihood:,.0f}, with {fit.n_parameters:,} parameters: "
        f"AIC {fit.aic:,.0f}, BIC {fit.bic:,.0f}"
    )
    return facts + _clock_facts(estimate) + (_factor_facts(estimate.factor) if estimate.factor else [])


def _clock_facts(estimate: Estimate) -> list[str]:
    scales, clock = clock_series(estimate), estimate.clock
    if scales is None or clock is None:
        return []
    facts = [
        f"Intraday seasonality: returns are scaled by {scales.min():.2f} at {scales.idxmin():%H:%M} and by up "
        f"to {scales.max():.2f} at {scales.idxmax():%H:%M}. The states and the index are those of the adjusted "
        "returns"
    ]
    if clock.profile.night_scale:
        facts.append(
            f"Overnight returns are drawn from the {clock.n_nights:,} observed, which are "
            f"{clock.profile.night_scale:.1f} times the size of an intraday return"
        )
    if (weekly := clock.profile.weekly) is not None:
        facts.append(f"A weekly pattern scales each four hours further, by {weekly.min():.2f} to {weekly.max():.2f}")
    if estimate.rule.reopening != NO_FADING:
        facts.append(f"The volatility index keeps {estimate.rule.reopening.keep:.0%} of its closing value overnight")
    return facts


def _factor_facts(factor: Factor) -> list[str]:
    rule, unit = factor.rule, "bars" if factor.steps_per_day == 1 else "days"
    weights = ", ".join(f"{weight:.2f}" for weight in rule.weights)
    level = factor.level_of(factor.present)
    facts = [
        f"Volatility factor: weights {weights} on the last 1, 5 and 22 {unit} or so, and leverage "
        f"{rule.leverage:+.3f}; at the end of the data it is {level:.2f} times its usual level"
    ]
    if factor.gains.faster:
        facts.append(
            f"Within the day it gives weights of {rule.faster_weight:.2f} and {rule.fastest_weight:.2f} to the last "
            f"1/8 and 1/64 of a day, and keeps {rule.carry:.0%} of their effect at the close"
        )
    return facts


def clock_series(estimate: Estimate) -> pd.Series | None:
    """By time of day, from the opening on. The night has no place in it."""
    if not estimate.clock or not (timetable := estimate.timetable) or not timetable.is_intraday:
        return None
    import pandas as pd

    week = timetable.week_stamps
    session_positions = timetable.usual_positions(
        week + timetable.day_start, np.diff(week, prepend=week[-1] - WEEK) - timetable.step
    )
    since_opening = np.unique(week[~session_positions.is_night] % DAY)
    times = pd.DatetimeIndex((since_opening + timetable.day_start + timetable.shift).view("datetime64[ns]")).time
    return pd.Series(
        estimate.clock.profile.scales[since_opening // timetable.step], pd.Index(times, name="time"), name="scale"
    )


def _cell_count(count: int) -> str:
    return f"{count:,}*" if count < MIN_CELL_COUNT else f"{count:,}"


def _cell_figure(estimate: Estimate) -> str:
    return "mean sojourn" if estimate.is_given else "sojourns"


def _rows(estimate: Estimate) -> list[list[str]]:
    kernel = estimate.kernel
    if estimate.is_given:
        cells = [[f"{mean:,.2f}" for mean in means] for means in kernel.mean_sojourns.tolist()]
    else:
        cells = [[_cell_count(count) for count in counts] for counts in kernel.counts.tolist()]
    return [[str(state), f"{value:+.4%}", *cells[state]] for state, value in enumerate(estimate.rule.state_values)]


def _footnotes(estimate: Estimate) -> list[str]:
    if estimate.is_given:
        return []
    thin = estimate.kernel.counts < MIN_CELL_COUNT
    cure = ": borrows from neighbouring bins" if estimate.index_edges.size else ""
    return [f"* under {MIN_CELL_COUNT} sojourns{cure} ({thin.sum()} of {thin.size} cells)"] if thin.any() else []
