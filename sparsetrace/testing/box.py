"""The region in which points are drawn."""

from typing import Any, NamedTuple

import numpy as np


class Box(NamedTuple):
    """Flat arrays: a point, its bounds, and the typical size of each coordinate."""

    center: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.lower, self.upper)


def box_around(x: np.ndarray, bounds: Any) -> Box:
    """``bounds`` is None, a SciPy ``Bounds``, or a lower and an upper bound, each None, a number or an array."""
    if not np.isfinite(x).all():
        raise ValueError("the given point must be finite")
    try:
        pair = (None, None) if bounds is None else (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        lower, upper = (
            _spread(np.asarray(default if bound is None else bound, float), x)
            for bound, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be (lower, upper), each a number or an array of {x.size} numbers") from None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError("the bounds leave no room: each lower bound must be at most its upper bound")
    center = np.clip(x.ravel(), lower, upper)
    # A zero, or what rounding left of one, says nothing of its coordinate's size.
    sized = abs(center) > 1e-14 * abs(center).max(initial=0)
    typical = np.median(abs(center[sized])) if sized.any() else 1.0
    return Box(center, lower, upper, np.minimum(np.where(sized, abs(center), typical), upper - lower))


def _spread(bound: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (bound if bound.size == x.size else np.broadcast_to(bound, x.shape)).ravel()
