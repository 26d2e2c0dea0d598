"""The rows or the columns of a pattern, by the user's names for them."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, SupportsIndex

import numpy as np

from sparsetrace.frontend.arguments.real_form import owners
from sparsetrace.frontend.arguments.structure import Leaf

Name = SupportsIndex | str | tuple[SupportsIndex | str, ...]
"""A number; a name as it is written in Python, which may lack its first word; or the keys and indices of a name."""
_STEP = re.compile(r"""'([^']*)'|"([^"]*)"|([^][., ]+)""")
_MOST_SHOWN = 8


def is_name(value: object) -> bool:
    return all(isinstance(step, str | Integral) for step in (value if isinstance(value, tuple) else [value]))


def steps_of(label: str) -> list[str]:
    """``state['u'][3, 1]`` has the steps state, u, 3 and 1."""
    return ["".join(groups) for groups in _STEP.findall(label)]


def shortened(labels: Sequence[str]) -> list[str]:
    """Without the first word, if all have it and it is followed by a name."""
    paths = [steps_of(label) for label in labels]
    if len({path[0] for path in paths}) > 1 or any(len(path) < 2 or path[1].isdigit() for path in paths):
        return list(labels)
    return [path[1] + "".join(f"[{step}]" if step.isdigit() else f".{step}" for step in path[2:]) for path in paths]


class Axis:
    """A *place* is an index of the real form, and a *number* one of the pattern."""

    def __init__(self, layout: list[Leaf], tables: Mapping[str, Sequence[Any]] | None = None) -> None:
        """``tables`` has the axes of those leaves whose entries have labels."""
        self.layout, self._owners, self._tables = layout, owners(layout), tables or {}
        self.size = sum(leaf.size for leaf in layout)

    def number(self, place: int) -> int:
        return int(self._owners[place])

    def places(self, name: Name) -> np.ndarray:
        """Empty for an index that is out of range."""
        if not isinstance(name, str | tuple):
            number = int(name)
            return np.flatnonzero(self._owners == (number + self.size if number < 0 else number))
        readings = [[name], steps_of(name)] if isinstance(name, str) else [[str(step) for step in name]]
        for skipped in 0, 1:
            for steps in readings:
                found = [_places(leaf, skipped, steps, self._tables.get(leaf.label, ())) for leaf in self.layout]
                if matches := [places for places in found if places is not None]:
                    return np.concatenate(matches)
        known = ", ".join(leaf.label for leaf in self.layout[:_MOST_SHOWN]) + ", ..." * (len(self.layout) > _MOST_SHOWN)
        raise ValueError(f"entry names {name!r}, which is none of {known}")


def _places(leaf: Leaf, skipped: int, steps: list[str], axes: Sequence[Any]) -> np.ndarray | None:
    """None unless the steps lead towards this leaf, or into it."""
    path = steps_of(leaf.label)[skipped:]
    shared, indices = min(len(path), len(steps)), steps[len(path) :]
    if not steps or path[:shared] != steps[:shared] or len(indices) > len(leaf.shape):
        return None
    places = np.arange(leaf.span.start, leaf.span.stop).reshape(*leaf.shape, 1 + leaf.is_complex)
    for axis, index in enumerate(indices):
        if axes and index in (labels := [str(label) for label in axes[axis]]):
            index = str(labels.index(index))
        if not re.fullmatch(r"-?\d+", index):
            return None
        if not -len(places) <= int(index) < len(places):
            return np.empty(0, int)
        places = places[int(index)]
    return places.ravel()
