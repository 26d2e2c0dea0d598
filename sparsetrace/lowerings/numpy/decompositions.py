"""Factorizations, and what is computed from them.

Only Cholesky's is spelled out. For a pattern, the others have NumPy's values and depend on the whole matrix. For
derivatives they are models about NumPy's factors at this point, which keeps NumPy's choice of signs and order.
"""

from functools import partial
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import underivable
from sparsetrace.lowerings.common.implicit import valued_as
from sparsetrace.lowerings.common.joins import (
    counted,
    is_constant,
    keeping_zeros,
    opaque,
    pooled,
    present,
    uncertainty_of,
)
from sparsetrace.lowerings.numpy.linalg import adjoint, matrices, require, solve
from sparsetrace.lowerings.numpy.norms import squared_size
from sparsetrace.rules import CONSTANT, UNKNOWN

_MATRIX = (-2, -1)
_NEGLIGIBLE = 1e-10  # of the largest eigenvalue or singular value
_REPEATED = "Repeated eigenvalues or singular values have no second derivatives, and their vectors no first"
_COMPLEX = "Complex eigenvectors and singular vectors have arbitrary phases, and so no derivatives"
_SPARE = "Vectors that only complete a basis are arbitrary, and have no derivatives"


def _needs_model(trace: Trace, a: TracerArray) -> bool:
    return bool(trace.order and a.size) and not is_constant(trace, a)


def _here(trace: Trace, a: TracerArray) -> np.ndarray:
    """The matrices at this point. One with unknown entries is stood in for by a matrix of full rank."""
    unknown = (trace.certainties(a) == UNKNOWN).any(axis=_MATRIX, keepdims=True)
    return np.where(unknown, np.eye(a.shape[-2], a.shape[-1]), present(trace, a))


def _at_pole(trace: Trace, pool: Any) -> TracerArray:
    """A root of zero that moves with the pool. It marks a point where the derivative is a limit from those beside."""
    return trace.apply("sqrt", trace.apply("displacement", pool))


def _of_whole(trace: Trace, a: Any, factor: np.ndarray, spectrum: np.ndarray | None = None) -> Any:
    pool = pooled(trace, a, _MATRIX)
    if spectrum is not None and spectrum.size and CONSTANT < trace.certainty(a) < UNKNOWN:
        is_repeated = abs(np.diff(spectrum)) <= _NEGLIGIBLE * abs(spectrum).max(axis=-1, keepdims=True)
        pool = _at_pole(trace, pool) if is_repeated.any() else pool
    return opaque(trace, pool if factor.ndim == a.ndim else pool[..., 0], factor)


def completed(trace: Trace, basis: Any, span: Any, found: np.ndarray) -> Any:
    """``basis``, and the further columns of ``found``, which are normal to ``span``. A single one is determined."""
    count, here = basis.shape[-1], trace.values(span)
    spare: Any = found[..., count:]
    if not spare.size:
        return basis.copy("C")
    if spare.shape[-1] == 1 and span.kind == "f" and np.all(np.linalg.matrix_rank(here) == count):
        columns = span @ (np.linalg.pinv(here) @ found[..., :count])  # orthonormal at this point
        normal = spare - columns @ solve(trace, columns.mT @ columns, columns.mT @ spare)
        spare = valued_as(trace, normal / np.sqrt(normal.mT @ normal), spare)
    else:
        spare = underivable(trace, pooled(trace, span, _MATRIX), spare, _SPARE)
    return np.concatenate([basis, spare], -1).copy("C")


