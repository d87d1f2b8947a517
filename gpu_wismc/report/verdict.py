"""A conclusion in plain words, which leads a report."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class Verdict:
    grade: str
    """'inconclusive'; or of a study 'consistent', 'close', 'rough' or 'poor'; or of a backtest 'passes' or 'fails'."""
    headline: str
    details: list[str]
    rejected: list[str]
    """The curves on which a study's test rejects the model, or the tests that a backtest fails."""

    def __str__(self) -> str:
        return "\n".join([self.headline, *(f"- {detail}" for detail in self.details)])
