"""Later calls, which go to a kernel, and `fill` and `value`. The oracle is the first call of a new derivative."""

import math
import pickle
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sparsetrace import IpoptProblem, gradient, hessian, jacobian, lagrangian_hessian
from sparsetrace.derivatives.derivative import Derivative
from sparsetrace.derivatives.formats import FORMATS
from sparsetrace.derivatives.kernels import PATIENCE
from sparsetrace.derivatives.sweeps import Sweeps

POINTS = np.random.default_rng(0).uniform(0.5, 1.5, (PATIENCE + 3, 12))
X = POINTS[0]
Rates = namedtuple("Rates", "decay source")


def chain(x):
    return np.exp(x) * np.diff(x, append=2.0) - 3 * x


def energy(x):
    return np.sum(chain(x) ** 2)


def branching(x):
    return x * x if x[0] > 0 else x * x[-1]


def stored(result):
    return result.data if sp.issparse(result) else result


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert found.shape == expected.shape
    assert_allclose(stored(found), stored(expected), rtol=1e-12, atol=1e-13)
    if sp.issparse(found):
        assert_array_equal(found.tocoo().coords, expected.tocoo().coords)


@pytest.fixture
def counts(monkeypatch):
    """Of the calls that take the sweeps, and of those that go through Python at all."""
    counts = SimpleNamespace(sweeps=0, long_ways=0)

    def count(owner, method, name):
        original = getattr(owner, method)

        def counted(*args):
            setattr(counts, name, getattr(counts, name) + 1)
            return original(*args)

        monkeypatch.setattr(owner, method, counted)

    count(Sweeps, "run", "sweeps")
    count(Derivative, "_evaluate", "long_ways")
    count(Derivative, "_value", "long_ways")
    return counts


def warmed(derivative, *args, **kwargs):
    for _ in range(PATIENCE):
        derivative.with_value(*args, **kwargs)
    return derivative


MAKERS = [
    *(lambda format=format, **options: jacobian(chain, format=format, **options) for format in FORMATS),
    *(lambda format=format, **options: hessian(energy, format=format, **options) for format in FORMATS),
    lambda **options: gradient(energy, **options),
    lambda **options: jacobian(chain, sparsity=np.ones((12, 12)), format="csc", **options),
]


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("make", MAKERS)
def test_later_calls_are_compiled_and_give_the_same(make, replay, counts):
    expected = [make()(x) for x in POINTS]
    counts.sweeps = counts.long_ways = 0
    derivative = make(replay=replay)
    for x, first in zip(POINTS, expected, strict=True):
        assert_same(derivative(x), first)
    assert counts.sweeps == PATIENCE - 1 - replay
    buffer = np.full_like(stored(first), np.nan)
    for target, x, first in (buffer, X, expected[0]), (buffer.ravel(), POINTS[1], expected[1]):
        assert derivative.fill(target, x) is None
        assert_same(buffer, stored(first))
    assert counts.long_ways == (PATIENCE - 1 if replay else len(POINTS) + 2)


@pytest.mark.parametrize("backend", ["exact", "complex-step"])
@pytest.mark.parametrize("make", MAKERS)
def test_fill_and_value_may_come_first(make, backend):
    value, expected = make(backend=backend).with_value(X)
    buffer = np.empty_like(stored(expected))
    make(backend=backend).fill(buffer, X)
    assert_same(buffer, stored(expected))
    assert_same(make(backend=backend).value(X), value)


@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_each_matrix_is_the_callers_own(format):
    jac = warmed(jacobian(chain, format=format, replay=True), X)
    spoiled = jac(X)
    for array in spoiled.data, *(spoiled.coords if format == "coo" else (spoiled.indices, spoiled.indptr)):
        array[:] = 0
    assert_same(pickle.loads(pickle.dumps(jac(X))), jacobian(chain, format=format)(X))


@pytest.mark.parametrize("replay", [False, True])
def test_the_weights_of_a_lagrangian_stay_live(replay, counts):
    c = lambda x, scale: scale * chain(x)
    hess = lagrangian_hessian(c, replay=replay)
    for scale in range(PATIENCE):
        hess(X, np.zeros(12), float(scale))
    expected = lagrangian_hessian(c)(POINTS[1], POINTS[2], 3.0)
    counts.sweeps = counts.long_ways = 0
    assert_same(hess(POINTS[1], POINTS[2], 3.0), expected)
    assert counts.long_ways == (not replay)
    assert_same(hess(POINTS[1], list(POINTS[2]), 3.0), expected)
    assert counts.sweeps == 0
    for args in (X, 3.0), (X, X, 3.0):
        assert_allclose(hess.value(*args), c(X, 3.0))
    with pytest.raises(ValueError, match="one weight for each"):
        hess(X, X[1:], 3.0)


