"""Reduces a tape to a circuit of OR gates. See ``circuit.py``."""

from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t

from sparsetrace.rules.inline cimport *
from sparsetrace.rules.local cimport kept_partials
from sparsetrace.tape.dots cimport OP_dot
from sparsetrace.tape.sparsity.terms cimport ALL_TERMS, NONZERO_TERMS, TERMS

import numpy as np

from sparsetrace.errors import NO_TAPE, LimitError

EVERY_TERM = ALL_TERMS

cdef enum:
    NOTHING = -1

cdef struct Tape:
    const uint8_t *codes
    const uint8_t *partials_of_code
    const int32_t *first
    const int32_t *second
    const int32_t *operands
    const double *coefficients
    Py_ssize_t n_inputs
    Py_ssize_t size

cdef struct Gates:
    int32_t *free_pair
    int32_t next_wire


def local_partials(graph):
    """The partials of each node at the recorded point."""
    cdef const uint8_t[::1] ops = graph.ops, certainties = graph.certainties
    cdef const int32_t[::1] first = graph.first, second = graph.second, operands = graph.operands
    cdef const double[::1] values = graph.values
    result = np.empty(ops.shape[0], np.uint8)
    cdef uint8_t[::1] partials = result
    cdef Py_ssize_t node, k
    cdef uint32_t a, b
    cdef bint has_zero
    with nogil:
        for node in range(ops.shape[0]):
            a, b = first[node], second[node]
            if ops[node] == OP_dot:
                has_zero = False
                for k in range(ops.shape[0] + b, ops.shape[0] + b + operands[a]):
                    has_zero |= values[k] == 0
                partials[node] = NONZERO_TERMS if has_zero else ALL_TERMS
                continue
            if a > node or b > node or ops[node] >= RULE_COUNT:
                raise ValueError("the tape is malformed")
            partials[node] = kept_partials(ops[node], values[a], certainties[a], values[b], certainties[b])
    return result


cdef inline int32_t join(Gates *gates, int32_t a, int32_t b) noexcept nogil:
    """A wire that carries both, through a new gate only if one is needed."""
    if b == NOTHING or a == b:
        return a
    if a == NOTHING:
        return b
    gates.free_pair[0], gates.free_pair[1] = a, b
    gates.free_pair += 2
    gates.next_wire += 1
    return gates.next_wire - 1


cdef inline bint continues_block(const Tape *tape, Py_ssize_t node) noexcept nogil:
    """Whether a dot depends on just what the node before it does."""
    cdef int both = tape.partials_of_code[tape.codes[node]] & tape.partials_of_code[tape.codes[node - 1]]
    return both & ALL_TERMS and tape.first[node] == tape.first[node - 1]


cdef inline int32_t join_terms(const Tape *tape, Gates *gates, Py_ssize_t node, const int32_t *gradient) noexcept nogil:
    if continues_block(tape, node):
        return gradient[node - 1]
    cdef const int32_t *operands = tape.operands + tape.first[node]
    cdef const double *coefficients = tape.coefficients + tape.second[node]
    cdef bint takes_all = tape.partials_of_code[tape.codes[node]] & ALL_TERMS
    cdef int32_t wire = NOTHING, last = NOTHING, term
    cdef Py_ssize_t k
    for k in range(operands[0]):
        term = gradient[operands[k + 1]]
        if term != last and (takes_all or coefficients[k] != 0):  # the rows of an earlier block have one wire
            wire, last = join(gates, wire, term), term
    return wire


cdef inline void pass_to_terms(
    const Tape *tape, Gates *gates, Py_ssize_t node, const int32_t *gradient, int32_t *adjoint, uint8_t *live
) noexcept nogil:
    """The rows of a block pool their adjoints in the first of them, which passes them on."""
    if continues_block(tape, node):
        live[node - 1] |= live[node]
        adjoint[node - 1] = join(gates, adjoint[node - 1], adjoint[node])
        return
    cdef const int32_t *operands = tape.operands + tape.first[node]
    cdef const double *coefficients = tape.coefficients + tape.second[node]
    cdef bint takes_all = tape.partials_of_code[tape.codes[node]] & ALL_TERMS
    cdef int32_t operand
    cdef Py_ssize_t k
    for k in range(operands[0]):
        operand = operands[k + 1]
        if takes_all or coefficients[k] != 0:
            live[operand] |= live[node]
            if adjoint[node] != NOTHING and gradient[operand] != NOTHING:
                adjoint[operand] = join(gates, adjoint[operand], adjoint[node])


cdef int wire_gradients(Tape tape, Gates *all_gates, int32_t *gradient) except -1 nogil:
    cdef Gates gates = all_gates[0]  # a copy can live in registers
    cdef Py_ssize_t node
    cdef uint32_t a, b
    cdef int partials
    for node in range(tape.n_inputs):
        gradient[node] = node
    for node in range(tape.n_inputs, tape.size):
        a, b, partials = tape.first[node], tape.second[node], tape.partials_of_code[tape.codes[node]]
        if partials & TERMS:
            gradient[node] = join_terms(&tape, &gates, node, gradient)
            continue
        if partials and max(a, b) >= node:
            raise ValueError("the tape is malformed")
        gradient[node] = join(&gates, gradient[a] if partials & DA else NOTHING, gradient[b] if partials & DB else NOTHING)
    all_gates[0] = gates
    return 0


