"""Walks over objects: through all that a container holds, but only through the attributes that f's code names."""

import gc
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, MutableMapping
from functools import cached_property, lru_cache, partial
from types import (
    BuiltinFunctionType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.frames.origin import USERS, Namespace, Origin, origin_of, origin_of_class
from sparsetrace.frontend.state._scan import unseen_by_type, without_atoms
from sparsetrace.frontend.state.caches import Cache
from sparsetrace.frontend.state.crowds import Crowd, Dicts, Lists, Sets, Slotted
from sparsetrace.frontend.state.finalizers import Finalizer
from sparsetrace.frontend.state.holders import Entries, Holder, Items, Members
from sparsetrace.frontend.state.libraries import holder_for
from sparsetrace.frontend.state.variables import ClassAttributes, Fields, Names, Variables, slots_of
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values._values import Traced

_NUMBERS = {int, float, complex, bool, *np.sctypeDict.values()} - {np.object_, np.void}
_ATOMS: frozenset[Any] = frozenset({*_NUMBERS, str, bytes, type(None), slice, range, np.ufunc, MemberDescriptorType})
_BARE = frozenset({np.ndarray, list, tuple, dict, set})
_WORK_SPACES = _BARE | {SimpleNamespace}
_EVERY_NAME = Names(any=True)
_CROWD = 64  # more of one type than this are taken in at once
_CROWDS: dict[type, tuple[type[Crowd], type[Holder[Any]]]] = {
    list: (Lists, Items),
    dict: (Dicts, Entries),
    set: (Sets, Members),
}
_MIXINS, _READERS = ("abc", "collections.abc", "typing"), ("__iter__", "__len__", "items")

# Where methods, properties, partials and decorated functions keep what they call.
_WRAPPED = "__self__ __func__ __wrapped__ fget fset func args keywords py_func pyfunc".split()
# The methods of these modules' classes change their own attributes, and nothing else.
_CONTAINER_MODULES = ("collections.", "scipy.sparse.", "numpy.ma.", "pandas.core.arrays.", "scipy.stats._qmc.")
# The methods of these set attributes anew, and change no array in place.
_NUMERICAL_MODULES = ("scipy.interpolate.", "scipy.signal.", "scipy.stats._kde.", "numpy.polynomial.")
# What is given to these has left the model, like what is printed.
_OUTLET_MODULES = ("queue.", "_queue.", "logging.", "threading.", "multiprocessing.", "concurrent.", "asyncio.")
# The functions of these keep no state that a model could set up.
_STATELESS_MODULES = frozenset(
    """sparsetrace numpy scipy builtins math cmath operator _operator itertools collections copy bisect heapq numbers
    dataclasses types functools contextlib typing abc time warnings logging weakref _weakrefset""".split()
)
STATELESS_TYPES = tuple, frozenset, MethodType, partial, property, cached_property, classmethod, staticmethod, np.dtype


def _behind_proxy(proxy: Any) -> list[Any]:
    try:
        return [proxy.__repr__.__self__]
    except (ReferenceError, AttributeError):  # the object is gone, or is a class
        return []


# What a view or a reference leads to.
_BEHIND: dict[type, Callable[[Any], list[Any]]] = {
    weakref.ref: lambda reference: [reference()],
    weakref.WeakMethod: lambda reference: [reference()],
    memoryview: lambda view: [view.obj] if "released" not in repr(view) else [],
    type({}.values()): gc.get_referents,
    type({}.items()): gc.get_referents,
    **dict.fromkeys(weakref.ProxyTypes, _behind_proxy),
    **dict.fromkeys([np.void, np.record, np.flatiter], lambda view: [view.base]),
}


def is_stateless(module: object) -> bool:
    return str(module).partition(".")[0] in _STATELESS_MODULES


class _Kind(NamedTuple):
    """How to treat the instances of a class."""

    is_users: bool
    is_container: bool
    is_outlet: bool
    has_slots: bool
    wrapped: list[str]
    is_numerical: bool  # such as a spline, whose own code is not surveyed
    properties: list[str]


@lru_cache(maxsize=1024)
def _kind(cls: type) -> _Kind:
    is_users = origin_of_class(cls) in USERS
    modules = [f"{base.__module__}." for base in cls.__mro__ if base.__module__ != "collections.abc"]
    is_container = any(module.startswith(_CONTAINER_MODULES) for module in modules) or issubclass(cls, np.poly1d)
    has_slots = any(vars(base).get("__slots__") for base in cls.__mro__)
    wrapped = [] if is_users and cls.__dictoffset__ else [name for name in _WRAPPED if hasattr(cls, name)]
    bases = [base for base in cls.__mro__ if f"{base.__module__}.".startswith(_NUMERICAL_MODULES)]
    properties = [name for base in bases for name, member in vars(base).items() if type(member) is property]
    is_outlet = modules[0].startswith(_OUTLET_MODULES)
    return _Kind(is_users, is_container, is_outlet, has_slots, wrapped, bool(bases) and not is_container, properties)


def _storage(cls: type) -> type | None:
    """The builtin that holds an instance's items, or ``object`` for attributes alone. None if it may have more."""
    if cls in _CROWDS or cls is SimpleNamespace:
        return cls if cls in _CROWDS else object
    bases = [base for base in cls.__mro__ if origin_of_class(base) not in USERS and base.__module__ not in _MIXINS]
    storage, kind = bases[0], _kind(cls)
    if (
        bases[1:] not in ([], [object])
        or kind.wrapped
        or not (kind.is_users and (cls.__dictoffset__ or kind.has_slots))
    ):
        return None
    reads_plainly = all(getattr(cls, name, None) is getattr(storage, name, None) for name in _READERS)
    return (
        storage if storage is object or (storage in _CROWDS and reads_plainly and not hasattr(cls, "todok")) else None
    )


class Walk:
    """Has a holder for each mutable thing that has been reached, and that f may change."""

    def __init__(self) -> None:
        self.names = Names()
        self.holders: dict[Holder[Any], None] = {}  # in the order found
        self.crowds: list[Crowd] = []
        self.traced: list[Any] = []
        self.caches: list[Cache] = []
        self.has_opaque = False  # something was met whose state cannot be put back, such as an iterator
        self.finalizers: list[Finalizer] = []
        self._seen: dict[int, Any] = {}
        self._only_read: dict[int, Any] = {}
        self._waiting: list[Any] = []
        # The values that wait for a use of their name, each with whether a name that is worked out may mean it.
        self._variables: defaultdict[str, list[tuple[Any, bool]]] = defaultdict(list)

    def go_on(self) -> Iterator[list[FunctionType]]:
        """Visit all that has been added, but for functions, which are for the caller to look into.

        It goes level by level, so that like objects meet even if each has a container of its own.
        """
        while self._waiting:
            level, self._waiting = self._waiting, []
            for cls, values in unseen_by_type(level, self._seen).items():
                if cls is FunctionType:
                    yield values
                elif len(values) <= _CROWD or not self._visit_crowd(cls, values):
                    for value in values:
                        self._visit(value)

    def add(self, values: Collection[Any]) -> None:
        self._waiting += without_atoms(values, _ATOMS)

    def add_variables(self, variables: Namespace, by_any_name: bool = True) -> None:
        for name, value in list(variables.items()):
            if type(value) not in _ATOMS:
                self._add_variable(name, value, by_any_name)

    def reconsider(self, names: Collection[str] | None) -> None:
        """After these names have been used in new ways, or any name may have been."""
        for name in list(self._variables) if names is None else self._variables.keys() & names:
            for variable in self._variables.pop(name):
                self._add_variable(name, *variable)

    def revisit_caches(self) -> None:
        caches, self.caches = self.caches, []
        for cache in caches:
            self._visit_cache(cache.function)

    def hold_variables(self, variables: MutableMapping[str, Any], by_any_name: bool = True) -> None:
        self.holders[holder := Variables(variables, self.names)] = None
        self.add_variables(holder.held, by_any_name)

    def hold_attributes(self, owners: list[Any]) -> None:
        """Those in the ``__dict__`` of each."""
        if len(owners) <= _CROWD:
            for owner in owners:
                self.hold_variables(vars(owner))
        else:
            self._hold_columns(Dicts(list(map(vars, owners)), partial(Variables, names=self.names)))

    def _hold_columns(self, crowd: Dicts | Slotted) -> None:
        self.crowds.append(crowd)
        self.add_variables(crowd.columns())

    def hold_namespace(self, namespace: Namespace) -> None:
        if id(namespace) not in self._seen:
            self._seen[id(namespace)] = namespace
            self.holders[Variables(namespace, self.names)] = None

    def _hold_contents(self, holder: Holder[Any]) -> None:
        self.holders[holder] = None
        self.add(holder.objects(holder.held))

    def _add_variable(self, name: str, value: Any, by_any_name: bool) -> None:
        is_named = name in self.names.used or (self.names.any and by_any_name and name[:2] != "__")
        is_traced = type(value) is np.ndarray and trace_of(value) is not None
        if is_named and (is_traced or not self.names.only_read(name, value)):
            self._waiting.append(value)
            return
        self._variables[name].append((value, by_any_name))
        if is_named and id(value) not in self._only_read:
            self._only_read[id(value)] = value
            self.add(value.values() if type(value) is dict else value if type(value) is list else ())

    def _visit_crowd(self, cls: type, members: list[Any]) -> bool:
        """False for a type whose instances need a visit each."""
        if (storage := _storage(cls)) is None:
            return False
        if storage is not object:
            kind, holder = _CROWDS[storage]
            self.crowds.append(crowd := kind(members, holder))
            self.add(crowd.objects)
        if cls.__dictoffset__:
            self.hold_attributes(members)
        if slots_of(cls):
            self._hold_columns(Slotted(members, partial(Variables, names=self.names)))
        self.add([cls] if _kind(cls).is_users else [])
        return True

    def _visit(self, value: Any) -> None:
        cls = type(value)
        if issubclass(cls, Traced | np.ndarray) and trace_of(value) is not None:
            self.traced.append(value)
        elif issubclass(cls, type):
            self._visit_class(value)
        elif issubclass(cls, ModuleType):
            self._visit_module(value)
        else:
            if (holder := holder_for(value)) is not None:
                self._hold_contents(holder)
            elif issubclass(cls, np.ndarray) and value.dtype.names and value.dtype.hasobject:
                self.add([np.asarray(value)[name] for name in value.dtype.names])
            elif issubclass(cls, tuple | frozenset | MappingProxyType):
                self.add(value.values() if cls is MappingProxyType else value)
            elif (behind := _BEHIND.get(cls)) is not None:
                self.add(behind(value))
            elif cls is type(_kind):
                self._visit_cache(value)
            if cls not in _BARE:
                self._visit_instance(value, has_holder=holder is not None and holder.is_whole)

    def _visit_cache(self, function: Any) -> None:
        """Go on to the results that f may use as its work space."""
        self.caches.append(cache := Cache(function))
        results = cache.results()
        kinds = {cls for cls in set(map(type, results)) if cls in _WORK_SPACES or _kind(cls).is_users}
        self.add([result for result in results if type(result) in kinds] if kinds else [])

    def _visit_module(self, module: ModuleType) -> None:
        if (origin := origin_of(vars(module))) in USERS:
            self.hold_namespace(vars(module))
            self.add_variables(vars(module), by_any_name=origin == Origin.SCRIPT)
        self.has_opaque |= origin != Origin.SCRIPT and not is_stateless(module.__name__)

    def _visit_class(self, cls: type) -> None:
        if (origin := origin_of_class(cls)) in USERS:
            self.hold_variables(ClassAttributes(cls))
            if type(finalizer := vars(cls).get("__del__")) is FunctionType:
                self.finalizers.append(Finalizer(cls, finalizer))
            special = [method for name, method in vars(cls).items() if name[:2] == "__" and callable(method)]
            self.add([*cls.__bases__, *special])  # these are called without being named
        self.has_opaque |= origin != Origin.SCRIPT and not is_stateless(cls.__module__)

    def _visit_instance(self, value: Any, has_holder: bool) -> None:
        cls = type(value)
        kind, attributes = _kind(cls), _attributes(value)  # type: ignore[arg-type]
        self.add([cls if kind.is_users else None, *(getattr(value, name, None) for name in kind.wrapped)])
        if kind.is_users and callable(value) and type(cls.__call__) is not FunctionType:  # a compiled decorator
            self.add(list(filter(callable, gc.get_referents(value))))
        if kind.has_slots and kind.is_numerical:
            self._hold_numerical(Fields.slots(value), kind)
        elif kind.has_slots and kind.is_users:
            self.hold_variables(Fields.slots(value))
        is_transparent = cls is SimpleNamespace or (kind.is_users and (attributes is not None or kind.has_slots))
        if attributes is not None and not kind.is_users:
            self.add([*map(attributes.get, _WRAPPED), *(v for v in attributes.values() if type(v) is FunctionType)])
        if attributes is not None and kind.is_container:
            self._hold_contents(Entries(attributes))
        elif attributes is not None and kind.is_numerical:
            self._hold_numerical(attributes, kind)
        elif attributes is not None and not kind.is_outlet:
            self.hold_variables(attributes, by_any_name=is_transparent)
        if not (has_holder or is_transparent or kind.is_container or issubclass(cls, STATELESS_TYPES)):
            is_function = cls is BuiltinFunctionType or cls is type(np.sum)
            self.has_opaque |= not (is_function and is_stateless(value.__module__))

    def _hold_numerical(self, attributes: MutableMapping[str, Any], kind: _Kind) -> None:
        """Any attribute may be set anew, and any property may give out a private array."""
        self.holders[holder := Variables(attributes, _EVERY_NAME)] = None
        self.add_variables(holder.held, by_any_name=kind.is_users)
        for private in [value for name, value in holder.held.items() if name[:1] == "_"]:
            if type(private) is np.ndarray:
                self.add_variables(dict.fromkeys(kind.properties, private), by_any_name=False)
            elif _kind(type(private)).is_numerical:  # type: ignore[arg-type]
                self.add([private])


def _attributes(value: Any) -> Namespace | None:
    try:
        attributes = (
            vars(value) if issubclass(type(value), threading.local) else object.__getattribute__(value, "__dict__")
        )
    except AttributeError:
        return None
    return attributes if type(attributes) is dict else None
