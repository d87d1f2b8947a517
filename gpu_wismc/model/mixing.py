"""The factor model that joins several assets (docs/model.md):

    returns = loadings * market + (1 - common_share + common_share * level) * (roots @ residuals)

The market and each residual are *parts*: ordinary models for risk, which are simulated independently. `level` is the
market's volatility factor. Overnight returns have matrices of their own.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .estimate import Estimate
from .timetable import SessionPositions, Timetable
from .updating import moved_on, seen_at


class Mixing(NamedTuple):
    """Where an array's first axis has two entries, they are for steps within a session and for nights."""

    market_weights: np.ndarray
    """(assets,): the market's return is this weighted sum of theirs."""
    unmixing: np.ndarray
    """(2, residuals, assets): gives the residuals, before their division by the common volatility."""
    loadings: np.ndarray
    """(2, assets)."""
    roots: np.ndarray
    """(2, assets, residuals)."""
    quanta: np.ndarray
    """(assets,): a simulated return is a whole multiple of its asset's."""
    common_share: float

    def common_volatility(self, level: Any) -> Any:
        return 1 - self.common_share + self.common_share * level

    def market(self, returns: np.ndarray) -> np.ndarray:
        """`returns` are (assets, steps). einsum, unlike BLAS, rounds a step alike however many there are."""
        return np.einsum("a,at->t", self.market_weights, returns)

    def residuals(self, returns: np.ndarray, is_night: np.ndarray, levels: np.ndarray) -> np.ndarray:
        residuals = np.einsum("ra,at->rt", self.unmixing[0], returns)
        residuals[:, is_night] = np.einsum("ra,at->rt", self.unmixing[1], returns[:, is_night])
        residuals /= self.common_volatility(levels)
        return residuals

    def mixed(self, market: np.ndarray, residuals: np.ndarray, is_night: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(assets, steps): the returns that these parts make."""
        own = self.roots[0] @ residuals
        own[:, is_night] = self.roots[1] @ residuals[:, is_night]
        return self.loadings[is_night.astype(int)].T * market + self.common_volatility(levels) * own


@dataclasses.dataclass(frozen=True, eq=False)
class JointEstimate:
    names: tuple[str, ...]
    parts: tuple[Estimate, ...]
    """The market first. They have one timetable."""
    mixing: Mixing

    def after(
        self, returns: np.ndarray, positions: SessionPositions | None, timetable: Timetable | None
    ) -> JointEstimate:
        """With its present at the end of these (assets, steps) returns, which is where the timetable ends."""
        market = seen_at(self.parts[0], self.mixing.market(returns), positions)
        assert market.factor and market.session_positions
        residuals = self.mixing.residuals(returns, market.session_positions.is_night, market.factor.levels)
        parts = [moved_on(self.parts[0], market)]
        parts += [
            moved_on(part, seen_at(part, own, positions)) for part, own in zip(self.parts[1:], residuals, strict=True)
        ]
        return self.with_parts([dataclasses.replace(part, timetable=timetable) for part in parts])

    def with_parts(self, parts: list[Estimate]) -> JointEstimate:
        return dataclasses.replace(self, parts=tuple(parts))
