"""What is learned of the user's code while it runs."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from types import CodeType
from typing import NamedTuple, TypeVar

from sparsetrace.frontend.control.handlers import is_deliberate
from sparsetrace.frontend.frames._monitor import run_monitored
from sparsetrace.frontend.frames.bytecode import survey
from sparsetrace.frontend.frames.managers import DECORATED, SUPPRESS, has_swallower, learn, may_swallow
from sparsetrace.frontend.frames.origin import USERS, Namespace, origin_of
from sparsetrace.frontend.frames.stack import Place, outermost, place_of
from sparsetrace.frontend.hooks.install import install_new_hooks
from sparsetrace.frontend.regions.calls import may_write
from sparsetrace.frontend.regions.regions import Regions
from sparsetrace.frontend.state.snapshot import Snapshot
from sparsetrace.frontend.values.registry import load_lowerings
from sparsetrace.frontend.values.trace import Trace

_T = TypeVar("_T")
_NEVER_FROM_TRACING = StopIteration, StopAsyncIteration, KeyError, ImportError, OSError
# Work is about to go to another thread, whose code will run unseen.
_HANDOVERS = {id(step.__code__) for step in (threading.Thread.start, threading.Condition.notify, Future.__init__)}


class Caught(NamedTuple):
    """An error that reached a handler of the user's."""

    kind: type
    place: Place


class Unsettled(BaseException):
    """Stops a run before f gets to something opaque, so that f can be settled first. No handler of f's takes it."""


class MissedArms(BaseException):
    """Ends the runs that have taken a ``with`` statement for no handler. It comes after f has returned."""


class Observer:
    def __init__(self, snapshot: Snapshot, trace: Trace | None = None, notes_errors: bool = True) -> None:
        self._snapshot, self._trace, self._notes_errors = snapshot, trace, notes_errors
        self.caught: dict[Caught, str] = {}  # with its message
        self.was_displaced = self.stops_at_opaque = self.has_stopped = self.tests_identity = False
        self.has_missed_arms = False  # a `with` has proved only now to be a handler
        self.regions: Regions | None = None
        self.watched: set[int] = set()  # by address: code whose every call is of interest

    def run(self, function: Callable[[], _T]) -> _T:
        try:
            return run_monitored(self, lambda: outermost(function))
        finally:
            self._snapshot.walk.has_opaque |= self.was_displaced

    def on_code(self, code: CodeType, namespace: Namespace) -> bool | None:
        if origin_of(namespace) not in USERS:
            if code is SUPPRESS:
                self.watched.add(id(code))
                return False
            if code is DECORATED:
                if self._trace is not None:
                    self._trace.watching |= has_swallower(code)
                return False
            if id(code) not in _HANDOVERS:
                return None
            self._snapshot.look_ahead()
            return False
        if may_swallow(code) or (self.regions is not None and may_write(code)):
            self.watched.add(id(code))
        return self.enter(code, namespace)

    def on_watched(self, code: CodeType) -> None:
        if may_swallow(code) and self._trace is not None:
            self.has_missed_arms |= learn(code)
        if self.regions is not None and code is not SUPPRESS and may_write(code):
            self.regions.on_lasting(f"runs {code.co_qualname}, which may change something and cannot be rewritten")

    def enter(self, code: CodeType, namespace: Namespace) -> bool:
        """Take in some code of the user's. True if the errors that reach it are wanted."""
        self._snapshot.enter(code, namespace)
        if self.stops_at_opaque and self._snapshot.has_opaque:
            self._snapshot.look_ahead()  # the code that sets a flag may come after that which it guards
            if self._snapshot.may_remember:
                self.stops_at_opaque, self.has_stopped = False, True
                raise Unsettled
        found = survey(code)
        self.tests_identity |= found.tests_types or found.tests_booleans or found.records_warnings
        if self._trace is not None:
            self._trace.watching |= found.has_except or (found.has_handlers and has_swallower(code))
            self._trace.tests_booleans |= found.tests_booleans
        return found.has_handlers and self._notes_errors

    def on_error(self, error: BaseException) -> None:
        if isinstance(error, Exception) and not isinstance(error, _NEVER_FROM_TRACING) and not is_deliberate(error):
            self.caught[Caught(type(error), Place(place_of(error).line))] = str(error)

    def before_import(self) -> None:
        self._snapshot.before_import()

    def after_import(self) -> None:
        load_lowerings()
        if self._trace is not None and self._trace.intercepting:
            install_new_hooks()
        self._snapshot.after_import()
