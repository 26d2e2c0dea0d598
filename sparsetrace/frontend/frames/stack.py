"""The frames of a run: the user's line, the handlers that are waiting, and where an error was raised."""

import ast
import linecache
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from traceback import walk_tb
from types import CodeType, FrameType
from typing import NamedTuple, TypeVar

from sparsetrace.frontend.frames.bytecode import is_raise, may_catch
from sparsetrace.frontend.frames.managers import PROTOCOL, may_be_swallowed
from sparsetrace.frontend.frames.origin import USERS, Origin, is_users, origin_of, public_name

_T = TypeVar("_T")


class Line(NamedTuple):
    """A line of the user's code."""

    filename: str
    lineno: int
    function: str

    @classmethod
    def of(cls, frame: FrameType, lineno: int | None = None) -> "Line":
        return cls(frame.f_code.co_filename, lineno or frame.f_lineno, frame.f_code.co_name)

    @property
    def source(self) -> str:
        return linecache.getline(self.filename, self.lineno).strip()

    def quoted(self) -> str:
        """As in a traceback."""
        return f'\n  File "{self.filename}", line {self.lineno}, in {self.function}\n    {self.source}'.rstrip()


class Place(NamedTuple):
    """The user's innermost line, and the library's function that it called, if that is where something happened.

    Where that line is an installed package's, ``script`` is the user's own that led to it. ``callee`` is what the line
    was calling, as it is spelled there, if no Python code of a library ran below it.
    """

    line: Line | None = None
    inside: str | None = None
    script: Line | None = None
    callee: str | None = None


def outermost(function: Callable[[], _T]) -> _T:
    """Call ``function``. To the rest of this module, the stack ends here."""
    return function()


def _running() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code is not outermost.__code__:
        yield frame
        frame = frame.f_back


def user_site() -> tuple[CodeType, int] | None:
    """The code and the line number of the user's innermost frame."""
    return next(((frame.f_code, frame.f_lineno) for frame in _running() if is_users(frame)), None)


def users_running_code() -> list[CodeType]:
    return [frame.f_code for frame in _running() if is_users(frame)]


def calling_code() -> CodeType | None:
    """The innermost running code that is not ours."""
    return next((frame.f_code for frame in _running() if origin_of(frame.f_globals) != Origin.SPARSETRACE), None)


def is_called_by_user() -> bool:
    """Whether the innermost running code is the user's, apart from ours and from what enters a context manager."""
    frames = (frame for frame in _running() if origin_of(frame.f_globals) != Origin.SPARSETRACE)
    return next((is_users(frame) for frame in frames if frame.f_code.co_name not in PROTOCOL), False)


def is_called_from_outside() -> bool:
    """Whether the function that asks this was called by code that is not ours."""
    return origin_of(sys._getframe(2).f_globals) != Origin.SPARSETRACE


def may_be_caught(kind: type) -> bool:
    """Whether a handler of the user's might catch an error of this kind, if one were raised now."""
    return any(
        (is_users(frame) and may_catch(frame.f_code, frame.f_lasti, kind))
        or may_be_swallowed(frame.f_code, frame.f_lasti, kind)
        for frame in _running()
    )


def current_place() -> Place:
    return _place((frame, frame.f_lineno, frame.f_lasti) for frame in _running())


def place_of(error: BaseException) -> Place:
    steps, traceback = [], error.__traceback__
    while traceback is not None:
        steps.append((traceback.tb_frame, traceback.tb_lineno, traceback.tb_lasti))
        traceback = traceback.tb_next
    return _place(reversed(steps))


def _place(frames: Iterable[tuple[FrameType, int, int]]) -> Place:
    place = Place()
    for frame, lineno, offset in frames:
        origin, name = origin_of(frame.f_globals), frame.f_code.co_qualname
        if place.line is not None:
            if origin == Origin.SCRIPT:
                return place._replace(script=Line.of(frame, lineno))
        elif origin in USERS:
            callee = None if place.inside else _callee(frame.f_code, offset)
            place = place._replace(line=Line.of(frame, lineno), callee=callee)
            if origin == Origin.SCRIPT:
                return place
        elif origin == Origin.LIBRARY and "<locals>" not in name and name != "cached_property.__get__":  # no decorator
            place = place._replace(inside=public_name(frame.f_globals["__name__"], name))
    return place


def _callee(code: CodeType, offset: int) -> str | None:
    first, last, start, stop = next(islice(code.co_positions(), max(offset, 0) // 2, None), (None,) * 4)
    if first is None or last is None or start is None or stop is None:
        return None
    lines = [linecache.getline(code.co_filename, number).encode() for number in range(first, last + 1)]
    lines[-1] = lines[-1][:stop]
    try:
        node = ast.parse(b"(%b)" % b"".join(lines)[start:], mode="eval").body
    except (SyntaxError, ValueError):  # the source has changed, or there is none
        return None
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


class Source(NamedTuple):
    """The code that an error came from, and whether a ``raise`` or an ``assert`` there made it."""

    code: CodeType
    is_users: bool
    is_raise: bool


def source_of(error: BaseException) -> Source | None:
    traceback = error.__traceback__
    if traceback is None:
        return None
    while traceback.tb_next is not None:
        traceback = traceback.tb_next
    frame = traceback.tb_frame
    return Source(frame.f_code, is_users(frame), is_raise(frame.f_code, traceback.tb_lasti))


def users_code_in(error: BaseException) -> list[CodeType]:
    """The code of the user's that an error has passed through."""
    return [frame.f_code for frame, _ in walk_tb(error.__traceback__) if is_users(frame)]
