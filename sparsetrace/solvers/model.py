"""A user's function during one solve: its values, plain or replayed, and the derivatives that are worth supplying."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from sparsetrace.derivatives import jacobian
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.frontend.state.reads import Reads
from sparsetrace.solvers import costs
from sparsetrace.solvers.kinks import hides_slope
from sparsetrace.solvers.replay import Live, Trust
from sparsetrace.solvers.supplied import Supplied, Wanted

_FIRST_LOOK = 4  # at whether replay pays, in plain calls
_SHARE_TO_COME = 1 / 8  # of the calls so far: so little that a solve which ends at once has lost only about that much
_FIRST_CHECK, _LONGEST_UNCHECKED = 16, 256  # in replayed calls
_CALLS_TO_COMPILE = 3
_SAME_RESULT = 1e-8  # relative: an inner iteration that starts from its last answer is no noise
_SLOW_CHECKS = 3  # in a row, after which f itself is taken to be the faster
_CALLS_AT_RISK = 100  # what fresh tapes may cost, beyond what replay has saved


class Model:
    """``function`` takes the solver's own arguments alone, of which ``argnums`` are the unknowns."""

    is_marching = False  # through time, so that a tape which has once failed to hold is likely to do so again

    def __init__(
        self, function: Bound, argnums: int | tuple[int, ...], replay: bool, calls: int, warn: Callable[[str], None]
    ) -> None:
        self.function, self._argnums = function, argnums
        self._position = argnums if isinstance(argnums, int) else argnums[0]
        self.trust = Trust(function, argnums, replay, warn)
        self.start = np.empty(0)  # the value at the first point
        self._seconds = math.inf  # of the fastest plain call
        self._source: Supplied | None = None  # the derivative whose tape gives the values
        self._compiled: Callable[[Live], Any] | None = None
        self._compiled_in = 0  # that epoch
        self._expected_calls, self._plain_calls, self._replays = calls, 0, 0
        self._next_look, self._wait, self._replays_at_look = float(_FIRST_LOOK), _FIRST_LOOK, 0
        self._next_check, self._slow_checks = _FIRST_CHECK, 0
        self._unchecked: Live | None = None
        self._tracing_seconds = 0.0  # after the first tape

    def begin(self, *live: Any) -> int:
        """Call f plainly, and count the outputs. 0 unless they are numbers, real or complex as the unknowns are."""
        before = self.trust.look()
        try:
            value = self._rehearse(live, before)
        except Exception:  # the solver will meet it too, unless it has an objection of its own or starts elsewhere
            return 0
        kinds = "c" if np.iscomplexobj(live[self._position]) else "biuf"
        self.start = value if value.dtype.kind in kinds else np.empty(0)
        return self.start.size

    def _rehearse(self, live: Live, before: Reads) -> np.ndarray:
        """The solver knows nothing of this call, so what f does on every call is undone. What it sets up stays.

        Empty if f gives another result each time, as with noise: then only the solver's own calls give its own result.
        """
        value = np.array(self._timed(_copied(live)))
        if not before.is_complete:
            return value
        if before.are_unchanged():
            self.trust.watch_from(before)
            if self._seconds < costs.SHORT_CALL:
                self._timed(_copied(live))
            return value
        between = self.trust.look()
        again = np.array(self._timed(_copied(live)))
        if between.are_unchanged():
            return value
        before.restore(lambda: [self.function(*_copied(live)) for _ in range(2)])
        return value if np.allclose(value, again, _SAME_RESULT, 0, equal_nan=True) else np.empty(0)

    def has_free_differences(self, calls: int) -> bool:
        """Whether this many calls take less time than even a compiled derivative does. After `begin`."""
        return calls * self._seconds < costs.FASTEST_DERIVATIVE

    def supply(self, wanted: Wanted, *live: Any, saves: float = math.inf) -> Supplied | None:
        """A derivative, after `begin`. None if it cannot be traced, or costs more than the calls that it ``saves``."""
        max_nodes = costs.nodes_for_derivative(self._seconds, saves)
        if self.trust.is_refused or costs.least_nodes(live[self._position], self.start) > max_nodes:
            return None
        supplied = Supplied(self.function, self._argnums, self.trust, wanted, max_nodes)
        if not supplied.start(live):
            return None
        if self._source is None and wanted.is_first_order:
            self._take_values_from(supplied)
        if wanted.leads_away:
            positions = [self._argnums] if isinstance(self._argnums, int) else self._argnums
            is_outside_domain = self.start.size == 1 and not np.isfinite(self.start).all()  # a zero slope is no minimum
            supplied.starts_by_differences = is_outside_domain or hides_slope(
                self.function, live, positions, supplied.first, wanted.bounds
            )
        return supplied

    # Values

    def values(self, count: int = 1, otherwise: Callable[..., Any] | None = None) -> Callable[..., Any]:
        """What the solver is to call, with ``count`` arguments of its own and then the bound ones.

        That is the user's function itself, or ``otherwise``, if replay is out of the question.
        """
        plain, position = otherwise or self.function.func, self._position
        if not self.trust.is_left or self._seconds < costs.FASTEST_REPLAY:
            return plain

        def value(*args: Any, **kwargs: Any) -> Any:
            if self._compiled is not None:
                live = list(args[:count])
                live[position] = np.array(live[position], order="C")  # the solver may reuse or free its own
                if (replayed := self._replayed(tuple(live))) is not None:
                    return replayed
            self._plain_calls += 1
            return plain(*args, **kwargs) if self._plain_calls < self._next_look else self._look(args[:count])

        return value

    def _replayed(self, live: Live) -> Any:
        """None unless the compiled tape holds here."""
        reads, compiled = self.trust.reads, self._compiled
        if reads is None or compiled is None or self._compiled_in != self.trust.epoch or not reads.are_unchanged():
            self._compiled = None
            return None
        if (value := compiled(live)) is not None:
            self._count_replay(live)
        return value

    def _timed(self, live: Live) -> Any:
        start = perf_counter()
        value = self.function(*live)
        self._seconds = min(self._seconds, perf_counter() - start)
        return value

    def _look(self, live: Live) -> Any:
        """A plain call, after which a tape takes over if that pays. While none serves for long, look more seldom."""
        before = _copied(live)
        value = self._timed(live)
        if self._replays - self._replays_at_look < 4 * self._wait:
            self._wait *= 2
        self._next_look, self._replays_at_look = self._plain_calls + self._wait, self._replays
        unknowns = before[self._position]
        if self.trust.is_left and self._seconds >= costs.FASTEST_REPLAY and _is_double(value) and _is_double(unknowns):
            saves = self._expected_calls + _SHARE_TO_COME * (self._plain_calls + self._replays)
            max_nodes = costs.nodes_for_values(self._seconds, saves)
            if costs.least_nodes(unknowns, value) <= max_nodes and self._has_shape_of_start(value):
                self._compile(before, value, max_nodes)
        return value

    def _has_shape_of_start(self, value: Any) -> bool:
        """A vectorized function is called with other shapes too."""
        return not self.start.size or np.shape(value) == self.start.shape

    def _compile(self, live: Live, value: Any, max_nodes: float) -> None:
        """Only after a plain call under the watch has changed nothing, since tracing would repeat its effects."""
        was_watched, epoch = self.trust.reads is not None, self.trust.epoch
        if not self.trust.holds():
            return
        if not was_watched or self.trust.epoch != epoch:
            self._next_look, self._wait = self._plain_calls + 1, self._wait // 2
            return
        if self._source is None:
            source = Supplied(self.function, self._argnums, self.trust, Wanted(jacobian), max_nodes)
            if not source.start_values(live):
                return
            self._take_values_from(source)
        assert self._source is not None
        if self._source.derivative._recorder.tape_size > max_nodes:
            return
        self._expected_calls //= 3  # in case this tape does not last
        for _ in range(_CALLS_TO_COMPILE):
            self._source.value(live)
            compiled = self._source.derivative._compiled_value
            if self.trust.holds() and (replayed := compiled(live)) is not None:
                self._compiled, self._compiled_in = compiled, self.trust.epoch
                self.trust.require_agreement(live, replayed, value)
                return

    def _take_values_from(self, source: Supplied) -> None:
        self._source, source.on_replay = source, lambda live: self._count_replay(_copied(live))
        source.on_trace = self._count_trace if self.is_marching else None

    def _count_trace(self, seconds: float) -> None:
        """Where each interval of a table needs a tape of its own, a quick f does better without replay."""
        self._tracing_seconds += seconds
        if self._tracing_seconds > (self._replays + _CALLS_AT_RISK) * self._seconds:
            self.trust.withdraw()

    # Checks

    def _count_replay(self, live: Live) -> None:
        self._replays, self._unchecked = self._replays + 1, live
        if self._replays >= self._next_check:
            self._next_check += min(self._next_check, _LONGEST_UNCHECKED)
            self.check()

    def check(self) -> None:
        """Hold the tape against f, at the last point that was replayed."""
        live, self._unchecked, epoch = self._unchecked, None, self.trust.epoch
        start = perf_counter()
        if live is None or self._source is None or not self.trust.holds() or self.trust.epoch != epoch:
            return
        replayed = self._compiled(live) if self._compiled is not None and self._compiled_in == epoch else None
        is_slow = replayed is not None and perf_counter() - start > self._seconds
        self._slow_checks = self._slow_checks + 1 if is_slow else 0
        if self._slow_checks == _SLOW_CHECKS:
            self._compiled, self._next_look = None, math.inf
        if replayed is None:
            replayed = self._source.value(live)
        if replayed is not None and self.trust.is_left:
            self.trust.require_agreement(live, replayed, self._timed(_copied(live)))


def _copied(live: Live) -> Live:
    return tuple(arg.copy() if type(arg) is np.ndarray else arg for arg in live)


def _is_double(value: Any) -> bool:
    """Whether a solver would make the same of float64 numbers from a tape."""
    return type(value) in (np.ndarray, list, tuple, float, np.float64) and np.asarray(value).dtype == np.float64
