# Part of _hooks.pyx: the hooks on the slots and attributes of ndarray, float64, flatiter, list, tuple, str and functions.

cdef:  # what the slots hold in normal times
    binaryfunc array_getitem, flat_getitem, list_getitem, tuple_getitem, str_percent
    binaryfunc float_add, float_subtract, float_multiply, float_divide
    objobjargproc array_setitem, flat_setitem
    ssizeargfunc array_item
    inquiry array_truth
    iternextfunc flat_next
    hashfunc builtin_hash
    descrgetfunc bind
    getter get_flat, get_code
    setter set_real, set_imag, set_flat


cdef object on_getitem(array, key):
    cdef Context context = seen_in(array, 0)
    if context is None:
        context = seen_in(key, 2)
    return array_getitem(array, key) if context is None else context.call(operator.getitem, (array, key), {})


cdef object on_item(array, Py_ssize_t index):
    cdef Context context = seen_in(array, 0)
    if context is None:
        return array_item(array, index)
    # The caller has added the length to a negative index already.
    return context.call(operator.getitem, (array, index if index >= 0 else index - len(array)), {})


cdef int on_setitem(array, key, PyObject *value) except -1:
    cdef Context context = None if value == NULL else seen_in(<object>value, DEPTH)
    if context is None and value != NULL:
        context = seen_in((array, key), 3)
    if context is None and value != NULL and tracing() and not cnp.PyArray_ISOBJECT(array):
        context = context_in_wrappers(<object>value, 0)
    if context is None:
        return array_setitem(array, key, value)
    context.call(operator.setitem, (array, key, <object>value), {})
    return 0


cdef object on_flat(array, void *closure):
    cdef Context context = seen_in(array, 0)
    return get_flat(array, closure) if context is None else context.lift(array).flat


cdef int on_truth(array) except -1:
    cdef Context context = seen_in(array, 0)
    return array_truth(array) if context is None else bool(context.lift(array))


cdef inline int on_set_part(setter original, name, array, PyObject *value, void *closure) except -1:
    if value == NULL or seen_in((array, <object>value), DEPTH) is None:
        return original(array, value, closure)
    getattr(array, name)[...] = <object>value
    return 0


cdef int on_set_real(array, PyObject *value, void *closure) except -1:
    return on_set_part(set_real, "real", array, value, closure)


cdef int on_set_imag(array, PyObject *value, void *closure) except -1:
    return on_set_part(set_imag, "imag", array, value, closure)


cdef int on_set_flat(array, PyObject *value, void *closure) except -1:
    return on_set_part(set_flat, "flat", array, value, closure)


cdef object traced_flat(flat, value):
    """What stands for a plain ``array.flat``, if that array or a value for it is traced. Else None."""
    cdef Context context = seen_in((flat.base, value), DEPTH)
    return None if context is None or flat.base.dtype.kind not in "fc" else context.target(flat.base).flat


cdef object on_flat_getitem(flat, key):
    traced = traced_flat(flat, None)
    return flat_getitem(flat, key) if traced is None else traced[key]


cdef int on_flat_setitem(flat, key, PyObject *value) except -1:
    traced = None if value == NULL else traced_flat(flat, <object>value)
    if traced is None:
        return flat_setitem(flat, key, value)
    traced[key] = <object>value
    return 0


cdef PyObject *on_flat_next(flat) except? NULL:
    traced = traced_flat(flat, None)
    cdef PyObject *plain = flat_next(flat)
    if traced is None or plain == NULL:
        return plain
    Py_DECREF(<object>plain)
    item = traced[flat.index - 1]
    Py_INCREF(item)
    return <PyObject *>item


cdef inline object on_arithmetic(binaryfunc original, int op, left, right):
    """Only for speed: NumPy would get there by way of a ufunc, at several times the cost."""
    result = scalar_operation(op, left, right) if type(right) is TracerScalar and tracing() else None
    return original(left, right) if result is None else result


cdef object on_add(left, right): return on_arithmetic(float_add, OP_add, left, right)
cdef object on_subtract(left, right): return on_arithmetic(float_subtract, OP_subtract, left, right)
cdef object on_multiply(left, right): return on_arithmetic(float_multiply, OP_multiply, left, right)
cdef object on_divide(left, right): return on_arithmetic(float_divide, OP_divide, left, right)


cdef inline object on_subscript(binaryfunc original, items, key):
    if type(key) is TracerScalar and tracing():
        return (<TracerScalar>key).context.call(list.__getitem__, (items, key), {})
    return original(items, key)


cdef object on_list_item(items, key):
    return on_subscript(list_getitem, items, key)


cdef object on_tuple_item(items, key):
    return on_subscript(tuple_getitem, items, key)


cdef object on_percent(template, values):
    cdef Context context = None
    if isinstance(template, str):
        context = seen_in(list(values.values()) if type(values) is dict else values, 1)
    return str_percent(template, values) if context is None else context.call(str.__mod__, (template, values), {})


cdef object on_bind(method, PyObject *instance, PyObject *owner):
    """From Python 3.12 a profiler binds a method after its call too, and that call may have adopted the array."""
    if instance != NULL and type(<object>instance) is Adopted and method in hooks and method.__objclass__ is ndarray:
        return PyCFunction_NewEx((<PyMethodDescrObject *>method).d_method, instance, NULL)
    # It also binds one before a call such as ``ndarray.ravel(x)``, where a traced x would be rejected.
    if instance != NULL and PyObject_TypeCheck(<object>instance, <PyTypeObject *>Traced) and method.__objclass__ is ndarray:
        return getattr(<object>instance, method.__name__)
    return bind(method, instance, owner)


