#!/usr/bin/env python
"""Backtest three books of some stocks over 30 minutes, against the EWMA covariance and HAR, and print the table.

    python scripts/portfolio_comparison.py AAPL.csv GS.csv JNJ.csv V.csv --session 09:30-16:00 --pair GS V --year 2020

The books are all the stocks held long, the pair, and a neutral basket that is long and short each stock in turn.
One pair may flatter the model, so the last rows give all the pairs together, and the worst of them at 99%.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from garch_comparison import SEED, breaches, loss_ratios, print_table

import gpu_wismc as wm
from gpu_wismc.risk.backtest.coverage import quantile_losses


def tail_loss_ratio(windows: pd.DataFrame) -> float:
    """Our quantile loss at 99%, over the covariance rival's."""
    ours = quantile_losses(windows["loss"], windows["var_0.99"], 0.99)
    theirs = quantile_losses(windows["loss"], windows["ewma_covariance_var_0.99"], 0.99)
    return float(ours.sum() / theirs.sum())


def print_books(
    title: str, prices: dict[str, pd.Series], pair: list[str], session: str | None, **keywords: Any
) -> None:
    def backtest(values: dict[str, float]) -> wm.Backtest:
        book = wm.portfolio({name: prices[name] for name in values}, values, session=session)
        return wm.backtest(book, "30min", seed=SEED, **keywords)

    books = {
        "equal long": dict.fromkeys(prices, 1e6),
        f"{pair[0]} against {pair[1]}": {pair[0]: 1e6, pair[1]: -1e6},
        "neutral basket": {name: (-1) ** number * 1e6 for number, name in enumerate(prices)},
    }
    tests = {name: backtest(values) for name, values in books.items()}
    tables = {name: test.windows for name, test in tests.items()}
    together = pd.concat(tables.values())
    tables |= {
        "pooled": together,
        "pooled, first half hour": together[together["time_of_day"] == together["time_of_day"].min()],
    }
    pairs = {
        f"{long} against {short}": backtest({long: 1e6, short: -1e6}).windows
        for long, short in itertools.combinations(prices, 2)
    }
    worst = max(pairs, key=lambda name: tail_loss_ratio(pairs[name]))
    tables[f"all {len(pairs)} pairs"] = pd.concat(pairs.values())
    tables[f"the worst, {worst}"] = pairs[worst]
    rows = [
        [
            name,
            f"{len(windows):,}",
            breaches(windows),
            breaches(windows, "ewma_covariance_"),
            *(loss_ratios(windows, rival) for rival in ("ewma_covariance", "har")),
            " ".join([tests[name].verdict.grade, *tests[name].verdict.rejected[:1]]) if name in tests else "",
        ]
        for name, windows in tables.items()
    ]
    print_table(
        title, ["", "windows", "breached, %", "by the covariance rival", "loss over its", "over HAR's", "verdict"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--pair", nargs=2, required=True, metavar="NAME")
    parser.add_argument("--session")
    parser.add_argument("--year", help="also fit to the years before it, and test on it")
    options = parser.parse_args()
    warnings.simplefilter("ignore", wm.WismcWarning)
    prices = {Path(file).name.split(".")[0].split("_")[0]: wm.read_prices(file) for file in options.files}
    if year := options.year:
        earlier = {name: series[:year] for name, series in prices.items()}
        print_books(f"Tested on {year}", earlier, options.pair, options.session, train=f"{year}-01-01")
    print_books("Tested on the last 30%", prices, options.pair, options.session)


if __name__ == "__main__":
    main()
