#!/usr/bin/env python
"""Compare WISMC with drawn returns against GARCH(1,1) with resampled residuals, in and out of sample.

    python scripts/garch_comparison.py AAPL.csv@09:30-16:00 GS.csv

Needs `arch`. Takes about four minutes for each 300,000 returns on two cores.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import numba
import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

import gpu_wismc as wm
from gpu_wismc.analysis.measures import acf_error, fpt_gap

STATS = {"acf": wm.ACF(100), "fpt": wm.FPT(1.005)}
LEVELS, WINDOW, TRAINING_SHARE = (0.95, 0.99), 30, 0.7
N_PATHS, N_FORECAST_PATHS, BURN_IN, SEED = 256, 5000, 5000, 2026


def read_named(argument: str) -> tuple[str, pd.Series]:
    path, _, session = argument.rpartition("@") if "@" in argument else (argument, "", "")
    return Path(path).name.split(".")[0].split("_")[0], wm.to_returns(wm.read_prices(path), session=session or None)


def print_table(columns: dict[str, dict[str, str]]) -> None:
    titles = next(iter(columns.values()))
    rows = [["", *columns], ["---"] * (len(columns) + 1)]
    rows += [[title, *(column[title] for column in columns.values())] for title in titles]
    print("\n".join(f"| {' | '.join(row)} |" for row in rows), end="\n\n")


@numba.njit
def _recurse(omega: float, alpha: float, beta: float, variance: float, shocks: np.ndarray) -> np.ndarray:
    moves = np.empty_like(shocks)
    for path in range(shocks.shape[0]):
        now = variance
        for step in range(shocks.shape[1]):
            moves[path, step] = np.sqrt(now) * shocks[path, step]
            now = omega + alpha * moves[path, step] ** 2 + beta * now
    return moves


class Garch:
    """Fitted by `arch` to returns in units of their standard deviation."""

    def __init__(self, returns: np.ndarray) -> None:
        self.scale, self.rng = returns.std(), np.random.default_rng(SEED)
        fitted = arch_model(returns / self.scale, rescale=False).fit(disp="off")
        self.params, self.residuals = (
            fitted.params,
            (fitted.std_resid - fitted.std_resid.mean()) / fitted.std_resid.std(),
        )

    def paths(self, variance: float, n_paths: int, n_steps: int) -> np.ndarray:
        mean, *dynamics = self.params
        moves = _recurse(*dynamics, variance, self.rng.choice(self.residuals, (n_paths, n_steps)))
        return np.maximum(self.scale * (mean + moves), -0.99)  # a near-integrated path can explode

    def mean_curves(self, n_steps: int) -> dict[str, np.ndarray]:
        series = (self.paths(1.0, 1, BURN_IN + n_steps)[0, BURN_IN:] for _ in range(N_PATHS))
        curves = [{name: stat(path) for name, stat in STATS.items()} for path in series]
        return {name: np.mean([each[name] for each in curves], axis=0) for name in STATS}

    def values_at_risk(self, returns: np.ndarray, starts: Iterable[int]) -> np.ndarray:
        # The variance at t is filtered from returns before t, with the parameters of the training period.
        variances = arch_model(returns / self.scale, rescale=False).fix(self.params).conditional_volatility ** 2
        losses = (1 - np.prod(1 + self.paths(variances[t], N_FORECAST_PATHS, WINDOW), axis=1) for t in starts)
        return np.array([np.quantile(loss, LEVELS) for loss in losses])


def wismc_curves(model: wm.Model, n_steps: int) -> dict[str, np.ndarray]:
    return {name: curves.mean for name, curves in wm.ensemble(model, N_PATHS, n_steps, STATS, seed=SEED).items()}


def wismc_values_at_risk(model: wm.Model, returns: np.ndarray, starts: Iterable[int]) -> np.ndarray:
    rows = []
    for t in starts:
        outlook = wm.forecast(model, WINDOW, N_FORECAST_PATHS, levels=LEVELS, seed=t, threads=1, progress=False)
        rows.append(outlook.risk["value_at_risk"].to_numpy())
        model = model.update(returns[t : t + WINDOW])
    return np.array(rows)


def kupiec_p(breaches: np.ndarray, level: float) -> float:
    """The likelihood-ratio test that breaches happen at the rate 1 - level."""
    found, expected = stats.binom.logpmf(breaches.sum(), breaches.size, [breaches.mean(), 1 - level])
    return float(stats.chi2.sf(2 * (found - expected), 1))


def pair(ours: float, theirs: float, style: str, distance: float = 0.0) -> str:
    """Both figures, with the one nearer to `distance` in bold."""
    texts = [format(ours, style), format(theirs, style)]
    if texts[0] != texts[1]:
        better = int(abs(theirs - distance) < abs(ours - distance))
        texts[better] = f"**{texts[better]}**"
    return " / ".join(texts)


def curve_rows(model: wm.Model, garch: Garch, data: np.ndarray) -> dict[str, str]:
    both = wismc_curves(model, data.size), garch.mean_curves(data.size)
    return {
        "states x bins, lambda": f"{model.n_states} x {model.n_index_bins}, {model.lam:g}",
        "GARCH alpha + beta": f"{garch.params.iloc[2:].sum():.4f}",
        "ACF error": pair(*(acf_error(curves["acf"], STATS["acf"](data)) for curves in both), ".3f"),
        "FPT gap": pair(*(fpt_gap(curves["fpt"], STATS["fpt"](data)) for curves in both), ".3f"),
    }


def out_of_sample(returns: np.ndarray) -> dict[str, str]:
    cut = int(TRAINING_SHARE * returns.size)
    model, garch = wm.fit(returns[:cut], emission="empirical"), Garch(returns[:cut])
    starts = range(cut, returns.size - WINDOW + 1, WINDOW)
    losses = np.array([1 - np.prod(1 + returns[t : t + WINDOW]) for t in starts])
    limits = np.array([wismc_values_at_risk(model, returns, starts), garch.values_at_risk(returns, starts)])
    rows = curve_rows(model, garch, returns[cut:]) | {"windows": f"{losses.size:,}"}
    for column, level in enumerate(LEVELS):
        excess = losses - limits[:, :, column]
        pinball = np.maximum(level * excess, (level - 1) * excess)
        rows[f"{level:.0%} breach rate"] = pair(*(excess > 0).mean(axis=1), ".2%", 1 - level)
        rows[f"{level:.0%} Kupiec p"] = " / ".join(f"{kupiec_p(breaches, level):.3f}" for breaches in excess > 0)
        rows[f"{level:.0%} quantile loss, basis points"] = pair(*(1e4 * pinball.mean(axis=1)), ".3f")
        rows[f"{level:.0%} paired t of that difference"] = f"{stats.ttest_rel(*pinball).statistic:+.1f}"
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    warnings.simplefilter("ignore", wm.DataWarning)
    inside, outside = {}, {}
    try:
        for name, series in map(read_named, parser.parse_args().files):
            returns = series.to_numpy()
            inside[name] = curve_rows(wm.fit(returns, emission="empirical"), Garch(returns), returns)
            outside[name] = out_of_sample(returns)
    except wm.WismcError as error:
        parser.exit(1, f"Error: {error}\n")
    print("Pairs are WISMC / GARCH, with the better in bold.\n\nIn sample\n")
    print_table(inside)
    print("Out of sample\n")
    print_table(outside)


if __name__ == "__main__":
    main()
