"""Atomic writes, and the versioned archive that models, results and checkpoints are stored in."""

from __future__ import annotations

import contextlib
import errno
import io
import json
import os
import re
import stat
import sys
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from ..errors import InputError, WismcError, brief
from ..version import __version__
from .scratch import PARTIAL, clear_abandoned, scratch_name

PathLike = str | os.PathLike[str]


class MemoryFile(io.BytesIO):
    """A file that is not on disk yet."""

    def __init__(self, name: str, content: bytes) -> None:
        super().__init__(content)
        self.name = name


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into an error with its own cure."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cure = "free some space or choose another place"
        elif isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY):
            cure = "close it if it is open in another program, such as Excel, or choose another place"
        else:
            cure = "choose another place"
        shown = re.sub(rf"[/\\]\.\w+{PARTIAL}[/\\]new", "", str(path))  # a staged file goes by its final name
        raise InputError(f"Cannot write {shown} ({brief(error)}); {cure}. Earlier outputs are intact.") from None


def copy_permissions(old: Path, new: Path) -> None:
    """So that replacing a private file does not publish it. Some file systems have no permissions to set."""
    with contextlib.suppress(OSError):
        os.chmod(new, stat.S_IMODE(old.stat().st_mode) | (stat.S_IWUSR if sys.platform == "win32" else 0))
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)


@contextlib.contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that appears at `path` only once it is whole and on disk."""
    path = Path(path)
    target = Path(os.path.realpath(path))
    with writing(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device; give the name of a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
        clear_abandoned(target.parent)
        scratch = target.parent / scratch_name()
        try:
            with open(scratch, "xb") as file:
                copy_permissions(target, scratch)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, target)
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()


def cache_folder() -> Path:
    """For what can be made again. It may not exist, or not be writable."""
    import platformdirs

    return Path(os.environ.get("WISMC_CACHE_DIR") or platformdirs.user_cache_dir("gpu-wismc"))


def check_folder(folder: PathLike) -> None:
    """Refuse an output folder that cannot be written, before any long work starts."""
    path = Path(folder).absolute()
    existing = next(parent for parent in (path, *path.parents) if os.path.lexists(parent))
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, not a folder; choose another output folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {existing} (permission denied); choose another output folder.")


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: records and NumPy values become plain ones, and NaN becomes null."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            item = item.tolist()
        if isinstance(item, msgspec.Struct):
            item = msgspec.to_builtins(item)
        if isinstance(item, Mapping):
            return {str(key): plain(member) for key, member in item.items()}
        if isinstance(item, list | tuple):
            return [plain(member) for member in item]
        return None if isinstance(item, float) and not np.isfinite(item) else item

    return json.dumps(plain(value), indent=indent, allow_nan=False)


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write an .npz file: a JSON header that names the format and its version, and plain arrays."""
    stamp = {"format": f"gpu-wismc {kind}", "version": version, "written_by": __version__}
    members = {"header": np.array(to_json({**stamp, **header})), **arrays}
    with atomic_file(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextlib.contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except WismcError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path} ({brief(error)}); check the path.") from None
    except MemoryError:
        raise InputError(
            f"{path} does not fit in the memory that is free; free some, or check that it is the right file."
        ) from None
    except Exception as error:  # zipfile, zlib, json and NumPy each fail in their own ways
        raise InputError(
            f"{path} is damaged or is not a gpu-wismc {kind} file ({brief(error)}); "
            "restore it from a copy or make it again."
        ) from None


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if archive.getinfo("header.npy").file_size > 1 << 28:
        raise ValueError("its header is too large")
    return dict(json.loads(str(_member(archive, "header.npy"))))


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end is also what makes zipfile verify the checksum
            raise ValueError(f"{name} has trailing bytes")
    return array


def archive_kind(path: PathLike) -> str:
    with _reading(path, "model or result"), zipfile.ZipFile(path) as archive:
        return str(_header(archive)["format"]).removeprefix("gpu-wismc ")


@contextlib.contextmanager
def read_archive(
    path: PathLike, kind: str, newest: int, max_bytes: int
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The header and arrays of an archive. Any failure in the `with` body reports a damaged file."""
    with _reading(path, kind):
        with zipfile.ZipFile(path) as archive:
            size = sum(info.file_size for info in archive.infolist())
            if size > max_bytes:
                raise InputError(
                    f"{path} unpacks to {size / 1e9:,.1f} GB, over the limit of {max_bytes / 1e9:,.1f} GB "
                    f"for a {kind} file here; check that it is the right file."
                )
            header = _header(archive)
            if header["format"] != f"gpu-wismc {kind}":
                raise InputError(f"{path} is a {header['format']} file; give a {kind} file.")
            if type(header["version"]) is not int or header["version"] < 1:
                raise ValueError("invalid version")
            if header["version"] > newest:
                raise InputError(
                    f"{path} has {kind} format {header['version']}, newer than this release reads "
                    f"({newest}); upgrade gpu-wismc."
                )
            names = [name for name in archive.namelist() if name != "header.npy"]
            arrays = {name.removesuffix(".npy"): _member(archive, name) for name in names}
        yield header, arrays
