# Part of _hooks.pyx: the hooks that subclasses of ndarray need, and the arrays of any class that are shells, and records.

cdef:  # what the slots hold in normal times
    newfunc array_new
    getbufferproc array_buffer
    ternaryfunc array_power, call_slot_wrapper
    setter set_shape
    binaryfunc record_getitem


cdef void swap_in_subclasses(cls, bint on) noexcept:
    """A subclass has its own copy of each slot that it inherits, also one that is defined during a run."""
    cdef TypeSlots *slots
    for subclass in type.__subclasses__(cls):
        slots = <TypeSlots *>subclass
        exchange(&slots.tp_new, <void *>array_new, <void *>on_new, on)
        exchange(&slots.tp_as_mapping.mp_subscript, <void *>array_getitem, <void *>on_getitem, on)
        exchange(&slots.tp_as_mapping.mp_ass_subscript, <void *>array_setitem, <void *>on_setitem, on)
        exchange(&slots.tp_as_sequence.sq_item, <void *>array_item, <void *>on_item, on)
        exchange(&slots.tp_as_number.nb_bool, <void *>array_truth, <void *>on_truth, on)
        exchange(&slots.tp_as_buffer.bf_getbuffer, <void *>array_buffer, <void *>on_buffer, on)
        exchange(&slots.tp_as_number.nb_power, <void *>array_power, <void *>on_power, on)
        swap_in_subclasses(subclass, on)


cdef inline void exchange(void *slot, void *original, void *replacement, bint on) noexcept:
    if (<void **>slot)[0] == (original if on else replacement):
        (<void **>slot)[0] = replacement if on else original


cdef object on_new(PyTypeObject *cls, args, PyObject *named):
    """``ndarray.__new__(cls, shape, dtype, buffer)``, where the buffer is traced."""
    cdef Context context = seen_in(args, 1)
    if context is None and named != NULL:
        context = seen_in((<dict>named).get("buffer"), 0)
    if context is None:
        return array_new(cls, args, named)
    return context.call(ndarray.__new__, (<object>cls, *args), {} if named == NULL else <dict>named)


cdef int on_buffer(array, Py_buffer *view, int flags) except -1:
    if contents_of(array) is not None:
        context_of(array, 0).refuse(HANDED_TO_COMPILED_CODE)
    return array_buffer(array, view, flags)


cdef dict SHORT_POWERS = {(int, 2): np.square, (int, -1): np.reciprocal, (float, 0.5): np.sqrt}


cdef object on_power(base, exponent, PyObject *modulus):
    """For floats, though not for a shell's objects, NumPy's ``**`` calls other ufuncs, and a subclass can tell."""
    if type(exponent) in (int, float) and cnp.PyArray_Check(base) and inside(base) is not None and inside(base).code == "f":
        function = SHORT_POWERS.get((type(exponent), exponent))
        if function is not None:
            return function(base)
    return array_power(base, exponent, modulus)


cdef object on_record_item(record, key):
    cdef Context context = seen_in(record, 0)
    return record_getitem(record, key) if context is None else context.call(operator.getitem, (record, key), {})


cdef object on_attribute(array, void *closure):
    cdef Attribute attribute = <Attribute>closure
    # Compiled code that asks for the dtype may go on to read the memory, and so is told the truth.
    if contents_of(array) is None or not tracing() or (attribute.name == "dtype" and called_by_extension()):
        return attribute.original.get(array, attribute.original.closure)
    return context_of(array, 0).call(ndarray.__getattribute__, (array, attribute.name), {})


cdef int on_set_shape(array, PyObject *value, void *closure) except -1:
    cdef ArrayCore traced = inside(array)
    set_shape(array, value, closure)
    if traced is not None:
        traced.cells = traced.cells.reshape(array.shape)
    return 0


