"""The model fit for risk: drawn returns, with the volatility factor, the clock and the nights where the data allow."""

from __future__ import annotations

from typing import Any

from ..errors import InputError
from ..fitting.candidates import can_have_clock, has_long_bars
from ..gridding.returns import to_returns
from ..model.timetable import Stamps
from ..notices import collected


def risk_keywords(returns: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """Keywords for `fit`: those that were given, and the rest as suits risk."""
    chosen = {"emission": "empirical"} | keywords
    if "clock" not in chosen:
        chosen["clock"] = chosen["emission"] != "state" and can_have_clock(returns)
    if chosen["emission"] != "state" and keywords.get("clock") is not False and has_long_bars(Stamps.of(returns)):
        chosen.setdefault("long_memory", True)
    return chosen


def wants_nights(prices: Any, grid: dict[str, Any], keywords: dict[str, Any]) -> bool:
    """Nights belong in the returns if the model will have a clock."""
    try:
        with collected(withheld=True):
            return bool(risk_keywords(to_returns(prices, **grid), keywords)["clock"]) and hasattr(prices.index, "tz")
    except InputError:
        return False  # gridding will say why
