"""All that a function may read, and a quick test of whether any of it has changed.

A snapshot follows the code that runs, and copies what that may write. Here the code need not run, and the writer may be
anyone, such as a solver's callback.
"""

import gc
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from operator import is_
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    EllipsisType,
    FunctionType,
    MappingProxyType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from sparsetrace.frontend.frames.bytecode import Survey, survey
from sparsetrace.frontend.frames.origin import USERS, Namespace, origin_of, origin_of_class
from sparsetrace.frontend.state._scan import are_same
from sparsetrace.frontend.state.holders import MISSING, Entries, Holder, Items, Numbers
from sparsetrace.frontend.state.snapshot import Snapshot
from sparsetrace.frontend.state.threads import Company
from sparsetrace.frontend.state.variables import ClassAttributes, Fields, Names, Variables
from sparsetrace.frontend.state.walk import STATELESS_TYPES, Walk

_MOST_CODES, _MOST_BYTES = 300, 1 << 26  # past these, looking costs more than it can save
_NUMERICAL = frozenset("numpy scipy pandas numba sparsetrace".split())
# The functions of these depend on their arguments alone, and only return a value.
_PURE = _NUMERICAL | frozenset(
    """builtins math cmath operator _operator itertools functools _functools collections copy bisect _bisect heapq
    _heapq numbers dataclasses types typing abc enum contextlib statistics fractions decimal""".split()
)
_INPUT_AND_OUTPUT = frozenset(
    """print open breakpoint __import__ loadtxt genfromtxt fromfile save savez savez_compressed savetxt tofile loadmat
    savemat read_csv to_csv ctypes ctypeslib default_rng rvs""".split()
)
_CONSTRUCTORS = "__new__", "__init__", "__post_init__"
_SELDOM_CALLED = frozenset([*_CONSTRUCTORS, "__repr__", "__str__", "__del__", "__getstate__", "__setstate__"])
_DESCRIPTORS = type(int.real), type(Survey.names)  # of a compiled type's attribute, and of a named tuple's field
_HARMLESS_TYPES = *STATELESS_TYPES, *_DESCRIPTORS, SimpleNamespace, MappingProxyType, EllipsisType, type(survey)


