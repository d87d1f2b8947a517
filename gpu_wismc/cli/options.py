"""Options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .console import console

Decorator = Callable[[Any], Any]
Declaration = tuple[str, dict[str, Any]]
"""An option's flag, followed by its name if that differs; and its settings."""


class Number(click.ParamType):
    """A number, also as 1e6 or 1_000, or one of some words. The library checks its range."""

    def __init__(self, name: str, *words: str) -> None:
        self.name, self.words = name, words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str) or value in self.words:
            return value
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                continue
        wanted = " or ".join(["a number", *map(repr, self.words)])
        raise click.ClickException(f"{param.opts[-1] if param else 'The value'} is {value!r}; give {wanted}.")


class NumberOrTime(Number):
    """A number, or text that the library reads as a duration or a date."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return super().convert(value, param, ctx)
        except click.ClickException:
            return value


class Edges(click.ParamType):
    name = "rule|list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return [float(edge) for edge in value.split(",")] if isinstance(value, str) else value
        except ValueError:
            return value  # the name of a rule


class Grouped(click.Option):
    """An option that --help lists under a heading."""

    def __init__(self, *args: Any, heading: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.heading = heading


COUNT, REAL = Number("n"), Number("x")
PATH = click.Path(path_type=Path)


def group(heading: str, *options: Declaration) -> Decorator:
    def decorate(command: Any) -> Any:
        for flags, settings in reversed(options):
            command = click.option(*flags.split(), cls=Grouped, heading=heading, show_default=True, **settings)(command)
        return command

    return decorate


def opt(flags: str, help: str, **settings: Any) -> Declaration:
    return flags, {"help": help, **settings}


def flags_of(*options: Declaration) -> list[str]:
    return [declaration.split()[0].partition("/")[0] for declaration, _ in options]


def name_of(option: Declaration) -> str:
    return option[0].split()[-1].partition("/")[0].lstrip("-").replace("-", "_")


def _for_scripts(flags: str, help: str, **settings: Any) -> Declaration:
    """It changes no result, so it goes to the console and not to the command."""

    def note(ctx: click.Context, parameter: click.Parameter, value: Any) -> None:
        setattr(console(), str(parameter.name), value)

    return opt(flags, help, expose_value=False, callback=note, **settings)


def output(help: str, metavar: str, **settings: Any) -> Decorator:
    settings = settings or {"required": True}
    return click.option("-o", "--output", type=PATH, metavar=metavar, help=help, show_default=True, **settings)


prices = click.argument("prices", nargs=-1, required=True)

GRID = (
    opt("--freq", "The length of a step, such as 5min.  [default: the bar size; 1min for ticks]", metavar="STEP"),
    opt("--session", "Hours to keep, such as 09:30-16:00 or 09:00-11:30,12:30-15:00.", metavar="HOURS"),
    opt("--tz", "The exchange's time zone, such as America/New_York.", metavar="ZONE"),
    opt("--calendar", "Take sessions and holidays from this exchange's calendar, such as XNYS.", metavar="CODE"),
    opt("--overnight/--no-overnight", "Add each close-to-open return.", default=None),
    opt(
        "--stamped-at",
        "Whether a bar's time is its start or its end.  [default: found from the session or the calendar]",
        type=click.Choice(["start", "end"]),
    ),
    opt(
        "--exclude",
        "Leave out the move or wrong price at this date or time. Repeat it, or name a file of dates.",
        metavar="WHEN",
        multiple=True,
    ),
    opt("--keep", "Keep a real move that looks like a hole, a split or a wrong price.", metavar="WHEN", multiple=True),
)
READING = (
    opt("--symbol", "The instrument, where a file holds several.", metavar="NAME"),
    opt("--symbol-column", "Column of symbols, by name or by number from 1.", metavar="COLUMN"),
    opt("--price-column", "Column of prices.", metavar="COLUMN"),
    opt(
        "--time-column",
        "The column of times, or the columns of the date and the time of day, as in Date,Time.",
        metavar="COLUMN",
    ),
    opt("--date-order", "Order of day, month and year.", type=click.Choice(["dmy", "mdy", "ymd"])),
    opt(
        "--time-format",
        "strptime codes, or a numeric format such as ms, excel, stata, matlab or clock-s.",
        metavar="FORMAT",
    ),
    opt("--file-tz", "Zone in which times without an offset were written.  [default: --tz]", metavar="ZONE"),
    opt("--sep", "Field separator: a character, tab or space.", metavar="CHAR"),
    opt("--decimal", "Decimal mark.", type=click.Choice([".", ","])),
    opt("--encoding", "Text encoding, such as cp1251.", metavar="NAME"),
    opt("--skip-rows", "Lines to ignore at the top.", type=COUNT),
    opt("--sheet", "Sheet of a workbook.", metavar="NAME"),
    opt("--skip-bad-rows", "Drop any number of unreadable rows, and prices that are not positive.", is_flag=True),
    opt("--chain", "Join futures contracts that follow one another, without the gaps between them.", is_flag=True),
    opt("--no-times", "The file is a bare column of prices.", is_flag=True),
    opt("--returns", "The file holds simple returns, not prices.", is_flag=True),
)
SHAPE = (
    opt(
        "--states n_states",
        "Number of return states.  [default: 5; searched for drawn returns]",
        type=Number("n", "auto"),
    ),
    opt("--index-bins n_index_bins", "Number of index bins.  [default: as --states]", type=Number("n", "auto")),
    opt(
        "--emission",
        "Give each step its state's value, as in the paper, or draw a real return.  [default: state; "
        "empirical for risk or with --clock]",
        type=click.Choice(["state", "empirical"]),
    ),
    opt(
        "--state-edges",
        "Boundaries between states: kmeans, tails, quantile, sigma, tick, or returns as in -0.001,0.001.",
        type=Edges(),
    ),
    opt(
        "--index-edges",
        "Boundaries between index bins: kmeans, quantile, sigma, or squared returns as in 1e-7,1e-6.",
        type=Edges(),
    ),
    opt("--tick", "One tick as a return, for --state-edges tick.", type=REAL),
    opt(
        "--clock/--no-clock",
        "Model intraday seasonality, and overnight returns if the data include them.",
        default=None,
    ),
    opt(
        "--criterion",
        "How the values that are 'auto' are chosen.  [default: acf; with --clock, fixed values that suit risk]",
        type=click.Choice(["acf", "likelihood"]),
    ),
    opt(
        "--long-memory/--no-long-memory",
        "Scale each step by a volatility factor that remembers the last weeks and reacts within the day.  "
        "[default: on with --clock, and for the risk of daily bars]",
        default=None,
    ),
)
INDEX = (
    opt(
        "--lam",
        "The volatility index's decay per step, 0 < lam <= 1, or auto.",
        type=Number("x", "auto"),
        default="auto",
    ),
    opt(
        "--memory", "Let the volatility index cover only the last N sojourns.  [default: all]", type=Number("n", "inf")
    ),
)
DEVICE = opt("--device", "Number of the GPU.", type=COUNT)
ENGINE = (
    opt(
        "--backend",
        "Where to simulate. auto takes the fastest that works.",
        type=click.Choice(["auto", "cuda", "numba", "numpy"]),
        default="auto",
    ),
    opt("--threads", "CPU threads.  [default: all cores]", type=COUNT),
    DEVICE,
)
SEED = opt("--seed", "Seed of the paths.  [default: drawn and recorded]", type=COUNT)
RESAMPLE = opt("--resample", "Include estimation error, by refitting the kernel to resampled days.", is_flag=True)
VOLATILITY = opt("--volatility", "A scenario: start at this multiple of the model's own volatility.", type=REAL)
DRIFT = opt(
    "--drift",
    "Expected return over the horizon, or fitted for the data's trend.",
    type=Number("x", "fitted", "martingale"),
    default=0,
)
POSITION = opt("--position", "Value of the position in money; negative if short.", type=REAL)
POSITIONS = opt(
    "--positions",
    "A portfolio: a file with each holding's name, and its value or its shares. PRICES then has their prices.",
    type=PATH,
    metavar="FILE",
)
LEVELS = opt("--level", "Level of value at risk; repeat for several.", type=REAL, multiple=True, default=[0.95, 0.99])
SCHEDULER = opt("--scheduler", "Spread the paths over the Dask cluster at this address.", metavar="ADDRESS")
SCRIPTS = (
    _for_scripts("--json", "Print the summary as JSON, and nothing else on standard output.", is_flag=True),
    _for_scripts("--quiet", "Show no progress. Warnings and errors are still shown.", is_flag=True),
    _for_scripts("--strict", "Exit with status 3 after a data warning, or 4 after a failed backtest.", is_flag=True),
    _for_scripts("--accept", "Let warnings with this code pass; repeat for several.", metavar="CODE", multiple=True),
)
SCALE = (
    SCHEDULER,
    opt("--checkpoint", "Keep finished work here; a rerun resumes or extends them.", type=PATH, metavar="DIR"),
)
STUDY = (
    opt("--paths", "Number of paths.", type=COUNT, default=1000),
    opt("--steps", "Steps per path.  [default: as many as the data]", type=COUNT),
    opt("--rho", "Price ratio for first passages; repeat for several.", type=REAL, multiple=True, default=[1.005]),
    opt("--max-lag", "Longest lag of the ACF.  [default: 100]", type=COUNT),
    opt("--level", "Level of the bands.", type=REAL, default=0.95),
    opt("--no-sweep", "Leave out the figures of error against lambda and memory.", is_flag=True),
    RESAMPLE,
)

grid = group("Grid", *GRID)
reading = group("Reading (each overrides a guess)", *READING)
model = group("Model", *INDEX, *SHAPE)
study = group("Study", *STUDY)
engine = group("Engine", SEED, *ENGINE, *SCALE)
scripts = group("For scripts", *SCRIPTS)
no_report = click.option(
    "--no-report", is_flag=True, help="Write the tables and summary.json, but not report.html or the figures."
)
