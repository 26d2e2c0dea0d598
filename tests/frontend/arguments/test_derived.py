"""An input that carries a second copy of its numbers, or something derived from them: right or refused."""

import pickle
from collections import UserDict, namedtuple
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparsetrace as st
from tests.derivatives.oracles import assert_close

OPTIONS = pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "central-difference"}], ids=str)


class ByKeywords(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.product = items["a"] * items["b"]


class WithSettings(dict):
    def __init__(self, scale, items, offset=0.0, product=None):
        super().__init__(items)
        self._scale, self.offset = scale, offset
        self.product = scale * self["a"] * self["b"] / offset if product is None else product


class ByAssignment(UserDict):
    def __init__(self):
        super().__init__()
        self.table = SimpleNamespace(factors=[])

    def __setitem__(self, key, value):
        super().__setitem__(key, value)
        self.table.factors.append(value)

    @property
    def product(self):
        return np.prod(self.table.factors)


class Slotted(dict):
    __slots__ = ("product",)

    def __init__(self, *args):
        super().__init__(*args)
        self.product = self["a"] * self["b"]


class Pair(tuple):
    def __new__(cls, first, second):
        pair = super().__new__(cls, (first, second))
        pair.product = first * second
        return pair


class Named(namedtuple("Named", "a b")):
    product = 0.0

    def __init__(self, a, b):
        self.product = a * b


class Layers(list):
    def __init__(self, layers):
        super().__init__(layers)
        self.product = layers[0]["k"] * layers[1]["k"]


@dataclass
class Filled:
    a: float
    b: float
    parts: object = None

    def __post_init__(self):
        self.parts = self.parts or SimpleNamespace(product=self.a * self.b)

    product = property(lambda self: self.parts.product)


def assigned(a, b):
    mapping = ByAssignment()
    mapping.update(a=a, b=b)
    return mapping


MAKERS = {
    "keywords": lambda a, b: ByKeywords(a=a, b=b),
    "settings": lambda a, b: WithSettings(4.0, {"a": a, "b": b}, 4.0),
    "assignment": assigned,
    "slots": lambda a, b: Slotted({"a": a, "b": b}),
    "tuple": Pair,
    "named tuple": Named,
    "list": lambda a, b: Layers([{"k": a}, {"k": b}]),
    "a field that is filled in": Filled,
}


@OPTIONS
@pytest.mark.parametrize("name", MAKERS)
def test_what_the_class_derives_depends_on_the_numbers(name, options):
    gradient = st.gradient(lambda value: value.product, **options)
    for a in 1, 2.0, 5.0:
        assert_close(gradient(value := MAKERS[name](a, 3.0)), [3, a], 1e-8)
        assert value.product == 3 * a


def test_a_given_value_of_what_could_be_derived_is_a_constant():
    for value in WithSettings(1.0, {"a": 2.0, "b": 3.0}, 1.0, 7.0), Filled(2.0, 3.0, SimpleNamespace(product=7.0)):
        assert st.jacobian_sparsity(lambda value: value.product, value).nnz == 0


def test_a_derived_flag_is_a_branch():
    class Flow(dict):
        def __init__(self, **items):
            super().__init__(items)
            self.regime = "fast" if self["a"] > 5 else "slow"

    assert st.jacobian_sparsity(lambda p: p["a"] if p.regime == "slow" else p["b"], Flow(a=1.0, b=1.0)).nnz == 2


class Shares(dict):
    def __init__(self, **items):
        super().__init__(items)
        if min(items.values()) < 0:
            raise ValueError("negative")
        self.total = sum(items.values())


def test_numbers_that_the_constructor_rejects_matter_only_to_what_it_derives():
    shares = Shares(a=0.0, b=2.0)
    for backend in "central-difference", "complex-step":
        assert_close(st.gradient(lambda p: p["a"] * p["b"], backend=backend)(shares), [2, 0], 1e-8)
    assert st.jacobian_sparsity(lambda p: [p.total, p["a"]], shares).nnz == 3
    with pytest.raises(ValueError, match="negative"):
        st.gradient(lambda p: p.total, backend="central-difference")(shares)


class Angle:
    def __init__(self, radians):
        self.radians, self.sine = radians, np.sin(radians)

    def __array__(self, dtype=None, copy=None):
        return np.array(self.radians)


class SettableAngle(Angle):
    def __init__(self, radians):
        self.value = self.start = radians

    value = property(lambda self: self.radians, Angle.__init__)


@OPTIONS
def test_an_object_that_stands_for_a_number(options):
    assert_close(st.gradient(lambda p: p["a"].sine, **options)({"a": Angle(1.0)}), np.cos(1), 1e-8)
    f = lambda p: p["a"].sine + (p["a"].value - p["a"].start)
    assert_close(st.gradient(f, **options)({"a": SettableAngle(1.0)}), np.cos(1) + 1, 1e-8)


@OPTIONS
def test_the_expressions_of_a_fit(options):
    lmfit = pytest.importorskip("lmfit")
    jac = st.jacobian(lambda p: [p.eval("a * b * k"), p["c"].value, p.eval("d"), p["a"] - p["a"].init_value], **options)
    for a in 2.0, 5.0:
        parameters = lmfit.Parameters(usersyms={"k": 10.0})
        parameters.set(d=0, c=0, a=a, b={"value": 3, "min": 0.5})
        parameters["c"].expr, parameters["d"].expr = "a**2", "c * b"
        expected = [[0, 0, 30, 10 * a], [0, 0, 2 * a, 0], [0, 0, 6 * a, a**2], [0, 0, 1, 0]]
        assert_close(jac(parameters), expected, 1e-8)
        assert parameters.eval("a * b") == 3 * a and parameters["a"]._expr_eval is parameters._asteval


@dataclass
class State:
    a: float
    b: float
    factor: object = None

    def __post_init__(self):
        self.energy, self.forces, self.history = 0.0, np.zeros(2), []

    def update(self):
        self.energy = self.a * self.b
        self.forces[:] = self.b, self.a
        self.history.append(self.energy)
        return self.energy * self.forces[0] * (len(self.history) > 0)

    def solve(self):
        self.factor = self.factor or splu(sp.csc_array([[self.a]]))
        return self.factor.solve(np.ones(1))


def used_state():
    state = State(2.0, 3.0)
    state.update(), state.solve()
    return state


def changed():
    value = ByKeywords(a=1.0, b=3.0)
    value["a"] = 2.0
    return value


def annotated():
    value = type("Bare", (dict,), {})(a=2.0, b=3.0)
    value.product, value.name = 6.0, "ab"
    return value


def swallowing(value):
    try:
        return value.product + 1
    except Exception:
        return value["a"]


@pytest.mark.parametrize("options", [{}, {"verify": False}, {"backend": "central-difference"}], ids=str)
@pytest.mark.parametrize(
    ("make", "f", "name"),
    [
        (used_state, lambda s: s.energy, "energy"),
        (used_state, lambda s: s.a * s.forces, "forces"),
        (used_state, lambda s: np.dot(s.forces, s.forces), "forces"),
        (used_state, lambda s: s.history[-1], "history"),
        (used_state, State.solve, "factor"),
        (changed, lambda p: p.product, "product"),
        (annotated, lambda p: getattr(p, "product", 0.0) * p["a"], "product"),
        (annotated, lambda p: p.product if isinstance(p.product, float) else p["a"], "product"),
        (annotated, swallowing, "product"),
    ],
)
def test_floats_of_unknown_origin_are_refused_when_read(make, f, name, options):
    with pytest.raises(st.TracingError, match=rf"\.{name} is not what"):
        st.jacobian(f, **options)(make())


@OPTIONS
def test_they_are_no_obstacle_if_f_overwrites_or_ignores_them(options):
    assert_close(st.gradient(State.update, **options)(state := used_state()), [9, 12], 1e-8)
    assert (state.energy, state.forces.tolist(), state.history) == (6, [3, 2], [6])
    f = lambda s: np.multiply(s.a, [1, 2], out=s.forces).sum() + s.forces[0]
    assert_close(st.gradient(f, **options)(state), [4, 0], 1e-8)
    assert_close(st.gradient(lambda p: p["a"] * len(p.name), **options)(annotated()), [2, 0], 1e-8)


def test_the_metadata_of_a_table():
    class Weights(pytest.importorskip("pandas").Series):
        _metadata = ("total", "unit")
        _constructor = property(lambda self: Weights)

        def __init__(self, values, *args, **kwargs):
            super().__init__(values, *args, **kwargs)
            self.total, self.unit = values.sum() if isinstance(values, np.ndarray) else None, "g"

    weights = Weights(np.array([2.0, 3.0]))
    weights.unit = "kg"
    assert st.gradient(lambda w: w.total * len(w.unit))(weights).tolist() == [2, 2]


def product_of(value):
    return value.product


def test_a_tape_with_such_an_input_pickles():
    tape = pickle.loads(pickle.dumps(st.trace(product_of, ByKeywords(a=2.0, b=3.0))))
    assert tape.vjp(ByKeywords(a=4.0, b=5.0), [1.0]).tolist() == [5, 4]


class Memo:
    product = None


@dataclass
class Remembering:
    a: float
    b: float
    _product: float | None = None
    _powers: dict = field(default_factory=dict)
    memo: Memo = field(default_factory=Memo)
    helper: object = None

    def by_field(self):
        if self._product is None:
            self._product = self.a * self.b
        return self._product

    def by_dict(self):
        return self._powers.setdefault(1, self.a * self.b)

    def by_object(self):
        if self.memo.product is None:
            self.memo.product = self.a * self.b
        return self.memo.product


@OPTIONS
@pytest.mark.parametrize("f", [Remembering.by_field, Remembering.by_dict, Remembering.by_object])
def test_an_empty_cache_in_a_field_is_not_shared(f, options):
    given = Remembering(2.0, 5.0)
    sparsity = {"sparsity": np.ones((1, 2))} if "backend" in options else {}
    assert_close(st.jacobian(f, **options, **sparsity)(given).toarray().round(6), [[5, 2]])
    assert (given._product, given._powers, given.memo.product) == (None, {}, None)


@pytest.mark.parametrize("f", [Remembering.by_field, Remembering.by_dict])
def test_a_full_cache_in_a_field_is_no_input(f):
    f(given := Remembering(2.0, 5.0))
    assert st.gradient(lambda p: p.a * p.b)(given).tolist() == [5, 2]
    with pytest.raises(st.TracingError, match=r"Remembering\._p"):
        st.gradient(f)(given)


def test_a_field_that_leads_back_to_the_original_is_withheld():
    given = Remembering(2.0, 5.0)
    given.helper = SimpleNamespace(parts=[SimpleNamespace(owner=given)])
    assert st.gradient(lambda p: p.a * p.b)(given).tolist() == [5, 2]
    with pytest.raises(st.TracingError, match=r"Remembering\.helper"):
        st.gradient(lambda p: p.helper.parts[0].owner.a)(given)


def test_a_class_that_lists_its_instances_gains_none():
    @dataclass
    class Species:
        mass: float
        count, known = 0, []

        def __post_init__(self):
            Species.count += 1
            Species.known.append(self)
            self.weight = 2 * self.mass

    given = Species(3.0)
    assert st.gradient(lambda s: s.weight * len(Species.known))(given) == 2
    assert Species.count == 1 and Species.known == [given]
