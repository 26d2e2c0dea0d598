"""The user's errors: an ``except`` clause is a branch too, and a ``raise`` may mark the end of the domain."""

import warnings
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.frames.bytecode import survey
from sparsetrace.frontend.frames.stack import may_be_caught, source_of, users_code_in
from sparsetrace.frontend.values.trace import Trace


def raise_where(trace: Trace, condition: Callable[[], Any], error: Exception) -> None:
    """Raise the error that plain numbers would raise if ``condition()`` holds, where a handler makes that a branch."""
    if trace.watching:
        fail_where(trace, condition, error)


def fail_where(trace: Trace, condition: Callable[[], Any], error: Exception) -> None:
    """As ``raise_where``, for a solver. Its error may be of any kind, and a trace watches only for numerical ones."""
    if may_be_handled(trace, type(error)) and np.any(condition()):
        raise as_on_plain_numbers(error)


def may_be_handled(trace: Trace, kind: type[Exception] | None) -> bool:
    """Whether a handler of the user's might catch such an error now. That is no part of a call's form."""
    trace.note_inspection()
    return kind is not None and may_be_caught(kind)


def as_on_plain_numbers(error: Exception) -> Exception:
    """Mark an error of ours as one that plain numbers would meet on this path too."""
    error.__dict__["_as_on_plain_numbers"] = True
    return error


def check_floating_point(trace: Trace, result: Any) -> None:
    """Act as ``np.errstate(all="raise")`` does, or NumPy's warning if warnings are errors."""
    kind = floating_point_error()
    trace.note_inspection()  # NumPy's error state is no part of a call's form
    if kind is not None:
        error = kind("invalid value encountered in a traced operation")
        raise_where(trace, lambda: trace.apply("logical_not", trace.apply("isfinite", result), kind="b"), error)


def floating_point_error() -> type[Exception] | None:
    """What NumPy now raises for a result that is not finite."""
    modes = np.geterr().values()
    if "raise" in modes:
        return FloatingPointError
    for action, message, category, _, _ in warnings.filters if "warn" in modes else ():
        if issubclass(RuntimeWarning, category) and (action == "error" or message is None):
            return RuntimeWarning if action == "error" else None
    return None


def is_deliberate(error: BaseException, deciding: CodeType | None = None) -> bool:
    """Whether an error may be the model's way to say that an input is outside its domain.

    ``deciding`` is the code that took the latest branch. A library that checks its input is such code.
    """
    if isinstance(error, SparsetraceError) or (source := source_of(error)) is None:
        return False
    if "_as_on_plain_numbers" in vars(error) or isinstance(error, SystemExit):
        return True
    if not source.is_users:
        return source.is_raise and source.code is deciding and isinstance(error, ValueError)
    # An unbound name is the missing `else` of an `if` that was meant to cover every case.
    return source.is_raise or isinstance(error, UnboundLocalError)


def may_be_about_types(error: BaseException) -> bool:
    """Whether a deliberate error may object to a traced value as such, and not to its number."""
    if "_as_on_plain_numbers" in vars(error):
        return False
    surveys = map(survey, users_code_in(error))
    return isinstance(error, TypeError | AttributeError) or any(s.tests_types or s.tests_booleans for s in surveys)
