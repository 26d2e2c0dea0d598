"""The problems of the whole solves: each is solved by `sparsetrace.solvers` and by a peer, set-up included."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.sparse as sp
from scipy.special import voigt_profile

from benchmarks.workloads import brusselator, brusselator_start

Solution = Callable[[], np.ndarray]
IPOPT = "cyipopt", "casadi"
PLAIN, BY_HAND, NLPSOL = "SciPy, unchanged", "SciPy, hand-written pattern", "CasADi nlpsol"


@dataclass(frozen=True)
class Contest:
    """``build(size)`` gives our solve and the peer's. Each returns numbers that the two must agree on."""

    build: Callable[[int], tuple[Solution, Solution]]
    size: int
    peer: str = PLAIN
    least_lead: float | None = None  # without one, ours must only not be much slower
    needs: tuple[str, ...] = ()
    quick_size: int | None = None


def both(name: str, solve: Callable[..., np.ndarray], **peers_options: object) -> tuple[Solution, Solution]:
    """``solve(solver, **options)``, with our solver of this name and with SciPy's."""
    from sparsetrace import solvers

    theirs = getattr(scipy.integrate, name, None) or getattr(scipy.optimize, name)
    return partial(solve, getattr(solvers, name)), partial(solve, theirs, **peers_options)


def method_of_lines(n):
    """A flame front: heat and fuel along a rod, with an Arrhenius rate, cell by cell."""
    cells = n // 2
    spread = 1e-3 * cells**2

    def rhs(t, y):
        heat, fuel, rate = y[0::2], y[1::2], np.zeros(len(y))
        for i in range(cells):
            left, right = max(i - 1, 0), min(i + 1, cells - 1)
            burning = 50 * fuel[i] * np.exp(5 * (1 - 1 / heat[i]))
            rate[2 * i] = spread * (heat[left] - 2 * heat[i] + heat[right]) + 0.8 * burning
            rate[2 * i + 1] = 0.5 * spread * (fuel[left] - 2 * fuel[i] + fuel[right]) - burning
        return rate

    hot = np.exp(-((np.linspace(0, 10, cells)) ** 2))
    y0 = np.column_stack([0.2 + 0.8 * hot, 1 - hot]).ravel()
    neighbors = sp.diags_array([1.0, 1.0], offsets=[-2, 2], shape=(n, n))
    pattern = sp.kron(sp.eye_array(cells), np.ones((2, 2))) + neighbors

    def solve(solver, **options):
        return solver(rhs, (0, 2), y0, "BDF", rtol=1e-5, atol=1e-8, **options).y[::2, -1].mean()

    return both("solve_ivp", solve, jac_sparsity=pattern)


