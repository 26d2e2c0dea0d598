"""One pass over a graph as it was recorded. For a single evaluation that is quicker than scheduling it."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from sparsetrace.rules.inline cimport *
from sparsetrace.tape.dots cimport OP_dot, dot_value
from sparsetrace.tape.stretches cimport Stretch, evaluate_stretch, stretches_in

import numpy as np

import_lookups()


cdef inline double noise(uint64_t node, uint64_t seed) noexcept nogil:
    """In [-1, 1], by a multiplicative hash."""
    if seed == 0:
        return 1
    cdef uint64_t bits = (node + (seed << 32)) * 0x9E3779B97F4A7C15ULL
    return <int64_t>((bits ^ bits >> 29) * 0xBF58476D1CE4E5B9ULL) / 9223372036854775808.0


def values_at(
    graph, nodes, const double[::1] inputs, const double[::1] parameters,
    double constant_jitter=0, double jitter=0, uint64_t seed=0,
):
    """See the stub."""
    cdef const uint8_t[::1] ops = graph.ops
    outline = (graph.first, graph.second, b"") if jitter else graph.outline
    cdef const int32_t[::1] first = outline[0], second = outline[1], operands = graph.operands
    cdef const Stretch *stretches = stretches_in(outline[2])
    cdef Py_ssize_t n_stretches = len(outline[2]) // sizeof(Stretch)
    cdef const double[::1] recorded = graph.values
    cdef Py_ssize_t count = ops.shape[0], start = inputs.shape[0] + parameters.shape[0], k
    if not start <= count == first.shape[0] == second.shape[0] <= recorded.shape[0]:
        raise ValueError("the arrays of the graph differ in length")
    if inputs.shape[0] != graph.n_inputs or parameters.shape[0] != graph.n_parameters:
        raise ValueError("the arguments do not fit the graph")
    if nodes is not None:
        count = min(count, max(start, nodes.max(initial=-1) + 1))
    result = np.empty(count)
    result[: inputs.shape[0]], result[inputs.shape[0] : start] = inputs, parameters
    cdef double[::1] values = result
    cdef Py_ssize_t stop, turn, place, j
    cdef Stretch stretch
    cdef double a, b, error
    cdef int op
    with nogil:
        for k in range(start if jitter else 0):
            values[k] *= 1 + jitter * noise(k, seed)
        for turn in range(n_stretches + 1):  # the nodes before a stretch, and then the stretch
            stop = min(stretches[turn].start, count) if turn < n_stretches else count
            for k in range(start, stop):
                op = ops[k]
                if op == OP_dot:
                    place = ops.shape[0] + second[k]
                    values[k] = dot_value(&operands[first[k]], &recorded[place], &values[0])
                    for j in range(operands[first[k]] if constant_jitter or jitter else 0):
                        error = constant_jitter * noise(place + j, seed) + jitter * noise(place + j, seed + k)
                        values[k] += error * recorded[place + j] * values[operands[first[k] + 1 + j]]
                    continue
                if op == OP_constant:
                    values[k] = recorded[k] * (1 + constant_jitter * noise(k, seed)) if constant_jitter else recorded[k]
                    continue
                if <size_t>first[k] >= <size_t>k or <size_t>second[k] >= <size_t>k:
                    raise ValueError(f"node {k} of the graph is malformed")
                a, b = values[first[k]], values[second[k]]
                # The commonest operations are spared the table's switch.
                values[k] = (
                    a + b if op == OP_add else a * b if op == OP_multiply else a - b if op == OP_subtract
                    else rule_value(op, a, b)
                )
                if jitter:
                    values[k] *= 1 + jitter * noise(k, seed)
            if stop == count:
                break
            stretch = stretches[turn]
            start = stretch.stop = min(stretch.stop, count)
            evaluate_stretch(ops[stop], &stretch, &values[0])
    return result if nodes is None else result.take(nodes)
