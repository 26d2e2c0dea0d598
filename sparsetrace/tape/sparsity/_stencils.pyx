"""The quick way to the pattern of a stencil.

Array operations and regular loops record their nodes at even spacings. The nodes behind one row, each moved on
by its own step, are then the nodes behind the next. So one row is searched, the tape is checked to repeat
itself, which vectorises, and a whole run of rows is written down. No memory is needed for each node.
"""

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memchr, memset

from sparsetrace.rules.inline cimport DA, DAA, DAB, DB, DBB
from sparsetrace.tape.sparsity.terms cimport ALL_TERMS, NONZERO_TERMS, TERMS
from sparsetrace.tape.stretches cimport Stretch, stretches_in

import numpy as np


cdef extern from "intrinsics.h" nogil:
    int count_bits(uint32_t bits)


cdef enum:
    # Beyond these, index sets are quicker.
    MOST_NODES = 512  # and terms
    WIDEST_FRONT = 128
    SHORTEST_MEAN_RUN = 8
    FREE_RUNS = 64  # of a Hessian, before their mean length counts

    LONGEST_CHECK = 1024  # in rows, so that the part of the tape under check stays in the cache
    TILE = 8

# The node `node + k * step`, behind row k of a run.
cdef struct Track:
    int64_t node
    int64_t step


cdef inline int64_t evenly_spaced(const int32_t *array, Track track, int64_t start, int64_t stop) noexcept nogil:
    """The first k from `start` on where the array along the track breaks its spacing, or else `stop`."""
    cdef const int32_t *along = array + track.node
    cdef uint32_t spacing = <uint32_t>along[track.step] - <uint32_t>along[0], broken = 0
    cdef int64_t k
    if track.step == 1:
        for k in range(start, stop):
            broken |= (<uint32_t>along[k] - <uint32_t>along[k - 1]) ^ spacing
    else:
        for k in range(start, stop):
            broken |= (<uint32_t>along[k * track.step] - <uint32_t>along[(k - 1) * track.step]) ^ spacing
    if not broken:
        return stop
    for k in range(start, stop):
        if <uint32_t>along[k * track.step] - <uint32_t>along[(k - 1) * track.step] != spacing:
            return k
    return stop


cdef inline int64_t all_alike(const uint8_t *array, Track track, int64_t start, int64_t stop) noexcept nogil:
    """The first k from `start` on where the array along the track changes, or else `stop`."""
    cdef const uint8_t *along = array + track.node
    cdef uint8_t broken = 0
    cdef int64_t k
    if track.step == 1:
        for k in range(start, stop):
            broken |= along[k] ^ along[0]
    else:
        for k in range(start, stop):
            broken |= along[k * track.step] ^ along[0]
    if not broken:
        return stop
    for k in range(start, stop):
        if along[k * track.step] != along[0]:
            return k
    return stop


