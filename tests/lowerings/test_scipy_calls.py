"""SciPy's functions in all their modes, and at the points where a careless rule would go wrong."""

import warnings
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import interpolate, linalg, ndimage, signal, spatial, special, stats
from scipy.sparse import linalg as sparse_linalg

import sparsetrace as st
from tests.derivatives.oracles import assert_close, by_differences
from tests.oracles import rows, traced_values

RNG = np.random.default_rng(4)
IMAGE, KERNEL, GRID = RNG.random((4, 5)), RNG.random((2, 3)), np.linspace(0, 1, 6)
MODES = "constant grid-constant nearest reflect mirror wrap grid-wrap".split()


def assert_same_values(f, x):
    np.testing.assert_allclose(traced_values(f, x), f(x), 1e-11, 1e-12)


def assert_derivatives(f, x, has_pattern=True):
    """For an f to a flat real vector."""
    x = np.array(x, float)
    expected = by_differences(f, x)
    assert_close(st.jacobian(f)(x), expected, 1e-8)
    weights = np.cos(np.arange(len(expected)))
    curvature = by_differences(lambda y: weights @ by_differences(f, y, 1e-3), x, 1e-3)
    assert_close(st.hessian(lambda y: weights @ f(y))(x), curvature, 1e-6)
    assert st.jacobian_sparsity(f, x, local=not has_pattern).toarray()[abs(expected) > 1e-8].all()


def flat(*parts):
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("mode", MODES)
def test_resampling_in_every_mode_and_order(mode):
    at = np.c_[RNG.uniform(-9, 13, (2, 30)), RNG.integers(-14, 20, (2, 30)) / 2, [[0, 3], [4, 0]]]

    def f(x):
        options = [{"order": order, "mode": mode, "cval": 0.7} for order in range(6)]
        sampled = [ndimage.map_coordinates(x, at, **each) for each in options]
        shifted = [ndimage.shift(x[0], step, **each) for each in options for step in (0.5, -6.3)]
        return flat(
            *sampled, *shifted, ndimage.zoom(x, 1.5, grid_mode=True, **options[1]), ndimage.rotate(x, 20, **options[1])
        )

    with warnings.catch_warnings(action="ignore"):
        assert_same_values(f, IMAGE)


@pytest.mark.parametrize("shift", [0.0, 0.37])
def test_registration_of_an_image(shift):
    assert_derivatives(lambda x: ndimage.shift(IMAGE[0] * x[1], x[0], order=5, mode="mirror"), [shift, 1.0])


def test_a_weight_that_is_zero_at_this_point_alone_keeps_its_entry():
    def f(x):
        return ndimage.map_coordinates(x[:3], x[None, 3:], order=1)

    assert rows(st.jacobian_sparsity(f, np.array([1.0, 2.0, 3.0, 0.0]))) == "1111"
    assert (
        rows(st.jacobian_sparsity(lambda x: ndimage.map_coordinates(x, [[0.0, 1.5]], order=1), np.ones(3))) == "100 011"
    )
    with_taps = st.jacobian_sparsity(lambda x: signal.sosfilt(np.r_[1, x[0], 0, 1, 0, 0], x[1:]), np.zeros(3))
    assert with_taps.toarray()[1].all()
    with pytest.raises(st.TracingError):
        st.jacobian_sparsity(lambda x: signal.upfirdn(x[:2], x[2:], mode="reflect"), np.zeros(5))


def test_convolutions_with_every_keyword():
    def f(x):
        kernels, modes = (KERNEL, KERNEL.T * 1j, x[:2, :2]), ("full", "same", "valid")
        found = [
            function(x, kernel, mode, boundary, 0.3)
            for function in (signal.convolve2d, signal.correlate2d)
            for kernel, mode, boundary in product(kernels, modes, ("fill", "circular", "symmetric"))
        ]
        pairs = [(x, x[:, :2], 1), (x[:1], KERNEL, -1), (x[:, :1], x, [0]), (x[:1], KERNEL, None), (KERNEL, x, (0, 1))]
        found += [signal.fftconvolve(a, b, mode, axes) for (a, b, axes), mode in product(pairs, modes)]
        found = flat(*found, signal.correlate2d(KERNEL * 1j, x, "valid"))
        return flat(found.real, found.imag)

    assert_same_values(f, IMAGE)


def test_keywords_of_products_and_quantiles():
    def f(x):
        a, levels = x[:, :4], x[0, :2]
        return flat(
            np.matmul(a, x, axes=[(1, 0), (0, 1), (1, 0)], dtype=float, order="F").ravel("K"),
            np.matmul(a, x[0, :4], axes=[(1, 0), 0, 0]),
            np.vecdot(x, IMAGE, axis=0, keepdims=True) * x,
            np.vecdot(a, a, axes=[(0,), (1,), ()]),
            np.clip(x, 0.2, 0.7, out=np.zeros(x.shape), where=IMAGE > 0.4),
            x.clip(0.2, dtype=complex).real,
            np.quantile(x, [0, 0.4, 1], 1, weights=np.arange(5.0), method="inverted_cdf"),
            *(np.quantile(x, levels, 0, method=name) for name in ("linear", "weibull", "nearest", "inverted_cdf")),
        )

    assert_same_values(f, IMAGE)
    assert_derivatives(lambda x: np.quantile(x[1:] ** 2, x[:1]), [0.4, 0.3, 0.9, 0.6])


