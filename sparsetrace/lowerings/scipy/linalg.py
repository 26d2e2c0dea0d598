"""``scipy.linalg``, in terms of ``np.linalg`` and sparse elimination."""

from math import factorial
from typing import Any, NoReturn

import numpy as np
from scipy import linalg

from sparsetrace.frontend.values._values import Traced
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.joins import counted, is_open, opaque, present, uncertainty_of
from sparsetrace.lowerings.common.lookup import find, unbatched
from sparsetrace.lowerings.numpy.linalg import adjoint, matrices
from sparsetrace.lowerings.numpy.where import choose_between
from sparsetrace.lowerings.scipy.elimination import solve_entries

_LEAST_UNSCALED = 1e-140
_SAFE_SQUARINGS = 12
_SERIES_TERMS = 18  # enough for a matrix whose norm is below 1/2, and for two derivatives
_SYMMETRIC = ("sym", "symmetric")
_HERMITIAN = ("her", "hermitian", "pos", "positive definite")
_BANDS = {"diagonal": (0, 0), "tridiagonal": (1, 1), "upper triangular": (0, None), "lower triangular": (None, 0)}


def mirrored(a: Any, lower: bool, conjugate: bool = True) -> Any:
    """The matrix of which LAPACK reads one triangle."""
    half = a if lower else adjoint(a) if conjugate else a.mT
    below = np.tri(a.shape[-1], k=-1, dtype=bool)
    if not conjugate:
        return np.where(below.T, half.mT, half)
    return np.where(below, half, np.where(below.T, adjoint(half), half.real))


def _as_assumed(a: Any, assume_a: str | None, lower: bool) -> Any:
    if assume_a in _SYMMETRIC + _HERMITIAN:
        return mirrored(a, lower, assume_a in _HERMITIAN)
    below, above = _BANDS.get(assume_a or "", (None, None))
    a = a if below is None else np.triu(a, -below)
    return a if above is None else np.tril(a, above)


def _transposed(a: Any, trans: Any) -> Any:
    return a if trans in (0, "N") else a.mT if trans in (1, "T") else adjoint(a)


@lowers(linalg.solve)
def solve(
    trace: Trace,
    a: Any,
    b: Any,
    lower: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    assume_a: str | None = None,
    transposed: bool = False,
) -> Any:
    a = _as_assumed(matrices(trace, np.atleast_2d(a)), assume_a, lower)
    return np.linalg.solve(_transposed(a, int(transposed)), np.atleast_1d(b))


@lowers(*(function for function in private.array_api_solve() if function is not np.linalg.solve))
def solve_in_array_api(trace: Trace, a: Any, b: Any, /) -> Any:
    return np.linalg.solve(a, b)


@lowers(linalg.inv)
def inv(trace: Trace, a: Any, *_: bool, assume_a: str | None = None, lower: bool = False, **__: bool) -> Any:
    return np.linalg.inv(_as_assumed(matrices(trace, a), assume_a, lower))


