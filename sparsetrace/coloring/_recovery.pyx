"""Kernels that plan and carry out the recovery of entries from sums of entries."""

cimport cython
from libc.stdint cimport int8_t, int32_t

import numpy as np

from ._common cimport answer_interrupt


def label_sums(lines, const int32_t[::1] colors):
    """Name the sum that each entry falls in by the first entry of its line with the same color; -1 if uncolored."""
    cdef const int32_t[::1] start = lines.indptr, index = lines.indices
    result = np.empty(index.shape[0], np.int32)
    cdef int32_t[::1] labels = result, first = np.full(np.max(colors, initial=0) + 1, -1, np.int32)
    cdef int32_t line, entry, color
    with nogil:
        for line in range(start.shape[0] - 1):
            answer_interrupt(line)
            for entry in range(start[line], start[line + 1]):
                color = colors[index[entry]]
                if color >= 0 and first[color] < start[line]:
                    first[color] = entry
                labels[entry] = first[color] if color >= 0 else -1
    return result


def peel(const int32_t[:, ::1] sums, Py_ssize_t count):
    """Solve for unknowns that each lie in up to two of ``count`` sums, always by a sum that has one unknown left.

    Returns which of its two sums gives each unknown (-1: neither), and the (target, source) pairs of unknowns to
    subtract, in order. Working breadth first reads directly whatever can be, and keeps chains of round-off short.
    """
    cdef Py_ssize_t size = sums.shape[1], head = 0, tail = 0, steps = 0
    sides, pairs = np.full(size, -1, np.int8), np.empty((size, 2), np.int32)
    cdef int8_t[::1] side_of = sides
    cdef int32_t[:, ::1] pair = pairs
    cdef int32_t[::1] left = np.zeros(count, np.int32), queue = np.empty(count, np.int32)
    cdef int32_t[::1] members = np.zeros(count, np.int32)  # XOR of the unknowns left: at the end, the last one
    cdef int32_t unknown, total, other, side
    with nogil:
        for side in range(2):
            for unknown in range(size):
                total = sums[side, unknown]
                if total >= 0:
                    left[total] += 1
                    members[total] ^= unknown
        for total in range(count):
            if left[total] == 1:
                queue[tail] = total
                tail += 1
        while head < tail:
            answer_interrupt(head)
            total = queue[head]
            head += 1
            if left[total] != 1:
                continue
            unknown = members[total]
            side = side_of[unknown] = sums[0, unknown] != total
            other = sums[1 - side, unknown]
            if other >= 0:
                left[other] -= 1
                members[other] ^= unknown
                if left[other] == 1:
                    queue[tail] = other
                    tail += 1
        for head in range(tail):
            if left[queue[head]] == 1:
                unknown = members[queue[head]]
                other = sums[1 - side_of[unknown], unknown]
                if other >= 0 and left[other] == 1:
                    pair[steps, 0], pair[steps, 1] = members[other], unknown
                    steps += 1
    return sides, pairs[:steps].copy()


def gather(
    const cython.floating[:, :] product, const int32_t[::1] lines, const int32_t[::1] colors, cython.floating[:] out
):
    """``out[:] = product[lines, colors]``, for indices known to be in range."""
    cdef Py_ssize_t k
    with nogil:
        for k in range(lines.shape[0]):
            out[k] = product[lines[k], colors[k]]


def read_colors(
    rows, const int32_t[::1] colors, int32_t start, const double[:, :] product, bint reverse, double[::1] out
):
    """Write the entries that the products of a one-sided coloring's colors from `start` on hold. It needs no plan."""
    cdef const int32_t[::1] bounds = rows.indptr, index = rows.indices
    cdef Py_ssize_t m = rows.size, n = rows.width, count = product.shape[0 if reverse else 1], row, entry, color
    if (colors.shape[0], product.shape[1 if reverse else 0]) != ((m, n) if reverse else (n, m)) or len(out) != rows.nnz:
        raise ValueError("the product does not fit the pattern")
    with nogil:
        for row in range(m):
            if not reverse:
                for entry in range(bounds[row], bounds[row + 1]):
                    color = colors[index[entry]] - start
                    if <size_t>color < <size_t>count:
                        out[entry] = product[row, color]
            elif 0 <= colors[row] - start < count:
                for entry in range(bounds[row], bounds[row + 1]):
                    out[entry] = product[colors[row] - start, index[entry]]


def read_stars(rows, const int32_t[::1] colors, int32_t start, const double[:, :] product, double[::1] out):
    """The same for a star coloring. An entry is alone in its color in its own row, or else its mirror image is."""
    cdef const int32_t[::1] bounds = rows.indptr, index = rows.indices
    cdef Py_ssize_t n = rows.size, count = product.shape[1], row, column, entry, line, color
    if not n == rows.width == colors.shape[0] == product.shape[0] or len(out) != rows.nnz:
        raise ValueError("the product does not fit the pattern")
    cdef int32_t[::1] mirrors = np.array(bounds)  # the next entry of each row's upper part, once that row is done
    cdef int32_t[::1] members = np.zeros(np.max(colors, initial=0) + 2, np.int32)  # in this row, from color -1 on
    with nogil:
        for row in range(n):
            for entry in range(bounds[row], bounds[row + 1]):
                members[colors[index[entry]] + 1] += 1
            entry = bounds[row]
            while entry < bounds[row + 1] and index[entry] <= row:
                column, mirrors[row] = index[entry], entry
                if mirrors[column] == bounds[column + 1] or index[mirrors[column]] != row:
                    raise ValueError("the pattern is not symmetric")
                line, color = row, colors[column]
                if color < 0 or members[color + 1] > 1:
                    line, color = column, colors[row]
                if 0 <= color - start < count:
                    out[entry] = out[mirrors[column]] = product[line, color - start]
                mirrors[column] += 1
                entry += 1
            mirrors[row] = entry
            for entry in range(bounds[row], bounds[row + 1]):
                members[colors[index[entry]] + 1] = 0


def substitute(double[:] values, const int32_t[:, ::1] pairs):
    """Subtract each source from its target, in place."""
    cdef Py_ssize_t step
    with nogil:
        for step in range(pairs.shape[0]):
            values[pairs[step, 0]] -= values[pairs[step, 1]]
