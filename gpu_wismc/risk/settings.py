"""What a forecast or a backtest is asked to do. What they share is checked in one place."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..engine import MARTINGALE, DriftChoice, StartChoice, checked_drift
from ..errors import InputError
from ..fitting.fit import check_fitting
from ..model.horizon import Horizon
from ..model.scenario import Scenario
from ..stats.fpt import FPT
from ..support import checks, limits

LEVELS = (0.95, 0.99)
BARRIERS = (0.95, 0.98, 0.99, 0.995, 1.005, 1.01, 1.02, 1.05)
RESAMPLED_PATHS = 256
"""Paths to a refitted kernel. They are short, so a batch is larger than an ensemble's."""
MAX_WINDOW_PATHS = 10_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class RiskSettings:
    n_paths: int
    levels: tuple[float, ...]
    drift: DriftChoice
    position: float | None
    seed: int
    fitting: dict[str, Any]
    """Keywords for `fit`."""
    leverage: float = 1.0
    """It is the exposure's, and not asked for."""

    @classmethod
    def checked(
        cls, *, n_paths: Any, levels: Any, drift: Any, position: Any, seed: int, fitting: dict[str, Any]
    ) -> RiskSettings:
        wanted = "its value in money, such as 1e6, or -1e6 if it is short"
        if position == 0:
            raise InputError(f"position is 0; give {wanted}.")
        return cls(
            n_paths=checks.whole("n_paths", n_paths, 2, limits.MAX_PATHS),
            levels=tuple(dict.fromkeys(map(checks.level, _one_or_more(levels)))),
            drift=checked_drift(drift),
            position=None if position is None else checks.real("position", position, -math.inf, math.inf, wanted),
            seed=seed,
            fitting=check_fitting(fitting),
        )

    @property
    def is_short(self) -> bool:
        return self.position is not None and self.position < 0

    def keywords(self) -> dict[str, Any]:
        """For the call in Python that has these settings."""
        own = {name: value for name, value in vars(self).items() if name not in ("fitting", "leverage")}
        if horizon := own.get("horizon"):
            own["horizon"] = horizon.as_argument()
        return {**own, "drift": "fitted" if self.drift is None else self.drift, **self.fitting}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecastSettings(RiskSettings):
    horizon: Horizon
    barriers: tuple[float, ...] = ()
    start: StartChoice = "last"
    resample: bool | int = False
    calendar: str | None = None
    volatility: float = 1.0

    @classmethod
    def of(
        cls,
        risk: RiskSettings,
        *,
        horizon: Any,
        barriers: Any,
        start: Any,
        resample: Any,
        calendar: str | None,
        volatility: Any,
    ) -> ForecastSettings:
        scenario = Scenario.checked(start, volatility)
        return cls(
            **vars(risk),
            horizon=Horizon.parsed(horizon),
            barriers=tuple(FPT(rho, [1]).rho for rho in _one_or_more(barriers)),
            start=scenario.start or start,
            volatility=scenario.volatility,
            resample=RESAMPLED_PATHS if resample is True else resample,
            calendar=calendar,
        )

    @property
    def scenario(self) -> Scenario:
        return Scenario.checked(self.start, self.volatility)

    @property
    def is_from_data(self) -> bool:
        """Whether paths go on from the end of the data, or from a time within them."""
        return self.start == "last" or self.scenario.start is not None


@dataclasses.dataclass(frozen=True, kw_only=True)
class BacktestSettings(RiskSettings):
    drift: float | None
    horizon: Horizon | None
    train: Any
    refit: int | None
    rivals: bool

    @classmethod
    def of(cls, risk: RiskSettings, *, horizon: Any, train: Any, refit: Any, rivals: Any) -> BacktestSettings:
        checks.whole("n_paths", risk.n_paths, 2, MAX_WINDOW_PATHS)
        if risk.drift == MARTINGALE:
            raise InputError("A backtest takes a number or 'fitted' as its drift; for no drift, give 0.")
        if not risk.levels or len({f"{level:g}" for level in risk.levels}) < len(risk.levels):  # they name columns
            raise InputError("levels must be one or more distinct ones, as in levels=[0.95, 0.99].")
        return cls(
            **vars(risk),
            horizon=None if horizon is None else Horizon.parsed(horizon),
            train=str(train) if isinstance(train, datetime.date | np.datetime64) else train,
            refit=None if refit is None else checks.whole("refit", refit, 1, limits.MAX_GRID),
            rivals=bool(rivals),
        )

    def for_one_window(self, n_steps: int) -> ForecastSettings:
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(RiskSettings)}
        return ForecastSettings(**shared, horizon=Horizon(steps=n_steps))


def _one_or_more(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
