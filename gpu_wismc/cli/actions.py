"""What the commands do: check their flags, call the library, and return what to print."""

from __future__ import annotations

import dataclasses
import glob
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import click

import gpu_wismc as wm

from ..engine import Job, checked_drift, drift_in_words
from ..errors import InputError, Notice, recording
from ..gridding.indexes import when_text
from ..gridding.screening import screened
from ..model.model import notes_of
from ..report.figure_pool import FigurePool
from ..report.panels import Panel
from ..report.provenance import VERSION, data_rows, model_summary, warnings_summary
from ..results.loading import load_model
from ..support import checks, folders, limits
from ..support.series_info import GridReport, SeriesInfo
from ..support.synthetic import demo_file
from . import options as flags
from . import steps
from .console import DATA_WARNING, FAILED, Outcome, console, cure, printable, say
from .requests import BacktestFlags, EngineFlags, ForecastFlags, ModelFlags, PathFlags, Source, StudyFlags, SweepFlags
from .shell import recorded

SUSPECT_END = ("cut-file", "bad-last-price")
SUSPECT_DATA = (
    *SUSPECT_END, "other-instrument", "gap-after-model", "several-instruments", "not-prices", "not-returns",
    "overlapping-returns", "backward-bars", "stray-time", "session-misses-prices",
)  # fmt: skip
"""The codes of the warnings after which a model is not overwritten by `fit`, and by `update`."""
MOVE_CODES = ("bad-price", "likely-split", "large-move")


def _reported(text: str, folder: Path) -> Outcome:
    """Its summary also has the warnings that came too late for the file, as about replacing an edited output."""
    path = printable(str((folder / "report.html").absolute()))
    summary = json.loads((folder / "summary.json").read_bytes())
    for notice in console().notices:
        if not any(notice.text.endswith(listed) or listed.endswith(notice.text) for listed in summary["warnings"]):
            summary["warnings"].append(notice.text)
            summary["warning_codes"].append(notice.code)
    return Outcome(f"{text} The report is at\n{path}", summary)


def _summary(**facts: Any) -> dict[str, Any]:
    """For a command that writes no summary.json."""
    kind = f"gpu-wismc {click.get_current_context().command.name}"
    return {"format": kind, "version": VERSION, **facts, **warnings_summary(console().notices)}


def _saved(
    model: wm.Model, grid: GridReport | None, output: Path, suspect_codes: Collection[str], text: str
) -> Outcome:
    """An existing file is not overwritten on suspect data."""
    is_strict, notes = console().strict, notes_of(model)
    doubts = [notice for notice in console().unaccepted if is_strict or notice.code in suspect_codes]
    facts = {
        "output": str(output),
        "model": model_summary(model),
        "last_time": notes.last_time,
        "last_price": notes.last_price,
    }
    if doubts and output.exists():
        error = f"{output} is left as it was, because the data are suspect; {cure(doubts, _confirmations(grid))}."
        return Outcome("", _summary(saved=False, **facts), error, DATA_WARNING if is_strict else FAILED)
    model.save(output)
    return Outcome(text, _summary(saved=True, **facts))


def _confirmations(grid: GridReport | None) -> dict[str, str]:
    """A last price that is only accepted would be doubted again by every forecast from the model."""
    import pandas as pd

    time = grid.latest_doubts.get("bad-last-price") if grid else None
    return {"bad-last-price": f"--keep {when_text(pd.Timestamp(time))}"} if time else {}


