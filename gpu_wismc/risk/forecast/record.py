"""The figures of a forecast, and their display as text and as a fan chart."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...results.plotting import draw_curve, legend_above, new_axes, thumbnail, time_style, tint
from ...support import display
from ...support.display import TextTable, counted, money

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

FAN_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
TIME_TICKS = 4


class ForecastText(NamedTuple):
    """A forecast as text: what was forecast, on what terms, and the tables."""

    length: str
    """As in 'One-day' risk."""
    period: str
    reach: str
    terms: str
    risk: TextTable
    barriers: TextTable
    drawdown: TextTable
    book: BookText | None


class BookText(NamedTuple):
    """What a portfolio adds to it."""

    exposure: str
    period: str
    contributions: TextTable
    benefits: list[str]
    left_out: list[str]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ForecastRecord:
    """The figures of a forecast. `Forecast` describes each."""

    horizon: int
    n_paths: int
    seed: int
    backend: str
    last_time: str | None
    last_price: float | None
    fan: pd.DataFrame
    risk: pd.DataFrame
    barriers: pd.DataFrame
    drawdown: pd.DataFrame
    returns: np.ndarray
    drawdowns: np.ndarray
    duration: str | None = None
    end_time: str | None = None
    drift: float = 0.0
    drift_is_fitted: bool = True
    position: float | None = None
    _book_text: BookText | None = None
    _horizon_words: tuple[str, str] = ("", "")
    _counts_closes: bool = False
    scenario: str | None = None
    _is_martingale: bool = False

    def __repr__(self) -> str:
        return f"<Forecast: {self.horizon:,} steps, {self.n_paths:,} paths, seed={self.seed}>"

    def _repr_html_(self) -> str:
        words = forecast_text(self)
        tables = [words.risk, *([words.book.contributions] if words.book else []), words.barriers, words.drawdown]
        shown = display.side_by_side(*(display.table(*table) for table in tables))
        fan = thumbnail(self.plot, "Fan chart")
        terms = " ".join(filter(None, [self.scenario, words.terms]))
        return display.card(f"Forecast of {words.reach}", display.paragraph(terms), shown, fan)

    def summary(self) -> str:
        """The horizon, the drift and the tables.

        Returns
        -------
        str
            Text for a terminal.

        Examples
        --------
        >>> "99% value at risk" in forecast.summary()
        True
        """
        length, period, reach, terms, risk, barriers, drawdown, book = forecast_text(self)
        lines = [f"{length} risk. {period}".rstrip(), reach, terms]
        for level, var, shortfall, *amounts in risk.rows:
            in_money = " (in money: {} and {})".format(*amounts) if amounts else ""
            lines.append(f"  {level} value at risk {var}, expected shortfall {shortfall}{in_money}")
        note = " at a close" if self._counts_closes else ""
        lines += [f"  touches {rho:<6} with probability {chance:>16}{note}" for rho, chance in barriers.rows]
        lines += [f"  maximum drawdown, {quantile:>3} quantile {size}" for quantile, size in drawdown.rows]
        if book:
            lines += [book.period, "Contributions in money, which rest on the recent covariance:"]
            lines += [*display.aligned(book.contributions), *book.benefits, *book.left_out]
        return "\n".join(lines).replace("\u00b1", "+/-")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fan chart, in prices if the last one is known.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> forecast.plot().get_ylabel()
        'price'
        """
        ax = new_axes() if ax is None else ax
        fan = self.fan.pivot(index="step", columns="quantile", values="price" if self.last_price else "return")
        for low, high, strength in zip(FAN_QUANTILES[:3], FAN_QUANTILES[:3:-1], (0.12, 0.3, 0.52), strict=True):
            label = f"{low:.0%} to {high:.0%}"
            ax.fill_between(fan.index, fan[low], fan[high], color=tint(strength), linewidth=0, label=label)
        draw_curve(ax, fan.index, fan[0.5], "model", "median")
        ax.set(xlabel="steps ahead", ylabel="price" if self.last_price else "return")
        if "time" in self.fan:
            _label_times(ax, self.fan.groupby("step")["time"].first())
        legend_above(ax, 2)
        return ax


def _label_times(ax: Axes, times: pd.Series) -> None:
    """At some of the fan's steps, since trading time has gaps."""
    steps = times.index.to_numpy()
    ticks = np.unique([steps[np.abs(steps - wanted).argmin()] for wanted in np.linspace(0, steps[-1], TIME_TICKS + 1)])
    style = time_style(times)
    ax.set_xticks(ticks, [f"{step:,}\n{times[step]:{style}}" for step in ticks.tolist()])


def money_first(risk: TextTable) -> TextTable:
    """The table of risk, for a page."""
    if len(risk.header) == 3:
        return risk
    header = ["Confidence", "Value at risk", "Expected shortfall", "Value at risk, %", "Expected shortfall, %"]
    return TextTable(header, [[level, *rest[2:], *rest[:2]] for level, *rest in risk.rows])


def with_book(forecast: ForecastRecord, text: BookText) -> ForecastRecord:
    return dataclasses.replace(forecast, _book_text=text)


def forecast_text(forecast: ForecastRecord) -> ForecastText:
    reach = counted(forecast.horizon, "step")
    reach += f" ({forecast.duration})" if forecast.duration else ""
    reach += f" from {forecast.last_time}" if forecast.last_time else ""
    reach += f" to {forecast.end_time}" if forecast.end_time else ""
    reach += f", last price {forecast.last_price:g}" if forecast.last_price else ""
    source = ", the model's own" if forecast.drift_is_fitted else ", as given"
    no_drift = "Drift: none, at any step (a martingale)." if forecast._is_martingale else "Drift: none."
    terms = [f"Drift: {forecast.drift:+.3%} over the horizon{source}." if forecast.drift else no_drift]
    if book := forecast._book_text:
        terms.append(f"{book.exposure} Percentages are of the gross exposure.")
    elif forecast.position:
        terms.append(f"Position: {'long' if forecast.position > 0 else 'short'} {money(abs(forecast.position))}.")
    terms.append(f"{forecast.n_paths:,} paths; \u00b1 is the Monte Carlo error.")
    length, period = forecast._horizon_words
    period = " ".join(filter(None, [period, forecast.scenario]))
    return ForecastText(length, period, reach, " ".join(terms), *_tables(forecast), book)


def _tables(forecast: ForecastRecord) -> tuple[TextTable, TextTable, TextTable]:
    """Risk, barriers and drawdowns, as text."""
    risk = TextTable(["Level", "Value at risk", "Expected shortfall"], [])
    if forecast.position:
        risk.header.extend(["Value at risk in money", "Shortfall in money"])
    for level, var, var_error, shortfall, shortfall_error, *amounts in forecast.risk.itertuples():
        shares = _percent(var, var_error), _percent(shortfall, shortfall_error)
        risk.rows.append([f"{100 * level:g}%", *shares, *map(money, amounts)])
    is_book = forecast._book_text is not None and not forecast.last_price
    touches = [[f"{rho:g}", _percent(*row)] for rho, *row in forecast.barriers.itertuples()]
    falls = [[f"{quantile:.0%}", _percent(*row)] for quantile, *row in forecast.drawdown.itertuples()]
    chance = "Chance of a close at or beyond it" if forecast._counts_closes else "Chance of touching it"
    return (
        risk,
        TextTable(["1 + the book's return" if is_book else "Price ratio", chance], touches),
        TextTable(["Quantile", f"The {'book' if is_book else 'price'}'s maximum drawdown"], falls),
    )


def _percent(value: float, error: float) -> str:
    return f"{value:.3%} \u00b1 {error:.3%}"
