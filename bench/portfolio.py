"""A portfolio's forecast, beside reading its price files and making one forecast. Each runs in a new process.

python -m bench.portfolio [--rounds 3]
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from bench.common import in_child, machine, markdown
from gpu_wismc.support.synthetic import synthetic_prices, synthetic_returns

SHAPES = ((100, 770), (1000, 77))
"""Holdings, and days of 390 one-minute bars."""
MISSING_SHARE = 0.01
YARDSTICK = """
import sys, pathlib, gpu_wismc as wm
for file in sorted(pathlib.Path(sys.argv[1]).glob("S*.csv")):
    prices = wm.read_prices(file)
wm.forecast(wm.to_returns(prices, overnight=True), "1d", seed=1).save(sys.argv[2])
"""


def write_prices(folder: Path, n_holdings: int, n_days: int) -> None:
    """A file for each holding, which lacks some bars of its own; and the same prices as a wide and a long table."""
    market, rng, columns = synthetic_prices(n_days), np.random.default_rng(0), {}
    own = synthetic_returns(len(market), 1)
    for number in range(n_holdings):
        prices = market * np.cumprod(1 + np.roll(own, 390 * number) * rng.choice([-1, 1], own.size))
        columns[f"S{number}"] = prices = prices.round(4)[rng.random(own.size) > MISSING_SHARE]
        prices.to_csv(folder / f"S{number}.csv")
    pd.DataFrame(columns).to_parquet(folder / "wide.parquet")
    pd.concat(columns, names=["symbol", "time"]).rename("close").reset_index().to_parquet(folder / "long.parquet")
    values = pd.Series(rng.choice([-1e5, 1e5, 2e5], n_holdings), list(columns), name="value")
    values.rename_axis("name").to_csv(folder / "book.csv")


def measure(folder: Path, rounds: int) -> list[list[str]]:
    def command(prices: str) -> list[object]:
        flags = ["--positions", folder / "book.csv", "--horizon", "1d", "--seed", 1, "-o", folder / "book"]
        return ["-m", "gpu_wismc", "forecast", folder / prices, *flags]

    jobs = {
        "reading the files, and one forecast": ["-W", "ignore", "-c", YARDSTICK, folder, folder / "one"],
        "the portfolio, from those files": command("S*.csv"),
        "from one wide Parquet table": command("wide.parquet"),
        "from one long Parquet table": command("long.parquet"),
    }
    runs = np.array([[in_child(*job)[:2] for job in jobs.values()] for _ in range(rounds)])
    ratios = runs[:, :, 0] / runs[:, :1, 0]
    return [
        [
            name,
            f"{median(seconds):.1f}",
            f"{median(ratio):.2f} ({min(ratio):.2f}-{max(ratio):.2f})",
            f"{max(peak):,.0f}",
        ]
        for name, seconds, ratio, peak in zip(jobs, runs[:, :, 0].T, ratios.T, runs[:, :, 1].T, strict=True)
    ]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("--rounds", type=int, default=3)
    rounds = arguments.parse_args().rounds
    print(machine())
    for n_holdings, n_days in SHAPES:
        with tempfile.TemporaryDirectory() as folder:
            write_prices(Path(folder), n_holdings, n_days)
            print(f"\n{n_holdings:,} holdings of {390 * n_days:,} bars\n")
            print(markdown(["job", "seconds", "ratio", "peak MB"], measure(Path(folder), rounds)), flush=True)


if __name__ == "__main__":
    main()
