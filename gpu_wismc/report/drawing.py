"""Turn a drawing into a PNG and a PDF: here, or as a process that serves a `FigurePool`."""

from __future__ import annotations

import contextlib
import gc
import importlib
import io
import pickle
import sys
import threading
from typing import TYPE_CHECKING

from .fonts import pared_fonts
from .panels import Drawing, FigureFiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 180
PNG_EFFORT = 3
"""Of zlib, whose default takes twice as long for a slightly smaller file."""
MAX_PIXELS = 2200
"""Across, which keeps a page of panel grids to a few megabytes."""

PLOTTING = ("matplotlib.backends.backend_pdf", "fontTools.subset", f"{__package__}.canvas")
"""The modules that every drawing needs."""

_drawing = threading.Lock()
"""Matplotlib's settings are global."""


def render(drawing: Drawing) -> FigureFiles:
    import matplotlib

    from .canvas import STYLE, new_figure

    with _drawing, matplotlib.rc_context(STYLE | pared_fonts()):
        return _saved(new_figure(drawing))


def _saved(figure: Figure) -> FigureFiles:
    """The layout is worked out once, and only the PNG and the PDF are drawn: left to itself, savefig draws twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from .layout import lay_out

    png, pdf = io.BytesIO(), io.BytesIO()
    FigureCanvasAgg(figure)
    dpi = min(DPI, MAX_PIXELS / figure.get_figwidth())
    figure.set_dpi(dpi)
    lay_out(figure)
    figure.savefig(png, format="png", dpi=dpi, pil_kwargs={"compress_level": PNG_EFFORT})
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return FigureFiles(png.getvalue(), pdf.getvalue())


def serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    # These load while the first figure's data are computed.
    gc.set_threshold(50_000)  # imports and figures make so many objects that collecting takes a tenth of their time
    for module in sys.argv[1:]:
        with contextlib.suppress(ImportError):  # an optional package
            importlib.import_module(module)
    if PLOTTING[-1] in sys.modules:
        pared_fonts()
    gc.freeze()
    while True:  # until the input ends, or a drawing fails: the pool then draws it itself, and shows the error
        pickle.dump(pickle.load(sys.stdin.buffer)(), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
