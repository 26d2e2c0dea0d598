"""The scalar engine's cells, and the rule table applied to them."""

cimport cython
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t

from sparsetrace.rules.inline cimport *
from sparsetrace.rules.keys cimport constant_key, result_key, unique_key
from sparsetrace.rules.local cimport kept_partials
from sparsetrace.tracers._sets cimport IndexSet, PairSet, bury, join, product, singleton

import numpy as np

import_lookups()

cdef int64_t cells_made = 0


@cython.final
@cython.no_gc
cdef class Cell:
    """One real number: what is known of its value, and where its two derivatives may be nonzero."""

    cdef readonly double value
    cdef readonly uint64_t key
    cdef readonly IndexSet gradient
    cdef readonly PairSet hessian
    cdef readonly uint8_t certainty
    # Set for a comparison only.
    cdef uint8_t op
    cdef Cell first, second

    def __init__(self, double value, int certainty, IndexSet gradient=None, PairSet hessian=None):
        fill(self, value, certainty)
        self.gradient, self.hessian = gradient, hessian

    def __dealloc__(self):
        if self.first is not None:
            bury(self.first, self.second)
            self.first = self.second = None
            bury(None, None)

    def __copy__(self):
        return self

    def __deepcopy__(self, memo):
        return self


cdef inline Cell fill(Cell cell, double value, int certainty):
    global cells_made
    cells_made += 1
    cell.value, cell.certainty = NAN if certainty == UNKNOWN else value, certainty
    cell.key = constant_key(value) if certainty == CONSTANT else unique_key(cells_made)
    return cell


cdef inline Cell new_cell(double value, int certainty):
    return fill(Cell.__new__(Cell), value, certainty)


cdef int operation(int op) except -1:
    if not 0 <= op < RULE_COUNT or RULE_ARITY[op] == 0:
        raise ValueError(f"{op} is not the code of an operation")
    return op


cdef leaves(values, int certainty, bint numbered):
    cdef const double[::1] numbers = np.asarray(values, np.float64).ravel()
    result = np.empty(numbers.shape[0], object)
    cdef object[::1] out = result
    cdef Py_ssize_t k
    for k in range(numbers.shape[0]):
        cell = new_cell(numbers[k], certainty)
        if numbered:
            cell.gradient = singleton(k)
        out[k] = <object>cell
    return result.reshape(np.shape(values))


cdef list listed(cells):
    return cells.ravel().tolist()


