"""What the commands do: check their flags, call the library, and return what to print."""

from __future__ import annotations

import dataclasses
import glob
from collections.abc import Collection
from pathlib import Path
from typing import Any

import click

import gpu_wismc as wm

from ..engine import Job, checked_drift, drift_in_words
from ..errors import InputError
from ..fitting.files import CALIBRATION
from ..gridding.indexes import when_text
from ..gridding.screening import screened
from ..model.model import notes_of
from ..notices import CODES
from ..report.figure_pool import FigurePool
from ..report.provenance import VERSION, data_rows, model_summary, warnings_summary
from ..results.loading import load_model
from ..risk.files import BACKTEST, FORECAST, unwritten_by_backtest, unwritten_by_forecast
from ..study.files import COMPARISON, STUDY, unwritten_by_study
from ..support import checks, folders, limits
from ..support.series_info import GridReport, SeriesInfo
from ..support.synthetic import demo_file
from . import options as flags
from . import steps
from .console import DATA_WARNING, FAILED, Outcome, console, cure, printable, say
from .requests import BacktestFlags, EngineFlags, ForecastFlags, ModelFlags, PathFlags, Source, StudyFlags, SweepFlags
from .shell import recorded


def _reported(text: str, folder: Path, summary: dict[str, Any]) -> Outcome:
    return Outcome(f"{text} The report is at\n{printable(str((folder / 'report.html').absolute()))}", summary)


def _summary(**facts: Any) -> dict[str, Any]:
    """For a command that writes no summary.json."""
    kind = f"gpu-wismc {click.get_current_context().command.name}"
    return {"format": kind, "version": VERSION, **facts, **warnings_summary(console().notices)}


def _saved(model: wm.Model, grid: GridReport | None, output: Path, text: str, past: Collection[str] = ()) -> Outcome:
    """An existing file is not overwritten on suspect data. Doubts whose codes are in `past` no longer count."""
    is_strict, notes, command = console().strict, notes_of(model), click.get_current_context().command.name
    suspect = {code for code, kind in CODES.items() if command in kind.guards and code not in past}
    doubts = [notice for notice in console().unaccepted if is_strict or notice.code in suspect]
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
    unwritten = unwritten_by_study(settings.sweep, bool(shape.clock)) + steps.may_be_refitted(
        output / "model.npz", shape
    )
    steps.claim_folder(output, STUDY, source, unwritten)
    with FigurePool.beside(executor.threads) as pool, executor.connected(engine.scheduler) as executor:
        from ..report.report import write_report
        from ..study.page import study_report
        from ..study.workflow import run_study

        demo = None if source.files else demo_file()
        returns = steps.read_returns(dataclasses.replace(source, files=(demo,)) if demo else source)

        def check_model(model: wm.Model) -> None:
            folders.check_replaceable(output, STUDY, "model.npz", model.save)

        hooks: dict[str, Any] = {"say": say, "start_drawing": pool.begin, "check_model": check_model}
        record = run_study(returns, settings, executor, recorded(seed=settings.seed), demo=demo, **hooks)
        say("Writing the report")
        summary = write_report(study_report(record), output, pool)
    done = wm.Study(record, executor.threads)
    resumed = f", {done.result.n_resumed:,} paths from the checkpoint" if done.result.n_resumed else ""
    ending = f"Seed {settings.seed}, back end {done.result.backend}{resumed}."
    return _reported(f"\n{done.model.summary()}\n\n{done.summary()}\n\n{ending}", output, summary)


