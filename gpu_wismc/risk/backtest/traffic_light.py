"""The Basel Committee's traffic light, for the one-day 99% value at risk over a year."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

LEVEL, YEAR, FEWEST_DAYS = 0.99, 250, 200
YELLOW_FROM, RED_FROM = 0.95, 0.9999
"""The probability of so many breaches or fewer, if the forecasts are right. Of 250, that is from 5 and from 10."""


class TrafficLight(NamedTuple):
    zone: str
    n_days: int
    breaches: pd.DataFrame
    """By date: the loss and the value at risk."""

    @classmethod
    def of(cls, windows: pd.DataFrame, dates: pd.Index) -> TrafficLight | None:
        """Of the last year of one-day windows, which end on these dates."""
        if f"var_{LEVEL}" not in windows or len(windows) < FEWEST_DAYS:
            return None
        unit = "_money" if "loss_money" in windows else ""
        year = windows.set_axis(dates).iloc[-YEAR:]
        breaches = year.loc[year["loss"] > year[f"var_{LEVEL}"], [f"loss{unit}", f"var_{LEVEL}{unit}"]]
        counts = np.arange(len(breaches))
        chances = LEVEL ** len(year) * np.cumprod([1, *((len(year) - counts) / (counts + 1) * (1 - LEVEL) / LEVEL)])
        zone = "green" if chances.sum() < YELLOW_FROM else "yellow" if chances.sum() < RED_FROM else "red"
        return cls(zone, len(year), breaches)

    @property
    def dates(self) -> list[str]:
        return [f"{date:%Y-%m-%d}" for date in self.breaches.index]

    def in_words(self) -> str:
        count = "1 breach" if len(self.breaches) == 1 else f"{len(self.breaches)} breaches"
        when = f": {', '.join(self.dates[:12])}{' and more' if len(self.dates) > 12 else ''}" if self.dates else ""
        return f"The Basel traffic light is {self.zone}, with {count} at 99% in the last {self.n_days} days{when}."
