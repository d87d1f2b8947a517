#!/usr/bin/env python
"""Backtest WISMC's value at risk against HAR, mcsGARCH, GARCH(1,1) and historical simulation, and print the tables.

    python scripts/garch_comparison.py AAPL.csv@09:30-16:00 GS.csv --apart BTC.csv --year 2020 --crash 02-24 03-31

Session hours follow a file's name after an @. The files are also pooled, but for those after --apart. With --year,
the pooled ones are also fitted to the years before it, and tested on it. The script needs `arch`, and takes about a
minute for each 300,000 returns on two cores.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500, wti

import gpu_wismc as wm
from gpu_wismc.fitting.measures import fpt_gap
from gpu_wismc.risk.backtest.coverage import diebold_mariano, quantile_losses
from gpu_wismc.risk.backtest.rivals import RIVALS

LEVELS, SEED = (0.95, 0.99), 1
STRONGEST_FIRST = ("har", "mcsgarch", "garch", "historical")
STEPS = 30
OTHER_MODELS = {
    "without the factor": {"long_memory": False},
    "2 x 1, so almost without the chain": {"n_states": 2, "n_index_bins": 1, "state_edges": "quantile"},
}
LONG_PATHS, MEMORY_LAGS = 500, (1, 5, 20)

Tests = dict[str, wm.Backtest]


def read_named(argument: str) -> tuple[str, pd.Series]:
    path, _, session = argument.rpartition("@") if "@" in argument else (argument, "", "")
    returns = wm.to_returns(wm.read_prices(path), session=session or None, overnight=True)
    return Path(path).name.split(".")[0].split("_")[0], returns


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    print(title, "\n".join(lines), sep="\n\n", end="\n\n", flush=True)


def breaches(windows: pd.DataFrame, prefix: str = "") -> str:
    return " / ".join(f"{100 * np.mean(windows['loss'] > windows[f'{prefix}var_{level}']):.2f}" for level in LEVELS)


def loss_ratios(windows: pd.DataFrame, rival: str) -> str:
    """In bold where the difference is significant. Pooled stocks are summed by time, since they move together."""
    if f"{rival}_var_{LEVELS[0]}" not in windows:
        return ""
    texts = []
    for level in LEVELS:
        ours, theirs = (
            pd.Series(quantile_losses(windows["loss"], windows[column], level)).groupby(level=0).sum()
            for column in (f"var_{level}", f"{rival}_var_{level}")
        )
        test = diebold_mariano((ours - theirs).to_numpy(), len(ours) / ours.index.normalize().nunique())
        text = f"{ours.sum() / theirs.sum():.3f}"
        texts.append(f"**{text}**" if test.p_value < 0.05 else text)
    return " / ".join(texts)


def backtests(series: dict[str, pd.Series], horizon: int | str | None = None, **keywords: Any) -> Tests:
    """By default over 30 steps, or 30 minutes where a day has too few steps for two such windows."""

    def usual_horizon(returns: pd.Series) -> int | str:
        return STEPS if len(returns) >= 2 * STEPS * returns.index.normalize().nunique() else "30min"

    return {
        name: wm.backtest(returns, horizon or usual_horizon(returns), seed=SEED, **keywords)
        for name, returns in series.items()
    }


def pooled(tests: Tests) -> pd.DataFrame:
    return pd.concat([test.windows for test in tests.values()])


def print_backtests(title: str, tables: dict[str, pd.DataFrame], tests: Tests) -> None:
    rows = []
    for name, windows in tables.items():
        verdict = (", ".join(tests[name].verdict.rejected[:1]) or tests[name].verdict.grade) if name in tests else ""
        ratios = (loss_ratios(windows, rival) for rival in STRONGEST_FIRST)
        rows.append([name, f"{len(windows):,}", breaches(windows), *ratios, verdict])
    print_table(title, ["", "windows", "breached, %", *(RIVALS[rival] for rival in STRONGEST_FIRST), "verdict"], rows)


def by_name(tests: Tests) -> dict[str, pd.DataFrame]:
    return {name: test.windows for name, test in tests.items()}


def other_models(series: dict[str, pd.Series], default: pd.DataFrame, **keywords: Any) -> dict[str, pd.DataFrame]:
    """The pooled windows of each other model, with the rivals' limits beside its own."""
    limits = [f"var_{level}" for level in LEVELS]
    tables = {"default": default}
    for name, fitting in OTHER_MODELS.items():
        own = pooled(backtests(series, rivals=False, **keywords, **fitting))
        tables[name] = default.assign(**{column: own[column].to_numpy() for column in limits})
    return tables