def bundle_adjustment(n):
    """Cameras and points from noisy pixels. There is a camera for every 30 points, and four see each point."""
    rng = np.random.default_rng(0)
    n_cameras = max(4, n // 96)
    n_points = (n - 6 * n_cameras) // 3
    seen = np.repeat(np.arange(n_points), 4)
    seen_by = np.concatenate([rng.choice(n_cameras, 4, replace=False) for _ in range(n_points)])

    def project(x):
        cameras, points = x[: 6 * n_cameras].reshape(-1, 6)[seen_by], x[6 * n_cameras :].reshape(-1, 3)[seen]
        angles = np.linalg.norm(cameras[:, :3], axis=1, keepdims=True)
        axes = cameras[:, :3] / angles
        along = np.sum(axes * points, axis=1, keepdims=True) * axes
        moved = along + np.cos(angles) * (points - along) + np.sin(angles) * np.cross(axes, points) + cameras[:, 3:]
        return 500 * (moved[:, :2] / moved[:, 2:]).ravel()

    cameras = rng.normal([0, 0, 0, 0, 0, 10], [0.4, 0.4, 0.4, 1, 1, 1], (n_cameras, 6))
    truth = np.concatenate([cameras.ravel(), rng.normal(size=3 * n_points)])
    pixels, x0 = rng.normal(project(truth), 0.5), rng.normal(truth, 0.05)
    columns = np.hstack([6 * seen_by[:, None] + np.arange(6), 6 * n_cameras + 3 * seen[:, None] + np.arange(3)])
    entries = np.repeat(np.arange(len(pixels)), 9), np.repeat(columns, 2, axis=0).ravel()
    pattern = sp.csr_array((np.ones(9 * len(pixels)), entries))

    def solve(solver, **options):
        return solver(lambda x: project(x) - pixels, x0, x_scale="jac", **options).cost

    return both("least_squares", solve, jac_sparsity=pattern)


def collocation(n, in_loops):
    """A Van der Pol oscillator is steered to rest, by Hermite-Simpson collocation.

    CasADi runs the same code: on SX if it goes interval by interval, and on MX if it is vectorized.
    """
    intervals = n // 3 - 1
    h, size = 10 / intervals, 3 * (intervals + 1)
    limits = np.r_[np.full(2 * intervals + 2, np.inf), np.full(intervals + 1, 0.75)]

    def slope(velocity, position, control):
        return (1 - position**2) * velocity - position + control, velocity

    def steps(start, end):
        first, last = slope(*start), slope(*end)
        middle = [(start[k] + end[k]) / 2 + h / 8 * (first[k] - last[k]) for k in range(2)]
        between = slope(*middle, (start[2] + end[2]) / 2)
        return [end[k] - start[k] - h / 6 * (first[k] + 4 * between[k] + last[k]) for k in range(2)]

    def gaps(x):
        series = [x[k * (intervals + 1) : (k + 1) * (intervals + 1)] for k in range(3)]
        found = [series[0][0], series[1][0] - 1]
        if not in_loops:
            return found + steps([s[:-1] for s in series], [s[1:] for s in series])
        for i in range(intervals):
            found += steps([s[i] for s in series], [s[i + 1] for s in series])
        return found

    settings = {"print_level": 0, "sb": "yes", "tol": 1e-8, "mu_strategy": "adaptive"}

    def ours():
        from sparsetrace.solvers import minimize_ipopt

        join = np.array if in_loops else np.hstack
        constraint, bounds = {"type": "eq", "fun": lambda x: join(gaps(x))}, scipy.optimize.Bounds(-limits, limits)
        return minimize_ipopt(
            lambda x: h * (x @ x), np.zeros(size), bounds=bounds, constraints=constraint, options=settings
        ).fun

    def theirs():
        import casadi

        x = (casadi.SX if in_loops else casadi.MX).sym("x", size)
        problem = {"x": x, "f": h * casadi.sumsqr(x), "g": casadi.vertcat(*gaps(x))}
        solver = casadi.nlpsol("solver", "ipopt", problem, {"print_time": False, "ipopt": settings})
        return float(solver(x0=0, lbx=-limits, ubx=limits, lbg=0, ubg=0)["f"])

    return ours, theirs


def robertson(t, y):
    return [-0.04 * y[0] + 1e4 * y[1] * y[2], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]


def robertson_by(method):
    def solve(solver):
        if method == "odeint":
            return solver(robertson, [1, 0, 0], np.r_[0, np.logspace(-5, 5, 11)], tfirst=True)[-1]
        return solver(robertson, (0, 1e5), [1, 0, 0], method, rtol=1e-6, atol=1e-10).y[:, -1]

    return lambda n: both("odeint" if method == "odeint" else "solve_ivp", solve)


def forced_by_a_table(n):
    times = np.linspace(0, 10, 50)
    inflow = np.cos(times)

    def rhs(t, y):
        return np.array([np.interp(t, times, inflow) - 100 * y[0], y[0] - y[1] ** 3])

    return both("solve_ivp", lambda solver: solver(rhs, (0, 10), [1.0, 1.0], "BDF", rtol=1e-6, atol=1e-9).y[:, -1])


def vectorized_brusselator(method):
    def build(n):
        y0 = brusselator_start(round((n / 2) ** 0.5))
        return both("solve_ivp", lambda solver: solver(lambda t, y: brusselator(y), (0, 2), y0, method).y[:, -1].mean())

    return build


def bratu_boundary(n):
    def solve(solver):
        fun, bc = lambda x, y: np.vstack([y[1], -np.exp(y[0])]), lambda a, b: np.array([a[0], b[0]])
        return solver(fun, bc, np.linspace(0, 1, 5), np.zeros((2, 5)), tol=1e-8).sol(0.5)[0]

    return both("solve_bvp", solve)


def decay_curve(points):
    def decay(t, size, rate, floor):
        return size * np.exp(-rate * t) + floor

    times = np.linspace(0, 4, points)
    data = np.random.default_rng(0).normal(decay(times, 2.5, 1.3, 0.5), 0.1)
    return both("curve_fit", lambda solver: solver(decay, times, data)[0])


def rotation_from_zero(n):
    """Rodrigues' formula, started on the pole that `nan_to_num` hides."""
    points = np.random.default_rng(0).normal(size=(4, 3))

    def rotated(vector):
        angle = np.linalg.norm(vector)
        with np.errstate(invalid="ignore"):
            axis = np.nan_to_num(vector / angle)
        along = np.outer(points @ axis, axis)
        return (along + np.cos(angle) * (points - along) + np.sin(angle) * np.cross(axis, points)).ravel()

    target = rotated(np.array([0.1, 0.2, -0.1]))
    return both("least_squares", lambda solver: solver(lambda vector: rotated(vector) - target, np.zeros(3)).x)


def pipes_at_rest(n):
    """Every cell starts on a kink."""

    def rhs(t, y):
        fall = np.diff(y, prepend=1, append=0)
        return 100 * np.diff(fall * np.sqrt(abs(fall) + 1e-3))

    return both("solve_ivp", lambda solver: solver(rhs, (0, 0.1), np.zeros(n), "BDF").y[:, -1].mean())


def overlapping_lines(n):
    """The tape of Voigt's profile is too long to pay, which shows only while it is recorded."""
    places = np.linspace(0, 4, 200)

    def spectrum(x, *lines):
        return sum(size * voigt_profile(x - middle, width, 0.1) for size, middle, width in np.reshape(lines, (-1, 3)))

    truth = np.ravel([(1, middle, 0.25) for middle in np.linspace(0.5, 3.5, n // 3)])
    data = np.random.default_rng(0).normal(spectrum(places, *truth), 1e-4)
    return both("curve_fit", lambda solver: solver(spectrum, places, data, 1.02 * truth)[0])


def ridge_regression(n):
    """A long tape, for a solve of a few steps."""
    rng = np.random.default_rng(0)
    features, data = rng.normal(size=(2000, n)), rng.normal(size=2000)

    def loss(weights):
        return np.mean((features @ weights - data) ** 2) + 0.01 * weights @ weights

    return both("minimize", lambda solver: solver(loss, np.zeros(n), method="SLSQP").fun)


def broyden(x):
    return (3 - 2 * x) * x - np.concatenate([[0], x[:-1]]) - 2 * np.concatenate([x[1:], [0]]) + 1


def broyden_by(name):
    return lambda n: both(name, lambda solver: solver(broyden, -np.ones(n)).x)


def rosenbrock_by(method):
    def rosenbrock(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return lambda n: both("minimize", lambda solver: solver(rosenbrock, np.zeros(n), method=method, tol=1e-9).x)


CONTESTS = {
    "Method of lines in scalar loops, BDF": Contest(method_of_lines, 400, BY_HAND, 3, quick_size=20),
    "Collocation in scalar loops, Ipopt": Contest(partial(collocation, in_loops=True), 1500, NLPSOL, 1, IPOPT, 60),
    "Vectorized collocation, Ipopt": Contest(partial(collocation, in_loops=False), 1500, NLPSOL, 1, IPOPT, 60),
    "Bundle adjustment, least_squares": Contest(bundle_adjustment, 6000, BY_HAND, 2, quick_size=100),
    "Smaller bundle adjustment, least_squares": Contest(bundle_adjustment, 3000, BY_HAND, 2, quick_size=100),
    "Vectorized Brusselator, BDF": Contest(vectorized_brusselator("BDF"), 512, quick_size=32),
    "Vectorized Brusselator, RK45": Contest(vectorized_brusselator("RK45"), 3200, quick_size=32),
    "Robertson, BDF": Contest(robertson_by("BDF"), 3),
    "Robertson, LSODA": Contest(robertson_by("LSODA"), 3),
    "Robertson, odeint": Contest(robertson_by("odeint"), 3),
    "Forcing from a table, BDF": Contest(forced_by_a_table, 2),
    "Bratu, solve_bvp": Contest(bratu_boundary, 2),
    "Decay with 50 points, curve_fit": Contest(lambda n: decay_curve(50), 3),
    "Decay with 3,000 points, curve_fit": Contest(lambda n: decay_curve(3000), 3),
    "Decay with 100,000 points, curve_fit": Contest(lambda n: decay_curve(100_000), 3),
    "Five Voigt profiles, curve_fit": Contest(overlapping_lines, 15, quick_size=3),
    "Rotation from zero, least_squares": Contest(rotation_from_zero, 3),
    "Pipes at rest, BDF": Contest(pipes_at_rest, 120, quick_size=10),
    "Ridge regression, SLSQP": Contest(ridge_regression, 30, quick_size=3),
    "Small Broyden, least_squares": Contest(broyden_by("least_squares"), 10),
    "Small Broyden, root": Contest(broyden_by("root"), 10),
    "Broyden, root": Contest(broyden_by("root"), 500, quick_size=20),
    "Small Rosenbrock, BFGS": Contest(rosenbrock_by("BFGS"), 2),
    "Small Rosenbrock, Nelder-Mead": Contest(rosenbrock_by("Nelder-Mead"), 2),
    "Rosenbrock, L-BFGS-B": Contest(rosenbrock_by("L-BFGS-B"), 30, quick_size=4),
}
