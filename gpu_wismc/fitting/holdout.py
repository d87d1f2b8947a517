"""Score candidate models by their likelihood on days that were held out. Nothing is simulated."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..engine import Executor
from ..model.estimate import DiscretizedReturns
from ..model.kernel import MIN_CELL_COUNT, Jumps
from ..model.notes import Columns
from ..support import machine
from ..support.progress import progress_bar
from ..support.threads import in_order
from .candidates import Candidate, Fitter, candidate_columns

N_FOLDS = 5
EXACT_SOJOURNS = 8
"""Longer ones are grouped by doubling."""
SIZE_QUANTILES = (0.5, 0.8, 0.95)
"""Within a state, drawn returns are grouped by their size."""
RETURNS_AT_ONCE = 1 << 23
"""Over all the candidates that are being scored, which bounds their memory."""


@dataclasses.dataclass(frozen=True)
class LikelihoodScore:
    candidate: Candidate
    by_day: np.ndarray
    """Each day's log-likelihood under the other folds' counts, less that of independent returns."""

    @property
    def total(self) -> float:
        return float(self.by_day.sum())

    def error_beside(self, other: LikelihoodScore) -> float:
        """The standard error of the difference between the totals."""
        return float((self.by_day - other.by_day).std() * math.sqrt(self.by_day.size))


def score_all(fitter: Fitter, candidates: Sequence[Candidate], executor: Executor) -> list[LikelihoodScore]:
    n_at_once = min(max(1, RETURNS_AT_ONCE // fitter.values.size), executor.threads or machine.usable_cores())
    scores = []
    with (
        progress_bar(len(candidates), "calibrating", executor.progress, "models") as advance,
        contextlib.closing(in_order(lambda each: _score(fitter, each), candidates, n_at_once)) as finished,
    ):
        for score in finished:
            scores.append(score)
            advance(1)
    return scores


def best_of(scores: Sequence[LikelihoodScore]) -> LikelihoodScore:
    return max(scores, key=lambda each: each.total)


def as_columns(scores: Sequence[LikelihoodScore], best: LikelihoodScore, n_returns: int) -> Columns:
    """The table that users see. Its figures are per return, and the errors are of the difference from the best."""
    columns = candidate_columns([each.candidate for each in scores])
    columns["log_likelihood"] = [each.total / n_returns for each in scores]
    columns["log_likelihood_error"] = [each.error_beside(best) / n_returns for each in scores]
    columns["best"] = [each is best for each in scores]
    return columns


def is_flat(table: Columns) -> bool:
    """Whether no candidate is two standard errors below the best."""
    scores, errors = (np.array(table[name]) for name in ("log_likelihood", "log_likelihood_error"))
    return bool(np.all(scores >= scores.max() - 2 * errors))


def _score(fitter: Fitter, candidate: Candidate) -> LikelihoodScore:
    """Measured against independent draws of the data's own returns, so that models with other states compare."""
    sample, indexed = fitter.sample(candidate.n_states), fitter.indexed(candidate)
    jumps, n_days = indexed.jumps, int(sample.days.max()) + 1
    folds = folds_of_days(n_days)
    shares = np.bincount(sample.states) / sample.states.size
    gains = _sojourn_terms(jumps, sample, folds[jumps.day]) - jumps.sojourn * np.log(shares[jumps.state])
    by_day = np.bincount(jumps.day, gains, n_days)
    if fitter.fit_options.drawn:
        groups, n_groups = sample.size_groups(SIZE_QUANTILES), len(SIZE_QUANTILES) + 1
        prior = np.full(n_groups, 1 / n_groups)
        given_bin, given_state = _held_out(sample.states, indexed.index_bins, groups, folds[sample.days], prior)
        by_day += np.bincount(sample.days, np.log(given_bin / given_state), n_days)
    return LikelihoodScore(candidate, by_day)


def folds_of_days(n_days: int) -> np.ndarray:
    """By weeks, where there are enough."""
    return np.arange(n_days) // max(1, min(5, n_days // (2 * N_FOLDS))) % N_FOLDS


def sojourn_groups(lengths: np.ndarray) -> np.ndarray:
    """Numbered from 0."""
    return np.minimum(lengths, EXACT_SOJOURNS) - 1 + np.frexp((lengths - 1) // EXACT_SOJOURNS)[1]


def _sojourn_terms(jumps: Jumps, sample: DiscretizedReturns, fold: np.ndarray) -> np.ndarray:
    group = sojourn_groups(jumps.sojourn)
    doublings = group + 1 - EXACT_SOJOURNS
    n_groups, n_states = int(group.max()) + 1, sample.state_values.size
    prior = np.outer(np.bincount(jumps.next_state, minlength=n_states), np.bincount(group)).ravel() / group.size**2
    outcome = jumps.next_state.astype(np.int64) * n_groups + group
    widths = np.where(doublings > 0, np.ldexp(EXACT_SOJOURNS / 2, doublings), 1)
    return np.log(_held_out(jumps.state, jumps.index_bin, outcome, fold, prior)[0] / widths)


def _held_out(
    state: np.ndarray, index_bin: np.ndarray, outcome: np.ndarray, fold: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome's probability by the other folds' counts: in its cell, leaning on its state; and in its state."""
    shape = N_FOLDS, int(state.max()) + 1, int(index_bin.max()) + 1, prior.size
    place = np.ravel_multi_index((fold, state, index_bin, outcome), shape)
    own = np.bincount(place, minlength=math.prod(shape)).reshape(shape).astype(np.float32)
    counts = own.sum(axis=0) - own
    pooled = counts.sum(axis=2, keepdims=True)
    in_state = (pooled + prior.astype(np.float32)) / (pooled.sum(axis=3, keepdims=True) + 1)
    in_cell = (counts + MIN_CELL_COUNT * in_state) / (counts.sum(axis=3, keepdims=True) + MIN_CELL_COUNT)
    return in_cell.ravel()[place].astype(np.float64), np.broadcast_to(in_state, shape).ravel()[place]
