"""An ``if`` in every cell, in all the ways that it is written."""

import dataclasses
import functools
import math
import traceback
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sparsetrace as st
from tests.oracles import numerical_jacobian, pattern_in_both_engines, seen_nonzero

N = 12
X = np.linspace(-1, 1, N)
POINTS = np.random.default_rng(0).uniform(-1, 1, (40, N))
LAST = 0.0
MODELS = []


def model(f):
    MODELS.append(f)
    return f


def flux(speed, left, right):
    if speed > 0:
        return speed * left
    return speed * right


@model
def statements(x):
    out = np.zeros(N)
    for i in range(N):
        if x[i] > 0.5:
            out[i] = x[i - 1]
        elif (x[i] > 0 and x[i - 1] < 0) or x[i] < -0.5:
            out[i] += x[i - 2] ** 2
            continue
        out[i] -= 1
    return out


@model
def comprehensions(x):
    squares = {i: x[i] ** 2 if x[i] > 0 else x[i - 1] for i in range(N)}
    return [sum(flux(x[i], x[i - k], 0.0) for k in (2, 3)) + squares[i] for i in range(N)]


@model
def a_chosen_index(x):
    def neighbor(i):
        return i - 1 if x[i] > 0 else (i + 1) % N

    return [x[neighbor(i)] for i in range(N)]


@model
def a_chosen_name_and_function(x):
    out = []
    for i, v in enumerate(x):
        regime, law = ("slow", math.sin) if v < 0 else ("fast", math.exp)
        out.append(law(x[i - 1] if regime == "slow" else x[i - 2]))
    return out


@model
def slices_and_views(x):
    out = np.zeros((N, 2))
    for i, row in enumerate(out):
        if x[i] > 0:
            row += x[i - 1]
        else:
            out[i, 1:] = x[i - 2]
            np.add.at(out, (i, 0), x[i - 3])
    return out


@model
def chosen_arrays(x):
    return np.array([x[[i - 1, i]] if x[i] > 0 else np.array([0.0, x[i - 2]]) for i in range(N)])


@dataclasses.dataclass(slots=True)
class Cell:
    heat: float
    rate: float = 0.0

    @property
    def melted(self):
        return self.heat > 0

    def __call__(self, other):
        self.rate = self.__loss(other) if self.melted else other.heat

    def __loss(self, other):
        return self.heat**2


@model
def objects(x):
    cells = [Cell(v) for v in x]
    for i, cell in enumerate(cells):
        cell(cells[i - 1])
    return [cell.rate for cell in cells]


@model
def shared_variables(x):
    global LAST
    out, last, box = [], 0.0, SimpleNamespace()

    def note(v):
        nonlocal last
        last = v

    for i in range(N):
        LAST = box.value = 0.0
        note(0.0)
        if x[i] > 0:
            note(x[i - 1])
        else:
            LAST, box.value = x[i - 2], x[i - 3]
        out += [last + LAST + box.value]
    return out


@model
def through_wrappers(x):
    return list(map(functools.partial(flux, right=1.0), x, np.roll(x, 1)))


@model
def handlers_and_checks(x):
    out = np.empty(N)
    for i, v in enumerate(x):
        if v > 5:
            raise ValueError("too hot")
        try:
            out[i] = math.sqrt(v)
        except ValueError:
            out[i] = x[i - 1]
    return out


@model
def a_root_on_one_arm(x):
    return [math.sqrt(v) + np.log(v) if v > 0 else x[i - 1] for i, v in enumerate(x)]


@model
def a_while_over_cells(x):
    out, i = [0.0] * N, 0
    while i < N:
        out[i] = x[i] if x[i] > 0 else x[i - 1]
        i += 1
    return out


@model
def many_tests_in_one_cell(x):
    out = []
    for i in range(N):
        total = 0.0
        for_each = [x[i - k] for k in range(6)]
        if for_each[0] > 0:
            total += x[i]
        total += flux(for_each[1], 1, 2) + flux(for_each[2], 1, 2) + flux(for_each[3], 1, 2)
        out.append(total + (for_each[4] if for_each[5] > 0 else 0))
    return out


@model
def a_number_or_an_array_without_axes(x):
    return [np.asarray(x[i] ** 2) if x[i] > 0 else x[i - 1] for i in range(N)]


@model
def vectorized(x):
    return np.vectorize(flux)(x, np.roll(x, 1), np.roll(x, -1))


@pytest.mark.parametrize("f", MODELS)
def test_the_pattern_is_tight(f):
    assert np.array_equal(pattern_in_both_engines(f, X, max_paths=16).toarray(), seen_nonzero(f, POINTS))


@pytest.fixture
def recordings(monkeypatch):
    from sparsetrace.derivatives import recorder

    calls, valued_run = [], recorder.valued_run
    monkeypatch.setattr(recorder, "valued_run", lambda *args: calls.append(1) or valued_run(*args))
    return calls


@pytest.mark.parametrize("f", MODELS)
def test_replay_survives_flips(f, recordings):
    jac = st.jacobian(f, replay=True, format="dense")
    for x in POINTS[:12]:
        assert np.allclose(jac(x), numerical_jacobian(f, x), 1e-5, 1e-7)
    assert len(recordings) == 1


