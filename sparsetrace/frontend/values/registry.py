"""The table of lowerings: for each function that traces, how it comes down to primitives."""

import importlib
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

_Compute = TypeVar("_Compute", bound=Callable[..., Any])

Trigger = Literal["call", "unwrapped", "iterator", "instance", "protocol"]
"""What leads to a lowering:

``"call"``
    A call of the function with a traced argument, or with another library's wrapper of one.
``"unwrapped"``
    A call with a traced argument only, for a function that knows what to do with the wrapper.
``"iterator"``
    That, or a call with an iterator, which may yet give traced values.
``"instance"``
    A call of any instance of the type.
``"protocol"``
    Only the traced values' own special methods, so nothing is hooked.
"""


class Lowering(NamedTuple):
    compute: Callable[..., Any]
    trigger: Trigger
    rule: str | None
    also_for: Callable[[Any], bool] | None


class Handover(NamedTuple):
    """From the lowering of a Python function: has its own body called next, with no frame of ours above it.

    Its warnings then name the user's line. ``finish(result, error)`` gives the result of the call.
    """

    args: list[Any]
    kwargs: dict[str, Any]
    finish: Callable[[Any, BaseException | None], Any]


LOWERINGS: dict[Callable[..., Any], Lowering] = {}

_waiting: dict[str, tuple[str, ...]] = {}
_loading = threading.RLock()


def lowers(
    *functions: Any,
    named: bool = False,
    trigger: Trigger = "call",
    rule: str | None = None,
    also_for: Callable[[Any], bool] | None = None,
) -> Callable[[_Compute], _Compute]:
    """Register a lowering. It is called with the trace, and then the function's own arguments.

    If ``named``, it is given the function that it stands for, ahead of the trace. ``rule`` is the row of the rule
    table that does the whole job on real numbers. A lowering is ``also_for`` the calls with an argument
    that passes this test, such as an object that holds traced values.
    """

    def register(compute: _Compute) -> _Compute:
        for function in functions:
            LOWERINGS[function] = Lowering(partial(compute, function) if named else compute, trigger, rule, also_for)
        return compute

    return register


def load_with(library: str, *modules: str) -> None:
    """Have modules of lowerings load once the user has imported their library, which keeps our own import light."""
    _waiting[library] = modules


def load_lowerings() -> None:
    """Load the lowerings of the libraries imported so far."""
    with _loading:
        while library := next(filter(sys.modules.__contains__, _waiting), None):
            modules = _waiting.pop(library)
            try:
                for module in modules:
                    importlib.import_module(module)
            except BaseException:
                _waiting[library] = modules
                raise
