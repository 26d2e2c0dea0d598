"""Skips a lowering where the last recording has made the very same call.

While a tape follows an earlier one, a call with the same cells and the same plain arguments would add the same nodes,
unless it looks at a value. So its result is taken from the last time, if the conditions that it tested come out alike.
Calls that read other values, write to an argument or give a view are never kept, and nor are those with an argument
that cannot be compared.
"""

cimport cython
cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcmp

from sparsetrace.frontend.values._adoption cimport context_of, is_fresh, stand_in_for
from sparsetrace.frontend.values._values cimport ArrayCore, Context, TracerScalar
from sparsetrace.rules.inline cimport CONSTANT
from sparsetrace.tape._recording cimport Mark, Outcomes, Recording

import numpy as np
from scipy.sparse import sparray, spmatrix

from sparsetrace.frontend.values._adoption import Adopted, owner_of

cnp.import_array()

cdef enum:
    MAX_ITEMS = 256
    MAX_BYTES = 1 << 24

cdef tuple BY_EQUALITY = (int, bool, str, type(None), type(Ellipsis), range)
cdef tuple BY_IDENTITY = (np.ufunc, np.dtype, type)
cdef object ndarray = np.ndarray, generic = np.generic, NUMERIC = frozenset("biufc")


class Incomparable(Exception):
    pass


cdef class Copy:
    """An argument as it was."""

    cdef object kind, contents

    cdef bint matches(self, value, Context context) except -1:
        return type(value) is self.kind and value == self.contents


@cython.final
cdef class SameObject(Copy):
    cdef bint matches(self, value, Context context) except -1:
        return value is self.contents


@cython.final
cdef class Number(Copy):
    cdef bint matches(self, value, Context context) except -1:
        return type(value) is self.kind and repr_of(value) == self.contents


cdef inline repr_of(number):
    return number.hex() if type(number) is float else np.asarray(number).tobytes()


@cython.final
cdef class Parts(Copy):
    cdef bint matches(self, value, Context context) except -1:
        if type(value) is not self.kind:
            return False
        parts = parts_of(value)
        if len(parts) != len(<list>self.contents):
            return False
        for k, part in enumerate(parts):
            if not (<Copy>(<list>self.contents)[k]).matches(part, context):
                return False
        return True


cdef parts_of(value):
    if type(value) is tuple or type(value) is list:
        return value
    if type(value) is slice:
        return value.start, value.stop, value.step
    named = value if type(value) is dict else vars(value)
    return [*named, *named.values()] if named else ()


@cython.final
cdef class Scalar(Copy):
    cdef bint matches(self, value, Context context) except -1:
        return type(value) is TracerScalar and (<TracerScalar>value).context is context and facts_of(value) == self.contents


cdef inline tuple facts_of(TracerScalar scalar):
    return scalar.node, scalar.code, scalar.builtin


cdef class Numbers(Copy):
    cdef tuple strides

    cdef bint matches(self, value, Context context) except -1:
        return type(value) is ndarray and context_of(value, 0) is None and self.has_bytes_of(value)

    cdef bint has_bytes_of(self, cnp.ndarray array) except -1:
        cdef cnp.ndarray before = self.contents
        if not cnp.PyArray_SAMESHAPE(array, before) or (<object>array).strides != self.strides:
            return False
        if not cnp.PyArray_EquivArrTypes(array, before):
            return False
        array = cnp.PyArray_GETCONTIGUOUS(array)
        return memcmp(cnp.PyArray_DATA(array), cnp.PyArray_DATA(before), cnp.PyArray_NBYTES(before)) == 0


@cython.final
cdef class Cells(Numbers):
    cdef Py_UCS4 code
    cdef const int32_t[::1] constants  # a lowering may have acted on their values
    cdef const int64_t[::1] bits

    cdef bint matches(self, value, Context context) except -1:
        if type(value) is not self.kind:
            return False
        cdef ArrayCore array = stand_in_for(value) if self.kind is Adopted else value
        if array.context is not context or array.code != self.code or not self.has_bytes_of(array.cells):
            return False
        cdef const int64_t *now = <int64_t *>context.tape.nodes.values
        cdef Py_ssize_t k
        for k in range(self.constants.shape[0]):
            if now[self.constants[k]] != self.bits[k]:
                return False
        return True


cdef Numbers keep_numbers(Numbers copy, cnp.ndarray array):
    if cnp.PyArray_NBYTES(array) > MAX_BYTES:
        raise Incomparable
    copy.contents, copy.strides = cnp.PyArray_NewCopy(array, cnp.NPY_CORDER), (<object>array).strides
    return copy


