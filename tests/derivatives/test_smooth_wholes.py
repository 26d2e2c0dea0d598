"""Smooth functions at points where one of their steps is not."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import sparsetrace as st
from sparsetrace.testing import check_derivatives
from tests.derivatives.kinked import (
    POINTS,
    STRICT,
    TURNING,
    both_modes,
    norm,
    rodrigues,
    rodrigues_with_floor,
    rodrigues_with_threshold,
    turned,
)

pytestmark = STRICT


def log_mean(x):
    return (x[0] - x[1]) / np.log(x[0] / x[1])


def huber(x, width):
    a = abs(x[0])
    return np.where(a < width, 0.5 * a * a, width * (a - width / 2))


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
    "guard on one side": (lambda depth: -np.expm1(-depth) / depth if depth[0] > 1e-12 else 1.0, [0], [[-0.5]]),
    "floor on one side": (lambda x: -np.expm1(-(depth := np.maximum(x, 1e-10))) / depth, [0, 0], -np.eye(2) / 2),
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
    "spherical and back": (lambda x: norm(x) * np.cos(np.arccos(x[2] / norm(x))), [0, 0, 2], np.zeros((3, 3))),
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
    for _ in range(2):
        assert_allclose((later := derivative(x)).toarray(), first, rtol=1e-9, atol=1e-10)
    derivative.fill(buffer := np.empty(derivative.pattern.nnz), x)
    assert_allclose(buffer, later.data, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "scalar"])
@pytest.mark.parametrize(("order", "f", "x", "right"), CASES)
def test_a_local_pattern_covers_the_derivative(order, f, x, right, method):
    sparsity = st.jacobian_sparsity if order == 1 else st.hessian_sparsity
    assert sparsity(f, np.array(x, float), local=True, method=method).toarray()[np.nonzero(right)].all()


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


@both_modes
@pytest.mark.parametrize(
    "piece_of",
    [np.floor, np.trunc, lambda v: np.ceil(v) - 1, lambda v: np.rint(v - 0.5), lambda v: 3 * v // 3],
    ids=["floor", "trunc", "ceil", "rint", "quotient"],
)
def test_a_limit_stays_short_of_the_next_entry_of_a_table(piece_of, replay):
    table = np.array([0.0, 2, 3, 1])

    def f(x):
        k = piece_of(v := x[0] + x[2]).astype(int)
        return np.cos(norm(x[:2])) * (table[k] + (v - k) * (table[k + 1] - table[k]))

    x = np.array([0, 0, 2 + 1e-6])
    assert_allclose(st.hessian(f, replay=replay)(x).toarray(), -f(x) * np.diag([1, 1, 0]), atol=1e-9)


def test_a_threshold_may_be_a_live_argument():
    jac = st.jacobian(lambda x, tiny: 1.0 if abs(x[0]) < tiny else x[0] / np.expm1(x[0]), replay=True)
    assert_allclose(jac(np.zeros(1), 1e-10).toarray(), [[-0.5]])


def test_hencky_strain_at_rest():
    def strain(c):
        values, vectors = np.linalg.eigh(np.array([[c[0], c[2]], [c[2], c[1]]]))
        return (vectors * np.log(values) @ vectors.T)[0] @ [1, 1.25]

    right = [[-1, 0, -0.625], [0, 0, -0.625], [-0.625, -0.625, -1]]
    assert_allclose(st.hessian(strain)(np.array([1.0, 1, 0])).toarray(), right, atol=1e-8)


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


def test_check_derivatives_catches_a_fault_at_one_point():
    jac = st.jacobian(rodrigues)
    check_derivatives(rodrigues, np.zeros(3), max_examples=1)
    with pytest.raises(AssertionError, match="is wrong"):
        check_derivatives(rodrigues, np.zeros(3), derivative=lambda v: jac(v) * v.any(), max_examples=1)
