"""Tells who is calling, for the few libraries that must get another answer than everyone else."""

import os
import sys
from collections.abc import Container, Iterator
from pathlib import Path
from types import CodeType, FrameType

_PACKAGE = f"{Path(__file__).parents[2]}{os.sep}"


def is_among_callers(codes: Container[CodeType]) -> bool:
    return any(code in codes for code in _callers())


def is_nearest_caller(codes: Container[CodeType]) -> bool:
    """Whether one of these made the call that led into sparsetrace."""
    return next((code in codes for code in _callers() if not code.co_filename.startswith(_PACKAGE)), False)


def level_of_user() -> int:
    """The ``stacklevel`` at which the caller's warning names the code that called sparsetrace's outermost function."""
    codes = list(_callers())[2:]  # from the caller's on
    return max(level for level, code in enumerate(codes, 2) if code.co_filename.startswith(_PACKAGE))


def _callers() -> Iterator[CodeType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame.f_code
        frame = frame.f_back
