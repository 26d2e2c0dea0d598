"""What can be told of the user's code without running it."""

import builtins
import dis
from functools import lru_cache
from itertools import pairwise, takewhile
from types import CodeType
from typing import NamedTuple

from sparsetrace.frontend.frames.uses import Use, literal_name, use_of

_STORES = {f"{verb}_{place}" for verb in ("STORE", "DELETE") for place in ("ATTR", "GLOBAL", "DEREF", "NAME")}
_LOADS = {"LOAD_ATTR", "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME", "IMPORT_FROM"}
_READ_BY_NAME = {"getattr", "hasattr", "__getattribute__"}
_WRITE_BY_NAME = {"setattr", "delattr", "__setattr__", "__delattr__"}
_ALL_ATTRIBUTES = {"vars", "__dict__", "attrgetter"}
_TESTS, _SEARCHES = ("CONTAINS_OP", "COMPARE_OP"), ("startswith", "endswith", "search", "match")
_ALL_GLOBALS = {"globals", "eval", "exec"}
# All that an operation raises for some numbers and not for others, or their bases.
_NUMERICAL_ERRORS = ZeroDivisionError, OverflowError, FloatingPointError, RuntimeWarning, ValueError, IndexError


class Survey(NamedTuple):
    """What one code object mentions. The code nested in it has a survey of its own."""

    names: frozenset[str]  # of globals, attributes, imports and free variables
    stored: frozenset[str]  # those that it assigns or deletes
    passed_on: frozenset[str]  # those whose value it may change, or hand to what may
    viewed: frozenset[str]  # those of whose value it may do so to a part
    imports: frozenset[str]
    any_attribute: bool  # it works out the name of an attribute as it runs
    any_global: bool
    has_handlers: bool  # an `except`, a `finally`, or a `with` other than NumPy's `errstate`
    has_except: bool  # that may catch what only some numbers raise
    tests_types: bool  # `type(v)`, which tells a traced value from a plain one
    tests_booleans: bool  # `is True`, which does too
    records_warnings: bool  # of which traced values raise none


@lru_cache(maxsize=1 << 14)
def survey(code: CodeType) -> Survey:
    steps = _instructions(code)
    names = set(code.co_names)
    stored = {step.argval for step in steps if step.opname in _STORES}
    any_attribute = not names.isdisjoint(_ALL_ATTRIBUTES) or any(step.opname == "MATCH_CLASS" for step in steps)
    uses: dict[Use, set[str]] = {use: set() for use in Use}
    for position, step in enumerate(steps):
        if step.opname in _LOADS:
            uses[use_of(steps, position)].add(step.argval)
        if step.opcode in dis.hasname and step.argval in _READ_BY_NAME | _WRITE_BY_NAME:
            if (name := literal_name(steps, position)) is None:
                any_attribute = True
            else:
                names.add(name)
                uses[Use.ANY].add(name)
                stored.update([name] if step.argval in _WRITE_BY_NAME else [])
    pairs, opnames = list(pairwise(steps)), [step.opname for step in steps]
    compared = [first.argval for first, second in pairs if second.opname == "IS_OP"]
    has_except = opnames.count("PUSH_EXC_INFO") > opnames.count("WITH_EXCEPT_START") or "suppress" in names
    return Survey(
        frozenset([*names, *code.co_freevars]),
        frozenset(stored),
        frozenset(uses[Use.ANY]),
        frozenset(uses[Use.PART]),
        frozenset(step.argval for step in steps if step.opname == "IMPORT_NAME"),
        any_attribute,
        any_global=not names.isdisjoint(_ALL_GLOBALS),
        has_handlers=opnames.count("PUSH_EXC_INFO") > sum(step.argval == "errstate" for step in steps),
        has_except=has_except and any(catches(code, kind) for kind in _NUMERICAL_ERRORS),
        tests_types=any((a.opname, a.argval) == ("LOAD_GLOBAL", "type") and b.argval != "self" for a, b in pairs),
        tests_booleans=any(type(item) is bool or item in ("True_", "False_") for item in compared),
        records_warnings="catch_warnings" in names and any(type(c) is tuple and "record" in c for c in code.co_consts),
    )


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def tested_texts(code: CodeType) -> list[str]:
    """The literal strings on the lines that compare or search."""
    steps = [(step, step.positions and step.positions.lineno) for step in _instructions(code)]
    lines = {line for step, line in steps if step.opname in _TESTS or step.argrepr.endswith(_SEARCHES)}
    constants = [step.argval for step, line in steps if line in lines and step.opname == "LOAD_CONST"]
    items = [item for each in constants for item in (each if type(each) is tuple else [each])]
    return list(dict.fromkeys(item for item in items if type(item) is str))


def is_raise(code: CodeType, offset: int) -> bool:
    return dis.opname[code.co_code[offset]] == "RAISE_VARARGS"


def may_catch(code: CodeType, offset: int, kind: type) -> bool:
    """Whether an error of this kind, raised at this offset, might be caught in this code."""
    return bool(code.co_exceptiontable) and any(offset in span for span in _spans_that_catch(code, kind))


@lru_cache(maxsize=4096)
def _spans_that_catch(code: CodeType, kind: type) -> list[range]:
    entries = dis.Bytecode(code).exception_entries if catches(code, kind) else []  # type: ignore[attr-defined]
    return [range(entry.start, entry.end) for entry in entries]


def catches(code: CodeType, kind: type) -> bool:
    """False only if the code's ``except`` clauses all name builtin errors, and none of them is this kind."""
    steps = _instructions(code)
    # A bare `except:` starts with POP_TOP, either first or where the clause before it fails to match.
    for position, step in enumerate(steps):
        if step.opname == "PUSH_EXC_INFO" and steps[position + 1].opname == "POP_TOP":
            return True
        if step.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH"):
            listed = takewhile(lambda s: s.opname.startswith(("LOAD_", "BUILD_")), reversed(steps[:position]))
            classes = [getattr(builtins, str(load.argval), None) for load in listed if load.opname != "BUILD_TUPLE"]
            if not classes or not all(isinstance(cls, type) and not issubclass(kind, cls) for cls in classes):
                return True
            otherwise = next((s for s in steps if s.offset == steps[position + 1].argval), None)
            if otherwise is None or otherwise.opname == "POP_TOP":
                return True
    return "suppress" in code.co_names
