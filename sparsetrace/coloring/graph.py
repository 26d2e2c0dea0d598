"""Patterns as the kernels read them: lists of indices with no values."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetrace.coloring import _graph
from sparsetrace.errors import LimitError

# The kernels count in int32, and a bicoloring holds every entry twice.
SIZE_LIMIT = 2**30 - 64


class Graph(NamedTuple):
    """Line ``i`` lists ``indices[indptr[i]:indptr[i + 1]]``, sorted int32 values below `width`."""

    indptr: np.ndarray
    indices: np.ndarray
    width: int

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Graph":
        """The rows of a canonical pattern."""
        require_colorable(*matrix.shape, matrix.nnz)
        indptr, indices = (np.ascontiguousarray(array, np.int32) for array in (matrix.indptr, matrix.indices))
        return cls(indptr, indices, int(matrix.shape[1]))

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def nnz(self) -> int:
        return len(self.indices)

    @property
    def degrees(self) -> np.ndarray:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def owners(self) -> np.ndarray:
        """The line of each entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), self.degrees)

    def line(self, number: int) -> np.ndarray:
        return self.indices[self.indptr[number] : self.indptr[number + 1]]

    def matrix(self, values: np.ndarray | None = None) -> sp.csr_array:
        values = np.ones(self.nnz, bool) if values is None else values
        return sp.csr_array((values, self.indices, self.indptr), shape=(self.size, self.width))

    def transposed(self) -> "Graph":
        return Graph(*_graph.transpose(self), self.size)

    def column_major(self) -> np.ndarray:
        """The entries' numbers, column after column. In a symmetric graph this is each entry's mirror image."""
        return self.matrix(np.arange(self.nnz, dtype=np.int32)).tocsc().data

    def keeping(self, entries: np.ndarray) -> "Graph":
        """The graph of the entries that a mask selects."""
        return Graph(*_graph.keep(self, entries.view(np.uint8)), self.width)

    def split_diagonal(self) -> tuple["Graph", np.ndarray]:
        """The graph without its diagonal, and the mask of the lines that had an entry there."""
        indptr, indices, diagonal = _graph.split_diagonal(self)
        return Graph(indptr, indices, self.width), diagonal

    def is_symmetric(self) -> bool:
        return self.size == self.width and _graph.is_symmetric(self)

    def dense_lines(self) -> np.ndarray:
        """Mask of the lines so long that a visit to each pair in one would dwarf a pass over the whole graph."""
        return self.degrees > max(64, 2 * self.nnz**0.5)


def require_colorable(*sizes: int) -> None:
    if max(sizes) > SIZE_LIMIT:
        raise LimitError(f"a pattern can be colored up to {SIZE_LIMIT:,} rows, columns and entries")


def require_symmetric(graph: Graph) -> None:
    if graph.size != graph.width:
        raise ValueError(f"a Hessian's pattern must be square, not of shape {(graph.size, graph.width)}")
    if not graph.is_symmetric():
        rows, columns = (graph.matrix() > graph.matrix().T).nonzero()
        i, j = rows[0], columns[0]
        raise ValueError(
            f"a Hessian's pattern must be symmetric, but it holds ({i}, {j}) and not ({j}, {i}); "
            "if it is one triangle, pass pattern + pattern.T"
        )


def count_colors(colors: np.ndarray) -> int:
    return int(colors.max(initial=-1)) + 1


def renumbered(colors: np.ndarray) -> np.ndarray:
    """Close the gaps between the colors in use; -1 stays."""
    used = np.bincount(colors + 1, minlength=1)[1:] > 0
    if used.all():
        return colors.astype(np.int32, copy=False)
    return np.append(np.cumsum(used) - 1, -1).astype(np.int32)[colors]
