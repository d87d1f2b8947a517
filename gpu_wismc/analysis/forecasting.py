"""Forecasts from the end of the data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.choice import EngineOptions, plan_job
from ..engine.ensemble import run_ensemble, settled_seed
from ..engine.job import Job, Seed
from ..engine.keepers import ResidentKeeper
from ..engine.samples import Ordered, Samples, take_samples
from ..engine.start import StartChoice
from ..errors import EstimateWarning, InputError, warn
from ..model.model import Model, notes_of
from ..results.plotting import draw_band, draw_curve, new_axes, thumbnail
from ..stats.extremes import Extremes
from ..stats.fpt import FPT, TIE
from ..support import checks, display, limits, portable
from ..support.files import PathLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

LEVELS = (0.95, 0.99)
BARRIERS = (0.95, 0.98, 0.99, 0.995, 1.005, 1.01, 1.02, 1.05)
FAN_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
DRAWDOWN_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
FAN_STEPS = 16
MIN_TAIL_PATHS = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` found. Returns and losses are fractions of the last price; errors are standard errors."""

    horizon: int
    n_paths: int
    seed: int
    backend: str
    last_time: str | None
    last_price: float | None
    fan: pd.DataFrame
    """Columns step, quantile, return, mc_error and, if the last price is known, price."""
    risk: pd.DataFrame
    """By level: value_at_risk and expected_shortfall at the horizon, as positive losses, each with _error."""
    barriers: pd.DataFrame
    """By rho: the probability that the price ratio touches it within the horizon, and mc_error."""
    drawdown: pd.DataFrame
    """By quantile: the largest fall from a running high, and mc_error."""
    returns: np.ndarray
    """(n_paths,) each path's return at the horizon."""
    drawdowns: np.ndarray
    """(n_paths,) each path's maximum drawdown."""

    def __repr__(self) -> str:
        return f"<Forecast: {self.horizon:,} steps, {self.n_paths:,} paths, seed={self.seed}>"

    def _repr_html_(self) -> str:
        def percent(value: float, error: float) -> str:
            return f"{value:.3%} \u00b1 {error:.3%}"

        risks = [(f"{100 * level:g}%", percent(*row[:2]), percent(*row[2:])) for level, *row in self.risk.itertuples()]
        touches = [(f"{rho:g}", percent(*row)) for rho, *row in self.barriers.itertuples()]
        falls = [(f"{quantile:.0%}", percent(*row)) for quantile, *row in self.drawdown.itertuples()]
        tables = display.side_by_side(
            display.table(["level", "value at risk", "expected shortfall"], risks),
            display.table(["price ratio", "chance of touching it"], touches),
            display.table(["quantile", "maximum drawdown"], falls),
        )
        title = f"Forecast of {self.summary().splitlines()[0]}".replace("+/-", "\u00b1")
        return display.card(title, tables, thumbnail(self.plot, "Fan chart"))

    def summary(self) -> str:
        """The tables as text."""
        origin = f" from {self.last_time}" if self.last_time else ""
        origin += f", last price {self.last_price:g}" if self.last_price else ""
        lines = [f"{self.horizon:,} steps{origin} ({self.n_paths:,} paths; +/- is the Monte Carlo error)"]
        for level, (var, var_error, shortfall, shortfall_error) in self.risk.iterrows():
            lines.append(
                f"  {100 * level:g}% value at risk {var:.3%} +/- {var_error:.3%}, "
                f"expected shortfall {shortfall:.3%} +/- {shortfall_error:.3%}"
            )
        lines += [
            f"  touches {rho:<6g} with probability {p:7.3%} +/- {error:.3%}"
            for rho, (p, error) in self.barriers.iterrows()
        ]
        lines += [
            f"  maximum drawdown, {q:3.0%} quantile {size:.3%} +/- {error:.3%}"
            for q, (size, error) in self.drawdown.iterrows()
        ]
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fan chart, in prices if the last one is known. Returns the axes."""
        ax = new_axes() if ax is None else ax
        fan = self.fan.pivot(index="step", columns="quantile", values="price" if self.last_price else "return")
        for low, high, alpha in zip(FAN_QUANTILES[:3], FAN_QUANTILES[:3:-1], (0.12, 0.2, 0.32), strict=True):
            draw_band(ax, fan.index, fan[low], fan[high], f"{low:.0%} to {high:.0%}", alpha)
        draw_curve(ax, fan.index, fan[0.5], "model", "median")
        ax.set(xlabel="steps ahead", ylabel="price" if self.last_price else "return")
        ax.legend(frameon=False, loc="upper left")
        return ax


def forecast(
    model: Model,
    horizon: int = 390,
    n_paths: int = 100_000,
    *,
    levels: Iterable[float] = LEVELS,
    barriers: Iterable[float] = BARRIERS,
    seed: Seed = None,
    backend: str = "auto",
    threads: int | None = None,
    start: StartChoice = "last",
    device: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Forecast:
    """Simulate `horizon` steps on from the end of the model's data: its state, index and running sojourn.

    `levels` are those of value at risk and expected shortfall, and `barriers` are price ratios. Fit with
    `emission="empirical"` for realistic tails. The other keywords are those of `ensemble`.

    >>> forecast(model.update(newer_returns), horizon=30, seed=1).risk  # doctest: +SKIP
    """
    import pandas as pd

    horizon = checks.whole("horizon", horizon, 1, limits.MAX_HORIZON)
    n_paths = checks.whole("n_paths", n_paths, 2, limits.MAX_PATHS)
    if not isinstance(levels, Iterable) or not isinstance(barriers, Iterable):
        raise InputError("levels and barriers must be lists, as in levels=[0.99], barriers=[0.98, 1.02].")
    levels, barriers = [checks.level(level) for level in levels], [FPT(rho).rho for rho in barriers]
    if levels and n_paths * (1 - max(levels)) < MIN_TAIL_PATHS:
        needed = math.ceil(MIN_TAIL_PATHS / (1 - max(levels)))
        warn(
            f"{n_paths:,} paths are too few for the {100 * max(levels):g}% tail; use at least {needed:,}.",
            EstimateWarning,
        )
    # The fan widens like the square root of time, so its steps are spaced like squares.
    steps = np.unique(np.ceil(horizon * np.arange(1, FAN_STEPS + 1) ** 2 / FAN_STEPS**2)).astype(np.int64)
    checks.fits_in_memory(8 * n_paths * (steps.size + 9), f"A forecast of {n_paths:,} paths", "use fewer")
    options = EngineOptions.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    job = Job.checked(model, horizon, settled_seed(seed, options), start, resample=False)
    statistics = {"extremes": Extremes(steps)}
    if client is None and checkpoint is None:
        plan, _ = plan_job(job.measuring(statistics), options, n_paths, ResidentKeeper)
        samples = take_samples(plan, steps.size + 3, progress)
    else:
        samples = Samples.of(run_ensemble(job, range(n_paths), statistics, options, keep="curves"))
    end, high, low, fall = range(steps.size - 1, steps.size + 3)
    returns, drawdowns = portable.expm1(samples.values(end)), _drawdown(samples.values(fall))
    notes = notes_of(model)
    last_time, last_price = (notes.last_time, notes.last_price) if start == "last" else (None, None)

    rows = [(0, q, 0.0, 0.0) for q in FAN_QUANTILES]
    for point, step in enumerate(steps.tolist()):
        marks = samples.ordered(point)
        rows += [(step, *row) for row in quantiles(marks, FAN_QUANTILES, portable.expm1)]
    losses = quantiles(marks, levels, _loss, falling=True)  # the last marks are the horizon's
    fan = pd.DataFrame(rows, columns=["step", "quantile", "return", "mc_error"])
    if last_price:
        fan["price"] = last_price * (1 + fan["return"])
    touches = _touches(samples.ordered(high), samples.ordered(low), barriers)
    touching = pd.DataFrame({"probability": touches}, pd.Index(barriers, name="rho"), dtype=float)
    touching["mc_error"] = np.sqrt(touching["probability"] * (1 - touching["probability"]) / n_paths)
    risk = pd.DataFrame(
        [(*row, *_shortfall(-returns, *row[:2])) for row in losses],
        columns=["level", "value_at_risk", "value_at_risk_error", "expected_shortfall", "expected_shortfall_error"],
    )
    falls = quantiles(samples.ordered(fall), DRAWDOWN_QUANTILES, _drawdown)
    drawdown = pd.DataFrame(falls, columns=["quantile", "drawdown", "mc_error"])
    return Forecast(
        horizon, n_paths, samples.seed, samples.backend, last_time, last_price,
        fan, risk.set_index("level"), touching, drawdown.set_index("quantile"), returns, drawdowns,
    )  # fmt: skip


def quantiles(
    ordered: Ordered, probabilities: Iterable[float], figure: Callable[[np.ndarray], np.ndarray], falling: bool = False
) -> list[tuple[float, float, float]]:
    """(p, the smallest figure with a share p at or below it, its standard error) for each p.

    `figure` is a rising function of the ordered values, or a `falling` one. The error is a quarter of the distance
    between the order statistics two binomial deviations either side.
    """
    shares, size = np.array(list(dict.fromkeys(probabilities))), len(ordered)
    spread = 2 * np.sqrt(size * shares * (1 - shares))
    ranks = np.clip(np.ceil(size * shares + np.outer([-1, 0, 1], spread) - 1e-9), 1, size)
    below, middle, above = figure(ordered.at(size - ranks if falling else ranks - 1))
    return list(zip(shares.tolist(), middle.tolist(), ((above - below) / 4).tolist(), strict=True))


def _loss(log_returns: np.ndarray) -> np.ndarray:
    return 0.0 - portable.expm1(log_returns)


def _drawdown(falls: np.ndarray) -> np.ndarray:
    return _loss(-falls)


def _touches(highs: Ordered, lows: Ordered, barriers: list[float]) -> np.ndarray:
    """The share of paths that touch each barrier."""
    logs = np.array([portable.log(rho) for rho in barriers])
    above = len(highs) - highs.count_below(logs - TIE)
    below = lows.count_below(np.nextafter(logs + TIE, np.inf))
    return np.where(logs > 0, above, below) / len(highs)


def _shortfall(losses: np.ndarray, level: float, value_at_risk: float) -> tuple[float, float]:
    """The mean of the worst share 1 - level, in a form that is right when losses tie; and its error."""
    excess = np.maximum(losses - value_at_risk, 0) / (1 - level)
    return value_at_risk + float(excess.mean()), float(excess.std(ddof=1)) / math.sqrt(losses.size)