def model(t, y, rates, table, order=None, *, mode="cube", shift=0.0):
    y = y if order is None else y[order]
    return (
        np.sin(t) * rates.decay * (y ** (3 if mode == "cube" else 2)) + table["gain"] * rates.source * (y + shift) ** 2
    )


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("order", [None, np.arange(12), list(range(12))], ids=["simple", "array", "pickled"])
def test_every_change_of_an_argument_is_noticed(order, replay, counts):
    args, kwargs = [0.5, X.copy(), Rates(X + 1, 2.0), {"gain": 1.5}, pickle.loads(pickle.dumps(order))], {"shift": 0.0}
    jac = jacobian(model, 1, format="dense", replay=replay)

    def check():
        expected = jacobian(model, 1, format="dense")(*args, **kwargs)
        assert_same(jac(*args, **kwargs), expected)
        assert_allclose(jac.value(*args, **kwargs), model(*args, **kwargs))
        for _ in range(40):  # enough to earn a kernel again
            jac.with_value(*args, **kwargs)
        counts.sweeps = 0
        assert_same(jac(*args, **kwargs), expected)
        assert counts.sweeps == 0

    check()
    args[0] = 0.7
    args[1] *= 2
    args[2].decay[3] = 9
    args[3]["gain"] = np.float64(4)
    check()
    if order is not None:
        args[4][0], args[4][1] = 1, 0
        check()
    for kwargs in {"shift": 1.0}, {"mode": "cube"}, {"mode": "square"}, {}:  # noqa: B007
        check()
    for args[1] in X[::-1], X.astype(np.float32).astype(float).astype(">f8"):
        check()


def test_arguments_that_come_to_share_memory_are_noticed():
    def f(x, scratch, other):
        scratch[:] = 3.0
        return x * other

    jac = warmed(jacobian(f, replay=True), X, np.ones(12), np.ones(12))
    shared = np.ones(12)
    assert_array_equal(jac(X, shared, shared).diagonal(), 3)


def test_a_default_call_takes_the_constants_of_its_own_recording(counts):
    rates = np.ones(12)
    jac = warmed(jacobian(lambda x: rates * x + rates[0] * x**2), X)
    for k in range(3 * PATIENCE):
        rates[:2] = k + 2, -k
        counts.sweeps = 0
        assert_allclose(jac(X).diagonal(), rates + 2 * rates[0] * X)
    assert counts.sweeps == 0


@pytest.mark.parametrize("replay", [False, True])
def test_a_gradient_takes_the_shape_of_each_input(replay):
    slope = warmed(gradient(lambda x: np.sum(np.ravel(x) ** 3), replay=replay), X)
    for shape in (3, 4), (3, 4), (4, 3), (12,):
        assert_same(slope(X.reshape(shape)), 3 * X.reshape(shape) ** 2)
    assert_same(warmed(gradient(lambda t: t * t, replay=replay), 1.0)(3.0), np.float64(6))


@pytest.mark.parametrize("replay", [False, True])
def test_fill_refuses_to_widen_a_sparse_pattern(replay):
    jac, buffer = warmed(jacobian(branching, replay=replay), X), np.zeros(12)
    for _ in range(2):
        with pytest.raises(ValueError, match="widen from 12 to 23 entries"):
            jac.fill(buffer, -X)
    assert not buffer.any()
    jac.fill(buffer, X)
    assert_allclose(buffer, 2 * X)
    wider = jac(-X)
    with pytest.raises(ValueError, match=r"shape \(23,\)"):
        jac.fill(buffer, X)
    for _ in range(20):
        jac.fill(wider.data, X)
        assert_allclose(wider.toarray(), np.diag(2 * X))

    dense = np.empty((12, 12))
    warmed(jacobian(branching, format="dense", replay=replay), X).fill(dense, -X)
    assert_allclose(dense, jac(-X).toarray())


@pytest.mark.parametrize("options", [{"sparsity": np.eye(12)}, {"sparsity": np.eye(12), "format": "banded"}])
def test_a_kernel_checks_the_entries_that_a_given_pattern_lacks(options):
    jac = warmed(jacobian(lambda x, c: x * x + c * x[0], replay=True, **options), X, 0.0)
    assert_allclose(stored(jac(X, 0.0)).ravel(), 2 * X)
    with pytest.raises(ValueError, match="lacks it"):
        jac(X, 1.0)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize(
    ("buffer", "error", "message"),
    [
        ([0.0] * 12, TypeError, "NumPy array"),
        (sp.eye_array(12, format="csr"), TypeError, "J.data"),
        (np.zeros(12, np.float32), TypeError, "float64"),
        (np.zeros(12, ">f8"), TypeError, "float64"),
        (np.zeros(11), ValueError, r"shape \(12,\)"),
        (np.zeros(13), ValueError, r"shape \(12,\)"),
        (np.zeros((3, 4)), ValueError, r"shape \(12,\)"),
        (np.zeros(24)[::2], ValueError, "contiguous"),
        (read_only(np.zeros(12)), ValueError, "read-only"),
        (X, ValueError, "shares memory"),
    ],
)
def test_bad_buffers(buffer, error, message, replay):
    jac, before = warmed(jacobian(np.sin, replay=replay), X), pickle.dumps(buffer)
    with pytest.raises(error, match=message):
        jac.fill(buffer, X)
    assert pickle.dumps(buffer) == before