def compare(
    source: Source, symbols: tuple[str, ...], study: StudyFlags, shape: ModelFlags, engine: EngineFlags, output: Path
) -> Outcome:
    from ..report.report import write_report
    from ..study.comparison import compare_each, comparison_record
    from ..study.comparison_page import comparison_report
    from .instruments import readers

    steps.check_model(shape)
    executor = steps.checked_executor(engine)
    settings = steps.study_settings(study, shape, executor.settled_seed(engine.seed, subfolders="*"))
    unwritten = unwritten_by_study(settings.sweep, bool(shape.clock))
    steps.claim_folder(output, COMPARISON, source, [*unwritten, "studies/*"])
    instruments = readers(source, symbols)
    others = {path.name for path in output.glob("studies/*")} - set(folders.folder_names(instruments))
    unwritten += [f"studies/{glob.escape(name)}/*" for name in others]
    folders.check_run_folder(output, COMPARISON, unwritten=unwritten)
    with executor.connected(engine.scheduler) as executor:
        comparison = compare_each(instruments, settings, executor, recorded(seed=settings.seed), say)
    say("Writing the reports")
    with FigurePool.instead(executor.threads) as pool:
        summary = write_report(comparison_report(comparison_record(comparison)), output, pool)
    outcome = _reported(f"\n{comparison.summary()}\n\nSeed {settings.seed}.", output, summary)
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
    return _saved(model, SeriesInfo.of(returns).grid, output, text)


def update(model_file: Path, source: Source, output: Path) -> Outcome:
    steps.claim_file(output, steps.input_paths(source))
    old = load_model(model_file)
    returns = steps.newer_returns(old, source)
    model, grid = old.update(returns), SeriesInfo.of(returns).grid
    past = set(grid.latest_doubts) - {*grid.doubts_after(notes_of(old).last_time), "bad-last-price"} if grid else ()
    end = notes_of(model).last_time or "the last return"
    return _saved(model, grid, output, printable(f"Saved {output}, whose data now end at {end}"), past)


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
    from ..fitting.page import calibration_report
    from ..report.report import write_report

    lams = [checks.lam(lam) for lam in sweep.lam] or LAMS
    memories = [None if isinstance(memory, str) else memory for memory in sweep.memory]
    n_paths = steps.check_count("--paths", sweep.paths, limits.MAX_PATHS)
    steps.checked_executor(engine)
    if output:
        steps.claim_folder(output, CALIBRATION, source, ["figures/*"] if 1 in (len(lams), len(memories)) else [])
    returns = steps.read_returns(source)
    table = wm.calibrate(returns, lams, memories, n_paths=n_paths, **shape.keywords(), **engine.keywords())
    if output:
        write_report(calibration_report(table, SeriesInfo.of(returns).inputs), output, FigurePool())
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
    steps.claim_folder(output, FORECAST, source, unwritten + unwritten_by_forecast(bool(wanted.positions)))
    if wanted.model and shape.keywords() not in ({"lam": "auto"}, {"lam": "auto", "emission": "state"}):
        raise InputError("--model is not refitted; leave out the options that shape a model, or --model.")
    if wanted.positions and (wanted.model or wanted.position is not None):
        raise InputError(
            "A portfolio has its own positions, and its model is fitted to today's; leave out --position and --model."
        )
    with FigurePool.beside(executor.threads) as pool, executor.connected(engine.scheduler) as executor:
        from ..report.report import write_report
        from ..risk.forecast.page import forecast_report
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
            record, made_from = run_forecast(returns, model, *job, recorded(seed=seed))
        say("Writing the report")
        summary = write_report(forecast_report(record, made_from), output, pool, [wanted.model] if wanted.model else [])
    return _reported(f"{record.summary()}\nSeed {seed}, back end {record.backend}.", output, summary)


def backtest(source: Source, wanted: BacktestFlags, shape: ModelFlags, engine: EngineFlags, output: Path) -> Outcome:
    from ..report.report import write_report
    from ..risk.backtest.page import backtest_report, early_panels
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
    steps.claim_folder(output, BACKTEST, source, unwritten_by_backtest(bool(wanted.positions), settings.rivals))
    with FigurePool.beside(executor.threads) as pool, executor.connected(engine.scheduler) as executor:
        if wanted.positions:
            returns = wm.Portfolio(read_book(source, wanted.positions, shape))
        else:
            returns = steps.read_returns(source, for_risk=shape)
        say("Fitting and forecasting")
        record = run_backtest(returns, settings, executor, recorded(seed=settings.seed), pool)
        say("Writing the report")
        pool.begin(early_panels(record))
        summary = write_report(backtest_report(record), output, pool)
    test = wm.Backtest(record, executor.threads)
    outcome = _reported(f"\n{test.summary()}\n\nSeed {test.seed}, back end {test.backend}.", output, summary)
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
