"""Derivatives at the ends of domains and tables, on branch cuts, and through values far from 1."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, special, stats
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

import sparsetrace as st

KNOTS, HEIGHTS = np.array([0.0, 1, 2, 4]), np.array([1.0, 4, 7, 13])
CALLS = 40  # enough for a replayed derivative to be compiled

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def jacobian(f, *x):
    return st.jacobian(f, format="dense")(np.array(x, float))


def hessian(f, *x):
    return st.hessian(f, format="dense")(np.array(x, float))


def parts(z):
    return np.r_[np.ravel(np.real(z)), np.ravel(np.imag(z))]


@pytest.mark.parametrize(
    "line",
    [
        lambda x: np.interp(x, KNOTS, HEIGHTS),
        interpolate.interp1d(KNOTS, HEIGHTS),
        interpolate.interp1d(KNOTS, HEIGHTS, "cubic"),
        interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=0, ext="const"),
        interpolate.PchipInterpolator(KNOTS, HEIGHTS, extrapolate=False),
        interpolate.RegularGridInterpolator([KNOTS], HEIGHTS),
        lambda x: interpolate.RectBivariateSpline(KNOTS, KNOTS, np.add.outer(HEIGHTS, KNOTS)).ev(x, 1.0),
        lambda x: 12 * stats.uniform.cdf(x, 0, 4),
        lambda x: -12 * stats.beta.sf(x / 4, 1, 1),
    ],
)
def test_the_slope_at_an_end_is_the_one_from_inside(line):
    assert_allclose(jacobian(lambda x: line(x), 0, 4), 3 * np.eye(2), atol=1e-12)


def test_box_cox_of_a_zero_datum():
    assert_allclose(jacobian(lambda p: special.boxcox(0.0, p), 0.5), [[4]])
    assert_allclose(hessian(lambda p: special.boxcox1p(-1.0, p[0]), 0.5), [[-16]])


def test_hypot_with_a_zero_side():
    assert_allclose(hessian(lambda x: math.hypot(x[0], 1.0), 0), [[1]])


def test_squared_angle_of_the_identity():
    assert_allclose(hessian(lambda x: Rotation.from_rotvec(x).magnitude() ** 2, 0, 0, 0), 2 * np.eye(3))


@pytest.mark.parametrize("at", [-400.0, 400.0])
@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x: np.log(np.exp(x)), 1),
        (lambda x: np.log10(np.exp(x)), math.log10(math.e)),
        (lambda x: np.log(np.sqrt(np.exp(1.5 * x))), 0.75),
        (lambda x: np.log(np.cbrt(np.exp(1.5 * x))), 0.5),
        (lambda x: np.log(1 / np.exp(x)), -1),
        (lambda x: np.log(np.reciprocal(np.exp(x))), -1),
        (lambda x: np.log(np.exp(x) ** -0.7), -0.7),
        (lambda x: np.log1p(np.exp(x)) - np.log1p(np.exp(-x)), 1),
        (lambda x: np.arcsinh(np.sinh(x)), 1),
        (lambda x: np.arctan2(np.exp(x) * np.sin(x), np.exp(x) * np.cos(x)), 1),
    ],
)
def test_a_line_by_way_of_huge_or_tiny_numbers(f, slope, at):
    x = np.full(50, at)
    for derivative, expected in [
        (st.jacobian(f, format="dense", replay=True), slope * np.eye(50)),
        (st.gradient(lambda x: f(x).sum(), replay=True), np.full(50, slope)),
        (st.hessian(lambda x: f(x).sum(), format="dense", replay=True), np.zeros((50, 50))),
    ]:
        results = [derivative(x) for _ in range(CALLS)]
        assert_allclose(results[0], expected, atol=1e-11, err_msg="by the sweeps")
        assert_allclose(results[-1], expected, atol=1e-11, err_msg="by a kernel")


def test_a_ratio_of_large_exponentials():
    s = special.expit(1)
    found = hessian(lambda x: np.exp(x[0]) / np.exp(x).sum(), 400, 399)
    assert_allclose(found, s * (1 - s) * (1 - 2 * s) * np.array([[1, -1], [-1, 1]]))


SLOPES = {
    np.sqrt: lambda z, w: 0.5 / w,
    np.log: lambda z, w: 1 / z,
    np.log1p: lambda z, w: 1 / (1 + z),
    np.tan: lambda z, w: 1 + w * w,
    np.tanh: lambda z, w: 1 - w * w,
    np.arcsin: lambda z, w: 1 / np.cos(w),
    np.arccos: lambda z, w: -1 / np.sin(w),
    np.arctan: lambda z, w: 1 / (1 + z * z),
    np.arcsinh: lambda z, w: 1 / np.cosh(w),
    np.arccosh: lambda z, w: 1 / np.sinh(w),
    np.arctanh: lambda z, w: 1 / (1 - z * z),
}


@pytest.mark.parametrize("function", SLOPES, ids=lambda function: function.__name__)
def test_complex_functions_on_both_sides_of_the_axes(function):
    sizes = [0.0, -0.0, 0.5, -0.5, 2.0, -2.0, 400.0, -400.0]
    x = np.array([(a, b) for a in sizes for b in sizes if a or b])

    def joined(x):
        z = np.zeros(len(x), complex)
        z.real, z.imag = x.T
        return z

    value, found = st.jacobian(lambda x: parts(function(joined(x))), format="dense").with_value(x)
    expected = function(joined(x))
    assert_allclose(value, parts(expected), rtol=1e-12, atol=1e-15)
    slope = SLOPES[function](joined(x), expected)
    assert_allclose(found[:, ::2].sum(axis=1), parts(slope), atol=1e-12)
    assert_allclose(found[:, 1::2].sum(axis=1), parts(1j * slope), atol=1e-12)


def test_a_square_on_the_real_axis_keeps_its_side_of_the_cut():
    def f(x):
        z = x + 0j
        return np.sqrt(z * z - 1).imag

    x = np.array([-0.6, 0.6])
    assert_allclose(st.jacobian(f).with_value(x)[0], f(x))


def test_complex_division_of_large_numbers():
    found = jacobian(lambda x: parts((x[0] + 1j) * 1e160 / ((x[1] + 1j) * 1e160)), 1, 2)
    assert_allclose(found, [[0.4, -0.28], [-0.2, 0.04]])


def test_complex_zero_to_a_live_power():
    derivative = st.jacobian(lambda x, p: parts((x[0] + 1j * x[1]) ** p), replay=True, format="dense")
    for x, p, slope in [([1.0, 0], 2.0, 2), ([0.0, 0], 1.0, 1), ([0.0, 0], 2.5, 0), ([0.0, 0], 0.0, 0)]:
        assert_allclose(derivative(np.array(x), p), slope * np.eye(2))


def test_a_simple_eigenvector_beside_a_repeated_pair():
    def f(x):
        vector = np.linalg.eigh(np.array([[4, x[0], 0], [x[0], 1, 0], [0, 0, 1]]))[1][:, 2]
        return vector[1] / vector[0]

    assert_allclose(jacobian(f, 0), [[1 / 3]])


@pytest.mark.parametrize("values", [lambda a: np.linalg.eigh(a)[0], lambda a: np.linalg.svd(a + 0j)[1][::-1]])
def test_vectors_that_are_not_used_are_not_refused(values):
    assert_allclose(jacobian(lambda x: np.sum(values(np.diag(x)) ** 2), 4, 1, 1), [[8, 2, 2]])
    assert_allclose(hessian(lambda x: values(np.diag(x))[-1] ** 2, 4, 1, 1), np.diag([2, 0, 0]), atol=1e-12)


@pytest.mark.parametrize("size", [3, 4, 5])
def test_determinants_whose_terms_cancel(size):
    def nearly_ones(x):
        return np.ones((size, size)) + 1e-7 * x[0] * np.eye(size)

    assert_allclose(jacobian(lambda x: np.log(np.linalg.det(nearly_ones(x))), 1), [[size - 1]], rtol=1e-6)
    assert_allclose(hessian(lambda x: np.linalg.slogdet(nearly_ones(x))[1], 1), [[1 - size]], rtol=1e-6)


@pytest.mark.parametrize("size", [1e200, 1e-200, 1e-160])
def test_scipys_norm_does_not_leave_the_range_of_a_float(size):
    jac, x = st.jacobian(linalg.norm, replay=True, format="dense"), np.array([3.0, 4.0])
    jac(x)
    value, slopes = jac.with_value(size * x)
    assert_allclose([value / size, *slopes[0]], [5, 0.6, 0.8])
    assert st.jacobian_sparsity(linalg.norm, size * x).nnz == 2


@pytest.mark.parametrize(
    ("f", "usual", "hard"),
    [
        (lambda x: x.astype(np.int32) * np.int32(70000) * x, [3.5], [70000.5]),
        (lambda x: np.linalg.det(1 + x[0] * (np.eye(3) + 0.1)), [1], [1e-9]),
        (lambda x: np.fmin(special.rel_entr(x[0], x[1]), 5), [1, 2], [np.inf, np.inf]),
        (lambda x: np.nan_to_num(np.exp(x[0] + 1j * x[1]).imag, nan=7), [1, 2], [800, 0]),
        (lambda x: np.nan_to_num(np.percentile(x, 50), nan=7), [1, 2, 3], [1, 2, np.inf]),
    ],
)
def test_a_replay_notices_where_a_formula_stops_holding(f, usual, hard):
    jac, hard = st.jacobian(f, replay=True), np.array(hard, float)
    for _ in range(5):
        jac(np.array(usual, float))
    assert_allclose(jac.with_value(hard)[0], f(hard), rtol=1e-6)


def test_the_local_patterns_of_a_singular_determinant_cover_its_derivatives():
    def f(x):
        return np.linalg.det(np.diag(x) + 1)

    x = np.zeros(5)
    assert st.jacobian_sparsity(f, x, local=True).toarray()[jacobian(f, *x) != 0].all()
    assert st.hessian_sparsity(f, x, local=True).toarray()[hessian(f, *x) != 0].all()


def test_the_cosine_distance_keeps_its_curvature_at_parallel_vectors():
    for v in np.random.default_rng(0).normal(size=(8, 3)):
        found = hessian(lambda x, v=v: distance.cdist([x], [3 * v], "cosine")[0, 0], *v)
        assert_allclose(found, (np.eye(3) - np.outer(v, v) / (v @ v)) / (v @ v), atol=1e-12)


@pytest.mark.parametrize("method", ["scalar", "sets"])
@pytest.mark.parametrize(
    "f",
    [lambda x: np.arccosh(1e200 * x[0]), lambda x: np.arctan2(1e100 * x[0], 1e100), lambda x: 1 / np.cosh(200 * x[0])],
)
def test_a_local_pattern_keeps_a_derivative_whose_factor_underflows(f, method):
    assert jacobian(f, 2).all()
    for sparsity in st.jacobian_sparsity, st.hessian_sparsity:
        assert sparsity(f, np.array([2.0]), local=True, method=method).nnz == 1
