"""Paths as Parquet or CSV tables, with a row for each step or each bar."""

from __future__ import annotations

import contextlib
import csv
import functools
import io
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.timetable import Timetable
from ..stats.bars import FIELDS, BarGrid
from ..support.clocks import SECOND
from ..support.display import for_spreadsheet
from ..support.files import to_json

VALUES = {"returns": "return", "states": "state", "prices": "price"}
COUNTERS = ("path", "step")
ROWS_AT_ONCE = 1 << 14


class Piece(NamedTuple):
    """Pieces come in the file's order."""

    first_path: int
    first_step: int
    values: np.ndarray
    """Its first axes are the paths, and then the steps or bars."""


@contextlib.contextmanager
def _opened(
    file: BinaryIO, suffix: str, fields: dict[str, Any], record: dict[str, Any], repeated: list[str]
) -> Iterator[Callable[[list[Any]], None]]:
    """A function that writes some rows, given by column. The `repeated` columns have few distinct values."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet as pq

    schema = pa.schema(fields, metadata={"gpu_wismc": to_json(record)})
    if suffix == ".csv":
        header = io.StringIO()  # Arrow would quote every name
        csv.writer(header, lineterminator="\n").writerow(map(for_spreadsheet, fields))
        file.write(header.getvalue().encode(errors="backslashreplace"))
        writer = pyarrow.csv.CSVWriter(file, schema, write_options=pyarrow.csv.WriteOptions(include_header=False))
    else:
        counters = {name: "DELTA_BINARY_PACKED" for name in COUNTERS if name in fields}
        writer = pq.ParquetWriter(
            file,
            schema,
            use_dictionary=repeated,
            column_encoding=counters,
            write_statistics=[name for name in fields if name in ("path", "time", "asset")],
            write_batch_size=ROWS_AT_ONCE,
        )
    with writer:
        yield lambda columns: writer.write_table(pa.table(columns, schema=schema))


def _time_type(instant: int, zone: Any) -> Any:
    import pyarrow as pa

    return pa.timestamp("s" if instant % SECOND == 0 else "ns", zone and "UTC")


def _as_times(instants: np.ndarray, kind: Any) -> Any:
    import pyarrow as pa

    return pa.array(instants, pa.timestamp("ns", kind.tz)).cast(kind, safe=False)


@contextlib.contextmanager
def step_writer(
    file: BinaryIO, suffix: str, dtype: np.dtype, record: dict[str, Any], timetable: Timetable | None
) -> Iterator[Callable[[Piece], None]]:
    """Joint paths have a column for each asset."""
    import pyarrow as pa

    are_prices, names = record["values"] == "prices", record["names"] or [VALUES[record["values"]]]
    if clashes := [name for name in names if name in (*COUNTERS, "time")]:
        raise InputError(f"The table has a column {clashes[0]!r} of its own; rename that asset, or write a .npy file.")
    fields = dict.fromkeys(COUNTERS, pa.int64()) | dict.fromkeys(names, pa.from_numpy_dtype(dtype))
    if timetable:
        fields["time"] = _time_type(timetable.end_instant, timetable.zone)

    @functools.lru_cache(maxsize=2)
    def steps_and_times(step: int, n_paths: int, n_steps: int) -> list[Any]:
        """These are the same for most pieces."""
        columns = [pa.array(np.tile(np.arange(step, step + n_steps), n_paths))]
        if timetable:
            columns.append(
                _as_times(np.tile(_instants(timetable, step - are_prices, n_steps), n_paths), fields["time"])
            )
        return columns

    def write(piece: Piece) -> None:
        n_paths, n_steps = piece.values.shape[:2]
        numbers = np.arange(piece.first_path, piece.first_path + n_paths).repeat(n_steps)
        steps, *times = steps_and_times(piece.first_step, n_paths, n_steps)
        write_rows([numbers, steps, *(own.ravel() for own in np.atleast_3d(piece.values).transpose(2, 0, 1)), *times])

    # A dictionary of prices would only overflow.
    with _opened(file, suffix, fields, record, [] if are_prices else names) as write_rows:
        yield write


def _instants(timetable: Timetable, first: int, count: int) -> np.ndarray:
    """Step -1 is the start, where the first price stands."""
    if first < 0:
        return np.append(timetable.end_instant, timetable.times(0, count - 1).asi8)
    return timetable.times(first, count).asi8


@contextlib.contextmanager
def bar_writer(file: BinaryIO, suffix: str, record: dict[str, Any], grid: BarGrid) -> Iterator[Callable[[Piece], None]]:
    """Joint paths have a column of assets, and each path has all of one asset's bars before the next asset's."""
    import pyarrow as pa

    names, labels, is_timed = record["names"], grid.labels, grid.labels.name == "time"
    if is_timed and labels.is_normalized:  # in UTC, a day east of Greenwich would begin on the date before
        labels = labels.tz_localize(None)
    fields = {"path": pa.int64()} | ({"asset": pa.string()} if names else {})
    fields[labels.name] = _time_type(labels[0].value, labels.tz) if is_timed else pa.int64()
    fields |= dict.fromkeys(FIELDS, pa.float64())
    assets = pa.array([for_spreadsheet(name) if suffix == ".csv" else name for name in names], pa.string())

    def write(piece: Piece) -> None:
        bars = piece.values.transpose(0, 2, 1, 3) if names else piece.values[:, None]
        n_paths, n_series, n_bars, _ = bars.shape
        columns = [np.arange(piece.first_path, piece.first_path + n_paths).repeat(n_series * n_bars)]
        if names:
            columns.append(assets.take(np.tile(np.arange(n_series).repeat(n_bars), n_paths)))
        starts = np.tile(labels.asi8 if is_timed else labels.to_numpy(), n_paths * n_series)
        columns.append(_as_times(starts, fields["time"]) if is_timed else starts)
        write_rows([*columns, *(bars[..., number].ravel() for number in range(len(FIELDS)))])

    with _opened(file, suffix, fields, record, ["asset"] if names else []) as write_rows:
        yield write
