"""``warnings.catch_warnings(record=True)``. Unknown values may or may not warn, so to read the record is a branch."""

import warnings
from collections import UserList
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

from sparsetrace.frontend.frames.bytecode import tested_texts
from sparsetrace.frontend.frames.stack import is_called_by_user, users_running_code
from sparsetrace.frontend.values.engine import Cell
from sparsetrace.frontend.values.refusal import running_trace
from sparsetrace.frontend.values.registry import Handover, lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.joins import uncertainty_of
from sparsetrace.rules import UNKNOWN

_T = TypeVar("_T")
_MARK = "<traced values>"
_NUMPYS_TEXTS = [f"{trouble} encountered in {_MARK}" for trouble in ("invalid value", "divide by zero", "overflow")]


def _unknown_cells(trace: Any) -> list[Cell]:
    return [cells[0] for cells in trace.seeds if len(cells) and trace.engine.certainty(cells[0]) == UNKNOWN]


def _records_unknowns(manager: object) -> bool:
    trace = running_trace.get() if private.records_warnings(manager) else None
    return trace is not None and bool(_unknown_cells(trace)) and is_called_by_user()


@lowers(warnings.catch_warnings.__enter__, trigger="unwrapped", also_for=_records_unknowns)
def recording(trace: Trace, manager: Any) -> Handover:
    trace.note_inspection()

    def finish(record: list[Any], error: BaseException | None) -> Any:
        if error is not None:
            raise error
        return _Record(record, _Chance(trace, _unknown_cells(trace)[0]))

    return Handover([manager], {}, finish)


def _is_made_up(message: object) -> bool:
    if type(message) is str:
        return _MARK in message
    return issubclass(type(message), Warning) and _MARK in getattr(message, "__notes__", ())


@lowers(warnings.warn, warnings.warn_explicit, warnings.showwarning, trigger="unwrapped", also_for=_is_made_up)
def passed_on(trace: Trace, *args: Any, **kwargs: Any) -> None:
    """f may issue again what it has recorded, but nothing has really happened."""
    trace.note_inspection()


class _Chance:
    """Choices that follow unknown values."""

    def __init__(self, trace: Trace, unknown: Cell) -> None:
        self._trace, self._unknown, self._size = trace, unknown, getattr(trace.engine, "size", None)

    def among(self, options: Sequence[_T]) -> _T:
        trace = self._trace
        others = (each for each in options[1:] if trace.running and uncertainty_of(trace, trace.array(self._unknown)))
        return next(others, options[0])

    def has_warned(self) -> bool:
        """Since the last time of asking. Only a tape tells that nothing has been computed meanwhile."""
        if self._size is not None and self._size == getattr(self._trace.engine, "size", None):
            return False
        has_warned = self.among([False, True])
        self._size = getattr(self._trace.engine, "size", None)
        return has_warned


class _AnyWarning:
    """Its text and its class are NumPy's, or any that the code which reads them looks for."""

    filename, lineno, file, line, source = _MARK, 0, None, None, None

    def __init__(self, chance: _Chance) -> None:
        self._chance = chance

    @cached_property
    def category(self) -> type[Warning]:
        names = {name for code in users_running_code() for name in code.co_names}
        named = [kind for kind in _descendants(Warning) if kind.__name__ in names - {"RuntimeWarning"}]
        kinds: list[type[Warning]] = [RuntimeWarning, *named]
        return self._chance.among(kinds)

    @cached_property
    def message(self) -> Warning:
        texts = [text for code in users_running_code() for text in tested_texts(code)]
        message = self.category.__new__(self.category, self._chance.among([*_NUMPYS_TEXTS, *texts]))
        message.add_note(_MARK)
        return message


def _descendants(cls: type[Warning]) -> Iterator[type[Warning]]:
    for subclass in cls.__subclasses__():
        yield from (subclass, *_descendants(subclass))


class _Record(UserList[Any]):
    """The list that f gets."""

    def __init__(self, items: list[Any], chance: _Chance | None = None) -> None:
        self._items, self._chance = items, chance

    @property
    def data(self) -> list[Any]:  # type: ignore[override]
        if self._chance is not None and _AnyWarning not in map(type, self._items) and self._chance.has_warned():
            self._items.append(_AnyWarning(self._chance))
        return self._items

    def copy(self) -> Any:
        return self.data.copy()
