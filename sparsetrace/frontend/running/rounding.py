"""How far traced values may lie from f's own: by how f responds to a slight change, and the tape to one of its own."""

from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from sparsetrace.frontend.arguments.call import Arguments
from sparsetrace.frontend.running._passes import gaps
from sparsetrace.frontend.running.points import scattered
from sparsetrace.frontend.running.runner import Run
from sparsetrace.frontend.values.kinds import DOUBLE_PRECISION
from sparsetrace.tape.evaluation._forward import values_at

_RELATIVE = 1e-8  # two ways to compute a special function may differ by this much
_RELATIVE_IF_STRIPPED = 1e-12
_OF_LARGEST = 1e-13
_MARGIN = 16
_ULPS, _SINGLE_PRECISION = 2.0**-42, (2.0**-21, 2.0**-16)
_JITTER = 2.0**-30  # far above rounding, so that the response shows the sensitivity and not the noise
_REPEATS = 16  # a function that tosses a coin passes for repeatable once in 65,536 times


class Rounding:
    """The tolerance around f's ``plain`` outputs at a point. ``evaluate`` gives those at another, or None.

    It starts small, and is widened only while a difference is left, since each step costs a run of f.
    """

    def __init__(self, plain: np.ndarray, point: Arguments, evaluate: Callable[[Arguments], np.ndarray | None]) -> None:
        self._plain, self._point, self._evaluate = plain, point, evaluate
        self._tolerance: np.ndarray | float = 0.0
        self._responses = self._responses_of_f()
        self.is_random = False

    def differences(self, run: Run, traced: np.ndarray, is_thorough: bool) -> np.ndarray:
        """Where f's value is finite and the traced one is beyond rounding. A quick look takes one step at most."""
        gap, has_gap = self._gaps(run, traced)
        if not has_gap:
            return np.empty(0, int)
        steps = chain(self._responses_of_tape(run), self._responses) if is_thorough else islice(self._responses, 1)
        while len(wrong := np.flatnonzero(~(gap <= self._tolerance))):
            if self.is_random:
                return wrong
            if (response := next(steps, None)) is None:
                return wrong
            self._tolerance = np.fmax(self._tolerance, _MARGIN * abs(response))
        return wrong

    def is_believable(self, run: Run, traced: np.ndarray) -> bool:
        """Whether a difference means something, which it does not if f differs from itself.

        For the bare numbers of a foreign operand there is no other evidence, so there steady noise is measured.
        """
        repeats: list[np.ndarray] = []
        while len(repeats) < _REPEATS and (run.foreign.stripped or not self.is_random):
            repeats.append(abs(self._response(0)))
        if not (self.is_random and run.foreign.stripped) or traced.shape != self._plain.shape:
            return not self.is_random
        least, most = np.min(repeats, axis=0), np.max(repeats, axis=0)
        is_steady = ((least > 0) == (most > 0)).all()
        return bool(is_steady and (self._gaps(run, traced)[0] > np.fmax(self._tolerance, _MARGIN * most)).any())

    def _gaps(self, run: Run, traced: np.ndarray) -> tuple[np.ndarray, bool]:
        relative, of_largest = (_RELATIVE_IF_STRIPPED, 0) if run.foreign.stripped else (_RELATIVE, _OF_LARGEST)
        return gaps(traced, self._plain, run.routine_error, relative, of_largest)

    def _response(self, distance: float, seed: int = 1) -> np.ndarray:
        """NaN where there is none to be had."""
        outputs = self._evaluate(scattered(self._point, distance, seed) if distance else self._point)
        if outputs is None or outputs.shape != self._plain.shape:
            outputs = np.full(self._plain.shape, np.nan)
        self.is_random |= not distance and not np.array_equal(outputs, self._plain, equal_nan=True)
        with np.errstate(all="ignore"):
            return outputs - self._plain

    def _responses_of_f(self) -> Iterator[np.ndarray]:
        yield self._response(_ULPS)
        yield self._response(0)
        yield self._response(-_ULPS, seed=2)
        for seed, distance in enumerate(_SINGLE_PRECISION * 2, 3):
            # A second difference leaves out the slope, and so shows the steps of a lower precision.
            forward, backward = self._response(distance, seed), self._response(-distance, seed)
            yield np.where(np.isfinite(backward), backward, np.nan) + forward

    def _responses_of_tape(self, run: Run) -> Iterator[np.ndarray]:
        """The inputs do not show all: a constant matrix may be ill-conditioned, or a sum may cancel.

        An error in a constant is a fault of the problem. One in any other node may be a lowering's own, and so counts
        only where no digit is lost by it: in a pattern, beside a lower precision, and where f gives an exact zero.
        """
        if not run.is_taped:
            return
        counts_all = (self._plain == 0) | (not run.order or run.precision > DOUBLE_PRECISION)
        exact = values_at(run.graph, run.graph.outputs, *self._point)
        for seed in range(4):
            with np.errstate(all="ignore"):
                of_constants, of_all = (
                    values_at(run.graph, run.graph.outputs, *self._point, _JITTER, jitter, seed) - exact
                    for jitter in (0, _JITTER)
                )
                response = np.where(counts_all, of_all, of_constants) * (run.precision / _JITTER)
            yield np.where(np.isfinite(response), response, 0)
