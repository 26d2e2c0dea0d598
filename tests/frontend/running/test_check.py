"""The check: a wrong value is a refusal, and a function that is merely hard to check is not."""

import itertools
import math
import os
import time
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import sparsetrace as st
from sparsetrace.frontend.values.registry import LOWERINGS, load_lowerings

X = np.array([0.3, 0.7, 1.9, 1.2])
A = np.array([[4.0, 1, 0, 0], [2, 5, 1, 0], [0, 0, 3, 1], [1, 0, 0, 6]])

ASKS = {
    "global": st.jacobian_sparsity,
    "local": lambda f, x, **options: st.jacobian_sparsity(f, x, local=True, **options),
    "scalar": lambda f, x, **options: st.jacobian_sparsity(f, x, method="scalar", **options),
    "curvature": st.hessian_sparsity,
    "jacobian": lambda f, x, **options: st.jacobian(f, **options)(x),
    "replay": lambda f, x, **options: st.jacobian(f, replay=True, **options)(x),
    "hessian": lambda f, x, **options: st.hessian(lambda y: np.sum(np.ravel(f(y))[0]), **options)(x),
    "tape": st.trace,
    "explain": lambda f, x, **options: st.explain(f, x, entry=(0, 0), **options),
    "ipopt": lambda f, x, **options: st.IpoptProblem(np.sum, f, x, **options),
}
every_ask = pytest.mark.parametrize("ask", ASKS.values(), ids=ASKS)

# The function, a use of it, and what a fault makes of its right result.
FAULTS = {
    "reversed": (np.roll, lambda x: np.roll(x, 1), lambda y: y[::-1]),
    "shifted": (np.flip, np.flip, lambda y: np.concatenate([y[1:], y[:1]])),
    "transposed": (np.outer, lambda x: np.outer(x[::-1], x**2), lambda y: y.T[::-1]),
    "sign": (np.diff, np.diff, lambda y: -y),
    "unit": (np.cumsum, np.cumsum, lambda y: y * 1000),
    "a millionth": (np.cumprod, np.cumprod, lambda y: y * (1 + 1e-6)),
    "exponent": (np.prod, np.prod, lambda y: y * y),
    "offset": (np.mean, np.mean, lambda y: y + 1e-3),
    "order": (np.sort, np.sort, lambda y: y[::-1]),
    "constant": (np.tile, lambda x: np.tile(x, 2), lambda y: np.ones(8)),
    "lost term": (np.convolve, lambda x: np.convolve(x, [1, 2], "valid"), lambda y: y * [0, 1, 1]),
    "short": (np.repeat, lambda x: np.repeat(x, 2), lambda y: y[2:]),
    "solver": (np.linalg.solve, lambda x: np.linalg.solve(A, x), lambda y: y[[1, 0, 2, 3]]),
    "special": (scipy.special.gammaln, scipy.special.gammaln, lambda y: -y),
    "not a number": (np.std, np.std, lambda y: y * np.nan),
    "tiny outputs": (np.cross, lambda x: 1e-25 * np.cross(x[:3], x[1:]), lambda y: y[::-1]),
    "large offset": (np.median, lambda x: 1e3 + np.median(x), lambda y: y * y),
    "single precision": (np.flipud, lambda x: np.flipud(x).astype(np.float32), lambda y: y[::-1]),
}


def plant(monkeypatch, function, fault):
    load_lowerings()
    right = LOWERINGS[function]
    wrong = right._replace(compute=lambda *args, **kwargs: fault(right.compute(*args, **kwargs)))
    monkeypatch.setitem(LOWERINGS, function, wrong)


