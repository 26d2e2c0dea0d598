"""Distinct values and histograms."""

from typing import Any

import numpy as np

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.indices import at_this_point, held_at_the_point
from sparsetrace.lowerings.common.joins import is_open, present, uncertainty_of

_MOST_COMPARISONS = 10_000_000


@lowers(np.unique)
def unique(
    trace: Trace,
    ar: Any,
    return_index: Any = False,
    return_inverse: Any = False,
    return_counts: Any = False,
    axis: int | None = None,
    **options: Any,
) -> Any:
    array = trace.lift(ar)
    here = at_this_point(trace, array, "numpy.unique")
    found = np.unique(here, return_index, return_inverse, return_counts, axis, **options)
    if array.kind in "bi":
        return found
    values = np.take(array, np.unique(here, True, axis=axis, **options)[1], axis)
    return (values, *found[1:]) if isinstance(found, tuple) else values


@lowers(np.isin)
def isin(
    trace: Trace,
    element: Any,
    test_elements: Any,
    assume_unique: bool = False,
    invert: bool = False,
    *,
    kind: Any = None,
) -> Any:
    if np.size(element) * np.size(test_elements) > _MOST_COMPARISONS:
        return held_at_the_point(np.isin, trace, element, test_elements, assume_unique, invert, kind=kind)
    found = np.asarray(np.any(trace.lift(element)[..., None] == np.ravel(test_elements), -1))
    return ~found if invert else found


@lowers(np.lexsort)
def lexsort(trace: Trace, keys: Any, axis: int = -1) -> Any:
    keys = trace.lift(keys)
    order = np.argsort(keys[0], axis, stable=True)
    for key in keys[1:]:
        order = np.take_along_axis(order, np.argsort(np.take_along_axis(key, order, axis), axis, stable=True), axis)
    return order


@lowers(np.ravel_multi_index)
def ravel_multi_index(trace: Trace, multi_index: Any, dims: Any, mode: Any = "raise", order: Any = "C") -> Any:
    indices = np.stack(np.broadcast_arrays(*multi_index))
    here = np.ravel_multi_index(tuple(present(trace, indices)), trace.plain(dims), mode, order)
    if is_open(trace, indices):
        return trace.result(trace.apply("add", here, uncertainty_of(trace, indices).sum(0), "i"))
    return here


@lowers(np.histogram_bin_edges)
def bin_edges(trace: Trace, a: Any, bins: Any = 10, range: Any = None, weights: Any = None) -> Any:
    a = trace.lift(a, "f").ravel()
    if isinstance(bins, str):
        bins = len(held_at_the_point(np.histogram_bin_edges, trace, a, bins, range, weights)) - 1
    if np.ndim(bins):
        edges = np.asarray(bins)
        if edges.ndim != 1 or present(trace, edges[:-1] > edges[1:]).any():
            raise ValueError("`bins` must be 1d and increase monotonically, when an array")
        return edges
    count = len(np.histogram_bin_edges([], trace.plain(bins))) - 1
    first, last = range if range is not None else (a.min(), a.max()) if a.size else (0.0, 1.0)
    if not present(trace, np.isfinite(first) & np.isfinite(last) & (first <= last), True):
        raise ValueError("the range of a histogram must be finite, and in order")
    margin = np.where(first == last, 0.5, 0.0)
    first, last = first - margin, last + margin
    # Rounded as NumPy's are, since a value may lie on an edge.
    return np.concatenate([[first], np.arange(1, count) * ((last - first) / count) + first, [last]])


@lowers(np.histogram)
def histogram(trace: Trace, a: Any, bins: Any = 10, range: Any = None, density: Any = None, weights: Any = None) -> Any:
    if weights is not None and np.shape(weights) != np.shape(a):
        raise ValueError("weights should have the same shape as a.")
    edges, a = bin_edges(trace, a, bins, range, weights), trace.lift(a, "f").ravel()
    terms = np.ones(a.size, np.intp) if weights is None else np.ravel(weights)
    given = terms
    if range is not None or np.ndim(bins):
        terms = np.where((a >= edges[0]) & (a <= edges[-1]), terms, 0)
    counts = trace.lift(np.zeros(len(edges) - 1, terms.dtype))
    np.add.at(counts, np.searchsorted(edges[1:-1], a, "right"), terms)
    if np.ndim(bins) and counts.kind == "f":  # NumPy subtracts running sums, so an infinity spoils all later bins
        earlier = trace.apply(
            "stop_gradient", np.cumsum(np.append(np.where(a < edges[0], given, 0).sum(), counts[:-1]))
        )
        counts = counts + (earlier - earlier)
    return counts / np.diff(edges) / counts.sum() if density else counts, edges
