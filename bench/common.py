"""What the benchmarks share: arguments, timing, peak memory and tables."""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

import gpu_wismc as wm
from gpu_wismc import backends
from gpu_wismc.results.curves import contents_of
from gpu_wismc.results.result import pack
from gpu_wismc.stats.fpt import default_horizons
from gpu_wismc.support.synthetic import synthetic_prices

LONG = 500_000


def statistics(n_steps: int) -> dict[str, Any]:
    return {"acf": wm.ACF(100), "fpt": wm.FPT(1.005, default_horizons(1000 if n_steps > 1000 else 100))}


def parser(doc: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("prices", nargs="?", help="a price file (default: synthetic prices)")
    arguments.add_argument("--session")
    return arguments


def read_returns(path: str | None, session: str | None = None, overnight: bool = False) -> pd.Series:
    warnings.simplefilter("ignore", wm.WismcWarning)
    return wm.to_returns(wm.read_prices(path) if path else synthetic_prices(772), session=session, overnight=overnight)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"{backends.open_backend('numba').describe()}"
    )


class Race:
    """Times contenders in turns, so that a busy neighbour slows them alike. Each runs once first, untimed."""

    def __init__(self, simulated: Mapping[str, tuple[Callable[[], Any], float]], rounds: int) -> None:
        """Each contender is a function and the amount of work that it does."""
        self.seconds: dict[str, list[float]] = {name: [] for name in simulated}
        for turn in range(rounds + 1):
            for name, (function, work) in simulated.items():
                began = time.perf_counter()
                function()
                self.seconds[name] += [(time.perf_counter() - began) / work] * (turn > 0)

    def ns(self, name: str) -> float:
        """The median time per unit of work."""
        return 1e9 * median(self.seconds[name])

    def ratio(self, slower: str, faster: str) -> str:
        """The median over the rounds, with the range."""
        ratios = [a / b for a, b in zip(self.seconds[slower], self.seconds[faster], strict=True)]
        digits = 0 if median(ratios) >= 20 else 1 if median(ratios) >= 5 else 2
        return f"{median(ratios):.{digits}f} ({min(ratios):.{digits}f}-{max(ratios):.{digits}f})"


def in_child(*arguments: Any) -> tuple[float, float, str]:
    """Seconds, peak resident MB and output of a new Python process."""
    # A small launcher stands between: a child starts with its parent's peak already on its record.
    launcher = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); subprocess.run(sys.argv[1:], check=True);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", launcher, sys.executable, *map(str, arguments)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    *output, seconds, peak = done.stdout.split()
    return float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024), " ".join(output)


def same_results(found: wm.Result, expected: wm.Result) -> bool:
    """Bit for bit, whether curves or summaries."""
    arrays = (pack({name: contents_of(curves).kept for name, curves in result.items()}) for result in (found, expected))
    return all(a.tobytes() == b.tobytes() for a, b in zip(next(arrays).values(), next(arrays).values(), strict=True))


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)) + "\n"
