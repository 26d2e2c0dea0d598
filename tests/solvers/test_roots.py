"""``root``, against SciPy's own."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sparsetrace as st
from sparsetrace import solvers
from sparsetrace.solvers.dogleg import dogleg
from tests.solvers.test_optimization import broyden, broyden_jacobian
from tests.solvers.watching import calls_of

pytestmark = pytest.mark.usefixtures("eager")
BOTH = solvers, scipy.optimize


@pytest.mark.parametrize("method", ["hybr", "lm", "krylov", "df-sane"])
def test_root(method):
    options = {"col_deriv": 1} if method == "lm" else {}
    ours = solvers.root(broyden, -np.ones(8), 1.5, method, tol=1e-10, options=options)
    assert ours.success and options == ({"col_deriv": 1} if method == "lm" else {})
    assert_allclose(ours.x, scipy.optimize.root(broyden, -np.ones(8), 1.5).x, atol=1e-7)
    assert method not in ("hybr", "lm") or ours.njev > 0


def test_root_leaves_a_given_jacobian_alone():
    for fun, jac in (broyden, broyden_jacobian), (lambda x: (broyden(x), broyden_jacobian(x)), True):
        ours, theirs = (m.root(fun, -np.ones(300), jac=jac, options={"maxfev": 2}) for m in BOTH)
        assert ours.method == "hybr"
        assert_allclose(ours.x, theirs.x)


def bratu(u):
    flat = np.ravel(u)
    return (np.diff(flat, 2, prepend=0, append=0) * (u.size + 1) ** 2 + np.exp(flat)).reshape(u.shape)


@pytest.mark.parametrize("method", ["hybr", "lm", "krylov"])
def test_a_large_sparse_system_is_never_dense(method):
    n = 5000
    tracemalloc.start()
    result = solvers.root(bratu, np.zeros((50, 100) if method == "krylov" else n), method=method)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.success and result.nit < 10 and peak < n * n
    assert result.x.max() == pytest.approx(0.1405392, abs=1e-6)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("law", [np.sqrt, abs], ids=["pole", "kink"])
def test_a_large_system_stays_sparse_where_it_takes_differences(law):
    n = 2000
    tracemalloc.start()
    with pytest.warns(RuntimeWarning, match="does not accept callback"):
        result = solvers.root(lambda x: law(x) + 0.5 * law(np.roll(x, 1)) - 1.5, np.zeros(n), callback=print)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.success and peak < 2 * n * n
    assert_allclose(result.x, 1)


def test_a_large_system_with_its_root_at_zero_or_with_none():
    result = solvers.root(lambda x: 3 * x + np.sin(np.roll(x, 1)), np.ones(3001))
    assert result.success and abs(result.x).max() < 1e-12
    result = solvers.root(lambda x: x**2 + 1, np.full(3001, 0.3), options={"maxfev": 5})
    assert not result.success
    with np.errstate(invalid="ignore"):
        assert not solvers.root(lambda x: np.sqrt(x) + 1, np.ones(3001)).success


def test_one_large_unknown_does_not_end_newtons_method():
    x0 = np.r_[1e9, np.full(299, 5.0)]
    result = solvers.root(lambda x: np.r_[x[0] - 1e9, x[1:] ** 3 - 8], x0)
    assert result.success and result.method == "krylov"
    assert_allclose(result.x[1:], 2)
    assert not solvers.root(lambda x: np.r_[x[0] - 1e9, x[1:] ** 2 + 1], x0, options={"maxfev": 9}).success


def test_newtons_method_ends_at_the_rounding_of_constants():
    shift = np.linspace(1, 2, 300)
    result = solvers.root(lambda x: np.r_[x[0] - 1, ((x + shift / 3) * 3 - shift + 1e-17)[1:]], np.ones(300))
    assert result.success and result.method == "krylov" and abs(result.fun).max() < 1e-15


def pairs(first, second):
    return lambda x: np.concatenate([first(x[::2], x[1::2]), second(x[::2], x[1::2])])


BADLY_SCALED = pairs(lambda a, b: 1e4 * a * b - 1, lambda a, b: np.exp(-a) + np.exp(-b) - 1.0001)


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:overflow")
@pytest.mark.parametrize(
    ("f", "start", "method"),
    [
        (lambda x: np.log(x) + 0.1 * np.roll(x, 1), 20.0, "hybr"),
        (BADLY_SCALED, [0.0, 1.0], "lm"),
        (lambda x: np.r_[np.exp(x) - 2, x + np.roll(x, 1) - 3, x.mean()], 1.0, "lm"),
        (lambda x: np.r_[np.diff(x) - 1, np.diff(x) ** 3 - 2, 0, 0], [0, 0.01], "lm"),
    ],
    ids=["out of the domain", "badly scaled", "tall", "tall and singular"],
)
def test_a_system_that_newtons_method_cannot_solve_stays_sparse(f, start, method):
    x0 = np.resize(start, 300)
    x0 = np.cumsum(x0) if start == [0, 0.01] else x0
    with calls_of(sp.csc_array.toarray) as dense:
        result = solvers.root(f, x0, method=method)
    assert result.success and result.method == "dogleg" and not dense
    assert_allclose(result.fun, f(result.x), atol=1e-12)
    best = scipy.optimize.least_squares(f, result.x, max_nfev=2)
    assert result.fun @ result.fun / 2 == pytest.approx(best.cost, rel=1e-6, abs=1e-20)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("f", "start"),
    [(lambda x: np.exp(x) + 1, 40), (lambda x: np.sqrt(x) + 1, 1), (lambda x: np.r_[x[0] - 1e9, x[1:] ** 2 + 1], 5)],
    ids=["flat", "domain", "large"],
)
def test_a_large_system_without_a_root_is_no_success(f, start):
    assert not solvers.root(f, np.full(300, start), options={"maxfev": 70}).success


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    ("f", "start", "root"),
    [
        (lambda x: 1e-3 * np.diff(x, 2, prepend=0, append=0), np.linspace(0.1, 0.7, 300), 0),
        (lambda x: np.exp(x) - 1, -6, 0),
        (lambda x: np.exp(x) - 1, 400, 0),
        (lambda x: 1e-170 * (x**2 - 4), 1, 2),
        (lambda x: 1e170 * (x**2 - 4), 1, 2),
    ],
    ids=["root at zero", "overshoot", "far start", "tiny", "huge"],
)
def test_a_large_system_whose_squares_leave_the_range(f, start, root):
    result = solvers.root(f, np.full(300, start, float))
    assert result.success
    assert_allclose(result.x, root, atol=1e-9)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_large_system_that_starts_outside_its_domain_is_no_success():
    result = solvers.root(np.log, -np.ones(300))
    assert not result.success and np.isnan(result.fun).all()


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("level", [2, -1])
def test_one_large_unknown_does_not_end_the_dogleg_method(level):
    """The residuals are too large for Newton's method."""

    def f(x):
        return 1e100 * np.r_[x[0] - 1e9, np.exp(x[1:]) - level]

    result = solvers.root(f, np.r_[1e9, np.full(299, 40.0)], options={"maxfev": 120})
    assert result.method == "dogleg" and result.success == (level > 0)
    assert not result.success or np.allclose(result.x[1:], np.log(2))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("scale", [1, 1e100], ids=["Newton", "dogleg"])
