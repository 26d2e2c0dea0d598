"""Functions compiled by numba are traced through their Python source."""

from typing import Any

import numpy as np
from numba.core.registry import CPUDispatcher
from numba.np.ufunc.dufunc import DUFunc

from sparsetrace.frontend.hooks._hooks import natively
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.numpy.ufuncs import deliver
from sparsetrace.lowerings.others.jitclass import Twin, is_instance, twin_of


@lowers(CPUDispatcher, trigger="instance", also_for=is_instance)
def jitted(trace: Trace, dispatcher: Any, /, *args: Any, **kwargs: Any) -> Any:
    """The methods and the setters of a compiled class are such functions too."""
    given = [*args, *kwargs.values()]
    if not trace.foreign.twins and trace_of(given) is None and not any(isinstance(arg, Twin) for arg in given):
        return natively(dispatcher, *args, **kwargs)
    twins = {name: twin_of(trace, value) for name, value in kwargs.items()}
    return dispatcher.py_func(*(twin_of(trace, arg) for arg in args), **twins)


@lowers(DUFunc, trigger="instance")
def vectorized(trace: Trace, ufunc: Any, *args: Any, out: Any = None) -> Any:
    result = np.vectorize(ufunc.__wrapped__)(*args[: ufunc.nin])
    return deliver(trace, result, args[ufunc.nin :] or out)
