"""The direct solvers of ``scipy.sparse.linalg``."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.elimination import solve_entries
from sparsetrace.lowerings.scipy.solvers.refused import refuse_when_traced
from sparsetrace.lowerings.scipy.sparse import holds_traced, summed_entries
from sparsetrace.rules import UNKNOWN


def _entries(trace: Trace, matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    matrix = matrix if sp.issparse(matrix) else sp.coo_array(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"the matrix must be square, and has shape {matrix.shape}")
    places, data = summed_entries(trace, matrix)
    return *np.divmod(places, matrix.shape[1]), data


def _right_side(trace: Trace, b: Any, n: int) -> Any:
    b = trace.lift(b)
    if b.ndim not in (1, 2) or len(b) != n:
        raise ValueError(f"a right-hand side of shape {b.shape} does not fit a matrix with {n} rows")
    return b


@lowers(linalg.spsolve, also_for=holds_traced)
def spsolve(trace: Trace, A: Any, b: Any, permc_spec: Any = None, use_umfpack: bool = True) -> Any:
    right = _right_side(trace, b.toarray() if sp.issparse(b) else b, np.shape(A)[0])
    x = solve_entries(trace, *_entries(trace, A), right)
    if x.size == len(x):
        return x.ravel()
    return (sp.csc_array if isinstance(A, sp.sparray) else sp.csc_matrix)(x) if sp.issparse(b) else x


@lowers(linalg.spsolve_triangular, also_for=holds_traced)
def spsolve_triangular(
    trace: Trace,
    A: Any,
    b: Any,
    lower: bool = True,
    overwrite_A: bool = False,
    overwrite_b: bool = False,
    unit_diagonal: bool = False,
) -> Any:
    rows, columns, data = _entries(trace, A)
    b = _right_side(trace, b, np.shape(A)[0])
    beyond = rows < columns if lower else rows > columns
    if not trace.constant_zeros(data[beyond]).all():
        trace.refuse("spsolve_triangular cannot be traced with a matrix that is not triangular")
    kept = ~beyond & ((rows != columns) | (not unit_diagonal))
    ones = np.arange(len(b) if unit_diagonal else 0)
    data = np.concatenate([data[kept], np.ones(len(ones))])
    return solve_entries(trace, np.r_[rows[kept], ones], np.r_[columns[kept], ones], data, b)


class _Factorization:
    """Stands in for the ``SuperLU`` of a matrix with traced entries."""

    def __init__(self, trace: Trace, matrix: Any) -> None:
        self._trace, self._entries, self.shape = trace, _entries(trace, matrix), matrix.shape

    def solve(self, rhs: Any, trans: str = "N") -> Any:
        rows, columns, data = self._entries
        if _is_transposed(trans):
            rows, columns, data = columns, rows, data.conj() if trans == "H" else data
        return solve_entries(self._trace, rows, columns, data, _right_side(self._trace, rhs, self.shape[0]))

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._trace.refuse(f"SuperLU.{name} has no tracing rule for a matrix with traced entries")


def _is_transposed(trans: str) -> bool:
    if trans not in ("N", "T", "H"):
        raise ValueError("trans must be N, T, or H")
    return trans != "N"


@lowers(linalg.splu, also_for=holds_traced)
def splu(trace: Trace, A: Any, *_: Any, **__: Any) -> _Factorization:
    return _Factorization(trace, A)


@lowers(linalg.factorized, also_for=holds_traced)
def factorized(trace: Trace, A: Any) -> Any:
    return _Factorization(trace, A).solve


@lowers(linalg.SuperLU.solve)
def solve_factored(trace: Trace, lu: Any, rhs: Any, trans: str = "N") -> Any:
    factors, before, after = [lu.L, lu.U], lu.perm_r, lu.perm_c
    if _is_transposed(trans):
        factors, before, after = [(m.conj() if trans == "H" else m).T for m in factors[::-1]], after, before
    x = _right_side(trace, rhs, lu.shape[0])[np.argsort(before)]
    if trace.certainty(x) == UNKNOWN:
        # Only the structure matters, and that of both factors together falls into few blocks.
        structure = abs(factors[0]) + abs(factors[1])
        factors = [structure * (1 + 1j) if factors[0].dtype.kind == "c" else structure]
    for factor in factors:
        x = solve_entries(trace, *_entries(trace, factor), x)
    return x[after]


refuse_when_traced(find(linalg, "eigs svds lobpcg"), holds_traced)
