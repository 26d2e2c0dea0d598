"""Integrals and initial value problems: their derivatives by parameters are integrals too."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import integrate

from sparsetrace.frontend.hooks._hooks import unhooked
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_constant
from sparsetrace.lowerings.common.taylor import with_value
from sparsetrace.lowerings.scipy.solvers.dependence import Dependence, spread
from sparsetrace.lowerings.scipy.solvers.excerpt import Log
from sparsetrace.lowerings.scipy.solvers.history import History
from sparsetrace.lowerings.scipy.solvers.pieces import Pieces
from sparsetrace.lowerings.scipy.solvers.solve import Solve
from sparsetrace.rules import CONSTANT

_JUMPS = "integrates across a jump, or for a Hessian a kink, whose place depends on traced values"
_POLE = "integrates across a singularity whose place depends on traced values"
_REMEMBERS = "was given a function whose result depends on its earlier calls"
_UNRESOLVED = "has derivatives that could not be integrated"
_MARGIN = 10  # derivatives are integrated this much more finely than the value was
_FINEST, _COARSEST = 1e-13, 1e-6
_LARGEST_DENSE = 100
_SAMPLES_PER_STEP = 16


def _tightened(rtol: Any) -> float:
    return float(np.clip(np.min(rtol) / _MARGIN, _FINEST, _COARSEST))


def _for_all_parameters(pieces: Pieces, integrate: Callable[[int], np.ndarray | None]) -> np.ndarray | None:
    """``integrate(n_parameters)``, and again if it has met a branch that reads more of them."""
    while True:
        jets = integrate(count := pieces.dependence.n_parameters)
        if jets is None or count == pieces.dependence.n_parameters:
            return jets


def _taylor(trace: Trace, jets: np.ndarray, sources: TracerArray, pattern: np.ndarray) -> TracerArray:
    """The change in each column of ``jets[time]``, to the trace's order. It has terms only where ``pattern`` does."""
    (n_times, _, m), k = jets.shape, sources.size
    step, offsets = trace.apply("displacement", sources), m * np.arange(n_times)[:, None]
    rows, first = np.nonzero(pattern)
    model = trace.sums((step[first] * jets[:, 1 + first, rows]).ravel(), (offsets + rows).ravel(), n_times * m)
    if trace.order == 2:
        rows, first, second = np.nonzero(np.triu(pattern[:, :, None] & pattern[:, None, :]))
        bends = jets[:, 1 + k + first * k + second, rows] * np.where(first == second, 0.5, 1)
        terms = step[first] * step[second] * bends
        model = model + trace.sums(terms.ravel(), (offsets + rows).ravel(), n_times * m)
    return model.reshape(n_times, m)


class _Integration(Solve):
    """Its result comes from all the calls of the callback, where a root comes from the last."""

    @cached_property
    def _history(self) -> History:
        return History(self.trace)

    def call_traced(self, call: Callable[[], Any], variables: list[Any]) -> Any:
        # A helper, or a batch of states for differences, only steers the solver.
        if not variables or len(self.samples[-1]) != sum(map(np.size, self.forms())):
            return call()
        trace, arrays = self.trace, [self.trace.lift(variable) for variable in self.in_order(variables)]
        before = trace.array(np.concatenate([array.cells for array in arrays], axis=None))
        with Log(trace) as log:
            result = call()
            outputs = trace.lift(result)
        self._require_real(outputs)
        after = trace.engine.values(np.concatenate([array.cells for array in arrays], axis=None))
        given = self.samples[-1]
        # SciPy would go on from the changed state.
        if after.tobytes() != given.tobytes() and not np.array_equal(after, given, equal_nan=True):
            self.refuse_option("a function that changes the state that it is given")
        self._history.add(log, before, trace.array(outputs.cells.flatten()))
        return result

    def obstacle(self, pieces: Pieces, samples: list[np.ndarray]) -> str | None:
        """Why the integration has no derivative, if so. A pattern gets all that the calls have read."""
        unrepeatable = self._history.unrepeatable(pieces.callback)
        if not self.trace.order:
            for excerpt in unrepeatable:
                pieces.dependence.add(excerpt)
        elif unrepeatable:
            return _REMEMBERS
        return None if pieces.follow(samples) else _JUMPS


