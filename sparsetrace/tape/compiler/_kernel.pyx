"""The compiler and its kernels, for Python. See the stub for what they mean, and compile.hpp for how they work."""

cimport numpy as cnp
from cython.operator cimport dereference
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from sparsetrace.rules.inline cimport import_lookups
from sparsetrace.tape.compiler.headers cimport *

import numpy as np

from sparsetrace.rules import DAA, DAB, DBB, OP, RULES

cnp.import_array()
import_lookups()

cdef enum:
    COST_OF_RELEASING_THE_GIL = 5000

cdef const double[::1] NO_WEIGHTS = np.empty(0)


cdef void borrow_numpy_loops():
    """NumPy has vector loops for the functions that the C library takes one number at a time."""
    cdef cnp.ufunc ufunc
    cdef Py_ssize_t k
    for name, rule in RULES.items():
        arithmetic = name in ("multiply", "divide", "square", "reciprocal", "sqrt")
        if rule.partials & (DAA | DAB | DBB) and not arithmetic and isinstance(getattr(np, name, None), np.ufunc):
            ufunc = getattr(np, name)
            k = getattr(ufunc, "types").index("d" * rule.arity + "->d")
            numpy_loops[<int>rule.code].set(<void *>ufunc.functions[k], ufunc.data[k])


borrow_numpy_loops()


def instruction_sets():
    return count_pack_loops()


def use_instruction_set(Py_ssize_t rank):
    if not 0 <= rank < count_pack_loops():
        raise ValueError(f"this processor has no instruction set of rank {rank}")
    use_pack_loops(rank)


cdef Indices indices_of(const int32_t[::1] array) noexcept:
    cdef Indices span
    if array.shape[0]:
        span.first = &array[0]
        span.last = span.first + array.shape[0]
    return span


cdef Stretch stretch_of(const double[::1] array, Py_ssize_t length, str name) except *:
    if array.shape[0] != length:
        raise ValueError(f"{name} must have length {length}, not {array.shape[0]}")
    cdef Stretch stretch
    stretch.start, stretch.length = &array[0] if length else NULL, length
    return stretch


def compile_kernel(
    graph, int order, layout=None, changing=(), bint guarded=True, bint weighted=False, int workers=1,
    int64_t max_bytes=1 << 62, watch=None,
):
    cdef Kernel kernel = Kernel.__new__(Kernel)
    kernel.changing = np.array(changing, np.int32)
    guards = graph.guards if guarded else graph.guards[:0]
    kernel.guards = guards[graph.ops.take(guards, mode="clip") != OP["constant"]]  # a constant is always as recorded
    kernel.n_values, kernel.n_inputs, kernel.n_parameters = len(graph.values), graph.n_inputs, graph.n_parameters
    kernel.n_weights, kernel.workers = len(graph.outputs) if weighted else 0, workers
    recorded, guards, changing = graph.values, np.asarray(kernel.guards), np.asarray(kernel.changing)
    nodes = None
    if len(graph.coefficients):
        graph, nodes = graph.spelled_out()
        kernel.changing = changing[np.argsort(nodes[changing])]
        guards, changing = nodes[guards], nodes[kernel.changing]
    if watch:
        graph, kernel.is_watching = watch.tallied(graph, nodes), True
        guards = np.append(guards, np.int32(len(graph.ops) - 1))

    cdef const uint8_t[::1] ops = graph.ops
    cdef const double[::1] values = graph.values
    cdef const int32_t[::1] first = graph.first, second = graph.second, outputs = graph.outputs
    cdef Tape tape
    if ops.shape[0] and values.shape[0]:
        tape.ops.first, tape.values.first = &ops[0], &values[0]
        tape.ops.last, tape.values.last = tape.ops.first + ops.shape[0], tape.values.first + values.shape[0]
    tape.first, tape.second, tape.outputs = indices_of(first), indices_of(second), indices_of(outputs)
    tape.guards, tape.changing = indices_of(guards), indices_of(changing)
    tape.n_inputs, tape.n_parameters = graph.n_inputs, graph.n_parameters

    cdef const int32_t[::1] indptr, indices, positions
    cdef Layout places
    places.size = 0
    if order:
        indptr, indices, positions, places.size = layout
        places.indptr, places.indices, places.positions = indices_of(indptr), indices_of(indices), indices_of(positions)
    with nogil:
        kernel.compiled = compile(tape, order, weighted, places, max_bytes)
    if kernel.compiled == NULL:
        return None
    kernel.size = (<Compiled *>kernel.compiled).result_size
    kernel.bind(recorded)
    return kernel


