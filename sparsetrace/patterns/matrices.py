"""The one door through which a user's pattern enters."""

import warnings
from collections.abc import Collection
from functools import lru_cache
from itertools import chain
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsetrace.patterns._indices import is_sorted

PatternLike: TypeAlias = "sp.sparray | sp.spmatrix | ArrayLike"
_FROM_INDICES = "scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(m, n))"


def as_pattern(pattern: Any, name: str = "pattern") -> sp.csr_array:
    """The entries of a matrix that is given as a pattern, where a NaN is more likely a gap than meant."""
    pattern = pattern if sp.issparse(pattern) else _dense(pattern, name)
    entries = entries_of(pattern, name)
    warn_of_nan(pattern, name)
    return entries


def warn_of_nan(pattern: Any, name: str) -> None:
    if sp.issparse(pattern) and pattern.format in ("lil", "dok") and pattern.dtype.kind in "fc":
        pattern = np.array([*chain(*pattern.data)] if pattern.format == "lil" else [*pattern.values()])
    values = pattern if type(pattern) is np.ndarray else getattr(pattern, "data", None)
    if type(values) is np.ndarray and values.dtype.kind in "fc" and (count := np.count_nonzero(values != values)):
        warnings.warn(
            f"{name} holds NaN or a missing value in {count:,} of its places, and each of those counts as an entry. If "
            "they are gaps, as the empty cells of a table are, replace them with 0.",
            RuntimeWarning,
            stacklevel=4,
        )


