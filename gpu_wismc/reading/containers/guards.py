"""Guards on unpacking: limits on size, one kind of error for damage, and memory that is safe to share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import pyarrow as pa

from ...errors import InputError, WismcError, brief
from ...support import checks, limits


@contextlib.contextmanager
def unpacking(container: str) -> Iterator[None]:
    try:
        yield
    except WismcError:
        raise
    except MemoryError:
        raise InputError(
            "it unpacks to more than the memory that is free; split it, or reduce it to bars first."
        ) from None
    except Exception as error:  # every unpacking library fails in its own ways
        raise InputError(
            f"it is a damaged or unusual {container} file ({brief(error)}); download or save it again."
        ) from None


def check_size(n_bytes: int, expected: int = 0) -> None:
    """`expected` is a guess at the whole, so it must be well over a limit to count."""
    if max(n_bytes, expected * 0.9) > limits.MAX_INPUT_BYTES:
        raise InputError(f"it holds over {limits.MAX_INPUT_BYTES >> 30} GiB; split it, or reduce it to bars first.")
    checks.fits_in_memory(max(3 * n_bytes, 2 * expected), "reading it", "split it, or reduce it to bars first")


def check_rows(n_rows: int) -> None:
    if n_rows > limits.MAX_ROWS:
        raise InputError(f"it has over {limits.MAX_ROWS:,} rows; split it, or reduce it to bars first.")


def arrow_buffer(data: bytes | memoryview) -> pa.Buffer:
    """A copy that Arrow owns. If its threads let go of Python's memory while Python exits, the process aborts."""
    buffer = pa.allocate_buffer(len(data), pa.system_memory_pool())
    memoryview(buffer).cast("B")[:] = data
    return buffer
