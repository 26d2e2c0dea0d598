"""What stands in for numbers and arrays while a function runs.

Plain arithmetic on floats and indexing by integers happen here, since most models do little else. Everything
else goes to ``Trace.call``, and from there to a lowering.
"""

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.long cimport PyLong_CheckExact
from libc.stdint cimport int32_t

from sparsetrace.rules.inline cimport *
from sparsetrace.tape._recording cimport Recording

import numbers
import operator

import numpy as np

from sparsetrace.frontend.values.kinds import pair_dtype

cdef extern from *:
    """
    #define is_numpy_integer(value) PyArray_IsScalar(value, Integer)
    """
    bint is_numpy_integer(object value)
    ctypedef struct TypeSlots "PyTypeObject":
        void *tp_as_sequence

cdef extern from "spares.h":
    void keep_spares_of(object type)

cnp.import_array()

cdef dict NUMPY_TYPES = {"b": np.bool_, "i": np.intp, "f": np.float64, "c": np.complex128}
cdef dict BUILTIN_TYPES = {"b": bool, "i": int, "f": float, "c": complex}
cdef tuple OPERANDS = (Traced, float, int, np.ndarray, np.generic, list, tuple, range, numbers.Number)
cdef tuple COMPARISONS = (np.less, np.less_equal, np.equal, np.not_equal, np.greater, np.greater_equal)
cdef int[6] COMPARISON_OPS = [OP_less, OP_less_equal, OP_equal, OP_not_equal, OP_greater, OP_greater_equal]
cdef dict RAISING_OPERATORS = {
    "divide": operator.truediv, "floor_divide": operator.floordiv, "remainder": operator.mod, "divmod": divmod,
    "power": operator.pow,
}
cdef object float64 = np.float64


include "_context.pxi"


def as_builtin(value):
    """A scalar as the Python number that ``item`` would give."""
    cdef TracerScalar scalar
    if type(value) is TracerScalar:
        scalar = value
        return new_scalar(scalar.context, scalar.node, scalar.boxed, scalar.code, True)
    return value.item() if isinstance(value, np.generic) and not isinstance(value, Traced) else value


