"""The spline interpolation of ``scipy.ndimage``: ``map_coordinates``, ``shift``, ``zoom`` and their kin.

SciPy's Python code builds them all from a prefilter and two compiled transforms.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.basis import along_axis
from sparsetrace.lowerings.common.joins import keeping_zeros
from sparsetrace.lowerings.common.lookup import find

_KERNELS = private.filter_kernels(ndimage)
_MODE_BY_CODE = ("nearest", "wrap", "reflect", "mirror", "constant", "grid-wrap", "grid-constant")


def _store(out: Any, values: Any) -> None:
    """As the compiled code does, which rounds to an integer type."""
    out[...] = values if out.dtype.kind == "f" else np.trunc(values + np.sign(values) / 2)


@lowers(*find(_KERNELS, "spline_filter1d"))
def spline_filter1d(trace: Trace, x: Any, order: int, axis: int, out: Any, mode: int) -> None:
    def prefilter(units: np.ndarray) -> Any:
        return ndimage.spline_filter1d(units, order, 0, mode=_MODE_BY_CODE[mode])

    out[...] = along_axis(trace, "scipy.ndimage.spline_filter1d", prefilter, x, axis)


def _folded(place: Any, length: int, mode: str) -> Any:
    """A coordinate or an index that may lie outside the array, brought back as a periodic mode does."""
    if length == 1:
        return 0 * place
    if mode == "grid-wrap":
        return place % length
    if mode == "reflect":
        place = place % (2 * length)
        return np.minimum(place, 2 * length - 1 - place)
    place = place % (2 * length - 2)
    return np.minimum(place, 2 * length - 2 - place)


def _taps(at: Any, length: int, order: int, mode: str) -> list[tuple[Any, Any]]:
    """Along one axis, the index and the weight of each B-spline that reaches the coordinates."""
    if mode == "wrap" and length > 1:
        period: float = length - 1
        at = at - period * np.where(at < 0, np.trunc(at / period) - 1, np.where(at > period, np.trunc(at / period), 0))
    elif mode in ("mirror", "reflect") and not order and length > 1:
        # Which way a half is rounded shows only in the nearest sample.
        margin = 0.5 * (mode == "reflect")
        period = 2 * (length - 1 + 2 * margin)
        turned = (at + margin) % period
        is_left_alone = (mode == "mirror") & (at > 0) & (turned < length)
        at = np.where(is_left_alone, turned, np.minimum(turned, period - turned) - margin)
    shifted = at if order % 2 else at + 0.5
    whole = np.floor(shifted)
    part = shifted - whole
    weights: list[Any] = [np.ones(np.shape(at))]
    for degree in range(1, order + 1):
        lower, weights = weights, [0.0]
        for k, weight in enumerate(lower):
            weights[-1:] = weights[-1] + weight * (k + 1 - part) / degree, weight * (part + degree - k - 1) / degree
    places = [whole.astype(np.intp) + (k - order // 2) for k in range(order + 1)]
    if mode == "nearest":
        places = [np.clip(place, 0, length - 1) for place in places]
    elif mode == "grid-constant":
        places = [np.clip(place + 1, 0, length + 1) for place in places]
    else:
        places = [_folded(place, length, mode) for place in places]
    return list(zip(places, weights, strict=True))


def _sampled(trace: Trace, x: Any, coordinates: list[Any], order: int, code: int, fill: Any) -> Any:
    """The spline with the coefficients x, at coordinates that broadcast against each other."""
    mode, shape, x = _MODE_BY_CODE[code], np.shape(x), trace.lift(x, "f")
    if mode == "grid-constant":
        x = np.pad(x, 1, constant_values=fill)
    is_outside: Any = False
    for at, length in zip(coordinates, shape, strict=True) if mode == "constant" else ():
        is_outside = is_outside | (at < 0) | (at > length - 1)
    total: Any = 0.0
    for taps in product(*(_taps(at, length, order, mode) for at, length in zip(coordinates, shape, strict=True))):
        term = x[tuple(place for place, _ in taps)]
        for _, weight in taps:
            term = keeping_zeros(trace, term * weight, weight)
        total = total + term
    return np.where(is_outside, fill, total)


@lowers(*find(_KERNELS, "geometric_transform"))
def geometric_transform(
    trace: Trace,
    x: Any,
    mapping: Any,
    coordinates: Any,
    matrix: Any,
    offset: Any,
    out: Any,
    order: int,
    mode: int,
    fill: Any,
    padding: int,
    args: Any,
    kwargs: Any,
) -> None:
    if mapping is not None:
        if not callable(mapping):
            trace.refuse("scipy.ndimage.geometric_transform has no tracing rule for a compiled mapping")
        mapped = np.array([mapping(place, *args, **kwargs) for place in np.ndindex(out.shape)], float)
        coordinates = mapped.T.reshape(-1, *out.shape)
    elif matrix is not None:
        places = np.indices(out.shape)
        coordinates = [sum(map(np.multiply, row, places), start) for row, start in zip(matrix, offset, strict=True)]
    _store(out, _sampled(trace, x, [at + float(padding) for at in coordinates], order, mode, fill))


@lowers(*find(_KERNELS, "zoom_shift"))
def zoom_shift(
    trace: Trace, x: Any, zoom: Any, shift: Any, out: Any, order: int, mode: int, fill: Any, padding: int, on_grid: bool
) -> None:
    coordinates = []
    for axis, at in enumerate(np.indices(out.shape, float, sparse=True)):
        at = at if shift is None else at + shift[axis]
        if zoom is not None:
            at = (at + 0.5) * zoom[axis] - 0.5 if on_grid else at * zoom[axis]
        coordinates.append(at + padding)
    _store(out, _sampled(trace, x, coordinates, order, mode, fill))
