"""Gets past a cache. A hit gives plain numbers, and so hides what they depend on.

A plain call at another point empties a cache of the last x. A cache of many points has to be made to forget them.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sparsetrace.errors import TracingError, WayOut
from sparsetrace.frontend.arguments.call import Arguments
from sparsetrace.frontend.control.paths import Path, Ties
from sparsetrace.frontend.running.check import guards_hold
from sparsetrace.frontend.running.failures import has_failed, runs_beside
from sparsetrace.frontend.running.points import scattered
from sparsetrace.frontend.running.runner import Run, Runner
from sparsetrace.rules import OP
from sparsetrace.tape.evaluation._forward import values_at
from sparsetrace.tape.evaluation.taint import PARTIALS, taint
from sparsetrace.tape.ties import needed_for

_ELSEWHERE = 1e-2  # a move that no cache takes for the same point
_TOLERANCE = 1e-3  # of a cache or a warm start, as a share of that move
_UNREACHABLE = (
    "f answers from a cache at this point, which hides what its outputs depend on, and the cache cannot be emptied."
)
_WAYS_OUT = WayOut("Empty the cache before this call."), WayOut("Keep the cache in a dict, a list or a deque.")


class Recall:
    """What f keeps of its earlier calls, as it shows at another point."""

    def __init__(self, runner: Runner, elsewhere: Arguments, missed: Run) -> None:
        self._runner, self.elsewhere, self._missed = runner, elsewhere, missed

    @classmethod
    def suspected(cls, runner: Runner, run: Run) -> "Recall | None":
        """None unless f can remember, and has made a choice that goes otherwise at another point."""
        if not run.may_remember:
            return None
        elsewhere = scattered(runner.call.point, -_ELSEWHERE)
        if run.is_taped and guards_hold(run, elsewhere):
            return None
        return None if (missed := runner.valued(elsewhere)).is_endless else cls(runner, elsewhere, missed)

    @property
    def has_cache(self) -> bool:
        """Whether a call at a point changes the steps of the next one there."""
        return self._hit is not None

    def stand_ins(self) -> Iterator[Run]:
        """For a local pattern: the run at the other point, if the cache cannot be emptied."""
        emptied = self._runner.valued(is_taped=True, after=self.elsewhere, forgets=True)
        if emptied.error is not None or self._is_hit(emptied):
            yield self._missed

    def afresh(self, run: Run) -> Run:
        """For a derivative: the run that computes what this one may have looked up, or else this one."""
        after = self._traced(forgets=False)
        if after is None or not self._agree(run, after):
            run.is_from_cache = self._is_hit(run)
            return run
        # The same steps show that no such cache was hit, and the call in between may have moved other state on.
        best = run if _have_same_steps(after, run) else after
        if not self.has_cache or _have_same_steps(best, self._missed):
            return best
        emptied = self._traced(forgets=True)
        if emptied is not None and not _have_same_steps(emptied, best) and self._agree(run, emptied):
            return emptied
        best.is_from_cache = self._is_hit(best)
        if best.is_from_cache and self._hides_dependence(best):
            raise TracingError(_UNREACHABLE, ways_out=_WAYS_OUT)
        return best

    @cached_property
    def _hit(self) -> Run | None:
        """The run at the other point after a call there, if that takes other steps."""
        if self._missed.error is not None or not self._missed.keeps_traced:
            return None
        if not self._missed.is_taped:
            self._missed = self._runner.valued(self.elsewhere, is_taped=True)
        hit = self._runner.valued(self.elsewhere, is_taped=True, after=self.elsewhere)
        return None if hit.error or self._missed.error or _have_same_steps(hit, self._missed) else hit

    def _is_hit(self, run: Run) -> bool:
        return self._hit is not None and _have_same_steps(run, self._hit)

    def _traced(self, forgets: bool) -> Run | None:
        run = self._runner.traced(Path.single(Ties(equalities_only=True)), self.elsewhere, forgets=forgets)
        if not has_failed(self._runner, run):
            return run
        list(runs_beside(self._runner))  # these may refuse
        return None

    def _agree(self, run: Run, other: Run) -> bool:
        return have_same_outputs(run, other) or (self._is_hit(run) and self._is_within_tolerance(run, _outputs(other)))

    def _is_within_tolerance(self, run: Run, outputs: np.ndarray) -> bool:
        here, there = _outputs(run), _outputs(self._missed)
        if not here.shape == there.shape == outputs.shape:
            return False
        with np.errstate(invalid="ignore"):
            return bool((abs(outputs - here) <= _TOLERANCE * (abs(there - here) + _ELSEWHERE * abs(here))).all())

    def _hides_dependence(self, hit: Run) -> bool:
        """Whether the steps of a miss give these outputs too, and some of them carry a derivative."""
        graph = self._missed.graph
        is_same_function = self._is_within_tolerance(hit, values_at(graph, graph.outputs, *self._runner.call.point))
        return is_same_function and not np.array_equal(_carriers(hit), _carriers(self._missed))


def have_same_outputs(run: Run, other: Run) -> bool:
    here, there = _outputs(run), _outputs(other)
    return here.shape == there.shape and np.allclose(here, there, rtol=1e-12, atol=1e-14 * abs(here).max(initial=0))


def _outputs(run: Run) -> np.ndarray:
    return run.graph.values[run.graph.outputs]


def _have_same_steps(run: Run, other: Run) -> bool:
    return np.array_equal(run.graph.ops, other.graph.ops)


def _carriers(run: Run) -> np.ndarray:
    """The steps that carry a derivative to the outputs."""
    graph = run.graph.spelled_out()[0]
    varies = taint(graph, np.flatnonzero(graph.ops == OP["input"]), PARTIALS[graph.ops]) > 0
    return graph.ops[varies & needed_for(graph, graph.outputs)]
