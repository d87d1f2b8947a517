"""The fit in plain words: whether the data can judge it, how large the errors are, and last the tests."""

from __future__ import annotations

from collections.abc import Iterator

from ..fitting.measures import is_noise
from ..report.verdict import Verdict
from .curve_tests import CurveComparison, CurveError
from .findings import Findings

GRADES = ("consistent", "close", "rough", "poor")
INCONCLUSIVE = "inconclusive"
LIMITS = {"acf": (0.15, 0.35), "fpt": (0.04, 0.10)}
"""The largest ACF error and FPT gap that count as close, and as rough."""
FEWEST_RETURNS, AMPLE_RETURNS = 1000, 10_000
ALIKE = 1.5
"""Errors within this factor of each other are not called smaller or larger."""
LEADS = {
    "consistent": "The model is consistent with the {data}",
    "close": "The model follows the {data} closely",
    "rough": "The model follows the {data} only roughly",
    "poor": "The model fits the {data} poorly",
}


def verdict(study: Findings) -> Verdict:
    level, n_returns, curves = study.settings.level, study.returns.size, [study.acf, *study.fpt]
    rejected = [curve.name for curve in curves if curve.scores.model.is_rejected(level)]
    is_flat = is_noise(study.acf.table[study.target].to_numpy(), n_returns)
    if n_returns < FEWEST_RETURNS or (is_flat and n_returns < AMPLE_RETURNS):
        headline = (
            f"There is too little data to judge the model: {n_returns:,} returns, where about {AMPLE_RETURNS:,} "
            "are needed. Use a longer series or finer bars."
        )
        return Verdict(INCONCLUSIVE, headline, list(_despite_little_data(study, is_flat, rejected)), rejected)
    overall = _worst([_grade(curve, curve.scores.model, level) for curve in curves])
    details = [_on_noise(study) if is_flat else _on_index(study), _on_tests(study, rejected), *_remarks(study)]
    return Verdict(overall, _headline(study, overall), [detail for detail in details if detail], rejected)


def _size(match: CurveComparison, score: CurveError) -> str:
    close, rough = LIMITS[match.label.kind]
    if score.error is None or score.error > rough:
        return "poor"
    return "rough" if score.error > close else "close"


def _grade(match: CurveComparison, score: CurveError, level: float) -> str:
    return "consistent" if score.p_value is not None and not score.is_rejected(level) else _size(match, score)


def _worst(grades: list[str]) -> str:
    return max(grades, key=GRADES.index)


def _headline(study: Findings, overall: str) -> str:
    data = "discretised returns" if study.target == "observed" else "raw returns"
    passage = max(study.fpt, key=lambda match: match.scores.model.error or 0)
    lead = LEADS[overall]
    if overall == "consistent" and any(_size(match, match.scores.model) == "poor" for match in (study.acf, passage)):
        lead = "The model is far from the {data}, though within what chance allows"
    gap = "its first-passage gap" if len(study.fpt) == 1 else "its largest first-passage gap"
    return f"{lead.format(data=data)}: its ACF error is {_compared(study.acf)}; {gap} is {_compared(passage)}."


def _compared(match: CurveComparison) -> str:
    """The model's error, beside that of the better baseline."""
    own, text = match.scores.model.error, match.text(match.scores.model)
    errors = [score.error for score in (match.scores.semi_markov, match.scores.markov) if score.error]
    if not own or not errors:
        return text
    ratio = min(errors) / own
    if 1 / ALIKE < ratio < ALIKE:
        return f"{text}, much like the baselines'"
    times = max(ratio, 1 / ratio)
    return f"{text}, {times:.{int(times < 10)}f} times {'smaller' if ratio > 1 else 'larger'} than the baselines'"


def _was_searched(study: Findings) -> bool:
    searched = study.model.calibration
    return study.is_own and searched is not None and "mse" in searched and searched["lam"].nunique() > 1


def _on_noise(study: Findings) -> str:
    picked = f", and lambda = {study.model.lam:g} was picked from noise" if _was_searched(study) else ""
    return f"The ACF of these squared returns is hardly more than noise, so its error says little{picked}."


def _despite_little_data(study: Findings, is_flat: bool, rejected: list[str]) -> Iterator[str]:
    if is_flat:
        yield _on_noise(study)
    elif _was_searched(study):
        yield f"Lambda = {study.model.lam:g} was picked from so few returns that it is largely chance."
    thin = study.model.thin_cells
    if thin.any():
        yield (
            f"{thin.sum()} of the model's {thin.size} combinations of state and index bin have too few sojourns, "
            "and borrow from their neighbours."
        )
    if rejected:
        yield f"Even so, the test rejects the model on: {'; '.join(rejected)}."
    else:
        yield "The tests are too weak here for passing them to mean anything."


def _on_index(study: Findings) -> str:
    acf, scores = study.acf, study.acf.scores
    if scores.model.error is None or scores.semi_markov.error is None or study.model.n_index_bins == 1:
        return ""
    is_needed = _grade(acf, scores.semi_markov, study.settings.level) != "consistent"
    helps = is_needed and scores.model.error < 0.9 * scores.semi_markov.error
    subject = "The index, with the volatility factor," if study.has_factor else "The index"
    return (
        f"{subject} {'helps' if helps else 'adds little'}: without it the ACF error is {acf.text(scores.semi_markov)} "
        f"for the plain semi-Markov chain, and {acf.text(scores.markov)} for the Markov chain."
    )


def _on_tests(study: Findings, rejected: list[str]) -> str:
    n_returns, size = study.returns.size, f"{100 * (1 - study.settings.level):.3g}%"
    if all(curve.scores.model.p_value is None for curve in (study.acf, *study.fpt)):
        return "No test was made: it needs enough paths, as long as the data, and few enough to keep each one's curve."
    if not rejected:
        caveat = f" With only {n_returns:,} returns it is weak." if n_returns < AMPLE_RETURNS else ""
        return f"At {size}, the test of an exact fit does not reject the model.{caveat}"
    text = f"At {size}, the test of an exact fit rejects the model on: {'; '.join(rejected)}."
    if n_returns < AMPLE_RETURNS:
        return text
    return f"{text} With {n_returns:,} returns it detects small gaps; the errors say whether they matter."


def _remarks(study: Findings) -> Iterator[str]:
    curves = [study.acf, *study.fpt]
    if study.target == "observed":
        fit = _worst([_size(curve, curve.scores.raw) for curve in curves])
        errors = "; ".join(f"{curve.name}: {curve.measure} {curve.text(curve.scores.raw)}" for curve in curves)
        advice = "" if fit == "close" else " Drawn returns (--emission empirical) are made for raw data."
        yield f"Against the raw returns the fit is {fit} ({errors}).{advice}"
    yield f"The simulated variance is {study.variance_ratio:.2f} times the data's."
    for curve in study.fpt:
        if not curve.table[study.target].any():
            yield f"The data never reach {curve.label.rho:g}, so that curve says nothing; choose a --rho nearer 1."
