"""No refusal is swallowed: not past a cache, on the other side of a tie, or in a ``raise`` that tracing caused."""

import contextlib
import math
from fractions import Fraction

import numpy as np
import pytest

import sparsetrace as st
from tests.oracles import rows

X = np.array([1.0, 2.0, 3.0])


def opaque(x):
    return np.frombuffer(x.tobytes()) ** 2


def test_a_cache_hit_does_not_hide_a_refusal():
    cache = {"x": X.copy(), "y": opaque(X)}

    def f(x):
        if not np.array_equal(x, cache["x"]):
            cache.update(x=x.copy(), y=opaque(x))
        return cache["y"]

    for ask in (st.jacobian(f), lambda x: st.jacobian_sparsity(f, x, local=True, verify=False)):
        with pytest.raises(st.TracingError, match="memory"):
            ask(X)


@pytest.mark.parametrize("other_side", [lambda x: opaque(x)[1], lambda x: float(Fraction(x[1]))])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_refusal_on_the_other_side_of_a_tie(other_side, sign):
    with pytest.raises(st.TracingError):
        st.jacobian_sparsity(lambda x: other_side(x) if sign * x[0] > sign else x[0], X, local=True, verify=False)


def test_a_side_that_fails_only_at_the_tie_itself_keeps_its_entries():
    f = lambda x: x[1] * math.log(x[0] - 1) if x[0] > 1 else x[2]
    assert rows(st.jacobian_sparsity(f, X, local=True)) == "111"


def has_floats(x):
    return type(x[0]) is np.float64


def by_type(x):
    if type(np.sum(x)) is not np.float64:
        raise TypeError("need floats")
    return x[1:]


def by_assert(x):
    assert type(np.sum(x)) is np.float64
    return x[1:]


def by_helper(x):
    if not has_floats(x):
        raise ValueError("need floats")
    return x[1:]


def by_attribute(x):
    if not hasattr(x[0], "__array_interface__"):
        raise RuntimeError("need an array")
    return x[1:]


@pytest.mark.parametrize("tail", [by_type, by_assert, by_helper, by_attribute])
def test_a_raise_that_tracing_caused_is_not_outside_the_domain(tail):
    for ask in (st.jacobian(tail), lambda x: st.jacobian_sparsity(lambda x: x[:2] if x[2] > 0 else tail(x), x)):
        with pytest.raises(st.TracingError, match="on plain ones"):
            ask(X)


@pytest.mark.parametrize("tail", [by_type, by_assert])
@pytest.mark.parametrize("options", [{}, {"verify": False}, {"method": "scalar"}])
def test_nor_is_it_on_a_path_that_no_trial_point_takes(tail, options):
    for f in (lambda x: tail(x) if x[2] == 0.123 else x[:2], np.vectorize(lambda v: v if v > 0 else tail(v))):
        with pytest.raises(st.TracingError):
            st.jacobian_sparsity(f, X, **options)


def test_a_raise_of_fs_own_is_outside_the_domain_even_if_it_speaks_of_types():
    def f(x):
        if x[0] < 0:
            raise TypeError(f"a negative {type(x).__name__}")
        return x[1]

    assert rows(st.jacobian_sparsity(f, X)) == "010"


def test_a_context_manager_cannot_hide_a_failure():
    @contextlib.contextmanager
    def generator_based():
        with contextlib.suppress(Exception):
            yield

    class Forgiving(contextlib.nullcontext):
        def __exit__(self, *error):
            return True

    for manager in (generator_based, Forgiving):

        def f(x, manager=manager):
            with manager():
                return float(Fraction(x[1]))
            return 0.0

        with pytest.raises(st.TracingError, match="Fraction"):
            st.jacobian_sparsity(f, X, verify=False)


def test_a_compiled_function_within_reach():
    from scipy.spatial._qhull import tsearch

    assert st.jacobian_sparsity(lambda x, unused=tsearch: x**2 if x[0] > 0 else x, X).nnz == 3


@pytest.mark.parametrize("key", [lambda x: x[0], lambda x: x[:2], lambda x: x + 1e-15])
def test_a_cache_with_a_tolerance_hides_no_derivative(key):
    last = {"key": np.inf}

    def f(x):
        if np.max(abs(key(x) - last["key"])) > 1e-12:
            last.update(key=key(x), rate=np.exp(x[0]))
        return last["rate"] * x

    f(X)
    jac = st.jacobian(f, format="dense")
    for _ in range(3):
        np.testing.assert_allclose(jac(X), np.e * (np.eye(3) + np.outer(X, [1, 0, 0])))
    assert rows(st.jacobian_sparsity(f, X, local=True)) == "100 110 101"
