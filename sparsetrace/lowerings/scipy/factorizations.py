"""The eigenproblems and factorizations of ``scipy.linalg``: models from ``np.linalg``, with SciPy's signs and order."""

from typing import Any

import numpy as np
from scipy import linalg

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import underivable
from sparsetrace.lowerings.common.implicit import all_of, matrix_here, needs_model, turns_complex, valued_as
from sparsetrace.lowerings.common.indices import any_index, at_this_point
from sparsetrace.lowerings.common.joins import is_open, opaque, present, uncertainty_of
from sparsetrace.lowerings.common.lookup import unbatched
from sparsetrace.lowerings.numpy.decompositions import completed
from sparsetrace.lowerings.numpy.eigenvalues import eigenpairs
from sparsetrace.lowerings.numpy.linalg import adjoint, matrices
from sparsetrace.lowerings.scipy.linalg import mirrored


def _signs(trace: Trace, ours: Any, theirs: np.ndarray) -> np.ndarray:
    """What turns each of our columns into SciPy's."""
    return np.where(np.sum(trace.values(ours).conj() * theirs, 0).real < 0, -1.0, 1.0)


def _hermitian_pairs(trace: Trace, a: Any, b: Any, kind: int, found: Any, chosen: slice) -> Any:
    """``found`` is SciPy's result: values, or values and vectors. ``chosen`` says which of them all it has."""
    with_vectors = isinstance(found, tuple)
    if not needs_model(trace, a, b):
        pool = all_of(trace, a, b)
        return tuple(opaque(trace, pool, part) for part in found) if with_vectors else opaque(trace, pool, found)
    back = None
    if b is not None:
        lower = np.linalg.cholesky(b)
        inverse = adjoint(np.linalg.inv(lower))
        inward, back = inverse if kind == 1 else lower, lower if kind == 3 else inverse
        a = adjoint(inward) @ a @ inward
    if not with_vectors:
        return valued_as(trace, np.linalg.eigvalsh(a)[chosen], found)
    values, vectors = np.linalg.eigh(a)
    vectors = vectors[:, chosen] if back is None else back @ vectors[:, chosen]
    return valued_as(trace, values[chosen], found[0]), valued_as(
        trace, vectors * _signs(trace, vectors, found[1]), found[1]
    )


def _within(trace: Trace, a: Any, b: Any, kind: int, bounds: Any) -> slice:
    """The places of the eigenvalues in an interval."""
    here = (None if m is None else at_this_point(trace, m, "a choice of eigenvalues by their size") for m in (a, b))
    return slice(*np.searchsorted(linalg.eigvalsh(*here, type=kind), bounds, "right"))


@lowers(*unbatched(linalg, "eigh"), named=True)
def eigh(solver: Any, trace: Trace, a: Any, b: Any = None, *, lower: bool = True, **options: Any) -> Any:
    a, b = (None if m is None else mirrored(matrices(trace, m), lower) for m in (a, b))
    options = {name: trace.plain(value) for name, value in options.items() if not name.startswith("overwrite")}
    kind, chosen = options.get("type", 1), slice(None)
    if (places := options.get("subset_by_index")) is not None:
        chosen = slice(int(places[0]), int(places[1]) + 1)
    if (bounds := options.get("subset_by_value")) is not None:
        chosen = _within(trace, a, b, kind, bounds)
    found = solver(matrix_here(trace, a), matrix_here(trace, b), lower=lower, **options)
    return _hermitian_pairs(trace, a, b, kind, found, chosen)


def _selected(trace: Trace, a: Any, select: Any, bounds: Any) -> slice:
    how = str(select).lower()[0]
    if how in "v1":
        return _within(trace, a, None, 1, bounds)
    return slice(int(bounds[0]), int(bounds[1]) + 1) if how in "i2" else slice(None)


