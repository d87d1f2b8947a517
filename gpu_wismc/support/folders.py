"""Output folders. Each holds one whole run, old or new, and loses no file that we did not write."""

from __future__ import annotations

import contextlib
import dataclasses
import fnmatch
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..notices import warn
from . import ownership
from .files import PathLike, check_folder, copy_permissions, writing
from .locks import sole_writer
from .ownership import WrittenFile, checksum
from .scratch import clear_abandoned, scratch_name
from .series_info import Input

LOCK = ".wismc.lock"
PLACES = ("studies/*/figures/*", "studies/*/*", "figures/*", "*")
"""Where outputs lie, deepest first."""
PICTURE = r"\.(png|pdf)"
PAGE = r"report\.html|summary\.json"


@dataclasses.dataclass(frozen=True)
class FolderKind:
    """Each workflow declares its own."""

    noun: str
    files: str
    """Matches the relative path of every file that such a run may write."""
    marker: str | None = None
    """For a run that writes no summary, the table by which it is known."""
    replaces: FolderKind | None = None
    """A kind of run whose files are among this one's."""


@contextlib.contextmanager
def claimed(
    folder: PathLike, kind: FolderKind, inputs: Iterable[PathLike] = (), unwritten: Iterable[str] = ("*",)
) -> Iterator[None]:
    """Check the folder, keep other runs out of it, and clear away what a killed one left."""
    folder = Path(folder)
    check_folder(folder)
    with contextlib.ExitStack() as stack:
        with writing(folder):
            stack.enter_context(sole_writer(folder, folder / LOCK))
        check_run_folder(folder, kind, inputs, unwritten)
        clear_abandoned(folder)
        yield


def check_run_folder(
    folder: PathLike, kind: FolderKind, inputs: Iterable[PathLike] = (), unwritten: Iterable[str] = ("*",)
) -> None:
    """Refuse, before any long work, a folder that holds another kind of run or a file that must not be replaced.

    Of the files that such runs write, this one may leave out those that match the patterns in `unwritten`.
    """
    folder = Path(folder)
    check_folder(folder)
    if (held := _held_noun(folder)) not in (None, kind.noun):
        raise InputError(
            f"{folder} holds a {held}, which a {kind.noun} would partly replace; choose another output folder, or "
            "remove that one."
        )
    existing, record = [path for path in inputs if os.path.isfile(path)], _record(folder, kind)
    for name in _named_as_outputs(folder, kind, Path.exists):
        if any(map((folder / name).samefile, existing)):
            raise _replaces_input(folder / name)
        if name not in record and not any(fnmatch.fnmatchcase(name, pattern) for pattern in unwritten):
            raise _replaces_foreign(folder / name)


def check_replaceable(folder: Path, kind: FolderKind, name: str, write: Callable[[Path], None]) -> None:
    """Refuse one output as soon as its content is known. A file of the user's may stay if it has that very content."""
    if (folder / name).exists() and name not in _record(folder, kind):
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch, name))
            if checksum(Path(scratch, name)) != checksum(folder / name):
                raise _replaces_foreign(folder / name)


def _replaces_foreign(file: Path) -> InputError:
    return InputError(
        f"{file} was not written by a run in this folder, and an output would replace it; move it, or choose another "
        "output folder."
    )


def _replaces_input(file: Path) -> InputError:
    return InputError(f"{file} is the input, and an output would replace it; choose another output folder.")


