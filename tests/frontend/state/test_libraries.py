"""The containers of other libraries, compiled ones and views of any are put back too."""

import configparser
import ctypes
import random
import weakref
from array import array
from operator import setitem

import numpy as np
import pytest

import sparsetrace as st


class Key:
    pass


KEY, *KEYS = (Key() for _ in range(9))


def series():
    table = pytest.importorskip("pandas").Series([1.0, 2.0])
    table.seen = []
    return table


def typed(name):
    return getattr(pytest.importorskip("numba.typed"), name)


def typed_dict():
    table = typed("Dict")()
    table[1] = np.zeros(2)
    return table


def note(owner, value):
    owner.note = value


def noted(owner):
    return getattr(owner, "note", None)


def first(owner, value):
    owner[0] = value


def field(owner, value):
    owner["a"] = value


CASES = {
    "an attribute of a Series": (series, note, noted),
    "a list on a Series": (series, lambda table, value: table.seen.append(value), lambda table: table.seen),
    "the name of a Series": (series, lambda table, _: setattr(table, "name", "new"), lambda table: table.name),
    "the name of an index": (
        series,
        lambda table, _: setattr(table.index, "name", "t"),
        lambda table: table.index.name,
    ),
    "a nullable array": (lambda: series().astype("Float64").array, first, list),
    "an attribute of a matrix": (lambda: np.matrix([[1.0]]), note, noted),
    "a typed list": (lambda: typed("List")([1.0]), lambda items, _: items.append(2.0), list),
    "an array in a typed dict": (typed_dict, lambda table, value: first(table[1], value), dict),
    "an array of ctypes": (ctypes.c_double * 2, lambda items, _: first(items, items[0] + 1), list),
    "a memoryview": (lambda: memoryview(array("d", [1.0])), lambda items, _: first(items, items[0] + 1), list),
    "weak keys": (weakref.WeakKeyDictionary, lambda table, value: setitem(table, KEYS[len(table)], value), len),
    "a weak set": (weakref.WeakSet, lambda members, _: members.add(KEYS[len(members)]), len),
    "a weak proxy": (lambda: weakref.proxy(KEY), note, noted),
    "settings": (configparser.ConfigParser, lambda parser, _: parser.set("DEFAULT", "a", "1"), lambda p: p.defaults()),
    "a record": (lambda: np.zeros(2, [("a", float)])[0], field, np.void.tolist),
    "records with objects": (lambda: np.zeros(2, [("a", float), ("b", object)]), field, np.ndarray.tolist),
    "a flat view": (lambda: np.zeros(2).flat, first, lambda flat: flat.base),
    "a dict's values": (lambda: {"a": []}.values(), lambda view, value: next(iter(view)).append(value), list),
    "a generator's subclass": (type("Own", (random.Random,), {}), lambda own, _: own.random(), random.Random.getstate),
}


@pytest.mark.parametrize("name", CASES)
def test_all_is_as_it_was_after_a_failure(name):
    make, write, read = CASES[name]
    before = repr(read(owner := make()))

    def f(x):
        write(owner, x[0])
        raise ArithmeticError

    with pytest.raises(ArithmeticError):
        st.jacobian_sparsity(f, np.full(2, 7.0))
    assert repr(read(owner)) == before
    write(owner, 7.0)
    assert repr(read(owner)) != before
    vars(KEY).clear()


def test_a_typed_list_is_a_log_like_any_other():
    log = typed("List")([1.0])
    st.jacobian_sparsity(lambda x: log.append(2.0) or (x if x[0] > 0 else -x), np.ones(2))
    assert list(log) == [1, 2]


def test_the_closure_of_a_compiled_decorator():
    last = {}

    @pytest.importorskip("wrapt").decorator
    def remembering(function, instance, args, kwargs):
        last["x"] = args[0]
        return function(*args)

    assert st.jacobian_sparsity(remembering(lambda x: x if x[0] > 0 else -x), np.ones(2)).nnz == 2
    assert not last or last["x"].tolist() == [1, 1]
