"""Linear systems and determinants.

Constant zeros put a matrix in block triangular form, which no pivoting can change. Between the blocks the arithmetic
is spelled out. Within one, everything depends on everything, so a pattern needs only a join, and derivatives only a
model that is exact to second order at the point. Neither costs the n^3 nodes of an elimination, which only a
small block gets, since it holds at other points too.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from sparsetrace.frontend.control.handlers import raise_where
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import DOUBLE_PRECISION, common_kind, note_precision
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import counted, keeping_zeros, opaque, pooled, present
from sparsetrace.lowerings.numpy.small_systems import eliminated
from sparsetrace.lowerings.numpy.where import choose_between
from sparsetrace.rules import CONSTANT, KNOWN, TIED, UNKNOWN

_LARGEST_EXPANDED = 5
_CANCELLED, _TINY = 1e-6, 1e-290
_MATRIX = (-2, -1)
SlogdetResult = type(np.linalg.slogdet(np.eye(1)))


def matrices(trace: Trace, a: Any, *, square: bool = True) -> TracerArray:
    """A stack of float or complex matrices, or NumPy's complaint."""
    array = trace.lift(a)
    if array.ndim < 2:
        raise LinAlgError(f"{array.ndim}-dimensional array given. Array must be at least two-dimensional")
    if square and array.shape[-1] != array.shape[-2]:
        raise LinAlgError("Last 2 dimensions of the array must be square")
    return trace.lift(array, common_kind(array.kind, "f"))


def require(trace: Trace, condition: Any, complaint: str) -> None:
    """Raise NumPy's error where a condition is known to fail, or as a branch if it may and the model would catch it."""
    if not present(trace, condition, True).all():
        raise LinAlgError(complaint)
    if trace.certainty(condition) == UNKNOWN:
        raise_where(trace, lambda: np.logical_not(condition), LinAlgError(complaint))


def note_conditioning(a: np.ndarray, inverse: Any) -> None:
    """Two ways to solve a system agree only to its condition number times the rounding."""
    with np.errstate(all="ignore"):
        skeel = abs(inverse) @ abs(a).sum(axis=-1, keepdims=True)  # this one does not grow with the scale of a row
    note_precision(DOUBLE_PRECISION * float(np.max(skeel, initial=0, where=np.isfinite(skeel))))


def adjoint(a: Any) -> Any:
    return a.mT.conj() if a.dtype.kind == "c" else a.mT


def _flat_stack(array: TracerArray, batch: tuple[int, ...]) -> TracerArray:
    return array.like(np.broadcast_to(array.cells, batch + array.shape[-2:]).reshape(prod(batch), *array.shape[-2:]))


def _alike(keys: np.ndarray) -> Iterator[list[int]]:
    """The members of a stack, in groups with equal keys."""
    groups: dict[bytes, list[int]] = {}
    for member, key in enumerate(keys):
        groups.setdefault(key.tobytes(), []).append(member)
    return iter(groups.values())


