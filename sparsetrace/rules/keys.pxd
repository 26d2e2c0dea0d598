# Keys: 64-bit hashes of how a value was computed, so that an expression is known again when it is written twice.
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from sparsetrace.rules.inline cimport *

cdef enum:
    STAND_IN = 1  # the lowest bit of a key


cdef inline uint64_t mixed(uint64_t key, uint64_t more) noexcept:
    key = ((key ^ (key >> 30)) + 0x9E3779B97F4A7C15ULL) * 0xBF58476D1CE4E5B9ULL + more
    key = (key ^ (key >> 27)) * 0x94D049BB133111EBULL
    return (key ^ (key >> 31)) >> 1 << 1


cdef inline uint64_t constant_key(double value) noexcept:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return mixed(mixed(mixed(OP_constant, 0), bits), bits >> 32)


cdef inline uint64_t unique_key(uint64_t serial) noexcept:
    return mixed(mixed(OP_input, 0), serial)


cdef inline uint64_t result_key(int op, uint64_t a, uint64_t b, uint64_t serial) noexcept:
    # Joins, opaque results, copies by `+`, and arithmetic on any of them may stand in for values that are not spelled
    # out. Those can differ although they look alike.
    cdef bint is_test = OP_less <= op <= OP_logical_xor or op == OP_absolute
    if op == OP_keep_if or op == OP_opaque or op == OP_positive or ((a | b) & STAND_IN and not is_test):
        return unique_key(serial) | STAND_IN
    return mixed(mixed(mixed(op, 0), a), b)