def run(source: Source, study: StudyFlags, shape: ModelFlags, engine: EngineFlags, output: Path) -> Outcome:
    """Without files, it is the demo."""
    steps.check_model(shape)
    executor = steps.checked_executor(engine)
    settings = steps.study_settings(study, shape, executor.settled_seed(engine.seed))
    unwritten = steps.unwritten_by_study(study, shape) + steps.may_be_refitted(output / "model.npz", shape)
    steps.claim_folder(output, folders.STUDY, source, unwritten)
    with FigurePool.beside(executor.threads) as pool, executor.connected(engine.scheduler) as executor:
        from ..report.page import PendingFigure, order
        from ..study.page import write_study
        from ..study.workflow import run_study

        demo = None if source.files else demo_file()
        returns = steps.read_returns(dataclasses.replace(source, files=(demo,)) if demo else source)
        started: dict[str, PendingFigure] = {}

        def start_drawing(panels: list[Panel]) -> None:
            started.update((figure.panel.name, figure) for figure in order(pool, panels))

        def check_model(model: wm.Model) -> None:
            folders.check_replaceable(output, folders.STUDY, "model.npz", model.save)

        hooks: dict[str, Any] = {"say": say, "start_drawing": start_drawing, "check_model": check_model}
        record = run_study(returns, settings, executor, recorded(seed=settings.seed), demo=demo, **hooks)
        say("Writing the report")
        write_study(record, output, pool, started)
    done = wm.Study(record, executor.threads)
    resumed = f", {done.result.n_resumed:,} paths from the checkpoint" if done.result.n_resumed else ""
    ending = f"Seed {settings.seed}, back end {done.result.backend}{resumed}."
    return _reported(f"\n{done.model.summary()}\n\n{done.summary()}\n\n{ending}", output)


def compare(
    source: Source, symbols: tuple[str, ...], study: StudyFlags, shape: ModelFlags, engine: EngineFlags, output: Path
) -> Outcome:
    from ..study.comparison import compare_each
    from .instruments import readers

    steps.check_model(shape)
    executor = steps.checked_executor(engine)
    settings = steps.study_settings(study, shape, executor.settled_seed(engine.seed, subfolders="*"))
    unwritten = steps.unwritten_by_study(study, shape)
    steps.claim_folder(output, folders.COMPARISON, source, [*unwritten, "studies/*"])
    instruments = readers(source, symbols)
    others = {path.name for path in output.glob("studies/*")} - set(folders.folder_names(instruments))
    unwritten += [f"studies/{glob.escape(name)}/*" for name in others]
    folders.check_run_folder(output, folders.COMPARISON, unwritten=unwritten)
    with executor.connected(engine.scheduler) as executor:
        comparison = compare_each(instruments, settings, executor, recorded(seed=settings.seed), say)
    say("Writing the reports")
    comparison.save(output)
    outcome = _reported(f"\n{comparison.summary()}\n\nSeed {settings.seed}.", output)
    if comparison.failures:
        return dataclasses.replace(outcome, error=f"Left out: {', '.join(comparison.failures)}. The rest are written.")
    return outcome


def fit(source: Source, shape: ModelFlags, engine: EngineFlags, output: Path) -> Outcome:
    steps.check_model(shape)
    executor = steps.checked_executor(engine)
    steps.claim_file(output, steps.input_paths(source))
    returns = steps.read_returns(source)
    model = steps.fit_model(returns, shape.keywords(), source.grid, executor)
    text = f"{model.summary()}\nSaved {printable(str(output))}"
    return _saved(model, SeriesInfo.of(returns).grid, output, SUSPECT_END, text)


def update(model_file: Path, source: Source, output: Path) -> Outcome:
    steps.claim_file(output, steps.input_paths(source))
    old = load_model(model_file)
    returns = steps.newer_returns(old, source)
    model, grid = old.update(returns), SeriesInfo.of(returns).grid
    suspect = [*SUSPECT_DATA, *(grid.doubts_after(notes_of(old).last_time) if grid else MOVE_CODES)]
    end = notes_of(model).last_time or "the last return"
    return _saved(model, grid, output, suspect, printable(f"Saved {output}, whose data now end at {end}"))


