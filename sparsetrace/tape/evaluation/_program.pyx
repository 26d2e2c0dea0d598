"""A graph compiled to a schedule of steps, and the sweeps that run it. The steps themselves are in sweeps.hpp."""

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, uintptr_t
from libc.string cimport memcmp, memset

from sparsetrace.rules.inline cimport import_lookups

import numpy as np

from sparsetrace.tape.evaluation._schedule import scheduled

import_lookups()


cdef extern from "passes.hpp" namespace "sparsetrace" nogil:
    enum:
        MAX_WIDTH

    const double LEAST_HUGE

    ctypedef struct Step:
        int32_t code, y, a, b

    ctypedef struct Sweep:
        const double *inputs
        const double *parameters
        const double *recorded
        double *outputs
        bint check_guards
        const double *seed
        const int32_t *colors
        int first_color, count
        double *product
        Py_ssize_t seed_stride, product_stride
        int order
        const double *weights
        void *memory
        Py_ssize_t first_scalar, stack_top
        bint is_wide, has_left_range
        const int32_t *lists
        int32_t *moving
        double *dots
        bint knows_dots

    ctypedef struct Wide:
        pass

    bint sweep_forward(Sweep *sweep, const Step *start, const Step *end, int width)
    void sweep_backward(Sweep *sweep, const Step *start, const Step *end, int width)
    bint meets_huge_number(Sweep *sweep, const Step *start, const Step *end)


cdef enum:
    WORK_BETWEEN_INTERRUPTS = 1 << 20  # in steps and terms
    LANE_BYTES = 1 << 28  # chunks of the seed get narrower to stay below this


class OffPath(Exception):
    """A guard failed: at this point the function runs otherwise than it was recorded."""


cdef bint same(a, b) except -1:
    """Whether two contiguous arrays hold the same bytes."""
    cdef Py_buffer first, second
    PyObject_GetBuffer(a, &first, PyBUF_SIMPLE)
    try:
        PyObject_GetBuffer(b, &second, PyBUF_SIMPLE)
        equal = first.len == second.len and (first.len == 0 or memcmp(first.buf, second.buf, first.len) == 0)
        PyBuffer_Release(&second)
    finally:
        PyBuffer_Release(&first)
    return equal


cdef const double *start_of(const double[::1] array, Py_ssize_t length, str name) except? NULL:
    if array.shape[0] != length:
        raise ValueError(f"{name} must have length {length}, not {array.shape[0]}")
    return &array[0] if length else NULL


cdef int width_for(Py_ssize_t columns, Py_ssize_t affordable) noexcept:
    return (
        MAX_WIDTH if columns > 8 and affordable >= MAX_WIDTH
        else 8 if columns > 4 and affordable >= 8
        else 4 if columns > 1 and affordable >= 4
        else 1
    )


@cython.final
cdef class Program:
    """See the stub for what the methods mean."""

    cdef readonly object graph
    cdef readonly Py_ssize_t n_steps, n_slots
    cdef const int32_t[:, ::1] steps
    cdef const int32_t[::1] lists
    cdef Py_ssize_t n_values, n_inputs, n_parameters, n_outputs, n_stack_scalars, n_stack_lanes
    cdef Py_ssize_t n_dots, longest_list, steps_between_interrupts

    def __cinit__(self, graph):
        self.graph = graph
        self.steps, self.lists, sizes = scheduled(graph)
        self.n_steps, self.n_slots = sizes["n_steps"], sizes["n_slots"]
        self.n_stack_scalars, self.n_stack_lanes = sizes["n_stack_scalars"], sizes["n_stack_lanes"]
        self.n_dots, self.longest_list = sizes["n_dots"], sizes["longest_list"]
        self.steps_between_interrupts = 1 + WORK_BETWEEN_INTERRUPTS * self.n_steps // (self.n_steps + graph.n_terms + 1)
        self.n_values, self.n_parameters = max(len(graph.values), len(graph.ops)), graph.n_parameters
        self.n_outputs, self.n_inputs = graph.shape

    def __reduce__(self):
        return Program, (self.graph,)

    def fits(self, graph):
        # The operations also tell how many inputs and parameters there are.
        for name in ("outputs", "guards", "ops", "first", "second", "operands"):
            if not same(getattr(graph, name), getattr(self.graph, name)):
                return False
        return len(graph.values) == self.n_values

    def values(self, point):
        cdef Workspace work = Workspace(self, point, 0, 0, False)
        work.forward(0)
        return work.outputs

    def jvp(self, point, seed):
        return self.product(point, 0, seed, None)

    def vjp(self, point, seed):
        outputs, product = self.product(point, 1, seed, None)
        return outputs, product.T

    def hvp(self, point, seed, weights):
        return self.product(point, 2, seed, weights)

    cdef tuple product(self, point, int order, seed, weights):
        """``order`` is that of the derivatives on the stack."""
        cdef Workspace work = Workspace(self, point, order, seed.shape[1], False)
        product = work.multiply(seed, weights)
        if work.sweep.has_left_range and work.has_huge_factor(seed, weights):
            work = product = None  # the memory may be needed
            work = Workspace(self, point, order, seed.shape[1], True)
            product = work.multiply(seed, weights)
        return work.outputs, product


