"""Simulates paths. The other packages see four things, and the rest of this one is private.

A `Job` says what a path is. An output (`AsCurves`, `AsSamples` or `AsPaths`) says what is kept of some paths. A `Task`
is many small jobs, run side by side. An `Executor` runs either, here or on a cluster, and owns the choice of back end,
the threads, the progress bar and the checkpoint.
"""

from .drift import OwnDrift, Pilot, checked_drift, drift_in_words, trends_for, with_drift
from .executor import Executor, Task
from .job import MARTINGALE, DriftChoice, Job, Seed, check_seed
from .joint import JointJob, paths_job
from .keywords import (
    Auto,
    BackendName,
    Criterion,
    Drift,
    EmissionName,
    FitKeywords,
    ModelKeywords,
    Start,
    StudyKeywords,
)
from .models import ModelToRun, run_models
from .outputs import AsCurves, AsPaths, AsSamples
from .recording import Recording
from .samples import SimulatedReturns
from .start import ForecastOrigins, StartChoice
from .task_sizes import PieceSize
from .trend_error import TrendError

__all__ = [
    "MARTINGALE", "AsCurves", "AsPaths", "AsSamples", "Auto", "BackendName", "Criterion", "Drift", "DriftChoice",
    "EmissionName", "Executor", "FitKeywords", "ForecastOrigins", "Job", "JointJob", "ModelKeywords", "ModelToRun",
    "OwnDrift", "PieceSize", "Pilot", "Recording", "Seed", "SimulatedReturns", "Start", "StartChoice", "StudyKeywords",
    "Task", "TrendError", "check_seed", "checked_drift", "drift_in_words", "paths_job", "run_models", "trends_for",
    "with_drift",
]  # fmt: skip
