"""The kinds of mutable thing that can be put back. A holder is one such thing, and a copy of what it held."""

import array
import pickle
import random
import sys
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Collection, Hashable, Iterable, MutableMapping
from operator import attrgetter, is_
from typing import Any, Generic, TypeVar

import numpy as np

from sparsetrace.frontend.hooks._hooks import natively
from sparsetrace.frontend.state._scan import are_same
from sparsetrace.frontend.values._adoption import address_of, trace_of

_Contents = TypeVar("_Contents")
MISSING = object()
_FEW_BYTES = 1 << 14  # up to which two copies cost less than a call of a ufunc


class Holder(ABC, Generic[_Contents]):
    """``held`` is what the owner is put back to."""

    is_whole = True  # the owner has no state besides

    def __init__(self, owner: Any) -> None:
        self.owner = owner
        self.held = self.read()

    @property
    def subject(self) -> int:
        """The same for the holders of one thing in two snapshots."""
        return id(self.owner)

    @abstractmethod
    def read(self) -> _Contents: ...

    def current(self) -> _Contents:
        """What the owner holds now, which need not be a fresh copy."""
        return self.read()

    @abstractmethod
    def write(self, now: _Contents) -> None:
        """Change the owner, which holds ``now``, to hold ``held``."""

    @abstractmethod
    def changes(self, now: _Contents) -> Hashable:
        """Where ``now`` differs from ``held``, but not how. False if nowhere."""

    def differences(self, now: _Contents) -> Hashable:
        """The changes, with those that cannot be f's doing."""
        return self.changes(now)

    def keep_difference(self, one: _Contents, other: _Contents) -> None:
        """Count as held the changes that only one of these two has."""
        if not (self.changes(one) and self.changes(other)):
            self.held = one if self.changes(one) else other

    def objects(self, contents: _Contents) -> Collection[Any]:
        """The objects in some contents, which may be mutable in turn."""
        return ()

    def is_surely_by_f(self, now: _Contents) -> bool:
        """Whether the changes cannot be another thread's."""
        return False

    def holds_traced(self, now: _Contents) -> bool:
        return trace_of(list(self.objects(now))) is not None


class Entries(Holder[dict[Any, Any]]):
    """A dict."""

    def read(self) -> dict[Any, Any]:
        return dict.copy(self.owner) if type(self.owner) is dict else dict(self.owner.items())

    def changes(self, now: dict[Any, Any]) -> frozenset[Any]:
        if are_same(now, self.held) and are_same(now.values(), self.held.values()):
            return frozenset()
        return self.changed_among(now.keys() | self.held.keys(), now) or frozenset([MISSING])  # just the order

    def changed_among(self, keys: Iterable[Any], now: dict[Any, Any]) -> frozenset[Any]:
        return frozenset(key for key in keys if now.get(key, MISSING) is not self.held.get(key, MISSING))

    def write(self, now: dict[Any, Any]) -> None:
        self.assign(self.owner, self.changes(now) - {MISSING}, self.held)
        if not are_same(self.owner, self.held):  # the order, which a cache may go by
            for key in self.held:
                self.owner[key] = self.owner.pop(key)

    def keep_difference(self, one: dict[Any, Any], other: dict[Any, Any]) -> None:
        in_one, in_other = self.changes(one) - {MISSING}, self.changes(other) - {MISSING}
        self.assign(self.held, in_one - in_other, one)
        self.assign(self.held, in_other - in_one, other)

    def objects(self, contents: dict[Any, Any]) -> Collection[Any]:
        return [*contents, *contents.values()]

    def is_surely_by_f(self, now: dict[Any, Any]) -> bool:
        return all(trace_of(now.get(key)) is not None for key in self.changes(now))

    @staticmethod
    def assign(target: MutableMapping[Any, Any], keys: frozenset[Any], source: dict[Any, Any]) -> None:
        for key in keys - source.keys():
            del target[key]
        for key in filter(keys.__contains__, source):
            target[key] = source[key]


class Members(Entries):
    """A set."""

    def read(self) -> dict[Any, Any]:
        return {member: member for member in self.owner}

    def changes(self, now: dict[Any, Any]) -> frozenset[Any]:
        return frozenset(now.keys() ^ self.held.keys())

    def write(self, now: dict[Any, Any]) -> None:
        self.owner.symmetric_difference_update(self.changes(now))