class Reads:
    """What the functions among ``roots`` can reach, as it is now.

    ``is_complete`` is false if they may deal with something that cannot be watched, such as a file, a clock or a log.
    """

    def __init__(self, roots: Collection[Any], most_codes: int = _MOST_CODES) -> None:
        self._company = Company()
        self._reach = reach = _Ahead(roots, most_codes)
        self._imported = reach.imported()
        walk = reach.everything
        self._owners: list[Namespace] = []
        self._names: list[str] = []
        self._cells: list[CellType] = []
        self._tests: list[Callable[[], bool]] = [crowd.is_unchanged for crowd in walk.crowds]
        arrays = walk.arrays()
        self.is_complete = reach.is_complete and walk.is_closed() and sum(a.nbytes for a in arrays) <= _MOST_BYTES
        if self.is_complete:
            for holder in walk.holders:
                self._watch(holder, walk.names)
            self._tests += map(_array_test, arrays)
            self._tests += map(_view_test, walk.of_type(MappingProxyType))
        links = walk.links() if self.is_complete else []
        self._linked, self._links = [owner for owner, _ in links], [name for _, name in links]
        self._targets = list(map(getattr, self._linked, self._links))
        self._absent = [MISSING] * len(self._names)
        self._values = list(map(dict.get, self._owners, self._names, self._absent))
        self._cell_values = [(cell, cell.cell_contents) for cell in self._cells]

    def are_unchanged(self) -> bool:
        """This runs before each replayed call, so it is written for speed."""
        if not all(map(is_, map(dict.get, self._owners, self._names, self._absent), self._values)):
            return False
        if not all(map(is_, map(getattr, self._linked, self._links), self._targets)):
            return False
        try:
            for cell, value in self._cell_values:
                if cell.cell_contents is not value:
                    return False
        except ValueError:  # the variable has been deleted
            return False
        for test in self._tests:  # noqa: SIM110
            if not test():
                return False
        return True

    def restore(self, repeat: Callable[[], object] | None = None) -> bool:
        """Undo all that the functions have written since, or else nothing, as after a first import.

        ``repeat`` makes their writes again, which tells them from those of other threads.
        """
        if not self.is_complete or self._reach.imported() != self._imported:
            return False
        if repeat is not None:
            self._company.spare(self._reach, self._reach.changed(), repeat)
        elif self._company.may_have_run():
            return False
        self._reach.restore()
        return True

    def _watch(self, holder: Holder[Any], names: Names) -> None:
        owner = holder.owner
        if type(holder) is Numbers:
            return
        if type(holder) in (Entries, Items) and type(owner) in (dict, list):
            self._tests.append(partial(are_same, holder.held, owner))
            self._tests += [partial(are_same, holder.held.values(), owner.values())] if type(owner) is dict else []
        elif type(holder) is not Variables:
            self._tests.append(lambda: not holder.changes(holder.current()))
        elif isinstance(owner, Fields) and type(owner.subject) is FunctionType:
            self._cells += [owner.fields[name][1] for name in holder.held]
        elif type(owner) is dict and not names.any:
            # An attribute that is absent now may come to hide that of the class.
            watched = names.used & holder.held.keys() if "__builtins__" in owner else names.used
            self._owners += [owner] * len(watched)
            self._names += watched
        else:
            source = vars(owner.subject) if isinstance(owner, ClassAttributes) else owner
            may_appear = isinstance(owner, ClassAttributes)
            watched = set(holder.held) if names.any else names.used if may_appear else names.used & holder.held.keys()
            keys = [name for name in watched if name != "__warningregistry__"]
            values = list(map(source.get, keys))
            self._tests += [lambda: all(map(is_, map(source.get, keys), values))] if keys else []


def _view_test(view: Mapping[Any, Any]) -> Callable[[], bool]:
    held = dict(view)
    return lambda: are_same(held, now := dict(view)) and are_same(held.values(), now.values())


def _array_test(array: np.ndarray) -> Callable[[], bool]:
    """A bytearray compares itself with any contiguous memory, without a copy."""
    if array.flags.c_contiguous and array.dtype.kind in "biufc":
        return partial(bytearray(array.data).__eq__, array)
    held = array.tobytes()
    return lambda: held == array.tobytes()


def _library_of(value: Any) -> str:
    return str(value.__name__ if isinstance(value, ModuleType) else value.__module__).partition(".")[0]


def _is_pure(code: Any) -> bool:
    return _library_of(code) in _PURE


def _is_python_ufunc(value: object) -> bool:
    return type(value) is np.ufunc and value.__name__.endswith("(vectorized)")


class _EveryUse(Names):
    def only_read(self, name: str, value: object) -> bool:
        return False


