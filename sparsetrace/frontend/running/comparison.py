"""Holds traced values against f on plain numbers, at one point."""

from functools import partial
from typing import NoReturn

import numpy as np

from sparsetrace.errors import BLACK_BOX, WayOut
from sparsetrace.frontend.arguments.call import Arguments
from sparsetrace.frontend.arguments.structure import name_entry
from sparsetrace.frontend.frames.stack import Place
from sparsetrace.frontend.running.astray import first_line_astray
from sparsetrace.frontend.running.effects import before_confirming_a_refusal
from sparsetrace.frontend.running.failures import caused_by_tracing
from sparsetrace.frontend.running.rounding import Rounding
from sparsetrace.frontend.running.runner import Run, Runner
from sparsetrace.frontend.values.refusal import refusal

_WAYS_OUT = (
    WayOut("Write that step another way. `type(v)` and `is True` tell traced values apart; isinstance does not."),
    WayOut("Declare it with sparsetrace.primitive."),
    *BLACK_BOX,
)


class Comparison:
    """``point`` is None for the given one, where the shapes and the NaNs of a derivative's run are results too."""

    def __init__(self, runner: Runner, point: Arguments | None) -> None:
        self._runner, self._point = runner, point
        self._plain = runner.plain(point)
        self._rounding = Rounding(self._plain.outputs.flat, point or runner.call.point, self._plain_values)

    @property
    def is_possible(self) -> bool:
        return self._plain.error is None

    @property
    def is_conclusive(self) -> bool:
        return self.is_possible and not self._rounding.is_random and bool(np.isfinite(self._plain.outputs.flat).all())

    def agrees(self, run: Run | None, values: np.ndarray | None) -> bool:
        """A quick look at values that may mean nothing."""
        return run is not None and values is not None and self._difference(run, values, is_thorough=False) is None

    def require(self, run: Run, values: np.ndarray) -> None:
        if (difference := self._difference(run, values, is_thorough=True)) and self._rounding.is_believable(
            run, values
        ):
            self._refuse(difference)

    def require_afresh(self, run: Run | None = None) -> None:
        """Trace f at this point, unless that ``run`` is at hand, and compare it."""
        before_confirming_a_refusal()
        run = run or self._runner.valued(self._point)
        if not run.is_taped and run.error is None and not self.agrees(run, run.values()):
            run = self._runner.valued(self._point, is_taped=True)  # only a tape shows how rounding spreads
        if run.error is None:
            self.require(run, run.values())
        elif not run.is_endless:
            raise caused_by_tracing(run.error)

    def _difference(self, run: Run, traced: np.ndarray, is_thorough: bool) -> str | None:
        plain = self._plain.outputs
        if traced.shape != plain.flat.shape:
            return f"f returns {len(traced)} outputs on traced numbers, but {len(plain.flat)} on plain ones"
        wrong = self._rounding.differences(run, traced, is_thorough)
        if self._point is None and run.order and not len(wrong):
            for ours, theirs in zip(run.outputs.layout, plain.layout, strict=False):
                if ours.label == theirs.label and ours.shape != theirs.shape:
                    return (
                        f"f's {ours.label} has shape {ours.shape} on traced numbers, but {theirs.shape} on plain ones"
                    )
            wrong = np.flatnonzero((np.isfinite(traced) > np.isfinite(plain.flat)) & (not run.has_dropped_zeros))
        if not len(wrong):
            return None
        name, *values = name_entry(plain.layout, wrong[0]), traced[wrong[0]], plain.flat[wrong[0]]
        return f"f's {name} is {float(values[0])!r} on traced numbers, but {float(values[1])!r} on plain ones"

    def _refuse(self, difference: str) -> NoReturn:
        line = first_line_astray(partial(self._runner.valued, self._point), partial(self._runner.plain, self._point))
        where = "At the given point" if self._point is None else "At a point where the trace was checked"
        blame = ". The first line that goes astray is this one" if line else ""
        raise refusal(f"{where}, {difference}{blame}", Place(line), *_WAYS_OUT)

    def _plain_values(self, point: Arguments) -> np.ndarray | None:
        outcome = self._runner.plain(point)
        return outcome.outputs.flat if outcome.error is None else None
