"""What the commands do: check their flags, call the library, and return what to print."""

from __future__ import annotations

import dataclasses
import functools
import glob
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import click

import gpu_wismc as wm

from ..engine import MARTINGALE, checked_drift, drift_in_words, paths_job
from ..errors import InputError
from ..fitting.files import CALIBRATION
from ..gridding.indexes import when_text
from ..gridding.screening import screened
from ..model.joint import JointModel, joint_contents, updated_joint
from ..model.model import estimate_of, notes_of
from ..model.scenario import Scenario
from ..notices import CODES, collected
from ..report.drawing import PLOTTING
from ..report.figure_pool import FigurePool
from ..report.provenance import VERSION, data_rows, model_summary, warnings_summary
from ..report.report import Report, write_report
from ..results.loading import load_any_model, load_model
from ..risk.files import BACKTEST, FORECAST, unwritten_by_backtest, unwritten_by_forecast
from ..study.files import COMPARISON, STUDY, unwritten_by_study
from ..support import checks, folders, limits
from ..support.series_info import GridReport, SeriesInfo
from ..support.synthetic import demo_file
from . import options, steps
from .console import DATA_WARNING, FAILED, Outcome, console, cure, printable, say
from .requests import Request
from .shell import recorded


def _figure_pool(request: Request, start: Callable[[int | None], FigurePool]) -> FigurePool:
    return FigurePool() if request.flags.no_report else start(request.engine.get("threads"))


def _written(request: Request, report: Report, pool: FigurePool, kept: Sequence[Path] = ()) -> dict[str, Any]:
    say("Writing the tables" if request.flags.no_report else "Writing the report")
    return write_report(report.without_page() if request.flags.no_report else report, request.output, pool, kept)


def _reported(request: Request, text: str, summary: dict[str, Any]) -> Outcome:
    if request.flags.no_report:
        return Outcome(f"{text} The tables are in\n{printable(str(request.output.absolute()))}", summary)
    return Outcome(f"{text} The report is at\n{printable(str((request.output / 'report.html').absolute()))}", summary)


def _claim(request: Request, kind: folders.FolderKind, unwritten: list[str]) -> list[str]:
    """Returns all the patterns for the files that this run may not write."""
    unwritten = [*unwritten, "*report.html", "*figures/*"] if request.flags.no_report else unwritten
    steps.claim_folder(request.output, kind, request.source, unwritten)
    return unwritten


def _summary(**facts: Any) -> dict[str, Any]:
    """For a command that writes no summary.json."""
    kind = f"gpu-wismc {click.get_current_context().command.name}"
    return {"format": kind, "version": VERSION, **facts, **warnings_summary(console().notices)}


def _saved(
    model: wm.Model | JointModel, grid: GridReport | None, output: Path, text: str, past: Collection[str] = ()
) -> Outcome:
    """An existing file is not overwritten on suspect data. Doubts whose codes are in `past` no longer count."""
    is_strict, command = console().strict, click.get_current_context().command.name
    suspect = {code for code, kind in CODES.items() if command in kind.guards and code not in past}
    doubts = [notice for notice in console().unaccepted if is_strict or notice.code in suspect]
    facts: dict[str, Any] = {"output": str(output), "last_time": _last_time(model)}
    if isinstance(model, JointModel):
        last_prices = [notes.last_price for notes in joint_contents(model).notes]
        facts["model"] = {"names": model.names, "n_returns": model.n_returns}
        facts["last_price"] = dict(zip(model.names, last_prices, strict=True))
    else:
        facts |= {"model": model_summary(model), "last_price": notes_of(model).last_price}
    if doubts and output.exists():
        error = f"{output} is left as it was, because the data are suspect; {cure(doubts, _confirmations(grid))}."
        return Outcome("", _summary(saved=False, **facts), error, DATA_WARNING if is_strict else FAILED)
    model.save(output)
    return Outcome(text, _summary(saved=True, **facts))


def _last_time(model: wm.Model | JointModel) -> str | None:
    return (joint_contents(model).notes[0] if isinstance(model, JointModel) else notes_of(model)).last_time


