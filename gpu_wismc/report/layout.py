"""Fit one pair of axes into its figure, at a third of the cost of matplotlib's constrained layout.

That measures every label twice, and each later drawing measures the ticks again to place the axes' labels.
"""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

USUAL_PLACE = Bbox.from_extents(0.13, 0.14, 0.98, 0.85)
"""Of the axes. It is near enough to the last that their ticks seldom change."""
PADDING = 3 / 72
"""Inches."""
MOST_PASSES, SMALLEST_SIDE = 3, 0.2


def lay_out(figure: Figure) -> None:
    """Once and for all."""
    engine = figure.get_layout_engine()
    if len(figure.axes) == 1:
        _fit(figure, figure.axes[0])
    elif engine:
        engine.execute(figure)
    figure.set_layout_engine(None)


def _fit(figure: Figure, ax: Axes) -> None:
    room, to_figure = figure.bbox.padded(-PADDING * figure.dpi), figure.transFigure.inverted()
    ax.set_position(USUAL_PLACE)
    for _ in range(MOST_PASSES):
        ticks, whole = _ticks(ax), ax.get_tightbbox(for_layout_only=True)
        assert whole
        inner = ax.bbox.frozen()
        place = Bbox(room.get_points() + inner.get_points() - whole.get_points()).transformed(to_figure)
        if min(place.width, place.height) < SMALLEST_SIDE:  # it is better that a huge label be cut
            return
        ax.set_position(place)
        if _ticks(ax) == ticks and not _is_cut(ax, figure):
            break
    else:
        return
    # Measuring has placed each label beside the ticks, in pixels.
    ax.xaxis.set_label_coords(0.5, (ax.xaxis.label.get_position()[1] - inner.y0) / ax.bbox.height)
    ax.yaxis.set_label_coords((ax.yaxis.label.get_position()[0] - inner.x0) / ax.bbox.width, 0.5)


def _ticks(ax: Axes) -> list[list[float]]:
    return [list(axis.get_majorticklocs()) for axis in (ax.xaxis, ax.yaxis)]


def _is_cut(ax: Axes, figure: Figure) -> bool:
    """A legend may be wider than its axes, and it moves with their middle."""
    if (legend := ax.get_legend()) is None:
        return False
    box = legend.get_window_extent()
    return box.x0 < 0 or box.x1 > figure.bbox.x1 or box.y1 > figure.bbox.y1
