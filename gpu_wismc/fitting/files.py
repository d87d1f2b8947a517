"""The files of `wismc calibrate`."""

from ..support.folders import PICTURE, FolderKind

CALIBRATION = FolderKind(
    "calibration", rf"calibration\.csv|figures/error_vs_(lambda|memory){PICTURE}", marker="calibration.csv"
)
