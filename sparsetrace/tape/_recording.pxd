cimport cython
cimport numpy as cnp
from libc.stdint cimport int32_t, uint8_t

from sparsetrace.tape.stretches cimport Stretch


cdef struct Nodes:
    uint8_t *ops
    uint8_t *certainties
    int32_t *first
    int32_t *second
    double *values
    Py_ssize_t capacity
    Stretch *stretches
    Py_ssize_t n_stretches, stretch_capacity
    Py_ssize_t n_written  # the stretches after these may lack their operands
    # Of the dots
    int32_t *operands
    double *coefficients
    Py_ssize_t operand_capacity, coefficient_capacity


@cython.final
cdef class Recording:
    cdef Nodes nodes
    cdef readonly Py_ssize_t size
    cdef readonly object overflow
    cdef Py_ssize_t max_bytes, max_nodes, room, n_inputs, n_parameters, n_operands, n_coefficients
    cdef bint drop_zeros
    cdef object guards, keys
    cdef Py_ssize_t inspections  # of a value that is no constant, or of how a node was made
    # While it follows an earlier recording: that one, its graph, and the first node whose value is not worked out.
    cdef readonly bint follows
    cdef Recording model
    cdef object model_graph
    cdef Py_ssize_t evaluated

    cpdef catch_up(self)
    cpdef write_out(self)
    cdef cnp.ndarray apply_to(self, int op, cnp.ndarray first, cnp.ndarray second)
    cdef int reserve(self, Py_ssize_t extra) except -1
    cdef int reserve_terms(self, Py_ssize_t operands, Py_ssize_t coefficients) except -1
    cdef int fit_limit(self, Py_ssize_t extra) except -1
    cdef int32_t push_constant(self, double value) except -1
    cdef int32_t push(self, int op, int32_t a, int32_t b) except -1
    cdef const int32_t[::1] flat(self, cells)
    cdef int32_t current(self, int32_t node) except -1
    cdef int32_t node(self, Py_ssize_t cell) except -1


@cython.final
cdef class Mark:
    cdef Py_ssize_t size, n_operands, n_coefficients, n_guards, inspections

    cdef bint is_extent_of(self, Recording tape) noexcept
    cdef void move(self, Recording tape) noexcept


@cython.final
cdef class Outcomes:
    cdef bytes guards, known

    cdef bint guard_again(self, Recording tape, bytes guards) except -1
