# One look at the operands of an array operation, which finds their extents and their stretches. Part of _recording.pyx.

cdef extern from "spacing.h" nogil:
    Py_ssize_t evenly_spaced(const int32_t *a, const int32_t *b, Py_ssize_t count)
    void widen(int64_t *low, int64_t *high, const int32_t *cells, Py_ssize_t count)


cdef struct Operand:
    const int32_t *cells
    bint repeats  # one cell serves every node
    int64_t low, high


cdef inline Operand operand(cnp.ndarray cells) noexcept:
    """Of contiguous cells, of which there are some."""
    cdef const int32_t *data = <int32_t *>cnp.PyArray_DATA(cells)
    return Operand(data, not cnp.PyArray_NDIM(cells), data[0], data[0])


cdef inline void take_in(Operand *side, Py_ssize_t start, Py_ssize_t stop) noexcept:
    if not side.repeats:
        widen(&side.low, &side.high, side.cells + start, stop - start)


cdef inline void take_in_stretch(Operand *side, Py_ssize_t start, Py_ssize_t stop) noexcept:
    """The last cell is worked out, since cells that wrap around look evenly spaced too."""
    if side.repeats:
        return
    cdef int64_t first = side.cells[start], last = first + (stop - start - 1) * (side.cells[start + 1] - first)
    side.low, side.high = min(side.low, first, last), max(side.high, first, last)


cdef inline bint may_be_stretch(const int32_t *cells) noexcept:
    return <int64_t>cells[STRETCH - 1] - cells[0] == (STRETCH - 1) * (<int64_t>cells[1] - cells[0])


cdef int survey(Recording tape, Operand *a, Operand *b, Py_ssize_t count) except -1:
    """Note the stretches of the next ``count`` nodes, and check that their operands are nodes of this tape."""
    cdef const int32_t *left = b.cells if a.repeats else a.cells
    cdef const int32_t *right = left if b.repeats else b.cells
    cdef Py_ssize_t known = len(tape.stretches), done = 0, start = 0, length
    while start + STRETCH <= count:
        length = 0
        if may_be_stretch(left + start) and may_be_stretch(right + start):
            length = evenly_spaced(left + start, right + start, count - start)
        if length < STRETCH:
            start += min(1 + (start - done) // 4, STRETCH)  # ever faster, where the operands stay irregular
            continue
        take_in(a, done, start)
        take_in(b, done, start)
        done = start + length
        take_in_stretch(a, start, done)
        take_in_stretch(b, start, done)
        tape.stretches.append(tape.size + start)
        tape.stretches.append(tape.size + done)
        start = done
    take_in(a, done, count)
    take_in(b, done, count)
    if min(a.low, b.low) < 0 or max(a.high, b.high) >= tape.size:
        del tape.stretches[known:]
        raise ValueError("a cell is not a node of this tape")
    return 0
