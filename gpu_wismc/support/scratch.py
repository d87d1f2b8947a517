"""Hidden files and folders in which outputs are made, and clearing away those that a killed run left."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import platform
import re
import secrets
import shutil
import time
from pathlib import Path

PARTIAL = ".partial"
NAME = re.compile(rf"\.(?:(?P<machine>[0-9a-f]{{8}})_(?P<process>\d+)_)?[0-9a-f]{{12}}{re.escape(PARTIAL)}")
ABANDONED_SECONDS = 24 * 3600


def scratch_name() -> str:
    """It names its writer, since on some cluster file systems locks fail, or are local to one node."""
    return f".{_this_machine()}_{os.getpid()}_{secrets.token_hex(6)}{PARTIAL}"


def clear_abandoned(folder: Path) -> None:
    for path in folder.glob(f".*{PARTIAL}"):
        with contextlib.suppress(OSError):
            if _is_abandoned(path):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _is_abandoned(path: Path) -> bool:
    """Whether another machine's writer is alive cannot be known, so its files must also be old."""
    import psutil

    name = NAME.fullmatch(path.name)
    if name is None:
        return False
    if name["machine"] == _this_machine():
        return not psutil.pid_exists(int(name["process"]))
    return time.time() - path.stat().st_mtime > ABANDONED_SECONDS


@functools.cache
def _this_machine() -> str:
    """Process numbers mean the same only within one boot of one host, and one container."""
    facts = [platform.node()]
    with contextlib.suppress(OSError):
        facts += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(" ".join(facts).encode()).hexdigest()[:8]
