"""`solve_ivp` and `odeint`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.integrate
import scipy.sparse as sp

from sparsetrace.derivatives.derivative import Jacobian
from sparsetrace.derivatives.formats import bands_of, packed_bands
from sparsetrace.derivatives.sparsity import rows_of
from sparsetrace.detection.sparsity import jacobian_sparsity
from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.solvers.arguments import calls_per_jacobian, can_be_unpacked, complex_vector, real_vector
from sparsetrace.solvers.costs import Rival
from sparsetrace.solvers.model import Model
from sparsetrace.solvers.solve import Solve, wraps
from sparsetrace.solvers.wanted import Wanted, is_sparse

Bands = tuple[int, int]

# What even a short solve takes.
_JACOBIANS, _EXPLICIT_CALLS, _IMPLICIT_CALLS = 3, 20, 100
_LSODA_JACOBIANS = 1  # it takes none until the problem proves stiff
_LEAST_SPARSE, _LEAST_BANDED = 100, 50  # unknowns, below which a dense factorization is as fast
_MOST_ENTRIES_PER_BANDED_ROW = 200
_SAVED_BY_BANDS = 2e-9  # in seconds for each n**3: the dense factorizations of a solve
_TO_START_DIFFERENCES = 1e-4  # in seconds, under BDF and Radau


@wraps(scipy.integrate.solve_ivp, "scipy.integrate")
def solve_ivp(solve: Solve) -> Any:
    """Solve an initial value problem. BDF and Radau get a sparse or dense Jacobian, and LSODA a banded or dense one."""
    method, options = solve["method"], solve.options
    method = getattr(scipy.integrate, method, None) if isinstance(method, str) else method
    args = () if solve["args"] is None else solve["args"]
    y0, t0 = real_vector(solve["y0"]), real_vector(np.array(solve["t_span"], object, ndmin=1)[:1].tolist())
    if y0 is None and method is scipy.integrate.BDF:  # the one implicit method that takes complex numbers
        y0 = complex_vector(solve["y0"])
    if y0 is None or t0 is None or not can_be_unpacked(args) or not isinstance(method, type):
        return solve.run()
    is_lsoda = issubclass(method, scipy.integrate.LSODA)
    is_implicit = is_lsoda or issubclass(method, scipy.integrate.BDF | scipy.integrate.Radau)
    model = solve.model(Bound(solve["fun"], *args), 1, _IMPLICIT_CALLS if is_implicit else _EXPLICIT_CALLS)
    shape = (-1, 1) if solve["vectorized"] else (-1,)
    live = float(t0[0]), y0.reshape(shape)
    if not is_implicit or options.get("jac") is not None or model.begin(*live) != len(y0):
        return solve.run(fun=model.values(2))

    changes: dict[str, Any] = {}
    scale = _least_scale(options.get("atol", 1e-6), len(y0))
    if is_lsoda:
        jac, bands = _for_lsoda(model, live, 1, options.get("lband"), options.get("uband"), scale)
        changes = {} if bands is None else {"lband": bands[0], "uband": bands[1]}
    else:
        jac = _sparse_or_dense(model, live, options.get("jac_sparsity"), scale)
    if jac is not None:
        changes["jac"] = lambda t, y, *_: jac(t, y.reshape(shape))
    return solve.run(fun=model.values(2), **changes)


@wraps(scipy.integrate.odeint, "scipy.integrate")
def odeint(solve: Solve) -> Any:
    """Integrate ordinary differential equations by LSODA, which gets a banded or dense Jacobian."""
    y0, times = real_vector(solve["y0"]), real_vector(solve["t"])
    if y0 is None or times is None or not isinstance(solve["args"], tuple):
        return solve.run()
    position = int(bool(solve["tfirst"]))
    model = solve.model(Bound(solve["func"], *solve["args"]), position, _IMPLICIT_CALLS)
    live = (float(times[0]), y0) if position else (y0, float(times[0]))
    changes: dict[str, Any] = {}
    if solve["Dfun"] is None and model.begin(*live) == len(y0):
        lower, upper = (None if band is None or band < 0 else band for band in (solve["ml"], solve["mu"]))
        scale = _least_scale(solve["atol"] if solve["atol"] is not None else 1.5e-8, len(y0))
        jac, bands = _for_lsoda(model, live, position, lower, upper, scale)
        if jac is not None:
            changes = {"Dfun": lambda first, second, *_: jac(first, second), "col_deriv": 0}
            changes |= {} if bands is None else {"ml": bands[0], "mu": bands[1]}
    return solve.run(func=model.values(2), **changes)


def _least_scale(atol: Any, n: int) -> np.ndarray | None:
    """For differences. Their step is then far within the tolerance, and yet seldom lost in rounding."""
    tolerance = real_vector(atol)
    return 1e3 * tolerance if tolerance is not None and len(tolerance) in (1, n) else None


def _sparse_or_dense(
    model: Model, live: tuple[Any, Any], pattern: Any, scale: np.ndarray | None
) -> Callable[..., Any] | None:
    n = live[1].size
    if pattern is not None and np.shape(pattern) != (n, n):
        return None
    is_dense = pattern is None and n < _LEAST_SPARSE
    rival = Rival(_JACOBIANS, calls_per_jacobian(pattern, n), _TO_START_DIFFERENCES, scale if is_dense else None)
    wanted = Wanted(Jacobian, "dense" if is_dense else "csc", rival, users_pattern=pattern, is_seldom=True)
    jac = model.supply(wanted, *live)
    if jac is None or is_dense or pattern is not None or is_sparse(jac.first, _LEAST_SPARSE):
        return jac
    return lambda t, y: jac(t, y).toarray()


def _for_lsoda(
    model: Model, live: tuple[Any, Any], position: int, lower: int | None, upper: int | None, scale: np.ndarray | None
) -> tuple[Callable[..., Any] | None, Bands | None]:
    """The Jacobian and its bands. As with SciPy's differences, those that the user gave are all there are."""
    n = live[position].size
    bands: Bands | None = None
    if lower is not None or upper is not None:
        bands = lower or 0, upper or 0
        if not all(isinstance(band, int | np.integer) and 0 <= band < n for band in bands):
            return None, None
    calls = n if bands is None else sum(bands) + 1
    if model.has_free_differences(calls):  # LSODA takes them in compiled code
        return None, None
    is_small = bands is None and n < _LEAST_BANDED
    rival = Rival(_LSODA_JACOBIANS, calls, least_scale=scale if is_small else None)
    jac = model.supply(Wanted(Jacobian, "dense" if is_small else "csr", rival, is_seldom=True), *live)
    if jac is None or is_small:
        return jac, None
    if bands is None and _is_narrow(first := bands_of(jac.first), n):
        if not jac.has_guards:
            bands = first
        elif jac.affords_global_pattern(_SAVED_BY_BANDS * n**3):
            bands = _lasting_bands(model, live, position, n)
    if bands is None:
        return lambda *live: jac(*live).toarray(), None
    return lambda *live: _banded(jac(*live), bands), bands