@cython.final
cdef class ShiftedRows:
    """Rows that are shifted copies of the first of them."""

    cdef const uint8_t[::1] codes, partials_of_code
    cdef const int32_t[::1] first, second, lists
    cdef bytes packed_stretches
    cdef const Stretch *stretches
    cdef Py_ssize_t n_stretches
    cdef int64_t n_inputs, length
    cdef Track searched[MOST_NODES]
    cdef bint is_stretched[MOST_NODES]  # and so known to have evenly spaced operands
    cdef int32_t guesses[MOST_NODES]
    cdef Track front[WIDEST_FRONT]  # sorted by node; when the search ends, the row's columns
    cdef Py_ssize_t n_searched, width

    def __init__(self, links, outline):
        graph = links.graph
        self.codes, self.partials_of_code, self.n_inputs = links.codes, links.partials_of_code, graph.n_inputs
        self.lists, (self.first, self.second, self.packed_stretches) = graph.operands, outline
        self.stretches, self.n_stretches = stretches_in(self.packed_stretches), len(self.packed_stretches) // sizeof(Stretch)

    cdef inline void keep_positive(self, int64_t gap, int64_t growth) noexcept nogil:
        """End the run before `gap + k * growth` falls to zero."""
        if gap + (self.length - 1) * growth <= 0:
            self.length = (gap - 1) // -growth + 1

    cdef inline Py_ssize_t stretches_before(self, int64_t node, Py_ssize_t guess) noexcept nogil:
        cdef Py_ssize_t low = 0, high = self.n_stretches, middle
        if guess + 1 < high and self.stretches[guess + 1].stop > node:
            high = guess + 1
        if guess and self.stretches[guess - 1].stop <= node:
            low = guess
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.stretches[middle].stop <= node else (low, middle)
        return low

    cdef inline const Stretch *stay_in_part(self, Track track) noexcept nogil:
        """The stretch where the track starts, or NULL between two. The run ends where the track leaves that part."""
        # The search of the run before has mostly been at the same stretch by this turn, or at the one before it.
        cdef Py_ssize_t before = self.stretches_before(track.node, self.guesses[self.n_searched])
        cdef const Stretch *stretch = self.stretches + before
        cdef int64_t start = self.stretches[before - 1].stop if before else 0
        cdef int64_t stop = stretch.start if before < self.n_stretches else self.codes.shape[0]
        cdef bint is_inside = stop <= track.node
        if is_inside:
            start, stop = stretch.start, stretch.stop
        self.guesses[self.n_searched] = before
        self.keep_positive(track.node + 1 - start, track.step)
        self.keep_positive(stop - track.node, -track.step)
        return stretch if is_inside else NULL

    cdef inline bint follow_operand(self, int side, const Stretch *stretch, Track track) noexcept nogil:
        if stretch == NULL:
            return self.follow(&self.second[0] if side else &self.first[0], track, track.node)
        cdef int64_t step = stretch.steps[side]
        return self.add(stretch.operands[side] + (track.node - stretch.start) * step, track.step * step, track.node)

    cdef inline bint follow(self, const int32_t *array, Track track, int64_t bound) noexcept nogil:
        """Add the nodes that the array names along the track."""
        cdef int64_t node = array[track.node]
        return self.add(node, array[track.node + track.step] - node if self.length > 1 else 0, bound)

    cdef inline bint add(self, int64_t node, int64_t step, int64_t bound) noexcept nogil:
        """Add a track to the front. Its first node must lie below the bound."""
        cdef Py_ssize_t place = self.width, k
        if not 0 <= node < bound or self.width == WIDEST_FRONT:
            return False
        if self.length == 1:
            step = 0
        self.keep_positive(node + 1, step)
        if node < self.n_inputs:
            self.keep_positive(self.n_inputs - node, -step)
        else:
            self.keep_positive(node + 1 - self.n_inputs, step)
            self.keep_positive(self.codes.shape[0] - node, -step)
        while place and self.front[place - 1].node > node:
            place -= 1
        if place and self.front[place - 1].node == node:
            if self.front[place - 1].step != step:
                self.length = 1
            return True
        for k in range(self.width, place, -1):
            self.front[k] = self.front[k - 1]
        self.front[place] = Track(node, step)
        self.width += 1
        return True

    cdef inline Track lists_along(self, Track track) noexcept nogil:
        """The start of each dot's list of operands."""
        cdef int64_t start = self.first[track.node]
        return Track(start, self.first[track.node + track.step] - start if self.length > 1 else 0)

    cdef bint follow_terms(self, Track track) noexcept nogil:
        if self.length > 1 and self.codes[track.node + track.step] != self.codes[track.node]:
            self.length = 1
        cdef Track lists = self.lists_along(track)
        cdef Py_ssize_t k
        if self.lists[lists.node + lists.step] != self.lists[lists.node]:
            self.length = 1
        for k in range(1, self.lists[lists.node] + 1):
            if not self.follow(&self.lists[0], Track(lists.node + k, lists.step), track.node):
                return False
        return True

    cdef int64_t check_terms(self, Track track, int64_t start, int64_t end) noexcept nogil:
        """The lengths come first, so that no list is read past its end."""
        cdef Track lists = self.lists_along(track)
        cdef Py_ssize_t k
        end = evenly_spaced(&self.first[0], track, start, end)
        for k in range(self.lists[lists.node] + 1):
            end = evenly_spaced(&self.lists[0], Track(lists.node + k, lists.step), start, end)
        return end

    cdef int64_t find(self, const int32_t *roots, int64_t count) noexcept nogil:
        """How many of these nodes, the first of them on, give shifted rows. 0 if there is too much behind the first."""
        self.length = count
        if not self.search(roots):
            return 0
        self.check(roots)
        return self.length

    cdef bint search(self, const int32_t *roots) noexcept nogil:
        """Find the columns of the first row, latest node first, unless there is too much behind it."""
        cdef Track track
        cdef const Stretch *stretch
        cdef Py_ssize_t k, n_terms = 0
        cdef int partials
        self.n_searched = self.width = 0
        if not self.follow(roots, Track(0, 1), self.codes.shape[0]):
            return False
        while self.width and self.front[self.width - 1].node >= self.n_inputs:
            if self.n_searched + n_terms >= MOST_NODES:
                return False
            self.width -= 1
            track = self.front[self.width]
            stretch = self.stay_in_part(track) if self.n_stretches else NULL
            self.searched[self.n_searched], self.is_stretched[self.n_searched] = track, stretch != NULL
            self.n_searched += 1
            partials = self.partials_of_code[self.codes[track.node]]
            if partials & TERMS:
                n_terms += self.lists[self.first[track.node]]
                if partials & NONZERO_TERMS or n_terms > MOST_NODES or not self.follow_terms(track):
                    return False
            if partials & DA and not self.follow_operand(0, stretch, track):
                return False
            if partials & DB and not self.follow_operand(1, stretch, track):
                return False
        for k in range(1, self.width):
            self.keep_positive(self.front[k].node - self.front[k - 1].node, self.front[k].step - self.front[k - 1].step)
        return True

    cdef void check(self, const int32_t *roots) noexcept nogil:
        """End the run where the tape stops repeating itself."""
        cdef int64_t start = 1, stop, end
        cdef Track track
        cdef Py_ssize_t k
        cdef int partials
        while start < self.length:
            stop = end = min(self.length, start + min(8 * start + 24, LONGEST_CHECK))
            # Runs mostly break near the inputs, so look there first.
            for k in range(self.n_searched - 1, -1, -1):
                track = self.searched[k]
                if track.step == 0:
                    continue
                partials = self.partials_of_code[self.codes[track.node]]
                end = all_alike(&self.codes[0], track, start, end)
                if partials & ALL_TERMS:
                    end = self.check_terms(track, start, end)
                if partials & DA and not self.is_stretched[k]:
                    end = evenly_spaced(&self.first[0], track, start, end)
                if partials & DB and not self.is_stretched[k]:
                    end = evenly_spaced(&self.second[0], track, start, end)
            end = evenly_spaced(roots, Track(0, 1), start, end)
            if end < stop:
                self.length = end
            start = stop

    cdef void write(self, int32_t *starts, int32_t *columns) noexcept nogil:
        """A tile of rows at a time, so that narrow ones fill vector instructions too."""
        cdef int32_t width = self.width, length = self.length, start = starts[0], rows = min(length, TILE), k
        cdef uint32_t tile[TILE * WIDEST_FRONT]
        cdef uint32_t moves[TILE * WIDEST_FRONT]
        cdef Py_ssize_t place, done = 0, count
        for k in range(length):
            starts[k + 1] = start + (k + 1) * width
        for k in range(rows):
            for place in range(width):
                tile[k * width + place] = self.front[place].node + k * self.front[place].step
                moves[k * width + place] = rows * self.front[place].step
        while (count := min(rows * width, length * width - done)) > 0:
            for place in range(count):
                columns[start + done + place] = tile[place]
                tile[place] += moves[place]
            done += count