cdef Gates wire_adjoints(
    Tape tape, Gates gates, const int32_t *gradient, int32_t *adjoint, uint8_t *live
) noexcept nogil:
    """An adjoint depends on all that its users' adjoints do, and on all that their partial derivatives do.

    A node is live if its own second derivatives reach an output. At a point, one that is not may have an adjoint.
    A node with no gradient needs none, since its adjoint would reach no input.
    """
    cdef Py_ssize_t node
    cdef int32_t a, b, of_a, of_b
    cdef int partials
    cdef bint is_live
    for node in range(tape.size - 1, tape.n_inputs - 1, -1):
        partials, is_live = tape.partials_of_code[tape.codes[node]], live[node]
        a, b = tape.first[node], tape.second[node]
        if partials & TERMS:
            if is_live or adjoint[node] != NOTHING:
                pass_to_terms(&tape, &gates, node, gradient, adjoint, live)
            continue
        if is_live:
            if partials & DA:
                live[a] = True
            if partials & DB:
                live[b] = True
        # Most nodes of a long sum have nothing to pass on.
        if adjoint[node] != NOTHING:
            if partials & DA and gradient[a] != NOTHING:
                adjoint[a] = join(&gates, adjoint[a], adjoint[node])
            if partials & DB and gradient[b] != NOTHING:
                adjoint[b] = join(&gates, adjoint[b], adjoint[node])
        if not (is_live and partials & (DAA | DAB | DBB)):
            continue
        of_a, of_b = gradient[a], gradient[b]
        if partials & DAA:
            adjoint[a] = join(&gates, adjoint[a], of_a)
        if partials & DBB:
            adjoint[b] = join(&gates, adjoint[b], of_b)
        if partials & DAB and of_a != NOTHING and of_b != NOTHING:
            adjoint[a] = join(&gates, adjoint[a], of_b)
            adjoint[b] = join(&gates, adjoint[b], of_a)
    return gates


cdef int64_t bound_on_hessian_gates(Tape tape) noexcept nogil:
    """One for each join that the two passes may make. A close bound lets the allocator reuse its memory."""
    cdef uint8_t joins[256]
    cdef int64_t total = 0
    cdef Py_ssize_t code, node
    cdef int partials
    for code in range(256):
        partials = tape.partials_of_code[code]
        joins[code] = (partials & DA != 0 and partials & DB != 0) + (partials & DA != 0) + (partials & DB != 0)
        joins[code] += (partials & DAA != 0) + (partials & DBB != 0) + 2 * (partials & DAB != 0)
    for node in range(tape.n_inputs, tape.size):
        total += joins[tape.codes[node]]
    return total


cdef int64_t bound_on_term_gates(Tape tape) noexcept nogil:
    """One for each join that the dots may make in one pass."""
    cdef int64_t total = 0
    cdef Py_ssize_t node
    for node in range(tape.n_inputs, tape.size):
        if tape.partials_of_code[tape.codes[node]] & TERMS:
            total += 1 if continues_block(&tape, node) else tape.operands[tape.first[node]]
    return total


def wire(links, bint hessian):
    """The gates and the output wires of a tape's Jacobian or Hessian."""
    graph = links.graph
    cdef const uint8_t[::1] codes = links.codes, partials_of_code = links.partials_of_code
    cdef const int32_t[::1] first = graph.first, second = graph.second
    cdef Py_ssize_t size = codes.shape[0], n_inputs = graph.n_inputs
    if size == 0:
        return np.empty((0, 2), np.int32), np.empty(0, np.int32)
    cdef Tape tape = Tape(&codes[0], &partials_of_code[0], &first[0], &second[0], NULL, NULL, n_inputs, size)
    cdef int64_t most_gates = bound_on_hessian_gates(tape) if hessian else size - n_inputs
    cdef const int32_t[::1] operands
    cdef const double[::1] values
    if graph.n_terms:
        operands, values = graph.operands, graph.values
        tape.operands, tape.coefficients = &operands[0], &values[size]
        most_gates += (1 + hessian) * bound_on_term_gates(tape)
    if n_inputs + most_gates >= INT32_MAX:
        raise LimitError("the tape is too long to sweep.", ways_out=[NO_TAPE])

    # Only the pages that are written to take up memory.
    pairs, gradients = np.empty((most_gates + 1, 2), np.int32), np.empty(size, np.int32)
    cdef int32_t[:, ::1] pair = pairs
    cdef int32_t[::1] gradient = gradients, adjoint
    cdef uint8_t[::1] live
    cdef Gates gates = Gates(&pair[0, 0], n_inputs)
    # A Hessian needs no gradient past its last nonlinear node, which often spares a long final sum.
    cdef Tape early = tape
    while hessian and early.size > n_inputs and not partials_of_code[codes[early.size - 1]] & (DAA | DAB | DBB):
        early.size -= 1
        if partials_of_code[codes[early.size]] & TERMS:
            continue
        if max(<uint32_t>first[early.size], <uint32_t>second[early.size]) > early.size:
            raise ValueError("the tape is malformed")
    with nogil:
        wire_gradients(early, &gates, &gradient[0])
    if not hessian:
        return pairs[: gates.next_wire - n_inputs], gradients.take(graph.outputs)

    adjoints, is_live = np.full(size, NOTHING, np.int32), np.zeros(size, np.uint8)
    is_live[graph.outputs] = True
    adjoint, live = adjoints, is_live
    with nogil:
        gates = wire_adjoints(tape, gates, &gradient[0], &adjoint[0], &live[0])
    return pairs[: gates.next_wire - n_inputs], adjoints[:n_inputs].copy()
