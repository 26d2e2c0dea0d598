"""A wrapper traces only as far as that pays. Traces are counted, and nothing is timed."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import itstruve0, voigt_profile

import sparsetrace as st
from sparsetrace import solvers
from sparsetrace.frontend.running.effects import Effects, OutOfSteps, before_a_sample, noting_effects
from sparsetrace.solvers import costs, initial_value, model, replay
from tests.solvers.watching import calls_of

TIMES = np.linspace(0, 5, 20)


@pytest.fixture(autouse=True)
def _quick_models(monkeypatch):
    """However busy the machine is. Values are not replayed, since that goes by the clock."""
    monkeypatch.setattr(costs, "SHORT_CALL", np.inf)
    monkeypatch.setattr(costs, "FASTEST_DERIVATIVE", 0)
    monkeypatch.setattr(model.Model, "_allowance", lambda model: 0)
    monkeypatch.setattr(replay.Trust, "watch_seconds", 0)


def test_small_smooth_models_get_exact_derivatives_from_one_trace():
    with calls_of(noting_effects) as traces:
        result = solvers.least_squares(lambda x: np.exp(x) - [2, 3], [0.1, 0.2])
    assert_allclose(result.jac, np.diag(np.exp(result.x)), rtol=1e-15)
    assert len(traces) == 1
    with calls_of(noting_effects) as traces, calls_of(scipy.optimize.minimize) as calls:
        assert solvers.minimize(lambda x: np.sum(np.cosh(x)), [1.0, 2.0], method="trust-constr").success
    assert len(traces) == 1
    assert_allclose(calls[0]["hess"](np.ones(2)), np.cosh(1) * np.eye(2), rtol=1e-15)


def test_a_tape_that_has_used_up_the_budget_serves_to_the_end():
    times = np.linspace(0, 4, 600)
    data = 2 * np.exp(-1.3 * times) + 0.5
    result = solvers.least_squares(lambda p: p[0] * np.exp(-p[1] * times) + p[2] - data, [1.0, 1.0, 1.0])
    size, rate, _ = result.x
    decay = np.exp(-rate * times)
    assert_allclose(result.jac, np.c_[decay, -size * times * decay, np.ones(600)], rtol=1e-14)


def test_a_small_model_keeps_exact_derivatives_across_one_branch():
    result = solvers.least_squares(lambda x: x**3 - 8 if x[0] > 0.7 else x - 8, [0.5])
    assert result.jac == pytest.approx(12, rel=1e-9)


@pytest.mark.parametrize("method", ["BDF", "Radau", "LSODA"])
def test_differences_take_over_where_each_interval_needs_a_tape(method):
    levels = np.cos(TIMES)

    def forced(t, y):
        return np.array([levels[int(3 * t)] - 500 * y[0], y[0] - 1e6 * y[1] ** 3])

    with calls_of(scipy.integrate.solve_ivp) as calls:
        ours = solvers.solve_ivp(forced, (0, 0.1), [1.0, 0.0], method, atol=1e-9)
    theirs = scipy.integrate.solve_ivp(forced, (0, 0.1), [1.0, 0.0], method, atol=1e-9)
    assert_allclose(ours.y[:, -1], theirs.y[:, -1], rtol=1e-2)
    with calls_of(noting_effects) as traces:
        jacobians = [calls[0]["options"]["jac"](t, np.array([0, 1e-3])) for t in TIMES]
    assert_allclose(jacobians, [[[-500, 0], [1, -3]]] * len(TIMES), rtol=1e-3)
    assert len(traces) < 6


def steps(x):
    """Each pair of whole parts needs a tape."""
    return (x - [7.3, -4.6]) * (1 + 0.01 * np.arange(30)[[int(x[0]), int(-x[1])]])


@pytest.mark.parametrize(
    "solve",
    [
        lambda m: m.least_squares(steps, [0.1, -0.1], bounds=([0, -4], [9, 0])).x,
        lambda m: m.root(steps, [0.1, -0.1], method="lm", options={"factor": 0.1}).x,
        lambda m: m.curve_fit(lambda t, *p: steps(np.array(p)), [0, 1], [0, 0], [0.1, -0.1], factor=0.1)[0],
        lambda m: m.minimize(lambda x: np.sum(steps(x) ** 4), [0.1, -0.1], bounds=[(0, 9), (-4, 0)], tol=1e-14).x,
    ],
    ids=["least_squares", "root", "curve_fit", "minimize"],
)
@pytest.mark.filterwarnings("ignore:Covariance")
@pytest.mark.parametrize("is_slow", [False, True])
def test_differences_take_over_under_an_optimizer(solve, is_slow, monkeypatch):
    monkeypatch.setattr(costs, "FOR_FREE", costs.of_first_tape(0, 0) + 1e-3)
    monkeypatch.setattr(costs, "FASTEST_REPLAY", 0)
    if is_slow:  # then the value that the solver has just had is used again
        monkeypatch.setattr(costs, "of_call", lambda measured: 0)
        monkeypatch.setattr(costs, "SHORT_CALL", 0)
    with calls_of(noting_effects) as traces:
        found = solve(solvers)
    assert_allclose(found, solve(scipy.optimize), atol=1e-2)
    assert 1 <= len(traces) <= 2


def test_without_replay_a_derivative_that_is_supplied_stays_exact():
    result = solvers.least_squares(steps, [0.1, -0.1], replay=False)
    assert_allclose(result.jac, np.diag([1.07, 1.04]), rtol=1e-15)


def test_a_small_model_with_side_effects_is_left_to_scipy():
    def solve(module):
        log = []
        return module.minimize(lambda x: log.append(float(len(log))) or np.sum(np.cosh(x)), [1.0, 2.0]).x, log

    for ours, theirs in zip(solve(solvers), solve(scipy.optimize), strict=True):
        assert_array_equal(ours, theirs)


def test_a_larger_one_gets_exact_derivatives():
    log = []
    result = solvers.minimize(lambda x: log.append(0) or np.sum(np.cosh(x)), np.ones(80), method="L-BFGS-B")
    assert_allclose(result.jac, np.sinh(result.x), rtol=1e-14)
    assert len(log) < 80


@pytest.mark.parametrize("catches", [False, True])
def test_a_costly_trace_is_broken_off(catches):
    work = np.zeros(20)

    def peak(t, height, width):
        try:
            work[:] = height * voigt_profile(t - 2, width, 0.3)
        except BaseException:
            if not catches:
                raise
        return work.copy()

    data = peak(TIMES, 2, 0.5)
    with calls_of(scipy.optimize.curve_fit) as calls, calls_of(noting_effects) as traces:
        ours = solvers.curve_fit(peak, TIMES, data)
    assert calls[0]["jac"] is None and len(traces) == 1 and type(work) is np.ndarray
    assert_array_equal(ours[0], scipy.optimize.curve_fit(peak, TIMES, data)[0])


def test_an_interrupt_during_a_break_off_is_not_lost():
    def peak(t, height, width):
        try:
            return height * voigt_profile(t - 2, width, 0.3)
        except OutOfSteps:
            raise KeyboardInterrupt from None

    with pytest.raises(KeyboardInterrupt):
        solvers.curve_fit(peak, TIMES, peak(TIMES, 2, 0.5))


def test_tracing_is_left_out_where_it_cannot_pay():
    times = np.linspace(0, 1, 200_000)
    with calls_of(noting_effects) as traces:
        solvers.curve_fit(lambda t, a: a * t, times, 2 * times)
    assert not traces


def rotated(vector):
    """Rodrigues' formula is smooth at zero, where the chain rule gives a wrong derivative."""
    point, angle = np.array([1.0, 2.0, 3.0]), np.sqrt(vector @ vector)
    with np.errstate(invalid="ignore"):
        axis = np.nan_to_num(vector / angle)
    turned = axis[[1, 2, 0]] * point[[2, 0, 1]] - axis[[2, 0, 1]] * point[[1, 2, 0]]
    return np.cos(angle) * point + np.sin(angle) * turned + (axis @ point) * (1 - np.cos(angle)) * axis


