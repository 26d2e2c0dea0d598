# The memory of a tape, and how nodes are written to it. Part of _recording.pyx.


cdef void release(Nodes *nodes) noexcept:
    free(nodes.ops)
    free(nodes.certainties)
    free(nodes.first)
    free(nodes.second)
    free(nodes.values)
    free(nodes.stretches)
    free(nodes.operands)
    free(nodes.coefficients)
    memset(nodes, 0, sizeof(Nodes))


cdef void take_spare(Nodes *nodes) noexcept:
    nodes[0] = spare
    nodes.n_stretches = nodes.n_written = 0
    memset(&spare, 0, sizeof(Nodes))


cdef void *resized(void *block, size_t nbytes) except NULL:
    block = realloc(block, nbytes)
    if block == NULL:
        raise MemoryError("no memory is left for the tape")
    return block


cdef Stretch *next_stretch(Nodes *nodes) except NULL:
    if nodes.n_stretches == nodes.stretch_capacity:
        nodes.stretches = <Stretch *>resized(nodes.stretches, (2 * nodes.n_stretches + 16) * sizeof(Stretch))
        nodes.stretch_capacity = 2 * nodes.n_stretches + 16
    nodes.n_stretches += 1
    return nodes.stretches + nodes.n_stretches - 1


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


cdef void write_unknown_chain(
    Nodes *nodes, Py_ssize_t start, Py_ssize_t count, int op, int32_t total, const int32_t *terms
) noexcept:
    """Fold some terms into a total that is unknown."""
    memset(nodes.ops + start, op, count)
    memset(nodes.certainties + start, UNKNOWN, count)
    number(nodes.first + start, count, start - 1)
    nodes.first[start] = total
    memcpy(nodes.second + start, terms, count * sizeof(int32_t))
