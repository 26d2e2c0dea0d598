"""A user's function during one solve: its values, plain or replayed, and the derivatives that are worth supplying."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from time import perf_counter, thread_time
from typing import Any

import numpy as np

from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.state.reads import Reads
from sparsetrace.solvers import costs
from sparsetrace.solvers.kinks import hides_slope
from sparsetrace.solvers.replay import Live
from sparsetrace.solvers.supplied import Supplied
from sparsetrace.solvers.tapes import Tapes, TooCostly
from sparsetrace.solvers.wanted import Wanted

_FIRST_LOOK = 4  # at whether replay pays, in plain calls
_FIRST_CHECK, _LONGEST_UNCHECKED = 16, 256  # in replayed calls
_CALLS_TO_COMPILE = 3
_SAME_RESULT = 1e-8  # relative: an inner iteration that starts from its last answer is no noise
_SLOW_CHECKS = 3  # in a row, after which f itself is taken to be the faster


class Model:
    """The function takes the solver's own arguments alone. The solver can be counted on for so many ``calls``."""

    def __init__(self, tapes: Tapes, calls: int, budget: costs.Budget) -> None:
        self.tapes, self.function, self.trust = tapes, tapes.function, tapes.trust
        self._positions = (tapes.argnums,) if isinstance(tapes.argnums, int) else tapes.argnums
        self._position, self._budget, self._wants_replay = self._positions[0], budget, self.trust.is_left
        self._first_point: Live = ()
        self.start = np.empty(0)  # the value at the first point
        self._seconds = math.inf  # of the fastest plain call
        self._has_effects = False
        self._compiled: Callable[[Live], Any] | None = None
        self._compiled_in = 0  # that epoch
        self._expected_calls, self._plain_calls, self._replays = calls, 0, 0
        self._next_look, self._wait, self._replays_at_look = float(_FIRST_LOOK), _FIRST_LOOK, 0
        self._next_check, self._slow_checks = _FIRST_CHECK, 0
        self._unchecked: Live | None = None
        self._since, self._spent = math.inf, 0.0  # the first look, and what tapes for values have cost
        self._repaid_at = math.inf  # in replayed calls
        self._keeps_values = False
        self._kept: tuple[object, Any] | None = None  # the last plain call's key and value

    def begin(self, *live: Any) -> int:
        """Call f plainly, and count the outputs. 0 unless they are numbers, real or complex as the unknowns are."""
        before, self._first_point = self.trust.reads or self.trust.look(), live
        try:
            value = self._rehearse(live, before)
        except Exception:  # the solver will meet it too, unless it has an objection of its own or starts elsewhere
            return 0
        self.tapes.call = costs.of_call(self._seconds)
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
            if self._seconds < costs.TIMED_TWICE:
                self._timed(_copied(live))
            if costs.SHORT_CALL <= self._seconds < costs.TIMED_TWICE / 4:  # it may be a short one that was held up
                self._timed(_copied(live))
            return value
        between = self.trust.look()
        again = np.array(self._timed(_copied(live)))
        if between.are_unchanged():
            return value
        self._has_effects = True
        before.restore(lambda: [self.function(*_copied(live)) for _ in range(2)])
        return value if np.allclose(value, again, _SAME_RESULT, 0, equal_nan=True) else np.empty(0)

    def has_free_differences(self, calls: int) -> bool:
        """Whether this many calls take hardly longer than a compiled derivative does. Until timed, f is quick."""
        return calls * (self.tapes.call or costs.of_call(0)) < costs.FASTEST_DERIVATIVE

    def supply(self, wanted: Wanted, *live: Any) -> Supplied | None:
        """A derivative, after `begin`. None if it cannot be traced, or costs more than the solver's differences."""
        if self.trust.is_refused:
            return None
        if self._has_effects:
            self.trust.withdraw()
        if self.trust.watch_seconds > max(wanted.rival.seconds(self.tapes.call), 2 * costs.SHORT_CALL):
            return None
        before = self.trust.look() if self._has_effects else None
        supplied = Supplied(self.tapes, wanted, self._budget, may_yield=self._wants_replay)
        if not supplied.start(live, costs.least_nodes(live[self._position], self.start)):
            if before is not None:  # the solver goes on as if nothing had been tried
                before.restore(lambda: self.function(*_copied(self._first_point)))
            return None
        if wanted.is_first_order:
            supplied.on_replay, supplied.value_at = lambda live: self._count_replay(_copied(live)), self._value_at
        if wanted.leads_away:
            is_outside_domain = self.start.size == 1 and not np.isfinite(self.start).all()  # a zero slope is no minimum
            supplied.starts_by_differences = is_outside_domain or hides_slope(
                self.function, live, self._positions, supplied.first, wanted.bounds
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
            if self._plain_calls >= self._next_look:
                return self._look(args[:count])
            if not self._keeps_values:
                return plain(*args, **kwargs)
            key, result = self._key(args[:count]), plain(*args, **kwargs)
            self._kept = key, np.array(result)
            return result

        return value

    def _value_at(self, live: Live) -> Any:
        """The solver has mostly just asked for it, and its own differences would not ask again."""
        self._keeps_values = self._seconds > costs.SHORT_CALL
        if self._kept is not None and self.trust.holds() and self._kept[0] == self._key(live):
            return self._kept[1]
        return self.function(*_copied(live))

    def _key(self, live: Live) -> object:
        """Of a solver's arguments, only the unknowns and the time ever change."""
        times = [arg for arg in live if isinstance(arg, Real)]
        return self.trust.epoch, np.asarray(live[self._position]).tobytes(), times

    def _replayed(self, live: Live) -> Any:
        """None unless the compiled tape holds here."""
        reads, compiled = self.trust.reads, self._compiled
        if reads is None or compiled is None or self._compiled_in != self.trust.epoch or not reads.are_unchanged():
            self._compiled = None
            return None
        if (value := compiled(live)) is not None:
            self._count_replay(live)
        elif self._replays >= self._repaid_at:  # this tape has paid, so the next is likely to
            self._next_look, self._wait, self._repaid_at = self._plain_calls + _FIRST_LOOK, _FIRST_LOOK, math.inf
        return value

    def _timed(self, live: Live) -> Any:
        """One clock runs on while other processes have the core, and the other is slow to read."""
        busy, start = thread_time(), perf_counter()
        value = self.function(*live)
        self._seconds = min(self._seconds, perf_counter() - start, thread_time() - busy or math.inf)
        return value

    def _look(self, live: Live) -> Any:
        """A plain call, after which a tape takes over if that pays. While none serves for long, look more seldom."""
        before = _copied(live)
        value = self._timed(live)
        self._since = min(self._since, perf_counter())
        served = self._replays - self._replays_at_look
        if served < 4 * self._wait:
            self._wait *= 2
        if not served:
            self._compiled = None  # trying it costs time too
        self._next_look, self._replays_at_look = self._plain_calls + self._wait, self._replays
        unknowns = before[self._position]
        is_fit = _is_double(value) and _is_double(unknowns) and self._has_shape_of_start(value)
        if self.trust.is_left and self._seconds >= costs.FASTEST_REPLAY and is_fit:
            nodes = costs.least_nodes(unknowns, value)
            self.tapes.call = self.tapes.call or costs.of_call(self._seconds)
            if self._cost_to_compile(nodes) <= self._allowance():
                spent = self._spent
                self._compile(before, value, nodes)
                self._repaid_at = self._replays + 2 * max(self._spent - spent, self.tapes.renewal) / self._seconds
        return value

    def _allowance(self) -> float:
        """For tapes of values: what replay has saved and can be counted on to save, and a small share of the rest.

        What was spent in vain counts twice, since the next tape is then likely to be of no use either.
        """
        gain = self._seconds - costs.FASTEST_REPLAY
        share = min(costs.SHARE_AT_RISK * (perf_counter() - self._since), self._plain_calls * gain)
        balance = self._replays * gain - self._spent
        return self._expected_calls * gain / costs.CLOCK_MARGIN + share + balance + min(balance, 0)

    def _cost_to_compile(self, least_nodes: int) -> float:
        tapes = self.tapes
        if (graph := tapes.graph) is None:
            return costs.of_first_tape(tapes.call, least_nodes)
        return costs.of_kernel(len(graph.ops) + graph.n_terms) + tapes.has_guards * tapes.next_cost

    def _has_shape_of_start(self, value: Any) -> bool:
        """A vectorized function is called with other shapes too."""
        return not self.start.size or np.shape(value) == self.start.shape

    def _compile(self, live: Live, value: Any, least_nodes: int) -> None:
        """Only after a plain call under the watch has changed nothing, since tracing would repeat its effects."""
        was_watched, epoch = self.trust.reads is not None, self.trust.epoch
        if not self.trust.holds():
            return
        if not was_watched or self.trust.epoch != epoch:
            self._next_look, self._wait = self._plain_calls + 1, self._wait // 2
            return
        if self.trust.watch_seconds > max(self._seconds, costs.SHORT_CALL / 2):
            self._next_look = math.inf
            return
        compiled = self.tapes.values._compiled_value
        for _ in range(_CALLS_TO_COMPILE):
            if compiled(live) is None and self._from_tape(live, self._allowance(), least_nodes) is None:
                return
            if not self.trust.holds() or self.trust.epoch != epoch:
                return
            if (replayed := compiled(live)) is not None:
                self._compiled, self._compiled_in = compiled, epoch
                self.trust.require_agreement(live, replayed, value)
                return

    def _from_tape(self, live: Live, limit: float = math.inf, least_nodes: int = 0) -> Any:
        """The tape is recorded or compiled on the way, if it is time. None if there is no tape to be had."""
        derivative, start = self.tapes.values, thread_time()
        try:
            return self.tapes.use(derivative, partial(derivative.value, *live), costs.Limit(limit, limit), least_nodes)
        except TooCostly:
            return None
        except SparsetraceError as error:
            self.trust.refuse(error.reason)
            return None
        finally:
            self._spent += max(self.tapes.last_cost, thread_time() - start)  # its savings go by the clock too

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
        if live is None or not self.trust.holds() or self.trust.epoch != epoch or self.tapes.graph is None:
            return
        replayed = self._compiled(live) if self._compiled is not None and self._compiled_in == epoch else None
        is_slow = replayed is not None and perf_counter() - start > self._seconds
        self._slow_checks = self._slow_checks + 1 if is_slow else 0
        if self._slow_checks == _SLOW_CHECKS:
            self._compiled, self._next_look = None, math.inf
        if replayed is None:
            replayed = self._from_tape(live)
        if replayed is not None and self.trust.is_left:
            self.trust.require_agreement(live, replayed, self._timed(_copied(live)))


def _copied(live: Live) -> Live:
    return tuple(arg.copy() if type(arg) is np.ndarray else arg for arg in live)


def _is_double(value: Any) -> bool:
    """Whether a solver would make the same of float64 numbers from a tape."""
    return type(value) in (np.ndarray, list, tuple, float, np.float64) and np.asarray(value).dtype == np.float64
