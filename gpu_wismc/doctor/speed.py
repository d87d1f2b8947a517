"""How fast the back ends run the jobs that people run, on a model of synthetic prices."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from ..backends.base import Backend
from ..engine.ensemble import ensemble
from ..engine.simulation import simulate
from ..fitting.fit import fit
from ..model.model import Model
from ..risk.forecast.workflow import forecast
from ..stats.acf import ACF
from ..stats.fpt import FPT, default_horizons
from ..support.synthetic import synthetic_returns


class Shape(NamedTuple):
    kind: str
    n_paths: int
    n_steps: int
    drawn: bool = False
    resample: bool = False

    def __str__(self) -> str:
        trait = ", drawn" if self.drawn else ", resampled" if self.resample else ""
        return f"{self.kind}, {self.n_paths:,} x {self.n_steps:,}{trait}"


class Timing(NamedTuple):
    n_steps: int
    seconds: float
    """Of the whole call, on the host's clock."""
    kernels: dict[str, float]
    """The seconds of each kernel, on the device's clock. Empty on a CPU."""

    @property
    def rate(self) -> float:
        """Millions of path-steps a second."""
        return self.n_steps / self.seconds / 1e6

    @property
    def device_rate(self) -> float:
        return self.n_steps / sum(self.kernels.values()) / 1e6


QUICK = {
    "cuda": Shape("ensemble", 1 << 15, 1 << 15),
    "numba": Shape("ensemble", 512, 1 << 16),
    "numpy": Shape("ensemble", 1024, 1 << 11),
}
HEADLINES = [
    Shape("simulate", 100_000, 4096),
    Shape("ensemble", 10_000, 500_000),
    Shape("ensemble", 1000, 300_000),
    Shape("ensemble", 1000, 300_000, resample=True),
    Shape("ensemble", 10_000, 100_000, drawn=True),
    Shape("summary", 10_000_000, 390),
    Shape("forecast", 1_000_000, 390, drawn=True),
]
PHILOX = Shape("Philox alone", 1 << 20, 1 << 13)
CPU_STEPS = 1 << 27
"""For each thread. Numba runs as many of a shape's paths as make about this many steps."""
MIN_SHARE = 0.01
ROW = "{:<38}{:>9}{:>11}{:>12}{:>8}{:>13}"
HEADING = (
    "\nMillions of path-steps a second. 'kernels' is by the device's clock, and 'whole call' by the host's.",
    ROW.format("job, paths x steps", "kernels", "of Philox", "whole call", "numba", "times numba"),
)


def one_line(backend: Backend) -> str:
    timing = _timed(backend, QUICK[backend.name])
    rate, where = (timing.device_rate, " in the kernels") if timing.kernels else (timing.rate, "")
    return f"speed with ACF and FPT: {rate:,.0f} million steps per second{where}"


def generator_row(gpu: Backend) -> Iterator[str]:
    yield f"{PHILOX.kind:<38}{_generator_rate(gpu):>9,.0f}"


def rows(shape: Shape, gpu: Backend | None, cpu: Backend | None) -> Iterator[str]:
    """The job's row of the table, and below it each kernel's share of the time."""
    there = _timed(gpu, shape) if gpu else None
    here = _timed(cpu, _cpu_share(cpu, shape)) if cpu else None
    cells = ["-"] * 3
    if gpu and there:
        cells = [f"{there.device_rate:,.0f}", f"{there.device_rate / _generator_rate(gpu):.1%}", f"{there.rate:,.0f}"]
    cells += [f"{here.rate:,.0f}" if here else "-", f"{there.rate / here.rate:,.1f}" if there and here else "-"]
    yield ROW.format(str(shape), *cells)
    if there:
        shares = {name: seconds / sum(there.kernels.values()) for name, seconds in there.kernels.items()}
        yield "    " + ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share >= MIN_SHARE)


@functools.lru_cache(maxsize=1)
def _generator_rate(gpu: Backend) -> float:
    return _timed(gpu, PHILOX).device_rate


def _cpu_share(cpu: Backend, shape: Shape) -> Shape:
    work_limits = cpu.work_limits()
    n_groups = max(1, CPU_STEPS // shape.n_steps // work_limits.min_paths) * work_limits.threads
    return shape._replace(n_paths=min(shape.n_paths, n_groups * work_limits.min_paths))


def _timed(backend: Any, shape: Shape) -> Timing:
    """After a small run, which compiles."""
    _job(backend, shape._replace(n_paths=min(shape.n_paths, 2048), n_steps=min(shape.n_steps, 2048)))()
    job, began = _job(backend, shape), time.perf_counter()
    if backend.name != "cuda":
        job()
        return Timing(shape.n_paths * shape.n_steps, time.perf_counter() - began, {})
    with backend.active(), backend.launch.timed() as stopwatch:
        job()
        backend.wait()
        return Timing(shape.n_paths * shape.n_steps, time.perf_counter() - began, stopwatch.seconds())


def _job(backend: Any, shape: Shape) -> Callable[[], Any]:
    is_gpu, model, (n_paths, n_steps) = backend.name == "cuda", _model(shape.drawn), shape[1:3]
    run = {"seed": 1, "backend": backend.name, "device": backend.device_number, "progress": False}
    if shape.kind == PHILOX.kind:
        return lambda: backend.philox_only(1, 0, n_paths, n_steps // 4)
    if shape.kind == "simulate":
        return lambda: simulate(model, n_paths, n_steps, on_device=is_gpu, **run)
    if shape.kind == "forecast":
        return lambda: forecast(model, n_steps, n_paths, levels=[0.9], **run)
    stats = {"acf": ACF(), "fpt": FPT(1.005, default_horizons(1000 if n_steps > 1000 else 100))}
    keep: Literal["curves", "summary"] = "summary" if shape.kind == "summary" else "curves"
    return lambda: ensemble(model, n_paths, n_steps, stats, keep=keep, resample=shape.resample, **run)


@functools.cache
def _model(drawn: bool) -> Model:
    returns = synthetic_returns(20_000)
    return fit(returns, 0.95, 9, 16, emission="empirical") if drawn else fit(returns, 0.95)