cdef class Traced:
    """Operators and NumPy's protocols. It has no fields, so that ``Adopted`` can have an ndarray's."""

    @property
    def __pandas_priority__(self):
        # pandas leaves an operator to the operand that ranks higher.
        return None if self.context.foreign.defers() else 5000

    def __add__(self, other): return binary(self, OP_add, "add", self, other)
    def __radd__(self, other): return binary(self, OP_add, "add", other, self)
    def __iadd__(self, other): return in_place(self, OP_add, "add", other)
    def __sub__(self, other): return binary(self, OP_subtract, "subtract", self, other)
    def __rsub__(self, other): return binary(self, OP_subtract, "subtract", other, self)
    def __isub__(self, other): return in_place(self, OP_subtract, "subtract", other)
    def __mul__(self, other): return binary(self, OP_multiply, "multiply", self, other)
    def __rmul__(self, other): return binary(self, OP_multiply, "multiply", other, self)
    def __imul__(self, other): return in_place(self, OP_multiply, "multiply", other)
    def __truediv__(self, other): return binary(self, OP_divide, "divide", self, other)
    def __rtruediv__(self, other): return binary(self, OP_divide, "divide", other, self)
    def __itruediv__(self, other): return in_place(self, OP_divide, "divide", other)
    def __pow__(self, other, modulus): return binary(self, OP_power, "power", self, other)
    def __rpow__(self, other, modulus): return binary(self, OP_power, "power", other, self)
    def __ipow__(self, other): return in_place(self, OP_power, "power", other)
    def __floordiv__(self, other): return binary(self, 0, "floor_divide", self, other)
    def __rfloordiv__(self, other): return binary(self, 0, "floor_divide", other, self)
    def __ifloordiv__(self, other): return in_place(self, 0, "floor_divide", other)
    def __mod__(self, other): return binary(self, 0, "remainder", self, other)
    def __rmod__(self, other): return binary(self, 0, "remainder", other, self)
    def __imod__(self, other): return in_place(self, 0, "remainder", other)
    def __divmod__(self, other): return binary(self, 0, "divmod", self, other)
    def __rdivmod__(self, other): return binary(self, 0, "divmod", other, self)
    def __matmul__(self, other): return binary(self, 0, "matmul", self, other)
    def __rmatmul__(self, other): return binary(self, 0, "matmul", other, self)
    def __imatmul__(self, other): return in_place(self, 0, "matmul", other)
    def __and__(self, other): return binary(self, 0, "bitwise_and", self, other)
    def __rand__(self, other): return binary(self, 0, "bitwise_and", other, self)
    def __iand__(self, other): return in_place(self, 0, "bitwise_and", other)
    def __or__(self, other): return binary(self, 0, "bitwise_or", self, other)
    def __ror__(self, other): return binary(self, 0, "bitwise_or", other, self)
    def __ior__(self, other): return in_place(self, 0, "bitwise_or", other)
    def __xor__(self, other): return binary(self, 0, "bitwise_xor", self, other)
    def __rxor__(self, other): return binary(self, 0, "bitwise_xor", other, self)
    def __ixor__(self, other): return in_place(self, 0, "bitwise_xor", other)
    def __neg__(self): return unary(self, OP_negative, np.negative)
    def __pos__(self): return unary(self, OP_positive, np.positive)
    def __abs__(self): return unary(self, OP_absolute, np.absolute)
    def __invert__(self): return self.context.call(np.invert, (self,), {})

    def __richcmp__(self, other, int relation):
        return binary(self, COMPARISON_OPS[relation], COMPARISONS[relation].__name__, self, other)

    def __bool__(self):
        cdef TracerScalar scalar
        cdef Recording tape
        if type(self) is TracerScalar:
            scalar = <TracerScalar>self
            if scalar.context.is_joining and scalar.code == "b" and scalar.context.running:
                if scalar.context.tape is not None and scalar.context.tape.nodes.certainties[scalar.node] == UNKNOWN:
                    return scalar.context.path.choose(scalar.context, scalar.node)
                return scalar.context.decide(scalar.cell)
            tape = scalar.context.tape
            if tape is not None and scalar.code == "b" and tape.nodes.certainties[tape.current(scalar.node)] == KNOWN:
                tape.guards.append(scalar.node)
                return tape.nodes.values[scalar.node] != 0
        return self.context.call(operator.truth, (self,), {})

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        if method == "__call__":
            return self.context.call(ufunc, inputs, kwargs)
        return self.context.call(getattr(np.ufunc, method), (ufunc, *inputs), kwargs)

    def __array_function__(self, function, types, args, kwargs):
        return self.context.call(function, args, kwargs)

    # Python insists on plain results from the methods below, and their lowerings never shed a dependency.
    def __float__(self): return self.context.call(Traced.__float__, (self,), {})
    def __complex__(self): return self.context.call(Traced.__complex__, (self,), {})
    def __int__(self): return self.context.call(Traced.__int__, (self,), {})
    def __index__(self): return self.context.call(Traced.__index__, (self,), {})
    def __hash__(self): return self.context.call(Traced.__hash__, (self,), {})
    def __reduce_ex__(self, protocol): return self.context.call(Traced.__reduce_ex__, (self,), {})
    def __format__(self, spec): return self.context.describe(self, spec)
    def __repr__(self): return self.context.describe(self, "")
    def __copy__(self): return self.copy("K")
    def __deepcopy__(self, memo): return self.copy("K")


@cython.final
@cython.no_gc
cdef class TracerScalar(Traced):
    """A traced number. It acts as a NumPy scalar, or as a Python number if ``builtin``."""

    def __init__(self):
        raise TypeError("only a trace makes traced scalars")

    @property
    def cell(self):
        return self.node if self.boxed is None else self.boxed

    @property
    def kind(self):
        return <str>self.code

    @property
    def __class__(self):
        # isinstance asks this, so user code sees a float, while C code sees the real type.
        if self.context.running and self.context.intercepting:
            return (BUILTIN_TYPES if self.builtin else NUMPY_TYPES)[self.kind]
        return TracerScalar

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return self.context.call(getattr, (self, name), {})

    def __getitem__(self, key): return self.context.lift(self)[key]
    def __round__(self, digits=None): return self.context.call(round, (self, digits), {})
    def __trunc__(self): return self.context.call(int, (self,), {})
    def __floor__(self): return np.floor(self).__trunc__()
    def __ceil__(self): return np.ceil(self).__trunc__()


# A scalar can be indexed by None or an ellipsis, but must not pass for a sequence.
(<TypeSlots *>TracerScalar).tp_as_sequence = NULL
keep_spares_of(TracerScalar)


cdef class ArrayCore(Traced):
    """The compiled part of ``TracerArray``."""

    def __cinit__(self, Context context not None, cnp.ndarray cells not None, str kind not None):
        self.context, self.cells, self.code = context, cells, kind[0]

    @property
    def kind(self):
        return <str>self.code

    @property
    def shape(self):
        return (<object>self.cells).shape

    @shape.setter
    def shape(self, shape):
        self.cells = self.cells.reshape(shape)

    @property
    def ndim(self): return cnp.PyArray_NDIM(self.cells)
    @property
    def size(self): return cnp.PyArray_SIZE(self.cells)
    @property
    def flags(self): return self.cells.flags

    def like(self, cells):
        """An array of this one's kind, with other cells."""
        if type(cells) is np.ndarray:
            return type(self)(self.context, cells, <str>self.code)
        return self.context.array(cells, self.kind)

    def __len__(self): return len(self.cells)
    def __getitem__(self, key): return get_item(self, key)
    def __setitem__(self, key, value): set_item(self, key, value)
    def __getbuffer__(self, Py_buffer *view, int flags): self.context.call(memoryview, (self,), {})