@pytest.mark.parametrize(("function", "f", "fault"), FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("x", [X, np.ones(4)], ids=["scattered", "ones"])
def test_a_broken_lowering_is_refused(monkeypatch, function, f, fault, x):
    for ask in ASKS.values():
        ask(f, x)
    plant(monkeypatch, function, fault)
    for ask in ASKS.values():
        with pytest.raises(st.TracingError, match="on plain ones"):
            ask(f, x)


@every_ask
def test_it_can_be_switched_off(monkeypatch, ask):
    plant(monkeypatch, np.flip, lambda y: -y)
    with pytest.raises(st.TracingError):
        ask(np.flip, np.zeros(4))
    assert ask(np.flip, np.zeros(4), verify=False) is not None


def test_the_refusal_names_the_output_and_the_first_line_that_goes_astray(monkeypatch):
    def flux(u):
        scratch = np.empty(4)
        scratch[:] = u * u
        moved = np.roll(scratch, 1)
        return moved + 1

    def f(x):
        total = x.sum()
        return {"total": total, "flux": 2 * flux(x)}

    plant(monkeypatch, np.roll, lambda y: y[::-1])
    with pytest.raises(st.TracingError, match=r"(?s)output\['flux'\]\[0\].*in flux\n +moved = np.roll"):
        st.jacobian_sparsity(f, X)


def test_a_branch_that_the_point_does_not_take_is_checked(monkeypatch):
    plant(monkeypatch, np.roll, lambda y: y[::-1])
    with pytest.raises(st.TracingError, match="on plain ones"):
        st.jacobian_sparsity(lambda x: x if x[0] > 0 else np.roll(x, 1), X)


def test_a_lowering_that_takes_a_value_for_a_constant_is_refused(monkeypatch):
    plant(monkeypatch, np.flip, lambda y: y.context.values(y))
    with pytest.raises(st.TracingError, match="on plain ones"):
        st.jacobian(np.flip)(X)


def test_a_derivative_is_checked_when_its_tape_is_new_and_only_then(monkeypatch):
    runs = itertools.count()
    jac = st.jacobian(lambda x: next(runs) * 0 + (x if x[0] > 0 else np.roll(x, 1)))
    jac(X)
    before = next(runs)
    jac(2 * X)
    assert next(runs) == before + 2
    plant(monkeypatch, np.roll, lambda y: y[::-1])
    with pytest.raises(st.TracingError):
        jac(-X)


def outside_nearby(x):
    if (x != X).any():
        raise ValueError("this point alone")
    return x


HILBERT, COUNT = scipy.linalg.hilbert(10), itertools.count()
HARD = {
    "noise": lambda x: x + 1e-3 * np.random.default_rng().normal(size=4),
    "coin": lambda x: x * (1 + os.urandom(1)[0] % 2),
    "clock": lambda x: x * time.perf_counter(),
    "counter out of reach": lambda x: x * (1 + next(COUNT)),
    "float32": lambda x: np.exp(x.astype(np.float32) * 7) - x.astype(np.float32) ** 2,
    "float32 in part": lambda x: (x.astype(np.float32) + 1000).astype(float) - 1000 + x**2,
    "float32 differences": lambda x: np.diff(np.float32(300) + x.astype(np.float32) * np.float32(1e-2)),
    "float32 sum": lambda x: np.cumsum(np.resize(x, 20_000).astype(np.float32))[-1],
    "float16": lambda x: x.astype(np.float16) * 3,
    "ill-conditioned": lambda x: np.linalg.solve(HILBERT, np.resize(x, 10)),
    "ill-conditioned matrix": lambda x: np.linalg.solve(HILBERT * np.resize(x, 10), np.ones(10)),
    "cancellation": lambda x: np.sum(np.tile(np.r_[x, -x] * 1e8, 500)),
    "a zero": lambda x: np.sin(x) ** 2 + np.cos(x) ** 2 - 1,
    "an exact zero": lambda x: np.fft.ifft(np.fft.fft(x)).imag,
    "chaos": lambda x: next(itertools.islice(itertools.accumulate(range(200), logistic, initial=x / 4), 200, None)),
    "NaN": lambda x: np.log(x - 1),
    "NaN beside zeros": lambda x: A @ np.sqrt(x - 1),
    "infinity": lambda x: 1 / (x - X),
}


def logistic(y, _):
    return 4 * np.tanh(y) * (1 - y)


@pytest.mark.parametrize("f", HARD.values(), ids=HARD)
@pytest.mark.parametrize("x", [X, np.ones(4), np.zeros(4) + 1e-3], ids=["scattered", "ones", "small"])
def test_what_is_hard_to_check_is_not_refused(f, x):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in ("global", "local", "scalar", "jacobian"):
            assert ASKS[name](f, x).shape == ASKS[name](f, x, verify=False).shape


def test_a_function_that_raises_at_or_near_the_point():
    assert st.jacobian_sparsity(lambda x: [math.log(v) for v in x], np.zeros(3)).nnz == 3
    assert st.jacobian(outside_nearby)(X).nnz == 4


@pytest.mark.filterwarnings("ignore:A step of f is on a kink")
def test_a_branch_nearby_that_cannot_be_traced_is_no_concern_of_a_derivative():
    f = lambda x: np.sort(x) if abs(x[0] - 1) < 1e-5 else np.frombuffer(x.tobytes())
    assert st.jacobian(f)(np.ones(3)).nnz == 3


def test_the_checks_own_runs_warn_of_nothing():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        st.jacobian_sparsity(lambda x: np.sqrt(x - 1), np.ones(3))
    assert not seen


def test_a_loop_that_ends_at_the_given_point_alone_does_not_hang_the_check():
    def f(x, end):
        t = 0.0
        while t != end:
            x, t = x * 2, t + 0.25
        return x

    assert st.jacobian(f, replay=True)(X, 0.5).diagonal().tolist() == [4, 4, 4, 4]


def test_a_test_of_type_is_checked_on_every_call():
    jac = st.jacobian(lambda x, k: x * (k if type(x[0]) is np.float64 else 1.0))
    for _ in range(3):
        jac(X, 1.0)
    with pytest.raises(st.TracingError, match="on plain ones"):
        jac(X, 3.0)


def test_a_traceback_holds_only_the_users_lines_and_ours():
    def inner(x):
        raise KeyError("own")

    with pytest.raises(KeyError) as error:
        st.jacobian_sparsity(lambda x: inner(x), X)
    assert [entry.name for entry in error.traceback[-2:]] == ["<lambda>", "inner"]


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_branch_on_a_nan_that_dropped_zeros_hide_is_checked_on_later_calls_too():
    jac = st.jacobian(lambda x: 2 * x if (np.eye(2) @ np.log(x))[0] > 0 else 3 * x)
    for _ in range(6):
        assert jac(np.array([2.0, 2.0])).diagonal().tolist() == [2, 2]
    with pytest.raises(st.TracingError, match="on plain ones"):
        jac(np.array([2.0, -1.0]))


def test_a_branch_on_recorded_warnings_is_checked_at_every_call():
    def f(x):
        with warnings.catch_warnings(record=True) as caught, np.errstate(invalid="warn"):
            warnings.simplefilter("always")
            y = np.log(x)
        return x**2 if caught else y

    jac = st.jacobian(f)
    assert jac(np.full(2, 2.0)).diagonal().tolist() == [0.5, 0.5]
    with pytest.raises(st.TracingError, match="on plain ones"):
        jac(np.full(2, -2.0))
