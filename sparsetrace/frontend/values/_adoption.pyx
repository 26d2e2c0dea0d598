"""Turns an ndarray into a traced array in place, and back, by changing the type of the object.

Every reference to it is then a reference to a traced array, and compiled code no longer takes it for an
ndarray. Its fields are not touched, so code that already holds it cannot crash.
"""

cimport cython
cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.object cimport (
    Py_TPFLAGS_HAVE_GC, Py_TPFLAGS_HEAPTYPE, Py_TYPE, PyObject, PyObject_TypeCheck, PyTypeObject, destructor
)
from cpython.ref cimport Py_INCREF
from libc.string cimport memcmp, memcpy

from sparsetrace.frontend.values._values cimport (
    ArrayCore, Context, Traced, TracerScalar, get_item, quick_in_place, set_item
)
from sparsetrace.rules.inline cimport OP_add, OP_subtract

import gc
from types import FunctionType, ModuleType

import numpy as np

from sparsetrace.frontend.values.refusal import HANDED_TO_COMPILED_CODE, refuse_now

cdef extern from "Python.h":
    void Py_SET_TYPE(PyObject *, PyTypeObject *)
    PyObject *look_up "_PyType_Lookup"(PyTypeObject *, object)
    PyTypeObject PyType_Type

cdef extern from "numpy/arrayobject.h":
    """
    #include "numpy/arrayscalars.h"
    #define is_record(value) PyArray_IsScalar(value, Void)
    #define base_of_record(record) (((PyVoidScalarObject *)(record))->base)
    #define base_of(array) PyArray_BASE((PyArrayObject *)(array))
    #define data_of(array) PyArray_DATA((PyArrayObject *)(array))
    #define metadata_of_objects(array) \\
        (PyArray_ISOBJECT((PyArrayObject *)(array)) ? PyDataType_METADATA(PyArray_DESCR((PyArrayObject *)(array))) : NULL)
    #define is_numpy_scalar(value) PyArray_IsScalar(value, Generic)
    """
    PyObject *metadata_of_objects(void *)
    bint is_numpy_scalar(object)
    bint is_record(PyObject *)
    PyObject *base_of_record(PyObject *)
    object PyArray_NewFromDescr(PyTypeObject *, cnp.dtype, int, cnp.npy_intp *, cnp.npy_intp *, void *, int, object)
    PyObject *base_of(void *)
    void *data_of(void *)
    bint is_array "PyArray_Check"(PyObject *)

cnp.import_array()

cdef PyTypeObject *NDARRAY = <PyTypeObject *>np.ndarray
# What stands between an array and a view made by as_strided or sliding_window_view.
cdef object StridedBase = type(np.lib.stride_tricks.as_strided(np.zeros(1)).base)

# By address, and without a reference, so that a temporary buffer is freed as usual.
cdef dict loans = {}
# The owners that keep their type while they are lent, since a subclass or a record needs it. These are kept alive.
cdef dict kept = {}


@cython.final
cdef class Loan:
    cdef ArrayCore stand_in
    # For the owner of the memory: what to put back, an item of poison, and what `layout_of` gives.
    cdef bytes contents, poison
    cdef tuple layout
    cdef list fields  # for an owner that is kept: each array of floats in it, a copy, and its bytes when poisoned


cdef ArrayCore stand_in_for(adopted):
    return (<Loan?>loans[<size_t><PyObject *>adopted]).stand_in


cdef class Adopted(Traced):
    """The type that an ndarray has while it holds traced values. It forwards to a ``TracerArray``."""

    def __cinit__(self):
        raise TypeError("only an existing ndarray can be adopted")

    @property
    def __class__(self): return np.ndarray
    def __getattr__(self, name): return getattr(stand_in_for(self), name)
    def __setattr__(self, name, value): setattr(stand_in_for(self), name, value)
    def __getitem__(self, key): return get_item(stand_in_for(self), key)
    def __setitem__(self, key, value): set_item(stand_in_for(self), key, value)
    def __iadd__(self, other): return self if quick_in_place(stand_in_for(self), OP_add, other) else Traced.__iadd__(self, other)
    def __isub__(self, other): return self if quick_in_place(stand_in_for(self), OP_subtract, other) else Traced.__isub__(self, other)
    def __len__(self): return len(stand_in_for(self))
    def __iter__(self): return iter(stand_in_for(self))
    def __contains__(self, value): return value in stand_in_for(self)
    def __array__(self, dtype=None, copy=None): return stand_in_for(self).__array__(dtype, copy)
    def __getbuffer__(self, Py_buffer *view, int flags): self.context.call(memoryview, (self,), {})


