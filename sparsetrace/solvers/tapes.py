"""The tape of one function, which its values and all its derivatives share, and what recording it has cost."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from sparsetrace.derivatives.derivative import Derivative, Jacobian, Settings
from sparsetrace.derivatives.recorder import Recorder, Target
from sparsetrace.errors import TapeFullError
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.frontend.running.effects import OutOfSteps
from sparsetrace.frontend.running.options import MAX_PATHS, MAX_TAPE_BYTES, Options
from sparsetrace.solvers import costs
from sparsetrace.solvers.replay import Trust
from sparsetrace.tape.graph import Graph

_T = TypeVar("_T")
Kind = type[Derivative[..., Any]]

_DEFAULTS: dict[str, Any] = dict.fromkeys(["sparsity", "workers", "bounds", "x_scale", "out", "max_entries"])
_DEFAULTS |= {"verify": True, "max_paths": MAX_PATHS, "max_tape_bytes": MAX_TAPE_BYTES}


class TooCostly(Exception):
    """Work has been broken off at its limit, or has not been started."""


class Tapes:
    """A tape of ``order`` 2 serves first derivatives too. ``call`` is what a plain call costs.

    ``last_cost`` is that of the last use, and ``renewal`` is that of recording a known tape again.
    """

    def __init__(self, function: Bound, argnums: int | tuple[int, ...], trust: Trust, order: int) -> None:
        self.function, self.argnums, self.trust = function, argnums, trust
        self.order, self.call = order, 0.0
        self.last_cost = self.renewal = 0.0
        self._too_little = self._joining = 0.0
        self._epoch = trust.epoch
        self._recorders: dict[int, Recorder] = {}
        self._values: Derivative | None = None

    def derivative(self, kind: Kind, **settings: Any) -> Derivative:
        """It is void once the epoch has moved on."""
        self._forget_void()
        replay, order = self.trust.is_left, max(self.order, kind._order)
        if order not in self._recorders:
            target = Target(self.function, self.argnums, None)
            self._recorders[order] = Recorder(target, Options(order=order), replay, joins_at_once=False)
        chosen = Settings(self.function, self.argnums, "exact", replay=replay, **_DEFAULTS | settings)
        made = kind(chosen, recorder=self._recorders[order])
        if self._values is None and kind._order == 1:
            self._values = made
        return made

    def differences(self, kind: Kind, function: Callable[..., Any], **settings: Any) -> Derivative:
        return kind(Settings(function, self.argnums, "forward-difference", replay=False, **_DEFAULTS | settings))

    @property
    def values(self) -> Derivative:
        """For its ``value``."""
        self._forget_void()
        return self._values or self.derivative(Jacobian, format="dense")

    @property
    def graph(self) -> Graph | None:
        """The last tape, unless that is void."""
        self._forget_void()
        return self._recorders[self.order].graph if self.order in self._recorders else None

    @property
    def has_guards(self) -> bool:
        """Whether there is a tape that may fail to hold at another point."""
        return (graph := self.graph) is not None and len(graph.guards) > 0

    @property
    def is_lasting(self) -> bool:
        """Whether there is a tape that holds at every point, and at every time."""
        if (graph := self.graph) is None or len(graph.guards) or not self.trust.is_left:
            return False
        return (last := self._recorders[self.order].last) is not None and not last.fixed

    @property
    def next_cost(self) -> float:
        """Of a tape for where the last one fails. The second is the first whose branches are joined."""
        return self.renewal + self._joining

    def lower_order(self) -> None:
        """Where only second derivatives may be what tracing refuses."""
        self.order, self._values = 1, None

    def use(self, derivative: Derivative, action: Callable[[], _T], limit: costs.Limit, nodes: int = 0) -> _T:
        """Do what may trace f or look beside a kink, within the limit. A first tape has at least so many ``nodes``."""
        recorder, effects = derivative._recorder, self.trust.effects
        is_first, steps, runs = recorder.graph is None, effects.steps, effects.traced_runs
        self.last_cost = 0.0
        if is_first and (
            limit.seconds <= 2 * self._too_little or limit.seconds < costs.of_first_tape(self.call, nodes)
        ):
            raise TooCostly
        price = partial(costs.of_first_tape if is_first else costs.of_later_tape, self.call)
        fixed = costs.of_first_tape(0, 0, 0) if is_first else costs.UNCOMPILED

        def allows(spent: int, nodes: int) -> bool:
            return fixed + costs.PER_STEP * spent <= limit.at_risk and price(nodes, spent) <= limit.seconds

        effects.allows = allows if limit.at_risk < math.inf else None
        _limit_nodes(recorder, limit.seconds - price(0, 0) if is_first else math.inf)
        try:
            return effects.during(action)
        except (OutOfSteps, TapeFullError) as error:
            if isinstance(error, TapeFullError) and recorder.options.max_tape_bytes == MAX_TAPE_BYTES:
                raise
            self._too_little = limit.seconds if recorder.graph is None else 0.0
            raise TooCostly from None
        finally:
            effects.allows = None
            _limit_nodes(recorder, math.inf)
            self._count_cost(recorder, effects.steps - steps, effects.traced_runs > runs, is_first)
            if effects.are_found:
                self.trust.withdraw()

    def _count_cost(self, recorder: Recorder, steps: int, has_run: bool, is_first: bool) -> None:
        nodes, graph = recorder.tape_size, recorder.graph
        if is_first:
            self.last_cost = costs.of_first_tape(self.call, nodes, steps)
        elif has_run:
            self.last_cost = costs.of_later_tape(self.call, nodes, steps) + self._joining
        else:
            self.last_cost = costs.UNCOMPILED + costs.PER_STEP * steps
        if has_run and graph is not None:
            self.renewal = costs.of_later_tape(self.call, nodes, steps)
            self._joining = costs.of_joining(len(graph.guards)) if is_first and recorder.replays else 0.0

    def _forget_void(self) -> None:
        if self._epoch != self.trust.epoch:
            self._epoch, self._recorders, self._values = self.trust.epoch, {}, None


def _limit_nodes(recorder: Recorder, seconds: float) -> None:
    if (size := costs.tape_bytes(seconds)) != recorder.options.max_tape_bytes:
        recorder.options = replace(recorder.options, max_tape_bytes=size)
