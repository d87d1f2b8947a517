"""Speed per path-step on one CPU thread, as ratios to peers in the same run.

    python -m bench.speed PRICES [--session 09:30-16:00] [--thin THIN_PRICES]

Put NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+bmi,+bmi2,+fma,+popcnt in front to hold Numba to AVX2.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import gpu_wismc as wm
from bench import peers
from bench.common import LONG, Race, machine, markdown, parser, read_returns, statistics

ONE_THREAD: dict[str, Any] = {"seed": 1, "backend": "numba", "threads": 1, "progress": False}


def simulating(model: wm.Model, n_paths: int, n_steps: int, **options: Any) -> peers.Contender:
    return lambda: wm.simulate(model, n_paths, n_steps, **ONE_THREAD | options), n_paths * n_steps


def reducing(model: wm.Model, n_paths: int, n_steps: int, **options: Any) -> peers.Contender:
    stats = statistics(n_steps)
    return lambda: wm.ensemble(model, n_paths, n_steps, stats, **ONE_THREAD | options), n_paths * n_steps


def targets(model: wm.Model, states: np.ndarray, rounds: int) -> None:
    race = Race(
        {
            "quantecon": peers.repeated(peers.quantecon_chain(states, 2, LONG), 15),
            "simulate": peers.repeated(simulating(model, 1024, 25_000), 5),
            "Philox": peers.philox_alone(4_000_000),
            "paper's loop": peers.paper_loop(model, 3, LONG, 1000),
            "ensemble": reducing(model, 256, LONG),
            "ensemble, two threads": reducing(model, 512, LONG, threads=2),
            "Philox, two threads": peers.on_two_threads(peers.philox_alone(4_000_000), peers.philox_alone(4_000_000)),
            "ensemble, numpy": reducing(model, 1024, 8000, backend="numpy"),
        },
        rounds,
    )
    print(markdown(["work", "ns per path-step"], [(name, f"{race.ns(name):.2f}") for name in race.seconds]))
    rows = [
        ("`simulate`, times faster than quantecon", race.ratio("quantecon", "simulate"), "at least 10"),
        ("`simulate`, times our Philox alone", race.ratio("simulate", "Philox"), "at most 3"),
        (
            "`ensemble`, times faster than quantecon's bare simulation",
            race.ratio("quantecon", "ensemble"),
            "at least 3",
        ),
        ("`ensemble`, times faster than the paper's loop", race.ratio("paper's loop", "ensemble"), "at least 40"),
        ("two threads, times one", race.ratio("ensemble", "ensemble, two threads"), "at least 1.85"),
        ("the same for Philox alone: what the machine allows", race.ratio("Philox", "Philox, two threads"), ""),
    ]
    print(markdown(["ratio", "median (range)", "target"], rows))


def shapes(returns: Any, thin_returns: Any, rounds: int) -> None:
    model, states = (model := wm.fit(returns, 0.95)), model.discretize(returns)
    thin, drawn = wm.fit(thin_returns, 0.95), wm.fit(returns, 0.93, 9, 16, emission="empirical")
    cases = {
        "short paths, 390 steps": (model, 100_000, 390, {}),
        'short paths, `start="last"`': (model, 100_000, 390, {"start": "last"}),
        "one long path": (model, 1, 20_000_000, {}),
        f"thin trading, {thin.n_returns / thin.cell_counts.sum():.1f} steps a sojourn": (thin, 128, LONG, {}),
        "9 x 16, drawn returns": (drawn, 64, LONG, {}),
        "finite memory, m = 50": (wm.fit(returns, 0.95, memory=50), 64, LONG, {}),
    }
    rows = []
    for name, (fitted, n_paths, n_steps, options) in cases.items():
        keep = {"keep": "summary"} if n_steps < 1000 else {}  # as ten million such paths would
        peer_steps = min(n_steps, 2 * LONG)
        contenders = {
            "quantecon": peers.repeated(peers.quantecon_chain(states, 2 * LONG // peer_steps, peer_steps), 10),
            "simulate": simulating(fitted, n_paths, n_steps, **options),
            "ensemble": reducing(fitted, n_paths, n_steps, **options, **keep),
        }
        race = Race(contenders, rounds)
        rows.append(
            [
                name,
                *(
                    cell
                    for work in ("simulate", "ensemble")
                    for cell in (f"{race.ns(work):.1f}", race.ratio("quantecon", work))
                ),
            ]
        )
    print(markdown(["shape", "`simulate`, ns", "times quantecon", "`ensemble`, ns", "times quantecon"], rows))
    ours = lambda: wm.forecast(drawn, 390, 50_000, **ONE_THREAD), 50_000 * 390
    race = Race(
        {"arch": peers.repeated(peers.arch_forecast(np.asarray(returns), 2000, 390), 5), "forecast": ours}, rounds
    )
    print(
        f"forecast with drawn returns: {race.ns('forecast'):.1f} ns; arch: {race.ns('arch'):.1f} ns; "
        f"{race.ratio('arch', 'forecast')} times faster"
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--thin", help="prices of a thinly traded stock (default: nine returns in ten set to 0)")
    arguments.add_argument("--rounds", type=int, default=9)
    arguments.add_argument("--targets-only", action="store_true")
    options = arguments.parse_args()
    returns = read_returns(options.prices, options.session)
    model = wm.fit(returns, 0.95)
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        targets(model, model.discretize(returns), options.rounds)
        if not options.targets_only:
            thinned = returns * (np.random.default_rng(0).random(len(returns)) < 0.1)
            shapes(returns, read_returns(options.thin) if options.thin else thinned, options.rounds // 2 + 1)


if __name__ == "__main__":
    main()
