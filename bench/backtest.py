"""A backtest's forecasts, beside other ways to make them. All run on one thread, with a model that is already fitted.

python -m bench.backtest PRICES [--session 09:30-16:00] [--paths 2000]

The loops are timed on a sample of the origins. arch gets GARCH(1,1) with fixed parameters and the last 1,000 returns.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import gpu_wismc as wm
from bench.common import Race, machine, markdown, parser, read_returns
from bench.speed import ONE_THREAD
from gpu_wismc.stats.extremes import TerminalReturn

HORIZON = 30
SAMPLED_ORIGINS = 120
"""The loops take so long that they are timed on this many origins."""
GARCH_PAST = 1000
"""arch filters all that it is given at each call, so it gets only enough to forget its start."""


def forecast_loop(model: wm.Model, returns: pd.Series, firsts: np.ndarray, n_paths: int) -> Callable[[], None]:
    def run() -> None:
        now = model
        for earlier, first in zip([model.n_returns, *firsts], firsts, strict=False):
            now = now.update(returns.iloc[earlier:first])
            wm.forecast(now, HORIZON, n_paths, barriers=[], **ONE_THREAD)

    return run


def arch_loop(returns: np.ndarray, n_known: int, firsts: np.ndarray, n_paths: int) -> Callable[[], None]:
    from arch import arch_model

    scaled = returns / returns[:n_known].std()
    params = arch_model(scaled[:n_known], mean="Zero").fit(disp="off").params

    def run() -> None:
        for first in firsts:
            past = arch_model(scaled[first - GARCH_PAST : first], mean="Zero", rescale=False)
            paths = past.forecast(params, HORIZON, method="simulation", simulations=n_paths).simulations.values[0]
            np.quantile(paths.sum(axis=1), [0.01, 0.05])

    return run


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--paths", type=int, default=2000)
    arguments.add_argument("--rounds", type=int, default=5)
    options = arguments.parse_args()
    returns, n_paths = read_returns(options.prices, options.session, overnight=True), options.paths
    first = wm.backtest(returns, HORIZON, n_paths=100, rivals=False)
    model, firsts = first.model, returns.index.get_indexer(first.windows.index)
    few, n_all = firsts[:SAMPLED_ORIGINS], firsts.size * n_paths
    plain = model, n_all, HORIZON, {"return": TerminalReturn()}

    def backtest() -> wm.Backtest:
        return wm.backtest(returns, HORIZON, n_paths=n_paths, model=model, rivals=False, **ONE_THREAD)

    simulated = {
        "`backtest`'s table of windows": (lambda: backtest().windows, n_all * HORIZON),
        "the same, with all its tests": (lambda: backtest().verdict, n_all * HORIZON),
        "one plain `ensemble`": (lambda: wm.ensemble(*plain, start="last", **ONE_THREAD), n_all * HORIZON),
        "a loop of `update` and `forecast`": (
            forecast_loop(model, returns, few, n_paths),
            few.size * n_paths * HORIZON,
        ),
        "`arch`'s simulation forecasts": (
            arch_loop(returns.to_numpy(), model.n_returns, few, n_paths),
            few.size * n_paths * HORIZON,
        ),
    }
    with threadpool_limits(1):
        race = Race(simulated, options.rounds)
    ours = next(iter(simulated))
    rows = [[name, f"{race.ns(name):.1f}", race.ratio(name, ours) if name != ours else "1"] for name in simulated]
    print(f"{machine()}\n{firsts.size:,} origins of {n_paths:,} paths\n")
    print(markdown(["work", "ns per path-step", "times the backtest's"], rows))


if __name__ == "__main__":
    main()
