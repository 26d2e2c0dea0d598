"""Swaps the function pointers through which CPython calls and indexes, and swaps them back.

All of it runs without executing bytecode, so Ctrl-C cannot interrupt it halfway.
"""

cimport cython
cimport numpy as cnp
from cpython.object cimport PyObject, PyObject_TypeCheck, PyTypeObject
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.math cimport isfinite
from libc.stdlib cimport realloc

from sparsetrace.frontend.values._values cimport (
    ArrayCore, Context, Traced, TracerScalar, quick_operation, scalar_operation
)
from sparsetrace.frontend.values._adoption cimport contents_of, context_in_wrappers, context_of, give_back_all, inside
from sparsetrace.rules.inline cimport OP_add, OP_divide, OP_multiply, OP_subtract, UNKNOWN
from sparsetrace.tape._recording cimport Recording

import operator
from itertools import chain
from types import BuiltinFunctionType, FunctionType, GetSetDescriptorType, MethodDescriptorType, WrapperDescriptorType

import numpy as np

from sparsetrace.frontend.values._adoption import Adopted, is_shell
from sparsetrace.frontend.values.refusal import HANDED_TO_COMPILED_CODE
from sparsetrace.frontend.values.registry import Handover
from sparsetrace.rules import OP

include "_cpython.pxi"
include "_swaps.pxi"

cnp.import_array()

cdef enum:
    DEPTH = 6  # how far into nested lists a hook looks for traced values

# These give a true ndarray whatever they are given, and compiled code counts on that.
cdef tuple CONVERTERS = (np.ndarray.astype, np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.asfortranarray)
cdef dict PASSING_OVER_NAN = {OP["maximum"]: (OP["fmax"], -np.inf), OP["minimum"]: (OP["fmin"], np.inf)}
cdef object ndarray = np.ndarray, ufunc = np.ufunc, fromiter = np.fromiter, resize = np.ndarray.resize

cdef dict hooks = {}  # by target
cdef dict hooks_by_definition = {}  # those of compiled methods, by the address of their PyMethodDef
cdef list method_hooks = [], python_hooks = []
cdef int tracing_threads = 0
cdef setter set_code = attribute(FunctionType, "__code__").set
cdef Py_tss_t *thread_trace = PyThread_tss_alloc()
PyThread_tss_create(thread_trace)


cdef inline bint tracing() noexcept:
    return PyThread_tss_get(thread_trace) != NULL


cdef inline Context seen_in(value, int depth):
    """The trace of a value, if this thread is tracing."""
    return context_of(value, depth) if tracing() else None


@cython.final
cdef class Hook:
    cdef object target, function, code, redirect_code, also_for
    cdef void *original
    cdef PyMethodDef definition
    cdef int op, arity
    cdef int wrapper_depth  # how far into the arguments it looks for other libraries' wrappers of traced values
    cdef bint reads_iterator, is_math, converts, is_for_shells

    def __cinit__(self, target):
        self.target = target
        self.converts = any([target is converter for converter in CONVERTERS])

    cdef Context context_in(self, tuple args, dict kwargs):
        cdef Context context = seen_in(args, DEPTH + 1)
        if context is None and kwargs:
            context = seen_in(list(kwargs.values()), DEPTH + 1)
        if context is None and self.converts and args and tracing():
            context = context_in_objects(args[0], args[1] if len(args) > 1 else kwargs.get("dtype"))
        if context is None and self.wrapper_depth and tracing():
            context = context_in_wrappers(args, self.wrapper_depth)
        if context is None and self.also_for is not None and tracing():
            if any(map(self.also_for, (*args, *kwargs.values()))):
                context = <Context>PyThread_tss_get(thread_trace)
        return context

    cdef object lower(self, Context context, tuple args, dict kwargs):
        result = context.call(self.target, args, kwargs)
        if self.converts and (isinstance(result, Traced) or is_shell(result)) and called_by_extension():
            context.refuse(HANDED_TO_COMPILED_CODE)
        return result

    def redirect(self, tuple args, dict kwargs):
        """The body of a hooked Python function."""
        cdef Context context = self.context_in(args, kwargs)
        if context is None:
            return self.function(*args, **kwargs)
        lowered = self.lower(context, args, kwargs)
        if type(lowered) is not Handover:
            return lowered
        try:
            result = self.function(*lowered.args, **lowered.kwargs)
        except BaseException as error:
            return lowered.finish(None, error)
        return lowered.finish(result, None)


