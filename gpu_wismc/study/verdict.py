"""The fit in plain words: whether the data can judge it, how large the errors are, and last the tests."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..fitting.measures import is_noise
from ..report.verdict import Verdict
from .curve_tests import CurveComparison, CurveError
from .findings import Findings

GRADES = ("consistent", "close", "rough", "poor")
INCONCLUSIVE = "inconclusive"
LIMITS = {"acf": (0.15, 0.35), "fpt": (0.04, 0.10)}
"""The largest ACF error and FPT gap that count as close, and as rough."""
FEWEST_RETURNS, AMPLE_RETURNS = 1000, 10_000
SMALLEST_P = 0.001
LEADS = {
    "consistent": "the model is consistent with the {data}",
    "close": "the model follows the {data} closely",
    "rough": "the model follows the {data} only roughly",
    "poor": "the model fits the {data} poorly",
}


def verdict(study: Findings) -> Verdict:
    level, n_returns, curves = study.settings.level, study.returns.size, [study.judged_acf, *study.fpt]
    rejected = [curve.name for curve in curves if curve.scores.model.is_rejected(level)]
    is_flat = is_noise(study.judged_acf.table[study.target].to_numpy(), n_returns)
    if n_returns < FEWEST_RETURNS or (is_flat and n_returns < AMPLE_RETURNS):
        headline = (
            f"There is too little data to judge the model: {n_returns:,} returns, where about {AMPLE_RETURNS:,} "
            "are needed. Use a longer series or finer bars."
        )
        return Verdict(INCONCLUSIVE, headline, list(_despite_little_data(study, is_flat, rejected)), rejected)
    if np.ptp(study.model.state_values**2) == 0 and study.target == "observed":
        headline = "The squared returns have no ACF, because all the states are of one size. Use three or more states."
        return Verdict(INCONCLUSIVE, headline, [], rejected)
    overall = _worst([_grade(curve, curve.scores.model, level) for curve in curves])
    details = [
        _on_fitted_data(study),
        _on_lams(study),
        _on_parts(study),
        _on_noise(study) if is_flat else _on_index(study),
        _on_tests(study, rejected),
        *_remarks(study),
    ]
    return Verdict(overall, _headline(study, overall), [detail for detail in details if detail], rejected)


def _size(match: CurveComparison, score: CurveError) -> str:
    close, rough = LIMITS[match.label.kind]
    if score.error is None or score.error > rough:
        return "poor"
    return "rough" if score.error > close else "close"


def _grade(match: CurveComparison, score: CurveError, level: float) -> str:
    has_passed = score.p_value is not None and not score.is_rejected(level)
    return "consistent" if has_passed and not (match.far_point and score is match.scores.model) else _size(match, score)


def _worst(grades: list[str]) -> str:
    return max(grades, key=GRADES.index)


def _headline(study: Findings, overall: str) -> str:
    data = "discretised returns" if study.target == "observed" else "raw returns"
    acf = study.judged_acf
    passage = max(study.fpt, key=lambda match: match.scores.model.error or 0)
    lead = LEADS[overall]
    size = _worst([_size(match, match.scores.model) for match in (acf, passage)])
    if overall == "consistent" and size == "poor":
        lead = "the model is far from the {data}, though within what chance allows"
    elif overall != "consistent" and size != overall:  # the curve that is further off has passed its test
        lead = LEADS[size] + ", though chance may explain the larger error"
    opening = lead.format(data=data)
    if sample := sample_in_words(study):
        opening = f"{sample}, {opening}"
    lags = f"up to lag {acf.label.max_lag:,}{' within sessions' if study.acf_within_sessions else ''}"
    gap = "its first-passage gap" if len(study.fpt) == 1 else "its largest first-passage gap"
    return (
        f"{opening[0].upper()}{opening[1:]}: its ACF error {lags} is {_beside_rival(acf)} for the indexed Markov "
        f"chain; {gap} is {_beside_rival(passage)}."
    )


def sample_in_words(study: Findings) -> str:
    share = study.fitted_share
    if share is None:
        return ""
    return "in sample" if share == 1 else "partly in sample" if share else "out of sample"


def _beside_rival(match: CurveComparison) -> str:
    return f"{match.text(match.scores.model)}, against {match.text(match.scores.indexed_markov)}"


def _on_fitted_data(study: Findings) -> str:
    """How much of the error no model of those data could avoid."""
    distances = [
        f"{curve.name}: {curve.measure} {curve.text(curve.scores.fitted_data)}"
        for curve in (study.judged_acf, *study.fpt)
        if curve.scores.fitted_data
    ]
    if not distances:
        return ""
    return (
        "A model that matched the data it was fitted to exactly would be this far from these data "
        f"({'; '.join(distances)})."
    )


def _on_lams(study: Findings) -> str:
    own, rival = study.model.lam, study.indexed_markov_lam
    if own == rival:
        return ""
    chosen = "" if _was_searched(study) else ", which was not chosen by the ACF"
    return f"The indexed Markov chain has its own best lambda, {rival:g}; the model has {own:g}{chosen}."


def _on_parts(study: Findings) -> str:
    """Each part is measured by what the model loses without it."""
    table = study.nested

    def gain(restricted: str) -> str:
        lost = table.loc["wismc", "log_likelihood"] - table.loc[restricted, "log_likelihood"]
        return f"{f'{lost:,.0f}' if lost >= 0.5 else 'nothing'} ({p_in_words(table.loc[restricted, 'p_value'])})"

    if table["log_likelihood"].isna().any():
        return ""
    measure = "cross-validated log-likelihood" + ("" if study.is_fitted_data else " of a model fitted to these data")
    article = "Beyond the volatility factor, the" if study.has_factor else "The"
    if study.model.n_index_bins == 1:
        return f"{article} time spent in a state adds {gain('indexed_markov')} to the {measure}."
    return (
        f"{article} index adds {gain('semi_markov')} to the {measure}, and the time spent in a state "
        f"adds {gain('indexed_markov')}."
    )


def p_in_words(p_value: float) -> str:
    if math.isnan(p_value):
        return "no test"
    return f"p < {SMALLEST_P}" if p_value < SMALLEST_P else f"p = {p_value:.2g}"


def _on_own_statistics(study: Findings) -> str:
    outcomes = []
    for name, match in study.stats.items():
        score = match.scores.model
        is_rejected = score.is_rejected(study.settings.level)
        outcome = "no test" if score.p_value is None else "rejected" if is_rejected else "not rejected"
        if match.table[study.target].isna().any():
            outcome += ", since it is NaN on the data"
        elif match.scores.n_nan:
            outcome += f", leaving out {match.scores.n_nan:,} paths on which it is NaN at some point"
        outcomes.append(f"{name}: {outcome}")
    return f"Your statistics do not enter the grade, and each has its own test ({'; '.join(outcomes)})."


def _was_searched(study: Findings) -> bool:
    searched = study.model.calibration
    return searched is not None and "mse" in searched and searched["lam"].nunique() > 1


def _on_noise(study: Findings) -> str:
    is_picked = study.is_own and _was_searched(study)
    picked = f", and lambda = {study.model.lam:g} was picked from noise" if is_picked else ""
    return f"The ACF of these squared returns is hardly more than noise, so its error says little{picked}."


def _despite_little_data(study: Findings, is_flat: bool, rejected: list[str]) -> Iterator[str]:
    if is_flat:
        yield _on_noise(study)
    elif study.is_own and _was_searched(study):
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
    acf, scores = study.judged_acf, study.judged_acf.scores
    if scores.model.error is None or scores.semi_markov.error is None or study.model.n_index_bins == 1:
        return ""
    is_needed = _grade(acf, scores.semi_markov, study.settings.level) != "consistent"
    helps = is_needed and scores.model.error < 0.9 * scores.semi_markov.error
    if study.has_factor:
        return (
            f"Without both the volatility factor and the index, the ACF error is {acf.text(scores.semi_markov)} for "
            f"the plain semi-Markov chain, and {acf.text(scores.markov)} for the Markov chain."
        )
    return (
        f"The index {'helps' if helps else 'adds little'}: without it the ACF error is {acf.text(scores.semi_markov)} "
        f"for the plain semi-Markov chain, and {acf.text(scores.markov)} for the Markov chain."
    )


def _on_tests(study: Findings, rejected: list[str]) -> str:
    n_returns, size = study.returns.size, f"{100 * (1 - study.settings.level):.3g}%"
    if all(curve.scores.model.p_value is None for curve in (study.judged_acf, *study.fpt)):
        return "No test was made: it needs enough paths, as long as the data, and few enough to keep each one's curve."
    if not rejected:
        caveat = f" With only {n_returns:,} returns it is weak." if n_returns < AMPLE_RETURNS else ""
        return f"At {size}, the test of an exact fit does not reject the model.{caveat}"
    text = f"At {size}, the test of an exact fit rejects the model on: {'; '.join(rejected)}."
    if n_returns < AMPLE_RETURNS:
        return text
    return f"{text} With {n_returns:,} returns it detects small gaps; the errors say whether they matter."


def _remarks(study: Findings) -> Iterator[str]:
    curves = [study.judged_acf, *study.fpt]
    for curve in study.matches:
        if curve.far_point and not curve.scores.model.is_rejected(study.settings.level):
            yield (
                f"At {curve.far_point}, the data lie far beyond every path ({curve.name}). The test uses only ranks, "
                "and can miss a misfit at a few points."
            )
    if study.target == "observed" and not np.allclose(study.model.state_values[study.states], study.returns, atol=0):
        fit = _worst([_grade(curve, curve.scores.raw, study.settings.level) for curve in curves])
        errors = "; ".join(f"{curve.name}: {curve.measure} {curve.text(curve.scores.raw)}" for curve in curves)
        is_enough = fit in ("consistent", "close") or study.fitted_share is None
        fit = "within what chance allows" if fit == "consistent" else fit
        advice = "" if is_enough else " Drawn returns (--emission empirical) are made for raw data."
        yield f"Against the raw returns the fit is {fit} ({errors}).{advice}"
    if study.stats:
        yield _on_own_statistics(study)
    if study.acf_within_sessions:
        yield "The ACF that is judged leaves out the overnight returns, since a few of them would decide it."
    yield f"The simulated variance is {study.variance_ratio:.2f} times the data's."
    for curve in study.fpt:
        if not curve.table[study.target].any():
            yield f"The data never reach {curve.label.rho:g}, so that curve says nothing; choose a --rho nearer 1."
