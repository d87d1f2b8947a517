"""The back-end seam: advance a block of paths over a stretch of time, and reduce the tile where it lies.

A *tile* is a C-ordered (steps, paths) array of *codes*: int8 states, or int16 drawn returns. Every
operation is defined on integers or on floats in a fixed order, so all back ends agree bit for bit.
Finished *curves* are float64 (points, paths), and also stay where they were made.
`reference.NumpyBackend` is the readable definition of each.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

Array = Any
"""An array where the back end keeps it: NumPy's, or CuPy's on a device."""

# A lane's `pending` is steps_left << STATE_BITS | next_state.
STATE_BITS = 7
ONE_STEP = 1 << STATE_BITS

# Rows of Lanes.registers. INDEX holds float32 bits; OLDEST is the head of a windowed index's ring.
# With the volatility factor there are more, all float32: the mean of the RECENT drawn codes, for the reversal;
# the factor's FEEDBACK scale; and from FACTOR_STATE on its state.
STATE, PENDING, INDEX, OLDEST, RECENT, FEEDBACK, FACTOR_STATE = range(7)
# Rows of the running figures of `track_extremes`.
LEVEL, HIGH, LOW, DRAWDOWN = range(4)
# Columns of the int32 seasonal rows, of which there is one for each step. Before the step, index = index * KEEP + ADD,
# both being float32 bits. Its return is looked up TABLE entries further on, and scaled by
# SEASONAL_SCALE / 2**SCALE_BITS.
KEEP, ADD, SEASONAL_SCALE, TABLE = range(4)
SCALE_BITS = 16
# Sums of products are kept as two limbs, low + (high << LIMB_BITS), since they pass 64 bits.
LIMB_BITS = 28
CONSTANT = 1e-14
"""A variance this small beside the mean square is rounding error."""
TIE = 1e-12
"""A price ratio this close to another has reached it: 201/200 must pass 1.005 however it was rounded."""
N_BINS = 4096
UNIT_BITS = 1074
"""Every float64 is a whole multiple of 2**-1074."""
SUM_LIMBS = 66
"""An exact sum of floats is the sum of limb[n] * 2**(32 n - UNIT_BITS)."""


class Tables(NamedTuple):
    """A model as flat arrays."""

    offsets: Array
    """int32 (cells + 1,): where each cell's outcomes start."""
    thresholds: Array
    """uint32: the largest word that picks each outcome. A cell's last is 2**32 - 1."""
    outcomes: Array
    """int32: the `pending` that each outcome sets."""
    edges: Array
    """float32 (K - 1,)."""
    squares: Array
    """float32 (S,)."""
    gain: np.float32
    windowed: bool
    fixed_squares: Array
    """int64 (S,). This and the next three serve a windowed index."""
    decays: Array
    weights: Array
    memory: int
    """In sojourns, or 0 if none is forgotten."""
    emission: Array
    """int16 (cells * N_SLOTS,), and as many again for nights. Empty for a model that emits state values."""
    first_step: int = -(1 << 30)
    """Where models share a block, each waits until its own burn-in begins."""


class Lanes(NamedTuple):
    """The resumable state of some paths, one per column."""

    registers: Array
    """int32 (rows, paths)."""
    window: Array
    """int64 (1 + 2 * memory, paths), or no rows unless the index is windowed."""


class FactorStep(NamedTuple):
    """The float32 columns that `apply_factor` takes, which have a row for each step."""

    reversal: Any
    """The share of the recent mean that is taken off a drawn return. That mean then becomes mean * keep + it * gain."""
    keep: Any
    gain: Any
    scale: Any
    """From a drawn return to the one emitted at the factor's usual level, both in their quanta."""
    to_adjusted: Any
    """From an emitted return to the term whose square the factor sums. It is 0 for a night."""
    to_move: Any
    is_counted: Any
    is_new_day: Any
    faster_keep: Any
    """Each mean within the day becomes mean * keep + |emitted return| * feedback scale * gain."""
    faster_gain: Any
    fastest_keep: Any
    fastest_gain: Any
    jump_from: Any
    """The part of a drawn return beyond this is not scaled by the factor."""


