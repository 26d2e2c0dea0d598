"""The tape while it grows: the engine whose cells are node numbers."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp, memcpy, memset

from sparsetrace.rules.inline cimport *
from sparsetrace.rules.keys cimport constant_key, result_key, unique_key
from sparsetrace.tape.dots cimport OP_dot, dot_value
from sparsetrace.tape.stretches cimport Stretch, evaluate_stretch

from array import array

import numpy as np

from sparsetrace.errors import tape_full
from sparsetrace.tape.graph import Outline, RecordedGraph

cdef enum:
    NODE_BYTES = 18
    SPARE_NODES = 1 << 22
    MIXED = 4
    STRETCH = 32

# The memory of the last tape is kept for the next: first touching fresh pages costs more than recording does.
cdef Nodes spare
cdef object NO_OPERANDS = np.empty(0, np.int32)

include "_arrays.pxi"
include "_nodes.pxi"
include "_block.pxi"
include "_contraction.pxi"
include "_following.pxi"
include "_keys.pxi"
include "_marks.pxi"
include "_template.pxi"

cnp.import_array()
import_lookups()


cdef int operation(int op) except -1:
    if not 0 <= op < RULE_COUNT or RULE_ARITY[op] == 0:
        raise ValueError(f"{op} is not the code of an operation")
    return op


@cython.final
cdef class Recording:
    """See ``frontend.values.engine.Engine`` for what the methods mean."""

    cell_dtype = np.dtype(np.int32)

    def __cinit__(self, bint drop_zeros=False, max_bytes=1 << 62, Recording model=None, graph=None):
        self.drop_zeros = drop_zeros
        self.max_bytes = min(max_bytes, 1 << 62)
        self.guards, self.keys = array('i'), array('Q')
        if model is None:
            take_spare(&self.nodes)
            self.fit_limit(0)
            return
        if model.guards is not None or model.follows or len(graph.ops) != model.size:
            raise ValueError("only a finished recording can be followed, with its own graph")
        model.write_out()
        self.follows, self.model, self.model_graph, self.room = True, model, graph, model.size
        self.nodes = model.nodes
        self.nodes.coefficients = self.nodes.values + model.size

    def __dealloc__(self):
        global spare
        if self.follows:
            return
        cdef Py_ssize_t terms = self.nodes.operand_capacity + self.nodes.coefficient_capacity
        if spare.capacity < self.nodes.capacity <= SPARE_NODES and terms <= SPARE_NODES:
            release(&spare)
            spare = self.nodes
        else:
            release(&self.nodes)

    cdef int reserve(self, Py_ssize_t extra) except -1:
        cdef Py_ssize_t needed = self.size + extra, capacity = 1024
        if needed <= self.room:
            return 0
        if self.guards is None:
            raise ValueError("the recording is finished")
        if self.follows:
            part_ways(self)
        self.fit_limit(extra)
        if needed <= self.room:
            return 0
        while capacity < needed:
            capacity *= 2
        self.nodes.ops = <uint8_t *>resized(self.nodes.ops, capacity)
        self.nodes.certainties = <uint8_t *>resized(self.nodes.certainties, capacity)
        self.nodes.first = <int32_t *>resized(self.nodes.first, capacity * sizeof(int32_t))
        self.nodes.second = <int32_t *>resized(self.nodes.second, capacity * sizeof(int32_t))
        self.nodes.values = <double *>resized(self.nodes.values, capacity * sizeof(double))
        self.nodes.capacity = capacity
        self.room = min(capacity, self.max_nodes)
        return 0

    cdef int fit_limit(self, Py_ssize_t extra) except -1:
        """Work out how many nodes the dots leave room for, and require that of some more."""
        cdef Py_ssize_t term_bytes = self.n_operands * sizeof(int32_t) + self.n_coefficients * sizeof(double)
        self.max_nodes = min((self.max_bytes - term_bytes) // NODE_BYTES, INT32_MAX - self.n_coefficients)
        self.room = min(self.nodes.capacity, self.max_nodes)
        if self.size + extra > self.max_nodes or self.n_operands > INT32_MAX:
            # Kept, since the user's code may catch it and carry on.
            self.overflow = tape_full(self.max_bytes)
            raise tape_full(self.max_bytes)
        return 0

    cdef int reserve_terms(self, Py_ssize_t operands, Py_ssize_t coefficients) except -1:
        cdef Nodes *nodes = &self.nodes
        if self.guards is None:
            raise ValueError("the recording is finished")
        if self.n_operands + operands > nodes.operand_capacity:
            operands = 2 * (self.n_operands + operands)
            nodes.operands = <int32_t *>resized(nodes.operands, operands * sizeof(int32_t))
            nodes.operand_capacity = operands
        if self.n_coefficients + coefficients > nodes.coefficient_capacity:
            coefficients = 2 * (self.n_coefficients + coefficients)
            nodes.coefficients = <double *>resized(nodes.coefficients, coefficients * sizeof(double))
            nodes.coefficient_capacity = coefficients
        return 0

    cpdef catch_up(self):
        """Work out the values that following has left for later."""
        if self.follows:
            evaluate_nodes(&self.nodes, self.evaluated, self.size)
            self.evaluated = self.size

    cpdef write_out(self):
        """Write the operands that stretches have left for later."""
        write_stretches(&self.nodes, self.nodes.n_written)
        self.nodes.n_written = self.nodes.n_stretches

    cdef int32_t push_constant(self, double value) except -1:
        if self.follows and self.guards is not None and not has_ops(self, 1, OP_constant):
            part_ways(self)
        self.reserve(1)
        self.size += 1
        return write_leaf(&self.nodes, self.size - 1, OP_constant, CONSTANT, value)

    cdef int32_t push(self, int op, int32_t a, int32_t b) except -1:
        cdef bint constant_is_second = self.nodes.certainties[b] == CONSTANT
        cdef int shortcut
        if constant_is_second != (self.nodes.certainties[a] == CONSTANT):
            shortcut = rule_shortcut(
                op, constant_is_second, self.nodes.values[b if constant_is_second else a], self.drop_zeros
            )
            if shortcut == IS_FIRST:
                return a
            if shortcut == IS_ZERO or shortcut == IS_ONE:
                return self.push_constant(shortcut == IS_ONE)
            if shortcut == IS_SQUARE:
                op, b = OP_square, a
        if self.follows and self.guards is not None:
            if constant_is_second and self.nodes.certainties[a] == CONSTANT and self.nodes.certainties[b] == CONSTANT:
                return self.push_constant(rule_value(op, self.nodes.values[a], self.nodes.values[b]))
            if has_block(self, 1, op, &a, False, &b, False):
                self.size += 1
                return self.size - 1
            part_ways(self)
        self.reserve(1)
        self.size += 1
        return write(&self.nodes, self.size - 1, op, a, b)

    cdef const int32_t[::1] flat(self, cells):
        """The cells in C order, checked to be nodes of this tape."""
        cdef cnp.ndarray nodes = in_c_order(cells)
        cdef int64_t low = 0, high = -1
        widen(&low, &high, <int32_t *>cnp.PyArray_DATA(nodes), cnp.PyArray_SIZE(nodes))
        if low < 0 or high >= self.size:
            raise ValueError("a cell is not a node of this tape")
        return nodes.ravel()

    cdef int32_t current(self, int32_t node) except -1:
        """The same node, with its value and its certainty worked out."""
        if self.follows and node >= self.evaluated and self.nodes.certainties[node] != CONSTANT:
            self.catch_up()
        return node

    cdef int32_t node(self, Py_ssize_t cell) except -1:
        if not 0 <= cell < self.size:
            raise ValueError("a cell is not a node of this tape")
        return cell

    def _leaves(self, int op, cnp.ndarray values not None, int certainty):
        cdef cnp.ndarray numbers = cnp.PyArray_FROM_OTF(values, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
        cdef Py_ssize_t count = cnp.PyArray_SIZE(numbers)
        cdef cnp.ndarray cells = cells_like(numbers)
        if self.follows and self.guards is not None and not (certainty != UNKNOWN and has_ops(self, count, op)):
            part_ways(self)
        self.reserve(count)
        cdef Py_ssize_t start = self.size
        if count and not self.follows:
            memset(self.nodes.ops + start, op, count)
            memset(self.nodes.certainties + start, certainty, count)
            number(self.nodes.first + start, count, start)
            number(self.nodes.second + start, count, start)
        if count and certainty != UNKNOWN:
            memcpy(self.nodes.values + start, cnp.PyArray_DATA(numbers), count * sizeof(double))
        self.size += count
        number(<int32_t *>cnp.PyArray_DATA(cells), count, start)
        return cells

    def seed(self, inputs, bint inputs_known, parameters, bint parameters_known):
        if self.size:
            raise ValueError("a recording is seeded once, before anything else")
        self.n_inputs, self.n_parameters = inputs.size, parameters.size
        return (
            self._leaves(OP_input, inputs, KNOWN if inputs_known else UNKNOWN),
            self._leaves(OP_parameter, parameters, KNOWN if parameters_known else UNKNOWN),
        )

    def constants(self, values):
        return self._leaves(OP_constant, values, CONSTANT)

    def constant(self, double value):
        return self.push_constant(value)

    def apply_one(self, int op, a, b):
        return self.push(operation(op), self.node(a), self.node(b))

    def apply(self, int op, cnp.ndarray first not None, cnp.ndarray second not None):
        return self.apply_to(operation(op), first, second)

    cdef cnp.ndarray apply_to(self, int op, cnp.ndarray first, cnp.ndarray second):
        cdef bint a_repeats = not cnp.PyArray_NDIM(first), b_repeats = not cnp.PyArray_NDIM(second)
        if not (a_repeats or b_repeats or cnp.PyArray_SAMESHAPE(first, second)):
            both = np.broadcast(first, second)
            if not self.follows:
                self.reserve(both.size)  # before the memory is asked for
            first, second = spread_to(both.shape, first), spread_to(both.shape, second)
        cdef cnp.ndarray left = in_c_order(first), right = left if second is first else in_c_order(second)
        cdef cnp.ndarray result = cells_like(second if a_repeats else first)
        cdef int32_t *out = <int32_t *>cnp.PyArray_DATA(result)
        cdef Py_ssize_t count = cnp.PyArray_SIZE(result), k
        if not count:
            return result
        cdef Operand a = operand(left), b = operand(right)
        if op == OP_power and b_repeats and self.nodes.certainties[self.node(b.cells[0])] == CONSTANT:
            if self.nodes.values[b.cells[0]] == 2:
                op, b = OP_square, a
        if rule_has_shortcut(op, self.drop_zeros) or (
            self.follows and not has_block(self, count, op, a.cells, a.repeats, b.cells, b.repeats)
        ):
            for k in range(count):
                out[k] = self.push(op, self.node(a.cells[0 if a.repeats else k]), self.node(b.cells[0 if b.repeats else k]))
            return result
        self.reserve(count)
        if not self.follows:
            write_block(&self.nodes, self.size, count, op, [a, b])
        number(out, count, self.size)
        self.size += count
        return result

    def fold(self, int op, cells, const int64_t[::1] bounds):
        operation(op)
        cdef const int32_t[::1] terms = self.flat(cells)
        result = np.empty(bounds.shape[0] - 1, np.int32)
        cdef int32_t[::1] out = result
        cdef Py_ssize_t segment, left, k
        cdef bint is_plain = not (self.follows or rule_has_shortcut(op, self.drop_zeros))
        for segment in range(out.shape[0]):
            if not 0 <= bounds[segment] < bounds[segment + 1] <= terms.shape[0]:
                raise ValueError("a segment is empty or out of range")
            out[segment] = terms[bounds[segment]]
            for k in range(bounds[segment] + 1, bounds[segment + 1]):
                left = bounds[segment + 1] - k
                if is_plain and left >= STRETCH and self.nodes.certainties[out[segment]] == UNKNOWN:
                    self.reserve(left)
                    write_unknown_chain(&self.nodes, self.size, left, op, out[segment], &terms[k])
                    self.size += left
                    out[segment] = self.size - 1
                    break
                out[segment] = self.push(op, out[segment], terms[k])
        return result

    def scan(self, int op, cells):
        operation(op)
        result = np.array(self.flat(cells))
        cdef int32_t[::1] out = result
        cdef Py_ssize_t length = cells.shape[cells.ndim - 1], k
        for k in range(out.shape[0]):
            if k % length:
                out[k] = self.push(op, out[k - 1], out[k])
        return result.reshape(cells.shape)

    def contract(self, lines, coefficients, layout, bint skip_zeros):
        if self.follows and self.guards is not None:
            part_ways(self)
        return Contraction(self, lines, coefficients, layout, skip_zeros).record()

    def certainties(self, cells):
        cdef const int32_t[::1] nodes = self.flat(cells)
        cdef cnp.ndarray result = np.empty(cells.shape, np.uint8)
        cdef uint8_t *out = <uint8_t *>cnp.PyArray_DATA(result)
        cdef Py_ssize_t k
        for k in range(nodes.shape[0]):
            out[k] = self.nodes.certainties[self.current(nodes[k])]
        return result

    def values(self, cells):
        cdef const int32_t[::1] nodes = self.flat(cells)
        cdef cnp.ndarray result = np.empty(cells.shape)
        cdef double *out = <double *>cnp.PyArray_DATA(result)
        cdef Py_ssize_t k
        for k in range(nodes.shape[0]):
            out[k] = inspected_value(self, nodes[k])
        return result

    def certainty(self, cell):
        return self.nodes.certainties[self.current(self.node(cell))]

    def value(self, cell):
        return inspected_value(self, self.node(cell))

    def comparison(self, cell):
        cdef int32_t node = inspected(self, cell)
        if OP_less <= self.nodes.ops[node] <= OP_not_equal:
            self.write_out()
            return self.nodes.ops[node], self.nodes.first[node], self.nodes.second[node]
        return None

    def sources(self, cell):
        """The nodes whose derivatives flow straight into this one."""
        self.write_out()
        cdef int32_t node = inspected(self, cell), first = self.nodes.first[node]
        if self.nodes.ops[node] >= RULE_COUNT:  # a dot
            return [self.nodes.operands[first + 1 + k] for k in range(self.nodes.operands[first])]
        cdef int partials = RULE_PARTIALS[self.nodes.ops[node]]
        return ([first] if partials & DA else []) + ([self.nodes.second[node]] if partials & DB else [])

    def tests_equality(self, cell):
        """Whether a condition is ``==`` or ``!=``, or logic on one."""
        self.write_out()
        cdef int32_t node = self.current(inspected(self, cell))
        while OP_logical_not <= self.nodes.ops[node] <= OP_logical_xor:
            node = self.nodes.second[node] if self.nodes.certainties[self.nodes.second[node]] == TIED else self.nodes.first[node]
        return self.nodes.ops[node] == OP_equal or self.nodes.ops[node] == OP_not_equal

    def key(self, cell):
        # Keys are worked out only once they are asked for, which most runs never do.
        cdef int32_t wanted = inspected(self, cell), start = len(self.keys)
        if self.guards is None:
            raise ValueError("the recording is finished")
        if wanted < start:
            return self.keys[wanted]
        self.write_out()
        self.keys.frombytes(bytes(sizeof(uint64_t) * (self.size - start)))
        write_keys(&self.nodes, self.keys, start)
        return self.keys[wanted]

    def guard(self, cells):
        self.guards.frombytes(bytes(self.flat(cells)))

    def start_log(self):
        return self.size, len(self.guards)

    def end_log(self, mark):
        return log_since(self, mark[0], mark[1])

    def finish(self, outputs):
        """End the recording, and return its graph."""
        rows = np.array(self.flat(outputs))
        guards = np.array(self.guards, np.int32)
        model = self.model_graph
        if self.follows and not (
            (self.size, self.n_inputs, self.n_parameters) == (self.room, model.n_inputs, model.n_parameters)
            and rows.tobytes() == model.outputs.tobytes()
            and guards.tobytes() == model.guards.tobytes()
        ):
            part_ways(self)
        self.guards, self.keys, self.room = None, array('Q'), 0
        if self.follows:
            if len(guards):
                self.catch_up()
            return model.renewed()
        append_coefficients(&self.nodes, self.size, self.n_coefficients)
        first, second = lend(self, self.nodes.first, self.size, cnp.NPY_INT32), lend(self, self.nodes.second, self.size, cnp.NPY_INT32)
        stretches = (<char *>self.nodes.stretches)[: self.nodes.n_stretches * sizeof(Stretch)]
        return RecordedGraph.of(
            Outline(first, second, stretches),
            self.write_out,
            ops=lend(self, self.nodes.ops, self.size, cnp.NPY_UINT8),
            certainties=lend(self, self.nodes.certainties, self.size, cnp.NPY_UINT8),
            values=lend(self, self.nodes.values, self.size + self.n_coefficients, cnp.NPY_DOUBLE),
            n_inputs=self.n_inputs,
            n_parameters=self.n_parameters,
            outputs=rows,
            guards=guards,
            operands=lend(self, self.nodes.operands, self.n_operands, cnp.NPY_INT32) if self.n_operands else NO_OPERANDS,
        )
