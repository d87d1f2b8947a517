#!/usr/bin/env python
"""Hold a joint model's paths against its data and a stationary block bootstrap, and print the tables.

    python scripts/joint_comparison.py AAPL.csv GS.csv V.csv --session 09:30-16:00 --until 2020 --test-from 2020-01-01
    python scripts/joint_comparison.py daily.csv --test-from 2013-01-01

The first tables are in sample. With --test-from, the model is fitted again to the prices before that date, and the
value at risk of some books is taken from its paths, for each later half hour or day.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from garch_comparison import SEED, print_table

import gpu_wismc as wm
from gpu_wismc.engine import AsCurves, Executor, ForecastOrigins, JointJob
from gpu_wismc.gridding.panel.assets import prices_of_assets
from gpu_wismc.model.joint import joint_contents
from gpu_wismc.model.updating import seen_at, states_at
from gpu_wismc.risk.backtest.coverage import quantile_losses

CRASHES = (("2008-09-01", "2009-04-30"), ("2020-02-20", "2020-04-30"))
MEAN_BLOCK_DAYS, MONTH, HALF_HOUR = 5, 21, 30
N_PATHS, WINDOW_PATHS, LEVELS = 200, 4000, (0.95, 0.99)


class Facts(NamedTuple):
    """Of one history. Short returns are those of 30 steps within a session, or of a day for daily bars."""

    short_correlations: np.ndarray
    daily_correlations: np.ndarray
    short_volatility: np.ndarray
    daily_volatility: np.ndarray
    mean_volatility: np.ndarray
    pooled: np.ndarray


POOLED = [
    "correlation of log variance", "joint tail, short, at 1%", "joint tail, day, at 5%", "kurtosis, short",
    "ACF of absolute short returns, lag 1", "ACF of log variance, lag 1", "ACF of log variance, lag 5",
    "ACF of log variance, lag 20",
]  # fmt: skip


def pairs_of(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.triu_indices(len(matrix), 1)]


def joint_tail(returns: np.ndarray, share: float) -> float:
    """The chance that one asset is in its lower tail when another is."""
    is_low = (returns <= np.quantile(returns, share, axis=0)).astype(float)
    return float(pairs_of(is_low.T @ is_low).mean() / (share * len(returns)))


def mean_acf(series: np.ndarray, lag: int) -> float:
    centred = series - series.mean(axis=0)
    return float(np.mean((centred[lag:] * centred[:-lag]).sum(axis=0) / (centred**2).sum(axis=0)))


def facts_of(days: np.ndarray) -> Facts:
    """`days` are (days, steps, assets), the night first. Variance is by the day or, for daily bars, by the month."""
    n_days, n_steps, n_assets = days.shape
    daily = days.sum(axis=1)
    if n_steps > 1:
        within = days[:, 1:]
        short = np.add.reduceat(within, np.arange(0, n_steps - 1, HALF_HOUR), axis=1).reshape(-1, n_assets)
        variances = (np.add.reduceat(within, np.arange(0, n_steps - 1, 5), axis=1) ** 2).sum(axis=1)
    else:
        short, variances = daily, (daily[: n_days // MONTH * MONTH] ** 2).reshape(-1, MONTH, n_assets).sum(axis=1)
    logs = np.log(variances + 1e-12)
    pooled = [
        pairs_of(np.corrcoef(logs.T)).mean(),
        joint_tail(short, 0.01),
        joint_tail(daily, 0.05),
        np.median((short**4).mean(axis=0) / (short**2).mean(axis=0) ** 2),
        mean_acf(np.abs(short), 1),
        *(mean_acf(logs, lag) for lag in (1, 5, 20)),
    ]
    correlations = (pairs_of(np.corrcoef(each.T)) for each in (short, daily))
    return Facts(*correlations, short.std(axis=0), daily.std(axis=0), np.sqrt(variances).mean(axis=0), np.array(pooled))


def whole_days(returns: pd.DataFrame) -> tuple[np.ndarray, pd.DatetimeIndex]:
    dates = returns.index.tz_localize(None).normalize()
    counts = dates.value_counts()
    usual = int(counts.mode().iloc[0])
    is_whole = (counts[dates] == usual).to_numpy()
    return returns.to_numpy()[is_whole].reshape(-1, usual, returns.shape[1]), dates[is_whole][::usual]


def bootstrapped(days: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Politis and Romano's, in whole days, so that it keeps the time of day."""
    numbers = np.arange(len(days))
    firsts = np.maximum.accumulate(np.where(generator.random(len(days)) < 1 / MEAN_BLOCK_DAYS, numbers, 0))
    return days[(generator.integers(len(days), size=len(days))[firsts] + numbers - firsts) % len(days)]


