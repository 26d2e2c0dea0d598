"""Compiled routines that are linear in their traced argument. Their responses to a basis are their matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.values.trace import Trace

_LONGEST = 8192  # the matrix is dense


def along_axis(trace: Trace, name: str, routine: Callable[[np.ndarray], Any], x: Any, axis: int = 0) -> Any:
    """Apply a routine that maps each column of a plain matrix linearly, with no offset.

    It must read nothing that is traced: a zero in a response then stands for all arguments, and may drop its term.
    """
    lines = np.moveaxis(trace.operand(x), axis, 0)
    if len(lines) > _LONGEST:
        trace.refuse(f"{name} has no tracing rule for more than {_LONGEST:,} values along an axis")
    matrix = trace.plain(routine(np.eye(len(lines))))
    return np.moveaxis(np.tensordot(matrix, lines, 1), 0, axis)
