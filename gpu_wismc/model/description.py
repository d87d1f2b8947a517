"""A model in words, for a terminal and for a notebook."""

from __future__ import annotations

import numpy as np

from ..support import display
from .estimate import Estimate
from .kernel import MIN_CELL_COUNT
from .notes import Notes


def kind(estimate: Estimate) -> str:
    if estimate.index_edges.size:
        return "WISMC model"
    return "Markov baseline" if estimate.geometric else "semi-Markov baseline"


def as_text(estimate: Estimate, notes: Notes) -> str:
    by_bin = " by index bin, calm to volatile" if estimate.index_edges.size else ""
    lines = [_title(estimate), *_facts(estimate, notes), f"state      value  sojourns{by_bin}"]
    for state, value, *cells in _rows(estimate):
        counts = "".join(f"{cell if cell.endswith('*') else cell + ' ':>9}" for cell in cells)
        lines.append(f"{state:>5} {value:>10} {counts}".rstrip())
    return "\n".join([*lines, *_footnotes(estimate)])


def as_html(estimate: Estimate, notes: Notes) -> str:
    n_bins = estimate.index_edges.size + 1
    bins = ["sojourns in bin 0 (calm)", *range(1, n_bins)] if n_bins > 1 else ["sojourns"]
    facts = display.paragraph(". ".join(_facts(estimate, notes)) + ".")
    table = display.table(["state", "value", *bins], _rows(estimate))
    return display.card(_title(estimate), facts, table, *map(display.paragraph, _footnotes(estimate)))


def _title(estimate: Estimate) -> str:
    (n_states, n_bins), rule = estimate.kernel.counts.shape, estimate.rule
    if n_bins == 1:
        sojourns = "geometric sojourns" if estimate.geometric else "the data's sojourn lengths"
        name = kind(estimate)
        return f"{name[0].upper()}{name[1:]}: {n_states} states, with no index and {sojourns}"
    memory = "infinite" if rule.memory is None else f"the last {rule.memory} sojourns"
    return f"WISMC model: {n_states} states x {n_bins} index bins, lam {rule.lam:g}, memory {memory}"


def _facts(estimate: Estimate, notes: Notes) -> list[str]:
    sojourns = estimate.jumps.sojourn
    facts = [
        f"Fitted to {notes.n_returns:,} returns with {estimate.kernel.counts.sum():,} completed sojourns of "
        f"{sojourns.mean():.2f} steps on average (longest {sojourns.max():,})",
        f"Returns are {'drawn from those of each cell' if estimate.emission else 'state values'}",
    ]
    if estimate.index_edges.size:
        edges = " ".join(f"{edge:.4%}" for edge in np.sqrt(estimate.index_edges))
        facts.append(f"Index edges, as volatility per step: {edges}")
    return facts


def _rows(estimate: Estimate) -> list[list[str]]:
    return [
        [str(state), f"{value:+.4%}", *(f"{count:,}{'*' * (count < MIN_CELL_COUNT)}" for count in counts.tolist())]
        for state, (value, counts) in enumerate(zip(estimate.rule.state_values, estimate.kernel.counts, strict=True))
    ]


def _footnotes(estimate: Estimate) -> list[str]:
    thin = estimate.kernel.counts < MIN_CELL_COUNT
    cure = ": borrows from neighbouring bins" if estimate.index_edges.size else ""
    return [f"* under {MIN_CELL_COUNT} sojourns{cure} ({thin.sum()} of {thin.size} cells)"] if thin.any() else []
