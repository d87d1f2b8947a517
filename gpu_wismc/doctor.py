"""A check of each back end, whose output does as a bug report."""

from __future__ import annotations

import platform
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import backends
from .backends import philox
from .engine.choice import EngineOptions, choose
from .engine.ensemble import ensemble
from .engine.simulation import simulate
from .errors import BackendError, brief
from .fitting import fit
from .model.model import Model
from .report.facts import versions
from .stats.acf import ACF
from .stats.extremes import Extremes
from .stats.fpt import FPT
from .synthetic import synthetic_returns

KNOWN_WORDS = [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]
TEST_PATHS, TEST_STEPS = 43, 1201
SPEED_SHAPES = {"cuda": (1 << 17, 1 << 12), "numba": (512, 1 << 16), "numpy": (1024, 1 << 11)}


def examine(device: int | None) -> Iterator[tuple[str, bool]]:
    """Lines of the report, each with whether it shows a failure. A missing back end is not one."""
    yield f"{platform.platform()}, {platform.machine()}", False
    yield ", ".join(f"{name} {version}" for name, version in versions().items()), False
    returns = synthetic_returns(20_000)
    plain = fit(returns, 0.97)
    models = {
        "the paper's model": plain,
        "drawn returns with finite memory": fit(returns, 0.95, 9, 16, memory=10, emission="empirical"),
    }
    for name in reversed(backends.NAMES):
        run = {"backend": name, "device": device if name == "cuda" else None, "progress": False}
        try:
            backend = backends.open_backend(name, device if name == "cuda" else None)
        except BackendError as error:
            yield f"\n{name}: unavailable\n  {error}", False
            continue
        try:
            with backend.active():
                description = backend.describe()
            yield f"\n{name}: {description}", False
            for title, model in models.items():
                faults = _check_reference(model) if name == "numpy" else _check_against_numpy(model, run)
                standard = "known answers and direct computation" if name == "numpy" else "NumPy, bit for bit"
                yield (
                    f"  self-test, {title}: "
                    + (f"FAILED on {', '.join(faults)}" if faults else f"passed ({standard})"),
                    bool(faults),
                )
            yield f"  speed with ACF and FPT: {_speed(plain, run) / 1e6:,.0f} million steps per second", False
        except Exception as error:  # the report must go on to the next back end
            yield f"  self-test FAILED with {type(error).__name__}: {brief(error)}", True
    yield f"\nauto chooses {choose(EngineOptions(), 10_000).backend.name}", False


def _statistics() -> dict[str, Any]:
    return {"ACF": ACF(40), "FPT": FPT(1.005), "extremes": Extremes(np.array([1, TEST_STEPS]))}


def _outcome(model: Model, run: dict[str, Any]) -> dict[str, np.ndarray]:
    where: dict[str, Any] = {"seed": 2**63 + 1, "first_path": 2**32 - 20, **run}
    paths = simulate(model, TEST_PATHS, TEST_STEPS, **where)
    result = ensemble(model, TEST_PATHS, TEST_STEPS, _statistics(), **where)
    return {"states": paths.states, "returns": paths.returns} | {name: curves.curves for name, curves in result.items()}


def _check_against_numpy(model: Model, run: dict[str, Any]) -> list[str]:
    expected, found = _outcome(model, {"backend": "numpy"}), _outcome(model, run)
    return [name for name in expected if not np.array_equal(expected[name], found[name], equal_nan=True)]


def _check_reference(model: Model) -> list[str]:
    found = _outcome(model, {"backend": "numpy"})
    words = philox.philox((0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), (0xA4093822, 0x299F31D0))
    faults = [] if words.tolist() == KNOWN_WORDS else ["Philox"]
    direct = {name: [stat(path) for path in found["returns"]] for name, stat in _statistics().items()}
    return faults + [
        name for name in direct if not np.allclose(found[name], direct[name], rtol=0, atol=1e-9, equal_nan=True)
    ]


def _speed(model: Model, run: dict[str, Any]) -> float:
    n_paths, n_steps = SPEED_SHAPES[run["backend"]]
    began = time.perf_counter()
    ensemble(model, n_paths, n_steps, {"acf": ACF(), "fpt": FPT()}, seed=1, keep="curves", **run)
    return n_paths * n_steps / (time.perf_counter() - began)