@lowers(np.linalg.cholesky)
def cholesky(trace: Trace, a: Any, /, *, upper: bool = False) -> Any:
    a = matrices(trace, a)
    if upper:
        return adjoint(cholesky(trace, adjoint(a)))
    lower = trace.lift(np.zeros(a.shape, a.dtype))
    for k in range(a.shape[-1]):
        used = np.flatnonzero(counted(trace, lower[..., k, :k]).any(axis=tuple(range(a.ndim - 2))))
        column = a[..., k:, k] - (lower[..., k:, used] @ adjoint(lower[..., k : k + 1, used]))[..., 0]
        pivot = column[..., :1].real
        require(trace, ~(pivot <= 0), "Matrix is not positive definite")
        lower[..., k, k : k + 1] = root = np.sqrt(pivot)
        lower[..., k + 1 :, k] = keeping_zeros(trace, column[..., 1:] / root, column[..., 1:])
    return lower


@lowers(np.linalg.qr)
def qr(trace: Trace, a: Any, mode: Any = "reduced") -> Any:
    a = matrices(trace, a, square=False)
    if mode == "raw":
        trace.refuse("numpy.linalg.qr has no tracing rule for mode='raw'")
    here = np.linalg.qr(_here(trace, a), "reduced" if mode == "r" else mode)
    count = min(a.shape[-2:])
    # A column of Q depends on the columns of the matrix up to its own.
    pools = np.cumsum(pooled(trace, a, -2), -1)[..., np.minimum(np.arange(here.Q.shape[-1]), count - 1)]
    q: Any = opaque(trace, pools, here.Q)
    if _needs_model(trace, a):
        triangle = here.R[..., :count, :count]
        if (np.linalg.matrix_rank(triangle) < count).any():
            trace.refuse("numpy.linalg.qr has no derivative for columns of Q that the matrix does not determine")
        nearly_q = a[..., :count] @ np.linalg.inv(triangle)
        q = adjoint(solve(trace, cholesky(trace, adjoint(nearly_q) @ nearly_q), adjoint(nearly_q)))
        q = completed(trace, q, a, here.Q)
    r = np.triu(adjoint(q) @ a)
    return r if mode == "r" else type(here)(q.copy("C"), r)


def _perturbed(trace: Trace, values: Any, basis: Any, change: Any, count: int, with_vectors: bool) -> tuple[Any, Any]:
    """The first ``count`` eigenpairs of a Hermitian matrix after a change, by perturbation theory to second order."""
    own = np.eye(values.shape[-1], count, dtype=bool)
    gaps = np.where(own, np.inf, values[..., None, :count] - values[..., None])
    scale = np.abs(values).max(axis=-1)[..., None, None]
    is_close = np.abs(gaps) <= _NEGLIGIBLE * scale
    gaps, is_repeated = np.where(is_close, np.inf, gaps), is_close.any(axis=-2)
    moved = change @ basis[..., :count]
    shifts = np.sum(basis[..., :count].conj() * moved, -2).real
    if trace.order == 1 and not with_vectors:
        return values[..., :count] + shifts, None
    coupling = adjoint(basis) @ moved
    mixing = coupling * (1 / gaps)
    if trace.order == 2:
        second_shifts = np.sum(coupling.conj() * mixing, -2).real
        if with_vectors:
            again = adjoint(basis) @ (change @ (basis @ mixing)) - mixing * shifts[..., None, :]
            mixing = mixing + again * (1 / gaps) - own * np.sum(mixing**2, -2, keepdims=True) / 2
        shifts = shifts + second_shifts
    values = _undefined(trace, values[..., :count] + shifts, is_repeated & (trace.order == 2), _REPEATED, change)
    if not with_vectors:
        return values, None
    if basis.dtype.kind == "c":
        return values, _undefined(trace, basis @ (own + mixing), True, _COMPLEX)
    return values, _undefined(trace, basis @ (own + mixing), is_repeated[..., None, :], _REPEATED, change)


def _undefined(trace: Trace, result: Any, where: Any, reason: str, matrix: Any = None) -> Any:
    """The same values. Those that have no derivatives are refused, but only if f uses them.

    If a change of the ``matrix`` gives them some, f may still be smooth, as a matrix function is.
    """
    if (where := np.broadcast_to(where, result.shape)).any():
        pool = pooled(trace, result if matrix is None else matrix, None).reshape(())
        result[where] = opaque(trace, pool if matrix is None else _at_pole(trace, pool), trace.values(result[where]))
        trace.refuse_if_used(result[where], reason, unless_smooth=matrix is not None)
    return result


