"""Many small lists, dicts or objects of one type, such as the rows of a table, taken in at once."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import is_
from typing import Any

from sparsetrace.frontend.state.holders import Holder


class Crowd:
    """The members are exact lists, or exact dicts. One gets a holder of its own only if it changes."""

    def __init__(self, members: Sequence[Any], make_holder: Callable[[Any], Holder[Any]]) -> None:
        self.members, self._make_holder = members, make_holder
        self._sizes, self.objects = list(map(len, members)), list(self._objects())

    def _objects(self) -> Iterator[Any]:
        """All the items, or all the keys and then all the values."""
        values = map(dict.values, self.members) if type(self.members[0]) is dict else ()
        return chain.from_iterable(chain(self.members, values))

    def columns(self) -> dict[str, list[Any]]:
        """The values under each key."""
        keys = set(self.objects[: len(self.objects) // 2])
        return {key: [member.get(key) for member in self.members] for key in keys}

    def holders(self) -> list[Holder[Any]] | None:
        """None if nothing has changed. Else a holder for each member, with what that held at first."""
        if list(map(len, self.members)) == self._sizes and all(map(is_, self._objects(), self.objects)):
            return None
        holders, start, half = [], 0, len(self.objects) // 2
        for member, size in zip(self.members, self._sizes, strict=True):
            holders.append(holder := self._make_holder(member))
            holder.held = items = self.objects[start : start + size]
            if type(member) is dict:
                holder.held = dict(zip(items, self.objects[half + start : half + start + size], strict=True))
            start += size
        return holders
