import re

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as hs
from scipy.optimize import Bounds

from examples import check_pattern
from sparsetrace import hessian_sparsity, jacobian_sparsity
from sparsetrace.testing import check_sparsity, strategies


def failure(*args, **kwargs):
    with pytest.raises(AssertionError) as caught:
        check_sparsity(*args, **kwargs)
    return caught.value


def without(pattern, *entries):
    pattern = sp.csr_array(pattern, copy=True)
    for entry in entries:
        pattern[entry] = False
    pattern.eliminate_zeros()
    return pattern


def stencil(x):
    return np.roll(x, 1) * x - np.roll(x, -3) ** 2


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_example(capsys):
    check_pattern.main()
    offset, branch, detected = capsys.readouterr().out.split("\n\n")
    row, column = map(int, re.findall(r"entry \((\d+), (\d+)\) is missing", offset)[0])
    assert row == column + 1
    assert "entry (11, 0) is missing from the pattern: the derivative of output[11] by level[0] is 1" in branch
    assert "No missing entry" in detected


def test_the_point_is_shrunk_to_the_one_coordinate_that_matters():
    error = failure(check_pattern.tanks, np.ones(50), pattern=np.eye(50))
    assert 3 <= error.point[0] <= 10
    assert (error.point[1:] == 1).all()


@pytest.mark.parametrize(
    "condition",
    [lambda x: x[0] == 0, lambda x: x[0] == x[1], lambda x: x[0] < 0 < x[1], lambda x: x[1] > 300],
    ids=["zero", "tie", "sign", "far"],
)
def test_other_branches_are_met(condition):
    f = lambda x: x[0] + x[1] + (x[2] if condition(x) else 0)
    error = failure(f, np.array([1.0, 2.0, 3.0]), pattern=[[1, 1, 0]])
    assert error.entry == (0, 2)
    assert condition(error.point)


@settings(max_examples=10)
@given(pattern=strategies.patterns(150).filter(lambda pattern: pattern.nnz), choice=hs.integers(0))
def test_any_one_missing_entry_is_found(pattern, choice):
    entry = tuple(int(axis[choice % pattern.nnz]) for axis in pattern.nonzero())
    f = lambda x: np.sin(pattern @ x / 150)
    assert failure(f, np.ones(pattern.shape[1]), pattern=without(pattern, entry)).entry == entry


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize("entry", [(2, 3), (4, 4)])
def test_missing_hessian_entry(n, entry):
    pattern = without(hessian_sparsity(rosenbrock, np.ones(n)), entry, entry[::-1])
    assert sorted(failure(rosenbrock, np.ones(n), pattern=pattern, hessian=True).entry) == list(entry)


def test_large_model_with_a_dense_row():
    f = lambda x: np.append(stencil(x), x @ x)
    x = np.linspace(1, 2, 100_000)
    pattern = jacobian_sparsity(f, x)
    assert failure(f, x, pattern=without(pattern, (77_777, 77_780))).entry == (77_777, 77_780)
    assert failure(f, x[:500], pattern=without(jacobian_sparsity(f, x[:500]), (500, 123))).entry == (500, 123)
    report = check_sparsity(f, x[:1200], max_examples=1)
    assert report.unmeasured > 0
    assert report.unseen.nnz == 0


@pytest.mark.parametrize("hessian", [False, True])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sign(x[0]) * x[1] + np.floor(x[2]) + (x[3] > x[0]),
        lambda x: np.sum(np.abs(x)) + np.max(x) + np.clip(x[0], x[1], x[2]),
        lambda x: np.where(x > np.roll(x, 1), x**2, -x),
        lambda x: np.round(x[0]) + x[1] % 0.7,
    ],
)
def test_jumps_and_kinks_are_no_false_alarm(f, hessian):
    assert check_sparsity(f, np.array([1.0, 1.0, 2.0, 0.5]), hessian=hessian, max_examples=12).checked > 5


@pytest.mark.parametrize("hessian", [False, True])
def test_the_edge_of_the_domain_is_no_false_alarm(hessian):
    f = lambda x: np.sqrt(x) + np.log(x[0])
    assert check_sparsity(f, np.array([1.0, 1.0, 2.0, 0.5]), hessian=hessian, max_examples=40).checked > 5


