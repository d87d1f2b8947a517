"""Reading and gridding generated ticks, against pandas.read_csv given the right options.

python -m bench.reading
"""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench.common import in_child, machine, markdown

TIMER = """
import sys, time, psutil, pandas as pd, pyarrow.csv, gpu_wismc as wm
wm.read_prices, wm.to_returns
path, before, began = sys.argv[1], psutil.Process().memory_info().rss, time.perf_counter()
{}
print(time.perf_counter() - began, before / 1e6)
"""
OURS = "wm.to_returns(wm.read_prices(path))"
LAYOUTS = {
    "ISO times": "pd.read_csv(path, usecols=['time', 'price'], parse_dates=['time'], date_format='ISO8601')",
    "epoch ms": "pd.to_datetime(pd.read_csv(path, usecols=['time', 'price'])['time'], unit='ms')",
    "dotted dates, decimal commas": (
        "pd.read_csv(path, sep=';', decimal=',', usecols=['time', 'price'], parse_dates=['time'], "
        "date_format='%d.%m.%Y %H:%M:%S.%f')"
    ),
}


def write_ticks(path: Path, n_rows: int, layout: str) -> None:
    rng = np.random.default_rng(0)
    millis = 1_704_189_600_000 + np.cumsum(rng.geometric(1 / 200, n_rows) - 1)
    prices = 5000 + 0.25 * np.cumsum(rng.choice([-1, 0, 1], n_rows, p=[0.1, 0.8, 0.1]))
    iso = pd.Series(np.datetime_as_string(millis.astype("datetime64[ms]"))).str.replace("T", " ")
    dotted = iso.str[8:10] + "." + iso.str[5:7] + "." + iso.str[:4] + iso.str[10:]
    times = dict(zip(LAYOUTS, (iso, millis, dotted), strict=True))[layout]
    marks = {"sep": ";", "decimal": ","} if times is dotted else {}
    pd.DataFrame({"time": times, "price": prices, "size": rng.integers(1, 50, n_rows)}).to_csv(
        path, index=False, **marks
    )


def measure(code: str, path: Path) -> tuple[float, float]:
    """Seconds, and MB beyond the imports."""
    _, peak, output = in_child("-c", TIMER.format(code), path)
    seconds, before = map(float, output.split())
    return seconds, peak - before


def main() -> None:
    print(machine(), end="\n\n")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ticks.csv")
        for layout, peer in LAYOUTS.items():
            for n_rows in (500_000, 5_000_000):
                write_ticks(path, n_rows, layout)
                turns = [(*measure(OURS, path), *measure(peer, path)) for _ in range(3)]
                seconds, megabytes, peer_seconds, _ = map(statistics.median, zip(*turns, strict=True))
                rows.append(
                    [layout, f"{n_rows:,}", f"{seconds:.2f}", f"{seconds / peer_seconds:.2f}", f"{megabytes:.0f}"]
                )
    print(markdown(["layout", "ticks", "seconds", "times pandas", "peak MB beyond imports"], rows))


if __name__ == "__main__":
    main()
