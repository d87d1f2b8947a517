"""The paper's claims, checked against one study (docs/study.md)."""

from __future__ import annotations

import dataclasses
import math

from .curve_tests import CurveComparison, CurveError
from .findings import Findings
from .verdict import INCONCLUSIVE, LIMITS

PAPER_LAMS = (0.96, 0.98)
UNCORRELATED = 0.02
SHORT_MEMORY = 10


@dataclasses.dataclass(frozen=True)
class Claim:
    claim: str
    measure: str
    """What `value` is, and in brackets what `reference` is."""
    digits: int
    value: float | None = None
    reference: float | None = None
    holds: bool | None = None
    """None where it was not measured, or the data are too few to say."""

    @property
    def figures(self) -> str:
        if self.value is None:
            return ""
        text = f"{self.value:.{self.digits}f}"
        return text if self.reference is None else f"{text} ({self.reference:.{self.digits}f})"

    @property
    def outcome(self) -> str:
        return {True: "holds", False: "fails", None: "not judged"}[self.holds]


def claims_of(study: Findings, grade: str) -> list[Claim]:
    acf, fpt = study.judged_acf, study.fpt[0]
    is_reached = bool(fpt.table[study.target].any())

    def if_reached(claim: Claim) -> Claim:
        return claim if is_reached else _unjudged(claim)

    claims = [
        _best_lam(study),
        _longer_memory(study),
        _uncorrelated(study),
        _is_close("The ACF is close", acf),
        _beats("The ACF beats", "semi-Markov's", acf, acf.scores.semi_markov),
        if_reached(_is_close("First passages are close", fpt)),
        if_reached(_beats("First passages beat", "semi-Markov's", fpt, fpt.scores.semi_markov)),
        _beats("The ACF beats", "indexed Markov's", acf, acf.scores.indexed_markov),
        if_reached(_beats("First passages beat", "indexed Markov's", fpt, fpt.scores.indexed_markov)),
        _sojourns_matter(study),
    ]
    return list(map(_unjudged, claims)) if grade == INCONCLUSIVE else claims


def _unjudged(claim: Claim) -> Claim:
    return dataclasses.replace(claim, holds=None)


def _best_lam(study: Findings) -> Claim:
    """It is reported and not judged, since the paper's range is about its own four stocks."""
    low, high = PAPER_LAMS
    claim, table = Claim(f"The best lambda is {low} to {high}", "lambda", 3), study.calibration
    if table is None or table["lam"].nunique() < 2 or ("mse" in table and table["mse"].isna().all()):
        return claim
    lam = study.model.lam if "best" in table else float(table["lam"][table["mse"].idxmin()])
    return dataclasses.replace(claim, value=lam)


def _longer_memory(study: Findings) -> Claim:
    """It holds if the longest memory is within two standard errors of the best."""
    claim = Claim("Longer memory is better", f"ACF error at the longest memory (at {SHORT_MEMORY} sojourns)", 2)
    if study.memory_sweep is None:
        return claim
    rows = study.memory_sweep[study.memory_sweep["lam"] == study.model.lam].set_index("memory")
    if rows.empty or rows["mse"].isna().any():
        return claim
    longest, best = rows.iloc[-1], rows.loc[rows["mse"].idxmin()]
    holds = bool(longest["mse"] - best["mse"] <= 2 * math.hypot(longest["mse_error"], best["mse_error"]))
    return dataclasses.replace(
        claim, value=longest["acf_error"], reference=rows["acf_error"][SHORT_MEMORY], holds=holds
    )


def _uncorrelated(study: Findings) -> Claim:
    claim = Claim("Returns are uncorrelated", "largest ACF of the model's returns (of the data's)", 3)
    model, data = (float(study.acf_returns.table[column].abs().max()) for column in ("mean", "observed_raw"))
    return (
        claim
        if math.isnan(model)
        else dataclasses.replace(claim, value=model, reference=data, holds=model < UNCORRELATED)
    )


def _is_close(text: str, match: CurveComparison) -> Claim:
    error, limit = match.scores.model.error, LIMITS[match.label.kind][0]
    return Claim(text, f"{match.measure} (its limit)", 3, error, limit, None if error is None else error <= limit)


def _beats(text: str, baseline: str, match: CurveComparison, theirs: CurveError) -> Claim:
    """It is not judged where other paths could well reverse the order."""
    own = match.scores.model
    claim = Claim(f"{text} {baseline}", f"{match.measure} ({baseline})", 3, own.error, theirs.error)
    noise = math.hypot(own.mc_error or 0, theirs.mc_error or 0)
    if own.error is None or theirs.error is None or abs(own.error - theirs.error) < 2 * noise:
        return claim
    return dataclasses.replace(claim, holds=own.error < theirs.error)


def _sojourns_matter(study: Findings) -> Claim:
    claim = Claim("The time spent in a state matters", "p-value of geometric sojourns, given the index", 3)
    p_value = float(study.nested.loc["indexed_markov", "p_value"])
    if math.isnan(p_value):
        return claim
    return dataclasses.replace(claim, value=p_value, holds=p_value <= 1 - study.settings.level)
