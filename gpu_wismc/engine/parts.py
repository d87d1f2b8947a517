"""Finished ranges of paths, and putting them together in any order."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..results.summary import Summary
from ..support.threads import copy_rows

BATCH_VALUES = 1 << 21
"""Curves are summarised about this many values at a time."""
MERGED_BYTES = 1 << 25
"""Summaries are merged once they hold so much."""


@dataclasses.dataclass(frozen=True)
class Part:
    paths: range
    kept: dict[str, Any]
    """What the sink made of each reduction. For a statistic, that is a row per path or their summary."""
    backends: frozenset[str]


class Collector:
    """Gathers parts that cover `paths` once, in any order, as curves or as summaries."""

    def __init__(self, paths: range, summarise: bool) -> None:
        self.paths, self.summarise = paths, summarise
        self.kept: dict[str, np.ndarray | Summary] = {}
        self.waiting: dict[str, list[np.ndarray]] = {}
        self.summaries: dict[str, list[Summary]] = {}
        self.backends: frozenset[str] = frozenset()

    def add(self, part: Part) -> None:
        self.backends |= part.backends
        for name, item in part.kept.items():
            if isinstance(item, Summary):
                self._merge(name, item)
                continue
            if self.summarise:
                waiting = self.waiting.setdefault(name, [])
                waiting.append(item)
                if sum(curves.size for curves in waiting) >= BATCH_VALUES:
                    self._flush(name)
            elif part.paths == self.paths and item.flags.owndata:  # a GPU's come in pinned memory, which is scarce
                self.kept[name] = item
            else:
                if name not in self.kept:
                    self.kept[name] = np.empty((len(self.paths), item.shape[1]))
                curves = self.kept[name]
                assert isinstance(curves, np.ndarray)
                copy_rows(item, curves[part.paths.start - self.paths.start : part.paths.stop - self.paths.start])

    def _merge(self, name: str, summary: Summary) -> None:
        summaries = self.summaries.setdefault(name, [])
        summaries.append(summary)
        if len(summaries) > max(1, MERGED_BYTES // summary.nbytes):
            self.summaries[name] = [summaries[0].merged(*summaries[1:])]

    def _flush(self, name: str) -> None:
        self._merge(name, Summary.of(np.concatenate([curves.T for curves in self.waiting.pop(name)], axis=1).T))

    def finish(self) -> Part:
        for name in list(self.waiting):
            self._flush(name)
        for name, (first, *others) in self.summaries.items():
            self.kept[name] = first.merged(*others) if others else first
        return Part(self.paths, self.kept, self.backends)


def joined(paths: range, parts: Iterable[Part], summarise: bool) -> Part:
    collector = Collector(paths, summarise)
    for part in parts:
        collector.add(part)
    return collector.finish()
