"""Gives a part of a lowering templates of its own."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from sparsetrace.frontend.values._adoption import is_foreign_call
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace


def as_own_call(compute: Callable[..., Any]) -> Callable[..., Any]:
    """A call that takes an object, such as a spline, has no template. The part that takes its arrays can have one."""
    lowers(compute, trigger="protocol")(compute)

    @wraps(compute)
    def call(trace: Trace, *args: Any) -> Any:
        return compute(trace, *args) if is_foreign_call(args, {}) else trace.call(compute, args, {})

    return call