@cython.final
cdef class Workspace:
    """The memory of one call, so that a program itself never changes, and threads can share it."""

    cdef Program program
    cdef Sweep sweep
    cdef object outputs
    cdef double[::1] scratch, dots
    cdef int32_t[::1] moving
    cdef const double[:, ::1] seed
    cdef const int32_t[::1] colors
    cdef double[:, ::1] product
    cdef Py_ssize_t columns, done, number_bytes
    cdef int width

    def __cinit__(self, Program program, point, int order, Py_ssize_t columns, bint is_wide):
        self.program, self.columns, self.sweep.order = program, columns, order
        self.sweep.is_wide, self.number_bytes = is_wide, sizeof(Wide) if is_wide else sizeof(double)
        self.outputs = np.empty(program.n_outputs)
        self.sweep.outputs = <double *>start_of(self.outputs, program.n_outputs, "outputs")
        self.sweep.inputs = start_of(point.inputs, program.n_inputs, "inputs")
        self.sweep.parameters = start_of(point.parameters, program.n_parameters, "parameters")
        self.sweep.recorded = start_of(point.recorded, program.n_values, "recorded")
        self.sweep.check_guards = point.replayed

        cdef Py_ssize_t lanes = program.n_slots + (program.n_stack_lanes if order == 2 else 0)
        cdef Py_ssize_t affordable = LANE_BYTES // (self.number_bytes * max(lanes, 1))
        self.width = width_for(columns, affordable)
        cdef Py_ssize_t numbers = lanes * self.width + program.n_slots + (program.n_stack_scalars if order else 0)
        self.scratch = np.empty(8 + numbers * self.number_bytes // sizeof(double))
        self.sweep.memory = <void *>((<uintptr_t>&self.scratch[0] + 63) // 64 * 64)  # on a cache line
        self.sweep.first_scalar = program.n_slots * self.width
        if program.n_dots:
            self.dots, self.moving = np.empty(program.n_dots), np.empty(program.longest_list + 1, np.int32)
            self.sweep.lists, self.sweep.moving = &program.lists[0], &self.moving[0]

    cdef multiply(self, seed, weights):
        cdef Py_ssize_t n = self.program.n_inputs, m = self.program.n_outputs
        cdef int order = self.sweep.order
        if order == 2:
            self.sweep.weights = start_of(weights, m, "weights")
        product = self.attach(seed, m if order == 1 else n, n if order else m)
        if not self.columns:
            self.sweep.order = 0
        if order == 1 or not self.columns:
            self.forward(0)
        while self.next_chunk():
            if order != 1:
                self.forward(self.width)
            if order:
                self.backward()
        return product

    cdef bint has_huge_factor(self, seed, weights) except -1:
        cdef Py_ssize_t start, count
        cdef const Step *steps
        for given in seed, weights:
            if isinstance(given, np.ndarray) and (abs(given) > LEAST_HUGE).any():
                return True
        self.sweep.dots = &self.dots[0] if self.program.n_dots else NULL
        for start in range(0, self.program.n_steps, self.program.steps_between_interrupts):
            steps = <const Step *>&self.program.steps[start, 0]
            count = min(self.program.n_steps - start, self.program.steps_between_interrupts)
            if meets_huge_number(&self.sweep, steps, steps + count):
                return True
            PyErr_CheckSignals()
        return False

    cdef attach(self, seed, Py_ssize_t seed_rows, Py_ssize_t product_rows):
        """Take the seed, and return the array that will hold the product."""
        if seed.shape[0] != seed_rows:
            raise ValueError(f"the seed must have {seed_rows} rows, not {seed.shape[0]}")
        if isinstance(seed, np.ndarray):
            self.seed = seed
            self.sweep.seed = &self.seed[0, 0] if seed.size else NULL
        else:
            self.colors = seed.colors
            self.sweep.colors = &self.colors[0] if seed_rows else NULL
            self.sweep.first_color = seed.start
        self.product = product = np.empty((product_rows, self.columns))
        self.sweep.seed_stride = self.sweep.product_stride = self.columns
        return product

    cdef bint next_chunk(self) noexcept:
        self.done += self.sweep.count
        self.sweep.first_color += self.sweep.count
        self.sweep.count = min(self.width, self.columns - self.done)
        self.width = width_for(self.sweep.count, self.width)  # the last may be narrower
        if self.sweep.count and self.product.shape[0]:
            self.sweep.product = &self.product[0, self.done]
        if self.sweep.count and self.sweep.seed:
            self.sweep.seed = &self.seed[0, self.done]
        return self.sweep.count > 0

    cdef int forward(self, int width) except -1:
        cdef Py_ssize_t start = 0, count
        cdef const Step *steps
        cdef bint on_path
        self.sweep.stack_top = self.sweep.first_scalar + self.program.n_slots
        self.sweep.dots = &self.dots[0] if self.program.n_dots else NULL
        while start < self.program.n_steps:
            steps = <const Step *>&self.program.steps[start, 0]
            count = min(self.program.n_steps - start, self.program.steps_between_interrupts)
            with nogil:
                on_path = sweep_forward(&self.sweep, steps, steps + count, width)
            if not on_path:
                raise OffPath
            start += count
            PyErr_CheckSignals()
        self.sweep.knows_dots = True
        return 0

    cdef int backward(self) except -1:
        """Leaves the stack as it was, for the next chunk."""
        cdef Sweep sweep = self.sweep
        cdef Py_ssize_t stop = self.program.n_steps, count
        cdef const Step *steps
        memset(sweep.memory, 0, (sweep.first_scalar + self.program.n_slots) * self.number_bytes)  # the lanes and scalars
        while stop:
            count = min(stop, self.program.steps_between_interrupts)
            stop -= count
            steps = <const Step *>&self.program.steps[stop, 0]
            with nogil:
                sweep_backward(&sweep, steps, steps + count, self.width)
            PyErr_CheckSignals()
        self.sweep.has_left_range = sweep.has_left_range
        return 0
