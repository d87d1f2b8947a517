"""Simulate on from the end of a model's data, and measure the risk of those paths."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...engine.choice import EngineOptions, plan_job
from ...engine.drift import checked_drift, own_drift, trend_for
from ...engine.ensemble import run_ensemble
from ...engine.job import Job
from ...engine.samples import OrderStatistics, Samples, take_samples
from ...engine.sinks import ResidentSink
from ...engine.start import StartChoice
from ...errors import InputError
from ...model.horizon import Horizon, HorizonSpan
from ...model.model import Model, notes_of
from ...model.timetable import Timetable, with_calendar
from ...stats.extremes import Extremes
from ...stats.fpt import FPT, TIE
from ...stats.tail import excess_losses, expected_shortfall, quantile_ranks
from ...stats.timeline import Timeline
from ...support import checks, limits, portable
from .. import cautions
from .record import FAN_QUANTILES, ForecastRecord

if TYPE_CHECKING:
    import pandas as pd

LEVELS = (0.95, 0.99)
BARRIERS = (0.95, 0.98, 0.99, 0.995, 1.005, 1.01, 1.02, 1.05)
DRAWDOWN_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
FAN_STEPS = 16
RESAMPLED_PATHS = 256
"""Paths to a refitted kernel. They are short, so a batch is larger than an ensemble's."""


@dataclasses.dataclass(frozen=True)
class ForecastSettings:
    horizon: Horizon
    n_paths: int
    levels: list[float]
    barriers: list[float]
    drift: float | None
    """None for the model's own."""
    position: float | None
    seed: int
    start: StartChoice
    resample: bool | int
    calendar: str | None

    @classmethod
    def checked(
        cls, *, horizon: Any, n_paths: Any, levels: Any, barriers: Any, drift: Any, position: Any, seed: int,
        start: Any, resample: Any, calendar: str | None,
    ) -> ForecastSettings:  # fmt: skip
        if not isinstance(levels, Iterable) or not isinstance(barriers, Iterable):
            raise InputError("levels and barriers must be lists, as in levels=[0.99], barriers=[0.98, 1.02].")
        return cls(
            horizon=Horizon.parsed(horizon),
            n_paths=checks.whole("n_paths", n_paths, 2, limits.MAX_PATHS),
            levels=[checks.level(level) for level in levels],
            barriers=[FPT(rho).rho for rho in barriers],
            drift=checked_drift(drift),
            position=checked_position(position),
            seed=seed,
            start=start,
            resample=RESAMPLED_PATHS if resample is True else resample,
            calendar=calendar,
        )


def simulate_forecast(model: Model, settings: ForecastSettings, options: EngineOptions) -> ForecastRecord:
    n_paths, levels, barriers, start = settings.n_paths, settings.levels, settings.barriers, settings.start
    expected, position = settings.drift, settings.position
    job = Job.checked(model, 1, settings.seed, start, settings.resample)
    notes = notes_of(model)
    freq = notes.grid.freq if notes.grid else None
    job = _on_calendar(job, settings.calendar).lasting(settings.horizon, freq)
    table = job.hours
    span = HorizonSpan.of(job.n_steps, table, freq)
    last_time, last_price = (notes.last_time, notes.last_price) if start == "last" else (None, None)
    cautions.check_barriers(barriers, last_price)
    cautions.check_levels(levels, n_paths)
    cautions.check_model(job.estimate, notes, span, from_end=start == "last")
    cautions.check_nights(job.estimate, span, levels)

    # The fan widens like the square root of time, so its steps are spaced like squares.
    steps = np.unique(np.ceil(job.n_steps * np.arange(1, FAN_STEPS + 1) ** 2 / FAN_STEPS**2)).astype(np.int64)
    checks.fits_in_memory(8 * n_paths * (steps.size + 9), f"A forecast of {n_paths:,} paths", "use fewer")
    trend = _Trend() if expected is None else _trend_for(expected, job, n_paths, options)
    samples = _sampled(job, Extremes(steps, trend.per_step), n_paths, options)
    end, high, low, fall = range(steps.size - 1, steps.size + 3)
    returns = portable.expm1(samples.values(end))
    if expected is None:
        cautions.check_drift(portable.mean(returns), returns)
    fan = _fan(samples, steps, trend.error, last_price, job.timeline)
    return ForecastRecord(
        horizon=job.n_steps,
        n_paths=n_paths,
        seed=samples.seed,
        backend=samples.backend,
        last_time=last_time,
        last_price=last_price,
        fan=fan,
        risk=_risk(samples.ordered(end), returns, levels, trend.error, position),
        barriers=_barriers(samples.ordered(high), samples.ordered(low), barriers),
        drawdown=_table(
            quantiles(samples.ordered(fall), DRAWDOWN_QUANTILES, _drawdown), "quantile", "drawdown", "mc_error"
        ),
        returns=returns,
        drawdowns=_drawdown(samples.values(fall)),
        duration=_duration(span, table),
        end_time=fan["time"].iloc[-1].isoformat() if "time" in fan else None,
        drift=portable.mean(returns) if expected is None else expected,
        drift_is_fitted=expected is None,
        position=position,
    )


def checked_position(position: Any) -> float | None:
    wanted = "its value in money, such as 1e6, or -1e6 if it is short"
    if position == 0:
        raise InputError(f"position is 0; give {wanted}.")
    return None if position is None else checks.real("position", position, -math.inf, math.inf, wanted)


