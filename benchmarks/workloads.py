"""Functions to measure on, in plain NumPy. `WORKLOADS` lists those of the comparison with other libraries."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import isqrt

import numpy as np
import scipy.sparse as sp

from benchmarks import minpack2
from benchmarks.minpack2 import Problem


def brusselator_start(side):
    """A state for the periodic ``side`` x ``side`` Brusselator, with its two fields stacked."""
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij")
    return np.concatenate([22 * (y * (1 - y)) ** 1.5, 27 * (x * (1 - x)) ** 1.5], axis=None) + 0.1


def brusselator(state):
    side = round((state.shape[0] / 2) ** 0.5)
    u, v = state.reshape(2, side, side)

    def laplacian(w):
        return np.roll(w, 1, 0) + np.roll(w, -1, 0) + np.roll(w, 1, 1) + np.roll(w, -1, 1) - 4 * w

    diffusion, reaction = 0.002 * side**2, u * u * v
    du = 1 + reaction - 4.4 * u + diffusion * laplacian(u)
    dv = 3.4 * u - reaction + diffusion * laplacian(v)
    return np.concatenate([du.ravel(), dv.ravel()])


def brusselator_loops(state):
    side = round((state.shape[0] / 2) ** 0.5)
    u, v = state.reshape(2, side, side)
    rate = np.zeros_like(state).reshape(2, side, side)
    diffusion = 0.002 * side**2
    for i in range(side):
        for j in range(side):
            up, down, left, right = i - 1, (i + 1) % side, j - 1, (j + 1) % side
            reaction = u[i, j] * u[i, j] * v[i, j]
            spread_u = u[up, j] + u[down, j] + u[i, left] + u[i, right] - 4 * u[i, j]
            spread_v = v[up, j] + v[down, j] + v[i, left] + v[i, right] - 4 * v[i, j]
            rate[0, i, j] = 1 + reaction - 4.4 * u[i, j] + diffusion * spread_u
            rate[1, i, j] = 3.4 * u[i, j] - reaction + diffusion * spread_v
    return rate.ravel()


def brusselator_casadi(state):
    """The same function of a CasADi column. Its reshape is column-major, so each field is a transposed grid."""
    import casadi

    side = round((state.shape[0] / 2) ** 0.5)
    u, v = (casadi.reshape(field, side, side) for field in casadi.vertsplit(state, side * side))

    def beside(w):
        # Splitting whole columns is the quickest form of a roll that we found for CasADi.
        return sum(casadi.horzcat(*casadi.horzsplit(w, [0, k, side])[::-1]) for k in (1, side - 1))

    def laplacian(w):
        return beside(w) + beside(w.T).T - 4 * w

    diffusion, reaction = 0.002 * side**2, u * u * v
    du = 1 + reaction - 4.4 * u + diffusion * laplacian(u)
    dv = 3.4 * u - reaction + diffusion * laplacian(v)
    return casadi.vertcat(casadi.vec(du), casadi.vec(dv))


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def stencil_loop(x):
    out = np.zeros(len(x))
    for i in range(1, len(x) - 1):
        out[i] = x[i - 1] - 2 * x[i] + x[i + 1] + x[i] * x[i]
    return out


def chain_sum(x):
    s = 0.0
    for i in range(len(x) - 1):
        s += x[i] * x[i + 1]
    return s


def bundle_adjustment(n: int) -> Problem:
    """Reprojection errors. There is a camera for every 30 points, and four cameras see each point."""
    rng = np.random.default_rng(0)
    n_cameras = max(4, n // 96)
    n_points = (n - 6 * n_cameras) // 3
    seen = np.repeat(np.arange(n_points), 4)
    gaps = rng.integers(1, n_cameras // 4 + 1, (n_points, 4))
    seen_by = (rng.integers(n_cameras, size=(n_points, 1)) + gaps.cumsum(axis=1)).ravel() % n_cameras
    pixels = rng.normal(size=(len(seen), 2))

    def f(x):
        cameras, points = x[: 6 * n_cameras].reshape(-1, 6)[seen_by], x[6 * n_cameras :].reshape(-1, 3)[seen]
        angles = np.sqrt(np.sum(cameras[:, :3] ** 2, axis=1))[:, None]
        axes = cameras[:, :3] / angles
        along = np.sum(axes * points, axis=1)[:, None] * axes
        moved = along + np.cos(angles) * (points - along) + np.sin(angles) * np.cross(axes, points) + cameras[:, 3:]
        return (moved[:, :2] / moved[:, 2:] - pixels).ravel()

    cameras = rng.normal([0, 0, 0, 0, 0, 10], 0.4, (n_cameras, 6))
    return f, np.concatenate([cameras.ravel(), rng.normal(size=3 * n_points)])


def multiple_shooting(n: int, substeps: int = 2, h: float = 0.1) -> Problem:
    """The gaps between the intervals of a controlled Van der Pol oscillator, each crossed by Runge-Kutta steps."""
    intervals = n // 3

    def slope(state, control):
        velocity, position = state
        return np.stack([(1 - position**2) * velocity - position + control, velocity])

    def f(x):
        nodes, control = x[:-intervals].reshape(2, intervals + 1), x[-intervals:]
        state = nodes[:, :-1]
        for _ in range(substeps):
            k1 = slope(state, control)
            k2 = slope(state + h / 2 * k1, control)
            k3 = slope(state + h / 2 * k2, control)
            k4 = slope(state + h * k3, control)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return (state - nodes[:, 1:]).ravel()

    return f, np.zeros(3 * intervals + 2)


def power_grid(n: int) -> tuple[sp.coo_array, np.ndarray, np.ndarray]:
    """Admittances, loads and generator buses: PYPOWER's case57, or a chain of copies of its case300."""
    from pypower.api import case57, case300, ext2int, makeYbus

    case = ext2int(case57() if n < 500 else case300())
    buses, generators = len(case["bus"]), case["gen"][:, 0].astype(int)
    copies = max(1, round(n / (2 * buses + 2 * len(generators))))
    area = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0]
    identity = sp.eye_array(copies * buses, format="csr")
    ties = identity[buses::buses] - identity[buses - 1 : -1 : buses]
    admittance = sp.block_diag([area] * copies) + (1 - 10j) * (ties.T @ ties)
    loads = np.tile(case["bus"][:, 2:4].T, copies) / case["baseMVA"]
    return sp.coo_array(admittance), loads, (buses * np.arange(copies)[:, None] + generators).ravel()


