# Passes cells and a tape's memory to and from NumPy. Part of _recording.pyx.


cdef inline cnp.ndarray cells_like(cnp.ndarray model):
    return cnp.PyArray_EMPTY(cnp.PyArray_NDIM(model), cnp.PyArray_DIMS(model), cnp.NPY_INT32, False)


cdef inline cnp.ndarray in_c_order(cnp.ndarray cells):
    if cnp.PyArray_TYPE(cells) != cnp.NPY_INT32:
        raise ValueError("cells must be node numbers, of type int32")
    return cnp.PyArray_GETCONTIGUOUS(cells)


cdef cnp.ndarray spread_to(tuple shape, cnp.ndarray cells):
    if (<object>cells).shape == shape:
        return cells
    cdef cnp.ndarray spread_out = np.empty(shape, cells.dtype)
    cnp.PyArray_CopyInto(spread_out, cells)
    return spread_out


cdef cnp.ndarray lend(Recording owner, void *start, cnp.npy_intp count, int dtype):
    """One of a recording's arrays, read-only, which keeps the recording alive."""
    cdef cnp.ndarray lent = cnp.PyArray_SimpleNewFromData(1, &count, dtype, start)
    cnp.PyArray_CLEARFLAGS(lent, cnp.NPY_ARRAY_WRITEABLE)
    cnp.set_array_base(lent, owner)
    return lent


cdef tuple log_since(Recording tape, start, first_guard):
    """Copies of all that the tape has gained since it had so many nodes and guards."""
    tape.write_out()
    ops = lend(tape, tape.nodes.ops, tape.size, cnp.NPY_UINT8)[start:].copy()
    first = lend(tape, tape.nodes.first, tape.size, cnp.NPY_INT32)[start:].copy()
    second = lend(tape, tape.nodes.second, tape.size, cnp.NPY_INT32)[start:].copy()
    operands, coefficients = NO_OPERANDS, np.empty(0)
    if (is_dot := ops == OP_dot).any():
        operands = lend(tape, tape.nodes.operands, tape.n_operands, cnp.NPY_INT32)[first[is_dot].min():].copy()
        coefficients = lend(tape, tape.nodes.coefficients, tape.n_coefficients, cnp.NPY_DOUBLE)[second[is_dot].min():].copy()
        first[is_dot] -= first[is_dot].min()
        second[is_dot] -= second[is_dot].min()
    cells, guards = np.arange(start, tape.size, dtype=np.int32), np.array(tape.guards[first_guard:], np.int32)
    return cells, ops, first, second, guards, operands, coefficients
