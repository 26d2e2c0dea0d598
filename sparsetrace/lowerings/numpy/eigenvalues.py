"""Eigenvalues of general matrices, and the roots of polynomials.

Whether they are real depends on the values. So where those are unknown, f is followed both ways.
"""

from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import underivable
from sparsetrace.lowerings.common.implicit import (
    all_of,
    is_unknown,
    matrix_here,
    needs_model,
    refined,
    turns_complex,
    valued_as,
)
from sparsetrace.lowerings.common.joins import counted, opaque, present
from sparsetrace.lowerings.numpy.linalg import matrices

_SINGULAR = 1e13  # the condition of an eigenpair's equations, where its value is repeated
_DEFECTIVE = 1e7  # the condition of a value that rounding has split from its twin
_REPEATED = "Repeated or infinite eigenvalues, repeated roots, and their vectors have no derivatives"
_PHASE = "These complex eigenvectors have arbitrary phases, and so no derivatives"
EigResult = type(np.linalg.eig(np.eye(1)))


def eigenpairs(
    trace: Trace, a: TracerArray, b: Any, values: np.ndarray, vectors: np.ndarray, with_vectors: bool
) -> tuple[Any, Any]:
    """The solutions of ``a v = w b v`` that LAPACK has found, with derivatives. ``b`` may be None."""
    pool = all_of(trace, a, b)
    if not needs_model(trace, a, b) or not a.size:
        return opaque(trace, pool, values), opaque(trace, pool, vectors) if with_vectors else None
    pencil = present(trace, a), np.eye(len(a)) if b is None else present(trace, b)
    pairs = [_eigenpair(trace, a, b, pencil, pool, *pair, with_vectors) for pair in zip(values, vectors.T, strict=True)]
    found = valued_as(trace, np.stack([value for value, _ in pairs]), values)
    return found, valued_as(trace, np.stack([vector for _, vector in pairs], 1), vectors) if with_vectors else None


def _eigenpair(
    trace: Trace, a: Any, b: Any, pencil: Any, pool: Any, value: Any, vector: np.ndarray, with_vector: bool
) -> tuple[Any, Any]:
    if not (value.imag or vector.imag.any() or any(map(np.iscomplexobj, pencil))):
        value, vector = value.real, vector.real
    # LAPACK keeps the largest component real, so the vector's scale is fixed by holding that one.
    held = np.argmax(abs(vector) * (1 + 1e-9 * (vector.imag == 0)))
    inverse = _bordered_inverse(pencil[0], pencil[1], value, vector, held)
    if inverse is None:
        return underivable(trace, pool, value, _REPEATED), underivable(trace, pool, vector, _REPEATED)

    def residual(pair: Any) -> Any:
        return a @ pair[:-1] - pair[-1] * (pair[:-1] if b is None else b @ pair[:-1])

    start = np.append(vector, value)
    if trace.order == 1 and not with_vector:
        return value - inverse[-1] @ residual(start), None
    pair = refined(trace, start, lambda pair: inverse @ residual(pair))
    if not with_vector:
        return pair[-1], None
    if vector[held].imag:
        return pair[-1], underivable(trace, pool, vector, _PHASE)
    return pair[-1], pair[:-1] * (np.linalg.norm(vector) / np.sqrt(np.vdot(pair[:-1], pair[:-1]).real))


def _bordered_inverse(a: np.ndarray, b: np.ndarray, value: Any, vector: np.ndarray, held: Any) -> np.ndarray | None:
    """What takes a residual to the changes of the vector and the value. None unless the value is simple."""
    if not np.isfinite(value):
        return None
    of_b = np.abs(b).max()
    scale = np.abs(a).max() + abs(value) * of_b or 1.0
    bordered = np.block([[(a - value * b) / scale, -(b @ vector)[:, None] / of_b], [np.arange(len(a) + 1) == held]])
    try:
        inverse = np.linalg.inv(bordered)[:, :-1]
    except np.linalg.LinAlgError:
        return None
    if np.abs(inverse).max() > _SINGULAR or np.abs(inverse[-1]).max() > _DEFECTIVE:
        return None
    return inverse / np.append(np.full(len(a), scale), of_b)[:, None]