cdef Context context_in_objects(array, dtype):
    """The trace of the scalars in an array of objects that is about to be converted to floats."""
    if type(array) is not ndarray or dtype is None or array.dtype != object or np.dtype(dtype).kind not in "fc":
        return None
    return context_of(array.tolist(), DEPTH)


cdef bint as_math_result(result) except -1:
    """Make a fresh result a Python float, unless it is one for which math might have raised."""
    if type(result) is not TracerScalar:
        return False
    cdef TracerScalar scalar = result
    cdef Recording tape = scalar.context.tape
    scalar.builtin = True
    return tape is not None and (tape.nodes.certainties[tape.current(scalar.node)] == UNKNOWN or isfinite(tape.nodes.values[scalar.node]))


cdef object by_rule(Hook hook, left, right):
    """The result of the hook's rule, without a lowering. None if these operands need one."""
    if type(hook.target) is ufunc:
        return quick_operation(hook.op, left, right)
    if hook.reads_iterator and type(right) is TracerScalar:
        # max and min keep a first NaN, as the rule does, but pass over a second.
        op, worst = PASSING_OVER_NAN[hook.op]
        if type(left) is not TracerScalar:
            return scalar_operation(op, left, right)
        right = scalar_operation(op, right, worst) if (<TracerScalar>right).code == "f" else right
    result = scalar_operation(hook.op, left, right)
    return result if not hook.is_math or as_math_result(result) else None


class TracedItem(Exception):
    """Stops a builtin that is reading a ``Lookout``."""


@cython.final
cdef class Lookout:
    """Passes an iterator's items on, one at a time, until a traced one turns up."""

    cdef object items
    cdef list seen
    cdef bint copies  # the reader takes an item's contents at once, so the iterator may use it again
    cdef Context context

    def __cinit__(self, items, bint copies):
        self.items, self.seen, self.copies = iter(items), [], copies

    def __iter__(self):
        return self

    def __next__(self):
        item = next(self.items)
        self.context = context_of(item, DEPTH)
        self.seen.append(item.copy() if self.copies and type(item) in (list, ndarray) else item)
        if self.context is not None:
            raise TracedItem
        return item


cdef object read_lazily(Hook hook, tuple args, dict kwargs):
    cdef Lookout lookout = Lookout(args[0], hook.target is fromiter)
    try:
        return hook.target(lookout, *args[1:], **kwargs)
    except TracedItem:
        pass
    return hook.lower(lookout.context, (chain(lookout.seen, lookout.items), *args[1:]), kwargs)


cdef bint may_yield_traced(Hook hook, tuple args, dict kwargs) except -1:
    if not (hook.reads_iterator and args and PyIter_Check(args[0])) or type(args[0]) is Lookout:
        return False
    # With a key, or several arguments, max and min have nothing to join.
    return not hook.op or (len(args) == 1 and kwargs.get("key") is None)


cdef inline tuple positional(PyObject *const *args, Py_ssize_t count):
    return tuple([<object>args[k] for k in range(count)])


cdef inline dict keywords(PyObject *const *values, PyObject *names):
    return {} if names == NULL else {name: <object>values[k] for k, name in enumerate(<tuple>names)}


cdef inline bint are_plain(PyObject *const *args, Py_ssize_t count) except -1:
    """Whether these are all Python's numbers or numeric ndarrays with nothing traced, as most arguments are."""
    cdef Py_ssize_t k
    for k in range(count):
        if type(<object>args[k]) is ndarray:
            if not cnp.PyArray_ISNUMBER(<cnp.ndarray>args[k]) or context_of(<object>args[k], 0) is not None:
                return False
        elif type(<object>args[k]) is not float and type(<object>args[k]) is not int:
            return False
    return True


