"""Where a solver needs the slope on one side of a point, which differences give and the exact derivative may not."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.solvers.arguments import Bounds
from sparsetrace.solvers.differences import forward_steps
from sparsetrace.solvers.replay import Live

_ON_BOUND = 2.0**-36  # a step that is cut at a bound may miss it by rounding
_LEAST_JUMP = 1e-9  # of the largest entry


def hides_slope(
    function: Callable[..., Any], live: Live, positions: Sequence[int], derivative: Any, bounds: Bounds | None
) -> bool:
    """Whether differences find a slope where the exact derivative is zero, as for ``abs(x)`` or ``x**2`` at 0."""
    x = np.concatenate([np.ravel(live[position]) for position in positions])
    is_flat = ~_has_slope(derivative)
    if not is_flat.any() or not (step := forward_steps(x, bounds) * is_flat).any():
        return False

    def value(share: float) -> np.ndarray:
        moved, rest = list(live), x + share * step
        for position in positions:
            part, rest = np.split(rest, [live[position].size])
            moved[position] = part.reshape(live[position].shape)
        return np.array(function(*moved), float)

    center = value(0)
    if not ((far := abs(value(1) - center)) > 0).any():
        return False
    # A method that divides by the slope gets away on the least of them. One that follows a gradient needs a kink.
    return derivative.ndim == 2 or bool(np.all(abs(value(0.25) - center) > far / 8))


def _has_slope(derivative: Any) -> np.ndarray:
    """By each unknown."""
    if sp.issparse(derivative):
        rows = derivative.tocsr()
        return np.bincount(rows.indices, rows.data != 0, rows.shape[1]) > 0
    return np.count_nonzero(np.atleast_2d(derivative), axis=0) > 0


class BoundKinks:
    """Solvers land exactly on bounds, which is just where a model's guards, such as ``if x > 0``, have their kinks."""

    def __init__(self, bounds: Bounds) -> None:
        self._bounds, (lower, upper) = bounds, bounds
        self._inside = lower + _margin(lower), upper - _margin(upper)
        self._untried = np.array([lower < upper] * 4)  # for each side, on it and within rounding of it
        self._kinked = np.zeros_like(self._untried)

    def are_at(self, x: np.ndarray, result: Any, derivative: Callable[[np.ndarray], Any]) -> bool:
        """Whether ``result``, the derivative at x, may not be that from inside. Each bound is tried once."""
        active = np.array([x <= self._bounds[0], x >= self._bounds[1], x <= self._inside[0], x >= self._inside[1]])
        if (new := active & self._untried).any():
            self._untried &= ~new
            if _jumps(x, forward_steps(x, self._bounds) * new.any(axis=0), result, derivative):
                self._kinked |= new
        return bool((active & self._kinked).any())


def _margin(side: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(side), _ON_BOUND * np.maximum(1, abs(side)), 0)


def _jumps(x: np.ndarray, step: np.ndarray, result: Any, derivative: Callable[[np.ndarray], Any]) -> bool:
    """A smooth derivative changes less over the first quarter of a step than over the rest."""
    near, far = derivative(x + step / 4), derivative(x + step)
    if near is None or far is None:
        return True
    excess = abs(near - result) - 4 * abs(far - near)
    return _largest(excess) > _LEAST_JUMP * _largest(abs(near))


def _largest(matrix: Any) -> float:
    return float((matrix.data if sp.issparse(matrix) else matrix).max(initial=0))
