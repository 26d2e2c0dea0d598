"""Work arrays and attributes that outlive the call, and traced values that escape."""

import queue
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import interpolate

import sparsetrace as st
from tests.oracles import pattern_in_both_engines, rows

X = np.array([0.3, 0.7])
WORK = np.array([5.0, 6.0])
LAST = None


def with_globals(x):
    global LAST
    WORK[:] = 0
    WORK[0] += x[1]
    LAST = x[0]
    return WORK


def test_globals():
    assert rows(pattern_in_both_engines(with_globals, X)) == "01 00"
    assert LAST is None and type(WORK) is np.ndarray and WORK.tolist() == [5, 6]


def test_work_arrays_as_arguments_and_their_copies_and_views():
    def f(x, work, half):
        spare = work.copy()
        spare[0], work[3] = x
        x[:] = 0
        return spare[0], half

    x, work = X.copy(), np.arange(4.0, dtype=np.float32)
    assert rows(pattern_in_both_engines(f, x, work, work[2:])) == "10 00 01"
    assert work.tolist() == [0, 1, 2, 3] and (x == X).all()


class Model:
    __slots__ = ("__dict__", "slot")
    shared = None

    def __init__(self):
        self.work, self.history, self.parts = None, [1.0], {"inner": SimpleNamespace(best=9.0)}

    def __call__(self, x):
        if self.work is None:
            self.work = np.zeros(2)
        self.work[:] = x
        self.slot = Model.shared = self.parts["inner"].best = x[0]
        self.parts["new"] = SimpleNamespace(x=x)
        self.history.append((x[1], "note"))
        return self.work * 2


def test_nothing_traced_stays_on_an_object():
    model = Model()
    assert rows(pattern_in_both_engines(model, X)) == "10 01"
    assert vars(model) == vars(Model()) and Model.shared is None and not hasattr(model, "slot")


def test_closures_with_a_log_end_as_one_plain_call_leaves_them():
    latest, calls = None, []

    def f(x):
        nonlocal latest
        latest = x
        calls.append("called")
        return x

    st.jacobian_sparsity(f, X)
    assert type(latest) is np.ndarray and (latest == X).all() and calls == ["called"]


def test_an_arm_does_not_see_what_another_arm_did():
    settings = SimpleNamespace(column=0, weights=np.array([1.0, 0.0]))

    def f(x):
        if x[0] > 0:
            settings.column, settings.weights[:] = 1, [0, 1]
        return x[settings.column], settings.weights @ x

    assert rows(pattern_in_both_engines(f, X)) == "11 11"
    assert settings.column == 0 and settings.weights.tolist() == [1, 0]


def test_a_log_keeps_one_call_and_steers_no_run():
    log = []

    def f(x):
        column = len(log)
        log.append("high" if x[0] > 0 else "low")
        return x[column] if log[-1] == "low" else 0.0

    assert rows(st.jacobian_sparsity(f, X)) == "10"
    assert log == ["high"]


class Memoized:
    def __init__(self, same):
        self.same, self.x, self.y = same, None, None

    def __call__(self, x):
        if self.x is None or not self.same(x, self.x):
            self.x, self.y = x.copy(), x**2
        return self.y


@pytest.mark.parametrize("same", [np.array_equal, np.allclose, lambda a, b: np.linalg.norm(a - b) < 1e-10])
def test_a_cache_that_holds_this_very_point_hides_nothing(same):
    f = Memoized(same)
    f(X)
    for local in (False, True):
        assert rows(pattern_in_both_engines(f, X, local=local)) == "10 01"
    assert np.allclose(st.jacobian(f)(X).toarray(), np.diag(2 * X))
    assert (f.x == X).all() and (f.y == X**2).all()


@pytest.fixture
def escaped():
    outlet = queue.SimpleQueue()
    st.jacobian_sparsity(lambda x: outlet.put((x, x[0])) or x, X)
    return outlet.get()


@pytest.mark.parametrize("use", [lambda v: v + 1, np.sin, np.sum, float, bool, lambda v: v[...], lambda v: v.copy()])
def test_an_escaped_value_raises_when_used(escaped, use):
    for value in escaped:
        with pytest.raises(st.TracingError, match="another trace"):
            use(value)
        assert "finished" in repr(value)


def test_an_escaped_value_cannot_enter_another_trace(escaped):
    def swallowing(x):
        try:
            return x * np.sin(escaped[1])
        except Exception:
            return x

    for f, x in [(lambda x: x + escaped[0], X), (lambda x: escaped[1], X), (swallowing, X), (np.sin, escaped[0])]:
        with pytest.raises(st.TracingError, match="another trace"):
            st.jacobian_sparsity(f, x)


def test_an_inner_trace_of_plain_values_works_and_one_of_traced_values_is_refused():
    assert rows(st.jacobian_sparsity(lambda x: st.jacobian_sparsity(np.cumsum, X).toarray() @ x, X)) == "10 11"
    with pytest.raises(st.TracingError, match="another trace"):
        st.jacobian_sparsity(lambda x: st.jacobian_sparsity(lambda y: x * y, X).toarray(), X)


def test_ctrl_c_while_the_state_is_put_back(monkeypatch):
    def interrupted(snapshot):
        monkeypatch.undo()
        raise KeyboardInterrupt

    model = Model()
    monkeypatch.setattr("sparsetrace.frontend.state.snapshot.Snapshot.restore", interrupted)
    with pytest.raises(KeyboardInterrupt):
        st.jacobian_sparsity(model, X)
    assert vars(model) == vars(Model())


def test_a_slot_that_a_subclass_declares_again():
    class Base:
        __slots__ = ("work",)

    class Model(Base):
        __slots__ = ("work",)

    model = Model()
    model.work = work = np.zeros(2)

    def f(x):
        model.work[:] = x
        model.work = model.work**2
        return model.work

    assert st.jacobian(f)(np.ones(2)).toarray().tolist() == [[2, 0], [0, 2]]
    assert model.work is work
    assert work.tolist() == [0, 0]


def with_coefficients(x, spline):
    spline.c.T[:] = x
    return spline(0.5)


def with_new_coefficients(x, spline):
    spline.c = 2 * x
    return spline(0.5)


def with_table(x, table):
    table.values[:] = x
    return table([0.5])


def with_data(x, polynomial):
    polynomial.set_yi(2 * x)
    return polynomial(0.5)


def with_term(x, polynomial):
    polynomial[0] = x[0]
    return polynomial(0.5)


@pytest.mark.parametrize(
    ("make", "f"),
    [
        (interpolate.make_interp_spline, with_coefficients),
        (interpolate.CubicSpline, with_coefficients),
        (interpolate.make_interp_spline, with_new_coefficients),
        (lambda t, y: interpolate.RegularGridInterpolator([t], y), with_table),
        (interpolate.BarycentricInterpolator, with_data),
        (lambda t, y: np.poly1d(y), with_term),
    ],
)
def test_an_object_of_scipys_that_f_changes_through_a_property_or_a_method(make, f):
    x, model, called = np.array([0.5, 2.0, -1.0, 3.0]), *(make(np.arange(4.0), np.ones(4)) for _ in range(2))
    f(x, called)
    allowed = [model([0.7]), called([0.7])]
    st.jacobian_sparsity(lambda x: f(x, model), x)
    st.jacobian(f)(x, model)
    assert any(np.allclose(model([0.7]), value, 1e-12, 0) for value in allowed)
