"""Powell's dogleg method with a sparse factorization. SciPy's trust-region methods are dense, or else iterative.

The scaling and the rules for the radius follow MINPACK's `hybrj` (Moré, Garbow and Hillstrom, 1980).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import norm
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import splu

MINPACK_TOLERANCE = 1.49012e-8
CONVERGED = "The solution converged."
_STATIONARY = "The sum of squares can be reduced no further."
_NO_PROGRESS = "The iteration is not making good progress."
_OUT_OF_CALLS = "The number of calls to the function has reached its limit."
_FIRST_RADIUS = 100  # times the scaled start
_STALEST = 1e6  # a scale, over its column's length. Far past this, the shift in `factorized` would hold the unknown
_ROUNDING = 1e-14
_STALLED = 0.2  # of the sum of squares, taken away by a whole Newton step
_SLOW, _MOST_SLOW_STEPS = 1e-3, 10  # of the sum of squares, and in a row


def factorized(matrix: sp.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    """Solves a system with at least as many rows as columns, by least squares. A singular one is shifted a little."""
    (m, n), size = matrix.shape, abs(matrix.data).max(initial=0)
    for shift in (0 if m == n else 1e-12 * size, 1e-8 * size):
        try:
            if m == n:
                return splu(matrix + shift * sp.eye_array(n, format="csc") if shift else matrix).solve
            # The normal equations would square the condition number, and one full row would make them dense.
            blocks = [[1e-4 * size * sp.eye_array(m), matrix], [matrix.T, -shift * sp.eye_array(n)]]
            factors = splu(sp.block_array(blocks, format="csc"))
        except RuntimeError:
            continue
        return lambda right: factors.solve(np.append(right, np.zeros(n)))[m:]
    return lambda right: right[:n].copy()


def is_last_step(matrix: sp.csc_array, step: np.ndarray, residual: np.ndarray, longest: float) -> bool:
    """A short step says nothing unless it solves the linear system, which that of a singular matrix need not."""
    return bool(abs(step).max() <= longest and abs(matrix @ step - residual).max() <= abs(residual).max() / 2)


def is_negligible(residual: np.ndarray, first: np.ndarray, terms: np.ndarray, tolerance: float) -> bool:
    """Beside the ``first`` residual or the ``terms`` of its own equation, or else as the rounding of the others."""
    sizes = np.maximum(first, terms)
    return bool(np.all(abs(residual) <= np.maximum(max(tolerance, MINPACK_TOLERANCE) * sizes, _ROUNDING * sizes.max())))


def stalls_on_rounding(
    jacobian: Callable[[np.ndarray], sp.csc_array], matrix: sp.csc_array, x: np.ndarray, step: np.ndarray
) -> bool:
    """Whether Newton's step from x can only have failed by rounding. Without a root, it fails because f bends."""
    size = abs(matrix @ step).max()
    if size <= _ROUNDING * (abs(matrix) @ abs(x)).max():
        return True
    return bool(abs((jacobian(x + step) - matrix) @ step).max() <= size / 4)


