"""Plain calls of f, at the given point and a step away from it."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsetrace.derivatives.steps import GOLDEN_RATIO, IMAGINARY_STEP
from sparsetrace.frontend.arguments.call import Arguments, Call
from sparsetrace.frontend.arguments.contents import is_record
from sparsetrace.frontend.arguments.outputs import Outputs, plain_outputs
from sparsetrace.frontend.arguments.records import output_record
from sparsetrace.frontend.arguments.structure import leaves

Shift = tuple[np.ndarray, np.ndarray]  # the inputs to move, and by how much


def change_of(call: Call, x: np.ndarray, center: np.ndarray, weights: np.ndarray | None, shift: Shift) -> Any:
    moved = x.copy()
    np.add.at(moved, *shift)
    outputs = call.evaluate(moved)
    if len(outputs) != len(center):
        raise ValueError(f"f returns {len(center)} outputs at this point, but {len(outputs)} a small step away")
    with np.errstate(invalid="ignore"):  # an output that is infinite here may well be of no interest
        change = outputs.imag if x.dtype == complex else outputs - center
        return change if weights is None else weights[weights != 0] @ change[weights != 0]


def evaluate_center(call: Call, x: np.ndarray) -> tuple[Outputs, Any]:
    """The outputs, and the same as f returned them."""
    result = call.plain_result(Arguments(x, call.parameters))
    outputs = plain_outputs(result, x.dtype) if x.dtype == complex else call.own_outputs(result)
    center = outputs.flat
    if x.dtype == complex and len(center) and not any(np.iscomplexobj(leaf) for leaf in _leaves(result)):
        raise TypeError(
            "f returned real values for complex inputs, so the complex step cannot see through it. "
            "Keep its arrays complex, or use backend='central-difference'."
        )
    if center.imag[np.isfinite(center)].any():
        raise ValueError("f has complex values at this real point, so the complex step does not apply")
    return outputs, result


def warn_unless_analytic(call: Call, reach: np.ndarray) -> None:
    """Hold a complex step against real differences, along one line that goes at most ``reach`` from the inputs.

    It only warns, since the differences may be the ones at fault: rounding can swallow a term of f whole.
    """
    step = reach * (1 + np.arange(len(reach)) * GOLDEN_RATIO % 1) / 4  # unequal, so that faults cannot cancel
    start = call.inputs + step  # off any tie at the inputs
    lengths = 1.0, 0.4, 0.15
    with np.errstate(all="ignore"):
        here = call.evaluate(start + 1j * IMAGINARY_STEP * step)
        ends = [call.evaluate(start + length * step + 0j).real for length in lengths]
        if any(end.shape != here.shape for end in ends):
            return
        claimed = here.imag / IMAGINARY_STEP
        slopes = np.array([(end - here.real) / length for end, length in zip(ends, lengths, strict=True)])
        error = 100 * np.ptp(slopes, axis=0) + 1e-13 * abs(here.real) + 1e-4 * abs(claimed)
        wrong = np.flatnonzero(np.minimum(abs(slopes[-1] - claimed), abs(slopes[-1])) > error)
    if len(wrong):
        warnings.warn(
            f"the complex step disagrees with real differences in output {wrong[0]}, so its derivatives are probably "
            "wrong. It needs an analytic f: no abs, norm, real or conj, and nothing stored in a real array. "
            "Use backend='central-difference' otherwise.",
            RuntimeWarning,
            stacklevel=5,
        )


def precision_of(result: Any) -> float:
    """Code that works in single precision needs far longer steps."""
    dtypes: set[Any] = {np.asarray(leaf).dtype for leaf in _leaves(result)} | {np.dtype(float)}
    return max(float(np.finfo(dtype).eps) for dtype in dtypes if dtype.kind in "fc")


def _leaves(result: Any) -> Iterator[Any]:
    for _, leaf in leaves(result, ""):
        yield from _leaves(output_record(leaf).variables) if is_record(leaf) else [leaf]
