"""The matrix products and triangular solvers of ``scipy.linalg.blas`` and ``lapack``, which SciPy's code calls too."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
from scipy import linalg

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.numpy.linalg import adjoint


def _op(a: Any, trans: int) -> Any:
    return adjoint(a) if trans == 2 else a.T if trans else a


def _plus(product: Any, beta: Any, c: Any) -> Any:
    return product if c is None else product + beta * c


def _triangle(a: Any, lower: int, has_unit_diagonal: int) -> Any:
    return np.where(np.eye(len(a), dtype=bool) & bool(has_unit_diagonal), 1.0, np.tril(a) if lower else np.triu(a))


def _gemm(alpha: Any, a: Any, b: Any, beta: Any = 0.0, c: Any = None, trans_a: int = 0, trans_b: int = 0) -> Any:
    return _plus(alpha * (_op(a, trans_a) @ _op(b, trans_b)), beta, c)


def _gemv(alpha: Any, a: Any, x: Any, beta: Any = 0.0, y: Any = None, *, trans: int = 0) -> Any:
    return _plus(alpha * (_op(a, trans) @ x), beta, y)


def _trmm(alpha: Any, a: Any, b: Any, side: int = 0, lower: int = 0, trans_a: int = 0, diag: int = 0) -> Any:
    a = _op(_triangle(a, lower, diag), trans_a)
    return alpha * (b @ a if side else a @ b)


def _trsm(alpha: Any, a: Any, b: Any, side: int = 0, lower: int = 0, trans_a: int = 0, diag: int = 0) -> Any:
    a = _op(_triangle(a, lower, diag), trans_a)
    return alpha * (np.linalg.solve(a.T, b.T).T if side else np.linalg.solve(a, b))


def _potrf(a: Any, lower: int = 0) -> Any:
    return linalg.cholesky(a, bool(lower)), 0


def _potrs(c: Any, b: Any, lower: int = 0) -> Any:
    return linalg.cho_solve((c, lower), b), 0


def _trtrs(a: Any, b: Any, lower: int = 0, trans: int = 0, unitdiag: int = 0) -> Any:
    return linalg.solve_triangular(a, b, trans, bool(lower), bool(unitdiag)), 0


_RULES: list[Callable[..., Any]] = [_gemm, _gemv, _trmm, _trsm, _potrf, _potrs, _trtrs]
_ROUTINES = {kind + rule.__name__[1:]: rule for kind in "dz" for rule in _RULES}


@lowers(*{type(linalg.blas.dgemm), type(linalg.lapack.dpotrf)}, trigger="instance")
def fortran_routine(trace: Trace, routine: Any, /, *args: Any, **kwargs: Any) -> Any:
    name = routine.__name__.split()[-1]
    if name not in _ROUTINES:
        trace.refuse(f"Traced values were handed to compiled code, the routine {name}")
    try:
        signature(_ROUTINES[name]).bind(*args, **kwargs)  # there is no rule for overwriting an operand
    except TypeError as error:
        trace.refuse(f"The compiled routine {name} cannot be traced with these arguments ({error})")
    return _ROUTINES[name](*(np.asarray(arg) if np.ndim(arg) else arg for arg in args), **kwargs)
