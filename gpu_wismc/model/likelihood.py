"""The likelihood of a series' states and sojourns under a kernel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .estimate import Estimate
from .kernel import Jumps


class InformationCriteria(NamedTuple):
    log_likelihood: float
    n_parameters: int
    aic: float
    bic: float


def log_likelihood(estimate: Estimate, jumps: Jumps) -> float:
    """An outcome that its cell never had counts as one more sojourn there, spread by a Markov chain's law."""
    kernel = estimate.kernel
    n_states, n_bins = kernel.counts.shape
    cell = jumps.state.astype(np.int64) * n_bins + jumps.index_bin
    keys = (kernel.cell << 40) | (kernel.next_state.astype(np.int64) << 32) | kernel.sojourn
    wanted = (cell << 40) | (jumps.next_state.astype(np.int64) << 32) | jumps.sojourn
    place = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
    prob = np.where(keys[place] == wanted, kernel.prob[place], 0)
    unseen, leaving = prob == 0, 1 / (1 + estimate.jumps.sojourn.mean())
    spread = math.log(leaving / (n_states - 1)) + (jumps.sojourn[unseen] - 1.0) * math.log1p(-leaving)
    return float(np.log(prob[~unseen]).sum() + np.sum(spread - np.log1p(kernel.counts.ravel()[cell[unseen]])))


def information(estimate: Estimate) -> InformationCriteria:
    """Of the fitted data. Each outcome that was seen is a parameter, less one for each cell; and so is lam."""
    jumps, (n_states, n_bins) = estimate.jumps, estimate.kernel.counts.shape
    moves = (jumps.state.astype(np.int64) * n_bins + jumps.index_bin) * n_states + jumps.next_state
    if estimate.geometric:  # a cell's chance of staying makes up for the one that is lost
        n_parameters = np.unique(moves).size + (n_bins > 1)
    else:
        n_outcomes = np.unique((moves << 32) | jumps.sojourn).size
        n_parameters = n_outcomes - int(np.count_nonzero(estimate.kernel.counts)) + (n_bins > 1)
    found = log_likelihood(estimate, jumps)
    return InformationCriteria(
        found, n_parameters, 2 * (n_parameters - found), n_parameters * math.log(moves.size) - 2 * found
    )
