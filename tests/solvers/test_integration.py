"""`solve_ivp`, `odeint` and `solve_bvp`, against SciPy's own."""

import inspect

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from sparsetrace import solvers
from tests.solvers.watching import calls_of

pytestmark = pytest.mark.usefixtures("eager")
BOTH = solvers, scipy.integrate
TIGHT = {"rtol": 1e-6, "atol": 1e-9}


def drift(t, y, diffusion, speed):
    """Two bands below the diagonal and one above, so that a transposed Jacobian shows."""
    padded = np.concatenate([np.zeros_like(y[:2]) + np.cos(t), y, np.zeros_like(y[:1])])
    return diffusion * np.diff(padded[1:], 2, axis=0) + speed * (padded[:-3] - y) - y**3


def drift_jacobian(t, y, diffusion, speed):
    n = len(y)
    bands = [speed, diffusion, -2 * diffusion - speed - 3 * y**2, diffusion]
    return sp.diags_array(bands, offsets=[-2, -1, 0, 1], shape=(n, n)).toarray()


def half_full(t, y, *args):
    return y[0] - 0.5


ARGS = 2e3, 300.0


@pytest.mark.parametrize("name", [name for name in solvers.__all__ if name != "minimize_ipopt"])
def test_signatures_are_scipys_with_replay(name):
    theirs = getattr(scipy.integrate, name, None) or getattr(scipy.optimize, name)
    ours = dict(inspect.signature(getattr(st.solvers, name)).parameters)
    assert ours.pop("replay").default is True
    assert list(ours.values()) == list(inspect.signature(theirs).parameters.values())
    with pytest.raises(TypeError, match=f"{name}.. missing"):
        getattr(solvers, name)()


@pytest.mark.parametrize("n", [6, 110])
@pytest.mark.parametrize("method", ["BDF", "Radau", "LSODA", scipy.integrate.BDF])
def test_solve_ivp_goes_as_with_the_true_jacobian(method, n):
    options = {"args": ARGS, "events": half_full, "t_eval": [0.1, 0.3], "dense_output": True, "rtol": 1e-4}
    ours = solvers.solve_ivp(drift, (0, 0.3), np.zeros(n), method, **options)
    theirs = scipy.integrate.solve_ivp(drift, (0, 0.3), np.zeros(n), method, jac=drift_jacobian, **options)
    assert type(ours) is type(theirs) and ours.success
    assert ours.njev > 0 and ours.nfev == pytest.approx(theirs.nfev, rel=0.05)
    assert_allclose(ours.y, theirs.y, atol=1e-5)
    assert_allclose(ours.t_events[0], theirs.t_events[0], rtol=1e-4)
    assert_allclose(ours.sol(0.2), theirs.sol(0.2), atol=1e-5)


@pytest.mark.parametrize(
    ("method", "n", "options", "form"),
    [
        ("BDF", 6, {}, np.ndarray),
        ("BDF", 110, {}, sp.sparray),
        ("Radau", 6, {"jac_sparsity": np.ones((6, 6))}, sp.sparray),
        ("Radau", 6, {"vectorized": True}, np.ndarray),
        ("LSODA", 6, {}, np.ndarray),
    ],
)
def test_the_form_of_the_jacobian(method, n, options, form):
    with calls_of(scipy.integrate.solve_ivp) as calls:
        assert solvers.solve_ivp(drift, (0, 1e-3), np.zeros(n), method, args=ARGS, **options).success
    y = np.linspace(1, 2, n)
    matrix = calls[0]["options"]["jac"](0.5, y, *ARGS)
    assert isinstance(matrix, form)
    assert_allclose(sp.csr_array(matrix).toarray(), drift_jacobian(0.5, y, *ARGS))


@pytest.mark.parametrize(("given", "bands"), [({}, (2, 1)), ({"lband": 3, "uband": 2}, (3, 2)), ({"lband": 2}, (2, 0))])
def test_lsoda_gets_bands(given, bands):
    with calls_of(scipy.integrate.LSODA.__init__) as calls:
        ours = solvers.solve_ivp(drift, (0, 0.05), np.zeros(60), "LSODA", args=ARGS, **given, **TIGHT)
    assert (calls[0]["lband"], calls[0]["uband"]) == bands
    theirs = scipy.integrate.solve_ivp(drift, (0, 0.05), np.zeros(60), "LSODA", args=ARGS, **TIGHT)
    assert_allclose(ours.y[:, -1], theirs.y[:, -1], atol=1e-4)


def upwind(t, y):
    rate = np.zeros_like(y)
    for i in range(1, len(y) - 1):
        speed = np.cos(t) + 0.01 * y[i]
        rate[i] = -50 * speed * (y[i] - y[i - 1]) if speed > 0 else -50 * speed * (y[i + 1] - y[i])
    return rate - 1e4 * y**3


