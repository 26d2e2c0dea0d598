"""``scipy.sparse``. A matrix with traced entries is SciPy's own object, whose ``data`` is a traced array.

SciPy's Python code runs on it unchanged. Only the methods that would reach compiled code, or drop an entry because
of its value, are replaced. Those that just move entries are run on *tickets*: a twin matrix that holds each entry's
number in place of its value.
"""

import copy
from bisect import bisect_left
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from sparsetrace.frontend.hooks._hooks import unhooked
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values._values import Traced
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import kind_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.lookup import find, sparse_methods
from sparsetrace.lowerings.numpy.products import sparse_product, stored_entries, sum_of_products
from sparsetrace.lowerings.numpy.ufuncs import deliver


def holds_traced(value: Any) -> bool:
    """Whether this is a sparse matrix with traced entries."""
    if not sp.issparse(value):
        return False
    if value.format == "dok":
        return trace_of(list(value.values())) is not None
    return trace_of(value.data.tolist() if value.format == "lil" else getattr(value, "data", None)) is not None


def _traced_in(*formats: str) -> Callable[[Any], bool]:
    """For a method that other formats inherit too."""
    return lambda value: sp.issparse(value) and value.format in formats and holds_traced(value)


def _family(matrix: Any, format: str) -> Any:
    """The class of that format which is an array if ``matrix`` is one, and else a matrix."""
    return getattr(sp, f"{format}_{'array' if isinstance(matrix, sp.sparray) else 'matrix'}")


def summed_entries(trace: Trace, matrix: Any) -> tuple[np.ndarray, TracerArray]:
    """The flat places of the stored entries, in order and each once, and their values."""
    if matrix.ndim > 2:
        trace.refuse("A sparse array with more than two dimensions has no tracing rule")
    rows, columns, data = stored_entries(matrix)
    return _summed(trace, rows.astype(np.int64) * matrix.shape[-1] + columns, data)


def _summed(trace: Trace, places: np.ndarray, data: Any) -> tuple[np.ndarray, TracerArray]:
    distinct, segments = np.unique(places, return_inverse=True)
    return distinct, trace.lift(trace.sums(data, segments, len(distinct)), kind_of(data.dtype))


def _assembled(trace: Trace, model: Any, shape: tuple[int, ...], places: np.ndarray, data: Any) -> Any:
    """A matrix of the same class as ``model``, with entries at distinct flat places."""
    return _redeemed(trace, _ticketed(model, shape, places), data)


def _ticketed(model: Any, shape: tuple[int, ...], places: np.ndarray) -> Any:
    index = np.int32 if max(shape) < 2**31 else np.int64
    coordinates = tuple(axis.astype(index) for axis in np.unravel_index(places, shape))
    twin = _family(model, "coo")((np.arange(1.0, len(places) + 1), coordinates), shape=shape)
    keeps_blocks = model.format == "bsr" and shape == model.shape
    return twin.tobsr(model.blocksize) if keeps_blocks else twin.asformat(model.format)


def _redeemed(trace: Trace, result: Any, data: Any) -> Any:
    """What was computed from tickets, with the entries that they stand for. Ticket 0 is for an absent entry."""
    if sp.issparse(result):
        if result.format in ("lil", "dok"):
            return _redeemed(trace, result.tocsr(), data).asformat(result.format)
        result.data = _redeemed(trace, result.data, data)
        return result
    data = trace.lift(data)
    entries = data.like(np.append(trace.lift(0, data.kind).cells, data.cells)[np.asarray(result).real.astype(np.intp)])
    return np.asmatrix(entries) if isinstance(result, np.matrix) else trace.result(entries)


def _dense_result(trace: Trace, matrix: Any, array: Any) -> Any:
    return array if isinstance(matrix, sp.sparray) else np.asmatrix(array)


# Moving entries


_MOVES = [
    *sparse_methods("csr", "tocsc tobsr"),
    *sparse_methods("csc", "tocsr"),
    *sparse_methods("csr csc", "diagonal"),
    *sparse_methods("bsr", "tocsr transpose diagonal"),
    *private.GET_PART,
]


@lowers(*_MOVES, also_for=holds_traced, named=True)
@lowers(*sparse_methods("dia", "tocoo tocsr tocsc"), also_for=_traced_in("dia"), named=True)
@lowers(*sparse_methods("csr csc", "__getitem__"), also_for=_traced_in("csr", "csc"), named=True)
def _on_tickets(method: Any, trace: Trace, matrix: Any, *args: Any, **kwargs: Any) -> Any:
    if matrix.format == "dia" or (matrix.format in ("csr", "csc", "bsr") and matrix.has_canonical_format):
        twin, data = copy.copy(matrix), matrix.data
        twin.data = np.arange(1.0, data.size + 1).reshape(data.shape)
    else:
        places, data = summed_entries(trace, matrix)
        twin = _ticketed(matrix, matrix.shape, places)
    return _redeemed(trace, method(twin, *trace.plain(args), **kwargs), data)


