"""The tape of one function, which its values and all its derivatives share, and what recording it has cost."""

import math
from collections.abc import Callable
from dataclasses import replace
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
    """A first tape would cost more than it was allowed."""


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
    def next_cost(self) -> float:
        """Of a tape for where the last one fails. The second is the first whose branches are joined."""
        return self.renewal + self._joining

    def lower_order(self) -> None:
        """Where only second derivatives may be what tracing refuses."""
        self.order, self._values = 1, None

    def use(self, derivative: Derivative, action: Callable[[], _T], limit: float = math.inf, nodes: int = 0) -> _T:
        """Do what may trace f. A first tape, which has at least so many ``nodes``, must keep to the ``limit``."""
        recorder, effects = derivative._recorder, self.trust.effects
        is_first, steps = recorder.graph is None, effects.steps
        self.last_cost = 0.0
        if is_first and (limit <= 2 * self._too_little or limit < costs.of_first_tape(self.call, nodes)):
            raise TooCostly
        spare = limit - costs.of_first_tape(self.call, 0, 0) if is_first else math.inf
        self._limit(recorder, spare)
        try:
            result = effects.during(action)
        except (OutOfSteps, TapeFullError) as error:
            if isinstance(error, TapeFullError) and recorder.options.max_tape_bytes == MAX_TAPE_BYTES:
                raise
            self._too_little = self.last_cost = limit
            raise TooCostly from None
        finally:
            self._limit(recorder, math.inf)
            if effects.are_found:
                self.trust.withdraw()
        self._count_cost(recorder, effects.steps - steps, is_first)
        return result

    def _limit(self, recorder: Recorder, seconds: float) -> None:
        self.trust.effects.max_steps = self.trust.effects.steps + seconds / costs.PER_STEP
        if (size := costs.tape_bytes(seconds)) != recorder.options.max_tape_bytes:
            recorder.options = replace(recorder.options, max_tape_bytes=size)

    def _count_cost(self, recorder: Recorder, steps: int, is_first: bool) -> None:
        self.last_cost, nodes = costs.UNCOMPILED, recorder.tape_size
        if steps and recorder.graph is not None:
            self.renewal = costs.of_later_tape(self.call, nodes, steps)
            self.last_cost = costs.of_first_tape(self.call, nodes, steps) if is_first else self.next_cost
            self._joining = costs.of_joining(len(recorder.graph.guards)) if is_first and recorder.replays else 0.0

    def _forget_void(self) -> None:
        if self._epoch != self.trust.epoch:
            self._epoch, self._recorders, self._values = self.trust.epoch, {}, None
