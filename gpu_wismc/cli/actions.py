"""What the commands do, in terms of the library."""

from __future__ import annotations

import io

import click

import gpu_wismc as wm

from ..analysis.loading import load_model
from ..errors import InputError, warn
from ..report.studio import Studio
from ..support import checks
from ..support.files import check_folder
from . import options
from .options import given
from .shell import printable, say, warnings_so_far
from .steps import (
    Values,
    check_first,
    check_output_file,
    cluster,
    fit_model,
    provenance,
    read_returns,
    read_source,
    settle_seed,
    updated_model,
)

DEMO_DAYS, DEMO_FILE = 120, "synthetic_prices.csv"


def run(values: Values, demo: bool = False) -> None:
    check_first(values)
    check_folder(values["output"])
    with Studio.beside(values["threads"]) as studio:
        _run(values, demo, studio)


def _run(values: Values, demo: bool, studio: Studio) -> None:
    level, seed = checks.level(values["level"]), settle_seed(values)

    from ..analysis.study import Settings, Study
    from ..report.outputs import write_study
    from ..support.synthetic import synthetic_prices

    files = {DEMO_FILE: synthetic_prices(DEMO_DAYS).to_csv(lineterminator="\n").encode()} if demo else {}
    with cluster(values["scheduler"]) as client:
        returns = read_returns(io.BytesIO(files[DEMO_FILE]) if demo else list(values["prices"]), values)
        if demo:
            returns.attrs["reading"]["inputs"][0]["name"] = returns.attrs["reading"]["tables"][0]["name"] = DEMO_FILE
        model = fit_model(returns, values)
        settings = Settings(
            seed=seed,
            n_paths=values["paths"],
            n_steps=values["steps"],
            rhos=tuple(dict.fromkeys(map(float, values["rho"]))),
            level=level,
            sweep=not values["no_sweep"],
            client=client,
            **{key: values[key] for key in ("max_lag", "backend", "threads", "device", "resample", "checkpoint")},
        )
        study = Study(returns, model, settings, say)
        origin = provenance(returns, seed, "synthetic prices" if demo else None)
        summary = write_study(study, origin, values["output"], files, studio)
    click.echo(f"\n{model.summary()}\n\n{summary['verdict']['headline']}")
    click.echo("\n".join(f"- {detail}" for detail in summary["verdict"]["details"]))
    resumed = f", {study.result.n_resumed:,} paths from the checkpoint" if study.result.n_resumed else ""
    click.echo(f"\nSeed {seed}, back end {study.result.backend}{resumed}. The report is at")
    click.echo(printable(str((values["output"] / "report.html").absolute())))


def fit(values: Values) -> None:
    check_first(values)
    check_output_file(values["output"], values["prices"])
    model = fit_model(read_returns(list(values["prices"]), values), values)
    model.save(values["output"])
    click.echo(f"{model.summary()}\nSaved {printable(str(values['output']))}")


def update(values: Values) -> None:
    check_output_file(values["output"], values["prices"])
    model, _ = updated_model(values["model"], values)
    model.save(values["output"])
    click.echo(
        f"Saved {printable(str(values['output']))}, whose data now end at "
        f"{model._notes['last_time'] or 'the last return'}"
    )


def simulate(values: Values) -> None:
    check_first(values)
    check_output_file(values["output"], [values["model"]])
    model, start = load_model(values["model"]), values["start"]
    if "," in start:
        start = tuple(options.REAL.convert(part, None, None) for part in start.split(","))
    keywords = {
        key: values[key]
        for key in ("values", "first_price", "first_path", "seed", "backend", "threads", "device", "resample")
    }
    record = wm.write_paths(
        model, values["output"], values["paths"], values["steps"] or model.n_returns, start=start, **keywords
    )
    click.echo(
        f"Wrote the {record['values']} of {record['n_paths']:,} paths of {record['n_steps']:,} steps to "
        f"{printable(str(values['output']))} (seed {record['seed']}, back end {record['backend']})"
    )


def inspect(values: Values) -> None:
    from ..report.facts import data_rows
    from ..support.files import to_json

    series = read_source(list(values["prices"]), values)
    attrs = series.attrs
    try:
        attrs = attrs if values["returns"] else wm.to_returns(series, **given(values, *options.GRID)).attrs
    finally:  # what was read helps most when gridding fails
        ends = [
            (title, f"{series.iloc[row]:.10g} at {series.index[row]}") for title, row in (("First", 0), ("Last", -1))
        ]
        rows = [*data_rows(attrs), *ends]
        if values["json"]:
            click.echo(
                to_json(
                    {**attrs, **{title.lower(): text for title, text in ends}, "warnings": warnings_so_far()}, indent=2
                )
            )
        else:
            click.echo("\n".join(f"{title:<13} {printable(text)}" for title, text in rows))


def calibrate(values: Values) -> None:
    from ..analysis.calibration import LAMS
    from ..report.outputs import write_calibration

    lams = [checks.lam(lam) for lam in values.pop("lam")] or LAMS
    memories = [None if memory == "inf" else memory for memory in values["memory"]]
    check_first(values)
    if values["output"]:
        check_folder(values["output"])
    returns = read_returns(list(values["prices"]), values)
    keywords = given(values, *options.SHAPE, *options.ENGINE)
    table = wm.calibrate(returns, lams, memories, n_paths=values["paths"], seed=values["seed"], **keywords)
    if values["output"]:
        write_calibration(table, values["output"])
    click.echo("   lam  memory        mse   MC error  ACF error")
    for row in table.itertuples():
        click.echo(
            f"{row.lam:6g} {row.memory:7g} {row.mse:10.3e} {row.mse_error:10.1e} "
            f"{row.acf_error:10.3f}{'  best' * row.best}"
        )


def forecast(values: Values) -> None:
    check_first(values)
    check_folder(values["output"])
    with Studio.beside(values["threads"]) as studio:
        _forecast(values, studio)


def _forecast(values: Values, studio: Studio) -> None:
    from ..report.outputs import write_forecast

    levels, seed = [checks.level(level) for level in values["level"]], settle_seed(values)
    with cluster(values["scheduler"]) as client:
        if values["model"] is None:
            returns = read_returns(list(values["prices"]), values)
            model = fit_model(returns, values)
        elif given(values, *options.INDEX, *options.SHAPE) != {"lam": "auto", "emission": "state"}:
            raise InputError("--model is not refitted; leave out the options that shape a model, or --model.")
        else:
            model, returns = updated_model(values["model"], values)
        if model.emission == "state":
            warn(
                f"The paper's model emits only {model.n_states} return values, so its tails are thin; "
                "fit with --emission empirical for risk figures.",
                wm.EstimateWarning,
            )
        keywords = {key: values[key] for key in ("backend", "threads", "device", "checkpoint")}
        keywords |= {"barriers": values["rho"]} if values["rho"] else {}
        outlook = wm.forecast(
            model, values["horizon"], values["paths"], levels=levels, seed=seed, client=client, **keywords
        )
    say("Writing the report")
    write_forecast(outlook, model, provenance(returns, seed), values["output"], studio)
    click.echo(f"{outlook.summary()}\nSeed {seed}, back end {outlook.backend}. The report is at")
    click.echo(printable(str((values["output"] / "report.html").absolute())))


def doctor(values: Values) -> None:
    from ..doctor.examination import examine

    device = None if values["device"] is None else checks.whole("--device", values["device"], 0, 1023)
    failed = False
    for line in examine(device, values["full"]):
        click.echo(line.text)
        failed |= line.is_failure
    if failed:
        raise click.ClickException("A self-test failed; do not use that back end, and report the output above.")