def power_flow_lagrangian(n: int) -> Problem:
    """Quadratic costs, plus multipliers times the AC power balance of each bus, in polar form."""
    admittance, loads, generators = power_grid(n)
    (i, j), g, b = admittance.coords, admittance.data.real.copy(), admittance.data.imag.copy()
    buses = admittance.shape[0]
    multipliers = np.random.default_rng(0).normal(size=(2, buses))

    def f(x):
        (angle, magnitude), supply = x[: 2 * buses].reshape(2, -1), x[2 * buses :].reshape(2, -1)
        shift, product = angle[i] - angle[j], magnitude[i] * magnitude[j]
        cos, sin = product * np.cos(shift), product * np.sin(shift)
        total = np.sum(supply[0] ** 2)
        for k, flow in enumerate([g * cos + b * sin, g * sin - b * cos]):
            balance = np.bincount(i, flow, buses) - np.bincount(generators, supply[k], buses) + loads[k]
            total = total + np.sum(multipliers[k] * balance)
        return total

    return f, np.concatenate([np.zeros(buses), np.ones(buses + 2 * len(generators))])


def convolution_network(n: int, channels: tuple[int, ...] = (1, 4, 4, 1)) -> Problem:
    """Layers of 3 x 3 convolutions and tanh, as a function of a square image."""
    rng, side = np.random.default_rng(0), isqrt(n)
    layers = [rng.normal(0, 0.3, (9 * before, after)) for before, after in pairwise(channels)]

    def f(x):
        image = x.reshape(side, side, 1)
        for weights in layers:
            size = len(image) - 2
            patches = np.concatenate([image[i : i + size, j : j + size] for i, j in np.ndindex(3, 3)], axis=2)
            image = np.tanh(patches.reshape(size * size, -1) @ weights).reshape(size, size, -1)
        return image.ravel()

    return f, np.zeros(side**2)


