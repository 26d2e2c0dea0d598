"""The compiled kernels of one derivative and of its function's values, and the shortcuts to them."""

from collections.abc import Callable
from math import prod

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives._shortcut import Shortcut
from sparsetrace.derivatives.backend import Request, Stored, nester
from sparsetrace.derivatives.formats import Formatter, Storage
from sparsetrace.derivatives.kinks import Kinks
from sparsetrace.derivatives.limits import memory
from sparsetrace.derivatives.recorder import Recorder, Replayable
from sparsetrace.derivatives.sparsity import Sparsity
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.arguments.structure import Leaf
from sparsetrace.tape.compiler._kernel import Kernel, compile_kernel
from sparsetrace.tape.compiler.compilation import Compilation
from sparsetrace.tape.compiler.layout import Layout
from sparsetrace.tape.evaluation.program import Point
from sparsetrace.tape.graph import Graph

# Which call on one structure compiles. Whoever replays, or uses fill or value, expects many more.
PATIENCE = 4
_LARGEST_RESULT = 2**31 - 1


class _Goal(Compilation):
    """With the shortcut to its kernel, which lasts as long as the recording that it was made for."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder
        self._shortcut: tuple[Replayable, Shortcut] | None = None

    @property
    def shortcut(self) -> Shortcut | None:
        if self._shortcut is not None and self._shortcut[0] is not self._recorder.last:
            self._shortcut = None
        return None if self._shortcut is None else self._shortcut[1]

    def offer(self, make: Callable[[Replayable, Call], Shortcut | None]) -> None:
        last, call = self._recorder.last, self._recorder.call
        if call.dresses is not None or call.runs_constructors:  # only the long way takes such arguments apart
            return
        if last is not None and self.shortcut is None and (made := make(last, call)) is not None:
            self._shortcut = last, made


class Kernels:
    """A method returns None where the sweeps must do the work: early on, and wherever care is needed."""

    def __init__(
        self,
        recorder: Recorder,
        kinks: Kinks,
        sparsity: Sparsity,
        formatter: Formatter,
        order: int,
        weighted: bool,
        threads: int,
    ) -> None:
        self._recorder, self._sparsity, self._formatter = recorder, sparsity, formatter
        self._order, self._weighted = order, weighted
        self._kinks, self._threads = kinks, threads
        self.of_derivative, self.of_values = _Goal(recorder), _Goal(recorder)
        self._storage: Storage
        self._input_layout: list[Leaf] = []
        self._nesting: object = None
        self._compiled_positions: np.ndarray

    def derivative(self, graph: Graph, point: Point, request: Request, weights: np.ndarray | None) -> Stored | None:
        """The pattern must hold the entries of the graph already."""
        buffer = request.buffer
        recorder = self._recorder
        usual = PATIENCE - recorder.replays - (buffer is not None)
        patience = recorder.patience(recorder.tape_size) if recorder.patience else usual
        kernel = self.of_derivative.kernel_for(graph, point.recorded, patience, self._compile_derivative)
        if kernel is None:
            return None
        if self._formatter.is_nested:
            if not self._has_same_blocks():
                return None
        elif self._recorder.call.input_layout != self._input_layout:  # a gradient takes the shape of its input
            self._arrange_storage()
        if buffer is not None and (buffer.shape not in (self._storage.shape, (kernel.size,)) or buffer.dtype != float):
            return None
        entries = np.empty(kernel.size) if buffer is None else buffer.reshape(-1)
        weights = weights if self._weighted else None
        kernel.expect(self._kinks.expected(graph, point))
        if not kernel.run(entries, point.inputs, point.parameters, weights):
            return None
        if (point.replayed or patience == 1) and (weights is None or request.weights_at is not None):
            wrap, shape = self._storage.wrap, self._storage.shape
            self.of_derivative.offer(lambda last, call: last.shortcut(call, kernel, request, wrap, shape, weights))
        return Stored(entries, self._storage.wrap)

    def values(self, graph: Graph, point: Point, request: Request) -> np.ndarray | None:
        """At a replayed point."""
        kernel = self.of_values.kernel_for(graph, point.recorded, PATIENCE - 2, self._compile_values)
        if kernel is None or not kernel.run(outputs := np.empty(kernel.size), point.inputs, point.parameters):
            return None
        nest = nester(self._recorder.structure)
        self.of_values.offer(lambda last, call: last.shortcut(call, kernel, request, nest, ()))
        return outputs

    def _arrange_storage(self) -> sp.csr_array:
        """Returns the pattern of the results."""
        pattern, call = self._sparsity.of_results, self._recorder.call
        self._storage = self._formatter.storage(pattern, call, self._recorder.structure)
        self._input_layout = call.input_layout
        return pattern

    def _has_same_blocks(self) -> bool:
        """One tape can serve calls whose inputs or outputs nest differently, and so split the entries differently."""
        nesting = repr((self._recorder.call.input_structure, self._recorder.structure))
        if nesting != self._nesting:
            self._arrange_storage()
            self._nesting = nesting
        return np.array_equal(self._storage.positions, self._compiled_positions)

    def _compile_values(self, graph: Graph, changing: np.ndarray) -> Kernel | None:
        return compile_kernel(graph, 0, None, changing, workers=self._threads, max_bytes=memory() // 2)

    def _compile_derivative(self, graph: Graph, changing: np.ndarray) -> Kernel | None:
        pattern = self._arrange_storage()
        size = prod(self._storage.shape)
        if size > _LARGEST_RESULT:
            return None
        arrays = pattern.indptr, pattern.indices, self._storage.positions
        indptr, indices, positions = (np.ascontiguousarray(array, np.int32) for array in arrays)
        self._compiled_positions, self._nesting = positions, None
        layout, guarded = Layout(indptr, indices, positions, size), self._recorder.replays
        watch = self._kinks.watch(graph).for_kernel(graph)
        return compile_kernel(
            graph, self._order, layout, changing, guarded, self._weighted, self._threads, memory() // 2, watch
        )
