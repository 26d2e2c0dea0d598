"""The exact backend: colored sweeps over the tape at first, and a compiled kernel once that pays."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives._shortcut import Shortcut
from sparsetrace.derivatives.backend import Evaluation, Request, Stored, nester
from sparsetrace.derivatives.formats import Formatter
from sparsetrace.derivatives.kernels import Kernels
from sparsetrace.derivatives.kinks import Kinks
from sparsetrace.derivatives.recorder import Recorder
from sparsetrace.derivatives.sides import Kind
from sparsetrace.derivatives.sparsity import ColoredPattern, Sparsity, rows_of, with_values
from sparsetrace.derivatives.sweeps import Sweeps
from sparsetrace.detection.workers import Workers, usable_cores
from sparsetrace.frontend.arguments.structure import layout_of
from sparsetrace.frontend.running.effects import before_a_sample
from sparsetrace.patterns.matrices import as_pattern
from sparsetrace.tape.compiler.compilation import RUNS_TO_REPAY
from sparsetrace.tape.evaluation.program import Point, Program


class Exact:
    """A Hessian is ``weighted`` if its weights differ from call to call."""

    def __init__(
        self, recorder: Recorder, sparsity: Sparsity, formatter: Formatter, order: int, weighted: bool, workers: Workers
    ) -> None:
        self._recorder, self._sparsity = recorder, sparsity
        self._order, self._given_workers = order, workers
        count = 1 if workers is None or callable(workers) else usable_cores() if workers == -1 else int(workers)
        threads = min(count, usable_cores()) if count > 1 else 1
        self._workers = workers if callable(workers) else threads
        self._kinks = Kinks(recorder, order, remembers=True)
        self._new_kernels = partial(Kernels, recorder, self._kinks, sparsity, formatter, order, weighted, threads)
        self._kernels = self._new_kernels()
        self._program: Program | None = None
        self._colored: ColoredPattern
        self._misses = self._successes_at_miss = 0

    @property
    def shortcuts(self) -> tuple[Shortcut | None, Shortcut | None]:
        return self._kernels.of_derivative.shortcut, self._kernels.of_values.shortcut

    def evaluate(self, request: Request) -> Evaluation:
        outputs, derivative = self._recorder.sweep(request.args, request.kwargs, partial(self._of_any, request))
        return Evaluation(self._recorder.call, self._recorder.structure, outputs, derivative)

    def replayed_value(self, request: Request) -> Any:
        recorder = self._recorder
        if not recorder.replays:
            return None

        def action(program: Program, point: Point) -> tuple[np.ndarray, np.ndarray]:
            return (outputs := self._outputs(request, program, point)), outputs

        found = recorder.replay(request.args, request.kwargs, action)
        if found is None and self._is_time_to_record():
            found = recorder.record(request.args, request.kwargs, action)
        # A tape skips a matrix's zeros, and so may spread a NaN less far than f does.
        return None if found is None or not np.isfinite(found[1]).all() else nester(recorder.structure)(found[1])

    def _is_time_to_record(self) -> bool:
        """Recording costs several plain calls of f. So where tapes keep failing to hold, do it ever more seldom."""
        successes = self._kernels.of_values.successes
        self._misses = 1 if successes >= self._successes_at_miss + RUNS_TO_REPAY else self._misses + 1
        self._successes_at_miss = successes
        return self._misses.bit_count() == 1

    def _outputs(self, request: Request, program: Program, point: Point) -> np.ndarray:
        if not point.replayed:
            return self._recorder.recorded_outputs(program, point)
        outputs = self._kernels.values(program.graph, point, request)
        return program.values(point) if outputs is None else outputs

    @cached_property
    def _real_form(self) -> "Exact":
        """For complex calls. It shares the tapes, but has a pattern of its own."""
        limits = self._sparsity.limits.of_real_form()
        sparsity, formatter = Sparsity(None, self._sparsity.partition, limits), Formatter("csr", limits)
        return Exact(self._recorder, sparsity, formatter, 1, False, self._given_workers)

    def _of_any(
        self, request: Request, program: Program, point: Point
    ) -> tuple[np.ndarray | None, sp.csr_array | Stored]:
        if not self._recorder.call.is_complex:
            return self._differentiate(request, program, point)
        if self._order == 2:
            self._recorder.call.require_real("a Hessian")
        if self._program is not None:  # the pattern of the results is about to change
            self._program, self._kernels = None, self._new_kernels()
        request.weights(sum(leaf.size for leaf in layout_of(self._recorder.structure)))
        outputs, found = self._real_form._differentiate(
            Request(request.args, request.kwargs, wants_outputs=request.wants_outputs), program, point
        )
        return outputs, found.wrap(found.entries) if isinstance(found, Stored) else found

    def _differentiate(
        self, request: Request, program: Program, point: Point
    ) -> tuple[np.ndarray | None, sp.csr_array | Stored]:
        weights = request.weights(program.graph.shape[0])
        if program is not self._program:
            if point.replayed:
                program.values(point)  # a path that is not taken here must not widen the pattern
            self._colored, self._program = self._sparsity.include_path(program.graph), program
        stored = self._kernels.derivative(program.graph, point, request, weights)
        if stored is None:
            return self._swept(program, point, weights)
        return self._outputs(request, program, point) if request.wants_outputs else None, stored

    def _swept(self, program: Program, point: Point, weights: np.ndarray | None) -> tuple[np.ndarray, sp.csr_array]:
        own = Sweeps(self._colored.coloring_for_sweep(), self._workers)
        outputs, matrix = own.run(program, point, weights)
        sweeps = {program: own}

        def measure(program: Program, point: Point, weights: np.ndarray | None) -> tuple[np.ndarray, sp.csr_array]:
            before_a_sample(len(program.graph.ops) + program.graph.n_terms)
            if program not in sweeps:  # a path beside the point, whose entries the result may not need
                colored = Sparsity(None, self._sparsity.partition, self._sparsity.limits).include_path(program.graph)
                sweeps[program] = Sweeps(colored.coloring_for_sweep(), self._workers)
            return sweeps[program].run(program, point, weights)

        kind: Kind = "by output" if weights is None else "symmetric"
        mended = self._kinks.mended(program, point, weights, measure, own.run, kind, lambda: (outputs, matrix))
        if mended is None:
            return outputs, matrix
        if weights is not None:
            mended = (mended + mended.T) / 2  # each row has found its own limits
        colored = self._sparsity.include(as_pattern(mended != 0))
        if colored is not self._colored:
            self._colored, self._kernels = colored, self._new_kernels()  # they were compiled for the narrower pattern
        pattern = colored.pattern
        return outputs, with_values(pattern, mended[rows_of(pattern), pattern.indices])