cdef inline bint is_plain_integer(value) noexcept:
    return PyLong_CheckExact(value) or is_numpy_integer(value)


cdef inline char *step(char *start, cnp.ndarray cells, int axis, index) except? NULL:
    if not is_plain_integer(index):
        return NULL
    cdef Py_ssize_t position = index, length = cnp.PyArray_DIM(cells, axis)
    if position < 0:
        position += length
    return start + position * cnp.PyArray_STRIDE(cells, axis) if 0 <= position < length else NULL


cdef int32_t *locate(ArrayCore array, key) except? NULL:
    """Where one float's node is stored, if the key is an integer for each axis."""
    cdef cnp.ndarray cells = array.cells
    if array.context.tape is None or array.code != "f" or cells is None or cnp.PyArray_TYPE(cells) != cnp.NPY_INT32:
        return NULL
    cdef char *place = <char *>cnp.PyArray_DATA(cells)
    cdef int axis, ndim = cnp.PyArray_NDIM(cells)
    if type(key) is not tuple:
        return <int32_t *>step(place, cells, 0, key) if ndim == 1 else NULL
    if len(<tuple>key) != ndim:
        return NULL
    for axis in range(ndim):
        place = step(place, cells, axis, (<tuple>key)[axis])
        if place == NULL:
            break
    return <int32_t *>place


cdef inline bint is_plain_bound(bound) noexcept:
    return bound is None or is_plain_integer(bound)


cdef inline bint is_plain_index_array(part) noexcept:
    if type(part) is not np.ndarray or not cnp.PyArray_NDIM(<cnp.ndarray>part):
        return False
    return cnp.PyArray_ISINTEGER(<cnp.ndarray>part) or cnp.PyArray_ISBOOL(<cnp.ndarray>part)


cdef bint gives_array(cnp.ndarray cells, key) except -1:
    """Whether the key is made of plain slices, integers and arrays, and leaves an array."""
    cdef int dropped = 0
    for part in <tuple>key if type(key) is tuple else (key,):
        if is_plain_integer(part):
            dropped += 1
        elif type(part) is slice:
            if not (is_plain_bound(part.start) and is_plain_bound(part.stop) and is_plain_bound(part.step)):
                return False
        elif part is not None and part is not Ellipsis and not is_plain_index_array(part):
            return False
    return dropped < cnp.PyArray_NDIM(cells)


cdef object get_item(ArrayCore array, key):
    cdef int32_t *place = locate(array, key)
    cdef Recording tape = array.context.tape
    if place != NULL:
        if tape.nodes.certainties[tape.node(place[0])] == CONSTANT:
            return float64(tape.nodes.values[place[0]])
        return new_scalar(array.context, place[0], None, "f", False)
    if array.context.running and gives_array(array.cells, key):
        return type(array)(array.context, array.cells[key], array.kind)
    return array.context.call(operator.getitem, (array, key), {})


cdef inline bint is_like(ArrayCore array, value) noexcept:
    """Whether its cells may be stored as they are. Integers of another type would have to wrap around."""
    if type(value) is not type(array) or not array.context.running or not cnp.PyArray_NDIM((<ArrayCore>value).cells):
        return False
    if array.code == "i" and (<ArrayCore>value).cells.descr is not array.cells.descr:
        return False
    return (<ArrayCore>value).context is array.context and (<ArrayCore>value).code == array.code


cdef inline bint takes_floats(ArrayCore array, key) except -1:
    return array.context.tape is not None and array.code == "f" and gives_array(array.cells, key)


cdef int set_item(ArrayCore array, key, value) except -1:
    cdef int32_t *place = locate(array, key)
    if place != NULL and is_real_in(array.context, value) and cnp.PyArray_ISWRITEABLE(array.cells):
        place[0] = node_of(array.context, value)
    elif is_like(array, value) and gives_array(array.cells, key):
        array.cells[key] = (<ArrayCore>value).cells
    elif is_real_in(array.context, value) and is_float(value) and takes_floats(array, key):
        array.cells[key] = node_of(array.context, value)
    elif type(value) in (list, tuple) and takes_floats(array, key) and (cells := array.context.float_cells(value)) is not None:
        array.cells[key] = cells
    else:
        array.context.call(operator.setitem, (array, key, value), {})
    return 0
