"""What ties cost a model that meets them at every call, and what the runs beside them do to its state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsetrace as st
from sparsetrace.derivatives.sides import Sides
from tests.derivatives.kinked import (
    STRICT,
    TURNING,
    both_modes,
    rodrigues_with_threshold,
)

pytestmark = STRICT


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
        return calls[0] * (x + (1.0 if abs(x[0]) < 1e-9 else np.sin(x) / x))

    jac = st.jacobian(f)
    with pytest.warns(RuntimeWarning, match="A step of f"):
        assert [jac(np.zeros(1))[0, 0] for _ in range(3)] == [1, 2, 3]


def test_a_count_of_calls_does_not_hinder_the_limit():
    calls = [0]

    def f(v):
        calls[0] += 1
        return rodrigues_with_threshold(v)

    assert_allclose(st.jacobian(f)(np.zeros(3)).toarray(), TURNING, atol=1e-8)