STEP_COLUMNS = 16
"""A `FactorStep` is padded to so many, which a GPU loads in aligned fours."""


class MixTables(NamedTuple):
    """How a joint model's parts make its assets' returns, all in their quanta. The first axis is day, then night."""

    weights: Array
    """int16 (2, assets, residuals), padded with zeros to ASSETS_AT_ONCE and to 2. No weighted sum passes 31 bits."""
    scales: Array
    """float32 (2, padded assets, 2): the loading on the market, and the unit of the weights."""
    floor: np.float32
    slope: np.float32
    """The residuals are multiplied by floor + slope * the market's level of volatility."""


ASSETS_AT_ONCE = 4


class Address(NamedTuple):
    """Where a block of paths lies in the random stream. Their numbers must all have the same upper 32 bits."""

    seed: int
    first_path: int
    n_paths: int = 0
    """Unless it is 0, the lanes hold these paths again and again, each time `segment_steps` steps further on."""
    segment_steps: int = 0
    n_models: int = 1
    """Each segment has the paths of so many models, one after another, if `max_kernels` allows."""


class AcfConstants(NamedTuple):
    """What turns lagged sums into an ACF. The arrays are float64."""

    values: Array
    """x of each code."""
    pair_products: Array
    """For each pair of positive levels, the product of their x. Empty where the sums are limbs."""
    pair_heights: Array
    """For each pair, the first level's x."""
    n_steps: int


@dataclasses.dataclass(frozen=True)
class BackendLimits:
    """How a back end likes its work cut up. Results never depend on it."""

    min_paths: int
    """Fewer paths in a block leave lanes idle."""
    max_paths: int
    tile_codes: int
    """Path-steps per tile, which bounds the time to the next check for Ctrl-C."""
    tile_steps: int
    block_bytes: int
    threads: int
    batch_steps: int
    """Path-steps to summarise before a summary is handed over: a fraction of a second's work."""
    min_codes: int = 0
    """Very short paths fill a block beyond `max_paths`, to this many path-steps: each block has a fixed cost."""
    full_lanes: int = 0
    """A block of far fewer paths is cut into segments of time, to fill this many lanes."""
    max_kernels: int = 1
    """Resampled kernels that one block may hold."""
    queues: bool = False
    """Whether calls only queue the work, so that one host thread can keep ahead of it."""


class HostCopier:
    """Copies tiles into an array. `close` waits for any copy that is still under way."""

    def put(self, tile: Array, destination: Array) -> None:
        destination[...] = tile

    def fetch(self, array: Array) -> np.ndarray:
        """The array in host memory, which is filled by the time that `close` returns."""
        return array

    def close(self) -> None:
        return


