import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.optimize import rosen_hess

from sparsetrace.derivatives import trace
from sparsetrace.errors import BranchError

from .oracles import assert_close, by_complex_step, chain, counted

X = np.linspace(0.3, 1.9, 9)
BITS = np.array([1, 2, 4], np.uint64)


def switch(x):
    return [x[1] ** 2 if x[0] > 0 else x[2] ** 3, x[0]]


@pytest.mark.parametrize("shape", [(9,), (9, 1), (9, 21), (9, 0)])
def test_products_with_any_seed(shape):
    seed, J = np.random.default_rng(0).normal(size=shape[::-1]).T, by_complex_step(chain, X)
    f, calls = counted(chain)
    tape = trace(f, np.ones(9))
    for x in np.zeros(9), X:
        forward, reverse = tape.jvp(x, seed), tape.vjp(x, seed)
    assert_close(forward, J @ seed)
    assert_close(reverse, seed.T @ J)
    assert len(calls) == 2
    residuals = trace(lambda x: ((x[1:] - x[:-1] ** 2) ** 2, (1 - x[:-1]) ** 2), np.ones(9))
    assert_close(residuals.hvp(X, seed, np.repeat([100, 1], 8)), rosen_hess(X) @ seed)


def test_a_sparse_seed():
    assert_close(trace(chain, X).jvp(X, sp.eye_array(9)), by_complex_step(chain, X))


@pytest.mark.parametrize("local", [False, True])
def test_products_are_right_on_another_branch(local):
    tape = trace(switch, np.ones(3), local=local)
    for x, slope, curvature in ([1, 2, 3], [0, 4, 0], [0, 2, 0]), ([-1, 2, 3], [0, 0, 27], [0, 0, 18]):
        assert_close(tape.jvp(x, np.eye(3)), [slope, [1, 0, 0]])
        assert_close(tape.vjp(x, [1, 0]), slope)
        assert_close(tape.hvp(x, np.ones(3), [1, 1]), curvature)


def test_dependencies_cover_every_branch_unless_local():
    everywhere, here = trace(switch, np.ones(3)), trace(switch, np.ones(3), local=True)
    assert_array_equal(everywhere.forward_dependency(BITS), [6, 1])
    assert_array_equal(everywhere.reverse_dependency(BITS[:2, None]), [[2], [1], [1]])
    assert_array_equal(here.forward_dependency(BITS), [2, 1])
    assert_array_equal(here.reverse_dependency(BITS[:2]), [2, 1, 0])


def test_too_many_branches_rule_out_only_the_dependency_sweeps():
    tape = trace(lambda x: x + sum([v * v for v in x if v > 0]), np.ones(3), max_paths=2)
    assert_close(tape.jvp([1, -1, 2], np.ones(3)), [7, 7, 7])
    with pytest.raises(BranchError):
        tape.forward_dependency(BITS)


def test_several_inputs_and_outputs_each_get_their_slice():
    tape = trace(lambda a, k, s: (k * a * s["t"], s["t"] ** 2), np.ones((1, 2)), 10.0, {"t": 1.0}, argnums=(0, 2))
    J = np.array([[40, 0, 20], [0, 40, 30], [0, 0, 8]])
    for x in [2, 3, 4], (np.array([[2, 3]]), {"t": 4}):
        assert_close(tape.jvp(x, np.eye(3)), J)
        assert_close(tape.vjp(x, np.eye(3)), J)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda tape: tape.jvp(np.ones(4), np.ones(3)), ValueError, "flat vector of 3"),
        (lambda tape: tape.jvp(np.ones(3), np.ones(2)), ValueError, r"S must have shape \(3,\)"),
        (lambda tape: tape.vjp(np.ones(3), np.ones((3, 2))), ValueError, "for 2 outputs"),
        (lambda tape: tape.jvp(np.ones(3), 1j * np.ones(3)), TypeError, "real numbers"),
        (lambda tape: tape.hvp(np.ones(3), np.ones(3)), ValueError, "needs weights"),
        (lambda tape: tape.hvp(np.ones(3), np.ones(3), [1]), ValueError, "each of the 2 outputs"),
    ],
)
def test_bad_input(action, error, message):
    with pytest.raises(error, match=message):
        action(trace(switch, np.ones(3)))


def switched(gain, x, out, *, power):
    out[:] = gain * x**power if x[0] > 0 else x[::-1]


def test_a_pickled_tape_is_of_the_call_as_it_was_traced():
    x = np.array([1.0, 2.0])
    tape = trace(switched, 3.0, x, np.zeros(2), argnums=1, varying=0, out=2, local=True, kwargs={"power": 2})
    x *= -1
    copy = pickle.loads(pickle.dumps(tape))
    assert copy.forward_dependency(np.array([1, 2], np.uint64)).tolist() == [1, 2]
    assert_close(copy.jvp([1.0, 2.0], np.eye(2)), np.diag([6, 12]))
    assert_close(copy.jvp(x, np.eye(2)), [[0, 1], [1, 0]])


def test_a_pickle_holds_no_nodes_and_is_checked_as_a_call_is():
    assert len(pickle.dumps(trace(np.sort, np.arange(100.0), local=True))) < 1500
    load, (f, x) = trace(np.diff, np.ones(3)).__reduce__()
    assert load(f, np.ones(5)).shape == (4, 5)
    for damage in {"argnums": (7,)}, {"max_tape_bytes": -1}, {"zeros": "mbtrix"}:
        with pytest.raises(ValueError, match=next(iter(damage))):
            load(f, x, **damage)
