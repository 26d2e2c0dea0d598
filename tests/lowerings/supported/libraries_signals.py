"""Rows for filters, resampling and fits."""

import numpy as np
from scipy import interpolate as ip
from scipy import ndimage, optimize, signal, stats

from tests.lowerings.supported.checks import SPREADS, Row
from tests.lowerings.supported.reaching import ONE_JOIN, LibraryRow

X = [0.31, -0.52, 0.83]
MIX = np.random.default_rng(2).uniform(-1, 1, (16, 3))
GRID, AT = np.linspace(0, 1, 6), np.array([0.13, 0.52, 0.77])
SITES = np.array([[0, 0], [1, 0.1], [0.1, 1], [1.1, 1.2], [0.45, 0.3], [0.8, 0.55]])
SECTIONS = signal.butter(3, 0.3, output="sos")
KNOTS = np.r_[[0] * 4, 0.5, [1] * 4]
HELD = "what is found depends on the values"


def data(x, *shape):
    return np.sin(MIX[: np.prod(shape)] @ x + np.arange(np.prod(shape))).reshape(shape)


def inside(x):
    return 0.43 + np.tanh(x) / 30


def filters(x):
    y, image = data(x, 7), data(x, 3, 4)
    return (
        signal.sosfilt(SECTIONS, y, zi=image[:2, :2]),
        signal.sosfilt(np.r_[x, 1, inside(x)[:2]], GRID + 1j),
        signal.savgol_filter(y, 5, 2),
        signal.detrend(y),
        signal.lfilter([1, 1j], [1, 0.3j * x[0]], y),
        signal.medfilt2d(image),
        signal.lfilter_zi(x, np.r_[1, inside(x)[:2]]),
        signal.correlate2d(image, image[:2, :2], "same", "symm"),
        signal.fftconvolve(image, image[:, :2], "same", axes=1),
        signal.upfirdn(x, y, 2, 3),
        signal.upfirdn(AT, y, 2, 3, mode="reflect"),
    )


def ranks(x):
    image = data(x, 3, 3)
    return (
        ndimage.median_filter(image, 2),
        ndimage.median_filter(image.ravel(), 3),
        ndimage.maximum_filter(image, 2, mode="wrap"),
        ndimage.grey_erosion(image, structure=MIX[:2]),
        ndimage.generic_filter(image, np.var, 2),
        ndimage.fourier_shift(x + 0j, 0.3),
        ndimage.fourier_gaussian(x, 0.5),
    )


def features(x):
    y = data(x, 9)
    pairs, crossings = (
        optimize.linear_sum_assignment(y.reshape(3, 3)),
        ip.CubicSpline(GRID, y[:6]).solve(x[0], extrapolate=False),
    )
    peaks, found = signal.find_peaks(y, height=-2)
    return y[peaks].sum(), found["peak_heights"].sum(), y * ndimage.label(y > 0.1)[0], y[pairs[1]], crossings


def resampled(x):
    image = data(x, 3, 3)
    return ndimage.map_coordinates(image, 3 * inside(x)[:2, None]), ndimage.shift(image[0], inside(x)[0], mode="mirror")


def integrals(x):
    y, (a, b, _) = data(x, 6), inside(x)
    curves = [ip.CubicSpline(GRID, y), ip.make_interp_spline(GRID, y), ip.make_lsq_spline(GRID, y, KNOTS)]
    return [(curve.integrate(0.1, 1.2), curve.integrate(a, 2 * b)) for curve in curves]


def fitpack(x):
    y, tck = data(x, 6), ip.splrep(GRID, data(x, 6))
    curves = ip.InterpolatedUnivariateSpline(GRID, y), ip.UnivariateSpline(GRID, y, s=0)
    curves += (ip.LSQUnivariateSpline(GRID, y, [0.5]),)
    surface = ip.RectBivariateSpline(GRID[:4], GRID[:4], data(x, 4, 4), ky=2)
    on_curves = [(curve(AT), curve.integral(0.1, 2)) for curve in curves]
    return on_curves, ip.splint(0, 0.7, tck), surface(AT, 0.2), surface.integral(0, 0.5, 0.1, 0.4)


def moving_points(x):
    at, y = GRID + data(x, 6) / 50, GRID**4
    curves = [ip.CubicSpline(at, y), ip.make_interp_spline(at, y, 2), ip.InterpolatedUnivariateSpline(at, y)]
    curves += [ip.make_interp_spline(GRID, y, bc_type=([(1, x[0])], "natural")), ip.BPoly(data(x, 3, 1), [0, 2])]
    return [curve(AT) for curve in curves], ip.splev(AT, ip.splrep(at, y))


def on_grids(x):
    exact = {"solver_args": {"atol": 1e-14, "rtol": 1e-14}}
    table = ip.RegularGridInterpolator([GRID[:4]] * 2, data(x, 4, 4), "cubic", **exact)
    spline = ip.NdBSpline((KNOTS,), data(x, 5), 3)
    return table([0.1, 0.3]), spline(inside(x)[:, None]), ip.interpn([GRID], data(x, 6), inside(x)[:, None])


def scattered(x):
    y, at = data(x, 6), inside(x)[None, :2]
    radial = (
        ip.RBFInterpolator(SITES, y),
        ip.RBFInterpolator(SITES + data(x, 6, 2) / 50, GRID, None, 0.1, "gaussian", 2),
    )
    cubic = ip.CloughTocher2DInterpolator(SITES, y, tol=1e-14)
    by_triangles = ip.griddata(SITES, y, at), ip.LinearNDInterpolator(SITES, GRID, rescale=True)(*at.T)
    return [rbf(at) for rbf in radial], by_triangles, ip.griddata(SITES, y, at, "nearest"), cubic(0.4, AT)


def densities(x):
    covariance = np.eye(3) + np.outer(np.tanh(x), np.tanh(x))  # two of its eigenvalues are equal
    estimate = stats.gaussian_kde(data(x, 5))
    return stats.multivariate_normal.logpdf(AT, x, covariance), estimate(AT), estimate.logpdf(x[0])


def row(f, **options):
    return LibraryRow(f.__name__, f, X, brief=True, **options)


def with_gap(x):
    return np.stack([np.r_[x, np.nan], np.r_[np.nan, x**3]])


ROWS = [
    *map(row, [filters, ranks, resampled, integrals, fitpack, moving_points, on_grids, scattered, densities]),
    row(features, local_only=HELD),
    Row(np.nanmedian, lambda x: np.nanmedian(with_gap(x[:4]), 1), loose=ONE_JOIN, tame=SPREADS),
    Row(
        np.nanquantile,
        lambda x: np.nanquantile(with_gap(x), inside(x)[:2], method="hazen"),
        X,
        loose=ONE_JOIN,
        tame=SPREADS,
    ),
    Row(np.nanpercentile, lambda x: np.nanpercentile(with_gap(x), 30, 1, keepdims=True), loose=ONE_JOIN, tame=SPREADS),
]
