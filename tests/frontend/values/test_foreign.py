"""Operands of other libraries are deferred to, vouched for by the check, or refused."""

import numpy as np
import pytest

import sparsetrace as st
from tests.oracles import numerical_jacobian

X = np.array([1.0, 2.0, 3.0])
ASKS = [
    lambda f: st.jacobian(f)(X),
    lambda f: st.jacobian(f, verify=False)(X),
    lambda f: st.jacobian_sparsity(f, X, local=True),
    lambda f: st.jacobian_sparsity(f, X),
    lambda f: st.jacobian_sparsity(f, X, verify=False),
]


def assert_right(f):
    slopes = numerical_jacobian(lambda x: np.asarray(f(x)), X)
    for found in (ask(f).toarray() for ask in ASKS):
        assert found[abs(slopes) > 1e-6].all() if found.dtype == bool else np.allclose(found, slopes, atol=1e-6)


def assert_refused(f):
    for ask in ASKS:
        with pytest.raises(st.TracingError):
            ask(f)


class Reversing:
    def __array__(self, dtype=None, copy=None):
        return np.ones(3)

    def __array_ufunc__(self, ufunc, method, a, b):
        return ufunc(a, 1.0)[::-1]


class Tagged(np.ndarray):
    """The protocol as NumPy's manual teaches it."""

    def __array_ufunc__(self, ufunc, method, *operands, **options):
        bare = [operand.view(np.ndarray) if isinstance(operand, Tagged) else operand for operand in operands]
        return np.asarray(self.finish(getattr(ufunc, method)(*bare, **options))).view(Tagged)

    def finish(self, result):
        return result


class Backwards(Tagged):
    def finish(self, result):
        return result[::-1]


class OwnOperator(np.ndarray):
    def __rmul__(self, other):
        return other[::-1]


def test_an_operand_that_overrides_ufuncs_is_deferred_to():
    assert_right(lambda x: x * Reversing())
    assert_right(lambda x: np.multiply(x, Reversing()) if x[0] == 7 else x)
    assert st.jacobian_sparsity(lambda x: x * Reversing() if x[0] == 7 else x, X).nnz == 5


def test_a_subclass_that_acts_as_an_array_traces():
    assert_right(lambda x: x * X.view(Tagged))
    assert_right(lambda x: x * X.view(Tagged) if x[0] > 0 else x + X.view(Tagged))
    assert_right(lambda x: np.dot(X.view(np.recarray), x))


@pytest.mark.parametrize("kind", [Backwards, OwnOperator])
def test_so_does_one_that_does_not(kind):
    assert_right(lambda x: x * X.view(kind))
    assert st.jacobian_sparsity(lambda x: x * X.view(kind) if x[0] == 0.123 else x, X).nnz == 5


class Box:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.values)


def test_a_container_that_converts_to_an_array():
    def f(x):
        work = np.zeros(3)
        work[:] = Box(x)
        return np.asarray(Box(x)) ** 2 + np.exp(Box(work)) + np.concatenate([Box(x[1:]), Box(x[:1])])

    assert_right(f)


class OnlyPlain:
    """An operand that cannot take traced values, and whose result is its bare numbers' times ``gain``."""

    def __init__(self, gain):
        self.gain = gain

    def __array__(self, dtype=None, copy=None):
        return X

    def __array_ufunc__(self, ufunc, method, a, b):
        return ufunc(np.frombuffer(a.tobytes()), X) * self.gain


def test_the_bare_numbers_serve_where_the_check_confirms_them():
    assert_right(lambda x: x * OnlyPlain(1.0))
    assert_refused(lambda x: x * OnlyPlain(2.0))
    with pytest.raises(st.TracingError):
        st.jacobian_sparsity(lambda x: x * OnlyPlain(1.0) if x[0] == 0.123 else x, X)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda y, x: y + 1e9,
        lambda y, x: (y, 1e13 * x[0]),
        lambda y, x: y + 1e-12 * np.random.default_rng().normal(),
        lambda y, x: (y, np.random.default_rng().normal()),
    ],
)
def test_a_wrong_value_from_bare_numbers_is_found_beside_noise_and_large_values(disguise):
    with pytest.raises(st.TracingError):
        st.jacobian(lambda x: disguise((x * OnlyPlain(1.1)).sum(), x))(X)


def test_bare_numbers_are_checked_on_every_call():
    operand = OnlyPlain(1.0)
    jac = st.jacobian(lambda x: (x * operand).sum())
    for _ in range(3):
        jac(X)
    operand.gain = 2.0
    with pytest.raises(st.TracingError):
        jac(X)
