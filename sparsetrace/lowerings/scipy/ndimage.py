"""The filters of ``scipy.ndimage``. SciPy's Python code builds them all from a few compiled ones."""

from typing import Any

import numpy as np
from scipy import ndimage

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.indices import held_at_the_point
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.filters import correlation, window_places

_KERNELS = private.filter_kernels(ndimage)
_PADDING_BY_CODE = ("edge", "wrap", "symmetric", "reflect", "constant", "wrap", "constant")


@lowers(*find(_KERNELS, "correlate"))
def correlate(trace: Trace, x: Any, weights: Any, out: Any, mode: int, fill: Any, origins: Any) -> None:
    starts = [-(size // 2) - origin for size, origin in zip(weights.shape, origins, strict=True)]
    out[...] = correlation(trace, x, weights, starts, x.shape, _PADDING_BY_CODE[mode], fill)


@lowers(*find(_KERNELS, "correlate1d"))
def correlate1d(trace: Trace, x: Any, weights: Any, axis: int, out: Any, mode: int, fill: Any, origin: int) -> None:
    along = np.arange(x.ndim) == axis
    correlate(trace, x, weights.reshape(np.where(along, -1, 1)), out, mode, fill, along * origin)


@lowers(*find(_KERNELS, "uniform_filter1d"))
def uniform_filter1d(trace: Trace, x: Any, size: int, *others: Any) -> None:
    correlate1d(trace, x, np.full(size, 1 / size), *others)


def _windows(trace: Trace, x: Any, footprint: np.ndarray, mode: int, fill: Any, origins: Any) -> Any:
    """The values under the footprint at each place, along a last axis."""
    starts = [-(size // 2) - origin for size, origin in zip(footprint.shape, origins, strict=True)]
    places = window_places(x.shape, footprint.shape, starts, x.shape, _PADDING_BY_CODE[mode])
    return np.append(trace.lift(fill), x)[places[..., footprint]]


@lowers(*find(_KERNELS, "rank_filter"))
def rank_filter(trace: Trace, x: Any, rank: int, footprint: Any, out: Any, mode: int, fill: Any, origins: Any) -> None:
    out[...] = np.sort(_windows(trace, x, footprint, mode, fill, origins))[..., rank]


@lowers(*private.rank_kernel(ndimage))
def rank_filter1d(trace: Trace, x: Any, rank: int, size: int, out: Any, mode: int, fill: Any, origin: Any) -> None:
    rank_filter(trace, x, rank, np.ones(size, bool), out, mode, fill, np.ravel(origin))


@lowers(*find(_KERNELS, "min_or_max_filter"))
def extreme_filter(
    trace: Trace, x: Any, footprint: Any, structure: Any, out: Any, mode: int, fill: Any, origins: Any, is_least: int
) -> None:
    windows = _windows(trace, x, footprint, mode, fill, origins)
    if structure is not None:
        windows = windows - structure[footprint] if is_least else windows + structure[footprint]
    out[...] = windows.min(-1) if is_least else windows.max(-1)


@lowers(*find(_KERNELS, "min_or_max_filter1d"))
def extreme_filter1d(
    trace: Trace, x: Any, size: int, axis: int, out: Any, mode: int, fill: Any, origin: int, is_least: int
) -> None:
    along = np.arange(x.ndim) == axis
    extreme_filter(trace, x, np.ones(np.where(along, size, 1), bool), None, out, mode, fill, along * origin, is_least)


@lowers(*find(_KERNELS, "generic_filter"))
def generic_filter(
    trace: Trace,
    x: Any,
    function: Any,
    footprint: Any,
    out: Any,
    mode: int,
    fill: Any,
    origins: Any,
    args: Any,
    kw: Any,
) -> None:
    if not callable(function):
        trace.refuse("scipy.ndimage.generic_filter has no tracing rule for a compiled function")
    windows = _windows(trace, x, footprint, mode, fill, origins).astype(float)
    for place in np.ndindex(x.shape):
        out[place] = function(windows[place], *args, **kw)


@lowers(*find(_KERNELS, "fourier_filter fourier_shift"), named=True)
def fourier_filter(kernel: Any, trace: Trace, x: Any, sizes: Any, n: int, axis: int, out: Any, *kind: int) -> None:
    gains = np.zeros(x.shape, out.dtype)
    kernel(np.ones(x.shape), trace.plain(sizes), n, axis, gains, *kind)
    out[...] = x * gains


lowers(*find(ndimage, "label"), named=True)(held_at_the_point)
