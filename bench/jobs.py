"""Whole jobs on one thread, each as a ratio to the least work that it could be, in the same run.

python -m bench.jobs PRICES [--session 09:30-16:00] [--only decoding writing acf drift curves long]

Prices and returns are compared with simulating and one copy; files, with simulating and writing an array that is
in memory; a given drift, with the fitted one; and an ACF, with simulating and then SciPy's FFT.
"""

from __future__ import annotations

import functools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import fft

import gpu_wismc as wm
from bench.common import Race, machine, markdown, parser, read_returns
from bench.speed import ONE_THREAD
from gpu_wismc.stats.acf import TRANSFORMS

STUDY_STEPS = 300_000


class Models(NamedTuple):
    paper: wm.Model
    drawn: wm.Model
    risk: wm.Model

    def named(self) -> Iterator[tuple[str, wm.Model]]:
        return zip(("the paper's model", "drawn returns", "the model for risk"), self, strict=True)


class Row(NamedTuple):
    title: str
    job: Callable[[], Any]
    yardstick: Callable[[], Any]
    path_steps: int


def simulated(model: wm.Model, n_paths: int, n_steps: int) -> wm.Paths:
    return wm.simulate(model, n_paths, n_steps, **ONE_THREAD)


def decoding(models: Models) -> Iterator[Row]:
    """Against simulating the states, and making one copy of the result."""
    for name, model in list(models.named())[:2]:
        for shape in ((50_000, 390), (200, 100_000)):
            states = functools.partial(simulated, model, *shape)
            result = states().prices()
            yardstick = functools.partial(_simulate_and_copy, states, result)
            title = f"{name}, {shape[0]:,} x {shape[1]:,}"
            yield Row(f"`prices()`, {title}", lambda states=states: states().prices(), yardstick, result.size)
            yield Row(f"`returns`, {title}", lambda states=states: states().returns, yardstick, result.size)


def _simulate_and_copy(states: Callable[[], wm.Paths], result: np.ndarray) -> tuple[wm.Paths, np.ndarray]:
    return states(), result.copy()


def writing(models: Models) -> Iterator[Row]:
    """Against simulating the states, and writing prices that are already in memory, synced to disk."""
    shape = 25_000, 390
    with tempfile.TemporaryDirectory() as folder:
        for name, model in models.named():
            prices = simulated(model, *shape).prices(100)
            writers: dict[str, Callable[[BinaryIO], None]] = {
                "parquet": functools.partial(pq.write_table, pa.table({"price": prices.ravel()}), use_dictionary=False),
                "npy": functools.partial(np.save, arr=prices),
            }
            for suffix, write in writers.items():
                path = Path(folder, f"paths.{suffix}")
                job = functools.partial(wm.write_paths, model, path, *shape, values="prices", **ONE_THREAD)
                yardstick = functools.partial(_simulate_and_write, model, shape, path, write)
                yield Row(f"`write_paths` to .{suffix}, {name}", job, yardstick, prices.size)


def _simulate_and_write(model: wm.Model, shape: tuple[int, int], path: Path, write: Callable[..., None]) -> None:
    simulated(model, *shape)
    with path.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())


def acf(models: Models) -> Iterator[Row]:
    """Against simulating, and SciPy's FFT of each path."""
    shape = 64, STUDY_STEPS
    for name, model in list(models.named())[:2]:
        for transform in TRANSFORMS:
            for max_lag in (100, 500, 2000, 10_000):
                stat = wm.ACF(max_lag, transform)
                job = functools.partial(wm.ensemble, model, *shape, {"acf": stat}, **ONE_THREAD)
                yardstick = functools.partial(_acf_by_scipy, model, shape, stat)
                yield Row(f"ACF, {transform}, {max_lag:,} lags, {name}", job, yardstick, shape[0] * shape[1])


def _acf_by_scipy(model: wm.Model, shape: tuple[int, int], stat: wm.ACF) -> np.ndarray:
    paths, size = simulated(model, *shape), fft.next_fast_len(shape[1] + stat.max_lag, real=True)
    values, curves = TRANSFORMS[stat.transform](paths._values), []
    for codes in np.ascontiguousarray(paths._codes):
        x = values.take(codes)
        x -= x.mean()
        spectrum = fft.rfft(x, size)
        sums = fft.irfft(spectrum.real**2 + spectrum.imag**2, size)
        curves.append(sums[1 : stat.max_lag + 1] / sums[0])
    return np.array(curves)


def drift(models: Models) -> Iterator[Row]:
    """Against the same forecast with the fitted drift."""
    for n_steps in (30, 390):
        for n_paths in (10_000, 100_000, 300_000, 1_000_000):
            forecast = functools.partial(wm.forecast, models.risk, n_steps, n_paths, **ONE_THREAD)
            job, yardstick = (functools.partial(forecast, drift=drift) for drift in (0, "fitted"))
            yield Row(f"`forecast` with `drift=0`, {n_paths:,} x {n_steps}", job, yardstick, n_paths * n_steps)


def curves(models: Models) -> Iterator[Row]:
    """Against the two curves without the ACF of returns."""
    two = {"acf": wm.ACF(100), "fpt": wm.FPT(1.005)}
    three = two | {"returns": wm.ACF(100, "returns")}
    for name, model in list(models.named())[:2]:
        job, yardstick = (
            functools.partial(wm.ensemble, model, 256, STUDY_STEPS, stats, **ONE_THREAD) for stats in (three, two)
        )
        yield Row(f"the study's three curves, {name}", job, yardstick, 256 * STUDY_STEPS)


def long(models: Models) -> Iterator[Row]:
    """Against as many steps in 1,024 paths."""
    n_steps = 20_000
    for name, model in models.named():
        job = functools.partial(simulated, model, 1, 1024 * n_steps)
        yield Row(f"one long path, {name}", job, functools.partial(simulated, model, 1024, n_steps), 1024 * n_steps)


GROUPS = {group.__name__: group for group in (decoding, writing, acf, drift, curves, long)}


def fitted_models(prices: str | None, session: str | None) -> Models:
    returns = read_returns(prices, session)
    drawn = wm.fit(returns, 0.93, 9, 16, emission="empirical")
    return Models(wm.fit(returns, 0.95), drawn, wm.fit(read_returns(prices, session, overnight=True), clock=True))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=GROUPS)
    arguments.add_argument("--rounds", type=int, default=5)
    options = arguments.parse_args()
    models = fitted_models(options.prices, options.session)
    print(f"{machine()}\n\n{markdown(['job', 'ns per path-step', 'yardstick', 'ratio'], [])}", end="")
    for group in options.only or GROUPS:
        for row in GROUPS[group](models):
            race = Race({"job": (row.job, row.path_steps), "peer": (row.yardstick, row.path_steps)}, options.rounds)
            cells = row.title, f"{race.ns('job'):.1f}", f"{race.ns('peer'):.1f}", race.ratio("job", "peer")
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