@pytest.mark.parametrize(("law", "start"), [(np.cosh, 20), (lambda x: x**2 + 1, 1e5)], ids=["cosh", "square"])
def test_a_stall_far_below_the_first_residual_is_no_root(law, start, scale):
    x0 = np.r_[1e9, np.full(299, start)]
    assert not solvers.root(lambda x: scale * np.r_[x[0] - 1e9, law(x[1:])], x0, options={"maxfev": 60}).success


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    ("law", "start", "least"),
    [(lambda x: 1e12 * (x - 2), 0, 2), (lambda x: 1e-12 * np.exp(x / 0.026) - 30, 2, 0.026 * np.log(3e13))],
    ids=["short radius", "stale scale"],
)
def test_a_stall_short_of_the_least_squares_is_no_success(law, start, least):
    def f(x):
        return np.r_[law(x), np.diff(x)]

    x0 = start * np.linspace(0.5, 1, 4)
    result = dogleg(f, st.jacobian(f, format="csc", replay=True), x0, 1e-8, 1e-8, 1000)
    assert result.success
    assert_allclose(result.x, least)


def test_newtons_method_ends_at_the_rounding_of_large_constants():
    shift = np.linspace(1e5, 2e5, 300)
    result = solvers.root(lambda x: np.r_[x[0] - 1, ((x + shift / 3) * 3 - shift + 1e-12)[1:]], np.ones(300))
    assert result.success and result.method == "krylov" and abs(result.fun).max() < 1e-10
