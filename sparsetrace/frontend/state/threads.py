"""Keeps what other threads write during a run from being undone along with what f writes."""

import _thread
import sys
import time
from collections.abc import Callable

from sparsetrace.frontend.state.snapshot import Contents, Snapshot

_LEAST_WORK = 5_000  # nanoseconds: less than it takes a thread to wake up
_SHORTEST_PAUSE, _LONGEST_PAUSE = 2e-3, 0.5


class Company:
    """The other threads, from the start of a run."""

    def __init__(self) -> None:
        self._was_alone = not _thread._count()
        self._start = time.perf_counter()
        self._work_at_start = 0 if self._was_alone else _work_of_others()

    def spare(self, snapshot: Snapshot, changed: Contents, repeat: Callable[[], object]) -> None:
        """Make the snapshot leave alone those of the changes that are not f's. ``repeat`` runs f again."""
        unsure = [holder for holder, now in changed.items() if not holder.is_surely_by_f(now)]
        if not unsure or not self.may_have_run() or isinstance(sys.exception(), KeyboardInterrupt):
            return
        # What changes while f stands still has a writer that is still at work, and must not be touched at all.
        time.sleep(min(max(3 * (time.perf_counter() - self._start), _SHORTEST_PAUSE), _LONGEST_PAUSE))
        for holder in unsure:
            held, holder.held = holder.held, changed[holder]
            is_busy, holder.held = holder.changes(now := holder.current()), held
            if is_busy and not holder.holds_traced(now):
                del snapshot.holders[holder]
        # Of the rest, a change is f's only if running f again makes it again.
        if unsure := [holder for holder in unsure if holder in snapshot.holders]:
            snapshot.restore()
            repeat()
            for holder in unsure:
                holder.keep_difference(changed[holder], holder.current())

    def may_have_run(self) -> bool:
        if self._was_alone:
            return False  # any thread since then is f's own
        # Elsewhere these clocks are too coarse to tell.
        return sys.platform != "linux" or _work_of_others() - self._work_at_start > _LEAST_WORK


def _work_of_others() -> int:
    return time.process_time_ns() - time.thread_time_ns()
