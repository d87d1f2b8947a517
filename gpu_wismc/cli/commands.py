"""The commands and their help."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import click

from ..version import __version__
from . import options
from .console import Outcome
from .options import COUNT, PATH, REAL, Number, NumberOrTime, group, opt
from .requests import Request
from .shell import Program


def _actions() -> ModuleType:
    from . import actions

    return actions


@click.group(cls=Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="wismc")
def main() -> None:
    """Monte Carlo for the weighted-indexed semi-Markov chain (WISMC) model of high-frequency returns.

    Try 'wismc demo -o out', then 'wismc run PRICES -o out' on a price file of your own.
    """


@main.command(short_help="Fit a model to prices, simulate it, and report how well it matches them.")
@options.prices
@options.output("Folder for the results.", "DIR")
@options.no_report
@options.grid
@options.study
@options.model
@options.engine
@options.reading
@options.scripts
def run(**values: Any) -> Outcome:
    """Fit a model to PRICES, simulate it, and compare its ACF and first passage times with the data's.

    PRICES is one or more files of one instrument (CSV, Parquet, xlsx, gz, zip), or - for standard input.
    Writes report.html, model.npz, acf.csv, fpt.csv, summary.json and figures.

    \b
    Example:
      wismc run AAPL.csv --session 09:30-16:00 --rho 1.005 --rho 0.995 -o out
    """
    return _actions().run(Request.of(values))


@main.command(short_help="The same study, on generated prices.")
@options.output("Folder for the results.", "DIR")
@options.no_report
@options.study
@options.model
@options.engine
@options.scripts
def demo(**values: Any) -> Outcome:
    """Run the whole study on synthetic one-minute prices, which are written beside the results."""
    return _actions().run(Request.of(values))


@main.command(short_help="The study of several instruments, side by side.")
@options.prices
@options.output("Folder for the results.", "DIR")
@options.no_report
@options.grid
@options.study
@options.model
@options.engine
@group(
    "Reading (each overrides a guess)",
    opt("--symbol symbols", "An instrument in PRICES; repeat for several.", metavar="NAME", multiple=True),
    *options.READING[1:],
)
@options.scripts
def compare(**values: Any) -> Outcome:
    """Study each file of PRICES, or each symbol in a file, and set the results side by side.

    FILE@HOURS gives one file its own session. Writes report.html, claims.csv and claims.tex, and each study under
    studies/. An instrument that fails is left out: the rest are written, and the exit status is 1.

    \b
    Examples:
      wismc compare AAPL.csv@09:30-16:00 GS.csv JNJ.csv -o out
      wismc compare panel.csv --symbol GS --symbol JNJ -o out
    """
    return _actions().compare(Request.of(values))


@main.command(short_help="Show what is read from a file of prices or of positions, and how.")
@click.argument("prices", nargs=-1)
@group(
    "Portfolio", opt("--positions", "Show what becomes of each row and column of this file.", type=PATH, metavar="FILE")
)
@options.grid
@options.reading
@options.scripts
def inspect(**values: Any) -> Outcome:
    """Show the columns, times, bars and sessions found in PRICES, and every row that was dropped.

    With --positions, show how a portfolio is read and, given PRICES, where each holding's prices come from.
    """
    if not values["prices"] and not values["positions"]:
        raise click.UsageError("Give a price file, or a file of positions with --positions.")
    return _actions().inspect(Request.of(values))


@main.command(short_help="Fit a model and save it.")
@options.prices
@options.output("The model file, such as aapl.npz.", "MODEL")
@group("Several assets", opt("--joint", "Fit a joint model of all the assets in PRICES.", is_flag=True))
@options.grid
@options.model
@group("Engine, for calibrating", *options.ENGINE)
@options.reading
@options.scripts
def fit(**values: Any) -> Outcome:
    """Fit a model to PRICES, print its summary and save it.

    With --joint, PRICES is a file for each asset, or a table of several, from which --symbol A,B picks some.

    \b
    Examples:
      wismc fit GS.csv --clock --overnight -o gs.npz
      wismc fit GS.csv V.csv --joint -o pair.npz
    """
    return _actions().fit(Request.of(values))


@main.command(short_help="Score a model for each value of lambda and of the memory.")
@options.prices
@options.output("Also write calibration.csv and figures to this folder.", "DIR", default=None)
@options.grid
@group(
    "Sweep",
    opt("--lam", "A lambda to try; repeat for several.  [default: 14 from 0.8 to 0.995]", type=REAL, multiple=True),
    opt(
        "--memory",
        "A memory to try; repeat for several.",
        type=Number("n", "inf"),
        multiple=True,
        default=[10, 30, 100, "inf"],
    ),
    opt("--paths", "The number of paths for each model.  [default: by the length of the data]", type=COUNT),
    opt("--seed", "The seed that all the models share.", type=COUNT, default=0),
)
@group("Model", *options.SHAPE)
@group("Engine", *options.ENGINE)
@options.reading
@options.scripts
def calibrate(**values: Any) -> Outcome:
    """List the error between the simulated ACF and that of PRICES, for each lambda and memory."""
    return _actions().calibrate(Request.of(values))


@main.command(short_help="Simulate a saved model's paths to a .npy, .parquet or .csv file.")
@click.argument("model", type=PATH)
@options.output("A .npy file (a row per path) or a .parquet or .csv file (a row per step).", "FILE")
@group(
    "Paths",
    opt("--paths", "Number of paths.", type=COUNT, default=100),
    opt(
        "--steps",
        "Steps per path, or a duration such as 30min or 5d.  [default: as many as the fitted data]",
        type=NumberOrTime("n|time"),
    ),
    opt("--values", "What to write.", type=click.Choice(["returns", "states", "prices"]), default="returns"),
    opt(
        "--bars",
        "Write open, high, low and close prices, in bars of this many steps or of a duration such as 5min.",
        type=NumberOrTime("n|time"),
        metavar="SIZE",
    ),
    opt("--price-step", "Round prices or bars to multiples of this, such as 0.01.", type=REAL, metavar="SIZE"),
    opt(
        "--first-price",
        "Price at step 0, for prices or bars.  [default: 100, or the last with --start last]",
        type=REAL,
    ),
    opt(
        "--start",
        "Where paths start: stationary, last (the end of the data), a date or a time in the data, or STATE,INDEX.",
        default="stationary",
        metavar="START",
    ),
    options.VOLATILITY,
    opt("--first-path", "Number of the first path, to continue an earlier file.", type=COUNT, default=0),
    options.RESAMPLE,
    opt(
        "--drift",
        "Expected return over a whole path, or fitted for the data's trend. To test a strategy, give martingale.",
        type=Number("x", "fitted", "martingale"),
        default="fitted",
    ),
)
@group("Engine", options.SEED, *options.ENGINE)
@options.scripts
def simulate(**values: Any) -> Outcome:
    """Simulate paths of a saved MODEL and write them as they are made."""
    return _actions().simulate(Request.of(values))


@main.command(short_help="Forecast value at risk, barriers and drawdowns from the last price.")
@click.argument("prices", nargs=-1)
@options.output("Folder for the results.", "DIR", default="forecast")
@options.no_report
@options.grid
@group(
    "Forecast",
    opt(
        "--horizon",
        "The number of bars, or a duration such as 30min or 1d. The overnight return counts as one bar.",
        type=NumberOrTime("n|time"),
        default=390,
    ),
    opt("--paths", "Number of paths.", type=COUNT, default=100_000),
    options.LEVELS,
    opt(
        "--rho",
        "A barrier, as a price ratio; repeat for several.  [default: 0.5%, 1%, 2% and 5% either way]",
        type=REAL,
        multiple=True,
    ),
    opt(
        "--model", "Use this saved model, updated with any PRICES, in place of fitting one.", type=PATH, metavar="MODEL"
    ),
    options.DRIFT,
    options.POSITION,
    options.POSITIONS,
    options.RESAMPLE,
    opt("--start", "A scenario: start from this date or time in the data.", default="last", metavar="WHEN"),
    options.VOLATILITY,
)
@options.model
@options.engine
@options.reading
@options.scripts
def forecast(**values: Any) -> Outcome:
    """Forecast the risk of a position from the last of PRICES, given the recent volatility and the time of day.

    The model draws real returns and has no drift. Where the data allow, it includes intraday seasonality, overnight
    returns and a volatility factor.
    For the paper's model, give --emission state --drift fitted.

    \b
    Examples:
      wismc forecast AAPL.csv --session 09:30-16:00 --horizon 1d --position 1e6
      wismc forecast AAPL.csv GS.csv OXY.csv --positions book.csv --horizon 1d
    """
    if not values["prices"] and not values["model"]:
        raise click.UsageError("Give a price file, or a saved model with --model.")
    return _actions().forecast(Request.of(values))


@main.command(short_help="Test the risk forecasts on the later part of the data.")
@options.prices
@options.output("Folder for the results.", "DIR")
@options.no_report
@options.grid
@group(
    "Backtest",
    opt(
        "--horizon",
        "The length of a window, in bars or as in 30min or 1d.  [default: 30min, or one longer bar]",
        type=NumberOrTime("n|time"),
    ),
    opt("--train", "Share of the data to fit, or the date to test from.", type=NumberOrTime("x|date"), default=0.7),
    opt("--refit", "Fit the model again every so many trading days.  [default: never]", type=COUNT),
    opt("--paths", "Paths for each window.", type=COUNT, default=10_000),
    options.LEVELS,
    options.DRIFT,
    options.POSITION,
    options.POSITIONS,
    opt("--no-rivals", "Leave out HAR, GARCH and historical simulation.", is_flag=True),
)
@options.model
@options.engine
@options.reading
@options.scripts
def backtest(**values: Any) -> Outcome:
    """Fit the model of 'wismc forecast' to the first part of PRICES, and forecast each later window's loss.

    Windows within a session start afresh at each open; 1d runs from close to close. Writes report.html, windows.csv,
    scores.csv and rivals.csv.

    \b
    Example:
      wismc backtest AAPL.csv --session 09:30-16:00 --horizon 30min -o out
    """
    return _actions().backtest(Request.of(values))


@main.command(short_help="Bring a model up to date with newer prices.")
@click.argument("model", type=PATH)
@options.prices
@options.output("The updated model file, which may be MODEL itself.", "MODEL")
@options.grid
@options.reading
@options.scripts
def update(**values: Any) -> Outcome:
    """Move the end of MODEL's data on to the end of PRICES, without a refit.

    Prices that the model has already seen are skipped. The grid options default to those of the fit. If the
    new prices are suspect, an existing file is not overwritten.
    """
    return _actions().update(Request.of(values))


@main.command(short_help="Check each back end, and say how to mend a missing one.")
@group(
    "Options",
    options.DEVICE,
    opt("--full", "Also test a busy GPU, and time the usual jobs. Takes a few minutes.", is_flag=True),
)
def doctor(device: int | None, full: bool) -> None:
    """Test each back end against NumPy and measure its speed. Include the output in a bug report."""
    _actions().doctor(device, full)
