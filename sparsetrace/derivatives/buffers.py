"""What `fill` asks of the array that it writes to."""

from collections.abc import Iterable

import numpy as np

from sparsetrace.derivatives.arguments import overlaps


def checked_buffer(buffer: object, arguments: Iterable[object]) -> np.ndarray:
    """As a plain array on the same memory."""
    if not isinstance(buffer, np.ndarray):
        hint = ". For a sparse matrix J, pass J.data" if hasattr(buffer, "nnz") else ""
        raise TypeError(f"buffer must be a NumPy array of float64, not {type(buffer).__name__}{hint}")
    if buffer.dtype not in (np.float64, np.complex128):
        raise TypeError(f"buffer must have dtype float64, or complex128 for a complex result, not {buffer.dtype}")
    if not buffer.flags.writeable:
        raise ValueError("buffer is read-only")
    if not buffer.flags.carray:
        raise ValueError("buffer must be contiguous in C order, and aligned")
    if overlaps(buffer, arguments):
        raise ValueError("buffer shares memory with an argument, which writing to it would change")
    return np.asarray(buffer)


def write_entries(buffer: np.ndarray, entries: np.ndarray) -> None:
    if buffer.dtype != entries.dtype:
        raise TypeError(f"buffer must have dtype {entries.dtype}, as the result has, not {buffer.dtype}")
    if buffer.shape not in (entries.shape, (entries.size,)):
        shapes = " or ".join(map(str, dict.fromkeys([(entries.size,), entries.shape])))
        raise ValueError(f"buffer must have shape {shapes}, for the {entries.size} stored entries, not {buffer.shape}")
    buffer[...] = entries.reshape(buffer.shape)