def spring_loop(n: int) -> Problem:
    """The forces of springs between points in space, in a loop over arrays of three numbers."""
    rng, points = np.random.default_rng(0), n // 3
    first = rng.integers(points, size=2 * points)
    springs = np.column_stack([first, (first + rng.integers(1, min(points, 30), len(first))) % points])
    stiffness = rng.uniform(1, 2, len(springs))

    def f(x):
        positions, forces = x.reshape(-1, 3), np.zeros((points, 3))
        for (i, j), k in zip(springs, stiffness, strict=True):
            span = positions[j] - positions[i]
            force = k * (1 - 1 / np.linalg.norm(span)) * span
            forces[i] += force
            forces[j] -= force
        return forces.ravel()

    return f, rng.normal(size=3 * points)


def dense_product(n: int) -> Problem:
    matrix = np.random.default_rng(0).normal(size=(n, n))
    return lambda x: matrix @ x, np.zeros(n)


@dataclass(frozen=True)
class Workload:
    build: Callable[[int], Problem]
    largest: int = 100_000
    hessian: bool = False
    gradient: bool = False
    loops: bool = False
    needs: str = "numpy"

    @property
    def sizes(self) -> tuple[int, ...]:
        return 100, min(10_000, self.largest // 10), self.largest

    def at(self, size: int) -> tuple[Callable, np.ndarray, np.ndarray]:
        """The function with about that many inputs, and two points at which no derivative vanishes by chance."""
        f, start = self.build(size)
        return f, *(start + np.random.default_rng(1).uniform(0.1, 0.5, (2, len(start))))


WORKLOADS = {
    "brusselator": Workload(lambda n: (brusselator, brusselator_start(round((n / 2) ** 0.5))), 131_072),
    "brusselator-loops": Workload(lambda n: (brusselator_loops, brusselator_start(round((n / 2) ** 0.5))), loops=True),
    "solid-fuel": Workload(minpack2.PROBLEMS["solid fuel ignition"]),
    "driven-cavity": Workload(minpack2.PROBLEMS["driven cavity"]),
    "channel-flow": Workload(minpack2.PROBLEMS["flow in a channel"]),
    "swirling-flow": Workload(minpack2.PROBLEMS["swirling flow"]),
    "elastic-rod": Workload(minpack2.PROBLEMS["elastic rod"]),
    "bundle-adjustment": Workload(bundle_adjustment),
    "multiple-shooting": Workload(multiple_shooting),
    "power-flow": Workload(power_flow_lagrangian, hessian=True, needs="pypower"),
    "convolution": Workload(convolution_network, 10_000),
}
# Each of these is measured for one figure, and is no part of the means.
SINGLES = {
    "rosenbrock": Workload(lambda n: (rosenbrock, np.zeros(n)), hessian=True),
    "stencil-loop": Workload(lambda n: (stencil_loop, np.zeros(n)), loops=True),
    "chain-sum": Workload(lambda n: (chain_sum, np.zeros(n)), loops=True),
    "chain-sum-hessian": Workload(lambda n: (chain_sum, np.zeros(n)), hessian=True, loops=True),
    "spring-loop": Workload(spring_loop, loops=True),
    "dense-product": Workload(dense_product),
    "fft-gradient": Workload(lambda n: (lambda x: np.sum(np.abs(np.fft.fft(x)) ** 2), np.zeros(n)), gradient=True),
    "huge-brusselator": WORKLOADS["brusselator"],
}
