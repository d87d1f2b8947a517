"""Locks that the operating system releases when their process dies, so that none is ever left held."""

from __future__ import annotations

import contextlib
import contextvars
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError

_held: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("held", default=frozenset())


def try_lock(file: BinaryIO) -> bool:
    """Lock it until it is closed. False if another holds it. On a file system without locks, nobody ever does."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def open_locked(path: Path) -> BinaryIO | None:
    """Create or open the file, and lock it. None if another holds it."""
    while True:
        file = open(path, "wb", opener=lambda name, flags: os.open(name, flags & ~os.O_TRUNC, 0o666))  # noqa: SIM115
        if not try_lock(file):
            file.close()
            return None
        # Its last holder may have removed it between our opening and our locking.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def remove_and_close(path: Path, file: BinaryIO) -> None:
    if sys.platform == "win32":  # which cannot remove an open file, and so never removes another's
        file.close()
    with contextlib.suppress(OSError):
        path.unlink()
    with contextlib.suppress(OSError):
        file.close()


@contextlib.contextmanager
def sole_writer(output: Path, lock: Path) -> Iterator[None]:
    """Refuse to go on if another run is writing `output`. Folders that were made only for the lock are removed."""
    key = os.path.realpath(lock)
    if key in _held.get():
        yield
        return
    made = [parent for parent in lock.absolute().parents if not parent.exists()]
    lock.parent.mkdir(parents=True, exist_ok=True)
    file = open_locked(lock)
    if file is None:
        raise InputError(f"Another run is writing to {output}; wait until it ends, or choose another output.")
    token = _held.set(_held.get() | {key})
    try:
        yield
    finally:
        _held.reset(token)
        remove_and_close(lock, file)
        with contextlib.suppress(OSError):
            for folder in made:
                folder.rmdir()
