"""`least_squares` and `curve_fit`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from sparsetrace.derivatives.derivative import Jacobian
from sparsetrace.derivatives.sparsity import with_values
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.solvers.arguments import (
    Bounds,
    bounds_of_sides,
    calls_per_jacobian,
    can_be_unpacked,
    real_vector,
    sets_a_step,
)
from sparsetrace.solvers.costs import Rival
from sparsetrace.solvers.solve import Solve, wraps
from sparsetrace.solvers.wanted import Wanted, is_sparse

_JACOBIAN = Wanted(Jacobian, is_seldom=True, leads_away=True)
_JACOBIANS = 5  # what even a short fit takes
_QUICK_SVD = 10**8  # in m * n**2, up to which the exact trust-region solver is the better
_MOST_DENSE_ENTRIES = 25 * 10**6
_LSMR_TOLERANCE = 1e-9
_LSMR_GAVE_UP = 3, 6, 7  # on the condition number, or on the count of iterations


@wraps(scipy.optimize.least_squares, "scipy.optimize")
def least_squares(solve: Solve) -> Any:
    """Solve a nonlinear least-squares problem, with an exact Jacobian that is sparse if the problem is large."""
    x0, pattern, kwargs = real_vector(solve["x0"]), solve["jac_sparsity"], solve["kwargs"] or {}
    bounds = None if x0 is None else bounds_of_sides(solve["bounds"], x0)
    if x0 is None or bounds is None or not can_be_unpacked(solve["args"]) or not _is_inside(x0, bounds):
        return solve.run()
    model = solve.model(Bound(solve["fun"], *solve["args"], **kwargs))
    needs_dense = solve["method"] == "lm" or solve["tr_solver"] == "exact"
    jac, x0 = None, _off_the_bounds(x0, bounds)
    is_missing = isinstance(solve["jac"], str) and solve["jac"] == "2-point" and solve["diff_step"] is None
    if is_missing and not (needs_dense and pattern is not None) and (m := model.begin(x0)) and model.start.ndim < 2:
        n = len(x0)
        is_dense = needs_dense or (m * n**2 <= _QUICK_SVD and pattern is None)
        if pattern is None or np.shape(pattern) == (m, n):
            rival = Rival.of_optimizer(_JACOBIANS, calls_per_jacobian(pattern, n), is_dense)
            wanted = replace(_JACOBIAN, rival=rival, users_pattern=pattern, bounds=bounds)
            jac = model.supply(wanted if is_dense else replace(wanted, format="csr"), x0)
    changes: dict[str, Any] = {}
    if jac is not None and (is_dense or pattern is not None or _suits_lsmr(solve, jac.first)):
        changes = {"jac": lambda x, /, *_, **__: jac(x), "jac_sparsity": None}
    elif jac is not None:
        changes = {"jac": lambda x, /, *_, **__: jac(x).toarray()}
    if solve["workers"] is None:  # other processes need the function itself
        changes["fun"] = model.values()
    return solve.run(**changes)


class _Spread(Bound):
    """A model of `curve_fit`, as a function of the data and of one vector of parameters."""

    def __call__(self, xdata: Any, parameters: Any, /) -> Any:  # type: ignore[override]
        return self.func(xdata, *parameters)


@wraps(scipy.optimize.curve_fit, "scipy.optimize")
def curve_fit(solve: Solve) -> Any:
    """Fit a function to data, with its exact Jacobian."""
    f, xdata, options = solve["f"], solve["xdata"], solve.options
    p0 = real_vector(np.ones(_count_parameters(f)) if solve["p0"] is None else solve["p0"])
    bounds = None if p0 is None else bounds_of_sides(solve["bounds"], p0)
    if p0 is None or bounds is None or not options.keys().isdisjoint(["jac_sparsity", "workers", "col_deriv"]):
        return solve.run()
    if isinstance(xdata, list | tuple | np.ndarray):
        try:
            xdata = np.array(xdata, float)
        except (TypeError, ValueError):
            return solve.run()
    function = _Spread(f)
    p0 = _default_start(*bounds) if solve["p0"] is None else p0
    model, p0, jac = solve.model(function, 1), _off_the_bounds(np.clip(p0, *bounds), bounds), None
    is_missing = solve["jac"] is None and not sets_a_step(options)
    if is_missing and model.begin(xdata, p0) and model.start.shape == np.shape(solve["ydata"]):
        by_minpack = solve["method"] in (None, "lm") and not np.isfinite(bounds).any()
        rival = (Rival.of_minpack if by_minpack else Rival.of_optimizer)(_JACOBIANS, len(p0))
        jac = model.supply(replace(_JACOBIAN, rival=rival, bounds=bounds), xdata, p0)
    changes: dict[str, Any] = {}
    if jac is not None:
        changes["jac"] = lambda xdata, *parameters: jac(xdata, np.array(parameters, float))
        # With a Jacobian, SciPy wants one for each datum.
        if solve["sigma"] is not None and np.shape(solve["sigma"]) in ((), (1,)):
            changes["sigma"] = np.full(model.start.size, np.ravel(solve["sigma"])[0])
    if (values := model.values(2, function)) is not function:
        changes["f"] = functools.wraps(f)(lambda xdata, *parameters: values(xdata, np.array(parameters)))
    return solve.run(**changes)


def _count_parameters(f: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(f).parameters.values()
    except ValueError:
        return 0
    return max(sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in parameters) - 1, 0)


def _default_start(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """As `curve_fit` chooses it."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    if not (has_lower.any() or has_upper.any()):
        return np.ones(len(lower))
    lower, upper = np.where(has_lower, lower, 0), np.where(has_upper, upper, 0)
    return np.select([has_lower & has_upper, has_lower, has_upper], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)


def _is_inside(x: np.ndarray, bounds: Bounds) -> bool:
    return bool(np.all((bounds[0] <= x) & (x <= bounds[1]) & (bounds[0] < bounds[1])))


def _off_the_bounds(x: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The default method never calls f on a bound, so f need not be defined there."""
    step = np.minimum(1e-10 * np.maximum(1, abs(x)), (bounds[1] - bounds[0]) / 2)
    return x + step * (x == bounds[0]) - step * (x == bounds[1])


def _suits_lsmr(solve: Solve, matrix: sp.csr_array) -> bool:
    """A sparse Jacobian makes SciPy iterate for each step, which fails if the problem is ill-conditioned."""
    m, n = matrix.shape
    if solve["tr_solver"] == "lsmr" or m * n > _MOST_DENSE_ENTRIES:
        return is_sparse(matrix, 0)
    if not is_sparse(matrix, 0) or not np.isfinite(matrix.data).all():
        return False
    if isinstance(solve["x_scale"], str):  # by the Jacobian
        norms = np.sqrt(np.bincount(matrix.indices, matrix.data**2, n))
        matrix = with_values(matrix, matrix.data / (norms + (norms == 0))[matrix.indices])
    # The first residuals may be easy, as smooth ones are, and a few large rows loosen the test of convergence.
    residuals = np.random.default_rng(0).normal(size=m)
    return lsmr(matrix, residuals, atol=_LSMR_TOLERANCE, btol=_LSMR_TOLERANCE)[1] not in _LSMR_GAVE_UP
