"""Give each drawn return a random sign, a path to each lane of a vector."""

from __future__ import annotations

import numpy as np

from ...model.emission import MAX_CODE
from ...model.factor import ROUNDING
from ..philox import SIGN_STREAM
from .lockstep import GROUP
from .random import AcrossPaths
from .staging import Array, Value, kernel, lanes_of, local, loop, maximum, minimum, strips, when


def nearest_code(size: Value) -> Value:
    """Of a return in its quanta. Storing it as int16 drops the upper bits."""
    return (minimum(maximum(size, -MAX_CODE), MAX_CODE) + ROUNDING).view(np.int32)


@kernel
def flip_signs(keys: Array, first_path: Value, step: Value, scales: Array, codes: Array) -> None:
    (n_steps, n_paths), words = codes.shape, local(4 * GROUP, np.uint32)
    for first in loop(0, n_paths, GROUP):
        width = minimum(n_paths - first, GROUP)
        generator = AcrossPaths(keys, SIGN_STREAM, first_path + first, width, GROUP)
        for row in loop(0, n_steps):
            now = step + row
            with when((now & 127).equals(0) | row.equals(0)):  # four words serve 128 steps
                generator.fill(words, GROUP, width, (now >> 7) << 2)
            own, own_words = codes + row * n_paths + first, words + ((now >> 5) & 3) * GROUP
            for at, lanes in strips(width, lanes_of(np.int32)):
                size = (own.load(at, lanes) - MAX_CODE).to(np.float32) * scales[row]
                sign_bit = (own_words.load(at, lanes) >> (now & 31)) << 31
                own[at] = nearest_code((size.view(np.uint32) ^ sign_bit).view(np.float32))
