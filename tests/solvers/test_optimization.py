"""`least_squares`, `curve_fit` and `minimize`, against SciPy's own."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess

from sparsetrace import solvers
from tests.solvers.watching import calls_of

pytestmark = pytest.mark.usefixtures("eager")
BOTH = solvers, scipy.optimize


def broyden(x, curve=2.0, *, shift=1.0):
    return (3 - curve * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + shift


def broyden_jacobian(x, curve=2.0, *, shift=1.0):
    return sp.diags_array([-1.0, 3 - 2 * curve * x, -2.0], offsets=[-1, 0, 1], shape=(len(x), len(x))).toarray()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "trf", "bounds": (-0.7, 0)},
        {"method": "dogbox", "bounds": Bounds(np.full(8, -0.7), 0)},
        {"method": "lm"},
        {"loss": "soft_l1", "x_scale": "jac"},
        {"tr_solver": "lsmr"},
        {"jac_sparsity": broyden_jacobian(np.ones(8))},
    ],
    ids=lambda options: " ".join(options),
)
def test_least_squares(options):
    options = options | {"args": [1.5], "kwargs": {"shift": 2.0}, "gtol": 1e-12}
    ours, theirs = (m.least_squares(broyden, np.full(8, -0.7), **options) for m in BOTH)
    assert ours.success and sp.issparse(ours.jac) == sp.issparse(theirs.jac)
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert_allclose(sp.csr_array(ours.jac).toarray(), broyden_jacobian(ours.x, 1.5), rtol=1e-13)


def test_a_large_fit_is_sparse_unless_it_is_ill_conditioned():
    result = solvers.least_squares(broyden, -np.ones(500))
    assert sp.issparse(result.jac) and result.cost < 1e-15

    def beam(x):
        return np.diff(x, 2, prepend=0, append=0) * 500**2 + np.linspace(0, 1, 500)

    result = solvers.least_squares(beam, np.zeros(500), max_nfev=2)
    assert isinstance(result.jac, np.ndarray)

    def smooth_load(x):
        return np.diff(x, 2, prepend=0, append=0) * 500**2 + np.exp(x) * np.sin(np.pi * np.arange(1, 501) / 501)

    assert solvers.least_squares(smooth_load, np.zeros(500), max_nfev=5).cost < 1e-12


@pytest.mark.parametrize("jac", [broyden_jacobian, "3-point", "cs"])
def test_a_given_jacobian_is_left_alone(jac):
    with calls_of(scipy.optimize.least_squares) as calls:
        assert solvers.least_squares(broyden, -np.ones(8), jac).success
    assert calls[0]["jac"] is jac


def test_a_given_step_is_a_request_for_differences():
    def stairs(x):
        return np.round(x, 3) - 2

    for solve in (
        lambda m: m.least_squares(stairs, [1.0], diff_step=0.1).x,
        lambda m: m.curve_fit(lambda t, a: t * stairs(a), TIMES, 0 * TIMES, epsfcn=0.01)[0],
        lambda m: m.root(stairs, [1.0], options={"eps": 0.01}).x,
        lambda m: m.minimize(lambda x: stairs(x[0]) ** 2, [1.0], options={"eps": 0.01}).x,
    ):
        assert solve(solvers) == solve(scipy.optimize) == pytest.approx(2, abs=0.02)


def test_a_flat_start_or_a_pole_is_left_by_differences():
    assert solvers.least_squares(lambda x: abs(x) - 2, [0.0]).cost < 1e-15
    assert solvers.minimize(lambda x: (np.linalg.norm(x) - 1) ** 2, np.zeros(2)).fun < 1e-12
    assert solvers.minimize(lambda x: (abs(x[0]) - 1) ** 2 + (x[1] - 2) ** 2, np.zeros(2)).fun < 1e-12
    assert solvers.least_squares(lambda x: x**2 - 2, np.zeros(2)).cost < 1e-15
    assert solvers.root(lambda x: abs(x) - 2, np.zeros(2)).success
    with np.errstate(divide="ignore"):
        assert_allclose(solvers.least_squares(lambda x: np.sqrt(x) - 2, [0.0], method="lm").x, 4)


@pytest.mark.parametrize("guard", [abs, lambda v: v if v > 0 else 0.0], ids=["abs", "if"])
@pytest.mark.parametrize("start", [[0, 0], [0.9, 3]], ids=["from it", "on the way"])
@pytest.mark.parametrize("side", [1, -1], ids=["lower", "upper"])
@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP"])
def test_a_kink_on_a_bound_is_no_minimum(method, side, start, guard):
    def f(x):
        return 10 * (guard(side * x[0]) - 0.2) ** 2 + 0.5 * side * x[0] + (side * x[1] - 1) ** 2

    result = solvers.minimize(f, side * np.array(start), method=method, bounds=[sorted([0, 5 * side])] * 2)
    assert_allclose(side * result.x, [0.175, 1], atol=1e-4)


def test_a_pole_on_a_bound_that_a_step_just_misses():
    def f(x):
        return 10 * (np.sqrt(x[0]) - 0.2) ** 2 + 0.5 * x[0] + (x[1] - 1) ** 2

    ours, theirs = (
        m.minimize(f, [1e-14, 0], method="SLSQP", bounds=[(0, 5)] * 2, options={"maxiter": 0}) for m in BOTH
    )
    assert ours.jac[0] == pytest.approx(theirs.jac[0], rel=0.5)


def test_a_smooth_function_keeps_its_exact_derivative_on_a_bound():
    result = solvers.minimize(lambda x: np.sum(np.exp(x)), [1.0, 2.0], bounds=[(0, 5)] * 2)
    assert result.jac.tolist() == [1, 1]


def test_a_fit_leaves_a_kink_where_it_starts():
    assert solvers.least_squares(lambda x: np.where(x > 0, x, 0) - 1, [0], bounds=(0, 3), method="dogbox").cost < 1e-15
    assert solvers.curve_fit(lambda t, a: abs(a) * t, TIMES, TIMES, bounds=(-3, 3))[0] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP"])
def test_a_start_at_infinity_is_no_success(method):
    assert not solvers.minimize(lambda x: np.inf if x[0] < 0 else x @ x, [-1.0], method=method).success


def test_a_smooth_stationary_start_keeps_its_exact_derivative():
    assert solvers.minimize(lambda x: x @ x, np.zeros(3)).jac.tolist() == [0, 0, 0]


def decay(t, size, rate, floor):
    return size * np.exp(-rate * t) + floor


TIMES = np.linspace(0, 4, 30)
DATA = decay(TIMES, 2.5, 1.3, 0.5) + 0.05 * np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2, 1, 1], "sigma": 1 + TIMES, "absolute_sigma": True},
        {"sigma": np.eye(30) + 0.1},
        {"sigma": 0.5, "absolute_sigma": True},
        {"bounds": (0, [3, 1, 0.5])},
        {"method": "dogbox", "loss": "huber"},
        {"xdata": list(TIMES), "maxfev": 500},
        {"xdata": np.where(TIMES == 0, np.nan, TIMES), "nan_policy": "omit"},
    ],
    ids=lambda options: " ".join(options),
)
def test_curve_fit(options):
    options = {"xdata": TIMES, "ydata": DATA} | options
    with calls_of(scipy.optimize.curve_fit) as calls:
        ours = solvers.curve_fit(decay, **options)
    for our, their in zip(ours, scipy.optimize.curve_fit(decay, **options), strict=True):
        assert_allclose(our, their, rtol=1e-4)
    assert_allclose(calls[0]["jac"](TIMES, 2, 1, 0)[:, 1], -2 * TIMES * np.exp(-TIMES), rtol=1e-13)


def test_curve_fit_with_starred_parameters_and_data_of_any_kind():
    def line(data, *p):
        return p[0] * data["t"] + p[1]

    ours, theirs = (m.curve_fit(line, {"t": TIMES}, DATA, [1, 1], full_output=True) for m in BOTH)
    assert_allclose(ours[0], theirs[0], rtol=1e-6)
    assert ours[2]["njev"] > 0
    with pytest.raises(ValueError, match="number of fit parameters"):
        solvers.curve_fit(line, {"t": TIMES}, DATA)


def valley(x, steepness):
    return np.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


START = np.array([0.8, 0.7, 0.9, 1.2])
SECOND_ORDER = ["Newton-CG", "dogleg", "trust-ncg", "trust-krylov", "trust-exact", "trust-constr"]


@pytest.mark.parametrize("method", [None, "CG", "BFGS", "L-BFGS-B", "TNC", "SLSQP", *SECOND_ORDER, "Nelder-Mead"])
def test_minimize_goes_as_with_the_true_derivatives(method):
    true = {} if method == "Nelder-Mead" else {"jac": rosen_der, "hess": rosen_hess if method in SECOND_ORDER else None}
    x0, steps = np.array([1.02, 1.03, 1.05, 1.1]), []
    ours = solvers.minimize(valley, x0, 100.0, method, callback=lambda x, *_: steps.append(x))
    theirs = scipy.optimize.minimize(rosen, x0, method=method, **true)
    assert ours.success == theirs.success and steps
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert ours.nit == pytest.approx(theirs.nit, abs=3)


@pytest.mark.parametrize("method", ["Newton-CG", "trust-ncg", "trust-krylov", "trust-constr"])
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_large_hessian_is_sparse_or_left_out(method, is_dense):
    def energy(x):
        return np.sum(np.diff(x) ** 2) + np.sum(np.cosh(x - 1)) + (np.mean(x - 1) ** 2 if is_dense else 0)

    with calls_of(scipy.optimize.minimize) as calls:
        assert_allclose(solvers.minimize(energy, np.zeros(600), method=method).x, 1, atol=1e-3)
    assert callable(calls[0]["hess"] or calls[0]["hessp"]) != is_dense


@pytest.mark.parametrize("method", [None, "L-BFGS-B", "TNC", "SLSQP", "trust-constr"])
@pytest.mark.parametrize(
    "bounds", [[(0, 0.9), (None, None), (0.3, 0.63), (0, None)], Bounds(0, 0.95)], ids=["pairs", "B"]
)
def test_bounds(method, bounds):
    ours, theirs = (m.minimize(valley, 0.7 * START, (3.0,), method, bounds=bounds, tol=1e-7) for m in BOTH)
    assert_allclose(ours.x, theirs.x, atol=1e-3)


def disc(x, radius):
    return radius - x[:2] @ x[:2]


def constraints():
    return [
        {"type": "ineq", "fun": disc, "args": (1.0,)},
        {"type": "eq", "fun": lambda x: x[3] - x[2] ** 3, "jac": lambda x: np.array([0, 0, -3 * x[2] ** 2, 1])},
        LinearConstraint([[1, 0, -1, 0]], 0.5, 2),
        NonlinearConstraint(lambda x: [x[0] * x[1], x[1] ** 2], [0.1, -np.inf], [0.4, 2]),
    ]


@pytest.mark.parametrize("method", [None, "trust-constr", "COBYLA"])
def test_constraints_of_every_kind(method):
    given = constraints()[:: 2 if method == "COBYLA" else 1]
    before = [dict(c if isinstance(c, dict) else vars(c)) for c in given]
    ours = solvers.minimize(valley, START, (3.0,), method, constraints=given, tol=1e-6 if method != "COBYLA" else 1e-4)
    theirs = scipy.optimize.minimize(valley, START, (3.0,), "SLSQP", constraints=given, tol=1e-12)
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=2e-3)
    for constraint, held in zip(given, before, strict=True):
        now = constraint if isinstance(constraint, dict) else vars(constraint)
        assert now.keys() == held.keys() and all(now[key] is held[key] for key in held)


def test_trust_constr_gets_sparse_jacobians_and_hessians_beside_a_dense_linear_constraint():
    n = 120
    given = [NonlinearConstraint(lambda x: x[::2] * x[1::2], 1, 1), LinearConstraint(np.eye(1, n), 2, 2)]
    with calls_of(scipy.optimize.minimize) as calls:
        result = solvers.minimize(lambda x: x @ x, np.full(n, 1.5), method="trust-constr", constraints=given)
    assert_allclose(result.x, np.r_[2, 0.5, np.ones(n - 2)], atol=1e-6)
    assert all(map(sp.issparse, result.jac))
    curvature = calls[0]["constraints"][0].hess(result.x, np.arange(n / 2))
    assert_allclose(curvature.toarray(), np.kron(np.diag(np.arange(n / 2)), [[0, 1], [1, 0]]))


def test_hessian_updates_with_settings_are_left_alone():
    given = NonlinearConstraint(lambda x: x @ x, 1, 2, hess=scipy.optimize.BFGS("damp_update"))
    with calls_of(scipy.optimize.minimize) as calls:
        solvers.minimize(rosen, START, method="trust-constr", constraints=given, options={"maxiter": 1})
    assert calls[0]["constraints"][0].hess is given.hess and callable(calls[0]["constraints"][0].jac)


@pytest.mark.parametrize(
    "solve",
    [
        lambda m: m.least_squares(lambda x: np.outer(x, x), START),
        lambda m: m.minimize(rosen, START, constraints={"type": "ineq", "fun": lambda x: np.outer(x, x)}),
        lambda m: m.minimize(rosen, START, options=[1]),
    ],
)
def test_bad_input_gets_scipys_error(solve):
    with pytest.raises((TypeError, ValueError, RuntimeError)) as theirs:
        solve(scipy.optimize)
    with pytest.raises(theirs.type) as ours:
        solve(solvers)
    assert str(ours.value) == str(theirs.value)


def test_minimize_supplies_only_what_is_missing():
    def pair(x):
        return valley(x, 100), rosen_der(x)

    for fun, given in (
        (pair, {"jac": True}),
        (rosen, {"jac": rosen_der}),
        (partial(valley, steepness=100), {"hess": rosen_hess}),
    ):
        with calls_of(scipy.optimize.minimize) as calls:
            assert_allclose(solvers.minimize(fun, START, method="trust-exact", **given).x, 1, atol=1e-4)
        assert all(calls[0][name] is given[name] for name in given)
        assert_allclose(calls[0]["hess"](START), rosen_hess(START))