class Backend(abc.ABC):
    """What the driver needs of a machine. Reductions add to the accumulators that they are given."""

    name: str
    selects = False
    """Whether it finds a few order statistics sooner than it sorts."""
    device_number: int | None = None

    @abc.abstractmethod
    def work_limits(self) -> BackendLimits: ...

    @abc.abstractmethod
    def describe(self) -> str:
        """The hardware and library in use, in one line."""

    def identity(self) -> dict[str, str]:
        """Whatever could change a result if it were faulty."""
        return {"description": self.describe()}

    @contextmanager
    def active(self) -> Iterator[None]:
        """The context in which this back end's arrays may be touched."""
        yield

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return np.zeros(shape, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return np.empty(shape, dtype)

    def pair_count_type(self, n_steps: int) -> DTypeLike:
        """Of the counts that `count_pairs` adds to, for paths of so many steps."""
        return np.int64

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def copier(self) -> HostCopier:
        """A way to copy tiles to host memory."""
        return HostCopier()

    def in_short_launches(self) -> Backend:
        """The same back end, but one on which small work is cut into many launches, as only large work usually is."""
        return self

    def is_near(self, horizon: int) -> bool:
        """Whether passages within this horizon are counted by the usual kernel. A GPU has another for far ones."""
        return True

    def pace(self) -> None:
        """Called between tiles. A back end that queues work waits here, so that Ctrl-C is never far off."""
        return

    def wait(self) -> None:
        """Return once all queued work is done."""
        return

    def release(self) -> bool:
        """Give back cached memory after running out. True if a smaller block is worth a try."""
        return False

    def prepare(self, tables: Tables) -> Any:
        """The tables in the form that `advance` takes."""
        return tables

    def prepare_several(self, tables: Iterable[Tables], paths_each: int) -> Any:
        """The same for several, if `max_kernels` allows.

        They are resampled kernels that change at each multiple of `paths_each`; or, if that is 0, different models.
        """
        (only,) = tables
        return self.prepare(only)

    @abc.abstractmethod
    def begin(self, pool: Lanes, thresholds: Array, bounds: Array, address: Address, lanes: Lanes) -> None:
        """Copy into each lane the first column of `pool` whose threshold its start word does not pass.

        Lanes from the int32 bounds[0, n] to bounds[0, n + 1] search the columns from bounds[1, n] to bounds[1, n + 1].
        """

    @abc.abstractmethod
    def advance(
        self,
        tables: Any,
        lanes: Lanes,
        address: Address,
        step: int,
        states: Array,
        drawn: Array | None,
        seasonal_rows: Array | None = None,
    ) -> None:
        """Take len(states) steps from `step`, a multiple of 4. Fills `states`, and `drawn` if it is given."""

    def join_segments(self, wide: Array, tile: Array) -> None:
        """Copy segments that lie side by side, as an `Address` has them, into a tile, one after another."""
        length, n_paths = len(wide), tile.shape[1]
        tile.reshape(-1, length, n_paths)[...] = wide.reshape(length, -1, n_paths).transpose(1, 0, 2)

    @abc.abstractmethod
    def apply_factor(
        self, constants: Array, lanes: Lanes, steps: Array, codes: Array, levels: Array | None = None
    ) -> None:
        """Scale drawn `codes` in place by each path's volatility factor, and carry the factor on through them.

        `constants` is a `FactorRule`, and each row of `steps` a `FactorStep`. Both are float32, as are the
        `levels`, which get the factor's level at each step if they are given.
        """

    @abc.abstractmethod
    def flip_signs(self, address: Address, step: int, scales: Array, codes: Array) -> None:
        """Multiply each row of drawn `codes` in place by its float32 scale, and each code by a random sign.

        Step s takes bit s % 32 of the word for s // 32 in the stream of signs.
        """

    @abc.abstractmethod
    def mix(self, tables: MixTables, nights: Array, parts: Array, levels: Array, codes: Array) -> None:
        """Fill the (assets, steps, paths) `codes` from the (parts, steps, paths) drawn codes, the market's first.

        The int32 `nights` are 1 for an overnight step. `levels` are the market's, from `apply_factor`.
        """

    @abc.abstractmethod
    def count_pairs(self, tile: Array, n_old: int, levels: np.ndarray, n_levels: int, counts: Array) -> None:
        """counts[pair, lag, path] += how often rows t - lag and t >= n_old hold that pair of levels.

        levels[code] is int8 from -n_levels to n_levels, and stays on the host. Two steps of opposite signs count as -1.
        Pairs are unordered, exclude level 0 and run (1, 1), (1, 2), ..., (2, 2), .... Lags start at 0. One more row
        after the last lag sums the signs of each level, under the pair of that level with itself.
        """

    @abc.abstractmethod
    def sum_products(self, tile: Array, n_old: int, values: Array, sums: Array) -> None:
        """sums[limb, lag, path] += x[t - lag] * x[t] over t >= n_old, where x = values[code].

        Values are int32 in 0..2**28 - 1. One more row after the last lag sums x[t] itself.
        """

    @abc.abstractmethod
    def count_passages(self, tile: Array, moves: Array, barrier: int, horizons: np.ndarray, counts: Array) -> None:
        """counts[h, path] += starts from which the level rises by `barrier` > 0 within horizons[h] steps.

        The level adds up the int64 moves[code]. The starts are those whose longest horizon is in the
        tile. `horizons` increase, and stay on the host.
        """

    @abc.abstractmethod
    def track_extremes(self, tile: Array, moves: Array, slots: Array, running: Array, marks: Array) -> None:
        """Carry on each path's LEVEL, HIGH, LOW and DRAWDOWN, the largest fall from the high.

        After row t, marks[slots[t]] takes the level, unless that slot is negative. Without any marks, only LEVEL
        need be carried on.
        """

    @abc.abstractmethod
    def finish_acf(self, sums: Array, head: Array, tail: Array, constants: AcfConstants, curves: Array) -> None:
        """Fill `curves` from the sums of `count_pairs` or `sum_products`, and the first and last max_lag codes."""

    @abc.abstractmethod
    def finish_ratios(self, counts: Array, divisor: float, spans: Array, curves: Array) -> None:
        """curves = counts / divisor; or, unless `spans` is empty, its rise from the point before over spans[point]."""

    @abc.abstractmethod
    def finish_returns(self, logs: Array, returns: Array) -> None:
        """returns = portable.expm1(logs), both flat. They may be the same array."""

    @abc.abstractmethod
    def finish_tails(self, returns: Array, ranks: Array, growth: float, realised: Array, figures: Array) -> None:
        """What value at risk and shortfall need from each row of rising `returns`.

        A row's prices are to be multiplied by a factor that makes their mean `growth`; or by 1, if that is 0. Its
        figures are that factor; the number of paths that then end below its `realised` return, ties counting half;
        and, for each of the rising int32 `ranks`, the return at that place and the sum, in order, of those up to it.
        """

    @abc.abstractmethod
    def bound_curves(self, curves: Array, finite: Array) -> Array:
        """Set the int8 finite[path] where a curve is finite throughout, and bound those curves.

        Returns float64 (2, parts, points): the least and the greatest values in each of some parts of the paths.
        """

    @abc.abstractmethod
    def bin_curves(
        self, curves: Array, finite: Array, exponents: Array, ceilings: Array, rings: Array, sums: Array
    ) -> None:
        """Add the finite curves to each point's histogram and exact sum.

        The uint32 rings[point, floor(value / 2**exponents[point]) % N_BINS] count them, and the int64
        sums[point] are SUM_LIMBS limbs. Values are below 2**ceilings[point], and bins are wider than their last bit.
        """

    def select(self, values: Array, places: np.ndarray) -> np.ndarray:
        """The values that a sort would put at these places. Only a back end that `selects` is asked."""
        raise NotImplementedError

    def sort(self, rows: Array) -> None:
        """Put each row in rising order, in place. After a MemoryError each row still holds its values."""
        rows.sort()

    def look_up(self, values: Array, codes: Array, out: Array) -> None:
        """out = values[codes]. The codes are (paths, steps), in any memory order."""
        out[...] = values[codes]

    def compound(self, ratios: Array, codes: Array, prices: Array) -> None:
        """prices[:, t + 1] = prices[:, t] * ratios[codes[:, t]], from the first column as it is given."""
        prices[:, 1:] = ratios[codes]
        prices[...] = prices.cumprod(axis=1)


def guide_table(tables: Tables, bits: int) -> np.ndarray:
    """int16 (cells << bits,): a short cut from a word's top bits to its outcome.

    A positive entry is the outcome. A negative one is ~n: the search may skip the cell's first n outcomes.
    """
    n_cells = tables.offsets.size - 1
    cell = np.repeat(np.arange(n_cells), np.diff(tables.offsets))
    keys = (cell << 32) | tables.thresholds
    lowest = np.arange(n_cells << bits) << (32 - bits)
    n_words = np.diff(keys >> (32 - bits), prepend=-1)  # the entries whose search begins at each outcome
    first = np.repeat(np.arange(keys.size), n_words)
    outcome = tables.outcomes[first]
    settled = (keys[first] >= lowest + (1 << (32 - bits)) - 1) & (outcome < 1 << 15)
    skip = np.minimum(first - tables.offsets[lowest >> 32], (1 << 15) - 1)
    return np.where(settled, outcome, ~skip).astype(np.int16)
