"""Kernels that read a stencil off a pattern and search for a lattice coloring of it."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t

import numpy as np

from ._common cimport answer_interrupt, scramble

cdef enum:
    SLOTS = 16384


@cython.final
cdef class Tally:
    """Adds up weights by key, and keeps the first example of each key: a row (first, second, weight) of ``kinds``."""

    cdef int32_t[::1] kind_at
    cdef uint64_t[::1] keys
    cdef int64_t[:, ::1] kinds
    cdef Py_ssize_t count

    def __init__(self):
        self.kind_at = np.full(SLOTS, -1, np.int32)
        self.keys, self.kinds = np.empty(SLOTS // 2, np.uint64), np.empty((SLOTS // 2, 3), np.int64)

    cdef inline bint add(self, uint64_t key, int64_t first, int64_t second, int64_t weight) noexcept nogil:
        """Returns False once the tally is full."""
        cdef Py_ssize_t slot = scramble(key) % SLOTS
        while self.kind_at[slot] >= 0:
            if self.keys[self.kind_at[slot]] == key:
                self.kinds[self.kind_at[slot], 2] += weight
                return True
            slot = (slot + 1) % SLOTS
        if self.count == SLOTS // 2:
            return False
        self.kind_at[slot], self.keys[self.count] = self.count, key
        self.kinds[self.count, 0], self.kinds[self.count, 1], self.kinds[self.count, 2] = first, second, weight
        self.count += 1
        return True


def pair_kinds(rows, const uint64_t[::1] code, Py_ssize_t most_shapes, int64_t budget):
    """Class the pairs of columns that share a row by the difference of their codes.

    Returns a row (first column, second column, number of pairs) for each class, or None if the pattern is too
    irregular. Rows of one shape, which are shifted copies of one another, are visited once.
    """
    cdef const int32_t[::1] start = rows.indptr, column = rows.indices
    cdef Tally shapes = Tally(), pairs = Tally()
    cdef Py_ssize_t row, k, j
    cdef int64_t begin, end
    cdef uint64_t shape
    cdef bint regular = True
    with nogil:
        for row in range(start.shape[0] - 1):
            answer_interrupt(row)
            shape = 0
            for k in range(start[row] + 1, start[row + 1]):
                shape += scramble(code[column[k]] - code[column[start[row]]])
            regular = shapes.add(shape, start[row], start[row + 1], 1) and shapes.count <= most_shapes
            if not regular:
                break
        for row in range(shapes.count):
            begin, end = shapes.kinds[row, 0], shapes.kinds[row, 1]
            budget -= (end - begin) * (end - begin) // 2
            if not regular or budget < 0:
                break
            for k in range(begin, end):
                for j in range(k + 1, end):
                    regular &= pairs.add(code[column[j]] - code[column[k]], column[k], column[j], shapes.kinds[row, 2])
    return np.array(pairs.kinds[: pairs.count]) if regular and budget >= 0 else None


def find_multipliers(const int64_t[:, ::1] steps, const int64_t[::1] level_start, int64_t modulus, int64_t budget):
    """Search depth first for ``a`` with no zero in ``steps @ a % modulus``. Returns it, or None, and the budget left.

    The steps from ``level_start[k]`` to ``level_start[k + 1]`` are zero past place k, so they are tested as soon as
    ``a[k]`` is chosen.
    """
    cdef Py_ssize_t level = 0, step, k
    result = np.zeros(steps.shape[1], np.int64)
    cdef int64_t[::1] a = result
    cdef int64_t total
    with nogil:
        while 0 <= level < a.shape[0] and budget > 0:
            a[level] += 1
            if a[level] > modulus:
                a[level] = 0
                level -= 1
            elif level > 0 or modulus % a[0] == 0:  # any other first multiplier is a divisor's, with colors renamed
                for step in range(level_start[level], level_start[level + 1]):
                    budget -= 1
                    total = 0
                    for k in range(level + 1):
                        total += steps[step, k] * a[k]
                    if total % modulus == 0:
                        break
                else:
                    level += 1
                budget -= 1
    return result if level == a.shape[0] else None, budget
