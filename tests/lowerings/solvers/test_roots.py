"""Root finders inside f, against closed forms."""

import math
import warnings

import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.optimize import brentq, fsolve, newton

import sparsetrace as st
from tests.lowerings.solvers.checks import assert_like, columns
from tests.oracles import pattern_in_both_engines

X = np.array([0.5, 2.0, 3.0])


def log_ratio(x):
    return np.log(x[1] / x[0])


def gap(u, x):
    return x[0] * np.exp(u) - x[1]


def with_slope(u, x):
    return gap(u, x), x[0] * np.exp(u)


class Reactor:
    def __call__(self, x):
        self.scale, self.target = x[:2]
        return brentq(self.gap, -9, 9)

    def gap(self, u):
        return self.scale * math.exp(u) - self.target


WAYS = {
    "closure": lambda x: brentq(lambda u: gap(u, x), -9, 9),
    "self": Reactor(),
    "keywords": lambda x: brentq(b=9, args=(x,), a=-x[2], f=gap),
    "report": lambda x: brentq(gap, -9, 9, (x,), full_output=True)[1].root,
    "secant": lambda x: newton(gap, x[2] / 2, args=(x,), tol=1e-13),
    "args in a list": lambda x: newton(gap, 1.0, args=[x], tol=1e-13),
    "halley": lambda x: newton(gap, 1, lambda u, x: x[0] * np.exp(u), (x,), fprime2=lambda u, x: x[0] * np.exp(u)),
    "slope with value": lambda x: optimize.root_scalar(with_slope, (x,), x0=1, fprime=True, xtol=1e-13).root,
    "differenced slope": lambda x: optimize.root_scalar(gap, (x,), x0=1.0, xtol=1e-13).root,
    "fsolve": lambda x: fsolve(gap, 1, (x,), lambda u, x: [x[0] * np.exp(u)], full_output=True, xtol=1e-13)[0][0],
    "lm": lambda x: optimize.root(with_slope, [1], (x,), "lm", jac=True, tol=1e-13).x[0],
    "broyden1": lambda x: optimize.root(gap, [1.3], (x,), "broyden1", tol=1e-12).x[0],
    "krylov": lambda x: optimize.root(gap, [1.3], (x,), "krylov", tol=1e-12).x[0],
    "df-sane": lambda x: optimize.root(gap, [1.3], (x,), "df-sane", tol=1e-12).x[0],
    "fixed point": lambda x: optimize.fixed_point(lambda u: u - gap(u, x) / 3, 1.0, xtol=1e-12),
    "branch": lambda x: brentq(lambda u: gap(u, x) if u > -5 else -1.0, -9, 9),
    "root in root": lambda x: brentq(lambda u: brentq(lambda v: np.log(v / x[0]) - u, 0.1, 99) - x[1], 0, 3),
    "integral in root": lambda x: brentq(lambda u: x[0] * (1 + integrate.quad(math.exp, 0, u)[0]) - x[1], 0.1, 3),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_root_has_the_derivatives_of_its_closed_form(way):
    assert assert_like(WAYS[way], log_ratio, X, 1e-8) == [[1, 1, 0]]


def test_a_bracket_or_a_guess_adds_no_entry():
    assert assert_like(lambda x: x[0] * newton(np.sin, x[2], tol=1e-13), lambda x: x[0] * np.pi, X) == [[1, 0, 0]]


def test_a_branch_of_the_callback_is_followed_alone():
    def f(x):
        return [brentq(lambda u, a=a, b=b: u - (a if u > 0 else b), -9, 9) for a, b in x.reshape(-1, 2)]

    x = np.arange(1.0, 41) / 9
    assert columns(pattern_in_both_engines(f, x, max_paths=2)) == [[2 * k, 2 * k + 1] for k in range(20)]
    assert columns(pattern_in_both_engines(f, x, local=True)) == [[2 * k] for k in range(20)]


def test_a_system_keeps_its_triangular_form():
    def f(x):
        return fsolve(lambda u: [u[2] - u[1] * x[2], u[0] - x[0], u[1] - u[0] * x[1]], np.ones(3), xtol=1e-13)

    assert assert_like(f, np.cumprod, X) == np.tri(3).tolist()


def test_a_large_array_of_roots_is_diagonal():
    def f(x):
        return newton(lambda u: u**3 - x, np.ones(len(x)), lambda u: 3 * u**2)

    x = np.linspace(1, 2, 3000)
    assert st.jacobian_sparsity(f, x).nnz == len(x)
    np.testing.assert_allclose(st.jacobian(f)(x).diagonal(), np.cbrt(x) / x / 3)


def test_replay_follows_arguments_that_have_no_column():
    jac = st.jacobian(lambda x, c: brentq(lambda u: u * c - x[0] + 0.5, -9, 9), replay=True)
    assert [jac(X, c)[0, 0] for c in (2.0, 4.0, 8.0)] == [0.5, 0.25, 0.125]


def test_a_solver_may_fail_with_any_kind_of_error():
    def unconverged(x):
        try:
            return newton(lambda u: u * u - x[0], 1.0)
        except RuntimeError:
            return x[1]

    def given_up(x):
        def residual(u):
            if u * x[0] > 50:
                raise KeyError
            return u - x[0]

        try:
            return brentq(residual, -9, 9)
        except KeyError:
            return x[1]

    for model in unconverged, given_up:
        assert columns(pattern_in_both_engines(model, X)) == [[0, 1]]


def test_a_handler_of_a_failed_solve_is_a_branch():
    def f(x):
        try:
            return brentq(lambda u: u - x[0], 0, 1)
        except ValueError:
            return x[1]

    def g(x):
        solution = optimize.root(lambda u: u * u - x[0], [1.0])
        return solution.x[0] if solution.success else x[1]

    for model, outside in ((f, 1.5), (g, -1.5)):
        assert columns(pattern_in_both_engines(model, X)) == [[0, 1]]
        jac = st.jacobian(model, replay=True)
        assert jac(X)[0, 1] == 0
        assert jac(np.array([outside, 2, 3])).toarray().tolist() == [[0, 1, 0]]


class Stateful:
    def __init__(self):
        self.calls, self.guess, self.work, self.density = 0, 1.0, np.zeros(1), None

    def residual(self, u, x):
        self.calls += 1
        self.density = np.exp(u[0]) * x[2]
        self.work[0] = gap(u[0], x)
        return self.work.copy()

    def __call__(self, x):
        (u,) = fsolve(self.residual, self.guess, (x,), xtol=1e-13)
        return np.array([u, self.density])


def test_what_the_last_call_stores_is_of_the_solution():
    pattern = assert_like(Stateful(), lambda x: np.array([log_ratio(x), x[1] / x[0] * x[2]]), X)
    assert pattern == [[1, 1, 0], [1, 1, 1]]


@pytest.mark.parametrize("verify", [False, True])
@pytest.mark.parametrize("use", ["global", "local", "derivative"])
def test_state_is_left_as_it_was_or_as_one_call_leaves_it(use, verify):
    def f(x):
        counts[0] += 1
        return brentq(residual, -9, 9, (x,))

    def residual(u, x):
        counts[1] += 1
        return gap(u, x)

    counts = [0, 0]
    f(X)
    once, counts[:] = counts.copy(), [0, 0]
    if use == "derivative":
        st.jacobian(f, verify=verify)(X)
    else:
        st.jacobian_sparsity(f, X, local=use == "local", verify=verify)
    assert counts in ([0, 0], once)


def test_state_that_one_call_leaves_for_the_next_counts():
    def f(x):
        def residual(u):
            result, memory[0] = u - x[0] - memory[0], x[1]
            return result

        memory = [0.0]
        return newton(residual, 1.0)

    assert assert_like(f, lambda x: x[0] + x[1], X) == [[1, 1, 0]]


def test_what_any_arm_stores_counts():
    def f(x):
        def residual(u):
            notes["side"] = {"value": x[1] if u > 0 else x[2]}
            return u - x[0]

        notes = {}
        return brentq(residual, -9, 9), notes["side"]["value"]

    assert columns(pattern_in_both_engines(f, X)) == [[0], [0, 1, 2]]


def test_a_test_of_a_text_is_a_branch():
    def f(x):
        def residual(u):
            notes["phase"] = "gas" if u > 0 else "liquid"
            return u - x[0]

        notes = {}
        report = optimize.root_scalar(residual, bracket=(-9, 9))
        return [
            x[0] if text == usual else x[1] for text, usual in ((notes["phase"], "gas"), (report.flag, "converged"))
        ]

    assert columns(pattern_in_both_engines(f, X)) == [[0, 1], [0, 1]]
    with pytest.raises(st.TracingError, match="its result's fjac in a global pattern"):
        st.jacobian_sparsity(lambda x: optimize.root(gap, [1.0], (x,)).fjac, X)


def test_an_iterate_has_a_pattern_but_no_derivative():
    def f(x):
        visited = []
        brentq(lambda u: visited.append(u) or gap(u, x), -9, 9)
        return np.mean(visited)

    for local in (False, True):
        assert {0, 1} <= set(columns(pattern_in_both_engines(f, X, local=local))[0])
    with pytest.raises(st.TracingError, match=r"(?s)from within scipy.optimize.brentq.*test_roots.py"):
        st.jacobian(f)(X)


FAILURES = {
    "did not converge": lambda x: fsolve(lambda u: u * u + x[0], 1.0),
    "converge": lambda x: newton(gap, 9.0, args=(x,), maxiter=2, disp=False),
    "is singular": lambda x: brentq(lambda u: (u - 1) ** 3 - (x[0] - 0.5), -3, 4, maxiter=999),
    "singular": lambda x: fsolve(lambda u: [u.sum() - x[0], 2 * u.sum() - 2 * x[0]], [0.25, 0.25]),
    "Jacobian": lambda x: fsolve(lambda u: np.outer([0.3, 0.7], [0.1, 0.9]) @ u - x[:2] + [0.5, 2], [0.0, 0.0]),
    "to a root": lambda x: brentq(lambda u: u + (9 if u > x[0] else -9), -3, 3),
    "2 equations for 1": lambda x: optimize.root(lambda u: u - x[:2], [1.0], method="lm").x,
    "complex values": lambda x: newton(lambda u: u * u + x[0], 1j).imag,
    "option callback": lambda x: optimize.root(gap, [1.0], (x,), "broyden1", callback=lambda *_: None).x,
    "golden is an iterative": lambda x: optimize.golden(lambda u: (u - x[0]) ** 2),
    "minimize is an iterative": lambda x: optimize.minimize(lambda v, c: (v - c) @ (v - c), np.ones(3), args=(x,)).x,
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("message", FAILURES)
def test_a_solve_without_a_derivative_is_refused_with_its_line(message):
    with pytest.raises(st.TracingError, match=rf"(?s)scipy.optimize.*{message}.*test_roots.py"):
        st.jacobian(FAILURES[message])(X)


def test_the_solvers_own_error_stands():
    with pytest.raises(ValueError, match="different signs"):
        st.jacobian(lambda x: brentq(gap, 5, 9, (x,)))(X)


def test_a_solver_on_plain_values_is_left_alone():
    seen = []

    def f(x):
        fsolve(lambda u: seen.append(type(u)) or u * u + 1, 1.0)
        line = optimize.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2], [1, 3, 5.1])[0]
        return x * brentq(np.cos, 1, 2) * integrate.quad(np.exp, 0, 1)[0] * line[0]

    with warnings.catch_warnings(record=True, action="always") as caught:
        np.testing.assert_allclose(st.jacobian(f)(X).diagonal(), np.pi / 2 * (np.e - 1) * 2.05)
    assert {warning.filename for warning in caught} == {__file__} and set(seen) == {np.ndarray}


@pytest.mark.parametrize(
    "gap", [lambda u, p: u + (1e-8 if u > p else -1e-8), lambda u, p: 1e9 * u + 5 * np.sign(u - p)]
)
def test_a_tiny_jump_is_no_root(gap):
    with pytest.raises(st.TracingError, match="stopped at a jump"):
        st.jacobian(lambda x: brentq(gap, -1, 1, args=(x[0],)))(np.array([1e-9]))


@pytest.mark.parametrize("place", [0.0, 1e-9, 0.3])
def test_a_root_may_lie_where_its_function_changes_arms(place):
    def f(x):
        return brentq(lambda u: np.exp(u - x[0]) - 1 if u > x[0] else np.sin(u - x[0]), -1, 1)

    assert st.jacobian(f)(np.array([place]))[0, 0] == pytest.approx(1)
