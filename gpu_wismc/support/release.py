"""What tells one release from another, where the version number may not."""

from __future__ import annotations

import functools
import hashlib
from pathlib import Path

from .. import version

PACKAGE = Path(__file__).parents[1]
KERNELS = PACKAGE / "kernels" if (PACKAGE / "kernels").is_dir() else PACKAGE.parent / "kernels"  # in a checkout


def fingerprint() -> str:
    """The version and a digest of the sources, the same for a checkout and its wheel on any platform."""
    return f"{version.__version__}+{_digest()}"


@functools.cache
def _digest() -> str:
    modules = [path for path in PACKAGE.rglob("*.py") if "/." not in f"/{path.relative_to(PACKAGE).as_posix()}"]
    texts = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in [*modules, *KERNELS.glob("*.cu")])
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:12]
