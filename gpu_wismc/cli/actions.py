"""What the commands do: check their flags, call the library, and print."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import click

import gpu_wismc as wm

from ..engine.ensemble import settled_seed
from ..errors import InputError, Notice, OtherInstrumentWarning, recording
from ..gridding.screening import screened
from ..model.model import notes_of
from ..report.figure_pool import FigurePool
from ..report.panels import Panel
from ..report.provenance import data_rows
from ..results.loading import load_model
from ..support import checks, folders, limits
from ..support.files import to_json
from ..support.origin import Origin
from ..support.synthetic import demo_file
from . import options as flags
from . import steps
from .requests import BacktestFlags, EngineFlags, ForecastFlags, ModelFlags, PathFlags, Source, StudyFlags, SweepFlags
from .shell import printable, recorded, say, warnings_so_far


def _echo(text: str) -> None:
    click.echo("\n".join(map(printable, text.split("\n"))))


def _echo_report(lead: str, folder: Path) -> None:
    click.echo(f"{lead} The report is at")
    click.echo(printable(str((folder / "report.html").absolute())))


def run(source: Source, study: StudyFlags, shape: ModelFlags, engine: EngineFlags, output: Path) -> None:
    """Without files, it is the demo."""
    steps.check_model(shape)
    options = steps.engine_options(engine)
    settings = steps.study_settings(study, shape, settled_seed(engine.seed, options))
    folders.check_run_folder(output, folders.STUDY, steps.input_paths(source))
    with FigurePool.beside(options.threads) as pool, steps.connected(options, engine.scheduler) as options:
        from ..report.page import PendingFigure, order
        from ..study.page import write_study
        from ..study.workflow import run_study

        demo = None if source.files else demo_file()
        returns = steps.read_returns(dataclasses.replace(source, files=(demo,)) if demo else source)
        started: dict[str, PendingFigure] = {}

        def start_drawing(panels: list[Panel]) -> None:
            started.update((figure.panel.name, figure) for figure in order(pool, panels))

        invocation = recorded(seed=settings.seed)
        record = run_study(returns, settings, options, invocation, demo=demo, say=say, start_drawing=start_drawing)
        say("Writing the report")
        write_study(record, output, pool, started)
    done = wm.Study(record, options.threads)
    _echo(f"\n{done.model.summary()}\n\n{done.summary()}")
    resumed = f", {done.result.n_resumed:,} paths from the checkpoint" if done.result.n_resumed else ""
    _echo_report(f"\nSeed {settings.seed}, back end {done.result.backend}{resumed}.", output)


def compare(
    source: Source, symbols: tuple[str, ...], study: StudyFlags, shape: ModelFlags, engine: EngineFlags, output: Path
) -> None:
    from ..study.comparison import compare_each, shared_seed
    from .instruments import readers

    steps.check_model(shape)
    options = steps.engine_options(engine)
    settings = steps.study_settings(study, shape, shared_seed(engine.seed, options))
    folders.check_run_folder(output, folders.COMPARISON, steps.input_paths(source))
    with steps.connected(options, engine.scheduler) as options:
        comparison = compare_each(readers(source, symbols), settings, options, recorded(seed=settings.seed), say)
    say("Writing the reports")
    comparison.save(output)
    _echo(f"\n{comparison.summary()}")
    _echo_report(f"\nSeed {settings.seed}.", output)
    if comparison.failures:
        raise click.ClickException(printable(f"Left out: {', '.join(comparison.failures)}. The rest are written."))


def fit(source: Source, shape: ModelFlags, engine: EngineFlags, output: Path) -> None:
    steps.check_model(shape)
    options = steps.engine_options(engine)
    steps.check_output_file(output, steps.input_paths(source))
    model = steps.fit_model(steps.read_returns(source), shape.keywords(), source.grid, options)
    model.save(output)
    click.echo(f"{model.summary()}\nSaved {printable(str(output))}")


def update(model_file: Path, source: Source, output: Path) -> None:
    steps.check_output_file(output, steps.input_paths(source))
    model, _ = steps.updated_model(model_file, source)
    if output.exists() and output.samefile(model_file) and OtherInstrumentWarning in warnings_so_far().values():
        raise InputError(f"{model_file} is left as it was; if these prices are right, write to another file with -o.")
    model.save(output)
    end = notes_of(model).last_time or "the last return"
    click.echo(printable(f"Saved {output}, whose data now end at {end}"))


def simulate(model_file: Path, wanted: PathFlags, engine: EngineFlags, output: Path) -> None:
    from ..engine.drift import checked_drift, drift_in_words
    from ..engine.job import Job
    from ..model.horizon import Horizon

    steps.check_count("--paths", wanted.paths, limits.MAX_PATHS)
    if wanted.steps is not None:
        Horizon.parsed(wanted.steps, "--steps", limits.MAX_STEPS)
    steps.check_output_file(output, [model_file])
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
    click.echo(
        f"Wrote the {record['values']} of {record['n_paths']:,} paths of {record['n_steps']:,} steps to "
        f"{printable(str(output))} (seed {record['seed']}, back end {record['backend']})"
    )
    job = Job.checked(model, record["n_steps"], record["seed"], "stationary", resample=0)
    click.echo(drift_in_words(job, checked_drift(wanted.drift), steps.engine_options(engine)))


def inspect(source: Source, as_json: bool) -> None:
    series = steps.read_series(source)
    first, last = (f"{series.iloc[row]:.10g} at {series.index[row]}" for row in (0, -1))
    try:
        series = steps.as_returns(series, source)
        screened(series, strict=False, compounds=False)
    finally:  # what was read helps most when gridding fails
        origin = Origin.of(series)
        if as_json:
            facts = {**origin.as_attrs(), "first": first, "last": last, "warnings": list(warnings_so_far())}
            click.echo(to_json(facts, indent=2))
        else:
            rows = [*data_rows(origin), ("First", first), ("Last", last)]
            click.echo("\n".join(f"{title:<13} {printable(text)}" for title, text in rows))


def calibrate(source: Source, sweep: SweepFlags, shape: ModelFlags, engine: EngineFlags, output: Path | None) -> None:
    from ..fitting.calibration import LAMS
    from ..fitting.page import write_calibration

    lams = [checks.lam(lam) for lam in sweep.lam] or LAMS
    memories = [None if isinstance(memory, str) else memory for memory in sweep.memory]
    n_paths = steps.check_count("--paths", sweep.paths, limits.MAX_PATHS)
    steps.engine_options(engine)
    if output:
        folders.check_run_folder(output, folders.CALIBRATION, steps.input_paths(source))
    returns = steps.read_returns(source)
    table = wm.calibrate(returns, lams, memories, n_paths=n_paths, **shape.keywords(), **engine.keywords())
    if output:
        write_calibration(table, output, Origin.of(returns).inputs)
    if "log_likelihood" in table:
        click.echo("   lam  memory  log-likelihood     error")
        for row in table.itertuples():
            figures = f"{row.log_likelihood:15.5f} {row.log_likelihood_error:9.5f}"
            click.echo(f"{row.lam:6g} {row.memory:7g} {figures}{'  best' * row.best}")
        return
    click.echo("   lam  memory        mse   MC error  ACF error")
    for row in table.itertuples():
        click.echo(
            f"{row.lam:6g} {row.memory:7g} {row.mse:10.3e} {row.mse_error:10.1e} "
            f"{row.acf_error:10.3f}{'  best' * row.best}"
        )


def forecast(source: Source, wanted: ForecastFlags, shape: ModelFlags, engine: EngineFlags, output: Path) -> None:
    steps.check_model(shape)
    steps.check_count("--paths", wanted.paths, limits.MAX_PATHS)
    levels = list(map(steps.check_level, wanted.level))
    options = steps.engine_options(engine)
    seed = settled_seed(engine.seed, options)
    folders.check_run_folder(output, folders.FORECAST, steps.input_paths(source))
    notices: list[Notice] = []
    with FigurePool.beside(options.threads) as pool, steps.connected(options, engine.scheduler) as options:
        from ..risk.forecast.page import write_forecast
        from ..risk.forecast.simulation import BARRIERS, ForecastSettings
        from ..risk.forecast.workflow import run_forecast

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
        with recording(notices):
            if wanted.model is None:
                model, returns = None, steps.read_returns(source, for_risk=shape)
                say("Fitting and forecasting")
            elif shape.keywords() not in ({"lam": "auto"}, {"lam": "auto", "emission": "state"}):
                raise InputError("--model is not refitted; leave out the options that shape a model, or --model.")
            else:
                model, returns = steps.updated_model(wanted.model, source)
        record, made_from = run_forecast(
            returns, model, settings, shape.keywords(), options, recorded(seed=seed), notices
        )
        say("Writing the report")
        write_forecast(record, made_from, output, pool, [wanted.model] if wanted.model else [])
    _echo_report(f"{record.summary()}\nSeed {seed}, back end {record.backend}.", output)


def backtest(source: Source, wanted: BacktestFlags, shape: ModelFlags, engine: EngineFlags, output: Path) -> None:
    from ..risk.backtest.page import write_backtest
    from ..risk.backtest.workflow import BacktestSettings, run_backtest

    steps.check_model(shape)
    options = steps.engine_options(engine)
    terms = BacktestSettings.checked(
        horizon=wanted.horizon,
        train=wanted.train,
        levels=wanted.level,
        n_paths=wanted.paths,
        refit=wanted.refit,
        drift=wanted.drift,
        rivals=not wanted.no_rivals,
        position=None,
        seed=engine.seed,
        fitting=shape.keywords(),
    )
    folders.check_run_folder(output, folders.BACKTEST, steps.input_paths(source))
    with FigurePool.beside(options.threads) as pool, steps.connected(options, engine.scheduler) as options:
        returns = steps.read_returns(source, for_risk=shape)
        say("Fitting and forecasting")
        record = run_backtest(returns, terms, options, recorded(seed=terms.seed), pool)
        say("Writing the report")
        write_backtest(record, output, pool)
    test = wm.Backtest(record, options.threads)
    _echo(f"\n{test.summary()}")
    _echo_report(f"\nSeed {test.seed}, back end {test.backend}.", output)


def doctor(device: int | None, full: bool) -> None:
    from ..doctor.examination import examine

    failed = False
    for line in examine(None if device is None else checks.whole("--device", device, 0, 1023), full):
        click.echo(line.text)
        failed |= line.is_failure
    if failed:
        raise click.ClickException("A self-test failed; do not use that back end, and report the output above.")
