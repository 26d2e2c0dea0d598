"""How large a derivative may be: by default, as large as could fit in the memory."""

import math
import os
import sys
from functools import cache
from pathlib import Path

from sparsetrace.errors import LimitError, WayOut, too_many_entries

# At the peak of a first call, for the pattern, its coloring, the plan of decompression and the result. These are a
# little under what dense patterns were measured to take, so that nothing is refused that would fit.
BYTES_PER_ENTRY = {1: 36, 2: 50}
_MOST_ENTRIES = 2**31 - 1
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Limits:
    """For a derivative of this order. ``max_entries`` is the user's limit, or None."""

    def __init__(self, max_entries: float | None, order: int) -> None:
        self._given = None if max_entries is None else int(min(max_entries, 1 << 62))
        self.order = order

    @property
    def max_entries(self) -> int:
        """Of a pattern."""
        return min(self._given or memory() // BYTES_PER_ENTRY[self.order], _MOST_ENTRIES)

    def of_real_form(self) -> "Limits":
        """It has up to four entries for each complex one."""
        return Limits(self._given and 4 * self._given, self.order)

    def check_pattern(self, entries: int) -> None:
        if entries > self.max_entries:
            raise too_many_entries(self.max_entries)

    def check_array(self, shape: tuple[int, int], format: str) -> None:
        """A result that stores zeros too."""
        what, sparse = f"the {format} result", WayOut("Ask for a sparse result with format='csr'.", needs="format")
        if self._given is None:
            require_memory(what, shape, sparse)
        elif shape[0] * shape[1] > self._given:
            raise too_many_entries(self._given, what, sparse)


def require_memory(what: str, shape: tuple[int, ...], *ways_out: WayOut) -> None:
    """Refuse an array of floats that could never be filled. The system might grant it, and end the process later."""
    size = 8 * math.prod(map(int, shape))
    if size > memory():
        raise LimitError(
            f"{what}, of shape {shape}, would take {size / 1e9:,.1f} GB, and the process can have at most "
            f"{memory() / 1e9:,.1f} GB.",
            ways_out=ways_out,
        )


def memory() -> int:
    """The most bytes that this process can have, as far as the system tells."""
    if sys.platform == "win32":  # it grants no memory that it lacks, so a MemoryError comes in time
        return sys.maxsize
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _installed_memory() if cap == resource.RLIM_INFINITY else min(cap, _installed_memory())


@cache
def _installed_memory() -> int:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    quotas = (Path(path).read_text("ascii").strip() for path in _CONTAINER_LIMITS if os.access(path, os.R_OK))
    return min([physical, *(int(quota) for quota in quotas if quota.isdigit())])
