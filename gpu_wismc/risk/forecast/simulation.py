"""Simulate on from the end of a model's data, and measure the risk of those paths."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backends.base import TIE
from ...engine import MARTINGALE, Executor, Job, SimulatedReturns, with_drift
from ...errors import InputError
from ...model.horizon import HorizonSpan
from ...model.model import Model, estimate_of, notes_of
from ...model.scenario import in_scenario
from ...model.timetable import Timetable, with_calendar
from ...stats.timeline import Timeline
from ...support import checks, portable
from ...support.display import counted
from .. import cautions
from ..settings import ForecastSettings
from ..tail import quantiles, risk_of_forecast
from .record import FAN_QUANTILES, ForecastRecord
from .sampling import sample_extremes, trend_errors
from .words import horizon_words

if TYPE_CHECKING:
    import pandas as pd

DRAWDOWN_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
FAN_STEPS = 16


def at_its_start(model: Model, settings: ForecastSettings) -> Model:
    """The model in the forecast's scenario, if it has one."""
    estimate_of(model)  # which refuses anything else
    return in_scenario(model, settings.scenario, settings.is_from_data)


def forecast_job(settings: ForecastSettings, executor: Executor, model: Model, started: Model | None = None) -> Job:
    """`started` is the model `at_its_start`, if that is known."""
    started, start = started or at_its_start(model, settings), "last" if settings.is_from_data else settings.start
    job, grid = Job.checked(started, 1, settings.seed, start, settings.resample), notes_of(model).grid
    job = _on_calendar(job, settings.calendar).lasting(settings.horizon, grid.freq if grid else None)
    return with_drift(job, model, MARTINGALE, executor).job if settings.drift == MARTINGALE else job


def simulate_forecast(
    model: Model, settings: ForecastSettings, executor: Executor, started: Model | None = None
) -> ForecastRecord:
    n_paths, levels, barriers, position = settings.n_paths, settings.levels, settings.barriers, settings.position
    expected, started = settings.drift, started or at_its_start(model, settings)
    job, notes = executor.resumed(forecast_job(settings, executor, model, started)), notes_of(started)
    freq = notes.grid.freq if notes.grid else None
    timetable = job.hours
    span = HorizonSpan.of(job.n_steps, timetable, freq)
    last_time, last_price = (notes.last_time, notes.last_price) if settings.is_from_data else (None, None)
    cautions.check_barriers(barriers, last_price)
    counts_closes = cautions.check_closes(barriers, span, freq)
    cautions.check_levels(levels, n_paths)
    cautions.check_model(estimate_of(started), notes, span, from_end=settings.is_from_data)
    if settings.start == "last":
        cautions.check_close(timetable, settings.horizon, last_time)
    cautions.check_nights(job.estimate, span, levels)

    # The fan widens like the square root of time, so its steps are spaced like squares.
    steps = np.unique(np.ceil(job.n_steps * np.arange(1, FAN_STEPS + 1) ** 2 / FAN_STEPS**2)).astype(np.int64)
    checks.fits_in_memory(8 * n_paths * (steps.size + 9), f"A forecast of {n_paths:,} paths", "use fewer")
    samples, trend = sample_extremes(job, steps, settings, executor)
    end, fall = steps.size - 1, steps.size + 2
    returns, drawdowns = samples.returns(end), 0.0 - samples.returns(fall)
    drift = portable.mean(returns) if expected is None else 0.0 if expected == MARTINGALE else expected
    if expected is None:
        cautions.check_drift(drift, returns)
    elif trend.own and trend.own.n_steps < job.n_steps:
        cautions.check_drift_is_met(drift, returns)
    fan = _fan(samples, steps, trend.error, last_price, job.timeline)
    falls = quantiles(samples, DRAWDOWN_QUANTILES, np.s_[-1:], falling=True)
    chances = _chances(samples, barriers)
    errors = np.append(np.sqrt(chances * (1 - chances) / n_paths), falls.errors[0])

    def path_figures(some: SimulatedReturns) -> np.ndarray:
        return np.append(
            _chances(some, barriers), quantiles(some, DRAWDOWN_QUANTILES, np.s_[-1:], falling=True).values[0]
        )

    if (added := trend_errors(job, trend, settings, executor, path_figures)) is not None:
        errors = _with_error(errors, added)
    end_time = fan["time"].iloc[-1].isoformat() if "time" in fan else None
    return ForecastRecord(
        horizon=job.n_steps,
        n_paths=n_paths,
        seed=job.seed,
        backend=samples.backend,
        last_time=last_time,
        last_price=last_price,
        fan=fan,
        risk=_risk(samples, end, levels, trend.error, position),
        barriers=_table("rho", list(barriers), probability=chances, mc_error=errors[: len(barriers)]),
        drawdown=_table("quantile", falls.shares, drawdown=falls.values[0], mc_error=errors[len(barriers) :]),
        returns=returns,
        drawdowns=drawdowns,
        duration=_duration(span, timetable),
        end_time=end_time,
        drift=drift,
        drift_is_fitted=expected is None,
        position=position,
        scenario=settings.scenario.in_words() or None,
        _is_martingale=expected == MARTINGALE,
        _counts_closes=counts_closes,
        _horizon_words=horizon_words(settings.horizon, span, timetable, last_time, end_time),
    )


