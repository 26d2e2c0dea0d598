"""A tape with both arms of each cell's branches, so that replay survives a cell that changes arm."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsetrace.detection.methods import graph_pattern
from sparsetrace.errors import MAX_ENTRIES, LimitError, TracingError
from sparsetrace.frontend.regions.plan import Plan
from sparsetrace.frontend.running.check import Check
from sparsetrace.frontend.running.joining import joined_at_point
from sparsetrace.frontend.running.runner import Run, Runner

_MAX_WIDENING = 16  # how many times more entries a joined tape may have than that of one path


class JoinedTapes:
    """For one function. Once joining has failed or has found nothing to join, it is not tried again.

    Unless it is wanted ``at_once``, joining waits until a tape of one path has given way to another.
    """

    def __init__(self, at_once: bool) -> None:
        self._at_once = at_once
        self._plan: Plan | None = Plan()

    def instead_of(self, runner: Runner, run: Run, is_checked: Callable[[Run], bool] | None) -> Run | None:
        """A checked run at the same point, or None."""
        if is_checked is None and not self._at_once:
            return None
        if self._plan is None or len(run.graph.guards) < 2 or run.path.ties.conditions or run.after is not None:
            return None
        try:
            joined = joined_at_point(runner, self._plan)
            if joined is not None and (joined.path.ties.conditions or joined.underivable):
                return None
            if joined is not None and _agree(run, joined):
                if is_checked is None or not is_checked(joined):
                    _require_sparse(run, joined)
                    Check(runner).joined(joined)
                elif joined.foreign.stripped or joined.tests_identity:
                    Check(runner).again(joined)
                return joined
        except (TracingError, LimitError):
            pass  # the tape of one path will do, and is checked in its turn
        self._plan = None
        if is_checked is not None:
            is_checked(run)  # its caller goes by the last answer
        return None


def _agree(run: Run, joined: Run) -> bool:
    here, there = (each.graph.values[each.graph.outputs] for each in (run, joined))
    scale = abs(here[np.isfinite(here)]).max(initial=0)
    return here.shape == there.shape and np.allclose(here, there, 1e-12, 1e-14 * scale, equal_nan=True)


def _require_sparse(run: Run, joined: Run) -> None:
    """A value that is carried from cell to cell can make the joined pattern dense."""
    pattern = partial(graph_pattern, hessian=run.order == 2, local=False, method="auto")
    entries = pattern(run.graph, max_entries=MAX_ENTRIES).nnz + sum(run.graph.shape)
    pattern(joined.graph, max_entries=_MAX_WIDENING * entries)
