"""Estimate the factor model that joins several assets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.clocks import MINUTE
from .emission import MAX_CODE
from .mixing import Mixing
from .timetable import SessionPositions, Timetable

HORIZON = 30 * MINUTE
"""Returns are added up over this time, since over shorter ones correlations are too low (the Epps effect)."""
FEWEST_BLOCKS, BLOCKS_PER_ASSET = 250, 5
"""With less data than this, the horizon is shortened."""
PRIOR_NIGHTS = 0.25
"""For each asset: the nights' covariance is shrunk towards the sessions' as if by so many more nights."""
NEGLIGIBLE, SMALLEST_RESIDUAL = 1e-6, 1e-3
"""An eigenvalue of the residuals' correlations; and a residual's size, as a share of its asset's."""
MOST_CARRIED = 0.9
"""The share of the market's variance that the residuals may take over."""
SHARES = np.arange(21) / 20
LARGEST_RESIDUAL = 0.5
"""A residual is fitted as if it were a return, so it must stay well above -1."""
HEADROOM = 2.0


class _Matrices(NamedTuple):
    """Those of `Mixing`, for steps within a session or for nights."""

    unmixing: np.ndarray
    loadings: np.ndarray
    roots: np.ndarray


class MixingSample:
    """The assets' aligned returns, and the market factor: their first principal component."""

    def __init__(self, returns: np.ndarray, positions: SessionPositions, timetable: Timetable | None) -> None:
        self.returns, self.positions, self.is_night = returns, positions, positions.is_night
        n_steps = int(np.count_nonzero(~self.is_night))
        most = n_steps // max(FEWEST_BLOCKS, BLOCKS_PER_ASSET * len(returns))
        self.horizon = max(1, min(HORIZON // timetable.step, most)) if timetable else 1
        self.covariances = self.covariances_of(returns)
        sizes = np.sqrt(np.diag(self.covariances[0]))
        if not sizes.all():
            raise InputError("An asset's moves all cancel within half an hour; check its prices, or leave it out.")
        values, vectors = np.linalg.eigh(self.covariances[0] / np.outer(sizes, sizes))
        component, self.mean_correlation = vectors[:, -1], (values[-1] - 1) / (len(returns) - 1)
        if self.mean_correlation > 1 - NEGLIGIBLE**2:
            raise InputError("The assets all move exactly alike; check that each has its own prices.")
        weights = component / sizes * (1 if component.sum() >= 0 else -1)
        self.market_weights = weights / np.abs(weights).sum()
        self.market = np.einsum("a,at->t", self.market_weights, returns)

    def covariances_of(self, returns: np.ndarray) -> np.ndarray:
        """(2, assets, assets): of a step within a session, as the horizon's returns show it; and of a night."""
        steps, nights = returns[:, ~self.is_night], returns[:, self.is_night]
        sums = np.add.reduceat(steps, np.arange(0, steps.shape[1], self.horizon), axis=1)
        by_day = sums @ sums.T / steps.shape[1]
        if not nights.any():
            return np.array([by_day, by_day])
        # With fewer nights than assets, their own covariance would miss some directions altogether.
        own, sizes = nights @ nights.T / nights.shape[1], np.sqrt(np.maximum(np.diag(by_day), 1e-300))
        ratios = np.sqrt(np.diag(own)) / sizes
        ratios = np.maximum(ratios, 0.01 * ratios.max())
        prior = PRIOR_NIGHTS * len(returns) / (PRIOR_NIGHTS * len(returns) + nights.shape[1])
        return np.array([by_day, (1 - prior) * own + prior * by_day * np.outer(ratios, ratios)])

    def mixing(self, levels: np.ndarray) -> Mixing:
        """`levels` are those of the market's volatility factor."""
        weights = self.market_weights
        betas = [each @ weights / (weights @ each @ weights) for each in self.covariances]
        share = self._common_share(self.returns - np.outer(betas[0], self.market), levels)
        steady = self.covariances_of(self.returns / (1 - share + share * levels))
        unmixing, loadings, roots = map(np.array, zip(*map(self._matrices, betas, steady), strict=True))
        mixing = Mixing(weights, unmixing, loadings, roots, self._quanta(), share)
        largest = np.abs(mixing.residuals(self.returns, self.is_night, levels)).max(axis=1)
        excess = np.maximum(largest / LARGEST_RESIDUAL, 1)
        return mixing._replace(unmixing=unmixing / excess[:, None], roots=roots * excess)

    def _matrices(self, betas: np.ndarray, covariance: np.ndarray) -> _Matrices:
        """Whiten the assets' residuals by a symmetric root, which keeps each close to its own asset.

        Residuals from a principal component lack one direction: a pair's are one spread, which would give two unrelated
        assets each other's volatility. So the less the assets have in common, the more of the market is left in them.
        """
        weights, left_in = self.market_weights, 1 - self.mean_correlation
        hedge, market_size = np.eye(betas.size) - np.outer(betas, weights), np.sqrt(weights @ covariance @ weights)
        hedged = hedge @ covariance @ hedge.T
        sizes = np.sqrt(np.maximum(np.diag(hedged), SMALLEST_RESIDUAL**2 * np.diag(covariance)))
        values, vectors = np.linalg.eigh(hedged / np.outer(sizes, sizes))
        values, vectors = values[values > NEGLIGIBLE], vectors[:, values > NEGLIGIBLE]
        lacking = weights * sizes
        unmixing = (vectors / np.sqrt(values)) @ vectors.T / sizes @ hedge
        unmixing += left_in * np.outer(lacking / np.linalg.norm(lacking), weights / market_size)
        unmixing /= np.sqrt(np.diag(unmixing @ covariance @ unmixing.T))[:, None]

        # Independent residuals of these sizes would give the market a variance of |lacking|^2.
        carried = min((left_in * np.linalg.norm(lacking) / market_size) ** 2, MOST_CARRIED)
        residual = hedged + carried * market_size**2 * np.outer(betas, betas)
        values, vectors = np.linalg.eigh(residual / np.outer(sizes, sizes))
        roots = sizes[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return _Matrices(unmixing * market_size, betas * np.sqrt(1 - carried), roots / market_size)

    def _common_share(self, residuals: np.ndarray, levels: np.ndarray) -> float:
        """The maximum of the gamma quasi-likelihood of each residual's daily sum of absolute returns."""
        firsts = np.union1d(0, np.flatnonzero(self.positions.is_new_day))
        sums = np.add.reduceat(np.abs(residuals) * ~self.is_night, firsts, axis=1)
        counts, level_sums = (np.add.reduceat(each * ~self.is_night, firsts) for each in (1.0, levels))
        sums, counts, level_sums = sums[:, counts > 0], counts[counts > 0], level_sums[counts > 0]

        def cost(share: float) -> float:
            common = 1 - share + share * level_sums / counts
            units = np.maximum((sums / common).sum(axis=1), 1e-300)
            return float(counts.sum() * np.log(units).mean() + counts @ np.log(common))

        return float(min(SHARES, key=cost))

    def _quanta(self) -> np.ndarray:
        """A usual return spans some dozens, unless that would leave no room above the largest."""
        sizes = np.abs(self.returns)
        return np.maximum(sizes[:, ~self.is_night].mean(axis=1) / 32, HEADROOM * sizes.max(axis=1) / MAX_CODE)
