"""Rows for products, calculus, statistics, curves and printing."""

import io

import numpy as np
from numpy import polynomial

from tests.lowerings.supported.checks import Row, tamed
from tests.lowerings.supported.choices import ANY_PLACE, EDGES, TABLE, after, zeros

CANCELS = "terms that cancel still count"
STENCIL = np.array([[1.0, -1.0, 0.0], [0.0, 2.0, 0.5]])
GRID = np.array([0.0, 0.4, 1.0, 1.3, 2.1, 2.5])
SERIES = [
    polynomial.chebyshev.chebval,
    polynomial.hermite.hermval,
    polynomial.hermite_e.hermeval,
    polynomial.laguerre.lagval,
    polynomial.legendre.legval,
]


def wide(x):
    return x.reshape(2, 3)


def pairs(x):
    return x[:3] + 1j * x[3:]


def holed(x):
    return np.insert(x, [1, 4], np.nan).reshape(2, 4)


def printed(x):
    file = io.StringIO()
    np.savetxt(file, wide(x), "%.3f", header="x")
    texts = [file.getvalue(), np.array2string(x, precision=2), np.array_str(x), np.array_repr(x)]
    return x * all(texts)


def contractions():
    yield Row(np.einsum, lambda x: np.einsum("ij,j", STENCIL, x[:3]))
    yield Row(np.einsum, lambda x: [np.einsum("ij,ij->i", wide(x), wide(x)), np.einsum("ji", wide(x))])
    yield Row(np.einsum, lambda x: [np.einsum("ii->i", x[:4].reshape(2, 2)), np.einsum("ii", x[2:].reshape(2, 2))])
    yield Row(np.einsum, lambda x: np.einsum("i, ij, j ->", x[:2], STENCIL, x[3:]))
    yield Row(np.einsum, lambda x: np.einsum("...j,...k->k...", wide(x)[:, None], STENCIL))
    yield Row(np.einsum, lambda x: np.einsum(wide(x), [0, 1], pairs(x), [1], x[0], [], [0]))
    yield Row(np.einsum, after(lambda y, x: np.einsum("i,i->i", x[:1], x, out=y), zeros))
    yield Row(np.tensordot, lambda x: [np.tensordot(STENCIL, wide(x)), np.tensordot(wide(x), STENCIL, (0, 0))])
    yield Row(np.kron, lambda x: [np.kron(np.eye(2), wide(x)), np.kron(x[:2], STENCIL), np.kron(x[0], x[1])])
    yield Row(np.outer, lambda x: np.outer(x[:2], [x[2], 0, 1]))
    yield Row(np.inner, lambda x: [np.inner(STENCIL, wide(x)), np.inner(x[:2], x[2:4]), np.inner(x[0], x[4:])])
    yield Row((np.vdot, np.vecdot), lambda x: [np.vdot(pairs(x), [1, 2j, 0]), np.vecdot(wide(x), STENCIL, axis=0)])
    if hasattr(np, "matvec"):
        yield Row((np.matvec, np.vecmat), lambda x: [np.matvec(STENCIL, wide(x)), np.vecmat(pairs(x), STENCIL.T)])
    yield Row(np.cross, lambda x: [np.cross(x[:3], x[3:]), np.cross(wide(x).T, [0, 0, 1], axisa=0, axisc=0)])
    yield Row(np.trace, lambda x: [np.trace(wide(x)), wide(x).trace(1)])
    for function in (np.convolve, np.correlate):
        for mode in ("full", "same", "valid"):
            yield Row(function, lambda x, f=function, m=mode: [f(x, [1, 0, -2, 3], m), f(x[:2], x[2:] * (1 + 2j), m)])


