"""The holders of other libraries' objects and of compiled ones, and the choice of a holder for any value."""

import array
import pickle
import random
import re
import sys
from collections import deque
from collections.abc import Callable, Collection, Hashable, MutableMapping, MutableSequence, MutableSet
from functools import lru_cache
from operator import attrgetter
from types import FunctionType
from typing import Any

import numpy as np

from sparsetrace.frontend.frames.origin import USERS, origin_of
from sparsetrace.frontend.hooks._hooks import natively
from sparsetrace.frontend.state.generators import Suspended, is_suspended
from sparsetrace.frontend.state.holders import MISSING, Entries, Holder, Items, Members, Numbers
from sparsetrace.frontend.values._adoption import address_of, trace_of

# These keep their items in attributes, which the walk sees to, or else outside the process.
_NOT_BY_PROTOCOL = ("collections.", "shelve.", "dbm.", "_dbm.", "_gdbm.", "mailbox.", "multiprocessing.", "mmap.")
_POINTER_FORMATS = re.compile(r"[PzZOX&]")


class Encoded(Holder[bytes]):
    """A compiled object that gives out its state and takes it back, such as a random generator."""

    def __init__(self, owner: Any, get: Callable[[Any], Any], put: Callable[[Any, Any], None]) -> None:
        self._get, self._put = get, put
        super().__init__(owner)

    def read(self) -> bytes:
        return pickle.dumps(self._get(self.owner))

    def changes(self, now: bytes) -> bool:
        return now != self.held

    def write(self, now: bytes) -> None:
        self._put(self.owner, pickle.loads(self.held))


class Table(Holder[Any]):
    """A pandas ``Series`` or ``DataFrame``. One with traced parts cannot be copied, and its contents are None."""

    def read(self) -> Any:
        return self.owner.copy()

    def current(self) -> Any:
        return None if self._has_traced_parts() else self.read()

    def _has_traced_parts(self) -> bool:
        return trace_of([*(block.values for block in self.owner._mgr.blocks), *self.owner.attrs.values()]) is not None

    def objects(self, contents: Any) -> Collection[Any]:
        return [self.owner.attrs]

    def is_surely_by_f(self, now: Any) -> bool:
        return now is None

    def holds_traced(self, now: Any) -> bool:
        return now is None

    def changes(self, now: Any) -> bool:
        if now is None:
            return True
        has_objects = np.any(now.dtypes == np.dtype(object))
        if (has_objects and trace_of(now.to_numpy().tolist()) is not None) or not now.equals(self.held):
            return True
        return _names_in(now) != _names_in(self.held)

    def write(self, now: Any) -> None:
        self.owner.__setstate__(self.held.copy().__getstate__())


def _names_in(table: Any) -> list[object]:
    return [table.name if table.ndim == 1 else None, *(list(axis.names) for axis in table.axes)]


class _Interning:
    """For a container that makes new objects at each read. Equal ones are replaced by the first."""

    def __init__(self, owner: Any) -> None:
        self._known: dict[Hashable, Any] = {}
        super().__init__(owner)  # type: ignore[call-arg]

    def _interned(self, item: Any) -> Any:
        return self._known.setdefault(_identity(item), item)


class ForeignItems(_Interning, Items):
    def read(self) -> list[Any]:
        return list(map(self._interned, self.owner))


class ForeignEntries(_Interning, Entries):
    def read(self) -> dict[Any, Any]:
        return {self._interned(key): self._interned(item) for key, item in self.owner.items()}

    def write(self, now: dict[Any, Any]) -> None:
        self.assign(self.owner, self.changes(now) - {MISSING}, self.held)


class CompiledFields(Holder[dict[str, Any]]):
    """An instance of a numba ``jitclass``: its numbers, arrays and other instances. Each read makes new objects."""

    def __init__(self, owner: Any) -> None:
        types, fields = sys.modules["numba.core.types"], type(owner)._numba_type_.struct
        kinds = types.Number, types.Boolean, types.Array, types.ClassInstanceType
        # To read a container that was never set would crash.
        self._names = [name for name, kind in fields.items() if isinstance(kind, kinds)]
        self.is_whole = len(self._names) == len(fields)
        super().__init__(owner)

    def read(self) -> dict[str, Any]:
        return {name: natively(object.__getattribute__, self.owner, name) for name in self._names}

    def changes(self, now: dict[str, Any]) -> frozenset[str]:
        return frozenset(name for name in now if _identity(now[name]) != _identity(self.held[name]))

    def write(self, now: dict[str, Any]) -> None:
        for name in self.changes(now):
            natively(setattr, self.owner, name, self.held[name])

    def objects(self, contents: dict[str, Any]) -> Collection[Any]:
        return list(contents.values())