@lowers(*find(private.SPARSE_KERNELS, "coo_tocsr csr_hstack"), named=True)
def _kernel_on_tickets(kernel: Any, trace: Trace, *args: Any) -> None:
    """These take the entries as their fourth argument from the end, and fill the last one."""
    data, out = args[-4], args[-1]
    tickets = np.zeros(len(out))
    kernel(*args[:-4], np.arange(1.0, len(data) + 1), *args[-3:-1], tickets)
    out[:] = 0  # it came from np.empty
    out[:] = _redeemed(trace, tickets, data)


@lowers(*private.PRUNE_ARRAY)
def _keep_spare_memory(trace: Trace, array: Any) -> Any:
    return array


@lowers(*sparse_methods("csr csc bsr", "sort_indices"), also_for=holds_traced)
def _sort_indices(trace: Trace, matrix: Any) -> None:
    if not matrix.has_sorted_indices:
        lines = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
        order = np.lexsort((matrix.indices[: len(lines)], lines))
        matrix.indices, matrix.data, matrix.has_sorted_indices = matrix.indices[order], matrix.data[order], True


@lowers(*sparse_methods("csr csc bsr", "sum_duplicates"), also_for=holds_traced)
def _make_canonical(trace: Trace, matrix: Any) -> None:
    if not matrix.has_canonical_format:
        _replace_entries(trace, matrix, *summed_entries(trace, matrix))


@lowers(*sparse_methods("csr csc coo bsr", "eliminate_zeros"), also_for=holds_traced)
def _eliminate_zeros(trace: Trace, matrix: Any) -> None:
    places, data = summed_entries(trace, matrix)
    if data.kind == "b":
        trace.refuse("A sparse matrix with traced entries cannot be compared: the result has no fixed structure")
    kept = ~trace.constant_zeros(data)
    _replace_entries(trace, matrix, places[kept], data[kept])


def _replace_entries(trace: Trace, matrix: Any, places: np.ndarray, data: Any) -> None:
    # Fresh arrays: the old ones may be the caller's, which get their values back, but would not get their order.
    vars(matrix).update(vars(_assembled(trace, matrix, matrix.shape, places, data)))


# To and from dense arrays


@lowers(*sparse_methods("coo csr", "__init__"), named=True)
def _initialize(
    initialize: Any, trace: Trace, matrix: Any, arg1: Any, shape: Any = None, *args: Any, **kw: Any
) -> None:
    if isinstance(arg1, tuple):
        arg1 = (arg1[0], *trace.plain(arg1[1:]))  # the indices may be columns of a table that holds traced values
    elif matrix.format == "coo":
        dense = np.asarray(arg1) if isinstance(matrix, sp.sparray) else np.atleast_2d(np.asarray(arg1))
        if shape is not None and tuple(shape) != dense.shape:
            raise ValueError(f"inconsistent shapes: {shape} != {dense.shape}")
        coordinates = np.nonzero(~trace.constant_zeros(dense))
        arg1, shape = (dense[coordinates], coordinates), dense.shape
    unhooked(initialize)(matrix, arg1, trace.plain(shape), *args, **kw)


@lowers(*sparse_methods("csr csc coo", "toarray"), also_for=holds_traced)
def _to_dense(trace: Trace, matrix: Any, order: Any = None, out: Any = None) -> Any:
    places, data = summed_entries(trace, matrix)
    order = order or ("F" if matrix.format == "csc" else "C")
    dense = data.like(np.full(matrix.shape, trace.lift(0, data.kind).cells, order=order))
    dense.flat[places] = data
    return deliver(trace, dense, out)


@lowers(*private.AS_CONTAINER)
def _as_container(trace: Trace, cls: type, array: Any, dtype: Any = None) -> Any:
    array = np.asarray(array, dtype)
    return array if issubclass(cls, sp.sparray) else np.asmatrix(array)


