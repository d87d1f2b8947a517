"""The folder and the page of one study (docs/formats.md)."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import pandas as pd

from ..fitting.page import sweep_panels
from ..report.figure_pool import FigurePool
from ..report.outputs import write_csv, write_json
from ..report.page import PendingFigure, notebook_card, write_page
from ..report.panels import Panel
from ..report.provenance import Provenance
from ..report.verdict import Verdict
from ..support.folders import STUDY, staged_folder
from .curve_tests import CurveComparison, CurveError
from .findings import Findings
from .panels import curve_panels, daily_panels, model_panels


@dataclasses.dataclass(frozen=True)
class StudyRecord:
    findings: Findings
    verdict: Verdict
    provenance: Provenance


class Cell(NamedTuple):
    text: str
    aside: str = ""


class ErrorTable(NamedTuple):
    columns: list[str]
    rows: list[tuple[str, list[Cell]]]


def by_threshold(matches: list[CurveComparison]) -> pd.DataFrame:
    return pd.concat([match.table.assign(rho=match.label.rho) for match in matches])


def panel_groups(study: Findings) -> dict[str, list[Panel]]:
    """By the heading under which the page shows them."""
    return {
        "Model against data": curve_panels(study, study.settings),
        "Daily stylised facts": daily_panels(study.daily_facts, study.settings.level),
        "Calibration": sweep_panels(study.lam_sweep, study.memory_sweep, study.model.lam),
        "States and index": model_panels(study),
    }


def all_panels(study: Findings) -> list[Panel]:
    return [panel for panels in panel_groups(study).values() for panel in panels]


def order_figures(
    study: Findings, pool: FigurePool, started: Mapping[str, PendingFigure]
) -> dict[str, list[PendingFigure]]:
    """`started` has, by name, any that are being drawn already."""
    return {
        heading: [started.get(panel.name) or PendingFigure(panel, pool.order(panel)) for panel in panels]
        for heading, panels in panel_groups(study).items()
    }


def write_study(record: StudyRecord, folder: Path, pool: FigurePool, started: Mapping[str, PendingFigure]) -> None:
    figures = order_figures(record.findings, pool, started)
    with staged_folder(folder, STUDY, record.provenance.series_info.inputs) as stage:
        write_files(record, stage, figures)


def write_files(record: StudyRecord, folder: Path, figures: dict[str, list[PendingFigure]]) -> None:
    study, provenance, result = record.findings, record.provenance, record.findings.result
    study.model.save(folder / "model.npz")
    result.save(folder / "result.npz")
    write_csv(study.acf.table, folder / "acf.csv")
    write_csv(study.acf_returns.table, folder / "acf_returns.csv")
    write_csv(by_threshold(study.fpt), folder / "fpt.csv")
    if study.fpt_density:
        write_csv(by_threshold(study.fpt_density), folder / "fpt_density.csv")
    if study.daily_facts is not None:
        write_csv(study.daily_facts, folder / "daily_facts.csv")
    for name, table in (("calibration", study.calibration), ("memory", study.memory_sweep)):
        if table is not None:
            write_csv(table, folder / f"{name}.csv", index=False)
    if provenance.demo:
        (folder / provenance.demo.name).write_bytes(provenance.demo.getvalue())
    write_json(_summary(record), folder / "summary.json")
    footer = provenance.footer(study.model, result.seed, result.backend, result.backend_note)
    write_page(folder, "study/templates/study.html", figures, footer=footer, **_context(record))


def for_notebook(record: StudyRecord) -> str:
    study, shown = record.findings, ("acf", f"fpt_{record.findings.settings.rhos[0]!r}")
    panels = [panel for panel in curve_panels(study, study.settings) if panel.name in shown]
    return notebook_card("study/templates/study_card.html", panels, **_context(record))


def _summary(record: StudyRecord) -> dict[str, Any]:
    study, provenance = record.findings, record.provenance
    facts = ("seed", "backend", "backend_note", "n_paths", "n_steps", "resample", "seconds")
    return {
        **provenance.summary("summary", study.model),
        **{name: getattr(study.result, name) for name in facts},
        "level": study.settings.level,
        "verdict": msgspec.to_builtins(record.verdict),
        "compared_with": study.target,
        "variance_ratio": study.variance_ratio,
        "acf": study.acf.scores,
        "acf_returns": study.acf_returns.scores,
        "fpt": [{"rho": match.label.rho, **msgspec.to_builtins(match.scores)} for match in study.fpt],
    }


def _context(record: StudyRecord) -> dict[str, Any]:
    study, provenance = record.findings, record.provenance
    return {
        "title": f"WISMC study of {provenance.name}",
        "synthetic": provenance.demo is not None,
        "notices": provenance.notices,
        "study": study,
        "verdict": record.verdict,
        "board": _error_table(study),
    }


def _error_table(study: Findings) -> ErrorTable:
    """Only the model is shown tested: the baselines have fewer paths, so their p-values have another floor."""
    shows_raw = study.target == "observed"
    columns = ["WISMC", "Semi-Markov", "Markov", "Test of WISMC"]
    if shows_raw:
        columns.insert(-1, "WISMC against raw data")
    rows = []
    for match in study.matches:
        scores = match.scores
        cells = [Cell(match.text(scores.model)), _baseline(match, scores.semi_markov), _baseline(match, scores.markov)]
        if shows_raw:
            cells.append(Cell(match.text(scores.raw)))
        cells.append(Cell(p_text(scores.model), "rejected" if scores.model.is_rejected(study.settings.level) else ""))
        rows.append((f"{match.name}: {match.measure}", cells))
    return ErrorTable(columns, rows)


def _baseline(match: CurveComparison, score: CurveError) -> Cell:
    if not score.error or not match.scores.model.error:
        return Cell(match.text(score))
    ratio = score.error / match.scores.model.error
    return Cell(match.text(score), f"{ratio:.{int(ratio < 10)}f} \u00d7 WISMC's")


def p_text(score: CurveError) -> str:
    if score.p_value is None:
        return "not made"
    return f"p \u2264 {score.p_value:.2g}" if score.p_value == score.p_floor else f"p = {score.p_value:.2g}"
