# Stretches, for kernels to cimport. Only a recording makes them, so they need no checks.
from libc.stdint cimport int32_t

cdef extern from "sparsetrace/tape/stretches.h" nogil:
    ctypedef struct Stretch:
        int32_t start, stop
        int32_t operands[2]
        int32_t steps[2]

    void evaluate_stretch(int op, const Stretch *stretch, double *values)


cdef inline const Stretch *stretches_in(bytes packed) noexcept:
    return <const Stretch *><const char *>packed
