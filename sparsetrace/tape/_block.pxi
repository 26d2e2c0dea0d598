# Writes the nodes of an array operation. Part of _recording.pyx.
#
# Where values are unknown, the operands within a stretch are left unwritten until they are asked for. The pattern of a
# stencil never asks, and writing them would be most of its time.

cdef extern from "spacing.h" nogil:
    Py_ssize_t evenly_spaced(const int32_t *a, const int32_t *b, Py_ssize_t count)
    void widen(int64_t *low, int64_t *high, const int32_t *cells, Py_ssize_t count)


cdef struct Operand:
    const int32_t *cells
    bint repeats  # one cell serves every node
    int64_t low, high  # of the cells that have been looked at


cdef inline Operand operand(cnp.ndarray cells) noexcept:
    """Of contiguous cells, of which there are some."""
    cdef const int32_t *data = <int32_t *>cnp.PyArray_DATA(cells)
    return Operand(data, not cnp.PyArray_NDIM(cells), data[0], data[0])


cdef inline void number(int32_t *out, Py_ssize_t count, int32_t start, int32_t step=1) noexcept:
    cdef Py_ssize_t k
    for k in range(count):
        out[k] = <uint32_t>start + <uint32_t>k * <uint32_t>step


cdef void write_stretches(Nodes *nodes, Py_ssize_t since) noexcept:
    cdef Stretch stretch
    for stretch in nodes.stretches[since : nodes.n_stretches]:
        number(nodes.first + stretch.start, stretch.stop - stretch.start, stretch.operands[0], stretch.steps[0])
        number(nodes.second + stretch.start, stretch.stop - stretch.start, stretch.operands[1], stretch.steps[1])


cdef void write_operands(int32_t *out, Operand *side, Py_ssize_t start, Py_ssize_t stop) noexcept:
    if side.repeats:
        number(out + start, stop - start, side.cells[0], 0)
    elif start < stop:
        widen(&side.low, &side.high, side.cells + start, stop - start)
        memcpy(out + start, side.cells + start, (stop - start) * sizeof(int32_t))


cdef int add_stretch(Nodes *nodes, Py_ssize_t base, Operand *sides, Py_ssize_t start, Py_ssize_t stop) except -1:
    cdef Stretch *stretch = next_stretch(nodes)
    cdef int64_t first, step, last
    cdef int k
    stretch.start, stretch.stop = base + start, base + stop
    for k in range(2):
        first = sides[k].cells[0 if sides[k].repeats else start]
        step = 0 if sides[k].repeats else sides[k].cells[start + 1] - first
        last = first + (stop - start - 1) * step  # not read, since cells that wrap around look evenly spaced too
        stretch.operands[k], stretch.steps[k] = first, step
        sides[k].low, sides[k].high = min(sides[k].low, first, last), max(sides[k].high, first, last)
    return 0


cdef inline bint may_be_stretch(const int32_t *cells) noexcept:
    return <int64_t>cells[STRETCH - 1] - cells[0] == (STRETCH - 1) * (<int64_t>cells[1] - cells[0])


cdef int outline_block(Nodes *nodes, Py_ssize_t base, Py_ssize_t count, Operand *sides) except -1:
    """Note the stretches of the nodes from ``base`` on, and write the operands between them."""
    cdef const int32_t *left = sides[sides[0].repeats].cells
    cdef const int32_t *right = left if sides[1].repeats else sides[1].cells
    cdef Py_ssize_t done = 0, start = 0, length
    while start + STRETCH <= count:
        length = 0
        if may_be_stretch(left + start) and may_be_stretch(right + start):
            length = evenly_spaced(left + start, right + start, count - start)
        if length < STRETCH:
            start += min(1 + (start - done) // 4, STRETCH)  # ever faster, where the operands stay irregular
            continue
        write_operands(nodes.first + base, &sides[0], done, start)
        write_operands(nodes.second + base, &sides[1], done, start)
        add_stretch(nodes, base, sides, start, start + length)
        done = start = start + length
    write_operands(nodes.first + base, &sides[0], done, count)
    write_operands(nodes.second + base, &sides[1], done, count)
    return 0


cdef int shared_certainty(const Nodes *nodes, const Operand *side, Py_ssize_t count) noexcept:
    """The certainty of all its cells, or MIXED."""
    cdef const uint8_t *certainties = nodes.certainties
    cdef uint8_t certainty = certainties[side.low], differs = 0
    cdef Py_ssize_t extent = side.high - side.low, k
    # All the nodes between them are quicker to read, unless they are many more.
    if extent <= 8 * count and memcmp(certainties + side.low, certainties + side.low + 1, extent) == 0:
        return certainty
    for k in range(count):
        differs |= certainties[side.cells[k]] ^ certainty
    return MIXED if differs else certainty


cdef inline void write_values_by(int op, Nodes *nodes, Py_ssize_t start, Py_ssize_t stop) noexcept:
    cdef const int32_t *first = nodes.first
    cdef const int32_t *second = nodes.second
    cdef double *values = nodes.values
    cdef Py_ssize_t node
    for node in range(start, stop):
        values[node] = rule_value(op, values[first[node]], values[second[node]])


cdef void write_values(int op, Nodes *nodes, Py_ssize_t start, Py_ssize_t stop) noexcept:
    # A literal operation lets the compiler drop the table's switch from the loop.
    if op == OP_add:
        write_values_by(OP_add, nodes, start, stop)
    elif op == OP_subtract:
        write_values_by(OP_subtract, nodes, start, stop)
    elif op == OP_multiply:
        write_values_by(OP_multiply, nodes, start, stop)
    elif op == OP_divide:
        write_values_by(OP_divide, nodes, start, stop)
    elif op == OP_square:
        write_values_by(OP_square, nodes, start, stop)
    else:
        write_values_by(op, nodes, start, stop)


cdef int write_block(Nodes *nodes, Py_ssize_t start, Py_ssize_t count, int op, Operand *sides) except -1:
    cdef Py_ssize_t earlier = nodes.n_stretches, stop = start + count, node
    try:
        outline_block(nodes, start, count, sides)
        if min(sides[0].low, sides[1].low) < 0 or max(sides[0].high, sides[1].high) >= start:
            raise ValueError("a cell is not a node of this tape")
    except BaseException:
        nodes.n_stretches = earlier
        raise
    cdef int certainty = shared_certainty(nodes, &sides[0], count), other
    if certainty != UNKNOWN:
        other = shared_certainty(nodes, &sides[1], count)
        certainty = UNKNOWN if other == UNKNOWN else max(certainty, other)
    memset(nodes.ops + start, op, count)
    memset(nodes.certainties + start, certainty, count)
    if certainty == UNKNOWN:
        return 0
    write_stretches(nodes, earlier)
    if certainty != KNOWN or rule_jumps(op):
        nodes.n_stretches = earlier  # some of the nodes may become constants
        for node in range(start, stop):
            write(nodes, node, op, nodes.first[node], nodes.second[node])
        return 0
    if nodes.n_written == earlier:
        nodes.n_written = nodes.n_stretches
    cdef Stretch stretch
    for stretch in nodes.stretches[earlier : nodes.n_stretches]:
        write_values(op, nodes, start, stretch.start)
        evaluate_stretch(op, &stretch, nodes.values)
        start = stretch.stop
    write_values(op, nodes, start, stop)
    return 0
