"""The store of lookup tables. See lookups.h."""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdlib cimport calloc
from libc.string cimport memcmp, memcpy


cdef extern from "lookups.h":
    const char *LOOKUP_CAPSULE
    enum: LOOKUP_CAPACITY

# Only the pages that are written to take up memory. The first number stays 0, and so names no table.
cdef double *numbers = <double *>calloc(LOOKUP_CAPACITY, sizeof(double))
cdef Py_ssize_t used = 1
cdef dict places = {}  # by the hash of the entries
if numbers == NULL:
    raise MemoryError("no memory is left for lookup tables")
store = PyCapsule_New(numbers, LOOKUP_CAPSULE, NULL)


def number_of(bytes entries not None):
    """See the stub."""
    global used
    cdef Py_ssize_t length = len(entries) // sizeof(double), size = length * sizeof(double), place
    key = hash(entries)
    if key in places:
        place = places[key]
        return place if numbers[place] == length and not memcmp(numbers + place + 1, <char *>entries, size) else None
    if not 0 < length < LOOKUP_CAPACITY - used:
        return None
    place, used = used, used + length + 1
    numbers[place] = length
    memcpy(numbers + place + 1, <char *>entries, size)
    places[key] = place
    return place
