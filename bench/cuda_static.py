"""Estimates of the kernels' work on sm_75: instruction slots and memory sectors per path-step, and occupancy.

A job is run through the real driver and launcher, with each launch interpreted from its machine code, so loop
counts and divergence are those of real paths. The results must equal the CPU's bit for bit. It needs no GPU,
takes a minute or two for each job, and measures no speed.

    python -m bench.cuda_static PRICES [--session 09:30-16:00] [--jobs study short risk]

Slots are warp instructions times 32. Bytes are the 32-byte sectors of each warp's accesses, cached or not. Stalls, bank
conflicts and CuPy's own fills and copies are not counted.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpu_wismc as wm
from bench.common import LONG, markdown, parser, read_returns, same_results, statistics
from bench.sass.machine import Program, Work
from bench.sass.threads import SECTOR_BYTES
from gpu_wismc import backends
from gpu_wismc.stats.extremes import Extremes
from tests.conftest import as_cupy, chunking
from tests.cuda import emulator, nvrtc

ARCHITECTURE = 75
RESIDENT_THREADS, RESIDENT_BLOCKS, SHARED_BYTES, REGISTERS = 1024, 16, 65536, 65536
"""What one multiprocessor of that architecture holds."""
HEADLINE_PATHS = 10_000
SAMPLE_PATHS = 240
"""A small part of the headline job. Its rows straddle sectors as those of 10,000 paths do."""


@dataclasses.dataclass
class Row(Work):
    registers: int = 0
    shared_bytes: int = 0
    occupancy: float = 1.0


def occupancy(registers: int, shared_bytes: int, block_threads: int) -> float:
    by_registers = REGISTERS // (block_threads * (registers + -registers % 8))
    by_memory = SHARED_BYTES // max(1, shared_bytes + -shared_bytes % 256)
    n_blocks = min(RESIDENT_THREADS // block_threads, RESIDENT_BLOCKS, by_registers, by_memory)
    return n_blocks * block_threads / RESIDENT_THREADS


@contextlib.contextmanager
def interpreted() -> Iterator[dict[str, Row]]:
    """Put a device in place whose kernels are interpreted, and give the work of each."""
    rows: dict[str, Row] = collections.defaultdict(Row)

    class RawKernel:
        def __init__(self, code: str, name: str, options: tuple[str, ...]) -> None:
            self.name, self.compiled = name, nvrtc.compile_source(code, options, ARCHITECTURE)

        def compile(self) -> None:
            self.program = Program(self.compiled.cubin, self.name)

        def __call__(self, grid: tuple[int], block: tuple[int], args: tuple[Any, ...], shared_mem: int) -> None:
            row = rows[self.name]
            row.registers = max(row.registers, self.compiled.usage(self.name)[0])
            row.shared_bytes = max(row.shared_bytes, shared_mem)
            row.occupancy = min(row.occupancy, occupancy(row.registers, shared_mem, block[0]))
            self.program.launch(grid[0], block[0], shared_mem, [getattr(arg, "_data", arg) for arg in args], row)

    cupy = emulator.emulated_cupy(memory=15 << 30, n_sms=2)
    cupy.RawKernel = RawKernel
    with as_cupy(cupy):
        backends.open_backend("cuda")
        rows.clear()  # of the probe
        yield rows


def estimate(model: wm.Model, n_paths: int, n_steps: int, stats: dict[str, Any], keep: str) -> str:
    """A long job is sampled by one of its tiles, and the start of the next."""
    start: Any = "last" if model.clock is not None else "stationary"
    with interpreted() as rows:
        tile_steps = backends.open_backend("cuda").work_limits().tile_codes // HEADLINE_PATHS & ~3
        job = model, n_paths, min(n_steps, tile_steps + 4096), stats
        with chunking("cuda", tile_steps=tile_steps, full_lanes=0):
            found = wm.ensemble(*job, seed=1, start=start, keep=keep, backend="cuda")
    if not same_results(found, wm.ensemble(*job, seed=1, start=start, keep=keep, backend="numba")):
        raise SystemExit("The interpreted machine code does not give the CPU's results.")

    def per_step(*works: Work) -> list[str]:
        totals = sum(32 * work.warp_instructions for work in works), sum(SECTOR_BYTES * work.sectors for work in works)
        return [f"{total / (found.n_paths * found.n_steps):.1f}" for total in totals]

    table = [
        [f"`{name}`", *per_step(row), row.registers, f"{row.shared_bytes / 1024:.0f}", f"{row.occupancy:.0%}"]
        for name, row in rows.items()
    ]
    header = ["kernel", "slots", "bytes", "registers", "shared KB", "occupancy"]
    return markdown(header, [*table, ["in all", *per_step(*rows.values()), "", "", ""]])


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--jobs", nargs="+", choices=["study", "short", "risk"], default=["study", "short", "risk"])
    options = arguments.parse_args()
    returns = read_returns(options.prices, options.session)
    model = wm.fit(returns, 0.95)
    risk = wm.fit(read_returns(options.prices, options.session, overnight=True), clock=True)
    three, extremes = (
        statistics(LONG) | {"returns": wm.ACF(100, "returns")},
        {"extremes": Extremes(np.arange(24, 391, 24))},
    )
    jobs = {
        "study": ("The study's three curves on long paths", model, SAMPLE_PATHS, LONG, three, "curves"),
        "short": ("Paths of 390 steps, as a summary", model, 8192, 390, statistics(390), "summary"),
        "risk": ("The model for risk: the paths and extremes of a forecast", risk, 8192, 390, extremes, "curves"),
    }
    for name in options.jobs:
        title, *job = jobs[name]
        print(f"{title}: estimates per path-step\n\n{estimate(*job)}", flush=True)


if __name__ == "__main__":
    main()
