"""The NumPy back end: vectorised over paths, and the readable definition of what the others compute."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..model.emission import MAX_CODE, N_SLOTS, rescaled, slot
from ..model.factor import RESIDUE, ROUNDING, FactorRule, FactorState, next_day, step_level
from ..support import portable
from . import philox
from .base import (
    ADD,
    CONSTANT,
    DRAWDOWN,
    FACTOR_STATE,
    FEEDBACK,
    HIGH,
    INDEX,
    KEEP,
    LEVEL,
    LIMB_BITS,
    LOW,
    N_BINS,
    OLDEST,
    ONE_STEP,
    PENDING,
    RECENT,
    SCALE_BITS,
    SEASONAL_SCALE,
    STATE,
    TABLE,
    TIE,
    UNIT_BITS,
    AcfConstants,
    Address,
    Backend,
    BackendLimits,
    FactorStep,
    Lanes,
    MixTables,
    Tables,
)

CACHED_VALUES = 1 << 16


class NumpyBackend(Backend):
    name = "numpy"

    def work_limits(self) -> BackendLimits:
        return BackendLimits(
            min_paths=1024,
            max_paths=4096,
            tile_codes=1 << 22,
            tile_steps=1 << 13,
            block_bytes=1 << 27,
            threads=1,
            batch_steps=1 << 22,
        )

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def begin(self, pool: Lanes, thresholds: np.ndarray, bounds: np.ndarray, address: Address, lanes: Lanes) -> None:
        n_paths = lanes.registers.shape[1]
        word = philox.words(address.seed, philox.START_STREAM, address.first_path, n_paths, 0, 1)[0]
        column = np.empty(n_paths, np.int64)
        for (lane, first), (next_lane, stop) in itertools.pairwise(bounds.T.tolist()):
            column[lane:next_lane] = first + np.searchsorted(thresholds[first:stop], word[lane:next_lane])
        lanes.registers[:], lanes.window[:] = pool.registers[:, column], pool.window[:, column]

    def advance(
        self,
        tables: Tables,
        lanes: Lanes,
        address: Address,
        step: int,
        states: np.ndarray,
        drawn: np.ndarray | None,
        seasonal_rows: np.ndarray | None = None,
    ) -> None:
        state, pending = lanes.registers[STATE], lanes.registers[PENDING]
        index = lanes.registers[INDEX].view(np.float32)
        n_bins, windowed = tables.edges.size + 1, len(lanes.window) > 0
        # Putting the cell above the threshold lets one search invert every cell's distribution.
        keys = (np.repeat(np.arange(tables.offsets.size - 1), np.diff(tables.offsets)) << 32) | tables.thresholds
        return_words = _rows(address, philox.RETURN_STREAM, step, states.shape)

        for row, word in enumerate(_rows(address, philox.JUMP_STREAM, step, states.shape)):
            jumping = np.flatnonzero(pending < ONE_STEP)
            state[jumping] = pending[jumping]
            if windowed:
                index[jumping] = _close_sojourn(tables, lanes, jumping, step + row)
            elif seasonal_rows is not None:
                index[:] = index * seasonal_rows[row, KEEP].view(np.float32) + seasonal_rows[row, ADD].view(np.float32)
            cell = state * n_bins + np.searchsorted(tables.edges, index, "right")
            pending[jumping] = tables.outcomes[np.searchsorted(keys, (cell[jumping] << 32) | word[jumping])]

            states[row] = state
            if drawn is not None:
                place = cell * N_SLOTS + slot((next(return_words) >> 16).astype(np.int32))
                if seasonal_rows is None:
                    drawn[row] = tables.emission[place]
                else:
                    codes = tables.emission[place + seasonal_rows[row, TABLE]].astype(np.int32)
                    drawn[row] = rescaled(codes, seasonal_rows[row, SEASONAL_SCALE], SCALE_BITS)
            pending -= ONE_STEP
            if windowed:
                lanes.window[0] = _decay(lanes.window[0], tables.decays[1]) + tables.fixed_squares[state]
            else:
                index += tables.gain * (tables.squares[state] - index)

    def apply_factor(
        self,
        constants: np.ndarray,
        lanes: Lanes,
        steps: np.ndarray,
        codes: np.ndarray,
        levels: np.ndarray | None = None,
    ) -> None:
        floats = lanes.registers.view(np.float32)
        recent, saved = floats[RECENT], floats[FACTOR_STATE:]
        rule, (level, squares, move, count, *_, faster, fastest) = FactorRule(*constants), saved
        for row, step in enumerate(map(FactorStep._make, steps[:, : len(FactorStep._fields)])):
            if step.is_new_day:
                saved[:] = next_day(rule, FactorState(*saved), floats[FEEDBACK])
            drawn, scale = (codes[row] - MAX_CODE).astype(np.float32), step_level(rule, level, faster, fastest)
            if levels is not None:
                levels[row] = scale
            whole = drawn - recent * step.reversal
            body = np.minimum(np.maximum(whole, -step.jump_from), step.jump_from)
            size = body * step.scale * scale + (whole - body) * step.scale
            recent[:] = recent * step.keep + (drawn * step.gain + RESIDUE)
            size = np.minimum(np.maximum(size, -MAX_CODE), MAX_CODE)
            codes[row] = _nearest_codes(size)
            squares += (size * step.to_adjusted) ** 2
            move += size * step.to_move
            count += step.is_counted
            taken_in = np.maximum(np.abs(size), RESIDUE)
            faster[:] = faster * step.faster_keep + taken_in * (floats[FEEDBACK] * step.faster_gain)
            fastest[:] = fastest * step.fastest_keep + taken_in * (floats[FEEDBACK] * step.fastest_gain)

    def flip_signs(self, address: Address, step: int, scales: np.ndarray, codes: np.ndarray) -> None:
        word, bit = np.divmod(step % 32 + np.arange(len(codes)), 32)
        words = philox.words(
            address.seed, philox.SIGN_STREAM, address.first_path, codes.shape[1], step // 32, word[-1] + 1
        )
        is_flipped = (words[word] >> bit[:, None].astype(np.uint32)) & 1
        sizes = (codes - MAX_CODE).astype(np.float32) * scales.reshape(-1, 1)
        codes[...] = _nearest_codes(np.where(is_flipped, -sizes, sizes))

    def mix(
        self, tables: MixTables, nights: np.ndarray, parts: np.ndarray, levels: np.ndarray, codes: np.ndarray
    ) -> None:
        n_assets, n_residuals = len(codes), len(parts) - 1
        for is_night, (weights, scales) in enumerate(zip(tables.weights, tables.scales, strict=True)):
            steps = np.flatnonzero(nights.ravel() == is_night)
            moves = parts[:, steps] - MAX_CODE
            # These sums of integers are exact in float64, in whatever order they are taken.
            sums = np.tensordot(weights[:n_assets, :n_residuals].astype(np.float64), moves[1:].astype(np.float64), 1)
            loadings, units = scales[:n_assets].T[..., None, None]
            common = levels[steps] * tables.slope + tables.floor
            codes[:, steps] = _nearest_codes(
                moves[0].astype(np.float32) * loadings + sums.astype(np.float32) * units * common
            )

    def count_pairs(self, tile: np.ndarray, n_old: int, levels: np.ndarray, n_levels: int, counts: np.ndarray) -> None:
        level = levels[tile].T
        planes, signs = [_bit_plane(np.abs(level) == number + 1) for number in range(n_levels)], _bit_plane(level < 0)
        fresh = _bit_plane(np.arange(len(tile))[None] >= n_old)
        pairs = list(itertools.combinations_with_replacement(range(n_levels), 2))
        now = [plane & fresh for plane in planes]
        for lag in range(min(counts.shape[1] - 1, len(tile))):
            then, opposite = [_delayed(plane, lag) for plane in planes], signs ^ _delayed(signs, lag)
            for pair, (a, b) in enumerate(pairs):
                counts[pair, lag] += _signed_count((now[a] & then[b]) | (now[b] & then[a]), opposite)
        for number, plane in enumerate(now):
            counts[pairs.index((number, number)), -1] += _signed_count(plane, signs)

    def sum_products(self, tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> None:
        n_lags = sums.shape[1] - 1
        for start in range(n_old, len(tile), 128):  # 128 products of 28-bit values fit in 63 bits
            stop, base = min(start + 128, len(tile)), max(0, start - n_lags)
            x = values[tile[base:stop]].astype(np.int64)
            part = np.zeros(sums.shape[1:], dtype=np.int64)
            for lag in range(min(n_lags, stop)):
                first = max(start, lag) - base
                part[lag] = np.einsum("tp,tp->p", x[first:], x[first - lag : len(x) - lag])
            part[-1] = x[start - base :].sum(axis=0)
            sums[0] += part & ((1 << LIMB_BITS) - 1)
            sums[1] += part >> LIMB_BITS

    def count_passages(
        self, tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray
    ) -> None:
        n_starts = len(tile) + 1 - horizons[-1]
        width = max(1, CACHED_VALUES // len(tile))
        for first in range(0, tile.shape[1], width):
            paths = slice(first, first + width)
            level = np.cumsum(moves[tile[:, paths].T], axis=1)
            target = np.pad(level[:, : n_starts - 1], ((0, 0), (1, 0))) + barrier
            highest, span = level, 1  # highest[t] is the maximum over `span` steps after start t
            for row, horizon in enumerate(horizons):
                while span < horizon:
                    shift = min(span, horizon - span)
                    highest, span = np.maximum(highest[:, :-shift], highest[:, shift:]), span + shift
                counts[row, paths] += np.count_nonzero(highest[:, :n_starts] >= target, axis=1)

    def track_extremes(
        self, tile: np.ndarray, moves: np.ndarray, slots: np.ndarray, running: np.ndarray, marks: np.ndarray
    ) -> None:
        level = running[LEVEL] + np.cumsum(moves[tile], axis=0)
        high = np.maximum(running[HIGH], np.maximum.accumulate(level, axis=0))
        marks[slots[slots >= 0]] = level[slots >= 0]
        running[LEVEL], running[HIGH] = level[-1], high[-1]
        running[LOW] = np.minimum(running[LOW], level.min(axis=0))
        running[DRAWDOWN] = np.maximum(running[DRAWDOWN], (high - level).max(axis=0))

    def finish_acf(
        self, sums: np.ndarray, head: np.ndarray, tail: np.ndarray, constants: AcfConstants, curves: np.ndarray
    ) -> None:
        if constants.pair_products.size:
            products, total = np.zeros(sums[0, :-1].shape), np.zeros(sums.shape[2])
            for counts, product, height in zip(sums, constants.pair_products, constants.pair_heights, strict=True):
                products += counts[:-1] * product
                total += counts[-1] * height
        else:
            carried = sums[1] + (sums[0] >> LIMB_BITS)
            exact = carried * float(1 << LIMB_BITS) + (sums[0] & ((1 << LIMB_BITS) - 1))
            products, total = exact[:-1], exact[-1]
        mean = total / constants.n_steps
        variation = products[0] - mean * total
        variation[variation <= CONSTANT * products[0]] = np.nan
        # The first and last `lag` steps have no partner: their deviations from the mean are put back.
        ends = np.cumsum(constants.values[head] + constants.values[tail[::-1]] - mean, axis=0)
        curves[:] = ((ends - total) * mean + products[1:]) / variation

    def finish_ratios(self, counts: np.ndarray, divisor: float, spans: np.ndarray, curves: np.ndarray) -> None:
        np.divide(counts, divisor, out=curves)
        if spans.size:
            curves[:] = np.diff(curves, axis=0, prepend=0) / spans[:, None]

    def finish_returns(self, logs: np.ndarray, returns: np.ndarray) -> None:
        returns[:] = portable.expm1(logs)

    def finish_tails(
        self, returns: np.ndarray, ranks: np.ndarray, growth: float, realised: np.ndarray, figures: np.ndarray
    ) -> None:
        sums = np.cumsum(returns, axis=1)
        figures[:, 0] = factors = growth / (1 + sums[:, -1] / returns.shape[1]) if growth else 1.0
        own = ((1 + realised) / factors - 1)[:, None]
        figures[:, 1] = sum(np.count_nonzero(returns < own + margin, axis=1) for margin in (-TIE, TIE)) / 2
        figures[:, 2::2], figures[:, 3::2] = returns[:, ranks], sums[:, ranks]

    def bound_curves(self, curves: np.ndarray, finite: np.ndarray) -> np.ndarray:
        finite[:] = np.isfinite(curves).all(axis=0)
        valid = curves[:, finite > 0]
        return np.array([[valid.min(axis=1, initial=np.inf)], [valid.max(axis=1, initial=-np.inf)]])

    def bin_curves(
        self,
        curves: np.ndarray,
        finite: np.ndarray,
        exponents: np.ndarray,
        ceilings: np.ndarray,
        rings: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        for values, exponent, ring, limbs in zip(curves[:, finite > 0], exponents, rings, sums, strict=True):
            # value = digits * 2**(place - UNIT_BITS)
            place = np.maximum(np.abs(values).view(np.int64) >> 52, 1) - 1
            digits = np.ldexp(values, (UNIT_BITS - place).astype(np.int32)).astype(np.int64)
            cells = digits >> np.minimum(exponent + UNIT_BITS - place, 63)
            ring += np.bincount(cells % N_BINS, minlength=N_BINS).astype(np.uint32)
            limb, shift = np.divmod(place, 32)
            upper = digits >> (32 - shift)
            for offset, part in enumerate(((digits << shift) & 0xFFFFFFFF, upper & 0xFFFFFFFF, upper >> 32)):
                np.add.at(limbs, limb + offset, part)


def _nearest_codes(sizes: np.ndarray) -> np.ndarray:
    """Of float32 returns in their quanta. Storing them as int16 drops the upper bits."""
    return (np.minimum(np.maximum(sizes, -MAX_CODE), MAX_CODE) + ROUNDING).view(np.int32)


def _rows(address: Address, stream: int, step: int, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The words of one step after another, made in pieces that fit the cache."""
    n_steps, n_lanes = shape
    n_paths, piece = address.n_paths or n_lanes, 4 * max(1, CACHED_VALUES // (8 * n_lanes))
    for done in range(0, n_steps, piece):
        starts = (step + done + segment * address.segment_steps for segment in range(n_lanes // n_paths))
        count = min(piece, n_steps - done)
        yield from np.hstack(
            [philox.words(address.seed, stream, address.first_path, n_paths, start, count) for start in starts]
        )


def _decay(total: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return (total >> 31) * factor + (((total & 0x7FFFFFFF) * factor) >> 31)


def _close_sojourn(tables: Tables, lanes: Lanes, jumping: np.ndarray, step: int) -> np.ndarray:
    """The windowed index of the lanes that jump at `step`. Their oldest sojourn is then forgotten."""
    window, oldest = lanes.window, lanes.registers[OLDEST, jumping]
    time_row, total = 1 + 2 * oldest, window[0, jumping]
    gap = step - window[time_row, jumping]
    faded = _decay(window[time_row + 1, jumping], tables.decays.take(gap, mode="clip"))
    weight = tables.weights.take(gap, mode="clip") if tables.weights.size else (gap << 31).astype(np.float32)
    if tables.memory:
        window[time_row, jumping], window[time_row + 1, jumping] = step, total
        lanes.registers[OLDEST, jumping] = (oldest + 1) % (len(window) // 2)
    return (total - faded).astype(np.float32) / weight


def _bit_plane(flags: np.ndarray) -> np.ndarray:
    """uint64 (paths, words), with time t at bit t % 64 of word t // 64."""
    padded = np.zeros((len(flags), -(-flags.shape[1] // 64) * 64), dtype=bool)
    padded[:, : flags.shape[1]] = flags
    return np.packbits(padded, axis=1, bitorder="little").view("<u8")


def _signed_count(plane: np.ndarray, is_negative: np.ndarray) -> np.ndarray:
    return (np.bitwise_count(plane).astype(np.int64) - 2 * np.bitwise_count(plane & is_negative)).sum(axis=1)


def _delayed(plane: np.ndarray, lag: int) -> np.ndarray:
    words, bits = divmod(lag, 64)
    moved = np.zeros((len(plane), plane.shape[1] + 1), dtype=np.uint64)
    moved[:, words + 1 :] = plane[:, : plane.shape[1] - words]
    return (moved[:, 1:] << bits) | (moved[:, :-1] >> 1 >> (63 - bits))
