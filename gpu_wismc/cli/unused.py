"""Warn of options that were given but have no effect."""

from __future__ import annotations

from collections.abc import Iterable

import click

from ..notices import CODES, warn
from ..support.series_info import SeriesInfo
from . import options
from .console import console


def warn_if_given(flags: Iterable[str], reason: str) -> None:
    ctx, wanted = click.get_current_context(), set(flags)
    for parameter in ctx.command.params:
        is_given = ctx.get_parameter_source(str(parameter.name)) is click.core.ParameterSource.COMMANDLINE
        if is_given and wanted.intersection(parameter.opts):
            is_negated = parameter.secondary_opts and ctx.params.get(str(parameter.name)) is False
            flag = (parameter.secondary_opts if is_negated else parameter.opts)[-1]
            warn("unused-option", f"{flag} has no effect, because {reason}; leave it out.")


def check_together() -> None:
    """Those that other options make idle."""
    ctx = click.get_current_context()
    command, values = ctx.command.name, ctx.params
    if command == "forecast" and values["model"]:
        warn_if_given(options.flags_of(*options.INDEX, *options.SHAPE), "a saved model is not fitted again")
        if not values["prices"]:
            about_prices = set(options.flags_of(*options.GRID, *options.READING)) - {"--calendar"}
            warn_if_given(about_prices, "no prices are read")
    if values.get("returns"):
        warn_if_given(["--stamped-at", "--keep", "--chain"], "the file holds returns, not prices")
    if values.get("no_times"):
        warn_if_given(["--time-column", "--date-order", "--time-format", "--file-tz", "--tz"], "no times are read")
    if command == "simulate" and values["values"] != "prices" and values["bars"] is None:
        warn_if_given(["--first-price"], "no prices are written")
    if command == "simulate" and values["values"] == "returns" and values["bars"] is not None:
        warn_if_given(["--values"], "bars are written")
    if command == "simulate" and values["values"] == "states":
        warn_if_given(["--drift"], "states have no drift")
    if command == "calibrate" and values["criterion"] == "likelihood":
        warn_if_given(["--paths", "--seed"], "the likelihood needs no simulation")
    sizes = values.get("lam"), values.get("n_states"), values.get("n_index_bins")
    if command in ("fit", "forecast", "backtest") and all(isinstance(size, int | float) for size in sizes):
        warn_if_given(["--criterion"], "lambda and the model's size are given")
    if command not in ("fit", "update") and not console().strict:
        warn_if_given(["--accept"], "--strict is not given")
    for code in console().accept:
        if code not in CODES:
            warn("unused-option", f"--accept {code} has no effect, because no warning has that code; check it.")


def check_against_data(series_info: SeriesInfo) -> None:
    """Those that do not apply to what was read."""
    tables = series_info.reading.tables if series_info.reading else []
    containers = {str(table.container).partition(" in ")[0] for table in tables}
    if containers and "xlsx" not in containers:
        warn_if_given(["--sheet"], "the file is not a workbook")
    if containers and "text" not in containers:
        warn_if_given(["--sep"], "the file is not delimited text")
    if containers and containers <= {"Parquet", "Feather"}:
        warn_if_given(["--encoding", "--skip-rows"], "the file is not text")
    if series_info.grid and series_info.grid.bar == "1d":
        warn_if_given(["--session", "--overnight", "--stamped-at"], "the bars are daily")
    if series_info.grid and series_info.grid.bar == "ticks":
        warn_if_given(["--stamped-at"], "the prices are ticks, not bars")
