"""How a run was asked for. The command line imports this at once, so it stays light."""

from __future__ import annotations

from typing import Any, NamedTuple


class Invocation(NamedTuple):
    command: str
    """A command line, or a call in Python, that repeats the run."""
    options: dict[str, Any]
