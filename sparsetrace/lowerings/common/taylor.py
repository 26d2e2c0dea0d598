"""Stand-ins for functions that have no row in the rule table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_open, opaque, present
from sparsetrace.rules import KNOWN, UNKNOWN

_FAR_DIGITS, _RATIO = 70, 1.01
_HUGE, _SCALE = 1e290, 2.0**64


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


def mark_poles(trace: Trace, x: TracerArray, is_infinite: np.ndarray) -> None:
    """Where a function of x or one of its derivatives is infinite, the chain rule may meet zero times infinity.

    A model's coefficients are constants, which show the tape no pole. So it gets a guard on a root that is at one.
    """
    if not is_infinite.any():
        return
    x = trace.lift(np.broadcast_to(x.real, np.broadcast_shapes(x.shape, is_infinite.shape)))
    if (at_pole := is_infinite & (trace.certainties(x) == KNOWN) & np.isfinite(trace.values(x))).any():
        trace.pinned(np.sqrt(trace.apply("displacement", x[at_pole])))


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
        is_level = np.isinf(here) & np.isfinite(value)  # where the formulas may give infinity times zero
        step, first = trace.apply("displacement", x), np.where(is_level, 0, slope(here, value))
        model, is_infinite = step * first, np.isinf(value) | np.isinf(first)
        if trace.order != 1:
            second = np.where(is_level, 0, bend(here, value, first))
            is_far = (abs(np.log10(abs(here))) > _FAR_DIGITS) & _is_normal(here) & _is_normal(first)
            if (is_lost := is_far & ~_is_normal(second)).any():
                degree = np.where(is_lost, _degree(lambda x: slope(x, function(x)), here), 0)
                model = model * (1 + step / np.where(is_lost, here, 1) * (degree / 2))
                second = np.where(is_lost, 0, second)
            model = model + np.square(step) * (second / 2)
            is_infinite = is_infinite | np.isinf(second)
        if (has_overflowed := is_infinite & np.isfinite(value) & (abs(value) > _HUGE)).any():
            slopes, bends, is_scaled = _scaled_down(slope, bend, here, value)
            scaled = step * slopes if trace.order == 1 else step * slopes + np.square(step) * (bends / 2)
            model = np.where(has_overflowed & is_scaled, scaled * _SCALE, model)
            is_infinite = is_infinite & ~(has_overflowed & is_scaled)
        mark_poles(trace, x, is_infinite)
    return with_value(trace, model, value)


def _scaled_down(
    slope: Callable[..., Any], bend: Callable[..., Any], x: np.ndarray, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Derivatives too large for a float, as gamma's are, and where that works: their formulas must be linear in y."""
    slopes, doubled = (slope(x, factor * (value / _SCALE)) for factor in (1, 2))
    bends, twice = (bend(x, factor * (value / _SCALE), factor * slopes) for factor in (1, 2))
    return slopes, bends, np.isfinite(slopes + bends) & (doubled == 2 * slopes) & (twice == 2 * bends)


def _is_normal(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (abs(values) >= np.finfo(float).tiny)


def _degree(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """Far from 1, a slope is all but a power of x. Its degree gives a second derivative that no float could hold."""
    return np.log(function(x * _RATIO) / function(x / _RATIO)) / np.log(_RATIO**2)