@lowers(linalg.det)
def det(trace: Trace, a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    return np.linalg.det(a)


@lowers(linalg.norm)
def norm(trace: Trace, a: Any, ord: Any = None, axis: Any = None, keepdims: bool = False, check_finite: Any = 1) -> Any:
    if ord not in (None, 2) or axis is not None or keepdims or np.ndim(a) != 1 or not np.size(a):
        return np.linalg.norm(a, ord, axis, keepdims)
    # SciPy gives a vector to BLAS, which scales it, so that no square leaves the range of a float.
    vector = trace.lift(a)
    if trace.order:
        total = trace.apply("stop_gradient", abs(vector)).sum()
        if not present(trace, (total > 1 / _LEAST_UNSCALED) | ((total < _LEAST_UNSCALED) & (total > 0))):
            return np.linalg.norm(vector)
    scale = np.clip(trace.apply("stop_gradient", abs(vector).max()), 1e-300, 1e300)
    return scale * np.linalg.norm(vector / scale)


@lowers(linalg.solve_triangular)
def solve_triangular(
    trace: Trace, a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, *_: Any, **__: Any
) -> Any:
    a = matrices(trace, a)
    a = np.where(np.eye(a.shape[-1], dtype=bool) & unit_diagonal, 1, np.tril(a) if lower else np.triu(a))
    return np.linalg.solve(_transposed(a, trans), b)


@lowers(linalg.cholesky)
def cholesky(trace: Trace, a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    a = matrices(trace, a)
    return np.linalg.cholesky(a) if lower else adjoint(np.linalg.cholesky(adjoint(a)))


@lowers(linalg.cho_factor)
def cho_factor(trace: Trace, a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    triangle = np.tri(np.shape(a)[-1], dtype=bool)
    return np.where(triangle if lower else triangle.T, cholesky(trace, a, lower), a), lower


@lowers(linalg.cho_solve)
def cho_solve(trace: Trace, c_and_lower: Any, b: Any, overwrite_b: bool = False, check_finite: bool = True) -> Any:
    factor, lower = c_and_lower
    first, second = ("N", "C") if lower else ("C", "N")
    return solve_triangular(trace, factor, solve_triangular(trace, factor, b, first, lower), second, lower)


class _Factors(Traced):
    """Stands in for both results of ``lu_factor``. Pivots follow the values, so it serves only ``lu_solve``."""

    def __init__(self, trace: Trace, matrix: TracerArray) -> None:
        self.context, self.matrix = trace, matrix

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__") and name != "__array__":
            raise AttributeError(name)
        self.context.refuse("The LU factors of a traced matrix can only be passed to scipy.linalg.lu_solve")


@lowers(linalg.lu_factor)
def lu_factor(trace: Trace, a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    return (_Factors(trace, matrices(trace, a).copy()),) * 2


@lowers(linalg.lu_solve)
def lu_solve(trace: Trace, lu_and_piv: Any, b: Any, trans: int = 0, *_: Any, **__: Any) -> Any:
    lu, pivots = lu_and_piv
    if type(lu) is _Factors:
        return np.linalg.solve(_transposed(lu.matrix, trans), b)
    order = np.arange(len(lu))
    for row, pivot in enumerate(trace.plain(pivots)):
        order[[row, pivot]] = order[[pivot, row]]
    if trans:
        x = solve_triangular(trace, lu, solve_triangular(trace, lu, b, trans), trans, True, True)
        return x[np.argsort(order)]
    return solve_triangular(trace, lu, solve_triangular(trace, lu, trace.lift(b)[order], 0, True, True))


@lowers(*unbatched(linalg, "solve_banded"))
def solve_banded(trace: Trace, l_and_u: Any, ab: Any, b: Any, *_: Any, **__: Any) -> Any:
    (below, above), ab, b = l_and_u, trace.lift(ab), trace.lift(b)
    if ab.shape != (below + above + 1, len(b)):
        raise ValueError(f"bands of shape {ab.shape} do not fit l_and_u = {l_and_u} and b of shape {b.shape}")
    bands, columns = np.nonzero(counted(trace, ab))
    inside = (columns + bands >= above) & (columns + bands < len(b) + above)
    bands, columns = bands[inside], columns[inside]
    return solve_entries(trace, columns + bands - above, columns, ab[bands, columns], b)


@lowers(*find(linalg, "block_diag"))
def block_diag(trace: Trace, *blocks: Any) -> Any:
    arrays = trace.lift_alike([np.atleast_2d(block) for block in blocks])
    if any(array.ndim > 2 for array in arrays):
        trace.refuse("scipy.linalg.block_diag has no tracing rule for stacks of matrices")
    corners = np.cumsum([(0, 0), *(array.shape for array in arrays)], axis=0)
    result = trace.lift(np.zeros(corners[-1]), arrays[0].kind)
    for array, start, stop in zip(arrays, corners, corners[1:], strict=False):
        result[*map(slice, start, stop)] = array
    return result


@lowers(linalg.expm)
def expm(trace: Trace, A: Any) -> Any:
    a = matrices(trace, A)
    if a.ndim > 2:
        return np.stack([expm(trace, matrix) for matrix in a])
    if is_open(trace, a):
        return _exponential_pattern(trace, a)
    size = np.abs(present(trace, a)).sum(axis=0).max(initial=0)
    # The series must also be long enough for a path through any two entries, or a pattern would miss entries.
    halvings = max(int(np.frexp(size)[1]) + 1, (3 * len(a) // _SERIES_TERMS).bit_length())
    scaled, identity = a / 2.0**halvings, np.eye(len(a))
    result = identity / factorial(_SERIES_TERMS)
    for k in reversed(range(1, _SERIES_TERMS)):
        result = scaled @ result + identity / factorial(k)
    excess = scaled @ result
    result, diagonal = excess + identity, np.diag_indices(len(a))
    for _ in range(halvings):
        result = result @ result
        if halvings > _SAFE_SQUARINGS:
            # Beside a fast rate, a slow one is lost in the 1 of the diagonal. The excess over the identity keeps it.
            excess = excess @ excess + 2 * excess
            result[diagonal] = np.where(abs(excess[diagonal]) < 0.5, 1 + excess[diagonal], result[diagonal])
    # SciPy's approximant is right to rounding in the norm only, so a tiny entry of it may have no right digit.
    trace.routine_error = max(trace.routine_error, 1e-14 * np.abs(trace.values(result)).max(initial=0))
    return result


def _exponential_pattern(trace: Trace, a: TracerArray) -> Any:
    """An entry depends on those that lie on a path from its row to its column."""
    reaches = counted(trace, a) | np.eye(len(a), dtype=bool)
    for _ in range(len(a).bit_length()):
        reaches = reaches @ reaches
    pools = reaches @ (a.real + a.imag) @ reaches + uncertainty_of(trace, a).sum()
    return choose_between(trace, reaches, opaque(trace, pools, linalg.expm(present(trace, a))), 0.0)
