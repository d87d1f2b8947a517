#!/usr/bin/env python
"""Backtest the model for risk through crises, on daily bars and on long intraday ones, and print the tables.

    python scripts/crisis_comparison.py --daily US20_daily.csv --crises SPY_1h.csv@2008,2020 USDCHF_1h.csv@2015

The daily file has a column for each stock, and `arch`'s three series are added. An intraday file is tested on each year
after its @, with a model of the four years before. The script needs `arch`, and takes about five minutes.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from garch_comparison import LEVELS, SEED, arch_series, breaches, loss_ratios, print_table
from path_rivals import HarPaths, gjr_value_at_risk

import gpu_wismc as wm
from gpu_wismc.risk.backtest.coverage import quantile_losses

FIRST_FIT, REFIT = 1000, 250
CRASHES = (slice("2008-09", "2008-12"), slice("2020-02-24", "2020-03-31"))
YEARS_FITTED, HOT = 4, 2
DAYS_AHEAD, PATHS, PATHS_REFIT = 10, 4000, 1000
BARRIERS = np.array([-2, -1, 1, 2])
"""In standard deviations over the horizon, by the last quarter's returns."""


def print_windows(title: str, tables: dict[str, pd.DataFrame], rivals: dict[str, str]) -> None:
    rows = [
        [name, f"{len(windows):,}", breaches(windows), *(loss_ratios(windows, rival) for rival in rivals)]
        for name, windows in tables.items()
    ]
    print_table(title, ["", "windows", "breached, %", *rivals.values()], rows)


def daily_windows(returns: pd.Series) -> pd.DataFrame:
    windows = wm.backtest(returns, 1, train=returns.index[FIRST_FIT], refit=REFIT, seed=SEED).windows
    windows[[f"gjr_var_{level}" for level in LEVELS]] = gjr_value_at_risk(returns, FIRST_FIT, REFIT, LEVELS)
    return windows


def print_daily(series: dict[str, pd.Series]) -> None:
    windows = pd.concat(map(daily_windows, series.values())).sort_index()
    tables = {"all": windows, "the two crashes": pd.concat(windows.loc[dates] for dates in CRASHES)}
    print_windows("Daily bars", tables, {"har": "HAR", "gjr": "GJR-GARCH"})


def is_hot(returns: pd.Series) -> pd.Series:
    """Whether the day so far has been over twice as volatile as the five before it, for its time of day."""
    dates, sizes = returns.index.normalize(), returns.abs()
    squares = (sizes / sizes.groupby(returns.index.time).transform("mean")) ** 2
    so_far = np.sqrt(squares.groupby(dates).transform(lambda day: day.shift().expanding().mean()))
    return so_far > HOT * np.sqrt(squares.groupby(dates).mean()).shift().rolling(5).mean().reindex(dates).to_numpy()


def crisis_windows(argument: str) -> Iterator[pd.DataFrame]:
    path, _, years = argument.rpartition("@")
    whole = wm.to_returns(wm.read_prices(path), overnight=True)
    for year in years.split(","):
        returns = whole[str(int(year) - YEARS_FITTED) : year]
        windows = wm.backtest(returns, 1, train=f"{year}-01-01", seed=SEED).windows
        yield windows.assign(is_hot=is_hot(returns)).tz_localize(None)


def print_crises(arguments: list[str]) -> None:
    windows = pd.concat(each for argument in arguments for each in crisis_windows(argument))
    print_windows("Intraday bars", {"all": windows, "hot": windows[windows["is_hot"]]}, {"har": "HAR"})


def path_figures(returns: np.ndarray, barriers: np.ndarray) -> np.ndarray:
    """For each path: its loss, its largest drawdown, and whether it touched each barrier."""
    prices = np.cumprod(1 + np.pad(returns, ((0, 0), (1, 0))), axis=1)
    drawdowns = (1 - prices / np.maximum.accumulate(prices, axis=1)).max(axis=1)
    touched = np.where(barriers > 1, prices.max(axis=1)[:, None] >= barriers, prices.min(axis=1)[:, None] <= barriers)
    return np.column_stack([1 - prices[:, -1], drawdowns, touched])


def whole_paths(returns: pd.Series) -> Iterator[np.ndarray]:
    """For each origin, three rows: what happened, our forecast and HAR's. Each figure has a column for each level."""
    rng = np.random.default_rng(SEED)
    for origin in range(FIRST_FIT, len(returns) - DAYS_AHEAD, 2 * DAYS_AHEAD):
        if (origin - FIRST_FIT) % PATHS_REFIT == 0:
            model, har = wm.fit(returns[:origin], long_memory=True), HarPaths(returns, origin)
        else:
            model = model.update(returns[origin - 3 * DAYS_AHEAD : origin])
        barriers = np.exp(BARRIERS * max(returns[origin - 63 : origin].std(), 1e-3) * DAYS_AHEAD**0.5)
        real = path_figures(returns.to_numpy()[None, origin : origin + DAYS_AHEAD], barriers)[0]
        ours = wm.forecast(model, DAYS_AHEAD, PATHS, levels=LEVELS, barriers=barriers, seed=origin)
        theirs = path_figures(har.returns(origin, DAYS_AHEAD, PATHS, rng), barriers)
        yield np.array(
            [
                [*real[:2].repeat(len(LEVELS)), *real[2:]],
                [*ours.risk["value_at_risk"], *np.quantile(ours.drawdowns, LEVELS), *ours.barriers["probability"]],
                [*np.quantile(theirs[:, :2], LEVELS, axis=0).T.ravel(), *theirs[:, 2:].mean(axis=0)],
            ]
        )


def print_whole_paths(series: dict[str, pd.Series]) -> None:
    real, *forecasts = np.stack([each for returns in series.values() for each in whole_paths(returns)], axis=2)
    names = [f"{level:.0%} {figure}" for figure in ("value at risk", "drawdown") for level in LEVELS]
    rows = []
    for row, (name, level) in enumerate(zip(names, 2 * LEVELS, strict=True)):
        ours, theirs = (quantile_losses(real[row], each[row], level).sum() for each in forecasts)
        rates = (f"{100 * np.mean(real[row] > each[row]):.1f}" for each in forecasts)
        rows.append([name, *rates, f"{ours / theirs:.3f}"])
    title = f"{DAYS_AHEAD} days ahead, from {real.shape[1]:,} origins"
    print_table(title, ["", "breached, %", "HAR's, %", "quantile loss over HAR's"], rows)
    rows = []
    for row, distance in enumerate(BARRIERS, len(names)):
        ours, theirs = (np.mean((real[row] - each[row]) ** 2) for each in forecasts)
        rates = (f"{100 * each[row].mean():.1f}" for each in (real, *forecasts))
        rows.append([f"{distance:+d}", *rates, f"{ours / theirs:.3f}"])
    print_table("Barriers", ["distance", "touched, %", "forecast, %", "HAR's, %", "Brier score over HAR's"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--daily")
    parser.add_argument("--crises", nargs="*", default=[])
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # arch's too
    if options.crises:
        print_crises(options.crises)
    if options.daily:
        table = pd.read_csv(options.daily, index_col=0, parse_dates=True)
        series = {name: prices.dropna().pct_change().dropna() for name, prices in table.items()} | arch_series()
        print_whole_paths(series)
        print_daily(series)


if __name__ == "__main__":
    main()