def padding():
    for mode in ("constant", "edge", "wrap", "reflect", "symmetric", "mean", "maximum", "median", "linear_ramp"):
        yield Row(np.pad, lambda x, mode=mode: np.pad(wide(x), [(0, 0), (2, 4)], mode))
    yield Row(np.pad, lambda x: np.pad(x[:4].reshape(2, 2), 1, constant_values=(x[4], 2.0)))
    yield Row(np.pad, lambda x: np.pad(x, 2, "reflect", reflect_type="odd"))
    yield Row(np.pad, lambda x: np.pad(x[1:], 2, "linear_ramp", end_values=x[0]))


def calculus():
    yield Row(np.gradient, lambda x: [np.gradient(x, 0.5), np.gradient(x, GRID, edge_order=2), np.gradient(wide(x))])
    yield Row(np.gradient, lambda x: np.gradient([x[0], x[1], x[2]], x[3] + 3))
    yield Row(np.trapezoid, lambda x: [np.trapezoid(x**2, GRID), np.trapezoid(wide(x), dx=0.1, axis=0)])
    yield Row(np.trapezoid, lambda x: np.trapezoid(x[:2], x[2:4]))
    yield Row(np.ediff1d, lambda x: [np.ediff1d(x), np.ediff1d(x[1:], to_begin=x[0], to_end=[1.0])])
    yield Row(np.unwrap, lambda x: np.unwrap(3 * x))
    if hasattr(np, "cumulative_sum"):
        yield Row(np.cumulative_sum, lambda x: np.cumulative_sum(x, include_initial=True))
        yield Row(np.cumulative_prod, lambda x: np.cumulative_prod(wide(x), axis=1))


def curves():
    yield Row(np.interp, lambda x: [np.interp(x, EDGES, TABLE[:5]), np.interp(x[0], [0, 1], [2, 5], -1, x[1])])
    yield Row(np.interp, lambda x: np.interp([-1, 0, 0.2, 1, 2.3, 2.5, 3], GRID, x))
    yield Row(np.interp, lambda x: np.interp(x[0], [-1, 0.5, 2], x[1:4]))
    yield Row(np.interp, lambda x: np.interp(0.3, x[:3] / 3 + [-1, 0.5, 2], x[3:]), loose=ANY_PLACE)
    yield Row(
        np.interp,
        lambda x: [np.interp(x, [0.3, 1.5, 0.9], [1, 2j, 4], period=2), np.interp(x[0], [0], [1])],
        loose=ANY_PLACE,
    )
    yield Row(np.interp, lambda x: np.interp(x[x > 0], EDGES, TABLE[:5]).sum())


def polynomials():
    yield Row(np.polyval, lambda x: [np.polyval([2, 1], x[0]), np.polyval(x[1:4], x[4:]), np.polyval([3], x[:2])])
    yield Row(
        np.polyval,
        lambda x: [np.poly1d([1, -2, 3])(x[:2]), np.poly1d([2, 3])(x[2]), np.poly1d([1, 0, 1])(x[x > 0]).sum()],
    )
    yield Row(polynomial.polynomial.polyval, lambda x: polynomial.polynomial.polyval(x[:2], x[2:].reshape(2, 2)))
    yield Row(polynomial.polynomial.polyval, lambda x: polynomial.Polynomial([1, 2], domain=[0, 3])(x))
    for series in SERIES:
        yield Row(
            series, lambda x, series=series: [series(x[:2], [1, 2, 3, 4]), series([x[2]], x[3:])], loose_hessian=CANCELS
        )
    yield Row(
        (np.polyadd, np.polysub, np.polyder), lambda x: [np.polyadd(x[:2], x[2:]), np.polysub(x, [1]), np.polyder(x)]
    )
    yield Row(np.polyint, np.polyint)
    yield Row(np.polyfit, lambda x: np.polyfit(GRID, x, 2))
    yield Row(np.vander, lambda x: np.vander(x[:3], 3))
    yield Row(np.linspace, lambda x: [np.linspace(x[0], x[1], 4), np.linspace(x[2:4], 1, 3, False, True, axis=1)])
    yield Row(np.logspace, lambda x: np.logspace(x[0], x[1], 3, base=2))


