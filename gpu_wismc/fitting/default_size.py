"""The size and lam of a model with a clock, where the user leaves them open and names no criterion.

They are fixed, not searched. The held-out likelihood charges a model for the noise in each cell's law of the next
step, so it prefers few cells. Over the many steps of a forecast that noise averages out, while coarse states and bins
keep the index from telling a wild hour from a busy one.
"""

from __future__ import annotations

import math

import numpy as np

from ..model.timetable import Timetable
from ..support.clocks import DAY
from .calibration import LAMS
from .candidates import Size

SIZES_WITH_CLOCK = (Size(5, 5), Size(9, 8), Size(9, 16), Size(13, 16))
"""The largest that the data can fill is taken."""
MEMORY_PER_ROOT_DAY = 1.25


def lam_with_clock(table: Timetable) -> float:
    """The index covers the time between one step and one day, so its memory is near their geometric mean."""
    steps_per_day = np.bincount(table.week_stamps // DAY).max()
    memory = MEMORY_PER_ROOT_DAY * math.sqrt(steps_per_day)
    return min(LAMS, key=lambda lam: abs(math.log((1 - lam) * memory)))