@pytest.mark.parametrize("can_afford", [False, True])
def test_differences_stand_in_for_a_costly_look_beside_a_kink(can_afford, monkeypatch):
    monkeypatch.setattr(costs, "FOR_FREE", 1 if can_afford else 5e-3)
    target, point = rotated(np.array([0.1, 0.2, -0.1])), np.array([0.3, 0.1, 0.2])
    with calls_of(scipy.optimize.least_squares) as calls, calls_of(before_a_sample) as samples:
        assert solvers.least_squares(lambda r: rotated(r) - target, np.zeros(3)).cost < 1e-15
    assert bool(samples) == can_afford
    assert_allclose(calls[0]["jac"](np.zeros(3)), [[0, 3, -2], [-3, 0, 1], [2, -1, 0]], atol=1e-6)
    assert_allclose(calls[0]["jac"](point), st.jacobian(rotated)(point).toarray(), rtol=1e-13)


@pytest.mark.parametrize("method", ["BDF", "LSODA"])
def test_a_sparse_jacobian_keeps_its_pattern_at_a_kink(method):
    def drain(t, y):
        fall = np.diff(y, prepend=1, append=0)
        return 1e3 * np.diff(fall * abs(fall) + fall)

    with calls_of(scipy.integrate.solve_ivp) as calls, calls_of(Effects.count) as counts:
        solvers.solve_ivp(drain, (0, 1e-7), np.zeros(100), method)
        found = calls[0]["options"]["jac"](0.0, np.zeros(100))
    assert counts[0]["self"].traced_runs == 1 and counts[0]["self"].steps * costs.PER_STEP < costs.FOR_FREE
    assert_allclose(found.diagonal() if method == "BDF" else found[1], [-4e3] + [-2e3] * 99, rtol=1e-6)
    assert found.nnz == 298 if method == "BDF" else found.shape[1] == 100 > len(found)


