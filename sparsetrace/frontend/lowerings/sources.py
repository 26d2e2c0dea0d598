"""Functions whose own Python source traces tightly, so that it serves as their lowering."""

from functools import partial
from typing import Any

import numpy as np
from numpy import polynomial

from sparsetrace.frontend.interception._hooks import unhooked
from sparsetrace.frontend.refusal import name_of
from sparsetrace.frontend.registry import LOWERINGS
from sparsetrace.frontend.trace import Trace

_TRACED_THROUGH = {
    np: """
        apply_over_axes corrcoef cov cumulative_prod cumulative_sum full gradient iscomplex
        iscomplexobj isreal isrealobj logspace meshgrid polyadd polyder polyfit polysub real_if_close trapezoid vander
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


def by_source(function: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    if not trace.intercepting:
        trace.refuse(f"{name_of(function)} has no tracing rule with intercept=False")
    return (getattr(function, "_implementation", None) or unhooked(function))(*args, **kwargs)


for _module, _names in _TRACED_THROUGH.items():
    for _name in _names.split():
        if (_function := getattr(_module, _name, None)) is not None:  # some are new in NumPy 2.1
            LOWERINGS[_function] = partial(by_source, _function)
