"""The check's passes over a point and over f's outputs. In NumPy each is a dozen calls, which a small f would feel."""

from libc.math cimport fabs, isfinite

import numpy as np


def moved(const double[:] values, const double[::1] factors):
    cdef Py_ssize_t count = values.shape[0], period = factors.shape[0], start = 0, k
    if count and not period:
        raise ValueError("there are no factors")
    result = np.empty(count)
    cdef double[::1] out = result
    cdef double value
    while start < count:
        for k in range(min(period, count - start)):
            value = values[start + k]
            out[start + k] = 1 - factors[k] if value == 0 else value * factors[k]
        start += period
    return result


def gaps(const double[:] traced, const double[:] plain, double absolute, double relative, double of_largest):
    cdef Py_ssize_t count = plain.shape[0], k
    if traced.shape[0] != count:
        raise ValueError("the outputs differ in number")
    cdef double largest = 0
    for k in range(count):
        if isfinite(plain[k]):
            largest = max(largest, fabs(plain[k]))
    result = np.empty(count)
    cdef double[::1] out = result
    cdef bint has_gap = False
    absolute += of_largest * largest
    for k in range(count):
        out[k] = fabs(traced[k] - plain[k]) - (absolute + relative * fabs(plain[k])) if isfinite(plain[k]) else 0
        has_gap |= not out[k] <= 0
    return result, has_gap
