"""``np.fft``. The shifts are NumPy's own Python code."""

from functools import partial
from typing import Any

import numpy as np

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.layout import in_order_of
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.numpy.fourier import TRANSFORMS, along_axes, along_axis

_KEEPS_ORDER = np.fft.fft(np.ones((2, 2), order="F")).flags.f_contiguous  # the earliest releases give C order


def _like_input(trace: Trace, a: Any, result: Any, arguments: list[Any]) -> Any:
    if any(result is argument for argument in arguments):
        return result
    return in_order_of(trace.operand(a), result) if _KEEPS_ORDER else result.copy("C")


def _one_axis(transform: Any, trace: Trace, a: Any, *args: Any, **kwargs: Any) -> Any:
    return _like_input(trace, a, along_axis(transform, trace, a, *args, **kwargs), [*args, *kwargs.values()])


def _two_axes(transforms: Any, trace: Trace, a: Any, s: Any = None, axes: Any = (-2, -1), *args: Any, **kw: Any) -> Any:
    return _any_axes(transforms, trace, a, s, axes, *args, **kw)


def _any_axes(
    transforms: Any, trace: Trace, a: Any, s: Any = None, axes: Any = None, norm: Any = None, out: Any = None
) -> Any:
    return _like_input(trace, a, along_axes(transforms, trace, a, s, axes, norm, out), [out])


for _name, _transforms in TRANSFORMS.items():
    lowers(*find(np.fft, _name))(partial(_one_axis, _transforms[0]))
    lowers(*find(np.fft, f"{_name}2"))(partial(_two_axes, _transforms))
    lowers(*find(np.fft, f"{_name}n"))(partial(_any_axes, _transforms))
