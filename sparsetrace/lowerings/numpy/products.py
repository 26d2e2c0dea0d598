"""Matrix products. Each comes down to ``batched_product``, where constant zeros drop their terms."""

from math import prod
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import common_kind, kind_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import counted
from sparsetrace.lowerings.common.linear import compressed_map, dense_map, factors, sparse_map
from sparsetrace.lowerings.numpy.keywords import with_keywords
from sparsetrace.lowerings.numpy.ufuncs import deliver


def sum_of_products(trace: Trace, left: Any, right: Any, segments: np.ndarray, count: int) -> TracerArray:
    """``count`` sums of the flat ``left * right``, where ``segments`` says which sum each term belongs to."""
    if (type(left) is TracerArray) != (type(right) is TracerArray):
        entries, line = (right, left) if type(left) is TracerArray else (left, right)
        return sparse_map(trace, segments, np.arange(len(entries)), entries, count, line.reshape(1, -1)).reshape(count)
    totals = trace.sums(trace.lift(left) * right, segments, count)
    return trace.lift(totals, common_kind(kind_of(left.dtype), kind_of(right.dtype)))


def batched_product(trace: Trace, a: Any, b: Any) -> TracerArray:
    """(batch, m, k) times (batch, k, n). Each is a ``TracerArray`` or a plain ndarray."""
    a, b = factors(trace, a, b)
    if type(a) is TracerArray and type(b) is not TracerArray:
        return _times_constants(trace, a, b.swapaxes(1, 2))
    if type(b) is TracerArray and type(a) is not TracerArray:
        product = _times_constants(trace, b.like(b.cells.swapaxes(1, 2)), a)
        return product.like(np.ascontiguousarray(product.cells.swapaxes(1, 2)))
    in_a, in_b = counted(trace, a), counted(trace, b)
    (batches, m, _), n = a.shape, b.shape[2]
    # Start from the factor that gives fewer candidates, so that a sparse one never costs m * k * n.
    from_a, from_b = np.count_nonzero(in_a) * n, np.count_nonzero(in_b) * m
    if 0 < in_a.size * n <= 2 * min(from_a, from_b):
        return _dense_product(trace, trace.lift(a), trace.lift(b), in_a[:, :, None] & in_b.swapaxes(1, 2)[:, None])
    if from_a <= from_b:
        batch, row, inner = np.nonzero(in_a)
        entry, column = np.nonzero(in_b[batch, inner])
        batch, row, inner = batch[entry], row[entry], inner[entry]
    else:
        batch, inner, column = np.nonzero(in_b)
        entry, row = np.nonzero(in_a[batch, :, inner])
        batch, inner, column = batch[entry], inner[entry], column[entry]
    segments = (batch * m + row) * n + column
    totals = sum_of_products(trace, a[batch, row, inner], b[batch, inner, column], segments, batches * m * n)
    return totals.reshape(batches, m, n)


def _times_constants(trace: Trace, lines: TracerArray, matrices: np.ndarray) -> TracerArray:
    (batches, n, k), m = lines.shape, matrices.shape[1]
    if batches < 2 or matrices.strides[0]:
        return dense_map(trace, matrices, lines)
    # One matrix was broadcast, and is recorded once.
    return dense_map(trace, matrices[:1], lines.reshape(1, batches * n, k)).reshape(batches, n, m)


def _dense_product(trace: Trace, a: TracerArray, b: TracerArray, counts: np.ndarray) -> TracerArray:
    """A mask of shape (batch, m, n, k) picks the terms, which then come in the order of their sums."""
    left = np.broadcast_to(a.cells[:, :, None], counts.shape)[counts]
    right = np.broadcast_to(b.cells.swapaxes(1, 2)[:, None], counts.shape)[counts]
    sizes = counts.sum(axis=3)
    segments = np.repeat(np.arange(sizes.size), sizes.ravel())
    return sum_of_products(trace, a.like(left), b.like(right), segments, sizes.size).reshape(sizes.shape)


