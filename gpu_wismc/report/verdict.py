"""The fit in plain words."""

from __future__ import annotations

from typing import Any

from ..analysis.study import Comparison, Study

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


def curve_name(comparison: Comparison) -> str:
    label = comparison.label
    return f"first passage to {label['rho']:g}" if label["kind"] == "fpt" else label["y_label"]


def is_rejected(score: dict[str, Any], level: float) -> bool:
    return score["p_value"] is not None and score["p_value"] <= 1 - level + 1e-12


def grade(comparison: Comparison, against: str, level: float) -> str:
    score = comparison.scores[against]
    if score["p_value"] is not None and not is_rejected(score, level):
        return "consistent"
    close, rough = LIMITS[comparison.label["kind"]]
    if score["error"] is None or score["error"] > rough:
        return "poor"
    return "rough" if score["error"] > close else "close"


def score_text(comparison: Comparison, against: str) -> str:
    error, p_value = comparison.scores[against]["error"], comparison.scores[against]["p_value"]
    if error is None:
        return "undefined"
    text = f"error {error:.2f}" if comparison.label.get("transform") == "squared" else f"gap {error:.3f}"
    return text if p_value is None else f"{text}, p = {p_value:.2g}"


def verdict(study: Study) -> dict[str, Any]:
    level, curves = study.settings.level, [study.acf, *study.fpt]
    data = "discretised returns" if study.target == "observed" else "raw returns"

    def overall(against: str) -> str:
        return max((grade(curve, against, level) for curve in curves), key=GRADES.index)

    rejected = [curve_name(curve) for curve in curves if is_rejected(curve.scores["model"], level)]
    rejection, details = "", []
    if rejected:
        conjunction = "but" if overall("model") == "close" else "and"
        rejection = f", {conjunction} is rejected at {100 * (1 - level):.3g}% on: {'; '.join(rejected)}"
    if study.target == "observed":
        fit = overall("raw").replace("consistent", "not rejected")
        scores = "; ".join(f"{curve_name(curve)}: {score_text(curve, 'raw')}" for curve in curves)
        advice = " Drawn returns (--emission empirical) are made for raw data." * (fit in ("rough", "poor"))
        details.append(f"Against the raw returns the fit is {fit} ({scores}).{advice}")
    errors = [study.acf.scores[name]["error"] for name in ("model", "semi_markov", "markov")]
    if errors[0] is not None and errors[1] is not None and errors[2] is not None:
        helps = errors[0] < 0.9 * errors[1] and grade(study.acf, "semi_markov", level) != "consistent"
        details.append(
            f"The index {'helps' if helps else 'adds little'}: the ACF error is {errors[0]:.2f}, against "
            f"{errors[1]:.2f} for the plain semi-Markov chain and {errors[2]:.2f} for the Markov chain."
        )
    if is_rejected(study.acf_returns.scores["model"], level):
        details.append(f"The ACF of the returns themselves is rejected ({score_text(study.acf_returns, 'model')}).")
    details.append(f"The simulated variance is {study.variance_ratio:.2f} times the data's.")
    for curve in study.fpt:
        if not curve.table[study.target].any():
            details.append(
                f"The data never reach {curve.label['rho']:g}, so that curve says nothing; choose a --rho nearer 1."
            )
    if all(curve.scores["model"]["p_value"] is None for curve in curves):
        details.append(
            "No test was made: it needs enough paths, as long as the data, and few enough to keep each one's curve."
        )
    elif study.returns.size < AMPLE_RETURNS:
        details.append(f"With only {study.returns.size:,} returns the tests are weak, and passing them says little.")
    elif rejected:
        details.append(
            f"With {study.returns.size:,} returns the test detects small gaps; the errors say whether they matter."
        )
    return {
        "grade": overall("model"),
        "headline": HEADLINES[overall("model")].format(data=data, rejection=rejection),
        "details": details,
        "rejected": rejected,
    }
