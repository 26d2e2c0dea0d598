"""Routines whose result solves an equation. The library gives the value, and the equation gives the derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_constant, opaque, pooled, present
from sparsetrace.lowerings.common.taylor import with_value
from sparsetrace.rules import UNKNOWN


def all_of(trace: Trace, *operands: Any) -> TracerArray:
    """One real number that depends on all that these do. An operand may be None."""
    pools = (pooled(trace, np.ravel(operand), 0) for operand in operands if operand is not None)
    return trace.lift(sum(pools, np.zeros(1))).reshape(())


def needs_model(trace: Trace, *operands: Any) -> bool:
    return bool(trace.order) and not is_constant(trace, *(operand for operand in operands if operand is not None))


def is_unknown(trace: Trace, *operands: Any) -> bool:
    return trace.certainty(*(operand for operand in operands if operand is not None)) == UNKNOWN


def turns_complex(trace: Trace, pool: Any) -> bool:
    """Whether a result is complex, where unknown values decide that. It is a branch, since f may ask."""
    return is_unknown(trace, pool) and bool(opaque(trace, pool, -1.0) > 0)


def matrix_here(trace: Trace, a: Any) -> Any:
    """A matrix at this point. The identity stands in for one with unknown entries, and None stays."""
    if a is None:
        return None
    return np.eye(*a.shape[-2:], dtype=a.dtype) if is_unknown(trace, a) else present(trace, a)


def valued_as(trace: Trace, model: Any, found: Any) -> TracerArray:
    """The derivatives of a model, with the library's own values and their kind."""
    found = np.asarray(found)
    return with_value(trace, trace.lift(model, "c" if found.dtype.kind == "c" else "f"), found)


def refined(trace: Trace, found: np.ndarray, step: Callable[[Any], Any]) -> TracerArray:
    """The implicit function theorem, by Newton's steps with the equation's Jacobian frozen at the solution.

    ``step(x)`` is that Jacobian's inverse times the residual. Each step makes one more derivative exact.
    """
    x: Any = found
    for _ in range(trace.order):
        x = valued_as(trace, x - step(x), found)
    return trace.lift(x)
