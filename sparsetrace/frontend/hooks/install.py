"""Decides what is hooked, and how: every function that has a lowering, and every method of ndarray."""

import sys
import threading
from collections.abc import Callable
from functools import cache
from types import CodeType, FunctionType, MethodDescriptorType
from typing import TypeVar

import numpy as np

from sparsetrace.errors import TracingError, WayOut
from sparsetrace.frontend.hooks import _hooks, selftest
from sparsetrace.frontend.values._adoption import check_layout
from sparsetrace.frontend.values._values import Context
from sparsetrace.frontend.values.registry import LOWERINGS, Lowering, load_lowerings
from sparsetrace.rules import RULES

_T = TypeVar("_T")

# Warnings and logging skip the frames of a file with these words in its name, so a stacklevel counts as it did.
_REDIRECT_FILE = "<sparsetrace hook, unlisted like importlib._bootstrap>"

_WRAPPER_DEPTH = 3  # of the lists within which another library's wrapper of traced values is found

_WITHOUT_HOOKS = (
    WayOut("Pass intercept=False, which patches nothing and traces what NumPy's own protocols reach.", "intercept"),
    WayOut(
        "Pass backend='central-difference', and as sparsity= a pattern found with intercept=False, which patches "
        "nothing.",
        "backend",
    ),
)

_hooked_lowerings = 0
_lock = threading.RLock()
_hook_slots_once = cache(_hooks.hook_slots)


def intercepted(trace: Context, function: Callable[[], _T]) -> _T:
    """Call ``function`` with the hooks on."""
    if obstacle := find_obstacle():
        raise TracingError(
            f"Tracing patches CPython and NumPy while f runs, and cannot do so here: {obstacle} "
            f"(Python {sys.version.split()[0]}, NumPy {np.__version__}).",
            ways_out=_WITHOUT_HOOKS,
        )
    install_new_hooks()
    return _hooks.run_hooked(trace, function)


def install_new_hooks() -> None:
    """Hook the lowerings that were registered since the last call. In a running trace they act at once."""
    global _hooked_lowerings
    with _lock:
        if _hooked_lowerings != len(LOWERINGS):
            for target, lowering in list(LOWERINGS.items())[_hooked_lowerings:]:
                _hook(target, lowering)
                _hooked_lowerings += 1


def find_obstacle() -> str | None:
    """Why the hooks cannot serve. The first call prepares and tests them."""
    if sys.implementation.name != "cpython":
        return f"the interpreter is {sys.implementation.name}, not CPython"
    if not getattr(sys, "_is_gil_enabled", lambda: True)():
        return "the GIL is off"
    load_lowerings()
    with _lock:
        return _fault_on_first_use()


@cache
def _fault_on_first_use() -> str | None:
    try:
        # These only look and take notes. Nothing is patched before the self-test runs.
        check_layout()
        _hook_slots_once()
        install_new_hooks()
    except TypeError as error:
        return str(error)
    failed = selftest.failures()
    return f"the hooks fail their own test on {', '.join(failed)}" if failed else None


def _hook(target: object, lowering: Lowering) -> None:
    if lowering.trigger == "protocol":
        return
    if lowering.trigger == "instance":
        _hooks.hook_instances(target)
    elif isinstance(target, MethodDescriptorType):
        _hooks.hook_method(target)
    elif isinstance(target, FunctionType):
        _hooks.hook_python(target, _redirect)
    else:
        rule = RULES[lowering.rule] if lowering.rule else None
        op, arity = (rule.code, rule.arity) if rule and rule.partials and rule.name != "ldexp" else (0, 0)
        _hooks.hook_compiled(target, op, arity, lowering.trigger == "iterator")
    _hooks.widen(target, lowering.also_for, _WRAPPER_DEPTH if lowering.trigger == "call" else 0)


def _redirect(hook: _hooks.Hook, code: CodeType) -> CodeType:
    """Code that calls the hook. Python asks that it have as many free variables as the code it replaces."""
    names = ", ".join(f"free{k}" for k in range(len(code.co_freevars)))
    body = f"(...).redirect(args, kwargs) if True else ({names})"
    outer = eval(compile(f"lambda {names}: lambda *args, **kwargs: {body}", _REDIRECT_FILE, "eval"), {})
    redirect: CodeType = outer(*code.co_freevars).__code__
    constants = tuple(hook if constant is ... else constant for constant in redirect.co_consts)
    return redirect.replace(co_consts=constants, co_name=code.co_name, co_qualname=code.co_qualname)
