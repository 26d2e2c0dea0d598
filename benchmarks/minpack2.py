"""Five systems of nonlinear equations from the MINPACK-2 collection, written from their differential equations.

Each function takes a size and returns ``(f, x0)``. `PROBLEMS` gives them at about a chosen number of unknowns.
"""

from collections.abc import Callable
from math import factorial, isqrt

import numpy as np

Problem = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]
STAGES = 4


def laplacian(u: np.ndarray) -> np.ndarray:
    """The five-point stencil at the inner points of a grid of unit spacing."""
    return u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]


def solid_fuel_ignition(side: int, reactivity: float = 5.0) -> Problem:
    """-Δu = λ exp(u) on the unit square, with u = 0 on its edge: side² unknowns."""
    h = 1 / (side + 1)

    def f(x):
        u = x.reshape(side, side)
        return (-laplacian(np.pad(u, 1)) - h**2 * reactivity * np.exp(u)).ravel()

    return f, np.zeros(side**2)


def driven_cavity(side: int, reynolds: float = 100.0) -> Problem:
    """Δ²ψ = R (ψ_y Δψ_x - ψ_x Δψ_y) for the stream function in a square whose lid slides: side² unknowns."""
    h = 1 / (side + 1)

    def f(x):
        # Mirror images beyond the walls make the normal derivative 0, and 1 at the lid.
        psi = np.pad(np.pad(x.reshape(side, side), 1), 1, mode="reflect")
        psi[:, -1] += 2 * h
        curl = laplacian(psi)
        psi_x, psi_y = psi[3:-1, 2:-2] - psi[1:-3, 2:-2], psi[2:-2, 3:-1] - psi[2:-2, 1:-3]
        curl_x, curl_y = curl[2:, 1:-1] - curl[:-2, 1:-1], curl[1:-1, 2:] - curl[1:-1, :-2]
        return (laplacian(curl) - reynolds / 4 * (psi_y * curl_x - psi_x * curl_y)).ravel()

    return f, np.zeros(side**2)


class Piecewise:
    """A piecewise polynomial on [0, 1], for collocation at Gauss points of an equation of the given order.

    An interval has a row of unknowns: the derivatives below that order at its left end, and then the Taylor
    coefficients of the derivative of that order, scaled to the interval.
    """

    def __init__(self, order: int, intervals: int) -> None:
        self.order, self.h = order, 1 / intervals
        points = self.h * (np.polynomial.legendre.leggauss(STAGES)[0] + 1) / 2
        self.at_points = [self.basis(derivative, points) for derivative in range(order + 1)]
        self.at_end = np.hstack([self.basis(derivative, np.array([self.h])) for derivative in range(order)])

    def basis(self, derivative: int, offsets: np.ndarray) -> np.ndarray:
        rows = np.zeros((self.order + STAGES, len(offsets)))
        for j in range(derivative, len(rows)):
            rows[j] = offsets ** (j - derivative) / factorial(j - derivative) / self.h ** max(0, j - self.order)
        return rows

    def evaluate(self, unknowns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Each derivative at the Gauss points, the jumps between intervals, and the lower derivatives at 1."""
        ends = unknowns @ self.at_end
        return [unknowns @ basis for basis in self.at_points], ends[:-1] - unknowns[1:, : self.order], ends[-1]


def joined(*residuals) -> np.ndarray:
    return np.concatenate([np.ravel(residual) for residual in residuals])


def channel_flow(intervals: int, reynolds: float = 10.0) -> Problem:
    """u'''' = R (u' u'' - u u'''), with u(0) = u'(0) = u'(1) = 0 and u(1) = 1: 8 unknowns an interval."""
    spline = Piecewise(4, intervals)

    def f(x):
        u, jumps, end = spline.evaluate(x.reshape(intervals, 8))
        return joined(x[:2], u[4] - reynolds * (u[1] * u[2] - u[0] * u[3]), jumps, end[0] - 1, end[1])

    return f, np.zeros(8 * intervals)


def swirling_flow(intervals: int, viscosity: float = 0.1) -> Problem:
    """ε u'''' + u u''' + g g' = 0 and ε g'' + u g' - u' g = 0 between counter-rotating disks: 14 unknowns an interval.

    At both disks u = u' = 0, and g goes from -1 to 1.
    """
    axial, angular = Piecewise(4, intervals), Piecewise(2, intervals)

    def f(x):
        unknowns = x.reshape(intervals, 14)
        u, u_jumps, u_end = axial.evaluate(unknowns[:, :8])
        g, g_jumps, g_end = angular.evaluate(unknowns[:, 8:])
        equations = viscosity * u[4] + u[0] * u[3] + g[0] * g[1], viscosity * g[2] + u[0] * g[1] - u[1] * g[0]
        return joined(x[:2], x[8] + 1, *equations, u_jumps, g_jumps, u_end[:2], g_end[0] - 1)

    return f, np.zeros(14 * intervals)


def elastic_rod(intervals: int, tip: tuple[float, float, float] = (0.8, 0.4, 0.5)) -> Problem:
    """x' = cos θ, y' = sin θ and θ' = Q x - P y + M for a clamped rod whose tip has the given x, y and θ.

    There are 15 unknowns an interval, and then the loads Q, P and M.
    """
    spline = Piecewise(1, intervals)

    def f(z):
        unknowns, (q, p, m) = z[:-3].reshape(intervals, 3, 5), z[-3:]
        (x, y, angle), jumps, ends = zip(*(spline.evaluate(unknowns[:, k]) for k in range(3)), strict=True)
        equations = x[1] - np.cos(angle[0]), y[1] - np.sin(angle[0]), angle[1] - (q * x[0] - p * y[0] + m)
        return joined(unknowns[0, :, 0], *equations, *jumps, joined(*ends) - np.array(tip))

    straight = np.zeros((intervals, 15))
    straight[:, 0], straight[:, 1] = np.arange(intervals) / intervals, 1
    return f, joined(straight, np.zeros(3))


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "driven cavity": lambda n: driven_cavity(isqrt(n)),
    "flow in a channel": lambda n: channel_flow(n // 8),
    "elastic rod": lambda n: elastic_rod(n // 15),
    "swirling flow": lambda n: swirling_flow(n // 14),
    "solid fuel ignition": lambda n: solid_fuel_ignition(isqrt(n)),
}
