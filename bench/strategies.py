"""What joint paths cost beside their parts, and a trading rule in Numba beside NumPy, on one thread.

python -m bench.strategies PRICES [--session 09:30-16:00]

The assets are made of the one series, each with its days in another order, plus the series itself as their market.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd

import gpu_wismc as wm
from bench.common import Race, machine, markdown, parser, read_returns
from bench.speed import ONE_THREAD
from gpu_wismc.model.joint import joint_contents
from gpu_wismc.model.notes import ModelNotes
from gpu_wismc.stats.custom import BATCH_VALUES
from gpu_wismc.stats.paths import batches_of

STEPS, MOST_RETURNS = 30_000_000, 100_000
GUIDE = Path(__file__).parents[1] / "docs" / "strategies.md"


def basket(returns: pd.Series, n_assets: int) -> pd.DataFrame:
    returns = returns.iloc[-MOST_RETURNS:]
    per_day = int(returns.groupby(returns.index.date).size().mode().iloc[0])
    moves = [(returns.to_numpy() + np.roll(returns, per_day * (number + 1))) / 2 for number in range(n_assets)]
    return pd.DataFrame(100 * np.cumprod(1 + np.transpose(moves), axis=0), returns.index).add_prefix("S")


def simulating(models: list[Any], n_paths: int, n_steps: int) -> tuple[Callable[[], Any], float]:
    return lambda: [len(wm.simulate(model, n_paths, n_steps, **ONE_THREAD)) for model in models], n_paths * n_steps


def joint_rows(returns: pd.Series, n_assets: int, rounds: int) -> list[str]:
    joint = wm.fit_joint(basket(returns, n_assets))
    parts = [wm.Model(part, ModelNotes()) for part in joint_contents(joint).estimate.parts]
    row = [str(n_assets)]
    for n_steps in (390, 20_000):
        shape = max(64, STEPS // n_steps // len(parts)), n_steps
        race = Race({"joint": simulating([joint], *shape), "parts": simulating(parts, *shape)}, rounds)
        row += [f"{race.ns('joint') / n_assets:.1f}", race.ratio("joint", "parts")]
    return row


def rules_of_the_guide() -> dict[str, Any]:
    names: dict[str, Any] = {"np": np, "numba": numba}
    for source in re.findall(r"^(?:@.*\n)?def \w+.*\n(?: .*\n)+", GUIDE.read_text(), re.MULTILINE):
        exec(source, names)
    return {"NumPy": names["trailing_stop"], "Numba": lambda paths: names["stop_profits"](paths.returns)}


def rule_speedups(model: wm.Model, rounds: int) -> str:
    """Alone, the rule gets batches as in an ensemble, and still has to make their returns or prices."""
    rules, paths = rules_of_the_guide(), wm.simulate(model, 50_000, "1d", drift="martingale", **ONE_THREAD)

    def alone(rule: Callable[[wm.Paths], Any]) -> None:
        for batch in batches_of(paths, BATCH_VALUES):
            rule(batch)

    def in_all(rule: Callable[[wm.Paths], Any]) -> None:
        wm.ensemble(model, len(paths), "1d", {"profit": rule}, drift="martingale", **ONE_THREAD)

    races = (
        Race({name: (functools.partial(run, rule), 1) for name, rule in rules.items()}, rounds)
        for run in (alone, in_all)
    )
    return "In Numba the stop is {} times as fast, and its ensemble {}.".format(
        *(race.ratio("NumPy", "Numba") for race in races)
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=5)
    arguments.add_argument("--assets", type=int, nargs="+", default=[2, 6, 20, 100])
    options = arguments.parse_args()
    returns = read_returns(options.prices, options.session, overnight=True)
    speedups = rule_speedups(wm.fit(returns, clock=True), options.rounds)
    header = ["assets", "390 steps, ns per asset", "times its parts", "20,000 steps, ns per asset", "times its parts"]
    rows = [joint_rows(returns, n_assets, options.rounds) for n_assets in options.assets]
    print(machine(), markdown(header, rows), speedups, sep="\n\n")


if __name__ == "__main__":
    main()
