"""Supplies a scheduled tape for each call: by recording it afresh, or by replaying the last one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from sparsetrace.derivatives._shortcut import Shortcut, is_plain
from sparsetrace.derivatives.arguments import form_of, holds_only_floats, holds_stencil, overlaps, sharing_memory
from sparsetrace.derivatives.backend import Request
from sparsetrace.derivatives.fingerprint import Fingerprint
from sparsetrace.derivatives.joined import JoinedTapes
from sparsetrace.errors import TracingError
from sparsetrace.frontend.arguments.call import Call, Positions
from sparsetrace.frontend.arguments.inputs import KeyOrders
from sparsetrace.frontend.running.failures import refusal_unless_smooth
from sparsetrace.frontend.running.follower import Follower
from sparsetrace.frontend.running.options import Options
from sparsetrace.frontend.running.runner import Run
from sparsetrace.frontend.running.runs import valued_run
from sparsetrace.tape._recording import Recording
from sparsetrace.tape.compiler._kernel import Kernel
from sparsetrace.tape.evaluation.program import OffPath, Point, Program
from sparsetrace.tape.graph import Graph

Product = TypeVar("Product")
Action = Callable[[Program, Point], tuple[np.ndarray | None, Product]]
"""Gives the outputs too, or None if it knows that they are finite."""


@dataclass(frozen=True)
class Target:
    """A function, the arguments to differentiate by, and the one that it fills in place, if any."""

    f: Callable[..., Any]
    argnums: Positions
    out: int | None
    key_orders: KeyOrders = field(default_factory=dict)

    def call(self, args: Sequence[Any], kwargs: dict[str, Any], varying: Positions = ()) -> Call:
        return Call(self.f, args, kwargs, self.argnums, varying, self.out, self.key_orders)


class Replayable(NamedTuple):
    """What the last recording holds for, and the values it saw."""

    argnums: tuple[int, ...]
    varying: tuple[int, ...]
    layout: list[Any]
    fixed: dict[int | str, Fingerprint]
    values: np.ndarray
    finite: np.ndarray  # of each output, when it was last evaluated

    def shortcut(
        self,
        call: Call,
        kernel: Kernel,
        request: Request,
        wrap: Callable[[np.ndarray], Any],
        shape: tuple[int, ...],
        weights: np.ndarray | None = None,
    ) -> Shortcut | None:
        """For calls like this one, which has just been replayed. None if its arguments need converting.

        ``call`` is the one that was recorded.
        """
        args, kwargs = list(request.args), request.kwargs
        places = list(range(len(args)))  # of f's arguments among the caller's
        live = dict(call.structures)
        if weights is not None and request.weights_at is not None:
            args.insert(request.weights_at, weights)
            places = [*(k for k in range(len(args)) if k != request.weights_at), request.weights_at]
            live[len(request.args)] = None
        apart = [places[k] for k in range(len(request.args)) if k not in self.argnums]
        fixed = {places[name] if isinstance(name, int) else name: known for name, known in self.fixed.items()}
        intricate = {name: known for name, known in fixed.items() if not is_plain(_named(name, args, kwargs))}
        classes = [(cls, Fingerprint(cls)) for cls in call.record_classes]
        still_holds = partial(_still_holds, intricate, classes, apart) if intricate or classes else None
        structures = {places[k]: structure for k, structure in live.items()}
        made = Shortcut(kernel, args, kwargs, structures, apart, still_holds, wrap, shape)
        return made if not sharing_memory(args, apart) and made.serves(args, kwargs) else None


def _named(name: int | str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    return args[name] if isinstance(name, int) else kwargs.get(name)


def _still_holds(
    fixed: dict[int | str, Fingerprint],
    classes: list[tuple[type, Fingerprint]],
    apart: list[int],
    args: Sequence[Any],
    kwargs: dict[str, Any],
    buffer: object,
) -> bool:
    if not all(Fingerprint(cls) == known for cls, known in classes):
        return False
    values = [_named(name, args, kwargs) for name in fixed]
    unchanged = all(Fingerprint(value) == known for value, known in zip(values, fixed.values(), strict=True))
    return unchanged and not sharing_memory(args, apart) and not overlaps(buffer, values)


class Recorder:
    """Not safe for two threads at once.

    After a sweep, ``call`` is the call that was last recorded, and ``structure`` says how its outputs nest.
    """

    call: Call
    structure: Any
    # Which call on a tape of so many nodes is to compile, if the caller knows how many will come.
    patience: Callable[[int], int] | None = None
    refusal_unless_smooth: Exception | None = None

    def __init__(self, target: Target, options: Options, replay: bool, joins_at_once: bool = True) -> None:
        self._target, self.options, self.replays = target, options, replay
        self._program: Program | None = None
        self._joined = JoinedTapes(joins_at_once)
        self._follower = Follower(options)
        self._unevaluated: object = None
        self._was_from_cache = False
        self.last: Replayable | None = None
        self._changed: set[int | str] = set()  # arguments that were taken for constants, and then changed
        self._untraceable: set[int] = set()  # arguments that f needs as plain numbers

    @property
    def graph(self) -> Graph | None:
        """The last tape."""
        return None if self._program is None else self._program.graph

    @property
    def tape_size(self) -> int:
        """The nodes of the last tape, and the terms of its dots."""
        return 0 if self._program is None else len(self._program.graph.ops) + self._program.graph.n_terms

    def sweep(
        self, args: Sequence[Any], kwargs: dict[str, Any], action: Action[Product]
    ) -> tuple[np.ndarray | None, Product]:
        """``action(program, point)`` at these arguments. It is tried again if the replayed tape does not hold."""
        return self.replay(args, kwargs, action) or self.record(args, kwargs, action)

    def replay(
        self, args: Sequence[Any], kwargs: dict[str, Any], action: Action[Product]
    ) -> tuple[np.ndarray | None, Product] | None:
        """None unless the last tape holds at these arguments."""
        point = self._replayed_point(args, kwargs)
        if self._program is not None and self.last is not None and point is not None:
            with suppress(OffPath):
                outputs, product = action(self._program, point)
                # Where the tape gives a new infinity or NaN, f itself may raise an error, and may catch it.
                is_finite = True if outputs is None else np.isfinite(outputs)
                if not (self.last.finite > is_finite).any():
                    self.last.finite[:] = is_finite
                    return outputs, product
        return None

    def record(
        self, args: Sequence[Any], kwargs: dict[str, Any], action: Action[Product]
    ) -> tuple[np.ndarray | None, Product]:
        if self.replays:
            return action(*self._record_for_replay(args, kwargs))
        return action(*self._record(self._target.call(args, kwargs)))

    def _record(self, call: Call) -> tuple[Program, Point]:
        last, is_repeat = self._program, False

        def fits(run: Run) -> bool:
            nonlocal is_repeat
            graph = run.graph  # only a finished recording knows that it has followed to the end
            is_repeat = last is not None and (cast(Recording, run.engine).follows or last.fits(graph))
            return is_repeat and not self._was_from_cache  # the next hit may be of the point itself

        # A replayed tape keeps its values, and one that has not come twice may never do so.
        follower = self._follower if last is not None and not self.replays else None
        improve = self._joined.instead_of if self.replays else None
        run = valued_run(call, self.options, None if last is None else fits, follower, improve)
        if run.foreign.manner is not self.options.manner or run.keeps_zero_parts != self.options.keeps_zero_parts:
            self.options = replace(self.options, manner=run.foreign.manner, keeps_zero_parts=run.keeps_zero_parts)
        self._follower.end(run.engine, run.graph, is_repeat)
        self._program = last if last is not None and is_repeat else Program(run.graph)
        self.call, self.structure, self._was_from_cache = call, run.outputs.structure, run.is_from_cache
        self.refusal_unless_smooth = refusal_unless_smooth(run)
        self._unevaluated = run.engine if cast(Recording, run.engine).follows else None
        return self._program, Point.of(run.graph)

    def recorded_outputs(self, program: Program, point: Point) -> np.ndarray:
        """At the point that was recorded last."""
        if self._unevaluated is not None:
            cast(Recording, self._unevaluated).catch_up()
        return point.recorded[program.graph.outputs]

    def _replayed_point(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Point | None:
        last = self.last
        if last is None or len(args) != len(self.call.args):
            return None
        if not all(holds_only_floats(args[position]) for position in last.varying):
            return None
        call = self._target.call(args, kwargs, last.varying)
        fixed = _fingerprints(call)
        if fixed == last.fixed and _layout(call) == last.layout:
            return Point(call.inputs, call.parameters, last.values)
        self._changed.update(name for name in fixed if fixed[name] != last.fixed.get(name))
        return None

    def _record_for_replay(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[Program, Point]:
        self.last = None
        others = _others(self._target.call(args, kwargs))
        unfit = self._untraceable | sharing_memory(args, others)
        floats = [
            position
            for position in others
            if position not in unfit
            and holds_only_floats(args[position])
            and (position in self._changed or not holds_stencil(args[position]))
        ]
        # If f cannot take them all traced, it may yet take the plain numbers, such as the time, or else none.
        numbers = [position for position in floats if isinstance(args[position], float)]
        for varying in dict.fromkeys([tuple(floats), tuple(numbers), ()]):
            call = self._target.call(args, kwargs, varying)
            fixed = _fingerprints(call)
            try:
                program, point = self._record(call)
                break
            except TracingError:
                if not varying:
                    raise
        self._untraceable.update(set(floats) - set(varying))
        finite = np.isfinite(point.recorded[program.graph.outputs])
        self.last = Replayable(call.argnums, varying, _layout(call), fixed, point.recorded, finite)
        return program, point


def _others(call: Call) -> list[int]:
    return [position for position in range(len(call.args)) if position not in call.argnums]


def _layout(call: Call) -> list[Any]:
    forms = [form_of(call.args[position]) for position in call.argnums + call.varying]
    return [call.input_layout, call.parameter_layout, forms, sharing_memory(call.args, _others(call))]


def _fingerprints(call: Call) -> dict[int | str, Fingerprint]:
    live = call.argnums + call.varying
    named: list[tuple[int | str, Any]] = [*enumerate(call.args), *call.kwargs.items()]
    if call.shared:
        named.append(("shared with the inputs", call.shared))
    return {name: Fingerprint(value) for name, value in named if name not in live}
