"""Finite derivatives by way of an infinite or far-out intermediate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as sc
from scipy import stats
from scipy.spatial.distance import cdist

import sparsetrace as st
from tests.derivatives.kinked import STRICT, both_modes, norm

pytestmark = STRICT

# A function of one number, a point, and its slope and curvature there. The curvature is None where it has none.
CURVES = {
    "probit at 0": (lambda x: sc.ndtr(sc.ndtri(x)), 0, 1, 0),
    "probit at 1": (lambda x: sc.ndtr(sc.ndtri(x)), 1, 1, 0),
    "erfinv": (lambda x: sc.erf(sc.erfinv(x)), 1, 1, 0),
    "doubled odds": (lambda p: sc.expit(sc.logit(p) + np.log(2)), 1, 1 / 2, -1 / 2),
    "added rapidities": (lambda v: np.tanh(np.arctanh(v) + np.arctanh(0.5)), 1, 1 / 3, -2 / 9),
    "survival": (lambda p: -np.expm1(2 * np.log1p(-p)), 1, 0, -2),
    "reciprocal gamma": (lambda x: 1 / sc.gamma(x), 0, 1, 2 * np.euler_gamma),
    "a finite quantile": (lambda q: sc.betaincinv(2, 1, q) ** 2, 0, 1, None),
    "root of a model": (lambda x: np.sqrt(sc.j1(x)) * np.cbrt(sc.j1(x)) ** 1.5, 0, 1 / 2, None),
    "high powers": (lambda x: (x**1.5) ** (4 / 3), 0, 0, 2),
    "tight binding": (lambda c: 1 / (1 + 1e-9 / c), 0, 1e9, -2e18),
    "tight binding by logarithms": (lambda c: sc.expit(np.log(c) + 20), 0, np.exp(20), -2 * np.exp(40)),
    "titration": (lambda c: 1 / (1 + 10 ** (-np.log10(c) - 4)), 0, 1e4, -2e8),
    "pole in the arm taken": (lambda x: np.exp(np.log(x) - x) if x >= 0 else 0.0, 0, 1, -2),
    "start of an open support": (stats.rayleigh.pdf, 0, 1, None),
    "censored at infinity": (lambda s: s + sc.ndtr(np.inf / s) + sc.gammainc(2, np.inf / s), 2, 1, 0),
    "solar cell": (lambda v: sc.lambertw(np.exp(v + 500 + np.log(500))).real, 0, 500 / 501, 500 / 501**3),
    "logarithm of a tiny number": (lambda x: sc.k0(np.exp(x)) + sc.exp1(np.exp(x)), -400, -2, 0),
}
CASES = [
    pytest.param(f, at, order, right, id=f"{order} {name}")
    for name, (f, at, *derivatives) in CURVES.items()
    for order, right in enumerate(derivatives, 1)
    if right is not None
]


@pytest.mark.parametrize(("curve", "at", "order", "right"), CASES)
def test_a_curve_and_its_local_pattern(curve, at, order, right):
    def f(x):
        return curve(x[0])

    derivative, sparsity = (st.jacobian, st.jacobian_sparsity) if order == 1 else (st.hessian, st.hessian_sparsity)
    x = np.array([at], float)
    assert_allclose(derivative(f)(x)[0, 0], right, rtol=1e-6, atol=1e-9)
    assert sparsity(f, x, local=True).nnz >= (right != 0)


@pytest.mark.parametrize("name", ["probit at 1", "added rapidities", "survival"])
def test_a_kernel_leaves_a_pole_to_the_limits(name):
    curve, at, slope, _ = CURVES[name]
    jac = st.jacobian(lambda x: np.maximum(x, 0) + curve(x), replay=True)
    for _ in range(5):
        jac(np.array([0.5]))
    assert_allclose(jac(np.array([at], float))[0, 0], 1 + slope)


def by_gram_matrix(points):
    squares = np.sum(points**2, axis=1)
    return np.sqrt(np.maximum(squares[:, None] + squares - 2 * points @ points.T, 0))


def by_cosines(points):
    units = points / norm(points, axis=1, keepdims=True)
    return np.arccos(np.clip(units @ units.T, -1, 1))


def by_angles(points):
    angles = np.arctan2(points[:, 1], points[:, 0])
    return abs(angles[:, None] - angles)


@both_modes
@pytest.mark.parametrize("derivative", [st.gradient, st.hessian])
@pytest.mark.parametrize(("distances", "plainly"), [(by_gram_matrix, lambda p: cdist(p, p)), (by_cosines, by_angles)])
def test_the_distance_of_a_point_from_itself_has_no_derivative(distances, plainly, derivative, replay):
    x = np.array([[1.0, 0], [0, 2], [3, 4]])
    found = derivative(lambda p: np.exp(-distances(p)).sum(), replay=replay)
    right = derivative(lambda p: 2 * np.exp(-plainly(p)[np.triu_indices(3, 1)]).sum())(x)
    for _ in range(5):
        assert abs(found(x) - right).max() < 1e-12


@pytest.mark.parametrize("points", [[[1, 1]] * 3, [[0, 0]] * 3, [[1, 2], [1, 2], [4, 6]]])
def test_the_distance_of_points_that_coincide_has_the_slope_zero(points):
    x = np.array(points, float)
    directly = st.gradient(lambda p: norm(p[:, None] - p, axis=2).sum())
    assert_allclose(st.gradient(lambda p: by_gram_matrix(p).sum())(x), directly(x), atol=1e-14)


def test_a_root_that_moves_on_one_side_keeps_its_infinite_slope():
    assert st.gradient(lambda x: np.sqrt(np.maximum(1 - x[0], 0)))(np.ones(1))[0] == -np.inf


@pytest.mark.parametrize("steep", [np.sqrt, np.log])
def test_an_infinite_slope_has_its_sign_from_inside_at_minus_zero(steep):
    def f(u):
        return steep(-np.log(u[0]))

    assert st.gradient(f)(np.ones(1))[0] == -np.inf
