"""The caches of ``functools``."""

import gc
from typing import Any

from sparsetrace.frontend.state._scan import are_same
from sparsetrace.frontend.state.holders import MISSING

_PARTS_OF_A_LINK, _SPARE_LINKS = 3, 100


class Cache:
    """One of them, with the entries that it had when it was found."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._table = _table_of(function)
        self._entries = dict.copy(self._table)
        self._misses = function.cache_info().misses
        self._is_emptied = False

    def results(self) -> list[Any]:
        """With some other objects, such as the keys of a bounded cache."""
        if self.function.cache_info().maxsize is None:
            return list(self._table.values())
        parts = gc.get_referents(self.function) if self._table else []
        return [part for part in parts if part is not self._table and part is not vars(self.function)]

    @property
    def has_missed(self) -> bool:
        """The count alone cannot tell, since f may have cleared the cache."""
        return self.function.cache_info().misses != self._misses or not are_same(
            self._table.values(), self._entries.values()
        )

    def empty(self) -> None:
        """Until ``refill``. A bounded cache loses its entries, since its list of them cannot be put back."""
        if self.function.cache_info().maxsize is None:
            self._table.clear()
            self._is_emptied = True
        else:
            self.function.cache_clear()

    def refill(self) -> None:
        if self._is_emptied:
            self._table.clear()
            self._table.update(self._entries)
            self._is_emptied = False

    def forget_new(self) -> None:
        """A key may stand for other state, as a version number does, and must go when that is put back."""
        if not self.has_missed:
            return
        for key in [key for key, entry in self._table.items() if self._entries.get(key, MISSING) is not entry]:
            del self._table[key]
        # A bounded cache also has a list, and drops the links that have left its table only when it is full.
        size = self.function.cache_info().maxsize
        if size and len(gc.get_referents(self.function)) > _PARTS_OF_A_LINK * (2 * size + _SPARE_LINKS):
            self.function.cache_clear()


def _table_of(function: Any) -> dict[Any, Any]:
    """It comes after the keys and the results of a bounded cache's list, which may be dicts too."""
    dicts = [part for part in gc.get_referents(function) if type(part) is dict and part is not vars(function)]
    return dicts[-1] if dicts else {}
