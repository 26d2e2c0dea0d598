"""Sees what a wrapper does without giving the model a side effect."""

import inspect
import sys
from contextlib import contextmanager
from types import FunctionType


@contextmanager
def calls_of(function):
    """Yields a list that gets, for each call of a Python function, its arguments by name."""
    calls, code, before = [], inspect.unwrap(function).__code__, sys.getprofile()

    def note(frame, event, _):
        if event == "call" and frame.f_code is code:
            calls.append({name: dict(v) if type(v) is dict else v for name, v in frame.f_locals.items()})
        if before is not None:
            before(frame, event, _)

    # With a library's globals, so that tracing does not take it for a part of the model.
    sys.setprofile(FunctionType(note.__code__, vars(inspect), closure=note.__closure__))
    try:
        yield calls
    finally:
        sys.setprofile(before)
