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

_SWEEPS_PER_COMPILATION, _SHORT_TAPE = 10, 3000
_MARGIN = 1.5  # on the cost of a trace, where every call may need one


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
        self._takes_over = wanted.rival.least_scale is not None
        self._calls_to_repay, self._last_cost, self._uncompiled_calls = wanted.rival.times, costs.UNCOMPILED, 0
        bounds = wanted.bounds if wanted.leads_away else None
        self._kinks = BoundKinks(bounds) if bounds is not None and np.isfinite(bounds).any() else None
        self._renew()

    # The start

    def start(self, live: Live, least_nodes: int) -> bool:
        """False if there is no such derivative to be had, or none that pays."""
        tapes, expected = self._tapes, self._wanted.rival.times * self._saving
        try:
            self._trust.holds()
            limit = max(self._budget.seconds, 0) + expected
            self.first = self._traced(live, limit, least_nodes)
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
        self._first_derivative = self.derivative
        self._budget.seconds -= max(tapes.last_cost - expected, 0)
        return not self._may_yield or _MARGIN * tapes.renewal <= self._saving or self._lasts_or_gives_way()

    def _lasts_or_gives_way(self) -> bool:
        """Otherwise, later calls could cost more than the solver's own differences, with no way back to those."""
        return self._trust.is_left and (self._takes_over or not self.has_guards)

    @property
    def has_guards(self) -> bool:
        """Whether the tape may fail to hold at another point."""
        graph = self.derivative._recorder.graph
        return graph is None or len(graph.guards) > 0

    def fix_structure(self) -> None:
        """All results are to have the entries of the first."""
        self._wanted = replace(self._wanted, structure=self.derivative._sparsity.fix())

    # Each call

    def __call__(self, *live: Any) -> Any:
        result = self.exact(*live)
        if result is None or (self._kinks and self._kinks.are_at(live[-1], result, partial(self.exact, *live[:-1]))):
            return self._by_dense_differences(live) if self._takes_over else self._colored_differences(live)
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
        if trust.is_refused or not self._is_affordable():
            return None
        runs, has_kernel = trust.effects.traced_runs, self.derivative._to_derivative is not None
        is_same_tape = self._last_graph is tapes.graph
        self._uncompiled_calls += 1
        try:
            result = self._traced(live)
        except SparsetraceError as error:
            trust.refuse(error.reason)
            return None
        is_replayed = trust.effects.traced_runs == runs
        self._last_cost = costs.AT_A_TIE if is_replayed and has_kernel and is_same_tape else tapes.last_cost
        self._budget.seconds -= self._last_cost if self._may_yield else 0
        if is_replayed:
            self.on_replay(live)
        # Solvers drop what f has made imaginary.
        return result.real if result.dtype.kind == "c" and self.first.dtype.kind != "c" else result

    def _is_affordable(self) -> bool:
        if not (self._may_yield and self._takes_over):
            return True
        tapes = self._tapes
        if self._epoch != self._trust.epoch or not self._trust.is_left:
            cost = tapes.renewal
        elif tapes.graph is not self._last_graph:  # the values have led to a new one
            cost = costs.UNCOMPILED
        elif self.has_guards:
            cost = tapes.next_cost
        elif (cost := self._last_cost) <= costs.UNCOMPILED and self._uncompiled_calls < _SWEEPS_PER_COMPILATION:
            return True  # the tape is paid for, and its kernel is near
        return cost <= self._saving + max(self._budget.seconds, 0)

    def _traced(self, live: Live, limit: float = math.inf, least_nodes: int = 0) -> Any:
        if self._epoch != self._trust.epoch:
            self._renew()
        result = self._tapes.use(self.derivative, partial(self.derivative, *live), limit, least_nodes)
        self._last_graph = self.derivative._recorder.graph
        return result

    def _renew(self) -> None:
        wanted, self._epoch = self._wanted, self._trust.epoch
        self.derivative = self._tapes.derivative(
            wanted.kind, format=wanted.format, sparsity=wanted.structure, max_entries=wanted.max_entries
        )
        if self._trust.is_left:
            self.derivative._recorder.patience = _patience_if_seldom if wanted.is_seldom else _no_patience

    # Differences

    def _by_dense_differences(self, live: Live) -> np.ndarray:
        function, position, wanted = self._tapes.function, self._tapes.argnums, self._wanted
        assert isinstance(position, int) and wanted.rival.least_scale is not None
        x, before, after = live[position], live[:position], live[position + 1 :]
        center = np.asarray(self.value_at(live))
        if x.dtype != float or center.dtype != float:  # complex numbers, or a precision that needs longer steps
            return self._colored_differences(live)
        steps = forward_steps(x.ravel(), wanted.bounds, wanted.rival.least_scale)
        matrix = dense_differences(lambda moved: function(*before, moved, *after), x, center, steps)
        return matrix[0] if wanted.kind is Gradient else matrix

    @cached_property
    def _colored_differences(self) -> ColoredDifferences:
        return ColoredDifferences(self._tapes, self._wanted, self._first_derivative, self.first)


def _no_patience(nodes: int) -> int:
    return 1


def _patience_if_seldom(nodes: int) -> int:
    """A short tape is compiled as quickly as it is colored and swept."""
    return 1 if nodes <= _SHORT_TAPE else _SWEEPS_PER_COMPILATION
