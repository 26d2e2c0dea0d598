"""Functions whose own Python source traces tightly, so that it serves as their lowering."""

from functools import partial
from typing import Any

import numpy as np
from numpy import polynomial

from sparsetrace.frontend.interception._adoption import trace_of
from sparsetrace.frontend.interception._hooks import unhooked
from sparsetrace.frontend.lowerings.joins import is_constant
from sparsetrace.frontend.refusal import name_of
from sparsetrace.frontend.registry import LOWERINGS
from sparsetrace.frontend.trace import Trace

_TRACED_THROUGH = {
    np: """
        apply_over_axes corrcoef cov cumulative_prod cumulative_sum full gradient iscomplex
        iscomplexobj isreal isrealobj logspace meshgrid polyadd polyder polyfit polyint polysub
        real_if_close trapezoid vander
    """,
    np.linalg: """
        cross diagonal matmul matrix_norm matrix_transpose outer svdvals tensordot tensorinv trace vecdot
        vector_norm
    """,
    polynomial.chebyshev: "chebval",
    polynomial.hermite: "hermval",
    polynomial.hermite_e: "hermeval",
    polynomial.laguerre: "lagval",
    polynomial.legendre: "legval",
}

# The type or the shape of their results depends on the values, and their sources would fail obscurely.
REFUSED = (np.linalg.eig, np.linalg.eigvals, np.roots, np.polymul, np.unique)


def _refuse(function: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    if trace_of([*kwargs.values()]) or not all(trace_of(arg) is None or is_constant(trace, arg) for arg in args):
        trace.refuse(f"{name_of(function)} has no tracing rule")
    return function(*trace.plain(args), **kwargs)


def by_source(function: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    if not trace.intercepting:
        trace.refuse(f"{name_of(function)} has no tracing rule with intercept=False")
    return (getattr(function, "_implementation", None) or unhooked(function))(*args, **kwargs)


for _module, _names in _TRACED_THROUGH.items():
    for _name in _names.split():
        if (_function := getattr(_module, _name, None)) is not None:  # some are new in NumPy 2.1
            LOWERINGS[_function] = partial(by_source, _function)
for _function in REFUSED:
    LOWERINGS[_function] = partial(_refuse, _function)
