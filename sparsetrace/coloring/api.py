"""The two entry points."""

from typing import Any

import numpy as np

from . import _greedy
from .graph import Graph, count_colors, require_symmetric
from .pattern import as_pattern
from .result import Coloring
from .storage import Record


def color_jacobian(pattern: Any, partition: str = "auto", decompression: str = "direct", order: Any = "auto") -> Coloring:
    rows = Graph.of(as_pattern(pattern))
    columns = rows.transposed()
    found = []
    for side, a, b in (("column", columns, rows), ("row", rows, columns)):
        if partition in (side, "auto", "both"):
            colors = _greedy.distance_two(a, b, np.flatnonzero(a.degrees).astype(np.int32))
            none = np.full(b.size, -1, np.int32)
            pair = (colors, none) if side == "column" else (none, colors)
            found.append((count_colors(colors), Record(rows, *pair, side, decompression, False, int(b.degrees.max(initial=0)))))
    return Coloring(min(found, key=lambda item: item[0])[1])


def color_hessian(pattern: Any, decompression: str = "direct", order: Any = "auto") -> Coloring:
    rows = Graph.of(as_pattern(pattern))
    require_symmetric(rows)
    kernel = _greedy.star if decompression == "direct" else _greedy.acyclic
    colors = kernel(rows.keeping(rows.owners != rows.indices), np.flatnonzero(rows.degrees).astype(np.int32))
    return Coloring(Record(rows, colors, np.full(rows.size, -1, np.int32), "column", decompression, True, min(rows.nnz, 1)))