def is_sparse(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.sparse") and hasattr(value, "tocoo")


def sparse_product(trace: Trace, matrix: Any, dense: Any) -> TracerArray:
    """A scipy.sparse matrix times a vector or a matrix. Every stored entry gives a term."""
    dense = trace.operand(dense)
    if dense.ndim not in (1, 2) or dense.shape[0] != matrix.shape[-1]:
        raise ValueError(f"matmul: dimension mismatch between shapes {matrix.shape} and {dense.shape}")
    columns = dense.reshape(len(dense), prod(dense.shape[1:]))
    if type(dense) is TracerArray and (product := _constant_sparse_product(trace, matrix, columns.T)) is not None:
        return product.like(np.ascontiguousarray(product.cells.T).reshape(matrix.shape[:-1] + dense.shape[1:]))
    rows, inner, data = stored_entries(matrix)
    entry, column = np.nonzero(counted(trace, columns)[inner])
    count = prod(matrix.shape[:-1]) * columns.shape[1]
    segments = rows[entry].astype(np.intp) * columns.shape[1] + column
    totals = sum_of_products(trace, trace.operand(data)[entry], columns[inner[entry], column], segments, count)
    return totals.reshape(matrix.shape[:-1] + dense.shape[1:])


def _constant_sparse_product(trace: Trace, matrix: Any, lines: TracerArray) -> TracerArray | None:
    """None if the matrix holds traced values."""
    if matrix.format == "csr" and matrix.dtype.kind == "f" and type(data := trace.operand(matrix.data)) is np.ndarray:
        stop = matrix.indptr[-1]
        return compressed_map(trace, matrix.indptr, matrix.indices[:stop], data[:stop], lines)
    rows, inner, data = stored_entries(matrix)
    if type(data := trace.operand(data)) is TracerArray:
        return None
    return sparse_map(trace, rows, inner, data, prod(matrix.shape[:-1]), lines)


def stored_entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows, columns and values of a sparse matrix's stored entries, zeros included."""
    if matrix.format == "dia":
        # SciPy's own conversion drops stored zeros.
        columns = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
        rows = columns - matrix.offsets[:, None]
        inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns < matrix.shape[1])
        return rows[inside], columns[inside], matrix.data[inside]
    entries = matrix.tocoo()
    return entries.row, entries.col, entries.data


def _plain_matmul(trace: Trace, a: Any, b: Any) -> TracerArray | None:
    """The commonest case in few steps: a constant vector or matrix, and a traced one. None for any other."""
    on_left = type(a) is np.ndarray
    constant, traced = (a, b) if on_left else (b, a)
    if type(constant) is not np.ndarray or type(traced) is not TracerArray:
        return None
    constant, cells = trace.operand(constant), trace.operand(traced).cells
    if type(constant) is not np.ndarray or not (0 < constant.ndim <= 2 and 0 < cells.ndim <= 2):
        return None
    matrix, lines = (constant, cells.T) if on_left else (constant.T, cells)
    if matrix.shape[-1] != lines.shape[-1]:
        return None
    product = dense_map(trace, matrix[(None,) * (3 - matrix.ndim)], traced.like(lines[(None,) * (3 - lines.ndim)]))
    cells = product.cells.reshape(lines.shape[:-1] + matrix.shape[:-1])
    return product.like(cells.T.copy() if on_left else cells)


@lowers(np.matmul)
def matmul(trace: Trace, a: Any, b: Any, out: Any = None, **options: Any) -> Any:
    if options:
        return with_keywords(np.matmul, trace, a, b, out, options)
    if (product := _plain_matmul(trace, a, b)) is not None:
        return trace.result(product) if out is None else deliver(trace, product, out)
    if is_sparse(a):
        return deliver(trace, sparse_product(trace, a, b), out)
    if is_sparse(b):
        return deliver(trace, sparse_product(trace, b.T, trace.operand(a).T).T, out)
    a, b = trace.operand(a), trace.operand(b)
    if not (a.ndim and b.ndim):
        raise ValueError("matmul: an operand does not have enough dimensions")
    left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"matmul: dimension mismatch between shapes {a.shape} and {b.shape}")
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    left, right = (np.broadcast_to(m, batch + m.shape[-2:]).reshape(prod(batch), *m.shape[-2:]) for m in (left, right))
    shape = batch + a.shape[-2:-1] + (b.shape[-1:] if b.ndim > 1 else ())
    return deliver(trace, batched_product(trace, left, right).reshape(shape), out)


@lowers(np.dot)
def dot(trace: Trace, a: Any, b: Any, out: Any = None) -> Any:
    if (product := _plain_matmul(trace, a, b)) is not None:
        return deliver(trace, product, out)
    a, b = trace.operand(a), trace.operand(b)
    if not (a.ndim and b.ndim):
        scaled = trace.lift(a * b)
        is_for_blas = scaled.ndim == 2 and scaled.kind in "fc"
        return deliver(trace, scaled.copy("C") if is_for_blas else scaled, out)
    right = np.moveaxis(b, -2, 0) if b.ndim > 1 else b
    if a.shape[-1] != len(right):
        raise ValueError(f"shapes {a.shape} and {b.shape} not aligned")
    product = batched_product(
        trace, a.reshape(1, prod(a.shape[:-1]), len(right)), right.reshape(1, len(right), prod(right.shape[1:]))
    )
    return deliver(trace, product.reshape(a.shape[:-1] + right.shape[1:]), out)