# The next two hide the other hooks from code that looks at a function.

cdef Py_hash_t on_hash(PyObject *function) except -1:
    """A bound method's hash comes from the pointer that its hook has swapped."""
    cdef PyCFunctionObject method = (<PyCFunctionObject *>function)[0]
    if method.m_self != NULL and not PyModule_Check(method.m_self):
        hook = hooks_by_definition.get(<size_t>method.m_ml)
        if hook is not None:
            method.m_ml = &(<Hook>hook).definition
    return builtin_hash(<PyObject *>&method)


cdef object on_code(function, void *closure):
    hook = hooks.get(function)
    return get_code(function, closure) if hook is None else (<Hook>hook).code


cdef PyGetSetDef *attribute(cls, str name) except NULL:
    descriptor = vars(cls).get(name)
    if type(descriptor) is not GetSetDescriptorType:
        raise TypeError(f"{cls.__name__}.{name} cannot be hooked")
    return (<PyGetSetDescrObject *>descriptor).d_getset


cdef void *swap_slot(void *slot, void *replacement) except NULL:
    if (<void **>slot)[0] == NULL:
        raise TypeError("a slot that the hooks need is empty")
    return swap(slot, replacement)


def hook_slots():
    """Call this once, before the first run."""
    global array_getitem, flat_getitem, list_getitem, tuple_getitem, str_percent, array_setitem, flat_setitem
    global array_item, array_truth, flat_next, builtin_hash, get_flat, get_code, set_real, set_imag, set_flat, bind
    cdef TypeSlots *array = <TypeSlots *>ndarray
    cdef TypeSlots *flat = <TypeSlots *>np.flatiter
    cdef PyMappingMethods *lists = (<TypeSlots *>list).tp_as_mapping
    cdef PyMappingMethods *tuples = (<TypeSlots *>tuple).tp_as_mapping
    cdef PyNumberMethods *texts = (<TypeSlots *>str).tp_as_number
    if not (array.tp_as_mapping and array.tp_as_sequence and array.tp_as_number and flat.tp_as_mapping and lists and tuples and texts):
        raise TypeError("a table of slots that the hooks need is missing")
    if tracing_threads:
        raise RuntimeError("the slots cannot be hooked during a run")
    array_getitem = <binaryfunc>swap_slot(&array.tp_as_mapping.mp_subscript, <void *>on_getitem)
    array_setitem = <objobjargproc>swap_slot(&array.tp_as_mapping.mp_ass_subscript, <void *>on_setitem)
    array_item = <ssizeargfunc>swap_slot(&array.tp_as_sequence.sq_item, <void *>on_item)
    array_truth = <inquiry>swap_slot(&array.tp_as_number.nb_bool, <void *>on_truth)
    get_flat = <getter>swap_slot(&attribute(ndarray, "flat").get, <void *>on_flat)
    set_flat = <setter>swap_slot(&attribute(ndarray, "flat").set, <void *>on_set_flat)
    set_real = <setter>swap_slot(&attribute(ndarray, "real").set, <void *>on_set_real)
    set_imag = <setter>swap_slot(&attribute(ndarray, "imag").set, <void *>on_set_imag)
    flat_getitem = <binaryfunc>swap_slot(&flat.tp_as_mapping.mp_subscript, <void *>on_flat_getitem)
    flat_setitem = <objobjargproc>swap_slot(&flat.tp_as_mapping.mp_ass_subscript, <void *>on_flat_setitem)
    flat_next = <iternextfunc>swap_slot(&flat.tp_iternext, <void *>on_flat_next)
    list_getitem = <binaryfunc>swap_slot(&lists.mp_subscript, <void *>on_list_item)
    tuple_getitem = <binaryfunc>swap_slot(&tuples.mp_subscript, <void *>on_tuple_item)
    str_percent = <binaryfunc>swap_slot(&texts.nb_remainder, <void *>on_percent)
    builtin_hash = <hashfunc>swap_slot(&(<TypeSlots *>BuiltinFunctionType).tp_hash, <void *>on_hash)
    bind = <descrgetfunc>swap_slot(&(<TypeSlots *>MethodDescriptorType).tp_descr_get, <void *>on_bind)
    get_code = <getter>swap_slot(&attribute(FunctionType, "__code__").get, <void *>on_code)
    hook_arithmetic()
    hook_for_subclasses()


cdef int hook_arithmetic() except -1:
    global float_add, float_subtract, float_multiply, float_divide
    cdef PyNumberMethods *floats = (<TypeSlots *>np.float64).tp_as_number
    float_add = <binaryfunc>swap_slot(&floats.nb_add, <void *>on_add)
    float_subtract = <binaryfunc>swap_slot(&floats.nb_subtract, <void *>on_subtract)
    float_multiply = <binaryfunc>swap_slot(&floats.nb_multiply, <void *>on_multiply)
    float_divide = <binaryfunc>swap_slot(&floats.nb_true_divide, <void *>on_divide)
    return 0
