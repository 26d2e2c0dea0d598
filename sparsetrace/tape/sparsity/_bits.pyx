"""Bit-vector sweeps over a circuit. See ``bits.py``."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

import numpy as np


cdef extern from "intrinsics.h" nogil:
    int count_bits(uint32_t bits)
    int lowest_bit(uint64_t bits)


cdef enum:
    NO_SLOT = -1
    WIDE = 8  # words a slot: one cache line

WIDE_WORDS = WIDE

cdef struct Step:
    int32_t result
    int32_t a
    int32_t b

cdef struct Response:
    uint64_t bits
    int32_t responder
    int32_t first_seed


cdef inline void sweep_forward(const Step *steps, Py_ssize_t count, uint64_t *words, Py_ssize_t width) noexcept nogil:
    cdef uint64_t joined[WIDE]
    cdef Py_ssize_t k, w
    for k in range(count - 1, -1, -1):
        for w in range(width):
            joined[w] = words[steps[k].a * width + w] | words[steps[k].b * width + w]
        for w in range(width):
            words[steps[k].result * width + w] = joined[w]


cdef inline void sweep_reverse(const Step *steps, Py_ssize_t count, uint64_t *words, Py_ssize_t width) noexcept nogil:
    cdef uint64_t handed_on[WIDE]
    cdef Py_ssize_t k, w
    for k in range(count):
        for w in range(width):
            handed_on[w] = words[steps[k].result * width + w]
            words[steps[k].result * width + w] = 0
        for w in range(width):
            words[steps[k].a * width + w] |= handed_on[w]
        for w in range(width):
            words[steps[k].b * width + w] |= handed_on[w]


@cython.final
cdef class Program:
    """The gates that reach an output, latest first, over slots that are used again once their wire is dead.

    The first slots are the inputs', and the next is that of the empty rows.
    """

    cdef int32_t[:, ::1] steps
    cdef int32_t[::1] output_slots
    cdef Py_ssize_t n_inputs
    cdef readonly Py_ssize_t n_steps, n_slots

    def __init__(self, circuit):
        cdef const int32_t[:, ::1] gates = circuit.gates
        cdef const int32_t[::1] outputs = circuit.outputs
        cdef Py_ssize_t n_inputs = circuit.n_inputs, n_slots = n_inputs + 1, n_steps = 0, n_free = 0
        cdef int32_t[::1] slot_of = np.full(gates.shape[0], NO_SLOT, np.int32)
        cdef int32_t[::1] free_slots = np.empty(gates.shape[0], np.int32)
        cdef int32_t[:, ::1] steps = np.empty((gates.shape[0] + 1, 3), np.int32)
        cdef int32_t[::1] output_slots = np.empty(outputs.shape[0], np.int32)
        cdef Py_ssize_t row, gate, side, wire
        with nogil:
            for row in range(outputs.shape[0]):
                wire = outputs[row]
                if wire < n_inputs:
                    output_slots[row] = wire if wire >= 0 else n_inputs
                    continue
                if slot_of[wire - n_inputs] == NO_SLOT:
                    slot_of[wire - n_inputs] = n_slots
                    n_slots += 1
                output_slots[row] = slot_of[wire - n_inputs]
            for gate in range(gates.shape[0] - 1, -1, -1):
                if slot_of[gate] == NO_SLOT:
                    continue
                steps[n_steps, 0] = free_slots[n_free] = slot_of[gate]
                n_free += 1
                for side in range(2):
                    wire = gates[gate, side]
                    if wire >= n_inputs and slot_of[wire - n_inputs] == NO_SLOT:
                        if n_free:
                            n_free -= 1
                            slot_of[wire - n_inputs] = free_slots[n_free]
                        else:
                            slot_of[wire - n_inputs] = n_slots
                            n_slots += 1
                    steps[n_steps, 1 + side] = wire if wire < n_inputs else slot_of[wire - n_inputs]
                n_steps += 1
        self.steps, self.output_slots = steps, output_slots
        self.n_inputs, self.n_steps, self.n_slots = n_inputs, n_steps, n_slots

    cdef Py_ssize_t width(self, const uint64_t[:, ::1] slots, const uint64_t[:, ::1] rows) except -1:
        if slots.shape[0] != self.n_slots or rows.shape[0] != self.output_slots.shape[0]:
            raise ValueError("the words do not fit the program")
        if slots.shape[1] != rows.shape[1] or slots.shape[1] not in (1, WIDE):
            raise ValueError(f"a slot holds 1 or {WIDE} words")
        return slots.shape[1]

    def forward(self, uint64_t[:, ::1] slots, uint64_t[:, ::1] rows):
        """Carry the words in the inputs' slots to ``rows``. The slot of the empty rows must be zero."""
        cdef Py_ssize_t width = self.width(slots, rows), row, w
        cdef const Step *steps = <const Step *>&self.steps[0, 0]
        with nogil:
            # A literal width lets the compiler unroll and vectorise.
            if width == 1:
                sweep_forward(steps, self.n_steps, &slots[0, 0], 1)
                for row in range(rows.shape[0]):
                    rows[row, 0] = slots[self.output_slots[row], 0]
            else:
                sweep_forward(steps, self.n_steps, &slots[0, 0], WIDE)
                for row in range(rows.shape[0]):
                    for w in range(WIDE):
                        rows[row, w] = slots[self.output_slots[row], w]

    def reverse(self, uint64_t[:, ::1] slots, const uint64_t[:, ::1] rows):
        """OR the words in ``rows`` into the inputs' slots. The gates' slots must be zero, and end so."""
        cdef Py_ssize_t width = self.width(slots, rows), row, w
        cdef const Step *steps = <const Step *>&self.steps[0, 0]
        with nogil:
            for row in range(rows.shape[0]):
                for w in range(width):
                    slots[self.output_slots[row], w] |= rows[row, w]
            if width == 1:
                sweep_reverse(steps, self.n_steps, &slots[0, 0], 1)
            else:
                sweep_reverse(steps, self.n_steps, &slots[0, 0], WIDE)


