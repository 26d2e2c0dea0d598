"""Words a refusal: the reason, and the user's line."""

import sys
from contextvars import ContextVar
from typing import NoReturn

from sparsetrace.errors import BRANCHING, UNTRACEABLE, BranchError, TracingError, WayOut
from sparsetrace.frontend.frames.origin import public_name
from sparsetrace.frontend.frames.stack import Place, current_place
from sparsetrace.frontend.values._values import Context

HANDED_TO_COMPILED_CODE = "Traced values were handed to compiled code that has no tracing rule"

running_trace: ContextVar[Context | None] = ContextVar("trace", default=None)

_UFUNC_HOMES = "numpy", "scipy.special"
# How a function without a rule shows. By themselves these say what went wrong within it, and not which one it is.
_SYMPTOMS = "Traced values were handed to compiled", "A traced value would lose", "On traced numbers f meets an error"


def refusal(reason: str, place: Place, *ways_out: WayOut, branching: bool = False) -> TracingError:
    reason, culprit = reason.rstrip("."), place.inside or place.callee
    if culprit and reason.startswith(_SYMPTOMS):
        reason = f"{culprit} has no tracing rule for this call. {reason}"
    elif place.inside and place.inside not in reason:
        reason = f"{reason} (inside {place.inside})"
    message = "".join([f"{reason}.", *(line.quoted() for line in (place.script, place.line) if line)])
    if branching:
        return BranchError(message, ways_out=ways_out or BRANCHING)
    return TracingError(message, ways_out=ways_out or UNTRACEABLE)


def refuse_now(reason: str) -> NoReturn:
    """For an object that belongs to no one trace."""
    if (trace := running_trace.get()) is not None:
        trace.refuse(reason)
    raise refusal(reason, current_place())


def name_of(function: object) -> str:
    module = getattr(function, "__module__", None)
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", repr(function))
    if module is None:  # a ufunc
        module = next((at for at in _UFUNC_HOMES if vars(sys.modules.get(at, sys)).get(name) is function), "builtins")
    return name if module == "builtins" else public_name(module, name)
