"""The root u of ``g(u, p) = 0``, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from sparsetrace.frontend.control.handlers import fail_where
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.lowerings.common.taylor import with_value
from sparsetrace.lowerings.scipy.elimination import solve_entries
from sparsetrace.lowerings.scipy.solvers.callback import in_form
from sparsetrace.lowerings.scipy.solvers.dependence import Dependence, spread
from sparsetrace.lowerings.scipy.solvers.pieces import Pieces
from sparsetrace.lowerings.scipy.solvers.solve import Solve

_COLUMNS_AT_ONCE = 256
_TOLERANCES = "xtol", "rtol", "tol", "ftol", "fatol", "xatol"
_CLOSE = 1e-6  # a relative distance from the root that counts as none
_ROUGH = 1e-3  # the same, if the solver reports success
_NOISE = 1e-13  # the most that rounding is taken to make of a relative step
_WORST_CONDITION = 1e14
_SINGULAR = 0.2  # Newton's step changes the slope by this share of itself: a half at a double root, next to none else


class Root(Solve):
    errors: ClassVar[tuple[type[Exception], ...]] = ()  # how the solver tells of failure

    def packed(self, root: Any) -> Any:
        """The solver's result around an unknown root."""
        return root

    def anywhere(self, dependence: Dependence, shape: tuple[int, ...]) -> Any:
        for kind in self.errors:
            fail_where(self.trace, self.origin.either_way, kind(f"{self.name} found no root"))
        return self.packed(in_form(self.forms()[0], self._in_pattern(dependence, np.zeros(dependence.n_variables))))

    def root(self, found: Any, pieces: Pieces, has_converged: Any = True) -> Any:
        """SciPy's root, traced."""
        if np.iscomplexobj(found):
            self.refuse_option("complex values")
        point = np.array(found, float).ravel()
        pieces.visit(point)
        if self.trace.order:
            return in_form(found, self._with_derivatives(point, pieces, bool(np.all(has_converged))))
        return in_form(found, self._in_pattern(pieces.dependence, point))

    def _in_pattern(self, dependence: Dependence, point: np.ndarray) -> TracerArray:
        pools, coupling = self._square(dependence).pools(), dependence.pattern()[:, : len(point)]
        equations = csgraph.maximum_bipartite_matching(coupling, perm_type="row")
        is_singular = (equations < 0).any()
        return self.depending_on(
            pools.sum() if is_singular else spread(self.trace, coupling[equations], pools[equations]), point
        )

    def _square(self, dependence: Dependence) -> Dependence:
        if dependence.n_outputs != dependence.n_variables:
            self.refuse_option(f"{dependence.n_outputs} equations for {dependence.n_variables} unknowns")
        return dependence

    def _with_derivatives(self, point: np.ndarray, pieces: Pieces, has_converged: bool) -> TracerArray:
        trace, has_state = self.trace, bool(pieces.callback.writes)
        residual, slopes = _linearized(point, pieces, self._square(pieces.dependence))
        if failure := self._failure(point, pieces, residual, slopes, has_converged):
            return self.underivable(point, failure)
        # Each step of Newton's method with the Jacobian at this point makes one more derivative exact.
        root = trace.lift(point)
        for _ in range(trace.order):
            change = trace.apply("displacement", pieces.traced(root))
            is_diagonal = slopes.nnz == len(point) and (slopes.row == slopes.col).all()
            root = root - (
                change / slopes.data
                if is_diagonal
                else solve_entries(trace, slopes.row, slopes.col, slopes.data, change)
            )
        root = with_value(trace, root + trace.apply("displacement", self.origin.uncertainty), point)
        if has_state and self.samples and _size(self.samples[-1] - point) <= _CLOSE * _size(point):
            # What the callback stored in its last call was meant to be of the solution.
            pieces.callback.call(with_value(trace, root, self.samples[-1]))
            for write in pieces.callback.writes:
                if trace_of(write.new) is not None and not write.appends:
                    write.store(write.new)
        return root

    def _failure(
        self, point: np.ndarray, pieces: Pieces, residual: np.ndarray, slopes: sp.coo_array, has_converged: bool
    ) -> str | None:
        singular = "stopped where the Jacobian of its function is singular"
        if not (np.isfinite(residual).all() and np.isfinite(slopes.data).all()):
            return "stopped where its function has no finite derivative"
        if (solve := _solver(slopes)) is None:
            return singular if has_converged else "did not converge"
        step, asked = solve(residual), self._tolerance()
        relative, absolute = (max(_ROUGH, asked), max(_CLOSE, asked)) if has_converged else (_CLOSE, _CLOSE**2)
        if not _size(step) <= relative * _size(point) + absolute:
            return "did not converge to a root"
        if _size(step) > np.spacing(_size(point)):
            rest, slope = pieces.jet(point - step, step[:, None])
            is_stuck = _size(solve(rest)) > max(_size(step) / 2, _NOISE * max(_size(point), 0.01))
            if is_stuck and pieces.has_switch_between(point, point - step):
                return "stopped at a jump of its function, and not at a root"
            if _size(solve(slope - slopes @ step)) > _SINGULAR * _size(step):
                return singular
        return None

    def _tolerance(self) -> float:
        """Ten times the loosest that was asked for."""
        options = self.given | (self.given.get("options") or {})
        asked = [options.get(name) for name in _TOLERANCES]
        return 10 * max((float(self.trace.values(value).max()) for value in asked if value is not None), default=0)


def _size(vector: np.ndarray) -> float:
    return float(abs(vector).max(initial=0))


def _solver(matrix: sp.coo_array) -> Callable[[np.ndarray], np.ndarray] | None:
    """None if the matrix is singular to working precision, whatever the units of its rows and columns."""
    n, data, scales = matrix.shape[0], matrix.data, []
    for lines in (matrix.row, matrix.col):
        np.maximum.at(scale := np.zeros(n), lines, abs(data))
        if not scale.all():
            return None
        data = data / scale[lines]
        scales.append(scale)
    try:
        solve = splu(sp.csc_array((data, (matrix.row, matrix.col)), shape=(n, n))).solve
    except RuntimeError:
        return None
    if not _size(solve(np.cos(np.arange(n)))) < _WORST_CONDITION:
        return None
    return lambda right: solve(right / scales[0]) / scales[1]


def _linearized(point: np.ndarray, pieces: Pieces, dependence: Dependence) -> tuple[np.ndarray, sp.coo_array]:
    """The residual, and its Jacobian with an entry wherever there may be one."""
    n = len(point)
    rows, columns = dependence.entries()
    rows, columns = rows[columns < n], columns[columns < n]
    colors = np.zeros(n, int) if (rows == columns).all() else np.arange(n)
    data = np.empty(len(rows))
    for start in range(0, colors.max(initial=0) + 1, _COLUMNS_AT_ONCE):
        batch = np.arange(start, min(start + _COLUMNS_AT_ONCE, colors.max(initial=0) + 1))
        jet, within = pieces.jet(point, (colors[:, None] == batch) * 1.0), np.isin(colors[columns], batch)
        data[within] = jet[1 + colors[columns[within]] - start, rows[within]]
    return jet[0], sp.coo_array((data, (rows, columns)), shape=(n, n))