cdef object on_call(target, PyObject *const *stack, size_t flags, PyObject *names):
    cdef Hook hook = hooks[target]
    cdef Py_ssize_t count = PyVectorcall_NARGS(flags)
    if hook.original != NULL and (not tracing() or (names == NULL and hook.also_for is None and are_plain(stack, count))):
        return (<vectorcallfunc>hook.original)(target, stack, flags, names)
    if hook.op and count == hook.arity and names == NULL and tracing():
        result = by_rule(hook, <object>stack[0], <object>stack[count - 1])
        if result is not None:
            return result
    cdef tuple args = positional(stack, count)
    cdef dict kwargs = keywords(stack + count, names)
    cdef Context context = hook.context_in(args, kwargs)
    if context is not None:
        return hook.lower(context, args, kwargs)
    if may_yield_traced(hook, args, kwargs) and tracing():
        return read_lazily(hook, args, kwargs)
    if hook.original == NULL:
        return slots_of(target).tp_call(target, args, <PyObject *>kwargs if kwargs else NULL)
    args = kwargs = None  # NumPy tells a temporary by its count of references
    return (<vectorcallfunc>hook.original)(target, stack, flags, names)


cdef object on_method(int number, instance, void *first, void *second, void *third):
    cdef Hook hook = method_hooks[number]
    if hook.is_for_shells and contents_of(instance) is None:
        return (<entry_point>hook.original)(instance, first, second, third)
    cdef int flags = hook.definition.ml_flags
    cdef tuple args = (instance,)
    cdef dict kwargs = {}
    if flags & METH_FASTCALL:
        args += positional(<PyObject **>first, <Py_ssize_t>second)
        if flags & METH_KEYWORDS:
            kwargs = keywords(<PyObject **>first + <Py_ssize_t>second, <PyObject *>third)
    elif flags & METH_VARARGS:
        args += <tuple>first
        if flags & METH_KEYWORDS and second != NULL:
            kwargs = dict(<object>second)
    elif flags & METH_O:
        args += (<object>first,)
    cdef Context context = hook.context_in(args, kwargs)
    if context is not None:
        return hook.lower(context, args, kwargs)
    args = kwargs = None  # ndarray.resize counts the references to its array
    if hook.target is resize and has_spare_binding(instance):
        Py_DECREF(instance)
        try:
            return (<entry_point>hook.original)(instance, first, second, third)
        finally:
            Py_INCREF(instance)
    return (<entry_point>hook.original)(instance, first, second, third)


cdef object on_instance_call(instance, args, PyObject *named):
    cdef Hook hook = next(filter(None, map(hooks.get, type(instance).__mro__)))
    cdef dict kwargs = {} if named == NULL else dict(<object>named)
    cdef Context context = hook.context_in(args, kwargs)
    if context is None:
        return (<ternaryfunc>hook.original)(instance, args, named)
    return hook.lower(context, (instance, *args), kwargs)


method_handler = on_method


cdef Hook new_hook(target):
    """None if the target has one already."""
    cdef Hook hook = Hook(target)
    return hook if hooks.setdefault(target, hook) is hook else None


def hook_compiled(target, int op=0, int arity=0, bint reads_iterator=False):
    """Hook a builtin function, a type, a ufunc or a NumPy function.

    ``op`` is the rule that does the whole job on real scalars. ``reads_iterator`` has the hook watch the
    items of an iterator that is the first argument.
    """
    cdef Py_ssize_t offset = slots_of(target).tp_vectorcall_offset
    if not 0 < offset < type(target).__basicsize__ or isinstance(target, FunctionType):
        raise TypeError(f"{target!r} cannot be hooked")
    cdef Hook hook = new_hook(target)
    if hook is None:
        return
    hook.op, hook.arity, hook.reads_iterator = op, arity, reads_iterator
    hook.is_math = getattr(target, "__module__", None) == "math"
    hook.original = swap(<char *><PyObject *>target + offset, <void *>on_call)
    if type(target) is BuiltinFunctionType:
        # The interpreter bypasses the pointer for a builtin with the usual flags. A harmless extra one stops that.
        hook.definition = (<PyCFunctionObject *>target).m_ml[0]
        hook.definition.ml_flags |= METH_COEXIST
        swap(&(<PyCFunctionObject *>target).m_ml, &hook.definition)


