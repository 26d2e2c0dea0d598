"""The kinds of mutable thing that can be put back. A holder is one such thing, and a copy of what it held."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, MutableMapping
from operator import is_
from typing import Any, Generic, TypeVar

import numpy as np

from sparsetrace.frontend.state._scan import are_same
from sparsetrace.frontend.values._adoption import trace_of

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
            return frozenset([MISSING] if self._has_twins(now) else [])
        return self.changed_among(now.keys() | self.held.keys(), now) or frozenset([MISSING])  # just the order

    def _has_twins(self, now: dict[Any, Any]) -> bool:
        """Past a flipped tie, a traced key stands beside its equal, and a copy may merge the two."""
        is_longer = isinstance(self.owner, dict | set) and len(now) < len(self.owner)
        return is_longer and trace_of(list(self.owner)) is not None

    def changed_among(self, keys: Iterable[Any], now: dict[Any, Any]) -> frozenset[Any]:
        return frozenset(key for key in keys if now.get(key, MISSING) is not self.held.get(key, MISSING))

    def write(self, now: dict[Any, Any]) -> None:
        if trace_of(list(now)) is not None or self._has_twins(now):
            self.owner.clear()
            now = {}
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
        return frozenset(now.keys() ^ self.held.keys()) or frozenset([MISSING] * self._has_twins(now))

    def write(self, now: dict[Any, Any]) -> None:
        if self._has_twins(now):
            self.owner.clear()
            now = {}
        for member in now.keys() ^ self.held.keys():
            (self.owner.discard if member in now else self.owner.add)(member)


class Items(Holder[list[Any]]):
    """A list, a deque or an array of objects."""

    def read(self) -> list[Any]:
        return list(self.owner.flat if isinstance(self.owner, np.ndarray) else self.owner)

    def changes(self, now: list[Any]) -> Hashable:
        return not are_same(now, self.held) and (len(now), *map(is_, now, self.held))

    def write(self, now: list[Any]) -> None:
        if isinstance(self.owner, np.ndarray):
            self.owner.flat[:] = np.fromiter(iter(self.held), object, len(self.held))
        elif isinstance(self.owner, list):
            self.owner[:] = self.held
        else:
            self.owner.clear()
            for item in self.held:
                self.owner.append(item)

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