def stencil_rows(links, int64_t max_entries):
    """The pattern as ``(indices, indptr)``, or None if the tape is no stencil or the pattern too large."""
    cdef ShiftedRows run = ShiftedRows(links, links.graph.outline)
    cdef const int32_t[::1] outputs = links.graph.outputs
    cdef int64_t n_rows = outputs.shape[0], row = 0, n_runs = 0, entries = 0, needed
    cdef int64_t free_runs = min(16, 3 + n_rows // 32) + n_rows // 128  # before their mean length counts
    indptr, indices = np.empty(n_rows + 1, np.int32), np.empty(1, np.int32)
    cdef int32_t[::1] starts = indptr, columns = indices
    max_entries = min(max_entries, INT32_MAX - 1)
    starts[0] = 0
    with nogil:
        while row < n_rows:
            n_runs += 1
            if n_runs > free_runs + row // SHORTEST_MEAN_RUN or not run.find(&outputs[row], n_rows - row):
                break
            needed = entries + run.length * run.width
            if needed > max_entries:
                break
            if needed >= columns.shape[0]:
                with gil:
                    larger = np.empty(min(entries + (n_rows - row) * run.width, max_entries) + 1, np.int32)
                    larger[:entries] = indices[:entries]
                    columns = indices = larger
            run.write(&starts[row], &columns[0])
            row, entries = row + run.length, needed
    return (indices[:entries], indptr) if row == n_rows else None


include "_bands.pxi"
