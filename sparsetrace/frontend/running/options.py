"""The options of a run, and their limits."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sparsetrace.frontend.values.foreign import Manner
from sparsetrace.tape._recording import Recording
from sparsetrace.tape.graph import Graph

MAX_PATHS = 256
MAX_TAPE_BYTES = 2 << 30

Zeros = Literal["matrix", "keep", "drop"]


@dataclass(frozen=True)
class Options:
    """How to run. ``order`` is that of the derivative values wanted, and 0 for a pattern."""

    local: bool = False
    zeros: str = "matrix"
    intercept: bool = True
    max_paths: int = MAX_PATHS
    max_tape_bytes: int = MAX_TAPE_BYTES
    order: int = 0
    verify: bool = True
    manner: Manner = Manner.DEFERRING  # the one to try first
    keeps_zero_parts: bool = False  # of complex factors, once they have proved to matter

    def __post_init__(self) -> None:
        if self.zeros not in ("matrix", "keep", "drop"):
            raise ValueError(f"zeros must be 'matrix', 'keep' or 'drop', not {self.zeros!r}")
        check_limit("max_paths", self.max_paths)
        check_limit("max_tape_bytes", self.max_tape_bytes)

    def recording(self, model: Recording | None = None, graph: Graph | None = None) -> Recording:
        return Recording(self.zeros == "drop", int(min(self.max_tape_bytes, 1 << 62)), model, graph)


def check_limit(name: str, value: Any) -> None:
    if not isinstance(value, int | float | np.integer):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not value >= 1:
        raise ValueError(f"{name} must be at least 1, not {value!r}")