def _on_calendar(job: Job, calendar: str | None) -> Job:
    if calendar is None:
        return job
    if job.estimate.timetable is None:
        raise InputError("A calendar needs a model that was fitted to returns with times; fit one, or leave it out.")
    timetable = with_calendar(job.estimate.timetable, calendar)
    return dataclasses.replace(job, estimate=dataclasses.replace(job.estimate, timetable=timetable))


def _duration(span: HorizonSpan, table: Timetable | None) -> str | None:
    if not span.n_nights or table is None:
        return span.duration
    nights = f"{span.n_nights:,} night{'s' * (span.n_nights > 1)}"
    return f"{span.duration} and {nights}" if table.has_nights else f"{span.duration}, leaving out {nights}"


class _Trend(NamedTuple):
    per_step: float = 0.0
    """What is added to each log return."""
    error: float = 0.0
    """What its own Monte Carlo error adds to that of a figure at the horizon."""


def _trend_for(expected: float, job: Job, n_paths: int, options: EngineOptions) -> _Trend:
    own = own_drift(job, options)
    # Up to twice the pilot's paths, their errors cancel.
    variance = own.variance * (job.n_steps / own.n_steps) ** 2 * max(0, 1 / own.n_paths - 2 / n_paths)
    return _Trend(trend_for(expected, job.n_steps, own), math.sqrt(variance))


def _sampled(job: Job, statistic: Extremes, n_paths: int, options: EngineOptions) -> Samples:
    statistics = {"extremes": statistic}
    if options.client is not None or options.checkpoint is not None:
        return Samples.of(run_ensemble(job, range(n_paths), statistics, options, keep="curves"))
    plan, _ = plan_job(job.measuring(statistics), options, n_paths, ResidentSink)
    return take_samples(plan, statistic.steps.size + 3, options.progress)


def _table(rows: list[Any], index: str, *columns: str) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=[index, *columns]).set_index(index)


def _with_error(error: float, added: float) -> float:
    return math.sqrt(error * error + added * added) if added else error


def _fan(
    samples: Samples, steps: np.ndarray, trend_error: float, last_price: float | None, timeline: Timeline
) -> pd.DataFrame:
    import pandas as pd

    rows = [(0, quantile, 0.0, 0.0) for quantile in FAN_QUANTILES]
    for point, step in enumerate(steps.tolist()):
        for quantile, value, error in quantiles(samples.ordered(point), FAN_QUANTILES, portable.expm1):
            rows.append((step, quantile, value, _with_error(error, trend_error * step / steps[-1])))
    fan = pd.DataFrame(rows, columns=["step", "quantile", "return", "mc_error"])
    if last_price:
        fan["price"] = last_price * (1 + fan["return"])
    if timeline.times is not None:
        fan["time"] = timeline.price_index()[fan["step"].to_numpy()]
    return fan


def _risk(
    ordered: OrderStatistics, returns: np.ndarray, levels: list[float], trend_error: float, position: float | None
) -> pd.DataFrame:
    is_long, rows = position is None or position > 0, []
    for level, var, error in quantiles(ordered, levels, _loss if is_long else portable.expm1, falling=is_long):
        losses = -returns if is_long else returns
        shortfall = float(expected_shortfall(losses, var, level, losses.size))
        shortfall_error = float(excess_losses(losses, var, level).std(ddof=1)) / math.sqrt(losses.size)
        rows.append((level, var, _with_error(error, trend_error), shortfall, _with_error(shortfall_error, trend_error)))
    risk = _table(
        rows, "level", "value_at_risk", "value_at_risk_error", "expected_shortfall", "expected_shortfall_error"
    )
    if position:
        for name in ("value_at_risk", "expected_shortfall"):
            risk[f"{name}_money"] = abs(position) * risk[name]
    return risk


def _barriers(highs: OrderStatistics, lows: OrderStatistics, barriers: list[float]) -> pd.DataFrame:
    import pandas as pd

    chance = _touches(highs, lows, barriers)
    errors = np.sqrt(chance * (1 - chance) / len(highs))
    return pd.DataFrame({"probability": chance, "mc_error": errors}, pd.Index(barriers, name="rho"), dtype=float)


def quantiles(
    ordered: OrderStatistics,
    probabilities: Iterable[float],
    figure: Callable[[np.ndarray], np.ndarray],
    falling: bool = False,
) -> list[tuple[float, float, float]]:
    """(p, the smallest figure with a share p at or below it, its standard error) for each p.

    `figure` is a rising function of the ordered values, or a `falling` one. The error is a quarter of the distance
    between the order statistics two binomial deviations either side.
    """
    shares, size = np.array(list(dict.fromkeys(probabilities))), len(ordered)
    spread = 2 * np.sqrt(size * shares * (1 - shares))
    ranks = quantile_ranks(size * shares + np.outer([-1, 0, 1], spread), size)
    below, middle, above = figure(ordered.at(size - ranks if falling else ranks - 1))
    return list(zip(shares.tolist(), middle.tolist(), ((above - below) / 4).tolist(), strict=True))


def _loss(log_returns: np.ndarray) -> np.ndarray:
    return 0.0 - portable.expm1(log_returns)


def _drawdown(falls: np.ndarray) -> np.ndarray:
    return _loss(-falls)


def _touches(highs: OrderStatistics, lows: OrderStatistics, barriers: list[float]) -> np.ndarray:
    """The share of paths that touch each barrier."""
    logs = np.array([portable.log(rho) for rho in barriers])
    above = len(highs) - highs.count_below(logs - TIE)
    below = lows.count_below(np.nextafter(logs + TIE, np.inf))
    return np.where(logs > 0, above, below) / len(highs)
