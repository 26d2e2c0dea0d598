"""Whether a tape may stand in for a function: it must have no effects, read nothing that changes, and agree with it."""

from collections.abc import Callable
from time import thread_time
from typing import Any

import numpy as np

from sparsetrace.derivatives import jacobian
from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.frontend.arguments.call import Arguments, Positions
from sparsetrace.frontend.running.effects import Effects
from sparsetrace.frontend.running.points import scattered
from sparsetrace.frontend.state.reads import Reads

Live = tuple[Any, ...]
"""The arguments that a solver passes of its own accord, such as ``(t, y)``."""

_RENEWALS = 2  # a switch that is thrown once should not end replay, but a counter must
_RELATIVE, _OF_LARGEST = 1e-8, 1e-12
_ULPS, _MARGIN, _TRIES = 2.0**-42, 16, 4


class StartOver(Exception):
    """What the solver has been told so far cannot be relied on."""


class Trust:
    """``epoch`` goes up whenever the tapes so far are void."""

    def __init__(self, function: Bound, argnums: Positions, is_wanted: bool, warn: Callable[[str], None]) -> None:
        self._function, self._argnums, self.warn = function, argnums, warn
        self.is_left = is_wanted
        self.is_refused = False
        self.epoch = 0
        self.effects = Effects()
        self.reads: Reads | None = None
        self._largest = 0.0
        self._watch_seconds: float | None = None

    def holds(self) -> bool:
        """Whether a tape of this epoch may be replayed now. The first call starts the watch."""
        if not self.is_left:
            return False
        if self.effects.are_found:
            self.withdraw()
        elif self.reads is None:
            self._watch()
        elif not self.reads.are_unchanged():
            self.epoch += 1
            self._watch() if self.epoch <= _RENEWALS else self.withdraw()
        return self.is_left

    @property
    def watch_seconds(self) -> float:
        """What `holds` takes, which grows with the data that f names."""
        if self.reads is not None and self._watch_seconds is None:
            self._watch_seconds = min(_seconds_of(self.reads.are_unchanged) for _ in range(2))  # one may be held up
        return self._watch_seconds or 0.0

    def withdraw(self) -> None:
        self.epoch += self.is_left
        self.is_left, self.reads = False, None

    def refuse(self, reason: str) -> None:
        """f is not to be traced again."""
        self.withdraw()
        self.is_refused = True
        self.warn(reason)

    def look(self) -> Reads:
        """At what f can read now."""
        return Reads([self._function.func, *self._function.args, *self._function.keywords.values()])

    def watch_from(self, reads: Reads) -> None:
        """Saves `holds` a look of its own."""
        if self.is_left and self.reads is None:
            self.reads = reads

    def _watch(self) -> None:
        self.reads = self.look()
        if not self.reads.is_complete:
            self.withdraw()

    def require_agreement(self, live: Live, replayed: Any, plain: Any) -> None:
        """Raise `StartOver` unless the difference is rounding: within what f makes of a change of a few ulps."""
        replayed, plain = np.asarray(replayed), np.asarray(plain)
        if replayed.shape != plain.shape:
            raise StartOver(f"the model's result has changed its shape from {replayed.shape} to {plain.shape}.")
        with np.errstate(all="ignore"):
            size = np.where(np.isfinite(plain), abs(plain), 0)
            self._largest = max(self._largest, size.max(initial=0))
            gap = np.where(np.isfinite(replayed), abs(replayed - plain), 0) - _RELATIVE * size
            tolerance = _OF_LARGEST * self._largest
            for seed in range(_TRIES + 1):
                if (gap <= tolerance).all():
                    return
                moved = np.asarray(self._function(*(_moved(arg, seed) for arg in live)))
                tolerance = np.fmax(tolerance, _MARGIN * abs(moved - plain))
        if self._passes_afresh(live, replayed, tolerance + _RELATIVE * size):
            self.withdraw()  # f rounds more coarsely than a tape, as in single precision
            return
        entry = np.argmin(gap <= tolerance)
        raise StartOver(
            f"output {entry} of the model is {plain.flat[entry].item()!r}, but its tape gives "
            f"{replayed.flat[entry].item()!r}. It may read something that cannot be watched; then pass replay=False."
        )

    def _passes_afresh(self, live: Live, replayed: np.ndarray, tolerance: np.ndarray) -> bool:
        """Whether a new tape, which is checked as every trace is, gives the same as the old one."""
        try:
            fresh = jacobian(self._function, self._argnums, replay=True).value(*live)
        except SparsetraceError:
            return False
        return bool((abs(fresh - replayed) <= tolerance).all())


def _seconds_of(action: Callable[[], object]) -> float:
    start = thread_time()
    action()
    return thread_time() - start


def _moved(value: Any, seed: int) -> Any:
    if not isinstance(value, np.ndarray | float) or (dtype := np.result_type(value)) not in (float, complex):
        return value
    parts = Arguments(np.array(value).ravel().view(float), np.empty(0))
    return scattered(parts, _ULPS, seed).inputs.view(dtype).reshape(np.shape(value))[()]