cdef Cells copy_of_cells(ArrayCore array, Context context, list owners):
    if array.context is not context:
        raise Incomparable
    cdef Cells copy = keep_numbers(Cells(), array.cells)
    cdef const int32_t[::1] nodes = context.tape.flat(copy.contents.reshape(-1).view(np.int32))
    cdef int32_t[::1] constants = np.empty(nodes.shape[0], np.int32)
    cdef Py_ssize_t count = 0, k
    for k in range(nodes.shape[0]):
        constants[count] = nodes[k]
        count += context.tape.nodes.certainties[nodes[k]] == CONSTANT
    chosen = np.array(constants[:count])
    copy.code, copy.constants, copy.bits = array.code, chosen, context.tape.values(chosen).view(np.int64)
    owners.append(owner_of(array.cells))
    return copy


cdef Copy copy_of(value, Context context, list owners):
    """Adds the arrays that own the cells in it to ``owners``."""
    cdef Copy copy
    kind = type(value)
    if kind is Adopted or issubclass(kind, ArrayCore):
        copy = copy_of_cells(stand_in_for(value) if kind is Adopted else value, context, owners)
    elif kind is TracerScalar and (<TracerScalar>value).context is context and (<TracerScalar>value).boxed is None:
        copy = Scalar()
        copy.contents = facts_of(value)
    elif kind is ndarray and value.dtype.kind in NUMERIC and context_of(value, 0) is None:
        copy = keep_numbers(Numbers(), value)
    elif kind in (tuple, list, dict, slice) or issubclass(kind, (sparray, spmatrix)):
        if len(parts := parts_of(value)) > MAX_ITEMS:
            raise Incomparable
        copy = Parts()
        copy.contents = [copy_of(part, context, owners) for part in parts]
    elif kind in BY_EQUALITY or issubclass(kind, BY_IDENTITY):
        copy = Copy() if kind in BY_EQUALITY else SameObject()
        copy.contents = value
    elif kind is float or kind is complex or (issubclass(kind, generic) and value.dtype.kind in NUMERIC):
        copy = Number()
        copy.contents = repr_of(value)
    else:
        raise Incomparable
    copy.kind = kind
    return copy


@cython.final
cdef class Step:
    """A call, and the tape's extent before and after it. Without ``arguments``, it cannot be skipped."""

    cdef object function
    cdef Copy arguments
    cdef Mark start, stop
    cdef Outcomes outcomes
    cdef object array_type, cells, kind
    cdef bint is_builtin, has_dropped_zeros


@cython.final
cdef class Memo:
    """The calls of one run. ``last`` has those of the run that its tape follows."""

    cdef list steps, last_steps
    cdef bint is_lowering
    cdef readonly Py_ssize_t hits

    def __cinit__(self, Memo last=None):
        self.steps, self.last_steps = [], [] if last is None else last.steps

    def call(self, Context context not None, function, args, kwargs):
        cdef Recording tape = context.tape
        if self.is_lowering or tape is None or context.watching:
            return context.lower(function, args, kwargs)
        cdef Py_ssize_t position = len(self.steps)
        cdef Step step = self.last_steps[position] if position < len(self.last_steps) else None
        cdef bint is_same_call = step is not None and step.start.is_extent_of(tape) and step.function == function
        cdef bint is_unskippable = is_same_call and step.arguments is None
        if is_same_call and not is_unskippable and tape.follows and step.arguments.matches((args, kwargs), context):
            step.stop.move(tape)
            if step.outcomes.guard_again(tape, step.outcomes.guards):
                self.steps.append(step)
                self.hits += 1
                return result_of(step, context)
            step.start.move(tape)
        if not is_unskippable:
            step = Step()
        self.steps.append(step)
        self.is_lowering = True
        try:
            if is_unskippable:
                return context.lower(function, args, kwargs)
            return note(step, context, function, args, kwargs)
        finally:
            self.is_lowering = False


cdef result_of(Step step, Context context):
    if step.has_dropped_zeros:
        context.has_dropped_zeros = True
    if step.array_type is None:
        return context.scalar(step.cells, step.kind, step.is_builtin)
    return step.array_type(context, cnp.PyArray_NewCopy(step.cells, cnp.NPY_KEEPORDER), step.kind)


cdef note(Step step, Context context, function, args, kwargs):
    cdef Recording tape = context.tape
    cdef list owners = []
    cdef Copy arguments
    step.function, step.start = function, Mark(tape)
    try:
        arguments = copy_of((args, kwargs), context, owners)
    except Incomparable:
        arguments = None
    result = context.lower(function, args, kwargs)
    if arguments is None or context.tape is None or tape.inspections != step.start.inspections:
        return result
    if type(result) is TracerScalar and (<TracerScalar>result).boxed is None:
        step.cells, step.kind, step.is_builtin = result.cell, result.kind, result.builtin
    elif isinstance(result, ArrayCore) and is_fresh((<ArrayCore>result).cells, owners):
        step.array_type, step.cells, step.kind = type(result), result.cells.copy("K"), result.kind
    if step.cells is not None and arguments.matches((args, kwargs), context):
        step.arguments, step.stop, step.has_dropped_zeros = arguments, Mark(tape), context.has_dropped_zeros
        step.outcomes = Outcomes(tape, step.start)
    return result
