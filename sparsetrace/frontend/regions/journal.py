"""What rewritten code writes while a region is open, so that each of the region's paths can be undone."""

import operator
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType, MemberDescriptorType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparsetrace.frontend.frames.origin import USERS, origin_of_class
from sparsetrace.frontend.regions.slots import Element, Entry, Member, Position, Slot, Variable
from sparsetrace.frontend.values._adoption import Adopted, bare, owner_of, stand_in
from sparsetrace.frontend.values._values import TracerScalar
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace

_T = TypeVar("_T")
Changes = dict[Hashable, tuple[Slot, Any]]  # by the slot's key, in the order of writing

ARRAYS = frozenset({TracerArray, Adopted, np.ndarray})
IMMUTABLE = frozenset(
    {TracerScalar, int, float, complex, bool, str, bytes, tuple, frozenset, range, type(None), *np.sctypeDict.values()}
)
DICTS = frozenset({dict, defaultdict, OrderedDict, Counter})
_MAX_WATCHERS = 8  # of one array's memory, or writing to its rows would take quadratic time
_PLAIN_SETTERS = object.__setattr__, SimpleNamespace.__setattr__, ModuleType.__setattr__


class _Cells(NamedTuple):
    """Several elements of one array."""

    owner: object
    view: np.ndarray


class _Tail(NamedTuple):
    """All that comes after the present end of a list."""

    owner: list[Any]


def _memory(array: Any) -> object:
    array = bare(array)
    return owner_of(array.cells if type(array) is TracerArray else array)


def _is_basic(key: object) -> bool:
    if type(key) is slice:
        return TracerScalar not in (type(key.start), type(key.stop), type(key.step))
    return key is None or key is ... or type(key) is int or issubclass(type(key), np.integer)


