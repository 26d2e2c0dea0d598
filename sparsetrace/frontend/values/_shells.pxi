# Part of _adoption.pyx: true instances of ndarray and its subclasses that hold traced values.
#
# A *shell* has the class, the attributes and the shape of the array that it stands for, and the hooks lead all of
# ndarray's own methods to its traced array. To compiled code it is a read-only array of objects that refuse every use.

cdef enum:
    WRAPPER_DEPTH = 6
    WRAPPER_BREADTH = 400

cdef frozenset NEVER_ENTERED = frozenset([FunctionType, ModuleType])
cdef list pools = []  # the memory of the shells of the runs in progress


class Tripwire(Traced):
    """What the memory of a shell holds."""

    @property
    def context(self):
        refuse_now(HANDED_TO_COMPILED_CODE)

    def __repr__(self):
        return "<traced>"


cdef object TRIPWIRE = Tripwire()


@cython.final
cdef class Contents:
    """It travels in the shell's dtype, and so is there already when ``__array_finalize__`` runs."""


cdef Contents contents_of(array):
    """Of a shell, or of what compiled code has made from one. None for any other array."""
    cdef PyObject *metadata = metadata_of_objects(<void *>array)
    if metadata == NULL:
        return None
    found = (<dict>metadata).get(Contents)
    return found if type(found) is Contents else None


cdef cnp.ndarray tripwires(Py_ssize_t count):
    """All shells share their memory. It is as large as they claim to be, so that no reader can run past its end."""
    if not pools or len(pools[0]) < count:
        # As bare addresses, so that nothing is released through them after a write by a raw pointer.
        pool = np.full(2 * count + 1, id(TRIPWIRE), np.uintp)
        pool.flags.writeable = False
        pools.insert(0, pool)
    return pools[0]


cdef int release_pools(Context context) except -1:
    cdef cnp.ndarray pool
    cdef PyObject **items
    while pools:
        pool = pools.pop()
        items = <PyObject **>cnp.PyArray_DATA(pool)
        for k in range(cnp.PyArray_SIZE(pool)):
            if items[k] != <PyObject *>TRIPWIRE:
                items[k], context.written_unseen = <PyObject *>TRIPWIRE, True
    return 0


cdef cnp.ndarray new_array(
    cls, cnp.dtype dtype, cnp.ndarray like, cnp.npy_intp *strides, cnp.ndarray memory, int flags, parent
):
    if not (isinstance(cls, type) and issubclass(cls, np.ndarray)):
        raise TypeError("expected a subclass of ndarray")
    Py_INCREF(dtype)
    cdef cnp.ndarray array = PyArray_NewFromDescr(
        <PyTypeObject *>cls, dtype, cnp.PyArray_NDIM(like), cnp.PyArray_DIMS(like), strides, cnp.PyArray_DATA(memory),
        flags, parent,
    )
    cnp.set_array_base(array, memory)
    return array


def instance_of(cls, array, parent=None):
    """A traced or a plain array, viewed as ``cls``, whose ``__array_finalize__`` is given ``parent``."""
    cdef cnp.ndarray plain
    if not isinstance(array, ArrayCore):
        plain = <cnp.ndarray?>array
        flags = cnp.PyArray_FLAGS(plain) & cnp.NPY_ARRAY_WRITEABLE
        return new_array(cls, plain.descr, plain, cnp.PyArray_STRIDES(plain), plain, flags, parent)
    cdef ArrayCore traced = array
    cdef Contents contents = Contents()
    if not traced.context.intercepting:
        traced.context.refuse(f"A {cls.__name__} cannot hold traced values with intercept=False")
    contents.stand_in = traced.like(traced.cells.view())
    contents.pool = tripwires(cnp.PyArray_SIZE(traced.cells) * (2 if traced.code == "c" else 1))
    traced.context.has_adopted = True  # an exact ndarray may no longer be what it seems
    dtype = np.dtype(object, metadata={Contents: contents})
    return new_array(cls, dtype, traced.cells, NULL, contents.pool, 0, parent)


cdef ArrayCore inside(array):
    """The traced array in a shell. None for any other array."""
    cdef Contents contents = contents_of(array)
    if contents is None:
        return None
    cdef cnp.ndarray shell = <cnp.ndarray>array
    is_whole = cnp.PyArray_SAMESHAPE(shell, contents.stand_in.cells) and cnp.PyArray_IS_C_CONTIGUOUS(shell)
    if not is_whole or cnp.PyArray_DATA(shell) != cnp.PyArray_DATA(contents.pool):
        contents.stand_in.context.refuse(HANDED_TO_COMPILED_CODE)
    return contents.stand_in


def is_shell(value):
    return is_array(<PyObject *>value) and contents_of(value) is not None


def bare(value):
    """A shell's traced array, or any other instance of a subclass as an ndarray. All else is as it was."""
    if not is_array(<PyObject *>value):
        return value
    cdef ArrayCore traced = inside(value)
    if traced is not None:
        return traced.like(traced.cells.view())
    return value if type(value) is np.ndarray else instance_of(np.ndarray, value)


cdef inline bint is_wrapper(value) noexcept:
    """Whether this is no array or number of NumPy's or ours, but takes part in NumPy's protocols."""
    cdef PyTypeObject *cls = Py_TYPE(value)
    if not cls.tp_flags & Py_TPFLAGS_HEAPTYPE or PyObject_TypeCheck(value, <PyTypeObject *>Traced):
        return False
    has_protocol = look_up(cls, "__array__") != NULL or look_up(cls, "__array_ufunc__") != NULL
    return has_protocol and not (is_array(<PyObject *>value) or is_numpy_scalar(value))


cdef bint has_foreign(value, int depth, bint or_records) except -1:
    if is_array(<PyObject *>value):
        if or_records and cnp.PyArray_TYPE(value) == cnp.NPY_VOID:
            return True
        return Py_TYPE(value) != NDARRAY or contents_of(value) is not None
    if type(value) is not list and type(value) is not tuple:
        return is_wrapper(value) or (or_records and type(value) is not TracerScalar and is_record(<PyObject *>value))
    if depth:
        for item in value:
            if has_foreign(item, depth - 1, or_records):
                return True
    return False


def is_foreign(value, int depth=0):
    """Whether this is a shell, an instance of a subclass or a wrapper, or has one within lists and tuples."""
    return has_foreign(value, depth, False)


def is_foreign_call(args, dict kwargs):
    """Whether an argument is foreign, or is made of records."""
    return has_foreign(args, 3, True) or (bool(kwargs) and has_foreign(list(kwargs.values()), 3, True))


cdef Context context_in_wrappers(value, int depth):
    """The trace of a value that a wrapper refers to. No code of the wrapper's runs, and so this may be wrong either
    way: a needless lowering is harmless, and a missed one ends in an error.
    """
    cdef Context context
    if type(value) is list or type(value) is tuple:
        for item in value if depth else ():
            context = context_in_wrappers(item, depth - 1)
            if context is not None:
                return context
        return None
    if not is_wrapper(value):
        return None
    cdef list level = [value]
    for _ in range(WRAPPER_DEPTH):
        level = gc.get_referents(*level)[:WRAPPER_BREADTH]
        level = [part for part in level if not PyObject_TypeCheck(part, &PyType_Type)]
        for part in level:
            context = context_of(part, 0)
            if context is not None and context.running:
                return context
        level = [part for part in level if type(part) not in NEVER_ENTERED]
    return None


def wraps_traced(value):
    return context_in_wrappers(value, 0) is not None
