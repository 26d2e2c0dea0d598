"""Our side of each benchmark workload runs, and the comparison notices a result that differs."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsetrace as st
from benchmarks import branches, pattern_floor, solves
from benchmarks.case import Case, disagreement
from benchmarks.irregular import IRREGULAR
from benchmarks.suite import OURS, SUITE, Job
from benchmarks.tools import with_sparsetrace
from benchmarks.workloads import WORKLOADS


def difference(f, x, directions, h=1e-4):
    """The central difference along each of the directions in turn."""
    if not len(directions):
        return np.asarray(f(x))
    step, rest = h * directions[0], directions[1:]
    return (difference(f, x + step, rest) - difference(f, x - step, rest)) / (2 * h)


@pytest.mark.parametrize("name", SUITE)
def test_workload_matches_differences(name, tmp_path):
    workload, records = SUITE[name], []
    pytest.importorskip(workload.needs)
    case = Case(Job(name, 100, OURS), records.append, tmp_path, 0)
    with_sparsetrace(case)
    assert [record.note for record in records if record.note] == []
    results = {stage: sp.load_npz(tmp_path / f"{name}-100-{stage}.npz") for stage in ("detection", "first", "later")}

    u, v = np.random.default_rng(0).uniform(-1, 1, (2, len(case.x)))
    for stage, point in ("first", case.x), ("later", case.later_x):
        product = u @ results[stage] @ v if workload.hessian else results[stage] @ v
        expected = difference(case.f, point, [u, v] if workload.hessian else [v])
        np.testing.assert_allclose(product, expected, rtol=0, atol=1e-5 * np.abs(expected).max())
        assert results["detection"][results[stage].nonzero()].all()


def test_disagreements_are_named():
    ours, upper = sp.csr_array(np.eye(2)), sp.csr_array([[1.0, 1.0], [0.0, 1.0]])
    assert disagreement(ours * (1 + 1e-12), ours, 1e-9) == ""
    assert disagreement(upper, ours, 1e-9).startswith("VALUES")
    assert disagreement(ours * np.nan, ours, 1e-9).startswith("VALUES")
    assert "1 entries that ours lacks, and lacks 0" in disagreement(upper.astype(bool), ours.astype(bool), 0)


@pytest.mark.parametrize("name", WORKLOADS | IRREGULAR)
def test_the_compiled_derivative_of_each_workload_equals_the_first(name):
    workload = (WORKLOADS | IRREGULAR)[name]
    pytest.importorskip(workload.needs)
    f, x, later_x = workload.at(400)
    make = st.hessian if workload.hessian else st.jacobian
    derivative, expected = make(f, replay=True), make(f)(later_x).data
    for point in x, x, x, later_x:
        value, matrix = derivative.with_value(point)
    assert derivative._to_derivative is not None
    np.testing.assert_allclose(matrix.data, expected, atol=1e-13 * abs(expected).max())
    np.testing.assert_allclose(value, f(later_x), atol=1e-12 * abs(value).max())


def test_the_branches_benchmark_checks_and_times_itself(capsys):
    branches.main(quick=True)
    assert "Ten times the cells" in capsys.readouterr().out


def test_the_floor_under_a_pattern_finds_the_same_one():
    f, x, _ = SUITE["channel-flow"].at(100)
    assert (pattern_floor.bare_pattern(f, x, hessian=False, verify=True) != st.jacobian_sparsity(f, x)).nnz == 0


def test_free_callbacks_repeat_the_solve_under_ipopt(capsys):
    pytest.importorskip("casadi")
    pytest.importorskip("cyipopt")
    from benchmarks import ipopt_floor

    ipopt_floor.main(quick=True)
    assert "free callbacks" in capsys.readouterr().out


def test_each_whole_solve_agrees_with_its_peer(capsys):
    assert solves.main(quick=True) == 0
    assert "Robertson, odeint" in capsys.readouterr().out
