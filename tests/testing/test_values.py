import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der, rosen_hess

from sparsetrace.testing import check_derivatives


def failure(*args, **kwargs):
    with pytest.raises(AssertionError) as caught:
        check_derivatives(*args, **kwargs)
    return caught.value


@pytest.mark.parametrize(("derivative", "hessian"), [(rosen_der, False), (rosen_hess, True)])
def test_scipys_derivatives_pass(derivative, hessian):
    assert check_derivatives(rosen, np.ones(5), derivative=derivative, hessian=hessian, max_examples=12).checked == 13


@pytest.mark.parametrize("hessian", [False, True])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(np.abs(x) * np.sign(x)) + np.max(x) ** 2 + np.floor(x[0]) * x[1],
        lambda x: np.maximum(np.minimum(x[0], x[1]), np.minimum(np.maximum(x[0], x[1]), x[2])) ** 2,
    ],
)
def test_our_own_derivatives_pass_also_at_kinks(f, hessian):
    assert check_derivatives(f, np.ones(3), hessian=hessian, max_examples=15).checked > 10


@pytest.mark.parametrize("hessian", [False, True])
def test_our_own_derivatives_pass_within_the_domain(hessian):
    f = lambda x: np.sum(np.exp(x[1:] / 9) * np.sin(x[:-1])) + np.log(x[0])
    assert check_derivatives(f, np.ones(3), hessian=hessian, max_examples=30).checked > 10


@pytest.mark.parametrize("n", [4, 20_000])
@pytest.mark.parametrize("wrong", [1.0001, 0.0, np.nan])
def test_one_wrong_entry_is_found(n, wrong):
    def jacobian(x):
        above = x[:-1].copy()
        above[2] *= wrong
        return sp.diags_array([x[1:], above], offsets=[0, 1], shape=(n - 1, n))

    error = failure(lambda x: x[1:] * x[:-1], np.full(n, 2.0), derivative=jacobian)
    assert error.entry == (2, 3)
    assert f"the derivative of output[2] by x[3] is 2, not {2 * wrong:.7g}" in str(error)


def test_a_fault_on_another_branch():
    error = failure(np.abs, np.ones(3), derivative=lambda x: np.eye(3))
    assert error.point[error.entry[0]] < 0


def test_a_hessian_with_one_triangle():
    i, j = failure(rosen, np.ones(4), derivative=lambda x: np.tril(rosen_hess(x)), hessian=True).entry
    assert j == i + 1


def test_rtol():
    assert check_derivatives(np.sin, 1.0, derivative=lambda x: 1.0001 * np.cos(x), rtol=1e-3, max_examples=10).checked


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"derivative": np.eye(3)}, TypeError, "must be a function"),
        ({"derivative": lambda x: np.eye(2)}, ValueError, "shape"),
        ({"derivative": lambda x: None}, TypeError, "real matrix"),
        ({"hessian": True}, ValueError, "scalar f"),
        ({"rtol": -1}, ValueError, "rtol"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        check_derivatives(np.sin, np.ones(3), **options)
