"""Checks the dots of a graph, and spells them out."""

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memchr

from sparsetrace.rules.inline cimport *
from sparsetrace.tape.dots cimport OP_dot

import numpy as np

from sparsetrace.errors import LimitError

DOT = OP_dot


def count_terms(graph):
    cdef const uint8_t[::1] ops = graph.ops
    if ops.shape[0] == 0 or memchr(&ops[0], OP_dot, ops.shape[0]) == NULL:
        return 0
    cdef const int32_t[::1] first = graph.outline.first, second = graph.outline.second, operands = graph.operands
    cdef Py_ssize_t size = ops.shape[0], n_coefficients = len(graph.values) - size, node = 0, start = -1, count = 0, k
    cdef Py_ssize_t n_arguments = graph.n_inputs + graph.n_parameters
    cdef int64_t total = 0
    cdef uint32_t latest
    cdef const uint8_t *found
    if not size == first.shape[0] == second.shape[0] or size + n_coefficients > INT32_MAX:
        raise ValueError("the arrays of the graph differ in length")
    while node < size:
        if ops[node] != OP_dot:
            found = <const uint8_t *>memchr(&ops[node], OP_dot, size - node)
            if found == NULL:
                break
            node = found - &ops[0]
        if first[node] != start or not total:
            # Lists follow one another, so together they are never longer than their array.
            if not start + count < first[node] < operands.shape[0] or node < n_arguments:
                raise ValueError(f"node {node} of the graph is malformed")
            start, count, latest = first[node], operands[first[node]], 0
            if not 0 < count < operands.shape[0] - start:
                raise ValueError(f"node {node} of the graph is malformed")
            for k in range(start + 1, start + 1 + count):
                latest = max(latest, <uint32_t>operands[k])
            if latest >= node:
                raise ValueError(f"node {node} of the graph is malformed")
        elif ops[node - 1] != OP_dot:
            raise ValueError(f"node {node} of the graph is malformed")
        if not 0 <= second[node] <= n_coefficients - count:
            raise ValueError(f"node {node} of the graph is malformed")
        total += count
        node += 1
    return total


def spell_out(graph):
    cdef const uint8_t[::1] ops = graph.ops, certainties = graph.certainties
    cdef const int32_t[::1] first = graph.first, second = graph.second, operands = graph.operands
    cdef const double[::1] values = graph.values
    cdef Py_ssize_t size = ops.shape[0], n_arguments = graph.n_inputs + graph.n_parameters, node, k
    cdef Py_ssize_t n_coefficients = values.shape[0] - size
    cdef Py_ssize_t new_size = values.shape[0] + 2 * (graph.n_terms - np.count_nonzero(graph.ops == OP_dot))
    if not 0 <= n_arguments <= size == first.shape[0] == second.shape[0] == certainties.shape[0] <= values.shape[0]:
        raise ValueError("the arrays of the graph differ in length")
    if new_size > INT32_MAX:
        raise LimitError("the matrix products have too many terms to follow one by one.")
    cdef Writer new = Writer(new_size)
    places = np.empty(values.shape[0], np.int32)
    cdef int32_t[::1] place = places
    cdef int32_t total = 0, term
    for node in range(n_arguments):
        place[node] = new.leaf(ops[node], certainties[node], values[node])
    for k in range(size, size + n_coefficients):
        place[k] = new.leaf(OP_constant, CONSTANT, values[k])
    for node in range(n_arguments, size):
        if ops[node] == OP_dot:
            for k in range(operands[first[node]]):
                term = new.arithmetic(OP_multiply, place[size + second[node] + k], place[operands[first[node] + 1 + k]])
                total = new.arithmetic(OP_add, total, term) if k else term
            place[node] = total
        elif ops[node] == OP_constant:
            place[node] = new.leaf(OP_constant, certainties[node], values[node])
        elif <size_t>first[node] < <size_t>node and <size_t>second[node] < <size_t>node:
            place[node] = new.node(ops[node], place[first[node]], place[second[node]], certainties[node], values[node])
        else:
            raise ValueError(f"node {node} of the graph is malformed")
    return new.arrays, places


@cython.final
cdef class Writer:
    cdef dict arrays
    cdef uint8_t[::1] ops, certainties
    cdef int32_t[::1] first, second
    cdef double[::1] values
    cdef int32_t size

    def __init__(self, size):
        dtypes = dict(ops=np.uint8, certainties=np.uint8, first=np.int32, second=np.int32, values=float)
        self.arrays = {name: np.empty(size, dtype) for name, dtype in dtypes.items()}
        self.ops, self.certainties, self.first, self.second, self.values = self.arrays.values()

    cdef inline int32_t node(self, int op, int32_t a, int32_t b, int certainty, double value) noexcept:
        cdef int32_t k = self.size
        self.ops[k], self.first[k], self.second[k], self.certainties[k], self.values[k] = op, a, b, certainty, value
        self.size += 1
        return k

    cdef inline int32_t leaf(self, int op, int certainty, double value) noexcept:
        return self.node(op, self.size, self.size, certainty, value)

    cdef inline int32_t arithmetic(self, int op, int32_t a, int32_t b) noexcept:
        cdef double value = self.values[a] + self.values[b] if op == OP_add else self.values[a] * self.values[b]
        return self.node(op, a, b, max(self.certainties[a], self.certainties[b]), value)