class Quadrature(_Integration):
    def forms(self) -> list[Any]:
        return [0.0]

    def in_pattern(self, dependence: Dependence, values: np.ndarray) -> TracerArray:
        limits = self.trace.apply("add", self.given["a"], self.given["b"]).sum()
        return self.depending_on(dependence.pools() + limits, values.ravel())

    def integral(self, found: Any, error: float, pieces: Pieces) -> TracerArray:
        """SciPy's integral, flat and traced. ``error`` is its own estimate."""
        trace, values = self.trace, np.ravel(found)
        limits = trace.lift([self.given["a"], self.given["b"]], "f").ravel()
        moving = [k for k in (0, 1) if not is_constant(trace, limits[k]) and np.isfinite(trace.values(limits[k]))]
        ends = trace.values(limits)[moving if trace.order else [], None]
        obstacle = self.obstacle(pieces, [*self.samples, *ends] or [trace.values(limits)[:1]])
        if not trace.order:
            return self.in_pattern(pieces.dependence, values)
        if obstacle := obstacle or self._moving_pole(pieces):
            return self.underivable(values, obstacle)
        if not error <= _MARGIN * max(self.option("epsabs"), self.option("epsrel") * np.linalg.norm(values)):
            return self.underivable(values, "did not converge")
        model = trace.apply("displacement", self.origin.uncertainty) + np.zeros(len(values))
        if pieces.dependence.n_parameters:
            jet = _for_all_parameters(pieces, lambda count: self._jet(pieces, trace.values(limits), count))
            if jet is None:
                return self.underivable(values, _UNRESOLVED)
            pattern = pieces.dependence.pattern()[:, 1:].toarray()
            model = model + _taylor(trace, jet[None], pieces.dependence.parameters, pattern)[0]
        for k in moving:
            # The strip that a limit adds, by the midpoint rule, which is exact to second order.
            width = trace.apply("displacement", limits[k : k + 1])
            model = model + (2 * k - 1) * width * pieces.traced(trace.values(limits[k]) + width / 2)
        return with_value(trace, model, values)

    def _moving_pole(self, pieces: Pieces) -> str | None:
        """The derivatives diverge on both sides of it, which can cancel unnoticed."""
        trace, given = self.trace, self.given["points"]
        points = trace.lift([] if given is None else given, "f").ravel()
        low, high = sorted([self.option("a"), self.option("b")])
        places = trace.values(points)[trace.certainties(points) != CONSTANT]
        return _POLE if any(low < t < high and pieces.is_infinite(np.array([t])) for t in places) else None

    def _jet(self, pieces: Pieces, limits: np.ndarray, k: int) -> np.ndarray | None:
        @cache
        def integrand(t: float) -> np.ndarray:
            return pieces.jet(np.array([t]), np.zeros((1, k)), k, self.trace.order)

        points = None if self.given["points"] is None else self.trace.values(self.given["points"])
        options = {"epsabs": self.option("epsabs") / _MARGIN, "epsrel": _tightened(self.option("epsrel"))}
        return self.integrated(integrand, *limits, limit=_MARGIN * self.given["limit"], points=points, **options)

    def integrated(self, integrand: Callable[[float], np.ndarray], a: float, b: float, **options: Any) -> Any:
        """The integral of a jet, or None if it does not converge."""
        raise NotImplementedError


def is_accurate(value: Any, error: float, size: float, options: dict[str, Any]) -> bool:
    """Whether an integral is as good as the user's tolerance. ``size`` is a measure for one that cancels."""
    limit = _MARGIN**2 * max(options["epsabs"], options["epsrel"] * max(np.linalg.norm(value), size))
    return bool(np.isfinite(value).all() and error <= limit)


