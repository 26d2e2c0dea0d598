"""Decides what is hooked, and how: every function that has a lowering, and every method of ndarray."""

import operator
import threading
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any, TypeVar

import numpy as np

from sparsetrace.frontend._values import Context
from sparsetrace.frontend.interception import _hooks
from sparsetrace.frontend.registry import LOWERINGS
from sparsetrace.rules import RULES

_T = TypeVar("_T")

# Lowerings add to these.
READS_ITERATOR: set[Any] = set()  # functions whose traced values may come in an iterator
CALLED_INSTANCES: set[type] = set()  # types whose instances are to be hooked
BOUND_EARLY: set[Any] = set()  # compiled methods that users keep bound, as in `solve = lu.solve`
CLAIMS: dict[Any, Callable[[Any], bool]] = {}  # Python functions that also fire for an argument that passes a test
SCALAR_RULES: dict[Any, str] = {}  # functions that are one row of the rule table, on real scalars

# These reach a traced value's own methods anyway.
_hooked: set[Any] = {operator.getitem, operator.setitem, operator.truth, round}
_hooked_lowerings = 0
_lock = threading.Lock()


def intercepted(trace: Context, function: Callable[[], _T]) -> _T:
    """Call ``function`` with the hooks on."""
    global _hooked_lowerings
    with _lock:
        if _hooked_lowerings != len(LOWERINGS):
            targets = list(LOWERINGS)
            for target in targets:
                if target not in _hooked and not isinstance(target, str):
                    _hook(target)
                    _hooked.add(target)
            _hooked_lowerings = len(targets)
    return _hooks.run_hooked(trace, function)


def _hook(target: Any) -> None:
    if target in CALLED_INSTANCES:
        _hooks.hook_instances(target)
    elif target in BOUND_EARLY:
        _hooks.hook_bound(target)
    elif isinstance(target, FunctionType):
        copy = FunctionType(target.__code__, target.__globals__, None, target.__defaults__, target.__closure__)
        copy.__kwdefaults__ = target.__kwdefaults__
        _hooks.hook_python(target, copy, lambda hook: _redirect(hook, target.__code__), CLAIMS.get(target))
    else:
        rule = RULES.get(target.__name__ if isinstance(target, np.ufunc) else SCALAR_RULES.get(target, ""))
        op, arity = (rule.code, rule.arity) if rule and rule.claims and rule.name != "ldexp" else (0, 0)
        _hooks.hook_compiled(target, op, arity, target in READS_ITERATOR)


def _redirect(hook: Any, code: CodeType) -> CodeType:
    """Code that calls the hook. Python asks that it have as many free variables as the code it replaces."""
    names = ", ".join(f"free{k}" for k in range(len(code.co_freevars)))
    namespace: dict[str, Any] = {}
    body = f"(...).redirect(args, kwargs) if True else ({names})"
    exec(f"def outer({names}): return lambda *args, **kwargs: {body}", namespace)
    redirect = namespace["outer"](*code.co_freevars).__code__
    constants = tuple(hook if constant is ... else constant for constant in redirect.co_consts)
    return redirect.replace(co_consts=constants, co_name=code.co_name, co_qualname=code.co_qualname)
