"""Hermitian band matrices, and Toeplitz systems, of ``scipy.linalg``."""

from typing import Any

import numpy as np
from scipy import linalg

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import keeping_zeros
from sparsetrace.lowerings.common.lookup import find, unbatched
from sparsetrace.lowerings.numpy.linalg import matrices, require
from sparsetrace.lowerings.scipy.linalg import solve_banded
from sparsetrace.rules import UNKNOWN


def _adjoint_bands(bands: Any, lower: bool) -> Any:
    """The other triangle. Its unused corner is filled from this one's."""
    width = len(bands)
    return np.stack([np.roll(bands[-1 - k], width - 1 - k if lower else -k) for k in range(width)]).conj()


def _both_triangles(trace: Trace, ab: Any, lower: bool) -> tuple[Any, Any]:
    bands = matrices(trace, ab, square=False)
    other = _adjoint_bands(bands, lower)
    return (other, bands) if lower else (bands, other)


@lowers(*unbatched(linalg, "solveh_banded"))
def solveh_banded(
    trace: Trace,
    ab: Any,
    b: Any,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    lower: bool = False,
    check_finite: bool = True,
) -> Any:
    above, below = _both_triangles(trace, ab, lower)
    if trace.certainty(below) < UNKNOWN:
        linalg.cholesky_banded(trace.values(below), lower=True, check_finite=False)  # for SciPy's complaint
    return solve_banded(trace, (len(below) - 1,) * 2, np.concatenate([above[:-1], below[:1].real, below[1:]]), b)


@lowers(*unbatched(linalg, "cholesky_banded"))
def cholesky_banded(
    trace: Trace, ab: Any, overwrite_ab: bool = False, lower: bool = False, check_finite: bool = True
) -> Any:
    bands = trace.lift(_both_triangles(trace, ab, lower)[1]).copy()
    width, n = bands.shape
    rows, columns = np.tril_indices(width - 1)
    for k in range(n):
        pivot, reach = bands[0, k].real, min(width, n - k)
        require(trace, ~(pivot <= 0), f"{k + 1}-th leading minor not positive definite")
        bands[0, k] = root = np.sqrt(pivot)
        bands[1:reach, k] = column = keeping_zeros(trace, bands[1:reach, k] / root, bands[1:reach, k])
        i, j = rows[rows < reach - 1], columns[rows < reach - 1]
        bands[i - j, k + 1 + j] -= np.outer(column, column.conj())[i, j]
    return bands if lower else _adjoint_bands(bands, True)


@lowers(*find(linalg, "cho_solve_banded"))
def cho_solve_banded(trace: Trace, cb_and_lower: Any, b: Any, overwrite_b: bool = False, check_finite: Any = 1) -> Any:
    above, below = _both_triangles(trace, *cb_and_lower)
    return solve_banded(trace, (0, len(above) - 1), above, solve_banded(trace, (len(below) - 1, 0), below, b))


@lowers(*find(linalg, "solve_toeplitz"))
def solve_toeplitz(trace: Trace, c_or_cr: Any, b: Any, check_finite: bool = True) -> Any:
    return np.linalg.solve(linalg.toeplitz(*c_or_cr) if isinstance(c_or_cr, tuple) else linalg.toeplitz(c_or_cr), b)
