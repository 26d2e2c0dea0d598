"""The bands of a banded result."""

import warnings

import scipy.sparse as sp

from sparsetrace.derivatives.formats import bands_of
from sparsetrace.derivatives.recorder import Target
from sparsetrace.derivatives.sparsity import Sparsity
from sparsetrace.detection.sparsity import detect
from sparsetrace.errors import LimitError, SparsetraceError, TracingError
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.running.options import Options


def lasting_bands(
    target: Target, options: Options, sparsity: Sparsity, probe: bool, matrix: sp.csr_array, call: Call
) -> tuple[int, int]:
    """A solver is told the bands once, so they should hold on every branch and at every time."""
    if sparsity.given is not None or probe:
        return bands_of(matrix)
    floats = tuple(k for k, arg in enumerate(call.args) if isinstance(arg, float) and k not in call.argnums)
    refusal: SparsetraceError | None = None
    for varying in dict.fromkeys([floats, ()]):
        anytime = target.call(call.args, call.kwargs, varying)
        try:
            matrix = detect(
                anytime, options, hessian=sparsity.partition == "symmetric", max_entries=sparsity.limits.max_entries
            )
            break
        except (TracingError, LimitError) as error:
            refusal = error
    bands = bands_of(matrix)
    if refusal is not None and bands != (matrix.shape[0] - 1, matrix.shape[1] - 1):
        warnings.warn(
            f"the bands {bands} hold for these arguments, but no pattern for all arguments could be traced. A "
            "later nonzero outside them raises ValueError; to rule that out, pass bands=(lower, upper). "
            f"The obstacle: {refusal.reason}",
            RuntimeWarning,
            stacklevel=6,
        )
    return bands
