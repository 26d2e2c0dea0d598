"""Keeps the runs that the user did not ask for from warning, or from stopping at a ``breakpoint()``."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from operator import itemgetter
from typing import Any


class _InThread:
    """Takes the place of a filter's pattern, so that other threads' warnings are shown."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread


@contextmanager
def quietly() -> Iterator[None]:
    """Warnings that are errors stay so, since f may count on that."""
    ignore: Any = ("ignore", _InThread(), Warning, None, 0)
    filters: Any = warnings.filters
    quiet = [] if "error" in map(itemgetter(0), filters) else [ignore]
    filters[:0] = quiet  # catch_warnings would undo what other threads and first imports add
    stop, sys.breakpointhook = sys.breakpointhook, _go_on
    try:
        yield
    finally:
        filters[:] = [entry for entry in filters if entry is not ignore]
        if sys.breakpointhook is _go_on and stop is not _go_on:
            sys.breakpointhook = stop


def _go_on(*args: object, **kwargs: object) -> None:
    """Stands in for ``breakpoint()``."""