def entries_of(pattern: Any, name: str = "pattern") -> sp.csr_array:
    """Return a fresh ``csr_array`` of True: sorted, without duplicates, with int32 indices where they fit.

    The entries are the nonzeros of a dense matrix, or all that a sparse one stores, zeros included. SciPy's compiled
    conversions trust index arrays, so these are checked first. `name` is what error messages call the argument.
    """
    if not sp.issparse(pattern):
        pattern = _dense(pattern, name)
        return _from_coordinates(np.nonzero(pattern), pattern.shape, name)
    if pattern.ndim != 2:
        raise ValueError(f"{name} must be a matrix, not of shape {pattern.shape}")
    m, n = shape = pattern.shape
    if pattern.format == "csr":
        return from_compressed(pattern.indptr, pattern.indices, shape, name)
    if pattern.format == "csc":
        return from_compressed(pattern.indptr, pattern.indices, (n, m), name).T.tocsr()
    if pattern.format == "bsr":
        height, width = pattern.blocksize
        blocks = from_compressed(pattern.indptr, pattern.indices, (m // height, n // width), name).tocoo()
        down, across = np.indices((height, width)).reshape(2, -1, 1)
        rows, columns = blocks.row * np.int64(height) + down, blocks.col * np.int64(width) + across
        return _from_coordinates((rows.ravel(), columns.ravel()), shape, name)
    if pattern.format == "lil":
        indptr = np.cumsum([0, *map(len, pattern.rows)])
        return from_compressed(indptr, [column for row in pattern.rows for column in row], shape, name)
    if pattern.format == "dia":
        return _from_diagonals(pattern, name)
    if pattern.format == "dok":
        return _from_coordinates(np.reshape(list(pattern.keys()), (-1, 2)).T, shape, name)
    return _from_coordinates(pattern.coords, shape, name)


def from_compressed(indptr: Any, indices: Any, shape: tuple[int, int], name: str) -> sp.csr_array:
    """The canonical pattern of unchecked CSR index arrays."""
    indptr = _checked(indptr, np.size(indices) + 1, f"the index pointers of {name}")
    if len(indptr) != shape[0] + 1 or indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        raise ValueError(f"the index pointers of {name} must be {shape[0] + 1} numbers that rise from 0")
    indices = _checked(np.atleast_1d(indices)[: indptr[-1]], shape[1], f"the indices of {name}")
    dtype = _index_type(*shape, len(indices))
    result = sp.csr_array((np.ones(len(indices), bool), indices.astype(dtype), indptr.astype(dtype)), shape=shape)
    if result.indices.dtype == np.int32 and is_sorted(result.indptr, result.indices):
        result.has_canonical_format = True
    result.sum_duplicates()
    return result


def unchecked_csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """The matrix that takes over these canonical arrays. SciPy's checks cost more than finding a small pattern."""
    matrix = object.__new__(sp.csr_array)
    vars(matrix).update(_canonical_attributes(shape), data=data, indices=indices, indptr=indptr)
    return matrix


@lru_cache(maxsize=64)
def _canonical_attributes(shape: tuple[int, int]) -> dict[str, Any]:
    """What SciPy keeps beside the three arrays."""
    empty = sp.csr_array(shape, dtype=bool)
    empty.has_canonical_format = True
    return vars(empty) | dict.fromkeys(["data", "indices", "indptr"])


def _dense(pattern: Any, name: str) -> np.ndarray:
    if _is_pair_of_indices(pattern):
        raise TypeError(
            f"{name} looks like a pair of row and column indices, which has no shape. Pass {_FROM_INDICES}, or "
            "np.array(pair) if it is a matrix of two rows"
        )
    if type(pattern) is list and len(pattern) == 2 and _are_integer_vectors(pattern) and (np.hstack(pattern) > 1).any():
        message = f"{name} is read as a matrix of two rows. If it holds row and column indices, pass {_FROM_INDICES}"
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    try:
        array = np.asarray(pattern)
    except ValueError as error:
        raise ValueError(f"{name} must be a matrix, with rows of one length") from error
    if array.dtype == object and _is_table_of_numbers(pattern):  # pandas's nullable columns, or mixed ones
        array = pattern.astype("Float64").to_numpy(float, na_value=np.nan)
    if array.dtype.kind not in "biufc":
        found = f"{type(pattern).__name__} of dtype {array.dtype}" if array.ndim else type(pattern).__name__
        raise TypeError(f"{name} must be a scipy.sparse matrix or a dense array of numbers, not {found}")
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix, not of shape {array.shape}")
    return array


def _is_pair_of_indices(value: Any) -> bool:
    """As ``np.nonzero`` gives. Zeros and ones are the rows of a matrix if in lists, or if a place would recur."""
    if not (isinstance(value, tuple) and len(value) == 2):
        return False
    if _are_integer_vectors(value):
        return _could_be_indices(*value)
    if any(isinstance(part, tuple) or not isinstance(part, Collection) for part in value):
        return False
    indices = [*value[0], *value[1]]
    return all(isinstance(index, Integral) and int(index) >= 0 for index in indices) and max(indices, default=0) > 1


def _are_integer_vectors(parts: Collection[Any]) -> bool:
    return all(isinstance(part, np.ndarray) and part.ndim == 1 and part.dtype.kind in "iu" for part in parts)


def _could_be_indices(rows: np.ndarray, columns: np.ndarray) -> bool:
    both = np.concatenate([rows, columns])
    if len(rows) != len(columns) or both.min(initial=0) < 0:
        return False
    return both.max(initial=0) > 1 or len(np.unique(2 * rows + columns)) == len(rows)


def _is_table_of_numbers(value: Any) -> bool:
    return hasattr(value, "columns") and all(getattr(dtype, "kind", "O") in "biuf" for dtype in value.dtypes)


def _from_coordinates(coordinates: Any, shape: tuple[int, ...], name: str) -> sp.csr_array:
    rows = _checked(coordinates[0], shape[0], f"the row indices of {name}")
    columns = _checked(coordinates[1], shape[1], f"the column indices of {name}")
    if len(rows) != len(columns):
        raise ValueError(f"{name} has {len(rows)} row indices but {len(columns)} column indices")
    dtype = _index_type(*shape, len(rows))
    return sp.coo_array((np.ones(len(rows), bool), (rows.astype(dtype), columns.astype(dtype))), shape=shape).tocsr()


def _from_diagonals(pattern: Any, name: str) -> sp.csr_array:
    """Every stored place inside the matrix counts, where SciPy's own conversion drops the zeros."""
    offsets = np.asarray(pattern.offsets)
    if offsets.dtype.kind not in "iu" or pattern.data.ndim != 2 or offsets.shape != pattern.data.shape[:1]:
        raise ValueError(f"{name} must have one integer offset for each stored diagonal")
    columns = np.arange(min(pattern.shape[1], pattern.data.shape[1]))
    rows = columns - offsets.astype(np.int64)[:, None]
    inside = (rows >= 0) & (rows < pattern.shape[0])
    return _from_coordinates((rows[inside], np.broadcast_to(columns, rows.shape)[inside]), pattern.shape, name)


def _checked(indices: Any, stop: int, what: str) -> np.ndarray:
    array = np.asarray(indices)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"{what} must be a 1-D array of integers, not {array.dtype} of shape {array.shape}")
    # Read as unsigned, a negative index is a huge one, so one pass finds both faults.
    if array.size and array.view(array.dtype.str.replace("i", "u")).max() >= min(stop, np.iinfo(array.dtype).max + 1):
        raise ValueError(f"{what} must lie in [0, {stop}), but run from {array.min()} to {array.max()}")
    return array


def _index_type(*sizes: int) -> type:
    return np.int32 if max(sizes) <= np.iinfo(np.int32).max else np.int64