def test_replay_of_a_hessian_survives_flips(recordings):
    hess = st.hessian(lambda x: sum(v**1.5 if v > 0 else v**3 for v in x), replay=True, format="dense")
    for x in POINTS[:8]:
        assert np.allclose(hess(x), np.diag(np.where(x > 0, 0.75 / np.sqrt(abs(x)), 6 * x)))
    assert len(recordings) == 1


def test_replay_into_an_arm_that_raises_gives_the_error():
    def f(x):
        for v in x:
            if v > 5:
                raise ValueError("too hot")
        return [v if v > 0 else 2 * v for v in x]

    jac = st.jacobian(f, replay=True)
    jac(X)
    with pytest.raises(ValueError, match="too hot"):
        jac(10 * X)


def test_a_carried_value_can_need_a_mixture_of_arms():
    def f(x):
        a = b = 0.0
        out = []
        for v in x:
            out.append(b)
            a, b = (v, 0.0) if v > 0 else (0.0, a)
        return out

    assert np.array_equal(pattern_in_both_engines(f, X).toarray(), np.eye(N, k=-2))


def test_a_count_of_cells():
    def f(x):
        count = 0
        for v in x:
            if v > 0:
                count += 1
        return count * x

    assert np.array_equal(st.jacobian_sparsity(f, X).toarray(), np.eye(N))


def test_a_search_that_stops_at_some_cell():
    def f(x):
        out = np.zeros(N)
        for i, (v, _) in enumerate(zip(x, x, strict=True)):
            if v > 0.9:
                break
            out[i] = x[i] if x[i] > 0 else x[i - 1]
        return out

    assert np.array_equal(pattern_in_both_engines(f, X).toarray(), seen_nonzero(f, POINTS))


def test_the_model_is_left_as_it_was():
    class Model:
        def __init__(self):
            self.work, self.last = np.full(N, 7.0), None

        def rate(self, x):
            for i in range(N):
                self.work[i] = self.last = x[i] if x[i] > 0 else x[i - 1]
            return self.work.copy()

    model, code = Model(), Model.rate.__code__
    assert st.jacobian_sparsity(model.rate, X).nnz == 2 * N
    assert type(model.work) is np.ndarray and (model.work == 7).all() and model.last is None
    assert Model.rate.__code__ is code


def test_an_error_of_the_models_own_keeps_its_line():
    def f(x):
        out = [v if v > 0 else 0.0 for v in x]
        for v in out:
            out[N] = v
        return out

    with pytest.raises(IndexError) as caught:
        st.jacobian_sparsity(f, X)
    lines = [(frame.name, frame.line) for frame in traceback.extract_tb(caught.value.__traceback__)]
    assert ("f", "out[N] = v") in lines


def test_explain_keeps_the_users_lines():
    assert "out[i] += x[i - 2] ** 2" in str(st.explain(statements, X, entry=(5, 3)))


# Solvers and packages


def upwind(t, y):
    d = np.zeros_like(y)
    for i in range(1, len(y) - 1):
        v = np.cos(t) + 0.01 * y[i]
        d[i] = -500 * v * (y[i] - y[i - 1]) if v > 0 else -500 * v * (y[i + 1] - y[i])
    return d - 1e4 * y**3


def test_bands_survive_a_flow_that_turns():
    y0 = np.exp(-(np.linspace(-5, 5, 40) ** 2))
    assert st.jacobian_sparsity(upwind, 0.0, y0, argnums=1, varying=0).nnz == 116
    jac = st.jacobian(upwind, argnums=1, format="banded")
    jac(0.0, y0)
    assert jac.bands == (1, 1)
    assert solve_ivp(upwind, (0, 4), y0, "LSODA", jac=jac, lband=1, uband=1, rtol=1e-6, atol=1e-9).success


def test_ipopt_needs_no_help():
    problem = st.IpoptProblem(np.sum, lambda x: np.array([v**2 if v > 0 else v**3 for v in x]), np.ones(N))
    assert np.allclose(problem.jacobian(X), np.where(X > 0, 2 * X, 3 * X**2))


@pytest.mark.parametrize(("name", "pipes"), [("friction_factor", 300), ("Colebrook", 4)])
def test_fluids(name, pipes):
    law = getattr(pytest.importorskip("fluids.friction"), name)
    f = lambda reynolds, roughness: [law(reynolds[i], roughness[i]) for i in range(pipes)]
    pattern = st.jacobian_sparsity(f, np.linspace(1e3, 1e5, pipes), np.full(pipes, 1e-4), argnums=(0, 1), max_paths=8)
    assert np.array_equal(pattern.toarray(), np.tile(np.eye(pipes), 2))


def test_sympy_piecewise():
    sympy = pytest.importorskip("sympy")
    v = sympy.symbols(f"x:{N}")
    rows = [sympy.Piecewise((v[i] ** 2, v[i] > 0), (v[i - 1], v[i - 2] > 0), (0, True)) for i in range(N)]
    f = sympy.lambdify([v], rows, "math")
    assert np.array_equal(st.jacobian_sparsity(f, X).toarray(), seen_nonzero(f, POINTS))
