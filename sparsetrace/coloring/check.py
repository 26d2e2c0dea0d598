"""Checks of a coloring, written from the definitions. They share nothing with the algorithms that they check.

Each ``*_fault`` function takes a canonical pattern and colors, where -1 means "in no product", and returns a sentence
on the first fault it finds, or None.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp


def coloring_fault(coloring: Any) -> str | None:
    """Check a `Coloring` against the definition of its kind, then recover random values from their products."""
    pattern, direct = coloring.pattern, coloring.decompression == "direct"
    if coloring.symmetric:
        fault = (star_fault if direct else acyclic_fault)(pattern, coloring.column_colors)
    elif coloring.partition == "column":
        fault = column_fault(pattern, coloring.column_colors)
    elif coloring.partition == "row":
        fault = row_fault(pattern, coloring.row_colors)
    else:
        fault = bicoloring_fault(pattern, coloring.column_colors, coloring.row_colors, direct)
    return fault or recovery_fault(coloring)


def column_fault(pattern: sp.csr_array, colors: np.ndarray) -> str | None:
    """Every column with an entry has a color, and no row holds a color twice."""
    i, j = pattern.tocoo().coords
    return _first(~_alone(i, colors[j]), i, j, "has no color of its own in its row")


def row_fault(pattern: sp.csr_array, colors: np.ndarray) -> str | None:
    """Every row with an entry has a color, and no column holds a color twice."""
    i, j = pattern.tocoo().coords
    return _first(~_alone(j, colors[i]), i, j, "has no color of its own in its column")


def star_fault(pattern: sp.csr_array, colors: np.ndarray) -> str | None:
    """Neighbors differ, and no path of four vertices has two colors."""
    i, j = pattern.tocoo().coords
    # The middle edge of such a path is one where each end sees the other's color twice.
    middle = ~_alone(i, colors[j]) & ~_alone(j, colors[i])
    return _proper_fault(i, j, colors) or _first(middle, i, j, "is the middle of a path of four in two colors")


def acyclic_fault(pattern: sp.csr_array, colors: np.ndarray) -> str | None:
    """Neighbors differ, and the edges between any two colors form a forest."""
    i, j = pattern.tocoo().coords
    edges = (i < j) & (colors[i] >= 0) & (colors[j] >= 0)
    return _proper_fault(i, j, colors) or _cycle_fault(i[edges], j[edges], colors, colors, shift=0)


def bicoloring_fault(
    pattern: sp.csr_array, column_colors: np.ndarray, row_colors: np.ndarray, direct: bool
) -> str | None:
    """Each entry stands alone in a product. For substitution, it need only lie on no cycle of two colors."""
    i, j = pattern.tocoo().coords
    hidden = ~_alone(i, column_colors[j]) & ~_alone(j, row_colors[i])
    if direct:
        return _first(hidden, i, j, "stands alone in no product")
    twice = (column_colors[j] >= 0) & (row_colors[i] >= 0)
    fault = _first(hidden & ~twice, i, j, "stands alone in no product")
    return fault or _cycle_fault(i[twice], j[twice], row_colors, column_colors, shift=pattern.shape[0])


def recovery_fault(coloring: Any, seed: int = 0) -> str | None:
    """Random values come back from their products. They are whole numbers, so there is no round-off to allow for."""
    matrix = coloring.pattern.astype(float)
    matrix.data = np.random.default_rng(seed).integers(1, 2**20, matrix.nnz).astype(float)
    if coloring.symmetric:
        matrix = matrix + matrix.T
    forward = matrix @ coloring.forward_seed(sparse=True)
    reverse = coloring.reverse_seed(sparse=True).T @ matrix
    i, j = (coloring.decompress(forward, reverse) != matrix).nonzero()
    return _first(np.ones(len(i), bool), i, j, "does not come back from the products")


def _proper_fault(i: np.ndarray, j: np.ndarray, colors: np.ndarray) -> str | None:
    """Neighbors differ, and the row of a vertex without a color gives all its entries directly."""
    unreadable = (colors[i] < 0) & ~_alone(i, colors[j])
    alike = (i != j) & (colors[i] == colors[j])
    return _first(unreadable, i, j, "stands alone in no product") or _first(alike, i, j, "joins vertices of one color")


def _cycle_fault(i: np.ndarray, j: np.ndarray, i_colors: np.ndarray, j_colors: np.ndarray, shift: int) -> str | None:
    """Split each vertex into one node for each color around it. A tree has more nodes than edges."""
    from scipy.sparse.csgraph import connected_components

    if not len(i):
        return None
    ends = _numbered(np.r_[i, j.astype(np.int64) + shift], np.r_[j_colors[j], i_colors[i]]).reshape(2, -1)
    size = ends.max() + 1
    graph = sp.csr_array((np.ones(len(i)), tuple(ends.astype(np.int32))), shape=(size, size))
    count, component = connected_components(graph, directed=False)
    cyclic = np.bincount(component[ends[0]], minlength=count) >= np.bincount(component)
    return _first(cyclic[component[ends[0]]], i, j, "is joined to a cycle in two colors")


def _alone(lines: np.ndarray, colors: np.ndarray) -> np.ndarray:
    """Whether each entry has a color, and is the only one of that color in its line."""
    groups = _numbered(lines, colors)
    return (colors >= 0) & (np.bincount(groups)[groups] == 1)


def _numbered(lines: np.ndarray, colors: np.ndarray) -> np.ndarray:
    """A number for each distinct (line, color)."""
    keys = lines.astype(np.int64) * (int(colors.max(initial=0)) + 2) + colors + 1
    return np.unique(keys, return_inverse=True)[1]


def _first(faulty: np.ndarray, i: np.ndarray, j: np.ndarray, complaint: str) -> str | None:
    return f"entry ({i[faulty][0]}, {j[faulty][0]}) {complaint}" if faulty.any() else None