def simulate(model_file: Path, wanted: PathFlags, engine: EngineFlags, output: Path) -> Outcome:
    from ..model.horizon import Horizon

    steps.check_count("--paths", wanted.paths, limits.MAX_PATHS)
    if wanted.steps is not None:
        Horizon.parsed(wanted.steps, "--steps", limits.MAX_STEPS)
    steps.claim_file(output, [model_file])
    model = load_model(model_file)
    pair: Any = (
        tuple(flags.REAL.convert(part, None, None) for part in wanted.start.split(",")) if "," in wanted.start else ()
    )
    record = wm.write_paths(
        model,
        output,
        wanted.paths,
        wanted.steps or model.n_returns,
        values=wanted.values,
        first_price=wanted.first_price,
        first_path=wanted.first_path,
        start=pair or wanted.start,
        resample=wanted.resample,
        drift=wanted.drift,
        **engine.keywords(),
    )
    text = (
        f"Wrote the {record['values']} of {record['n_paths']:,} paths of {record['n_steps']:,} steps to "
        f"{printable(str(output))} (seed {record['seed']}, back end {record['backend']})"
    )
    job = Job.checked(model, record["n_steps"], record["seed"], "stationary", resample=0)
    drift = drift_in_words(job, checked_drift(wanted.drift), steps.checked_executor(engine))
    return Outcome(f"{text}\n{drift}", _summary(output=str(output), paths=record))


def inspect(source: Source) -> Outcome:
    series, error = steps.read_series(source), ""
    first, last = (f"{series.iloc[row]:.10g} at {series.index[row]}" for row in (0, -1))
    try:
        series = steps.as_returns(series, source)
        screened(series, strict=False, compounds=False)
    except InputError as fault:  # what was read helps most when gridding fails
        error = str(fault)
    series_info = SeriesInfo.of(series)
    rows = [*data_rows(series_info), ("First", first), ("Last", last)]
    text = "\n".join(f"{title:<13} {printable(cell)}" for title, cell in rows)
    return Outcome(text, _summary(**series_info.as_attrs(), first=first, last=last), error)


def calibrate(
    source: Source, sweep: SweepFlags, shape: ModelFlags, engine: EngineFlags, output: Path | None
) -> Outcome:
    from ..fitting.calibration import LAMS
    from ..fitting.page import write_calibration

    lams = [checks.lam(lam) for lam in sweep.lam] or LAMS
    memories = [None if isinstance(memory, str) else memory for memory in sweep.memory]
    n_paths = steps.check_count("--paths", sweep.paths, limits.MAX_PATHS)
    steps.checked_executor(engine)
    if output:
        steps.claim_folder(
            output, folders.CALIBRATION, source, ["figures/*"] if 1 in (len(lams), len(memories)) else []
        )
    returns = steps.read_returns(source)
    table = wm.calibrate(returns, lams, memories, n_paths=n_paths, **shape.keywords(), **engine.keywords())
    if output:
        write_calibration(table, output, SeriesInfo.of(returns).inputs)
    if "log_likelihood" in table:
        header, style = " log-likelihood     error", "{0.log_likelihood:15.5f} {0.log_likelihood_error:9.5f}"
    else:
        header, style = "       mse   MC error  ACF error", "{0.mse:10.3e} {0.mse_error:10.1e} {0.acf_error:10.3f}"
    lines = [
        f"{row.lam:6g} {row.memory:7g} {style.format(row)}{'  best' if row.best else ''}" for row in table.itertuples()
    ]
    return Outcome("\n".join([f"   lam  memory {header}", *lines]), _summary(calibration=table.to_dict("records")))


