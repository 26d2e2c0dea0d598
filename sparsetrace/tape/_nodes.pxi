# The memory of a tape, and how nodes are written to it. Part of _recording.pyx.


cdef void release(Nodes *nodes) noexcept:
    free(nodes.ops)
    free(nodes.certainties)
    free(nodes.first)
    free(nodes.second)
    free(nodes.values)
    free(nodes.operands)
    free(nodes.coefficients)
    memset(nodes, 0, sizeof(Nodes))


cdef void take_spare(Nodes *nodes) noexcept:
    nodes[0] = spare
    memset(&spare, 0, sizeof(Nodes))


cdef void *resized(void *block, size_t nbytes) except NULL:
    block = realloc(block, nbytes)
    if block == NULL:
        raise MemoryError("no memory is left for the tape")
    return block


cdef inline int32_t write_leaf(Nodes *nodes, int32_t node, int op, int certainty, double value) noexcept:
    nodes.ops[node] = op
    nodes.certainties[node] = certainty
    nodes.first[node] = nodes.second[node] = node
    if certainty != UNKNOWN:
        nodes.values[node] = value
    return node


cdef inline int32_t write(Nodes *nodes, int32_t node, int op, int32_t a, int32_t b) noexcept:
    cdef int certainty = max(nodes.certainties[a], nodes.certainties[b])
    cdef double y
    if certainty != UNKNOWN:
        y = rule_value(op, nodes.values[a], nodes.values[b])
        if certainty == CONSTANT:
            return write_leaf(nodes, node, OP_constant, CONSTANT, y)
        certainty = rule_certainty(op, nodes.values[a], nodes.values[b], y, certainty)
        nodes.values[node] = y
    nodes.ops[node] = op
    nodes.certainties[node] = certainty
    nodes.first[node] = a
    nodes.second[node] = b
    return node


cdef inline void write_values(Nodes *nodes, Py_ssize_t start, Py_ssize_t count, int op) noexcept:
    cdef const int32_t *first = nodes.first + start
    cdef const int32_t *second = nodes.second + start
    cdef double *values = nodes.values
    cdef Py_ssize_t k
    for k in range(count):
        values[start + k] = rule_value(op, values[first[k]], values[second[k]])


cdef void spread(int32_t *out, Py_ssize_t count, const Operand *side) noexcept:
    cdef int32_t cell = side.cells[0]
    cdef Py_ssize_t k
    if side.repeats:
        for k in range(count):
            out[k] = cell
    else:
        memcpy(out, side.cells, count * sizeof(int32_t))


cdef void number(int32_t *out, Py_ssize_t count, int32_t start) noexcept:
    cdef Py_ssize_t k
    for k in range(count):
        out[k] = start + <int32_t>k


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


cdef void write_unknown_chain(
    Nodes *nodes, Py_ssize_t start, Py_ssize_t count, int op, int32_t total, const int32_t *terms
) noexcept:
    """Fold some terms into a total that is unknown."""
    memset(nodes.ops + start, op, count)
    memset(nodes.certainties + start, UNKNOWN, count)
    number(nodes.first + start, count, start - 1)
    nodes.first[start] = total
    memcpy(nodes.second + start, terms, count * sizeof(int32_t))


cdef void write_block(Nodes *nodes, Py_ssize_t start, Py_ssize_t count, int op, Operand *a, Operand *b) noexcept:
    cdef int certainty = shared_certainty(nodes, a, count), other
    if certainty != UNKNOWN:
        other = shared_certainty(nodes, b, count)
        certainty = UNKNOWN if other == UNKNOWN else max(certainty, other)
    spread(nodes.first + start, count, a)
    spread(nodes.second + start, count, b)
    cdef Py_ssize_t node
    if certainty != UNKNOWN and (certainty != KNOWN or rule_jumps(op)):
        for node in range(start, start + count):
            write(nodes, node, op, nodes.first[node], nodes.second[node])
        return
    memset(nodes.ops + start, op, count)
    memset(nodes.certainties + start, certainty, count)
    if certainty == UNKNOWN:
        return
    # A literal operation lets the compiler drop the table's switch from the loop.
    if op == OP_add:
        write_values(nodes, start, count, OP_add)
    elif op == OP_subtract:
        write_values(nodes, start, count, OP_subtract)
    elif op == OP_multiply:
        write_values(nodes, start, count, OP_multiply)
    elif op == OP_divide:
        write_values(nodes, start, count, OP_divide)
    elif op == OP_square:
        write_values(nodes, start, count, OP_square)
    else:
        write_values(nodes, start, count, op)
