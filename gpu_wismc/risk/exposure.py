"""What a forecast or a backtest is about: a position in one series. A portfolio's `Book` has the same interface."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from ..reading.positions.record import RowOutcome


@dataclasses.dataclass(frozen=True)
class Exposure:
    series: Any
    """The returns to model. None if only a model is given."""
    position: float | None
    """The amount of money that they are the returns on."""
    title: str | None = None
    """None to name it after its file."""
    holdings: pd.DataFrame | None = None

    @property
    def left_out(self) -> list[RowOutcome]:
        """The rows of a file of positions that are not in the figures."""
        return []

    def in_words(self) -> str:
        if self.position is None:
            return ""
        return f"The position is {'short' if self.position < 0 else 'long'} {abs(self.position):,.10g}."

    def leverage(self, n_known: int | None = None) -> float:
        """The c for which a path's profit is (product of (1 + c r) - 1) / c, as far as so many returns show it."""
        return 1.0

    def losses(self, first: np.ndarray, n_steps: np.ndarray, of_series: np.ndarray) -> np.ndarray:
        """Of some windows, as shares of the position. `of_series` are the losses of the series itself."""
        return of_series
