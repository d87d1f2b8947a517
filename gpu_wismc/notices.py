"""Warnings: the table of their codes (docs/nightly.md), and the collector of a run's."""

from __future__ import annotations

import contextlib
import contextvars
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .errors import DataWarning, EstimateWarning, WismcWarning


class WarningKind(NamedTuple):
    category: type[WismcWarning]
    changes_result: bool
    """Such a warning is shown above the result."""
    guards: tuple[str, ...] = ()
    """The commands that do not overwrite a model after it."""


_SUSPECT_END = WarningKind(DataWarning, True, ("fit", "update"))
_SUSPECT = WarningKind(DataWarning, True, ("update",))
_DATA, _HARMLESS_DATA = WarningKind(DataWarning, True), WarningKind(DataWarning, False)
_ESTIMATE, _HARMLESS_ESTIMATE = WarningKind(EstimateWarning, True), WarningKind(EstimateWarning, False)
_OTHER, _HARMLESS = WarningKind(WismcWarning, True), WarningKind(WismcWarning, False)

CODES = {
    "bad-last-price": _SUSPECT_END,
    "cut-file": _SUSPECT_END,
    "backward-bars": _SUSPECT,
    "bad-price": _SUSPECT,
    "gap-after-model": _SUSPECT,
    "large-move": _SUSPECT,
    "likely-split": _SUSPECT,
    "not-prices": _SUSPECT,
    "not-returns": _SUSPECT,
    "other-instrument": _SUSPECT,
    "overlapping-returns": _SUSPECT,
    "session-misses-prices": _SUSPECT,
    "several-instruments": _SUSPECT,
    "stray-time": _SUSPECT,
    "coarser-bars": _DATA,
    "dropped-rows": _DATA,
    "ends-before-close": _DATA,
    "filled-closures": _DATA,
    "holding-ends-early": _DATA,
    "in-sample": _DATA,
    "influential-moves": _DATA,
    "instrument-left-out": _DATA,
    "minus-signs": _DATA,
    "missing-days": _DATA,
    "missing-prices": _DATA,
    "much-filled": _DATA,
    "nothing-new": _DATA,
    "positions-disagree": _DATA,
    "positions-left-out": _DATA,
    "positions-taken-as-money": _DATA,
    "quotes-in-rows": _DATA,
    "repeated-dates": _DATA,
    "repeated-hour": _DATA,
    "revised-prices": _DATA,
    "calendar-ends": _HARMLESS_DATA,
    "carried-holding": _HARMLESS_DATA,
    "dropped-move": _HARMLESS_DATA,
    "other-hours": _HARMLESS_DATA,
    "split-between-sessions": _HARMLESS_DATA,
    "barrier-slip": _ESTIMATE,
    "drift-missed": _ESTIMATE,
    "earlier-defaults": _ESTIMATE,
    "few-nights": _ESTIMATE,
    "fitted-drift": _ESTIMATE,
    "invented-trend": _ESTIMATE,
    "level-slip": _ESTIMATE,
    "long-horizon": _ESTIMATE,
    "mostly-trend": _ESTIMATE,
    "nights-differ": _ESTIMATE,
    "nights-without-clock": _ESTIMATE,
    "no-overnight-returns": _ESTIMATE,
    "no-seasonality": _ESTIMATE,
    "scenario-capped": _ESTIMATE,
    "scenario-fades": _ESTIMATE,
    "spread-reverts": _ESTIMATE,
    "stale-prices": _ESTIMATE,
    "thin-cells": _ESTIMATE,
    "thin-tails": _ESTIMATE,
    "uneven-start": _ESTIMATE,
    "unreachable-bins": _ESTIMATE,
    "unusual-volatility": _ESTIMATE,
    "weekend-risk": _ESTIMATE,
    "closes-only": _HARMLESS_ESTIMATE,
    "few-distinct-values": _HARMLESS_ESTIMATE,
    "few-paths": _HARMLESS_ESTIMATE,
    "lam-at-edge": _HARMLESS_ESTIMATE,
    "lam-is-chance": _HARMLESS_ESTIMATE,
    "no-time-stamps": _HARMLESS_ESTIMATE,
    "undefined-curves": _HARMLESS_ESTIMATE,
    "ambiguous-horizon": _OTHER,
    "assumed-holiday": _OTHER,
    "doubtful-dates": _OTHER,
    "other-price-column": _OTHER,
    "positions-unit": _OTHER,
    "prices-by-part-of-name": _OTHER,
    "same-prices": _OTHER,
    "second-currency": _OTHER,
    "start-is-not-last-price": _OTHER,
    "unknown-rows": _OTHER,
    "damaged-checkpoint": _HARMLESS,
    "edited-output": _HARMLESS,
    "gpu-mismatch": _HARMLESS,
    "no-workers": _HARMLESS,
    "short-history": _HARMLESS,
    "unknown-column": _HARMLESS,
    "unused-option": _HARMLESS,
}
"""A code keeps its meaning in later releases, so that a script can act on it."""


