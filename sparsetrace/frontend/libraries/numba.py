"""Functions compiled by numba are traced through their Python source."""

from typing import Any

import numpy as np
from numba.core.registry import CPUDispatcher
from numba.np.ufunc.dufunc import DUFunc

from sparsetrace.frontend.interception.hooks import CALLED_INSTANCES
from sparsetrace.frontend.lowerings.ufuncs import deliver
from sparsetrace.frontend.registry import lowers
from sparsetrace.frontend.trace import Trace

CALLED_INSTANCES.update([CPUDispatcher, DUFunc])


@lowers(CPUDispatcher)
def jitted(trace: Trace, dispatcher: Any, /, *args: Any, **kwargs: Any) -> Any:
    return dispatcher.py_func(*args, **kwargs)


@lowers(DUFunc)
def vectorized(trace: Trace, ufunc: Any, *args: Any, out: Any = None) -> Any:
    result = np.vectorize(ufunc.__wrapped__)(*args[: ufunc.nin])
    return deliver(trace, result, args[ufunc.nin :] or out)