def _hermitian(trace: Trace, a: Any, triangle: str) -> TracerArray:
    """The matrix that one triangle stands for."""
    if triangle.upper() not in ("L", "U"):
        raise ValueError("UPLO argument must be 'L' or 'U'")
    a = matrices(trace, a)
    a = a if triangle.upper() == "L" else adjoint(a)
    return np.where(np.eye(a.shape[-1]), a.real, np.where(np.tri(a.shape[-1]), a, adjoint(a)))


@lowers(np.linalg.eigvalsh)
def eigvalsh(trace: Trace, a: Any, UPLO: Any = "L") -> Any:
    a = _hermitian(trace, a, UPLO)
    here = _here(trace, a)
    if _needs_model(trace, a):
        return _perturbed(trace, *np.linalg.eigh(here), a - here, a.shape[-1], with_vectors=False)[0]
    return _of_whole(trace, a, values := np.linalg.eigvalsh(here), values)


@lowers(np.linalg.eigh)
def eigh(trace: Trace, a: Any, UPLO: Any = "L") -> Any:
    a = _hermitian(trace, a, UPLO)
    here = _here(trace, a)
    pairs = np.linalg.eigh(here, UPLO)
    if _needs_model(trace, a):
        return type(pairs)(*_perturbed(trace, *pairs, a - here, a.shape[-1], with_vectors=True))
    return type(pairs)(*(_of_whole(trace, a, factor, pairs[0]) for factor in pairs))


def _with_zero(sizes: np.ndarray) -> np.ndarray:
    """A singular value of zero meets its own negative."""
    return np.concatenate([sizes, np.zeros_like(sizes[..., :1])], -1)


@lowers(np.linalg.svd)
def svd(trace: Trace, a: Any, full_matrices: Any = True, compute_uv: Any = True, hermitian: bool = False) -> Any:
    a = _hermitian(trace, a, "L") if hermitian else matrices(trace, a, square=False)
    here = _here(trace, a)
    factors = np.linalg.svd(here, full_matrices, compute_uv, hermitian)
    if not _needs_model(trace, a):
        whole = partial(_of_whole, trace, a, spectrum=_with_zero(factors.S if compute_uv else factors))
        return type(factors)(*map(whole, factors)) if compute_uv else whole(factors)
    (m, n), count = a.shape[-2:], min(a.shape[-2:])
    u, sizes, vh = np.linalg.svd(here, hermitian=hermitian)
    if compute_uv:
        u[..., :count], vh[..., :count, :] = factors.U[..., :count], factors.Vh[..., :count, :]
    # Singular values are eigenvalues of [[0, A], [A*, 0]], as are their negatives and zero for each spare vector.
    v, zeros = adjoint(vh), lambda rows, columns: np.zeros((*a.shape[:-2], rows, columns))
    upper, lower = u[..., :count] / np.sqrt(2), v[..., :count] / np.sqrt(2)
    basis = np.block(
        [[upper, upper, u[..., count:], zeros(m, n - count)], [lower, -lower, zeros(n, m - count), v[..., count:]]]
    )
    values = np.concatenate([sizes, -sizes, zeros(1, abs(m - n))[..., 0, :]], -1)
    change = np.block([[zeros(m, m), a - here], [adjoint(a - here), zeros(n, n)]])
    sizes, vectors = _perturbed(trace, values, basis, change, count, compute_uv)
    if not compute_uv:
        return sizes
    left = completed(trace, np.sqrt(2) * vectors[..., :m, :], a, factors.U)
    right = completed(trace, np.sqrt(2) * vectors[..., m:, :], adjoint(a), adjoint(factors.Vh))
    return type(factors)(left, sizes, adjoint(right).copy("C"))


