"""How commands meet the terminal: grouped help, one-line errors and warnings, and the record of a run."""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from ..errors import WismcError, WismcWarning
from ..notices import collected
from ..report.invocation import Invocation
from ..support.progress import compiling_shown, on_terminal, silenced
from . import unused
from .console import INTERRUPTED, console, printable, printable_lines


class Command(click.Command):
    def invoke(self, ctx: click.Context) -> None:
        """A command returns its outcome, which is printed here."""
        with silenced() if console().quiet else compiling_shown() if on_terminal() else contextlib.nullcontext():
            unused.check_together()
            if outcome := super().invoke(ctx):
                console().finish(outcome)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)


class Program(click.Group):
    command_class = Command

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # nothing here uses BLAS, whose idle threads spin
        gc.set_threshold(50_000)  # imports make so many objects that collecting would take a tenth of their time
        atexit.register(gc.freeze)  # the last collection, of all of pandas and Numba, only delays the prompt
        shown: set[str] = set()
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, ValueError):
                stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]

        def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(printable_lines(f"Warning: {message}"), err=True)

        with warnings.catch_warnings(), collected() as console().notices:
            warnings.simplefilter("always", WismcWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except WismcError as error:
                raise click.ClickException(printable(str(error))) from None
            except MemoryError:
                raise click.ClickException("Out of memory; use fewer paths or steps, or a coarser --freq.") from None
            except BrokenPipeError:
                raise  # click ends quietly
            except OSError as error:
                raise click.ClickException(printable(f"{error}; check the disk and the permissions.")) from None
            except KeyboardInterrupt:
                click.echo("\nStopped. Earlier outputs are intact.", err=True)
                ctx.exit(INTERRUPTED)


def recorded(**settled: Any) -> Invocation:
    """A command line that repeats this run, with values such as a drawn seed filled in; and every option."""
    ctx = click.get_current_context()
    words, options = ["wismc", str(ctx.command.name)], {}
    for parameter in ctx.command.params:
        if not parameter.expose_value:
            continue
        name = str(parameter.name)
        value = settled.get(name, ctx.params[name])
        options[name] = str(value) if isinstance(value, Path) else value
        is_default = ctx.get_parameter_source(name) is click.core.ParameterSource.DEFAULT and name not in settled
        for item in () if is_default else value if isinstance(value, tuple) else [value]:
            text = ",".join(map(repr, item)) if isinstance(item, list) else str(item)
            flag = [] if isinstance(parameter, click.Argument) else [parameter.opts[-1]]
            words += flag if item is True else parameter.secondary_opts if item is False else [*flag, text]
    command = subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
    return Invocation(command, options)
