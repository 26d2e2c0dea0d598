"""Finds the piece of a curve that each point lies in, and reads that piece's entries from a table.

Where the tables are constant, both are steps of the tape, which so holds in every piece. Otherwise the piece is an
index like any other: a pattern joins all that it may name, and a derivative guards it.
"""

from math import prod
from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_constant
from sparsetrace.lowerings.numpy.ordering import breaks_before
from sparsetrace.rules import CONSTANT
from sparsetrace.rules._lookups import number_of

_LARGEST_TABLE = 1 << 17  # each use reads all of it, to tell whether it is stored already


def piece_of(trace: Trace, breaks: Any, x: Any) -> Any:
    """The number of breaks up to each x, for a curve that is continuous across them."""
    x = trace.lift(x)
    if x.kind != "c" and not is_constant(trace, x) and (table := _stored(trace, breaks, must_rise=True)) is not None:
        piece = trace.apply("bisect", x, table, "i")
        if not trace.order or _is_between_breaks(trace, x, piece, table):
            return piece
    return breaks_before(trace, breaks, x)


def _is_between_breaks(trace: Trace, x: TracerArray, piece: TracerArray, table: int) -> bool:
    """On a break, the derivative needs the guards of a plain search, which show it a kink."""
    below, above = (trace.apply("look_up", place, table) for place in (trace.apply("subtract", piece, 1.0), piece))
    is_apart = [trace.apply("logical_or", x < near, x > near) for near in (below, above)]
    is_between = trace.pinned(trace.apply("logical_and", *is_apart, kind="b"))
    return bool((is_between | (trace.certainties(x) == CONSTANT)).all())


def entries_at(trace: Trace, table: Any, *pieces: Any) -> Any:
    """``table[pieces]``, for indices that are within it."""
    if trace_of(pieces) is None:
        return table[pieces]
    if (number := _stored(trace, table)) is None:
        return trace.lift(table)[pieces]
    index, rest = trace.lift(pieces[0]), table.shape[len(pieces) :]
    for piece, length in zip(pieces[1:], table.shape[1:], strict=False):
        index = index * length + piece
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
