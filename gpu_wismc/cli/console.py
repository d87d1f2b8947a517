"""What a command prints, and the exit status by which a script can tell what happened (docs/nightly.md)."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import click

from ..notices import Notice

FAILED, DATA_WARNING, FAILED_BACKTEST, INTERRUPTED = 1, 3, 4, 130


@dataclasses.dataclass(frozen=True)
class Outcome:
    text: str
    summary: dict[str, Any]
    """What --json prints in place of the text."""
    error: str = ""
    """A fault that did not stop the command from giving its summary."""
    error_status: int = FAILED
    has_failed_backtest: bool = False


@dataclasses.dataclass
class Console:
    """The options for scripts, and the collector of the run's warnings."""

    json: bool = False
    quiet: bool = False
    strict: bool = False
    accept: tuple[str, ...] = ()
    notices: list[Notice] = dataclasses.field(default_factory=list)

    @property
    def unaccepted(self) -> list[Notice]:
        """Of the warnings about the data."""
        return [notice for notice in self.notices if notice.is_about_data and notice.code not in self.accept]

    def finish(self, outcome: Outcome) -> None:
        from ..support.files import to_json

        if self.json:
            click.echo(to_json(outcome.summary, indent=2))
        elif outcome.text:
            click.echo(printable_lines(outcome.text))
        if outcome.error:
            raise Failure(outcome.error, outcome.error_status)
        if self.strict and self.unaccepted:
            raise Failure(
                f"With --strict, a warning about the data is a failure; {cure(self.unaccepted)}.", DATA_WARNING
            )
        if self.strict and outcome.has_failed_backtest:
            raise Failure("With --strict, a failed backtest is a failure; see its report.", FAILED_BACKTEST)


def cure(notices: list[Notice], options: Mapping[str, str] | None = None) -> str:
    """`options` has, by a warning's code, any option that serves better than accepting it."""
    codes = dict.fromkeys(notice.code for notice in notices)
    flags = " ".join((options or {}).get(code, f"--accept {code}") for code in codes)
    return f"mend the data or, if they are right, repeat the command with {flags}"


class Failure(click.ClickException):
    def __init__(self, text: str, status: int) -> None:
        super().__init__(printable(text))
        self.exit_code = status  # type: ignore[misc]


def console() -> Console:
    return click.get_current_context().ensure_object(Console)


def printable(text: str) -> str:
    """Text from files and their names must not steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def say(text: str) -> None:
    """Progress goes to stderr, as warnings do, so that stdout holds results alone."""
    if not console().quiet:
        click.echo(printable_lines(text), err=True)
