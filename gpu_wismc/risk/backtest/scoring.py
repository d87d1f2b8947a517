"""A backtest's windows, scored overall and by time of day; and the verdict on them."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...report.verdict import Verdict
from ...support.display import plural
from .coverage import FEWEST_BREACHES, Coverage, HypothesisTest, coverage, diebold_mariano, kupiec, quantile_losses
from .rivals import RIVALS
from .traffic_light import LEVEL, TrafficLight
from .windows import WHOLE

SIZE = 0.05
"""The chance that correct forecasts fail. By Bonferroni's rule the overall tests share half, and those by time of day
the other half."""


class LevelCoverage(NamedTuple):
    level: float
    time_of_day: str
    found: Coverage


class LossComparison(NamedTuple):
    """The model against one rival, on the windows that both forecast."""

    rival: str
    level: float
    time_of_day: str
    n_windows: int
    rate: float
    """The rival's, as is the p-value of Kupiec's test."""
    kupiec_p: float
    loss_ratio: float
    """The model's quantile loss over the rival's."""
    difference: HypothesisTest


@dataclasses.dataclass(frozen=True)
class BacktestScores:
    """Nothing is scored until it is asked for."""

    windows: pd.DataFrame
    levels: tuple[float, ...]
    times: list[str]
    """The times of day, in order."""
    per_day: float
    dropped: str = ""
    """The windows that could not be tested, in words."""
    is_in_sample: bool = False
    traffic_light: TrafficLight | None = None

    def _parts(self) -> Iterator[tuple[float, str, pd.DataFrame]]:
        windows, times = self.windows, self.times if len(self.times) > 1 else []
        parts = {WHOLE: windows} | {time: windows[windows["time_of_day"] == time] for time in times}
        return ((level, time, part) for level in self.levels for time, part in parts.items())

    @functools.cached_property
    def scores(self) -> list[LevelCoverage]:
        scores = []
        for level, time, part in self._parts():
            loss, var, shortfall, rank = part[["loss", f"var_{level:g}", f"es_{level:g}", "rank"]].to_numpy().T
            scores.append(LevelCoverage(level, time, coverage(loss, var, shortfall, rank, level)))
        return scores

    @functools.cached_property
    def loss_comparisons(self) -> list[LossComparison]:
        loss_comparisons: list[LossComparison] = []
        for level, time, part in self._parts():
            loss_comparisons += _loss_comparisons(
                part, level, time, self.per_day if time == WHOLE else self.per_day / len(self.times)
            )
        return loss_comparisons

    @property
    def rivals(self) -> list[str]:
        """Strongest first: by the model's quantile loss over theirs, averaged over the levels."""
        ratios: dict[str, list[float]] = {}
        for comparison in self.loss_comparisons:
            if comparison.time_of_day == WHOLE:
                ratios.setdefault(comparison.rival, []).append(
                    0 if math.isnan(comparison.loss_ratio) else comparison.loss_ratio
                )
        return sorted(ratios, key=lambda rival: -np.mean(ratios[rival]))

    @functools.cached_property
    def verdict(self) -> Verdict:
        return _verdict(self)

    @property
    def overall(self) -> list[LevelCoverage]:
        return [each for each in self.scores if each.time_of_day == WHOLE]

    @property
    def by_time(self) -> list[LevelCoverage]:
        return [each for each in self.scores if each.time_of_day != WHOLE]

    def score_table(self) -> pd.DataFrame:
        rows = []
        for level, time, found in self.scores:
            row = {"level": level, "time_of_day": time, "windows": found.n_windows, "breaches": found.n_breaches}
            row |= {"rate": found.rate, "rate_lower": found.rate_lower, "rate_upper": found.rate_upper}
            for name in ("kupiec", "christoffersen", "dynamic_quantile", "shortfall"):
                row[name], row[f"{name}_p"] = getattr(found, name)
            row |= {"shortfall_ratio": found.shortfall_ratio, "quantile_loss": found.quantile_loss}
            rows.append(row | {"enough": found.is_enough})
        return pd.DataFrame(rows).set_index(["level", "time_of_day"])

    def rival_table(self) -> pd.DataFrame:
        columns = ["rival", "level", "time_of_day", "windows", "rate", "kupiec_p", "loss_ratio", "t", "p_value"]
        return pd.DataFrame(
            [(*comparison[:-1], *comparison.difference) for comparison in self.loss_comparisons], columns=columns
        ).set_index(columns[:3])


def _loss_comparisons(part: pd.DataFrame, level: float, time: str, per_day: float) -> Iterator[LossComparison]:
    for rival in RIVALS:
        if (column := f"{rival}_var_{level:g}") not in part or part[column].isna().all():
            continue
        loss, own, other = part[["loss", f"var_{level:g}", column]].dropna().to_numpy().T
        ours, theirs = quantile_losses(loss, own, level), quantile_losses(loss, other, level)
        is_enough = loss.size * min(level, 1 - level) >= FEWEST_BREACHES - 1e-9
        yield LossComparison(
            rival=rival,
            level=level,
            time_of_day=time,
            n_windows=loss.size,
            rate=float(np.mean(loss > other)),
            kupiec_p=kupiec(loss > other, 1 - level).p_value,
            loss_ratio=float(ours.sum() / theirs.sum()) if theirs.any() else math.nan,
            difference=diebold_mariano(ours - theirs, per_day) if is_enough else HypothesisTest(),
        )


class FailedTest(NamedTuple):
    test: str
    text: str


