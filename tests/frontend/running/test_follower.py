"""Later calls follow the last recording and skip its lowerings, and stay right whatever has changed."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

import sparsetrace as st
from sparsetrace.frontend.values.trace import Trace
from tests.draws import DRAWS
from tests.oracles import flat, numerical_jacobian

N = 4


def new_settings():
    return SimpleNamespace(
        t=0.5,
        power=2,
        shift=1,
        gains=np.arange(1.0, N + 1),
        picks=np.array([0, 2, 2, 1]),
        dense=np.triu(np.ones((N, N))),
        sparse=sp.csr_array(np.tril(np.ones((N, N)))),
        function=np.sin,
        size=N,
    )


def set_item(name, key):
    return lambda s, rng: getattr(s, name).__setitem__(key, rng.integers(0, 3))


CHANGES = [
    lambda s, rng: setattr(s, "t", rng.choice([0.0, -0.0, 0.3, 1.0])),
    lambda s, rng: setattr(s, "power", [0, 1, 2, 3, 2.0][rng.integers(5)]),
    lambda s, rng: setattr(s, "shift", int(rng.integers(3))),
    lambda s, rng: setattr(s, "function", [np.sin, np.cos, np.cumsum, np.flip][rng.integers(4)]),
    lambda s, rng: setattr(s, "size", int(rng.integers(2, N + 1))),
    lambda s, rng: setattr(s, "dense", np.asfortranarray(s.dense.T)),
    lambda s, rng: s.sparse.data.__setitem__(1, rng.integers(0, 3)),
    set_item("gains", 1),
    set_item("picks", 0),
    set_item("dense", (2, 1)),
]


def written_in_place(x, s):
    moved = np.roll(x, s.shift)
    moved[0] += s.t * x[1]
    moved *= s.gains
    return moved + np.roll(x, s.shift)


def through_views(x, s):
    square = np.outer(x, s.gains)
    np.transpose(square)[0] = x**2
    np.diagonal(square).copy()[:] = 0
    return np.ravel(square.T, "K")[::3]


def with_a_work_array(x, s):
    work = np.full(N + 2, s.t)
    work[1:-1] = x
    return np.convolve(work, s.gains[:3], "valid") * np.cumprod(work)[1:-1]


MODELS = {
    "constants": lambda x, s: s.t * x * s.gains + np.exp(s.t - x),
    "exponent": lambda x, s: (x + 2) ** s.power,
    "indices": lambda x, s: x[s.picks] * np.bincount(s.picks, x, N),
    "products": lambda x, s: np.tanh(s.dense @ x) + s.sparse @ (x * x),
    "constants among cells": lambda x, s: np.concatenate([x[1:], [s.t]]) @ s.dense * np.pad(x[1:], (1, 0)) ** 2,
    "another function": lambda x, s: s.function(x * s.gains),
    "fewer outputs": lambda x, s: (x * x)[: s.size],
    "scalars": lambda x, s: [math.exp(s.t * x[k]) * x[s.picks[k]] + np.sum(x) for k in range(N)],
    "choices": lambda x, s: np.where(x > s.t, x * x, np.roll(x, s.shift)) + np.maximum(x, 0.2),
    "branch": lambda x, s: np.cumsum(x) ** 2 if (s.dense @ x)[0] > 0 else np.cross(x[:3], x[1:])[s.picks],
    "guards": lambda x, s: np.sort(np.roll(x, 1) * s.gains + x / 7) + scipy.special.gamma(x + 3),
    "solve": lambda x, s: np.linalg.solve(s.dense + 5 * np.eye(N) + np.outer(x, x), x),
    "in place": written_in_place,
    "views": through_views,
    "work array": with_a_work_array,
}


@pytest.mark.parametrize("f", MODELS.values(), ids=MODELS)
def test_each_call_is_right_whatever_has_changed(f):
    rng, settings = np.random.default_rng(0), new_settings()
    model = lambda x: f(x, settings)
    jac = st.jacobian(model, format="dense", verify=False)
    hess = st.hessian(objective := lambda x: np.sum(np.square(model(x))), format="dense", verify=False)
    for call in range(20 * DRAWS):
        if call % 4 == 3:
            CHANGES[rng.integers(len(CHANGES))](settings, rng)
        x = rng.uniform(-1, 1, N)
        value, found = jac.with_value(x) if call % 3 else (model(x), jac(x))
        np.testing.assert_allclose(flat(value), flat(model(x)), rtol=1e-12, atol=1e-13)
        np.testing.assert_allclose(found, numerical_jacobian(model, x), rtol=1e-6, atol=1e-7)
        curvature = hess(x)
        if call % 8 == 0:
            np.testing.assert_allclose(curvature, st.hessian(objective, verify=False)(x).toarray(), atol=1e-10)


def test_a_repeated_call_runs_no_lowering(monkeypatch):
    settings, lowered, lower = new_settings(), [], Trace.lower
    jac = st.jacobian(lambda x: np.roll(settings.dense @ x, 1)[settings.picks] * settings.t)
    for _ in range(2):
        jac(np.ones(N))
    monkeypatch.setattr(Trace, "lower", lambda *args: lowered.append(args[1]) or lower(*args))
    settings.t = 3.0
    assert jac(np.ones(N)).max() == 3 and lowered == []
    settings.dense[0, 0] += 1
    jac(np.ones(N))
    assert lowered


def test_a_failed_call_leaves_nothing_stale():
    settings = new_settings()

    def f(x):
        padded = np.concatenate([x, [settings.t]])
        if settings.t < 0:
            raise ValueError("negative")
        return np.cumprod(padded[::-1])

    jac = st.jacobian(f)
    for _ in range(4):
        jac(np.ones(N))
    settings.t = -1.0
    with pytest.raises(ValueError, match="negative"):
        jac(np.ones(N))
    settings.t = 2.0
    assert jac(np.ones(N)).max() == 2


def test_an_error_of_math_is_still_raised():
    jac = st.jacobian(lambda x: math.sqrt(np.sum(x[:2] * 2)) + math.log(x[1:2].item(), 2))
    for _ in range(4):
        jac(np.ones(N))
    with pytest.raises(ValueError, match="domain"):
        jac(-np.ones(N))


@pytest.mark.parametrize(
    "is_cached",
    [
        lambda x: np.count_nonzero(x - 1) == 0,
        lambda x: np.sum(x != 1) == 0,
        lambda x: (x == 1).sum() == 2,
        lambda x: np.allclose(x, 1),
        lambda x: np.array_equal(x, [1, 1]),
    ],
)
def test_a_tie_is_noticed_after_calls_elsewhere(is_cached):
    jac = st.jacobian(lambda x: np.ones(2) if is_cached(x) else x**2)
    for _ in range(4):
        jac(np.array([2.0, 3.0]))
    np.testing.assert_array_equal(jac(np.ones(2)).toarray(), 2 * np.eye(2))


def test_a_function_may_call_its_own_derivative():
    mode, x = SimpleNamespace(function=np.sin, nests=False), np.array([0.1, 0.2, 0.3])

    def f(x):
        if mode.nests:
            mode.function, mode.nests = np.exp, False
            jac(np.ones(3)), jac(np.ones(3))
            mode.function, mode.nests = np.sin, True
        return mode.function(x)

    jac = st.jacobian(f)
    for mode.function, mode.nests, slope in [*[(np.sin, False, np.cos)] * 3, (np.sin, True, np.cos)]:
        np.testing.assert_allclose(jac(x).diagonal(), slope(x))
    mode.function, mode.nests = np.exp, False
    np.testing.assert_allclose(jac(x).diagonal(), np.exp(x))