class Flow(_Integration):
    """The solution of ``y' = g(t, y, p)``. The callback's variables are t and then y."""

    def in_pattern(self, dependence: Dependence, start: Any, times: Any, values: np.ndarray) -> TracerArray:
        """A row for each of ``times``."""
        trace, y0 = self.trace, self._y0(dependence)
        pools = spread(trace, dependence.pattern()[:, 1 : 1 + y0.size], dependence.pools() + y0)
        rows = self.depending_on(pools + trace.apply("add", start, times)[:, None], values)
        rows[self._is_start(start, times)] = y0
        return rows

    def _y0(self, dependence: Dependence) -> TracerArray:
        y0 = self.trace.lift(self.given["y0"], "f").ravel()
        if dependence.n_outputs != y0.size:
            self.refuse_option(f"a function that gives {dependence.n_outputs} rates for {y0.size} unknowns")
        return y0

    def _is_start(self, start: Any, times: Any) -> np.ndarray:
        engine, first = self.trace.engine, self.trace.lift(start).cells.item()
        return np.array([engine.key(cell) == engine.key(first) for cell in self.trace.lift(times).cells.tolist()], bool)

    def states(self, start: Any, times: Any, found: np.ndarray, pieces: Pieces, has_converged: bool) -> TracerArray:
        """SciPy's states, a row for each of ``times``, traced."""
        trace, n = self.trace, found.shape[1]
        start, times = trace.lift(start, "f").reshape(1), trace.lift(times, "f")
        first = np.r_[trace.values(start), trace.values(self.given["y0"]).ravel()]
        if trace.order and not has_converged:
            return self.underivable(found, "did not reach the end")
        obstacle = self.obstacle(pieces, [first, *(sample for sample in self.samples if len(sample) == 1 + n)])
        if not trace.order:
            return self.in_pattern(pieces.dependence, start, times, found)
        if obstacle:
            return self.underivable(found, obstacle)
        y0 = self._y0(pieces.dependence)
        carried = _moved(pieces, start, y0, -1)  # to the start's present value
        free = np.flatnonzero(trace.certainties(carried) != CONSTANT)
        model = trace.apply("displacement", self.origin.uncertainty) + np.zeros(found.shape)
        if len(free) + pieces.dependence.n_parameters:
            jets = _for_all_parameters(
                pieces, lambda count: self._jets(pieces, first, trace.values(times), free, count)
            )
            if jets is None:
                return self.underivable(found, _UNRESOLVED)
            sources = trace.lift(np.concatenate([carried[free], pieces.dependence.parameters]))
            model = model + _taylor(trace, jets, sources, _reach(pieces.dependence, free))
        rows = with_value(trace, model, found)
        for k in np.flatnonzero(trace.certainties(times) != CONSTANT):
            rows[k] = with_value(trace, _moved(pieces, times[k : k + 1], rows[k], 1), found[k])
        rows[self._is_start(start, times)] = y0
        return rows

    def control(self) -> tuple[bool, Any, Any, float]:
        """Whether the problem may be stiff, the relative and the absolute tolerance, and the longest step."""
        raise NotImplementedError

    def _jets(self, pieces: Pieces, first: np.ndarray, times: np.ndarray, free: np.ndarray, count: int) -> Any:
        """The state and its derivatives at each time, from the variational equations. None if they fail.

        They get steps of their own: near an equilibrium, those of the state are far too long for them.
        """
        order, n, k = self.trace.order, len(first) - 1, len(free) + count
        is_stiff, rtol, atol, longest = self.control()
        initial = np.zeros((1 + k + k * k * (order - 1), n))
        initial[0], initial[1 + np.arange(len(free)), free] = first[1:], 1
        by_state, tangents = np.eye(1 + n, n, -1), np.zeros((1 + n, k))

        def slopes(t: float, flat: np.ndarray) -> np.ndarray:
            return pieces.jet(np.concatenate([[t], flat[:n]]), by_state)[1:]

        def rates(t: float, flat: np.ndarray) -> np.ndarray:
            state = flat.reshape(-1, n)
            tangents[1:] = state[1 : 1 + k].T
            jet = pieces.jet(np.concatenate([[t], state[0]]), tangents, count, order)
            if order == 2:
                jet[1 + k :] += state[1 + k :] @ slopes(t, flat)
            return jet.ravel()

        def jacobian(t: float, flat: np.ndarray) -> Any:
            """Its diagonal blocks. The rest lies below them, and so only delays Newton's method."""
            if initial.size <= _LARGEST_DENSE:
                return np.kron(np.eye(len(initial)), slopes(t, flat).T)
            return sp.kron(sp.eye_array(len(initial)), sp.csr_array(slopes(t, flat).T), "csc")

        direction = -1 if (times < first[0]).any() else 1
        stops, places = np.unique(direction * times, return_inverse=True)
        if not len(stops) or direction * stops[-1] == first[0]:
            return np.broadcast_to(initial, (len(times), *initial.shape))
        # A derivative by a large number is small in proportion.
        sizes = np.maximum(1, abs(np.r_[first[1:][free], self.trace.values(pieces.dependence.parameters)[:count]]))
        scales = np.r_[1, sizes, np.outer(sizes, sizes).ravel()][: len(initial), None]
        rtol = _tightened(rtol)
        atol = np.where(np.asarray(atol) > 0, atol, rtol * _COARSEST) / _MARGIN * np.ones(n) / scales
        visited = np.unique([sample[0] for sample in self.samples])
        marks = np.r_[visited[_SAMPLES_PER_STEP::_SAMPLES_PER_STEP], pieces.stretches]
        if is_stiff:
            # An explicit method is of higher order, and stable if the user's own steps resolved the fastest rate.
            states = [
                sample for sample in self.samples[::_SAMPLES_PER_STEP] + self.samples[-1:] if len(sample) == 1 + n
            ]
            speeds = [abs(slopes(state[0], state[1:])).sum(axis=0).max() for state in [first, *states]]
            is_stiff = not np.max(speeds) * abs(direction * stops[-1] - first[0]) <= len(visited)
        method = _stopping_at(marks, integrate.Radau if is_stiff else integrate.DOP853)
        options: dict[str, Any] = {"method": method, "jac": jacobian} if is_stiff else {"method": method}
        options |= {"t_eval": direction * stops, "rtol": rtol, "atol": atol.ravel(), "max_step": longest}
        span = first[0], direction * stops[-1]
        with np.errstate(all="ignore"):
            if not np.isfinite(rates(first[0], initial.ravel())).all():
                return None
            solution = unhooked(integrate.solve_ivp)(rates, span, initial.ravel(), **options)
        return solution.y.T.reshape(len(stops), -1, n)[places] if solution.success else None