def print_year(series: dict[str, pd.Series], year: str, crash: Sequence[str]) -> None:
    series, train = {name: returns[:year] for name, returns in series.items()}, f"{year}-01-01"
    tests = backtests(series, train=train)
    models = other_models(series, pooled(tests), train=train)
    tables = by_name(tests) | {
        "pooled": pooled(tests),
        "pooled, close to close": pooled(backtests(series, "1d", train=train)),
    }
    if crash:
        dates = slice(*(f"{year}-{day}" for day in crash))
        tables |= {f"crash, {name}": windows.sort_index().loc[dates] for name, windows in models.items()}
    print_backtests(f"Tested on {year}", tables | models, tests)


def print_latest(series: dict[str, pd.Series], apart: dict[str, pd.Series]) -> None:
    tests, others = backtests(series), backtests(apart)
    together = pooled(tests)
    tables = by_name(tests) | {"pooled": together, "pooled, close to close": pooled(backtests(series, "1d"))}
    print_backtests("Tested on the last 30%", tables | other_models(series, together) | by_name(others), tests | others)
    rows = [
        [time, breaches(part), *(breaches(part, f"{rival}_") for rival in STRONGEST_FIRST), loss_ratios(part, "har")]
        for time, part in together.groupby("time_of_day")
    ]
    header = ["from", "WISMC", *(RIVALS[rival] for rival in STRONGEST_FIRST), "loss over HAR's"]
    print_table("Breached by time of day, pooled, %", header, rows)


def arch_series() -> dict[str, pd.Series]:
    prices = {"S&P 500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"], "WTI": wti.load().iloc[:, 0]}
    return {name: each.dropna().pct_change().dropna() for name, each in prices.items()}


def long_path_figures(returns: pd.Series) -> np.ndarray:
    """The RMS return over the data's, the first-passage gap, and then the paths' memory and the data's."""
    opening = pd.Series(returns.index.time).groupby(returns.index.date).first().mode()[0]

    def figures(paths: wm.Paths) -> np.ndarray:
        squares, inside = paths.returns**2, paths.times.time != opening
        logs = np.log(pd.DataFrame(squares.T[inside]).groupby(paths.times.normalize()[inside]).mean().to_numpy())
        logs -= logs.mean(axis=0)
        memory = [np.sum(logs[lag:] * logs[:-lag], axis=0) / np.sum(logs**2, axis=0) for lag in MEMORY_LAGS]
        return np.column_stack([squares.mean(axis=1), *memory])

    stats = {"figures": wm.Custom(figures), "fpt": wm.FPT(1.005)}
    result = wm.ensemble(wm.fit(returns, clock=True), LONG_PATHS, len(returns), stats, seed=SEED)
    simulated, observed = result["figures"].mean, stats["figures"](returns)
    gap = fpt_gap(result["fpt"].mean, stats["fpt"](returns))
    return np.array([np.sqrt(simulated[0] / observed[0]), gap, *simulated[1:], *observed[1:]])


def print_long_paths(series: dict[str, pd.Series]) -> None:
    found = {name: long_path_figures(returns) for name, returns in series.items()}
    found["mean"] = np.mean(list(found.values()), axis=0)
    rows = [
        [name, f"{rms:.2f}", f"{gap:.3f}", *(" / ".join(f"{x:.2f}" for x in part) for part in (memory[:3], memory[3:]))]
        for name, (rms, gap, *memory) in found.items()
    ]
    header = ["", "RMS return over the data's", "first-passage gap", "paths' memory", "data's memory"]
    print_table("Long paths, in sample", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--apart", nargs="*", default=[])
    parser.add_argument("--year")
    parser.add_argument("--crash", nargs=2, default=(), metavar="MM-DD", help="its first and last day in that year")
    options = parser.parse_args()
    warnings.simplefilter("ignore", wm.WismcWarning)
    try:
        series, apart = (dict(map(read_named, files)) for files in (options.files, options.apart))
        if options.year:
            print_year(series, options.year, options.crash)
        print_latest(series, apart)
        print_long_paths(series)
    except wm.WismcError as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