cdef inline int count_word(uint64_t bits) noexcept nogil:
    return count_bits(<uint32_t>bits) + count_bits(bits >> 32)


@cython.final
cdef class Responses:
    """The nonzero words of sweeps whose seeds are numbered: a pattern, not yet written out.

    It has a row for each responder and a column for each seed, or if ``transposed`` the other way round.
    """

    cdef list batches
    cdef int64_t[::1] counts
    cdef bint transposed
    cdef readonly int64_t entries

    def __init__(self, Py_ssize_t n_rows, bint transposed):
        self.batches, self.counts, self.transposed = [], np.zeros(n_rows + 1, np.int64), transposed

    cdef inline int count(self, int64_t row, int entries) except -1 nogil:
        if not 0 <= row < self.counts.shape[0] - 1:
            raise ValueError("a response lies outside the pattern")
        self.counts[row + 1] += entries
        return 0

    def add(self, const uint64_t[:, ::1] words, int64_t first_seed):
        """Take the result of a sweep whose seeds come after all those so far."""
        cdef Py_ssize_t size = words.shape[0] * words.shape[1], count = 0, k, w
        if size == 0:
            return
        cdef const uint64_t *flat = &words[0, 0]
        with nogil:
            for k in range(size):
                count += flat[k] != 0
        if count == 0:
            return
        batch = np.empty(count * sizeof(Response), np.uint8)
        cdef uint8_t[::1] memory = batch
        cdef Response *response = <Response *>&memory[0]
        cdef uint64_t bits
        with nogil:
            for k in range(words.shape[0]):
                for w in range(words.shape[1]):
                    bits = words[k, w]
                    if not bits:
                        continue
                    response[0] = Response(bits, k, first_seed + 64 * w)
                    self.entries += count_word(bits)
                    if self.transposed:
                        while bits:
                            self.count(response.first_seed + lowest_bit(bits), 1)
                            bits &= bits - 1
                    else:
                        self.count(k, count_word(bits))
                    response += 1
        self.batches.append(batch)

    def rows(self):
        """The pattern as ``(indices, indptr)``."""
        indptr, indices = np.cumsum(self.counts), np.empty(self.entries, np.int32)
        cdef int64_t[::1] ends = indptr.copy()
        cdef int32_t[::1] columns = indices
        cdef const uint8_t[::1] memory
        cdef Response response
        cdef Py_ssize_t k, seed, end
        for memory in self.batches:
            with nogil:
                for k in range(memory.shape[0] // <Py_ssize_t>sizeof(Response)):
                    response = (<const Response *>&memory[0])[k]
                    if self.transposed:
                        while response.bits:
                            seed = response.first_seed + lowest_bit(response.bits)
                            columns[ends[seed]] = response.responder
                            ends[seed] += 1
                            response.bits &= response.bits - 1
                    else:
                        end = ends[response.responder]
                        while response.bits:
                            columns[end] = response.first_seed + lowest_bit(response.bits)
                            end += 1
                            response.bits &= response.bits - 1
                        ends[response.responder] = end
        return indices, indptr