def statistics():
    for function in (np.var, np.std):
        yield Row(function, lambda x, f=function: [f(wide(x), axis=1, ddof=1), f(wide(x), 1, keepdims=True)])
        yield Row(
            function, lambda x, f=function: [f(pairs(x)), f(x[x > -9]), f(x, where=TABLE > 0)], loose_hessian=CANCELS
        )
    yield Row(np.average, lambda x: [np.average(x), np.average(wide(x), 1, [1, 0, 2], returned=True)])
    yield Row(np.average, lambda x: np.average(x[:3], weights=x[3:] + 4))
    yield Row(np.ptp, lambda x: np.ptp(wide(x), axis=0))
    yield Row(np.cov, lambda x: [np.cov(wide(x)), np.cov(x[:3], x[3:], ddof=0)])
    yield Row(np.corrcoef, lambda x: np.corrcoef(wide(x))[0, 1])
    for name in "sum prod cumsum cumprod mean var std max min argmax argmin".split():
        function = getattr(np, f"nan{name}")
        yield Row(function, lambda x, function=function: function(holed(x), axis=1))


def elementwise():
    yield Row(np.nan_to_num, lambda x: [np.nan_to_num(holed(x), nan=2), np.nan_to_num(x[0]), np.nan_to_num(pairs(x))])
    yield Row(np.nan_to_num, lambda x: np.nan_to_num(x.view(complex)))
    yield Row(np.nan_to_num, lambda x: np.nan_to_num(np.append(x, [np.inf, -np.inf]), posinf=5, neginf=-7))
    yield Row(np.nan_to_num, lambda x: np.nan_to_num(x, copy=False))
    yield Row(
        (np.isposinf, np.isneginf), lambda x: [f(np.append(x, [np.inf, -np.inf])) for f in (np.isposinf, np.isneginf)]
    )
    yield Row(np.fix, lambda x: np.fix(x) * x[0])
    yield Row(np.angle, lambda x: [np.angle(pairs(x), deg=True), np.angle(x)])
    yield Row(np.sinc, np.sinc)
    yield Row(np.sinc, lambda x: np.sinc(x) + x, [0.0, 0.02, 1e-9], spread=0.05)
    yield Row(
        np.isclose,
        lambda x: np.isclose(np.append(x, [np.inf, np.nan]), [0.8] * 6 + [np.inf, np.nan], 0.1, equal_nan=True),
    )
    yield Row(
        (np.allclose, np.array_equal),
        lambda x: [np.allclose(x, x + 1e-12), np.array_equal(x, x + 1), np.array_equal(x, x[1:])],
    )
    yield Row((np.iscomplexobj, np.isrealobj), lambda x: [np.iscomplexobj(x), np.isrealobj([x[0], 1j])])
    yield Row((np.iscomplex, np.isreal), lambda x: [np.iscomplex(pairs(x)), np.isreal(x)])
    yield Row(np.real_if_close, lambda x: [np.real_if_close(x), np.real_if_close(x + 0j)])


ROWS = [
    *contractions(),
    *tamed(padding()),
    *calculus(),
    *curves(),
    *tamed(polynomials()),
    *statistics(),
    *elementwise(),
    Row(np.meshgrid, lambda x: [np.meshgrid(x[:2], x[2:5]), np.meshgrid(x[:2], [1.0], indexing="ij", sparse=True)]),
    Row(np.full, lambda x: [np.full(2, x[0]), np.full((2, 2), x[1:3], float)]),
    Row(np.fromiter, lambda x: [np.fromiter((v * v for v in x), float), np.fromiter(iter(x), float, count=2)]),
    Row(np.fill_diagonal, after(lambda y, x: np.fill_diagonal(wide(y), x[4:]), zeros)),
    Row(np.apply_along_axis, lambda x: np.apply_along_axis(lambda v: v[0] * v[1:], 1, wide(x))),
    Row(np.apply_over_axes, lambda x: np.apply_over_axes(np.sum, wide(x), [0])),
    Row((np.savetxt, np.array2string, np.array_str, np.array_repr), printed),
]
