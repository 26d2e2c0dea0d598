"""A replayed call, from Python to the kernel in one compiled step. At the least doubt it takes the long way."""

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.object cimport PyObject_GenericGetDict
from libc.string cimport memcmp

from sparsetrace.tape.compiler._kernel cimport Kernel, Stretch

from types import MemberDescriptorType

import numpy as np

from sparsetrace.frontend.arguments.records import Record
from sparsetrace.frontend.arguments.structure import Constant

cnp.import_array()

cdef enum:
    MOST_LEAVES = 64

cdef object NDARRAY = np.ndarray, FLOAT64 = np.float64


cdef struct Extent:
    const char *start
    const char *stop
    bint apart


# What a call's arguments have turned out to hold.
cdef struct Found:
    Stretch stretches[MOST_LEAVES]
    double numbers[MOST_LEAVES]
    Extent extents[MOST_LEAVES]
    int n_extents


cdef inline bint is_contiguous(value) noexcept:
    return type(value) is NDARRAY and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>value)  # also aligned, in native order


cdef inline bint is_float_array(value) noexcept:
    return is_contiguous(value) and cnp.PyArray_TYPE(<cnp.ndarray>value) == cnp.NPY_DOUBLE


cdef inline bint is_complex_array(value) noexcept:
    return is_contiguous(value) and cnp.PyArray_TYPE(<cnp.ndarray>value) == cnp.NPY_CDOUBLE


cdef inline bint has_shape(cnp.ndarray array, tuple shape) except -1:
    cdef Py_ssize_t axis
    if cnp.PyArray_NDIM(array) != len(shape):
        return False
    for axis in range(len(shape)):
        if cnp.PyArray_DIM(array, axis) != <Py_ssize_t>shape[axis]:
            return False
    return True


cdef inline Extent extent_of(cnp.ndarray array, bint apart) noexcept:
    cdef Extent extent
    extent.start, extent.apart = cnp.PyArray_BYTES(array), apart
    extent.stop = extent.start + cnp.PyArray_NBYTES(array)
    return extent


cdef inline bint overlap(Extent a, Extent b) noexcept:
    return a.start < b.stop and b.start < a.stop


cdef bint add_extent(Found *found, cnp.ndarray array, bint apart) noexcept:
    cdef Extent extent = extent_of(array, apart)
    cdef int k
    for k in range(found.n_extents if apart else 0):
        if found.extents[k].apart and overlap(extent, found.extents[k]):
            return False
    if found.n_extents == MOST_LEAVES:
        return False
    found.extents[found.n_extents] = extent
    found.n_extents += 1
    return True


cdef inline bint is_simple(value) noexcept:
    return value is None or type(value) is int or type(value) is bool or type(value) is str


cdef inline bint is_float(value) noexcept:
    return type(value) is float or type(value) is FLOAT64


cdef bint are_same(a, b) except -1:
    """Of a simple value or a float, and any other."""
    cdef double x, y
    if type(a) is not type(b):
        return False
    if is_float(a):
        x, y = PyFloat_AS_DOUBLE(a), PyFloat_AS_DOUBLE(b)
        return memcmp(&x, &y, sizeof(double)) == 0
    return is_simple(a) and a == b


def is_plain(value):
    return is_simple(value) or is_float(value) or (is_contiguous(value) and value.dtype.kind in "biuf")


cdef class Expectation:
    """Any value meets this one. No subclass runs the user's code, which could move the arrays that were found."""

    cdef bint is_met(self, value, Found *found) except -1:
        return True


cdef class Nothing(Expectation):
    cdef bint is_met(self, value, Found *found) except -1:
        return False


cdef class Equal(Expectation):
    cdef object value
    cdef bint is_array

    def __init__(self, value):
        self.is_array = type(value) is NDARRAY
        self.value = value.copy() if self.is_array else value

    cdef bint is_met(self, value, Found *found) except -1:
        if not self.is_array:
            return are_same(self.value, value)
        if not is_contiguous(value):
            return False
        cdef cnp.ndarray known = <cnp.ndarray>self.value, array = <cnp.ndarray>value
        return (
            cnp.PyArray_TYPE(array) == cnp.PyArray_TYPE(known)
            and cnp.PyArray_SAMESHAPE(array, known)
            and memcmp(cnp.PyArray_DATA(array), cnp.PyArray_DATA(known), cnp.PyArray_NBYTES(known)) == 0
            and add_extent(found, array, True)
        )