def _diagonal_blocks(structure: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """The irreducible blocks in an order fit for substitution, or None if the structure alone is singular.

    Each item has the rows and the columns, as (count, size) arrays, of blocks that do not depend on each other.
    """
    from scipy.sparse import csgraph, csr_array

    if structure.all():
        return [(np.arange(len(structure))[None],) * 2] if len(structure) else []
    row_of = csgraph.maximum_bipartite_matching(csr_array(structure), perm_type="row")
    if (row_of < 0).any():
        return None
    count, block_of = csgraph.connected_components(csr_array(structure[row_of]), connection="strong")
    needs = np.zeros((count, count), bool)
    needs[*block_of[np.array(np.nonzero(structure[row_of]))]] = True
    np.fill_diagonal(needs, False)
    sizes, waiting, blocks = np.bincount(block_of), needs.sum(axis=1), []
    by_block = np.argsort(block_of, kind="stable")
    while (ready := waiting == 0).any():
        for size in np.unique(sizes[ready]):
            columns = by_block[(ready & (sizes == size))[block_of[by_block]]].reshape(-1, size)
            blocks.append((row_of[columns], columns))
        waiting -= needs[:, ready].sum(axis=1) + ready
    return blocks


def _by_certainty(trace: Trace, compute: Callable[..., Any], result: TracerArray, a: Any, *others: Any) -> TracerArray:
    """Fill ``result`` with ``compute(trace, certainty, a, *others)``, for the equally certain matrices together."""
    certainties = trace.certainties(a).max(axis=_MATRIX)
    for certainty in np.unique(certainties):
        members = certainties == certainty
        result[members] = compute(trace, certainty, a[members], *(other[members] for other in others))
    return result


@lowers(np.linalg.solve)
def solve(trace: Trace, a: Any, b: Any) -> Any:
    a, b = matrices(trace, a), trace.lift(b)
    if b.ndim == 1:
        return solve(trace, a, b[:, None])[..., 0]
    if b.ndim == 0 or b.shape[-2] != a.shape[-1]:
        raise ValueError(f"solve: dimension mismatch between shapes {a.shape} and {b.shape}")
    n = a.shape[-1]
    if a.kind == "c":
        parts = solve(trace, np.block([[a.real, -a.imag], [a.imag, a.real]]), np.concatenate([b.real, b.imag], -2))
        return trace.complex(parts[..., :n, :], parts[..., n:, :])
    if b.kind == "c":
        return trace.complex(solve(trace, a, b.real), solve(trace, a, b.imag))
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = _flat_stack(a, batch), _flat_stack(trace.lift(b, "f"), batch)
    x, structures = b.copy(), counted(trace, a)
    for members in _alike(structures):
        x[members] = _substitute(trace, a[members], b[members], structures[members[0]])
    return x.reshape(batch + b.shape[1:])


def _substitute(trace: Trace, a: TracerArray, b: TracerArray, structure: np.ndarray) -> TracerArray:
    if (blocks := _diagonal_blocks(structure)) is None:
        raise LinAlgError("Singular matrix")
    x, solved = b.copy(), np.zeros(len(structure), bool)
    for rows, columns in blocks:
        right = b[:, rows]
        if (used := np.flatnonzero(solved & structure[rows.ravel()].any(axis=0))).size:
            right = right - (a[:, rows.reshape(-1, 1), used] @ x[:, used]).reshape(right.shape)
        block = a[:, rows[:, :, None], columns[:, None, :]]
        x[:, columns] = _by_certainty(trace, _solve_irreducible, right.copy(), block, right)
        solved[columns] = True
    return x


def _solve_irreducible(trace: Trace, certainty: int, a: TracerArray, b: TracerArray) -> Any:
    if a.shape[-1] == 1:
        require(trace, a != 0, "Singular matrix")
        return keeping_zeros(trace, b / a, b)
    has_values = certainty == KNOWN or (certainty == TIED and trace.order)
    if has_values and (solved := eliminated(trace, a, b)) is not None:
        return choose_between(trace, counted(trace, b).any(axis=-2, keepdims=True), solved, 0.0)
    inverse = None if certainty == UNKNOWN else np.linalg.inv(present(trace, a))
    if certainty == UNKNOWN or (certainty == CONSTANT and (trace.certainties(b).max(axis=-2) == UNKNOWN).all()):
        # No value will be known, so one weight can stand for the whole inverse.
        weight = opaque(trace, pooled(trace, a, _MATRIX), np.ones((a.shape[-1], 1)))
        require(trace, weight != 0, "Singular matrix")
        x = weight * pooled(trace, abs(b), -2)  # magnitudes cannot cancel to a zero that would drop the term
        return choose_between(trace, counted(trace, b).any(axis=-2, keepdims=True), x, 0.0)
    note_conditioning(trace.values(a), inverse)
    if certainty == TIED and not trace.order:
        return opaque(trace, pooled(trace, a, _MATRIX), inverse) @ b
    # Each step of refinement with the inverse at this point makes one more derivative by ``a`` exact.
    x = inverse @ b
    for _ in range(0 if certainty == CONSTANT else trace.order or 2):
        x = x + inverse @ (b - a @ x)
    return x


@lowers(np.linalg.inv)
def inv(trace: Trace, a: Any) -> Any:
    a = matrices(trace, a)
    return solve(trace, a, np.eye(a.shape[-1]))


@lowers(np.linalg.tensorsolve)
def tensorsolve(trace: Trace, a: Any, b: Any, axes: Any = None) -> Any:
    a, b = np.moveaxis(trace.operand(a), axes or (), range(-len(axes or ()), 0)), trace.lift(b)
    if a.size != b.size**2:
        raise LinAlgError("Input arrays must satisfy the requirement prod(a.shape[b.ndim:]) == prod(a.shape[:b.ndim])")
    return solve(trace, a.reshape(b.size, b.size), b.ravel()).reshape(a.shape[b.ndim :])


def _block_determinants(
    trace: Trace, a: Any, of_blocks: Callable[..., Any], combine: Any, shape: tuple[int, ...] = ()
) -> tuple[Any, Any]:
    """For each matrix, the sign of the permutation to triangular form, and ``combine`` of its blocks' results."""
    batch = a.shape[:-2]
    a = _flat_stack(a, batch)
    signs, results, structures = np.zeros(len(a)), trace.lift(np.zeros((len(a), *shape), a.dtype)), counted(trace, a)
    for members in _alike(structures):
        if (blocks := _diagonal_blocks(structures[members[0]])) is None:
            continue
        group, row_of = a[members], np.arange(a.shape[-1])
        parts = [np.zeros((len(members), 0, *shape))]
        for rows, columns in blocks:
            row_of[columns] = rows
            parts.append(of_blocks(trace, group[:, rows[:, :, None], columns[:, None, :]]))
        signs[members], results[members] = _parity(row_of.tolist()), combine(np.concatenate(parts, 1), 1)
    return signs.reshape(batch), results.reshape(batch + shape)


def _parity(permutation: list[int]) -> int:
    sign = 1
    for k in range(len(permutation)):
        while (other := permutation[k]) != k:
            permutation[k], permutation[other], sign = permutation[other], other, -sign
    return sign


@lowers(np.linalg.det)
def det(trace: Trace, a: Any) -> Any:
    signs, products = _block_determinants(trace, matrices(trace, a), _det_irreducible, np.prod)
    return signs * products


def _det_irreducible(trace: Trace, a: TracerArray) -> Any:
    if a.shape[-1] <= _LARGEST_EXPANDED:
        expansion = _expand_minors(a)
        if a.shape[-1] <= 2 or _is_accurate(trace, a, expansion):
            return expansion
    return _by_certainty(trace, _large_det, a[..., 0, 0].copy(), a)


def _is_accurate(trace: Trace, a: TracerArray, expansion: Any) -> bool:
    """Whether the terms of an expansion neither cancel nor leave the range of a float, as far as is known."""
    # The test is no step of f, whose ties would need a look.
    sizes, size = (
        trace.apply("stop_gradient", abs(x)) if trace.order else abs(trace.values(x)) for x in (a, expansion)
    )
    with np.errstate(all="ignore"):
        is_kept = size > _CANCELLED * _expand_minors(sizes, sign=1.0) + _TINY
    return bool(present(trace, is_kept).all()) or not np.isfinite(trace.values(a)).all()


def _expand_minors(a: Any, sign: float = -1.0) -> Any:
    """Laplace's expansion, which needs no pivot and shows that each term takes one entry of a row or column."""
    size = a.shape[-1]
    minors = a[..., 0, :]
    places: dict[tuple[int, ...], int] = {(column,): column for column in range(size)}
    for row in range(1, size):
        subsets = list(combinations(range(size), row + 1))
        rests = np.array([[places[subset[:k] + subset[k + 1 :]] for k in range(row + 1)] for subset in subsets])
        entries = a[..., row, np.array(subsets)] * sign ** (row + np.arange(row + 1))
        minors = (entries[..., None, :] @ minors[..., rests, None])[..., 0, 0]
        places = {subset: k for k, subset in enumerate(subsets)}
    return minors[..., 0]


def _large_det(trace: Trace, certainty: int, a: TracerArray) -> Any:
    here = present(trace, a)
    value = np.linalg.det(here)
    if not trace.order or certainty == CONSTANT or not np.isfinite(here).all():
        return opaque(trace, pooled(trace, a, _MATRIX)[..., 0, 0], value)
    # In the bases of the singular vectors the matrix is diagonal, and its minors are plain even if it is singular.
    left, singular, right = np.linalg.svd(here)
    sign, same = np.linalg.det(left @ right), np.eye(a.shape[-1], dtype=bool)
    but_one = np.where(same, 1, singular[:, None, :])
    cofactors = ((left * but_one.prod(axis=-1)[:, None, :]) @ right).conj()
    change = np.sum(cofactors * (a - here), _MATRIX)
    if trace.order == 2:
        but_two = np.stack([np.where(row, 1, but_one).prod(axis=-1) for row in same], axis=1) * ~same
        moved = adjoint(left) @ (a - here) @ adjoint(right)
        diagonal = moved.diagonal(0, -2, -1)
        change = change + np.sum(but_two * (diagonal[:, None] * diagonal[..., None] - moved * moved.mT), _MATRIX) / 2
    return value + sign * change


@lowers(np.linalg.slogdet)
def slogdet(trace: Trace, a: Any) -> Any:
    a = matrices(trace, a)
    signs, totals = _block_determinants(trace, a, _phase_and_logarithm, _combined, (2,))
    logarithms = choose_between(trace, signs == 0, -np.inf, totals[..., 1].real)
    return SlogdetResult(signs * totals[..., 0], trace.result(logarithms))


def _combined(parts: Any, axis: int) -> Any:
    return np.stack([parts[..., 0].prod(axis), parts[..., 1].sum(axis)], -1)


def _phase_and_logarithm(trace: Trace, a: TracerArray) -> Any:
    """Of each determinant, along a last axis."""
    if a.shape[-1] <= _LARGEST_EXPANDED:
        expansion = _expand_minors(a)
        if a.shape[-1] == 1 or _is_accurate(trace, a, expansion):
            return np.stack([np.sign(expansion), np.log(abs(expansion))], -1)
    here, pool = present(trace, a), pooled(trace, a, _MATRIX)[..., 0, 0]
    phase, logarithm = np.linalg.slogdet(here)
    if not trace.order or not np.isfinite(logarithm).all():
        phase = opaque(trace, pool, phase) if a.kind == "c" else np.sign(opaque(trace, pool, phase))
        return np.stack([phase, opaque(trace, pool, logarithm)], -1)
    inverse = np.linalg.inv(here)
    change = np.sum(inverse.mT * (a - here), _MATRIX)
    if trace.order == 2:
        relative = inverse @ (a - here)
        change = change - np.sum(relative * relative.mT, _MATRIX) / 2
    return np.stack([phase * np.exp(1j * change.imag) if a.kind == "c" else phase, logarithm + change.real], -1)


@lowers(np.linalg.matrix_power)
def matrix_power(trace: Trace, a: Any, n: int) -> Any:
    matrices(trace, a)
    array, n = trace.lift(a), trace.plain(n).__index__()
    if n == 0:
        return np.broadcast_to(np.eye(array.shape[-1], dtype=array.dtype), array.shape).copy()
    squares = [array if n > 0 else inv(trace, array)]
    for _ in range(n.bit_length() - 1):
        squares.append(squares[-1] @ squares[-1])
    return reduce(np.matmul, [square for k, square in enumerate(squares) if abs(n) >> k & 1])


@lowers(np.linalg.multi_dot)
def multi_dot(trace: Trace, arrays: Any, *, out: Any = None) -> Any:
    if len(arrays) < 2:
        raise ValueError("Expecting at least two arrays.")
    return np.dot(arrays[0], reduce(lambda right, left: np.dot(left, right), arrays[:0:-1]), out=out)