def _summary_in(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "summary.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _held_noun(folder: Path) -> str | None:
    """The kind of run that the summary's format states."""
    stated = re.fullmatch(r"gpu-wismc (\w+)", str(_summary_in(folder).get("format")))
    if stated is None:
        return None
    return "study" if stated[1] == "summary" else stated[1]


def _held_kind(folder: Path, kind: FolderKind) -> FolderKind | None:
    if _held_noun(folder) == kind.noun:
        return kind
    candidates = filter(None, (kind, kind.replaces))
    return next((each for each in candidates if each.marker and ownership.is_our_table(folder / each.marker)), None)


def _named_as_outputs(folder: Path, kind: FolderKind, counts: Callable[[Path], bool] = Path.is_file) -> list[str]:
    names = (file.relative_to(folder).as_posix() for place in PLACES for file in folder.glob(place) if counts(file))
    return [name for name in names if re.fullmatch(kind.files, name)]


def _record(folder: Path, kind: FolderKind) -> dict[str, WrittenFile]:
    """Earlier releases kept none. Their runs are known by the summary, or else by a table."""
    if (record := ownership.read_record(folder)) is not None:
        return record
    held = _held_kind(folder, kind)
    if os.path.lexists(folder / ownership.RECORD) or "warning_codes" in _summary_in(folder):
        # The record was damaged or lost, so any file may have been edited.
        return {name: WrittenFile((held or kind).noun, []) for name in _named_as_outputs(folder, held or kind)}
    return ownership.inferred_record(folder, _named_as_outputs(folder, held), held.noun) if held else {}


@contextlib.contextmanager
def staged_folder(
    folder: PathLike, kind: FolderKind, inputs: Sequence[Input] = (), kept: Sequence[Path] = ()
) -> Iterator[Path]:
    """A scratch folder whose files replace an earlier run's only once all of them are written.

    A file with the content of one of the `inputs` is never replaced, and those in `kept` stay as they are.
    """
    folder = Path(folder)
    scratch = folder / scratch_name()
    with claimed(folder, kind), writing(folder):
        (scratch / "new").mkdir(parents=True)
        try:
            yield scratch / "new"
            _swap(_changes(folder, kind, scratch, inputs, kept), scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _changes(
    folder: Path, kind: FolderKind, scratch: Path, inputs: Sequence[Input], kept: Sequence[Path]
) -> dict[Path, Path | None]:
    """Each file's replacement, or None to remove it, in an order that keeps the record true if the run is killed.

    Edits are copied and old files removed first. The record follows, then the new files, and the summary comes last.
    """
    stage, old = scratch / "new", _record(folder, kind)
    fresh = {file.relative_to(stage).as_posix(): file for file in stage.rglob("*") if file.is_file()}
    record = {name: entry for name, entry in old.items() if entry.sha256 and (folder / name).is_file()}
    clearing: dict[Path, Path | None] = {}
    changes: dict[Path, Path] = {}
    unknown: list[str] = []
    names = dict.fromkeys([*_named_as_outputs(folder, kind), *fresh])
    for name in sorted(names, key=lambda name: name == "summary.json"):
        target, file = folder / name, fresh.get(name)
        if target.is_dir():
            raise InputError(f"{target} is a folder; move it or choose another output folder.")
        if target.exists() and any(map(target.samefile, kept)):
            continue
        before, after = (checksum(path) if path and path.exists() else None for path in (target, file))
        is_ours = name in old and before in old[name].sha256
        if before != after and any(before == item.sha256 for item in inputs):
            raise _replaces_input(target)
        if file is None and (name not in old or old[name].run != kind.noun):
            continue
        if before not in (None, after) and not is_ours:
            if name not in old:
                raise _replaces_foreign(target)
            copy = _name_for_edited(target)
            clearing[copy] = Path(shutil.copy2(target, scratch / scratch_name()))
            if old[name].sha256:
                text = f"{target} was changed after the last run wrote it, so that version is kept as {copy.name}."
                warn("edited-output", text)
            else:
                unknown.append(copy.name)
        if file is None:
            clearing[target] = None
            record.pop(name, None)
            continue
        if before:
            copy_permissions(target, file)
        changes[target] = file
        if after and re.fullmatch(kind.files, name):
            record[name] = WrittenFile(kind.noun, [after, *([before] if before and is_ours else [])])
    if unknown:
        warn(
            "edited-output",
            f"The record of the last run in {folder} is damaged or missing, so any of its outputs may hold your edits. "
            f"They are kept under names such as {unknown[0]}; delete those that you do not need.",
        )
    return {**clearing, folder / ownership.RECORD: ownership.write_record(scratch, record), **changes}


def _name_for_edited(file: Path) -> Path:
    names = (file.with_stem(f"{file.stem}.edited-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _swap(changes: dict[Path, Path | None], scratch: Path) -> None:
    """Put each new file in its place, or remove the old one. If any is locked, those before it are put back."""
    done: list[tuple[Path, Path | None]] = []
    try:
        for number, (target, file) in enumerate(changes.items()):
            with writing(target):
                backup = _backed_up(target, scratch / str(number))
                target.parent.mkdir(parents=True, exist_ok=True)
                done.append((target, backup))
                try:
                    os.replace(file, target) if file else target.unlink()
                except OSError:
                    done.pop()
                    raise
    except BaseException:
        for target, backup in reversed(done):
            with contextlib.suppress(OSError):
                os.replace(backup, target) if backup else target.unlink()
        raise
    finally:
        for parent in sorted({target.parent for target in changes} - {scratch.parent}, reverse=True):
            with contextlib.suppress(OSError):
                parent.rmdir()  # only if it is empty


def _backed_up(target: Path, backup: Path) -> Path | None:
    if not os.path.lexists(target):
        return None
    try:
        os.link(target, backup, follow_symlinks=False)
    except (OSError, NotImplementedError):  # some file systems have no links
        shutil.copy2(target, backup, follow_symlinks=False)
    return backup


def folder_names(names: Iterable[str]) -> list[str]:
    """A folder for each name, which is safe and distinct on any file system."""
    taken: dict[str, str] = {}
    for name in names:
        base = re.sub(r"[^\w-]+", "_", name).strip("_")[:48] or "instrument"
        if re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", base, re.IGNORECASE):  # Windows' devices
            base += "_"
        guesses = itertools.chain([base], (f"{base}_{number}" for number in itertools.count(2)))
        chosen = next(guess for guess in guesses if guess.casefold() not in taken)
        taken[chosen.casefold()] = chosen
    return list(taken.values())