def daily_moments(paths: wm.Paths) -> np.ndarray:
    """Of five-day paths: the mean product of each two assets' daily returns."""
    daily = paths.returns.reshape(len(paths), 5, -1, len(paths.names)).sum(axis=2)
    return np.einsum("pda,pdb->pab", daily, daily).reshape(len(paths), -1) / 5


def print_in_sample(joint: wm.JointModel) -> None:
    days, dates = whole_days(joint.returns)
    is_calm = ~np.any([(dates >= first) & (dates <= last) for first, last in CRASHES], axis=0)
    data, calm, generator = facts_of(days), facts_of(days[is_calm]), np.random.default_rng(SEED)

    def flat_facts(paths: wm.Paths) -> list[np.ndarray]:
        return [np.concatenate(facts_of(path.reshape(days.shape))) for path in paths.returns]

    rows = wm.ensemble(joint, N_PATHS, days[..., 0].size, {"facts": flat_facts}, seed=SEED)["facts"].curves
    resampled = np.array([np.concatenate(facts_of(bootstrapped(days, generator))) for _ in range(N_PATHS)])
    ours, rivals = (Facts(*np.hsplit(each, np.cumsum(list(map(len, data)))[:-1])) for each in (rows, resampled))

    table = []
    for name in ("short_correlations", "daily_correlations"):
        own, label = getattr(data, name), name.replace("_", " ")
        cells = [own.mean(), getattr(calm, name).mean(), getattr(ours, name).mean(), getattr(rivals, name).mean()]
        table.append([f"{label}, mean", *(f"{cell:.2f}" for cell in cells)])
        gaps, misses = [], []
        for found in (getattr(ours, name), getattr(rivals, name)):
            gap, (low, high) = np.abs(found.mean(axis=0) - own), np.quantile(found, [0.025, 0.975], axis=0)
            gaps.append(f"{gap.max():.2f}")
            misses.append(f"{np.count_nonzero((gap > 0.1) & ((own < low) | (own > high)))} of {own.size}")
        table += [
            ["the largest gap of a pair", "", "", *gaps],
            ["pairs over 0.1 off and outside the band", "", "", *misses],
        ]
    for name, power in (("short_volatility", 2), ("daily_volatility", 2), ("mean_volatility", 1)):
        found = [
            getattr(calm, name),
            *(np.mean(getattr(each, name) ** power, axis=0) ** (1 / power) for each in (ours, rivals)),
        ]
        ratios = [each / getattr(data, name) for each in found]
        table.append(
            [f"{name.replace('_', ' ')}, over the data's", "1", *(f"{r.min():.2f}-{r.max():.2f}" for r in ratios)]
        )
    week = wm.ensemble(joint, 100 * N_PATHS, 5 * days.shape[1], {"moments": daily_moments}, seed=SEED)["moments"].mean
    covariance = week.reshape(len(joint.names), -1)
    sizes = np.sqrt(np.diag(covariance))
    ratios, gaps = (
        sizes / data.daily_volatility,
        pairs_of(covariance / np.outer(sizes, sizes)) - data.daily_correlations,
    )
    table.append(["five-day paths: daily volatility", "1", "", f"{ratios.min():.2f}-{ratios.max():.2f}", ""])
    table.append(["five-day paths: the largest gap of a daily correlation", "", "", f"{np.abs(gaps).max():.2f}", ""])
    for at, name in enumerate(POOLED):
        bands = (np.quantile(each.pooled[:, at], [0.5, 0.025, 0.975]) for each in (ours, rivals))
        figures = [f"{each.pooled[at]:.2f}" for each in (data, calm)]
        table.append([name, *figures, *("{:.2f} ({:.2f} to {:.2f})".format(*band) for band in bands)])
    print_table("In sample", ["", "data", "without the crashes", "joint paths", "block bootstrap"], table)


