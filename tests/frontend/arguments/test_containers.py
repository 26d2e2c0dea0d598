"""Containers reach f as what they were, and each number keeps its column."""

import pickle
import struct
from collections import OrderedDict, UserDict, defaultdict, deque, namedtuple
from dataclasses import InitVar, dataclass, field
from enum import IntEnum
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

import sparsetrace as st
from sparsetrace.testing import check_derivatives, check_sparsity
from tests.derivatives.oracles import assert_close

CALLS = range(1, 7)  # enough to reach the compiled kernel
MANY_CALLS = range(1, 21)  # enough to repay it, so that the next one comes as soon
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
            st.jacobian_sparsity(lambda value: list(vars(value).values())[:3], value)


@dataclass
class Spring:
    k: float
    log: list = field(default_factory=list)

    def __post_init__(self):
        self.log.append("made")
        self.law, self.mode, self.stencil = np.sin, "linear", sp.eye_array(2, format="csr")
        self.parts, self.force = [SimpleNamespace(square=self.k**2)], lambda x: self.k * x


@BACKENDS
def test_an_attribute_that_was_replaced_stays_replaced(options):
    def f(s):
        return [s.law(s.k), s.k ** len(s.mode), s.k * s.stencil.sum(), s.parts[0].square + s.force(1.0)]

    jac, spring = st.jacobian(f, **options), Spring(1.0)
    assert_close(jac(spring), [[np.cos(1)], [6], [2], [3]])
    spring.law, spring.mode = np.exp, "soft"
    assert_close(jac(spring), [[np.e], [4], [2], [3]])
    assert spring.log == ["made"]
    spring.k = 2.0
    with pytest.raises(st.TracingError, match=r"Spring\.parts"):
        jac(spring)


def test_compiled_objects_are_kept_and_searched():
    @dataclass
    class Solver:
        k: float

        def __post_init__(self):
            self.factor, self.recent = splu(sp.eye_array(2, format="csc")), deque([self.k**2] if self.k > 2 else [])

    solver = Solver(1.0)
    solver.factor = splu(2 * sp.eye_array(2, format="csc"))
    assert st.gradient(lambda s: s.k * s.factor.solve(np.ones(2)).sum())(solver) == 1
    assert st.gradient(lambda s: s.recent[0])(Solver(3.0)) == 6


@BACKENDS
def test_methods_closures_and_aliases_refer_to_the_copy(options):
    @dataclass
    class Law:
        k: float
        rate: object = None

        def __post_init__(self):
            self.rate = self.rate or (lambda: self.k**2)

    class Model(dict):
        def __init__(self, **items):
            super().__init__(items)
            self.rate, self.u = self.square, self["state"]

        def square(self):
            return self["k"] ** 2

    of_law, of_model = (st.jacobian(f, **options) for f in (lambda law: law.rate(), lambda m: m.rate() * m.u))
    for k in 3.0, 4.0:
        assert_close(of_law(Law(k)), [[2 * k]])
        assert_close(of_model(Model(k=k, state=np.ones(1))), [[2 * k, k**2]])


def test_any_constructor_derives_attributes():
    @dataclass
    class Own:
        x: float

        def __init__(self, x):
            self.x, self.square = x, x * x

    class Undecorated(dataclass(type("Base", (), {"__annotations__": {"x": float}}))):
        __init__ = Own.__init__

    for kind in Own, Undecorated:
        assert st.gradient(lambda value: value.square)(kind(3.0)) == 6


def test_what_the_constructor_cannot_know_is_refused():
    @dataclass
    class Power:
        x: float
        exponent: InitVar[int] = 1

        def __post_init__(self, exponent):
            self.y = self.x**exponent

    @dataclass
    class Lazy:
        x: float

        def square(self):
            if not hasattr(self, "cache"):
                self.cache = self.x**2
            return self.cache

    with pytest.raises(st.TracingError, match="does not keep exponent"):
        st.gradient(lambda power: power.y)(Power(1.0, 3))
    lazy, ring = Lazy(3.0), Lazy(1.0)
    assert st.gradient(Lazy.square)(lazy) == 6
    lazy.square()
    with pytest.raises(st.TracingError, match=r"Lazy\.cache"):
        st.gradient(Lazy.square)(lazy)
    ring.x = 1.0, ring
    with pytest.raises(TypeError, match="refers back"):
        st.gradient(Lazy.square)(ring)


