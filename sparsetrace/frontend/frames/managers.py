"""The ``with`` statements whose managers may swallow an error. A running frame hides them, so they are learned."""

import contextlib
import dis
import inspect
import sys
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType

from sparsetrace.frontend.frames.bytecode import catches
from sparsetrace.frontend.frames.origin import Origin, origin_of

SUPPRESS = contextlib.suppress.__exit__.__code__
DECORATED = contextlib.ContextDecorator()(lambda: None).__code__  # it has the `with` of a manager that decorates
PROTOCOL = "__enter__", "__exit__", "enter_context"

# By file and line, which the twin of a function shares: the code of the managers that have been met there.
_managers: dict[str, dict[int, set[CodeType]]] = {}


def may_swallow(code: CodeType) -> bool:
    """Whether this is an ``__exit__`` that may return true, or a generator that may go on after an error."""
    return (code.co_name == "__exit__" or bool(code.co_flags & inspect.CO_GENERATOR)) and _may_go_on(code)


def learn(manager: CodeType) -> bool:
    """Note the statement for which this code is about to run. True if that is news."""
    frame: FrameType | None = sys._getframe()
    is_news, is_managing = False, manager.co_name == "__exit__"
    while frame is not None:
        code = frame.f_code
        if code.co_name in PROTOCOL:
            is_managing = True
        elif code is not manager and origin_of(frame.f_globals) != Origin.SPARSETRACE:
            if not is_managing or (manager is SUPPRESS and "suppress" in code.co_names):
                break
            known = _managers.setdefault(code.co_filename, {}).setdefault(frame.f_lineno, set())
            is_news |= manager not in known
            known.add(manager)
            if not code.co_flags & inspect.CO_GENERATOR:
                break
            is_managing = False  # unless that generator is a manager in turn
        frame = frame.f_back
    return is_news


def has_swallower(code: CodeType) -> bool:
    lines = _managers.get(code.co_filename)
    return lines is not None and not lines.keys().isdisjoint(line for *_, line in code.co_lines())


def may_be_swallowed(code: CodeType, offset: int, kind: type) -> bool:
    """Whether the statements around this offset have had a manager that may swallow an error of this kind."""
    if (lines := _managers.get(code.co_filename)) is None:
        return False
    managers = (manager for line in _open_statements(code, offset) for manager in lines.get(line, ()))
    return any(manager.co_name == "__exit__" or catches(manager, kind) for manager in managers)


@lru_cache(maxsize=1024)
def _may_go_on(code: CodeType) -> bool:
    pairs = list(pairwise(dis.get_instructions(code)))
    if code.co_name == "__exit__":
        results = [b if b.opname == "RETURN_CONST" else a for a, b in pairs if b.opname.startswith("RETURN_")]
        if "__exit__" in code.co_names:  # the manager that it hands over to speaks for itself
            results = [step for step in results if not step.opname.startswith("CALL")]
        is_joined = any(b.opname == "RETURN_VALUE" and b.is_jump_target for _, b in pairs)
        return is_joined or any(not step.opname.endswith("_CONST") or step.argval for step in results)
    # A clause that raises again never gets to leave its handler. The end of each `with` seems to.
    leavings = sum(a.opname == "POP_EXCEPT" and b.opname != "RERAISE" for a, b in pairs)
    return leavings > sum(a.opname == "WITH_EXCEPT_START" for a, _ in pairs) or "suppress" in code.co_names


@lru_cache(maxsize=4096)
def _open_statements(code: CodeType, offset: int) -> list[int]:
    """The lines of the handlers that an error at this offset would pass through."""
    entries, lines = dis.Bytecode(code).exception_entries, []  # type: ignore[attr-defined]
    while entry := next((each for each in entries if each.start <= offset < each.end), None):
        offset = entry.target
        lines += [line for start, end, line in code.co_lines() if start <= offset < end and line is not None]
    return lines
