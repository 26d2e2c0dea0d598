# A recording that follows an earlier one. Part of _recording.pyx.
#
# It borrows the other's memory, and compares each node with what is there in place of writing it. Only the inputs and
# the constants are written, and other values wait until they are asked for. At the first difference it takes a copy,
# and goes on as any recording does.


cdef inline bint has_ops(Recording tape, Py_ssize_t count, int op) noexcept:
    if tape.size + count > tape.room:
        return False
    cdef const uint8_t *ops = tape.nodes.ops + tape.size
    return count == 0 or (ops[0] == op and memcmp(ops, ops + 1, count - 1) == 0)


cdef inline bint has_operands(const int32_t *there, Py_ssize_t count, const int32_t *cells, bint repeated) noexcept:
    if repeated:
        return there[0] == cells[0] and memcmp(there, there + 1, (count - 1) * sizeof(int32_t)) == 0
    return memcmp(there, cells, count * sizeof(int32_t)) == 0


cdef inline bint has_block(Recording tape, Py_ssize_t count, int op,
                           const int32_t *a, bint a_repeats, const int32_t *b, bint b_repeats) noexcept:
    return (
        has_ops(tape, count, op)
        and has_operands(tape.nodes.first + tape.size, count, a, a_repeats)
        and has_operands(tape.nodes.second + tape.size, count, b, b_repeats)
    )


cdef void evaluate_nodes(Nodes *nodes, Py_ssize_t start, Py_ssize_t stop) noexcept:
    cdef const int32_t *operands
    cdef Py_ssize_t node, k
    for node in range(start, stop):
        if nodes.ops[node] == OP_dot:
            operands = nodes.operands + nodes.first[node]
            nodes.certainties[node] = KNOWN
            for k in range(operands[0]):
                nodes.certainties[node] = max(nodes.certainties[node], nodes.certainties[operands[k + 1]])
            if nodes.certainties[node] != UNKNOWN:
                nodes.values[node] = dot_value(operands, nodes.coefficients + nodes.second[node], nodes.values)
        elif RULE_ARITY[nodes.ops[node]]:
            write(nodes, node, nodes.ops[node], nodes.first[node], nodes.second[node])


cdef int part_ways(Recording tape) except -1:
    """Stop following."""
    tape.catch_up()
    cdef Nodes borrowed = tape.nodes
    cdef Py_ssize_t size = tape.size, operands = tape.n_operands, coefficients = tape.n_coefficients
    model, tape.model, tape.model_graph, tape.follows = tape.model, None, None, False
    tape.size = tape.n_operands = tape.n_coefficients = tape.room = 0
    take_spare(&tape.nodes)
    tape.reserve(size + 1)
    tape.reserve_terms(operands + 1, coefficients + 1)
    memcpy(tape.nodes.ops, borrowed.ops, size)
    memcpy(tape.nodes.certainties, borrowed.certainties, size)
    memcpy(tape.nodes.first, borrowed.first, size * sizeof(int32_t))
    memcpy(tape.nodes.second, borrowed.second, size * sizeof(int32_t))
    memcpy(tape.nodes.values, borrowed.values, size * sizeof(double))
    if operands:
        memcpy(tape.nodes.operands, borrowed.operands, operands * sizeof(int32_t))
        memcpy(tape.nodes.coefficients, borrowed.coefficients, coefficients * sizeof(double))
    tape.size, tape.n_operands, tape.n_coefficients = size, operands, coefficients
    cdef Stretch stretch
    for stretch in borrowed.stretches[: borrowed.n_stretches]:
        if stretch.stop <= size:
            next_stretch(&tape.nodes)[0] = stretch
    tape.nodes.n_written = tape.nodes.n_stretches
    del model  # it has kept the borrowed memory alive
    return tape.fit_limit(0)
