"""Supplies a compiled tape for each call: by recording it afresh, or by replaying the last one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparsetrace.derivatives.arguments import Fingerprint, holds_only_floats, holds_stencil
from sparsetrace.errors import TracingError
from sparsetrace.frontend.call import Call, Positions
from sparsetrace.frontend.run import Options, valued_run
from sparsetrace.tape.program import OffPath, Point, Program

Result = TypeVar("Result")


@dataclass(frozen=True)
class Target:
    """A function, the arguments to differentiate by, and the one that it fills in place, if any."""

    f: Callable[..., Any]
    argnums: Positions
    out: int | None

    def call(self, args: Sequence[Any], kwargs: dict[str, Any], varying: Positions = ()) -> Call:
        return Call(self.f, args, kwargs, self.argnums, varying, self.out)


class _Replayable(NamedTuple):
    """What the last recording holds for, and the values it saw."""

    varying: tuple[int, ...]
    layout: list[Any]
    fixed: dict[int | str, Fingerprint]
    values: np.ndarray


class Recorder:
    """Not safe for two threads at once.

    After a sweep, ``call`` is the call that was last recorded, and ``structure`` says how its outputs nest.
    """

    call: Call
    structure: Any

    def __init__(self, target: Target, options: Options, replay: bool) -> None:
        self._target, self._options, self._replay = target, options, replay
        self._program: Program | None = None
        self._last: _Replayable | None = None
        self._changed: set[int | str] = set()  # arguments that were taken for constants, and then changed
        self._untraceable: set[int] = set()  # arguments that f needs as plain numbers

    def sweep(self, args: Sequence[Any], kwargs: dict[str, Any], action: Callable[[Program, Point], Result]) -> Result:
        """``action(program, point)`` at these arguments. It is tried again if it raises ``OffPath``."""
        if not self._replay:
            return action(*self._record(self._target.call(args, kwargs)))
        point = self._replayed_point(args, kwargs)
        if self._program is not None and point is not None:
            try:
                return action(self._program, point)
            except OffPath:
                pass
        return action(*self._record_for_replay(args, kwargs))

    def _record(self, call: Call) -> tuple[Program, Point]:
        graph, run = valued_run(call, self._options)
        if self._program is None or not self._program.fits(graph):
            self._program = Program(graph)
        self.call, self.structure = call, run.structure
        return self._program, Point.of(graph)

    def _replayed_point(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Point | None:
        last = self._last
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
        self._last = None
        chosen = self._target.call(args, kwargs).argnums
        floats = [
            position
            for position, value in enumerate(args)
            if position not in chosen
            and position not in self._untraceable
            and holds_only_floats(value)
            and (position in self._changed or not holds_stencil(value))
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
        self._last = _Replayable(varying, _layout(call), fixed, point.recorded)
        return program, point


def _layout(call: Call) -> list[Any]:
    # Two kinds of named tuple may hold the same floats under different names.
    kinds = [type(call.args[k]) for k in call.argnums + call.varying if isinstance(call.args[k], tuple)]
    return [call.input_layout, call.parameter_layout, kinds]


def _fingerprints(call: Call) -> dict[int | str, Fingerprint]:
    live = call.argnums + call.varying
    named: list[tuple[int | str, Any]] = [*enumerate(call.args), *call.kwargs.items()]
    return {name: Fingerprint(value) for name, value in named if name not in live}
