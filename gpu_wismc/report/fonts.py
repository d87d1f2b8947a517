"""Matplotlib's own font, pared down to the letters that figures use, and kept in the cache folder.

To embed a font in a PDF, matplotlib parses all of it anew, and DejaVu Sans has over 6,000 glyphs. That took a third
of each figure's time.
"""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..support.files import atomic_file, cache_folder

VERSION = 1
FAMILY = "Wismc Sans"
LATIN, GREEK, SIGNS = range(0x20, 0x100), range(0x391, 0x3CA), (0x2013, 0x2212, 0x22C5, 0xFB00, 0xFB01, 0xFB02)
FILES = {"normal": "DejaVuSans.ttf", "italic": "DejaVuSans-Oblique.ttf"}


@functools.cache
def pared_fonts() -> dict[str, Any]:
    """Settings that use the pared font, and the whole one for any other letter. Empty where it cannot be kept."""
    import matplotlib
    from matplotlib.font_manager import FontEntry, fontManager

    for style, name in FILES.items():
        path = cache_folder() / f"font-{VERSION}-{matplotlib.__version__}-{name}"
        try:
            if not path.exists():
                _pare(Path(matplotlib.get_data_path(), "fonts", "ttf", name), path)
        except (InputError, OSError):
            return {}
        fontManager.ttflist.append(FontEntry(fname=str(path), name=FAMILY, style=style, weight=400, size="scalable"))
    mathematics = {f"mathtext.{kind}": FAMILY for kind in ("rm", "bf", "cal", "sf", "tt")}
    mathematics |= {"mathtext.fontset": "custom", "mathtext.it": f"{FAMILY}:italic"}
    return {"font.family": [FAMILY, "DejaVu Sans"], **mathematics}


def _pare(source: Path, target: Path) -> None:
    from fontTools import subset

    options = subset.Options(glyph_names=True, legacy_kern=True, name_IDs=["*"], notdef_outline=True)
    options.drop_tables += ["FFTM", "MATH"]
    with atomic_file(target) as file, subset.load_font(source, options) as font:
        subsetter = subset.Subsetter(options)
        subsetter.populate(unicodes=[*LATIN, *GREEK, *SIGNS])
        subsetter.subset(font)
        font.save(file)