class Items(Holder[list[Any]]):
    """A list, a deque or an array of objects."""

    def read(self) -> list[Any]:
        return list(self.owner.flat if isinstance(self.owner, np.ndarray) else self.owner)

    def changes(self, now: list[Any]) -> Hashable:
        return not are_same(now, self.held) and (len(now), *map(is_, now, self.held))

    def write(self, now: list[Any]) -> None:
        if isinstance(self.owner, np.ndarray):
            self.owner.flat[:] = np.fromiter(iter(self.held), object, len(self.held))
        elif isinstance(self.owner, deque):
            self.owner.clear()
            self.owner.extend(self.held)
        else:
            self.owner[:] = self.held

    def appended(self, now: list[Any]) -> list[Any]:
        """The new items, if there is no other change."""
        return now[len(self.held) :] if all(map(is_, now, self.held)) else []

    def keep_difference(self, one: list[Any], other: list[Any]) -> None:
        fewer, more = sorted(map(self.appended, (one, other)), key=len)
        if not 0 < len(fewer) < len(more):
            super().keep_difference(one, other)
            return
        common = Counter(map(_likeness, fewer))
        for item in more:
            common[_likeness(item)] -= 1
            if common[_likeness(item)] < 0:
                self.held.append(item)

    def objects(self, contents: list[Any]) -> Collection[Any]:
        return contents

    def is_surely_by_f(self, now: list[Any]) -> bool:
        return {trace_of(item) is None for item in self.appended(now)} == {False}


def _likeness(item: object) -> object:
    """The same for items that two runs of one function may have made."""
    return item if type(item) in (str, int) else type(item)


class Numbers(Holder[np.ndarray]):
    """An array. While it is adopted it counts as unchanged, since it gets its numbers back when the run ends."""

    was_adopted = False

    def read(self) -> np.ndarray:
        return np.array(self.owner, order="C")

    def current(self) -> np.ndarray:
        self.was_adopted |= (is_adopted := trace_of(self.owner) is not None)
        return self.held if is_adopted or not self.changes(np.asarray(self.owner)) else self.read()

    def is_surely_by_f(self, now: np.ndarray) -> bool:
        return self.was_adopted

    def holds_traced(self, now: np.ndarray) -> bool:
        return self.was_adopted

    def changes(self, now: np.ndarray) -> Hashable:
        if now is self.held:
            return False
        if (now.shape, now.dtype) != (self.held.shape, self.held.dtype):
            return True
        if now.nbytes <= _FEW_BYTES and now.tobytes() == self.held.tobytes():
            return False
        differs = self._differs(now)
        return bool(differs.any()) and np.packbits(differs).tobytes()

    def write(self, now: np.ndarray) -> None:
        self.owner.flags.writeable = True
        if now.shape != self.held.shape:
            self.owner.resize(self.held.shape, refcheck=False)
        np.copyto(np.asarray(self.owner), self.held)

    def keep_difference(self, one: np.ndarray, other: np.ndarray) -> None:
        if not one.shape == other.shape == self.held.shape:
            super().keep_difference(one, other)
            return
        in_one, in_other = self._differs(one), self._differs(other)
        self.held = np.where(in_one == in_other, self.held, np.where(in_one, one, other))

    def _differs(self, now: np.ndarray) -> np.ndarray:
        """By bits, so that a NaN is itself."""
        bits = f"u{now.itemsize}" if now.itemsize in (1, 2, 4, 8) else f"V{now.itemsize}"
        return np.asarray(now.view(bits) != self.held.view(bits))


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
        return (has_objects and trace_of(now.to_numpy().tolist()) is not None) or not now.equals(self.held)

    def write(self, now: Any) -> None:
        self.owner.__setstate__(self.held.copy().__getstate__())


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


def _identity(field: Any) -> Hashable:
    if issubclass(type(field), np.ndarray):
        return address_of(field), field.shape, field.strides
    return repr(field) if isinstance(field, int | float | complex) else _instance_address(field)


def holder_for(value: Any) -> Holder[Any] | None:
    """None if the value has no contents that can change, or none that can be put back."""
    kind = type(value)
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
    if kind is random.Random:
        return Encoded(value, kind.getstate, kind.setstate)
    if kind in (bytearray, array.array):
        return Encoded(value, lambda items: items[:], lambda items, held: items.__setitem__(slice(None), held))
    if (pandas := sys.modules.get("pandas")) and issubclass(kind, (pandas.Series, pandas.DataFrame)):
        return Table(value)
    if _instance_address(value):
        return CompiledFields(value)
    if (generators := sys.modules.get("numpy.random")) is None:
        return None
    if issubclass(kind, generators.RandomState):
        return Encoded(value, lambda generator: generator.get_state(legacy=False), kind.set_state)
    if issubclass(kind, (generators.Generator, generators.BitGenerator)):
        bits = getattr(value, "bit_generator", value)
        return Encoded(bits, attrgetter("state"), lambda bits, state: setattr(bits, "state", state))
    return None