@lowers(np.linalg.pinv)
def pinv(trace: Trace, a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = 1e-15) -> Any:
    a = _hermitian(trace, a, "L") if hermitian else matrices(trace, a, square=False)
    cutoff = trace.plain(rtol if rcond is None else rcond)
    cutoffs = np.broadcast_to(max(a.shape[-2:]) * np.finfo(float).eps if cutoff is None else cutoff, a.shape[:-2])
    result = trace.lift(np.zeros(a.mT.shape, a.dtype))
    for index in np.ndindex(a.shape[:-2] if a.size else 0):
        result[index] = _pseudoinverse(trace, a[index], cutoffs[index])
    return result


def _pseudoinverse(trace: Trace, a: TracerArray, cutoff: Any) -> Any:
    from scipy.sparse import block_array, csgraph, csr_array

    # Rows and columns that no chain of entries links stay apart, whatever the rank is.
    here, links = _here(trace, a), csr_array(counted(trace, a))
    count, parts = csgraph.connected_components(block_array([[None, links], [links.T, None]]))
    of_row, of_column = parts[: len(a)], parts[len(a) :]
    linked = of_column[:, None] == of_row
    if not _needs_model(trace, a):
        pools = trace.sums(pooled(trace, a, 1), of_row, count)[of_row]
        pools = pools + uncertainty_of(trace, a, None)[0]  # the cutoff is relative to the whole matrix
        return np.where(linked, opaque(trace, pools, np.linalg.pinv(here, cutoff)), 0)
    u, sizes, vh = np.linalg.svd(here, full_matrices=False)
    kept = sizes > cutoff * sizes[0]
    if (sizes[~kept] > _NEGLIGIBLE * sizes[0]).any():
        trace.refuse("A pseudoinverse that cuts off singular values that are not zero has no rule for its derivatives")
    # Bases of the column space and the row space, which follow the matrix for as long as its rank stays.
    columns, rows = a @ (adjoint(vh[kept]) / sizes[kept]), adjoint(a) @ (u[:, kept] / sizes[kept])
    return np.where(linked, rows @ solve(trace, adjoint(columns) @ a @ rows, adjoint(columns)), 0)


@lowers(np.linalg.lstsq)
def lstsq(trace: Trace, a: Any, b: Any, rcond: Any = None) -> Any:
    a, b = matrices(trace, a, square=False), trace.lift(b)
    _, residuals, rank, sizes = np.linalg.lstsq(_here(trace, a), np.zeros(b.shape), rcond)
    x = pinv(trace, a, np.finfo(float).eps if rcond is not None and rcond < 0 else rcond, rtol=None) @ b
    if residuals.size:
        residuals = np.sum(squared_size(b - a @ x), 0).reshape(-1)
    if trace.certainty(a) == UNKNOWN:
        rank = trace.result(trace.apply("add", rank, uncertainty_of(trace, a, None)[0, 0], "i"))
    return x, residuals, rank, svd(trace, a, compute_uv=False) if a.size else sizes


@lowers(np.linalg.matrix_rank)
def matrix_rank(trace: Trace, A: Any, *args: Any, **kwargs: Any) -> Any:
    a = matrices(trace, np.atleast_2d(A), square=False)
    rank = np.linalg.matrix_rank(_here(trace, a), *trace.plain(args), **kwargs)
    return trace.result(trace.apply("add", rank, uncertainty_of(trace, a, _MATRIX)[..., 0, 0], "i"))


@lowers(np.linalg.cond)
def cond(trace: Trace, x: Any, p: Any = None) -> Any:
    if p not in (None, 2, -2):
        return np.linalg.norm(x, p, _MATRIX) * np.linalg.norm(np.linalg.inv(x), p, _MATRIX)
    sizes = svd(trace, x, compute_uv=False)
    return sizes[..., -1] / sizes[..., 0] if p == -2 else sizes[..., 0] / sizes[..., -1]
