# Keys, which are equal for nodes that compute the same from the same inputs. Part of _recording.pyx.


cdef void write_keys(const Nodes *nodes, uint64_t[::1] keys, int32_t start) noexcept:
    cdef int32_t node
    for node in range(start, keys.shape[0]):
        if nodes.ops[node] == OP_constant:
            keys[node] = constant_key(nodes.values[node])
        elif nodes.ops[node] == OP_dot:
            keys[node] = dot_key(nodes, node, &keys[0])
        elif RULE_ARITY[nodes.ops[node]]:
            keys[node] = result_key(nodes.ops[node], keys[nodes.first[node]], keys[nodes.second[node]], node)
        else:
            keys[node] = unique_key(node)


cdef uint64_t dot_key(const Nodes *nodes, int32_t node, const uint64_t *keys) noexcept:
    """The key that it would have if it were spelled out."""
    cdef const int32_t *operands = nodes.operands + nodes.first[node]
    cdef const double *coefficients = nodes.coefficients + nodes.second[node]
    cdef uint64_t total = 0, term
    cdef Py_ssize_t k
    for k in range(operands[0]):
        term = result_key(OP_multiply, constant_key(coefficients[k]), keys[operands[k + 1]], node)
        total = result_key(OP_add, total, term, node) if k else term
    return total