def _instance_address(value: Any) -> int:
    """Zero for anything but an instance of a ``jitclass`` that has its fields."""
    boxes = sys.modules.get("numba.experimental.jitclass._box")
    return boxes.box_get_dataptr(value) if boxes and issubclass(type(value), boxes.Box) else 0


def _identity(item: Any) -> Hashable:
    """The same for two objects that compiled code has made for one thing."""
    if issubclass(type(item), np.ndarray):
        return address_of(item), item.shape, item.strides
    if type(item) is tuple:
        return tuple(map(_identity, item))
    if issubclass(type(item), int | float | complex | str | bytes | np.number):
        return repr(item)
    if type(item).__module__.startswith("numba.typed.") and item._typed:
        return item._opaque.data  # type: ignore[no-any-return]
    return _instance_address(item) or id(item)


@lru_cache(maxsize=1024)
def _by_protocol(cls: type) -> type[Holder[Any]] | None:
    """For a container whose code is compiled or a library's, and so is not surveyed."""
    if any(f"{base.__module__}.".startswith(_NOT_BY_PROTOCOL) for base in cls.__mro__ if "abc" not in base.__module__):
        return None
    write = getattr(cls, "__setitem__", getattr(cls, "add", None))
    if type(write) is FunctionType and origin_of(write.__globals__) in USERS:
        return None
    holders: dict[type, type[Holder[Any]]]
    holders = {MutableSequence: ForeignItems, MutableMapping: ForeignEntries, MutableSet: Members}
    return next((holder for protocol, holder in holders.items() if issubclass(cls, protocol)), None)


def _has_writable_numbers(value: Any) -> bool:
    """Whether it is a buffer, such as an array of ``ctypes``. An old pointer must never be put back."""
    if type(value).__module__ == "mmap":
        return False
    try:
        with memoryview(value) as view:
            return view.c_contiguous and not (
                view.readonly or _POINTER_FORMATS.search(re.sub(":.*?:", "", view.format))
            )
    except (TypeError, ValueError, BufferError):
        return False


def _bytes_of(buffer: Any) -> np.ndarray:
    return np.frombuffer(buffer, np.uint8)


def holder_for(value: Any) -> Holder[Any] | None:
    """None if the value has no contents that can change, or none that can be put back."""
    kind: Any = type(value)
    if issubclass(kind, np.ndarray):
        if value.dtype == object:
            return Items(value)
        is_in_memory = not value.dtype.hasobject and not issubclass(kind, np.memmap)
        return Numbers(value) if is_in_memory and value.flags.writeable else None
    if issubclass(kind, list | deque):
        return Items(value)
    if issubclass(kind, set):
        return Members(value)
    if issubclass(kind, dict):
        return None if hasattr(kind, "todok") else Entries(value)  # a sparse matrix has a dict of its own
    if is_suspended(value):
        return Suspended(value)
    if issubclass(kind, random.Random) and kind.getstate is random.Random.getstate:
        return Encoded(value, kind.getstate, kind.setstate)
    if issubclass(kind, bytearray | array.array):
        return Encoded(value, lambda items: items[:], lambda items, held: items.__setitem__(slice(None), held))
    if (pandas := sys.modules.get("pandas")) and issubclass(kind, (pandas.Series, pandas.DataFrame)):
        return Table(value)
    if _instance_address(value):
        return CompiledFields(value)
    if holder := _by_protocol(kind):
        return holder(value)
    if not issubclass(kind, np.generic | memoryview) and _has_writable_numbers(value):
        return Encoded(value, bytes, lambda buffer, held: np.copyto(_bytes_of(buffer), _bytes_of(held)))
    if (generators := sys.modules.get("numpy.random")) is None:
        return None
    if issubclass(kind, generators.RandomState):
        return Encoded(value, lambda generator: generator.get_state(legacy=False), kind.set_state)
    if issubclass(kind, (generators.Generator, generators.BitGenerator)):
        bits = getattr(value, "bit_generator", value)
        return Encoded(bits, attrgetter("state"), lambda bits, state: setattr(bits, "state", state))
    return None
