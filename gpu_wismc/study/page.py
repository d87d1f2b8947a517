"""The folder and the page of one study (docs/formats.md)."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import msgspec
import pandas as pd

from ..fitting.page import sweep_panels
from ..report.outputs import as_csv
from ..report.page import notebook_card
from ..report.panels import Panel
from ..report.provenance import Provenance
from ..report.report import Report, Writer
from ..report.verdict import Verdict
from .curve_tests import CurveComparison, CurveError
from .files import STUDY
from .findings import Findings
from .panels import curve_panels, daily_panels, model_panels, sojourn_panels, stat_files, stat_panels
from .verdict import p_in_words

NESTED_TITLES = {
    "wismc": "WISMC",
    "indexed_markov": "Indexed Markov: geometric sojourns",
    "semi_markov": "Semi-Markov: no index",
    "markov": "Markov: both restrictions",
}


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
    heading: str = "Distance from the data"


def by_threshold(matches: list[CurveComparison]) -> pd.DataFrame:
    return pd.concat([match.table.assign(rho=match.label.rho) for match in matches])


def panel_groups(study: Findings) -> dict[str, list[Panel]]:
    """By the heading under which the page shows them."""
    return {
        "Model against data": curve_panels(study, study.settings),
        "Your statistics": stat_panels(study, study.settings),
        "Sojourns": sojourn_panels(study),
        "Daily stylised facts": daily_panels(study.daily_facts, study.settings.level),
        "Calibration": sweep_panels(study.lam_sweep, study.memory_sweep, study.model.lam),
        "States and index": model_panels(study),
    }


def all_panels(study: Findings) -> list[Panel]:
    return [panel for panels in panel_groups(study).values() for panel in panels]


def study_report(record: StudyRecord) -> Report:
    study, provenance, result = record.findings, record.provenance, record.findings.result
    files: dict[str, Writer] = {
        "model.npz": study.model.save,
        "result.npz": result.save,
        "acf.csv": as_csv(study.acf.table),
        "acf_returns.csv": as_csv(study.acf_returns.table),
        "fpt.csv": as_csv(by_threshold(study.fpt)),
        "nested.csv": as_csv(study.nested),
    }
    if study.acf_within_sessions:
        files["acf_within_sessions.csv"] = as_csv(study.acf_within_sessions.table)
    for name, file in stat_files(study).items():
        files[f"{file}.csv"] = as_csv(study.stats[name].table)
    if study.fpt_density:
        files["fpt_density.csv"] = as_csv(by_threshold(study.fpt_density))
    if study.daily_facts is not None:
        files["daily_facts.csv"] = as_csv(study.daily_facts)
    for name, table in (("calibration", study.calibration), ("memory", study.memory_sweep)):
        if table is not None:
            files[f"{name}.csv"] = as_csv(table, index=False)
    if demo := provenance.demo:
        files[demo.name] = lambda path: path.write_bytes(demo.getvalue())
    footer = provenance.footer(study.model, result.seed, result.backend, result.backend_note)
    return Report(
        kind=STUDY,
        inputs=provenance.series_info.inputs,
        files=files,
        figures=panel_groups(study),
        notices=provenance.notices,
        summary=_summary(record),
        template="study/templates/study.html",
        context={"footer": footer, **_context(record)},
    )


def for_notebook(record: StudyRecord) -> str:
    study = record.findings
    shown = "acf_within_sessions" if study.acf_within_sessions else "acf", f"fpt_{study.settings.rhos[0]!r}"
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
        "acf_within_sessions": study.acf_within_sessions and study.acf_within_sessions.scores,
        "stats": {name: match.scores for name, match in study.stats.items()},
        "indexed_markov_lam": study.indexed_markov_lam,
        "fitted_share": study.fitted_share,
        "nested": study.nested.to_dict("index"),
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
        "nested": _nested_table(study),
    }


def _error_table(study: Findings) -> ErrorTable:
    """Only the model is shown tested: the baselines have fewer paths, so their p-values have another floor."""
    shows_raw = study.target == "observed"
    shows_fitted = any(match.scores.fitted_data for match in study.matches)
    columns = ["WISMC", "Indexed Markov", "Semi-Markov", "Markov", "Test of WISMC"]
    if shows_fitted:
        columns.insert(1, "The fitted data")
    if shows_raw:
        columns.insert(-1, "WISMC against raw data")
    rows = []
    for match in study.matches:
        scores = match.scores
        cells = [Cell(match.text(scores.model))]
        if shows_fitted:
            cells.append(Cell(match.text(scores.fitted_data) if scores.fitted_data else "not measured"))
        cells += [_baseline(match, score) for score in (scores.indexed_markov, scores.semi_markov, scores.markov)]
        if shows_raw:
            cells.append(Cell(match.text(scores.raw)))
        cells.append(Cell(p_text(scores.model), "rejected" if scores.model.is_rejected(study.settings.level) else ""))
        rows.append((f"{match.name}: {match.measure}", cells))
    return ErrorTable(columns, rows)


def _nested_table(study: Findings) -> ErrorTable:
    table, rows = study.nested, []
    for name, title in NESTED_TITLES.items():
        own = table.loc[name]
        lost = table.loc["wismc", "log_likelihood"] - own["log_likelihood"]
        cells = [Cell(f"{own['log_likelihood']:,.0f}"), Cell(""), Cell("")]
        if name != "wismc":
            cells[1] = Cell(f"{lost:,.0f}", f"\u00b1 {own['log_likelihood_error']:,.0f}")
            cells[2] = Cell(
                p_in_words(own["p_value"]), "rejected" if own["p_value"] <= 1 - study.settings.level else ""
            )
        rows.append((title, cells))
    return ErrorTable(["Cross-validated log-likelihood", "Below WISMC's by", "Test of the restriction"], rows, "Model")


def _baseline(match: CurveComparison, score: CurveError) -> Cell:
    if not score.error or not match.scores.model.error:
        return Cell(match.text(score))
    ratio = score.error / match.scores.model.error
    return Cell(match.text(score), f"{ratio:.{int(ratio < 10)}f} \u00d7 WISMC's")


def p_text(score: CurveError) -> str:
    if score.p_value is None:
        return "not made"
    return f"p \u2264 {score.p_value:.2g}" if score.p_value == score.p_floor else f"p = {score.p_value:.2g}"
