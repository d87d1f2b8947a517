"""Time and peak memory of whole jobs, and the overhead of a cluster. Takes about four minutes.

python -m bench.scale PRICES [--session 09:30-16:00] [--only memory|cluster]
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import gpu_wismc as wm
from bench.common import LONG, Race, in_child, machine, markdown, parser, read_returns
from bench.common import statistics as standard_statistics

ENSEMBLE = """
import sys, gpu_wismc as wm
from gpu_wismc.stats.fpt import default_horizons
n_paths, n_steps = map(int, sys.argv[2:])
stats = {"acf": wm.ACF(100), "fpt": wm.FPT(1.005, default_horizons(1000 if n_steps > 1000 else 100))}
result = wm.ensemble(wm.load(sys.argv[1]), n_paths, n_steps, stats, seed=1, backend="numba")
[curves.band() for curves in result.values()]
print(result.seconds)
"""
SHAPES = [(2000, LONG // 10), (2000, LONG), (2000, 10 * LONG), (10_000, LONG), (1_000_000, 390), (10_000_000, 390)]


def memory(model_file: Path) -> None:
    in_child("-c", ENSEMBLE, model_file, 64, 2000)
    rows = []
    for n_paths, n_steps in SHAPES:
        _, peak, seconds = in_child("-c", ENSEMBLE, model_file, n_paths, n_steps)
        rows.append(
            [
                f"{n_paths:,} x {n_steps:,}",
                f"{float(seconds):.1f}",
                f"{1e9 * float(seconds) / n_paths / n_steps:.1f}",
                f"{peak:.0f}",
            ]
        )
    print(markdown(["paths x steps, all cores", "seconds", "ns per path-step", "peak MB"], rows))


def cluster(model: wm.Model) -> None:
    from distributed import Client, LocalCluster

    def run(n_paths: int, **options: object) -> wm.Result:
        return wm.ensemble(model, n_paths, LONG, standard_statistics(LONG), seed=1, backend="numba", **options)

    run(64)
    n_paths = int(15 / run(1024, threads=2).seconds * 1024)
    local = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with local, Client(local) as client:
        race = Race(
            {"threads": (lambda: run(n_paths, threads=2), 1e9), "cluster": (lambda: run(n_paths, client=client), 1e9)},
            3,
        )
    print(
        f"{n_paths:,} paths of {LONG:,} steps: "
        f"{race.ns('threads'):.0f} s on two threads, {race.ns('cluster'):.0f} s on "
        f"two workers; ratio {race.ratio('cluster', 'threads')}"
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["memory", "cluster"])
    options = arguments.parse_args()
    model = wm.fit(read_returns(options.prices, options.session), 0.95)
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        model_file = Path(name, "model.npz")
        model.save(model_file)
        parts = {"memory": lambda: memory(model_file), "cluster": lambda: cluster(model)}
        for part in [options.only] if options.only else parts:
            parts[part]()


if __name__ == "__main__":
    main()
