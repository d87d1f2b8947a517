#!/usr/bin/env python
"""Run the paper's study on some price files, and print a table of which of its claims hold.

    python scripts/paper_study.py AAPL.csv@09:30-16:00 GS.csv

Session hours follow a file's name after an @.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gpu_wismc as wm
from gpu_wismc.analysis.findings import Findings
from gpu_wismc.analysis.settings import Settings
from gpu_wismc.engine.choice import EngineOptions
from gpu_wismc.report.verdict import LIMITS

UNCORRELATED = 0.02


def read_named(argument: str) -> tuple[str, pd.Series]:
    path, _, session = argument.rpartition("@") if "@" in argument else (argument, "", "")
    return Path(path).name.split(".")[0].split("_")[0], wm.to_returns(wm.read_prices(path), session=session or None)


def print_table(columns: dict[str, dict[str, str]]) -> None:
    titles = next(iter(columns.values()))
    rows = [["", *columns], ["---"] * (len(columns) + 1)]
    rows += [[title, *(column[title] for column in columns.values())] for title in titles]
    print("\n".join(f"| {' | '.join(row)} |" for row in rows), end="\n\n")


def findings(study: Findings) -> dict[str, str]:
    def claim(text: str, holds: bool) -> str:
        return f"{text} **{'holds' if holds else 'fails'}**"

    lam, acf, fpt = study.model.lam, study.acf.scores, study.fpt[0].scores
    errors, gaps = (
        {name: getattr(scores, name).error for name in ("model", "raw", "semi_markov")} for scores in (acf, fpt)
    )
    assert study.memory_sweep is not None
    by_memory = study.memory_sweep[study.memory_sweep["lam"] == lam].set_index("memory")
    longest, best = by_memory.iloc[-1], by_memory.loc[by_memory["mse"].idxmin()]
    is_no_worse = longest["mse"] - best["mse"] <= 2 * np.hypot(longest["mse_error"], best["mse_error"])
    model_acf, data_acf = (study.acf_returns.table[column].abs().max() for column in ("mean", "observed_raw"))
    return {
        "returns": f"{study.returns.size:,}",
        "Best lambda is 0.96-0.98": claim(f"{lam:g}", 0.96 <= lam <= 0.98),
        "Longer memory is better: ACF error at m = 10, 50, 500": claim(
            ", ".join(f"{by_memory['acf_error'][m]:.2f}" for m in (10, 50, 500)), is_no_worse
        ),
        "Returns are uncorrelated: largest ACF of the model (of the data)": claim(
            f"{model_acf:.3f} ({data_acf:.3f})", model_acf < UNCORRELATED
        ),
        "ACF is close: error": claim(f"{errors['model']:.3f}", errors["model"] <= LIMITS["acf"][0]),
        "ACF beats semi-Markov, whose error is": claim(
            f"{errors['semi_markov']:.2f}", errors["model"] < errors["semi_markov"]
        ),
        "FPT is close: gap": claim(f"{gaps['model']:.3f}", gaps["model"] <= LIMITS["fpt"][0]),
        "FPT beats semi-Markov, whose gap is": claim(f"{gaps['semi_markov']:.3f}", gaps["model"] < gaps["semi_markov"]),
        "envelope test p: ACF, FPT": f"{acf.model.p_value:.3f}, {fpt.model.p_value:.3f}",
        "against raw data: ACF error, FPT gap": f"{errors['raw']:.2f}, {gaps['raw']:.3f}",
        "simulated / real variance": f"{study.variance_ratio:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--paths", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
    columns, settings = {}, Settings(options.seed, options.paths, None, (1.005,), None, 0.95, True, False)
    try:
        for name, returns in map(read_named, options.files):
            study = Findings(returns, wm.fit(returns), settings, EngineOptions(), lambda text: None)
            columns[name if name not in columns else f"{name} ({len(columns) + 1})"] = findings(study)
    except wm.WismcError as error:
        parser.exit(1, f"Error: {error}\n")
    print_table(columns)


if __name__ == "__main__":
    main()