def hook_method(method):
    """Hook a method of a compiled type, also where it was bound before the trace began, as in ``solve = lu.solve``."""
    cdef PyMethodDef *definition = (<PyMethodDescrObject *>method).d_method if type(method) is MethodDescriptorType else NULL
    if definition == NULL or definition.ml_flags & METH_METHOD or len(method_hooks) == ENTRY_POINTS:
        raise TypeError(f"{method!r} cannot be hooked")
    cdef Hook hook = new_hook(method)
    if hook is not None:
        hook.definition = definition[0]
        hook.is_for_shells = method is ndarray.reshape or method is ndarray.view
        hooks_by_definition[<size_t>definition] = hook
        method_hooks.append(hook)
        hook.original = swap(&definition.ml_meth, <void *>entry_points[len(method_hooks) - 1])


def hook_instances(cls):
    """Hook the calls of a compiled type's instances."""
    if not isinstance(cls, type) or (<TypeSlots *>cls).tp_call == NULL:
        raise TypeError(f"instances of {cls!r} cannot be called")
    cdef Hook hook = new_hook(cls)
    if hook is not None:
        hook.original = swap(&(<TypeSlots *>cls).tp_call, <void *>on_instance_call)


def hook_python(target, make_redirect):
    """Hook a Python function by swapping its code for ``make_redirect(hook, code)``."""
    cdef Hook hook = Hook(target)
    hook.code = target.__code__
    hook.function = FunctionType(hook.code, target.__globals__, None, target.__defaults__, target.__closure__)
    hook.function.__kwdefaults__, hook.function.__qualname__ = target.__kwdefaults__, target.__qualname__
    hook.redirect_code = make_redirect(hook, hook.code)
    if hooks.setdefault(target, hook) is hook:
        python_hooks.append(hook)
        if tracing_threads:
            target.__code__ = hook.redirect_code


def widen(target, also_for, int wrapper_depth):
    """Have a hook lower the calls with an argument that passes this test, or that wraps traced values, too."""
    cdef Hook hook = hooks.get(target)
    if hook is not None:
        hook.also_for, hook.wrapper_depth = also_for, wrapper_depth


def natively(function, /, *args, **kwargs):
    """Call a function as if this thread were not tracing."""
    cdef void *trace = PyThread_tss_get(thread_trace)
    PyThread_tss_set(thread_trace, NULL)
    try:
        return function(*args, **kwargs)
    finally:
        PyThread_tss_set(thread_trace, trace)


def unhooked(target):
    """A hooked Python function's own body."""
    return (<Hook>hooks[target]).function if target in hooks else target


include "_slots.pxi"
include "_subclasses.pxi"


cdef int switch(bint on) except -1:
    cdef Hook hook
    swap_pointers(on)
    for hook in python_hooks:
        set_code(hook.target, <PyObject *>hook.redirect_code if on else <PyObject *>hook.code, NULL)
    swap_in_subclasses(ndarray, on)
    return 0


def run_hooked(Context context not None, function):
    """Call ``function()`` with the hooks on for this thread, then give back the arrays that it had adopted."""
    global tracing_threads
    cdef void *outer = PyThread_tss_get(thread_trace)
    PyThread_tss_set(thread_trace, <void *>context)
    tracing_threads += 1
    try:
        if tracing_threads == 1:
            switch(True)
        return function()
    finally:
        PyThread_tss_set(thread_trace, outer)
        tracing_threads -= 1
        if tracing_threads == 0:
            switch(False)
        give_back_all(context)
