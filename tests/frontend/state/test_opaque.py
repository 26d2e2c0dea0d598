"""State that cannot be put back is set up once, by a plain call that stays."""

import collections
import enum
import functools
import io
import os
import threading
import time
import types
import warnings
import weakref

import numpy as np
import pytest

import sparsetrace as st

X = np.array([1.0, 2.0, 3.0])


def in_a_cache(tmp_path):
    edges = functools.cache(list)
    return lambda: edges().append(1), lambda: len(edges())


def in_a_file(tmp_path):
    file, read = io.StringIO("1"), []
    return lambda: read.append(file.read()), lambda: len(read[0])


def in_a_folder(tmp_path):
    return lambda: os.mkdir(tmp_path / "made"), lambda: 1


def in_an_iterator(tmp_path):
    gains, taken = iter([1, 2, 3, 4]), []
    return lambda: taken.append(next(gains)), lambda: taken[0]


def in_an_enum(tmp_path):
    kinds = enum.Enum("Kinds", {"EDGES": []})
    return lambda: kinds.EDGES.value.append(1), lambda: len(kinds.EDGES.value)


def behind_a_weak_reference(tmp_path):
    parent = weakref.ref(behind_a_weak_reference)
    parent().edges = []
    return lambda: parent().edges.append(1), lambda: len(parent().edges)


@pytest.mark.parametrize(
    "place", [in_a_cache, in_a_file, in_a_folder, in_an_iterator, in_an_enum, behind_a_weak_reference]
)
@pytest.mark.parametrize("first", [st.jacobian_sparsity, lambda f, x, verify: st.jacobian(f, verify=verify)(x)])
@pytest.mark.parametrize("verify", [True, False])
def test_what_a_flag_guards_is_set_up_once(place, first, verify, tmp_path):
    set_up, count = place(tmp_path)

    class Model:
        is_ready, work = False, np.zeros(3)

        def mark(self):
            self.is_ready = True

        def __call__(self, x):
            if not self.is_ready:
                set_up()
                self.mark()
            self.work[:] = count() * x
            return self.work.copy() if x[0] > 0 else -self.work

    first(model := Model(), X, verify=verify)
    jac = st.jacobian(model)
    assert [jac(X)[0, 0] for _ in range(3)] == [1, 1, 1] and model(X).tolist() == X.tolist()


def test_a_first_call_that_sets_nothing_up_is_undone():
    model, file = types.SimpleNamespace(calls=0), io.StringIO()

    def f(x):
        model.calls += 1
        file.write("called")
        return model.calls * x

    assert st.jacobian(f)(X)[0, 0] == 1 and model.calls == 1


def test_a_refusal_leaves_no_mixture():
    gains, model = iter([2.0, 3.0]), types.SimpleNamespace(gain=None)

    def f(x):
        model.gain = model.gain or next(gains)
        return model.gain * np.frombuffer(x.tobytes())

    with pytest.raises(st.TracingError):
        st.jacobian(f)(X)
    assert f(X)[0] == 2


class Slotted:
    __slots__ = ("first", "last")

    def __len__(self):
        return int(hasattr(self, "last"))


@pytest.mark.parametrize("is_apart", [False, True])
@pytest.mark.parametrize(
    "make", [list, dict, set, types.SimpleNamespace, type("Cell", (), {}), Slotted, type("Row", (dict,), {})]
)
def test_each_of_a_crowd_is_put_back(make, is_apart):
    crowd = [make() for _ in range(200)]
    places = [[member] for member in crowd] if is_apart else crowd

    def f(x):
        member = places[150][0] if is_apart else places[150]
        if isinstance(member, list):
            member.append(x[0])
        elif isinstance(member, dict):
            member["last"] = x[0]
        elif isinstance(member, set):
            member.add("seen")
        else:
            member.last = x[0]
        return x if x[0] > 0 else -x

    st.jacobian_sparsity(f, X)
    assert not any(member if hasattr(member, "__len__") else vars(member) for member in crowd)


def test_what_a_first_run_has_set_up_is_put_back_after_the_next():
    file, model = io.StringIO(), types.SimpleNamespace(size=0)

    def f(x):
        file.write("called")
        if len(x) != model.size:
            model.size, model.seen = len(x), []
        model.seen.append("called")
        return x * len(x)

    (jac := st.jacobian(f))(X)
    assert jac(X[:2]).diagonal().tolist() == [2, 2] and (model.size, model.seen) == (2, ["called"])


