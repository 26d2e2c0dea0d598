"""Blocks, given bands, slices of arguments, products with a Hessian, and the arguments of an Ipopt problem."""

import pickle
from collections import namedtuple

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit, minimize, rosen, rosen_hess, rosen_hess_prod

import sparsetrace as st

from .oracles import assert_close, by_complex_step, chain

RNG = np.random.default_rng(0)
CALLS = range(6)  # enough to reach the compiled kernel


def reactor(state, heating):
    rate = state["c"] * np.exp(-1 / state["T"])
    return {"rate": rate, "heat": (heating**2 + rate.sum(), heating * state["c"][0])}


@pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "complex-step"}])
def test_blocks_are_nested_by_output_and_then_by_input(options):
    jac = st.jacobian(reactor, (0, 1), format="blocks", **options)
    args = lambda x: ({"c": x[:4].reshape(2, 2), "T": x[4]}, x[5])
    for _ in CALLS:
        x = RNG.uniform(1, 2, 6)
        whole = by_complex_step(lambda x: reactor(*args(x)), x)
        J = jac(*args(x))
        blocks = [[state["c"], state["T"], heating] for state, heating in (J["rate"], *J["heat"])]
        assert [[block.shape for block in row] for row in blocks] == [[(m, 4), (m, 1), (m, 1)] for m in (4, 1, 2)]
        assert_close(sp.block_array(blocks), whole)
        buffer = np.empty(jac.pattern.nnz)
        jac.fill(buffer, *args(x))
        assert_close(buffer, np.concatenate([block.data for row in blocks for block in row]))


def test_one_array_in_and_out_is_one_block():
    x = RNG.random(4)
    assert_close(st.jacobian(chain, format="blocks")(x), by_complex_step(chain, x))
    (block,) = st.jacobian(chain, (0,), format="blocks")(x)
    assert_close(block, by_complex_step(chain, x))


@pytest.mark.parametrize("replay", [False, True])
def test_blocks_of_a_hessian(replay):
    Pair = namedtuple("Pair", "head tail")
    hess = st.hessian(lambda pair: rosen(np.r_[pair.head, pair.tail]), format="blocks", replay=replay)
    for split in [2] * 6 + [3] * 6:  # the tape stays the same
        x = RNG.random(5)
        H = hess(Pair(x[:split], x[split:]))
        assert_close(H.head.tail, rosen_hess(x)[:split, split:])
        assert_close(sp.block_array(H), rosen_hess(x))


def test_blocks_follow_outputs_that_are_renamed():
    jac = st.jacobian(lambda x, name: {name: x**2}, format="blocks", replay=True)
    for name in "aaaaaabbbbbb":
        assert_close(jac(np.ones(2), name)[name], 2 * np.eye(2))


@pytest.mark.parametrize("replay", [False, True])
def test_given_bands(replay):
    rhs = lambda t, y: 1e3 * np.diff(y, 2, prepend=1, append=0) - y**3
    jac = st.jacobian(rhs, 1, format="banded", bands=(2, 1), replay=replay)
    assert jac.bands == (2, 1)
    for _ in CALLS:
        y = RNG.random(5)
        assert_close(sp.dia_array((jac(0.0, y), [1, 0, -1, -2]), (5, 5)), by_complex_step(lambda y: rhs(0, y), y))
    assert solve_ivp(rhs, (0, 1), y, "LSODA", jac=jac, lband=2, uband=1).success
    with pytest.raises(ValueError, match=r"entry \(0, 1\) lies outside"):
        st.jacobian(rhs, 1, format="banded", bands=(1, 0), replay=replay)(0.0, y)


@pytest.mark.parametrize(
    ("options", "error"),
    [({"bands": 1}, TypeError), ({"bands": (1, -1)}, ValueError), ({"bands": (1, 1), "format": "csr"}, ValueError)],
)
def test_bad_bands(options, error):
    with pytest.raises(error, match="bands"):
        st.jacobian(chain, **{"format": "banded"} | options)


@pytest.mark.parametrize("replay", [False, True])
def test_a_slice_of_arguments(replay):
    polynomial = lambda t, *p, scale=1: scale * sum(c * t**k for k, c in enumerate(p))
    jac, t = st.jacobian(polynomial, slice(1, None), format="dense", replay=replay), np.arange(5.0)
    for count in [2] * 5 + [3] * 5:
        assert_close(jac(t, *RNG.random(count), scale=2), 2 * np.vander(t, count, increasing=True))
    assert_close(curve_fit(polynomial, t, 1 + 2 * t, [0, 0], jac=jac)[0], [1, 2], 1e-9)
    assert st.jacobian_sparsity(polynomial, t, 1.0, 2.0, argnums=slice(1, None), varying=slice(1)).shape == (5, 2)
    assert_close(st.gradient(lambda t, a, b: t * a * b, slice(1, 3))(2.0, 3.0, b=5.0), [10, 6])
    assert_close(st.lagrangian_hessian(lambda *x: x[0] * x[1], slice(None))(1.0, 1.0, [3.0]), [[0, 3], [3, 0]])
    with pytest.raises(ValueError, match="must name an argument"):
        jac(t)
    with pytest.raises(TypeError, match="argnums"):
        st.jacobian(polynomial, slice(0.5))


def scaled_rosen(x, scale):
    return scale * rosen(x)


@pytest.mark.parametrize("replay", [False, True])
def test_hessp(replay):
    product = pickle.loads(pickle.dumps(st.hessp(scaled_rosen, replay=replay)))
    for scale in CALLS:
        x, p = RNG.random((2, 6))
        assert_close(product(x, p, scale + 1.0), (scale + 1) * rosen_hess_prod(x, p))
    assert_close(product(x=x, p=p, scale=2.0), 2 * rosen_hess_prod(x, p))
    gradient = st.gradient(scaled_rosen, replay=True)
    result = minimize(scaled_rosen, np.full(4, 0.9), (2.0,), "trust-ncg", gradient, hessp=product, tol=1e-9)
    assert_close(result.x, np.ones(4), 1e-6)


def test_hessp_never_forms_the_hessian():
    n = 100_000
    assert_close(st.hessp(lambda x: np.sum(x) ** 2)(np.ones(n), np.ones(n)), np.full(n, 2.0 * n))


def test_bad_calls_of_hessp():
    with pytest.raises(TypeError, match=r"\(x, p\)"):
        st.hessp(rosen)(np.ones(3))
    with pytest.raises(ValueError, match="each of the 3 inputs"):
        st.hessp(rosen)(np.ones(3), np.ones(2))
    with pytest.raises(ValueError, match="one output"):
        st.hessp(chain)(np.ones(3), np.ones(3))


@pytest.mark.parametrize("replay", [False, True])
def test_ipopt_arguments_may_change_in_place(replay):
    weights = np.zeros(2)
    objective, constraints = lambda x, w, k: w @ x**k, lambda x, w, k: x[0] * x[1] * w[0] if w[0] else x[0]
    problem = st.IpoptProblem(objective, constraints, np.ones(2), args=(weights, 2), replay=replay)
    assert_close(problem.jacobian([3, 4]), [1, 0])
    weights[:] = 5, 7
    for _ in CALLS:
        assert (problem.objective([3, 4]), *problem.constraints([3, 4])) == (157, 60)
        assert_close(problem.gradient([3, 4]), [30, 56])
        assert_close(problem.jacobian([3, 4]), [20, 15])
        assert_close(problem.hessian([3, 4], [2], 1), [10, 10, 14])
