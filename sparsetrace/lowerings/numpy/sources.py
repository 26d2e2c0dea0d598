"""Functions whose own Python source traces tightly, so that it serves as their lowering."""

from typing import Any

import numpy as np
from numpy import polynomial

from sparsetrace.frontend.hooks._hooks import unhooked
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.lookup import find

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


def by_source(function: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    if not trace.intercepting:
        trace.refuse(f"{name_of(function)} has no tracing rule with intercept=False")
    source = private.python_source(function) or unhooked(function)
    if source is None:
        trace.refuse(f"{name_of(function)} has no tracing rule for this release of NumPy")
    return source(*args, **kwargs)


for _module, _names in _TRACED_THROUGH.items():
    lowers(*find(_module, _names), named=True)(by_source)
