# Adds the nodes of an earlier call again, on other operands. Part of _recording.pyx.


@cython.final
cdef class Template:
    """See the stub. Its own nodes are numbered from 0, and the operand with place k is ``~k``."""

    cdef Nodes nodes
    cdef Py_ssize_t size, n_operands, n_coefficients, n_given
    cdef cnp.ndarray results, guards
    cdef Outcomes outcomes

    def __cinit__(self, Recording tape not None, Mark mark not None, bytes given not None, cnp.ndarray results not None):
        cdef Py_ssize_t start = mark.size, first_operand = mark.n_operands, first_coefficient = mark.n_coefficients, k
        self.size, self.n_given = tape.size - start, len(given) // sizeof(int32_t)
        self.n_operands, self.n_coefficients = tape.n_operands - first_operand, tape.n_coefficients - first_coefficient
        if min(self.size, self.n_operands, self.n_coefficients) < 0:
            raise ValueError("the mark is not on this tape")
        if tape.nodes.n_stretches and tape.nodes.stretches[tape.nodes.n_stretches - 1].stop > start:
            tape.write_out()
        cdef Nodes *nodes = &self.nodes
        nodes.ops = <uint8_t *>copied(tape.nodes.ops + start, self.size)
        nodes.first = <int32_t *>copied(tape.nodes.first + start, self.size * sizeof(int32_t))
        nodes.second = <int32_t *>copied(tape.nodes.second + start, self.size * sizeof(int32_t))
        nodes.values = <double *>copied(tape.nodes.values + start, self.size * sizeof(double))
        nodes.operands = <int32_t *>copied(tape.nodes.operands + first_operand, self.n_operands * sizeof(int32_t))
        nodes.coefficients = <double *>copied(
            tape.nodes.coefficients + first_coefficient, self.n_coefficients * sizeof(double)
        )
        self.results, self.outcomes = cnp.PyArray_NewCopy(results, cnp.NPY_KEEPORDER), Outcomes(tape, mark)
        self.guards = np.frombuffer(self.outcomes.guards, np.int32).copy()

        cdef dict places = {(<const int32_t *><char *>given)[k]: ~k for k in range(self.n_given)}
        for k in range(self.size):
            if nodes.ops[k] == OP_dot:
                nodes.first[k] -= first_operand
                nodes.second[k] -= first_coefficient
            else:
                renumber(nodes.first + k, 1, start, places)
                renumber(nodes.second + k, 1, start, places)
        k = 0
        while k < self.n_operands:
            renumber(nodes.operands + k + 1, nodes.operands[k], start, places)
            k += nodes.operands[k] + 1
        for cells in (self.results, self.guards):
            renumber(<int32_t *>cnp.PyArray_DATA(cells), cell_count(cells), start, places)

    def __dealloc__(self):
        release(&self.nodes)

    def repeat(self, Recording tape not None, bytes given not None):
        cdef const int32_t *cells = <const int32_t *><char *>given
        cdef Py_ssize_t start = tape.size, k
        if len(given) != self.n_given * <Py_ssize_t>sizeof(int32_t):
            raise ValueError("the template takes another number of operands")
        for k in range(self.n_given):
            tape.node(cells[k])
        if tape.follows and not self.is_next_in(tape, cells):
            part_ways(tape)
        tape.reserve(self.size)
        if not tape.follows:
            self.write_structure(tape, cells)
        for k in range(self.size):
            if self.nodes.ops[k] == OP_constant:
                write_leaf(&tape.nodes, start + k, OP_constant, CONSTANT, self.nodes.values[k])
        if self.n_coefficients:
            memcpy(tape.nodes.coefficients + tape.n_coefficients, self.nodes.coefficients, self.n_coefficients * sizeof(double))
        tape.size += self.size
        tape.n_operands += self.n_operands
        tape.n_coefficients += self.n_coefficients
        if not tape.follows:
            evaluate_nodes(&tape.nodes, start, tape.size)
            tape.fit_limit(0)
        if cell_count(self.guards) and not self.outcomes.guard_again(tape, nodes_for(self.guards, start, cells).tobytes()):
            return None
        return nodes_for(self.results, start, cells)

    cdef int write_structure(self, Recording tape, const int32_t *cells) except -1:
        tape.reserve_terms(self.n_operands, self.n_coefficients)
        cdef Py_ssize_t k, next_list = 0
        for k in range(self.size):
            tape.nodes.ops[tape.size + k] = self.nodes.ops[k]
            tape.nodes.first[tape.size + k] = self.operand(k, False, tape, cells)
            tape.nodes.second[tape.size + k] = self.operand(k, True, tape, cells)
        for k in range(self.n_operands):
            tape.nodes.operands[tape.n_operands + k] = self.listed(k, &next_list, tape, cells)
        return 0

    cdef bint is_next_in(self, Recording tape, const int32_t *cells) noexcept:
        """Whether the recording that this one follows goes on with just these nodes."""
        cdef Py_ssize_t k, next_list = 0
        if tape.size + self.size > tape.room or tape.n_operands + self.n_operands > tape.model.n_operands:
            return False
        if tape.n_coefficients + self.n_coefficients > tape.model.n_coefficients:
            return False
        for k in range(self.size):
            if (
                tape.nodes.ops[tape.size + k] != self.nodes.ops[k]
                or tape.nodes.first[tape.size + k] != self.operand(k, False, tape, cells)
                or tape.nodes.second[tape.size + k] != self.operand(k, True, tape, cells)
            ):
                return False
        for k in range(self.n_operands):
            if tape.nodes.operands[tape.n_operands + k] != self.listed(k, &next_list, tape, cells):
                return False
        return True

    cdef inline int32_t operand(self, Py_ssize_t k, bint is_second, Recording tape, const int32_t *cells) noexcept:
        cdef int32_t number = self.nodes.second[k] if is_second else self.nodes.first[k]
        if self.nodes.ops[k] == OP_dot:
            return number + (tape.n_coefficients if is_second else tape.n_operands)
        return node_for(number, tape.size, cells)

    cdef inline int32_t listed(self, Py_ssize_t k, Py_ssize_t *next_list, Recording tape, const int32_t *cells) noexcept:
        """An item of the dots' lists, each of which starts with its length."""
        if k < next_list[0]:
            return node_for(self.nodes.operands[k], tape.size, cells)
        next_list[0] += self.nodes.operands[k] + 1
        return self.nodes.operands[k]


cdef inline int32_t node_for(int32_t number, Py_ssize_t start, const int32_t *cells) noexcept:
    return cells[~number] if number < 0 else start + number


cdef cnp.ndarray nodes_for(cnp.ndarray numbers, Py_ssize_t start, const int32_t *cells):
    cdef cnp.ndarray nodes = cnp.PyArray_NewCopy(numbers, cnp.NPY_KEEPORDER)
    cdef int32_t *out = <int32_t *>cnp.PyArray_DATA(nodes)
    cdef Py_ssize_t k
    for k in range(cell_count(nodes)):
        out[k] = node_for(out[k], start, cells)
    return nodes


cdef inline Py_ssize_t cell_count(cnp.ndarray cells) noexcept:
    return cnp.PyArray_NBYTES(cells) // sizeof(int32_t)


cdef int renumber(int32_t *cells, Py_ssize_t count, Py_ssize_t start, dict places) except -1:
    cdef Py_ssize_t k
    for k in range(count):
        cells[k] = cells[k] - start if cells[k] >= start else places[cells[k]]
    return 0


cdef void *copied(const void *source, size_t nbytes) except NULL:
    cdef void *copy = resized(NULL, nbytes + 1)
    return memcpy(copy, source, nbytes) if nbytes else copy
