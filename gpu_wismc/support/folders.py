"""Output folders. Each holds one whole run, old or new, and never loses an input."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..errors import InputError
from .files import PARTIAL, PathLike, check_folder, writing
from .origin import Input

PLACES = ("studies/*/figures/*", "studies/*/*", "figures/*", "*")
"""Where outputs lie, deepest first."""
_PICTURE = r"\.(png|pdf)"
_SWEEPS = rf"calibration\.csv|figures/error_vs_(lambda|memory){_PICTURE}"
_PAGE = r"report\.html|summary\.json"
_STUDY = (
    rf"{_PAGE}|{_SWEEPS}|(model|result)\.npz|(acf|acf_returns|fpt|fpt_density|memory|daily_facts)\.csv|"
    r"figures/(acf|acf_returns|fpt(_density)?_[0-9.e+-]+|return_states|index_bins|cell_coverage|sample_paths|clock|"
    rf"daily_(memory|leverage|kurtosis|variance_ratio)){_PICTURE}"
)


@dataclasses.dataclass(frozen=True)
class FolderKind:
    noun: str
    format: str | None
    """As its summary.json gives it."""
    files: str
    """Matches the relative path of every file that such a run may write."""


STUDY = FolderKind("study", "gpu-wismc summary", _STUDY)
CALIBRATION = FolderKind("calibration", None, _SWEEPS)
COMPARISON = FolderKind(
    "comparison",
    "gpu-wismc comparison",
    rf"{_PAGE}|claims\.(csv|tex)|studies/[^/]+/({_STUDY})|"
    rf"figures/(acf|fpt_[0-9.e+-]+|error_vs_(lambda|memory)|return_states|index_bins|clock){_PICTURE}",
)
FORECAST = FolderKind(
    "forecast",
    "gpu-wismc forecast",
    rf"{_PAGE}|model\.npz|(fan|risk|barriers|drawdown)\.csv|"
    rf"figures/(fan|loss_distribution|drawdown|volatility|clock){_PICTURE}",
)
BACKTEST = FolderKind(
    "backtest",
    "gpu-wismc backtest",
    rf"{_PAGE}|model\.npz|(windows|scores|rivals)\.csv|figures/(losses|ranks|ranks_by_time|breaches_[0-9.]+){_PICTURE}",
)


def check_run_folder(folder: PathLike, kind: FolderKind, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any long work, a folder that holds another kind of run or an input that would be replaced."""
    check_folder(folder)
    held = _held_kind(Path(folder))
    if held not in (None, kind):
        assert held
        raise InputError(
            f"{folder} holds a {held.noun}, which a {kind.noun} would partly replace; choose another output folder, "
            "or remove that one."
        )
    existing = [path for path in inputs if os.path.isfile(path)]
    for file in _owned(Path(folder), kind):
        if any(file.samefile(path) for path in existing):
            raise _replaces_input(file)


def _replaces_input(file: Path) -> InputError:
    return InputError(f"{file} is the input, and an output would replace it; choose another output folder.")


def _held_kind(folder: Path) -> FolderKind | None:
    try:
        stated = json.loads((folder / "summary.json").read_bytes())["format"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return next((kind for kind in (STUDY, COMPARISON, FORECAST, BACKTEST) if kind.format == stated), None)


def _owned(folder: Path, kind: FolderKind) -> list[Path]:
    found = (file for place in PLACES for file in folder.glob(place))
    return [file for file in found if re.fullmatch(kind.files, file.relative_to(folder).as_posix()) and file.is_file()]


@contextlib.contextmanager
def staged_folder(
    folder: PathLike, kind: FolderKind, inputs: Sequence[Input] = (), kept: Sequence[Path] = ()
) -> Iterator[Path]:
    """A scratch folder whose files replace an earlier run's only once all of them are written.

    A file with the content of one of the `inputs` is never replaced, and those in `kept` stay as they are.
    """
    folder = Path(folder)
    check_run_folder(folder, kind)
    scratch = folder / f".{secrets.token_hex(6)}{PARTIAL}"
    with writing(folder):
        (scratch / "new").mkdir(parents=True)
        try:
            yield scratch / "new"
            fresh = {
                folder / file.relative_to(scratch / "new"): file
                for file in (scratch / "new").rglob("*")
                if file.is_file()
            }
            changes: dict[Path, Path | None] = {**dict.fromkeys(_owned(folder, kind)), **fresh}
            changes = {
                target: file
                for target, file in changes.items()
                if not (target.exists() and any(map(target.samefile, kept)))
            }
            for target, file in changes.items():
                if target.is_dir():
                    raise InputError(f"{target} is a folder; move it or choose another output folder.")
                if _is_input(target, inputs) and not (file and _is_input(file, inputs)):
                    raise _replaces_input(target)
            _swap(changes, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _is_input(file: Path, inputs: Sequence[Input]) -> bool:
    alike = [item.sha256 for item in inputs if file.is_file() and item.bytes == file.stat().st_size]
    return bool(alike) and hashlib.sha256(file.read_bytes()).hexdigest() in alike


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
        base += "_" * bool(re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", base, re.IGNORECASE))  # Windows' devices
        guesses = itertools.chain([base], (f"{base}_{number}" for number in itertools.count(2)))
        chosen = next(guess for guess in guesses if guess.casefold() not in taken)
        taken[chosen.casefold()] = chosen
    return list(taken.values())
