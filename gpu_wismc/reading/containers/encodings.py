"""Text in any encoding, as UTF-8."""

from __future__ import annotations

import codecs
import contextlib
import re
from typing import NamedTuple

from ...errors import InputError, brief
from .. import names
from ..options import option

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
WESTERN = "cp1252"
EAST_ASIAN = ("gb18030", "cp932", "cp949", "cp950", "euc_jp")
HEAD_BYTES = 1 << 16


class Text(NamedTuple):
    data: bytes
    encoding: str
    is_guessed: bool


def as_utf8(data: bytes, encoding: str | None) -> Text:
    is_stated = bool(encoding)
    encoding, is_guessed = encoding or _evident(data), False
    if encoding is None:  # a wrong code page can garble names, but not digits
        encoding, is_guessed = _code_page(data), True
        data = data.decode(encoding, "replace").encode()
    elif is_stated or encoding not in ("ascii", "utf-8"):  # `_evident` has checked every byte of those
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(f"it is not {encoding} text ({brief(error)}); set {option('encoding', 'NAME')}.") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    data = data.rstrip(b"\0\x1a") if data.endswith((b"\0", b"\x1a")) else data
    if data.find(b"\0", 0, 1 << 20) >= 0:
        raise InputError("it is not text, JSON, Parquet, Feather, xlsx or an archive of those; save it as CSV.")
    return Text(data, encoding, is_guessed)


def _evident(data: bytes) -> str | None:
    if marked := next((name for mark, name in MARKS if data.startswith(mark)), None):
        return marked
    if data[:400].count(0) > len(data[:400]) // 3:
        return "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    if data.isascii():
        return "ascii"
    with contextlib.suppress(UnicodeDecodeError):
        data.decode()
        return "utf-8"
    return None


def _code_page(data: bytes) -> str:
    """The one in which most names are known. A header is too short for statistics, so those only settle a tie."""
    head = b"\n".join(dict.fromkeys(line for line in data[:HEAD_BYTES].splitlines()[:200] if not line.isascii()))
    as_unicode = data[: 16 * HEAD_BYTES].decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", as_unicode)) > 3 * as_unicode.count("\ufffd"):
        return "utf-8"  # with a stray byte
    n_known = {}
    for encoding in (WESTERN, *EAST_ASIAN):
        with contextlib.suppress(UnicodeDecodeError):
            cells = re.split(r"[,;|\t\n]", head.decode(encoding, "replace" if encoding == WESTERN else "strict"))
            n_known[encoding] = sum(names.is_known(cell) and not cell.isascii() for cell in set(cells))
    best = [encoding for encoding, count in n_known.items() if count == max(n_known.values())]
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", head)]
    if len(best) == 1 or 2 * sum(run for run in runs if run > 1) <= sum(runs):  # western accents stand alone
        return best[0]

    import charset_normalizer

    words = b" ".join(dict.fromkeys(re.findall(rb"[^\s,;\"]*[\x80-\xff][^\s,;\"]*", head)))
    guess = charset_normalizer.from_bytes(words, cp_isolation=[*best, "cp1251"]).best()
    return guess.encoding if guess else best[0]
