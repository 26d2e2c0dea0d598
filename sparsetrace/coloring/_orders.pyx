"""Vertex orders that change their degrees as they go, in time linear in the neighborhoods.

A vertex's neighbors are its line of ``graph`` or, given ``onward``, all that its lines of ``onward`` list.
"""

cimport cython
from libc.stdint cimport int32_t, uint64_t

import numpy as np

from ._common cimport answer_interrupt, bit

cdef enum:
    SATURATION_WORDS = 4  # saturation tells this many times 64 colors apart, which keeps its memory linear


@cython.final
cdef class Neighborhoods:
    cdef const int32_t[::1] start, index, onward_start, onward_index
    cdef int32_t[::1] found
    cdef unsigned char[::1] is_found
    cdef bint two_steps
    cdef Py_ssize_t size, work

    def __init__(self, graph, onward):
        self.start, self.index, self.size = graph.indptr, graph.indices, graph.size
        self.two_steps = onward is not None
        if self.two_steps:
            self.onward_start, self.onward_index = onward.indptr, onward.indices
        self.found, self.is_found = np.empty(self.size + 1, np.int32), np.zeros(self.size, np.uint8)

    cdef Py_ssize_t find(self, int32_t v) except -1 nogil:
        """Put the neighbors of v in ``found``, once each, and return their number."""
        cdef Py_ssize_t k, j, count = 0
        cdef int32_t w
        self.work += 1
        answer_interrupt(self.work)
        if not self.two_steps:
            for k in range(self.start[v], self.start[v + 1]):
                self.found[count] = self.index[k]
                count += 1
            return count
        cdef int32_t* found = &self.found[0]
        cdef unsigned char* is_found = &self.is_found[0]
        is_found[v] = True
        for k in range(self.start[v], self.start[v + 1]):
            self.work += 1
            answer_interrupt(self.work)
            for j in range(self.onward_start[self.index[k]], self.onward_start[self.index[k] + 1]):
                w = found[count] = self.onward_index[j]
                count += not is_found[w]
                is_found[w] = True
        for k in range(count):
            is_found[found[k]] = False
        is_found[v] = False
        return count


@cython.final
cdef class Buckets:
    """Vertices in doubly linked lists by key. Of equal keys, the one changed last comes out first."""

    cdef int32_t[::1] key, head, before, after
    cdef int32_t least, most

    def __init__(self, keys, const int32_t[::1] ties):
        self.key = np.array(keys, np.int32)
        self.head = np.full(len(keys) + 1, -1, np.int32)
        self.before, self.after = np.empty_like(self.key), np.empty_like(self.key)
        cdef Py_ssize_t k
        for k in range(ties.shape[0] - 1, -1, -1):
            self.link(ties[k])

    cdef inline void link(self, int32_t v) noexcept nogil:
        cdef int32_t key = self.key[v]
        self.before[v], self.after[v] = -1, self.head[key]
        if self.head[key] >= 0:
            self.before[self.head[key]] = v
        self.head[key] = v
        self.least, self.most = min(self.least, key), max(self.most, key)

    cdef inline void unlink(self, int32_t v) noexcept nogil:
        if self.before[v] >= 0:
            self.after[self.before[v]] = self.after[v]
        else:
            self.head[self.key[v]] = self.after[v]
        if self.after[v] >= 0:
            self.before[self.after[v]] = self.before[v]

    cdef inline void change(self, int32_t v, int32_t amount) noexcept nogil:
        if self.key[v] >= 0:
            self.unlink(v)
            self.key[v] += amount
            self.link(v)

    cdef inline int32_t pop(self, bint largest) noexcept nogil:
        while self.head[self.most] < 0:
            self.most -= 1
        while self.head[self.least] < 0:
            self.least += 1
        cdef int32_t v = self.head[self.most if largest else self.least]
        self.unlink(v)
        self.key[v] = -1
        return v


def degrees(graph, onward):
    """The number of neighbors of each vertex."""
    cdef Neighborhoods near = Neighborhoods(graph, onward)
    result = np.empty(near.size, np.int32)
    cdef int32_t[::1] counts = result
    cdef int32_t v
    with nogil:
        for v in range(near.size):
            counts[v] = near.find(v)
    return result


def by_dynamic_key(graph, onward, keys, ties, bint largest, int32_t change):
    """Take the vertex with the largest or smallest key, add ``change`` to its neighbors' keys, and so on."""
    cdef Neighborhoods near = Neighborhoods(graph, onward)
    cdef Buckets buckets = Buckets(keys, ties)
    result = np.empty(near.size, np.int32)
    cdef int32_t[::1] order = result
    cdef Py_ssize_t step, k, count
    with nogil:
        for step in range(near.size):
            order[step] = buckets.pop(largest)
            count = near.find(order[step])
            for k in range(count):
                buckets.change(near.found[k], change)
    return result


def by_saturation(graph, onward, ties):
    """Color first-fit, always the vertex with the most colors around it, and return the order that this took."""
    cdef Neighborhoods near = Neighborhoods(graph, onward)
    cdef Buckets buckets = Buckets(np.zeros(near.size, np.int32), ties)
    result = np.empty(near.size, np.int32)
    cdef int32_t[::1] order = result
    cdef int32_t[::1] colors = np.full(near.size, near.size, np.int32)  # a color that is never reached
    cdef int32_t[::1] banned_for = np.full(near.size + 1, -1, np.int32)
    cdef uint64_t[:, ::1] around = np.zeros((SATURATION_WORDS, near.size), np.uint64)
    cdef Py_ssize_t step, k, count, word
    cdef int32_t v, w, color
    with nogil:
        for step in range(near.size):
            v = order[step] = buckets.pop(True)
            count = near.find(v)
            for k in range(count):
                banned_for[colors[near.found[k]]] = v
            color = 0
            while banned_for[color] == v:
                color += 1
            colors[v] = color
            word = (color >> 6) % SATURATION_WORDS
            for k in range(count):
                w = near.found[k]
                if not around[word, w] & bit(color):
                    around[word, w] |= bit(color)
                    buckets.change(w, 1)
    return result