cdef void give_back(PyObject *array) noexcept:
    cdef Loan loan = loans.pop(<size_t>array, None)
    if loan is not None and loan.fields is not None:
        give_back_fields(loan)
        kept.pop(<size_t>array, None)
        return
    Py_SET_TYPE(array, NDARRAY)
    if loan is None or loan.contents is None:
        return
    cdef char *data = <char *>data_of(array)
    cdef Py_ssize_t size = len(loan.contents), itemsize = len(loan.poison)
    if memcmp(data, <char *>loan.poison, itemsize) or memcmp(data, data + itemsize, size - itemsize):
        loan.stand_in.context.written_unseen = True
    memcpy(data, <char *>loan.contents, size)


cdef int give_back_fields(Loan loan) except -1:
    for field, before, poisoned in loan.fields:
        if cnp.PyArray_ToString(field, cnp.NPY_CORDER) != poisoned:
            loan.stand_in.context.written_unseen = True
        cnp.PyArray_CopyInto(field, before)
    return 0


cdef void deallocate(PyObject *array) noexcept:
    give_back(array)
    NDARRAY.tp_dealloc(array)


(<PyTypeObject *>Adopted).tp_dealloc = <destructor>deallocate
# Code that already held the array may ask its type for another. That fails, but only after allocating one.
(<PyTypeObject *>Adopted).tp_basicsize = NDARRAY.tp_basicsize


def check_layout():
    """Raise a ``TypeError`` unless the two types can share an object."""
    cdef unsigned long extras = Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_HEAPTYPE
    has_extras = (NDARRAY.tp_flags | (<PyTypeObject *>Adopted).tp_flags) & extras
    if has_extras or Traced.__basicsize__ != object.__basicsize__ or np.ndarray.__dictoffset__:
        raise TypeError("an ndarray is laid out in a way that cannot be adopted")


cdef int give_back_all(Context context) except -1:
    for address in list(loans):
        loan = loans.get(address)
        if loan is not None and (<Loan>loan).stand_in.context is context:
            give_back(<PyObject *><size_t>address)
    return release_pools(context)


cdef PyObject *find_owner(PyObject *array) noexcept:
    cdef PyObject *base = base_of(array)
    if base != NULL and type(<object>base) is StridedBase:
        held = getattr(<object>base, "base", None)
        base = <PyObject *>held
    if base != NULL and is_record(base):
        base = base_of_record(base)
    if base != NULL and (is_array(base) or type(<object>base) is Adopted):
        return find_owner(base)
    return array


cdef object base_items(value):
    return (list if isinstance(value, list) else tuple).__iter__(value)


cdef inline bint may_hold_floats(cnp.ndarray view, cnp.ndarray owner) noexcept:
    """The other fields of a record stay plain."""
    return cnp.PyArray_TYPE(owner) != cnp.NPY_VOID or view.descr.kind in b"fcV"


cdef Context context_of(value, int depth):
    cdef PyObject *owner
    cdef Context context
    if type(value) is TracerScalar:
        return (<TracerScalar>value).context
    if is_array(<PyObject *>value):
        if metadata_of_objects(<void *>value) != NULL and contents_of(value) is not None:
            return contents_of(value).stand_in.context
        owner = find_owner(<PyObject *>value)
        if type(<object>owner) is Adopted or (kept and <size_t>owner in kept and may_hold_floats(value, <object>owner)):
            return stand_in_for(<object>owner).context
        return None
    if isinstance(value, Traced):
        return value.context
    if kept and is_record(<PyObject *>value) and base_of_record(<PyObject *>value) != NULL:
        return context_of(<object>base_of_record(<PyObject *>value), 0)
    if depth and isinstance(value, (list, tuple)):
        # Not through __iter__, which a subclass may count or forbid.
        for item in value if type(value) is list or type(value) is tuple else base_items(value):
            context = context_of(item, depth - 1)
            if context is not None:
                return context
    return None


