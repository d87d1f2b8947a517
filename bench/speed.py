"""Speed per path-step on one CPU thread, as ratios to peers in the same run.

    python -m bench.speed PRICES [--session 09:30-16:00] [--thin THIN_PRICES]

--vector-bits runs another width than the processor's. One that is too wide is split, so its speed means little.

quantecon is called in small batches, since one large call spends as long again on first touches of its memory. The
paper's loop is compiled with Numba, with the ACF by BLAS. Short paths' burn-in is not counted as steps.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import gpu_wismc as wm
from bench import peers
from bench.common import LONG, Race, machine, markdown, parser, read_returns, statistics
from gpu_wismc import backends
from gpu_wismc.backends.cpu import NumbaBackend

ONE_THREAD: dict[str, Any] = {"seed": 1, "backend": "numba", "threads": 1, "progress": False}


def simulating(model: wm.Model, n_paths: int, n_steps: int, **options: Any) -> peers.Contender:
    return lambda: wm.simulate(model, n_paths, n_steps, **ONE_THREAD | options), n_paths * n_steps


def reducing(model: wm.Model, n_paths: int, n_steps: int, **options: Any) -> peers.Contender:
    stats = statistics(n_steps)
    return lambda: wm.ensemble(model, n_paths, n_steps, stats, **ONE_THREAD | options), n_paths * n_steps


def headlines(model: wm.Model, states: np.ndarray, rounds: int) -> None:
    race = Race(
        {
            "quantecon": peers.repeated(peers.quantecon_chain(states, 2, LONG), 15),
            "simulate": peers.repeated(simulating(model, 1024, 25_000), 5),
            "Philox": peers.philox_alone(4_000_000),
            "paper's loop": peers.paper_loop(model, 3, LONG, 1000),
            "ensemble": reducing(model, 256, LONG),
            "ensemble, numpy": reducing(model, 1024, 8000, backend="numpy"),
        },
        rounds,
    )
    print(markdown(["work", "ns per path-step"], [(name, f"{race.ns(name):.2f}") for name in race.seconds]))
    rows = [
        ("`simulate`, times faster than quantecon", race.ratio("quantecon", "simulate")),
        ("`simulate`, times our Philox alone", race.ratio("simulate", "Philox")),
        ("`ensemble`, times faster than quantecon's bare simulation", race.ratio("quantecon", "ensemble")),
        ("`ensemble`, times faster than the paper's loop", race.ratio("paper's loop", "ensemble")),
    ]
    print(markdown(["ratio", "median (range)"], rows))


def threads(model: wm.Model, rounds: int) -> None:
    """Two threads get twice the work of one."""
    pairs = {
        "long paths": [reducing(model, 128 * count, LONG, threads=count) for count in (1, 2)],
        "390 steps, as a summary": [
            reducing(model, 150_000 * count, 390, threads=count, keep="summary") for count in (1, 2)
        ],
        "Philox alone: what the machine allows": [
            peers.philox_alone(10_000_000),
            peers.on_two_threads(peers.philox_alone(10_000_000), peers.philox_alone(10_000_000)),
        ],
    }
    race = Race({f"{name} {count}": pair[count - 1] for name, pair in pairs.items() for count in (1, 2)}, rounds)
    print(
        markdown(["work", "two threads, times one"], [(name, race.ratio(f"{name} 1", f"{name} 2")) for name in pairs])
    )


def shapes(returns: Any, thin_returns: Any, rounds: int) -> None:
    model, states = (model := wm.fit(returns, 0.95)), model.discretize(returns)
    thin, drawn = wm.fit(thin_returns, 0.95), wm.fit(returns, 0.93, 9, 16, emission="empirical")
    cases = {
        "short paths, 390 steps": (model, 100_000, 390, {}),
        'short paths, `start="last"`': (model, 100_000, 390, {"start": "last"}),
        "64 long paths": (model, 64, LONG, {}),
        "one long path": (model, 1, 20_000_000, {}),
        f"thin trading, {thin.n_returns / thin.cell_counts.sum():.1f} steps a sojourn": (thin, 128, LONG, {}),
        "9 x 16, drawn returns": (drawn, 64, LONG, {}),
        "finite memory, m = 50": (wm.fit(returns, 0.95, memory=50), 64, LONG, {}),
    }
    rows = []
    for name, (fitted, n_paths, n_steps, options) in cases.items():
        keep = {"keep": "summary"} if n_steps < 1000 else {}  # as ten million such paths would
        peer_steps = min(n_steps, 2 * LONG)
        simulated = {
            "quantecon": peers.repeated(peers.quantecon_chain(states, 2 * LONG // peer_steps, peer_steps), 10),
            "simulate": simulating(fitted, n_paths, n_steps, **options),
            "ensemble": reducing(fitted, n_paths, n_steps, **options, **keep),
        }
        race = Race(simulated, rounds)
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
    arguments.add_argument("--headlines-only", action="store_true")
    arguments.add_argument("--vector-bits", type=int, choices=[128, 256, 512])
    options = arguments.parse_args()
    if options.vector_bits:
        backends._opened["numba", None] = NumbaBackend(options.vector_bits // 8)
    returns = read_returns(options.prices, options.session)
    model = wm.fit(returns, 0.95)
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        headlines(model, model.discretize(returns), options.rounds)
        threads(model, options.rounds)
        if not options.headlines_only:
            thinned = returns * (np.random.default_rng(0).random(len(returns)) < 0.1)
            shapes(returns, read_returns(options.thin) if options.thin else thinned, options.rounds)


if __name__ == "__main__":
    main()