def test_bands_and_replay_survive_a_flow_that_reverses():
    y0 = np.exp(-(np.linspace(-5, 5, 50) ** 2))
    with calls_of(scipy.integrate.LSODA.__init__) as starts, calls_of(upwind) as plain:
        ours = solvers.solve_ivp(upwind, (1, 2), y0, "LSODA", **TIGHT)
    assert (starts[0]["lband"], starts[0]["uband"]) == (1, 1)
    theirs = scipy.integrate.solve_ivp(upwind, (1, 2), y0, "LSODA", lband=1, uband=1, **TIGHT)
    assert_allclose(ours.y[:, -1], theirs.y[:, -1], atol=1e-6)
    assert len(plain) < ours.nfev / 4


@pytest.mark.parametrize("method", ["RK45", "DOP853"])
def test_an_explicit_method_gets_replay_alone(method):
    with calls_of(drift) as plain:
        ours = solvers.solve_ivp(drift, (0, 5), np.zeros(6), method, args=(20.0, 3.0))
    theirs = scipy.integrate.solve_ivp(drift, (0, 5), np.zeros(6), method, args=(20.0, 3.0))
    assert_allclose(ours.y, theirs.y, atol=1e-9)
    assert len(plain) < 30 < ours.nfev / 10


def test_a_terminal_event_ends_the_solve():
    def stop(t, y, *args):
        return half_full(t, y)

    stop.terminal = True
    ours, theirs = (m.solve_ivp(drift, (0, 9), np.zeros(6), "Radau", events=stop, args=ARGS) for m in BOTH)
    assert ours.status == 1
    assert ours.t[-1] == pytest.approx(theirs.t[-1], rel=1e-5)


@pytest.mark.parametrize("jac", [drift_jacobian, drift_jacobian(0, np.zeros(6), *ARGS)], ids=["callable", "constant"])
def test_a_given_jacobian_is_left_alone(jac):
    with calls_of(scipy.integrate.solve_ivp) as calls:
        solvers.solve_ivp(drift, (0, 1e-3), np.zeros(6), "BDF", args=ARGS, jac=jac)
    assert calls[0]["options"]["jac"] is jac


def test_a_complex_problem_gets_a_complex_jacobian():
    def spin(t, y):
        return (-50 + 3j) * y + np.roll(y, 1) ** 2

    with calls_of(scipy.integrate.solve_ivp) as calls:
        ours, theirs = (m.solve_ivp(spin, (0, 0.1), [1j, 1.0, 0.5], "BDF", **TIGHT) for m in BOTH)
    assert_allclose(calls[0]["options"]["jac"](0.0, np.array([0, 0, 1j]))[0], [-50 + 3j, 0, 2j])
    assert_allclose(ours.y[:, -1], theirs.y[:, -1], rtol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"method": "Euler"},
        {"y0": [[1.0]]},
        {"y0": [np.nan]},
        {"args": 2.0},
        {"args": (1.0,)},
        {"t_span": (0, 1, 2)},
        {"t_span": (0, [1, 2])},
        {"jac_sparsity": np.ones((2, 3))},
        {"fun": None},
    ],
    ids=str,
)
def test_bad_input_gets_scipys_error(changes):
    arguments = {"fun": drift, "t_span": (0, 1), "y0": np.zeros(4), "method": "BDF", "args": ARGS} | changes
    with pytest.raises((TypeError, ValueError, IndexError)) as theirs:
        scipy.integrate.solve_ivp(**arguments)
    with pytest.raises(theirs.type) as ours:
        solvers.solve_ivp(**arguments)
    assert str(ours.value) == str(theirs.value)


@pytest.mark.parametrize("n", [6, 60])
@pytest.mark.parametrize("options", [{}, {"tfirst": True}, {"col_deriv": 1}, {"ml": 2, "mu": 2}], ids=str)
def test_odeint_goes_as_with_the_true_jacobian(options, n):
    f = drift if options.get("tfirst") else lambda y, t, *args: drift(t, y, *args)
    times, y0 = np.linspace(0, 0.4, 21), np.zeros(n)
    ours, report = solvers.odeint(f, y0, times, ARGS, full_output=True, **options)
    theirs, expected = scipy.integrate.odeint(drift, y0, times, ARGS, drift_jacobian, full_output=True, tfirst=True)
    assert_allclose(ours, theirs, atol=1e-6)
    assert report["nje"][-1] > 0 and report["nfe"][-1] == pytest.approx(expected["nfe"][-1], rel=0.25)
    assert_array_equal(y0, 0)


def test_odeint_takes_a_number_and_a_given_jacobian():
    def decay(y, t):
        return -1e4 * (y - np.cos(t))

    for options in ({}, {"Dfun": lambda y, t: [[-1e4]]}):
        assert_allclose(*(m.odeint(decay, 0, [0, 1], **options) for m in BOTH), rtol=1e-6)


def bratu(x, y):
    return np.vstack([y[1], -np.exp(y[0]) * (1 + x)])


def eigen(x, y, p):
    return np.vstack([y[1], -(p[0] ** 2) * y[0]])


def emden(x, y):
    return np.vstack([y[1], -(y[0] ** 5)])