class Notice(NamedTuple):
    """A warning, as a report shows it."""

    text: str
    changes_result: bool
    code: str
    is_about_data: bool

    @classmethod
    def of(
        cls, code: str, text: str, *, changes_result: bool | None = None, is_about_data: bool | None = None
    ) -> Notice:
        """The keywords overrule the table, for a case that differs from its code's usual one."""
        kind = CODES[code]
        changes_result = kind.changes_result if changes_result is None else changes_result
        return cls(text, changes_result, code, kind.category is DataWarning if is_about_data is None else is_about_data)


class _Collector(NamedTuple):
    notices: list[Notice]
    subject: str
    """The one that held when it was opened."""


_collectors: contextvars.ContextVar[tuple[_Collector, ...]] = contextvars.ContextVar("collectors", default=())
_subject = contextvars.ContextVar("subject", default="")


def warn(code: str, text: str, *, changes_result: bool | None = None, is_about_data: bool | None = None) -> None:
    give(Notice.of(code, text, changes_result=changes_result, is_about_data=is_about_data))


def give(notice: Notice) -> None:
    """Collect it, and warn, pointing at the first caller outside this package."""
    import inspect

    named = notice._replace(text=_subject.get() + notice.text)
    for notices, subject in _collectors.get():
        own = notice if subject == _subject.get() else named
        if own not in notices:
            notices.append(own)
    package = os.path.dirname(__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(_category(notice)(named.text), stacklevel=level)


def _category(notice: Notice) -> type[WismcWarning]:
    if notice.is_about_data:
        return DataWarning
    return WismcWarning if CODES.get(notice.code, _OTHER).category is WismcWarning else EstimateWarning


@contextlib.contextmanager
def collected(earlier: Iterable[Notice] = (), *, withheld: bool = False) -> Iterator[list[Notice]]:
    """The earlier warnings, and then those given within, whatever the filters do. Outer collectors get these too.

    If they are `withheld`, nobody else sees them.
    """
    collector = _Collector(list(earlier), _subject.get())
    token = _collectors.set((collector,) if withheld else (*_collectors.get(), collector))
    try:
        with warnings.catch_warnings(action="ignore") if withheld else contextlib.nullcontext():
            yield collector.notices
    finally:
        _collectors.reset(token)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each warning with the name of the instrument that it concerns."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


def with_those_of_the_run(notices: Iterable[Notice]) -> list[Notice]:
    """A result's own warnings, and any others that the running command has given so far."""
    own = list(notices)
    given = [notice for collector in _collectors.get()[:1] for notice in collector.notices]

    def own_form(notice: Notice) -> Notice:
        """One may name its instrument where the other does not."""
        return next(
            (each for each in own if notice.text.endswith(each.text) or each.text.endswith(notice.text)), notice
        )

    return list(dict.fromkeys([*map(own_form, given), *own]))
