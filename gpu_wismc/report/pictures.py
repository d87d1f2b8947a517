"""What is to be drawn, and what comes of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Panel(NamedTuple):
    name: str
    title: str
    caption: str
    draw: Callable[[Axes], Any]
    """It must pickle, with the data that it draws."""


class Picture(NamedTuple):
    png: bytes
    pdf: bytes
