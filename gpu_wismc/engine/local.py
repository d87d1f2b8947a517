"""Run ranges of an ensemble's paths in this process."""

from __future__ import annotations

import contextlib
from collections.abc import Generator

import numpy as np

from ..support.progress import Advance
from .choice import EngineOptions, plan_job
from .driver import Driver
from .job import Job
from .parts import Part, joined
from .plan import Plan
from .sinks import CurveSink, SummarySink

PROBE_PATHS = range(3)


class Local:
    """This process, with the interface of a `Cluster`."""

    def __init__(self, options: EngineOptions) -> None:
        self.options, self.note, self.has_mismatch = options, "", False

    def probe(self, job: Job) -> dict[str, np.ndarray]:
        """The curves of the first few paths."""
        parts = Local(self.options).parts(job, [PROBE_PATHS], summarise=False)  # whose note is not the job's
        part = joined(PROBE_PATHS, parts, summarise=False)
        return {name: np.asarray(curves) for name, curves in part.kept.items()}

    def plan(self, job: Job, n_paths: int, summarise: bool) -> Plan:
        plan, choice = plan_job(job, self.options, n_paths, SummarySink if summarise else CurveSink)
        self.note, self.has_mismatch = choice.note, choice.has_mismatch
        return plan

    def parts(
        self, job: Job, ranges: list[range], summarise: bool, advance: Advance | None = None
    ) -> Generator[Part, None, None]:
        if ranges:
            yield from run_plan(self.plan(job, sum(map(len, ranges)), summarise), ranges, advance)


def run_plan(plan: Plan, ranges: list[range], advance: Advance | None = None) -> Generator[Part, None, None]:
    with contextlib.closing(Driver(plan, advance).run(ranges)) as batches:
        for paths, kept in batches:
            yield Part(paths, kept, frozenset([plan.backend.name]))
