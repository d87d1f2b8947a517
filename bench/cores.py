"""How far each job could use many cores: its serial share, its pieces and its memory, as planned for 64 threads.

python -m bench.cores PRICES [--session 09:30-16:00] [--only simulate forecast]

The job is cut up for 64 threads, but each pool runs its pieces one at a time, so that no thread waits for a core.
The serial share is the calling thread's processor time, plus the time for which py-spy sees a worker hold the GIL, over
all processor time. Memory is that of a run on 64 real threads.
"""

from __future__ import annotations

import concurrent.futures
import functools
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import gpu_wismc as wm
from bench.common import LONG, machine, markdown, parser, read_returns, statistics

THREADS, SAMPLES_PER_SECOND = 64, 500
ENGINE: dict[str, Any] = {"backend": "numba", "threads": THREADS, "progress": False}
TITLES = {
    "long": "`ensemble`, 4,096 x 250,000",
    "short": "`ensemble` as a summary, 3,000,000 x 390",
    "simulate": "`simulate`, 100,000 x 10,000",
    "forecast": "`forecast`, 3,000,000 x 390",
    "backtest": "`backtest` of a fitted model, without rivals",
    "rivals": "`backtest`, with its fit and its rivals",
    "fit": "`fit`, searching lambda",
    "drawn": "`fit`, searching drawn returns",
    "clock": "`fit` with a clock, searching by likelihood",
}


def job(name: str, prices: str | None, session: str | None) -> Callable[[], Any]:
    returns, whole = read_returns(prices, session), read_returns(prices, session, overnight=True)
    if name in ("long", "short", "simulate"):
        model = wm.fit(returns, 0.95)
        return {
            "long": functools.partial(wm.ensemble, model, 4096, LONG // 2, statistics(LONG), **ENGINE),
            "short": functools.partial(wm.ensemble, model, 3_000_000, 390, statistics(390), keep="summary", **ENGINE),
            "simulate": functools.partial(wm.simulate, model, 100_000, 10_000, **ENGINE),
        }[name]
    if name in ("forecast", "backtest"):
        model = wm.fit(whole.iloc[: int(0.7 * len(whole))], clock=True)
        if name == "forecast":
            return functools.partial(wm.forecast, model, 390, 3_000_000, drift=0, **ENGINE)
        return functools.partial(wm.backtest, whole, 30, model=model, rivals=False, **ENGINE)
    return {
        "rivals": functools.partial(wm.backtest, whole, 30, **ENGINE),
        "fit": functools.partial(wm.fit, returns, "auto", **ENGINE),
        "drawn": functools.partial(wm.fit, returns, "auto", emission="empirical", **ENGINE),
        "clock": functools.partial(wm.fit, whole, "auto", clock=True, criterion="likelihood", **ENGINE),
    }[name]


class Times(NamedTuple):
    """Processor seconds."""

    total: float
    caller: float
    pieces: list[float]
    peak_megabytes: float


class OneAtATime(concurrent.futures.ThreadPoolExecutor):
    def __init__(self, pieces: list[float], *_: Any) -> None:
        super().__init__(1)
        self.pieces = pieces

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> concurrent.futures.Future[Any]:
        return super().submit(self.on_worker, functools.partial(function, *arguments, **keywords))

    def on_worker(self, work: Callable[[], Any]) -> Any:
        began = time.thread_time()
        answer = work()
        self.pieces.append(time.thread_time() - began)
        return answer


def timed(work: Callable[[], Any]) -> Times:
    work()  # which compiles and imports
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    pieces: list[float] = []
    with mock.patch("concurrent.futures.ThreadPoolExecutor", functools.partial(OneAtATime, pieces)):
        total, caller = time.process_time(), time.thread_time()
        work()
        return Times(time.process_time() - total, time.thread_time() - caller, pieces, peak)


def measured(name: str, source: list[str], folder: Path) -> list[str]:
    spy = shutil.which("py-spy", path=str(Path(sys.executable).parent)) or "py-spy"
    samples, record = folder / f"{name}.txt", folder / f"{name}.json"
    child = ["-m", "bench.cores", *source, "--child", name]
    watch = [spy, "record", "--gil", "--nonblocking", "--format=raw", f"--rate={SAMPLES_PER_SECOND}", "-o", samples]
    subprocess.run([*watch, "--", sys.executable, *child, "--record", record], capture_output=True)
    times = Times(*json.loads(record.read_text()))
    held = sum(int(line.split()[-1]) for line in samples.read_text().splitlines() if "on_worker" in line)
    shares = times.caller / times.total, held / SAMPLES_PER_SECOND / times.total
    longest, peak = max(times.pieces, default=times.total) / times.total, times.peak_megabytes
    cells = [f"{share:.1%}" for share in (*shares, sum(shares))]
    return [TITLES[name], f"{times.total:.1f}", *cells, f"{len(times.pieces):,}", f"{longest:.1%}", f"{peak:,.0f}"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=TITLES)
    arguments.add_argument("--keep", help="a folder in which to keep py-spy's samples")
    arguments.add_argument("--child", choices=TITLES, help="run this job alone")
    arguments.add_argument("--record", help="the file for its times")
    options = arguments.parse_args()
    if options.child:
        Path(options.record).write_text(json.dumps(timed(job(options.child, options.prices, options.session))))
        return
    source = ([options.prices] if options.prices else []) + (["--session", options.session] if options.session else [])
    header = ["job", "seconds", "calling thread", "workers' GIL", "serial share", "pieces", "longest piece", "peak MB"]
    print(f"{machine()}\n\n{markdown(header, [])}", end="")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only or TITLES:
            print(f"| {' | '.join(measured(name, source, Path(options.keep or folder)))} |", flush=True)


if __name__ == "__main__":
    main()
