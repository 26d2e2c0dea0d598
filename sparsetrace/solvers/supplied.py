"""A derivative that a solver can rely on: exact where it can be traced, is finite and pays, or else by differences."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsetrace.derivatives.derivative import Gradient
from sparsetrace.errors import LimitError, SparsetraceError, TapeFullError
from sparsetrace.solvers import costs
from sparsetrace.solvers.differences import ColoredDifferences, dense_differences, forward_steps
from sparsetrace.solvers.kinks import BoundKinks
from sparsetrace.solvers.replay import Live
from sparsetrace.solvers.tapes import Tapes, TooCostly
from sparsetrace.solvers.wanted import Wanted

_SWEEPS_PER_COMPILATION, _SHORT_TAPE = 10, 8000
_MARGIN = 1.5  # on the cost of a trace, where every call may need one
_FIRST_PER_LATER = 2  # with that margin, how much more a first trace costs


class Supplied:
    """``first`` is the result at the first point.

    ``on_replay`` hears of each call that f had no part in. ``value_at`` is for differences, and may spare a call.
    """

    first: Any
    starts_by_differences = False

    def __init__(self, tapes: Tapes, wanted: Wanted, budget: costs.Budget, may_yield: bool) -> None:
        self._tapes, self._trust, self._wanted, self._budget = tapes, tapes.trust, wanted, budget
        self.on_replay: Callable[[Live], None] = lambda live: None
        self.value_at: Callable[[Live], Any] = lambda live: tapes.function(*live)
        self._first_points: list[Live] = []
        self._saving = wanted.rival.seconds(tapes.call)  # of each exact result
        self._may_yield = may_yield and self._saving < math.inf
        self._takes_over = wanted.is_first_order and wanted.rival.least_scale is not None
        self._calls_to_repay, self._uncompiled_calls = wanted.rival.times, 0
        self._last_cost = costs.UNCOMPILED  # of a call on the same tape. Twice its limit, if it was broken off
        bounds = wanted.bounds if wanted.leads_away else None
        self._kinks = BoundKinks(bounds) if bounds is not None and np.isfinite(bounds).any() else None
        self._renew()

    # The start

    def start(self, live: Live, least_nodes: int) -> bool:
        """False if there is no such derivative to be had, or none that pays."""
        tapes, expected = self._tapes, self._wanted.rival.times * self._saving
        if not self._trust.holds() and self._may_yield:
            expected = min(expected, _FIRST_PER_LATER * self._saving)
        try:
            self.first = self._first(live, self._budget.limit(expected), least_nodes)
        except TooCostly:
            self._budget.seconds -= tapes.last_cost
            return False
        except SparsetraceError as error:
            if tapes.order == 2 and self._wanted.is_first_order:
                tapes.lower_order()
                self._renew()
                return self.start(live, least_nodes)
            if isinstance(error, LimitError) and not isinstance(error, TapeFullError) and self._wanted.max_entries:
                return False
            # First derivatives may do without whatever a Hessian is refused for.
            spares_the_rest = not self._wanted.is_first_order and tapes.graph is not None
            (self._trust.warn if spares_the_rest else self._trust.refuse)(error.reason)
            return False
        self._first_points = [tuple(map(np.copy, live))] * 2  # MINPACK and Ipopt ask once more, to see the shape
        self._budget.pay(tapes.last_cost, expected)
        return not self._may_yield or _MARGIN * tapes.renewal <= self._saving or self._lasts_or_gives_way()

    def _lasts_or_gives_way(self) -> bool:
        """Otherwise, later calls could cost more than the solver's own differences, with no way back to those."""
        return self._trust.is_left and (self._takes_over or self._tapes.is_lasting)

    def _first(self, live: Live, limit: costs.Limit, least_nodes: int) -> Any:
        """A start on a kink, where the look beside it costs too much, does not stop the tape from serving later."""
        try:
            return self._traced(live, limit, least_nodes)
        except TooCostly:
            if self._tapes.graph is None or not (self._trust.is_left and self._yields):
                raise
        finally:
            self._first_derivative = self.derivative
        return self._by_differences(live)

    @property
    def _yields(self) -> bool:
        """Whether the wrapper has differences at hand that cost no more than the solver's own."""
        return self._may_yield and (self._takes_over or (self._wanted.is_first_order and self._tapes.is_lasting))

    @property
    def has_guards(self) -> bool:
        """Whether the tape may fail to hold at another point."""
        graph = self.derivative._recorder.graph
        return graph is None or len(graph.guards) > 0

    def affords_global_pattern(self, saving: float) -> bool:
        """If so, it is paid for."""
        recorder = self.derivative._recorder
        assert recorder.graph is not None
        cost = costs.of_global_pattern(self._tapes.call, recorder.tape_size, len(recorder.graph.guards))
        if is_affordable := cost <= self._budget.limit(saving).seconds:
            self._budget.pay(cost, saving)
        return is_affordable

    def fix_structure(self) -> None:
        """All results are to have the entries of the first."""
        self._wanted = replace(self._wanted, structure=self.derivative._sparsity.fix())

    # Each call

    def __call__(self, *live: Any) -> Any:
        result = self.exact(*live)
        if result is None or (self._kinks and self._kinks.are_at(live[-1], result, partial(self.exact, *live[:-1]))):
            return self._by_differences(live)
        return result

    def exact(self, *live: Any) -> Any:
        """None where tracing refuses or does not pay. Also at a pole, where differences give a way to go on."""
        if self._first_points and all(map(np.array_equal, live, self._first_points.pop())):
            if self.starts_by_differences:
                return None
            result = self.first.copy()  # a solver may scale it in place
        else:
            self._first_points = []
            if (result := self._compiled(live)) is None and (result := self._uncompiled(live)) is None:
                self._budget.seconds += costs.SHARE_AT_RISK * self._saving if self._may_yield else 0
                return None
            self._calls_to_repay -= 1
            if self._calls_to_repay < 0 and self._may_yield:
                self._budget.seconds += self._saving
        return result if np.isfinite(result if type(result) is np.ndarray else result.data).all() else None

    def again(self, *live: Any) -> Any:
        """Straight after `exact`, so that nothing can have changed. None unless the kernel serves."""
        is_current = self._trust.is_left and self._epoch == self._trust.epoch
        return self.derivative._compiled_derivative(live) if is_current else None

    def _compiled(self, live: Live) -> Any:
        if not self._trust.holds() or self._epoch != self._trust.epoch:
            return None
        if (result := self.derivative._compiled_derivative(live)) is not None:
            self.on_replay(live)
        return result

    def _uncompiled(self, live: Live) -> Any:
        trust, tapes = self._trust, self._tapes
        if trust.is_refused or (limit := self._limit()) is None:
            return None
        runs = trust.effects.traced_runs
        self._uncompiled_calls += 1
        try:
            result = self._traced(live, costs.Limit(limit, limit))
        except TooCostly:
            self._last_cost = max(self._last_cost, 2 * limit)
            return None
        except SparsetraceError as error:
            trust.refuse(error.reason)
            return None
        finally:
            self._budget.seconds -= tapes.last_cost if self._may_yield else 0
        is_replayed = trust.effects.traced_runs == runs
        if is_replayed:
            self._last_cost = tapes.last_cost
            self.on_replay(live)
        else:
            self._last_cost, self._uncompiled_calls = costs.UNCOMPILED, 0
        # Solvers drop what f has made imaginary.
        return result.real if result.dtype.kind == "c" and self.first.dtype.kind != "c" else result

    def _limit(self) -> float | None:
        """For a call that no kernel serves. None if it is likely to pass that."""
        if not self._yields:
            return math.inf
        tapes, means = self._tapes, self._budget.limit(self._saving).seconds
        if self._epoch != self._trust.epoch or not self._trust.is_left:
            return means if max(tapes.renewal, self._last_cost) <= means else None
        may_have_failed = self.has_guards and tapes.graph is self._last_graph  # unless the values have led to a new one
        if max(may_have_failed * tapes.next_cost, self._last_cost) <= means:
            return means
        # Sweeps and a kernel are paid for with their tape, and count no steps.
        lacks_kernel = self.derivative._to_derivative is None or tapes.graph is not self._last_graph
        is_early = self._uncompiled_calls <= _patience(self.derivative._recorder.tape_size)
        return 0.0 if lacks_kernel and is_early else None

    def _traced(self, live: Live, limit: costs.Limit, least_nodes: int = 0) -> Any:
        if self._epoch != self._trust.epoch:
            self._renew()
        try:
            return self._tapes.use(self.derivative, partial(self.derivative, *live), limit, least_nodes)
        finally:
            self._last_graph = self.derivative._recorder.graph

    def _renew(self) -> None:
        wanted, self._epoch = self._wanted, self._trust.epoch
        self.derivative = self._tapes.derivative(
            wanted.kind, format=wanted.format, sparsity=wanted.structure, max_entries=wanted.max_entries
        )
        if self._trust.is_left:
            self.derivative._recorder.patience = _patience if wanted.is_seldom else _no_patience

    # Differences

    def _by_differences(self, live: Live) -> Any:
        function, position, wanted = self._tapes.function, self._tapes.argnums, self._wanted
        scale = wanted.rival.least_scale
        if scale is None or not wanted.is_first_order or wanted.format != "dense" or not isinstance(position, int):
            return self._by_colors(live)
        x, before, after = live[position], live[:position], live[position + 1 :]
        center = np.asarray(self.value_at(live))
        if x.dtype != float or center.dtype != float:  # complex numbers, or a precision that needs longer steps
            return self._by_colors(live)
        steps = forward_steps(x.ravel(), wanted.bounds, scale)
        matrix = dense_differences(lambda moved: function(*before, moved, *after), x, center, steps)
        return matrix[0] if wanted.kind is Gradient else matrix

    def _by_colors(self, live: Live) -> Any:
        is_global = self._tapes.is_lasting and self._tapes.graph is self._last_graph
        return self._colored_differences(live, self.derivative if is_global else None)

    @cached_property
    def _colored_differences(self) -> ColoredDifferences:
        return ColoredDifferences(self._tapes, self._wanted, self._first_derivative)


def _no_patience(nodes: int) -> int:
    return 1


def _patience(nodes: int) -> int:
    """A short tape is compiled as quickly as it is colored and swept."""
    return 1 if nodes <= _SHORT_TAPE else _SWEEPS_PER_COMPILATION