def dogleg(
    function: Callable[[np.ndarray], Any],
    jacobian: Callable[[np.ndarray], sp.csc_array],
    x: np.ndarray,
    xtol: float,
    ftol: float | None,
    max_calls: int,
) -> OptimizeResult:
    """A root. With ``ftol``, a least sum of squares is a success too.

    A radius that has collapsed, or a scale from far back, can stall the steps short of that. So a stall counts only
    once two fresh starts have gained nothing: one that scales by the present columns, and one that scales all alike.
    """
    residual = np.array(function(x.copy()), float).ravel()
    calls, jacobians, slow_steps = 1, 0, 0
    first, least_x = abs(residual), xtol * abs(x).max()
    scale, radius, message = np.zeros(len(x)), 0.0, None if np.isfinite(first).all() else _NO_PROGRESS
    stalls, last_stall = 0, np.inf
    while message is None:
        matrix, jacobians = jacobian(x.copy()), jacobians + 1
        if not np.isfinite(matrix.data).all():
            message = _NO_PROGRESS
            break
        lengths = _column_lengths(matrix)
        scale = np.where(lengths > 0, np.clip(scale, lengths, _STALEST * lengths), scale + (scale == 0))
        radius = radius or max(_FIRST_RADIUS * norm(scale * x), norm(residual))
        path = _Path(matrix @ sp.diags_array(1 / scale, format="csc"), residual)
        is_near = is_last_step(matrix, -path.newton / scale, residual, xtol * max(abs(x).max(), least_x))
        may_be_root = is_near and is_negligible(residual, first, abs(matrix) @ abs(x), xtol)
        # Beside one large unknown, any step of the others is small, and so is any residual beside a far start's.
        is_settled = np.all(abs(path.newton / scale) <= xtol * np.maximum(abs(x), least_x))
        message = None if residual.any() else CONVERGED
        has_moved = False
        while message is None and not has_moved:
            step, predicted = path.within(np.inf if may_be_root else radius)
            trial, calls = np.array(function(x + step / scale), float).ravel(), calls + 1
            actual = 1 - min(norm(trial) / norm(residual), 2) ** 2 if np.isfinite(trial).all() else -1
            is_root = may_be_root and (
                is_settled or (actual < _STALLED and stalls_on_rounding(jacobian, matrix, x, step / scale))
            )
            may_be_root = False
            if has_moved := actual > max(1e-4 * predicted, 0):
                x, residual = x + step / scale, trial
            if actual < 0.1 * predicted:
                radius = norm(step) / 2
            elif actual > 0.5 * predicted:
                radius = max(radius, 2 * norm(step))
            slow_steps = slow_steps + has_moved if actual < _SLOW else 0
            if is_root or not residual.any():
                message = CONVERGED
            elif max(abs(actual), predicted) <= (ftol or 0) + np.finfo(float).eps or not radius:
                message = _NO_PROGRESS if ftol is None else _STATIONARY
            elif ftol is None and slow_steps == _MOST_SLOW_STEPS:
                message = _NO_PROGRESS
            elif calls >= max_calls:
                message = _OUT_OF_CALLS
        if message == _STATIONARY:
            stalls = 1 if norm(residual) < (1 - _SLOW) * last_stall else stalls + 1
            last_stall = norm(residual)
            if stalls <= 2:
                scale, radius = np.full(len(x), 0.0 if stalls == 1 else lengths.max()), 0.0
                message = None if calls < max_calls else _OUT_OF_CALLS
    success = message in (CONVERGED, _STATIONARY)
    status = 1 if success else 2 if message == _OUT_OF_CALLS else 5
    return OptimizeResult(
        x=x, fun=residual, success=success, status=status, message=message, method="dogleg", nfev=calls, njev=jacobians
    )


def _column_lengths(matrix: sp.csc_array) -> np.ndarray:
    """Without squares, which could overflow."""
    lengths = np.zeros(matrix.shape[1])
    np.hypot.at(lengths, np.repeat(np.arange(len(lengths)), np.diff(matrix.indptr)), matrix.data)
    return lengths


class _Path:
    """Straight downhill to the least of the linear model, and from there to Newton's step."""

    def __init__(self, matrix: sp.csc_array, residual: np.ndarray) -> None:
        self._matrix, self._residual = matrix, residual
        downhill = -(matrix.T @ residual)
        rise = norm(matrix @ downhill)
        ratio = norm(downhill) / rise if rise else 1
        self._corner = downhill * ratio * ratio  # its square could overflow
        self.newton = -factorized(matrix)(residual)

    def within(self, radius: float) -> tuple[np.ndarray, float]:
        """The step, and the share of the sum of squares that it should take away."""
        corner, length = self._corner, norm(self._corner)
        if length >= radius or not np.isfinite(self.newton).all():
            step = corner * min(1, radius / (length or 1))
        elif norm(self.newton) <= radius:
            step = self.newton
        else:
            way = (self.newton - corner) / norm(self.newton - corner)
            along = corner @ way / radius
            step = corner + way * radius * (np.sqrt(along**2 + 1 - (length / radius) ** 2) - along)
        return step, 1 - (norm(self._residual + self._matrix @ step) / norm(self._residual)) ** 2