def _confirmations(grid: GridReport | None) -> dict[str, str]:
    """A last price that is only accepted would be doubted again by every forecast from the model."""
    import pandas as pd

    time = grid.latest_doubts.get("bad-last-price") if grid else None
    return {"bad-last-price": f"--keep {when_text(pd.Timestamp(time))}"} if time else {}


def run(request: Request) -> Outcome:
    """Without files, it is the demo."""
    source, output = request.source, request.output
    steps.check_model(request)
    executor = steps.checked_executor(request)
    settings = steps.study_settings(request, executor.settled_seed(request.flags.seed))
    unwritten = unwritten_by_study(settings.sweep, bool(request.fitting.get("clock"))) + steps.may_be_refitted(
        output / "model.npz", request.fitting
    )
    _claim(request, STUDY, unwritten)
    with _figure_pool(request, FigurePool.beside) as pool, executor.connected(request.flags.scheduler) as executor:
        from ..study.page import study_report
        from ..study.workflow import run_study

        demo = None if source.files else demo_file()
        returns = steps.read_returns(dataclasses.replace(source, files=(demo,)) if demo else source)

        def check_model(model: wm.Model) -> None:
            folders.check_replaceable(output, STUDY, "model.npz", model.save)

        hooks: dict[str, Any] = {"say": say, "start_drawing": pool.begin, "check_model": check_model}
        record = run_study(returns, settings, executor, recorded(seed=settings.seed), demo=demo, **hooks)
        summary = _written(request, study_report(record), pool)
    done = wm.Study(record, executor.threads)
    resumed = f", {done.result.n_resumed:,} paths from the checkpoint" if done.result.n_resumed else ""
    ending = f"Seed {settings.seed}, back end {done.result.backend}{resumed}."
    return _reported(request, f"\n{done.model.summary()}\n\n{done.summary()}\n\n{ending}", summary)


def compare(request: Request) -> Outcome:
    from ..study.comparison import compare_each, comparison_record
    from ..study.comparison_page import comparison_report
    from .instruments import readers

    source, flags, output = request.source, request.flags, request.output
    steps.check_model(request)
    executor = steps.checked_executor(request)
    settings = steps.study_settings(request, executor.settled_seed(request.flags.seed, subfolders="*"))
    unwritten = unwritten_by_study(settings.sweep, bool(request.fitting.get("clock")))
    unwritten = _claim(request, COMPARISON, [*unwritten, "studies/*"])
    unwritten.remove("studies/*")  # once the instruments are known, only the others' are spared
    instruments = readers(source, flags.symbols)
    others = {path.name for path in output.glob("studies/*")} - set(folders.folder_names(instruments))
    unwritten += [f"studies/{glob.escape(name)}/*" for name in others]
    folders.check_run_folder(output, COMPARISON, unwritten=unwritten)
    with executor.connected(request.flags.scheduler) as executor:
        comparison = compare_each(instruments, settings, executor, recorded(seed=settings.seed), say)
    with _figure_pool(request, FigurePool.instead) as pool:
        summary = _written(request, comparison_report(comparison_record(comparison)), pool)
    outcome = _reported(request, f"\n{comparison.summary()}\n\nSeed {settings.seed}.", summary)
    if comparison.failures:
        return dataclasses.replace(outcome, error=f"Left out: {', '.join(comparison.failures)}. The rest are written.")
    return outcome


def fit(request: Request) -> Outcome:
    from ..fitting.fit import fit_for_workflow, with_trend_checked

    source, output = request.source, request.output
    steps.check_model(request)
    executor = steps.checked_executor(request)
    steps.claim_file(output, steps.input_paths(source))
    model: wm.Model | JointModel
    if request.flags.joint:
        from ..fitting.joint import checked_joint_keywords, fit_aligned
        from .instruments import read_assets

        keywords = checked_joint_keywords(request.fitting)
        by_asset, sessions = read_assets(source)
        say("Fitting")
        model, returns = fit_aligned(by_asset, sessions, keywords, executor), next(iter(by_asset.values()))
    else:
        returns = steps.read_returns(source)
        say("Fitting and calibrating" if request.fitting["lam"] == "auto" else "Fitting")
        model = fit_for_workflow(returns, request.fitting | {"calendar": source.grid.get("calendar")}, executor)
        model = with_trend_checked(model)
    text = f"{model.summary()}\nSaved {printable(str(output))}"
    return _saved(model, SeriesInfo.of(returns).grid, output, text)