def forecast(source: Source, wanted: ForecastFlags, shape: ModelFlags, engine: EngineFlags, output: Path) -> Outcome:
    steps.check_model(shape)
    steps.check_count("--paths", wanted.paths, limits.MAX_PATHS)
    levels = list(map(checks.level, wanted.level))
    executor = steps.checked_executor(engine)
    seed = executor.settled_seed(engine.seed)
    if steps.resumes_the_first_forecast(executor):
        wanted = dataclasses.replace(wanted, drift="fitted")
        shape = shape if wanted.model else dataclasses.replace(shape, emission=shape.emission or "state", clock=False)
    unwritten = ["model.npz"] if wanted.model else steps.may_be_refitted(output / "model.npz", shape)
    if not wanted.positions:
        unwritten += ["holdings.csv", "*contributions.*", "diversification.csv", "*correlations.*"]
    steps.claim_folder(output, folders.FORECAST, source, [*unwritten, "figures/clock.*"])
    if wanted.model and shape.keywords() not in ({"lam": "auto"}, {"lam": "auto", "emission": "state"}):
        raise InputError("--model is not refitted; leave out the options that shape a model, or --model.")
    if wanted.positions and (wanted.model or wanted.position is not None):
        raise InputError(
            "A portfolio has its own positions, and its model is fitted to today's; leave out --position and --model."
        )
    notices: list[Notice] = []
    with FigurePool.beside(executor.threads) as pool, executor.connected(engine.scheduler) as executor:
        from ..risk.forecast.page import write_forecast
        from ..risk.forecast.simulation import BARRIERS, ForecastSettings
        from ..risk.forecast.workflow import forecast_book, run_forecast
        from .instruments import read_book

        settings = ForecastSettings.checked(
            horizon=wanted.horizon,
            n_paths=wanted.paths,
            levels=levels,
            barriers=wanted.rho or BARRIERS,
            drift=wanted.drift,
            position=wanted.position,
            seed=seed,
            start="last",
            resample=wanted.resample,
            calendar=source.grid.calendar,
        )
        job = settings, shape.keywords(), executor
        with recording(notices):
            model, returns, book = load_model(wanted.model) if wanted.model else None, None, None
            if wanted.positions:
                book = read_book(source, wanted.positions, shape)
            elif model is None:
                returns = steps.read_returns(source, for_risk=shape)
            elif source.files:
                returns = steps.newer_returns(model, source)
                model = model.update(returns)
        say("Forecasting" if model else "Fitting and forecasting")
        if book:
            record, made_from = forecast_book(book, *job, recorded(seed=seed))
        else:
            record, made_from = run_forecast(returns, model, *job, recorded(seed=seed), notices)
        say("Writing the report")
        write_forecast(record, made_from, output, pool, [wanted.model] if wanted.model else [])
    return _reported(f"{record.summary()}\nSeed {seed}, back end {record.backend}.", output)


def backtest(source: Source, wanted: BacktestFlags, shape: ModelFlags, engine: EngineFlags, output: Path) -> Outcome:
    from ..risk.backtest.page import write_backtest
    from ..risk.backtest.run import BacktestSettings, run_backtest
    from .instruments import read_book

    steps.check_model(shape)
    executor = steps.checked_executor(engine)
    settings = BacktestSettings.checked(
        horizon=wanted.horizon,
        train=wanted.train,
        levels=wanted.level,
        n_paths=wanted.paths,
        refit=wanted.refit,
        drift=wanted.drift,
        rivals=not wanted.no_rivals,
        position=wanted.position,
        seed=executor.settled_seed(engine.seed),
        fitting=shape.keywords(),
    )
    unwritten = ["figures/breaches_*", "figures/ranks_by_time.*"]  # by the levels and the data
    unwritten += ["rivals.csv"] if wanted.no_rivals else []
    steps.claim_folder(
        output, folders.BACKTEST, source, unwritten if wanted.positions else [*unwritten, "holdings.csv"]
    )
    with FigurePool.beside(executor.threads) as pool, executor.connected(engine.scheduler) as executor:
        if wanted.positions:
            returns = wm.Portfolio(read_book(source, wanted.positions, shape))
        else:
            returns = steps.read_returns(source, for_risk=shape)
        say("Fitting and forecasting")
        record = run_backtest(returns, settings, executor, recorded(seed=settings.seed), pool)
        say("Writing the report")
        write_backtest(record, output, pool)
    test = wm.Backtest(record, executor.threads)
    outcome = _reported(f"\n{test.summary()}\n\nSeed {test.seed}, back end {test.backend}.", output)
    return dataclasses.replace(outcome, has_failed_backtest=test.verdict.grade == "fails")


def doctor(device: int | None, full: bool) -> None:
    from ..doctor.examination import examine

    failed = False
    for line in examine(None if device is None else checks.whole("--device", device, 0, 1023), full):
        click.echo(line.text)
        failed |= line.is_failure
    if failed:
        raise click.ClickException(
            "A line above says FAILED; do not use a back end that failed its test, and report the output above."
        )
