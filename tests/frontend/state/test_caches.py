"""A cache that a plain call has filled hides no derivative, and is left as it was."""

import collections
import functools
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st

X = np.array([1.2345678901234, 2.3456789012345, 0.0])


def model(x):
    return np.sin(x) + x[::-1] ** 2


def slopes(x):
    return np.diag(np.cos(x)) + np.diag(2 * x)[::-1]


def key_of(x):
    return tuple(int(v * 1e12) for v in x)


def in_a_dict():
    kept = {"gain": 1.0}

    def f(x):
        if (key := key_of(x)) not in kept:
            kept[key] = kept["gain"] * model(x)
        return kept[key]

    return f


def for_each_number():
    sines = {}
    return lambda x: [sines.setdefault(round(v * 1e6), np.sin(v)) for v in x] + x[::-1] ** 2


def beside_a_set():
    seen, kept = set(), {}

    def f(x):
        if (key := str(key_of(x))) not in seen:
            seen.add(key)
            kept[key] = model(x)
        return kept[key]

    return f


def in_a_sequence(kept):
    def f(x):
        for point, y in kept:
            if np.allclose(point, x, 0, 1e-12):
                return y
        kept.append((x.copy(), y := model(x)))
        return y

    return f


def in_a_list():
    return in_a_sequence([])


def in_a_deque():
    return in_a_sequence(collections.deque(maxlen=2))


def behind_lru_cache():
    state = types.SimpleNamespace()
    solve = functools.lru_cache(4)(lambda key: model(state.x))

    def f(x):
        state.x = x
        return solve(key_of(x))

    return f


def from_the_rounded_key():
    solve = functools.cache(lambda key: model(np.array(key)))
    return lambda x: solve(tuple(round(v, 12) for v in x))


def started(generator):
    next(generator)
    return lambda x: generator.send(x)


def in_a_generator():
    def serve(last=None, y=None):
        while True:
            x = yield y
            if last is None or not np.array_equal(last, x):
                last, y = x.copy(), model(x)

    return started(serve())


def in_a_generators_dict():
    def serve():
        kept, x = {}, (yield)
        for _ in range(10**6):
            if (y := kept.get(key_of(x))) is not None:
                x = yield y
            else:
                x = yield kept.setdefault(key_of(x), model(x))

    return started(serve())


def in_a_generator_that_takes_nothing():
    def serve(last=None):
        while True:
            if last != (last := key_of(state.x)):
                y = model(state.x)
            yield y

    def f(x):
        state.x = x
        return next(server)

    state, server = types.SimpleNamespace(), serve()
    return f


@pytest.mark.parametrize(
    "make",
    [
        in_a_dict,
        for_each_number,
        beside_a_set,
        in_a_list,
        in_a_deque,
        behind_lru_cache,
        from_the_rounded_key,
        in_a_generator,
        in_a_generators_dict,
        in_a_generator_that_takes_nothing,
    ],
)
def test_a_cache_hides_nothing(make):
    f = make()
    jac = st.jacobian(f, format="dense")
    for x in X, X + 1, X + 1:
        f(x + 0.5), f(x)
        assert_allclose(jac(x), slopes(x), 1e-10)
    for method in "auto", "scalar":
        assert_array_equal(st.jacobian_sparsity(f, x, local=True, method=method).toarray(), slopes(x) != 0)
    for x in X + 1, X, X + 2:
        assert_allclose(f(x), model(x), 1e-10)


def test_the_cache_keeps_its_entries():
    f = in_a_sequence(kept := [])
    f(X), f(X + 1)
    before = list(map(id, kept))
    st.jacobian(f)(X)
    assert list(map(id, kept)) == before


def test_so_does_an_unbounded_one_of_functools():
    state = types.SimpleNamespace()
    solve = functools.cache(lambda key: model(state.x))

    def f(x):
        state.x = x
        return solve(key_of(x))

    before = f(X), f(X + 1)
    assert_allclose(st.jacobian(f)(X).toarray(), slopes(X), 1e-10)
    assert f(X) is before[0] and f(X + 1) is before[1]


