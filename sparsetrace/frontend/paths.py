"""Follows every arm of the branches on traced values, by running the code once for each path."""

from __future__ import annotations

import dis
import operator
from collections import deque
from collections.abc import Callable, Container, Iterator
from traceback import walk_tb
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.refusal import is_users, user_frame
from sparsetrace.rules import CONSTANT, OP

if TYPE_CHECKING:
    from sparsetrace.frontend.trace import Trace

_T = TypeVar("_T")
Choice = tuple[object, bool]  # where in the user's code, and which arm

_RELATIONS = {
    OP["less"]: operator.lt,
    OP["less_equal"]: operator.le,
    OP["greater"]: operator.gt,
    OP["greater_equal"]: operator.ge,
    OP["equal"]: operator.eq,
    OP["not_equal"]: operator.ne,
}


class Facts:
    """What the arms taken so far imply, so that ``v > 0`` and a later ``v <= 0`` are one branch and not two."""

    def __init__(self) -> None:
        self._outcomes: dict[int, bool] = {}
        self._constraints: dict[object, list[tuple[float, Callable[[float], bool]]]] = {}
        self._alive: list[Any] = []  # a key means nothing once its cell is freed

    def implied(self, trace: Trace, condition: Any) -> bool | None:
        outcome = self._outcomes.get(trace.engine.key(condition))
        if outcome is not None or (test := self._as_test(trace, condition)) is None:
            return outcome
        subject, threshold, holds = test
        known = self._constraints.get(subject, [])
        thresholds = [threshold, *(earlier for earlier, _ in known)]
        points = [np.nextafter(point, towards) for point in thresholds for towards in (-np.inf, point, np.inf)]
        outcomes = {bool(holds(point)) for point in points if all(allows(point) for _, allows in known)}
        return outcomes.pop() if len(outcomes) == 1 else None

    def add(self, trace: Trace, condition: Any, outcome: bool) -> None:
        self._alive.append(condition)
        self._outcomes[trace.engine.key(condition)] = outcome
        if test := self._as_test(trace, condition):
            subject, threshold, holds = test
            self._constraints.setdefault(subject, []).append((threshold, lambda point: holds(point) == outcome))

    @staticmethod
    def _as_test(trace: Trace, condition: Any) -> tuple[object, float, Callable[[float], bool]] | None:
        """A comparison as a test of one quantity against a threshold."""
        engine = trace.engine
        if (comparison := engine.comparison(condition)) is None:
            return None
        op, a, b = comparison
        relation, left, right = _RELATIONS[op], engine.key(a), engine.key(b)
        if engine.certainty(b) == CONSTANT:
            subject, threshold, swapped = (left,), engine.value(b), False
        elif engine.certainty(a) == CONSTANT:
            subject, threshold, swapped = (right,), engine.value(a), True
        elif left == right:
            return None  # a test for NaN
        else:
            subject, threshold, swapped = (min(left, right), max(left, right)), 0.0, left > right  # type: ignore[assignment]
        if not np.isfinite(threshold):
            return None
        return subject, threshold, lambda point: relation(threshold, point) if swapped else relation(point, threshold)


class Path:
    """The choices of one run: first the forced ones, and then True, leaving False for another run."""

    def __init__(self, search: Search, forced: list[Choice]) -> None:
        self.search = search
        self.forced = forced
        self.choices: list[Choice] = []
        self.conditions: list[Any] = []
        self.facts = Facts()

    def choose(self, trace: Trace, condition: Any) -> bool:
        outcome = self.facts.implied(trace, condition)
        if outcome is not None:
            return outcome
        frame = user_frame()
        site = frame and (frame.f_code, frame.f_lineno)
        if len(self.choices) < len(self.forced):
            expected, outcome = self.forced[len(self.choices)]
            if site != expected:
                self.refuse_change(trace)
        else:
            outcome = True
            self.search.fork(trace, [*self.choices, (site, False)])
        self.choices.append((site, outcome))
        self.conditions.append(condition)
        self.facts.add(trace, condition, outcome)
        return outcome

    def check_followed(self, trace: Trace) -> None:
        if len(self.choices) < len(self.forced):
            self.refuse_change(trace)

    @staticmethod
    def refuse_change(trace: Trace) -> None:
        trace.refuse("The function took other branches when it was run again in the same way", branching=True)


class Search:
    """Breadth first, so that the count of paths found passes a hopeless limit within a few runs."""

    def __init__(self, max_paths: int, flipped_ties: Container[int] = (), equalities_only: bool = False) -> None:
        self.max_paths = max_paths
        self.flipped_ties = flipped_ties
        self.equalities_only = equalities_only
        self.ties = 0
        self.found = 1
        self._waiting: deque[list[Choice]] = deque([[]])

    def fork(self, trace: Trace, choices: list[Choice]) -> None:
        self.found += 1
        if self.found > self.max_paths:
            reason = f"The branches on traced values give more than max_paths = {self.max_paths} paths"
            trace.refuse(reason, branching=True)
        self._waiting.append(choices)

    def at_tie(self, trace: Trace, condition: Any, holds: bool) -> bool:
        """The arm for a condition whose value is known, but would change with the slightest move."""
        if self.equalities_only and not trace.engine.tests_equality(condition):  # type: ignore[attr-defined]
            return holds
        self.ties += 1
        return holds != (self.ties - 1 in self.flipped_ties)

    def explore(self, run: Callable[[Path], _T]) -> Iterator[_T]:
        """Yield ``run(path)`` for each path that does not end in the user's own ``raise``."""
        first_error, finished = None, False
        while self._waiting:
            try:
                result = run(Path(self, self._waiting.popleft()))
            except Exception as error:
                if not leaves_domain(error):
                    raise
                first_error = first_error or error
            else:
                finished = True
                yield result
                del result
        if first_error is not None and not finished:
            raise first_error


def leaves_domain(error: BaseException | None) -> bool:
    """Whether the user's code ended the run by itself, and not in answer to an error that tracing may have caused."""
    while error is not None and error.__traceback__ is not None and not isinstance(error, SparsetraceError):
        traceback = error.__traceback__
        while traceback.tb_next is not None:
            traceback = traceback.tb_next
        frame = traceback.tb_frame
        raised = dis.opname[frame.f_code.co_code[traceback.tb_lasti]] == "RAISE_VARARGS"
        if not (is_users(frame) and (raised or isinstance(error, UnboundLocalError))):
            return False
        error = error.__context__
        if error is None or not _within_a_run(error):
            return True
    return False


def _within_a_run(error: BaseException) -> bool:
    """False for an error that the caller was already handling when tracing began."""
    outermost = next(walk_tb(error.__traceback__), None)
    frame = outermost and outermost[0].f_back
    while frame is not None and frame.f_globals.get("__name__") != __name__:
        frame = frame.f_back
    return frame is not None
