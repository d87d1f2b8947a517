"""The folder and the page of several studies side by side (docs/formats.md)."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import pandas as pd

from ..report.figure_pool import Studio
from ..report.invocation import Invocation
from ..report.outputs import write_csv, write_json
from ..report.page import notebook_card, order, rendered, write_page
from ..report.panels import Montage, Panel
from ..report.provenance import VERSION, Provenance, Rows, versions, versions_row
from ..support.folders import COMPARISON, folder_names, staged_folder
from . import page

if TYPE_CHECKING:
    from .claims import Claim
    from .findings import Findings

SHOWN = r"acf|fpt_[0-9].*|error_vs_.*|return_states|index_bins|clock"
"""The paper's figures."""
TEX_COLUMNS = 4
"""Instruments to a LaTeX table: more would overrun a page."""


class Entrant(NamedTuple):
    name: str
    findings: Findings
    provenance: Provenance
    claims: list[Claim]


class Lineup(NamedTuple):
    entrants: list[Entrant]
    failures: dict[str, str]
    invocation: Invocation


def claims_table(lineup: Lineup) -> pd.DataFrame:
    rows = [
        (entrant.name, claim.claim, claim.measure, claim.value, claim.reference, claim.holds)
        for entrant in lineup.entrants
        for claim in entrant.claims
    ]
    table = pd.DataFrame(rows, columns=["instrument", "claim", "measure", "value", "reference", "holds"])
    return table.astype({"value": float, "reference": float, "holds": "boolean"})


def montages(lineup: Lineup) -> list[Panel]:
    by_name: dict[str, list[tuple[str, Panel]]] = {}
    for entrant in lineup.entrants:
        for panel in page.all_panels(entrant.findings):
            if re.fullmatch(SHOWN, panel.name):
                by_name.setdefault(panel.name, []).append((entrant.name, panel))
    return [
        members[0][1]._replace(draw=Montage([(name, panel.draw) for name, panel in members]))
        for members in by_name.values()
    ]


def write_comparison(lineup: Lineup, folder: Path, studio: Studio) -> None:
    folders = folder_names(entrant.name for entrant in lineup.entrants)
    figures = [page.order_figures(entrant.findings, studio) for entrant in lineup.entrants]
    side_by_side = {"The paper's figures": order(studio, montages(lineup))}
    inputs = [item for entrant in lineup.entrants for item in entrant.provenance.origin.inputs]
    with staged_folder(folder, COMPARISON, inputs) as stage:
        for entrant, name, own in zip(lineup.entrants, folders, figures, strict=True):
            (stage / "studies" / name).mkdir(parents=True)
            page.write_files(entrant.findings, entrant.provenance, stage / "studies" / name, own)
        write_csv(claims_table(lineup), stage / "claims.csv", index=False)
        groups = [lineup.entrants[at : at + TEX_COLUMNS] for at in range(0, len(lineup.entrants), TEX_COLUMNS)]
        (stage / "claims.tex").write_text(rendered("claims.tex", groups=groups), "utf-8", "backslashreplace")
        write_json(_summary(lineup, folders), stage / "summary.json")
        write_page(stage, "comparison.html", side_by_side, folders=folders, run=_run_rows(lineup), **_context(lineup))


def for_notebook(lineup: Lineup) -> str:
    return notebook_card("comparison_card.html", montages(lineup)[:1], folders=None, **_context(lineup))


def as_text(lineup: Lineup) -> str:
    lines = []
    for entrant in lineup.entrants:
        alerts = [f"  Warning: {notice.text}" for notice in entrant.provenance.notices if notice.changes_result]
        lines += [entrant.name, *alerts, f"  {entrant.findings.verdict.headline}"]
    lines += [f"{name}\n  Left out. {reason}" for name, reason in lineup.failures.items()]
    outcomes = {each.name: [f"{claim.figures} {claim.outcome}" for claim in each.claims] for each in lineup.entrants}
    table = pd.DataFrame(outcomes, [claim.claim for claim in lineup.entrants[0].claims])
    return "\n".join([*lines, "", table.to_string(line_width=120)])


def _context(lineup: Lineup) -> dict[str, Any]:
    grids = [entrant.provenance.origin.grid for entrant in lineup.entrants]
    steps = list(dict.fromkeys(grid.freq for grid in grids if grid))
    names = [entrant.name for entrant in lineup.entrants]
    title = ", ".join(names) if len(names) <= 6 else f"{len(names)} instruments"
    return {"title": f"WISMC comparison of {title}", "lineup": lineup, "steps": steps, "p_text": page.p_text}


def _run_rows(lineup: Lineup) -> Rows:
    seed = lineup.entrants[0].findings.settings.seed
    return [("Command", lineup.invocation.command), ("Seed", str(seed)), versions_row()]


def _summary(lineup: Lineup, folders: list[str]) -> dict[str, Any]:
    instruments = [
        {
            "name": entrant.name,
            "folder": f"studies/{folder}",
            "verdict": msgspec.to_builtins(entrant.findings.verdict),
            "warnings": [notice.text for notice in entrant.provenance.notices],
        }
        for entrant, folder in zip(lineup.entrants, folders, strict=True)
    ]
    return {
        "format": "gpu-wismc comparison",
        "version": VERSION,
        "command": lineup.invocation.command,
        "options": lineup.invocation.options,
        "versions": versions(),
        "seed": lineup.entrants[0].findings.settings.seed,
        "instruments": instruments,
        "failures": lineup.failures,
    }