def trace_of(value):
    """The trace of a traced value, of a view of an adopted array, or of one within lists and tuples. Else None."""
    return context_of(value, 6)


def reinterpreted(cnp.ndarray cells not None, dtype):
    """``cells.view(dtype)`` between single cells and pairs of them, which NumPy forbids where cells are objects."""
    cdef object own = (<object>cells).dtype
    single, pair = (own, dtype) if own.itemsize < dtype.itemsize else (dtype, own)
    if single.names or pair != np.dtype([("real", single), ("imag", single)]):
        raise TypeError("expected a type of cell and its pair")
    # Bytes in the same layout show NumPy's own shape, strides and complaints.
    blank = new_array(np.ndarray, np.dtype(f"V{own.itemsize}"), cells, cnp.PyArray_STRIDES(cells), cells, 0, None)
    cdef cnp.ndarray model = blank.view(f"V{dtype.itemsize}")
    flags = cnp.PyArray_FLAGS(cells) & cnp.NPY_ARRAY_WRITEABLE
    return new_array(np.ndarray, dtype, model, cnp.PyArray_STRIDES(model), cells, flags, None)


def stand_in(Adopted array not None):
    return stand_in_for(array)


cdef PyObject *checked(array) except NULL:
    if not is_array(<PyObject *>array) and type(array) is not Adopted:
        raise TypeError("expected an array")
    return <PyObject *>array


def owner_of(array):
    """The array whose memory this one is a view of, or itself."""
    return <object>find_owner(checked(array))


cdef bint is_fresh(cnp.ndarray cells, list owners) except -1:
    """Whether a copy acts as these cells do, given the owners of all that they might be a view of."""
    owner = owner_of(cells)
    return cnp.PyArray_ISONESEGMENT(cells) and cnp.PyArray_ISWRITEABLE(cells) and not any([owner is each for each in owners])


def address_of(array):
    return <size_t>data_of(checked(array))


def layout_of(owner):
    """The cells of an owner in the order of its memory, and the bytes from each to the next. None unless it is lent."""
    loan = loans.get(<size_t><PyObject *>owner)
    return None if loan is None else (<Loan>loan).layout


cdef bint is_one_block(array) except -1:
    start = address_of(array)
    return np.lib.array_utils.byte_bounds(array) == (start, start + array.nbytes)


def adopt(cnp.ndarray array not None, ArrayCore stand_in not None, poison=None, tuple layout=None):
    """Make ``array`` forward to ``stand_in``. With ``poison``, fill its memory with that until it is given back."""
    if type(array) is not np.ndarray:
        raise TypeError("only an exact ndarray can be adopted")
    cdef Loan loan = Loan()
    loan.stand_in, loan.layout = stand_in, layout
    if poison is not None:
        if not array.size or not (cnp.PyArray_ISONESEGMENT(array) or is_one_block(array)):
            raise ValueError("the array's memory is not one block")
        loan.contents = PyBytes_FromStringAndSize(<char *>data_of(<void *>array), array.nbytes)
        cnp.PyArray_FillWithScalar(array, poison)
        loan.poison = PyBytes_FromStringAndSize(<char *>data_of(<void *>array), array.itemsize)
        stand_in.context.has_adopted = True
    loans[<size_t><PyObject *>array] = loan
    Py_SET_TYPE(<PyObject *>array, <PyTypeObject *>Adopted)


def lend(cnp.ndarray owner not None, list fields not None, poison, tuple layout not None):
    """As ``adopt``, for an owner that keeps its type. Only ``fields``, which are views of it, are poisoned."""
    cdef Loan loan = Loan()
    loan.stand_in, loan.layout = layout[0], layout
    loan.fields = [(field, field.copy(), np.full_like(field, poison).tobytes()) for field in fields]
    loan.stand_in.context.has_adopted = True
    loans[<size_t><PyObject *>owner], kept[<size_t><PyObject *>owner] = loan, owner
    for field in fields:
        cnp.PyArray_FillWithScalar(field, poison)


include "_shells.pxi"
