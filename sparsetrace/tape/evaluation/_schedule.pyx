"""The scheduler, for Python. See schedule.hpp for how it works."""

from libc.stdint cimport INT32_MAX, int32_t, uint8_t, uint32_t

from sparsetrace.tape.dots cimport OP_dot

import numpy as np


cdef extern from "schedule.hpp" namespace "sparsetrace" nogil:
    ctypedef struct Step:
        pass

    ctypedef struct Tape:
        const uint8_t *ops
        const int32_t *first
        const int32_t *second
        const int32_t *operands
        const int32_t *roots
        uint32_t n_nodes, n_inputs, n_arguments, n_outputs, n_roots
        int dot

    ctypedef struct Schedule:
        Py_ssize_t n_steps, n_slots, n_stack_scalars, n_stack_lanes, n_dots, longest_list

    Schedule schedule(const Tape &tape, uint32_t *marks, uint32_t *free_slots, int32_t *lists, Step *end) except +


cdef const int32_t *start_of(const int32_t[::1] array) noexcept:
    return &array[0] if array.shape[0] else NULL


def scheduled(graph):
    cdef const uint8_t[::1] ops = graph.ops
    cdef const int32_t[::1] first = graph.first, second = graph.second, operands = graph.operands
    cdef const int32_t[::1] roots = np.concatenate([graph.outputs, graph.guards], dtype=np.int32)
    cdef Py_ssize_t n_nodes = ops.shape[0], room = n_nodes + roots.shape[0]
    cdef Py_ssize_t n_inputs = graph.n_inputs, n_arguments = n_inputs + graph.n_parameters
    if not 0 <= n_inputs <= n_arguments <= n_nodes == first.shape[0] == second.shape[0] <= INT32_MAX:
        raise ValueError("the arrays of the graph differ in length")
    cdef Tape tape
    tape.ops, tape.dot = &ops[0] if n_nodes else NULL, OP_dot
    tape.first, tape.second, tape.operands = start_of(first), start_of(second), start_of(operands)
    tape.n_nodes, tape.n_inputs, tape.n_arguments = n_nodes, n_inputs, n_arguments
    tape.roots, tape.n_roots, tape.n_outputs = start_of(roots), roots.shape[0], len(graph.outputs)
    steps, lists = np.empty((room + 1, 4), np.int32), np.empty(operands.shape[0] + 1, np.int32)
    cdef uint32_t[:, ::1] scratch = np.empty((2, n_nodes + 1), np.uint32)
    cdef int32_t[:, ::1] step_view = steps
    cdef int32_t[::1] list_view = lists
    cdef Schedule made
    with nogil:
        made = schedule(tape, &scratch[0, 0], &scratch[1, 0], &list_view[0], <Step *>&step_view[room, 0])
    return steps[room - made.n_steps : room], lists, made