@lowers(*sparse_methods("csr csc coo dia", "sum"), also_for=holds_traced)
def _sum(trace: Trace, matrix: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
    rows, columns, data = stored_entries(matrix)
    axes = range(matrix.ndim) if axis is None else normalize_axis_tuple(axis, matrix.ndim)
    if len(axes) == matrix.ndim:
        return np.sum(data, dtype=dtype, out=out)
    if matrix.ndim > 2 or out is not None:
        trace.refuse("This sum of a sparse array has no tracing rule")
    totals = trace.sums(data, rows if axes[0] else columns, matrix.shape[1 - axes[0]])
    if isinstance(matrix, sp.sparray):
        return totals
    return np.asmatrix(totals[:, None] if axes[0] else totals)


# Arithmetic


@lowers(*private.TIMES_DENSE, also_for=holds_traced)
def _times_dense(trace: Trace, matrix: Any, dense: Any) -> Any:
    if matrix.ndim > 2:
        trace.refuse("A sparse array with more than two dimensions has no tracing rule")
    return trace.result(sparse_product(trace, matrix, dense))


@lowers(*private.TIMES_SPARSE, also_for=holds_traced)
def _times_sparse(trace: Trace, a: Any, b: Any) -> Any:
    (left_places, left), (right_places, right) = summed_entries(trace, a), summed_entries(trace, b)
    shape, width = a.shape[:-1] + b.shape[1:], prod(b.shape[1:])
    rows, inner = np.divmod(left_places, a.shape[-1])
    starts, stops = np.searchsorted(right_places, [inner * width, (inner + 1) * width])
    first = np.repeat(np.arange(len(rows)), stops - starts)
    second = np.arange(len(first)) + (stops - np.cumsum(stops - starts))[first]
    places, segments = np.unique(rows[first] * width + right_places[second] % width, return_inverse=True)
    data = sum_of_products(trace, left[first], right[second], segments, len(places))
    if not shape:
        return data.sum()
    keeps_format = a.format in ("csr", b.format) or (a.format != "dia" and len(shape) == 2)
    return _assembled(trace, a if keeps_format else _family(a, "csr")((1, 1)), shape, places, data)


@lowers(*private.ENTRY_BY_ENTRY, also_for=holds_traced)
def _entry_by_entry(trace: Trace, a: Any, b: Any, op: str, *_: Any, **__: Any) -> Any:
    (left_places, left), (right_places, right) = summed_entries(trace, a), summed_entries(trace, b)
    operation = private.ENTRY_OPERATIONS.get(op)
    if operation is np.multiply:
        places, first, second = np.intersect1d(left_places, right_places, assume_unique=True, return_indices=True)
        return _assembled(trace, a, a.shape, places, left[first] * right[second])
    if operation is None:
        trace.refuse("Sparse matrices with traced entries cannot be compared with or divided by each other")
    places = np.union1d(left_places, right_places)
    left = trace.sums(left, np.searchsorted(places, left_places), len(places))
    right = trace.sums(right, np.searchsorted(places, right_places), len(places))
    return _assembled(trace, a, a.shape, places, operation(left, right))


@lowers(*private.PLUS_DENSE, also_for=holds_traced)
def _plus_dense(trace: Trace, matrix: Any, dense: Any) -> Any:
    return _dense_result(trace, matrix, matrix.toarray() + np.asarray(dense))


@lowers(*private.MINUS_DENSE, also_for=holds_traced)
def _minus_dense(trace: Trace, matrix: Any, dense: Any) -> Any:
    return _dense_result(trace, matrix, matrix.toarray() - np.asarray(dense))


@lowers(*private.DENSE_MINUS, also_for=holds_traced)
def _dense_minus(trace: Trace, matrix: Any, dense: Any) -> Any:
    return _dense_result(trace, matrix, np.asarray(dense) - matrix.toarray())


# The formats that are filled entry by entry, and hold traced scalars


@lowers(*private.SET_ENTRY)
def _set_entry(trace: Trace, matrix: Any, row: Any, column: Any, value: Any) -> None:
    row, column = range(matrix.shape[0])[row], range(matrix.shape[1])[column]
    if not isinstance(value, Traced):
        matrix[row, column] = value
    elif matrix.format == "dok":
        private.dok_entries(trace, matrix)[row, column] = value
    else:
        columns = matrix.rows[row]
        start = bisect_left(columns, column)
        place = slice(start, start + (columns[start : start + 1] == [column]))
        columns[place], matrix.data[row][place] = [column], [value]


@lowers(*private.SET_ENTRIES)
def _set_entries(trace: Trace, matrix: Any, rows: Any, columns: Any, values: Any) -> None:
    for row, column, value in zip(rows.flat, columns.flat, values.flat, strict=True):
        _set_entry(trace, matrix, row, column, value)


@lowers(*sparse_methods("lil", "tocsr"), also_for=holds_traced)
def _compress_lists(trace: Trace, matrix: Any, copy: bool = False) -> Any:
    data = trace.lift([value for row in matrix.data for value in row], kind_of(matrix.dtype))
    indices = [column for row in matrix.rows for column in row]
    return _family(matrix, "csr")((data, indices, np.cumsum([0, *map(len, matrix.rows)])), shape=matrix.shape)


@lowers(*sparse_methods("dok", "tocoo"), also_for=holds_traced)
def _list_keys(trace: Trace, matrix: Any, copy: bool = False) -> Any:
    data = trace.lift(list(matrix.values()), kind_of(matrix.dtype))
    coordinates = np.array(list(matrix.keys())).reshape(len(data), matrix.ndim)
    return _family(matrix, "coo")((data, tuple(coordinates.T)), shape=matrix.shape)


@lowers(*private.SCALE_LISTS)
def _scale_lists(trace: Trace, matrix: Any, factor: Any) -> Any:
    return (matrix.tocsr() * factor).tolil()
