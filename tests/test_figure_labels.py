"""No label of a figure is printed over another."""

import functools
import itertools

import numpy as np
import pytest

import gpu_wismc as wm
from gpu_wismc.report import canvas
from gpu_wismc.report.panels import PanelGrid
from gpu_wismc.risk.forecast.figures import draw_fan
from gpu_wismc.support.synthetic import synthetic_prices


def are_apart(texts):
    return all(left.get_window_extent().x1 < right.get_window_extent().x0 for left, right in itertools.pairwise(texts))


@pytest.mark.parametrize("horizon", [1, 2, 3, 7, 390])
def test_the_times_under_a_fan_are_apart_and_reach_the_horizon(horizon):
    model = wm.fit(wm.to_returns(synthetic_prices(14)), 0.95)
    forecast, recent = wm.forecast(model, horizon, 2000, seed=1), np.zeros(max(horizon, 10))
    figure = canvas.new_figure(
        functools.partial(draw_fan, forecast=forecast, recent=recent, first_time="10 Oct\n15:49")
    )
    figure.draw_without_rendering()
    assert are_apart(figure.axes[0].get_xticklabels())
    assert figure.axes[0].get_xticks()[[0, -1]].tolist() == [-recent.size, horizon]


def test_long_names_stay_above_their_own_panels():
    names = [f"GOLDMAN_SACHS_GROUP_ONE_MINUTE_BARS_ADJUSTED_FOR_SPLITS_{year}" for year in (2019, 2020, 2021)]
    figure = canvas.new_figure(PanelGrid([(name, lambda ax: ax.plot([0, 1], label="line")) for name in names]))
    figure.draw_without_rendering()
    titles = [ax._left_title for ax in figure.axes]
    assert are_apart(titles)
    assert [title.get_text().replace("\n", "") for title in titles] == names
