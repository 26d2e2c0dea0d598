"""What a callback writes besides its result. The calls that SciPy would not have made must leave no mark."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import setitem
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.state.holders import MISSING, Entries, Items, Members, Numbers
from sparsetrace.frontend.state.snapshot import Snapshot, is_log
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values._values import TracerScalar
from sparsetrace.frontend.values.trace import Trace


class Write(NamedTuple):
    """``store(value)`` makes it again. ``old`` is ``MISSING`` for a new variable or item."""

    store: Callable[[Any], None]
    old: Any
    new: Any
    appends: bool = False


class State:
    """All that some functions can reach, as it is now."""

    def __init__(self, trace: Trace, roots: list[Any]) -> None:
        self._trace, self._snapshot = trace, Snapshot(roots)
        self._snapshot.look_ahead()
        arrays = [v for v in self._snapshot.walk.traced if type(v) is not TracerScalar and trace_of(v) is trace]
        self._arrays = [(array, array.copy()) for array in map(trace.lift, arrays)]
        self._plain_arrays = [holder for holder in self._snapshot.holders if type(holder) is Numbers]

    def undo(self) -> list[Write]:
        """Put it all back, and tell what had been written, but for logs and random generators."""
        writes = list(self._variables_written())
        for holder in self._plain_arrays:
            if trace_of(holder.owner) is not None:
                self._arrays.append((self._trace.lift(holder.owner), self._trace.lift(holder.held)))
        self._plain_arrays = [holder for holder in self._plain_arrays if trace_of(holder.owner) is None]
        changed = [(array, old, array.cells != old.cells) for array, old in self._arrays]
        changed = [(array, old, where) for array, old, where in changed if where.any()]
        writes += [Write(partial(setitem, array, where), old[where], array[where]) for array, old, where in changed]
        for array, old, where in changed:
            array[where] = old[where]
        self._snapshot.restore()
        return writes

    def _variables_written(self) -> Iterator[Write]:
        for holder, now in self._snapshot.changed().items():
            owner = holder.owner
            if isinstance(holder, Entries) and type(holder) is not Members:
                for key in holder.changes(now) & now.keys():
                    yield Write(partial(setitem, owner, key), holder.held.get(key, MISSING), now[key])
            elif isinstance(holder, Items) and not is_log(holder, now):
                items = owner.flat if isinstance(owner, np.ndarray) else owner
                for k, new in enumerate(now):
                    if k >= len(holder.held):
                        yield Write(owner.append, MISSING, new, appends=True)
                    elif new is not holder.held[k]:
                        yield Write(partial(setitem, items, k), holder.held[k], new)
            elif type(holder) is Numbers and now.shape == holder.held.shape and now.dtype.kind == "f":
                where = now != holder.held
                yield Write(partial(_store, self._trace, owner, where), holder.held[where], now[where])


def _store(trace: Trace, array: np.ndarray, where: np.ndarray, value: Any) -> None:
    trace.target(array)[where] = value
