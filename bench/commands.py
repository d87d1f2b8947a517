"""The time of whole commands, beside that of pandas reading the same prices, or of another commit, in the same run.

python -m bench.commands PRICES [--session 09:30-16:00] [--against COMMIT] [--only run forecast backtest ...]

The scheduled forecast is always set beside a process that only imports pandas and Numba.
"""

from __future__ import annotations

import functools
import io
import itertools
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gpu_wismc as wm
from bench.common import Race, machine, markdown, parser, read_returns
from gpu_wismc.support.synthetic import synthetic_prices

ROOT = Path(__file__).parents[1]


class Command(NamedTuple):
    title: str
    arguments: list[str]
    is_cold: bool = False


def export(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "gpu_wismc", "kernels"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def runner(command: Command, source: Path, folder: Path) -> Callable[[], object]:
    """Runs the command on the package in `source`. A cold one starts from an empty compile cache each time."""
    folder.mkdir(exist_ok=True)
    caches = (folder / (f"cold {number}" if command.is_cold else "warm") for number in itertools.count())

    def run() -> object:
        environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(next(caches))}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
        arguments = [sys.executable, "-m", "gpu_wismc", *command.arguments]
        return subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)

    return run


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against")
    arguments.add_argument("--only", nargs="+")
    arguments.add_argument("--rounds", type=int, default=3)
    options = arguments.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prices = Path(options.prices).absolute() if options.prices else folder / "prices.csv"
        if not options.prices:
            synthetic_prices(772).to_csv(prices)
        wm.fit(read_returns(str(prices), options.session), 0.95).save(folder / "model.npz")
        wm.fit(read_returns(str(prices), options.session, overnight=True), clock=True).save(folder / "risk.npz")
        source = [str(prices), *(["--session", options.session] if options.session else [])]
        small = [str(folder / "model.npz"), "--paths", "1000", "--steps", "390"]
        commands = {
            "run": Command("`wismc run`", ["run", *source, "--seed", "1", "-o", "out"]),
            "demo": Command("`wismc demo`, empty compile cache", ["demo", "--seed", "1", "-o", "demo"], is_cold=True),
            "fit": Command(
                "`wismc fit --emission empirical`", ["fit", *source, "--emission", "empirical", "-o", "m.npz"]
            ),
            "forecast": Command("`wismc forecast`", ["forecast", *source, "--seed", "1", "-o", "forecast"]),
            "backtest": Command("`wismc backtest`", ["backtest", *source, "--seed", "1", "-o", "backtest"]),
            "clock": Command("`wismc fit --clock`", ["fit", *source, "--clock", "-o", "m.npz"]),
            "simulate": Command("`wismc simulate`, 1,000 x 390", ["simulate", *small, "-o", "paths.npy"]),
            "scheduled": Command(
                "`wismc forecast --model --no-report`, beside importing pandas and Numba",
                ["forecast", "--model", str(folder / "risk.npz"), "--no-report", "-o", "scheduled"],
            ),
            "help": Command("`wismc --help`", ["--help"]),
        }
        other = export(options.against, folder / "source") if options.against else None
        reading = [sys.executable, "-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", str(prices)]
        header = ["command", "seconds", f"at {options.against}" if other else "pandas reading the file", "ratio"]
        print(f"{machine()}\n\n{markdown(header, [])}", end="")
        for key in options.only or commands:
            peer = (
                runner(commands[key], other, folder / "then") if other else lambda: subprocess.run(reading, check=True)
            )
            if key == "scheduled":
                peer = functools.partial(subprocess.run, [sys.executable, "-c", "import pandas, numba"], check=True)
            race = Race(
                {"now": (runner(commands[key], ROOT, folder / "now"), 1e9), "then": (peer, 1e9)}, options.rounds
            )
            cells = [commands[key].title, f"{race.ns('now'):.2f}", f"{race.ns('then'):.2f}", race.ratio("now", "then")]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
