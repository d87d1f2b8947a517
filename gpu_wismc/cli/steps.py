"""Steps that several commands share: checking, reading, fitting and connecting."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gpu_wismc as wm

from ..analysis.loading import load_model
from ..engine.checkpoint import stored_seed
from ..engine.choice import EngineOptions, choose
from ..engine.job import check_seed
from ..engine.progress import on_terminal
from ..errors import InputError
from ..support import checks, limits
from ..support.files import check_folder
from . import options
from .options import given
from .shell import recorded, say, warnings_so_far

if TYPE_CHECKING:
    import pandas as pd

    from ..report.provenance import Provenance

Values = dict[str, Any]
"""A command's options and arguments, by name."""


def check_first(values: Values) -> None:
    """Refuse what can be refused before any long work."""
    if values.get("lam", "auto") != "auto":
        checks.lam(values["lam"])
    ranges = {
        "paths": limits.MAX_PATHS,
        "steps": limits.MAX_STEPS,
        "max_lag": limits.MAX_LAG,
        "horizon": limits.MAX_HORIZON,
    }
    for name, most in ranges.items():
        if values.get(name) is not None:
            values[name] = checks.whole(f"--{name.replace('_', '-')}", values[name], 1, most)
    for rho in values.get("rho", ()):
        wm.FPT(rho)
    engine = EngineOptions.checked(values.get("backend", "auto"), values.get("threads"), values.get("device"))
    if engine.backend != "auto" and not values.get("scheduler"):
        choose(engine, 1)


def check_output_file(output: Path, inputs: Any) -> None:
    check_folder(output.absolute().parent)
    if output.is_dir():
        raise InputError(f"{output} is a folder; give the name of a file to write.")
    if output.exists() and any(os.path.exists(path) and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is also the input; choose another output file.")


def settle_seed(values: Values) -> int:
    seed = values["seed"]
    return check_seed(stored_seed(values["checkpoint"]) if seed is None and values.get("checkpoint") else seed)


def read_source(source: Any, values: Values) -> pd.Series:
    """Prices, or returns if that is what the file was declared to hold."""
    if on_terminal():
        say("Reading")
    reading: Values = {"file_tz": values.get("tz")} | given(values, *options.READING)
    if reading.pop("no_times", False):
        reading["times"] = False
    if not reading.pop("returns", False):
        return wm.read_prices(source, **reading)
    if values.get("freq") or values.get("session"):
        raise InputError("--freq and --session apply to prices; leave them out with --returns.")
    return wm.read_returns(source, **reading)


def read_returns(source: Any, values: Values) -> pd.Series:
    series = read_source(source, values)
    returns = series if values.get("returns") else wm.to_returns(series, **given(values, *options.GRID))
    grid = returns.attrs.get("grid", {})
    say(
        f"Read {len(series):,} rows: {len(returns):,} returns"
        + (f" of {grid['freq']} in {grid['sessions']:,} session(s)" if "freq" in grid else "")
    )
    return returns


def fit_model(returns: pd.Series, values: Values) -> wm.Model:
    keywords = given(values, *options.INDEX, *options.SHAPE, *options.ENGINE)
    if keywords.get("memory") == "inf":
        del keywords["memory"]
    if values.get("scheduler"):
        keywords["backend"] = "auto"  # the choice is the workers'
    say("Fitting" + (" and calibrating" if values["lam"] == "auto" else ""))
    return wm.fit(returns, **keywords)


def updated_model(path: Path, values: Values) -> tuple[wm.Model, pd.Series]:
    """A saved model brought up to date with PRICES, on the grid that it was fitted on."""
    model = load_model(path)
    fitted = {} if values["returns"] or values["no_times"] else model._notes.get("grid") or {}
    returns = read_returns(list(values["prices"]), values | fitted | given(values, *options.GRID))
    return model.update(returns), returns


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    from ..engine.remote import connect

    with connect(address) as client:
        yield client


def provenance(returns: pd.Series, seed: int, name: str | None = None) -> Provenance:
    from ..report.provenance import Provenance

    reading = returns.attrs["reading"]
    names = [item["name"] for item in reading["inputs"]]
    title = names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
    title = f"{symbol} in {title}" if (symbol := reading["tables"][0].get("symbol")) else title
    return Provenance(name or title, *recorded(seed=seed), returns.attrs, warnings_so_far(), synthetic=name is not None)
