"""The complex Jacobian, from that of the real form. It exists where the Cauchy-Riemann equations hold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.backend import Evaluation, Request
from sparsetrace.derivatives.recorder import Target
from sparsetrace.derivatives.sparsity import Sparsity, rows_of, with_values
from sparsetrace.errors import NotHolomorphicError, WayOut
from sparsetrace.frontend.arguments.real_form import REAL_FORM, folded, is_imaginary, owners
from sparsetrace.frontend.arguments.structure import Leaf, layout_of, name_entry
from sparsetrace.frontend.running.points import scattered
from sparsetrace.patterns.matrices import entries_of


class Tolerance(NamedTuple):
    """How far an entry's two slopes may differ: relative to it, to its row and column, and by a relative move."""

    relative: float
    of_largest: float
    move: float


ROUNDING, TRUNCATION = Tolerance(1e-10, 1e-14, 1e-12), Tolerance(1e-5, 1e-8, 1e-6)
_MARGIN, _STEADY = 10, 1000


class _Folding:
    """Where the entries of one real form go among those of a result."""

    def __init__(self, real: sp.csr_array, outputs: list[Leaf], inputs: list[Leaf], sparsity: Sparsity) -> None:
        self._real, self._layouts = real, (outputs, inputs)
        self.colored = sparsity.include(folded(entries_of(real), outputs, inputs))
        self.rows, self.columns = rows_of(pattern := self.colored.pattern), pattern.indices
        down, across, rows, n = owners(outputs), owners(inputs), rows_of(real), pattern.shape[1]
        entries = np.searchsorted(self.rows * n + self.columns, down[rows] * n + across[real.indices])
        is_imaginary_row, is_imaginary_column = is_imaginary(outputs), is_imaginary(inputs)
        self._slots = 4 * entries + 2 * is_imaginary_column[real.indices] + is_imaginary_row[rows]
        self._is_real = (np.bincount(across, minlength=n) == 1)[self.columns]

    def serves(self, real: sp.csr_array, outputs: list[Leaf], inputs: list[Leaf], sparsity: Sparsity) -> bool:
        is_alike = sparsity.current is self.colored and (outputs, inputs) == self._layouts
        known = self._real
        return is_alike and np.array_equal(real.indptr, known.indptr) and np.array_equal(real.indices, known.indices)

    def slopes(self, real: sp.csr_array) -> np.ndarray:
        """For each entry, the complex derivative as taken along the real axis, and along the imaginary one."""
        parts = np.zeros((len(self.rows), 4))
        parts.ravel()[self._slots] = real.data
        parts[:, 2], parts[:, 3] = parts[:, 3].copy(), -parts[:, 2]  # divided by 1j
        slopes = parts.view(complex).T
        slopes[1, self._is_real] = slopes[0, self._is_real]
        return slopes


class Holomorphic:
    """``evaluate`` gives the real form's Jacobian as a matrix. Not safe for two threads at once."""

    def __init__(
        self, target: Target, evaluate: Callable[[Request], Evaluation], sparsity: Sparsity, tolerance: Tolerance
    ) -> None:
        self._target, self._evaluate, self._sparsity, self._tolerance = target, evaluate, sparsity, tolerance
        self._folding: _Folding | None = None

    def jacobian(self, request: Request, evaluation: Evaluation) -> sp.csr_array:
        """With all the entries of the current pattern."""
        real, outputs, inputs = evaluation.derivative, layout_of(evaluation.structure), evaluation.call.input_layout
        folding = self._folding
        if folding is None or not folding.serves(real, outputs, inputs, self._sparsity):
            folding = self._folding = _Folding(real, outputs, inputs, self._sparsity)
        slopes = folding.slopes(real)
        with np.errstate(invalid="ignore"):
            doubtful = self._doubtful(folding, slopes)
            if len(doubtful):
                self._require_rounding(request, outputs, folding, slopes, doubtful)
        return with_values(folding.colored.pattern, slopes[0].copy())

    def _doubtful(self, folding: _Folding, slopes: np.ndarray) -> np.ndarray:
        gaps, sizes = _gap(slopes), abs(slopes[0])
        doubtful = np.flatnonzero(gaps > self._tolerance.relative * sizes)
        if len(doubtful):
            sizes, (in_row, in_column) = np.nan_to_num(sizes, posinf=0), map(np.zeros, folding.colored.pattern.shape)
            np.maximum.at(in_row, folding.rows, sizes)
            np.maximum.at(in_column, folding.columns, sizes)
            largest = np.minimum(in_row[folding.rows[doubtful]], in_column[folding.columns[doubtful]])
            doubtful = doubtful[gaps[doubtful] > self._tolerance.of_largest * largest]
        return doubtful

    def _require_rounding(
        self, request: Request, outputs: list[Leaf], folding: _Folding, slopes: np.ndarray, doubtful: np.ndarray
    ) -> None:
        """Where terms cancel, the slopes may differ by as much as they respond to a slight move, to either side.

        At a kink they respond too, but by a jump, beyond which they are steady.
        """
        call, here = self._target.call(request.args, request.kwargs), slopes[:, doubtful]
        down, across = owners(outputs), owners(call.input_layout)
        rows = np.searchsorted(down, folding.rows[doubtful])
        columns = np.searchsorted(across, folding.columns[doubtful])
        is_complex = np.bincount(down)[folding.rows[doubtful]] == 2

        def slopes_at(distance: float, seed: int) -> np.ndarray:
            args = call.plain_arguments(scattered(call.point, distance, seed))
            real: sp.csr_array = self._evaluate(Request(args, request.kwargs)).derivative
            if not sp.issparse(real) or real.shape != (len(down), len(across)):
                return here
            x, y = (real[rows, k] + 1j * is_complex * real[rows + is_complex, k] for k in (columns, columns + 1))
            return np.array([x, y / 1j])

        def refuse_any(is_apart: np.ndarray) -> None:
            for k in np.flatnonzero(is_apart)[:1]:
                raise NotHolomorphicError(
                    "f is not holomorphic here, so it has no complex Jacobian: the derivative of "
                    f"{name_entry(outputs, rows[k])} by {call.name_column(columns[k])} is {here[0, k]:.6g} along "
                    f"the real axis, but {here[1, k]:.6g} along the imaginary one. That comes of steps such "
                    "as conj, abs, real and imag.",
                    ways_out=[WayOut(f"{REAL_FORM}.")],
                )

        beside: dict[tuple[float, int], np.ndarray] = {}
        for distance in self._tolerance.move, -self._tolerance.move:
            side = {(distance, seed): slopes_at(distance, seed) for seed in range(2)}
            response = np.fmax.reduce([np.zeros(len(doubtful)), *(_change(here, near) for near in side.values())])
            refuse_any(_gap(here) > _MARGIN * response)
            beside |= side
        is_steady = np.all([_MARGIN * _gap(near) > _gap(here) for near in beside.values()], axis=0)
        for (distance, seed), near in beside.items():
            if is_steady.any():
                is_steady &= _gap(near) > _STEADY * _change(near, slopes_at(2 * distance, seed))
        refuse_any(is_steady)


def _gap(slopes: np.ndarray) -> np.ndarray:
    return abs(slopes[0] - slopes[1])


def _change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return abs(after - before).max(axis=0)
