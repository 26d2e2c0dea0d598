cimport cython
cimport numpy as cnp
from libc.stdint cimport int32_t

from sparsetrace.tape._recording cimport Recording


cdef class Context:
    cdef readonly object engine
    cdef public object memo, templates
    cdef public object on_steps  # hears of work, in which an operand counts as one
    cdef object array_type
    cdef Recording tape  # the engine, if it is a tape and the trace is running
    cdef readonly bint running, intercepting
    cdef public bint watching  # the user's code has `except` clauses
    cdef public bint is_joining  # even a branch whose value is known may have both its arms followed
    cdef public bint tests_booleans  # the user's code has `is True`
    cdef public int open_logs  # of calls of a solver's callback, whose choices need guards even in a pattern
    cdef public bint gives_shells  # the user's code gets true ndarrays, since it tests their type
    cdef readonly bint has_adopted, written_unseen  # an array was adopted; something then wrote to its memory


cdef class Traced:
    pass


@cython.final
@cython.no_gc
cdef class TracerScalar(Traced):
    cdef readonly Context context
    cdef int32_t node  # the cell, on a tape
    cdef object boxed  # the cell, anywhere else
    cdef Py_UCS4 code
    cdef readonly bint builtin


cdef class ArrayCore(Traced):
    cdef readonly Context context
    cdef public cnp.ndarray cells
    cdef Py_UCS4 code


cdef object scalar_operation(int op, left, right)
cdef object quick_operation(int op, left, right)
cdef bint quick_in_place(ArrayCore array, int op, other) except -1
cdef object get_item(ArrayCore array, key)
cdef int set_item(ArrayCore array, key, value) except -1
