"""A derivative that a solver can rely on: exact where it can be traced and is finite, and by differences elsewhere."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives import gradient, jacobian
from sparsetrace.derivatives.derivative import Derivative
from sparsetrace.errors import LimitError, SparsetraceError, TapeFullError
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.solvers import costs
from sparsetrace.solvers.arguments import Bounds
from sparsetrace.solvers.kinks import BoundKinks
from sparsetrace.solvers.replay import Live, Trust

_SWEEPS_PER_COMPILATION, _SHORT_TAPE = 10, 1000
_MOST_DENSE_ENTRIES = 1 << 22  # of a pattern for differences; a larger one is probed


@dataclass(frozen=True)
class Wanted:
    """``make`` is `jacobian` or one of its kin. Its results have the entries of ``structure``, if that is given."""

    make: Callable[..., Derivative[..., Any]]
    format: str = "csr"
    structure: sp.csr_array | None = None
    max_entries: int | None = None  # past which the solver does better without
    users_pattern: Any = None  # for differences
    bounds: Bounds | None = None  # for differences
    leads_away: bool = False  # the solver would stay where the derivative misses a slope, at the start or on a bound
    is_seldom: bool = False  # many solves end before a long tape's kernel has paid

    @property
    def is_first_order(self) -> bool:
        return self.make in (jacobian, gradient)


class Supplied:
    """``first`` is the result at the first point.

    ``on_replay`` hears of each call that f had no part in, and ``on_trace`` of the seconds that each other one took.
    """

    first: Any
    starts_by_differences = False

    def __init__(
        self, function: Bound, argnums: int | tuple[int, ...], trust: Trust, wanted: Wanted, max_nodes: float
    ) -> None:
        self._function, self._argnums, self._trust, self._wanted = function, argnums, trust, wanted
        self._max_nodes = max_nodes
        self.on_replay: Callable[[Live], None] | None = None
        self.on_trace: Callable[[float], None] | None = None
        self._first_points: list[Live] = []
        self._differences: dict[tuple[bool, bool], Derivative] = {}
        bounds = wanted.bounds if wanted.leads_away else None
        self._kinks = BoundKinks(bounds) if bounds is not None and np.isfinite(bounds).any() else None
        self._renew()

    def start(self, live: Live) -> bool:
        """False if there is no such derivative to be had, or none within the limits."""
        try:
            self.first = self._traced(lambda derivative: derivative(*live))
        except SparsetraceError as error:
            limit = self._max_nodes if isinstance(error, TapeFullError) else self._wanted.max_entries or math.inf
            if not (isinstance(error, LimitError) and limit < math.inf):
                self._trust.refuse(error.reason)
            return False
        self._first_points = [tuple(map(np.copy, live))] * 2  # MINPACK and Ipopt ask once more, to see the shape
        self._first_derivative, recorder = self.derivative, self.derivative._recorder
        is_patient = self._wanted.is_seldom and recorder.tape_size > _SHORT_TAPE
        recorder.patience = _SWEEPS_PER_COMPILATION if is_patient else 2
        return True

    def __call__(self, *live: Any) -> Any:
        result = self.exact(*live)
        if result is None or (self._kinks and self._kinks.are_at(live[-1], result, partial(self.exact, *live[:-1]))):
            return self._by_differences(live)
        return result

    def exact(self, *live: Any) -> Any:
        """None where tracing refuses. Also at a pole, where differences give the solver something to go on with."""
        if self._first_points and all(map(np.array_equal, live, self._first_points.pop())):
            if self.starts_by_differences:
                return None
            result = self.first.copy()  # a solver may scale it in place
        else:
            runs, self._first_points = self._trust.effects.traced_runs, []
            if (result := self._attempt(lambda derivative: derivative(*live))) is None:
                return None
            if self.on_replay is not None and self._trust.effects.traced_runs == runs:
                self.on_replay(live)
            if result.dtype.kind == "c" and self.first.dtype.kind != "c":  # solvers drop what f has made imaginary
                result = result.real
        return result if np.isfinite(result if type(result) is np.ndarray else result.data).all() else None

    def value(self, live: Live) -> Any:
        """From the tape if possible, which is compiled on the way. None if there is no tape to be had."""
        return self._attempt(lambda derivative: derivative.value(*live))

    def start_values(self, live: Live) -> bool:
        """Like `start`, for a solver that takes no derivative."""
        try:
            self._traced(lambda derivative: derivative.value(*live))
        except TapeFullError:
            return False
        except SparsetraceError as error:
            self._trust.refuse(error.reason)
        return not self._trust.is_refused

    def _attempt(self, use: Callable[[Derivative], Any]) -> Any:
        if self._trust.is_refused:
            return None
        try:
            return self._traced(use)
        except SparsetraceError as error:
            if isinstance(error, TapeFullError) and self._max_nodes < math.inf:
                self._max_nodes = math.inf  # that limit was only for deciding at the start
                self._renew()
                return self._attempt(use)
            self._trust.refuse(error.reason)
        return None

    def _traced(self, use: Callable[[Derivative], Any]) -> Any:
        trust = self._trust
        trust.holds()
        if self._epoch != trust.epoch:
            self._renew()
        runs, start = trust.effects.traced_runs, perf_counter()
        try:
            return trust.effects.during(use, self.derivative)
        finally:
            if trust.effects.are_found:
                trust.withdraw()
            elif self.on_trace is not None and trust.effects.traced_runs > runs:
                self.on_trace(perf_counter() - start)

    def _renew(self) -> None:
        wanted, self._epoch = self._wanted, self._trust.epoch
        self.derivative = self._make(
            self._function,
            sparsity=wanted.structure,
            replay=self._trust.is_left,
            max_entries=wanted.max_entries,
            max_tape_bytes=costs.tape_bytes(self._max_nodes),
        )

    def _make(self, function: Callable[..., Any], **options: Any) -> Derivative:
        if self._wanted.make is not gradient:
            options["format"] = self._wanted.format
        return self._wanted.make(function, self._argnums, **options)

    def _by_differences(self, live: Live) -> Any:
        """While f can be traced, a sparse Jacobian stays sparse: the differences trace a pattern for each point."""
        wanted = self._wanted
        is_sparse_jacobian = wanted.is_first_order and sp.issparse(self.first)
        if is_sparse_jacobian and wanted.structure is None and not self._trust.is_refused:
            try:
                return self._differences_at(live, traces=True)
            except SparsetraceError as error:
                self._trust.refuse(error.reason)
        return self._differences_at(live, traces=False)

    def _differences_at(self, live: Live, traces: bool) -> Any:
        bounds = self._wanted.bounds
        x = live[self._argnums] if isinstance(self._argnums, int) else None
        is_bounded = bounds is not None and bool(np.all((bounds[0] <= x) & (x <= bounds[1])))
        function: Callable[..., Any] = self._function
        if np.iscomplexobj(y := live[-1]):
            function, live = partial(_along_real_axis, self._function), (*live[:-1], y.real, y.imag)
        if (is_bounded, traces) not in self._differences:
            self._differences[is_bounded, traces] = self._make(
                function,
                backend="forward-difference",
                sparsity=None if traces else self._pattern_for_differences(),
                bounds=bounds if is_bounded else None,
            )
        return self._differences[is_bounded, traces](*live)

    def _pattern_for_differences(self) -> Any:
        """The traced pattern may lack entries from here on. Only a Hessian, which just guides the steps, keeps it."""
        wanted, traced = self._wanted, self._first_derivative.pattern
        if wanted.structure is not None or not wanted.is_first_order:
            return traced
        if wanted.users_pattern is not None:
            return wanted.users_pattern
        (m, n) = traced.shape  # type: ignore[union-attr]
        return np.ones((m, n), bool) if m == 1 or m * n <= _MOST_DENSE_ENTRIES else "probe"


def _along_real_axis(function: Bound, t: float, real: np.ndarray, imaginary: np.ndarray) -> Any:
    """As SciPy's differences of a complex initial value problem go, whether or not it is holomorphic."""
    return function(t, real + 1j * imaginary)


def is_sparse(matrix: sp.sparray, least_size: int) -> bool:
    """Whether sparse linear algebra is the faster, given the number of columns from which it can be."""
    return matrix.shape[1] >= least_size and matrix.nnz <= 0.1 * math.prod(matrix.shape)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)