def update(request: Request) -> Outcome:
    source, flags, output = request.source, request.flags, request.output
    steps.claim_file(output, steps.input_paths(source))
    old = load_any_model(flags.model)
    model: wm.Model | JointModel
    if isinstance(old, JointModel):
        from .instruments import read_assets

        by_asset = read_assets(source, old)[0]
        model, returns = updated_joint(old, by_asset), next(iter(by_asset.values()))
    else:
        returns = steps.newer_returns(old, source)
        model = old.update(returns)
    grid = SeriesInfo.of(returns).grid
    past = set(grid.latest_doubts) - {*grid.doubts_after(_last_time(old)), "bad-last-price"} if grid else ()
    end = _last_time(model) or "the last return"
    return _saved(model, grid, output, printable(f"Saved {output}, whose data now end at {end}"), past)


def simulate(request: Request) -> Outcome:
    from ..model.horizon import Horizon

    flags, output = request.flags, request.output
    steps.check_count("--paths", flags.paths, limits.MAX_PATHS)
    if flags.steps is not None:
        Horizon.parsed(flags.steps, "--steps", limits.MAX_STEPS)
    steps.claim_file(output, [flags.model])
    model = load_any_model(flags.model)
    if flags.steps is None and not isinstance(model, JointModel):
        estimate_of(model).require_data("The default length of a path", "give --steps")
    pair: Any = (
        tuple(options.REAL.convert(part, None, None) for part in flags.start.split(",")) if "," in flags.start else ()
    )
    record = wm.write_paths(
        model,
        output,
        flags.paths,
        flags.steps or model.n_returns,
        values=flags.values,
        first_price=flags.first_price,
        first_path=flags.first_path,
        start=pair or flags.start,
        resample=flags.resample,
        drift=flags.drift,
        volatility=flags.volatility,
        bars=flags.bars,
        price_step=flags.price_step,
        seed=flags.seed,
        **request.engine,
    )
    text = (
        f"Wrote the {record['values']} of {record['n_paths']:,} paths of {record['n_steps']:,} steps to "
        f"{printable(str(output))} (seed {record['seed']}, back end {record['backend']})"
    )
    with collected(withheld=True):  # its warnings have just been given
        job = paths_job(model, record["n_steps"], record["seed"], pair or flags.start, 0, flags.volatility)
    drift = drift_in_words(job, checked_drift(flags.drift), steps.checked_executor(request))
    if flags.price_step and flags.drift == MARTINGALE:
        drift += " Rounding to the price step adds a bounce that one can earn, so charge half a step for each trade."
    lines = [text, drift, Scenario.checked(pair or flags.start, flags.volatility).in_words()]
    return Outcome("\n".join(filter(None, lines)), _summary(output=str(output), paths=record))


def inspect(request: Request) -> Outcome:
    source = request.source
    if request.flags.positions:
        from .instruments import inspect_portfolio

        text, facts, error = inspect_portfolio(source, request.flags.positions)
        return Outcome(text, _summary(**facts), error)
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


def calibrate(request: Request) -> Outcome:
    from ..fitting.calibration import LAMS
    from ..fitting.page import calibration_report

    source, flags, output = request.source, request.flags, request.output
    lams = [checks.lam(lam) for lam in flags.lam] or LAMS
    memories = [None if isinstance(memory, str) else memory for memory in flags.memory]
    n_paths = steps.check_count("--paths", flags.paths, limits.MAX_PATHS)
    steps.checked_executor(request)
    if output:
        steps.claim_folder(output, CALIBRATION, source, ["figures/*"] if 1 in (len(lams), len(memories)) else [])
    returns = steps.read_returns(source)
    shape = {name: value for name, value in request.fitting.items() if name not in ("lam", "memory")}
    table = wm.calibrate(returns, lams, memories, n_paths=n_paths, seed=flags.seed, **shape, **request.engine)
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


