"""The square of a magnitude has exact derivatives at zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from tests.derivatives.kinked import STRICT, both_modes, norm

pytestmark = STRICT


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