cdef class Propagator:
    """See ``frontend.values.engine.Engine`` for what the methods mean. Known inputs make the patterns local."""

    cdef readonly bint hessian, drop_zeros, local
    cdef readonly int64_t max_entries
    cdef readonly Py_ssize_t n_inputs
    cdef list steps, guards  # None unless a log is being kept

    cell_dtype = np.dtype(object)

    def __init__(self, bint hessian, bint drop_zeros, max_entries, bint local=False):
        self.local = local
        self.hessian, self.drop_zeros, self.max_entries = hessian, drop_zeros, int(min(max_entries, 1 << 62))

    cdef Cell push(self, int op, Cell a, Cell b):
        cdef bint constant_is_second = b.certainty == CONSTANT
        cdef int shortcut
        if constant_is_second != (a.certainty == CONSTANT):
            shortcut = rule_shortcut(
                op, constant_is_second, b.value if constant_is_second else a.value, self.drop_zeros
            )
            if shortcut == IS_FIRST:
                return a
            if shortcut == IS_ZERO or shortcut == IS_ONE:
                return new_cell(shortcut == IS_ONE, CONSTANT)
            if shortcut == IS_SQUARE:
                op, b = OP_square, a

        cdef int certainty = max(a.certainty, b.certainty)
        cdef double value = NAN
        if certainty != UNKNOWN:
            value = rule_value(op, a.value, b.value)
            certainty = rule_certainty(op, a.value, b.value, value, certainty)
        cdef Cell y = new_cell(value, certainty)
        if certainty == CONSTANT:
            return y
        y.key = result_key(op, a.key, b.key, cells_made)
        if self.steps is not None:
            self.steps += (y, op, a, b)
        if OP_less <= op <= OP_not_equal:
            y.op, y.first, y.second = op, a, b

        cdef int partials = RULE_PARTIALS[op]
        if self.local:
            partials = kept_partials(op, a.value, a.certainty, b.value, b.certainty)
        y.gradient = <IndexSet>join(a.gradient if partials & DA else None, b.gradient if partials & DB else None)
        if self.hessian:
            pairs = join(a.hessian if partials & DA else None, b.hessian if partials & DB else None)
            if partials & DAA:
                pairs = join(pairs, product(a.gradient, a.gradient, self.max_entries))
            if partials & DAB:
                pairs = join(pairs, product(a.gradient, b.gradient, self.max_entries))
            if partials & DBB:
                pairs = join(pairs, product(b.gradient, b.gradient, self.max_entries))
            y.hessian = <PairSet>pairs
        return y

    def seed(self, inputs, bint inputs_known, parameters, bint parameters_known):
        self.n_inputs, self.local = inputs.size, inputs_known
        return (
            leaves(inputs, KNOWN if inputs_known else UNKNOWN, True),
            leaves(parameters, KNOWN if parameters_known else UNKNOWN, False),
        )

    def constants(self, values):
        return leaves(values, CONSTANT, False)

    def constant(self, double value):
        return new_cell(value, CONSTANT)

    def apply_one(self, int op, Cell a not None, Cell b not None):
        return self.push(operation(op), a, b)

    def apply(self, int op, first, second):
        operation(op)
        if first.shape != second.shape:
            first, second = np.broadcast_arrays(first, second)
        cdef list a = listed(first), b = listed(second)
        result = np.empty(len(a), object)
        cdef object[::1] out = result
        cdef Py_ssize_t k
        for k in range(len(a)):
            out[k] = self.push(op, <Cell?>a[k], <Cell?>b[k])
        return result.reshape(first.shape)

    def fold(self, int op, cells, const int64_t[::1] bounds):
        operation(op)
        cdef list terms = listed(cells)
        result = np.empty(bounds.shape[0] - 1, object)
        cdef object[::1] out = result
        cdef Py_ssize_t segment, k
        for segment in range(out.shape[0]):
            if not 0 <= bounds[segment] < bounds[segment + 1] <= len(terms):
                raise ValueError("a segment is empty or out of range")
            total = <Cell?>terms[bounds[segment]]
            for k in range(bounds[segment] + 1, bounds[segment + 1]):
                total = self.push(op, total, <Cell?>terms[k])
            out[segment] = <object>total
        return result

    def scan(self, int op, cells):
        operation(op)
        result = np.array(cells, object, order="C")
        cdef object[::1] out = result.reshape(-1)
        cdef Py_ssize_t length = cells.shape[cells.ndim - 1], k
        for k in range(out.shape[0]):
            if k % length:
                out[k] = self.push(op, <Cell?>out[k - 1], <Cell?>out[k])
        return result

    def contract(self, lines, coefficients, layout, bint skip_zeros):
        cdef bint is_dense = layout is None, skips_entries = self.drop_zeros or (skip_zeros and is_dense)
        cdef bint has_skipped = False
        cdef const double[::1] entries = coefficients.ravel()
        cdef Py_ssize_t n_rows = coefficients.shape[1] if is_dense else len(layout[0]) - 1, width = lines.shape[2]
        cdef Py_ssize_t matrix, row, start, stop, k
        cdef list bounds, columns, line, totals = []
        cdef Cell cell, total
        if not is_dense:
            bounds, columns = layout[0].tolist(), layout[1].tolist()
        with cython.boundscheck(True):
            for matrix in range(len(lines)):
                for line in lines[matrix].tolist():
                    for row in range(n_rows):
                        start = (matrix * n_rows + row) * width if is_dense else bounds[row]
                        stop, total = start + width if is_dense else bounds[row + 1], None
                        for k in range(start, stop):
                            cell = line[k - start if is_dense else <Py_ssize_t>columns[k]]
                            if cell is None:
                                raise TypeError("None is not a cell")
                            if (skips_entries and entries[k] == 0) or (
                                skip_zeros and cell.certainty == CONSTANT and cell.value == 0
                            ):
                                has_skipped = True
                                continue
                            cell = self.push(OP_multiply, new_cell(entries[k], CONSTANT), cell)
                            total = cell if total is None else self.push(OP_add, total, cell)
                        totals.append(new_cell(0, CONSTANT) if total is None else total)
        return np.fromiter(totals, object, len(totals)).reshape(*lines.shape[:2], n_rows), has_skipped

    def certainties(self, cells):
        return np.array([(<Cell?>cell).certainty for cell in listed(cells)], np.uint8).reshape(cells.shape)

    def values(self, cells):
        return np.array([(<Cell?>cell).value for cell in listed(cells)], np.float64).reshape(cells.shape)

    def certainty(self, Cell cell not None):
        return cell.certainty

    def value(self, Cell cell not None):
        return cell.value

    def comparison(self, Cell cell not None):
        return None if cell.first is None else (cell.op, cell.first, cell.second)

    def tests_equality(self, Cell cell not None):
        return cell.first is not None and (cell.op == OP_equal or cell.op == OP_not_equal)

    def key(self, Cell cell not None):
        return cell.key

    def guard(self, cells):
        """Nothing is replayed, so only a log has a use for guards."""
        if self.guards is not None:
            self.guards += listed(cells)

    def start_log(self):
        if self.steps is not None:
            return len(self.steps), len(self.guards), False
        self.steps, self.guards = [], []
        return 0, 0, True

    def end_log(self, mark):
        first_step, first_guard, is_outermost = mark
        cells, ops, first, second = np.fromiter(self.steps[first_step:], object).reshape(-1, 4).T
        guards = np.fromiter(self.guards[first_guard:], object)
        if is_outermost:
            self.steps = self.guards = None
        return cells, ops.astype(np.uint8), first, second, guards, guards[:0], np.empty(0)


def local_partials(int op, double a, int a_certainty, double b, int b_certainty):
    """The derivatives of an operation that may be nonzero at a point."""
    return kept_partials(operation(op), a, a_certainty, b, b_certainty)