def _stopping_at(marks: np.ndarray, method: Any) -> type:
    """The method, with no step across any of some times. It would stride over a pulse that the user's solver found."""

    class Stopping(method):
        max_step: float

        def step(self) -> Any:
            longest, ahead = self.max_step, self.direction * (marks - self.t)
            rounding = 1e-12 * max(abs(self.t), abs(self.t_bound))
            self.max_step = ahead.min(initial=longest, where=ahead > rounding)
            message = super().step()
            self.max_step = longest
            return message

    return Stopping


def _moved(pieces: Pieces, time: TracerArray, y: TracerArray, sign: int) -> TracerArray:
    """The state carried along the displacement of ``time``, or back. The midpoint rule is exact to second order."""
    trace = pieces.trace
    if is_constant(trace, time):
        return y
    shift = trace.apply("displacement", time)
    step, now = sign * shift, trace.values(time)
    rate = pieces.traced(trace.lift(np.concatenate([now + shift * (sign < 0), y])))
    if trace.order == 2:
        rate = pieces.traced(trace.lift(np.concatenate([now + shift / 2, y + step / 2 * rate])))
    return y + step * rate


def _reach(dependence: Dependence, free: np.ndarray) -> np.ndarray:
    """Which of the ``free`` initial values, and which parameters, each component of the state can come to feel."""
    pattern, n = dependence.pattern(), dependence.n_outputs
    coupling, reach = pattern[:, 1 : 1 + n], np.c_[np.arange(n)[:, None] == free, pattern[:, 1 + n :].toarray()]
    while ((wider := reach | (coupling @ reach)) != reach).any():
        reach = wider
    return reach
