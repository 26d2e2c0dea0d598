"""The paths of nested regions multiply, so a run must have a limit on how often it goes over the same code."""

_SPARE_BLOCKS, _SPARE_BLOCKS_PER_INPUT = 100, 10  # a loop may need a pass for each input to reach its fixed point

Detour = tuple[tuple[str, int], ...]
"""The open regions that are past their first path, each with the number of the path that it is on."""


class Budget:
    """A region's work is new on the detour where it was first met, and repeated on any other."""

    def __init__(self, times: float, n_inputs: int) -> None:
        self.times = times
        self.detour: Detour = ()
        self._first_met: dict[str, Detour] = {}
        self._left = times * (_SPARE_BLOCKS + _SPARE_BLOCKS_PER_INPUT * n_inputs)

    def allows(self, label: str) -> bool:
        self._left += self.times if self._first_met.setdefault(label, self.detour) == self.detour else -1
        return self._left > 0