def _verdict(scores: BacktestScores) -> Verdict:
    faults = [*_overall_faults(scores), *_faults_by_time(scores)]
    light = scores.traffic_light
    is_judged = {each.level: each.found.is_enough or bool(light and each.level == LEVEL) for each in scores.overall}
    unjudged = [each for each in scores.overall if not is_judged[each.level]]
    judged = " and ".join(_name(level) for level in is_judged if is_judged[level])
    rests_on_light = any(each.level == LEVEL and not each.found.is_enough for each in scores.overall)
    if faults:
        grade, headline = "fails", f"The forecasts fail: {faults[0].text}."
    elif scores.is_in_sample:
        grade, headline = (
            "inconclusive",
            "No test rejects the forecasts, but the model was fitted to these same returns.",
        )
    elif light and rests_on_light and light.zone != "green":
        grade, headline = "inconclusive", f"No test rejects the forecasts, but the Basel traffic light is {light.zone}."
    elif unjudged:
        lead = f"The {judged} forecasts pass, but there" if judged else "There"
        names = " and ".join(_name(each.level) for each in unjudged)
        grade, headline = (
            "inconclusive",
            f"{lead} are too few windows to judge the {names} {plural(len(unjudged), 'level')}.",
        )
    else:
        grade, headline = "passes", "The forecasts pass: breaches come about as often as they should, and at random."
    on_rivals = list(_on_rivals(scores))
    details = [
        *(f"Also, {fault.text}." for fault in faults[1:]),
        *filter(None, [light and light.in_words(), scores.dropped]),
        *on_rivals[:1],
    ]
    details += [*(_on_rate(each, is_judged[each.level]) for each in scores.overall), *_on_times(scores), *on_rivals[1:]]
    return Verdict(grade, headline, details, [fault.test for fault in faults])


def _name(level: float) -> str:
    return f"{100 * level:g}%"


def _rates(level: float, found: Coverage) -> str:
    return f"{found.rate:.1%} of windows, against {100 * (1 - level):.3g}%"


def _overall_faults(scores: BacktestScores) -> Iterator[FailedTest]:
    """For each level, the plainest of its faults."""
    limit = SIZE / (4 * len(scores.overall)) / (2 if scores.by_time else 1)
    for level, _, found in scores.overall:
        name = _name(level)
        if found.kupiec.p_value < limit:
            side = "low" if found.rate > 1 - level else "high"
            yield FailedTest(
                f"Kupiec at {name}", f"the {name} value at risk is too {side}, breached in {_rates(level, found)}"
            )
        elif found.shortfall.p_value < limit:
            side = "low" if found.shortfall.statistic > 0 else "high"
            yield FailedTest(f"shortfall at {name}", f"the {name} expected shortfall is too {side}")
        elif found.christoffersen.p_value < limit:
            yield FailedTest(
                f"Christoffersen at {name}",
                f"the {name} value at risk's breaches are not independent (Christoffersen's test, p = "
                f"{found.christoffersen.p_value:.2g})",
            )
        elif found.dynamic_quantile.p_value < limit:
            text = (
                f"the {name} value at risk's breaches can be predicted from recent breaches or from the value at "
                f"risk itself (dynamic quantile test, p = {found.dynamic_quantile.p_value:.2g})"
            )
            yield FailedTest(f"dynamic quantile at {name}", text)


def _faults_by_time(scores: BacktestScores) -> Iterator[FailedTest]:
    """For each level, its worst time of day."""
    failed = [each for each in scores.by_time if each.found.kupiec.p_value < SIZE / 2 / len(scores.by_time)]
    for level in dict.fromkeys(each.level for each in failed):
        own = [each for each in failed if each.level == level]
        _, time, found = max(own, key=lambda each: each.found.kupiec.statistic)
        others = f" ({len(own)} times of day fail)" if len(own) > 1 else ""
        text = f"from {time} the {_name(level)} value at risk is breached in {_rates(level, found)}{others}"
        yield FailedTest(f"Kupiec at {_name(level)} from {time}", text)


def _on_rate(scored: LevelCoverage, is_judged: bool) -> str:
    level, _, found = scored
    text = (
        f"The {_name(level)} value at risk was breached in {found.n_breaches:,} of {found.n_windows:,} windows: "
        f"{found.rate:.2%}, and likely between {found.rate_lower:.2%} and {found.rate_upper:.2%}."
    )
    return (
        text if is_judged else f"{text} Judging it takes {math.ceil(FEWEST_BREACHES / min(level, 1 - level) - 1e-6):,}."
    )


def _on_times(scores: BacktestScores) -> Iterator[str]:
    judged = {each.level for each in scores.by_time if each.found.is_enough}
    thin = [each.level for each in scores.overall if scores.by_time and each.level not in judged]
    if thin:
        names = " and ".join(map(_name, thin))
        yield (
            f"Each time of day has too few windows to judge the {names} {plural(len(thin), 'level')}, "
            "so only a gross error would show there."
        )


def _on_rivals(scores: BacktestScores) -> Iterator[str]:
    for number, rival in enumerate(scores.rivals):
        name = RIVALS[rival] if number or len(scores.rivals) == 1 else f"the strongest rival, {RIVALS[rival]}"
        loss_comparisons = [
            comparison
            for comparison in scores.loss_comparisons
            if comparison.rival == rival and comparison.time_of_day == WHOLE
        ]
        if loss_comparisons := [comparison for comparison in loss_comparisons if not math.isnan(comparison.loss_ratio)]:
            yield f"Against {name}, the quantile loss is {' and '.join(map(_margin, loss_comparisons))}."


def _margin(comparison: LossComparison) -> str:
    side, p_value = "lower" if comparison.loss_ratio < 1 else "higher", comparison.difference.p_value
    weight = "untested" if math.isnan(p_value) else "significant" if p_value < SIZE else "within chance"
    return f"{abs(comparison.loss_ratio - 1):.1%} {side} at {_name(comparison.level)} ({weight})"
