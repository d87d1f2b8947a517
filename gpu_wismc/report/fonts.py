"""Matplotlib's own font, pared down to the letters that figures use, and kept in the cache folder.

To embed a font in a PDF, matplotlib parses all of it anew, and DejaVu Sans has over 6,000 glyphs. That took a third
of each figure's time.
"""

from __future__ import annotations

import functools
import hashlib
import io
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..support.files import atomic_file, cache_folder, check_folder

VERSION = 2
FAMILY = "Wismc Sans"
LATIN, GREEK, SIGNS = range(0x20, 0x100), range(0x391, 0x3CA), (0x2013, 0x2212, 0x22C5, 0xFB00, 0xFB01, 0xFB02)
SUPERSCRIPTS = range(0x2070, 0x207C)
FILES = {"normal": "DejaVuSans.ttf", "italic": "DejaVuSans-Oblique.ttf"}


@functools.cache
def pared_fonts() -> dict[str, Any]:
    """Settings that use the pared font, and the whole one for any other letter. Empty where it cannot be kept."""
    import matplotlib
    from matplotlib.font_manager import FontEntry, fontManager

    for style, name in FILES.items():
        ending = f"{VERSION}-{matplotlib.__version__}-{name}"
        try:
            path = _cached(ending) or _pared(Path(matplotlib.get_data_path(), "fonts", "ttf", name), ending)
        except (InputError, OSError):
            return {}
        fontManager.ttflist.append(FontEntry(fname=str(path), name=FAMILY, style=style, weight=400, size="scalable"))
    mathematics = {f"mathtext.{kind}": FAMILY for kind in ("rm", "bf", "cal", "sf", "tt")}
    mathematics |= {"mathtext.fontset": "custom", "mathtext.it": f"{FAMILY}:italic"}
    return {"font.family": [FAMILY, "DejaVu Sans"], **mathematics}


def _file_name(content: bytes, ending: str) -> str:
    """It holds a checksum, by which a damaged font is known and made again."""
    return f"font-{hashlib.sha256(content).hexdigest()[:16]}-{ending}"


def _cached(ending: str) -> Path | None:
    files = cache_folder().glob(f"font-*-{ending}")
    return next((file for file in files if file.is_file() and file.name == _file_name(file.read_bytes(), ending)), None)


def _pared(source: Path, ending: str) -> Path:
    from fontTools import subset

    check_folder(cache_folder())
    content = io.BytesIO()
    options = subset.Options(glyph_names=True, legacy_kern=True, name_IDs=["*"], notdef_outline=True)
    options.drop_tables += ["FFTM", "MATH", "GDEF", "GPOS"]
    with subset.load_font(source, options) as font:
        subsetter = subset.Subsetter(options)
        subsetter.populate(unicodes=[*LATIN, *GREEK, *SUPERSCRIPTS, *SIGNS])
        subsetter.subset(font)
        font.save(content)
    path = cache_folder() / _file_name(content.getvalue(), ending)
    with atomic_file(path) as file:
        file.write(content.getvalue())
    return path