def _is_surely_real(trace: Trace, a: TracerArray) -> bool:
    """Whether a real matrix is symmetric or triangular whatever the values are."""
    entries, keys = counted(trace, a), np.frompyfunc(trace.engine.key, 1, 1)(a.cells)
    return bool(not np.triu(entries, 1).any() or not np.tril(entries, -1).any() or (keys == keys.T).all())


def _decomposed(trace: Trace, a: Any, with_vectors: bool) -> list[Any]:
    a = matrices(trace, a)
    stack = [a[index] for index in np.ndindex(a.shape[:-2])]
    is_in_doubt = a.kind == "f" and is_unknown(trace, a) and not all(_is_surely_real(trace, matrix) for matrix in stack)
    kind = complex if is_in_doubt and turns_complex(trace, all_of(trace, a)) else a.dtype
    pairs = []
    for matrix in stack:
        values, vectors = (part * np.ones((), kind) for part in np.linalg.eig(matrix_here(trace, matrix)))
        pairs.append(eigenpairs(trace, matrix, None, values, vectors, with_vectors))
    shapes = [a.shape[:-1], a.shape][: 1 + with_vectors]
    return [np.reshape([pair[k] for pair in pairs], shape) for k, shape in enumerate(shapes)]


@lowers(np.linalg.eig)
def eig(trace: Trace, a: Any) -> Any:
    return EigResult(*_decomposed(trace, a, with_vectors=True))


@lowers(np.linalg.eigvals)
def eigvals(trace: Trace, a: Any) -> Any:
    return _decomposed(trace, a, with_vectors=False)[0]


def _trimmed(trace: Trace, p: Any) -> Any:
    """Without leading zeros. A coefficient that is unknown is taken to be none."""
    p = np.atleast_1d(trace.lift(p))
    if p.ndim != 1:
        raise ValueError("Input must be a rank-1 array.")
    return p[np.argmax(np.append(present(trace, p, fill=1) != 0, True)) :]


@lowers(np.roots)
def roots(trace: Trace, p: Any) -> Any:
    given, p = p, _trimmed(trace, p)
    if len(p) < len(np.atleast_1d(given)) and not trace.constant_zeros(np.atleast_1d(given)[: -len(p) or None]).all():
        trace.refuse("numpy.roots has no tracing rule for a leading coefficient that is zero at this point alone")
    if len(p) > 1 and trace.constant_zeros(p[-1]):
        return np.append(roots(trace, p[:-1]), 0.0)
    pool = all_of(trace, p)
    if is_unknown(trace, p):
        is_complex = p.kind == "c" or (len(p) > 2 and turns_complex(trace, pool))
        return opaque(trace, pool, np.ones(len(p) - 1, complex if is_complex else float))
    here = present(trace, p)
    found = np.roots(here)
    if not needs_model(trace, p) or not len(found):
        return opaque(trace, pool, found)
    slopes = np.polyval(np.polyder(here), found)
    # The slope at a root that is repeated is no more than what the split by rounding leaves.
    is_simple = abs(slopes) * _DEFECTIVE > np.polyval(np.polyder(abs(here)), abs(found))
    result = trace.lift(found.copy())
    result[is_simple] = refined(trace, found[is_simple], lambda z: np.polyval(p, z) / slopes[is_simple])
    result[~is_simple] = underivable(trace, pool, found[~is_simple], _REPEATED)
    return result


@lowers(np.polymul)
def polymul(trace: Trace, a1: Any, a2: Any) -> Any:
    if isinstance(a1, np.poly1d) or isinstance(a2, np.poly1d):
        return np.poly1d(polymul(trace, *(p.coeffs if isinstance(p, np.poly1d) else p for p in (a1, a2))))
    factors = [np.atleast_1d(trace.lift(p)) for p in (a1, a2)]
    for k, p in enumerate(factors):
        start = int(np.argmin(np.append(trace.constant_zeros(p)[:-1], False)))
        if len(p) > start + 1 and present(trace, p[start] == 0):
            trace.refuse("numpy.polymul drops a leading coefficient that is zero at this point alone; use np.convolve")
        factors[k] = p[start:]
    return np.convolve(factors[0], factors[1])