def _on_calendar(job: Job, calendar: str | None) -> Job:
    if calendar is None:
        return job
    if job.estimate.timetable is None:
        raise InputError("A calendar needs a model that was fitted to returns with times; fit one, or leave it out.")
    timetable = with_calendar(job.estimate.timetable, calendar)
    return dataclasses.replace(job, estimate=dataclasses.replace(job.estimate, timetable=timetable))


def _duration(span: HorizonSpan, timetable: Timetable | None) -> str | None:
    if not span.n_nights or timetable is None:
        return span.duration
    nights = counted(span.n_nights, "night")
    return f"{span.duration} and {nights}" if timetable.has_nights else f"{span.duration}, leaving out {nights}"


def _table(index: str, labels: Any, **columns: Any) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(np.column_stack(list(columns.values())), pd.Index(labels, float, name=index), list(columns))


def _with_error(errors: np.ndarray, added: Any) -> np.ndarray:
    return np.sqrt(errors * errors + added * added)


def _fan(
    samples: SimulatedReturns, steps: np.ndarray, trend_error: float, last_price: float | None, timeline: Timeline
) -> pd.DataFrame:
    import pandas as pd

    found, at_start = quantiles(samples, FAN_QUANTILES, np.s_[: steps.size]), np.zeros(len(FAN_QUANTILES))
    errors = _with_error(found.errors, (trend_error * steps / steps[-1])[:, None])
    columns: dict[str, Any] = {
        "step": np.append(0, steps).repeat(at_start.size),
        "quantile": np.tile(found.shares, steps.size + 1),
        "return": np.append(at_start, found.values),
        "mc_error": np.append(at_start, errors),
    }
    if last_price:
        columns["price"] = last_price * (1 + columns["return"])
    if timeline.times is not None:
        columns["time"] = timeline.price_index()[columns["step"]]
    return pd.DataFrame(columns)


def _risk(
    samples: SimulatedReturns, end: int, levels: Sequence[float], trend_error: float, position: float | None
) -> pd.DataFrame:
    risk = risk_of_forecast(samples, end, levels, is_short=position is not None and position < 0)
    columns = {
        "value_at_risk": risk.value_at_risk,
        "value_at_risk_error": _with_error(risk.value_at_risk_error, trend_error),
        "expected_shortfall": risk.expected_shortfall,
        "expected_shortfall_error": _with_error(risk.expected_shortfall_error, trend_error),
    }
    if position:
        columns |= {f"{name}_money": abs(position) * columns[name] for name in ("value_at_risk", "expected_shortfall")}
    return _table("level", risk.levels, **columns)


def _chances(samples: SimulatedReturns, barriers: Sequence[float]) -> np.ndarray:
    """The share of paths that touch each."""
    high, low = len(samples.table) - 3, len(samples.table) - 2
    logs, n_paths = np.array([_log_level(rho, samples.leverage) for rho in barriers]), samples.n_paths
    above = n_paths - samples.count_below(high, logs - TIE)
    below = samples.count_below(low, np.nextafter(logs + TIE, np.inf))
    return np.where(logs > 0, above, below) / n_paths


def _log_level(rho: float, leverage: float) -> float:
    """Infinite where the book cannot get that far, as a short one cannot gain more than its size."""
    ratio = rho if leverage == 1 else 1 + leverage * (rho - 1)
    return portable.log(ratio) / leverage if ratio > 0 else math.copysign(math.inf, rho - 1)
