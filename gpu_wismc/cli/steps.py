"""Steps that several commands share: checking, reading and connecting."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

import gpu_wismc as wm

from ..engine import Executor
from ..errors import InputError
from ..model.model import notes_of
from ..results.loading import load_model
from ..study.findings import StudySettings
from ..support import checks, limits
from ..support.display import counted
from ..support.files import check_folder, writing
from ..support.folders import FolderKind, claimed
from ..support.locks import sole_writer
from ..support.progress import on_terminal
from ..support.series_info import SeriesInfo
from . import unused
from .console import say
from .requests import Request, Source

if TYPE_CHECKING:
    import pandas as pd

    from ..risk.settings import RiskSettings


def check_count(flag: str, value: Any, most: int) -> int | None:
    """Checked here, before any long work, and under the flag's name."""
    return None if value is None else checks.whole(flag, value, 1, most)


def check_level(level: float) -> float:
    from ..risk.cautions import check_confidence

    check_confidence(checks.level(level))
    return level


def check_model(request: Request) -> None:
    if request.fitting["lam"] != "auto":
        checks.lam(request.fitting["lam"])


def input_paths(source: Source) -> list[Any]:
    """Every file that the arguments and options name, by a pattern or as standard input too."""
    paths = ["/dev/stdin" if file == "-" else file for file in source.files]
    found = [match for path in paths for match in ([path] if os.path.exists(path) else glob.glob(path))]
    positions = click.get_current_context().params.get("positions")
    return [*found, *source.grid.get("exclude", ()), *source.grid.get("keep", ()), *filter(None, [positions])]


def claim_folder(output: Path, kind: FolderKind, source: Source, unwritten: Iterable[str] = ()) -> None:
    """Until the command ends. `unwritten` has patterns for the files that this run may not write."""
    click.get_current_context().with_resource(claimed(output, kind, input_paths(source), list(unwritten)))


def may_be_refitted(file: Path, fitting: dict[str, Any]) -> list[str]:
    """The file's name, if it holds a model that these options may fit again. Writing that would change nothing."""
    if not file.is_file():
        return []
    try:
        model = load_model(file)
    except InputError:
        return []
    asked = {name: fitting.get(name) for name in ("lam", "n_states", "n_index_bins", "memory", "emission")}
    agrees = all(value in (None, "auto", "inf", getattr(model, name)) for name, value in asked.items())
    agrees &= fitting.get("clock") in (None, model.clock is not None) and (
        fitting["lam"] != "auto" or model.calibration is not None
    )
    return [file.name] if agrees else []


def claim_file(output: Path, inputs: Any) -> None:
    """Until the command ends."""
    check_folder(output.absolute().parent)
    if output.is_dir():
        raise InputError(f"{output} is a folder; give the name of a file to write.")
    if output.exists() and any(os.path.exists(path) and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is also the input; choose another output file.")
    with writing(output):
        click.get_current_context().with_resource(sole_writer(output, output.with_name(f".{output.name[:200]}.lock")))


def checked_executor(request: Request) -> Executor:
    """Without the cluster's client. A back end that cannot run here is refused at once."""
    flags = request.flags
    executor = Executor.checked(**request.engine, checkpoint=flags.checkpoint)
    if flags.checkpoint:
        check_folder(flags.checkpoint)
    if executor.backend != "auto" and not flags.scheduler:
        executor.open_backend()
    return executor


def resumes_the_first_forecast(executor: Executor) -> bool:
    """The first release's forecast had no --drift, and by default the paper's model. Its checkpoints keep those."""
    from ..fitting.resuming import warn_of_earlier_defaults

    ctx = click.get_current_context()
    stats = executor.stored_identity().get("stats", {})
    is_default = ctx.get_parameter_source("drift") is click.core.ParameterSource.DEFAULT and not ctx.params["clock"]
    if is_first := is_default and "extremes" in stats and "trend" not in stats["extremes"]:
        warn_of_earlier_defaults()
    return is_first


def study_settings(request: Request, seed: int) -> StudySettings:
    flags = request.flags
    return StudySettings.checked(
        seed=seed,
        n_paths=check_count("--paths", flags.paths, limits.MAX_PATHS),
        n_steps=check_count("--steps", flags.steps, limits.MAX_STEPS),
        rho=flags.rho,
        max_lag=check_count("--max-lag", flags.max_lag, limits.MAX_LAG),
        level=check_level(flags.level),
        sweep=not flags.no_sweep,
        resample=flags.resample,
        fitting=request.fitting,
    )


def risk_settings(request: Request, seed: int) -> RiskSettings:
    from ..risk.settings import RiskSettings

    flags = request.flags
    return RiskSettings.checked(
        n_paths=check_count("--paths", flags.paths, limits.MAX_PATHS),
        levels=flags.level,
        drift=flags.drift,
        position=flags.position,
        seed=seed,
        fitting=request.fitting,
    )


def read_series(source: Source) -> pd.Series:
    """Prices, or returns if that is what the file was declared to hold."""
    if on_terminal():
        say("Reading")
    keywords: dict[str, Any] = {"file_tz": source.grid.get("tz")} | source.reading
    if source.no_times:
        keywords["times"] = False
    if not source.holds_returns:
        return wm.read_prices(source.files, chain=source.chain, **keywords)
    if any(map(source.grid.get, ("freq", "session", "overnight"))):
        raise InputError("--freq and --session apply to prices, as does --overnight; leave them out with --returns.")
    return wm.read_returns(source.files, **keywords)


def as_returns(series: pd.Series, source: Source) -> pd.Series:
    from ..gridding.events import without_moves

    if not source.holds_returns:
        series = wm.to_returns(series, **source.grid)
    elif "exclude" in source.grid:
        series = without_moves(series, source.grid["exclude"])
    unused.check_against_data(SeriesInfo.of(series))
    return series


def read_returns(source: Source, for_risk: dict[str, Any] | None = None) -> pd.Series:
    """`for_risk` has the keywords of a model for risk. The nights are then added unasked, if it can hold them."""
    series = read_series(source)
    if for_risk is not None and "overnight" not in source.grid and not source.holds_returns:
        from ..risk.risk_model import wants_nights

        source = source.with_grid(overnight=wants_nights(series, source.grid, for_risk))
    returns = as_returns(series, source)
    grid = SeriesInfo.of(returns).grid
    sessions = f" of {grid.freq} in {counted(grid.sessions, 'session')}" if grid else ""
    say(f"Read {len(series):,} rows: {len(returns):,} returns{sessions}")
    return returns


def newer_returns(model: wm.Model, source: Source) -> pd.Series:
    """On the grid that the model was fitted on."""
    fitted = notes_of(model).grid
    if fitted and not source.holds_returns and not source.no_times:
        stored = {name: value for name, value in msgspec.to_builtins(fitted).items() if value is not None}
        source = source.with_grid(**stored | source.grid)
    return read_returns(source)