cdef class LiveLeaf(Expectation):
    cdef tuple shape  # None for a number
    cdef int stretch
    cdef bint apart, is_complex

    def __init__(self, shape, stretch, apart, is_complex):
        self.shape, self.stretch, self.apart, self.is_complex = shape, stretch, apart, is_complex

    cdef bint is_met(self, value, Found *found) except -1:
        cdef Stretch *stretch = &found.stretches[self.stretch]
        if self.shape is None:
            if not is_float(value):
                return False
            found.numbers[self.stretch] = PyFloat_AS_DOUBLE(value)
            stretch.start, stretch.length = &found.numbers[self.stretch], 1
            return True
        if not (is_complex_array(value) if self.is_complex else is_float_array(value)):
            return False
        if not has_shape(<cnp.ndarray>value, self.shape):
            return False
        stretch.start = <double *>cnp.PyArray_DATA(<cnp.ndarray>value)
        stretch.length = cnp.PyArray_SIZE(<cnp.ndarray>value) << self.is_complex  # its memory is its real form
        return add_extent(found, <cnp.ndarray>value, self.apart)


cdef class TupleOf(Expectation):
    cdef object kind
    cdef list items

    def __init__(self, kind, items):
        self.kind, self.items = kind, items

    cdef bint is_met(self, value, Found *found) except -1:
        cdef Py_ssize_t k
        if type(value) is not self.kind or len(<tuple>value) != len(self.items):
            return False
        for k in range(len(self.items)):
            if not (<Expectation>self.items[k]).is_met((<tuple>value)[k], found):
                return False
        return True


cdef class DictOf(Expectation):
    cdef list keys, items

    def __init__(self, keys, items):
        self.keys, self.items = keys, items

    cdef bint is_met(self, value, Found *found) except -1:
        cdef Py_ssize_t k = 0
        if type(value) is not dict or len(<dict>value) != len(self.items):
            return False
        for key, item in (<dict>value).items():
            if not are_same(self.keys[k], key) or not (<Expectation>self.items[k]).is_met(item, found):
                return False
            k += 1
        return True


cdef class RecordOf(Expectation):
    cdef object kind
    cdef dict slots  # None if it has a __dict__
    cdef DictOf attributes

    def __init__(self, kind, slots, attributes):
        self.kind, self.slots, self.attributes = kind, slots, attributes

    cdef bint is_met(self, value, Found *found) except -1:
        if type(value) is not self.kind:
            return False
        if self.slots is None:
            return self.attributes.is_met(PyObject_GenericGetDict(value, NULL), found)
        try:
            attributes = {name: slot.__get__(value) for name, slot in self.slots.items()}
        except AttributeError:  # a slot is empty
            return False
        return self.attributes.is_met(attributes, found)


cdef Expectation fixed(value):
    return Equal(value) if is_plain(value) else Expectation()


cdef Expectation constant(value):
    """Within an input, where nothing else compares it."""
    return Equal(value) if is_plain(value) else Nothing()


