"""A checkpoint keeps the models that were fitted for it, so that a later release's defaults cannot orphan it."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ..engine import Executor, Job
from ..errors import InputError
from ..gridding.indexes import as_times
from ..model.kernel import MIN_CELL_COUNT
from ..model.model import Model, estimate_of, history_of, notes_of
from ..model.timetable import Stamps
from ..notices import Notice, collected, give, warn
from ..results.loading import load_model
from ..support import checks
from ..support.files import atomic_file, to_json
from ..support.series_info import SeriesInfo
from .candidates import has_long_bars
from .fit import FitRequest, fit_for_workflow, fit_request

VERSION = 1


class _FitRecord(msgspec.Struct):
    """Stored beside a model, so that a run that resumes gives the same warnings."""

    warnings: list[Notice]
    format: str = "gpu-wismc fit"
    version: int = VERSION


def fit_or_resume(
    returns: Any, keywords: dict[str, Any], executor: Executor, job_of: Callable[[Model], Job] | None = None
) -> Model:
    """The checkpoint's model for these returns and keywords, or else a new one, which it then keeps.

    A checkpoint from before models were kept has only a hash of its job. `job_of` gives the job of a candidate.
    """
    if executor.checkpoint is None:
        return fit_for_workflow(returns, keywords, executor)
    file = Path(executor.checkpoint) / f"model-{_request_digest(returns, keywords)}.npz"
    if file.exists() and (model := _stored_model(file)):
        return model
    for model, notices in _candidates(returns, keywords, executor, job_of is None and _lacks_models(file.parent)):
        if job_of is None or executor.can_resume(job_of(model)):
            with atomic_file(file.with_suffix(".json")) as record:
                record.write(msgspec.json.encode(_FitRecord(notices)))
            model.save(file)
            _repeat(notices)
            return model
    raise InputError(
        f"The checkpoint in {executor.checkpoint} is of another model, start or drift; give the prices and options of "
        "the run that made it, or choose a new folder."
    )


def _lacks_models(folder: Path) -> bool:
    """Whether it has work from before checkpoints kept their models, which are now stored before any."""
    records = [file.read_bytes() for file in folder.glob("model-*.json")]
    has_work = any(
        file.name != "checkpoint.npz" and not file.name.startswith("model-") for file in folder.glob("*.npz")
    )
    return has_work and all(b"earlier-defaults" in record for record in records)


def _candidates(
    returns: Any, keywords: dict[str, Any], executor: Executor, is_of_format_3: bool
) -> Iterator[tuple[Model, list[Notice]]]:
    """What the keywords give today, and then under each earlier release's defaults. Their warnings are held back."""
    request, here = FitRequest(**keywords), executor.for_small_jobs
    earlier = _as_in_format_3, _as_in_format_2
    for fit in (_as_in_format_3, fit_request) if is_of_format_3 else (fit_request, *earlier):
        with collected(withheld=True) as notices:
            model = fit(returns, request, here)
        if model:
            yield model, notices


def _without_factor_on_long_bars(returns: Any, request: FitRequest) -> FitRequest:
    return dataclasses.replace(request, long_memory=None) if has_long_bars(Stamps.of(returns)) else request


def _as_in_format_3(returns: Any, request: FitRequest, executor: Executor) -> Model | None:
    """None where those defaults gave the same model."""
    has_factor = request.clock if request.long_memory is None else request.long_memory
    if not has_factor and not (request.clock and request.criterion == "acf"):  # whose ACF included the nights
        return None
    model = fit_request(returns, _without_factor_on_long_bars(returns, request), executor, newest_format=3)
    warn_of_earlier_defaults()
    return model


def _as_in_format_2(returns: Any, request: FitRequest, executor: Executor) -> Model | None:
    """None where those defaults gave the same model, or could not be meant."""
    request = _without_factor_on_long_bars(returns, request)
    if request.long_memory or not (request.clock or request.emission == "empirical"):
        return None
    if request.clock:
        request = dataclasses.replace(request, long_memory=False, criterion=request.criterion or "likelihood")
    model = fit_request(returns, request, executor, newest_format=2)
    warn_of_earlier_defaults()
    return Model(
        dataclasses.replace(estimate_of(model), start_support=MIN_CELL_COUNT), notes_of(model), history_of(model)
    )


def warn_of_earlier_defaults() -> None:
    warn(
        "earlier-defaults",
        "The checkpoint was made by an earlier release, whose default model was another, and this run goes on with "
        "that model; for today's, choose a new checkpoint folder.",
    )


def _stored_model(file: Path) -> Model | None:
    try:
        model, record = load_model(file), msgspec.json.decode(file.with_suffix(".json").read_bytes(), type=_FitRecord)
    except (InputError, OSError, msgspec.DecodeError):
        warn("damaged-checkpoint", f"Fitting the model again, since {file} or its record is damaged.")
        return None
    _repeat(record.warnings)
    return model


def _repeat(notices: list[Notice]) -> None:
    for notice in notices:
        give(notice)


def _request_digest(returns: Any, keywords: dict[str, Any]) -> str:
    """A hash of what a fit is given. Stored checkpoints depend on its exact recipe."""
    series_info, times = SeriesInfo.of(returns), as_times(getattr(returns, "index", None))
    made, grid = series_info.differencing, series_info.grid
    facts = {
        "keywords": {name: np.asarray(value) for name, value in sorted(keywords.items()) if not _is_left_open(value)},
        "symbol": series_info.symbol,
        "last price": made and (made.last_price, made.doubtful_last is None),
        "grid": grid and (grid.freq, grid.session, grid.tz, grid.calendar, grid.stamped_at),
        "zone": None if times is None else str(times.tz),
    }
    digest = hashlib.sha256(to_json(facts).encode() + checks.series(returns).astype("<f8").tobytes())
    if times is not None:
        digest.update(times.as_unit("us").asi8.astype("<i8").tobytes())
    return digest.hexdigest()[:16]


def _is_left_open(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")
