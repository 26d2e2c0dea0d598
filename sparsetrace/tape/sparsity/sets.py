"""Patterns by index sets over the tape.

Sets are stored only for the outputs, and for gates that several stored sets need. Every other gate is
visited once, so a sum or a recurrence of any length costs its length. A set is a list of 32-bit pieces of a
bitmap, which suits sparse and dense sets alike, and is dropped after its last reader.
"""

from scipy.sparse import csr_array

from sparsetrace.errors import too_many_entries
from sparsetrace.tape.sparsity._sets import SetSweep
from sparsetrace.tape.sparsity._stencils import banded_rows, stencil_rows
from sparsetrace.tape.sparsity.bits import BitSweeps
from sparsetrace.tape.sparsity.circuit import Circuit, Links
from sparsetrace.tape.sparsity.patterns import NO_LIMIT, from_rows

WORKING_BYTES = 1 << 27
"""The most that may be held at once in sets that are no row of the pattern."""


class IndexSets:
    """A sweep that can be run a share at a time."""

    def __init__(self, circuit: Circuit, max_entries: int) -> None:
        self._sweep = SetSweep(circuit)
        self._shape, self._max_entries = circuit.shape, min(max_entries, NO_LIMIT)

    def pattern(self, max_work: int = NO_LIMIT) -> csr_array | None:
        """The pattern, or None if it takes too much memory, or more work in all: a unit a part or a piece of a set."""
        finished = self._sweep.run(self._max_entries, max_work, WORKING_BYTES)
        rows = self._sweep.rows(self._max_entries) if finished else None
        if self._sweep.entries > self._max_entries:
            raise too_many_entries(self._max_entries)
        return None if rows is None else from_rows(*rows, self._shape)


def stencil_pattern(links: Links, max_entries: int, hessian: bool = False) -> csr_array | None:
    """The pattern, if most rows are short and are shifted copies of the row before."""
    m, n = links.graph.shape
    rows = (banded_rows if hessian else stencil_rows)(links, min(max_entries, NO_LIMIT))
    return None if rows is None else from_rows(*rows, (n if hessian else m, n))


def set_pattern(links: Links, max_entries: int, hessian: bool) -> csr_array:
    if (pattern := stencil_pattern(links, max_entries, hessian)) is not None:
        return pattern
    circuit = links.circuit(hessian)
    pattern = IndexSets(circuit, max_entries).pattern()
    if pattern is not None:
        return pattern
    # Sets too large to hold are swept a slice at a time, which is what bit-vectors do.
    m, n = circuit.shape
    return BitSweeps(circuit).pattern(reverse=m < n, max_entries=max_entries)
