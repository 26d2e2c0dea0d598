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
