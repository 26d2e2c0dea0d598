"""`root`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

from sparsetrace.derivatives.derivative import Jacobian
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.frontend.frames.callers import level_of_user
from sparsetrace.solvers.arguments import as_tuple, real_array, sets_a_step
from sparsetrace.solvers.costs import NO_RIVAL, Rival
from sparsetrace.solvers.dogleg import (
    CONVERGED,
    MINPACK_TOLERANCE,
    dogleg,
    factorized,
    is_last_step,
    is_negligible,
    stalls_on_rounding,
)
from sparsetrace.solvers.model import Model
from sparsetrace.solvers.solve import Solve, wraps
from sparsetrace.solvers.supplied import Supplied
from sparsetrace.solvers.wanted import Wanted, is_sparse

_JACOBIANS = 2  # MINPACK updates its matrix, and seldom asks for a new one
_KRYLOV_STEPS, _PER_KRYLOV_STEP = 4, 3e-4  # and the seconds that a preconditioner saves SciPy in each
_LEAST_SPARSE = 300  # unknowns
_MOST_ENTRIES_PER_ROW = 200  # of a preconditioner
_NEWTON_STEPS = 100
_DOGLEG_CALLS = 1000
_PATIENCE = 10  # steps without a new least residual
_STALLED = 0.9  # of the last residual
_LEAST_RESIDUAL, _LARGEST_RESIDUAL = 1e-150, 1e100  # SciPy squares their norm, and raises if that leaves the range


@wraps(scipy.optimize.root, "scipy.optimize")
def root(solve: Solve) -> Any:
    """Find a root, with the exact Jacobian.

    For a large sparse system, "hybr" and "lm" give way to "krylov", with a sparse factorization for each step. Where
    that fails, or there are more equations than unknowns, a sparse trust-region method takes its place.
    """
    x0, method, options = real_array(solve["x0"]), str(solve["method"]).lower(), solve["options"] or {}
    if x0 is None or not (callable(solve["jac"]) or not solve["jac"]):
        return solve.run()
    model = solve.model(Bound(solve["fun"], *as_tuple(solve["args"])))
    if not solve["jac"] and method == "krylov" and "inner_M" not in (inner := options.get("jac_options") or {}):
        rival = NO_RIVAL if x0.size >= _LEAST_SPARSE else Rival(_KRYLOV_STEPS, x0.size, _PER_KRYLOV_STEP)
        wanted = Wanted(Jacobian, "csc", rival, max_entries=_MOST_ENTRIES_PER_ROW * x0.size, is_seldom=True)
        if model.begin(x0) == x0.size and (jac := model.supply(wanted, x0)):
            options = options | {"jac_options": inner | {"inner_M": _Inverse(jac, x0.shape)}}
            return solve.run(fun=model.values(), options=options)
    elif not solve["jac"] and method in ("hybr", "lm") and not sets_a_step(options) and model.begin(x0 := x0.ravel()):
        return _in_place_of_minpack(solve, model, x0, options)
    return solve.run(fun=model.values())


def _in_place_of_minpack(solve: Solve, model: Model, x0: np.ndarray, options: dict[str, Any]) -> Any:
    n = len(x0)
    is_lm = str(solve["method"]).lower() == "lm"
    may_be_sparse = n >= _LEAST_SPARSE and (model.start.size == n or (is_lm and model.start.size > n))
    wanted = Wanted(Jacobian, rival=Rival.of_minpack(_JACOBIANS, n), is_seldom=True, leads_away=True)
    jac = model.supply(replace(wanted, format="csc", rival=NO_RIVAL) if may_be_sparse else wanted, x0)
    if jac is None:
        return solve.run(fun=model.values())
    if may_be_sparse and is_sparse(jac.first, _LEAST_SPARSE):
        if solve["callback"] is not None:  # as SciPy warns
            message = f"Method {solve['method']} does not accept callback."
            warnings.warn(message, RuntimeWarning, stacklevel=level_of_user())
        return _by_sparse_steps(solve, model, jac, options, is_lm)
    as_dense: Callable[[Any], Any] = (lambda matrix: matrix.toarray()) if may_be_sparse else np.asarray
    options = options | {"col_deriv": 0}
    return solve.run(fun=model.values(), jac=lambda x, *_: as_dense(jac(x)), options=options)


def _by_sparse_steps(solve: Solve, model: Model, jac: Supplied, options: dict[str, Any], is_lm: bool) -> Any:
    x0, limit = np.ravel(solve["x0"]).astype(float), options.get("maxfev") or options.get("maxiter")
    tolerance = options.get("xtol", solve["tol"] or MINPACK_TOLERANCE) or np.finfo(float).eps
    spent = {"nfev": 0, "njev": 0}
    if model.start.size == len(x0):
        if (result := _by_newton(solve, model, jac, x0, tolerance, limit or _NEWTON_STEPS)).success:
            return result
        spent = {name: result[name] for name in spent}
    values, args = model.values(), model.function.args
    ftol = options.get("ftol", MINPACK_TOLERANCE) if is_lm else None
    result = dogleg(lambda x: values(x, *args), jac, x0, tolerance, ftol, limit or _DOGLEG_CALLS)
    model.check()
    result.update({name: result[name] + count for name, count in spent.items()})
    return result


def _by_newton(solve: Solve, model: Model, jac: Supplied, x0: np.ndarray, tolerance: float, steps: int) -> Any:
    inverse, values, calls = _Inverse(jac, x0.shape), model.values(), 0

    def counted(*args: Any) -> Any:
        nonlocal calls
        calls += 1
        return np.fmax(np.fmin(values(*args), _LARGEST_RESIDUAL, dtype=float), -_LARGEST_RESIDUAL)  # NaN too

    newton = {
        "fatol": 0,
        "maxiter": 1 + min(steps, 10 * _NEWTON_STEPS),
        "jac_options": {"inner_M": inverse, "method": _NewtonStep(inverse, tolerance)},
    }
    try:
        result = solve.run(fun=counted, x0=x0, method="krylov", tol=None, callback=None, options=newton)
    except _NoStep as error:
        model.check()
        (x, residual), success = inverse.point, str(error) == CONVERGED
        result = scipy.optimize.OptimizeResult(x=x, fun=residual, success=success, status=1 if success else 2)
        result.update(message=str(error), method="krylov", nit=inverse.count)
    result.update(nfev=calls, njev=inverse.count)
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
        if not self._sizes:
            self._first, self._rounding_of_start = abs(residual), np.spacing(abs(x).max())
        self._sizes.append(abs(residual).max())
        if self._was_small and self._is_negligible(residual, x):
            raise _NoStep(CONVERGED)
        if len(self._sizes) - np.argmin(self._sizes) > _PATIENCE:
            raise _NoStep("Newton's method is not making progress.")
        if self._sizes[-1] >= _LARGEST_RESIDUAL or not np.isfinite(step := self._inverse @ residual).all():
            raise _NoStep("Newton's method has left the domain of the function.")
        # SciPy takes a step whose norm underflows for a fault, and that happens on the way to a root at zero.
        if not np.linalg.norm(step):
            raise _NoStep(CONVERGED)
        if self._sizes[-1] < _LEAST_RESIDUAL:
            is_root = is_last_step(self._inverse.matrix, step, residual, self._rounding_of_start)
            raise _NoStep(CONVERGED if is_root else "The residuals are too small for Newton's method.")
        self._was_small = is_last_step(self._inverse.matrix, step, residual, self._tolerance * abs(x).max())
        self._last_move = x.copy(), -step
        return step, 0

    def _is_negligible(self, residual: np.ndarray, x: np.ndarray) -> bool:
        terms = abs(self._inverse.matrix) @ abs(x)
        if np.all(abs(residual) <= self._tolerance * terms):
            return True
        last, size = self._sizes[-2:]
        if size <= _STALLED * last or not is_negligible(residual, self._first, terms, self._tolerance):
            return False
        return stalls_on_rounding(self._inverse.jac, self._inverse.matrix, *self._last_move)


class _Inverse(LinearOperator):
    """Of the Jacobian at the solver's present point. It is factorized when first applied."""

    def __init__(self, jac: Supplied, shape: tuple[int, ...]) -> None:
        super().__init__(float, jac.first.shape)
        self.jac, self._shape = jac, shape
        self._solve: Callable[[np.ndarray], np.ndarray] | None = None
        self.count = 0

    def setup(self, x: np.ndarray, residual: np.ndarray, function: object) -> None:
        self.update(x, residual)

    def update(self, x: np.ndarray, residual: np.ndarray) -> None:
        self.point, self._solve = (x, residual), None

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        if self._solve is None:
            self.matrix = self.jac(self.point[0].reshape(self._shape))
            self._solve = factorized(self.matrix)
            self.count += 1
        return self._solve(vector)
