"""The folder and the page of several studies side by side (docs/formats.md)."""

from __future__ import annotations

import dataclasses
import re
from typing import Any, NamedTuple

import msgspec
import pandas as pd

from ..report.invocation import Invocation
from ..report.outputs import as_csv
from ..report.page import notebook_card, rendered
from ..report.panels import Panel, PanelGrid
from ..report.provenance import VERSION, Rows, versions, versions_row, warnings_summary
from ..report.report import Report
from ..support.folders import folder_names
from . import page
from .claims import Claim, claims_of
from .files import COMPARISON
from .page import StudyRecord
from .verdict import sample_in_words

SHOWN = r"acf|acf_within_sessions|fpt_[0-9].*|stat_.*|error_vs_.*|return_states|index_bins|clock"
"""The paper's figures, and the user's."""
TEX_COLUMNS = 4
"""Instruments to a LaTeX table: more would overrun a page."""


@dataclasses.dataclass(frozen=True)
class ComparedStudy(StudyRecord):
    name: str
    claims: list[Claim]

    @classmethod
    def of(cls, name: str, record: StudyRecord) -> ComparedStudy:
        return cls(**vars(record), name=name, claims=claims_of(record.findings, record.verdict.grade))

    @property
    def scope(self) -> str:
        """What the figures cover."""
        acf = self.findings.judged_acf.label
        return ", ".join(filter(None, [sample_in_words(self.findings), f"to lag {acf.max_lag:,}"]))


class ComparisonRecord(NamedTuple):
    members: list[ComparedStudy]
    failures: dict[str, str]
    invocation: Invocation


def claims_table(record: ComparisonRecord) -> pd.DataFrame:
    rows = [
        (member.name, claim.claim, claim.measure, claim.value, claim.reference, claim.holds)
        for member in record.members
        for claim in member.claims
    ]
    table = pd.DataFrame(rows, columns=["instrument", "claim", "measure", "value", "reference", "holds"])
    return table.astype({"value": float, "reference": float, "holds": "boolean"})


def panel_grids(record: ComparisonRecord) -> list[Panel]:
    by_name: dict[str, list[tuple[str, Panel]]] = {}
    for member in record.members:
        for panel in page.all_panels(member.findings):
            if re.fullmatch(SHOWN, panel.name):
                by_name.setdefault(panel.name, []).append((member.name, panel))
    return [
        members[0][1]._replace(draw=PanelGrid([(name, panel.draw) for name, panel in members]))
        for members in by_name.values()
    ]


def comparison_report(record: ComparisonRecord) -> Report:
    members, folders = record.members, folder_names(member.name for member in record.members)
    return Report(
        kind=COMPARISON,
        inputs=[item for member in members for item in member.provenance.series_info.inputs],
        files={
            "claims.csv": as_csv(claims_table(record), index=False),
            "claims.tex": lambda path: path.write_text(as_latex(members), "utf-8", "backslashreplace"),
        },
        figures={"The paper's figures": panel_grids(record)},
        notices=[
            notice._replace(text=f"{member.name}: {notice.text}")
            for member in members
            for notice in member.provenance.notices
        ],
        summary=_summary(record, folders),
        template="study/templates/comparison.html",
        context={"folders": folders, "run": _run_rows(record), **_context(record)},
        parts={f"studies/{name}": page.study_report(member) for name, member in zip(folders, members, strict=True)},
    )


def as_latex(members: list[ComparedStudy]) -> str:
    groups = [members[at : at + TEX_COLUMNS] for at in range(0, len(members), TEX_COLUMNS)]
    return rendered("study/templates/claims.tex", groups=groups)


def for_notebook(record: ComparisonRecord) -> str:
    return notebook_card(
        "study/templates/comparison_card.html", panel_grids(record)[:1], folders=None, **_context(record)
    )


def as_text(record: ComparisonRecord) -> str:
    lines = []
    for member in record.members:
        alerts = [f"  Warning: {notice.text}" for notice in member.provenance.notices if notice.changes_result]
        lines += [member.name, *alerts, f"  {member.verdict.headline}"]
    lines += [f"{name}\n  Left out. {reason}" for name, reason in record.failures.items()]
    outcomes = {each.name: [f"{claim.figures} {claim.outcome}" for claim in each.claims] for each in record.members}
    table = pd.DataFrame(outcomes, [claim.claim for claim in record.members[0].claims])
    return "\n".join([*lines, "", table.to_string(line_width=120)])


def _context(record: ComparisonRecord) -> dict[str, Any]:
    grids = [member.provenance.series_info.grid for member in record.members]
    steps = list(dict.fromkeys(grid.freq for grid in grids if grid))
    names = [member.name for member in record.members]
    designs = {
        (each.findings.target, each.findings.settings.rhos[0], each.findings.result.n_paths, each.scope)
        for each in record.members
    }
    title = ", ".join(names) if len(names) <= 6 else f"{len(names)} instruments"
    return {
        "title": f"WISMC comparison of {title}",
        "record": record,
        "steps": steps,
        "settings_differ": len(designs) > 1,
        "p_text": page.p_text,
        "stat_names": list(dict.fromkeys(name for member in record.members for name in member.findings.stats)),
    }


def _run_rows(record: ComparisonRecord) -> Rows:
    seed = record.members[0].findings.settings.seed
    return [("Command", record.invocation.command), ("Seed", str(seed)), versions_row()]


def _summary(record: ComparisonRecord, folders: list[str]) -> dict[str, Any]:
    instruments = [
        {
            "name": member.name,
            "folder": f"studies/{folder}",
            "verdict": msgspec.to_builtins(member.verdict),
            **warnings_summary(member.provenance.notices),
        }
        for member, folder in zip(record.members, folders, strict=True)
    ]
    return {
        "format": "gpu-wismc comparison",
        "version": VERSION,
        "command": record.invocation.command,
        "options": record.invocation.options,
        "versions": versions(),
        "seed": record.members[0].findings.settings.seed,
        "instruments": instruments,
        "failures": record.failures,
    }
