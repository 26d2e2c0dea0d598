"""Replay never changes what a solver finds, whatever the model does. A refusal is one warning."""

import importlib
import itertools
import logging
import math
import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from sparsetrace import solvers
from sparsetrace.frontend.state.threads import Company
from sparsetrace.solvers import replay
from tests.solvers.ring import SPAN, STEPS, Y0, Plant, ring
from tests.solvers.watching import calls_of
from tests.test_models import TRACEABLE


def a_counter(log):
    def f(t, y):
        log["calls"] = log.get("calls", 0) + 1
        return ring(y, 1 + (log["calls"] > 200))

    return f


def a_late_log(log):
    def f(t, y):
        if t > 4:
            log.setdefault("times", []).append(float(t))
        return ring(y, 1)

    return f


def a_count_in_an_arm_of_each_cell(log):
    log["negative"] = 0

    def f(t, y):
        for i in range(3):
            if y[i] < -0.6:
                log["negative"] += 1
        return ring(y, 1)

    return f


def a_thermostat(log):
    log["rate"] = 1.0

    def f(t, y):
        if abs(y[0]) > 0.9:
            log["rate"] = 1.0 if y[0] > 0 else 1.5
        return ring(y, log["rate"])

    return f


def a_work_array_at_rest(log):
    work = log["work"] = np.zeros(3)

    def f(t, y):
        work[:] = np.maximum(t - 3, 0) * y**2
        return ring(y, 1) - work

    return f


def a_clamp_on_the_argument(log):
    def f(t, y):
        y[y < -0.6] = -0.6
        return ring(y, 1)

    return f


def noise(log):
    generator = np.random.default_rng(0)
    return lambda t, y: ring(y, 1) + 1e-4 * generator.normal()


def an_iterator(log):
    count = itertools.count()
    return lambda t, y: ring(y, 1 + (next(count) > 200))


def a_print(log):
    def f(t, y):
        print("called")
        return ring(y, 1)

    return f


def a_logger(log):
    logger = logging.getLogger("model")

    def f(t, y):
        logger.warning("called")
        return ring(y, 1)

    return f


EFFECTS = [
    a_counter,
    a_late_log,
    a_count_in_an_arm_of_each_cell,
    a_thermostat,
    a_work_array_at_rest,
    a_clamp_on_the_argument,
    noise,
    an_iterator,
    a_print,
    a_logger,
]


@pytest.mark.parametrize("make", EFFECTS)
def test_side_effects_are_those_of_scipys_calls(make, capsys, caplog, eager):
    def solve(module):
        caplog.clear()
        y = module.solve_ivp(make(log := {}), SPAN, Y0.copy(), **STEPS).y
        return y, log, capsys.readouterr().out, len(caplog.records)

    ours, theirs = solve(solvers), solve(scipy.integrate)
    assert_allclose(ours[0], theirs[0], rtol=1e-9, atol=1e-12)
    assert ours[1].keys() == theirs[1].keys() and ours[2:] == theirs[2:]
    for name in ours[1]:
        assert_allclose(ours[1][name], theirs[1][name], rtol=1e-9)


@pytest.mark.parametrize("make", [a_late_log, a_thermostat, a_work_array_at_rest])
def test_a_model_with_side_effects_still_gets_its_jacobian(make, eager):
    with calls_of(scipy.integrate.solve_ivp) as calls:
        ours = solvers.solve_ivp(make({}), SPAN, Y0, "Radau", rtol=1e-6)
    assert_allclose(
        ours.y[:, -1], scipy.integrate.solve_ivp(make({}), SPAN, Y0, "Radau", rtol=1e-6).y[:, -1], atol=1e-3
    )
    assert callable(calls[0]["options"]["jac"])


@pytest.mark.parametrize("method", ["BDF", "LSODA"])
def test_a_model_with_noise_draws_just_what_it_would_under_scipy(method, eager):
    ours, theirs = (m.solve_ivp(noise({}), (0, 1), Y0, method) for m in (solvers, scipy.integrate))
    assert_array_equal(ours.y, theirs.y)


@pytest.mark.parametrize("has_company", [False, True], ids=["alone", "among threads"])
def test_after_a_refusal_the_log_is_scipys(has_company, monkeypatch, eager):
    monkeypatch.setattr(Company, "may_have_run", lambda self: has_company)

    def solve(module):
        log = []
        module.least_squares(lambda x: log.append(float(x[0])) or opaque(x) ** 3 - 2, [1.0])
        return log

    with pytest.warns(RuntimeWarning, match="cannot trace"):
        assert solve(solvers) == solve(scipy.optimize)


def test_without_replay_the_solver_gets_the_function_itself(eager):
    with calls_of(scipy.integrate.solve_ivp) as calls:
        solvers.solve_ivp(plant := Plant(), SPAN, Y0, "BDF", replay=False)
    assert calls[0]["fun"] is plant and callable(calls[0]["options"]["jac"])