def forecast(request: Request) -> Outcome:
    steps.check_model(request)
    executor = steps.checked_executor(request)
    seed = executor.settled_seed(request.flags.seed)
    if steps.resumes_the_first_forecast(executor):
        request.flags.drift = "fitted"
        if not request.flags.model:
            request = dataclasses.replace(request, fitting={"emission": "state"} | request.fitting | {"clock": False})
    source, flags, output = request.source, request.flags, request.output
    unwritten = ["model.npz"] if flags.model else steps.may_be_refitted(output / "model.npz", request.fitting)
    _claim(request, FORECAST, unwritten + unwritten_by_forecast(bool(flags.positions)))
    if flags.model and request.fitting not in ({"lam": "auto"}, {"lam": "auto", "emission": "state"}):
        raise InputError("--model is not refitted; leave out the options that shape a model, or --model.")
    if flags.positions and (flags.model or flags.position is not None):
        raise InputError(
            "A portfolio has its own positions, and its model is fitted to today's; leave out --position and --model."
        )
    start = functools.partial(FigurePool.beside, modules=[*PLOTTING, "pandas", "gpu_wismc.risk.forecast.record"])
    with _figure_pool(request, start) as pool, executor.connected(flags.scheduler) as executor:
        from ..risk.forecast.page import forecast_report
        from ..risk.forecast.workflow import run_forecast
        from ..risk.settings import BARRIERS, ForecastSettings

        settings = ForecastSettings.of(
            steps.risk_settings(request, seed),
            horizon=flags.horizon,
            barriers=flags.rho or BARRIERS,
            start=flags.start,
            volatility=flags.volatility,
            resample=flags.resample,
            calendar=source.grid.get("calendar"),
        )
        model, returns = load_model(flags.model) if flags.model else None, None
        if model is None:
            returns = _returns_or_portfolio(request)
        elif source.files:
            returns = steps.newer_returns(model, source)
            model = model.update(returns)
        say("Forecasting" if model else "Fitting and forecasting")
        record, made_from = run_forecast(returns, model, settings, executor, recorded(seed=seed))
        summary = _written(request, forecast_report(record, made_from), pool, [flags.model] if flags.model else [])
    return _reported(request, f"{record.summary()}\nSeed {seed}, back end {record.backend}.", summary)


def _returns_or_portfolio(request: Request) -> Any:
    if not request.flags.positions:
        return steps.read_returns(request.source, for_risk=request.fitting)
    from .instruments import read_portfolio

    return read_portfolio(request.source, request.flags.positions, request.fitting)


def backtest(request: Request) -> Outcome:
    from ..risk.backtest.page import backtest_report, early_panels
    from ..risk.backtest.run import run_backtest
    from ..risk.settings import BacktestSettings

    flags = request.flags
    steps.check_model(request)
    executor = steps.checked_executor(request)
    risk = steps.risk_settings(request, executor.settled_seed(flags.seed))
    settings = BacktestSettings.of(
        risk, horizon=flags.horizon, train=flags.train, refit=flags.refit, rivals=not flags.no_rivals
    )
    _claim(request, BACKTEST, unwritten_by_backtest(bool(flags.positions), settings.rivals))
    modules = ["gpu_wismc.risk.backtest.all_rivals", "arch"] if settings.rivals else []
    modules += () if flags.no_report else PLOTTING
    pool = FigurePool.beside(executor.threads, modules) if modules else FigurePool()
    with pool, executor.connected(request.flags.scheduler) as executor:
        returns = _returns_or_portfolio(request)
        say("Fitting and forecasting")
        record = run_backtest(returns, settings, executor, recorded(seed=settings.seed), pool)
        if not flags.no_report:
            pool.begin(early_panels(record))
        summary = _written(request, backtest_report(record), pool)
    test = wm.Backtest(record, executor.threads)
    outcome = _reported(request, f"\n{test.summary()}\n\nSeed {test.seed}, back end {test.backend}.", summary)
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
