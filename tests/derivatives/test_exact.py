import inspect
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

from sparsetrace.coloring import color_hessian, color_jacobian
from sparsetrace.derivatives import gradient, hessian, jacobian, lagrangian_hessian, sweeps
from sparsetrace.errors import LimitError

from .oracles import assert_close, by_complex_step, chain

X = np.linspace(0.3, 1.9, 9)
both_modes = pytest.mark.parametrize("replay", [False, True])


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def arrow(x):
    return np.r_[x @ x, x[0] * x[1:]]


def random_program(seed):
    """An analytic function of 12 inputs, made of array operations."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.1)
    operations = [
        lambda a, b, k: a + b[k],
        lambda a, b, k: a * np.sin(b),
        lambda a, b, k: a[k] / (2 + b**2),
        lambda a, b, k: np.roll(a, k[0]) - np.exp(-b * b),
        lambda a, b, k: matrix @ np.tanh(a),
        lambda a, b, k: np.where(k % 2 == 0, np.sqrt(1 + a * a), b),
        lambda a, b, k: np.cumsum(a.reshape(4, 3), axis=1).ravel() * np.cos(b[k[0]]),
    ]
    steps = [(rng.choice(operations), *rng.integers(count, size=2), rng.permutation(12)) for count in range(1, 9)]

    def f(x):
        arrays = [x]
        for operation, i, j, k in steps:
            arrays.append(operation(arrays[i], arrays[j], k))
        return np.concatenate(arrays[-3:])

    return f


@both_modes
def test_random_programs(replay):
    for seed in range(15):
        f, rng = random_program(seed), np.random.default_rng(seed)
        jac = jacobian(f, replay=replay)
        for x in rng.normal(size=(3, 12)):
            assert_close(jac(x), by_complex_step(f, x))


@both_modes
def test_gradient_and_hessian_of_rosenbrock(replay):
    grad, hess = gradient(rosenbrock, replay=replay), hessian(rosenbrock, replay=replay)
    for x in X, X[::-1], np.zeros(9), X[:4]:
        assert_close(grad(x), rosen_der(x))
        assert_close(hess(x), rosen_hess(x))
        assert_close(hess.with_value(x)[0], rosen(x))
    assert hess.coloring.ncolors == 3


@both_modes
def test_the_lagrangian_pattern_does_not_come_from_the_first_weights(replay):
    hess = lagrangian_hessian(lambda x, k: [k * x[0] ** 3, x[1] * x[2]], replay=replay)
    x = np.array([2.0, 3.0, 4.0])
    assert hess(x, np.zeros(2), 1.0).nnz == 3
    assert_close(hess(x, [1, 5], 2.0), [[24, 0, 0], [0, 0, 5], [0, 5, 0]])
    assert_close(hess(x, v=[1, 0], k=3.0), np.diag([36, 0, 0]))
    assert_close(lagrangian_hessian(lambda t, x: t * x**2, argnums=1)(3.0, x, [1, 2, 3]), np.diag([6, 12, 18]))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@both_modes
def test_infinities_and_nans_spoil_nothing_else(replay):
    assert_array_equal(jacobian(lambda x: np.sqrt(x[0]) + x[1], replay=replay)([0.0, 1.0]).toarray(), [[np.inf, 1]])
    f, x = lambda x: np.where(x > 0, np.sqrt(x), 0), np.array([-1.0, 0.0, 4.0])
    assert_close(jacobian(f, replay=replay)(x), np.diag([0, 0, 0.25]))
    assert_close(gradient(lambda x: f(x).sum(), replay=replay)(x), [0, 0, 0.25])
    assert_close(hessian(lambda x: f(x).sum(), replay=replay)(x), np.diag([0, 0, -1 / 32]))
    assert_close(hessian(lambda x: (np.log(x) / x, x @ x)[1], replay=replay)(x), 2 * np.eye(3))
    assert_close(lagrangian_hessian(np.sqrt, replay=replay)(x, [0, 0, 1]), np.diag([0, 0, -1 / 32]))


@both_modes
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(np.abs(x) ** 2),
        lambda x: np.linalg.norm(x) ** 2,
        lambda x: np.square(np.hypot(*x)),
        lambda x: abs(x[0] + 1j * x[1]) ** 2,
        lambda x: (radius := np.sqrt(x @ x)) * radius,
    ],
)
def test_the_square_of_a_magnitude_is_smooth_at_zero(f, replay):
    grad, hess = gradient(f, replay=replay), hessian(f, replay=replay)
    for x in np.array([3.0, -4.0]), np.zeros(2):
        assert_close(grad(x), 2 * x)
        value, H = hess.with_value(x)
        assert_close(H, 2 * np.eye(2))
        assert_close(value, x @ x)


def test_the_square_of_a_root_keeps_its_domain():
    value, J = jacobian(lambda x: np.sqrt(x) ** 2).with_value([-1.0, 0.0, 4.0])
    assert_array_equal([value, J.data], [[np.nan, 0, 4], [np.nan, 1, 1]])


@both_modes
@pytest.mark.parametrize(
    "holds",
    [
        lambda x, k: k == 0,
        lambda x, k: not k,
        lambda x, k: np.floor(x[0] + 0.5) == 0,
        lambda x, k: np.maximum(x[0] - 1, 0) == 0,
        lambda x, k: x[0] + 1 == np.max(x + np.array([1, 0])),
    ],
)
def test_an_equality_that_holds_nearby_keeps_its_arm(holds, replay):
    jac = jacobian(lambda x, k: x if holds(x, k) else 7 * x, replay=replay)
    assert_close(jac(np.zeros(2), 0.0), np.eye(2))


@both_modes
def test_an_equality_that_holds_only_here_gives_way_to_an_arm_of_the_same_value(replay):
    jac = jacobian(lambda x, k: (2 * x if x[0] == 0 else 3 * x) * (1 if k == 0 else 7), replay=replay)
    # At [0, 1] the second output jumps, and keeps its arm. The first is 3 * x[0] everywhere.
    for x, slope in ([0, 0], 3), ([0, 1], 2), ([1, 1], 3), ([0, 0], 3), ([1, 0], 3):
        assert_close(jac(x, 0.0), np.diag([3, slope]))


def test_a_tie_is_shared_whatever_the_seeds():
    assert_close(jacobian(lambda x: np.maximum(x[0], x[1]))([1.0, 1.0]), [[0.5, 0.5]])


def test_everything_that_f_reads_stays_live():
    state = {"gain": 0.0, "matrix": np.eye(3)}
    jac = jacobian(lambda x: state["gain"] * x[::-1] + state["matrix"] @ x)
    assert_close(jac(np.ones(3)), np.eye(3))
    coloring = jac.coloring
    state["gain"] = 2.0
    assert_close(jac(np.ones(3)), np.eye(3) + 2 * np.eye(3)[::-1])
    assert jac.coloring is coloring
    state["matrix"][0, 1] = 5
    assert_close(jac(np.ones(3)), state["matrix"] + 2 * np.eye(3)[::-1])


@both_modes
def test_the_pattern_widens_over_more_branches_than_could_be_listed(replay):
    def f(x):
        return [x[k - 1] ** 2 if x[k] > 0 else x[k] * x[k - 2] for k in range(40)]

    jac, sizes = jacobian(f, replay=replay), []
    for x in np.random.default_rng(0).normal(size=(14, 40)):
        assert_close(jac(x), by_complex_step(f, x))
        sizes.append(jac.pattern.nnz)
    assert sizes == sorted(sizes)
    assert sizes[-1] == 120 and (sizes[0] == 120) == replay  # a replayed tape has both arms


@both_modes
def test_nested_inputs_and_outputs(replay):
    def f(state, gain, z):
        return {"a": gain * state["u"] * z, "b": (state["v"] ** 2, [z, 1.0])}

    jac = jacobian(f, argnums=(2, 0), replay=replay)
    for _ in range(2):
        value, J = jac.with_value({"u": np.array([[1.0, 2.0]]), "v": 3}, 10.0, 4.0)
        assert_close(J, [[10, 40, 0, 0], [20, 0, 40, 0], [0, 0, 0, 6], [1, 0, 0, 0], [0, 0, 0, 0]])
        assert (value["a"].tolist(), value["b"][0], value["b"][1].tolist()) == ([[40, 80]], 9, [4, 1])


def test_the_gradient_has_the_shape_of_its_input():
    assert_close(gradient(lambda a: (a**2).sum())(np.ones((2, 3))), np.full((2, 3), 2))
    assert gradient(lambda t: t**2)(3.0) == 6
    assert_close(gradient(lambda a, t: t * a.sum(), argnums=(0, 1))(np.ones(2), 3.0), [3, 3, 2])


def test_it_has_the_signature_of_f():
    def f(t, y, *, args=1.0, self=1.0):
        return args * self * t * y

    jac = jacobian(f, argnums=1)
    assert inspect.signature(jac) == inspect.signature(f)
    assert_close(jac(2.0, y=np.ones(2), args=3.0, self=5.0), 30 * np.eye(2))
    assert_close(jacobian(lambda t=2.0, y=None: t * y, argnums=1)(y=np.ones(2)), 2 * np.eye(2))


@both_modes
def test_a_function_that_fills_an_argument(replay):
    def f(x, result):
        result[:-1] += np.diff(x) ** 2

    jac, result = jacobian(f, out=1, replay=replay), np.ones(3)
    for scale in 1, 2:
        value, J = jac.with_value(scale * np.array([0.0, 1.0, 3.0]), result)
        assert_close(J, scale * np.array([[-2, 2, 0], [0, -4, 4], [0, 0, 0]]))
        assert_close(value, [1 + scale**2, 1 + 4 * scale**2, 1])
    assert_array_equal(result, 1)


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "dense"])
def test_results_share_nothing(format):
    jac = jacobian(chain, format=format, replay=True)
    first = jac(X)
    assert getattr(first, "format", "dense") == format
    for array in [first] if format == "dense" else [v for v in vars(first).values() if isinstance(v, np.ndarray)]:
        array[:] = 0
    jac.pattern.indices[:] = 0
    assert_close(jac(X), by_complex_step(chain, X))


def test_bands_cover_every_branch_and_time():
    def f(t, y):
        return y * np.r_[y[2:], 0, 0] if t > 1 else np.r_[0, y[:-1]] ** 2

    jac = jacobian(f, argnums=1, format="banded")
    for t in 0.0, 2.0:
        assert_close(sp.dia_array((jac(t, X), [2, 1, 0, -1]), shape=(9, 9)), by_complex_step(lambda y, t=t: f(t, y), X))
        assert jac.bands == (1, 2)


def test_an_entry_outside_the_bands_is_refused():
    jac = jacobian(np.roll, format="banded")
    jac(X, 0)
    with pytest.raises(ValueError, match="outside the 0 lower and 0 upper bands"):
        jac(X, 1)


@pytest.mark.parametrize("partition", ["column", "row", "both"])
@pytest.mark.parametrize("decompression", ["direct", "substitution"])
@pytest.mark.parametrize("chunked", [False, True])
def test_any_given_coloring_is_used(partition, decompression, chunked, monkeypatch):
    if chunked:
        monkeypatch.setattr(sweeps, "MAX_PRODUCT_CELLS", 1)
    x = np.linspace(1, 2, 40)
    expected = by_complex_step(arrow, x)
    coloring = color_jacobian(expected, partition, decompression)
    jac = jacobian(arrow, sparsity=coloring)
    assert_close(jac(x), expected)
    assert jac.coloring is coloring


def test_patterns_and_colorings_of_hessians():
    H = rosen_hess(X)
    for sparsity in np.tril(H), color_hessian(H, "substitution"), color_jacobian(H, "row"):
        assert_close(hessian(rosenbrock, sparsity=sparsity)(X), H)
    assert_close(jacobian(chain, sparsity=color_hessian(H))(X), by_complex_step(chain, X))


@both_modes
def test_a_given_pattern_may_lack_only_zeros(replay):
    jac = jacobian(lambda x, p: x**2 + p * x[::-1], sparsity=np.eye(2), replay=replay)
    J = jac(np.array([1.0, 2.0]), 0.0)
    assert J.data.tolist() == [2, 4]
    with pytest.raises(ValueError, match=r"entry \(0, 1\) of the derivative is 3 here"):
        jac(np.array([1.0, 2.0]), 3.0)


def test_memory_stays_bounded_with_many_colors(monkeypatch):
    monkeypatch.setattr(sweeps, "MAX_PRODUCT_CELLS", 1 << 16)
    x = np.linspace(1, 2, 1500)
    pattern = sp.lil_array(sp.eye_array(1500))
    pattern[0, :] = pattern[:, 0] = 1
    jac = jacobian(arrow, sparsity=color_jacobian(pattern, "column"))
    tracemalloc.start()
    J = jac(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert jac.coloring.ncolors == 1500
    assert peak < 1500 * 1500 * 8 / 4
    assert_close(J @ x, 2 * arrow(x))


@pytest.mark.parametrize("f", [lambda x: np.ones(2), lambda x: np.floor(x[:2]), lambda x: x[:0]])
def test_a_jacobian_without_entries(f):
    value, J = jacobian(f).with_value(X)
    assert (J.shape, J.nnz) == ((len(f(X)), 9), 0)
    assert_array_equal(value, f(X))


@both_modes
def test_threads_can_share_it(replay):
    f = lambda x: chain(x) if x[0] > 0 else arrow(x)
    jac, points = jacobian(f, replay=replay), np.random.default_rng(0).normal(size=(40, 9))
    with ThreadPoolExecutor(4) as pool:
        for x, J in zip(points, pool.map(jac, points), strict=True):
            assert_close(J, by_complex_step(f, x))


def test_it_can_be_pickled():
    jac = jacobian(chain, replay=True, format="dense")
    expected = jac(X)
    assert_array_equal(pickle.loads(pickle.dumps(jac))(X), expected)


def test_workers_share_the_colors():
    f, x = lambda x: np.cumsum(x) ** 2, np.linspace(1, 2, 40)
    assert_close(jacobian(f, workers=2)(x), by_complex_step(f, x))


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("diagonal", [0, 1])
def test_a_hessian_with_many_colors_is_exactly_symmetric(workers, diagonal):
    rng = np.random.default_rng(0)
    x, (i, j) = rng.random(60), np.nonzero(np.triu(rng.random((60, 60)) < 0.25, 1))
    weights, expected = rng.random(len(i)), diagonal * np.diag(np.exp(x))
    expected[i, j] = expected[j, i] = weights

    def f(x):
        return np.sum(weights * x[i] * x[j]) + (np.sum(np.exp(x)) if diagonal else 0)

    hess = hessian(f, workers=workers)
    drafted = hess(x).toarray()
    assert hess.coloring.ncolors > 16
    for found in drafted, hess(x).toarray():
        assert_close(found, expected)
        assert_array_equal(found, found.T)


def test_what_it_shows():
    jac = jacobian(chain)
    assert jac.pattern is jac.coloring is jac.bands is None
    jac(X)
    assert_array_equal(jac.pattern.toarray(), by_complex_step(chain, X) != 0)
    assert repr(jac) == "<Jacobian of chain, exact: 9 x 9, 25 entries, 3 colors>"


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda: jacobian(3), TypeError, "callable"),
        (lambda: jacobian(chain, argnums="x"), TypeError, "argnums"),
        (lambda: jacobian(chain, backend="2-point"), ValueError, "'forward-difference'"),
        (lambda: jacobian(chain, format="lil"), ValueError, "'banded'"),
        (lambda: jacobian(chain, sparsity="auto"), ValueError, "'probe'"),
        (lambda: jacobian(chain, sparsity="probe"), ValueError, "central-difference"),
        (lambda: jacobian(chain, bounds=(0, 1)), ValueError, "bounds"),
        (lambda: jacobian(chain, backend="complex-step", replay=True), ValueError, "no tape"),
        (lambda: jacobian(chain, workers=0), ValueError, "workers"),
        (lambda: jacobian(chain, argnums=1)(X), ValueError, "argument 1"),
        (lambda: jacobian(chain, sparsity=np.eye(3))(X), ValueError, r"shape \(3, 3\)"),
        (lambda: jacobian(chain, max_tape_bytes=200)(X), LimitError, "max_tape_bytes"),
        (lambda: hessian(rosenbrock, sparsity=np.ones((2, 3))), ValueError, "square"),
        (lambda: gradient(chain)(X), ValueError, "use jacobian"),
        (lambda: hessian(chain)(X), ValueError, "use lagrangian_hessian"),
        (lambda: lagrangian_hessian(chain)(X), TypeError, r"\(x, v\)"),
        (lambda: lagrangian_hessian(chain)(X, [1.0]), ValueError, "each of the 9 outputs"),
    ],
)
def test_bad_input(action, error, message):
    with pytest.raises(error, match=message):
        action()
