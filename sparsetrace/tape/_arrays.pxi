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


@cython.final
cdef class Memory:
    """Lends one of a recording's arrays to NumPy, and keeps the recording alive meanwhile."""

    cdef Recording owner
    cdef void *start
    cdef Py_ssize_t nbytes

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.start, self.nbytes, True, flags)


cdef lend(Recording owner, void *start, Py_ssize_t count, dtype):
    cdef Memory memory = Memory()
    memory.owner, memory.start, memory.nbytes = owner, start, count * np.dtype(dtype).itemsize
    return np.frombuffer(memory, dtype)
