from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t, uint64_t


cdef extern from *:
    """
    #ifdef _MSC_VER
    #include <intrin.h>
    static int lowest_bit(unsigned long long word) { unsigned long k; _BitScanForward64(&k, word); return (int) k; }
    #else
    #define lowest_bit __builtin_ctzll
    #endif
    """
    int lowest_bit(uint64_t word) noexcept nogil


cdef inline uint64_t bit(int64_t position) noexcept nogil:
    return (<uint64_t> 1) << (position & 63)


cdef inline uint64_t scramble(uint64_t word) noexcept nogil:
    """A hash, and applied to a counter a random number that is the same on every platform."""
    word = (word ^ (word >> 31)) * 0x9E3779B97F4A7C15ULL
    word = (word ^ (word >> 29)) * 0x9E3779B97F4A7C15ULL
    return word ^ (word >> 32)


cdef inline int answer_interrupt(int64_t step, int64_t degree=0) except -1 nogil:
    """Look for Ctrl-C now and then, and more often where a vertex's degree makes each step slow."""
    if step & 15 == 15 and (step & 4095 == 4095 or degree > 128):
        with gil:
            PyErr_CheckSignals()
    return 0
