"""The files of a study and of a comparison. A command claims its folder by them, before any heavy import."""

from __future__ import annotations

from ..fitting.files import CALIBRATION
from ..support.folders import PAGE, PICTURE, FolderKind

TABLES = r"acf|acf_within_sessions|acf_returns|stat_[\w-]+"
"""Those that have a figure of the same name."""

STUDY = FolderKind(
    "study",
    rf"{PAGE}|{CALIBRATION.files}|(model|result)\.npz|({TABLES}|fpt|fpt_density|memory|daily_facts|nested)\.csv|"
    rf"figures/({TABLES}|sojourns|fpt(_density)?_[0-9.e+-]+|return_states|index_bins|cell_coverage|sample_paths|clock|"
    rf"daily_(memory|leverage|kurtosis|variance_ratio)){PICTURE}",
    replaces=CALIBRATION,
)
COMPARISON = FolderKind(
    "comparison",
    rf"{PAGE}|claims\.(csv|tex)|studies/[^/]+/({STUDY.files})|"
    rf"figures/({TABLES}|fpt_[0-9.e+-]+|error_vs_(lambda|memory)|return_states|index_bins|clock){PICTURE}",
    replaces=CALIBRATION,
)


def unwritten_by_study(has_sweeps: bool, has_clock: bool) -> list[str]:
    """Patterns for the files that such a run may leave out."""
    patterns = ["*figures/fpt_*[0-9].p??", "*stat_*", "*acf_within_sessions.*"]  # by the thresholds and the data
    if not has_sweeps:
        patterns += ["*calibration.csv", "*memory.csv", "*figures/error_vs_*"]
    if not has_clock:
        patterns += ["*daily_*", "*figures/clock.*"]
    return patterns