def test_value_is_nested_as_f_returns_it_and_does_not_run_f(counts):
    runs = []

    def f(x):
        runs.append(0)
        return {"grid": chain(x).reshape(3, 4), "rest": (x[0] * x[1], [x[2], 1.0])}

    jac, expected = jacobian(f, replay=True), f(POINTS[1])
    for _ in range(3):
        jac.value(X)
    runs.clear()
    counts.long_ways = 0
    value = jac.value(POINTS[1])
    assert (runs, counts.long_ways, jac.pattern) == ([], 0, None)
    assert_same(value["grid"], expected["grid"])
    assert_same(value["rest"][0], expected["rest"][0])
    assert_array_equal(value["rest"][1], expected["rest"][1])


def test_value_follows_branches_without_recording_each_time():
    recordings = []

    def f(x):
        recordings.append(type(x) is not np.ndarray)
        return x * int(x[0])

    jac = jacobian(f, replay=True, verify=False)
    for k in range(64):
        assert_array_equal(jac.value(np.array([k, 2.0])), [k * k, 2 * k])
    assert 0 < sum(recordings) <= 8


def test_a_point_outside_the_domain_reaches_f():
    jac = warmed(jacobian(lambda x: [math.log(x[0]) + x[1]], replay=True), np.ones(2))
    buffer = np.zeros(2)
    for call in jac, jac.value, jac.with_value, lambda x: jac.fill(buffer, x):
        with pytest.raises(ValueError, match="domain"):
            call(np.array([-1.0, 1.0]))
        warmed(jac, np.ones(2))
    assert not buffer.any()


@pytest.mark.parametrize("replay", [False, True])
def test_zero_times_infinity_is_still_zero(replay):
    jac = warmed(jacobian(lambda x: [x[1] * np.sqrt(x[0]), np.sqrt(x[0]) + x[1]], replay=replay), np.ones(2))
    assert jac(np.zeros(2)).toarray().tolist() == [[0, 0], [np.inf, 1]]


def test_threads_with_their_own_arguments_share_a_derivative():
    x = np.linspace(1, 2, 5000)
    jac = jacobian(lambda x, k: k * np.sin(x), replay=True, workers=2)

    def work(seed):
        for k in np.random.default_rng(seed).integers(1, 4, 4).repeat(25).tolist():
            assert_allclose(jac(x, k).data, k * np.cos(x), atol=1e-14)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))


def test_a_replayed_ipopt_problem_runs_neither_function(counts):
    def problem(**options):
        return IpoptProblem(lambda x: (runs.append(0), energy(x))[1], lambda x: (chain(x), x[0] * x[5]), X, **options)

    def callbacks(p, x):
        return p.objective(x), p.gradient(x), p.constraints(x), p.jacobian(x), p.hessian(x, np.r_[x, 2], x[0])

    runs = []
    expected, replayed = callbacks(problem(), X), problem(replay=True)
    for x in POINTS[1:4]:
        callbacks(replayed, x)
    runs.clear()
    counts.long_ways = 0
    for found, first in zip(callbacks(replayed, X), expected, strict=True):
        assert_allclose(found, first, rtol=1e-12)
    assert (runs, counts.long_ways) == ([], 0)


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize(
    ("holder", "gains"),
    [
        (lambda data: (data, 1), lambda p: p[0]),
        (lambda data: [[data]], lambda p: p[0][0]),
        (lambda data: sp.csr_array((data, np.arange(3), np.arange(4))), lambda p: p.diagonal()),
    ],
)
def test_fill_never_overwrites_an_argument(holder, gains, replay):
    data, x = np.array([1.0, 2, 3]), np.ones(3)
    jac, argument = jacobian(lambda x, p: gains(p) * x**2, replay=replay), holder(data)
    for _ in range(6):
        with pytest.raises(ValueError, match="shares memory"):
            jac.fill(data, x, argument)
        jac.fill(np.empty(3), x, argument)
    assert data.tolist() == [1, 2, 3]


def test_one_overflow_does_not_hide_the_end_of_the_domain():
    jac = jacobian(lambda x, p: [math.log(x[0]) * p], replay=True)
    for p in [1.0] * 5 + [np.inf] + [1.0] * 5:
        jac(np.array([2.0]), p)
    with pytest.raises(ValueError, match=r"domain|positive"):
        jac(np.array([-1.0]), 1.0)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_value_spreads_a_nan_as_f_does():
    jac = jacobian(lambda x: np.eye(2) @ np.sqrt(x), replay=True)
    for _ in range(4):
        assert_array_equal(jac.value(np.array([1.0, 4])), [1, 2])
    assert np.isnan(jac.value(np.array([-1.0, 4]))).all()
