"""``scipy.fft``. Its transforms are instances of one compiled type, and are told apart by name."""

import inspect
from functools import partial
from typing import Any

from scipy import fft

from sparsetrace.frontend.interception._hooks import unhooked
from sparsetrace.frontend.interception.hooks import CALLED_INSTANCES
from sparsetrace.frontend.libraries.fourier import TRANSFORMS, along_axes, along_axis, trigonometric_transform
from sparsetrace.frontend.libraries.lookup import find, serves
from sparsetrace.frontend.trace import Trace

_TRIGONOMETRIC = ("dct", "idct", "dst", "idst")


def transform(trace: Trace, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Also serves ``scipy.fftpack``, whose functions have the same names, and ``shape`` for ``s``."""
    name = function.__name__.rstrip("2n")
    if name not in (*TRANSFORMS, *_TRIGONOMETRIC):
        trace.refuse(f"scipy.fft.{function.__name__} has no tracing rule")
    bound = inspect.signature(unhooked(function)).bind(*args, **kwargs)
    bound.apply_defaults()
    given, norm = bound.arguments, bound.arguments.get("norm")
    if name in TRANSFORMS:
        transforms = TRANSFORMS[name]
    else:
        inverse = name.startswith("i")
        if inverse and norm is None and "fftpack" in function.__module__:
            norm = "forward"  # its inverses are not scaled
        options = {"sine": "dst" in name, "inverse": inverse, "type": given["type"], "even": given.get("orthogonalize")}
        transforms = (partial(trigonometric_transform, **options), partial(trigonometric_transform, **options))
    if name == function.__name__:
        return along_axis(transforms[0], trace, given["x"], given["n"], given["axis"], norm)
    return along_axes(transforms, trace, given["x"], given.get("s", given.get("shape")), given["axes"], norm)


def serve_directly(functions: list[Any]) -> None:
    serves(functions, named=True)(lambda function, trace, *args, **kwargs: transform(trace, function, *args, **kwargs))


if inspect.isfunction(fft.fft):
    serve_directly(find(fft, " ".join(f"{name} {name}2 {name}n" for name in (*TRANSFORMS, *_TRIGONOMETRIC))))
else:
    CALLED_INSTANCES.add(type(fft.fft))
    serves([type(fft.fft)])(transform)
