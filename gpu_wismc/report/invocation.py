"""How a run was asked for. The command line imports this at once, so it stays light."""

from __future__ import annotations

from typing import Any, NamedTuple


class Invocation(NamedTuple):
    command: str
    """A command line, or a call in Python, that repeats the run."""
    options: dict[str, Any]


def python_call(opening: str, keywords: dict[str, Any], given_model: bool = False) -> Invocation:
    """`opening` is the function's name and first argument, as in 'study(returns'."""
    plain = {name: value.tolist() if hasattr(value, "tolist") else value for name, value in keywords.items()}
    words = [f"wm.{opening}", "model=model"] if given_model else [f"wm.{opening}"]
    words += [f"{name}={value!r}" for name, value in plain.items()]
    return Invocation(", ".join(words) + ")", plain)