def window_quantiles(
    joint: wm.JointModel, later: wm.JointModel, windows: pd.DataFrame, books: np.ndarray
) -> np.ndarray:
    """(windows, books, levels): the value at risk without drift, from what `joint` would know before each window."""
    estimate, history = joint_contents(joint).estimate, joint_contents(later).history
    known, timetable = joint.n_returns, estimate.parts[0].timetable
    returns, positions = history.returns[:, known:].astype(float), history.positions(timetable)[known:]
    firsts, lengths = history.times[known:].get_indexer(windows.index), windows["steps"].to_numpy()
    market = estimate.mixing.market(returns)
    levels = seen_at(estimate.parts[0], market, positions).factor.levels
    parts = [market, *estimate.mixing.residuals(returns, positions.is_night, levels)]
    states = [states_at(part, own, positions, firsts)[0] for part, own in zip(estimate.parts, parts, strict=True)]
    kinds = np.column_stack([positions.slot[firsts], positions.is_new_day[firsts], lengths])
    kind_of, found = (
        np.unique(kinds, axis=0, return_inverse=True)[1].ravel(),
        np.empty((len(windows), len(books), len(LEVELS))),
    )
    for kind in range(kind_of.max() + 1):
        alike = np.flatnonzero(kind_of == kind)
        for rows in np.array_split(alike, len(alike) // 100 + 1):
            first, length = int(firsts[rows[0]]), int(lengths[rows[0]])
            starts = tuple(ForecastOrigins(own[rows], WINDOW_PATHS, 0) for own in states)
            job = JointJob(
                estimate.parts[0], length, SEED, "last", 0, session_positions=positions[first : first + length],
                joint=estimate, part_starts=starts,
            )  # fmt: skip
            profits = wm.Custom(lambda paths: (paths.prices()[:, -1] - 1) @ books.T)
            curves = Executor().run(job, starts[0].paths, AsCurves({"books": profits}, "curves"))["books"].curves
            losses = -curves.reshape(len(rows), WINDOW_PATHS, len(books))
            found[rows] = np.quantile(losses - losses.mean(axis=1, keepdims=True), LEVELS, axis=1).transpose(1, 2, 0)
    return found


def print_out_of_sample(prices: dict[str, pd.Series], test_from: str, session: str | None) -> None:
    names = list(prices)
    joint = wm.fit_joint({name: own[own.index < test_from] for name, own in prices.items()}, session=session)
    later, unit = joint.update(prices), np.eye(len(names))
    pairs = list(itertools.combinations(range(len(names)), 2))
    pairs = pairs[:: len(pairs) // 20 + 1]
    groups = {
        "equal long": [unit.sum(axis=0)],
        "neutral basket": [(-1.0) ** np.arange(len(names))],
        f"{len(pairs)} pairs": [unit[long] - unit[short] for long, short in pairs],
        "each asset alone": list(unit),
    }
    books = np.array([book / np.abs(book).sum() for group in groups.values() for book in group])
    tests = [own_backtest(prices, book, test_from, session) for book in books]
    shared = tests[0].index[np.all([tests[0].index.isin(test.index) for test in tests], axis=0)]
    shared = shared[shared.isin(later.returns.index)]
    quantiles, rows, first = window_quantiles(joint, later, tests[0].loc[shared], books), [], 0
    for name, group in groups.items():
        numbers, first = range(first, first + len(group)), first + len(group)
        own = [tests[number].loc[shared] for number in numbers]
        rates, ratios, worst = [], [], []
        for at, level in enumerate(LEVELS):
            pairs_of_var = list(zip(own, quantiles[:, numbers, at].T, strict=True))
            ours = np.array([quantile_losses(test["loss"], var, level).sum() for test, var in pairs_of_var])
            theirs = np.array([quantile_losses(test["loss"], test[f"var_{level}"], level).sum() for test in own])
            rates.append(f"{100 * np.mean([test['loss'] > var for test, var in pairs_of_var]):.1f}")
            ratios.append(f"{np.mean(ours / theirs):.3f}")
            worst.append(f"{np.max(ours / theirs):.3f}")
        rows.append([name, *map(" / ".join, (rates, ratios, worst))])
    header = ["", "breached, %", "loss over that of the book's own model", "the worst book's"]
    print_table(f"Out of sample, {len(shared):,} windows from {test_from}, at 95% / 99%", header, rows)


def own_backtest(prices: dict[str, pd.Series], book: np.ndarray, test_from: str, session: str | None) -> pd.DataFrame:
    values: dict[str, Any] = {name: value for name, value in zip(prices, book.tolist(), strict=True) if value}
    portfolio = wm.portfolio({name: prices[name] for name in values}, values, session=session)
    return wm.backtest(portfolio, train=test_from, n_paths=WINDOW_PATHS, seed=SEED, rivals=False).windows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--session")
    parser.add_argument("--until", help="use no prices after this year or date")
    parser.add_argument("--test-from", metavar="DATE")
    options = parser.parse_args()
    warnings.simplefilter("ignore", wm.WismcWarning)
    prices = {name: own[: options.until] for name, own in prices_of_assets(options.files).prices.items()}
    print_in_sample(wm.fit_joint(prices, session=options.session))
    if options.test_from:
        print_out_of_sample(prices, options.test_from, options.session)


if __name__ == "__main__":
    main()
