"""Smooth functions at points where one of their steps is not, and true kinks beside them."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import sparsetrace as st
from sparsetrace.derivatives.sides import Sides
from sparsetrace.testing import check_derivatives

pytestmark = [pytest.mark.filterwarnings("error:A step of f"), pytest.mark.filterwarnings("ignore:.*encountered in")]
both_modes = pytest.mark.parametrize("replay", [False, True])
norm = np.linalg.norm
POINTS = np.array([[1.0, 0, 2], [0, 1, -1], [2, 1, 0]])


def turned(axis, angle):
    c, s = np.cos(angle), np.sin(angle)
    return (c * POINTS + s * np.cross(axis, POINTS) + (1 - c) * np.outer(POINTS @ axis, axis)).ravel()


def rodrigues(v):
    return turned(np.nan_to_num(v / norm(v)), norm(v))


def rodrigues_with_threshold(v):
    return POINTS.ravel() + 0 * v[0] if norm(v) < 1e-12 else turned(v / norm(v), norm(v))


def rodrigues_with_floor(v):
    return turned(v / np.maximum(norm(v), 1e-10), norm(v))


def log_mean(x):
    return (x[0] - x[1]) / np.log(x[0] / x[1])


def huber(x, width):
    a = abs(x[0])
    return np.where(a < width, 0.5 * a * a, width * (a - width / 2))


TURNING = np.array([np.cross(axis, POINTS).ravel() for axis in np.eye(3)]).T
JACOBIANS = {
    "rodrigues": (rodrigues, [0, 0, 0], TURNING),
    "threshold": (rodrigues_with_threshold, [0, 0, 0], TURNING),
    "floor": (rodrigues_with_floor, [0, 0, 0], TURNING),
    "if zero": (lambda x: 1.0 if x[0] == 0 else x[0] / np.expm1(x[0]), [0], [[-0.5]]),
    "where zero": (lambda x: np.where(x == 0, 0, (1 - np.cos(x)) / x), [0, 0], np.eye(2) / 2),
    "gate": (
        lambda v: 1.0 if abs(v[0] + 40) < 1e-7 else (v[0] + 40) / 10 / -np.expm1(-(v[0] + 40) / 10),
        [-40],
        [[0.05]],
    ),
    "log mean": (lambda x: x[0] if x[0] == x[1] else log_mean(x), [3, 3], [[0.5, 0.5]]),
    "mask": (lambda x: np.sum(3 * x[x != 0]), [0, 1], [[3, 3]]),
    "two masks": (lambda x: np.where(x > 0, x, 0) + np.where(x < 0, np.sin(x), 0), [0], [[1]]),
    "sign": (lambda x: np.sign(x) * abs(x), [0, 0], np.eye(2)),
    "cube root": (lambda x: np.cbrt(x) ** 3, [0], [[1]]),
    "fractional power": (lambda x: np.sqrt(x) ** 2 + x**1.5, [0], [[1]]),
    "power": (lambda x: x[0] ** x[1], [0, 1], [[1, 0]]),
    "slow": (lambda x: np.where(x == 0, 0, 1e10 * (1 - np.cos(1e-5 * x)) / x), [0], [[0.5]]),
    "arc": (lambda x: np.arccos(x) ** 2, [1], [[-2]]),
    "high powers": (lambda x: x**1.01 + x**1.2, [0], [[0]]),
    "narrow clip": (lambda x: 1e3 + np.clip(x, -1e-9, 1e-9), [0], [[1]]),
    "tight curve": (lambda x: 1e3 + 1e-8 * np.where(x >= 0, np.tanh(x / 1e-8), np.arctan(x / 1e-8)), [0], [[1]]),
    "kink in an arm": (lambda x: np.where(x > 0, x, -abs(x)), [0], [[1]]),
    "dead zone": (lambda x: np.where(abs(x) < 1e-6, 0, x), [0], [[0]]),
    "dead zone by if": (lambda x: 0.0 if abs(x[0] - 3) < 1e-7 else x[0] - 3, [3], [[0]]),
    "dead ball": (lambda x: np.where(norm(x) < 1e-6, 0, x), [0, 0], np.zeros((2, 2))),
    "wider dead ball": (lambda x: 0 * x if norm(x) < 1e-5 else x, [0, 0], np.zeros((2, 2))),
    "floor under a square": (lambda q: q**3 / np.maximum(q * q, 1e-6), [0], [[0]]),
    "laminar zone": (lambda x: 5 + np.where(abs(x) < 1e-9, x, x * abs(x)), [0], [[1]]),
    "pole in a zone": (lambda x: np.where(abs(x) < 1e-6, np.cbrt(x) ** 3, 3 * x), [0], [[1]]),
    "zone and guard": (
        lambda x: np.r_[np.where(abs(x) < 1e-6, 0, x), np.where(abs(x) < 1e-11, 0, np.sin(x) ** 2 / x)],
        [0],
        [[0], [1]],
    ),
    "wide guard": (lambda v: POINTS.ravel() if norm(v) < 1e-6 else turned(v / norm(v), norm(v)), [0, 0, 0], TURNING),
    "guard on a square": (lambda v: POINTS.ravel() if v @ v < 1e-10 else rodrigues(v), [0, 0, 0], TURNING),
    "softened norm": (lambda v: turned(v / (norm(v) + 1e-8), norm(v)), [0, 0, 0], TURNING),
    "safe divisor": (lambda x: np.expm1(x) * np.sin(x) / np.where(abs(x) < 1e-8, 1, x), [0], [[1]]),
    "mask of rounding errors": (lambda x: np.sum(3 * x[abs(x) > 1e-12]), [0, 1], [[3, 3]]),
    "rounding error under a guard": (rodrigues_with_threshold, [3e-17, 0, -1e-16], TURNING),
    "rounding error under a floor": (lambda v: rodrigues_with_floor(v - 0.3 + 0.1 + 0.2), [0, 0, 0], TURNING),
    "rounding error at a gate": (
        lambda v: np.where(abs(v + 40) < 1e-7, 1, (v + 40) / np.expm1(v + 40)),
        [-40 + 1e-14],
        [[-0.5]],
    ),
    "rounding error in a dead zone": (lambda x: np.where(abs(x) < 1e-9, 0, x), [1e-17], [[0]]),
    "tiny number beside a zone": (lambda x: x * x / (1e-13 + x) + np.maximum(abs(x), 1e-9), [1e-13], [[0.75]]),
    "numpy isclose": (lambda x: x[0] if np.isclose(*x) else log_mean(x), [30, 30], [[0.5, 0.5]]),
    "math isclose": (lambda x: x[0] if math.isclose(*x) else log_mean(x), [3e5, 3e5], [[0.5, 0.5]]),
    "close to zero": (
        lambda v: POINTS.ravel() if math.isclose(norm(v), 0, abs_tol=1e-9) else rodrigues(v),
        [0, 0, 0],
        TURNING,
    ),
    "relative dead zone": (lambda x: np.where(np.isclose(*x), 0, x[0] - x[1]), [30, 30], [[0, 0]]),
    "threshold for zero": (lambda x: (t := np.where(abs(x) < 1e-7, 1e-7, x)) / np.expm1(t), [0], [[-0.5]]),
    "floor and ceiling": (lambda x: np.floor(x) + (x - np.floor(x)) * (np.ceil(x) - np.floor(x)), [2], [[1]]),
    "cosine near one": (
        lambda q: 0 * q[1:] if q[0] / norm(q) > 1 - 1e-10 else q[1:] * np.arccos(q[0] / norm(q)) / norm(q[1:]),
        [1, 0, 0],
        np.eye(3)[1:],
    ),
    "plateau near one": (lambda x: np.where(x > 1 - 1e-7, 1, x), [1], [[0]]),
    "truth of a number": (lambda x: np.expm1(x) / (x + np.logical_not(x)) + np.logical_not(x), [0], [[0.5]]),
    "steep in the other arm": (lambda x: 0.0 if x[0] == 0 else 1e-8 * np.tanh(x[0] / 1e-8) ** 2 / x[0], [0], [[1e8]]),
    "far from the origin": (lambda x: 1.0 if x[0] == 1e6 else np.expm1(x[0] - 1e6) / (x[0] - 1e6), [1e6], [[0.5]]),
    "steep": (lambda x: np.where(x == 0, 0, np.tanh(x / 1e-8)), [0], [[1e8]]),
    "steep and singular": (lambda x: np.where(x == 0, 0, 1e-8 * np.tanh(x / 1e-8) ** 2 / x), [0], [[1e8]]),
    "saturating": (lambda x: np.where(x == 0, 0, x / (1e-9 + x)), [0], [[1e9]]),
    "steep beside slow": (
        lambda x: np.where(x == 0, 0, np.r_[np.arctan(1e15 * x[0]), (1 - np.cos(x[1])) / x[1]]),
        [0, 0],
        [[1e15, 0], [0, 0.5]],
    ),
    "beside a true kink": (lambda x: np.r_[np.cbrt(x[0]) ** 3, np.where(x[1] > 0, x[1], 0)], [0, 0], [[1, 0], [0, 0]]),
}
HESSIANS = {
    "half r r": (lambda x: 0.5 * norm(x) * norm(x), [0, 0], np.eye(2)),
    "hypot": (lambda x: math.hypot(*x) ** 2, [0, 0], 2 * np.eye(2)),
    "hypot with one": (lambda x: np.hypot(abs(x[0]), 1.0), [0], [[1]]),
    "cdist": (lambda x: cdist([x], [[0.0, 0.0]])[0, 0] ** 2, [0, 0], 2 * np.eye(2)),
    "root": (lambda x: np.sqrt(np.sum(x**2)) ** 2, [0, 0], 2 * np.eye(2)),
    "cosine of a norm": (lambda x: np.cos(norm(x)), [0, 0, 0], -np.eye(3)),
    "huber": (lambda x: huber(x, 1), [0], [[1]]),
    "narrow huber": (lambda x: huber(x, 1e-3), [0], [[1]]),
    "max times min": (lambda x: np.maximum(x[0], x[1]) * np.minimum(x[0], x[1]), [1, 1], [[0, 1], [1, 0]]),
    "softplus": (lambda x: np.maximum(x[0], 0) + np.log1p(np.exp(-abs(x[0]))), [0], [[0.25]]),
    "if zero": (lambda x: 1.0 if x[0] == 0 else x[0] / np.expm1(x[0]), [0], [[1 / 6]]),
    "sinc of a norm": (lambda x: np.sin(norm(x)) / norm(x) if norm(x) > 1e-9 else 1.0, [0, 0], -np.eye(2) / 3),
    "tiny huber": (lambda x: 1 + np.where(abs(x) < 1e-7, x * x / 2e-7, abs(x) - 5e-8).sum(), [0], [[1e7]]),
    "dead zone": (lambda x: np.where(norm(x) < 1e-6, 0, x @ x), [0, 0], np.zeros((2, 2))),
    "softened cone": (lambda x: 1 + x @ x / (norm(x) + 1e-8), [0], [[2e8]]),
    "tiny norm": (lambda x: norm(x) ** 2, [1e-155, 2e-155], 2 * np.eye(2)),
    "tinier norm": (lambda x: norm(x) ** 2, [3e-162, 0], 2 * np.eye(2)),
    "polar and back": (lambda x: x @ x + np.hypot(*x) * np.cos(np.arctan2(x[1], x[0])), [0, 0], 2 * np.eye(2)),
    "polar and straight": (lambda x: np.hypot(*x) * np.cos(np.arctan2(x[1], x[0])), [0, 0], np.zeros((2, 2))),
    "elastic net": (lambda x: norm(x) ** 2 + abs(x).sum(), [0, 0], 2 * np.eye(2)),
}
CASES = [
    pytest.param(order, *case, id=f"{order} {name}")
    for order, cases in ((1, JACOBIANS), (2, HESSIANS))
    for name, case in cases.items()
]


@both_modes
@pytest.mark.parametrize(("order", "f", "x", "right"), CASES)
def test_the_first_call_and_compiled_ones_are_right(order, f, x, right, replay):
    derivative, x = (st.jacobian if order == 1 else st.hessian)(f, replay=replay), np.array(x, float)
    first = derivative(x).toarray()
    assert_allclose(first, right, rtol=1e-7, atol=1e-9)
    for k in range(10):
        derivative(x - 1e-4 * (k + np.arange(1, len(x) + 1)))
    for _ in range(3):
        assert_allclose(derivative(x).toarray(), first, rtol=1e-9, atol=1e-10)
    derivative.fill(buffer := np.empty(derivative.pattern.nnz), x)
    assert_allclose(buffer, derivative(x).data)


@pytest.mark.parametrize("method", ["auto", "scalar"])
@pytest.mark.parametrize(("order", "f", "x", "right"), CASES)
def test_a_local_pattern_covers_the_derivative(order, f, x, right, method):
    sparsity = st.jacobian_sparsity if order == 1 else st.hessian_sparsity
    assert sparsity(f, np.array(x, float), local=True, method=method).toarray()[np.nonzero(right)].all()


@pytest.mark.parametrize(
    ("f", "x", "convention"),
    [
        (norm, [0, 0], [[0, 0]]),
        (lambda x: np.where(x > 0, 2 * x, x), [0], [[1]]),
        (lambda x: np.where(x == 0, 5, x), [0], [[0]]),
        (lambda x: np.maximum(np.maximum(x[0], x[1]), x[2]), [1, 1, 1], [[0.25, 0.25, 0.5]]),
        (lambda x: np.maximum(np.minimum(x[0], x[1]), 0), [0, 0], [[0.25, 0.25]]),
        (np.sqrt, [0], [[np.inf]]),
        (np.sign, [0], [[0]]),
        (lambda x: np.where(abs(x) < 1e-3, 0, x), [0], [[0]]),
        (lambda x: x / (norm(x) + 1e-8), [0], [[1e8]]),
    ],
)
def test_a_true_kink_keeps_its_convention(f, x, convention):
    assert_array_equal(st.jacobian(f)(np.array(x, float)).toarray(), convention)


@both_modes
@pytest.mark.parametrize("magnitude", [abs, norm, lambda x: np.hypot(*x), lambda x: abs(x[0] + 1j * x[1])])
@pytest.mark.parametrize(
    ("rest", "curvature"),
    [
        (lambda x: np.maximum(x, 0) ** 2, 0.5),
        (np.sign, 0),
        (np.floor, 0),
        (lambda x: x**2.5 + x**2.2, 0),
        (lambda x: np.cos(2**24 * x) / 2**48, -1),
    ],
)
def test_a_squared_magnitude_is_exact_whatever_is_added(magnitude, rest, curvature, replay):
    hess = st.hessian(lambda x: np.sum(magnitude(x) ** 2) + rest(x).sum(), replay=replay)
    for _ in range(10):
        assert_array_equal(hess(np.zeros(2)).toarray(), (2 + curvature) * np.eye(2))


def test_a_squared_magnitude_is_exact_far_from_the_origin():
    centre = np.full(2, 5e5)
    assert_array_equal(st.hessian(lambda x: np.exp(-(norm(x - centre) ** 2)))(centre).toarray(), -2 * np.eye(2))


def test_a_squared_magnitude_is_exact_between_matrix_products():
    A = np.random.default_rng(0).random((40, 30))
    hess = st.hessian(lambda x: np.sum(A.T @ np.hypot(A @ x, 2 * A @ x) ** 2))
    assert_allclose(hess(np.zeros(30)).toarray(), 10 * A.T * A.sum(axis=1) @ A, rtol=1e-13)


@both_modes
def test_a_squared_magnitude_is_never_taken_for_harmless(replay):
    hess = st.hessian(lambda x: abs(x[0] * x[1]) ** 2, replay=replay)
    for y in [0.0] * 10 + [3.0, 0.0, 3.0]:
        assert_array_equal(hess(np.array([0, y])).toarray(), [[2 * y**2, 0], [0, 0]])


@pytest.mark.parametrize(
    ("loss", "slope"),
    [
        (lambda q: q * np.maximum(abs(q), 1e-8), 1e-8),
        (lambda q: 10 + q * np.maximum(abs(q), 1e-6) ** 0.852, 1e-6**0.852),
        (lambda q: q + q * np.maximum(abs(q), 1e-6), 1 + 1e-6),
        (lambda q: 3 + np.where(abs(q) < 1e-7, 1e-7 * q, q * abs(q)), 1e-7),
        (lambda q: q * np.maximum(abs(q), 1e-8) ** 2 / np.maximum(abs(q), 1e-8), 1e-8),
    ],
)
def test_a_floor_under_a_slope_is_kept(loss, slope):
    assert_allclose(st.jacobian(loss)(np.zeros(1)).toarray(), [[slope]])


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize(
    ("formula", "series"),
    [
        (lambda t: (np.exp(t) - 1) / t, [1, 1 / 2, 1 / 3]),
        (lambda t: (1 - np.cos(t)) / t, [0, 1 / 2, 0]),
        (lambda t: t / (1 - np.exp(-t)), [1, 1 / 2, 1 / 6]),
        (lambda t: np.log(1 + t) / t, [1, -1 / 2, 2 / 3]),
        (lambda t: (np.exp(t) - 1 - t) / t**2, [1 / 2, 1 / 6, 1 / 12]),
        (lambda t: (t - np.sin(t)) / t**3, [1 / 6, 0, -1 / 60]),
    ],
)
def test_formulas_that_cancel_at_any_scale(formula, series, scale):
    def f(x):
        return series[0] if x[0] == 0 else formula(scale * x[0])

    for order, derivative in enumerate([st.jacobian(f), st.hessian(f)], 1):
        assert_allclose(derivative(np.zeros(1)).toarray() / scale**order, series[order], rtol=1e-4, atol=1e-6)


def test_a_threshold_may_be_a_live_argument():
    jac = st.jacobian(lambda x, tiny: 1.0 if abs(x[0]) < tiny else x[0] / np.expm1(x[0]), replay=True)
    assert_allclose(jac(np.zeros(1), 1e-10).toarray(), [[-0.5]])


def test_a_fit_leaves_the_zero_rotation():
    truth = [0.1, 0.2, -0.3]

    def residuals(v):
        return rodrigues(v) - Rotation.from_rotvec(truth).apply(POINTS).ravel()

    assert_allclose(least_squares(residuals, np.zeros(3), jac=st.jacobian(residuals)).x, truth, atol=1e-6)


def test_products_are_mended_too():
    x = np.zeros(3)
    tape = st.trace(rodrigues, x)
    assert_allclose(tape.jvp(x, np.eye(3)), TURNING, atol=1e-8)
    assert_allclose(tape.vjp(x, np.ones(9)), TURNING.sum(axis=0), atol=1e-8)
    assert_allclose(st.trace(lambda x: norm(x) ** 2, x).hvp(x, [1, 2, 3]), [2, 4, 6])


@both_modes
def test_upwinding_at_rest_is_soon_left_alone(replay, monkeypatch):
    def fluxes(x):
        u, q = x[:5], x[5:]
        return np.diff(np.where(u > 0, u * q[:-1], u * q[1:]))

    jac, rng = st.jacobian(fluxes, replay=replay), np.random.default_rng(0)
    for _ in range(2):
        jac(np.r_[np.zeros(5), rng.random(6)])
    x = np.r_[np.zeros(5), rng.random(6)]
    right = st.jacobian(fluxes)(x).toarray()
    monkeypatch.delattr(Sides, "verdict")
    for _ in range(8):
        assert_allclose(jac(x).toarray(), right)


@both_modes
def test_a_zero_factor_does_not_make_ties_harmless(replay):
    jac = st.jacobian(lambda x, t: t * np.sign(x) * abs(x), replay=replay)
    hess = st.lagrangian_hessian(lambda x: abs(x) * abs(x), replay=replay)
    for factor in [0.0] * 8 + [3.0]:
        assert_allclose(jac(np.zeros(1), factor).toarray(), [[factor]])
        assert_allclose(hess(np.zeros(1), np.array([factor])).toarray(), [[2 * factor]])


@both_modes
@pytest.mark.parametrize(
    ("f", "x", "right"),
    [
        (lambda x: np.sign(x[0] * x[1]) * abs(x[0] * x[1]), [0, 3], [[3, 0]]),
        (lambda x: x[0] * np.sign(x[0] - x[1]) * abs(x[0] - x[1]), [2, 2], [[2, -2]]),
    ],
)
def test_ties_that_are_harmless_at_the_origin_alone_are_not_remembered(f, x, right, replay):
    jac = st.jacobian(f, replay=replay)
    for _ in range(10):
        jac(np.zeros(2))
    assert_allclose(jac(np.array(x, float)).toarray(), right, atol=1e-8)


def test_a_warning_names_the_line_that_cannot_be_decided():
    def f(x):
        wave = np.sin(1 / x)
        return np.nan_to_num(x * x * wave)

    with pytest.warns(RuntimeWarning, match=r"(?s)A step of f.*wave = np.sin\(1 / x\)"):
        st.jacobian(f)(np.zeros(1))


@both_modes
def test_a_zone_that_differences_would_miss_is_kept_with_a_warning(replay):
    def f(x):
        is_still = np.isclose(x, 0)
        return np.where(is_still, 0, np.sin(x))

    with pytest.warns(RuntimeWarning, match=r"(?s)within a tiny threshold.*is_still = "):
        assert st.jacobian(f, replay=replay)(np.zeros(1))[0, 0] == 0


@both_modes
def test_a_dead_zone_at_rest_is_soon_left_alone(replay, monkeypatch):
    jac = st.jacobian(lambda x: np.where(abs(x) < 1e-6, 0, x), replay=replay)
    for _ in range(2):
        jac(np.zeros(5))
    monkeypatch.delattr(Sides, "verdict")
    assert not jac(np.zeros(5)).count_nonzero()


def test_the_residual_that_ends_a_loop_is_no_tie(monkeypatch):
    def root(x):
        u = 1.0
        while abs(u * u - x[0]) > 1e-10:
            u = (u + x[0] / u) / 2
        return u

    monkeypatch.delattr(Sides, "verdict")
    assert 0 < abs(root([3.0]) ** 2 - 3) < 1e-14
    assert_allclose(st.jacobian(root)(np.array([3.0])).toarray(), 0.5 / np.sqrt(3))


def test_the_runs_beside_leave_no_trace_in_a_log():
    log = []

    def f(x):
        log.append("called")
        return 1.0 if abs(x[0]) < 1e-9 else x[0] / np.expm1(x[0])

    st.jacobian(f)(np.zeros(1))
    assert log == ["called"]


def test_the_runs_beside_do_not_lend_the_state_of_the_next_call():
    calls = [0]

    def f(x):
        calls[0] += 1
        return calls[0] * (x if abs(x[0]) < 1e-9 else np.sin(x) ** 2 / x)

    jac = st.jacobian(f)
    with pytest.warns(RuntimeWarning, match="A step of f"):
        assert [jac(np.zeros(1))[0, 0] for _ in range(3)] == [1, 2, 3]


def test_a_count_of_calls_does_not_hinder_the_limit():
    calls = [0]

    def f(v):
        calls[0] += 1
        return rodrigues_with_threshold(v)

    assert_allclose(st.jacobian(f)(np.zeros(3)).toarray(), TURNING, atol=1e-8)


def test_check_derivatives_catches_a_fault_at_one_point():
    jac = st.jacobian(rodrigues)
    check_derivatives(rodrigues, np.zeros(3), max_examples=1)
    with pytest.raises(AssertionError, match="is wrong"):
        check_derivatives(rodrigues, np.zeros(3), derivative=lambda v: jac(v) * v.any(), max_examples=1)
