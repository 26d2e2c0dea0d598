"""Many small containers or objects of one type, such as the rows of a table, taken in at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, repeat
from operator import add, is_
from typing import Any, Self

from sparsetrace.frontend.state._scan import are_same
from sparsetrace.frontend.state.holders import MISSING, Holder
from sparsetrace.frontend.state.variables import Fields, slots_of


class Crowd(ABC):
    """A member gets a holder of its own only if it changes."""

    def __init__(self, members: Sequence[Any], make_holder: Callable[[Any], Holder[Any]]) -> None:
        self.members, self._make_holder = members, make_holder
        self._sizes, self.objects = self._sizes_now(), list(self._objects_now())

    def _sizes_now(self) -> list[int]:
        return list(map(len, self.members))

    @abstractmethod
    def _objects_now(self) -> Iterator[Any]: ...

    @abstractmethod
    def _rows(self) -> Iterator[Sequence[Any]]:
        """The objects of each member."""

    @abstractmethod
    def _contents(self, row: Sequence[Any]) -> Any:
        """As a member's holder has them."""

    def is_unchanged(self) -> bool:
        return self._sizes_now() == self._sizes and all(map(is_, self._objects_now(), self.objects))

    def split(self) -> tuple[list[Holder[Any]], Self | None]:
        """Holders for the members that have changed, with what those held at first, and the crowd of the others."""
        holders, others = [], []
        now = type(self)(self.members, self._make_holder)
        for member, first, last in zip(self.members, self._rows(), now._rows(), strict=True):
            if are_same(first, last):
                others.append(member)
            else:
                holders.append(holder := self._holder(member))
                holder.held = self._contents(first)
        return holders, type(self)(others, self._make_holder) if others else None

    def _holder(self, member: Any) -> Holder[Any]:
        return self._make_holder(member)

    def _stretches(self, start: int = 0) -> Iterator[list[Any]]:
        for size in self._sizes:
            yield self.objects[start : (start := start + size)]


class Lists(Crowd):
    def _objects_now(self) -> Iterator[Any]:
        return chain.from_iterable(self.members)

    def _rows(self) -> Iterator[Sequence[Any]]:
        return self._stretches()

    def _contents(self, row: Sequence[Any]) -> Any:
        return row


class Sets(Lists):
    def _contents(self, row: Sequence[Any]) -> Any:
        return {item: item for item in row}


class Dicts(Crowd):
    def _objects_now(self) -> Iterator[Any]:
        """All the keys, and then all the values."""
        return chain.from_iterable(chain(self.members, map(dict.values, self.members)))

    def _rows(self) -> Iterator[Sequence[Any]]:
        return map(add, self._stretches(), self._stretches(len(self.objects) // 2))

    def _contents(self, row: Sequence[Any]) -> Any:
        return dict(zip(row, row[len(row) // 2 :], strict=False))

    def columns(self) -> dict[str, tuple[Any, ...]]:
        """The values under each key."""
        keys = set(self.objects[: len(self.objects) // 2])
        return {key: tuple(map(dict.get, self.members, repeat(key))) for key in keys}


class Slotted(Crowd):
    def __init__(self, members: Sequence[Any], make_holder: Callable[[Fields], Holder[Any]]) -> None:
        self._slots = dict(slots_of(type(members[0])))  # type: ignore[arg-type]
        super().__init__(members, make_holder)

    def _sizes_now(self) -> list[int]:
        return [len(self.members)] * len(self._slots)

    def _objects_now(self) -> Iterator[Any]:
        """Slot by slot."""
        return chain.from_iterable(map(self._column, self._slots))

    def _column(self, name: str) -> list[Any]:
        try:
            return list(map(self._slots[name].__get__, self.members))
        except AttributeError:
            return [dict(Fields.slots(member).items()).get(name, MISSING) for member in self.members]

    def _rows(self) -> Iterator[Sequence[Any]]:
        return zip(*self._stretches(), strict=True)

    def _contents(self, row: Sequence[Any]) -> Any:
        return {name: item for name, item in zip(self._slots, row, strict=True) if item is not MISSING}

    def _holder(self, member: Any) -> Holder[Any]:
        return self._make_holder(Fields.slots(member))

    def columns(self) -> dict[str, tuple[Any, ...]]:
        """The values in each slot."""
        filled = (tuple(item for item in column if item is not MISSING) for column in self._stretches())
        return dict(zip(self._slots, filled, strict=True))