@pytest.mark.parametrize("hessian", [False, True])
def test_rounding_noise_is_no_false_alarm(hessian):
    f = lambda x: (np.fft.irfft(np.fft.rfft(x)) ** 2 + 1e5 * x[0]) - 1e5 * x[0]
    report = check_sparsity(f, np.arange(1.0, 5), pattern=np.eye(4), hessian=hessian, max_examples=15)
    assert report.unseen.nnz == 0


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_any_scale(scale):
    assert failure(
        stencil, np.full(5, scale), pattern=without(jacobian_sparsity(stencil, np.ones(5)), (1, 0))
    ).entry == (1, 0)


def test_entries_never_seen_are_reported():
    f = lambda x: [x[0] + 0.0 * x[1], np.sign(x[0]) + np.maximum(x[1], 5)]
    report = check_sparsity(f, np.ones(2), pattern=np.ones((2, 2)), max_examples=40)
    assert report.unseen.toarray().tolist() == [[0, 1], [1, 0]]
    assert "never seen nonzero (2): (0, 1), (1, 0)" in repr(report)
    lower = check_sparsity(lambda x: x[0] * x[1], np.ones(2), pattern=[[1, 0], [1, 0]], hessian=True, max_examples=5)
    assert lower.unseen.toarray().tolist() == [[1, 0], [0, 0]]


@pytest.mark.parametrize("bounds", [(0, [2, 2, 1]), Bounds(0, [2, 2, 1])])
def test_no_evaluation_leaves_the_bounds(bounds):
    met = []
    check_sparsity(lambda x: met.append(x) or x**2, np.ones(3), pattern=np.eye(3), bounds=bounds, max_examples=40)
    assert np.min(met, axis=0).tolist() == [0, 0, 0]
    assert np.max(met, axis=0).tolist() == [2, 2, 1]


def test_most_drawn_points_are_scattered_afresh():
    met = []
    settings(max_examples=60)(given(strategies.points(np.ones(40)))(lambda x: met.append(x)))()
    assert np.median([len(set(column)) for column in np.transpose(met)]) > 30


def test_points_from_a_strategy():
    f = lambda x: x[0] + x[1] * (x[0] > 1e6)
    points = hs.tuples(hs.integers(0, 10**7), hs.just(1.0))
    assert 0 <= failure(f, np.ones(2), pattern=[[1, 0]], points=points).point[0] - 1e6 <= 1


def test_varying_arguments_are_drawn():
    def rhs(t, y):
        return y + (y[::-1] if t > 2 else 0)

    assert check_sparsity(rhs, 0.0, np.ones(2), argnums=1, max_examples=10).skipped == 0
    error = failure(rhs, 0.0, np.ones(2), argnums=1, varying=0, pattern=np.eye(2))
    assert "y[0] = 1.0, y[1] = 1.0, t = " in str(error)


def test_points_outside_the_domain_are_skipped():
    def f(x):
        if x[0] < 0:
            raise ValueError("negative")
        return np.log(x)

    report = check_sparsity(f, np.ones(2), max_examples=40)
    assert min(report.checked, report.skipped) > 0
    assert "no point could be checked" in str(failure(f, np.ones(2), bounds=(None, -1), max_examples=10))
    isolated = lambda x: np.where((x == 1).all(), x, np.nan)
    assert "no point could be checked" in str(failure(isolated, np.ones(2), pattern=np.eye(2), max_examples=10))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pattern": np.eye(4)}, ValueError, "3 inputs"),
        ({"pattern": np.ones((2, 3))}, ValueError, "3 outputs"),
        ({"bounds": (1, 0)}, ValueError, "no room"),
        ({"bounds": ([0, 0], 1)}, ValueError, "bounds must be"),
        ({"points": [1, 2, 3]}, TypeError, "strategy"),
        ({"points": hs.just([1.0])}, ValueError, "drew 1 numbers"),
        ({"max_examples": 0}, ValueError, "max_examples"),
        ({"pattern": np.eye(3), "hesian": True}, TypeError, "hesian"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        check_sparsity(np.sin, np.ones(3), **options)