def test_an_interrupt_finds_the_cache_empty_and_leaves_it_full():
    kept = {key_of(x): model(x) for x in (X, X + 1)}

    def f(x):
        if not kept:
            raise KeyboardInterrupt
        if (key := key_of(x)) not in kept:
            kept[key] = model(x)
        return kept[key]

    before = list(map(id, kept.values()))
    with pytest.raises(KeyboardInterrupt):
        st.jacobian(f)(X)
    assert list(map(id, kept.values())) == before


def thinned(size):
    """With so many deleted entries that a copy inserts its keys anew."""
    kept = dict.fromkeys(range(1, size))
    for key in range(2, size):
        del kept[key]
    return kept


@pytest.mark.parametrize("kept", [{1: None}, thinned(8), {1}])
def test_a_traced_key_does_not_take_the_place_of_its_equal(kept):
    def f(x):
        kept.update({int(x[0]): None})
        return x

    st.jacobian_sparsity(f, np.ones(1), local=True)
    assert list(map(type, kept)) == [int]


def test_a_cache_that_cannot_be_emptied_is_refused():
    state = types.SimpleNamespace(kept={})

    def f(x):
        if (key := key_of(x)) not in state.kept:
            state.kept = {**state.kept, key: model(x)}
        return state.kept[key]

    f(x := X + 1)
    with pytest.raises(st.TracingError, match="answers from a cache"):
        st.jacobian(f)(x)
    assert_array_equal(st.jacobian_sparsity(f, x, local=True).toarray(), slopes(x) != 0)


@pytest.mark.parametrize("tolerance", [1e-12, 1e-6])
def test_a_warm_start_that_has_converged_already(tolerance):
    state = types.SimpleNamespace(root=np.ones(2))

    def f(x):
        while abs(state.root**2 - x).max() > tolerance:
            state.root = (state.root + x / state.root) / 2
        return state.root

    f(x := np.array([2.0, 7.0]))
    assert_allclose(st.jacobian(f)(x).diagonal(), 0.5 / np.sqrt(x), 1e-4)


def test_an_answer_for_another_point_does_not_vouch_for_the_next_hit():
    last = {"x": np.inf}

    def f(x):
        if abs(x - last["x"]).max() > 1e-3:
            last.update(x=x.copy(), y=model(x))
        return last["y"]

    jac = st.jacobian(f, format="dense")
    f(X)
    assert not jac(X + 5e-4).any()
    f(X + 1)
    assert_allclose(jac(X + 1), slopes(X + 1))


def test_a_material_that_has_yielded_unloads_elastically():
    state = types.SimpleNamespace(plastic=0.0)

    def stress(strain):
        if (excess := strain[0] - state.plastic - 1) > 1e-12:
            state.plastic += excess
        return strain - state.plastic

    stress(strain := np.array([3.0]))
    assert st.jacobian(stress)(strain)[0, 0] == 1 and state.plastic == 2


def test_an_iterator_stays_in_step_with_its_variables():
    def totals(seen):
        for k in range(1000):
            seen = [*seen, k]
            yield len(seen) - k

    ones = totals([])
    f = lambda x: next(ones) * (x if x[0] > 0 else -x)
    f(X)
    assert st.jacobian_sparsity(f, X).nnz == 3 and next(ones) == 1


def test_a_branch_that_ends_a_generator_says_so():
    def serve(x=1.0):
        while True:
            x = yield np.sqrt(x)
            assert x[0] >= 0

    with pytest.raises(st.TracingError, match="ended the generator"):
        st.jacobian_sparsity(started(serve()), X)


@pytest.mark.parametrize(("decimals", "slope"), [(7, 0), (8, 1), (12, 1)])
def test_a_rounding_that_differences_cannot_see_has_a_slope(decimals, slope):
    f = lambda x: np.round(x, decimals)
    x = np.array([0.123456789012345, -1e-20, np.inf])
    value, J = st.jacobian(f).with_value(x)
    assert value.tobytes() == f(x).tobytes() and J.diagonal().tolist() == [slope] * 3
    assert st.jacobian_sparsity(f, X).nnz == 3 * slope
    assert st.jacobian(f)(X + 1j).diagonal().tolist() == [slope] * 3
