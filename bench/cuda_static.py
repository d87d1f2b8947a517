"""Static figures of the CUDA kernels: registers, shared memory, occupancy and SASS instructions per step.

These come from the compiler's output. They need no GPU, and they are not measurements of speed.

    python -m bench.cuda_static PRICES [--session 09:30-16:00]
"""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import nvidia

import gpu_wismc as wm
from bench.common import markdown, parser, read_returns
from gpu_wismc.backends.base import Tables, guide_table
from gpu_wismc.backends.cuda.tables import pack_tables
from gpu_wismc.engine.tables import build_tables
from tests.cuda import nvrtc

# Per multiprocessor: resident threads, and shared memory in KB. Each has 65,536 registers.
LIMITS = {75: (1024, 64), 80: (2048, 164), 89: (1536, 100), 90: (2048, 228), 120: (1536, 100)}
BLOCK = 256


def sass(cubin: bytes, kernel: str) -> list[tuple[int, str]]:
    tools = next(path for root in nvidia.__path__ for path in Path(root).glob("*/bin/cuobjdump")).parent
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [tools / "cuobjdump", "-sass", "-fun", kernel, file.name]
        listing = subprocess.check_output(command, text=True, env=os.environ | {"NVDISASM_PATH": str(tools)})
    return [(int(address, 16), text) for address, text in re.findall(r"/\*([0-9a-f]{4})\*/\s+(.*?) ?;", listing)]


def per_step(instructions: list[tuple[int, str]]) -> tuple[float, float]:
    """Instructions per step in the main loop of four steps: those that always run, and those of the search."""
    branches = [
        (address, int(found[1], 16)) for address, text in instructions if (found := re.search(r"BRA.*0x(\w+)", text))
    ]
    end, start = max((branch for branch in branches if branch[1] < branch[0]), key=lambda branch: branch[0] - branch[1])
    inner_loops = [source for source, target in branches if start < target < source < end]
    skips = [
        min(((a, b) for a, b in branches if a < loop < b), key=lambda skip: skip[1] - skip[0]) for loop in inner_loops
    ]
    body = [address for address, _ in instructions if start <= address <= end]
    search = sum(any(a < address < b for a, b in skips) for address in body)
    return (len(body) - search) / 4, search / 4


def occupancy(architecture: int, registers: int, shared_bytes: int) -> float:
    threads, shared_kb = LIMITS[architecture]
    reserved = 1024 if architecture >= 80 else 0
    by_registers = 65536 // (BLOCK * (-(-registers // 8) * 8))
    return min(threads // BLOCK, by_registers, shared_kb * 1024 // max(1, shared_bytes + reserved)) * BLOCK / threads


def warp_searches(model: wm.Model, tables: Tables, bits: int) -> float:
    """The share of steps on which some lane of a warp needs the search, from the model's own frequencies."""
    open_share = (guide_table(tables, bits).reshape(-1, 1 << bits) < 0).mean(axis=1)
    return float(1 - (1 - open_share @ np.ravel(model.cell_counts) / model.n_returns) ** 32)


def main() -> None:
    options = parser(__doc__).parse_args()
    returns = read_returns(options.prices, options.session)
    models = {
        "5 x 5": wm.fit(returns, lam=0.95),
        "9 x 16, drawn": wm.fit(returns, lam=0.95, n_states=9, n_index_bins=16, emission="empirical"),
    }
    rows = []
    for architecture in nvrtc.ARCHITECTURES:
        floor = nvrtc.compile_kernel("philox_only", {}, architecture)
        floor_count, registers = per_step(sass(floor.cubin, "philox_only"))[0], floor.usage("philox_only")[0]
        rows.append(
            [
                f"sm_{architecture}",
                "Philox only",
                registers,
                0,
                f"{occupancy(architecture, registers, 0):.0%}",
                f"{floor_count:.1f}",
                "",
                "1.0",
            ]
        )
        for name, model in models.items():
            tables = build_tables(model._estimate, model._estimate.kernel)
            packed, layout, is_shared = pack_tables(tables)
            flags = {"SHARED_TABLES": is_shared, "FEW_EDGES": tables.edges.size <= 4, "DRAWN": tables.emission.size > 0}
            compiled = nvrtc.compile_kernel("advance_paths", flags, architecture)
            always, search = per_step(sass(compiled.cubin, "advance_paths"))
            share, shared = warp_searches(model, tables, layout["guide_bits"]), packed.nbytes * is_shared
            registers = compiled.usage("advance_paths")[0]
            rows.append(
                [
                    f"sm_{architecture}",
                    name,
                    registers,
                    f"{shared / 1024:.0f}",
                    f"{occupancy(architecture, registers, shared):.0%}",
                    f"{always:.1f}",
                    f"{search:.1f} x {share:.2f}",
                    f"{(always + search * share) / floor_count:.1f}",
                ]
            )
    print(
        markdown(
            [
                "target",
                "kernel",
                "registers",
                "shared KB",
                "occupancy",
                "instructions per step",
                "search x share of steps",
                "against Philox",
            ],
            rows,
        )
    )
    print()
    others = [
        ("pack_levels", {}),
        ("count_pairs", {}),
        ("sum_products", {"DRAWN": True}),
        ("count_passages", {}),
        ("track_extremes", {}),
    ]
    rows = [
        [kernel, *(nvrtc.compile_kernel(kernel, flags, arch).usage(kernel)[0] for arch in nvrtc.ARCHITECTURES)]
        for kernel, flags in others
    ]
    print(markdown(["registers of", *(f"sm_{arch}" for arch in nvrtc.ARCHITECTURES)], rows))


if __name__ == "__main__":
    main()