cdef object on_unbound_call(method, PyObject *const *stack, size_t flags, PyObject *names):
    """``ndarray.view(x, cls)``, which would reject an x that is not truly an ndarray."""
    cdef Py_ssize_t count = PyVectorcall_NARGS(flags)
    if count and PyObject_TypeCheck(<object>stack[0], <PyTypeObject *>Traced) and tracing():
        args = positional(stack, count)
        return getattr(args[0], method.__name__)(*args[1:], **keywords(stack + count, names))
    return (<vectorcallfunc><size_t>unbound_calls[method])(method, stack, flags, names)


cdef object on_slot_wrapper_call(wrapper, args, PyObject *named):
    """The same for ``ndarray.__setitem__(x, key, value)``, ``float.__mul__(a, b)`` and their kin."""
    cdef Context context = seen_in(args, 1)
    if context is not None and wrapper.__objclass__ is float:
        return context.call(WrapperDescriptorType, (wrapper.__name__, *args), {})
    if context is not None and wrapper.__objclass__ is ndarray and PyObject_TypeCheck(args[0], <PyTypeObject *>Traced):
        return getattr(args[0], wrapper.__name__)(*args[1:])
    return call_slot_wrapper(wrapper, args, named)


@cython.final
cdef class Attribute:
    cdef str name
    cdef PyGetSetDef original


cdef list shell_attributes = []
cdef dict unbound_calls = {}


cdef int hook_slot_wrapper(cls, str name, void *original, void *replacement) except -1:
    """``super().__getitem__`` has a pointer of its own."""
    wrapper = vars(cls).get(name)
    if type(wrapper) is not WrapperDescriptorType or (<PyWrapperDescrObject *>wrapper).d_wrapped != original:
        raise TypeError(f"{cls.__name__}.{name} cannot be hooked")
    swap(&(<PyWrapperDescrObject *>wrapper).d_wrapped, replacement)
    return 0


cdef int hook_for_subclasses() except -1:
    global array_new, array_power, array_buffer, call_slot_wrapper, set_shape, record_getitem
    cdef Attribute entry
    cdef PyGetSetDef *definition
    array_new = <newfunc>swap_slot(&(<TypeSlots *>ndarray).tp_new, <void *>on_new)
    array_buffer = <getbufferproc>swap_slot(&(<TypeSlots *>ndarray).tp_as_buffer.bf_getbuffer, <void *>on_buffer)
    array_power = <ternaryfunc>swap_slot(&(<TypeSlots *>ndarray).tp_as_number.nb_power, <void *>on_power)
    hook_slot_wrapper(ndarray, "__pow__", <void *>array_power, <void *>on_power)
    cdef TypeSlots *wrappers = <TypeSlots *>WrapperDescriptorType
    call_slot_wrapper = <ternaryfunc>swap_slot(&wrappers.tp_call, <void *>on_slot_wrapper_call)
    set_shape = <setter>swap_slot(&attribute(ndarray, "shape").set, <void *>on_set_shape)
    record_getitem = <binaryfunc>swap_slot(&(<TypeSlots *>np.void).tp_as_mapping.mp_subscript, <void *>on_record_item)
    hook_slot_wrapper(np.void, "__getitem__", <void *>record_getitem, <void *>on_record_item)
    hook_slot_wrapper(ndarray, "__getitem__", <void *>array_getitem, <void *>on_getitem)
    hook_slot_wrapper(ndarray, "__setitem__", <void *>array_setitem, <void *>on_setitem)
    hook_slot_wrapper(ndarray, "__bool__", <void *>array_truth, <void *>on_truth)
    for name in "dtype itemsize nbytes strides flags base T mT real imag data ctypes".split():
        definition = attribute(ndarray, name)
        entry = Attribute()
        entry.name, entry.original = name, definition[0]
        shell_attributes.append(entry)
        swap(&definition.get, <void *>on_attribute)
        swap(&definition.closure, <void *>entry)
    for method in vars(ndarray).values():
        if type(method) is MethodDescriptorType:
            unbound_calls[method] = <size_t>swap_slot(&(<PyMethodDescrObject *>method).vectorcall, <void *>on_unbound_call)
    return 0
