"""Differences, for where a solver was promised a derivative and the exact one fails or does not pay."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsetrace.derivatives.derivative import Derivative
from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.solvers.arguments import Bounds
from sparsetrace.solvers.replay import Live
from sparsetrace.solvers.tapes import Tapes
from sparsetrace.solvers.wanted import Wanted

_STEP = 2.0**-26
_MOST_DENSE_ENTRIES = 1 << 22  # of a pattern for differences; a larger one is probed


def forward_steps(x: np.ndarray, bounds: Bounds | None, least_scale: ArrayLike = 1.0) -> np.ndarray:
    """Away from zero, where many functions end, unless a bound is in the way."""
    step = _STEP * np.maximum(least_scale, abs(x))
    step[step == 0] = _STEP
    step[x < 0] *= -1
    if bounds is None:
        return step
    fits, fits_reversed = ((bounds[0] <= end) & (end <= bounds[1]) for end in (x + step, x - step))
    return np.where(fits, step, -step * fits_reversed)


def dense_differences(function: Callable[[np.ndarray], Any], x: np.ndarray, center: Any, steps: np.ndarray) -> Any:
    """One call for each unknown, and as little else as in a solver's own differences."""
    flat, center = x.ravel(), np.array(center).ravel()
    ends = flat + steps
    values = np.empty((len(flat), len(center)))
    for j, end in enumerate(ends):
        moved = flat.copy()
        moved[j] = end
        values[j] = np.asarray(function(moved.reshape(x.shape))).ravel()
    taken = ends - flat
    return (values - center).T / np.where(taken == 0, 1, taken)


class ColoredDifferences:
    """In the format of the exact derivative ``traced``."""

    def __init__(self, tapes: Tapes, wanted: Wanted, traced: Derivative) -> None:
        self._tapes, self._wanted, self._traced = tapes, wanted, traced
        self._derivatives: dict[tuple[bool, bool, Derivative | None], Derivative] = {}

    def __call__(self, live: Live, lasting: Derivative | None) -> Any:
        """The pattern of a ``lasting`` derivative holds everywhere.

        Without one, a sparse Jacobian stays sparse while f can be traced: a pattern is traced for each point.
        """
        trust, wanted = self._tapes.trust, self._wanted
        is_sparse_jacobian = wanted.is_first_order and wanted.format != "dense"
        if lasting is None and is_sparse_jacobian and wanted.structure is None and not trust.is_refused:
            try:
                return self._at(live, traces=True)
            except SparsetraceError as error:
                trust.refuse(error.reason)
        return self._at(live, traces=False, lasting=lasting)

    def _at(self, live: Live, traces: bool, lasting: Derivative | None = None) -> Any:
        tapes, wanted, bounds = self._tapes, self._wanted, self._wanted.bounds
        x = live[tapes.argnums] if isinstance(tapes.argnums, int) else None
        is_bounded = bounds is not None and bool(np.all((bounds[0] <= x) & (x <= bounds[1])))
        function: Callable[..., Any] = tapes.function
        if np.iscomplexobj(y := live[-1]):
            function, live = partial(_along_real_axis, tapes.function), (*live[:-1], y.real, y.imag)
        if (key := (is_bounded, traces, lasting)) not in self._derivatives:
            self._derivatives[key] = tapes.differences(
                wanted.kind,
                function,
                format=wanted.format,
                sparsity=None if traces else self._pattern() if lasting is None else lasting.pattern,
                bounds=bounds if is_bounded else None,
            )
        return self._derivatives[key](*live)

    def _pattern(self) -> Any:
        """The traced pattern may lack entries from here on. Only a Hessian, which just guides the steps, keeps it."""
        wanted, traced = self._wanted, self._traced.pattern
        if wanted.structure is not None or not wanted.is_first_order:
            return traced
        if wanted.users_pattern is not None:
            return wanted.users_pattern
        (m, n) = traced.shape
        return np.ones((m, n), bool) if m == 1 or m * n <= _MOST_DENSE_ENTRIES else "probe"


def _along_real_axis(function: Bound, t: float, real: np.ndarray, imaginary: np.ndarray) -> Any:
    """As SciPy's differences of a complex initial value problem go, whether or not it is holomorphic."""
    return function(t, real + 1j * imaginary)
