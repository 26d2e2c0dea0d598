# What a call has done to the tape, for those who would like to skip it the next time. Part of _recording.pyx.


cdef inline int32_t inspected(Recording tape, Py_ssize_t cell) except -1:
    tape.inspections += 1
    return tape.node(cell)


cdef inline double inspected_value(Recording tape, int32_t node) except? -1:
    cdef int certainty = tape.nodes.certainties[tape.current(node)]
    tape.inspections += CONSTANT < certainty < UNKNOWN
    return NAN if certainty == UNKNOWN else tape.nodes.values[node]


@cython.final
cdef class Mark:
    """See the stub."""

    def __cinit__(self, Recording tape not None):
        self.size, self.n_operands, self.n_coefficients = tape.size, tape.n_operands, tape.n_coefficients
        self.n_guards, self.inspections = len(tape.guards), tape.inspections

    cdef bint is_extent_of(self, Recording tape) noexcept:
        """The nodes alone would not do: a template with the same ones may have written more coefficients."""
        return self.size == tape.size and self.n_operands == tape.n_operands and self.n_coefficients == tape.n_coefficients

    cdef void move(self, Recording tape) noexcept:
        """Take a tape that follows another to this place on that one."""
        tape.size, tape.n_operands, tape.n_coefficients = self.size, self.n_operands, self.n_coefficients
        tape.evaluated = min(tape.evaluated, self.size)


@cython.final
cdef class Outcomes:
    """The guards that a tape has gained since a mark, and what was known of each."""

    def __cinit__(self, Recording tape not None, Mark mark not None):
        self.guards = tape.guards[mark.n_guards :].tobytes()
        self.known = knowledge_of(tape, self.guards)

    cdef bint guard_again(self, Recording tape, bytes guards) except -1:
        """Add these guards in place of those, unless one comes out otherwise."""
        if not guards:
            return True
        if knowledge_of(tape, guards) != self.known:
            return False
        tape.guards.frombytes(guards)
        return True


cdef bytes knowledge_of(Recording tape, bytes cells):
    cdef Py_ssize_t count = len(cells) // sizeof(int32_t), k
    cdef bytes known = bytes(2 * count * sizeof(double))
    cdef double *pairs = <double *><char *>known
    cdef int32_t node
    for k in range(count):
        node = tape.current(tape.node((<const int32_t *><char *>cells)[k]))
        pairs[2 * k] = tape.nodes.certainties[node]
        pairs[2 * k + 1] = 0 if tape.nodes.certainties[node] == UNKNOWN else tape.nodes.values[node]
    return known
