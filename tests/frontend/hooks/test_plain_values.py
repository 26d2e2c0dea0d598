"""The hooks change nothing for plain values."""

import ctypes
import inspect
import itertools
import math
import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparsetrace as st
from sparsetrace.frontend.hooks.install import intercepted
from sparsetrace.frontend.values._values import Context
from sparsetrace.frontend.values.registry import LOWERINGS, load_lowerings
from tests.oracles import rows

X = np.array([1.0, 2.0, 3.0])


def in_a_trace(observe):
    return intercepted(Context(None, True), observe)


def outcome(function, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function(*args)
            result = type(result), repr(result) if isinstance(result, np.ndarray | float | int) else ""
        except Exception as error:
            result = type(error), str(error)
    without_addresses = result[0], re.sub("0x[0-9a-fA-F]+", "", result[1])
    return without_addresses, [(warning.category, warning.filename, warning.lineno) for warning in caught]


def hooked():
    load_lowerings()
    return [target for target, lowering in LOWERINGS.items() if lowering.trigger in ("call", "iterator")]


def test_hooked_functions_keep_their_signatures_and_hashes():
    def describe(target):
        try:
            return hash(target), str(inspect.signature(target))
        except ValueError:
            return hash(target)

    targets = hooked()
    assert in_a_trace(lambda: list(map(describe, targets))) == list(map(describe, targets))


ARGUMENTS = {
    "none": lambda: (),
    "a number": lambda: (-0.5,),
    "text": lambda: (np.ones(2), None, "?"),
    "a matrix": lambda: (np.array([[2.0, 1.0], [1.0, 3.0]]),),
    "two vectors": lambda: (np.array([0.5, 2.0]), np.array([1.0, 0.0])),
    "an iterator": lambda: (iter([2, 0.5, 1]),),
}


@pytest.mark.parametrize("arguments", ARGUMENTS.values(), ids=ARGUMENTS)
def test_hooked_functions_give_the_same_results_errors_and_warnings(arguments):
    def outcomes():
        return {target: outcome(target, *arguments()) for target in targets}

    # One leaves its memory as it finds it, and the others take any argument for a file or a shape.
    left_out = ("empty_like", "tofile", "dump", "as_strided")
    targets = [target for target in hooked() if getattr(target, "__name__", "") not in left_out]
    # SciPy itself crashes when these get the wrong arguments.
    fragile = ("scipy.spatial._ckdtree", "scipy.spatial._qhull")
    targets = [target for target in targets if getattr(target, "__module__", None) not in fragile]
    first, second, inside = outcomes(), outcomes(), in_a_trace(outcomes)
    steady = [target for target in targets if first[target] == second[target]]
    assert len(steady) > 400
    assert {target: inside[target] for target in steady} == {target: first[target] for target in steady}


def test_a_warning_names_the_callers_line():
    def solve():
        return outcome(lambda: sp.linalg.spsolve(sp.coo_array(np.eye(2)), np.ones(2)))[1]

    assert solve()[0][1] == __file__ and in_a_trace(solve) == solve()


def test_bound_methods_keep_their_type_hash_and_equality():
    lu = splu(sp.csc_array(np.eye(2)))
    bind = lambda: [np.maximum.reduce, np.add.at, X.dot, X.sum, X.tolist, lu.solve]
    before = bind()
    table = {method: position for position, method in enumerate(before)}
    describe = lambda methods: [(type(method), table.get(method), method.__name__) for method in methods]
    inside, early, late = in_a_trace(lambda: (describe(bind()), describe(before), bind()))
    assert inside == early == describe(late) == describe(before)


def test_an_array_can_still_be_resized_in_place():
    def resized():
        array = np.ones(2)
        array.resize(3)
        return array.tolist()

    assert in_a_trace(resized) == [1, 1, 0]


def test_a_subclass_of_list_is_not_iterated():
    class Unread(list):
        def __iter__(self):
            raise AssertionError

    assert in_a_trace(lambda: np.ones(2).take(0) + ("%s" % Unread([1]) == "[1]")) == 2  # noqa: UP031


def test_an_index_below_the_start_still_raises_in_compiled_code():
    signature = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.c_ssize_t)
    get_item = signature(("PySequence_GetItem", ctypes.pythonapi))
    assert in_a_trace(lambda: outcome(get_item, np.arange(10), -11))[0][0] is IndexError

    def f(x):
        whole = np.zeros(3)
        view, other = whole[:], whole[:]
        whole[:] = x
        with pytest.raises(IndexError):
            get_item(view, -4)
        return get_item(other, -1)

    assert st.gradient(f)(X).tolist() == [0, 0, 1]


@pytest.mark.parametrize(("choose", "expected"), [(max, "010"), (min, "100")])
def test_max_and_min_read_their_iterator_lazily(choose, expected):
    def f(x):
        label, _ = choose(itertools.groupby("abbbcc"), key=lambda group: len(list(group[1])))
        return x["abc".index(label)] ** 2

    assert rows(st.jacobian_sparsity(f, X)) == expected


def test_a_reader_stops_where_its_item_is_wrong():
    def left_over(read):
        items = iter([1.0, "a", 2.0, 3.0])
        outcome(read, items)
        return list(items)

    for read in (max, min, math.fsum, lambda items: np.fromiter(items, float)):
        assert in_a_trace(lambda read=read: left_over(read)) == [2.0, 3.0]


@pytest.mark.parametrize("make", [lambda: np.zeros(2), lambda: [0.0, 0.0]])
def test_fromiter_takes_each_filling_of_a_reused_buffer(make):
    def stacked(values):
        def fillings(buffer):
            for value in values:
                buffer[0] = value
                yield buffer

        return np.fromiter(fillings(make()), (float, 2))[:, 0]

    assert in_a_trace(lambda: stacked(X).tolist()) == [1, 2, 3]
    value, jacobian = st.jacobian(lambda x: stacked([7.0, 8.0, *x]), format="dense").with_value(X)
    assert value.tolist() == [7, 8, 1, 2, 3] and (jacobian == np.eye(5, 3, -2)).all()


@pytest.mark.parametrize(
    ("read", "expected"),
    [(max, [0, 0, 1]), (min, [0, 0, 0]), (math.fsum, [1, 1, 1]), (lambda v: sorted(v)[1], [1, 0, 0])],
)
def test_plain_items_count_once_a_traced_one_turns_up(read, expected):
    f = lambda x: read(itertools.chain([0.5, 2.5], x)) + 0 * x[0]
    value, gradient = st.gradient(f).with_value(X)
    assert value == f(X) and gradient.tolist() == expected


@pytest.mark.parametrize("choose", [max, min])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_max_and_min_keep_a_first_nan_and_no_other(choose):
    def f(x):
        nan, one = np.sqrt(-x[0]), x[0]
        pairs = [(nan, 1.0), (1.0, nan), (nan, one), (one, nan), (math.nan, one), (one, math.nan), (one, nan, nan)]
        return np.array([choose(*pair) for pair in pairs] + [choose(pair) for pair in pairs])

    assert np.array_equal(st.jacobian(f).with_value(X)[0], f(X), equal_nan=True)
