"""A count of evaluations on standard error, for runs that take long."""

import sys
import time
from typing import Any

PATIENCE = 2.0
"""Seconds before a run counts as long."""


class Progress:
    """Shown at once if `show` is True, never if False, and otherwise once the run proves long."""

    def __init__(self, show: bool | None) -> None:
        self._start = time.monotonic()
        self._due = self._start + (PATIENCE if show is None else 0 if show else float("inf"))
        self._count = 0
        self._bar: Any = None
        self.stage = ""

    def advance(self) -> None:
        self._count += 1
        if time.monotonic() >= self._due:
            self._show()

    def close(self) -> None:
        if self._bar is not None:
            self._show()
            self._bar.close()

    def _show(self) -> None:
        if self._bar is None:
            self._bar = _new_bar()
        seconds = time.monotonic() - self._start
        self._bar.set_description_str(f"probing, {self.stage}: {self._count:,} evaluations in {seconds:.0f} s")
        self._due = time.monotonic() + 0.5


class _PlainBar:
    def set_description_str(self, text: str) -> None:
        print(f"\r{text:<70}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(file=sys.stderr)


def _new_bar() -> Any:
    """With tqdm the line keeps clear of the bars that the user's own program draws."""
    try:
        from tqdm import tqdm
    except ImportError:
        return _PlainBar()
    return tqdm(bar_format="{desc}")
