"""What is to be drawn, and what comes of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Montage(NamedTuple):
    """Several drawings in one figure, each under its title."""

    parts: list[tuple[str, Any]]


class Wide(NamedTuple):
    """A drawing across the whole page."""

    draw: Callable[[Axes], Any]


Drawing = Callable[["Axes"], Any] | Montage | Wide


class Panel(NamedTuple):
    name: str
    title: str
    caption: str
    draw: Drawing
    """It must pickle, with the data that it draws."""


class Picture(NamedTuple):
    png: bytes
    pdf: bytes