@pytest.mark.parametrize("moment", [3, 5.85], ids=["in the middle", "at the end"])
def test_the_checks_catch_a_change_that_the_watch_misses(moment, monkeypatch, eager):
    monkeypatch.setattr(replay.Reads, "are_unchanged", lambda self: True)
    monkeypatch.setattr(Company, "may_have_run", lambda self: False)  # whatever threads the test runner has

    def solve(module):
        plant, times = Plant(), []

        def event(t, y):
            times.append(t)
            plant.rate = 2.0 if t > moment else plant.rate
            return 1

        return module.solve_ivp(plant, SPAN, Y0, events=event, **STEPS).y, times

    with pytest.warns(RuntimeWarning, match="starts over.*its tape gives"):
        ours, our_times = solve(solvers)
    theirs, their_times = solve(scipy.integrate)
    assert_array_equal(ours, theirs)
    assert our_times == their_times


def test_rounding_in_a_sum_that_cancels_is_no_disagreement(eager):
    weights = np.random.default_rng(0).normal(size=(3, 300)) * 1e6
    weights -= weights.mean(axis=1, keepdims=True)

    def f(t, y):
        return 1e-6 * ring(y, 1) + (weights * (1 + y[:, None] ** 2)).sum(axis=1)

    assert solvers.solve_ivp(f, SPAN, Y0, **STEPS).success


def test_single_precision_inside_the_model_is_no_disagreement(eager):
    def f(x):
        return np.tanh(x.astype(np.float32)).astype(float) - 0.3

    assert_allclose(solvers.least_squares(f, Y0).x, np.arctanh(0.3), rtol=1e-5)
    assert_allclose(*(m.solve_ivp(lambda t, y: -f(y), SPAN, Y0, **STEPS).y for m in (solvers, scipy.integrate)))


@pytest.mark.parametrize("name", TRACEABLE)
def test_models_as_users_write_them(name, eager):
    def descend(module):
        model = importlib.reload(importlib.import_module(f"tests.models.{name}"))

        def rate(t, y):
            return 1e-3 * np.resize(np.tanh(np.ravel(model.f(y.reshape(model.x0.shape).copy()))), y.size)

        return module.solve_ivp(rate, (0, 1), model.x0.ravel() + 0.01, max_step=0.2).y

    assert_allclose(descend(solvers), descend(scipy.integrate), rtol=1e-9, atol=1e-12)


def test_an_error_of_the_model_comes_through(eager):
    with pytest.raises(ValueError, match=r"math domain error|expected a"):
        solvers.solve_ivp(lambda t, y: ring(y, math.sqrt(4 - t)), SPAN, Y0, **STEPS)


def opaque(y):
    return np.frombuffer(y.tobytes())


def refusing(x, is_late):
    """If late, only once x has left its start."""
    return x if is_late and x[0] > 0.9 else opaque(x)


def solve_with(name, module, is_late):
    def f(x):
        return np.tanh(refusing(x, is_late)) + 0.2 * np.roll(x, 1) - 0.1

    def energy(x):
        return np.sum(f(x) ** 2)

    return {
        "BDF": lambda: module.solve_ivp(lambda t, y: -1e3 * f(y) ** 3, (0, 9), Y0, "BDF", rtol=1e-6).y[:, -1],
        "odeint": lambda: module.odeint(lambda y, t: -1e4 * f(y), Y0, [0, 9])[-1],
        "least_squares": lambda: module.least_squares(f, Y0, bounds=(-1, 1)).x,
        "curve_fit": lambda: module.curve_fit(lambda t, *p: f(np.array(p))[t.astype(int)], [0, 1, 2, 2], [0] * 4, Y0)[
            0
        ],
        "root": lambda: module.root(f, Y0, method="lm").x,
        "BFGS": lambda: module.minimize(energy, Y0).x,
        "trust-constr": lambda: module.minimize(energy, Y0, method="trust-constr").x,
    }[name]()


@pytest.mark.parametrize("is_late", [False, True], ids=["at the start", "in the middle"])
@pytest.mark.parametrize("name", ["BDF", "odeint", "least_squares", "curve_fit", "root", "BFGS", "trust-constr"])
def test_a_refusal_is_one_warning_with_its_reason(name, is_late, eager):
    theirs = solve_with(name, scipy.integrate if name in ("BDF", "odeint") else scipy.optimize, is_late)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = solve_with(name, solvers, is_late)
    (warning,) = [warning for warning in caught if warning.category is RuntimeWarning]
    assert "tobytes" in str(warning.message) and warning.filename == __file__
    assert_allclose(ours, theirs, atol=1e-4 if is_late else 0, rtol=0)


def test_a_solve_inside_a_traced_function_is_scipys_own():
    def f(p):
        return solvers.root(lambda x: x**3 - p, np.ones(2)).x

    assert_allclose(st.jacobian(f)(np.full(2, 8.0)).toarray(), np.eye(2) / 12, atol=1e-8)