@pytest.mark.parametrize(("worth", "bands"), [(0, None), (1, 1)])
def test_bands_for_every_branch_are_found_only_where_they_pay(worth, bands, monkeypatch):
    def upwind(t, y):
        return [y[i - (i > 0)] - y[i] if y[i] > 0 else y[i + (i < 149)] for i in range(150)]

    monkeypatch.setattr(initial_value, "_SAVED_BY_BANDS", worth)
    with calls_of(scipy.integrate.solve_ivp) as calls:
        solvers.solve_ivp(upwind, (0, 1e-3), np.ones(150), "LSODA")
    assert calls[0]["options"]["jac"] and calls[0]["options"].get("uband") == bands


def test_a_later_tape_is_broken_off_too():
    def law(x):
        return x - 2 if x[0] < 0.7 else voigt_profile(x, 0.5, 0.3) + x - 2

    with calls_of(Effects.count) as counts:
        found = solvers.least_squares(law, [0.5]).x
    assert_allclose(found, scipy.optimize.least_squares(law, [0.5]).x)
    assert counts[0]["self"].traced_runs == 2 and counts[0]["self"].steps * costs.PER_STEP < costs.FOR_FREE


def test_only_a_share_of_the_expected_savings_is_put_at_risk():
    def peaks(t, *widths):
        return sum(voigt_profile(t - k / 4, width, 0.1) for k, width in enumerate(widths))

    with calls_of(Effects.count) as counts:
        solvers.least_squares(lambda p: peaks(TIMES, *p), np.ones(40), max_nfev=1)
    assert 0 < counts[0]["self"].steps * costs.PER_STEP < costs.FOR_FREE


def test_a_model_whose_data_take_long_to_watch_is_left_to_scipy(monkeypatch):
    monkeypatch.setattr(replay.Trust, "watch_seconds", 1)
    monkeypatch.setattr(model.Model, "_allowance", lambda model: 1e3)
    monkeypatch.setattr(costs, "SHORT_CALL", 0.1)
    with calls_of(noting_effects) as traces:
        found = solvers.minimize(lambda x: np.sum(np.cosh(x)), [1.0, 2.0]).x
    assert not traces
    assert_array_equal(found, scipy.optimize.minimize(lambda x: np.sum(np.cosh(x)), [1.0, 2.0]).x)


@pytest.mark.parametrize(
    "law",
    [lambda y: y if type(y) is np.ndarray and isinstance(y.data, memoryview) else 0 * y, itstruve0],
    ids=["by the check", "for want of a rule"],
)
def test_a_refusal_that_takes_many_runs_is_not_broken_off(law):
    with pytest.warns(RuntimeWarning, match="cannot trace") as caught:
        assert solvers.solve_ivp(lambda t, y: -law(y), (0, 0.01), [1.0, 2.0], "BDF").success
    assert len(caught) == 1


def test_a_refused_hessian_leaves_the_gradient_exact(eager):
    cosh = st.primitive(np.cosh, jacobian=lambda x: np.diag(np.sinh(x)))
    with pytest.warns(RuntimeWarning, match="cannot trace") as caught:
        result = solvers.minimize(lambda x: np.sum(cosh(x)), [1.0, 2.0], method="trust-constr")
    assert sum("cannot trace" in str(warning.message) for warning in caught) == 1
    assert_allclose(result.grad, np.sinh(result.x), rtol=1e-14)