class _Everything(Walk):
    """Also goes into what f only reads, and into the objects of NumPy and SciPy, such as a spline."""

    def __init__(self) -> None:
        super().__init__()
        self.names = _EveryUse()
        self._links: list[tuple[object, str]] = []

    def arrays(self) -> list[np.ndarray]:
        """A read-only one counts, since it may be a view of another."""
        return [array for array in self.of_type(np.ndarray | np.void) if not array.dtype.hasobject]

    def of_type(self, cls: Any) -> list[Any]:
        return [value for value in self._seen.values() if issubclass(type(value), cls)]

    def links(self) -> list[tuple[object, str]]:
        """The attributes through which an object gets its behavior and its other attributes."""
        return self._links + [(f, "__defaults__") for f in self.of_type(FunctionType) if f.__defaults__]

    def add(self, values: Collection[Any]) -> None:
        super().add(values)
        if np.ufunc in map(type, values):  # one from `np.frompyfunc` calls a function of the user's
            super().add(gc.get_referents(*filter(_is_python_ufunc, values)))

    def add_variables(self, variables: Namespace, by_any_name: bool = True) -> None:
        super().add_variables(variables, by_any_name)
        self.add(list(filter(_is_python_ufunc, variables.values())))

    def is_closed(self) -> bool:
        held = {id(holder.owner) for holder in self.holders}
        held.update(id(member) for crowd in self.crowds for member in crowd.members)
        return all(id(value) in held or _keeps_to_itself(value) for value in self._seen.values())

    def _add_variable(self, name: str, value: Any, by_any_name: bool) -> None:
        super()._add_variable(name, value, by_any_name)
        if issubclass(type(value), type) and name in self.names.used:
            self.add([vars(base).get(method) for base in value.__mro__[:-1] for method in _CONSTRUCTORS])

    def _visit_class(self, cls: type) -> None:
        """A constructor, which often reads files, counts only where f names the class."""
        if origin_of_class(cls) in USERS:
            self.hold_variables(ClassAttributes(cls))
            special = {name: v for name, v in vars(cls).items() if name[:2] == "__" and name not in _SELDOM_CALLED}
            self.add([*cls.__bases__, *filter(callable, special.values())])

    def _visit_instance(self, value: Any, has_holder: bool) -> None:
        if origin_of_class(type(value)) in USERS and type(value).__dictoffset__:
            self._links += [(value, "__class__"), (value, "__dict__")]
        if _library_of(type(value)) not in ("numpy", "scipy"):
            super()._visit_instance(value, has_holder)
            return
        for attributes in (getattr(value, "__dict__", None), Fields.slots(value)):
            if attributes:
                self._hold_contents(Entries(attributes))


def _keeps_to_itself(value: Any) -> bool:
    """Whether an object has no state but what the walk finds in it, and no effect outside."""
    cls = type(value)
    if cls is FunctionType:
        return origin_of(value.__globals__) in USERS or _library_of(value).startswith("namedtuple_") or _is_pure(value)
    if issubclass(cls, ModuleType):
        is_source = str(vars(value).get("__file__", ".py")).endswith(".py")
        return (origin_of(vars(value)) in USERS and is_source) or _is_pure(value)
    if issubclass(cls, type):
        return origin_of_class(value) in USERS or _is_pure(value)
    if cls is BuiltinFunctionType:  # a method's object is judged in its turn
        return value.__name__ not in _INPUT_AND_OUTPUT and (value.__module__ is None or _is_pure(value))
    if issubclass(cls, _HARMLESS_TYPES) or _library_of(cls) in _NUMERICAL:
        return not issubclass(cls, np.memmap) and not hasattr(cls, "__next__")
    is_source = str(getattr(sys.modules.get(cls.__module__), "__file__", ".py")).endswith(".py")
    return origin_of_class(cls) in USERS and is_source


class _Ahead(Snapshot):
    """Enters every function of the user's that is named, on any branch."""

    def __init__(self, roots: Collection[Any], most_codes: int) -> None:
        super().__init__(())
        self._most_codes = most_codes
        self.walk = self.everything = _Everything()
        self.holders, self.is_complete = self.walk.holders, True
        self.look_ahead()
        self.extend(roots)

    def imported(self) -> set[str]:
        """Of the modules that the functions import as they run, those that are loaded."""
        return set(filter(sys.modules.__contains__, self._imports))

    def _enter_ahead(self, function: FunctionType) -> None:
        self._module_ahead = None  # all the modules of a package count
        if self.is_complete:
            super()._enter_ahead(function)

    def _enter(self, code: CodeType, namespace: Namespace) -> None:
        self.walk.hold_namespace(namespace)
        super()._enter(code, namespace)
        self.is_complete &= len(self._entered) <= self._most_codes and _INPUT_AND_OUTPUT.isdisjoint(survey(code).names)