def test_integrals_of_splines_beyond_their_ends():
    def f(x):
        y = np.r_[x[:5], x[0]]
        curves = interpolate.CubicSpline(GRID, y, bc_type="periodic"), interpolate.make_interp_spline(GRID, y)
        curves += (interpolate.PPoly(x[:4].reshape(2, 2), [1, 0.4, 0]),)
        limits = [(-1.3, 2.45), (0.7, 0.1), (x[0], x[1] + 1), (0.2, 0.2)]
        ways = [(curve, way) for curve in curves[:2] for way in (True, False, "periodic")] + [(curves[2], True)]
        return flat(*(curve.integrate(*ends, way) for (curve, way), ends in product(ways, limits)))

    assert_same_values(f, IMAGE[0])
    piece = st.jacobian_sparsity(lambda x: interpolate.PchipInterpolator(GRID, x).integrate(0.85, 1), GRID**2)
    assert not piece.toarray()[0, :3].any()


CALLS = {
    "inverse quantile": lambda x: stats.gamma.ppf(x[:2], x[2] + 1, scale=x[3]),
    "own formulas": lambda x: flat(stats.rice.logpdf(*x[:2]), stats.fisk.isf(*x[2:]), stats.geom.logcdf(2, x[0])),
    "compiled tails": lambda x: flat(stats.skewnorm.ppf(x[0], 2.0, x[1]), stats.vonmises.cdf(x[2], 2.0, x[3])),
    "no shape": lambda x: flat(stats.genextreme.logpdf(x[0], x[1] - 0.72), stats.genpareto.ppf(x[2], x[1] - 0.72)),
    "one bound": lambda x: stats.truncnorm.logsf([0.5, 9], -x[0] / x[1], np.inf / x[1], x[0], x[1]),
    "equal variances": lambda x: flat(stats.multivariate_normal(x[:2], x[2] * np.eye(2)).logpdf([0.1, 0.2])),
    "no strain": lambda x: flat(*linalg.polar(np.eye(2) + (x - [0.31, 0.72, 0.45, 0.88]).reshape(2, 2))),
    "metrics": lambda x: flat(
        *(spatial.distance.cdist(x.reshape(2, 2), KERNEL.T, m) for m in ("seuclidean", "canberra"))
    ),
    "singular pencil": lambda x: np.sort(linalg.eigvals(x.reshape(2, 2), np.diag([1.0, 0])).real)[:1],
}


@pytest.mark.parametrize("name", CALLS)
def test_call(name):
    assert_derivatives(CALLS[name], [0.31, 0.72, 0.45, 0.88])


def test_eigenvalues_may_turn_complex_elsewhere():
    def f(x):
        return np.linalg.eigvals(x.reshape(2, 2)).imag

    assert st.jacobian_sparsity(f, np.array([1.0, 0.1, 0.1, 2.0])).toarray().all()
    assert st.jacobian_sparsity(lambda x: linalg.sqrtm(x.reshape(2, 2)).imag, np.eye(2).ravel()).toarray().all()


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda x: np.linalg.eigvals([[x[0], 1], [0, x[1]]]), "Repeated"),
        (lambda x: linalg.eig(np.diag(x))[1], "Repeated"),
        (lambda x: np.roots([1, -2 * x[0], x[1]]).real, "repeated roots"),
        (lambda x: linalg.sqrtm(np.diag(x - [1, 0])), "singular"),
        (lambda x: linalg.qr(np.c_[[x[0], x[1], 1]])[0], "complete a basis"),
        (lambda x: interpolate.UnivariateSpline(GRID, GRID * x[0], s=1)(0.5), "places the knots"),
        (lambda x: stats.multivariate_normal.logpdf(x, cov=np.outer(x, x), allow_singular=True), "singular"),
    ],
)
def test_derivatives_that_do_not_exist_are_refused(f, reason):
    with warnings.catch_warnings(action="ignore"), pytest.raises(st.TracingError, match=reason):
        st.jacobian(f)(np.ones(2))


