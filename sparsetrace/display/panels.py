"""What a picture of a pattern or a coloring shows, whatever it is drawn with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sparsetrace.coloring import Coloring
from sparsetrace.frontend.arguments.structure import Leaf

EMPTY, UNCOLORED = -2, -1


class Panel(NamedTuple):
    """A matrix of colored entries. Row colors are numbered after the column colors."""

    title: str
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    colors: np.ndarray
    beside: bool = False
    """Whether it belongs to the right of the pattern."""
    blocks: tuple[Sequence[Leaf], Sequence[Leaf]] = (), ()
    """Of the rows and of the columns, if they have names."""

    def raster(self, height: int, width: int) -> np.ndarray:
        """A grid of at most this size, where each cell has the color of one of the entries in it, or ``EMPTY``."""
        m, n = self.shape
        height, width = min(height, m), min(width, n)
        grid = np.full((height, width), EMPTY)
        grid[self.rows * np.int64(height) // max(m, 1), self.columns * np.int64(width) // max(n, 1)] = self.colors
        return grid

    def density(self, height: int, width: int) -> np.ndarray:
        """For each cell of a raster of just this size, the share of its places that are entries."""
        m, n = self.shape
        cells = self.rows * np.int64(height) // m * width + self.columns * np.int64(width) // n
        places = np.outer(
            *(np.diff(-(-np.arange(count + 1) * size // count)) for size, count in ((m, height), (n, width)))
        )
        return np.bincount(cells, minlength=height * width).reshape(height, width) / places


def plain_panel(pattern: csr_array) -> Panel:
    rows, columns = pattern.tocoo().coords
    title = f"{pattern.shape[0]:,} x {pattern.shape[1]:,}, {counted(pattern.nnz, 'entry', 'entries')}"
    return Panel(title, pattern.shape, rows, columns, np.zeros(pattern.nnz, int))


def colored_panel(coloring: Coloring) -> Panel:
    """The pattern, with each entry in the color of a product that holds it."""
    panel = plain_panel(coloring.pattern)
    forward, reverse = coloring.column_colors[panel.columns], _row_colors(coloring)[panel.rows]
    by_column = forward >= 0
    if coloring.partition == "both":
        by_column &= _alone(panel.rows, forward) | (reverse < 0)
    return panel._replace(colors=np.where(by_column, forward, reverse))


def compressed_panels(coloring: Coloring) -> list[Panel]:
    """The forward and the reverse products, if there are any. A sum of several entries has no color."""
    (m, n), (rows, columns) = coloring.shape, coloring.pattern.tocoo().coords
    p = int(coloring.column_colors.max(initial=-1)) + 1
    q = coloring.ncolors - p
    panels = []
    if p:
        i, color, shown = _products(rows, coloring.column_colors[columns])
        panels.append(Panel(counted(p, "forward product"), (m, p), i, color, shown, beside=True))
    if q:
        j, color, shown = _products(columns, _row_colors(coloring)[rows])
        panels.append(Panel(counted(q, "reverse product"), (q, n), color - p, j, shown))
    return panels


def vertex_colors(coloring: Coloring) -> np.ndarray:
    """The colors of the columns, and then of the rows."""
    return np.concatenate([coloring.column_colors, _row_colors(coloring)])


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _row_colors(coloring: Coloring) -> np.ndarray:
    return np.where(
        coloring.row_colors < 0, UNCOLORED, coloring.row_colors + coloring.column_colors.max(initial=-1) + 1
    )


def _products(lines: np.ndarray, colors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lines, colors = lines[colors >= 0], colors[colors >= 0]
    return lines, colors, np.where(_alone(lines, colors), colors, UNCOLORED)


def _alone(lines: np.ndarray, colors: np.ndarray) -> np.ndarray:
    keys = lines * np.int64(colors.max(initial=0) + 2) + colors
    _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    return sizes[groups] == 1
