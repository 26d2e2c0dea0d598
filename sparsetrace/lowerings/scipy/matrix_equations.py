"""The matrix equations and matrix functions of ``scipy.linalg``. Each is linearized to a Sylvester equation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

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
from sparsetrace.lowerings.common.joins import is_constant, opaque, present
from sparsetrace.lowerings.common.lookup import unbatched
from sparsetrace.lowerings.numpy.linalg import adjoint, matrices, note_conditioning

Solver = Callable[[Any], Any]

_SINGULAR = 1e-14  # a sum of two eigenvalues, relative to the largest
_NEAR_IDENTITY, _SERIES_TERMS, _MOST_ROOTS = 0.25, 12, 64
_NOT_UNIQUE = "This matrix equation is singular at its solution, which so has no derivatives"


def _sylvester_solver(a: np.ndarray, d: np.ndarray, c: np.ndarray | None = None) -> Solver | None:
    """What solves ``a x + c x d = q`` for a traced q, by Bartels and Stewart's substitution. None if it is singular."""
    if not (np.isfinite(a).all() and np.isfinite(d).all()):
        return None
    is_real = not any(np.iscomplexobj(m) for m in (a, d, c) if m is not None)
    triangle, basis = linalg.schur(d)
    if np.tril(triangle, -1).any():
        triangle, basis = linalg.rsf2csf(triangle, basis)
    own, others = linalg.eigvals(a, c), triangle.diagonal()
    own = own[np.isfinite(own)]
    if (abs(own[:, None] + others) <= _SINGULAR * np.abs([*own, *others]).max(initial=0)).any():
        return None
    shifted = a + others[:, None, None] * (np.eye(len(a)) if c is None else c)
    inverses = np.linalg.inv(shifted)
    note_conditioning(shifted, inverses)

    def solve(q: Any) -> Any:
        right = q @ basis
        columns: list[Any] = []
        for k, inverse in enumerate(inverses):
            known = np.stack(columns, 1) @ triangle[:k, k] if k else np.zeros(len(a))
            columns.append(inverse @ (right[:, k] - (known if c is None else c @ known)))
        x = np.stack(columns, 1) @ adjoint(basis)
        return x.real if is_real and q.dtype.kind != "c" else x

    return solve


def _solution(trace: Trace, pool: Any, found: np.ndarray, solve: Solver | None, residual: Callable[[Any], Any]) -> Any:
    if solve is None:
        return underivable(trace, pool, found, _NOT_UNIQUE)
    return refined(trace, found, lambda x: solve(residual(x)))


@lowers(*unbatched(linalg, "solve_sylvester"))
def solve_sylvester(trace: Trace, a: Any, b: Any, q: Any) -> Any:
    a, b, q = matrices(trace, a), matrices(trace, b), matrices(trace, q, square=False)
    here, pool = (matrix_here(trace, a), matrix_here(trace, b)), all_of(trace, a, b, q)
    found = linalg.solve_sylvester(*here, matrix_here(trace, q))
    if q.size and is_constant(trace, a, b) and (solve := _sylvester_solver(*here)):
        return solve(q)
    if not needs_model(trace, a, b, q) or not q.size:
        return opaque(trace, pool, found)
    return _solution(trace, pool, found, _sylvester_solver(*here), lambda x: a @ x + x @ b - q)


@lowers(*unbatched(linalg, "solve_continuous_lyapunov"))
def solve_continuous_lyapunov(trace: Trace, a: Any, q: Any) -> Any:
    a = matrices(trace, np.atleast_2d(a))
    return solve_sylvester(trace, a, adjoint(a), np.atleast_2d(q))


