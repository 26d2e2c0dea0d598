"""``np.fft``. The shifts are NumPy's own Python code."""

from functools import partial
from typing import Any

import numpy as np

from sparsetrace.frontend.libraries.fourier import TRANSFORMS, along_axes, along_axis
from sparsetrace.frontend.libraries.lookup import find, serves
from sparsetrace.frontend.trace import Trace


def _one_axis(transform: Any, trace: Trace, a: Any, *args: Any, **kwargs: Any) -> Any:
    return along_axis(transform, trace, a, *args, **kwargs)


def _two_axes(transforms: Any, trace: Trace, a: Any, s: Any = None, axes: Any = (-2, -1), *args: Any, **kw: Any) -> Any:
    return _any_axes(transforms, trace, a, s, axes, *args, **kw)


def _any_axes(
    transforms: Any, trace: Trace, a: Any, s: Any = None, axes: Any = None, norm: Any = None, out: Any = None
) -> Any:
    return along_axes(transforms, trace, a, s, axes, norm, out)


for _name, _transforms in TRANSFORMS.items():
    serves(find(np.fft, _name))(partial(_one_axis, _transforms[0]))
    serves(find(np.fft, f"{_name}2"))(partial(_two_axes, _transforms))
    serves(find(np.fft, f"{_name}n"))(partial(_any_axes, _transforms))