class Journal:
    """``on_lasting`` is called before an effect that cannot be undone, with its description.

    An object that was made within a region is that region's own affair. So each new one gets a number, and ``newest``
    is the first of those in the innermost region.
    """

    def __init__(self, trace: Trace, on_lasting: Callable[[str], None]) -> None:
        self._trace, self.on_lasting = trace, on_lasting
        self.is_open = False
        self.entries: list[tuple[Slot | _Cells | _Tail, Any]] = []  # with the old contents
        self.births: dict[int, tuple[int, object]] = {}
        self.newest = 0
        self._watchers: dict[int, deque[Callable[[], None]]] = {}

    def watch(self, value: object, watcher: Callable[[], None]) -> None:
        """Call it before each write to an array, a list or a dict, which it must keep alive."""
        key = id(_memory(value) if type(value) in ARRAYS else value)
        self._watchers.setdefault(key, deque(maxlen=_MAX_WATCHERS)).append(watcher)

    def _tell_watchers(self, value: object) -> None:
        for watcher in self._watchers.get(id(_memory(value) if type(value) in ARRAYS else value), ()):
            watcher()

    def close(self) -> None:
        self.is_open = False
        self.entries.clear()
        self.births.clear()

    def new(self, value: _T) -> _T:
        if self.is_open and type(value) not in IMMUTABLE:
            made = _memory(value) if type(value) in ARRAYS else value
            self.births.setdefault(id(made), (len(self.births), made))
        return value

    def is_new(self, value: object) -> bool:
        return id(value) in self.births and self.births[id(value)][0] >= self.newest

    def write(self, slot: Slot, value: Any) -> None:
        if self.is_open:
            self.entries.append((slot, slot.read()))
        slot.write(value)

    def undo(self, mark: int) -> Changes:
        """Go back to when there were ``mark`` entries, and return what the slots held until now."""
        found: list[tuple[Slot, Any]] = []
        entries, births = self.entries, self.births
        while len(entries) > mark:
            slot, old = entries.pop()
            if births and self.is_new(slot.owner):
                continue
            if type(slot) is Element:
                found.append((slot, slot.name.item()))
                slot.name[()] = old
            elif isinstance(slot, Slot):
                found.append((slot, slot.read()))
                slot.write(old)
            elif isinstance(slot, _Tail):
                if len(slot.owner) < old:
                    self.on_lasting("empties a list in place")
                while len(slot.owner) > old:
                    found.append((Position(slot.owner, len(slot.owner) - 1), slot.owner.pop()))
            else:
                owner, view = slot
                places: list[Any] = [(*at, ...) for at in np.argwhere(view != old).tolist()]
                found += [(Element(owner, view[at]), view[at].item()) for at in places]
                view[...] = old
        changes: Changes = {}
        for change in reversed(found):
            changes[change[0].key] = change
        return changes

    # What rewritten code calls

    def __setitem__(self, place: tuple[Any, Any], value: Any) -> None:
        owner, key = place
        if self._watchers:
            self._tell_watchers(owner)
        if self.is_open:
            array = stand_in(owner) if type(owner) is Adopted else owner
            if type(key) is int and type(array) is TracerArray and array.kind == "f" and array.cells.ndim == 1:
                view = array.cells[key, ...]  # by far the commonest write
                self.entries.append((Element(owner_of(view if array is owner else owner), view), view.item()))
            else:
                self._note_item(owner, key)
        owner[key] = value

    def __getitem__(self, place: tuple[Any, Any]) -> Any:
        """The first half of ``owner[key] += value``."""
        owner, key = place
        if self._watchers:
            self._tell_watchers(owner)
        if self.is_open:
            self._note_item(owner, key)
        item = owner[key]
        return item if type(owner) in ARRAYS else self.changing(item)

    def __delitem__(self, place: tuple[Any, Any]) -> None:
        owner, key = place
        self.changing_anyhow(owner, "deletes an item")
        del owner[key]

    def note_attribute(self, owner: _T, name: str, in_place: bool) -> _T:
        if self.is_open:
            cls = type(owner)
            descriptor = next((vars(base)[name] for base in cls.__mro__ if name in vars(base)), None)
            if cls.__setattr__ not in _PLAIN_SETTERS:
                self.changing_anyhow(owner, f"sets an attribute of a {cls.__name__}")
            elif type(descriptor) is MemberDescriptorType:
                self._note(Member(owner, descriptor))
            elif hasattr(type(descriptor), "__set__") or not hasattr(owner, "__dict__"):
                if not isinstance(descriptor, property):  # whose code is watched
                    self.on_lasting(f"sets {cls.__name__}.{name}")
            elif not self.is_new(owner):
                self._note(Entry(vars(owner), name))
            if in_place:
                self.changing(getattr(owner, name, None))
        return owner

    def note_globals(self, function: FunctionType, names: tuple[str, ...]) -> None:
        for name in names if self.is_open else ():
            self._note(Entry(function.__globals__, name))

    def note_variables(self, reader: FunctionType) -> None:
        for cell in (reader.__closure__ or ()) if self.is_open else ():
            self._note(Variable(cell))

    def changing(self, value: Any) -> Any:
        """Before an operation in place."""
        if self._watchers:
            self._tell_watchers(value)
        if self.is_open and type(value) not in IMMUTABLE:
            if type(value) in ARRAYS:
                self._note_item(value, ...)
            elif type(value) is list:
                self.entries.append((_Tail(value), len(value)))
            elif origin_of_class(type(value)) not in USERS or isinstance(value, list | set | dict | np.ndarray):
                self.changing_anyhow(value, f"changes a {type(value).__name__} in place")
        return value

    def changing_anyhow(self, value: object, description: str) -> None:
        if self.is_open and not self.is_new(value):
            self.on_lasting(description)

    def consuming(self, value: _T) -> _T:
        if self.is_open and hasattr(type(value), "__next__"):
            self.changing_anyhow(value, "advances an iterator")
        return value

    def append(self, items: list[Any], item: Any) -> None:
        self.write(Position(items, len(items)), item)

    def extend(self, items: list[Any], more: Iterator[Any]) -> None:
        for item in list(self.consuming(more)):
            self.append(items, item)

    def _note(self, slot: Slot) -> None:
        self.entries.append((slot, slot.read()))

    def _note_item(self, owner: Any, key: Any) -> None:
        cls = type(owner)
        if cls in ARRAYS:
            self._note_elements(owner, key)
        elif cls in DICTS:
            self._note(Entry(owner, key))
        elif cls is list and (type(key) is int or issubclass(type(key), np.integer)):
            if -len(owner) <= key < len(owner):
                self._note(Position(owner, operator.index(key) % len(owner)))
        else:
            self.changing_anyhow(owner, f"writes to a {cls.__name__}")

    def _note_elements(self, array: Any, key: Any) -> None:
        memory, array = _memory(array), bare(array)
        if type(array) is np.ndarray:
            if self.is_new(memory):
                return
            if array.dtype.kind not in "fc" or not array.size:
                return self.on_lasting(f"writes to an array of dtype {array.dtype}")
            array = self._trace.target(array)  # the join will be traced, even if what is written is not
        cells = (stand_in(array) if type(array) is Adopted else array).cells
        if type(key) is int:
            cells = cells[key, ...]
        elif all(map(_is_basic, parts := key if type(key) is tuple else (key,))):
            cells = cells[parts if ... in parts else (*parts, ...)]
        for view in (cells["real"], cells["imag"]) if cells.dtype.names else (cells,):
            if view.ndim:
                self.entries.append((_Cells(memory, view), view.copy()))
            else:
                self.entries.append((Element(memory, view), view.item()))
