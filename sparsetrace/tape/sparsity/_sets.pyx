"""Index sets over a circuit. See ``sets.py``."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memmove

import numpy as np


cdef extern from "intrinsics.h" nogil:
    int count_bits(uint32_t bits)
    int lowest_bit(uint64_t bits)
    void prefetch(const void *address)


cdef enum:
    # The label of a wire is twice the number of the set that it goes into, or 0 if it is dead.
    OWN_SET = 1  # added for an input, an output, and a gate that several sets read

    FOR_EVER = 0x7FFFFFFF
    HEADER = 2  # the size of a Set, in chunks
    AHEAD = 16  # gates
    WORK_BETWEEN_SIGNALS = 1 << 22

# The members of a set among the 32 indices from 32 * word on.
cdef struct Chunk:
    int32_t word
    uint32_t bits

# In the store a set is followed by its chunks, in no order.
cdef struct Set:
    int32_t number
    int32_t last_reader  # the set may go once this one has been gathered
    int32_t merged_into  # spares merging it twice into one set
    int32_t n_chunks


cdef inline Chunk *chunks_of(Set *members) noexcept nogil:
    return <Chunk *>(members + 1)


cdef inline Chunk *add_bits(uint32_t *bitmap, Chunk *end, int32_t word, uint32_t bits) noexcept nogil:
    """Add bits to the bitmap, and list the word if it was empty. Returns the new end of the list."""
    cdef uint32_t before = bitmap[word]
    bitmap[word] = before | bits
    end.word = word
    return end + (before == 0)


cdef int by_word(const void *a, const void *b) noexcept nogil:
    return (<const Chunk *>a).word - (<const Chunk *>b).word


cdef inline void sort(Chunk *chunks, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k, j
    cdef Chunk chunk
    for k in range(1, count):
        chunk, j = chunks[k], k
        while j and chunks[j - 1].word > chunk.word:
            chunks[j] = chunks[j - 1]
            j -= 1
        chunks[j] = chunk
        if k - j > 32:
            qsort(chunks, count, sizeof(Chunk), by_word)
            return


cdef inline int64_t size_of(Set *members) noexcept nogil:
    cdef int64_t size = 0
    cdef Py_ssize_t k
    for k in range(members.n_chunks):
        size += count_bits(chunks_of(members)[k].bits)
    return size


cdef inline void write_members(Set *members, int32_t *column) noexcept nogil:
    cdef Py_ssize_t k
    cdef Chunk chunk
    sort(chunks_of(members), members.n_chunks)
    for k in range(members.n_chunks):
        chunk = chunks_of(members)[k]
        while chunk.bits:
            column[0] = 32 * chunk.word + lowest_bit(chunk.bits)
            column += 1
            chunk.bits &= chunk.bits - 1


@cython.final
cdef class SetSweep:
    """Gathers the index set of each output, and of each gate that serves more than one other set.

    Sets are numbered in the order of their gates, after the inputs. Each is the union of its *parts*, which are inputs
    and earlier sets. Listing those takes two passes along the gates, where a search would miss the cache at every step.
    """

    cdef int32_t[::1] of_rows  # the number of a set or an input, or -1
    cdef int32_t[::1] parts
    cdef int64_t[::1] starts, stops  # of each set, among the parts
    cdef int32_t[::1] notes  # of a set: its last reader, and once it is stored, where
    cdef uint32_t[::1] bitmap
    cdef uint64_t[::1] store
    cdef Py_ssize_t n_inputs, n_wires, next_set, used, held_for_outputs
    cdef readonly int64_t work
    """Parts and chunks merged so far."""
    cdef readonly int64_t entries
    """The size of the rows gathered so far."""

    def __init__(self, circuit):
        cdef const int32_t[:, ::1] gates = circuit.gates
        cdef const int32_t[::1] outputs = circuit.outputs
        cdef Py_ssize_t row
        self.n_inputs = circuit.n_inputs
        self.next_set = self.n_wires = self.n_inputs + gates.shape[0]
        # Only the pages that are written to take up memory.
        self.notes = np.empty(self.n_wires + 1, np.int32)
        self.starts, self.stops = np.empty(self.n_wires + 1, np.int64), np.empty(self.n_wires + 1, np.int64)
        cdef uint32_t[::1] labels = np.zeros(self.n_wires + 1, np.uint32)
        for row in range(outputs.shape[0]):
            if outputs[row] >= 0:
                labels[outputs[row]] = 2u * FOR_EVER + OWN_SET
        if gates.shape[0]:
            self.parts = np.empty(self.label(&gates[0, 0], &labels[0]) + 1, np.int32)
            self.list_parts(&gates[0, 0], &labels[0])
        self.of_rows = np.empty(outputs.shape[0], np.int32)
        for row in range(outputs.shape[0]):
            self.of_rows[row] = outputs[row] if outputs[row] < self.n_inputs else labels[outputs[row]] >> 1
        self.bitmap = np.zeros(self.n_inputs // 32 + 1, np.uint32)
        self.store = np.empty(8 * outputs.shape[0] + 2 * self.bitmap.shape[0] + 1024, np.uint64)

    cdef int64_t label(self, const int32_t *gates, uint32_t *labels) noexcept nogil:
        """Until its turn, a gate is labelled with its last reader. Returns the room that all the parts need."""
        cdef int64_t *stops = &self.stops[0]
        cdef int32_t *last_readers = &self.notes[0]
        cdef Py_ssize_t n_inputs = self.n_inputs, first = self.n_wires, wire, side, number
        cdef uint32_t label, before
        cdef int64_t room = 0
        for wire in range(self.n_wires - 1, n_inputs - 1, -1):
            label = labels[wire]
            if not label:
                continue
            if label & OWN_SET:
                first -= 1
                last_readers[first], stops[first] = label >> 1, 2
                label = 2 * first
                labels[wire] = label + OWN_SET
            stops[label >> 1] += 1  # k gates have at most k + 1 parts, and listing them takes a spare place
            for side in range(2):
                before = labels[gates[2 * (wire - n_inputs) + side]]
                labels[gates[2 * (wire - n_inputs) + side]] = max(before, label) | (before != 0) & (before != label)
        for wire in range(n_inputs):
            labels[wire] = 2 * wire + OWN_SET
        for number in range(first, self.n_wires):
            self.starts[number] = room
            room += stops[number]
            stops[number] = self.starts[number]
        self.next_set = first
        return room

    cdef void list_parts(self, const int32_t *gates, const uint32_t *labels) noexcept nogil:
        cdef int64_t *stops = &self.stops[0]
        cdef int32_t *parts = &self.parts[0]
        cdef Py_ssize_t n_inputs = self.n_inputs, n_gates = self.n_wires - n_inputs, gate, side
        cdef uint32_t label, operand, later
        cdef int64_t stop
        for gate in range(n_gates):
            label = labels[n_inputs + gate]
            if not label:
                continue
            if gate + AHEAD < n_gates and (later := labels[n_inputs + gate + AHEAD]):
                prefetch(parts + stops[later >> 1])
            stop = stops[label >> 1]
            for side in range(2):
                operand = labels[gates[2 * gate + side]]
                parts[stop] = operand >> 1
                stop += operand & OWN_SET
            stops[label >> 1] = stop

    cdef inline Set *stored(self, Py_ssize_t number) noexcept nogil:
        return <Set *>&self.store[self.notes[number]]

    cdef inline void gather(self, int32_t number) noexcept nogil:
        cdef const int32_t *parts = &self.parts[self.starts[number]]
        cdef uint32_t *bitmap = &self.bitmap[0]
        cdef Set *result = <Set *>&self.store[self.used]
        cdef Set *part
        cdef Chunk *chunks = chunks_of(result)
        cdef Chunk *end = chunks
        cdef Py_ssize_t n_inputs = self.n_inputs, n_parts = self.stops[number] - self.starts[number], j, k
        cdef int64_t work = n_parts
        for j in range(n_parts):
            if parts[j] < n_inputs:
                end = add_bits(bitmap, end, parts[j] >> 5, 1u << (parts[j] & 31))
            else:
                prefetch(self.stored(parts[j]))
        for j in range(n_parts):
            if parts[j] >= n_inputs and (part := self.stored(parts[j])).merged_into != number:
                part.merged_into = number
                work += part.n_chunks
                for k in range(part.n_chunks):
                    end = add_bits(bitmap, end, chunks_of(part)[k].word, chunks_of(part)[k].bits)
        for k in range(end - chunks):
            chunks[k].bits = bitmap[chunks[k].word]
            bitmap[chunks[k].word] = 0
        result[0] = Set(number, self.notes[number], number, end - chunks)
        if result.last_reader == FOR_EVER:
            self.entries += size_of(result)
            self.held_for_outputs += HEADER + result.n_chunks
        self.notes[number] = self.used
        self.used += HEADER + result.n_chunks
        self.work += work

    cdef void drop_unread(self) noexcept nogil:
        """Close up the store over the sets that no later one reads."""
        cdef Py_ssize_t place = 0, kept = 0, length
        cdef Set *members
        while place < self.used:
            members = <Set *>&self.store[place]
            length = HEADER + members.n_chunks
            if members.last_reader >= self.next_set:
                self.notes[members.number] = kept
                memmove(&self.store[kept], members, length * sizeof(Chunk))
                kept += length
            place += length
        self.used = kept

    def run(self, int64_t max_entries, int64_t max_work, int64_t max_bytes):
        """Go on until every set is gathered, and return True, or until a limit is passed.

        ``max_bytes`` is for the sets that are no row of the pattern.
        """
        cdef Py_ssize_t largest_set = HEADER + self.bitmap.shape[0] + 1, full
        cdef int64_t pause
        while self.next_set < self.n_wires:
            PyErr_CheckSignals()
            if self.entries > max_entries or self.work > max_work:
                return False
            if self.used + largest_set > self.store.shape[0]:
                self.drop_unread()
                if (self.used - self.held_for_outputs) * 8 > max_bytes or 3 * (self.used + largest_set) > INT32_MAX:
                    return False
                if 2 * (self.used + largest_set) > self.store.shape[0]:
                    larger = np.empty(3 * (self.used + largest_set), np.uint64)
                    larger[: self.used] = self.store[: self.used]
                    self.store = larger
            pause, full = min(max_work, self.work + WORK_BETWEEN_SIGNALS), self.store.shape[0] - largest_set
            with nogil:
                while self.next_set < self.n_wires and self.work <= pause and self.used <= full:
                    self.gather(self.next_set)
                    self.next_set += 1
        return True

    def rows(self, int64_t max_entries):
        """After a whole run: the pattern as ``(indices, indptr)``, or None if it would pass the limit."""
        if self.next_set < self.n_wires:
            raise ValueError("the sweep is not finished")
        indptr = np.empty(self.of_rows.shape[0] + 1, np.int64)
        cdef int64_t[::1] row_starts = indptr
        cdef Py_ssize_t row, number
        self.entries = row_starts[0] = 0
        for row in range(self.of_rows.shape[0]):
            number = self.of_rows[row]
            if number >= self.n_inputs:
                self.entries += size_of(self.stored(number))
            elif number >= 0:
                self.entries += 1
            if self.entries > max_entries:
                return None
            row_starts[row + 1] = self.entries

        indices = np.empty(self.entries, np.int32)
        cdef int32_t[::1] columns = indices
        with nogil:
            for row in range(self.of_rows.shape[0]):
                number = self.of_rows[row]
                if number >= self.n_inputs:
                    write_members(self.stored(number), &columns[row_starts[row]])
                elif number >= 0:
                    columns[row_starts[row]] = number
        return indices, indptr
