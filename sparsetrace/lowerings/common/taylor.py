"""Stand-ins for functions that have no row in the rule table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_open, opaque, present
from sparsetrace.rules import UNKNOWN


def with_value(trace: Trace, model: Any, value: Any) -> TracerArray:
    """Has the derivatives of ``model`` and the value of ``value``, even where the model's own is NaN."""
    if (model := trace.lift(model)).kind == "c":
        return trace.complex(with_value(trace, model.real, value.real), with_value(trace, model.imag, value.imag))
    return trace.apply("add", trace.apply("stop_gradient", value), trace.apply("displacement", model))


def amended(trace: Trace, formula: Any, function: Callable[..., Any], *operands: Any) -> Any:
    """A formula for an elementwise function, with that function's own values where either is not finite.

    Libraries have their own conventions at poles and infinities, and no formula follows them all.
    """
    model = trace.lift(formula)
    if model.kind not in "fc":
        return formula
    found, is_known = trace.values(model), trace.certainties(model) < UNKNOWN
    if not is_known.any():
        return formula
    if trace.order:  # a replay that comes to a pole must look again
        for part in (model.real, model.imag) if model.kind == "c" else (model,):
            trace.pinned(np.isfinite(part))
    with np.errstate(all="ignore"):
        exact = np.asarray(function(*map(trace.values, operands)))
    differs = np.zeros(model.shape, bool)
    for ours, theirs in ((found.real, exact.real), (found.imag, exact.imag)):
        differs |= (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))
    differs &= is_known & ~(np.isfinite(found) & np.isfinite(exact))
    if not differs.any():
        return formula
    for operand in operands:
        present(trace, np.broadcast_to(trace.lift(operand), model.shape)[differs])
    return trace.result(model.like(np.where(differs, with_value(trace, model, exact).cells, model.cells)))


def taylor_model(
    trace: Trace, x: TracerArray, function: Callable[..., Any], slope: Callable[..., Any], bend: Callable[..., Any]
) -> TracerArray:
    """An elementwise function, given by what computes it and its derivatives on plain numbers.

    These are called as ``function(x)``, ``slope(x, y)`` and ``bend(x, y, dy)``.
    """
    here = present(trace, x, fill=1)
    with np.errstate(all="ignore"):
        value = function(here)
        if is_open(trace, x):
            return opaque(trace, x, value)
        step, first = trace.apply("displacement", x), slope(here, value)
        model = step * first
        if trace.order != 1:
            model = model + np.square(step) * (bend(here, value, first) / 2)
    return with_value(trace, model, value)
