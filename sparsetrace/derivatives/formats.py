"""The forms in which solvers want a matrix."""

import operator
from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import scipy
import scipy.sparse as sp

from sparsetrace.derivatives._copier import Copier
from sparsetrace.derivatives.backend import shaper
from sparsetrace.derivatives.blocks import in_blocks
from sparsetrace.derivatives.limits import Limits
from sparsetrace.derivatives.sparsity import rows_of, with_values
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.frames.callers import is_among_callers
from sparsetrace.lowerings.private import lsoda_step
from sparsetrace.tape.compiler.layout import MUST_BE_ZERO

Format = Literal["csr", "csc", "coo", "dense", "banded", "blocks"]
FORMATS = get_args(Format)
_OLD_SCIPY = np.lib.NumpyVersion(scipy.__version__) < "1.16.0"


def bands_of(pattern: sp.csr_array) -> tuple[int, int]:
    """How many diagonals lie below the main one, and how many above."""
    offsets = pattern.indices - rows_of(pattern)
    return -int(offsets.min(initial=0)), int(offsets.max(initial=0))


def checked_bands(bands: Any) -> tuple[int, int]:
    try:
        lower, upper = map(operator.index, bands)
    except (TypeError, ValueError):
        raise TypeError(f"bands must be two integers, the numbers of lower and upper bands, not {bands!r}") from None
    if min(lower, upper) < 0:
        raise ValueError(f"the numbers of lower and upper bands must not be negative, not {bands!r}")
    return lower, upper


class Storage(NamedTuple):
    """How a format holds a pattern: the position of each entry in an array, and what makes a result of that array."""

    positions: np.ndarray
    shape: tuple[int, ...]
    wrap: Callable[[np.ndarray], Any]


class Formatter:
    """Unless ``bands`` are given, ``find_bands(matrix, call)`` is asked once, for those of all results.

    ``structure`` is always that of f's outputs.
    """

    def __init__(
        self,
        format: Format | Literal["gradient"],
        limits: Limits,
        find_bands: Callable[[sp.csr_array, Call], tuple[int, int]] = lambda matrix, call: bands_of(matrix),
        bands: tuple[int, int] | None = None,
    ) -> None:
        self._format, self._limits, self._find_bands = format, limits, find_bands
        self._is_matrix = format in ("csr", "csc", "coo")
        self.is_nested = format == "blocks"
        self.is_sparse = self._is_matrix or self.is_nested
        self.bands = bands

    def result(self, matrix: sp.csr_array, call: Call, structure: Any) -> Any:
        if self._is_matrix:
            return matrix.asformat(self._format)
        storage = self.storage(matrix, call, structure)
        return storage.wrap(self._spread(matrix, storage))

    def entries(self, matrix: sp.csr_array, call: Call, structure: Any) -> np.ndarray:
        """The array of numbers that the result stores."""
        if self._is_matrix:
            return matrix.asformat(self._format).data
        storage = self.storage(matrix, call, structure)
        return self._spread(matrix, storage).reshape(storage.shape)

    def storage(self, pattern: sp.csr_array, call: Call, structure: Any) -> Storage:
        n, shape = pattern.shape[1], pattern.shape
        if self._is_matrix:
            model = with_values(pattern, np.arange(pattern.nnz)).asformat(self._format)
            positions = np.empty(pattern.nnz, np.int32)
            positions[model.data] = np.arange(pattern.nnz)
            return Storage(positions, (pattern.nnz,), Copier(model))
        if self.is_nested:
            inputs = call.input_structure
            positions, wrap = in_blocks(pattern, inputs if self._limits.order == 2 else structure, inputs, call.named)
            return Storage(positions, (pattern.nnz,), wrap)
        if self._format == "gradient":
            shape = call.input_layout[0].shape if len(call.input_layout) == 1 else (n,)
            return Storage(pattern.indices, shape, shaper(shape))
        if self._format == "dense":
            self._limits.check_array(shape, "dense")
            return Storage(rows_of(pattern) * n + pattern.indices, shape, shaper(shape))
        # packed[upper + i - j, j] = matrix[i, j], as LSODA and scipy.linalg.solve_banded want.
        lower, upper = self.bands or self._find_bands(pattern, call)
        shape = lower + upper + 1, n
        self._limits.check_array(shape, "banded")
        self.bands = lower, upper
        diagonals = upper + rows_of(pattern) - pattern.indices
        positions = np.where((diagonals >= 0) & (diagonals < shape[0]), diagonals * n + pattern.indices, MUST_BE_ZERO)
        return Storage(positions, shape, partial(packed_bands, shape, lower))

    def _spread(self, matrix: sp.csr_array, storage: Storage) -> np.ndarray:
        positions, values = storage.positions, matrix.data
        if self.bands is not None:
            inside = positions != MUST_BE_ZERO
            if len(missed := np.flatnonzero(~inside & (values != 0))):
                entry = missed[0]
                raise ValueError(
                    f"entry ({rows_of(matrix)[entry]}, {matrix.indices[entry]}) lies outside the {self.bands[0]} lower "
                    f"and {self.bands[1]} upper bands that are in use. Pass wider ones as bands=(lower, upper)."
                )
            positions, values = positions[inside], values[inside]
        flat = np.zeros(prod(storage.shape), values.dtype)
        flat[positions] = values
        return flat


def packed_bands(shape: tuple[int, int], lower: int, flat: np.ndarray) -> np.ndarray:
    """Before SciPy 1.16, ``solve_ivp`` hands the bands straight to LSODA, which wants spare rows below them."""
    packed = flat.reshape(shape)
    return np.pad(packed, ((0, lower), (0, 0))) if _OLD_SCIPY and is_among_callers(lsoda_step()) else packed
