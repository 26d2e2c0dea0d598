"""Reduces a tape to a circuit of OR gates. See ``circuit.py``."""

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t

from sparsetrace.rules.inline cimport *

import numpy as np

from sparsetrace.errors import LimitError

cdef enum:
    NOTHING = -1
    MOST_GATES_OF_AN_ADJOINT = 6

cdef struct Gates:
    int32_t *free_pair
    int32_t next_wire


cdef inline int32_t join(Gates *gates, int32_t a, int32_t b) noexcept nogil:
    """A wire that carries both, through a new gate only if one is needed."""
    if b == NOTHING or a == b:
        return a
    if a == NOTHING:
        return b
    gates.free_pair[0], gates.free_pair[1] = a, b
    gates.free_pair += 2
    gates.next_wire += 1
    return gates.next_wire - 1


@cython.final
cdef class Wiring:
    cdef const uint8_t[::1] ops, certainties
    cdef const int32_t[::1] first, second
    cdef const double[::1] values
    cdef Py_ssize_t size, n_inputs
    cdef bint local

    def __init__(self, graph, bint local):
        self.ops, self.first, self.second = graph.ops, graph.first, graph.second
        self.certainties, self.values = graph.certainties, graph.values
        self.size, self.n_inputs, self.local = len(graph.ops), graph.n_inputs, local
        lengths = {len(graph.first), len(graph.second), len(graph.certainties), len(graph.values)}
        if lengths != {self.size} or not 0 <= self.n_inputs <= self.size:
            raise ValueError("the arrays of the tape differ in length")

    cdef inline int local_claims(self, Py_ssize_t node) noexcept nogil:
        cdef int32_t a = self.first[node], b = self.second[node]
        return rule_local_claims(
            self.ops[node], self.values[a], self.certainties[a], self.values[b], self.certainties[b]
        )

    cdef int wire_gradients(self, Gates *shared, int32_t *gradient) except -1 nogil:
        cdef Gates gates = shared[0]
        cdef const uint8_t *ops = &self.ops[0]
        cdef const int32_t *first = &self.first[0]
        cdef const int32_t *second = &self.second[0]
        cdef Py_ssize_t node
        cdef uint32_t a, b
        cdef int claims
        cdef bint local = self.local
        for node in range(self.n_inputs):
            gradient[node] = node
        for node in range(self.n_inputs, self.size):
            a, b = first[node], second[node]
            if a > node or b > node or ops[node] >= RULE_COUNT:
                raise ValueError("the tape is malformed")
            claims = self.local_claims(node) if local else RULE_CLAIMS[ops[node]]
            gradient[node] = NOTHING
            gradient[node] = join(
                &gates, gradient[a] if claims & DA else NOTHING, gradient[b] if claims & DB else NOTHING
            )
        shared[0] = gates
        return 0

    cdef void wire_adjoints(
        self, Gates *gates, const int32_t *gradient, int32_t *adjoint, uint8_t *live
    ) noexcept nogil:
        """The adjoint of a node depends on what its users' adjoints do, and on what their partial derivatives do."""
        cdef Py_ssize_t node
        cdef int32_t a, b
        cdef int claims
        for node in range(self.size - 1, self.n_inputs - 1, -1):
            if not live[node] and adjoint[node] == NOTHING:
                continue
            a, b = self.first[node], self.second[node]
            claims = self.local_claims(node) if self.local else RULE_CLAIMS[self.ops[node]]
            if claims & DA:
                adjoint[a] = join(gates, adjoint[a], adjoint[node])
                live[a] |= live[node]
            if claims & DB:
                adjoint[b] = join(gates, adjoint[b], adjoint[node])
                live[b] |= live[node]
            if not live[node]:
                continue
            if claims & DAA:
                adjoint[a] = join(gates, adjoint[a], gradient[a])
            if claims & DBB:
                adjoint[b] = join(gates, adjoint[b], gradient[b])
            if claims & DAB and gradient[a] != NOTHING and gradient[b] != NOTHING:
                adjoint[a] = join(gates, adjoint[a], gradient[b])
                adjoint[b] = join(gates, adjoint[b], gradient[a])


def wire(graph, bint hessian, bint local):
    """The gates and the output wires of a graph's Jacobian or Hessian."""
    cdef Wiring wiring = Wiring(graph, local)
    cdef int64_t most_gates = (wiring.size - wiring.n_inputs) * (1 + hessian * MOST_GATES_OF_AN_ADJOINT)
    if wiring.n_inputs + most_gates >= INT32_MAX:
        raise LimitError("the tape is too long to sweep. Find the pattern with method='scalar', which needs no tape.")
    if wiring.size == 0:
        return np.empty((0, 2), np.int32), np.empty(0, np.int32)

    # Only the pages that are written to take up memory.
    pairs, gradients = np.empty((most_gates + 1, 2), np.int32), np.empty(wiring.size, np.int32)
    cdef int32_t[:, ::1] pair = pairs
    cdef int32_t[::1] gradient = gradients, adjoint
    cdef uint8_t[::1] live
    cdef Gates gates = Gates(&pair[0, 0], wiring.n_inputs)
    with nogil:
        wiring.wire_gradients(&gates, &gradient[0])
    if not hessian:
        return pairs[: gates.next_wire - wiring.n_inputs], gradients.take(graph.outputs)

    adjoints, is_live = np.full(wiring.size, NOTHING, np.int32), np.zeros(wiring.size, np.uint8)
    is_live[graph.outputs] = True
    adjoint, live = adjoints, is_live
    with nogil:
        wiring.wire_adjoints(&gates, &gradient[0], &adjoint[0], &live[0])
    return pairs[: gates.next_wire - wiring.n_inputs], adjoints[: wiring.n_inputs].copy()
