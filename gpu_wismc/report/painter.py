"""Turn a drawing into a PNG and a PDF: here, or as a process that serves a `Studio`."""

from __future__ import annotations

import gc
import io
import pickle
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .fonts import pared_fonts
from .pictures import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE, DPI = (5.4, 3.7), 180
STYLE: Any = {
    "font.size": 10.5, "legend.fontsize": 9, "legend.frameon": False, "axes.spines.top": False,
    "axes.spines.right": False, "pdf.fonttype": 42,
}  # fmt: skip


def paint(draw: Callable[[Axes], Any]) -> Picture:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE | pared_fonts()):
        figure = Figure(figsize=SIZE, layout="constrained")
        draw(figure.add_subplot())
        return _saved(figure)


def _saved(figure: Figure) -> Picture:
    """The layout is worked out once, and only the PNG and the PDF are drawn: left to itself, savefig draws twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    png, pdf = io.BytesIO(), io.BytesIO()
    FigureCanvasAgg(figure)
    figure.set_dpi(DPI)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(png, format="png", dpi=DPI)
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(png.getvalue(), pdf.getvalue())


def serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    # These load while the first figure's data are computed.
    import matplotlib.backends.backend_pdf  # noqa: F401

    from . import figures  # noqa: F401

    pared_fonts()
    gc.freeze()
    while True:  # until the input ends, or a drawing fails: the studio then draws it itself, and shows the error
        pickle.dump(paint(pickle.load(sys.stdin.buffer)), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
