"""`minimize_ipopt`, against cyipopt's own."""

import inspect
import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sparsetrace import solvers
from sparsetrace.frontend.running.effects import noting_effects
from tests.solvers.watching import calls_of

cyipopt = pytest.importorskip("cyipopt")
pytestmark = pytest.mark.usefixtures("eager")
START, BOUNDS, QUIET = np.array([1.0, 5, 5, 1]), [(1, 5)] * 4, {"sb": "yes"}


def cost(x, weight=1.0, *, offset=0.0):
    """Problem 71 of Hock and Schittkowski."""
    return weight * x[0] * x[3] * np.sum(x[:3]) + x[2] + offset


def product(x, least=0.0):
    return np.prod(x) - least


def sphere(x, *, radius):
    return x @ x - radius


DICTS = [{"type": "ineq", "fun": product, "args": (25,)}, {"type": "eq", "fun": sphere, "kwargs": {"radius": 40}}]
OBJECTS = [
    NonlinearConstraint(lambda x: [product(x), x @ x, x[1] ** 2], [25, 40, 1], [np.inf, 40, 20]),
    LinearConstraint(sp.csr_array([[0, 1, -1, 0.0]]), -3, 0.3),
]


def solve(module, fun=cost, **options):
    return module.minimize_ipopt(fun, START, bounds=BOUNDS, **{"options": dict(QUIET)} | options)


def test_the_signature_is_cyipopts_with_replay():
    ours, theirs = (inspect.signature(m.minimize_ipopt).parameters.values() for m in (solvers, cyipopt))
    assert [(p.name, p.default) for p in ours] == [*((p.name, p.default) for p in theirs), ("replay", True)]


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize("constraints", [(), DICTS, DICTS[1], OBJECTS], ids=["none", "dicts", "one", "objects"])
def test_results_and_multipliers_are_cyipopts(constraints):
    options = {"args": (2.0,), "kwargs": {"offset": 1.0}, "constraints": constraints, "tol": 1e-7}
    with calls_of(cyipopt.minimize_ipopt) as calls:
        ours = solve(solvers, **options)
    theirs = solve(cyipopt, **options)
    assert ours.success and isinstance(calls[0]["hess"](START), sp.coo_array)
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert_allclose(ours.info["mult_g"], theirs.info["mult_g"], atol=1e-3)


def test_ipopts_own_check_accepts_the_derivatives(tmp_path):
    log = tmp_path / "log"
    options = QUIET | {"derivative_test": "second-order", "output_file": str(log), "file_print_level": 5}
    given = dict(options)
    solve(solvers, constraints=[*OBJECTS, *DICTS[:1]], options=options)
    assert "No errors detected by derivative checker" in log.read_text()
    assert options == given


def test_given_derivatives_are_left_alone_and_the_rest_match_their_form():
    def hess(x):
        return 2 * np.eye(4)

    given = {"type": "eq", "fun": lambda x: x[0] * x[1] - 6, "jac": lambda x: np.array([x[1], x[0], 0, 0])}
    with calls_of(cyipopt.minimize_ipopt) as calls:
        result = solve(solvers, lambda x: (x @ x, 2 * x), jac=True, hess=hess, constraints=given)
    assert_allclose(result.x, [6**0.5, 6**0.5, 1, 1], atol=1e-6)
    assert calls[0]["hess"] is hess and calls[0]["constraints"][0]["jac"] is given["jac"]
    assert "hess" not in given


def test_one_trace_of_each_function_serves_all_its_derivatives():
    with calls_of(noting_effects) as traces:
        assert solve(solvers, constraints=DICTS).success
    assert len(traces) == 3


def test_the_structures_hold_on_a_branch_that_the_start_does_not_take():
    def gap(x):
        return x[0] * x[1] - 6 if x[1] > 4 else x[2] ** 2 * x[3] + x[0] * x[1] - 7

    with calls_of(cyipopt.minimize_ipopt) as calls:
        solve(solvers, constraints={"type": "eq", "fun": gap}, options=QUIET | {"max_iter": 0})
    (given,), x = calls[0]["constraints"], np.array([1.0, 2, 3, 4])
    assert given["jac"](x).toarray().tolist() == [[2, 1, 24, 9]] and given["jac"](START).nnz == 4
    assert given["hess"](x, np.ones(1)).toarray()[2].tolist() == [0, 0, 8, 6]


def test_limited_memory_gets_no_hessian():
    with calls_of(cyipopt.minimize_ipopt) as calls:
        assert solve(solvers, constraints=DICTS, options=QUIET | {"hessian_approximation": "limited-memory"}).success
    assert calls[0]["hess"] is None and callable(calls[0]["jac"])


def test_a_method_of_scipys():
    options = {"method": "SLSQP", "kwargs": {"offset": 1.0}, "constraints": DICTS, "options": {}}
    assert solve(solvers, **options).fun == pytest.approx(solve(cyipopt, **options).fun)


def test_a_constraint_that_cannot_be_traced():
    constraints = [DICTS[0], {"type": "eq", "fun": lambda x: sphere(np.frombuffer(x.tobytes()), radius=40)}]
    with pytest.warns(RuntimeWarning, match="tobytes") as caught:
        result = solve(solvers, constraints=constraints, tol=1e-6)
    assert len(caught) == 1 and result.fun == pytest.approx(17.0140173)


def test_a_constant_constraint():
    assert solve(solvers, constraints={"type": "ineq", "fun": lambda x: 1.0}).fun == pytest.approx(4)


def test_an_error_of_the_model_does_not_start_the_solve_over():
    with pytest.raises(ValueError, match=r"math domain error|expected a"):
        solve(solvers, constraints={"type": "ineq", "fun": lambda x: 3 + math.sqrt(x[1] - 4.999)})


def test_a_structure_that_is_outgrown_starts_the_solve_over():
    coupling, calls = np.zeros((1, 4)), []

    def gap(x):
        calls.append(None)
        coupling[0, 1] = len(calls) > 20
        return coupling @ x + x[0] ** 2 - 5

    with pytest.warns(RuntimeWarning, match="starts over"):
        result = solve(solvers, constraints={"type": "eq", "fun": gap}, tol=1e-6)
    assert result.x[0] ** 2 + result.x[1] == pytest.approx(5)


def test_a_refusal_in_the_middle_keeps_the_structures():
    calls = []

    def gap(x):
        calls.append(None)
        return sphere(np.frombuffer(x.tobytes()) if len(calls) > 12 else x, radius=40)

    with pytest.warns(RuntimeWarning, match="tobytes") as caught:
        result = solve(solvers, constraints=[DICTS[0], {"type": "eq", "fun": gap}], tol=1e-6)
    assert len(caught) == 1 and result.fun == pytest.approx(17.0140173)
