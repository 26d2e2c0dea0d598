"""Containers reach f as what they were, and each number keeps its column."""

import pickle
from collections import OrderedDict, UserDict, defaultdict, namedtuple
from dataclasses import InitVar, dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np
import pytest
from numpy.typing import NDArray

import sparsetrace as st
from sparsetrace.testing import check_derivatives, check_sparsity
from tests.derivatives.oracles import assert_close

CALLS = range(1, 7)  # enough to reach the compiled kernel
BACKENDS = pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "complex-step"}], ids=str)


@dataclass(frozen=True, slots=True)
class State:
    u: np.ndarray
    gain: float
    power: int = 2
    name: str = "tank"
    is_open: bool = True

    def flow(self):
        return self.gain * np.prod([self.u for _ in range(self.power)], axis=0) if self.is_open else self.u


@BACKENDS
def test_a_dataclass_has_columns_for_its_numbers_and_keeps_its_other_fields(options):
    jac, u = st.jacobian(lambda state: state.flow(), **options), np.array([2.0, 3.0])
    for power in 2, 3:
        for gain in CALLS:
            assert_close(jac(State(u, gain, power)), np.c_[np.diag(gain * power * u ** (power - 1)), u**power])
    assert_close(jac(State(u, 1.0, 3, is_open=False)), np.eye(2, 3))


@BACKENDS
def test_dataclasses_nest_and_come_back_as_outputs_and_blocks(options):
    @dataclass
    class Plant:
        tanks: list
        extra: dict

    f = lambda plant: State(plant.tanks[1].flow(), plant.extra["k"] ** 2)
    jac = st.jacobian(f, format="blocks", **options)
    for k in CALLS:
        value, J = jac.with_value(Plant([State(np.ones(1), 1.0), State(np.ones(2), 4.0)], {"k": float(k)}))
        assert (type(value), value.u.tolist(), value.gain, value.name) == (State, [4, 4], k**2, "tank")
        assert_close(J.u.tanks[1].u, 8 * np.eye(2))
        assert_close(J.gain.extra["k"], [[2 * k]])
        assert J.u.tanks[0].u.nnz == 0


@dataclass
class Plate:
    width: float
    height: float
    area: float = field(init=False)

    def __post_init__(self):
        if self.width <= 0:
            raise ValueError("the width must be positive")
        self.area = self.width * self.height
        self.scratch, self.log = np.empty(3), []

    @cached_property
    def girth(self):
        return 2 * (self.width + self.height)


@pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "central-difference"}], ids=str)
def test_what_a_dataclass_derives_from_its_fields_depends_on_them(options):
    f = lambda plate: [plate.area, plate.girth]
    jac = st.jacobian(f, **options)
    for width in CALLS:
        plate = Plate(width, 5.0)
        plate.scratch[:], _ = width, plate.girth
        assert_close(jac(plate), [[5, width], [2, 2]], 1e-9)
    assert st.jacobian_sparsity(f, plate).nnz == 4


def test_a_dataclass_that_its_constructor_does_not_reproduce_is_refused():
    @dataclass
    class Scaled:
        x: float

        def __post_init__(self):
            self.x, self.square = 2 * self.x, self.x**2

    @dataclass
    class Seeded:
        x: float
        seed: InitVar[float]

        def __post_init__(self, seed):
            self.y = seed * self.x

    plate = Plate(1.0, 2.0)
    plate.width = 3.0
    for value, match in (plate, "Plate.area"), (Scaled(1.0), "Scaled.x"), (Seeded(1.0, 2.0), "Seeded"):
        with pytest.raises(st.TracingError, match=match):
            st.jacobian_sparsity(lambda value: list(vars(value).values())[:2], value)


class Parameters(dict):
    def __init__(self, scale, **items):
        super().__init__(items)
        self.scale, self.memory = scale, {}

    def __setitem__(self, key, value):
        raise TypeError("read-only")

    def product(self):
        self.memory["last"] = self["a"]
        return self.scale * self["a"] * self["b"]