def _is_narrow(bands: Bands, n: int) -> bool:
    """Pivoting fills in as many more bands as there are lower ones."""
    return 2 * bands[0] + bands[1] + 1 <= n // 2


def _lasting_bands(model: Model, live: tuple[Any, Any], position: int, n: int) -> Bands | None:
    """LSODA is told once, so they must hold on every branch and at every time. None if such bands are of no use."""
    for varying in (1 - position, ()):  # a model that needs the time as a number seldom changes its bands with it
        try:
            pattern = jacobian_sparsity(
                model.function, *live, argnums=position, varying=varying, max_entries=_MOST_ENTRIES_PER_BANDED_ROW * n
            )
        except SparsetraceError:
            continue
        return bands if _is_narrow(bands := bands_of(pattern), n) else None
    return None


def _banded(matrix: sp.csr_array, bands: Bands) -> np.ndarray:
    """An entry outside the bands is left out. That can slow LSODA's corrector, but does not change what it solves."""
    (lower, upper), n = bands, matrix.shape[1]
    diagonals = upper + rows_of(matrix) - matrix.indices
    inside = (diagonals >= 0) & (diagonals <= lower + upper)
    flat = np.zeros((lower + upper + 1) * n)
    flat[(diagonals * n + matrix.indices)[inside]] = matrix.data[inside]
    return packed_bands((lower + upper + 1, n), lower, flat)
