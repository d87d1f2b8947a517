"""Choose among candidate models by either criterion, scoring as few as will do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

from ..engine import Executor
from ..model.estimate import DiscretizedReturns, Estimate
from ..model.notes import Columns
from ..model.timetable import Timetable
from ..notices import warn
from . import holdout
from .calibration import LAMS, SEED, SimulationScorer, lowest_mse
from .candidates import Candidate, Fitter, SimulationScore, Size, as_columns

FALLBACK_LAM = 0.97
SIZES = (Size(5, 5), Size(7, 10), Size(9, 16), Size(15, 24), Size(21, 32))
"""States and index bins that are tried for drawn returns."""
MIN_JUMPS_PER_CELL = 100
N_FINALISTS, ROUNDS = 10, 4
HOPELESS = 1.3
"""A score this many times the best, beyond its error, rules out the neighbouring lams too."""
NEARBY_LAMS = 2

ScoresByCandidate = dict[Candidate, SimulationScore]


def choose_model(
    fitter: Fitter, candidates: Sequence[Candidate], by_likelihood: bool, executor: Executor
) -> tuple[Candidate, Columns]:
    """The best candidate, and the table of those that were scored, with that one marked."""
    if by_likelihood:
        chosen, table = choose_by_likelihood(fitter, candidates, executor)
    else:
        scorer = SimulationScorer(fitter, executor, within_sessions=fitter.fit_options.newest_format > 3)
        chosen, table = choose_by_simulation(scorer, candidates)
    _warn_at_edge(table, candidates)
    return chosen, table


def score_every_model(
    fitter: Fitter,
    candidates: Sequence[Candidate],
    by_likelihood: bool,
    executor: Executor,
    seed: int,
    n_paths: int | None,
) -> Columns:
    """The same table, with every candidate scored in full."""
    if by_likelihood:
        scores = holdout.score_all(fitter, candidates, executor)
        table = holdout.as_columns(scores, holdout.best_of(scores), fitter.values.size)
    else:
        trials = SimulationScorer(fitter, executor).compare(candidates, seed, n_paths=n_paths)
        table = _marked(trials, lowest_mse(trials))
    _warn_at_edge(table, candidates)
    return table


def _marked(trials: Sequence[SimulationScore], best: SimulationScore | None) -> Columns:
    table = as_columns(trials)
    table["best"] = [trial is best for trial in trials]
    return table


def _warn_at_edge(table: Columns, candidates: Sequence[Candidate]) -> None:
    low, high = min(each.lam for each in candidates), max(each.lam for each in candidates)
    for lam in itertools.compress(table["lam"], table["best"]):
        if low < high and lam in (low, high) and lam != 1:
            warn(
                "lam-at-edge",
                f"The best lam, {lam:g}, is at the edge of the grid ({low:g} to {high:g}); "
                "try values beyond it with 'wismc calibrate --lam' or calibrate(lams=...).",
            )


def choose_by_likelihood(
    fitter: Fitter, candidates: Sequence[Candidate], executor: Executor
) -> tuple[Candidate, Columns]:
    """The size at one lam, then lam at that size, in turns until neither moves.

    Of the sizes within one standard error of the best, the smallest is taken.
    """
    scores: dict[Candidate, holdout.LikelihoodScore] = {}

    def scored(line: list[Candidate]) -> list[holdout.LikelihoodScore]:
        new = [each for each in line if each not in scores]
        scores.update(zip(new, holdout.score_all(fitter, new, executor), strict=True))
        return [scores[each] for each in line]

    best, tried = min(candidates, key=lambda each: abs(each.lam - FALLBACK_LAM)), set()
    while best not in tried:
        tried.add(best)
        sizes = scored([each for each in candidates if each.lam == best.lam])
        leader = holdout.best_of(sizes)
        tied = [each.candidate for each in sizes if each.total >= leader.total - each.error_beside(leader)]
        size = min((each.size for each in tied), key=math.prod)
        best = holdout.best_of(scored([each for each in candidates if each.size == size])).candidate
    return best, holdout.as_columns(
        [scores[each] for each in candidates if each in scores], scores[best], fitter.values.size
    )


def choose_by_simulation(scorer: SimulationScorer, candidates: Sequence[Candidate]) -> tuple[Candidate, Columns]:
    trials: ScoresByCandidate = {}
    if scorer.drawn:
        best = _choose_guarded(scorer, trials, candidates)
    else:
        best = lowest_mse(_race(scorer, trials, candidates, SEED, effort=1))
    table = _marked([trials[each] for each in candidates if each in trials], best)
    if best is None:
        warn("lam-is-chance", "The ACF is undefined here, so nothing can be calibrated; use more states or data.")
        return min(candidates, key=lambda candidate: abs(candidate.lam - FALLBACK_LAM)), table
    return best.candidate, table


def _choose_guarded(
    scorer: SimulationScorer, trials: ScoresByCandidate, candidates: Sequence[Candidate]
) -> SimulationScore | None:
    """Screen them, then score the finalists on fresh random numbers, so that luck cannot win.

    Of those within one standard error of the best, the one with the fewest cells is taken.
    """
    _screen(scorer, trials, candidates)
    ranked = sorted(_defined(trials), key=lambda trial: trial.loss)
    if not ranked:
        return None
    finalists = _race(scorer, trials, [trial.candidate for trial in ranked[:N_FINALISTS]], SEED + 1, effort=2)
    leader = min(finalists, key=lambda trial: trial.loss)
    tied = [trial for trial in finalists if trial.loss <= leader.loss + leader.loss_error]
    best = min(tied or finalists, key=lambda trial: (math.prod(trial.candidate.size), trial.loss))
    same_size = [each for each in candidates if each.size == best.candidate.size]
    _add_screened(scorer, trials, same_size)  # for a whole curve of lam
    return best


def best_lam_near(
    start: Candidate, scorer: SimulationScorer, fit: Callable[[Candidate, Executor], Estimate]
) -> Candidate:
    """The search spreads from `start` until the best has no untried lam near it."""
    line = [start._replace(lam=lam) for lam in sorted({*LAMS, start.lam})]
    trials: ScoresByCandidate = {}
    best = start
    while True:
        at = line.index(best)
        new = [each for each in line[max(0, at - NEARBY_LAMS) : at + NEARBY_LAMS + 1] if each not in trials]
        if not new:
            return best
        trials.update(zip(new, scorer.compare(new, SEED, effort=0.5, fit=fit), strict=True))
        best = min(_defined(trials), key=lambda trial: trial.loss, default=trials[start]).candidate


def _defined(trials: ScoresByCandidate) -> list[SimulationScore]:
    return [trial for trial in trials.values() if not math.isnan(trial.loss)]


def _race(
    scorer: SimulationScorer, trials: ScoresByCandidate, candidates: Sequence[Candidate], seed: int, effort: int
) -> list[SimulationScore]:
    """Score the candidates into `trials`, and return those that ran to the end."""
    raced = scorer.compare(candidates, seed, effort, n_rounds=ROUNDS * effort)
    trials.update(zip(candidates, raced, strict=True))
    most_paths = max(trial.n_paths for trial in raced)
    return [trial for trial in raced if trial.n_paths == most_paths]


def _screen(scorer: SimulationScorer, trials: ScoresByCandidate, candidates: Sequence[Candidate]) -> None:
    """Every third lam of each size, and then the lams beside any that is not hopeless, until none is left."""
    lines = [list(line) for _, line in itertools.groupby(candidates, key=lambda each: each.size)]
    wanted = [each for line in lines for each in line[min(1, len(line) - 1) :: 3]]
    while _add_screened(scorer, trials, wanted):
        best = min((trial.loss for trial in _defined(trials)), default=math.inf)
        hopeless = {each for each, trial in trials.items() if trial.loss - trial.loss_error > HOPELESS * best}
        wanted = [
            each
            for line in lines
            for at, each in enumerate(line)
            if any(other in trials and other not in hopeless for other in line[max(0, at - 1) : at + 2])
        ]


def _add_screened(scorer: SimulationScorer, trials: ScoresByCandidate, candidates: Sequence[Candidate]) -> bool:
    """False if all have been scored already."""
    if new := [each for each in candidates if each not in trials]:
        trials.update(zip(new, scorer.compare(new, SEED, effort=0.125), strict=True))
    return bool(new)


def affordable(sizes: Sequence[Size], sample_of: Callable[[int], DiscretizedReturns]) -> list[Size]:
    """The sizes that the data can fill, and always the smallest."""
    return [
        size
        for size in sizes
        if size == sizes[0] or sample_of(size.n_states).jump_times.size >= MIN_JUMPS_PER_CELL * math.prod(size)
    ]


# With a clock the size and lam are fixed, not searched. The held-out likelihood charges a model for the noise in each
# cell's law of the next step, so it prefers few cells. Over the many steps of a forecast that noise averages out, while
# coarse states and bins keep the index from telling a wild hour from a busy one.
SIZES_WITH_CLOCK = (Size(5, 5), Size(9, 8), Size(9, 16), Size(13, 16))
"""The largest that the data can fill is taken."""
MEMORY_PER_ROOT_DAY = 1.25
SIZE_FOR_LONG_BARS, FEWEST_STEPS_FOR_INDEX = Size(5, 1), 64
"""With fewer steps in a day, the volatility factor leaves the index nothing to explain, and its bins only add noise."""


def lam_with_clock(table: Timetable) -> float:
    """The index covers the time between one step and one day, so its memory is near their geometric mean."""
    memory = MEMORY_PER_ROOT_DAY * math.sqrt(table.steps_per_day)
    return min(LAMS, key=lambda lam: abs(math.log((1 - lam) * memory)))
