#!/usr/bin/env python
"""Backtest WISMC's value at risk against GARCH(1,1), mcsGARCH and historical simulation, and print the tables.

    python scripts/garch_comparison.py AAPL.csv@09:30-16:00 GS.csv --apart YNDX.csv

Session hours follow a file's name after an @. The files are also pooled, but for those after --apart. It needs `arch`,
and takes about half a minute for each 300,000 returns on two cores.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import gpu_wismc as wm
from gpu_wismc.analysis.coverage import diebold_mariano, quantile_losses
from gpu_wismc.analysis.measures import acf_error, fpt_gap
from gpu_wismc.report.backtest_page import RIVALS

LEVELS, SEED = (0.95, 0.99), 1
CURVES = {"acf": wm.ACF(1000, "absolute"), "fpt": wm.FPT(1.005)}
CURVE_LAM, CURVE_PATHS = 0.98, 64


def read_named(argument: str) -> tuple[str, pd.Series, str | None]:
    path, _, session = argument.rpartition("@") if "@" in argument else (argument, "", "")
    return Path(path).name.split(".")[0].split("_")[0], wm.read_prices(path), session or None


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    print(title, "\n".join(lines), sep="\n\n", end="\n\n", flush=True)


def breaches(windows: pd.DataFrame, prefix: str = "") -> str:
    return " / ".join(f"{100 * np.mean(windows['loss'] > windows[f'{prefix}var_{level}']):.1f}" for level in LEVELS)


def loss_ratios(windows: pd.DataFrame, rival: str) -> str:
    """In bold where the difference is significant. Pooled stocks are summed by time, since they move together."""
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


def print_backtests(title: str, tests: dict[str, wm.Backtest], pooled: list[str]) -> pd.DataFrame:
    together = pd.concat([tests[name].windows for name in pooled])
    tables = {name: tests[name].windows for name in pooled} | {"pooled": together}
    tables |= {name: test.windows for name, test in tests.items()}
    rows = []
    for name, windows in tables.items():
        verdict = (", ".join(tests[name].verdict.rejected[:2]) or tests[name].verdict.grade) if name in tests else ""
        rows.append(
            [name, f"{len(windows):,}", breaches(windows), *(loss_ratios(windows, rival) for rival in RIVALS), verdict]
        )
    print_table(
        title, ["", "windows", "breached, %", *(f"loss over {name}'s" for name in RIVALS.values()), "fails"], rows
    )
    return together


def curve_errors(returns: pd.Series, **keywords: object) -> str:
    model = wm.fit(returns, CURVE_LAM, criterion="likelihood", **keywords)
    result = wm.ensemble(model, CURVE_PATHS, len(returns), CURVES, seed=SEED)
    acf, fpt = ((result[name].mean, CURVES[name](returns)) for name in ("acf", "fpt"))
    return f"{acf_error(*acf):.2f}, {fpt_gap(*fpt):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--apart", nargs="*", default=[])
    options = parser.parse_args()
    warnings.simplefilter("ignore", wm.WismcWarning)
    half_hours, days, curves = {}, {}, {}
    try:
        for name, prices, session in map(read_named, options.files + options.apart):
            returns, within = (wm.to_returns(prices, session=session, overnight=nights) for nights in (True, False))
            half_hours[name], days[name] = (wm.backtest(returns, horizon, seed=SEED) for horizon in ("30min", "1d"))
            curves[name] = curve_errors(within, clock=True), curve_errors(within, emission="empirical")
    except wm.WismcError as error:
        parser.exit(1, f"Error: {error}\n")
    pooled = list(days)[: len(options.files)]
    together = print_backtests("30 minutes, at 95% / 99%", half_hours, pooled)
    rows = [
        [time, breaches(part), *(breaches(part, f"{rival}_") for rival in RIVALS), loss_ratios(part, "mcsgarch")]
        for time, part in together.groupby("time_of_day")
    ]
    print_table("Breached by time of day, pooled, %", ["from", "WISMC", *RIVALS.values(), "loss over mcsGARCH's"], rows)
    print_backtests("Close to close", days, pooled)
    rows = [[title, *(pair[side] for pair in curves.values())] for side, title in enumerate(["clock", "no clock"])]
    print_table("In sample: ACF error, FPT gap", ["", *curves], rows)


if __name__ == "__main__":
    main()
