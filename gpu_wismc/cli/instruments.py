"""Which instruments the arguments of `wismc compare`, a portfolio or a joint model name, and how each is read."""

from __future__ import annotations

import dataclasses
import functools
import glob
import os
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, SeveralSymbols
from ..gridding.panel.assets import asset_returns, checked_names, in_order_of
from ..model.joint import JointModel, joint_contents, stored_grid
from ..notices import collected
from ..reading.containers.sources import held
from ..reading.file_names import short_names
from ..reading.holdings import HoldingPrices, names_offered, read_holdings
from ..reading.options import ReadOptions
from ..reading.positions import read_positions
from ..reading.positions.record import Positions
from ..risk.portfolio.pricing import priced
from ..risk.portfolio.workflow import Portfolio, announced, book_for_risk
from . import steps
from .console import printable, say
from .requests import Source

HOURS = re.compile(r"(.+)@(\d[\d:,\- ]+)")


def readers(source: Source, symbols: tuple[str, ...]) -> dict[str, Callable[[], Any]]:
    """One instrument for each symbol that is named; else for each file, or each symbol of a file with several."""
    if symbols:
        source = _reusable(source)
        found = [(symbol, source.with_reading(symbol=symbol)) for symbol in dict.fromkeys(symbols)]
    else:
        found = list(_by_file(source))
    named: dict[str, Callable[[], Any]] = {}
    for name, own in found:
        unique, number = name, 1
        while unique in named:
            number += 1
            unique = f"{name} ({number})"
        named[unique] = functools.partial(steps.read_returns, own)
    return named


def read_portfolio(source: Source, positions_file: Path, fitting: dict[str, Any]) -> Portfolio:
    return _portfolio(source, *_with_prices(source, read_positions(positions_file)), fitting)


def inspect_portfolio(source: Source, positions_file: Path) -> tuple[str, dict[str, Any], str]:
    """The text, the summary, and any error about the prices. What was read helps most when there is one."""
    positions, ending, error = read_positions(positions_file), [], ""
    if source.files:
        try:
            positions, found, sessions = _with_prices(source, positions)
            ending = [f"The prices of {name} are from {file}." for name, file in found.sources.items()]
            ending.append(_portfolio(source, positions, found, sessions, {}).summary())
        except InputError as fault:
            error = str(fault)
    open_questions = {each.name: each.unless_priced for each in positions.held if error or not source.files}
    rows = [
        row._replace(outcome=f"{what}; unless there are prices of that name")
        if (what := open_questions.get(row.holding or ""))
        else row
        for row in positions.rows
    ]
    lines = ["Columns", *(f"  {printable(heading):<28} {outcome}" for heading, outcome in positions.columns), "Rows"]
    lines += [
        f"  {row.line:>4}  {textwrap.shorten(printable(row.text), 52, placeholder=' ...'):<52}  {row.outcome}"
        for row in rows
    ]
    facts = {"columns": [column._asdict() for column in positions.columns], "rows": [row._asdict() for row in rows]}
    return "\n".join([*lines, *ending]), facts, error


def _with_prices(source: Source, positions: Positions) -> tuple[Positions, HoldingPrices, dict[str, Any]]:
    """The holdings, their prices, and the session of each."""
    if source.holds_returns or source.no_times or "symbol" in source.reading:
        raise InputError(
            "A portfolio needs prices with times, for all its names; leave out --returns, --no-times and --symbol."
        )
    hours = _hours_by_file(source)
    options = dataclasses.replace(ReadOptions(file_tz=source.grid.get("tz")), **source.reading)
    find = functools.partial(read_holdings, list(hours), options=options, chain=source.chain)
    positions, found = priced(positions, find)
    return positions, found, {name: hours[file] for name, file in found.sources.items()}


def _hours_by_file(source: Source) -> dict[str, str | None]:
    hours: dict[str, str | None] = {}
    for own in (_with_hours(source, argument) for argument in source.files):
        matches = [] if os.path.exists(own.files[0]) else sorted(glob.glob(own.files[0]))
        hours |= dict.fromkeys(matches or own.files, own.grid.get("session"))
    return hours


def read_assets(source: Source, model: JointModel | None = None) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """The aligned returns of a joint model's assets, and the session of each. Those of a `model` are on its grid."""
    if source.holds_returns or source.no_times or "-" in source.files:
        raise InputError("A joint model needs files of prices with times; leave out --returns, --no-times and -.")
    hours, reading = _hours_by_file(source), dict(source.reading)
    chosen = [name.strip() for name in reading.pop("symbol", "").split(",") if name.strip()]
    options = dataclasses.replace(ReadOptions(file_tz=source.grid.get("tz")), **reading)
    names = list(model.names) if model else checked_names(chosen or names_offered(list(hours), options))
    given = in_order_of(names, read_holdings(list(hours), names, [], options, source.chain))
    stored = joint_contents(model).sessions if model else {}
    sessions = {name: hours[file] or stored.get(name) for name, file in given.sources.items()}
    returns = asset_returns(given, (stored_grid(model) if model else {"overnight": True}) | source.grid, sessions)
    say(f"Read {len(names)} assets: {len(returns[names[0]]):,} shared returns")
    return returns, sessions


def _portfolio(
    source: Source, positions: Positions, found: HoldingPrices, sessions: dict[str, Any], fitting: dict[str, Any]
) -> Portfolio:
    book = book_for_risk(found, positions, source.grid, sessions, fitting)
    say(f"Read {book.title}: {len(book.series):,} returns")
    return Portfolio(announced(book))


def _by_file(source: Source) -> Iterator[tuple[str, Source]]:
    files = [_with_hours(source, argument) for argument in source.files]
    for name, own in zip(short_names([own.files[0] for own in files]), map(_reusable, files), strict=True):
        symbols = _symbols_in(own)
        yield from [(symbol, own.with_reading(symbol=symbol)) for symbol in symbols] if symbols else [(name, own)]


def _with_hours(source: Source, argument: str) -> Source:
    """FILE@09:30-16:00 gives one file its own session."""
    found = None if os.path.exists(argument) else HOURS.fullmatch(argument)
    if found is None:
        return dataclasses.replace(source, files=(argument,))
    return dataclasses.replace(source, files=(found[1],)).with_grid(session=found[2])


def _reusable(source: Source) -> Source:
    """Standard input and pipes can be read only once."""
    return dataclasses.replace(source, files=tuple(map(held, source.files)))


def _symbols_in(source: Source) -> list[str]:
    """Empty unless it holds several. Any other fault, or warning, is met again in the instrument's turn."""
    try:
        with collected(withheld=True):
            steps.read_series(source)
    except SeveralSymbols as error:
        return error.symbols
    except InputError:
        pass
    return []
