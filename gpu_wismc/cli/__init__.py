"""The `wismc` command. It imports nothing heavy until a command runs."""

from .commands import main

__all__ = ["main"]
