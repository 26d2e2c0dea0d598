"""Patterns by index sets over the tape."""

import numpy as np
from scipy.sparse import csr_array

from sparsetrace.errors import LimitError
from sparsetrace.tape._sets import SetSweep
from sparsetrace.tape.circuit import Circuit, circuit_of
from sparsetrace.tape.graph import Graph


def jacobian_sets(graph: Graph, *, local: bool, max_entries: int) -> csr_array:
    return set_pattern(circuit_of(graph, hessian=False, local=local), max_entries)


def hessian_sets(graph: Graph, *, local: bool, max_entries: int) -> csr_array:
    return set_pattern(circuit_of(graph, hessian=True, local=local), max_entries)


def set_pattern(circuit: Circuit, max_entries: int) -> csr_array:
    sweep = SetSweep(circuit)
    starts = sweep.row_starts(max_entries) if sweep.run(max_entries, 1 << 62, 1 << 32) else None
    if starts is None:
        raise LimitError(f"the pattern would pass max_entries = {max_entries:,}. Raise that limit if it is meant to.")
    columns = sweep.columns()
    if len(columns) < 2**31:
        starts = starts.astype(np.int32)
    return csr_array((np.ones(len(columns), bool), columns, starts), shape=circuit.shape)
