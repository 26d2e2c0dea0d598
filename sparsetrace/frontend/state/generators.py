"""Generators that wait between two calls of f, and keep state in their frames."""

import ctypes
import dis
import sys
from collections.abc import Collection, Iterable
from functools import lru_cache
from types import CodeType, FrameType, GeneratorType
from typing import Any, cast

from sparsetrace.errors import LOCAL_PATTERN, TracingError
from sparsetrace.frontend.frames.origin import is_users
from sparsetrace.frontend.state.holders import MISSING, Entries, Holder
from sparsetrace.frontend.values._adoption import trace_of


class Suspended(Entries):
    """The local variables of one. Its place in its code cannot be put back, and nor can the progress of a ``for``.

    So a generator that has moved on keeps its variables, unless they hold traced values, which would break it.
    """

    is_whole = False

    def __init__(self, owner: Any) -> None:
        self._frame: FrameType = owner.gi_frame
        self._note_place()
        super().__init__(owner)

    def _note_place(self) -> None:
        self._place = self._frame.f_lasti
        self._repeats, self._receives = _manner(self._frame.f_code, self._place)

    def read(self) -> dict[str, Any]:
        return dict(self._frame.f_locals) if self.owner.gi_suspended else self.held

    def changes(self, now: dict[str, Any]) -> frozenset[str]:
        changed = super().changes(now) - {MISSING}
        is_in_place = self._repeats and self._frame.f_lasti == self._place
        return changed if changed and (is_in_place or self.holds_traced(now)) else frozenset()

    def differences(self, now: dict[str, Any]) -> frozenset[str]:
        self._note_place()
        return super().changes(now)

    def write(self, now: dict[str, Any]) -> None:
        variables = self._frame.f_locals
        for name in self.changes(now):
            variables[name] = self.held.get(name)  # a variable cannot be unbound from outside
        if sys.version_info < (3, 13):
            ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(self._frame), ctypes.c_int(0))

    def objects(self, contents: dict[str, Any]) -> Collection[Any]:
        """None for a mere iterator, whose containers must stay in step with its progress."""
        return list(contents.values()) if self._repeats or self._receives else ()

    def holds_traced(self, now: dict[str, Any]) -> bool:
        return trace_of(list(now.values())) is not None


def is_suspended(value: object) -> bool:
    return type(value) is GeneratorType and value.gi_suspended and is_users(cast(FrameType, value.gi_frame))


def blamed_for_ending(holders: Iterable[Holder[Any]], error: BaseException, is_forced: bool) -> BaseException:
    """The error of a traced run, which must say so if it has ended a generator. A forced arm's would go unseen."""
    ended = [holder.owner for holder in holders if type(holder) is Suspended and holder.owner.gi_frame is None]
    if not ended:
        return error
    loss = f"The error has ended the generator {ended[0].__qualname__}, which has to be made anew."
    if isinstance(error, TracingError) or not is_forced:
        error.add_note(loss)
        return error
    failure = TracingError(f"On one of its branches f raises {error!r}. {loss}", ways_out=[LOCAL_PATTERN])
    failure.__cause__ = error
    return failure


@lru_cache(maxsize=256)
def _manner(code: CodeType, offset: int) -> tuple[bool, bool]:
    """Whether its variables are all the state that it has when it waits here again, and whether it takes values."""
    steps = list(dis.get_instructions(code))
    is_iterating = any(step.opname in ("FOR_ITER", "SEND") and step.offset < offset < step.argval for step in steps)
    yields = [k for k, step in enumerate(steps) if step.opname == "YIELD_VALUE"]
    receives = any(steps[k + 2].opname != "POP_TOP" for k in yields if steps[k - 1].opname != "SEND")
    return not is_iterating and (receives or len(yields) == 1), receives
