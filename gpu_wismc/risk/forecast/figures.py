"""The figures of a forecast. Each function draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...results.plotting import BLUE, GREY, ORANGE, draw_curve, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...model.recent_volatility import VolatilityHistory
    from .record import ForecastRecord

DATE_TICKS = 4
LABEL_SHARE = 0.14
"""The share of an axis that the label of a time takes."""
DASHES: tuple[Any, ...] = ("--", "-", ":", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)))


def draw_fan(ax: Axes, forecast: ForecastRecord, recent: np.ndarray, first_time: str) -> None:
    """`recent` are the last real returns, which lead up to the fan."""
    forecast.plot(ax)
    if not recent.size:
        return
    ratios = np.append(1 / np.cumprod(1 + recent[::-1])[::-1], 1)
    values = forecast.last_price * ratios if forecast.last_price else ratios - 1
    draw_curve(
        ax, np.arange(-recent.size, 1), values, "observed", "real prices" if forecast.last_price else "real returns"
    )
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    if first_time or "time" in forecast.fan:  # the fan's own ticks are times too, and now have half the room
        _label_times(ax, recent.size, first_time)
    legend_above(ax, 3)


def _label_times(ax: Axes, n_recent: int, first_time: str) -> None:
    """Both ends, and then the start and the middle of the fan if their labels have room."""
    steps = ax.get_xticks().tolist()
    labels = {step: label.get_text() for step, label in zip(steps, ax.get_xticklabels(), strict=True)}
    labels[-n_recent] = f"\u2212{n_recent:,}\n{first_time}"
    kept = [-n_recent, steps[-1]]
    room = LABEL_SHARE * (steps[-1] + n_recent)
    for step in (steps[0], steps[len(steps) // 2]):
        if all(abs(step - other) >= room for other in kept):
            kept.append(step)
    kept.sort()
    ax.set_xticks(kept, [labels[step] for step in kept])


def draw_losses(ax: Axes, forecast: ForecastRecord) -> None:
    losses = 100 * forecast.returns * (1 if forecast.position and forecast.position < 0 else -1)
    limits = 100 * forecast.risk["value_at_risk"]
    low, high = np.quantile(losses, [0.001, 0.999])
    counts, bins = np.histogram(losses, 80, (low, max(high, *limits, low)))
    ax.stairs(counts / losses.size, bins, fill=True, color=BLUE, alpha=0.45)
    for number, (level, limit) in enumerate(limits.items()):
        label = f"{100 * level:g}% value at risk: {limit:.2f}%"
        ax.axvline(limit, color=ORANGE, linewidth=1.3, linestyle=DASHES[number % len(DASHES)], label=label)
    ax.set(xlabel="loss at the horizon (%); gains are negative", ylabel="share of paths")
    if len(limits):
        legend_above(ax, 2)


def draw_volatility(ax: Axes, history: VolatilityHistory) -> None:
    """Days lie side by side, since the data may have gaps."""
    past, present, days = 100 * history.past, 100 * history.present, history.days
    ax.plot(past, color=BLUE, linewidth=1, label="history")
    ax.axhline(present, color=ORANGE, linewidth=1.3, linestyle="--", label=f"now: {present:.3g}%")
    if days is None:
        ax.set(xlabel="the fitted data, from start to end", xticks=[])
    else:
        ticks = np.unique(np.linspace(0, days.size - 1, DATE_TICKS).astype(int))
        ax.set_xticks(ticks, [str(date) for date in days[ticks].astype("datetime64[D]")])
    ax.set(ylabel=f"{history.measure} (%)", ylim=(0, None))
    legend_above(ax, 2)


def draw_drawdowns(ax: Axes, forecast: ForecastRecord) -> None:
    sizes = 100 * forecast.drawdowns
    counts, bins = np.histogram(sizes, 80, (0, np.quantile(sizes, 0.999) or 1))
    ax.stairs(counts / sizes.size, bins, fill=True, color=BLUE, alpha=0.45)
    for quantile, style in ((0.5, "-"), (0.95, "--"), (0.99, ":")):
        size = 100 * forecast.drawdown["drawdown"][quantile]
        ax.axvline(size, color="black", linewidth=1, linestyle=style, label=f"{quantile:.0%}: {size:.2f}%")
    ax.set(xlabel="maximum drawdown (%)", ylabel="share of paths")
    legend_above(ax)
