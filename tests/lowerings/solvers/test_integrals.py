"""Quadrature and initial value problems inside f, against closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize, special
from scipy.integrate import odeint, quad, quad_vec, solve_ivp
from scipy.linalg import expm
from scipy.sparse import csr_array, diags_array

import sparsetrace as st
from tests.lowerings.solvers.checks import assert_like, columns
from tests.oracles import numerical_jacobian, pattern_in_both_engines

X = np.array([0.5, 2.0, 3.0])
TIGHT = {"rtol": 1e-8, "atol": 1e-10}

INTEGRALS = {
    "limits": (lambda x: quad(np.sin, x[0], x[1])[0], lambda x: np.cos(x[0]) - np.cos(x[1])),
    "empty": (lambda x: quad(lambda t: t * x[1], x[0], 0.5)[0], lambda x: x[1] * (0.25 - x[0] ** 2) / 2),
    "to infinity": (
        lambda x: quad(lambda t, a: math.exp(-a * t), x[0], np.inf, x[1])[0],
        lambda x: np.exp(-x[0] * x[1]) / x[1],
    ),
    "singular end": (lambda x: quad(lambda t: t ** (x[0] - 1), 0, 1)[0], lambda x: 1 / x[0]),
    "fixed jump": (lambda x: quad(lambda t: x[0] if t < 1 else x[1], 0, x[2], points=[1])[0], None),
    "vector": (lambda x: quad_vec(lambda t: np.exp(-x * t * t), 0, np.inf)[0], lambda x: np.sqrt(np.pi / x) / 2),
    "special": (lambda x: quad(lambda t: np.exp(-t * t), 0, x[0])[0], lambda x: special.erf(x[0]) * np.pi**0.5 / 2),
}


@pytest.mark.parametrize("name", INTEGRALS)
def test_an_integral_has_the_derivatives_of_its_closed_form(name):
    f, twin = INTEGRALS[name]
    twin = twin or (lambda x: x[0] + x[1] * (x[2] - 1))
    assert assert_like(f, twin, X, 1e-7) == st.jacobian_sparsity(twin, X).toarray().tolist()


def decay(t, y, rate):
    return -rate * y


def decayed(x):
    return x[:1] * np.exp(-x[1] * x[2])


@pytest.mark.parametrize("method", ["RK45", "DOP853", "Radau", "BDF", "LSODA"])
def test_every_method_of_solve_ivp(method):
    def f(x):
        return solve_ivp(decay, (0, x[2]), x[:1], method, args=(x[1],), rtol=1e-6, atol=1e-9).y[:, -1]

    assert assert_like(f, decayed, X / 3, 1e-6, moves=[1]) == [[1, 1, 1]]


@pytest.mark.parametrize("form", [np.array, csr_array])
def test_a_linear_system_has_the_exponential_for_its_jacobian(form):
    rates = np.tril(np.random.default_rng(0).normal(size=(30, 30))) / 4 - np.eye(30)
    matrix = form(rates)

    def f(x):
        return solve_ivp(lambda t, y: matrix @ y + rates.T @ x[30:], (0, 1), x[:30], "Radau", rtol=1e-5).y[:, -1]

    jac, flow = st.jacobian(f, replay=True), expm(rates)
    assert (pattern_in_both_engines(f, np.ones(60)).toarray()[:, :30] == np.tri(30)).all()
    expected = np.c_[flow, np.linalg.solve(rates, flow - np.eye(30)) @ rates.T]
    np.testing.assert_allclose(jac(np.ones(60)).toarray(), expected, atol=1e-5)


def test_a_sparse_jacobian_of_the_users_may_hold_traced_values():
    def f(x):
        return solve_ivp(decay, (0, 1), np.ones(3), "BDF", args=(x,), jac=lambda t, y, x: diags_array(-x)).y[:, -1]

    np.testing.assert_allclose(st.jacobian(f)(X).toarray(), np.diag(-np.exp(-X)), atol=1e-6)


def test_a_vectorized_function_may_be_given_a_batch_of_states():
    def f(x):
        return solve_ivp(decay, (0, 1), [1, 2], "BDF", args=(x[0],), vectorized=True).y[:, -1]

    np.testing.assert_allclose(st.jacobian(f)(X).toarray()[:, 0], -np.exp(-X[0]) * np.array([1, 2]), atol=1e-5)


def test_controls_from_a_table():
    def f(x):
        return solve_ivp(lambda t, y: x[min(int(t), 2)] - y, (0, 2.5), [0.0], **TIGHT).y[0, -1]

    assert columns(pattern_in_both_engines(f, X)) == [[0, 1, 2]]
    np.testing.assert_allclose(st.gradient(f)(X), np.diff(np.exp(np.array([0, 1, 2, 2.5]) - 2.5)), atol=1e-7)


def test_traced_times():
    def f(x):
        times = np.linspace(x[0], x[2], 4)
        return solve_ivp(lambda t, y: -x[1] * t * y, times[[0, -1]], [2], t_eval=times, **TIGHT).y[0]

    def twin(x):
        return 2 * np.exp(-x[1] * (np.linspace(x[0], x[2], 4) ** 2 - x[0] ** 2) / 2)

    assert_like(f, twin, X / 3, 1e-7)


def test_odeint_backward_with_a_jacobian_and_a_work_array():
    rates = np.zeros(2)

    def f(x):
        def rhs(y, t):
            rates[0], rates[1] = -x[1] * y[0], x[2]
            return rates

        y, report = odeint(rhs, [x[0], 0], [0, -0.5, -0.5], Dfun=lambda y, t: [[-x[1], 0], [0, 0]], full_output=True)
        assert "successful" in report["message"]
        return y

    def twin(x):
        return np.array([[x[0], 0]] + 2 * [[x[0] * np.exp(x[1] / 2), -x[2] / 2]])

    assert assert_like(f, twin, X, 1e-7, moves=[1]) == [[1, 0, 0], [0, 0, 0]] + 2 * [[1, 1, 0], [0, 0, 1]]


def test_derivatives_are_resolved_where_the_state_is_at_rest():
    def f(x):
        return solve_ivp(lambda t, y: [y[1], -100 * y[0]], (0, 3), x, vectorized=True, **TIGHT).y.T[-1]

    expected = [[np.cos(30), np.sin(30) / 10], [-10 * np.sin(30), np.cos(30)]]
    np.testing.assert_allclose(st.jacobian(f)(np.zeros(2)).toarray(), expected, atol=1e-7)


def test_robertsons_stiff_kinetics():
    def f(k):
        def rhs(t, y):
            slow, medium, fast = 0.04 * k[0] * y[0], 1e4 * k[1] * y[1] * y[2], 3e7 * k[2] * y[1] ** 2
            return medium - slow, slow - medium - fast, fast

        return solve_ivp(rhs, (0, 40), [1, 0, 0], "LSODA", rtol=tolerance, atol=tolerance / 1e4).y[:, -1]

    tolerance = 1e-12
    expected = numerical_jacobian(f, np.ones(3), 1e-4)
    tolerance = 1e-6
    np.testing.assert_allclose(st.jacobian(f)(np.ones(3)).toarray(), expected, rtol=1e-5)


def test_piecewise_constant_controls():
    def f(x):
        rates = lambda t, y: [x[0] if t < 1 else x[1] if t < 2 else x[2]]
        return solve_ivp(rates, (0, 2.5), [0], "RK23", rtol=1e-7, atol=1e-7).y[0][-1]

    assert assert_like(f, lambda x: x[0] + x[1] + x[2] / 2, X, 1e-6, moves=[1]) == [[1, 1, 1]]


def test_an_integral_inside_an_integral():
    J = st.jacobian(lambda x: quad(lambda s: quad(lambda t: x[0] * t, 0, s)[0], 0, x[1])[0])(X)
    np.testing.assert_allclose(J.toarray(), [[X[1] ** 3 / 6, X[0] * X[1] ** 2 / 2, 0]])


def test_a_root_inside_the_right_hand_side():
    def f(x):
        def rhs(t, y):
            return [-optimize.brentq(lambda u: u / x[1] - y[0], -9, 9)]

        return solve_ivp(rhs, (0, x[2]), x[:1], "DOP853", rtol=1e-6).y[:, -1]

    assert columns(pattern_in_both_engines(f, X / 5)) == [[0, 1, 2]]
    np.testing.assert_allclose(st.jacobian(f)(X / 5).toarray(), st.jacobian(decayed)(X / 5).toarray(), rtol=1e-6)


def test_a_kink_that_moves_is_no_obstacle():
    def f(x):
        return solve_ivp(lambda t, y: [-1.0 if y[0] > x[0] else -y[0] / x[0]], (0, 2), x[1:2], **TIGHT).y[:, -1]

    expected = st.jacobian(lambda x: x[0] * np.exp((x[1] - x[0] - 2) / x[0]))(X).toarray()
    np.testing.assert_allclose(st.jacobian(f)(X).toarray(), expected, atol=1e-6)


def test_a_pulse_that_the_solver_found_is_not_stepped_over():
    def f(x):
        times = [0, 5, 5.1, 5.2, 10]
        return odeint(lambda y, t: x[0] if 5 < t < 5.2 else 0.0, 0.0, times, tcrit=times[1:])[-1]

    for height in (0.5, 0):
        assert st.jacobian(f)(np.array([height]))[0, 0] == pytest.approx(0.2)


def latches(x):
    def rhs(t, y):
        if tripped["second"]:
            return [x[2]]
        if tripped["first"]:
            tripped["second"] = bool(t > 1.5)
            return [x[1]]
        if t > 1:
            tripped["first"] = True
        return [x[0]]

    tripped = {"first": False, "second": False}
    return solve_ivp(rhs, (0, 2), [0.0], max_step=0.25).y[:, -1]


def relay(x):
    def rhs(t, y):
        nonlocal rate
        if 0.5 < t < 1:
            rate = 2.0
        if t > 1.5:
            rate = 1.0
        return [rate * x[0]]

    rate = 1.0
    return solve_ivp(rhs, (0, 2), [0.0], max_step=0.25).y[:, -1]


@pytest.mark.parametrize(("f", "used"), [(latches, [0, 1, 2]), (relay, [0])])
def test_a_callback_with_a_memory_has_a_pattern_but_no_derivative(f, used):
    for local in (False, True):
        assert columns(pattern_in_both_engines(f, np.ones(3), local=local)) == [used]
    with pytest.raises(st.TracingError, match="depends on its earlier calls"):
        st.jacobian(f)(np.ones(3))


def test_a_warm_start_and_a_counter_are_no_memory():
    def f(x):
        def integrand(t):
            state["calls"] += 1
            state["root"] = optimize.newton(lambda u: u * u - t * t * x[0], state["root"])
            return abs(state["root"])

        state = {"calls": 0, "root": 1.0}
        return quad(integrand, 1, 2)[0]

    assert st.gradient(f)(X)[0] == pytest.approx(0.75 / np.sqrt(X[0]))


def test_a_callback_may_not_change_the_state():
    def rhs(t, y, x):
        y[0] = x[0]
        return [0.0, y[0] - y[1]]

    with pytest.raises(st.TracingError, match="changes the state"):
        st.jacobian(lambda x: solve_ivp(rhs, (0, 1), [0, x[1]], args=(x,)).y[:, -1], verify=False)(X)


def test_a_singularity_that_moves_has_no_derivative():
    with pytest.raises(st.TracingError, match="across a singularity"):
        st.jacobian(lambda x: quad(lambda t: np.log(abs(t - x[0])), 0, 3, points=[x[0]])[0])(X)


COARSE = {"epsabs": 0.3}  # to pin down a jump as finely as by default, quad takes a thousand samples
MOVING_JUMPS = [
    lambda x: quad(lambda t: [1.0, 2.0, 5.0][int(t * x[0])], 0, 3, **COARSE)[0],
    lambda x: quad(lambda t: t if optimize.brentq(lambda u: u - t, -9, 9) < x[0] else t + 0.01, 0, 0.9, **COARSE)[0],
    lambda x: quad(lambda t: 1e7 * np.exp(-100 * t) + (1.0 if t < x[0] else 0.0), 0, 3)[0],
    lambda x: quad(lambda t: (2.0 if t < 9 else 3.0) if t < x[0] else 0.0, 0, 3, **COARSE)[0],
    lambda x: quad(lambda t: 1.0 if t < x[0] else 0.0, 0, x[0])[0],
    lambda x: quad(lambda t: 1.0 if t < x[0] else 0.0, 0, 3)[0],
    lambda x: quad(lambda t: np.where(t < x[0], 1.0, 0.0), 0, 3, **COARSE)[0],
    lambda x: quad(lambda t: t % x[0], 0, 0.8, epsabs=1e-4)[0],
    lambda x: solve_ivp(lambda t, y: [-1.0 if y[0] > 0 else -2.0], (0, 1), x[:1]).y[:, -1],
    lambda x: odeint(lambda y, t: np.sign(x[0] - t), 0.0, [0, 1])[-1],
]


@pytest.mark.parametrize("f", MOVING_JUMPS)
def test_a_jump_that_moves_has_its_entry_and_no_derivative(f):
    for local in (False, True):
        assert columns(pattern_in_both_engines(f, X, local=local)) == [[0]]
    with pytest.raises(st.TracingError, match="across a jump"):
        st.jacobian(f)(X)


@pytest.mark.parametrize("kink", [abs, lambda v: np.maximum(v, -v), lambda v: v if v > 0 else -v])
def test_a_kink_that_moves_has_no_second_derivative(kink):
    def f(x, power):
        return quad(lambda t: kink(t - x[0]) ** power, 0, 3)[0]

    assert st.gradient(f)(X, 1)[0] == pytest.approx(2 * X[0] - 3)
    assert st.hessian(f)(X, 3)[0, 0] == pytest.approx(3 * X[0] ** 2 + 3 * (3 - X[0]) ** 2)
    with pytest.raises(st.TracingError, match="a kink, whose place depends"):
        st.hessian(f)(X, 1)


def test_multiple_shooting():
    def pendulum(t, y, damping):
        return [y[1], -math.sin(y[0]) - damping * y[1]]

    def residual(z):
        states, damping = z[:-1].reshape(-1, 2), z[-1]
        ends = [solve_ivp(pendulum, (0, 0.5), y, args=(damping,), **TIGHT).y[:, -1] for y in states[:-1]]
        return np.r_[np.ravel(ends - states[1:]), states[:, 0] - angles]

    n = 6
    times = np.arange(n) / 2
    angles = solve_ivp(pendulum, times[[0, -1]], [1, 0], t_eval=times, args=(0.3,), rtol=1e-11, atol=1e-12).y[0]
    z = np.r_[np.ravel([angles, np.zeros(n)], "F"), 1.0]
    defects = [[2 * k, 2 * k + 1, 2 * k + 2 + i, 2 * n] for k in range(n - 1) for i in (0, 1)]
    assert columns(pattern_in_both_engines(residual, z)) == defects + [[2 * k] for k in range(n)]
    fit = optimize.least_squares(residual, z, st.jacobian(residual))
    assert fit.cost < 1e-12 and fit.njev <= 8 and fit.x[-1] == pytest.approx(0.3, abs=1e-5)


REFUSALS = {
    "option events": lambda x: solve_ivp(decay, (0, 1), x, args=(1,), events=lambda t, y, _: y[0]).y[:, -1],
    "events": lambda x: solve_ivp(decay, (0, 1), [1], args=(1,), events=[lambda t, y, _: y[0] - x[0]]).t_events[0],
    "option dense_output": lambda x: solve_ivp(decay, (0, 1), x, args=(1,), dense_output=True).sol(0.5),
    "option weight": lambda x: quad(lambda t: x[0], 0, 1, weight="cos", wvar=2)[0],
    "complex values": lambda x: solve_ivp(decay, (0, 1), [1j], args=(x[0],)).y[:, -1].imag,
    "first and the last": lambda x: solve_ivp(decay, (0, 1), x, args=(1,)).y[:, 1],
    "only the first": lambda x: np.max(solve_ivp(decay, (0, 1), x, args=(1,)).y[0]),
}


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_not_covered_is_refused_by_name(message, local):
    with pytest.raises(st.TracingError, match=rf"(?s)scipy.integrate.*{message}.*test_integrals.py"):
        st.jacobian_sparsity(REFUSALS[message], X, local=local)


FAILURES = [
    lambda x: solve_ivp(lambda t, y: y * y, (0, 3), x[:1]).y[:, -1],
    lambda x: odeint(lambda y, t: np.cos(99 * t) * y, x[0], [0, 9], mxstep=20)[-1],
    lambda x: quad(lambda t: np.sin(x[0] / t) / t, 0, 1)[0],
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("f", FAILURES)
def test_a_failed_integration_has_no_derivative(f):
    with pytest.raises(st.TracingError, match=r"did not (converge|reach the end)"):
        st.jacobian(f)(X)


def test_events_still_serve_on_plain_values():
    def landing(t, y):
        return y[0]

    def f(x):
        return x * solve_ivp(lambda t, y: [-1], (0, 9), [2], events=landing).t[-1]

    landing.terminal = True
    np.testing.assert_allclose(st.jacobian(f)(X).diagonal(), 2)


@pytest.mark.parametrize(
    ("integrand", "used"),
    [
        (lambda t, x: X[np.searchsorted(x[:2], t)], [0, 1]),
        (lambda t, x: x[np.searchsorted([0.3], t)], [0, 1]),
        (lambda t, x: X[np.argmax([t, x[1]])], [1]),
        (lambda t, x: np.sort([t, x[0]])[0], [0]),
    ],
)
def test_a_local_pattern_follows_an_index_that_the_integrand_finds(integrand, used):
    def f(x):
        return quad(integrand, 0, 1, args=(x,), epsabs=0.1)[0]

    assert columns(pattern_in_both_engines(f, np.array([0.4, 0.7, 1]), local=True)) == [used]


def test_a_continuous_table_does_not_couple_the_other_states():
    def f(x):
        return solve_ivp(lambda t, y: np.interp(y, [0, 1, 9], [1, 2, 3]), (0, 0.5), x[:2]).y[:, -1]

    assert columns(pattern_in_both_engines(f, X, local=True)) == [[0], [1]]
