"""A quick look for ties, which spares most points the list of them. See the stub."""

from libc.math cimport fabs
from libc.stdint cimport int32_t, uint8_t

from sparsetrace.rules.inline cimport OP_constant


def may_tie(graph, const uint8_t[::1] at_zero, const uint8_t[::1] at_one, const uint8_t[::1] when_equal, double slack):
    cdef const uint8_t[::1] ops = graph.ops
    cdef const int32_t[::1] first = graph.first, second = graph.second
    cdef const double[::1] values = graph.values
    cdef Py_ssize_t count = ops.shape[0], k
    cdef size_t a, b
    if not count == first.shape[0] == second.shape[0] <= values.shape[0]:
        raise ValueError("the arrays of the graph differ in length")
    if not at_zero.shape[0] == at_one.shape[0] == when_equal.shape[0] == 256:
        raise ValueError("a table must cover every byte")
    for k in range(count):
        if not at_zero[ops[k]]:
            continue
        a, b = first[k], second[k]
        if max(a, b) >= <size_t>k:
            raise ValueError(f"node {k} of the graph is malformed")
        if when_equal[ops[k]] and values[a] == values[b]:
            return True
        if ops[a] != OP_constant and is_special(values[a], slack, at_one[ops[k]]):
            return True
        if ops[b] != OP_constant and is_special(values[b], slack, at_one[ops[k]]):
            return True
    return False


cdef inline bint is_special(double value, double slack, bint at_one) noexcept:
    return fabs(value) <= slack or (at_one and fabs(value) == 1)
