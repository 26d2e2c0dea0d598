"""True kinks and zones keep their conventions, and a point that cannot be decided gets a warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from tests.derivatives.kinked import STRICT, both_modes, norm

pytestmark = STRICT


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
        (lambda x: np.where(x > 1e-12, x, 0), [0], [[0]]),
        (lambda x: np.where(x[0] > 1e-8, x[1] / x[0], 0), [0, 0], [[0, 0]]),
        (lambda x: np.sqrt(np.maximum(x, 1e-12)), [0], [[0]]),
        (lambda x: np.where(abs(x) < 1e-3, 0, x), [0], [[0]]),
        (lambda x: x / (norm(x) + 1e-8), [0], [[1e8]]),
    ],
)
def test_a_true_kink_keeps_its_convention(f, x, convention):
    assert_array_equal(st.jacobian(f)(np.array(x, float)).toarray(), convention)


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


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x: np.where(x > 1e-8, np.expm1(x) / x, 1 + 5 * x), 5),
        (lambda x: np.where(x > 1e-12, np.expm1(x) / x, 1 + x), 1),
        (lambda x: np.where(abs(x) < 1e-8, 1 - x / 2, np.expm1(2 * x) / (2 * x)) + 3 * x, 2.5),
        (lambda x: [np.expm1(v) / v if v > 1e-8 else 1 + 5 * v for v in x], 5),
        (lambda x: np.where(x > 1e-8, np.expm1(x) ** 2 / x, 5 * x), 5),
        # These arms state no slope.
        (lambda x: np.where(x > 1e-8, np.expm1(x) / x, 1) + 5 * x, 5.5),
        (lambda x: [(np.expm1(v) / v if v > 1e-8 else 1) + v for v in x], 1.5),
        (lambda x: [(np.expm1(v) / v if abs(v) > 1e-8 else 2 - 1) * (1 + 5 * v) for v in x], 5.5),
        (lambda x: np.where(abs(x) < 1e-8, x, x / abs(x)) * np.sin(abs(x)), 1),
    ],
)
def test_an_arm_that_states_a_slope_keeps_it(f, slope):
    assert_allclose(st.jacobian(f)(np.zeros(2)).diagonal(), slope, 1e-7)


def test_the_start_of_a_series_stands_in_for_the_rest():
    f = lambda x: np.where(abs(x) < 1e-8, 1 + x / 2, np.expm1(x) / x).sum()
    assert_allclose(st.hessian(f)(np.zeros(1))[0, 0], 1 / 3, 1e-4)