MESH = np.linspace(0, 1, 7)
BOUNDARY_PROBLEMS = {
    "plain": (bratu, lambda a, b: [a[0], b[0] + 0.1 * b[1] ** 2], np.zeros((2, 7)), {}),
    "parameter": (eigen, lambda a, b, p: [a[0], b[0], a[1] - p[0]], [np.sin(6 * MESH), 0 * MESH], {"p": [6]}),
    "singular": (emden, lambda a, b: [a[1], b[0] - 0.75**0.5], np.full((2, 7), [[0.8], [0]]), {"S": [[0, 0], [0, -2]]}),
}


@pytest.mark.parametrize("replay", [True, False])
@pytest.mark.parametrize("name", BOUNDARY_PROBLEMS)
def test_solve_bvp(name, replay):
    fun, bc, y, options = BOUNDARY_PROBLEMS[name]
    with calls_of(scipy.integrate.solve_bvp) as calls:
        ours = solvers.solve_bvp(fun, bc, MESH, np.array(y), tol=1e-6, replay=replay, **options)
    theirs = scipy.integrate.solve_bvp(fun, bc, MESH, np.array(y), tol=1e-6, **options)
    assert ours.success and ours.niter == theirs.niter
    assert_allclose(ours.sol(MESH), theirs.sol(MESH), atol=1e-6)
    assert callable(calls[0]["fun_jac"]) and callable(calls[0]["bc_jac"])


@pytest.mark.parametrize("replay", [True, False])
@pytest.mark.parametrize("points", [3, 64, 1000])
def test_the_jacobians_at_each_mesh_point(points, replay):
    fun, bc, y, options = BOUNDARY_PROBLEMS["parameter"]
    with calls_of(scipy.integrate.solve_bvp) as calls:
        solvers.solve_bvp(fun, bc, MESH, y, replay=replay, **options)
    x, y, p = np.linspace(0, 1, points), np.random.default_rng(0).normal(size=(2, points)), np.array([3.0])
    by_y, by_p = calls[0]["fun_jac"](x, y, p)
    assert_allclose(by_y, np.array([[0, 1], [-9, 0]])[..., None] + 0 * x, atol=1e-6)
    assert_allclose(by_p, [[0 * x], [-6 * y[0]]], atol=1e-5)
    by_a, by_b, by_p = calls[0]["bc_jac"](y[:, 0], y[:, 1], p)
    assert np.hstack([by_a, by_b, by_p]).tolist() == [[1, 0, 0, 0, 0], [0, 0, 1, 0, 0], [0, 1, 0, 0, -1]]


@pytest.mark.parametrize("term", [lambda x, y: y[0].mean(), lambda x, y: np.linspace(0, 1, len(x)) * y[0]])
def test_equations_that_are_not_pointwise_are_left_to_scipy(term):
    def fun(x, y):
        return np.vstack([y[1], 0.1 * term(x, y) - np.exp(y[0])])

    arguments = fun, lambda a, b: [a[0], b[0]], MESH, np.full((2, 7), 0.1)
    with pytest.warns(RuntimeWarning, match="depends on the others"):
        ours = solvers.solve_bvp(*arguments)
    assert_allclose(ours.sol(MESH), scipy.integrate.solve_bvp(*arguments).sol(MESH), atol=1e-6)


def test_a_guess_at_which_the_exact_jacobian_is_singular():
    def straight(x, y):
        return [y[1], 0 * x]

    result = solvers.solve_bvp(straight, lambda a, b: [a[0], abs(b[0]) - 1], MESH, np.zeros((2, 7)))
    assert result.success
    assert_allclose(result.y[0], MESH, atol=1e-6)
    result = solvers.solve_bvp(
        lambda x, y, p: [y[1], abs(p) + 0 * x], lambda a, b, p: [*a, b[0] - 1], MESH, np.zeros((2, 7)), p=[0]
    )
    assert result.success and result.p == pytest.approx(2)


def test_equations_that_cannot_be_traced_later_get_differences():
    def fun(x, y):
        return bratu(x, np.frombuffer(y.tobytes()).reshape(y.shape) if y.any() else y)

    arguments = fun, lambda a, b: [a[0], b[0]], MESH, np.zeros((2, 7))
    with pytest.warns(RuntimeWarning, match="tobytes"):
        ours = solvers.solve_bvp(*arguments)
    assert_allclose(ours.sol(MESH), scipy.integrate.solve_bvp(*arguments).sol(MESH), atol=1e-8)


def test_a_complex_problem_that_stops_being_holomorphic_gets_differences():
    def spin(t, y):
        return -1e3 * y**3 + 1j * (y.conj() if t > 0.01 else y)

    with pytest.warns(RuntimeWarning, match="holomorphic"):
        ours = solvers.solve_ivp(spin, (0, 1), [1 + 0.1j], "BDF", **TIGHT)
    theirs = scipy.integrate.solve_ivp(spin, (0, 1), [1 + 0.1j], "BDF", **TIGHT)
    assert_allclose(ours.y[:, -1], theirs.y[:, -1], rtol=1e-4)
