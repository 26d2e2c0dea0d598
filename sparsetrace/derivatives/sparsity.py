"""The pattern and the coloring that a derivative works with, which grow when they must."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from sparsetrace.coloring import Coloring, color_hessian, color_jacobian
from sparsetrace.coloring.draft import draft_coloring
from sparsetrace.coloring.result import colored_rows
from sparsetrace.derivatives.limits import Limits
from sparsetrace.detection.methods import graph_pattern
from sparsetrace.patterns.matrices import as_pattern, unchecked_csr
from sparsetrace.tape.graph import Graph

_DRAFT_SWEEPS = 16  # a search for fewer colors costs about as much as this many

Partition = Literal["auto", "column", "row", "symmetric"]


def rows_of(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_values(pattern: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    """A matrix that shares no memory with its pattern, since solvers keep it and may change it."""
    return unchecked_csr(values, pattern.indices.copy(), pattern.indptr.copy(), pattern.shape)


class ColoredPattern:
    """A pattern that holds every entry met so far, and its coloring. ``partition`` is ``"symmetric"`` for a Hessian."""

    def __init__(self, pattern: sp.csr_array, partition: Partition) -> None:
        self.pattern, self.partition = pattern, partition
        self._sweeps = 0

    @classmethod
    def given(cls, sparsity: Any, partition: Partition) -> "ColoredPattern":
        """From a user's pattern or coloring. A coloring of a kind that cannot serve lends only its pattern."""
        coloring = sparsity if isinstance(sparsity, Coloring) else None
        pattern = as_pattern(sparsity if coloring is None else coloring.pattern, "sparsity")
        if partition == "symmetric":
            if pattern.shape[0] != pattern.shape[1]:
                raise ValueError(f"the sparsity of a Hessian must be square, not of shape {pattern.shape}")
            pattern = as_pattern(pattern + pattern.T)
        colored = cls(pattern, partition)
        if coloring is not None:
            kind = "symmetric" if coloring.symmetric else coloring.partition
            if kind == partition or (partition == "auto" and kind != "symmetric"):
                colored.coloring = coloring
        return colored

    @cached_property
    def coloring(self) -> Coloring:
        pattern = self.pattern
        coloring = color_hessian(pattern) if self.partition == "symmetric" else color_jacobian(pattern, self.partition)
        rows = colored_rows(coloring)  # one copy of the indices serves both
        self.pattern = unchecked_csr(pattern.data, rows.indices, rows.indptr, pattern.shape)
        return coloring

    def coloring_for_sweep(self) -> Coloring:
        """A draft at first, since a compiled kernel, which needs no colors, mostly takes over before a search pays."""
        self._sweeps += 1
        takes_draft = self._sweeps <= _DRAFT_SWEEPS and "coloring" not in vars(self)
        return (self._draft if takes_draft else None) or self.coloring

    @cached_property
    def _draft(self) -> Coloring | None:
        return draft_coloring(self.pattern, self.partition)


class Sparsity:
    """Without a given pattern, results have all the entries met so far. With one, they have just its entries."""

    def __init__(self, given: Any, partition: Partition, limits: Limits) -> None:
        self.partition, self.limits = partition, limits
        self.given = None if given is None else ColoredPattern.given(given, partition)
        if self.given is not None:
            limits.check_pattern(self.given.pattern.nnz)
        self.current = self.given
        self._inside: np.ndarray | None = None  # of the current entries, where it has outgrown the given pattern
        self.may_widen = True

    @property
    def of_results(self) -> sp.csr_array | None:
        """The entries that each result stores."""
        colored = self.given or self.current
        return None if colored is None else colored.pattern

    def fix(self) -> sp.csr_array:
        """Take the entries so far as given, and return them."""
        assert self.current is not None
        self.given = self.current
        return self.given.pattern

    def require_shape(self, shape: tuple[int, int]) -> None:
        if self.given is not None and self.given.pattern.shape != shape:
            raise ValueError(f"sparsity has shape {self.given.pattern.shape}, but the derivative has shape {shape}")

    def include_path(self, graph: Graph) -> ColoredPattern:
        """Include the entries along the path that was taken. Those that happen to be zero stay, so colorings last."""
        return self.include(self.of_path(graph, self.limits))

    def of_path(self, graph: Graph, limits: Limits) -> sp.csr_array:
        hessian = self.partition == "symmetric"
        return graph_pattern(graph, hessian=hessian, local=False, method="auto", max_entries=limits.max_entries)

    def include(self, found: sp.csr_array) -> ColoredPattern:
        """Widen the pattern, unless it holds these entries already."""
        self.require_shape(found.shape)
        if self.current is None or self.current.pattern.shape != found.shape:
            self._allow(found)
            self.current = ColoredPattern(found, self.partition)
        elif (union := self.current.pattern + found).nnz > self.current.pattern.nnz:
            self._allow(union)
            colored = ColoredPattern(as_pattern(union), self.partition)
            if self.given is not None:
                self._inside = (colored.pattern.astype(np.int8) + self.given.pattern).data == 2
            self.current = colored
        return self.current

    def _allow(self, wider: sp.csr_array) -> None:
        self.limits.check_pattern(wider.nnz)
        if not self.may_widen and self.given is None and self.current is not None:
            now = self.current.pattern
            change = f"widen from {now.nnz} to {wider.nnz} entries"
            raise ValueError(
                f"the pattern would have to {change if now.shape == wider.shape else f'take the shape {wider.shape}'} "
                "at this point, so the buffer would no longer fit it. Call the derivative itself for a new matrix, or "
                "pass sparsity= a pattern that holds at every point."
            )

    def restrict(self, matrix: sp.csr_array) -> sp.csr_array:
        """From the current entries to those of the result. Whatever is left out must be zero."""
        if self.given is None or self._inside is None:
            return matrix
        missed = np.flatnonzero(~self._inside & (matrix.data != 0))
        if len(missed):
            row, column, value = rows_of(matrix)[missed[0]], matrix.indices[missed[0]], matrix.data[missed[0]]
            raise ValueError(
                f"entry ({row}, {column}) of the derivative is {value:.6g} here, but the sparsity pattern that was "
                f"fixed beforehand lacks it. In all, it lacks {len(missed)} of the nonzero entries at this point."
            )
        return with_values(self.given.pattern, matrix.data[self._inside])
