cimport cython
from libc.stdint cimport int64_t, uint64_t


@cython.no_gc
cdef class LazySet:
    cdef object content  # None until a union is carried out
    cdef LazySet left, right, base
    cdef int64_t size, debt
    cdef uint64_t visit

    cdef LazySet blank(self)
    cdef int merge(self, list leaves) except -1
    cdef list leaves(self, bint share)
    cdef int settle(self, bint share=*) except -1


@cython.no_gc
cdef class IndexSet(LazySet):
    cpdef bitmap(self)


@cython.no_gc
cdef class PairSet(LazySet):
    cdef int64_t max_entries


cdef LazySet join(LazySet a, LazySet b)
cdef IndexSet singleton(index)
cpdef PairSet product(IndexSet a, IndexSet b, int64_t max_entries)
cdef void bury(first, second) noexcept