def test_a_constructor_that_writes_to_its_argument_damages_nothing():
    @dataclass
    class Direction:
        v: np.ndarray

        def __post_init__(self):
            self.v /= np.linalg.norm(self.v)
            self.head = self.v[0]

    for v in np.random.default_rng(0).random((8, 3)):
        unit = (direction := Direction(v)).v.copy()
        assert_close(st.gradient(lambda d: d.head)(direction), np.eye(3)[0] - unit[0] * unit)
    direction.v *= 2
    with pytest.raises(st.TracingError, match=r"Direction\.v"):
        st.gradient(lambda d: d.head)(direction)
    assert_close(direction.v, 2 * unit)


@pytest.mark.parametrize("slots", [False, True])
def test_a_dataclass_goes_straight_to_the_kernel_while_all_else_holds(slots):
    @dataclass(slots=slots)
    class Tank:
        u: np.ndarray
        options: dict
        power: int = 2
        factor = 1.0

    def f(tank):
        return tank.factor * tank.u**tank.power * tank.options["k"] * len(tank.options["name"])

    jac, u = st.jacobian(f, replay=True), np.array([2.0, 3.0])
    for name, power, Tank.factor in ("a", 2, 1.0), ("abc", 2, 1.0), ("abc", 3, 1.0), ("abc", 3, 5.0):
        for k in map(float, MANY_CALLS):
            tank = Tank(u, {"name": name, "k": k} if power == 2 else {"k": k, "name": name}, power)
            assert_close(jac(tank), Tank.factor * len(name) * np.c_[np.diag(k * power * u ** (power - 1)), u**power])
            assert_close(jac.value(tank), f(tank))
        assert_close(jac._compiled_value((tank,)), f(tank))
    with pytest.raises(ValueError, match="shares memory"):
        jac.fill(buffer := np.ones(4), Tank(buffer[:2], tank.options, power))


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
        for _ in MANY_CALLS if "replay" in options else CALLS:
            assert_close(jac(state), [expected])
            assert jac.value(state) == by_position(state)
        assert jac._compiled_value((state,)) == (by_position(state) if "replay" in options else None)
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
        value = 2.0  # not in the instance

        def __array__(self, dtype=None, copy=None):
            return np.array(self.value)

    assert_close(st.jacobian(lambda p: p["a"] ** 2)({"a": Parameter()}), [[4]])
    with pytest.raises(AttributeError, match=r"p\['a'\] is a Parameter"):
        st.jacobian(lambda p: p["a"].value)({"a": Parameter()})


@BACKENDS
def test_the_parameters_of_a_fit_keep_their_values_and_methods(options):
    lmfit = pytest.importorskip("lmfit")
    f = lambda p: [p["a"].value * p["b"].min, p.valuesdict()["b"] ** 2, np.exp(p["a"]), p.copy()["a"] * p["b"]]
    jac = st.jacobian(f if "backend" not in options else lambda p: [p["a"].value * 0.5, p["b"].value ** 2], **options)
    for a in 1.0, 2.0:
        parameters = lmfit.create_params(a=a, b={"value": 3, "min": 0.5})
        J = jac(parameters)
        assert_close(J, [[0.5, 0], [0, 6], [np.exp(a), 0], [3, a]][: J.shape[0]])
        assert parameters.valuesdict() == {"a": a, "b": 3} and parameters.eval("a * b") == 3 * a
    assert_close(st.jacobian(lambda p: np.exp(p["a"]), **options)(parameters), [[np.exp(2), 0]])


def test_a_mapping_whose_code_cannot_be_traced_arrives_as_a_dict():
    class Packed(dict):
        def __getitem__(self, key):
            return struct.unpack("d", struct.pack("d", super().__getitem__(key)))[0]

    assert st.gradient(lambda p: p["a"] * p["b"])(Packed(a=2.0, b=3.0)).tolist() == [3, 2]
