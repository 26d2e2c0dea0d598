"""Reads a solver's arguments as far as the wrappers need them. What is wrong with them is for the solver to report."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds as ScipyBounds

Bounds = tuple[np.ndarray, np.ndarray]
_CALLS_PER_GROUP = 10


def real_array(value: Any) -> np.ndarray | None:
    """A float64 copy, with at least one dimension. None unless the value holds finite real numbers."""
    try:
        array = np.array(value, ndmin=1)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "biuf" and array.size and np.isfinite(array).all() else None


def complex_vector(value: Any) -> np.ndarray | None:
    try:
        array = np.array(value)
    except ValueError:
        return None
    return array.astype(complex) if array.dtype.kind == "c" and array.ndim == 1 and np.isfinite(array).all() else None


def real_vector(value: Any) -> np.ndarray | None:
    array = real_array(value)
    return array if array is not None and array.ndim == 1 else None


def as_tuple(args: Any) -> tuple[Any, ...]:
    """As `minimize` and `root` read their ``args``."""
    return args if isinstance(args, tuple) else (args,)


def can_be_unpacked(args: Any) -> bool:
    """More than once."""
    return isinstance(args, Iterable) and hasattr(args, "__len__") and getattr(args, "ndim", 1) > 0


def bounds_of_sides(bounds: Any, x: np.ndarray) -> Bounds | None:
    """From ``(lower, upper)`` or a ``Bounds``. None if they do not fit ``x``."""
    try:
        sides = (bounds.lb, bounds.ub) if isinstance(bounds, ScipyBounds) else bounds
        lower, upper = (np.broadcast_to(np.asarray(side, float), x.shape) for side in sides)
    except (TypeError, ValueError):
        return None
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    return (lower, upper) if (lower <= upper).all() else None


def bounds_of_pairs(bounds: Any, x: np.ndarray) -> Bounds | None:
    """From a pair for each unknown, in which None is no bound, or from a ``Bounds``."""
    if bounds is None or isinstance(bounds, ScipyBounds):
        return bounds_of_sides(bounds or (-np.inf, np.inf), x)
    try:
        return bounds_of_sides(np.array(bounds, float, ndmin=2).T, x)
    except (TypeError, ValueError):
        return None


def sets_a_step(options: Mapping[str, Any]) -> bool:
    """A step is a request for differences. A long one may be meant to pass over noise or stairs in the function."""
    return any(options.get(name) is not None for name in ("diff_step", "epsfcn", "eps", "finite_diff_rel_step"))


def calls_per_jacobian(pattern: Any, n: int) -> int:
    """What SciPy's differences cost. With a pattern, its work on each group of columns far outweighs the call."""
    if pattern is None or np.shape(pattern)[1:] != (n,):
        return n + 1
    return min(_CALLS_PER_GROUP * int(np.diff(sp.csr_array(pattern).indptr).max(initial=1)), n + 1)