def test_iterative_solvers():
    matrix = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(4, 4)).tocsr()
    jac = st.jacobian(lambda x: sparse_linalg.cg(matrix, x)[0], replay=True)
    for x in np.zeros(4), np.arange(4.0):
        assert_close(jac(x), np.linalg.inv(matrix.toarray()))
    # Cut short, the result is an iterate, in which a diagonal matrix mixes all the entries.
    diagonal = sp.diags_array([1.0, 2, 4])
    assert_derivatives(lambda x: sparse_linalg.cg(diagonal, x, maxiter=1)[0], [1, 2, 3])
    assert_derivatives(lambda x: sparse_linalg.cg(diagonal, x, rtol=0.5)[0], [1, 2, 3])
    assert st.jacobian_sparsity(lambda x: sparse_linalg.gmres(diagonal, x)[0], np.ones(3), local=True).nnz == 3

    def diffusion(x):
        operator = sparse_linalg.LinearOperator((3, 3), lambda v: v - np.diff(np.r_[0, x * np.diff(v), 0]), dtype=float)
        return sparse_linalg.cg(operator, [1.0, 0, 3], rtol=1e-14)[0]

    assert_derivatives(diffusion, [1, 2])
    singular = np.array([[1.0, -1], [-1, 1]])
    assert_derivatives(lambda x: sparse_linalg.cg(singular, singular @ x**2)[0], [1, 2])


def test_a_distribution_of_ones_own():
    class Rate(stats.rv_continuous):
        def _pdf(self, x):
            return self.rate * np.exp(-self.rate * x)

        def _cdf(self, x):
            return -np.expm1(-self.rate * x)

    own = Rate(a=0)

    def at_rate(rate):
        own.rate = rate
        return own

    assert_derivatives(lambda x: flat(at_rate(x[0]).logpdf(x[1]), own.sf(x[1])), [0.7, 0.4])
    assert rows(st.jacobian_sparsity(lambda x: at_rate(x[0]).ppf(x[1]), np.array([0.7, 0.4]), verify=False)) == "11"


def test_a_callback_sees_the_steps_but_cannot_leak_them():
    def solved(x):
        steps = []
        return sparse_linalg.cg(np.diag([1.0, 2, 4]), x, callback=steps.append)[0], steps

    assert_close(st.jacobian(lambda x: solved(x)[0] * len(solved(x)[1]))(np.ones(3)), np.diag([3, 1.5, 0.75]))
    with pytest.raises(st.TracingError, match="of its steps has no derivative"):
        st.jacobian(lambda x: solved(x)[1][0])(np.ones(3))
    with pytest.raises(st.TracingError, match="no global pattern"):
        st.jacobian_sparsity(lambda x: solved(x)[0], np.ones(3))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.linalg.svd(x.reshape(2, 3))[2][-1] ** 2,
        lambda x: flat(np.linalg.svd(np.stack([x, x**2]).reshape(2, 3, 2))[0][..., -1] ** 2),
        lambda x: flat(*np.linalg.qr(x.reshape(3, 2), "complete")),
    ],
)
def test_a_single_null_vector_has_derivatives(f):
    assert_derivatives(f, [1.0, 0.2, -0.4, 0.7, 2.0, 0.5])


@pytest.mark.parametrize("factor", [np.linalg.svd, lambda a: np.linalg.qr(a, "complete")])
def test_several_null_vectors_are_refused_only_if_used(factor):
    assert_derivatives(lambda x: factor(x[:, None])[0][:, 0], [1.0, 2.0, 3.0])
    with pytest.raises(st.TracingError, match="only complete a basis"):
        st.jacobian(lambda x: factor(x[:, None])[0][:, 1])(np.array([1.0, 2.0, 3.0]))


def test_the_singular_values_of_lstsq_where_they_repeat():
    gradient = st.gradient(lambda x: np.sum(linalg.lstsq(x.reshape(2, 2), np.ones(2))[3] ** 2))
    assert_close(gradient(np.eye(2).ravel()), np.array([2.0, 0, 0, 2]), 1e-12)


@pytest.mark.parametrize("solver", [sparse_linalg.lsqr, sparse_linalg.lsmr])
def test_least_squares_that_stop_far_from_the_solution_are_refused(solver):
    def f(x, tolerance):
        return solver(np.diag(x), np.ones(3), atol=tolerance, btol=tolerance)[0]

    x = np.array([1.0, 2.0, 5.0])
    assert_close(st.jacobian(f)(x, 1e-6), np.diag(-1 / x**2), 1e-9)
    with pytest.raises(st.TracingError, match="has not found the one solution"):
        st.jacobian(f)(x, 0.4)


def test_the_local_pattern_of_a_scaled_bessel_function_at_its_kink():
    assert rows(st.jacobian_sparsity(lambda x: special.ive([0, 1], x), np.zeros(2), local=True)) == "10 01"


def test_null_vectors_that_are_not_used_do_not_hinder_a_limit():
    def nearest_frame(x):
        u, _, vh = np.linalg.svd(x.reshape(4, 2))
        return np.ravel(u[:, :2] @ vh)

    x = np.eye(4, 2).ravel()
    assert_close(st.jacobian(nearest_frame)(x), by_differences(nearest_frame, x), 1e-6)
