"""Solvers inside f. Tolerances are tight, so that differences of SciPy's own results can judge the derivatives."""

import math
from dataclasses import replace

import numpy as np
from scipy import integrate, optimize

from tests.lowerings.supported.checks import Row

CURVED = "a solution counts as curved in all that it depends on"
TIGHT = {"rtol": 1e-13, "atol": 1e-13}


def cubic(u, a, b):
    return u**3 + (1 + a * a) * u - math.sin(b)


def chain(u, x):
    """Out of order, and triangular but for one block."""
    first, second = u[0] + 0.2 * np.sin(u[1]) - x[0], u[1] - 0.3 * np.tanh(u[0] * x[1])
    return [second, u[2] + 0.1 * u[2] ** 3 - u[0] * x[2], first, u[3] + u[3] ** 3 - x[3]]


def decay(t, y, rate):
    return [-np.cos(rate * t) * np.sin(y[0]), np.sin(y[0]) - y[1] * np.cos(y[1]) / 4]


def bracketed(solver):
    return Row(solver, lambda x: [solver(cubic, -3, 3 + x[4] ** 2, (x[k], x[k + 1]), xtol=1e-15) for k in (0, 2)])


def by_root(x):
    return optimize.root(chain, x[2:], (x,), tol=1e-13)


def by_quad(x, **options):
    return integrate.quad(lambda t: math.cos(x[0] * t + x[1]), x[2], x[3], limit=20, **options)


def by_quad_vec(x, **options):
    return integrate.quad_vec(lambda t: np.cos(x[:3] * t), 0, x[3], limit=20, **options)


def by_solve_ivp(x, span, **tolerances):
    return integrate.solve_ivp(decay, span, x[:2], "DOP853", args=(x[2],), **tolerances).y[:, -1]


ROWS = [
    *map(bracketed, [optimize.bisect, optimize.brenth, optimize.brentq, optimize.ridder, optimize.toms748]),
    Row(optimize.newton, lambda x: optimize.newton(cubic, x[5] / 9, args=(x[0], x[1]), tol=1e-14)),
    Row(optimize.newton, lambda x: optimize.newton(lambda u: u**3 + u - x, x, lambda u: 3 * u * u + 1, tol=1e-14)),
    Row(optimize.root_scalar, lambda x: optimize.root_scalar(cubic, (x[0], x[1]), bracket=(-3, 3), xtol=1e-15).root),
    Row(optimize.fixed_point, lambda x: optimize.fixed_point(lambda u: np.cos(u + x[:2]) / 2, [0, 0], xtol=1e-13)),
    Row(optimize.fsolve, lambda x: optimize.fsolve(chain, np.ones(4), x, xtol=1e-13), spread=0.5, loose_hessian=CURVED),
    Row(
        optimize.root,
        lambda x: by_root(x).x,
        spread=0.5,
        loose_hessian=CURVED,
        fails=lambda x: abs(by_root(x).fun).max() > 1e-6,
    ),
    Row(
        integrate.quad,
        lambda x: by_quad(x)[0],
        loose_hessian=CURVED,
        fails=lambda x: len(by_quad(x, full_output=True)) > 3,
    ),
    Row(
        integrate.quad_vec, lambda x: by_quad_vec(x)[0], fails=lambda x: not by_quad_vec(x, full_output=True)[2].success
    ),
    Row(integrate.fixed_quad, lambda x: integrate.fixed_quad(lambda t: np.cos(x[0] * t), 0, x[2])[0]),
    Row(integrate.solve_ivp, lambda x: by_solve_ivp(x, np.sin(x[3:5]) / 8 + [0, 0.4], **TIGHT), spread=0.5),
    Row(
        integrate.odeint,
        lambda x: integrate.odeint(lambda y, t: decay(t, y, x[1]), [x[0], 1], [0, 0.1, 0.3], **TIGHT),
        x=[0.8, -0.4],
        spread=0.5,
    ),
]
ROWS = [replace(row, tame="the solver does not converge there, which is a refusal") for row in ROWS]

# For edge values alone, which need no tight tolerance. With one, a span of hundreds of periods takes minutes.
LONG_INTEGRATION = Row(integrate.solve_ivp, lambda x: by_solve_ivp(x, (x[3] / 8, 1 + x[4] / 8)), tame=ROWS[0].tame)
