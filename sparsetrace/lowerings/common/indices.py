"""Compiled routines from which only indices come out. They are run on the values at the point."""

from typing import Any

import numpy as np

from sparsetrace.errors import BLACK_BOX, BRANCHING, LOCAL_PATTERN
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.rules import UNKNOWN


def at_this_point(trace: Trace, value: Any, routine: str) -> np.ndarray:
    """The values, guarded, for a routine whose result has a structure that they decide."""
    if trace.certainty(value) == UNKNOWN:
        reason = f"What {routine} finds depends on the traced values, so f has no global pattern"
        trace.refuse(reason, BRANCHING[0], LOCAL_PATTERN, *BLACK_BOX, branching=True)
    return trace.pinned(value)


def any_index(trace: Trace, shape: tuple[int, ...], uncertainty: Any) -> Any:
    """Integers that may be anything, as the zeros in ``uncertainty`` may."""
    return trace.result(trace.apply("add", np.zeros(shape), uncertainty, "i"))


def held_at_the_point(function: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    """The lowering of a function whose whole result is indices."""

    def here(value: Any) -> Any:
        return value if trace_of(value) is None else at_this_point(trace, value, name_of(function))[()]

    return function(*map(here, args), **{name: here(value) for name, value in kwargs.items()})
