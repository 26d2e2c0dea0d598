"""Tells whether an argument that a replayed tape took for a constant has changed."""

import io
import pickle
import site
import sys
from array import array
from collections.abc import Iterator
from enum import Enum
from functools import lru_cache
from types import FunctionType, ModuleType

import numpy as np

_Code = FunctionType | ModuleType | type
_LIBRARIES = frozenset({"sparsetrace", "numpy", "scipy", "numba", "pandas", *sys.stdlib_module_names})
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages())
_PICKLING = "__getstate__", "__reduce__", "__reduce_ex__"
_IMMUTABLE_TYPE = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE
# The ways in which objects decline to be pickled: locks, generators, pointers, handles, and nests that are too deep.
_UNPICKLABLE = pickle.PickleError, TypeError, AttributeError, ValueError, RuntimeError, OSError


class Fingerprint:
    """The contents of a value at one time. Comparing two never calls the value's own ``==``.

    A class, a module or a function counts by its identity and its attributes, but not by what its code reads. A value
    that cannot be pickled equals nothing, not even its own earlier self.
    """

    def __init__(self, value: object) -> None:
        self._alive: list[object] = []  # so that no other object gets the same id
        self._contents: object = (type(value), value)
        if type(value) not in (int, bool, str, type(None)):
            stream = io.BytesIO()
            try:
                _Pickler(stream, self._alive).dump_with_attributes(value)
                self._contents = stream.getvalue()
            except _UNPICKLABLE:
                self._contents = object()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._contents == other._contents


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, alive: list[object]) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._alive = alive
        self._seen: set[int] = set()
        self._waiting: list[object] = []

    def dump_with_attributes(self, value: object) -> None:
        self.dump(value)
        while self._waiting:
            owner = self._waiting.pop()
            self.dump(list(self._attributes(owner)) if isinstance(owner, _Code) else object.__getstate__(owner))

    def persistent_id(self, value: object) -> int | None:
        kind: type = type(value)
        is_code = isinstance(value, _Code)
        if (is_code or _may_omit_attributes(kind)) and id(value) not in self._seen:
            self._seen.add(id(value))
            self._alive.append(value)
            if not (isinstance(value, _Code) and _is_of_a_library(value)):
                self._waiting.append(value)
        return id(value) if is_code else None

    def _attributes(self, owner: _Code) -> Iterator[object]:
        if isinstance(owner, type):
            yield type(owner), owner.__bases__
        # What an installed package keeps private is its own bookkeeping, and there is much of it.
        hidden = "_" if _is_installed(owner) else "__"
        referred: list[object] = []
        for name, value in list(vars(owner).items()):
            kind: type = type(value)
            if _is_method_type(kind) or (isinstance(value, ModuleType | type) and _is_imported(value, owner)):
                referred.append(value)
            elif not name.startswith(hidden) and name != "_abc_impl":
                yield name, value
        self._alive.append(referred)
        yield array("Q", map(id, referred)).tobytes()


@lru_cache(maxsize=256)
def _may_omit_attributes(kind: type) -> bool:
    """NumPy pickles a subclass without them, and a class of the user's that pickles itself may leave any out."""
    if issubclass(kind, np.ndarray):
        return kind is not np.ndarray
    if _is_of_a_library(kind) or _is_installed(kind) or issubclass(kind, Enum):
        return False
    return any(getattr(kind, name) is not getattr(object, name) for name in _PICKLING)


@lru_cache(maxsize=256)
def _is_method_type(kind: type) -> bool:
    """Functions, properties, slots and the like."""
    return hasattr(kind, "__get__") and _is_of_a_library(kind)


def _is_imported(value: ModuleType | type, owner: _Code) -> bool:
    """Whether this is code of an installed package that the owner only refers to. Following it would lead far."""
    if isinstance(value, type) and isinstance(owner, type) and value.__qualname__.startswith(f"{owner.__qualname__}."):
        return False
    return _is_installed(value)


def _is_installed(code: _Code) -> bool:
    module = code if isinstance(code, ModuleType) else sys.modules.get(code.__module__)
    return str(getattr(module, "__dict__", {}).get("__file__")).startswith(_INSTALLED)


def _is_of_a_library(code: _Code) -> bool:
    """Such code holds no settings of a model. A class that a library made for the user is not found in the library."""
    if isinstance(code, FunctionType):
        return False
    name = str(vars(code).get("__name__") if isinstance(code, ModuleType) else code.__module__)
    if name.partition(".")[0] not in _LIBRARIES:
        return False
    if isinstance(code, ModuleType):
        return sys.modules.get(name) is code
    is_compiled = code.__flags__ & _IMMUTABLE_TYPE
    return bool(is_compiled) or getattr(sys.modules.get(name), "__dict__", {}).get(code.__name__) is code
