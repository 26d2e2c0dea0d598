cimport cython
cimport numpy as cnp

from sparsetrace.frontend.values._values cimport ArrayCore, Context


@cython.final
cdef class Contents:
    cdef ArrayCore stand_in
    cdef cnp.ndarray pool


cdef Context context_of(value, int depth)
cdef Context context_in_wrappers(value, int depth)
cdef Contents contents_of(array)
cdef ArrayCore inside(array)
cdef ArrayCore stand_in_for(adopted)
cdef bint is_fresh(cnp.ndarray cells, list owners) except -1
cdef int give_back_all(Context context) except -1