@lowers(*unbatched(linalg, "solve_continuous_are solve_discrete_are"), named=True)
def solve_riccati(
    solver: Any, trace: Trace, a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> Any:
    given = [None if m is None else matrices(trace, np.atleast_2d(m), square=False) for m in (a, b, q, r, e, s)]
    pool, n = all_of(trace, *given), len(np.atleast_2d(a))
    if is_unknown(trace, *given):
        return opaque(trace, pool, np.eye(n, dtype=np.result_type(*(m.dtype for m in given if m is not None))))
    here = [matrix_here(trace, m) for m in given]
    found = solver(*here, balanced)
    if not needs_model(trace, *given):
        return opaque(trace, pool, found)
    is_discrete = solver.__name__ == "solve_discrete_are"

    def residual_and_gain(x: Any, a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> tuple[Any, Any]:
        e, s = np.eye(n) if e is None else e, np.zeros(b.shape) if s is None else s
        if is_discrete:
            linear, r = adjoint(a) @ x @ a - adjoint(e) @ x @ e, r + adjoint(b) @ x @ b
        else:
            linear = adjoint(a) @ x @ e + adjoint(e) @ x @ a
        left, right = adjoint(a if is_discrete else e) @ x @ b + s, adjoint(b) @ x @ (a if is_discrete else e)
        gain = np.linalg.solve(r, right + adjoint(s))
        return linear - left @ gain + q, gain

    loop = here[0] - here[1] @ residual_and_gain(found, *here)[1]
    mass = np.eye(n) if e is None else here[4]
    inverse = np.linalg.inv(mass)
    first, second = (-adjoint(mass), adjoint(loop)) if is_discrete else (adjoint(loop), adjoint(mass))
    solve = _sylvester_solver(first, loop @ inverse, second)
    return _solution(trace, pool, found, solve, lambda x: residual_and_gain(x, *given)[0] @ inverse)


# Matrix functions


def _square_root(trace: Trace, a: Any, found: np.ndarray) -> Any:
    found = found.astype(complex if found.dtype.kind == "c" else float)  # older releases give long doubles
    return _solution(trace, all_of(trace, a), found, _sylvester_solver(found, found), lambda x: x @ x - a)


def _logarithm(trace: Trace, a: Any, found: np.ndarray) -> Any:
    """By inverse scaling and squaring, and the series of the inverse hyperbolic tangent."""
    identity, root = np.eye(len(a)), a
    for halvings in range(_MOST_ROOTS if np.isfinite(found).all() else 0):
        if np.linalg.norm(trace.values(root) - identity, 1) < _NEAR_IDENTITY:
            z = np.linalg.solve(root + identity, root - identity)
            square, series = z @ z, np.zeros(a.shape)
            for k in reversed(range(_SERIES_TERMS)):
                series = square @ series + identity / (2 * k + 1)
            return 2.0 ** (halvings + 1) * (z @ series)
        root = _square_root(trace, root, linalg.sqrtm(trace.values(root)))
    return underivable(trace, all_of(trace, a), found, "The logarithm of a singular matrix has no derivatives")


def _sign(trace: Trace, a: Any, found: np.ndarray) -> Any:
    return np.linalg.solve(_square_root(trace, a @ a, found @ trace.values(a)), a)


_MODELS = {"sqrtm": _square_root, "logm": _logarithm, "signm": _sign}


@lowers(*unbatched(linalg, " ".join(_MODELS)), named=True)
def _matrix_function(function: Any, trace: Trace, A: Any, *args: Any, **kwargs: Any) -> Any:
    a = matrices(trace, np.atleast_2d(A))
    if a.ndim > 2:
        return np.stack([_matrix_function(function, trace, matrix, *args, **kwargs) for matrix in a])
    result = function(matrix_here(trace, a), *args, **kwargs)
    found, pool = result[0] if isinstance(result, tuple) else result, all_of(trace, a)
    if needs_model(trace, a) and a.size:
        model = valued_as(trace, _MODELS[function.__name__](trace, a, found), found)
    else:
        # A negative eigenvalue makes a root or a logarithm complex.
        is_complex = function.__name__ != "signm" and turns_complex(trace, pool)
        model = opaque(trace, pool, found.astype(complex) if is_complex else found)
    if isinstance(result, tuple):
        return model, trace.result(underivable(trace, pool, result[1], "An estimate of an error has no derivative"))
    return model


@lowers(*unbatched(linalg, "fractional_matrix_power"), named=True)
def fractional_matrix_power(function: Any, trace: Trace, A: Any, t: Any) -> Any:
    a = matrices(trace, A)
    if is_constant(trace, t) and (power := float(trace.values(t))).is_integer():
        return np.linalg.matrix_power(a, int(power))
    found = function(matrix_here(trace, a), float(present(trace, t, fill=1)))
    if needs_model(trace, a, t):
        return valued_as(trace, linalg.expm(t * linalg.logm(a)), found)
    pool = all_of(trace, a, t)
    return opaque(trace, pool, found.astype(complex) if turns_complex(trace, pool) else found)


@lowers(*unbatched(linalg, "expm_frechet"))
def expm_frechet(
    trace: Trace, A: Any, E: Any, method: Any = None, compute_expm: bool = True, check_finite: bool = True
) -> Any:
    a, n = matrices(trace, A), len(A)
    both = linalg.expm(np.block([[a, np.asarray(E)], [np.zeros(a.shape), a]]))
    return (both[:n, :n], both[:n, n:]) if compute_expm else both[:n, n:]


@lowers(*unbatched(linalg, "polar"), named=True)
def polar(function: Any, trace: Trace, a: Any, side: str = "right") -> Any:
    """By a square root, since the factors are smooth where singular values are repeated, and their vectors are not."""
    a = matrices(trace, a, square=False)
    found = function(matrix_here(trace, a), side)
    if not needs_model(trace, a):
        return tuple(opaque(trace, all_of(trace, a), part) for part in found)
    if np.linalg.matrix_rank(trace.values(a)) < min(a.shape):
        return tuple(underivable(trace, all_of(trace, a), part, _NOT_UNIQUE) for part in found)
    is_wide = a.shape[0] < a.shape[1]
    tall, unitary = (adjoint(a), adjoint(found[0])) if is_wide else (a, found[0])
    u = tall @ np.linalg.inv(_square_root(trace, adjoint(tall) @ tall, adjoint(unitary) @ trace.values(tall)))
    u = valued_as(trace, adjoint(u) if is_wide else u, found[0])
    return u, valued_as(trace, adjoint(u) @ a if side == "right" else a @ adjoint(u), found[1])
