"""Convolutions and recursive filters of ``scipy.signal``."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import signal

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.basis import along_axis
from sparsetrace.lowerings.common.expansions import underivable
from sparsetrace.lowerings.common.implicit import all_of
from sparsetrace.lowerings.common.indices import held_at_the_point
from sparsetrace.lowerings.common.joins import counted, keeping_zeros, present
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.common.recurrence import recurrence
from sparsetrace.lowerings.scipy.filters import correlation

_PADDING = {
    **dict.fromkeys(["fill", "pad"], "constant"),
    **dict.fromkeys(["wrap", "circular"], "wrap"),
    **dict.fromkeys(["symm", "symmetric"], "symmetric"),
}


@lowers(*find(signal, "convolve2d"))
def convolution(
    trace: Trace, in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    x, kernel = trace.operand(in1), trace.operand(in2)
    if mode not in ("full", "same", "valid") or boundary not in _PADDING or x.ndim != kernel.ndim:
        raise ValueError("a convolution needs a known mode and boundary, and arrays with as many dimensions")
    if mode == "valid" and np.less(x.shape, kernel.shape).any():
        x, kernel = kernel, x
        if np.less(x.shape, kernel.shape).any():
            trace.refuse("A 'valid' convolution needs one array to be as large as the other in every dimension")
    lengths, sizes = np.array(x.shape), np.array(kernel.shape)
    starts, shape = {
        "full": (1 - sizes, lengths + sizes - 1),
        "same": (-(sizes // 2), lengths),
        "valid": (0 * sizes, lengths - sizes + 1),
    }[mode]
    return correlation(trace, x, np.flip(kernel), starts.tolist(), shape.tolist(), _PADDING[boundary], fillvalue)


@lowers(*find(signal, "convolve"))
def convolve(trace: Trace, in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return convolution(trace, in1, in2, mode)


@lowers(*find(signal, "fftconvolve oaconvolve"), named=True)
def convolve_by_transform(function: Any, trace: Trace, in1: Any, in2: Any, mode: str = "full", axes: Any = None) -> Any:
    x, kernel = trace.operand(in1), trace.operand(in2)
    if axes is None and (mode != "valid" or 1 not in x.shape + kernel.shape):
        return convolution(trace, x, kernel, mode)
    shape = function(np.zeros(x.shape), np.zeros(kernel.shape), mode, axes).shape
    others = [k for k in range(x.ndim) if axes is not None and k not in normalize_axis_tuple(axes, x.ndim)]
    # Along the other axes the arrays broadcast, which is a convolution too if either has length 1.
    paired = [k for k in others if x.shape[k] == kernel.shape[k] > 1]
    x, kernel = (np.moveaxis(array, paired, range(len(paired))) for array in (x, kernel))
    batch = x.shape[: len(paired)]
    parts = np.stack([convolution(trace, x[place], kernel[place]) for place in np.ndindex(batch)])
    full = np.moveaxis(parts.reshape(batch + parts.shape[1:]), range(len(paired)), paired)
    return full[*(slice((n - m) // 2, (n - m) // 2 + m) for n, m in zip(full.shape, shape, strict=True))].copy()


@lowers(*find(signal, "correlate2d"))
def correlate2d(
    trace: Trace, in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    x, kernel = trace.operand(in1), trace.operand(in2)
    if mode == "valid" and np.less(x.shape, kernel.shape).any():
        return np.flip(convolution(trace, kernel, np.flip(x).conj(), mode))
    # A window of even size is centered one place later than a convolution's.
    return np.flip(convolution(trace, np.flip(x), kernel.conj(), mode, boundary, fillvalue))


@lowers(*find(signal, "upfirdn"), named=True)
def upfirdn(
    function: Any,
    trace: Trace,
    h: Any,
    x: Any,
    up: int = 1,
    down: int = 1,
    axis: int = -1,
    mode: str = "constant",
    cval: Any = 0,
) -> Any:
    if trace.plain(cval):
        trace.refuse("scipy.signal.upfirdn has no tracing rule for a cval other than zero")
    if mode != "constant":
        if mode in ("minimum", "maximum", "median"):
            trace.refuse(f"scipy.signal.upfirdn has no tracing rule for mode={mode!r}")
        taps = trace.plain(h)
        return along_axis(
            trace, "scipy.signal.upfirdn", lambda units: function(taps, units, up, down, 0, mode), x, axis
        )
    taps, lines = trace.operand(h), np.moveaxis(trace.operand(x), axis, -1)
    count = len(function(np.ones(taps.shape), np.zeros(lines.shape[-1]), up, down))
    # Each result meets every up-th tap, from its own phase on.
    sample, phase = np.divmod(np.arange(count) * down, up)
    total: Any = trace.lift(np.zeros((*lines.shape[:-1], count), np.result_type(taps.dtype, lines.dtype, float)))
    for k in range(-(-len(taps) // up)):
        is_term = (phase + k * up < len(taps)) & (sample >= k) & (sample - k < lines.shape[-1])
        weights = taps[phase[is_term] + k * up]
        total[..., is_term] += keeping_zeros(trace, lines[..., sample[is_term] - k] * weights, weights)
    return np.moveaxis(total, -1, axis)


@lowers(*find(signal, "correlate"))
def correlate(trace: Trace, in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return convolution(trace, in1, np.flip(trace.operand(in2)).conj(), mode)


@lowers(*find(signal, "lfilter"))
def lfilter(trace: Trace, b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    b, a, x = trace.lift(b).ravel(), trace.lift(a).ravel(), trace.lift(x).swapaxes(axis, 0)
    if "c" in (a.kind, b.kind):
        if zi is not None:
            trace.refuse("scipy.signal.lfilter has no tracing rule for complex coefficients together with zi")
        if a.kind == "c":  # the same filter, with a real denominator
            b, a = np.convolve(b, a.conj()), np.convolve(a, a.conj()).real
        real, imag = (lfilter(trace, part, a, x.swapaxes(axis, 0), axis) for part in (b.real, b.imag))
        return real + 1j * imag
    if x.kind == "c" or np.iscomplexobj(zi):
        real, imag = (
            lfilter(trace, b, a, part(x.swapaxes(axis, 0)), axis, None if zi is None else part(zi))
            for part in (np.real, np.imag)
        )
        return trace.complex(real, imag) if zi is None else tuple(map(trace.complex, real, imag))
    # The final state is the part of both convolutions that lies past the end.
    n, delays, lines = len(x), max(len(a), len(b)) - 1, x.reshape(len(x), -1)

    def convolved(taps: Any, samples: Any) -> Any:
        shape = (n + delays, lines.shape[1])
        return correlation(trace, samples, taps[::-1, None], (1 - len(taps), 0), shape, "constant")

    driven = convolved(b, lines) / a[0]
    if zi is not None:
        driven[:delays] += np.broadcast_to(np.swapaxes(zi, axis, 0), (delays, *x.shape[1:])).reshape(delays, -1)
    lags = np.flatnonzero(counted(trace, a[1:])) + 1
    rows, lag = np.nonzero(np.arange(n)[:, None] >= lags)
    y = recurrence(trace, driven[:n], rows, rows - lags[lag], (-a[lags] / a[0])[lag], np.ones(n))
    results = [y] if zi is None else [y, driven[n:] - convolved(a, y)[n:] / a[0]]
    results = [result.reshape(-1, *x.shape[1:]).swapaxes(axis, 0) for result in results]
    if len(a) > 1:
        results = [result.copy("C") for result in results]
    return results[0] if zi is None else tuple(results)


@lowers(*find(signal, "sosfilt"), named=True)
def sosfilt(function: Any, trace: Trace, sos: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    sections, states = np.atleast_2d(trace.operand(sos)), []
    blank = None if zi is None else np.zeros(np.shape(zi))
    leading = np.zeros(sections.shape)
    leading[:, 3:4] = present(trace, sections[:, 3:4].real, fill=1)
    function(leading, np.zeros(np.shape(x)), axis, blank)  # for SciPy's complaints
    for k, section in enumerate(sections):
        x = lfilter(trace, section[:3], np.append(1.0, section[4:]), x, axis, None if zi is None else zi[k])
        if zi is not None:
            x, state = x
            states.append(state)
    return x if zi is None else (x, np.stack(states))


@lowers(*find(signal, "medfilt2d"))
def medfilt2d(trace: Trace, input: Any, kernel_size: Any = 3) -> Any:
    return signal.medfilt(input, kernel_size)


@lowers(*find(signal, "find_peaks"), named=True)
def find_peaks(function: Any, trace: Trace, x: Any, *args: Any, **kwargs: Any) -> Any:
    peaks, found = held_at_the_point(function, trace, x, *args, **kwargs)
    pool = all_of(trace, x, *(option for option in (*args, *kwargs.values()) if trace_of(option) is not None))
    for name, values in found.items():
        if name == "peak_heights":
            found[name] = trace.lift(x, "f")[peaks]
        elif values.dtype.kind == "f":
            found[name] = underivable(
                trace, pool, values, f"The {name} of scipy.signal.find_peaks have no tracing rule"
            )
    return peaks, found
