"""Choose among candidate models, simulating as few as will do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import EstimateWarning, warn
from ..model.estimate import Sample
from .calibration import SEED, Candidate, Contest, best_row, warn_at_edge

FALLBACK_LAM = 0.97
SIZES = ((5, 5), (7, 10), (9, 16), (15, 24), (21, 32))
"""States and index bins that are tried for drawn returns."""
MIN_JUMPS_PER_CELL = 100
N_FINALISTS, ROUNDS = 10, 4
HOPELESS = 1.3
"""A score this many times the best, beyond its error, rules out the neighbouring lams too."""

Rows = dict[Candidate, dict[str, Any]]


def choose_model(contest: Contest, candidates: Sequence[Candidate]) -> tuple[Candidate, list[dict[str, Any]]]:
    """The best candidate, and the table of those that were scored, with that one marked."""
    best: Candidate | None
    if contest.drawn:
        rows, best = _choose_guarded(contest, candidates)
    else:
        rows = {}
        unbeaten = _race(contest, rows, candidates, SEED, effort=1)
        number = best_row([rows[each] for each in unbeaten], "mse")
        best = None if number is None else unbeaten[number]
    table = [rows[each] | {"best": each == best} for each in candidates if each in rows]
    if best is None:
        warn("The ACF is undefined here, so nothing can be calibrated; use more states or data.", EstimateWarning)
        return min(candidates, key=lambda candidate: abs(candidate.lam - FALLBACK_LAM)), table
    warn_at_edge(best.lam, [candidate.lam for candidate in candidates])
    return best, table


def _choose_guarded(contest: Contest, candidates: Sequence[Candidate]) -> tuple[Rows, Candidate | None]:
    """Screen them, then score the finalists on fresh random numbers, so that luck cannot win.

    Of those within one standard error of the best, the one with the fewest cells is taken.
    """
    rows = _screen(contest, candidates)
    finalists = sorted(
        (each for each in rows if not np.isnan(rows[each]["score"])), key=lambda each: rows[each]["score"]
    )
    finalists = finalists[:N_FINALISTS]
    if not finalists:
        return rows, None
    finalists = _race(contest, rows, finalists, SEED + 1, effort=2)
    leader = min((rows[each] for each in finalists), key=lambda row: row["score"])
    tied = [each for each in finalists if rows[each]["score"] <= leader["score"] + leader["score_error"]]
    best = min(tied or finalists, key=lambda each: (each.n_states * each.n_index_bins, rows[each]["score"]))
    _add_screened(contest, rows, [each for each in candidates if each[:2] == best[:2]])  # for a whole curve of lam
    return rows, best


def _race(contest: Contest, rows: Rows, candidates: Sequence[Candidate], seed: int, effort: float) -> list[Candidate]:
    """Score the candidates into `rows`, and return those that ran to the end."""
    rows.update(zip(candidates, contest.compare(candidates, seed, effort, n_rounds=ROUNDS), strict=True))
    most_paths = max(rows[each]["n_paths"] for each in candidates)
    return [each for each in candidates if rows[each]["n_paths"] == most_paths]


def _screen(contest: Contest, candidates: Sequence[Candidate]) -> Rows:
    """Every third lam of each size, and then the lams beside any that is not hopeless, until none is left."""
    rows: Rows = {}
    lines = [list(line) for _, line in itertools.groupby(candidates, key=lambda each: each[:2])]
    wanted = [each for line in lines for each in line[min(1, len(line) - 1) :: 3]]
    while _add_screened(contest, rows, wanted):
        best = min((row["score"] for row in rows.values() if not np.isnan(row["score"])), default=math.inf)
        hopeless = {each for each, row in rows.items() if row["score"] - row["score_error"] > HOPELESS * best}
        wanted = [
            each
            for line in lines
            for at, each in enumerate(line)
            if any(other in rows and other not in hopeless for other in line[max(0, at - 1) : at + 2])
        ]
    return rows


def _add_screened(contest: Contest, rows: Rows, candidates: Sequence[Candidate]) -> bool:
    """False if all have been scored already."""
    if new := [each for each in candidates if each not in rows]:
        rows.update(zip(new, contest.compare(new, SEED, effort=0.25), strict=True))
    return bool(new)


def affordable(sizes: Sequence[tuple[int, int]], sample_of: Callable[[int], Sample]) -> list[tuple[int, int]]:
    """The sizes that the data can fill, and always the smallest."""
    return [
        size
        for size in sizes
        if size == sizes[0] or sample_of(size[0]).jump_times.size >= MIN_JUMPS_PER_CELL * math.prod(size)
    ]