@cython.final
cdef class Shortcut:
    cdef Kernel kernel
    cdef object recorded, still_holds, wrap
    cdef tuple shape
    cdef TupleOf args
    cdef DictOf kwargs
    cdef int n_stretches

    def __cinit__(self, Kernel kernel not None, args, kwargs, live, apart, still_holds, wrap, tuple shape not None):
        self.kernel, self.recorded = kernel, kernel.recorded
        self.still_holds, self.wrap, self.shape = still_holds, wrap, shape
        chosen = {k: self.live(args[k], structure, k in apart) for k, structure in live.items()}
        self.args = TupleOf(tuple, [chosen[k] if k in chosen else fixed(arg) for k, arg in enumerate(args)])
        self.kwargs = DictOf(list(kwargs), [fixed(value) for value in kwargs.values()])

    cdef Expectation live(self, value, structure, bint apart):
        """Its leaves are numbered in the order of the structure, which is that of the columns."""
        if type(structure) is Constant:
            return constant(value)
        if type(structure) is Record:
            return self.record(value, structure, apart)
        if type(value) is dict:
            items = {key: self.live(value[key], part, apart) for key, part in structure.items()}
            return DictOf(list(value), [items[key] for key in value])
        if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
            return TupleOf(type(value), [self.live(item, part, apart) for item, part in zip(value, structure)])
        if self.n_stretches == MOST_LEAVES or not (is_float(value) or is_float_array(value) or is_complex_array(value)):
            return Nothing()
        self.n_stretches += 1
        return LiveLeaf(None if is_float(value) else value.shape, self.n_stretches - 1, apart, is_complex_array(value))

    cdef Expectation record(self, value, structure, bint apart):
        items = {name: self.live(getattr(value, name), part, apart) for name, part in structure.variables.items()}
        items |= {name: constant(item) for name, item in structure.constants.items()}
        members = {name: getattr(type(value), name, None) for name in items}
        slots = {name: member for name, member in members.items() if type(member) is MemberDescriptorType}
        names = list(getattr(value, "__dict__", slots))
        is_computed = any([hasattr(type(member), "__set__") for name, member in members.items() if name not in slots])
        if structure.derivation is not None or is_computed or not items or set(names) != set(items):
            return Nothing()
        return RecordOf(type(value), slots or None, DictOf(names, [items[name] for name in names]))

    cdef bint matches(self, buffer, tuple args, dict kwargs, Found *found) except -1:
        found.n_extents = 0
        if len(args) != len(self.args.items):
            return False
        if self.still_holds is not None and not self.still_holds(args, kwargs, buffer):
            return False
        is_current = self.kernel.recorded is self.recorded
        return is_current and self.args.is_met(args, found) and self.kwargs.is_met(kwargs, found)

    def serves(self, args, kwargs):
        cdef Found found
        return self.matches(None, tuple(args), kwargs, &found)

    cdef bint fill(self, buffer, tuple args, dict kwargs) except -1:
        cdef Found found
        cdef int k
        if not self.matches(buffer, args, kwargs, &found) or not is_float_array(buffer):
            return False
        cdef cnp.ndarray array = <cnp.ndarray>buffer
        if not cnp.PyArray_ISWRITEABLE(array) or cnp.PyArray_SIZE(array) != self.kernel.size:
            return False
        if cnp.PyArray_NDIM(array) != 1 and not has_shape(array, self.shape):
            return False
        for k in range(found.n_extents):
            if overlap(found.extents[k], extent_of(array, False)):
                return False
        return self.kernel.run_on(found.stretches, self.n_stretches, <double *>cnp.PyArray_DATA(array))

    cdef result(self, tuple args, dict kwargs):
        """None if the long way must be taken."""
        cdef cnp.npy_intp size = self.kernel.size
        entries = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
        return self.wrap(entries) if self.fill(entries, args, kwargs) else None


cdef inline result_by(Shortcut shortcut, tuple args, dict kwargs):
    return None if shortcut is None else shortcut.result(args, kwargs)


cdef class Shortcuts:
    cdef public Shortcut _to_derivative, _to_value

    def __call__(self, /, *args, **kwargs):
        derivative = result_by(self._to_derivative, args, kwargs)
        return self._call(args, kwargs) if derivative is None else derivative

    def with_value(self, /, *args, **kwargs):
        """The value of f and the derivative, from the same run."""
        value = result_by(self._to_value, args, kwargs)
        derivative = None if value is None else result_by(self._to_derivative, args, kwargs)
        return self._with_value(args, kwargs) if derivative is None else (value, derivative)

    def value(self, /, *args, **kwargs):
        """The value of f alone. With ``replay=True`` it comes from the compiled tape, and f does not run."""
        value = result_by(self._to_value, args, kwargs)
        return self._value(args, kwargs) if value is None else value

    def _compiled_value(self, tuple args not None):
        """None unless the kernel serves at once. f never runs."""
        return result_by(self._to_value, args, {})

    def _compiled_derivative(self, tuple args not None):
        return result_by(self._to_derivative, args, {})

    def fill(self, buffer, /, *args, **kwargs):
        """Write the derivative's stored entries into a contiguous float64 array, in the order of ``format``.

        That is the ``data`` of a sparse result, and a dense or banded one in C order. ``ValueError`` is raised if the
        pattern of a sparse result would have to widen.
        """
        cdef Shortcut shortcut = self._to_derivative
        if shortcut is None or not shortcut.fill(buffer, args, kwargs):
            self._fill(buffer, args, kwargs)
