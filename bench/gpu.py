"""Steps per second on a GPU, beside a Philox-only kernel, array-style CuPy and the CPU. Needs a device.

python -m bench.gpu PRICES [--session 09:30-16:00]
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

import gpu_wismc as wm
from bench.common import Race, machine, markdown, parser, read_returns
from bench.speed import reducing, simulating
from gpu_wismc import backends
from gpu_wismc.engine.tables import build_tables
from gpu_wismc.model.model import estimate_of


def array_style(xp: Any, model: wm.Model, n_paths: int, n_steps: int) -> Any:
    """The same lockstep loop with no kernel of our own: a few array operations per step."""
    tables = build_tables(estimate_of(model), estimate_of(model).kernel)
    keys = np.repeat(np.arange(tables.offsets.size - 1), np.diff(tables.offsets)) << 32 | tables.thresholds
    keys, outcomes, edges, squares = map(xp.asarray, (keys, tables.outcomes, tables.edges, tables.squares))
    rng, states = xp.random.default_rng(1), xp.empty((n_steps, n_paths), np.int8)
    state, pending, index = xp.zeros(n_paths, np.int64), xp.zeros(n_paths, np.int64), xp.zeros(n_paths, np.float32)
    for step in range(n_steps):
        jumps = pending < 128
        states[step] = state = xp.where(jumps, pending, state)
        cell = state * model.n_index_bins + xp.searchsorted(edges, index, side="right")
        drawn = outcomes[xp.searchsorted(keys, cell << 32 | rng.integers(0, 2**32, n_paths))]
        pending = xp.where(jumps, drawn, pending) - 128
        index += tables.gain * (squares[state] - index)
    return states


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--paths", type=int, default=1 << 17)
    arguments.add_argument("--steps", type=int, default=1 << 13)
    options = arguments.parse_args()
    try:
        cuda: Any = backends.open_backend("cuda")
    except wm.BackendError as error:
        sys.exit(str(error))
    returns = read_returns(options.prices, options.session)
    model, drawn = wm.fit(returns, 0.95), wm.fit(returns, 0.93, 9, 16, emission="empirical")
    n_paths, n_steps = options.paths, options.steps

    def finished(function: Any, *values: Any) -> None:
        with cuda.active():
            function(*values)
            cuda.wait()

    race = Race(
        {
            "Philox-only kernel": (lambda: finished(cuda.philox_only, 1, 0, n_paths, n_steps // 4), n_paths * n_steps),
            "simulate, left on the device": simulating(model, n_paths, n_steps, backend="cuda", on_device=True),
            "simulate, copied to the host": simulating(model, n_paths, n_steps, backend="cuda"),
            "ensemble": reducing(model, n_paths // 8, 16 * n_steps, backend="cuda"),
            "ensemble, 9 x 16 drawn": reducing(drawn, n_paths // 8, 16 * n_steps, backend="cuda"),
            "array-style CuPy, simulate": (
                lambda: finished(array_style, cuda.cupy, model, n_paths, 256),
                n_paths * 256,
            ),
            "CPU, all cores, simulate": simulating(model, 4096, n_steps, threads=None),
            "CPU, all cores, ensemble": reducing(model, 1024, 16 * n_steps, threads=None),
        },
        rounds=5,
    )
    with cuda.active():
        print(f"{cuda.describe()}\n{machine()}\n")
    rows = [(name, f"{1e3 / race.ns(name):,.0f}", race.ratio("Philox-only kernel", name)) for name in race.seconds]
    print(markdown(["work", "million steps per second", "share of the Philox-only rate"], rows))


if __name__ == "__main__":
    main()
