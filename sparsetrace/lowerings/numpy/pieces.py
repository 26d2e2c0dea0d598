"""Finds the piece of a curve that each point lies in, and reads that piece's entries from a table.

Where the tables are constant, both are steps of the tape, which so holds in every piece. Otherwise the piece is an
index like any other: a pattern joins all that it may name, and a derivative guards it.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values._values import TracerScalar
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_constant
from sparsetrace.rules import CONSTANT
from sparsetrace.rules._lookups import number_of

_LARGEST_TABLE = 1 << 17  # each use reads all of it, to tell whether it is stored already


def bisected(trace: Trace, breaks: Any, x: Any, side: str) -> TracerArray | None:
    """``np.searchsorted`` as a step of the tape, if it can be one."""
    x = trace.lift(x)
    if x.kind == "c" or is_constant(trace, x) or (table := _stored(trace, breaks, must_rise=True)) is None:
        return None
    piece = trace.apply("bisect", x, table, "i")
    if not trace.order:
        return piece if side == "right" else None
    # Off the breaks both sides agree. On one, a derivative needs the guards of a plain search, which show it a kink.
    serves = trace.pinned(_is_off_the_breaks(trace, x, piece, table))
    if side == "right":
        serves |= trace.certainties(x) == CONSTANT
    return piece if serves.all() else None


def _is_off_the_breaks(trace: Trace, x: TracerArray, piece: TracerArray, table: int) -> Any:
    """Unlike ``!=``, these tests fail for a NaN."""
    below, above = (trace.apply("look_up", place, table) for place in (trace.apply("subtract", piece, 1.0), piece))
    return ((x < below) | (x > below)) & ((x < above) | (x > above))


def entries_at(trace: Trace, table: Any, *pieces: Any) -> Any:
    """``table[pieces]``, for indices that are within it."""
    if trace_of(pieces) is None:
        return table[pieces]
    number = _stored(trace, table)
    return trace.lift(table)[pieces] if number is None else _looked_up(trace, number, table.shape, pieces)


def picked_on_tape(trace: Trace, table: np.ndarray, key: Any) -> Any:
    """The user's ``table[key]``, if that is a copy of some floats, for indices that are within it. Else None."""
    parts = key if type(key) is tuple else (key,)
    is_copy = len(parts) == table.ndim or (len(parts) < table.ndim and any(map(np.ndim, parts)))
    if not (is_copy and table.dtype == float and all(map(_is_integer, parts))):
        return None
    indices = [trace.lift(part).converted(np.intp) for part in parts]
    if is_constant(trace, *indices) or (number := _stored(trace, table)) is None:
        return None
    for index, length in zip(indices, table.shape, strict=False):
        if not trace.pinned((index >= 0) & (index < length)).all():
            return None
    entries = _looked_up(trace, number, table.shape, indices)
    trace.lookups += entries.size
    return trace.result(entries)


def _is_integer(part: Any) -> bool:
    return type(part) is int or (type(part) in (TracerArray, TracerScalar) and part.kind == "i")


def _looked_up(trace: Trace, number: int, shape: tuple[int, ...], indices: Sequence[Any]) -> TracerArray:
    index, rest = trace.lift(indices[0]), shape[len(indices) :]
    for inner, length in zip(indices[1:], shape[1:], strict=False):
        index = trace.lift(index * length + inner)
    if rest:
        index = index.reshape(index.shape + (1,) * len(rest)) * prod(rest) + np.arange(prod(rest)).reshape(rest)
    return trace.apply("look_up", index, number)


def _stored(trace: Trace, table: Any, must_rise: bool = False) -> int | None:
    """The number of a table of finite real constants. A solver's log must show the way that its callback took."""
    table = trace.operand(table)
    if trace.open_logs or table.dtype.kind == "c" or table.size > _LARGEST_TABLE or not is_constant(trace, table):
        return None
    entries = trace.values(table).astype(float, copy=False)
    if not np.isfinite(entries).all() or (must_rise and (entries[1:] < entries[:-1]).any()):
        return None
    return number_of(entries.tobytes())
