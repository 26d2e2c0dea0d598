"""The keywords that all generalized ufuncs take, such as ``matmul`` and ``vecdot``."""

import re
from typing import Any

import numpy as np

from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.numpy.ufuncs import deliver


def with_keywords(ufunc: np.ufunc, trace: Trace, a: Any, b: Any, out: Any, options: dict[str, Any]) -> Any:
    """The product by its plain rule, with the axes, the type and the layout that the keywords ask for."""
    operands = [trace.operand(a), trace.operand(b)]
    blank = np.asarray(ufunc(*(np.zeros(each.shape, each.dtype) for each in operands), **options))
    cores = [len(core.split(",")) if core else 0 for core in re.findall(r"\((.*?)\)", str(ufunc.signature))]
    cores[:2] = (min(count, each.ndim) for count, each in zip(cores, operands, strict=False))
    axes = options.get("axes") or [(options["axis"],)] * 3 if {"axes", "axis"} & options.keys() else []
    for k, (moved, count) in enumerate(zip(axes[:2], cores, strict=False)):
        operands[k] = np.moveaxis(operands[k], moved, range(-count, 0))
    if options.get("dtype") is not None or options.get("signature") is not None:
        operands = [each.astype(blank.dtype) for each in operands]
    result: Any = trace.lift(ufunc(*operands))
    if options.get("keepdims"):
        result = np.expand_dims(result, axes[2] if len(axes) > 2 else -1)
    elif len(axes) > 2 and cores[2]:
        result = np.moveaxis(result, range(-np.size(axes[2]), 0), axes[2])
    cells = np.empty_like(blank, result.cells.dtype)
    cells[...] = result.cells
    return deliver(trace, result.like(cells), out, casting=options.get("casting", "same_kind"))
