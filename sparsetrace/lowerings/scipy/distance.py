"""``cdist`` and ``pdist`` of ``scipy.spatial.distance``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import distance

from sparsetrace.frontend.hooks._hooks import unhooked
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.taylor import with_value
from sparsetrace.lowerings.numpy.movement import rearranged
from sparsetrace.lowerings.numpy.ufuncs import deliver


def _dot(u: Any, v: Any) -> Any:
    return np.sum(u * v, axis=-1)


def _squared(u: Any, v: Any) -> Any:
    return np.sum((u - v) ** 2, axis=-1)


def _minkowski(u: Any, v: Any, p: float = 2) -> Any:
    return np.sum(abs(u - v) ** p, axis=-1) ** (1 / p)


def _cosine(u: Any, v: Any) -> Any:
    """SciPy clips the cosine. That mends only rounding, and must not flatten it at parallel vectors."""
    cosine = _dot(u, v) / (np.sqrt(_dot(u, u)) * np.sqrt(_dot(v, v)))
    return 1 - with_value(u.context, cosine, np.clip(cosine, -1, 1))


_METRICS: dict[str, Callable[..., Any]] = {
    "sqeuclidean": _squared,
    "euclidean": lambda u, v: np.sqrt(_squared(u, v)),
    "cityblock": lambda u, v: np.sum(abs(u - v), axis=-1),
    "chebyshev": lambda u, v: np.max(abs(u - v), axis=-1),
    "minkowski": _minkowski,
    "cosine": _cosine,
}


def _points(trace: Trace, points: Any) -> Any:
    array = trace.lift(points, "f")
    if array.ndim != 2:
        raise ValueError("the points must be a 2-dimensional array")
    return array


def distances(trace: Trace, u: Any, v: Any, metric: Any, options: dict[str, Any]) -> Any:
    if metric not in _METRICS or not set(options) <= ({"p"} if metric == "minkowski" else set()):
        # SciPy has each metric in Python too, for one pair.
        of_pair = metric if callable(metric) else getattr(distance, metric, None)
        if of_pair is None:
            trace.refuse(f"The metric {metric!r} can be traced only by its full name")
        return trace.lift([of_pair(*pair, **options) for pair in zip(u, v, strict=True)], "f")
    if options.get("p", 0) == np.inf:
        metric, options = "chebyshev", {}
    # From a point to itself the distance is zero wherever the point goes, and has no infinite slope.
    apart = (_identities(u.cells) != _identities(v.cells)).any(axis=-1)
    result = trace.lift(np.zeros(len(u)))
    result[apart] = _METRICS[metric](u[apart], v[apart], **options)
    return result


def _with_defaults(points: Any, metric: Any, options: dict[str, Any]) -> dict[str, Any]:
    if metric == "seuclidean" and options.get("V") is None:
        return options | {"V": np.var(points, 0, ddof=1)}
    if metric == "mahalanobis" and options.get("VI") is None:
        return options | {"VI": np.linalg.inv(np.atleast_2d(np.cov(points.T))).T}
    return options


def _identities(cells: np.ndarray) -> np.ndarray:
    return np.frompyfunc(id, 1, 1)(cells) if cells.dtype == object else cells


@lowers(distance.cdist)
def cdist(trace: Trace, XA: Any, XB: Any, metric: Any = "euclidean", *, out: Any = None, **options: Any) -> Any:
    a, b = _points(trace, XA), _points(trace, XB)
    if a.shape[1] != b.shape[1]:
        raise ValueError("XA and XB must have the same number of columns")
    options = _with_defaults(np.concatenate([a, b]), metric, options)
    first, second = np.indices((len(a), len(b))).reshape(2, -1)
    return deliver(trace, distances(trace, a[first], b[second], metric, options).reshape(len(a), len(b)), out)


@lowers(distance.pdist)
def pdist(trace: Trace, X: Any, metric: Any = "euclidean", *, out: Any = None, **options: Any) -> Any:
    points = _points(trace, X)
    options = _with_defaults(points, metric, options)
    first, second = np.triu_indices(len(points), 1)
    return deliver(trace, distances(trace, points[first], points[second], metric, options), out)


@lowers(distance.squareform)
def squareform(trace: Trace, X: Any, force: str = "no", checks: bool = True) -> Any:
    return rearranged(trace, unhooked(distance.squareform), X, force, False)
