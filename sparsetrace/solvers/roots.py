"""`root`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

from sparsetrace.derivatives import jacobian
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.frontend.frames.callers import level_of_user
from sparsetrace.solvers.arguments import as_tuple, real_array, sets_a_step
from sparsetrace.solvers.model import Model
from sparsetrace.solvers.solve import Solve, wraps
from sparsetrace.solvers.supplied import Supplied, Wanted, is_sparse

_JACOBIANS = 2  # MINPACK updates its matrix, and seldom asks for a new one
_LEAST_SPARSE = 300  # unknowns
_MOST_DENSE = 3000  # unknowns, for which MINPACK may try where Newton's method has failed
_MOST_ENTRIES_PER_ROW = 200  # of a preconditioner
_NEWTON_STEPS = 100
_MINPACK_XTOL = 1.49012e-8
_STALLED = 0.9  # of the last residual
_CONVERGED = "The solution converged."


@wraps(scipy.optimize.root, "scipy.optimize")
def root(solve: Solve) -> Any:
    """Find a root, with the exact Jacobian.

    For a large sparse system, "hybr" and "lm" give way to "krylov", with a sparse factorization for each step.
    """
    x0, method, options = real_array(solve["x0"]), str(solve["method"]).lower(), solve["options"] or {}
    if x0 is None or not (callable(solve["jac"]) or not solve["jac"]):
        return solve.run()
    model = solve.model(Bound(solve["fun"], *as_tuple(solve["args"])))
    if not solve["jac"] and method == "krylov" and "inner_M" not in (inner := options.get("jac_options") or {}):
        wanted = Wanted(jacobian, "csc", max_entries=_MOST_ENTRIES_PER_ROW * x0.size, is_seldom=True)
        if model.begin(x0) == x0.size and (jac := model.supply(wanted, x0)):
            options = options | {"jac_options": inner | {"inner_M": _Inverse(jac, x0.shape)}}
            return solve.run(fun=model.values(), options=options)
    elif not solve["jac"] and method in ("hybr", "lm") and not sets_a_step(options) and model.begin(x0 := x0.ravel()):
        return _in_place_of_minpack(solve, model, x0, options)
    return solve.run(fun=model.values())


def _in_place_of_minpack(solve: Solve, model: Model, x0: np.ndarray, options: dict[str, Any]) -> Any:
    n = len(x0)
    may_be_sparse = n >= _LEAST_SPARSE and model.start.size == n
    wanted = Wanted(jacobian, "csc" if may_be_sparse else "dense", is_seldom=True, leads_away=True)
    jac = model.supply(wanted, x0, saves=np.inf if may_be_sparse else _JACOBIANS * (n + 1))
    if jac is None:
        return solve.run(fun=model.values())
    if may_be_sparse and is_sparse(jac.first, _LEAST_SPARSE):
        result = _by_newton(solve, model, jac, options)
        if result.success or n > _MOST_DENSE:
            if solve["callback"] is not None:  # as SciPy warns
                message = f"Method {solve['method']} does not accept callback."
                warnings.warn(message, RuntimeWarning, stacklevel=level_of_user())
            return result
    as_dense: Callable[[Any], Any] = (lambda matrix: matrix.toarray()) if may_be_sparse else np.asarray
    options = options | {"col_deriv": 0}
    return solve.run(fun=model.values(), jac=lambda x, *_: as_dense(jac(x)), options=options)


def _by_newton(solve: Solve, model: Model, jac: Supplied, options: dict[str, Any]) -> Any:
    x0 = np.ravel(solve["x0"])
    inverse, values, calls = _Inverse(jac, x0.shape), model.values(), 0
    tolerance = options.get("xtol", solve["tol"] or _MINPACK_XTOL) or np.finfo(float).eps

    def counted(*args: Any) -> Any:
        nonlocal calls
        calls += 1
        return values(*args)

    newton = {
        "fatol": 0,
        "maxiter": 1 + min(options.get("maxfev") or options.get("maxiter") or _NEWTON_STEPS, 10 * _NEWTON_STEPS),
        "jac_options": {"inner_M": inverse, "method": _NewtonStep(inverse, tolerance)},
    }
    try:
        result = solve.run(fun=counted, x0=x0, method="krylov", tol=None, callback=None, options=newton)
    except _NoStep as error:
        model.check()
        (x, residual), success = inverse.point, str(error) == _CONVERGED
        result = scipy.optimize.OptimizeResult(x=x, fun=residual, success=success, status=1 if success else 2)
        result.update(message=str(error), method="krylov", nit=inverse.count, nfev=calls)
    result.njev = inverse.count
    return result


class _NoStep(ArithmeticError):
    """Ends the iteration, with the result's message."""


class _NewtonStep:
    """Takes the place of the Krylov solver, and says when to stop.

    MINPACK stops once a step is small beside x. Beside one large unknown, any step of the others is small. So here each
    residual must also be small beside the terms of its own equation, or have fallen as far as rounding lets it.
    """

    def __init__(self, inverse: "_Inverse", tolerance: float) -> None:
        self._inverse, self._tolerance = inverse, tolerance
        self._sizes: list[float] = []  # of the residuals so far
        self._was_small = False

    def __call__(self, operator: object, residual: np.ndarray, **settings: object) -> tuple[np.ndarray, int]:
        x = self._inverse.point[0]
        self._sizes.append(abs(residual).max())
        if self._was_small and self._is_negligible(residual, x):
            raise _NoStep(_CONVERGED)
        if not np.isfinite(residual).all() or not np.isfinite(step := self._inverse @ residual).all():
            raise _NoStep("Newton's method has left the domain of the function.")
        # SciPy takes a step whose norm underflows for a fault, and that happens on the way to a root at zero.
        if not np.linalg.norm(step):
            raise _NoStep(_CONVERGED)
        self._was_small = abs(step).max() <= self._tolerance * abs(x).max()
        return step, 0

    def _is_negligible(self, residual: np.ndarray, x: np.ndarray) -> bool:
        terms = abs(self._inverse.matrix) @ abs(x)
        if np.all(abs(residual) <= self._tolerance * terms):
            return True
        first, (last, size) = self._sizes[0], self._sizes[-2:]
        return size > _STALLED * last and size <= _MINPACK_XTOL * max(first, terms.max())


class _Inverse(LinearOperator):
    """Of the Jacobian at the solver's present point. It is factorized when first applied."""

    def __init__(self, jac: Supplied, shape: tuple[int, ...]) -> None:
        super().__init__(float, jac.first.shape)
        self._jac, self._shape = jac, shape
        self._solve: Callable[[np.ndarray], np.ndarray] | None = None
        self.count = 0

    def setup(self, x: np.ndarray, residual: np.ndarray, function: object) -> None:
        self.update(x, residual)

    def update(self, x: np.ndarray, residual: np.ndarray) -> None:
        self.point, self._solve = (x, residual), None

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        if self._solve is None:
            self.matrix = self._jac(self.point[0].reshape(self._shape))
            self._solve = _factorized(self.matrix)
            self.count += 1
        return self._solve(vector)


def _factorized(matrix: sp.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    """A singular matrix is shifted a little."""
    size = abs(matrix.data).max(initial=0)
    for shift in (0, 1e-8 * size):
        try:
            return splu(matrix + shift * sp.eye_array(matrix.shape[0], format="csc") if shift else matrix).solve
        except RuntimeError:
            continue
    return np.copy