@BACKENDS
def test_a_dict_subclass_keeps_its_methods_and_attributes(options):
    jac = st.jacobian(lambda parameters: parameters.product(), **options)
    for scale in [1.0] * 6 + [2.0]:
        assert_close(jac(parameters := Parameters(scale, a=2.0, b=3.0)), [[3 * scale, 2 * scale]])
        assert parameters == {"a": 2, "b": 3} and type(parameters.memory.get("last", 0.0)) in (float, complex)


class SelfDict(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.__dict__ = self


class Mirror(dict):
    def __init__(self, **items):
        super().__init__(items)
        vars(self).update(items)


class Lookup(dict):
    __getattr__ = dict.__getitem__


class Table(UserDict):
    a = property(lambda self: self["a"])


@pytest.mark.parametrize(
    ("make", "read"),
    [
        *((kind, lambda p: p.a) for kind in (SelfDict, Mirror, Lookup, Table, namedtuple("Pair", "a b"))),
        (OrderedDict, lambda p: p.popitem(last=False)[1]),
        (lambda **items: defaultdict(float, items), lambda p: p["a"] + p["absent"]),
    ],
)
def test_kinds_of_container(make, read):
    def f(p):
        assert type(p) is type(make(a=0, b=0))
        return read(p) ** 2

    jac = st.jacobian(f, replay=True)
    for a in CALLS:
        assert_close(jac(make(a=float(a), b=1.0)), [[2 * a, 0]])


def by_position(state):
    first, second = state["inner"].values()
    return first * second**2 * state["c"]


@BACKENDS
def test_columns_keep_the_first_order_of_the_keys_and_f_sees_the_present_one(options):
    jac = st.jacobian(by_position, **options)
    usual, turned = {"inner": {"a": 2.0, "b": 3.0}, "c": 1.0}, {"c": 1.0, "inner": {"b": 3.0, "a": 2.0}}
    for state, expected in [(usual, [9, 12, 18]), (turned, [12, 4, 12])] * 2:
        for _ in CALLS:
            assert_close(jac(state), [expected])
            assert jac.value(state) == by_position(state)
    assert_close(pickle.loads(pickle.dumps(jac))(turned), [[12, 4, 12]])
    assert_close(st.trace(by_position, usual).vjp(turned, [1.0]), [12, 4, 12])


def test_the_test_kit_takes_a_dataclass():
    state = State(np.ones(2), 2.0)
    assert check_derivatives(State.flow, state, max_examples=3).checked
    with pytest.raises(AssertionError, match=r"output\[0\] by self.gain"):
        check_sparsity(State.flow, state, pattern=[[1, 0, 0], [0, 1, 1]], max_examples=3)


def test_enums_and_declared_indices_stay_as_they_are():
    Mode = IntEnum("Mode", "ON OFF")

    @dataclass
    class Mesh:
        x: np.ndarray
        mode: Mode
        cells: NDArray[np.intp]
        undeclared: object = None

    f = lambda mesh: mesh.x[mesh.cells] * (mesh.mode is Mode.ON)
    assert_close(st.jacobian(f)(mesh := Mesh(np.ones(2), Mode.ON, np.array([1, 0]))), [[0, 1], [1, 0]])
    mesh.undeclared = mesh.cells
    with pytest.raises(IndexError, match=r"mesh\.undeclared reaches f as floats"):
        st.jacobian(lambda mesh: mesh.x[mesh.undeclared])(mesh)
    mesh.undeclared = np.ma.array([1.0, -999.0], mask=[0, 1])
    with pytest.raises(TypeError, match="undeclared is a MaskedArray"):
        st.jacobian(f)(mesh)


def test_a_failure_mentions_a_leaf_that_f_got_as_a_plain_array():
    class Parameter:
        value = 2.0

        def __array__(self, dtype=None, copy=None):
            return np.array(self.value)

    assert_close(st.jacobian(lambda p: p["a"] ** 2)({"a": Parameter()}), [[4]])
    with pytest.raises(AttributeError, match=r"p\['a'\] is a Parameter"):
        st.jacobian(lambda p: p["a"].value)({"a": Parameter()})