@lowers(*unbatched(linalg, "eigh_tridiagonal"), named=True)
def eigh_tridiagonal(
    solver: Any,
    trace: Trace,
    d: Any,
    e: Any,
    eigvals_only: bool = False,
    select: Any = "a",
    select_range: Any = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    here = [present(trace, part, fill=1) for part in (d, e)]
    found = solver(*here, eigvals_only, select, trace.plain(select_range), *args, **kwargs)
    a = trace.lift(np.diag(d) + np.diag(e, 1) + np.diag(e, -1), "f")
    return _hermitian_pairs(trace, a, None, 1, found, _selected(trace, a, select, trace.plain(select_range)))


@lowers(*unbatched(linalg, "eig_banded"), named=True)
def eig_banded(
    solver: Any,
    trace: Trace,
    a_band: Any,
    lower: bool = False,
    eigvals_only: bool = False,
    overwrite_a_band: bool = False,
    select: Any = "a",
    select_range: Any = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    bands, bounds = trace.lift(a_band) * 1.0, trace.plain(select_range)
    found = solver(present(trace, bands, fill=1), lower, eigvals_only, False, select, bounds, *args, **kwargs)
    n = bands.shape[1]
    diagonals = (
        np.diag(bands[k, : n - k], -k) if lower else np.diag(bands[-1 - k, k:], k) for k in range(min(bands.shape))
    )
    a = mirrored(sum(diagonals), lower)
    return _hermitian_pairs(trace, a, None, 1, found, _selected(trace, a, select, bounds))


@lowers(*unbatched(linalg, "eig"), named=True)
def eig(
    solver: Any,
    trace: Trace,
    a: Any,
    b: Any = None,
    left: bool = False,
    right: bool = True,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    homogeneous_eigvals: bool = False,
) -> Any:
    a, b = matrices(trace, a), None if b is None else matrices(trace, b)
    if homogeneous_eigvals and b is not None:
        trace.refuse("scipy.linalg.eig has no tracing rule for homogeneous_eigvals=True, whose scale is arbitrary")
    found = solver(matrix_here(trace, a), matrix_here(trace, b), True, True, check_finite=check_finite)
    w, on_left, on_right = (
        (part.astype(complex) for part in found)
        if (left or right) and turns_complex(trace, all_of(trace, a, b))
        else found
    )
    values, vectors = eigenpairs(trace, a, b, w, on_right, right)
    results = [np.stack([values, np.ones(len(w))]) if homogeneous_eigvals else values]
    if left:
        results.append(eigenpairs(trace, adjoint(a), None if b is None else adjoint(b), w.conj(), on_left, True)[1])
    return (*results, vectors) if right else tuple(results) if left else results[0]


@lowers(*unbatched(linalg, "svd"), named=True)
def svd(
    solver: Any, trace: Trace, a: Any, full_matrices: bool = True, compute_uv: bool = True, *args: Any, **kwargs: Any
) -> Any:
    a = matrices(trace, a, square=False)
    found = solver(matrix_here(trace, a), full_matrices, compute_uv, *args, **kwargs)
    if not compute_uv:
        return np.linalg.svd(a, compute_uv=False)
    if not needs_model(trace, a):
        return tuple(opaque(trace, all_of(trace, a), part) for part in found)
    u, sizes, vh = np.linalg.svd(a, full_matrices=False)
    v, (left, right) = adjoint(vh), (found[0], adjoint(found[2]))
    u, v = u * _signs(trace, u, left[:, : len(sizes)]), v * _signs(trace, v, right[:, : len(sizes)])
    return completed(trace, u, a, left), sizes, adjoint(completed(trace, v, adjoint(a), right))


@lowers(*unbatched(linalg, "qr"), named=True)
def qr(
    solver: Any,
    trace: Trace,
    a: Any,
    overwrite_a: bool = False,
    lwork: Any = None,
    mode: str = "full",
    pivoting: bool = False,
    check_finite: bool = True,
) -> Any:
    a = matrices(trace, a, square=False)
    if mode == "raw":
        trace.refuse("scipy.linalg.qr has no tracing rule for mode='raw'")
    found_q, found_r, *order = solver(matrix_here(trace, a), False, lwork, "full" if mode == "r" else mode, pivoting)
    if pivoting and is_open(trace, a):
        order = [trace.apply("add", order[0], uncertainty_of(trace, a).sum(), "i")]
    q, r = np.linalg.qr(a[:, order[0]] if pivoting else a)
    signs = _signs(trace, q, found_q[:, : len(r)])
    q, r = q * signs, np.concatenate([np.triu(signs[:, None] * r), found_r[len(r) :]])
    if mode == "r":
        return r, *order
    if needs_model(trace, a):
        return completed(trace, q, a, found_q), r, *order
    return np.concatenate([q, opaque(trace, all_of(trace, a), found_q[:, q.shape[1] :])], 1), r, *order


@lowers(*unbatched(linalg, "lu"), named=True)
def lu(
    solver: Any,
    trace: Trace,
    a: Any,
    permute_l: bool = False,
    overwrite_a: bool = False,
    check_finite: bool = True,
    p_indices: bool = False,
) -> Any:
    a = matrices(trace, a, square=False)
    if a.ndim > 2:
        parts = (lu(solver, trace, matrix, permute_l, False, check_finite, p_indices) for matrix in a)
        return tuple(map(np.stack, zip(*parts, strict=True)))
    (m, n), count = a.shape, min(a.shape)
    order, *found = solver(matrix_here(trace, a), check_finite=check_finite, p_indices=True)
    if is_open(trace, a) or not found[1].diagonal()[:-1].all():
        packed: Any = np.zeros(a.shape, a.dtype)
        packed[:, :count] += np.tril(found[0], -1)
        packed[:count] += found[1]
        packed = underivable(trace, all_of(trace, a), packed, "The LU factors of a singular matrix have no derivatives")
        order = order + any_index(trace, (m,), uncertainty_of(trace, a).sum()) if is_open(trace, a) else order
    else:
        packed = a[np.argsort(order)]
        for k in range(min(m - 1, n)):
            packed[k + 1 :, k] /= packed[k, k]
            packed[k + 1 :, k + 1 :] -= np.outer(packed[k + 1 :, k], packed[k, k + 1 :])
    lower, upper = np.tril(packed[:, :count], -1) + np.eye(m, count), np.triu(packed[:count])
    return (lower[order], upper) if permute_l else (order if p_indices else np.eye(m)[order], lower, upper)


@lowers(*unbatched(linalg, "lstsq"))
def lstsq(
    trace: Trace,
    a: Any,
    b: Any,
    cond: Any = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: Any = None,
) -> Any:
    if lapack_driver not in (None, "gelsd", "gelsy", "gelss"):
        raise ValueError(f'LAPACK driver "{lapack_driver}" is not found')
    x, residues, rank, sizes = np.linalg.lstsq(trace.lift(a), b, -1 if cond is None else trace.plain(cond))
    if lapack_driver == "gelsy":
        return x, np.zeros(0, x.dtype), rank, None
    return x, residues[0] if residues.size and x.ndim == 1 else residues, rank, sizes


@lowers(*unbatched(linalg, "pinv"))
def pinv(
    trace: Trace, a: Any, *, atol: Any = None, rtol: Any = None, return_rank: bool = False, check_finite: bool = True
) -> Any:
    a, (atol, rtol) = matrices(trace, a, square=False), trace.plain([atol or 0.0, rtol])
    rtol = max(a.shape) * np.finfo(float).eps if rtol is None else rtol
    if atol < 0 or rtol < 0:
        raise ValueError("atol and rtol values must be positive.")
    if atol:
        rtol += atol / (np.linalg.norm(matrix_here(trace, a), 2) or 1.0)
    inverse = np.linalg.pinv(a, rtol)
    return (inverse, np.linalg.matrix_rank(a, rtol=rtol)) if return_rank else inverse


@lowers(*unbatched(linalg, "pinvh"))
def pinvh(
    trace: Trace,
    a: Any,
    atol: Any = None,
    rtol: Any = None,
    lower: bool = True,
    return_rank: bool = False,
    check_finite: bool = True,
) -> Any:
    return pinv(trace, mirrored(matrices(trace, a), lower), atol=atol, rtol=rtol, return_rank=return_rank)
