"""The fit in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import msgspec

if TYPE_CHECKING:
    from ..analysis.findings import Findings
    from ..analysis.judging import Match, Score

GRADES = ("consistent", "close", "rough", "poor")
LIMITS = {"acf": (0.15, 0.35), "fpt": (0.04, 0.10)}
"""The largest ACF error and FPT gap that count as close, and as rough."""
AMPLE_RETURNS = 10_000
HEADLINES = {
    "consistent": "The model is consistent with the {data}: the tests reject neither its ACF nor its passage times.",
    "close": "The model follows the {data} closely{rejection}.",
    "rough": "The model follows the {data} only roughly{rejection}.",
    "poor": "The model fits the {data} poorly{rejection}.",
}


class Verdict(msgspec.Struct, frozen=True):
    grade: str
    headline: str
    details: list[str]
    rejected: list[str]


def grade(match: Match, score: Score, level: float) -> str:
    if score.p_value is not None and not score.is_rejected(level):
        return "consistent"
    close, rough = LIMITS[match.label.kind]
    if score.error is None or score.error > rough:
        return "poor"
    return "rough" if score.error > close else "close"


def score_text(match: Match, score: Score) -> str:
    if score.error is None:
        return "undefined"
    text = f"error {score.error:.2f}" if match.measure == "error" else f"gap {score.error:.3f}"
    return text if score.p_value is None else f"{text}, p = {score.p_value:.2g}"


def verdict(study: Findings) -> Verdict:
    level, curves = study.settings.level, [study.acf, *study.fpt]
    data = "discretised returns" if study.target == "observed" else "raw returns"

    def overall(against: str) -> str:
        return max((grade(curve, getattr(curve.scores, against), level) for curve in curves), key=GRADES.index)

    rejected = [curve.name for curve in curves if curve.scores.model.is_rejected(level)]
    rejection, details = "", []
    if rejected:
        conjunction = "but" if overall("model") == "close" else "and"
        rejection = f", {conjunction} is rejected at {100 * (1 - level):.3g}% on: {'; '.join(rejected)}"
    if study.target == "observed":
        fit = overall("raw").replace("consistent", "not rejected")
        scores = "; ".join(f"{curve.name}: {score_text(curve, curve.scores.raw)}" for curve in curves)
        advice = " Drawn returns (--emission empirical) are made for raw data." * (fit in ("rough", "poor"))
        details.append(f"Against the raw returns the fit is {fit} ({scores}).{advice}")
    errors = [study.acf.scores.model.error, study.acf.scores.semi_markov.error, study.acf.scores.markov.error]
    if errors[0] is not None and errors[1] is not None and errors[2] is not None:
        helps = errors[0] < 0.9 * errors[1] and grade(study.acf, study.acf.scores.semi_markov, level) != "consistent"
        details.append(
            f"The index {'helps' if helps else 'adds little'}: the ACF error is {errors[0]:.2f}, against "
            f"{errors[1]:.2f} for the plain semi-Markov chain and {errors[2]:.2f} for the Markov chain."
        )
    if study.acf_returns.scores.model.is_rejected(level):
        text = score_text(study.acf_returns, study.acf_returns.scores.model)
        details.append(f"The ACF of the returns themselves is rejected ({text}).")
    details.append(f"The simulated variance is {study.variance_ratio:.2f} times the data's.")
    for curve in study.fpt:
        if not curve.table[study.target].any():
            details.append(
                f"The data never reach {curve.label.rho:g}, so that curve says nothing; choose a --rho nearer 1."
            )
    if all(curve.scores.model.p_value is None for curve in curves):
        details.append(
            "No test was made: it needs enough paths, as long as the data, and few enough to keep each one's curve."
        )
    elif study.returns.size < AMPLE_RETURNS:
        details.append(f"With only {study.returns.size:,} returns the tests are weak, and passing them says little.")
    elif rejected:
        details.append(
            f"With {study.returns.size:,} returns the test detects small gaps; the errors say whether they matter."
        )
    headline = HEADLINES[overall("model")].format(data=data, rejection=rejection)
    return Verdict(overall("model"), headline, details, rejected)
