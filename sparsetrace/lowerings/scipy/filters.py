"""A window of weights that slides over an array, for ``scipy.ndimage`` and ``scipy.signal``."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import counted
from sparsetrace.lowerings.common.linear import dense_map, factors
from sparsetrace.lowerings.numpy.products import sum_of_products


def window_places(
    lengths: Sequence[int], sizes: Sequence[int], starts: Sequence[int], shape: Sequence[int], mode: str
) -> np.ndarray:
    """For each result, the flat places in its window, counted from 1. Place 0 is for the fill."""
    margins = [
        (max(-start, 0), max(start + count + size - 1 - length, 0))
        for start, count, size, length in zip(starts, shape, sizes, lengths, strict=True)
    ]
    places = np.pad(np.arange(1, prod(lengths) + 1).reshape(lengths), margins, mode)  # type: ignore[call-overload]
    windows = np.lib.stride_tricks.sliding_window_view(places, tuple(sizes))
    return windows[tuple(slice(max(start, 0), max(start, 0) + n) for start, n in zip(starts, shape, strict=True))]


def correlation(
    trace: Trace, x: Any, weights: Any, starts: Sequence[int], shape: Sequence[int], mode: str, fill: Any = 0
) -> TracerArray:
    """``out[i] = sum(weights[k] * x[starts + i + k])``, where ``np.pad``'s ``mode`` says how x goes on."""
    x, weights = factors(trace, trace.operand(x), trace.operand(weights))
    if x.ndim != weights.ndim:
        raise ValueError("the array and the weights must have the same number of dimensions")
    if not (x.size and weights.size and prod(shape)):
        return trace.lift(np.zeros(shape))
    windows: Any = window_places(x.shape, weights.shape, starts, shape, mode)
    taps = np.nonzero(counted(trace, weights))
    sources = windows[(..., *taps)].reshape(prod(shape), len(taps[0]))
    values = trace.lift(np.append(trace.lift(fill), x))
    if type(weights) is not TracerArray and (trace.zeros != "keep" or not trace.constant_zeros(fill)):
        return dense_map(trace, weights[taps][None, None], values.like(values.cells[sources][None])).reshape(shape)
    is_term = counted(trace, values)
    is_term[0] = not trace.constant_zeros(fill)
    outputs, tap = np.nonzero(is_term[sources])
    return sum_of_products(trace, values[sources[outputs, tap]], weights[taps][tap], outputs, prod(shape)).reshape(
        shape
    )
