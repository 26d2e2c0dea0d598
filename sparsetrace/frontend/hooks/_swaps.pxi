# Part of _hooks.pyx: the pointers that are swapped. Every run goes through them twice, so they lie in one array.

cdef struct Swap:
    void **slot
    void *original
    void *replacement

cdef Swap *swaps = NULL
cdef Py_ssize_t n_swaps = 0


cdef void *swap(void *slot, void *replacement) except? NULL:
    """Have a pointer hold the replacement while any thread traces. Returns what it holds in normal times."""
    global swaps, n_swaps
    cdef Swap entry = Swap(<void **>slot, (<void **>slot)[0], replacement)
    cdef Swap *longer = <Swap *>realloc(swaps, (n_swaps + 1) * sizeof(Swap))
    if longer == NULL:
        raise MemoryError
    swaps = longer
    swaps[n_swaps] = entry
    n_swaps += 1
    if tracing_threads:
        entry.slot[0] = replacement
    return entry.original


cdef void swap_pointers(bint on) noexcept:
    cdef Py_ssize_t k
    for k in range(n_swaps):
        swaps[k].slot[0] = swaps[k].replacement if on else swaps[k].original