cdef class Kernel:
    def __init__(self):
        raise TypeError("a Kernel comes from compile_kernel")

    def __dealloc__(self):
        cdef Compiled *compiled = <Compiled *>self.compiled
        cdef Workspace *spare = <Workspace *>self.spare
        del compiled, spare

    def bind(self, const double[::1] recorded not None):
        if self.compiled == NULL:
            raise ValueError("the kernel is empty")
        stretch_of(recorded, self.n_values, "recorded")
        cdef cnp.npy_intp n_changing = self.changing.shape[0], count = n_changing + self.guards.shape[0], k
        cdef cnp.npy_intp size = count + self.is_watching
        cdef cnp.ndarray taken = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
        cdef double *values = <double *>cnp.PyArray_DATA(taken)
        for k in range(count):
            values[k] = recorded[self.changing[k] if k < n_changing else self.guards[k - n_changing]]
        if self.is_watching:
            values[count] = self.tally
        self.recorded = taken

    def expect(self, double tally):
        if self.is_watching and tally != self.tally:
            self.tally = self.recorded[len(self.recorded) - 1] = tally

    def run(self, double[::1] result not None, inputs, parameters, weights=None):
        cdef const double[::1] x = inputs, p = parameters, w = NO_WEIGHTS if weights is None else weights
        cdef Stretch[3] stretches = [
            stretch_of(x, self.n_inputs, "inputs"),
            stretch_of(p, self.n_parameters, "parameters"),
            stretch_of(w, self.n_weights, "weights"),
        ]
        return self.run_on(stretches, 3, <double *>stretch_of(result, self.size, "result").start)

    cdef bint run_on(self, const Stretch *stretches, Py_ssize_t count, double *result) except -1:
        cdef Py_ssize_t k, total = 0
        for k in range(count):
            total += stretches[k].length
        if self.compiled == NULL or total != self.n_inputs + self.n_parameters + self.n_weights:
            raise ValueError("the arguments do not fit the kernel")
        # A thread that finds the spare workspace taken makes its own.
        cdef Compiled *compiled = <Compiled *>self.compiled
        cdef Workspace *workspace = <Workspace *>self.spare if self.spare else new Workspace(dereference(compiled))
        self.spare = NULL
        recorded = self.recorded  # kept, since another thread may bind meanwhile
        cdef const double *constants = <double *>cnp.PyArray_DATA(<cnp.ndarray>recorded)
        cdef const double *expected = constants + self.changing.shape[0]
        cdef double *argument = workspace.arguments()
        for k in range(count):
            if stretches[k].length:
                memcpy(argument, stretches[k].start, stretches[k].length * sizeof(double))
            argument += stretches[k].length
        memcpy(argument, constants, self.changing.shape[0] * sizeof(double))
        cdef bint success
        try:
            if compiled.cost < COST_OF_RELEASING_THE_GIL:
                success = run_kernel(dereference(compiled), dereference(workspace), expected, result, 1)
            else:
                with nogil:
                    success = run_kernel(dereference(compiled), dereference(workspace), expected, result, self.workers)
        finally:
            if self.spare:
                del workspace
            else:
                self.spare = workspace
        self.successes += success
        return success