def test_so_is_what_they_hold():
    class Cell:
        def __init__(self):
            self.history = [0.0]

    cells = {k: Cell() for k in range(200)}
    st.jacobian_sparsity(lambda x: cells[7].history.append(x[0]) or x, X)
    assert cells[7].history == [0.0]


def test_a_thread_that_writes_now_and_then_loses_nothing():
    items, stop, model = [], threading.Event(), type("Model", (), {"gain": 1.0})()
    written, seen = [], []

    def other():
        while not stop.wait(0.005):
            items.append(len(written))
            written.append(len(written))
            model.gain = 5.0
            warnings.warn(str(len(written)), stacklevel=1)

    def f(x):
        time.sleep(0.03)
        return x * (model.gain > 0) * (sum(items) >= 0)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *details: seen.append(details)
        (thread := threading.Thread(target=other)).start()
        try:
            st.jacobian(f)(X)
        finally:
            stop.set()
            thread.join()
    assert items == written and model.gain == 5 and len(seen) == len(written) > 0


@pytest.mark.parametrize("maxsize", [None, 2])
@pytest.mark.parametrize("new_store", [dict, list, type("Store", (), {})])
@pytest.mark.parametrize("is_primed", [False, True])
def test_an_object_that_a_cache_hands_out_keeps_no_traced_value(maxsize, new_store, is_primed):
    @functools.lru_cache(maxsize)
    def store(name):
        return new_store()

    def f(x):
        kept = store("last")
        if new_store is list:
            previous, kept[:] = kept[:1], [x * x]
        elif new_store is dict:
            previous, kept["square"] = list(kept.values()), x * x
        else:
            previous, kept.square = list(vars(kept).values()), x * x
        assert all(np.isfinite(square).all() for square in previous)
        return x * x

    if is_primed:
        f(X)
    assert st.jacobian_sparsity(f, X).nnz == X.size
    np.testing.assert_allclose(st.jacobian(f)(X).diagonal(), 2 * X)
    np.testing.assert_array_equal(f(X), X * X)
    assert [store(name) is store(name) for name in "abc"] == [True] * 3


@pytest.mark.parametrize("maxsize", [None, 1, 8])
def test_a_cache_stays_in_step_with_the_version_that_is_its_key(maxsize):
    class Model:
        version = 0

        @functools.lru_cache(maxsize)  # noqa: B019
        def square(self, version):
            return self.x**2

        def __call__(self, x):
            self.x, self.version = x * weights(), self.version + 1
            return self.square(self.version)

    weights = functools.cache(lambda: next(ones))
    ones, model = iter([np.ones(3)]), Model()
    assert st.jacobian_sparsity(model, X).nnz == 3
    jac = st.jacobian(model)
    for x in X, 2 * X, X:
        assert jac(x).diagonal().tolist() == (2 * x).tolist() and model(3 * x).tolist() == (9 * x**2).tolist()


@pytest.mark.parametrize("make", [dict, collections.OrderedDict])
@pytest.mark.parametrize("method", ["auto", "scalar"])
def test_traced_integers_as_keys_are_taken_out_again(make, method):
    visits = make()

    def f(x):
        for v in x:
            visits[int(v)] = visits[int(v), "value"] = v
        return x**2

    assert st.jacobian_sparsity(f, X + 0.5, local=True, method=method).nnz == 3
    jac = st.jacobian(f)
    assert all(jac(X + 0.5)[0, 0] == 3 for _ in range(4)) and not visits


@pytest.mark.parametrize("maxsize", [None, 8])
@pytest.mark.parametrize("is_primed", [False, True])
def test_a_cache_stays_in_step_with_the_last_point(maxsize, is_primed):
    model = types.SimpleNamespace(x=None)
    square = functools.lru_cache(maxsize)(lambda i: model.x[i] ** 2)
    work = functools.lru_cache(maxsize)(lambda: (np.zeros(3),))

    def f(x):
        if model.x is None or not np.array_equal(model.x, x):
            model.x, work()[0][:] = x.copy(), x
            square.cache_clear()
        return work()[0] * [square(i) for i in range(3)]

    if is_primed:
        f(X)
    assert st.jacobian_sparsity(f, X).nnz == 3 and f(X).tolist() == (X**3).tolist()
    jac = st.jacobian(f)
    for x in X, 2 * X, X:
        assert jac(x).diagonal().tolist() == (3 * x**2).tolist() and f(x).tolist() == (x**3).tolist()
